"""Times a solver's steps on the first 1, 2, 4... ranks of one job, while the other ranks sleep."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.numerics.clock import Goal
from twoscale_mpi.parallel.failure import has_failed_alone
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.transforms import usable_ranks
from twoscale_mpi.running.loop import Loop

CALIBRATION = "calibration"
# Small systems show the cost of a message, and large ones the cost of a byte. The cost model needs both.
_CALIBRATION_SIZES = {"particles": (4_000, 40_000), "continuum": (64, 256)}

_DENSITY = 1e4  # This is the paper's.
_CELLS_PER_UNIT_LENGTH = 256
_MIN_BOX_SIDE = 0.2  # A box must be at least 2 R_l wide.
_UNREACHABLE_END_TIME = 1e9
_WARM_UP_STEPS = 3  # These compile the kernels and fill the caches.
_REPETITIONS = 3


class Study(NamedTuple):
    """One series of timings.

    Attributes:
        kind: "strong", "weak", or CALIBRATION for a small system that only the cost model uses.
        size: The number of particles, or of cells along a side. For weak scaling it is that of each rank.
    """

    solver: str
    kind: str
    size: int

    def case(self, ranks: int) -> Case:
        """Returns the case to time. For weak scaling the box is lengthened along x, where the ranks' slabs cut it."""
        copies = ranks if self.kind == "weak" else 1
        overrides: dict[str, Any] = {"solver": self.solver, "seed": 1, "time.end": _UNREACHABLE_END_TIME}
        if self.solver == "particles":
            preset = "homogeneous"
            side = math.sqrt(self.size / _DENSITY)
            overrides["domain.N"] = self.size * copies
        else:
            preset = "spots"
            side = self.size / _CELLS_PER_UNIT_LENGTH
            overrides["continuum.cells"] = [self.size * copies, self.size]
            # The messages of this transform can be counted one by one, unlike those of the other.
            overrides["continuum.transform"] = "blocked"
        if side < _MIN_BOX_SIDE:
            raise InputError(f"a size of {self.size} is too small. Use at least --particles 400 and --cells 52.")
        overrides["domain.L"] = [side * copies, side]
        return load_case(preset, overrides)


class Measurement(NamedTuple):
    """The cost of one step of a study on some number of ranks.

    Attributes:
        items: The number of particles or cells on all the ranks together.
        seconds: The wall-clock time of the slowest rank.
        phases: For each phase, its "min", "mean" and "max" seconds over the ranks.
        messages_sent: The point-to-point messages, as a mean over the ranks.
        bytes_sent: The bytes, as a mean over the ranks.
        collectives: The collective operations, such as global sums, that each rank joins.
    """

    study: Study
    ranks: int
    items: int
    seconds: float
    phases: dict[str, dict[str, float]]
    messages_sent: float
    bytes_sent: float
    collectives: float = 0.0


def measure_all(studies: Sequence[Study], rank_counts: Sequence[int], steps: int, team: Team) -> list[Measurement]:
    """Times each study on each number of ranks. This is collective. Only the root's list is complete."""
    trials = _list_trials(studies, rank_counts)
    # Every case is built first, so that a bad size is refused before anything is timed.
    cases = [study.case(ranks) for study, ranks in trials]
    measurements = []
    for (study, ranks), case in zip(trials, cases, strict=True):
        if case.grid and usable_ranks((case.grid[0], case.grid[1])) < ranks:
            team.log.warning(
                "a grid with %d cells a side is too small for %d ranks, so that timing is left out. Raise --cells.",
                study.size,
                ranks,
            )
            continue
        measurement = _measure_on_first_ranks(study, case, steps, ranks, team)
        if measurement is not None:
            measurements.append(measurement)
            milliseconds = 1e3 * measurement.seconds
            purpose = "a small system for the cost model" if study.kind == CALIBRATION else f"{study.kind} scaling"
            team.log.info("%s, %s, on %d rank(s): %.4g ms per step", study.solver, purpose, ranks, milliseconds)
    return measurements


def _list_trials(studies: Sequence[Study], rank_counts: Sequence[int]) -> list[tuple[Study, int]]:
    """Returns each study with each number of ranks, and then the calibration studies. `rank_counts` ascends from 1."""
    trials = [(study, ranks) for study in studies for ranks in rank_counts]
    if len(rank_counts) > 1:
        min_parallel_ranks = rank_counts[1]
        for solver in sorted({study.solver for study in studies}):
            trials += [(Study(solver, CALIBRATION, size), min_parallel_ranks) for size in _CALIBRATION_SIZES[solver]]
    return trials


def _measure_on_first_ranks(study: Study, case: Case, steps: int, ranks: int, team: Team) -> Measurement | None:
    """Returns the measurement on the first `ranks` ranks, and None on the others, which sleep meanwhile.

    This is collective.
    """
    is_idle = team.rank >= ranks
    group = team.split(is_idle)
    measurement = None
    error = None
    if not is_idle:
        try:
            measurement = _measure(study, case, steps, group)
        except (InputError, RuntimeError) as caught:
            if has_failed_alone(group):
                raise
            error = caught
    team.sleeping_barrier()
    team.raise_any(error)
    group.free()
    return measurement


def _measure(study: Study, case: Case, steps: int, team: Team) -> Measurement:
    """Returns the fastest of a few repetitions, because other work on the machine can only slow one down."""
    loop = Loop(case, None, team)
    loop.solver.advance(Goal.at(case.time.end), _WARM_UP_STEPS)
    repetitions = [_time_steps(study, case, loop, steps, team) for _ in range(_REPETITIONS)]
    loop.close()
    return min(repetitions, key=lambda measurement: measurement.seconds)


def _time_steps(study: Study, case: Case, loop: Loop, steps: int, team: Team) -> Measurement:
    loop.timers.seconds.clear()
    team.sum(0)  # This acts as a barrier, so the ranks start together.
    team.messages_sent = 0
    team.bytes_sent = 0
    team.collectives = 0
    loop.timers.restart()
    started = time.perf_counter()
    loop.solver.advance(Goal.at(case.time.end), steps)
    # The counters are read before the reductions below add to them.
    own_traffic = [team.messages_sent, team.bytes_sent, team.collectives]
    seconds = float(team.max(time.perf_counter() - started)) / steps

    phases = {}
    for phase, statistics in loop.timers.statistics(team).items():
        phases[phase] = {name: total_seconds / steps for name, total_seconds in statistics.items()}
    messages_sent, bytes_sent, collectives = (team.sum(own_traffic) / (team.size * steps)).tolist()
    items = math.prod(case.grid) if case.grid else int(case.population)
    return Measurement(study, team.size, items, seconds, phases, messages_sent, bytes_sent, collectives)
