"""Reasons to stop early: a signal, or the wall-clock limit."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


@contextlib.contextmanager
def _handled_by(handlers: dict[signal.Signals, Any], restore: bool = True) -> Iterator[None]:
    is_allowed = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items() if is_allowed}
    try:
        yield
    finally:
        for number, handler in previous.items():
            if restore and handler is not None:
                signal.signal(number, handler)


def terminable() -> contextlib.AbstractContextManager[None]:
    """TERM ends the process in this block. Python's handlers cannot run while a library call waits."""
    # USR1's handler is set again afterwards: Intel MPI takes the signal for news of a dead rank, and fails under srun.
    usr1 = signal.getsignal(signal.SIGUSR1)
    return _handled_by({signal.SIGTERM: signal.SIG_DFL} | ({} if usr1 is None else {signal.SIGUSR1: usr1}))


class StopRequest:
    """One process's view. The loop asks at points where all ranks can agree."""

    def __init__(self, walltime: float | None = None) -> None:
        self.signal: int = 0
        self._deadline = None if walltime is None else time.monotonic() + walltime

    def is_late(self, margin: float = 0.0) -> bool:
        return self._deadline is not None and time.monotonic() + margin >= self._deadline

    def listening(self, restore: bool = True) -> contextlib.AbstractContextManager[None]:
        """Signals only take note in this block; a second Ctrl-C interrupts at once."""
        return _handled_by(dict.fromkeys(SIGNALS, self._note), restore)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self.signal != signal.SIGINT:
            self.signal = number
