"""A bar on a terminal; in a batch log, plain lines that grow rarer. Both can go by the logarithm of time."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

import numpy as np

from twoscale_mpi.parallel.launch import launched_rank

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 10.0, 600.0
_SECONDS_IN_A_YEAR = 365.25 * 86400
_MOST_DECADES_RECALLED = 3.0


def _is_on_terminal() -> bool:
    if sys.stderr.isatty():
        return True
    # A launcher gives its ranks pipes, so what counts is where the launcher itself writes.
    with contextlib.suppress(OSError):
        return launched_rank() is not None and os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(
            ("/dev/pts/", "/dev/tty")
        )
    return False


class Pace:
    """How far a run has come, and how long the rest should take. `unit` is where log time starts; None for linear."""

    def __init__(self, end: float, unit: float | None) -> None:
        self._end, self._unit = end, unit
        self._places: list[float] = []  # from the first report on, since compiling comes before that
        self._seconds: list[float] = []

    def _place(self, reached: float) -> float:
        return math.log10(1 + reached / self._unit) if self._unit else reached

    def note(self, reached: float, seconds: float) -> None:
        if len(self._places) > 1 and self._seconds[-1] - self._seconds[-2] < 0.01 * (seconds - self._seconds[0]):
            del self._places[-1], self._seconds[-1]  # keeps them few
        self._places.append(self._place(reached))
        self._seconds.append(seconds)

    @property
    def share(self) -> float:
        return min(self._places[-1] / self._place(self._end), 1.0)

    def seconds_left(self) -> float:
        """In log time, each decade costs what the last did, times the factor by which that cost has been growing."""
        here, ahead = self._places[-1], max(self._place(self._end) - self._places[-1], 0.0)
        done = here - self._places[0]
        if not done > 0 or self._has_stalled():
            return math.inf
        if not self._unit:
            return (self._seconds[-1] - self._seconds[0]) * ahead / done
        stretch = min(done / 3, _MOST_DECADES_RECALLED)
        earlier, later = np.diff(np.interp([here - 2 * stretch, here - stretch, here], self._places, self._seconds))
        growth = min(math.log(later / earlier) if earlier > 0 < later else 0.0, stretch * math.log(10))
        if growth < stretch * math.log(2):  # within what a pattern that is slowing down shows by chance
            return float(later * ahead / stretch)
        return float(later * math.expm1(min(growth * ahead / stretch, 600)) / -math.expm1(-growth))

    def _has_stalled(self) -> bool:
        """Whether the second half of the wall-clock time has brought next to nothing."""
        halfway = np.interp((self._seconds[0] + self._seconds[-1]) / 2, self._seconds, self._places)
        return bool(self._places[-1] - halfway < 1e-6 * (self._places[-1] - self._places[0]))

    def left_in_words(self) -> str:
        seconds = self.seconds_left()
        if seconds < _SECONDS_IN_A_YEAR:
            return f"{timedelta(seconds=round(seconds))} left"
        return (
            "over a year left" + " unless the motion slows" * bool(self._unit)
            if math.isfinite(seconds)
            else "no estimate of the time left"
        )


@contextlib.contextmanager
def counting(what: str, total: int, is_shown: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with how many are done."""
    with progress(0, total, None, is_shown, f"{what}: ", first_line=0.0) as report:
        yield report or (lambda _: None)


@contextlib.contextmanager
def progress(
    start: float,
    end: float,
    unit: float | None,
    is_shown: bool,
    label: str = "t = ",
    first_line: float | None = None,
) -> Iterator[Callable[[float], None] | None]:
    """Gives a function to call with the time reached."""
    if not is_shown or end <= start:
        yield None
        return
    pace, began, due = Pace(end, unit), time.monotonic(), _FIRST_LINE_SECONDS if first_line is None else first_line

    def print_line(reached: float) -> None:
        nonlocal due
        pace.note(reached, elapsed := time.monotonic() - began)
        if elapsed >= due:
            due = elapsed + min(elapsed, _LONGEST_SILENCE)
            line = f"{label}{reached:.6g} of {end:.6g} ({pace.share:.0%}{' in log time' * bool(unit)})"
            print(
                f"{line} after {timedelta(seconds=round(elapsed))}; {pace.left_in_words()}", file=sys.stderr, flush=True
            )

    if not _is_on_terminal():
        yield print_line
        return
    from tqdm import tqdm

    def caption(reached: float) -> str:
        return f"{label}{reached:.4g} of {end:.6g}"

    layout = "{desc} |{bar}| {elapsed}{postfix}"
    with tqdm(total=1.0, desc=caption(start), bar_format=layout, ncols=90, nrows=24, leave=False, miniters=0) as bar:

        def draw_bar(reached: float) -> None:
            pace.note(reached, time.monotonic() - began)
            bar.set_description_str(caption(reached), refresh=False)
            bar.set_postfix_str(pace.left_in_words(), refresh=False)
            bar.update(max(pace.share - bar.n, 0.0))

        yield draw_bar
