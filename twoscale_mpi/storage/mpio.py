"""One HDF5 file that all ranks create, write and close collectively, through the mpio driver.

A rank that fails inside a collective call cannot tell the others, so it ends the whole job. Nothing is lost by that,
since the file has a temporary name until it is whole.
"""

import contextlib
import os
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError, RunError, disk_failure, this_host
from twoscale_mpi.parallel.failure import abort_job
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.watchdog import TIME_LIMIT, Watchdog, time_limit


class CollectiveFile:
    """A context manager. Every method is collective."""

    def __init__(self, team: Team, temporary: Path, path: Path, size: int) -> None:
        """`path` is the name that the file will get, for messages. `size` is about its size in bytes."""
        self._team, self._temporary, self._path, self._size = team, temporary, path, size
        self.unreported_error = 0  # This is the errno of a disk error that a call met on this rank, and did not report.
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)

    def __enter__(self) -> "CollectiveFile":
        with self._team.together():
            seconds = time_limit()
        self._watchdog = Watchdog(self._temporary, self._message, seconds, self._team.rank / self._team.size)
        try:
            self._team.wait_asleep()  # The time limit must not count the wait for a rank that is still compiling.
        except BaseException:
            self._watchdog.close()
            raise
        with self._collective_call():
            self._file = h5py.File(self._temporary, "w", driver="mpio", comm=self._team.comm)
        return self

    def lay_out(self, create_datasets: Callable[[h5py.File], None]) -> None:
        """The function must do the same on every rank."""
        with self._collective_call():
            create_datasets(self._file)

    def write(self, name: str, start: int, rows: NDArray[Any]) -> None:
        """Writes this rank's rows of a dataset from row `start` on. A rank with no rows still takes part."""
        with self._collective_call(rows.nbytes * self._team.size):
            # h5py's own indexing skips an empty write, which would leave the other ranks waiting.
            dataset = self._file[name].id
            in_file = dataset.get_space()
            in_memory = h5py.h5s.create_simple((max(rows.size, 1),))
            if not rows.size:
                in_file.select_none()
                in_memory.select_none()
                rows = np.zeros(1, rows.dtype)
            elif dataset.shape:
                in_file.select_hyperslab((start,) + (0,) * (rows.ndim - 1), rows.shape)
            dataset.write(in_memory, in_file, rows, dxpl=self._transfer)

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        # These two are raised on all ranks, so all can close the file. After any other error, this rank is alone.
        if error is not None and not isinstance(error, InputError | RunError):
            described = traceback.format_exception_only(error)[-1].strip()
            self._abort(0, described, knows_cause=True)
        with self._collective_call(self._size):
            self._file.flush()  # This syncs what each rank has written.
        with self._collective_call():
            self._file.close()
        self._watchdog.close()

    @contextlib.contextmanager
    def _collective_call(self, size: int = 0) -> Iterator[None]:
        try:
            with self._watchdog.timing(size):
                yield
        except BaseException as error:
            number = self._watchdog.disk_error
            self._abort(number, str(error) or type(error).__name__, knows_cause=bool(number))
        self.unreported_error = self.unreported_error or self._watchdog.disk_error

    def _abort(self, number: int, other_cause: str, knows_cause: bool) -> None:
        with contextlib.suppress(OSError):
            self._temporary.unlink()  # It may be large, and the disk may be full.
        abort_job(self._message(number, other_cause), knows_cause)

    def _message(self, number: int, other_cause: str = "") -> str:
        """`number` is the errno, or 0 if there is none. With neither cause, the time is up."""
        if number:
            return f"twoscale: error: {disk_failure('write', self._path, OSError(number, os.strerror(number)))}"
        if other_cause:
            cure = "Check the file system; a run then continues with --resume."
        else:
            other_cause = "a collective call did not return"
            cure = f"Check the file system of each host, or allow more seconds with {TIME_LIMIT}. Then --resume."
        return (
            f"twoscale: error: cannot write {self._path} on host {this_host()}, rank {self._team.rank}: "
            f"{other_cause}. Earlier data is intact. {cure}"
        )
