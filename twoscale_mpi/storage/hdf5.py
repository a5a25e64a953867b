"""Opening HDF5 files so that a failing disk is told from a damaged file, and cannot crash or hang the library."""

import contextlib
import os
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py

from twoscale_mpi.errors import InputError, RunError

# What h5py raises for content that it cannot make sense of.
_CONTENT_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError, OverflowError)


class BadContentError(Exception):
    """Every byte was read, and they are not what they should be."""


class _Disk:
    """A file for HDF5, which is never told of a failure: it would lose the cause, or crash when it next closes."""

    def __init__(self, file: Any) -> None:
        self._file, self._position, self._size = file, 0, os.fstat(file.fileno()).st_size
        self.failure: OSError | None = None

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """At the present position. After a failure, nothing more is tried."""
        try:
            if self.failure is None:
                self._file.seek(self._position)
                return action(*arguments)
        except OSError as error:
            self.failure = error.with_traceback(None)
        return 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = self._attempt(self._file.readinto, view) if self._position < self._size else 0
        view[count:] = bytes(len(view) - count)
        self._position += len(view)
        return len(view)

    def read(self, size: int) -> bytes:
        self.readinto(buffer := bytearray(size))
        return bytes(buffer)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        self._attempt(self._file.write, view)
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int) -> None:
        if size != self._size:
            self._attempt(self._file.truncate, size)
        self._size = size

    def flush(self) -> None:
        pass  # `opened` does, at its end


@contextlib.contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[h5py.File]:
    """Raises `OSError` only for a failure of the disk, and `BadContentError` for any other in the block.

    What the block has read counts only once it has ended. What it has written is synced by then.
    """
    with open(path, {"r": "rb", "w": "w+b"}[mode], buffering=2**15) as stream:
        disk = _Disk(stream)
        try:
            with h5py.File(disk, mode) as file:
                yield file
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # should h5py's locals outlive Python, HDF5 crashes at exit
            if not isinstance(error, _CONTENT_ERRORS) or isinstance(error, InputError | RunError):
                raise disk.failure or error from None
            if disk.failure is None:
                raise BadContentError(error) from None
        if disk.failure:
            raise disk.failure
        if mode != "r":
            stream.flush()
            os.fsync(stream.fileno())
