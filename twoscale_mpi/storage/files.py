"""Writing so that a kill or a full disk cannot damage what is finished: write aside, then rename."""

import contextlib
import ctypes
import errno
import fnmatch
import functools
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from twoscale_mpi.errors import DISK_ERRORS, disk_failure

UNFINISHED = ".unfinished"


@contextlib.contextmanager
def _explained(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise disk_failure(verb, path, error) from error


reading, writing = functools.partial(_explained, "read"), functools.partial(_explained, "write")


def exists(path: Path) -> bool:
    """Unlike `Path.exists` and `Path.glob`, this and `matching` never take a failure for an absence."""
    with reading(path):
        try:
            os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
    return True


def matching(folder: Path, pattern: str) -> list[Path]:
    with reading(folder):
        try:
            names = os.listdir(folder)
        except (FileNotFoundError, NotADirectoryError):
            return []
    return [folder / name for name in sorted(fnmatch.filter(names, pattern))]


def aside(path: Path) -> Path:
    """A fresh name, because ranks of a killed job may still be writing to their own."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{UNFINISHED}")


def commit(temporary: Path, path: Path) -> None:
    _sync(temporary)
    os.replace(temporary, path)
    try:
        _sync(path.parent)
    except OSError as error:
        if error.errno in DISK_ERRORS:  # other errors mean that this file system cannot sync a folder
            raise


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


def check_room(path: Path, size: int) -> None:
    """Creates the file, and raises if it cannot grow to this size. HDF5 and MPI-IO report a full disk badly."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        # Unlike posix_fallocate, this does not fall back on writing every block.
        fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
        if fallocate and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
            return
        problem = ctypes.get_errno() if fallocate else 0
        disk = os.fstatvfs(descriptor)
        if problem not in DISK_ERRORS:
            problem = errno.ENOSPC if disk.f_blocks and disk.f_bavail * disk.f_frsize < size else 0
        if problem:
            raise OSError(problem, os.strerror(problem))
    finally:
        os.close(descriptor)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
