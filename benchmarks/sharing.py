"""What more ranks gain and cost: whole commands, the two transforms, and counts of the traffic."""

import ctypes
import functools
import gc
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tiling import tiled_start
from benchmarks.timing import Table, seconds, simulation
from benchmarks.whole_jobs import in_a_job, launch_job, resident_bytes
from twoscale_mpi.numerics.clock import Goal
from twoscale_mpi.parallel.launch import world
from twoscale_mpi.parallel.pfft import PfftConvolution
from twoscale_mpi.parallel.transforms import BlockedConvolution

_PLANE = {"solver": "continuum", "domain.L": 4, "continuum.transform": "blocked"}
_INTEGRATORS = {
    "steps": {"domain.L": 10},
    "jumps, a round": {"domain.L": 10, "particles.integrator": "jumps"},
    "euler": _PLANE | {"continuum.integrator": "euler"},
    "explicit": _PLANE,
    "explicit, pfft": _PLANE | {"continuum.transform": "pfft"},
    "implicit": _PLANE,
    "implicit, pfft": _PLANE | {"continuum.transform": "pfft"},
}


def _command(ranks: int, *words: object) -> float:
    return seconds(lambda: launch_job(ranks, "-m", "twoscale_mpi", *map(str, words)), 1)


def whole_commands() -> Table:
    yield "whole command", "1 rank, s", "2 ranks, s", "speed-up"
    with tempfile.TemporaryDirectory() as folder:
        run = ["run", "spots", "--set=seed=1", "--out", f"{folder}/run", "--overwrite"]
        _command(2, *run, "--set=time.end=300", "--set=domain.L=0.5")  # compiles
        os.rename(f"{folder}/run", f"{folder}/few")
        _command(2, "analyze", f"{folder}/few")
        formed = simulation("spots", {"time.end": 3000, "particles.integrator": "jumps"})
        formed.run()
        np.save(
            f"{folder}/many.npy",
            (formed.frame().positions + np.indices((40, 25)).reshape(2, -1).T[:, None]).reshape(-1, 2),
        )
        for name, words, repeats in (
            ("start-up: one step of `spots`", [*run, "--set=time.end=0.1"], 3),
            ("`spots` to t = 3000", [*run, "--set=time.end=3000"], 3),
            ("the same at L = 3", [*run, "--set=time.end=3000", "--set=domain.L=3"], 3),
            ("start-up: `analyze` of one small run", ["analyze", f"{folder}/few"], 3),
            ("`analyze` of 1e7 particles", ["analyze", f"{folder}/many.npy", "--box", 40, 25, "--R_s", 0.05], 3),
        ):
            one, two = np.min([[_command(ranks, *words) for ranks in (1, 2)] for _ in range(repeats)], axis=0)
            yield name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"


def time_transforms(side: int) -> list[float]:
    """Nanoseconds a cell for each. They take turns."""
    team, actions = world(), []
    for kind in (BlockedConvolution, PfftConvolution):
        convolution = kind(team, (side, side))
        convolution.set_multipliers([lambda along_y, along_x: 1 / (1 + along_x**2 + along_y**2)])
        rows = np.random.default_rng(0).random((np.diff(convolution.edges)[team.rank], side))
        actions.append(functools.partial(convolution, rows, [rows.copy()], [0.0], lambda _: None))
    tries = [[seconds(action, 3) for action in actions] for _ in range(max(4000 // side, 2))]
    return (team.max(np.min(tries, axis=0)) * 1e9 / side**2).tolist()


def transforms() -> Table:
    yield "a convolution, ns per cell", "ranks", "blocked", "pfft", "pfft over blocked"
    for side, ranks in ((256, 1), (256, 2), (2048, 1), (2048, 2)):
        blocked, pfft = in_a_job(ranks, "sharing:time_transforms", side)
        yield f"{side} x {side}", str(ranks), f"{blocked:.1f}", f"{pfft:.1f}", f"{pfft / blocked:.2f}"


def _count(name: str, start: dict[str, Any]) -> list[float]:
    """Of a step, on the rank that has most: messages, bytes and collectives; and its peak memory."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or what the last integrator freed would count
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    settings = _INTEGRATORS[name] | start
    with simulation("spots", settings | {"time.end": 1e6}) as running:
        solver, team = running._loop.solver, running._loop.team
        if name.startswith(("implicit", "explicit")):
            solver._restart(
                {"is_implicit": name.startswith("implicit"), "next_dt": 10.0, "elapsed": 1e3, "explicit_dt": 1.0}
            )

        def progress() -> int:
            return solver.snapshot().notes["rounds"] if name.startswith("jumps") else solver.step

        steps = {"steps": 32, "jumps, a round": 200_000}.get(name, 2)
        solver.advance(Goal.at(1e6), steps)
        first = progress()
        team.bytes_sent = team.messages_sent = team.collectives = 0
        solver.advance(Goal.at(1e6), steps)
        counts = [team.messages_sent, team.bytes_sent, team.collectives]
        return team.max([*np.divide(counts, progress() - first), resident_bytes("VmHWM")]).tolist()


def count_traffic(starts: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {name: _count(name, starts[settings.get("solver", "particles")]) for name, settings in _INTEGRATORS.items()}


def traffic() -> Table:
    """`spots` as it is at t = 1000, tiled to 1e6 particles or 1024 x 1024 cells."""
    yield "a step of", "ranks", "messages", "kB", "collectives", "peak MB"
    with tempfile.TemporaryDirectory() as folder:
        starts = {"particles": tiled_start(folder, "particles", (10, 10))}
        starts["continuum"] = tiled_start(folder, "continuum", (4, 4))
        found = {ranks: in_a_job(ranks, "sharing:count_traffic", starts) for ranks in (4, 16, 64)}
    for name in _INTEGRATORS:
        for ranks, job in found.items():
            messages, size, collectives, peak = job[name]
            yield name, str(ranks), f"{messages:.3g}", f"{size / 1e3:,.0f}", f"{collectives:.2g}", f"{peak / 1e6:.0f}"
