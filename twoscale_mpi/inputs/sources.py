"""Users' data as a state that can be read by rows: an array, a .npy, a CSV, or another run."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.inputs.csv_positions import read_positions
from twoscale_mpi.inputs.npy import NpyArray, what_it_holds
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Source
from twoscale_mpi.storage.frame import Arrays, Frame, shared
from twoscale_mpi.storage.layout import Layout, folder_of, number_of
from twoscale_mpi.storage.reader import Run, choose_frame, open_run
from twoscale_mpi.storage.state_file import StateFile, row_ranges

_MOST_VALUES_COPIED = 2**22  # a smaller file is read at once, so that its frame outlives it


class _AtTimeZero:
    time, step = 0.0, 0
    shapes: Mapping[str, tuple[int, ...]]

    @property
    def notes(self) -> dict[str, Any]:
        return {}


class _CsvPositions(_AtTimeZero):
    """Rows are parsed as they are asked for, so no rank holds them all."""

    def __init__(self, path: Path, box: tuple[float, ...], count: int) -> None:
        self._path, self._box = path, box
        self.shapes = {"positions": (count, len(box))}
        self._rows: Iterator[tuple[float, ...]] = iter(())
        self._next_row = count

    def read(self, column: str, start: int, stop: int) -> Floats:
        if start < self._next_row:
            self._rows, self._next_row = read_positions(self._path, self._box), 0
        rows = itertools.islice(self._rows, start - self._next_row, stop - self._next_row)
        self._next_row = stop
        return np.fromiter(rows, np.dtype((np.float64, (len(self._box),))), stop - start)


class ArraySource(_AtTimeZero):
    """In memory, or in a .npy file."""

    def __init__(
        self,
        values: Any,
        path: object,
        box: tuple[float, ...],
        holds: str | None,
        grid: tuple[int, ...] | None,
        team: Team,
    ) -> None:
        self._values = values
        name = what_it_holds(values, path, box, holds, grid, team.log)
        self.shapes = {name: (values.shape[0], len(box)) if name == "positions" else values.shape}

    def read(self, column: str, start: int, stop: int) -> Floats:
        return np.array(self._values[start:stop], np.float64, order="C").reshape(-1, *self.shapes[column][1:])


class OtherRun(_AtTimeZero):
    def __init__(self, state: StateFile) -> None:
        self.shapes = {name: shape for name, shape in state.shapes.items() if name in ("positions", "density")}
        self.read, self.number = state.read, number_of(state.path)


def is_run(path: Path) -> bool:
    return path.is_dir() or path != folder_of(path)


def as_array(values: Any, name: str) -> NDArray[Any]:
    if isinstance(values, str | os.PathLike | Run | Frame):
        raise InputError(
            f"{name} is a {type(values).__name__}, not an array. A run's frames are run[0], run[1]...; "
            'to start from a file or a folder, set initial.kind = "file" and initial.path.'
        )
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Remove those rows, or fill them.")
    labels = {str(label).strip().lower(): label for label in getattr(values, "columns", ())}
    if "x" in labels:  # a table: its columns go by name
        values = np.column_stack([values[labels[axis]] for axis in "xy" if axis in labels])
    elif not all(label.isdigit() for label in labels):
        raise InputError(
            f"{name} has the columns {', '.join(labels)}. Name the positions x and y, or give .to_numpy()."
        )
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{name} is not an array: its rows differ in length. Give positions, or a density.") from None


def load_frame(
    path: str | os.PathLike[str] | ArrayLike,
    box: float | Sequence[float],
    R_s: float | None = None,
    *,
    holds: str | None = None,
) -> Frame:
    """A frame from your own data, for the analysis functions and `plot`. The box is taken to be periodic.

    Args:
        path: A CSV of positions, a .npy file, or an array: positions of shape (N, dim) within [0, L), or a density
            of shape (nx, ny) or (nx,), in organisms per unit of area (in 1D, of length). An array is copied.
        box: The side of a square, `[Lx, Ly]`, or `[L]` in 1D, in the data's unit of length.
        R_s: About a cluster's diameter, in that unit. It sets the scale of the analysis. Left out, it is 0.05.
        holds: "positions" or "density", for an array whose shape fits both.

    Returns:
        A `Frame` at time 0.

    Raises:
        InputError: If the data cannot be read in exactly one way, or lies outside the box.

    Example:
        >>> ts.load_frame(np.random.default_rng(1).random((500, 2)) * 20, box=20, R_s=1)
        <Frame at t = 0: 500 particles in a periodic box of 20 x 20; positions>
    """
    return frame_of_data(path, box, R_s, holds, Team())


def frame_of_data(path: Any, box: float | Sequence[float], R_s: float | None, holds: str | None, team: Team) -> Frame:
    """Collective. `load_frame`, shared among these ranks."""
    is_default, R_s = R_s is None, 0.05 if R_s is None else R_s
    if holds not in (None, "positions", "density"):
        raise InputError(f'holds = {holds!r} must be "positions" or "density".')
    sides = tuple(float(side) for side in (box if isinstance(box, Sequence | np.ndarray) else (box, box)))
    if len(sides) not in (1, 2) or not all(0 < value < math.inf for value in (*sides, R_s)):
        raise InputError(f"the box {list(sides)} and R_s = {R_s} must be positive, with one or two sides.")
    if not min(sides) >= 2 * R_s >= max(sides) * 1e-7:
        raise InputError(f"R_s = {R_s:g} does not suit a box of {list(sides)}. Give about a cluster's diameter.")
    if is_default and not math.isclose(R_s, min(sides) / 20):
        team.log.warning(
            "R_s was left out, so it is %g; `twoscale analyze` would take %g, 1/20 of the box", R_s, min(sides) / 20
        )
    if isinstance(path, str | os.PathLike):
        is_file, label, source = True, Path(path), open_source(Path(path), sides, None, holds, None, team)
    else:
        is_file, label = False, Path("the array")
        source = ArraySource(as_array(path, "the data"), label, sides, holds, None, team)
    with team.together():
        check_values(source, label, sides, team)
    ((name, shape),) = source.shapes.items()
    team.log.info("read %s as %s of shape %s", label, name, shape)
    if team.size == 1 and (not is_file or isinstance(source, _CsvPositions) or math.prod(shape) <= _MOST_VALUES_COPIED):
        source = Arrays({name: source.read(name, 0, shape[0])})
    return shared(Frame(source, sides, R_s), team)


def open_source(
    path: Path, box: tuple[float, ...], frame: int | None, holds: str | None, grid: tuple[int, ...] | None, team: Team
) -> Source:
    source: Source
    if state := team.on_root(lambda: _frame_of_run(path, box, frame) if is_run(path) else None):
        state.verify(team)
        source = OtherRun(state)
    elif path.parent.name in ("frames", "checkpoints") and path.suffix == ".h5":
        raise InputError(f"{path} is one file of a run. Give the run's folder, and choose the frame by its number.")
    elif path.suffix.lower() == ".npy":
        with team.together():
            source = ArraySource(NpyArray(path), path, box, holds, grid, team)
    elif count := team.on_root(lambda: sum(1 for _ in read_positions(path, box))):
        source = _CsvPositions(path, box, count)
    else:
        raise InputError(f"{path}: it has a header but no positions. Add a row for each organism.")
    if holds and holds not in source.shapes:
        raise InputError(f"{path} holds {next(iter(source.shapes))}, not {holds}. Leave that choice out.")
    return source


def _frame_of_run(path: Path, box: tuple[float, ...], frame: int | None) -> StateFile:
    run = open_run(path)
    if run.case.domain.box != box:
        raise InputError(
            f"initial.path: the box of {path} is {list(run.case.domain.box)}, not {list(box)}. "
            "Set domain.L and domain.dim to match."
        )
    return StateFile(Layout(run.path).frame(choose_frame(run, frame)))


def check_values(source: Source, path: Path, box: tuple[float, ...], team: Team) -> Floats:
    """Checks this rank's rows. For a density, returns the sum of each of them, and 0 for the others."""
    ((name, shape),) = source.shapes.items()
    sums = np.zeros(shape[0] if name == "density" else 0)
    if isinstance(source, _CsvPositions):
        return sums
    for start, stop in row_ranges(shape, *team.block(shape[0])):
        values = source.read(name, start, stop)
        is_bad = ~((values >= 0) & (values < (box if name == "positions" else math.inf)))
        if is_bad.any():
            row, *rest = np.argwhere(is_bad)[0].tolist()
            found = f"{path}: {name}{[start + row, *rest]} = {values[row, *rest]:g}"
            if name == "density":
                raise InputError(f"{found}. A density must be finite and not negative.")
            raise InputError(
                f"{found} is outside the box {list(box)}. Shift the points into [0, L), or raise domain.L."
            )
        if name == "density":
            sums[start:stop] = values.reshape(len(values), -1).sum(axis=1)
    return sums
