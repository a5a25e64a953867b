"""Times jobs of many ranks on a small machine, by the simulated clock of `simulated_clock.c`."""

import contextlib
import subprocess
import tempfile
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.tiling import tiled_start
from benchmarks.timing import Table, simulation
from benchmarks.whole_jobs import in_a_job
from twoscale_mpi.parallel import timers
from twoscale_mpi.parallel.launch import world
from twoscale_mpi.parallel.team import load_mpi
from twoscale_mpi.running import loop

MANY_RANKS = (4, 16, 64)
_REAL_REPEATS = 2


class Work(NamedTuple):
    """A run from a tiled pattern. It is timed from `start`, which leaves out the set-up, to `end`."""

    solver: str
    tiles: tuple[int, int]
    settings: dict[str, Any]
    start: float
    end: float
    is_implicit: bool = False


WORKS = {
    "fixed steps": Work("particles", (10, 10), {}, 25.6, 76.8),
    "jumps": Work("particles", (10, 10), {"particles.integrator": "jumps"}, 200, 2e4),
    "explicit": Work("continuum", (8, 8), {"continuum.integrator": "explicit"}, 20, 300),
    "implicit": Work("continuum", (8, 8), {}, 20, 300, is_implicit=True),
}
_PAPER_SIZE_STEPS = Work("particles", (1, 1), {}, 25.6, 435.2)


@contextlib.contextmanager
def simulated_clock() -> Iterator[list[str]]:
    """Compiles the clock, and yields the words to put before a rank's command so that it runs under that clock."""
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/clock.so"
        source = Path(__file__).with_name("simulated_clock.c")
        subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True, timeout=60)
        yield ["env", f"LD_PRELOAD={library}"]


def use_mpi_clock() -> None:
    """Makes the phases' timers and the run's loop read MPI_Wtime, which is the simulated clock if that is loaded."""
    now = load_mpi().Wtime
    timers.perf_counter = now
    loop.time = types.SimpleNamespace(monotonic=now)


def time_works(works: dict[str, list[Any]]) -> dict[str, dict[str, Any]]:
    """Runs on every rank of a job. The works are lists here, since they have come through JSON."""
    use_mpi_clock()
    return {name: _time_work(Work(*fields)) for name, fields in works.items()}


def _time_work(work: Work) -> dict[str, Any]:
    team = world()
    now = load_mpi().Wtime
    with simulation("spots", work.settings | {"time.end": work.end}) as running:
        solver = running._loop.solver
        if work.is_implicit:  # No setting asks for the implicit method alone.
            solver._restart({"is_implicit": True, "next_dt": 0.01, "elapsed": 1e3})
            solver._integrator._may_go_implicit = False
        running.run(work.start)

        first_step = solver.step
        running._loop.timers.seconds.clear()
        team.comm.Barrier()
        began = now()
        running.run(work.end)
        seconds = float(team.max(now() - began))
        phases = running._loop.timers.statistics(team)
        return {
            "seconds": seconds,
            "steps": solver.step - first_step,
            "phases": {phase: spread["mean"] for phase, spread in phases.items()},
        }


def prepared(work: Work, folder: str, transform: str = "pfft") -> Work:
    """Returns the work with the settings of its start, which is saved in the folder."""
    settings = work.settings | tiled_start(folder, work.solver, work.tiles)
    if work.solver == "continuum":
        settings["continuum.transform"] = transform
    return work._replace(settings=settings)


