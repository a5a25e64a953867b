"""Users' files as initial conditions, or as frames to analyse: .npy, CSV, or another run."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twoscale_mpi.case.schema import Case, filled_in
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Source
from twoscale_mpi.storage.csv_positions import read_positions
from twoscale_mpi.storage.frame import Arrays, Frame
from twoscale_mpi.storage.layout import Layout
from twoscale_mpi.storage.piece import Piece, row_ranges
from twoscale_mpi.storage.reader import choose_frame, open_run


class _AtTimeZero:
    time, step = 0.0, 0
    shapes: Mapping[str, tuple[int, ...]]

    @property
    def memory(self) -> dict[str, Any]:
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


class _OtherRun(_AtTimeZero):
    def __init__(self, piece: Piece) -> None:
        self.shapes = {name: shape for name, shape in piece.shapes.items() if name in ("positions", "density")}
        self.read = piece.read


def open_initial(case: Case, team: Team) -> tuple[Case, Source]:
    """The case's initial file, checked, and the case with the population and grid that it sets. Collective."""
    path = Path(case.initial.path or "")
    source = _open(path, case.domain.box, case.initial.frame, team, prefer_density=case.solver == "continuum")
    with team.together():
        share = _check_values(source, path, case.domain.box, team)
    team.log.info("starting from %s: %s of shape %s", path.name, *next(iter(source.shapes.items())))
    if "positions" in source.shapes:
        count = source.shapes["positions"][0]
        return filled_in(case, "domain", N=count, density=count / case.domain.volume), source
    grid = source.shapes["density"]
    # By rows, so that the sum is the same on any number of ranks.
    mean = float(team.sum(share).sum()) / math.prod(grid)
    if not mean > 0:
        raise InputError(f"{path}: the density is 0 everywhere. Give one with some mass.")
    case = filled_in(case, "domain", N=None, density=mean)
    if case.solver == "continuum":
        if case.grid not in ((), grid):
            team.log.warning("continuum.cells is not used: %s sets the grid to %s", path.name, list(grid))
        case = filled_in(case, "continuum", cells=grid)
    elif case.population < 1:
        raise InputError(f"{path}: its mass, {mean * case.domain.volume:g}, is less than one particle. Scale it up.")
    return case, source


def load_frame(path: str | os.PathLike[str], box: float | Sequence[float], R_s: float = 0.05) -> Frame:
    """A frame from a CSV or .npy of positions, or a .npy of densities, for the analysis functions.

    `box` is the side of a square, `[Lx, Ly]`, or `[L]` in 1D. `R_s`, about a cluster's diameter, sets
    the scale of the analysis. The box is taken to be periodic.
    """
    sides = tuple(float(side) for side in (box if isinstance(box, Sequence | np.ndarray) else (box, box)))
    if len(sides) not in (1, 2) or not all(0 < value < math.inf for value in (*sides, R_s)):
        raise InputError(f"the box {list(sides)} and R_s = {R_s} must be positive, with one or two sides.")
    if not min(sides) >= 2 * R_s >= max(sides) * 1e-7:
        raise InputError(f"R_s = {R_s:g} does not suit a box of {list(sides)}. Give about a cluster's diameter.")
    source = _open(Path(path), sides, None, Team(), prefer_density=False)
    _check_values(source, Path(path), sides, Team())
    if isinstance(source, _CsvPositions):
        source = Arrays({"positions": source.read("positions", 0, source.shapes["positions"][0])})
    return Frame(source, sides, R_s)


def _open(path: Path, box: tuple[float, ...], frame: int | None, team: Team, prefer_density: bool) -> Source:
    if path.is_dir() or path.name == "trajectory.h5":
        piece = team.on_root(lambda: _frame_of_run(path, box, frame))
        piece.verify(team)
        return _OtherRun(piece)
    if path.suffix.lower() == ".npy":
        with team.together():
            source = _open_npy(path, box, prefer_density)
        return source
    count = team.on_root(lambda: sum(1 for _ in read_positions(path, box)))
    if not count:
        raise InputError(f"{path}: it has a header but no positions. Add a row for each organism.")
    return _CsvPositions(path, box, count)


def _frame_of_run(path: Path, box: tuple[float, ...], frame: int | None) -> Piece:
    run = open_run(path)
    if run.case.domain.box != box:
        raise InputError(
            f"initial.path: the box of {path} is {list(run.case.domain.box)}, not {list(box)}. "
            "Set domain.L and domain.dim to match."
        )
    return Piece(Layout(run.path).frame(choose_frame(run, frame)))


def _open_npy(path: Path, box: tuple[float, ...], prefer_density: bool) -> Source:
    dim = len(box)
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not an array of numbers ({error}). Write it with numpy.save.") from error
    if values.dtype.kind in "fiu" and values.size:
        if values.ndim == 2 and values.shape[1] == dim:
            return Arrays({"positions": values})
        if values.ndim == dim == 1 and not prefer_density and values.max() < box[0]:
            raise InputError(
                f"{path}: these {len(values)} numbers could be positions or a density. Save positions with "
                "shape (N, 1); to start particles from a density, give a continuum run's folder."
            )
        if values.ndim == dim and min(values.shape) > 3:  # (N, 3) and (2, N) are positions laid out wrongly
            return Arrays({"density": values})
    raise InputError(
        f"{path}: it holds {values.dtype} of shape {values.shape}. Give real numbers: positions of shape "
        f"(N, {dim}), or a density of shape {'(nx, ny)' if dim == 2 else '(nx,)'}."
    )


def _check_values(source: Source, path: Path, box: tuple[float, ...], team: Team) -> Floats:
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
