"""Opening HDF5 files so that a failing disk is told from a damaged file, and cannot crash or hang the library."""

import contextlib
import os
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py

from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.parallel.team import load_mpi

# What h5py raises for content that it cannot make sense of.
_CONTENT_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError, OverflowError)
_LONGEST_PATH_FOR_MPI = 200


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
    with open(path, {"r": "rb", "r+": "r+b", "w": "w+b"}[mode], buffering=2**15) as stream:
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


@contextlib.contextmanager
def opened_with_mpio(path: Path) -> Iterator[h5py.File]:
    """For all ranks to fill, at once, datasets that already have their place. Not collective.

    Each rank opens the file for itself: a collective open or close never returns if it fails on one rank.
    """
    with contextlib.ExitStack() as stack:
        # Opened first, so that its sync reports any failure of a delayed write.
        stream = stack.enter_context(open(path, "r+b", buffering=0))
        name = str(path)
        if ":" in name or len(os.fsencode(name)) > _LONGEST_PATH_FOR_MPI:  # ROMIO takes a colon for a prefix
            folder = os.open(path.parent, os.O_PATH)
            stack.callback(os.close, folder)
            name = f"/proc/self/fd/{folder}/{path.name}"
        with h5py.File(name, "r+", driver="mpio", comm=load_mpi().COMM_SELF) as file:
            try:
                yield file
            finally:
                _divert_others(stream.fileno())
        os.fsync(stream.fileno())


def _divert_others(descriptor: int) -> None:
    """Points this process's other descriptors of the file at scratch memory.

    On closing, HDF5 only writes back an unchanged superblock; and if that fails, it crashes the process.
    """
    target, size = os.readlink(f"/proc/self/fd/{descriptor}"), os.lseek(descriptor, 0, os.SEEK_END)
    with open(os.memfd_create("closing"), "wb") as scratch:
        scratch.truncate(size)
        for other in map(int, os.listdir("/proc/self/fd")):
            with contextlib.suppress(FileNotFoundError):
                if other != descriptor and os.readlink(f"/proc/self/fd/{other}") == target:
                    os.dup2(scratch.fileno(), other)
