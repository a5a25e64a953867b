"""An arena on a grid of cells that covers its bounding box: which cells are inside, and which faces are open.

A cell is inside if its centre is. The face between two such cells is open unless a wall crosses the line between their
centres, so even a wall that is thinner than a cell closes it. A *piece* is a set of cells that open faces connect.

A row is all the cells at one x, and a 1D grid is a single row. A *run* is a stretch of a row that no wall interrupts.
Only the runs are kept, so the memory grows with the length of the walls, and not with the number of cells.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.numerics.arrays import Floats, Ids, expand_ranges, fast_fft_size

_SPARE_MARGIN_CELLS = 4  # A kernel's transform is cut off at the grid's finest wave, so it rings beyond its radius.
_MIN_CELLS_IN_PIECE = 4  # A smaller piece is the tip of a sharp corner, and counts as outside.


class Runs(NamedTuple):
    """The runs, by row and then along it. Each covers the cells from its start up to its stop."""

    rows: Ids
    starts: Ids
    stops: Ids
    pieces: Ids


class OpenFaces(NamedTuple):
    """For each cell of some rows, whether its face towards the cell before it is open, along x and along y."""

    across: NDArray[np.bool_]
    along: NDArray[np.bool_]


class Raster:
    """The cells of an arena.

    Attributes:
        shape: The number of rows, and their length.
        piece_sizes: The number of cells in each piece.
    """

    def __init__(self, arena: Domain, grid: tuple[int, ...]) -> None:
        self.shape = (1, grid[0]) if len(grid) == 1 else (grid[0], grid[1])
        self._periodic_axes = (False, *arena.periodic_axes)[-2:]
        row_count, row_length = self.shape
        # These number the cells whose face towards the row before is closed by a wall.
        self._cut_cells: Ids = np.empty(0, np.int64)
        if isinstance(arena, PolygonRegion) and not arena.fills_bounding_box:
            segments = arena.segments / np.tile(np.divide(arena.sides, grid), 2)
            columns, rows = _crossings(segments[:, [1, 0, 3, 2]])
            self._cut_cells = np.unique(rows * row_length + columns)
            self.runs = self._runs_between(*_crossings(segments))
        else:
            zeros = np.zeros(row_count, np.int64)
            self.runs = Runs(np.arange(row_count), zeros, zeros + row_length, zeros)
        self.piece_sizes: Ids = np.bincount(self.runs.pieces, self.runs.stops - self.runs.starts).astype(np.int64)

    @property
    def cell_count(self) -> int:
        return int(self.piece_sizes.sum())

    def _runs_between(self, rows: Ids, cells: Ids) -> Runs:
        """Returns the runs, given where the rows cross the walls. A row enters and leaves the arena in turn."""
        has_cells = cells[1::2] > cells[::2]
        rows, starts, stops = rows[::2][has_cells], cells[::2][has_cells], cells[1::2][has_cells]
        pieces = self._label_pieces(rows * self.shape[1] + starts, rows * self.shape[1] + stops)
        is_kept = np.bincount(pieces, stops - starts)[pieces] >= _MIN_CELLS_IN_PIECE
        _, pieces = np.unique(pieces[is_kept], return_inverse=True)
        return Runs(rows[is_kept], starts[is_kept], stops[is_kept], pieces)

    def _label_pieces(self, starts: Ids, stops: Ids) -> Ids:
        """Returns the piece of each run. The runs are given by the numbers of their cells in the whole grid."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        next_row_starts, next_row_stops = starts + self.shape[1], stops + self.shape[1]
        earlier, later = expand_ranges(
            np.searchsorted(stops, next_row_starts, side="right"), np.searchsorted(starts, next_row_stops)
        )
        overlap_starts = np.maximum(next_row_starts[earlier], starts[later])
        overlap_stops = np.minimum(next_row_stops[earlier], stops[later])
        cut_faces = np.searchsorted(self._cut_cells, overlap_stops) - np.searchsorted(self._cut_cells, overlap_starts)
        is_open = cut_faces < overlap_stops - overlap_starts
        links = coo_array((is_open[is_open], (earlier[is_open], later[is_open])), shape=(len(starts),) * 2)
        _, pieces = connected_components(links, directed=False)
        return pieces.astype(np.int64)

    def run_numbers(self, rows: Ids, cells: Ids) -> Ids:
        """Returns the run that holds each of these cells, or -1 outside the arena. The arguments are broadcast."""
        runs = self.runs
        numbers = np.searchsorted(runs.rows * self.shape[1] + runs.starts, rows * self.shape[1] + cells, "right") - 1
        is_inside = (numbers >= 0) & (runs.rows[numbers] == rows) & (cells < runs.stops[numbers])
        return np.where(is_inside, numbers, -1)

    def inside(self, rows: Ids) -> NDArray[np.bool_]:
        """Returns whether each cell of these rows is in the arena. The rows may lie beyond the grid."""
        return self.run_numbers(rows[:, None], np.arange(self.shape[1])) >= 0

    def nearest_inside(self, cells: Ids) -> Ids:
        """Returns these cells, given as (row, place in it), with each that is outside replaced by the nearest run's."""
        runs = self.runs
        nearest = cells.copy()
        for n in np.flatnonzero(self.run_numbers(*cells.T) < 0):
            row, place = cells[n]
            places = np.clip(place, runs.starts, runs.stops - 1)
            run = np.argmin(np.square(runs.rows - row) + np.square(places - place))
            nearest[n] = runs.rows[run], places[run]
        return nearest

    def open_faces(self, rows: Ids) -> OpenFaces:
        row_count, row_length = self.shape
        wraps_across, wraps_along = self._periodic_axes
        cells = np.arange(row_length)
        numbers = self.run_numbers(rows[:, None], cells)
        along = (numbers >= 0) & (numbers == np.roll(numbers, 1, axis=1))
        along[:, 0] &= wraps_along
        rows_before = (rows - 1) % row_count if wraps_across else rows - 1
        is_cut = np.isin(rows[:, None] * row_length + cells, self._cut_cells)
        return OpenFaces((numbers >= 0) & self.inside(rows_before) & ~is_cut, along)


