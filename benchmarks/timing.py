"""How everything here is timed."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import twoscale_mpi as ts

Table = Iterator[tuple[str, ...]]  # the header, then the rows


def seconds(action: Callable[[], object], repeats: int = 5) -> float:
    """The fastest of some repeats: other work on the machine only ever slows one."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def simulation(preset: str, settings: dict[str, Any]) -> ts.Simulation:
    return ts.Simulation(ts.load_case(preset, {"seed": 1, "output.times": []} | settings))


def nanoseconds_per_particle(running: ts.Simulation, steps: int, repeats: int = 3) -> float:
    """Of whole steps through the public API, after a few that compile."""
    dt = running.case.time.dt or 0.0
    running.run(running.time + 3 * dt)
    return 1e9 * seconds(lambda: running.run(running.time + steps * dt), repeats) / steps / running.case.population
