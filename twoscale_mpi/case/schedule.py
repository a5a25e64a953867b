"""When a run saves frames and records observables."""

import math

from twoscale_mpi.case.schema import Case

DEFAULT_INTERVALS = 20


def tidy(time: float) -> float:
    """Drops round-off, so that 3 * 0.1 is 0.3."""
    return float(f"{time:.15g}")


def frame_times(case: Case) -> list[float]:
    """Ascending, from 0 to time.end. Unless output is left to its default, a later end only adds to them."""
    output, end = case.output, case.time.end
    if output.times is not None:
        times = list(output.times)
    elif output.per_decade:
        first = output.first or 1.0
        decades = math.log10(max(end, first)) - math.log10(first)
        steps = range(math.ceil(decades * output.per_decade))
        times = [tidy(first * 10 ** (n / output.per_decade)) for n in steps]
    else:
        times = _multiples(output.every or end / DEFAULT_INTERVALS, end)
    return sorted({0.0, end, *(time for time in times if time < end * (1 - 1e-13))})


def observation_times(case: Case) -> list[float]:
    """Those that `output.observe_every` adds; observables are also recorded with each frame."""
    return _multiples(case.output.observe_every or 0.0, case.time.end)


def _multiples(interval: float, end: float) -> list[float]:
    count = math.ceil(end / interval - 1e-9) if interval else 0
    return [tidy(n * interval) for n in range(count)]
