"""Reasons to stop early: a signal, or the wall-clock limit."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """One process's view. The loop asks at points where all ranks can agree."""

    def __init__(self, walltime: float | None = None) -> None:
        self.signal: int = 0
        self._deadline = None if walltime is None else time.monotonic() + walltime

    def is_late(self, margin: float = 0.0) -> bool:
        return self._deadline is not None and time.monotonic() + margin >= self._deadline

    @contextlib.contextmanager
    def listening(self, restore: bool = True) -> Iterator[None]:
        """Signals only take note in this block; a second Ctrl-C interrupts at once."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = {number: signal.signal(number, self._note) for number in SIGNALS}
        try:
            yield
        finally:
            for number, handler in previous.items():
                if restore and handler is not None:
                    signal.signal(number, handler)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number
