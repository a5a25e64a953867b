"""Users' data as a state that can be read by rows: an array, a .npy, a table, or another run."""

import functools
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.raster import cells_inside
from twoscale_mpi.domain.region import Region
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.io.inputs.choice import (
    CRS,
    CURE_FOR_UNPLACED_ARENA,
    NO_CHOICE,
    REGION,
    Choice,
    refuse_choice_of_columns,
)
from twoscale_mpi.io.inputs.npy import NpyArray, what_it_holds
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.state.kinds import Kind
from twoscale_mpi.state.source import Source, row_ranges
from twoscale_mpi.storage.layout import Layout, folder_of, number_of
from twoscale_mpi.storage.reader import Run, choose_frame, open_run
from twoscale_mpi.storage.state_file import StateFile

_ANIMAL_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
_OTHER_FILE_STARTS = (".", "~$", "readme", "licen", "copying")


class _AtTimeZero:
    time, step = 0.0, 0
    shapes: Mapping[str, tuple[int, ...]]

    @property
    def notes(self) -> dict[str, Any]:
        return {}


class TablePositions(_AtTimeZero):
    """The positions in a table's file. The root reads it, and each rank keeps its own block of the rows."""

    def __init__(self, path: Path, domain: Domain, choice: Choice, team: Team) -> None:
        """Reads the file, collectively."""
        self._arguments = (path, domain, choice)
        positions: Floats = np.empty((0, domain.dim))
        with team.together():
            if team.is_root:
                positions = self._read_file(is_first_reading=True)
        count = team.broadcast(len(positions))
        self.shapes = {"positions": (count, domain.dim)}
        self._rows = team.all_to_all(positions, np.diff(team.block_edges(len(positions))))
        self._first_row, _ = team.block(count)

    def _read_file(self, is_first_reading: bool) -> Floats:
        from twoscale_mpi.io.inputs.surveys import read_positions_in  # This imports pandas, which is slow.

        log = Team().log
        was_disabled = log.disabled
        log.disabled = was_disabled or not is_first_reading  # The user has been told about this file already.
        try:
            return read_positions_in(*self._arguments)
        finally:
            log.disabled = was_disabled

    def read(self, column: str, start: int, stop: int) -> Floats:
        if start < self._first_row or stop > self._first_row + len(self._rows):  # Few tasks need other ranks' rows.
            self._rows = self._read_file(is_first_reading=False)
            self._first_row = 0
            if self._rows.shape != self.shapes["positions"]:
                raise RunError(f"{self._arguments[0]} has changed since it was opened. Open it again.")
        return self._rows[start - self._first_row : stop - self._first_row].copy()


class ArraySource(_AtTimeZero):
    """In memory, or in a .npy file."""

    def __init__(
        self,
        values: Any,
        path: object,
        domain: Domain,
        holds: str | None,
        grid: tuple[int, ...] | None,
        team: Team,
    ) -> None:
        self._values = values
        name = what_it_holds(values, path, domain, holds, grid, team.log)
        self.shapes = {name: (values.shape[0], domain.dim) if name == "positions" else values.shape}

    def read(self, column: str, start: int, stop: int) -> Floats:
        return np.array(self._values[start:stop], np.float64, order="C").reshape(-1, *self.shapes[column][1:])


class OtherRun(_AtTimeZero):
    def __init__(self, state: StateFile) -> None:
        self.shapes = {name: shape for name, shape in state.shapes.items() if name in ("positions", "density")}
        self.read, self.number = state.read, number_of(state.path)


def is_run(path: Path) -> bool:
    return path.is_dir() or path != folder_of(path)


def animal_files(folder: Path) -> list[Path]:
    """Returns the tables in a folder of tracks."""
    tables = (path for path in folder.iterdir() if path.suffix.lower() in _ANIMAL_FILE_SUFFIXES)
    return sorted(path for path in tables if not path.name.lower().startswith(_OTHER_FILE_STARTS))


def holds_tracks_of_run(path: Path) -> bool:
    """Returns whether tracks are those of a run, and not a file or a folder with a table for each animal."""
    if path.is_dir() and not Layout(path).header.exists():
        return not animal_files(path)
    return is_run(path)


def is_table(given: Any) -> bool:
    """Returns whether something other than a run has named columns, and so is not a plain array."""
    if isinstance(given, str | os.PathLike):
        return Path(given).suffix.lower() != ".npy"
    return not all(str(label).isdigit() for label in getattr(given, "columns", ()))


def refuse_crs_in_box(choice: Choice) -> None:
    if choice.crs:
        raise InputError(f"a periodic box has no place on the Earth. Leave out {CRS}, or give {REGION}.")


