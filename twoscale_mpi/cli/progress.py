"""A bar on a terminal; in a batch log, plain lines that grow rarer."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

from twoscale_mpi.parallel.launch import launched_rank

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 10.0, 600.0


def _is_on_terminal() -> bool:
    if sys.stderr.isatty():
        return True
    # A launcher gives its ranks pipes, so what counts is where the launcher itself writes.
    with contextlib.suppress(OSError):
        return launched_rank() is not None and os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(
            ("/dev/pts/", "/dev/tty")
        )
    return False


@contextlib.contextmanager
def progress(start: float, end: float, is_shown: bool) -> Iterator[Callable[[float], None] | None]:
    """Gives a function to call with the time reached."""
    if not is_shown or end <= start:
        yield None
    elif _is_on_terminal():
        from tqdm import tqdm

        layout = "t = {n:.6g} of {total:.6g} |{bar}| {elapsed}, {remaining} left"
        with tqdm(total=end, initial=start, bar_format=layout, ncols=78, nrows=24, leave=False) as bar:
            yield lambda reached: bar.update(max(min(reached, end) - bar.n, 0.0))
    else:
        yield _Lines(end)


class _Lines:
    def __init__(self, end: float) -> None:
        self._end = end
        self._began, self._due = time.monotonic(), _FIRST_LINE_SECONDS

    def __call__(self, reached: float) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= self._due:
            self._due = elapsed + min(elapsed, _LONGEST_SILENCE)
            line = f"t = {reached:.6g} of {self._end:.6g} ({reached / self._end:.0%})"
            print(f"{line} after {timedelta(seconds=round(elapsed))}", file=sys.stderr, flush=True)
