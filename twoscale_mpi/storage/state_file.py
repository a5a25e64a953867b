"""Reads and verifies a frame or a checkpoint. Each is one state in one HDF5 file.

| Dataset      | Holds                                                                           |
|--------------|---------------------------------------------------------------------------------|
| `header`     | JSON: the time, the step, the solver's notes, the columns' types and the blocks |
| `NAME`       | a *column*, which is one of the state's arrays, such as `positions`             |
| `crc32/NAME` | the CRC-32 checksum of each block of that column                                |

A *block* is the range of rows that one rank wrote. docs/reference/format.md specifies the file.
"""

import contextlib
import json
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import RunError, this_host
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.source import VALUES_PER_TRANSFER, row_ranges
from twoscale_mpi.storage import files, hdf5

FORMAT_VERSION = 5


class Timestamp(NamedTuple):
    """The place of a state in its run. States are ordered by time, and then by step."""

    time: float
    step: int


class MissingError(RunError):
    """The file does not exist."""


class DamagedError(RunError):
    """The disk delivered the file without an error, but its content is bad."""

    def __init__(self, path: Path, cause: object) -> None:
        # Passing both on as `args` lets the error be pickled, and so be sent to other ranks.
        super().__init__(path, str(cause))
        self.path = path
        self.cause = str(cause)

    def __str__(self) -> str:
        return f"{self.path} is damaged ({self.cause})"


class StateFile:
    """A stored state, read on demand. No file stays open, and one that has since been replaced is refused.

    Attributes:
        notes: Whatever else the solver needs to resume from this state.
        shapes: The shape of each whole column, by name.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            header_text = bytes(file["header"][()])
            if zlib.crc32(header_text) != file["header"].attrs["crc32"]:
                raise ValueError("its header does not match its checksum")
            header = json.loads(header_text)
            self._checksums = {name: _stored_checksums(file, name) for name in header["columns"]}
        self.time: float = header["time"]
        self.step: int = header["step"]
        self.notes: dict[str, Any] = header["memory"]
        self.shapes = {name: tuple(shape) for name, (_, shape) in header["columns"].items()}
        self._dtypes = {name: dtype for name, (dtype, _) in header["columns"].items()}
        self._block_edges: list[int] = header["blocks"]

    @property
    def timestamp(self) -> Timestamp:
        return Timestamp(self.time, self.step)

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        """Returns the rows of a column from `start` up to `stop`."""
        with self._open() as file:
            if column not in file or _stored_checksums(file, column) != self._checksums[column]:
                raise RunError(f"{self.path} has been replaced since this frame was opened. Open the run again.")
            dataset = file[column]
            rows = np.empty((stop - start, *dataset.shape[1:]), dataset.dtype)
            for chunk_start, chunk_stop in row_ranges(dataset.shape, start, stop):
                in_file = slice(chunk_start, chunk_stop)
                in_memory = slice(chunk_start - start, chunk_stop - start)
                dataset.read_direct(rows, in_file, in_memory)
        return rows

    def read_block(self, team: Team, column: str, block: tuple[int, int]) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yields this rank's rows in chunks, each with the index of its first row. This is collective.

        `block` is the start and stop of those rows. It need not be one of the blocks that the file was written in.
        Small blocks are read by the root, so that the number of opens grows with the data and not with the ranks.
        """
        if math.prod(self.shapes[column]) >= team.size * VALUES_PER_TRANSFER:
            return self._read_on_each_rank(team, column, block)
        return self._read_on_root_and_scatter(team, column, block)

    def _read_on_each_rank(self, team: Team, column: str, block: tuple[int, int]) -> Iterator[tuple[int, NDArray[Any]]]:
        with team.together():
            for start, stop in row_ranges(self.shapes[column], *block):
                yield start, self.read(column, start, stop)

    def _read_on_root_and_scatter(
        self, team: Team, column: str, block: tuple[int, int]
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        shape = self.shapes[column]
        block_start, _ = block
        edges = team.gather_block_edges(block)
        for start, stop in row_ranges(shape, edges[0], edges[-1]):
            rows = np.empty((0, *shape[1:]), self._dtypes[column])
            rows_per_rank = np.zeros(team.size, int)
            with team.together():
                if team.is_root:
                    rows = self.read(column, start, stop)
                    rows_per_rank = np.diff(np.clip(edges, start, stop))
            received = team.all_to_all(rows, rows_per_rank)
            if len(received) > 0:
                yield max(start, block_start), received

    def check(self, blocks: range) -> None:
        """Raises `DamagedError` unless the blocks with these numbers match their checksums. This is not collective."""
        with self._open() as file:
            for block in blocks:
                for column in self.shapes:
                    self._check_block(file, column, block)

    def _check_block(self, file: h5py.File, column: str, block: int) -> None:
        dataset = file[column]
        shape = self.shapes[column]
        checksum = 0
        for start, stop in row_ranges(shape, self._block_edges[block], self._block_edges[block + 1]):
            checksum = zlib.crc32(dataset[start:stop].data, checksum)
        if checksum != self._checksums[column][block] or dataset.shape != shape:
            raise ValueError(f"its dataset {column} does not match its checksum")

    def verify(self, team: Team) -> None:
        """Checks the whole file, with its blocks divided among the ranks. This is collective.

        One rank may see damage only because its host has a stale cache. So its blocks are checked again, by another
        rank if there is one.

        Raises:
            DamagedError: If both checks find damage.
            RunError: If the two checks disagree.
        """
        sees_damage = False
        with team.together():
            try:
                self.check(self._blocks_checked_by(team.rank, team.size))
            except DamagedError:
                sees_damage = True
        first_reader = team.lowest_rank_where(sees_damage)
        if first_reader is None:
            return

        # The first and the last rank are the likeliest to be on different hosts.
        second_reader = team.size - 1 if first_reader == 0 else 0
        with team.together():
            if team.rank == second_reader:
                self.check(self._blocks_checked_by(first_reader, team.size))
        host = team.broadcast(this_host(), first_reader)
        raise RunError(
            f"{self.path} was first read as damaged on host {host}, rank {first_reader}, and then as intact. "
            "Nothing was changed. Check that host's file system, and then try again."
        )

    def _blocks_checked_by(self, rank: int, ranks: int) -> range:
        block_count = len(self._block_edges) - 1
        return range(rank, block_count, ranks)

    @contextlib.contextmanager
    def _open(self) -> Iterator[h5py.File]:
        """Yields the open file. A `ValueError` in the block, like any sign of bad content, becomes `DamagedError`."""
        with files.reading(self.path):
            try:
                with hdf5.open_file(self.path) as file:
                    yield file
            except hdf5.BadContentError as error:
                raise DamagedError(self.path, error) from error
            except FileNotFoundError as error:
                raise MissingError(f"{self.path} is missing on host {this_host()}.") from error


def _stored_checksums(file: h5py.File, column: str) -> list[int]:
    return file["crc32"][column][:].tolist()
