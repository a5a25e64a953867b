"""One job at a time in a folder. The system drops the lock when its holder dies, so none goes stale."""

import fcntl
import logging
import os
import socket
import time
from pathlib import Path

from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.files import writing

# The ranks of a job whose launcher was just killed take a moment to follow it.
_SECONDS_FOR_A_DYING_JOB = 3.0


class FolderLock:
    def __init__(self, path: Path) -> None:
        with writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        deadline = time.monotonic() + _SECONDS_FOR_A_DYING_JOB
        while not self._try():
            if time.monotonic() > deadline:
                holder = path.read_text(errors="replace").strip() or "unknown"
                self._file.close()
                raise InputError(
                    f"{path.parent} is in use by another job ({holder}). Wait for it, stop it, or choose another --out."
                )
            time.sleep(0.05)
        with writing(path.parent):
            self._file.truncate(0)
            self._file.write(f"process {os.getpid()} on {socket.gethostname()}\n".encode())

    def _try(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            logging.getLogger("twoscale_mpi").warning(
                "this file system has no locks (%s), so a second job in this folder would not be noticed",
                error.strerror,
            )
        return True

    def release(self) -> None:
        self._file.close()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self.release()


def is_locked(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
