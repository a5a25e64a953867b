"""A piece: one state in one HDF5 file. Frames and checkpoints are both pieces."""

import contextlib
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import RunError
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Column, Snapshot
from twoscale_mpi.storage import files

FORMAT_VERSION = 1
# HDF5 1.10 fails on single transfers past 2 GiB, and readers should not need much memory.
_VALUES_PER_TRANSFER = 2**20
_HDF5_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError)


class DamagedError(RunError):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(path, str(cause))

    def __str__(self) -> str:
        return f"{self.args[0]} is damaged ({self.args[1]})"


def way_of_writing(team: Team) -> str:
    if team.size == 1:
        return "HDF5 from the one rank"
    if h5py.get_config().mpi:
        return "parallel HDF5, all ranks at once through the mpio driver"
    return "serial HDF5, the ranks taking turns, because this h5py has no MPI support"


def row_ranges(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Splits rows into stretches of a modest size."""
    step = max(_VALUES_PER_TRANSFER // math.prod(shape[1:]), 1)
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


def write_piece(team: Team, path: Path, snapshot: Snapshot, columns: Mapping[str, Column]) -> None:
    """Collective. Each rank writes its own rows; the file appears under its name only when it is whole."""
    edges = [start for start, _ in team.gather(snapshot.block)] + [next(iter(columns.values())).shape[0]]
    header = {"time": snapshot.time, "step": snapshot.step, "memory": snapshot.memory, "blocks": edges}
    temporary = team.share(files.aside(path))
    try:
        team.on_root(lambda: _lay_out(temporary, path, header, columns))
        write = _write_together if team.size > 1 and h5py.get_config().mpi else _write_in_turns
        write(team, temporary, path, snapshot.block[0], columns)
        team.on_root(lambda: _commit(temporary, path))
    except RunError:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise


def _lay_out(temporary: Path, path: Path, header: dict[str, Any], columns: Mapping[str, Column]) -> None:
    header["columns"] = {name: [column.dtype, column.shape] for name, column in columns.items()}
    text = json.dumps(header)
    size = sum(math.prod(column.shape) * np.dtype(column.dtype).itemsize for column in columns.values())
    with files.writing(path):
        files.reserve(temporary, size + 2**16 + 4 * len(text))
        with files.open_hdf5(temporary, "w") as file:
            file.attrs.update(format_version=FORMAT_VERSION, time=header["time"], step=header["step"])
            file["header"] = np.bytes_(text)
            file["header"].attrs["crc32"] = zlib.crc32(text.encode())
            for name, column in columns.items():
                _allocate(file, name, column.shape, column.dtype)
                _allocate(file, f"crc32/{name}", (len(header["blocks"]) - 1,), "u4")
        files.reserve(temporary, temporary.stat().st_size)


def _allocate(file: h5py.File, name: str, shape: tuple[int, ...], dtype: str) -> None:
    """Fixes the dataset's place in the file, so that writing to it changes no metadata."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    file.create_dataset(name, shape, "<" + dtype, dcpl=settings)


def _commit(temporary: Path, path: Path) -> None:
    with files.writing(path):
        files.commit(temporary, path)


def _write_together(team: Team, temporary: Path, path: Path, start: int, columns: Mapping[str, Column]) -> None:
    # No `with`: closing is collective, and would hang a rank that is failing alone.
    with files.writing(path):
        file = h5py.File(temporary, "r+", driver="mpio", comm=team.comm)
    error = None
    for name, column in columns.items():
        rows = column.rows()
        try:
            with files.writing(path):
                _write_rows(file, name, team.rank, start, rows)
        except RunError as caught:
            error = caught
        del rows
    with team.together(), files.writing(path):
        file.flush()
        file.close()
    team.raise_any(error)


def _write_in_turns(team: Team, temporary: Path, path: Path, start: int, columns: Mapping[str, Column]) -> None:
    for name, column in columns.items():
        rows = column.rows()
        for turn in range(team.size):
            with team.together():
                if turn == team.rank:
                    with files.writing(path), files.open_hdf5(temporary, "r+") as file:
                        _write_rows(file, name, team.rank, start, rows)
        del rows


def _write_rows(file: h5py.File, name: str, rank: int, start: int, rows: NDArray[Any]) -> None:
    """Independent writes: a rank with no rows would hang a collective one."""
    dataset, checksum = file[name], 0
    for first, last in row_ranges(rows.shape, 0, len(rows)):
        values = np.ascontiguousarray(rows[first:last], dataset.dtype)
        dataset[start + first : start + last] = values
        checksum = zlib.crc32(values.data, checksum)
    file["crc32"][name][rank] = checksum


class Piece:
    """A stored state, read on demand. No file stays open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            text = bytes(file["header"][()])
            if zlib.crc32(text) != file["header"].attrs["crc32"]:
                raise ValueError("its header fails its checksum")
            header = json.loads(text)
        self.time: float = header["time"]
        self.step: int = header["step"]
        self.memory: dict[str, Any] = header["memory"]
        self.shapes = {name: tuple(shape) for name, (_, shape) in header["columns"].items()}
        self._blocks: list[int] = header["blocks"]

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        with self._open() as file:
            dataset = file[column]
            values = np.empty((stop - start, *dataset.shape[1:]), dataset.dtype)
            for first, last in row_ranges(dataset.shape, start, stop):
                dataset.read_direct(values, np.s_[first:last], np.s_[first - start : last - start])
        return values

    def verify(self, team: Team) -> None:
        """Collective. Raises `DamagedError` unless every value is as it was written."""
        with team.together(), self._open() as file:
            for block in range(team.rank, len(self._blocks) - 1, team.size):
                for name, shape in self.shapes.items():
                    checksum = 0
                    for first, last in row_ranges(shape, *self._blocks[block : block + 2]):
                        checksum = zlib.crc32(file[name][first:last].data, checksum)
                    if checksum != file["crc32"][name][block] or file[name].shape != shape:
                        raise ValueError(f"its {name} fail their checksum")

    @contextlib.contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with files.open_hdf5(self.path) as file:
                yield file
        except PermissionError as error:
            raise RunError(f"cannot read {self.path}: permission denied.") from error
        except _HDF5_ERRORS as error:
            raise DamagedError(self.path, error if self.path.exists() else "it is missing") from error
