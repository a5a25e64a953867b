"""Locks between processes. The system drops one when its holder dies, so none goes stale.

They are fcntl's, which hold across the nodes of GPFS and NFS, and which a forked child does not inherit. Such a lock
belongs to the whole process, and ends when any of its descriptors of that file closes. So all go through here.
"""

import contextlib
import errno
import fcntl
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_held: dict[str, "FileLock"] = {}
_guard = threading.RLock()


class FileLock:
    def __init__(self, path: Path) -> None:
        self._path = os.path.realpath(path)
        self._descriptor = -1
        self.is_idle = False  # if so, it gives way to others in this process, and to a fork
        self.is_supported = True  # by the file system

    @property
    def is_held(self) -> bool:
        return _held.get(self._path) is self

    def acquire(self, patience: float) -> bool:
        """False if another process, or another lock of this one, still has it after so many seconds."""
        deadline = time.monotonic() + patience
        while not self._try():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
        return True

    def _try(self) -> bool:
        with _guard:
            if other := _held.get(self._path):
                if other is self:
                    self.is_idle = False
                    return True
                if not other.is_idle:
                    return False
                other.release()
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    os.close(descriptor)
                    if isinstance(error, BlockingIOError | PermissionError):
                        return False
                    raise
                self.is_supported = False
            self._descriptor, self.is_idle, _held[self._path] = descriptor, False, self
            return True

    def sign(self, text: str) -> None:
        """Leaves a line in the file, for others to read."""
        line = text.encode()
        os.ftruncate(self._descriptor, 0)
        written = 0
        while written < len(line):
            written += os.pwrite(self._descriptor, line[written:], written)
        os.fsync(self._descriptor)

    def release(self) -> None:
        with _guard:
            if self.is_held:
                del _held[self._path]
                with contextlib.suppress(OSError):  # the descriptor is gone in any case
                    os.close(self._descriptor)


@contextlib.contextmanager
def in_turn(path: Path) -> Iterator[None]:
    """Waits for the lock, and goes on without it if there can be none."""
    lock = FileLock(path)
    with contextlib.suppress(OSError):
        lock.acquire(float("inf"))
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    with _guard:
        if os.path.realpath(path) in _held:
            return True
        try:
            with open(path, "rb") as file:
                fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False


def signature(path: Path) -> str:
    """What the holder has left in the file."""
    with _guard:
        if lock := _held.get(os.path.realpath(path)):
            return os.pread(lock._descriptor, 1000, 0).decode(errors="replace")
        return path.read_text(errors="replace")


def _before_fork() -> None:
    _guard.acquire()
    for lock in list(_held.values()):
        if lock.is_idle:  # either side may be the one that goes on
            lock.release()


def _in_child() -> None:
    global _guard
    _guard = threading.RLock()
    for lock in list(_held.values()):
        lock.release()


os.register_at_fork(before=_before_fork, after_in_parent=lambda: _guard.release(), after_in_child=_in_child)
