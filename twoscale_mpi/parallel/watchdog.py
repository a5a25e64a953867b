"""Ends the process if a library's collective call does not return.

When one rank's disk fails, MPI-IO and HDF5 often leave every rank waiting inside the call, the failed one included.
h5py holds Python's global lock in some of those calls, so the watching thread runs compiled code, which needs no lock.
"""

import contextlib
import ctypes
import errno
import math
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import DISK_ERRORS, FAILED, InputError
from twoscale_mpi.numerics.jit import kernel

TIME_LIMIT = "TWOSCALE_WRITE_TIMEOUT"
_DEFAULT_SECONDS = 300.0
_SLOWEST_BYTES_PER_SECOND = 1e7  # A disk that is this slow still gets all the time that it needs.
_SHARE_BEFORE_A_DIAGNOSIS = 1 / 150  # Of the time limit; by default, 2 seconds.
_TICK = 0.02
_CAUSES = (0, *DISK_ERRORS, errno.EACCES)  # 0 stands for an unknown cause.
_LOOK_UP_ONLY = 0o10000000  # Linux's O_PATH: closing such a descriptor drops none of MPI's locks on the file.
_LONGEST_MESSAGE = 4096
# The entries of the array through which the two threads talk.
_IS_OVER, _CALLS, _TICKS_TO_DIAGNOSIS, _TICKS_TO_LIMIT = range(4)


def _c_function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *arguments)((name, ctypes.CDLL(None)))


_errno_location = _c_function("__errno_location", ctypes.POINTER(ctypes.c_int))
_C_LIBRARY = (
    _c_function("usleep", ctypes.c_int, ctypes.c_uint),
    _c_function("open", ctypes.c_int, ctypes.c_void_p, ctypes.c_int),
    _c_function("close", ctypes.c_int, ctypes.c_int),
    _c_function("write", ctypes.c_ssize_t, ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t),
    _c_function("_exit", None, ctypes.c_int),
)


def _errno_of_this_thread() -> NDArray[np.intc]:
    return np.ctypeslib.as_array(_errno_location(), (1,))


def time_limit() -> float:
    """The seconds that a collective call may take, apart from the time for its data."""
    text = os.environ.get(TIME_LIMIT) or str(_DEFAULT_SECONDS)
    with contextlib.suppress(ValueError):
        if 0 < float(text) <= 1e9:
            return float(text)
    raise InputError(f"{TIME_LIMIT} is {text!r}. Set it to a number of seconds, as in {TIME_LIMIT}=1200, or unset it.")


class Watchdog:
    """Watches the calls that the thread which made it makes on one file. `close` ends the watch."""

    def __init__(self, path: Path, message_for: Callable[[int], str], seconds: float, turn: float) -> None:
        """`message_for` is given an errno, or 0 if a call has taken more than its `seconds`.

        `turn` runs from 0 to 1 over the ranks. It staggers them, so that the first one to give up speaks alone.
        """
        self._seconds, self._turn = seconds, turn
        self._errno = _errno_of_this_thread()
        self._shared = np.zeros(4, np.int64)
        messages = np.zeros((len(_CAUSES), _LONGEST_MESSAGE), np.uint8)
        for row, cause in zip(messages, _CAUSES, strict=True):
            text = os.fsencode(message_for(cause))[: _LONGEST_MESSAGE - 1] + b"\n"
            row[: len(text)] = np.frombuffer(text, np.uint8)
        name = np.frombuffer(bytearray(os.fsencode(path) + b"\0"), np.uint8)
        arguments = (self._errno, name, np.array(_CAUSES), messages, *_C_LIBRARY)
        # A watch that is over already compiles the kernel here, so that the thread need not.
        _watch(np.ones(4, np.int64), self._errno, *arguments)
        is_ready = threading.Event()

        def watch() -> None:
            own_errno = _errno_of_this_thread()
            is_ready.set()
            _watch(self._shared, own_errno, *arguments)

        threading.Thread(target=watch, name="twoscale watchdog").start()
        is_ready.wait()

    @contextlib.contextmanager
    def timing(self, size: int = 0) -> Iterator[None]:
        """For a block in which all ranks together write this many bytes."""
        pause = self._seconds * _SHARE_BEFORE_A_DIAGNOSIS
        self._errno[0] = 0
        self._shared[_CALLS] += 1
        self._shared[_TICKS_TO_DIAGNOSIS] = math.ceil(pause * (1 + 4 * self._turn) / _TICK)
        limit = self._seconds * (1 + self._turn) + size / _SLOWEST_BYTES_PER_SECOND
        self._shared[_TICKS_TO_LIMIT] = math.ceil(limit / _TICK)
        try:
            yield
        finally:
            self._shared[_TICKS_TO_LIMIT] = 0

    @property
    def disk_error(self) -> int:
        """The errno with which the disk failed in the last block, or 0. MPI-IO does not pass that on."""
        number = int(self._errno[0])
        return number if number in DISK_ERRORS else 0

    def close(self) -> None:
        self._shared[_IS_OVER] = 1


@kernel
def _watch(
    shared: NDArray[np.int64],
    own_errno: NDArray[np.intc],
    watched_errno: NDArray[np.intc],
    name: NDArray[np.uint8],
    causes: NDArray[np.int64],
    messages: NDArray[np.uint8],
    sleep: Any,
    open_file: Any,
    close_file: Any,
    write: Any,
    exit_now: Any,
) -> None:
    """Counts ticks, and not the clock's time, so that a job which was suspended is not taken for stuck."""
    call = ticks = 0
    while not shared[_IS_OVER]:
        sleep(int(1e6 * _TICK))
        if shared[_CALLS] != call or not shared[_TICKS_TO_LIMIT]:
            call, ticks = shared[_CALLS], 0
            continue
        ticks += 1
        if ticks % shared[_TICKS_TO_DIAGNOSIS]:
            continue

        # The call is slow. It is stuck if the disk has given it an error, or if the file can no longer be reached.
        lookup_error = 0
        descriptor = open_file(name.ctypes.data, _LOOK_UP_ONLY)
        if descriptor < 0:
            lookup_error = own_errno[0]
        else:
            close_file(descriptor)
        found = 0
        for number in range(1, len(causes)):
            # MPI meets EACCES in harmless ways too, as when it searches for plug-ins.
            if causes[number] == lookup_error or causes[number] == watched_errno[0] != errno.EACCES:
                found = number

        limit = shared[_TICKS_TO_LIMIT]
        if shared[_CALLS] == call and limit and (found or ticks >= limit):
            length = 0
            while length < _LONGEST_MESSAGE and messages[found, length]:
                length += 1
            write(2, messages[found].ctypes.data, length)
            exit_now(FAILED)
