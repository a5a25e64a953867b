"""One state in one HDF5 file, as frames and checkpoints both are."""

import contextlib
import itertools
import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import RunError, this_host
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Column, Snapshot
from twoscale_mpi.storage import files, hdf5

FORMAT_VERSION = 3
# HDF5 1.10 fails on single transfers past 2 GiB, and readers should not need much memory.
_VALUES_PER_TRANSFER = 2**20


class MissingError(RunError):
    pass


class DamagedError(RunError):
    """The file was read without a fault, and its content is bad."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(path, str(cause))
        self.path = path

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


def write_state(team: Team, path: Path, snapshot: Snapshot, columns: Mapping[str, Column]) -> None:
    """Collective. Each rank writes its own rows; the file appears under its name only when it is whole."""
    edges = [start for start, _ in team.gather(snapshot.block)] + [next(iter(columns.values())).shape[0]]
    header = {"time": snapshot.time, "step": snapshot.step, "memory": snapshot.notes, "blocks": edges}
    temporary = team.broadcast(files.aside(path))
    try:
        team.on_root(lambda: _lay_out(temporary, path, header, columns))
        is_parallel = team.size > 1 and h5py.get_config().mpi
        if not (is_parallel and _write_together(team, temporary, path, snapshot.block[0], columns)):
            _write_in_turns(team, temporary, path, snapshot.block[0], columns)
        team.on_root(lambda: _commit(temporary, path))
    except RunError:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    with files.writing(path):
        try:
            yield
        except hdf5.BadContentError as error:
            raise OSError(f"it does not read back as it was written ({error})") from error


def _lay_out(temporary: Path, path: Path, header: dict[str, Any], columns: Mapping[str, Column]) -> None:
    header["columns"] = {name: [column.dtype, column.shape] for name, column in columns.items()}
    text = json.dumps(header)
    with _writing(path):
        with hdf5.opened(temporary, "w") as file:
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


def _write_together(team: Team, temporary: Path, path: Path, start: int, columns: Mapping[str, Column]) -> bool:
    """False if MPI-IO failed. It hides the cause, which writing in turns then either shows or gets past."""
    failures: list[Exception] = []

    def attempt(action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return None if failures else action(*arguments)
        except Exception as error:
            failures.append(error)
            return None

    stack = contextlib.ExitStack()
    file = attempt(stack.enter_context, hdf5.opened_with_mpio(temporary))
    for name, column in columns.items():
        attempt(_write_rows, file, name, team.rank, start, column.rows())  # a failed rank still gives its rows
    try:
        stack.close()
    except OSError as error:
        failures.insert(0, error)
    attempt(lambda: StateFile(temporary).check(range(team.rank, team.rank + 1)))  # it can also hide that it failed
    with team.together(), files.writing(path):
        if failures and (getattr(failures[0], "errno", None) or type(failures[0]) is RunError):
            raise failures[0]
    if (rank := team.lowest_rank_where(bool(failures))) is not None:
        host = team.broadcast(this_host(), rank)
        team.log.warning("MPI-IO failed on host %s, so the ranks write %s in turns", host, path.name)
    return rank is None


def _write_in_turns(team: Team, temporary: Path, path: Path, start: int, columns: Mapping[str, Column]) -> None:
    for name, column in columns.items():
        rows = column.rows()
        for turn in range(team.size):
            with team.together():
                if turn == team.rank:
                    with _writing(path), hdf5.opened(temporary, "r+") as file:
                        _write_rows(file, name, team.rank, start, rows)
        del rows


def _write_rows(file: h5py.File, name: str, rank: int, start: int, rows: NDArray[Any]) -> None:
    dataset, checksum = file[name], 0
    for first, last in row_ranges(rows.shape, 0, len(rows)):
        values = np.ascontiguousarray(rows[first:last], dataset.dtype)
        dataset[start + first : start + last] = values
        checksum = zlib.crc32(values.data, checksum)
    file["crc32"][name][rank] = checksum


class StateFile:
    """A stored state, read on demand. No file stays open, and one that has been replaced is refused."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            text = bytes(file["header"][()])
            if zlib.crc32(text) != file["header"].attrs["crc32"]:
                raise ValueError("its header fails its checksum")
            header = json.loads(text)
            self._checksums = {name: file["crc32"][name][:].tolist() for name in header["columns"]}
        self.time: float = header["time"]
        self.step: int = header["step"]
        self.notes: dict[str, Any] = header["memory"]
        self.shapes = {name: tuple(shape) for name, (_, shape) in header["columns"].items()}
        self._blocks: list[int] = header["blocks"]

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        with self._open() as file:
            if column not in file or file["crc32"][column][:].tolist() != self._checksums[column]:
                raise RunError(f"{self.path} has been replaced since this frame was opened. Open the run again.")
            dataset = file[column]
            values = np.empty((stop - start, *dataset.shape[1:]), dataset.dtype)
            for first, last in row_ranges(dataset.shape, start, stop):
                dataset.read_direct(values, np.s_[first:last], np.s_[first - start : last - start])
        return values

    def check(self, blocks: range) -> None:
        """Raises `DamagedError` unless every value in these blocks is as it was written."""
        with self._open() as file:
            for block, (name, shape) in itertools.product(blocks, self.shapes.items()):
                dataset, checksum = file[name], 0
                for first, last in row_ranges(shape, *self._blocks[block : block + 2]):
                    checksum = zlib.crc32(dataset[first:last].data, checksum)
                if checksum != self._checksums[name][block] or dataset.shape != shape:
                    raise ValueError(f"its {name} fail their checksum")

    def verify(self, team: Team) -> None:
        """Collective. Raises `DamagedError` if two ranks find it so: one alone may have a stale cache."""

        def share_of(rank: int) -> range:
            return range(rank, len(self._blocks) - 1, team.size)

        is_suspect = False
        with team.together():
            try:
                self.check(share_of(team.rank))
            except DamagedError:
                is_suspect = True
        if (accuser := team.lowest_rank_where(is_suspect)) is None:
            return
        with team.together():
            if team.rank == (0 if accuser else team.size - 1):
                self.check(share_of(accuser))
        raise RunError(
            f"{self.path} read as damaged on host {team.broadcast(this_host(), accuser)}, rank {accuser}, and then as "
            "intact. Nothing was changed. Check that host's file system."
        )

    @contextlib.contextmanager
    def _open(self) -> Iterator[h5py.File]:
        with files.reading(self.path):
            try:
                with hdf5.opened(self.path) as file:
                    yield file
            except hdf5.BadContentError as error:
                raise DamagedError(self.path, error) from error
            except FileNotFoundError as error:
                raise MissingError(f"{self.path} is missing on host {this_host()}.") from error
