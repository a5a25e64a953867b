"""Writing so that a kill or a full disk cannot damage what is finished: write aside, then rename."""

import contextlib
import ctypes
import errno
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import h5py

from twoscale_mpi.errors import RunError

UNFINISHED = ".unfinished"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's errors into one that names the file and the cure."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space; a run then continues with --resume." if is_full else "Choose a place you can write to."
        raise RunError(f"cannot write {path}: {cause}. Earlier data is intact. {cure}") from error


def aside(path: Path) -> Path:
    """A fresh name, because ranks of a killed job may still be writing to their own."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{UNFINISHED}")


def commit(temporary: Path, path: Path) -> None:
    _sync(temporary)
    os.replace(temporary, path)
    with contextlib.suppress(OSError):  # not every file system can sync a folder
        _sync(path.parent)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a temporary path, which becomes `path` if the block succeeds."""
    temporary = aside(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            commit(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def reserve(path: Path, size: int) -> None:
    """Claims disk space now, because HDF5 and MPI-IO report a full disk late, badly or not at all."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        # Unlike posix_fallocate, this does not fall back on writing every block.
        fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
        if fallocate and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
            return
        problem = ctypes.get_errno() if fallocate else 0
        disk = os.fstatvfs(descriptor)
        if problem not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            problem = errno.ENOSPC if disk.f_blocks and disk.f_bavail * disk.f_frsize < size else 0
        if problem:
            raise OSError(problem, os.strerror(problem))
    finally:
        os.close(descriptor)


def open_hdf5(path: Path, mode: str = "r") -> h5py.File:
    """Finished files never change, so no lock is needed, and some network mounts have none."""
    try:
        return h5py.File(path, mode, locking=False)
    except (OSError, ValueError):  # this process has it open with a lock, or HDF5 is older than 1.10.7
        return h5py.File(path, mode)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
