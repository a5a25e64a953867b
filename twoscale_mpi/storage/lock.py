"""One job at a time in a folder, and all of its ranks in the same one."""

import contextlib
import os
import secrets
import time
import weakref

from twoscale_mpi.errors import InputError, RunError, this_host
from twoscale_mpi.locks import FileLock, signature
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage import files
from twoscale_mpi.storage.layout import Layout

# The ranks of a job whose launcher was just killed take a moment to follow it.
_SECONDS_FOR_A_DYING_JOB = 3.0
_SECONDS_FOR_A_CACHE = 3.0  # a network file system may show a new file to other hosts late


class FolderLock:
    """The root holds it, for the whole team."""

    def __init__(self, layout: Layout, team: Team) -> None:
        self._layout, self._team = layout, team
        self._lock = FileLock(layout.lock)
        self._is_new_folder = False
        weakref.finalize(self, self._lock.release)

    def acquire(self) -> None:
        """Collective. Makes the folder if need be."""
        signed = self._team.on_root(self._take)
        with self._team.together():
            if not self._team.is_root:
                self._look_for(signed)

    def _take(self) -> str:
        folder = self._layout.folder
        with files.writing(folder):
            if not files.exists(folder):
                folder.mkdir(parents=True, exist_ok=True)
                self._is_new_folder = True
            elif folder.is_file():
                raise InputError(f"{folder} is a file. Give a folder to --out.")
            if not self._lock.acquire(_SECONDS_FOR_A_DYING_JOB):
                holder = signature(self._layout.lock).partition("\n")[0] or "unknown"
                if holder == _this_process():
                    raise InputError(f"{folder} is in use by a simulation that this process is running. Let that end.")
                raise InputError(
                    f"{folder} is in use by another job ({holder}). Wait for it, stop it, or choose another --out."
                )
            signed = f"{_this_process()}\n{secrets.token_hex(8)}\n"
            self._lock.sign(signed)
        if not self._lock.is_supported:
            self._team.log.warning("this file system has no locks, so a second job in this folder would not be noticed")
        return signed

    def _look_for(self, signed: str) -> None:
        deadline, folder = time.monotonic() + _SECONDS_FOR_A_CACHE, self._layout.folder
        while True:
            with files.reading(folder), contextlib.suppress(FileNotFoundError, NotADirectoryError):
                if signature(self._layout.lock) == signed:
                    return
            if time.monotonic() > deadline:
                raise RunError(
                    f"rank {self._team.rank} on host {this_host()} cannot see this folder as rank 0 does "
                    f"({signed.splitlines()[0]}): {folder}. Nothing was changed. "
                    "Use a file system that all hosts share, and check that it is mounted on each."
                )
            time.sleep(0.1)
            with contextlib.suppress(OSError):
                os.listdir(folder.parent)  # refreshes this host's cache

    def rest(self) -> None:
        """Keeps other jobs out, but lets a later simulation of this process take over. Not collective."""
        self._lock.is_idle = True

    def release(self) -> None:
        """Not collective. A folder that was made for nothing goes away again."""
        with contextlib.suppress(OSError):
            if (
                self._is_new_folder
                and self._lock.is_held
                and os.listdir(self._layout.folder) == [self._layout.lock.name]
            ):
                self._layout.lock.unlink()
                self._layout.folder.rmdir()
        self._is_new_folder = False
        self._lock.release()


def _this_process() -> str:
    return f"process {os.getpid()} on {this_host()}"