def _crossings(segments: Floats) -> tuple[Ids, Ids]:
    """Returns each crossing of a segment with a row's centre line, as the row and the first cell beyond it.

    The segments are in units of cells. The crossings are sorted by row, and then along it.
    """
    x0, y0, x1, y1 = segments.T
    # Two segments that share a vertex round it alike, so exactly one of them takes a line through that vertex.
    first_rows, stop_rows = np.sort(np.ceil([x0 - 0.5, x1 - 0.5]).astype(np.int64), axis=0)
    which, rows = expand_ranges(first_rows, stop_rows)
    y = y0[which] + (rows + 0.5 - x0[which]) / (x1 - x0)[which] * (y1 - y0)[which]
    cells = np.ceil(y - 0.5).astype(np.int64)
    order = np.lexsort((cells, rows))
    return rows[order], cells[order]


@functools.lru_cache(maxsize=8)
def raster_of(arena: Domain, grid: tuple[int, ...]) -> Raster:
    return Raster(arena, grid)


def cells_inside(domain: Domain, grid: tuple[int, ...], start: int, stop: int) -> NDArray[np.bool_]:
    """Returns whether each cell is in the domain, for a range along the first axis of a density on this grid."""
    if len(grid) == 1 or not domain.has_walls:
        return np.ones((stop - start, *grid[1:]), bool)
    return raster_of(domain, grid).inside(np.arange(start, stop))


def count_cells_inside(domain: Domain, grid: tuple[int, ...]) -> int:
    return raster_of(domain, grid).cell_count if domain.has_walls else math.prod(grid)


def padded_grid(domain: Domain, grid: tuple[int, ...], margin: float) -> tuple[int, ...]:
    """Returns the cells of a periodic grid that adds at least this margin after each axis with walls."""
    return tuple(
        cells if is_periodic else fast_fft_size(cells + math.ceil(margin * cells / side) + _SPARE_MARGIN_CELLS)
        for cells, side, is_periodic in zip(grid, domain.sides, domain.periodic_axes, strict=True)
    )
