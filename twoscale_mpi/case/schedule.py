"""When a run saves frames and records observables."""

import math
from collections.abc import Callable

from twoscale_mpi.case.schema import Case

DEFAULT_INTERVALS, DEFAULT_PER_DECADE = 20, 2
_LONG_IN_DT, _LONG_IN_CROSSINGS, _DEEP_IN_CROSSINGS = 1e4, 400.0, 1e9


def tidy(time: float) -> float:
    """Drops round-off, so that 3 * 0.1 is 0.3."""
    return float(f"{time:.15g}")


def nearest_time_of(case: Case) -> Callable[[float], float]:
    """Gives the time, closest to the one asked for, at which a run of this resolved case can stop."""
    dt = case.time.dt if case.kind.is_discrete and not case.has_jumps else None
    return (lambda time: tidy(round(time / dt) * dt)) if dt else float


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


def frame_times(case: Case, with_end: bool = True) -> list[float]:
    """Ascending, from 0 to time.end. Unless output is left to its default, a later end only adds to them."""
    output, end = case.output, case.time.end
    if output.times is not None:
        times = list(output.times)
    elif output.per_decade or (is_deep(case) and log_time_unit(case) and not output.every):
        per_decade = output.per_decade or DEFAULT_PER_DECADE
        first = (output.first if output.per_decade else log_time_unit(case)) or 1.0
        decades = math.log10(max(end, first)) - math.log10(first)
        steps = range(math.ceil(decades * per_decade) + (not with_end))
        times = [tidy(first * 10 ** (n / per_decade)) for n in steps]
    else:
        times = multiples(output.every or end / DEFAULT_INTERVALS, end * (1 if with_end else 1 + 1e-6))
    if not with_end:  # it then has a frame only if one falls there anyway
        return sorted({0.0, *(time for time in times if time <= end)})
    # A time within round-off of the end is the end; but jumps can tell apart any two times that are listed.
    last = end if case.has_jumps and output.times else end * (1 - 1e-13)
    return sorted({0.0, end, *(time for time in times if time < last)})


def observation_times(case: Case) -> list[float]:
    """Those that `output.observe_every` adds; observables are also recorded with each frame."""
    interval, end = case.output.observe_every or 0.0, case.time.end
    times = multiples(interval, end)
    return times + [end] * (interval > 0 and tidy(len(times) * interval) == end)


def multiples(interval: float, end: float, start: float = 0.0) -> list[float]:
    """From `start` on, and short of `end`."""
    if not interval:
        return []
    return [
        max(tidy(n * interval), start)
        for n in range(math.ceil(start / interval - 1e-9), math.ceil(end / interval - 1e-9))
    ]
