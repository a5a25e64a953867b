"""What needs new processes: two ranks, peak memory, and the time to start."""

import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Table, seconds, simulation
from twoscale_mpi.cli import main
from twoscale_mpi.errors import FINISHED, RESUMABLE
from twoscale_mpi.parallel.launch import world
from twoscale_mpi.parallel.launcher import launcher_command


def launch_job(ranks: int, *words: str, wrapper: Sequence[str] = (), cwd: str | Path | None = None) -> str:
    """Runs Python with these words on each rank, under the `wrapper` command if there is one."""
    launcher, environment = launcher_command(ranks)
    if ranks > (os.cpu_count() or 1):  # they crawl unless waiting ones yield
        environment |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    command = [*(launcher if ranks > 1 else []), *wrapper, sys.executable, *words]
    job = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=True, timeout=3000)
    return job.stdout


def in_a_job(ranks: int, task: str, *arguments: Any, wrapper: Sequence[str] = ()) -> Any:
    printed = launch_job(ranks, "-m", __name__, task, json.dumps(arguments), wrapper=wrapper)
    return json.loads(printed.splitlines()[-1])


def _time_a_stretch(preset: str, settings: dict[str, Any], start: float, end: float) -> float:
    running = simulation(preset, settings)
    running.run(start)
    return seconds(lambda: running.run(end), 1)


def _peak_bytes(*words: str) -> list[int]:
    """Of each rank, over a whole command."""
    assert main(words) in (FINISHED, RESUMABLE)
    return world().gather(resident_bytes("VmHWM"))


def resident_bytes(which: str) -> int:
    """VmRSS for now, or VmHWM for the peak. Not getrusage, whose peak starts at the size of the launching process."""
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{which}:")[2].split()[0])


def two_ranks() -> Table:
    yield "work", "1 rank, s", "2 ranks, s", "speed-up", "efficiency"
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/quarter.npy", np.random.default_rng(1).random((10**6, 2)) * [2.5, 10])
        quarter = {"domain.L": 10, "initial.kind": "file", "initial.path": f"{folder}/quarter.npy"}
        for name, task in {
            "1e6 particles, 60 steps": ("homogeneous", {"domain.L": 10}, 0.3, 6.3),
            "the same, all starting at x < L / 4": ("homogeneous", quarter, 0.3, 6.3),
            "continuum `spots`, 2048 x 2048, t = 0 to 1": ("spots", {"solver": "continuum", "domain.L": 8}, 0.001, 1),
        }.items():
            one, two = np.min([[in_a_job(ranks, "time", *task) for ranks in (1, 2)] for _ in range(2)], axis=0)
            yield name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{one / two / 2:.0%}"


def run_words(settings: dict[str, Any], folder: str) -> list[str]:
    changes = {"seed": 1, "output.times": []} | settings
    return ["run", "spots", *(f"--set={key}={value}" for key, value in changes.items()), "--out", folder, "--resume"]


def particle_settings(count: float, end: float) -> dict[str, Any]:
    return {"domain.N": count, "domain.L": (count / 1e4) ** 0.5, "time.end": end}


def memory() -> Table:
    """The sum of the ranks' peak resident sizes: the interpreter, output and the final picture included."""
    yield "command", "ranks", "MB on each", "bytes per particle or cell"
    # Slow particles bring lists of pairs. These are slow from the start.
    slow = {"model.a": -2.5, "model.b": 0, "model.c": 0}
    for name, ranks, items, settings in (
        ("`run`, 1e7 particles", 1, 1e7, particle_settings(1e7, 0.3)),
        ("`run`, 1e7 particles", 2, 1e7, particle_settings(1e7, 0.3)),
        ("`run`, 1e7 slow particles", 1, 1e7, particle_settings(1e7, 0.3) | slow),
        ("`run`, 4096 x 4096 cells", 2, 4096**2, {"solver": "continuum", "domain.L": 16, "time.end": 0.02}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            in_a_job(1, "peak", *run_words(settings | {"domain.L": 0.5, "domain.N": 2500}, f"{folder}/compile"))
            jobs = [(name, ranks, run_words(settings, f"{folder}/run"))]
            jobs += [("`plot` of that, with its analysis", 1, ["plot", f"{folder}/run"])] * (ranks == 2)
            for label, count, words in jobs:
                peaks = in_a_job(count, "peak", *words)
                yield label, str(count), " + ".join(f"{peak / 1e6:.0f}" for peak in peaks), f"{sum(peaks) / items:.0f}"


def launch() -> Table:
    """Until the first step is done; its checkpoint and the first frame are written by then, too."""
    yield "`twoscale run spots`", "seconds from launch to the first checkpoint"

    def once(ranks: int, solver: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            started = time.time()
            words = run_words({"solver": solver, "time.end": 0.1 if solver == "particles" else 1e-4}, folder)
            launch_job(ranks, "-m", "twoscale_mpi", *words)
            return min(path.stat().st_mtime for path in Path(folder).glob("checkpoints/*")) - started

    for solver in ("particles", "continuum"):
        for ranks in (1, 2):
            yield f"{solver}, {ranks} rank(s)", f"{min(once(ranks, solver) for _ in range(4)):.2f}"


if __name__ == "__main__":
    task = {"time": _time_a_stretch, "peak": _peak_bytes}.get(sys.argv[1])
    result = (task or pkgutil.resolve_name(f"benchmarks.{sys.argv[1]}"))(*json.loads(sys.argv[2]))
    if world().is_root:
        print(json.dumps(result))
