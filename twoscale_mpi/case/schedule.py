"""When a run saves frames and records observables."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from logging import Logger

from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.times import as_written, multiples, spacing_text, tidy

DEFAULT_INTERVALS, DEFAULT_PER_DECADE = 20, 2
_LONG_IN_DT, _LONG_IN_CROSSINGS, _DEEP_IN_CROSSINGS = 1e4, 400.0, 1e9


def fixed_step_of(case: Case) -> float | None:
    """Returns the step of a resolved case whose solver can stop only at its multiples."""
    return case.time.dt if case.kind.is_discrete and not case.has_jumps else None


def nearest_time_of(case: Case) -> Callable[[float], float]:
    """Gives the time, closest to the one asked for, at which a run of this resolved case can stop."""
    dt = fixed_step_of(case)
    return (lambda time: tidy(round(time / dt) * dt)) if dt else float


def first_between_steps(case: Case, times: Iterable[float]) -> float | None:
    """Returns the first of these times that a run of this resolved case cannot stop at, round-off aside."""
    dt, nearest = fixed_step_of(case), nearest_time_of(case)
    if dt is None:
        return None
    return next((time for time in times if abs(nearest(time) - time) > max(1e-6 * dt, 1e-14 * time)), None)


def log_time_unit(case: Case) -> float | None:
    """For a long run whose cost goes by decades: the time from which to count them."""
    if case.has_jumps:
        dt = case.time.dt or math.inf
        return 10.0 ** math.ceil(math.log10(10 * dt) - 1e-9) if case.time.end > _LONG_IN_DT * dt else None
    is_long = _crossings(case) > _LONG_IN_CROSSINGS and case.continuum.integrator != "euler"
    return 10.0 ** math.floor(math.log10(case.time.end / _crossings(case))) if is_long else None


def is_deep(case: Case) -> bool:
    """Whether its defaults are those for very long times: frames by decades, and clusters recorded."""
    return case.has_jumps or _crossings(case) > _DEEP_IN_CROSSINGS


def _crossings(case: Case) -> float:
    """The length of a continuum run, in the times that free diffusion takes across R_s."""
    return 0.0 if case.kind.is_discrete else case.time.end * case.model.D0 / case.model.R_s**2


def frame_times(case: Case) -> list[float]:
    """Ascending, from 0 to time.end. Unless output is left to its default, a later end only adds to them."""
    return sorted({*output_times(case), case.time.end})


def output_times(case: Case) -> list[float]:
    """Returns 0 and the times that `[output]` gives, in order. The end is among them only if one falls on it."""
    output, end, round_off = case.output, case.time.end, round_off_at(case, case.time.end)
    if output.times is not None:
        times = [time for time in output.times if time <= end]
    elif output.every:
        times = multiples(as_written(output.every), 0.0, end, round_off, "output.every")
    elif output.per_decade:
        times = _log_spaced(output.first or 1.0, output.per_decade, end, round_off)
    elif is_deep(case) and (first := log_time_unit(case)):
        times = _log_spaced(first, DEFAULT_PER_DECADE, end, round_off)
    else:
        times = multiples(as_written(end) / DEFAULT_INTERVALS, 0.0, end, round_off, "output.every")
    return sorted({0.0, *times})


def _log_spaced(first: float, per_decade: int, end: float, round_off: float) -> list[float]:
    decades = math.log10(max(end, first)) - math.log10(first)
    times = [first]
    for number in range(1, math.floor(decades * per_decade + 1e-9) + 1):
        time = tidy(first * 10 ** (number / per_decade))
        # A time between two decades has been rounded to 15 digits, so it may stand for an end that has more.
        is_the_end = abs(time - end) <= round_off or (number % per_decade and time == tidy(end))
        times.append(end if is_the_end else time)
    return [time for time in times if time <= end]


def observation_times(case: Case) -> list[float]:
    """Those that `output.observe_every` adds; observables are also recorded with each frame."""
    interval, end = as_written(case.output.observe_every or 0.0), case.time.end
    return multiples(interval, 0.0, end, round_off_at(case, end), "output.observe_every")


def round_off_at(case: Case, time: float) -> float:
    """Returns the gap within which a multiple of an interval stands for this time, as 3 * 0.1 does for 0.3."""
    return min(1e-13 * time, _shortest_noticeable_time(case))


def _shortest_noticeable_time(case: Case) -> float:
    return 1e-6 * case.model.R_s**2 / case.largest_D0


def aims_of_changes(case: Case) -> dict[float, float]:
    """Returns the time of each change that was made after a stop, with the time that the run was heading for."""
    return {change.time: change.stopped_short_of for change in case.change if change.stopped_short_of}


def warn_of_repeated_times(case: Case, times: Iterable[float], name: str, log: Logger) -> None:
    """Late in a run, a repeated time may be several that became one float before the program saw them."""
    noticeable = _shortest_noticeable_time(case)
    for time, count in Counter(times).items():
        if count > 1 and math.ulp(time) > noticeable:
            log.warning(
                "%s has one time %d times. If those were meant to differ, float64 cannot tell them apart: %s",
                name,
                count,
                spacing_text(time),
            )
            return