def sides_of(box: Any) -> tuple[float, ...]:
    """Of a periodic box, as a user gives it."""
    try:
        sides = np.full(2, box, float) if np.ndim(box) == 0 else np.array(box, float)
    except (TypeError, ValueError):
        sides = np.empty(0)
    if sides.shape not in ((1,), (2,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"the box {box} must be positive, with one or two sides.")
    return tuple(sides.tolist())


def as_array(values: Any, name: str, choice: Choice = NO_CHOICE) -> NDArray[Any]:
    if isinstance(values, str | os.PathLike | Run | Frame):
        raise InputError(
            f"{name} is a {type(values).__name__}, not an array. A run's frames are run[0], run[1]...; "
            'to start from a file or a folder, set initial.kind = "file" and initial.path.'
        )
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Remove those rows, or fill them.")
    if is_table(values):
        from twoscale_mpi.io.inputs.surveys import read_positions_of_data_frame

        return read_positions_of_data_frame(values, name, choice)
    refuse_choice_of_columns(choice, name)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{name} is not an array: its rows differ in length. Give positions, or a density.") from None


def open_source(
    path: Path,
    domain: Domain,
    frame: int | None,
    holds: str | None,
    grid: tuple[int, ...] | None,
    team: Team,
    choice: Choice,
) -> Source:
    source: Source
    if state := team.on_root(lambda: _frame_of_run(path, domain, frame) if is_run(path) else None):
        state.verify(team)
        source = OtherRun(state)
    elif path.parent.name in ("frames", "checkpoints") and path.suffix == ".h5":
        raise InputError(f"{path} is one file of a run. Give the run's folder, and choose the frame by its number.")
    elif path.suffix.lower() == ".npy":
        with team.together():
            source = ArraySource(NpyArray(path), path, domain, holds, grid, team)
    else:
        source = TablePositions(path, domain, choice, team)
    if not isinstance(source, TablePositions):
        refuse_choice_of_columns(choice, path)
    if holds and holds not in source.shapes:
        raise InputError(f"{path} holds {next(iter(source.shapes))}, not {holds}. Leave that choice out.")
    return source


def _frame_of_run(path: Path, domain: Domain, frame: int | None) -> StateFile:
    run = open_run(path)
    check_same_bounds(run.case.domain.geometry, run.case.kind, domain, f"initial.path: the box of {path}")
    run_crs = run.case.domain.crs
    if run_crs and domain.crs and run_crs != domain.crs:
        raise InputError(
            f"initial.path: {path} is on another map than this arena. In Python, give its frame as start=, which "
            "converts the positions."
        )
    return StateFile(Layout(run.path).frame(choose_frame(run, frame)))


def check_arena_is_placed(frame: DistributedFrame, arena: Domain, subject: str) -> None:
    """Refuses a survey that has been projected about its own centre, if the arena's place on that map is unknown."""
    if arena.has_walls and arena.crs is None and frame.provenance and frame.provenance.projection:
        raise InputError(f"{subject} has been projected from a place on the Earth. {CURE_FOR_UNPLACED_ARENA}")


def check_same_bounds(own_domain: Domain, kind: Kind, domain: Domain, subject: str) -> None:
    """Refuses a state from a domain with other bounds. Particles may start in any arena that holds them."""
    if domain.has_walls and kind.is_discrete and own_domain.dim == domain.dim:
        return
    if own_domain.sides == domain.sides and (own_domain.origin == domain.origin).all():
        return
    if own_domain.has_walls or domain.has_walls:
        raise InputError(
            f"{subject} is {own_domain}, not {domain}. Give the case the same domain.L and domain.walls, or the same "
            "domain.region."
        )
    raise InputError(
        f"{subject} is {list(own_domain.sides)}, not {list(domain.sides)}. Set domain.L and domain.dim to match."
    )


def check_values(source: Source, path: Path, domain: Domain, team: Team) -> Floats:
    """Checks this rank's rows, and returns the sums of a density's rows, which are 0 for those of other ranks.

    The sums are indexed [inside or outside the domain, row].
    """
    ((name, shape),) = source.shapes.items()
    sums = np.zeros((2, shape[0] if name == "density" else 0))
    if isinstance(source, TablePositions):
        return sums
    for start, stop in row_ranges(shape, *team.block(shape[0])):
        values = source.read(name, start, stop)
        if name == "positions" and isinstance(domain, Region):
            check_in_arena(values, domain, functools.partial(_name_row, path, start))
            continue
        is_bad = ~((values >= 0) & (values < (domain.sides if name == "positions" else math.inf)))
        if is_bad.any():
            row, *rest = np.argwhere(is_bad)[0].tolist()
            found = f"{path}: {name}{[start + row, *rest]} = {values[row, *rest]:g}"
            if name == "density":
                raise InputError(f"{found}. A density must be finite and not negative.")
            raise InputError(
                f"{found} is outside the box {list(domain.sides)}. Shift the points into [0, L), raise domain.L, or "
                "for a survey give --region."
            )
        if name == "density":
            is_inside = cells_inside(domain, shape, start, stop)
            for row_sums, is_counted in zip(sums, (is_inside, ~is_inside), strict=True):
                row_sums[start:stop] = (values * is_counted).reshape(len(values), -1).sum(axis=1)
    return sums


def _name_row(path: Path, first_row: int, row: int) -> str:
    return f"{path}, row {first_row + row}"


def check_in_arena(positions: Floats, arena: Region, name_row: Callable[[int], str]) -> None:
    offsets = positions - arena.origin
    is_inside: Any = ((offsets >= -arena.tolerance) & (offsets <= np.add(arena.sides, arena.tolerance))).all(axis=1)
    is_inside[is_inside] = arena.contains_with_edge(positions[is_inside])
    if not is_inside.all():
        row = int(np.argmin(is_inside))
        position = ", ".join(f"{value:.10g}" for value in positions[row])
        raise InputError(
            f"{name_row(row)}: ({position}) is outside the arena, {arena}. Give the positions in the arena's own "
            "coordinates, and remove any that lie beyond its walls."
        )
