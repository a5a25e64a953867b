"""Jumps: against fixed steps, against the time reached, the size and the ranks."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import twoscale_mpi as ts
from benchmarks.timing import Table, nanoseconds_per_particle, seconds, simulation
from benchmarks.whole_jobs import in_a_job, run_words

_JUMPS = {"particles.integrator": "jumps"}
_PATTERN_TIME = 1e4


def _to(end: float) -> float:
    """Seconds for `spots` from its start, with the setting up."""
    return seconds(lambda: simulation("spots", _JUMPS | {"time.end": end}).run(), 1)


def _tiled(folder: str, side: int) -> dict[str, Any]:
    """Settings that start from copies of the paper's pattern."""
    formed = simulation("spots", _JUMPS | {"time.end": _PATTERN_TIME})
    formed.run()
    corners = np.indices((side, side)).reshape(2, -1).T
    np.save(f"{folder}/{side}.npy", (formed.frame().positions + corners[:, None]).reshape(-1, 2))
    return _JUMPS | {"domain.L": side, "initial.kind": "file", "initial.path": f"{folder}/{side}.npy"}


def _stretch(running: ts.Simulation, until: float) -> tuple[float, int]:
    """Seconds, and jumps."""
    before, started = running._loop.solver.step, time.perf_counter()
    running.run(until)
    return time.perf_counter() - started, running._loop.solver.step - before


def _jump_by_size(small: dict[str, Any], large: dict[str, Any], end: float) -> Iterator[float]:
    """Seconds a jump. The sizes take turns, so that a slow spell of the machine favours neither."""
    running, found = simulation("spots", large), []
    for part in range(1, 5):
        few = np.sum([_stretch(simulation("spots", small | {"seed": 5 * part + n}), end) for n in range(5)], axis=0)
        found.append([few, _stretch(running, end * part / 4)])
    return (took / jumps for took, jumps in np.sum(found, axis=0))


def targets() -> Table:
    yield "work", "measured", "ratio"
    _to(1e3)  # compiles
    steps = simulation("spots", {"time.end": 5000})
    steps.run()
    step, to_1e6, to_1e30 = np.median(
        [(nanoseconds_per_particle(steps, 4096, 1), _to(1e6), _to(1e30)) for _ in range(3)], axis=0
    )
    fixed = 1e7 * 1e4 * step / 1e9
    yield (
        "1e7 fixed steps at their patterned cost, over jumps to t = 1e6",
        f"{fixed:,.0f} s; {to_1e6:.2f} s",
        f"{fixed / to_1e6:,.0f}",
    )
    yield "to t = 1e30, over to 1e6", f"{to_1e30:.1f} s", f"{to_1e30 / to_1e6:.1f}"

    with tempfile.TemporaryDirectory() as folder:
        stages = {
            "while mixed": (_JUMPS, _JUMPS | {"domain.L": 10}, 1.2),
            "in a pattern": (_tiled(folder, 1), _tiled(folder, 10), 1e5),
        }
        for name, (small, large, end) in stages.items():
            few, many = _jump_by_size(small, large, end)
            yield (
                f"a jump at N = 1e6, over N = 1e4, {name}",
                f"{1e9 * many:,.0f} ns; {1e9 * few:,.0f} ns",
                f"{many / few:.2f}",
            )
        for name, (_, large, end) in stages.items():
            tries = [[in_a_job(ranks, "time", "spots", large, end / 100, end) for ranks in (1, 2)] for _ in range(3)]
            one, two = np.min(tries, axis=0)
            yield f"efficiency on 2 ranks, N = 1e6, {name}", f"{one:.1f} s; {two:.1f} s", f"{one / two / 2:.0%}"
        idle, full = (
            in_a_job(1, "peak", *run_words(_JUMPS | {"domain.L": side, "time.end": 1}, f"{folder}/run-{side}"))[0]
            for side in (1, 10)
        )
    yield (
        "peak bytes a particle of `run` at N = 1e6, beyond N = 1e4",
        f"{full / 1e6:.0f} MB; {idle / 1e6:.0f} MB",
        f"{(full - idle) / 0.99e6:.0f}",
    )