def _time_job(ranks: int, works: dict[str, Work], clock: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    return in_a_job(ranks, "many_ranks:time_works", works, wrapper=clock)


def _fastest(jobs: list[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    return {name: min((job[name] for job in jobs), key=lambda found: found["seconds"]) for name in jobs[0]}


def _describe_phases(found: dict[str, Any]) -> str:
    shares = {phase: seconds / found["seconds"] for phase, seconds in found["phases"].items()}
    largest_first = sorted(shares.items(), key=lambda item: -item[1])
    return ", ".join(f"{phase} {share:.0%}" for phase, share in largest_first if share >= 0.05)


def speed_ups() -> Table:
    """One rank is timed by the real clock and at its best, which for the continuum is with the blocked transform."""
    yield "work", "ranks", "seconds", "speed-up", "mean share of the phases"
    with tempfile.TemporaryDirectory() as folder, simulated_clock() as clock:
        works = {name: prepared(work, folder) for name, work in WORKS.items()}
        best_works = {name: prepared(work, folder, "blocked") for name, work in WORKS.items()}
        best_works["paper size"] = prepared(_PAPER_SIZE_STEPS, folder)
        # One rank is timed before and after the others, because the machine's speed drifts.
        before = _time_job(1, best_works)
        found = {ranks: _time_job(ranks, works, clock) for ranks in MANY_RANKS}
        alone = _fastest([before, _time_job(1, best_works)])
    for name in WORKS:
        for ranks, job in ({1: alone} | found).items():
            seconds = job[name]["seconds"]
            label = "1, real" if ranks == 1 else f"{ranks}, simulated"
            yield name, label, f"{seconds:.3g}", f"{alone[name]['seconds'] / seconds:.1f}", _describe_phases(job[name])

    paper_size_cost = alone["paper size"]["seconds"] / alone["paper size"]["steps"] / 1e4
    for ranks, job in ({1: alone} | found).items():
        cost = ranks * job["fixed steps"]["seconds"] / job["fixed steps"]["steps"] / 1e6
        note = f"{cost / paper_size_cost:.2f} times the {1e9 * paper_size_cost:.0f} ns of N = 1e4 on one rank"
        yield "a particle's step", str(ranks), f"{1e9 * cost:.0f} ns", "", note


def steps_in_a_pattern() -> Table:
    """A particle's step on one rank, by the real clock. The two sizes take turns, and the fastest of each counts."""
    yield "a step in a pattern", "ns per particle at N = 1e4", "at N = 1e6", "ratio"
    with tempfile.TemporaryDirectory() as folder:
        small, large = prepared(_PAPER_SIZE_STEPS, folder), prepared(WORKS["fixed steps"], folder)
        found = _fastest([_time_job(1, {"small": small, "large": large}) for _ in range(_REAL_REPEATS)])
    small_cost = 1e9 * found["small"]["seconds"] / found["small"]["steps"] / 1e4
    large_cost = 1e9 * found["large"]["seconds"] / found["large"]["steps"] / 1e6
    yield "`spots`", f"{small_cost:.0f}", f"{large_cost:.0f}", f"{large_cost / small_cost:.2f}"


def clock_against_real_runs() -> Table:
    """The clock runs with a core for each rank, and with both ranks on one core, as they are in a larger job."""
    yield "2 ranks, seconds", "real", "simulated, on two cores", "over real", "simulated, on one core", "over real"
    with tempfile.TemporaryDirectory() as folder, simulated_clock() as clock:
        # Each of the two ranks has about as many particles or cells as one of 64 has in `speed_ups`.
        tiles = {"particles": (1, 3), "continuum": (1, 2)}
        narrow_works = {name: work._replace(tiles=tiles[work.solver]) for name, work in WORKS.items()}
        works = {name: prepared(work, folder) for name, work in narrow_works.items()}
        on_one_core = ["env", "OMPI_MCA_mpi_yield_when_idle=1", "taskset", "--cpu-list", "0", *clock]
        wrappers = ([], clock, on_one_core)
        jobs = [[_time_job(2, works, wrapper) for wrapper in wrappers] for _ in range(_REAL_REPEATS)]
    for name in WORKS:
        real, apart, together = np.min([[job[name]["seconds"] for job in turn] for turn in jobs], axis=0)
        yield name, f"{real:.3g}", f"{apart:.3g}", f"{apart / real:.2f}", f"{together:.3g}", f"{together / real:.2f}"
