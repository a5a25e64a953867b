"""The cell list of a Verlet list, and of kernel sums. The particles are stored in its order, so it has no entries.

A column is all the cells at one x. The cells are stored column after column, so any stretch of a column is a range of
consecutive rows in the particles' arrays. In 1D each column has one cell.

A column's place is its *offset*: the distance from the start of the rank's slab, going once around the periodic box.
The first columns divide the slab, and hold the owned particles. The others divide the rest of the box, and hold the
ghosts, which are copies of other ranks' nearby particles. So the owned particles come first, as they do everywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Ids, Indices
from twoscale_mpi.numerics.jit import helper, kernel, signed, unsigned

_PARTICLES_PER_CELL = 2
_CELL_ASPECT_RATIO = 8  # A cell is this much wider than high, so that a search reads a few long ranges.
_PARTICLES_PER_CELL_IN_1D = 64
_MIN_CELLS = 64


class Columns(NamedTuple):
    Lx: float
    slab_start: float
    edges: Floats  # These are the offsets at which the columns start, and then Lx.
    owned_columns: int
    owned_columns_per_length: float
    cells_per_column: int
    cells_per_length: float  # This is along y.
    starts: Indices  # These are each cell's first row, and then the end of the last cell.
    ranges: Ids  # A search writes its ranges of rows here, each as a start and a stop.


def plan_columns(
    box: tuple[float, ...], slab: tuple[float, float], halo_width: float, count: int, density: float
) -> Columns:
    """Returns empty cells that suit `count` owned particles, most of which are at a local density of about `density`.

    Only the speed depends on those two arguments and on `halo_width`.
    """
    Lx, Ly = float(box[0]), float(box[-1])
    slab_width = float(slab[1] - slab[0])
    window_width = min(slab_width + 2 * halo_width, Lx)
    max_cells = count + _MIN_CELLS  # This bounds the memory when the particles crowd into a small part of the slab.
    if len(box) == 2:
        cell_area = max(_PARTICLES_PER_CELL / density, window_width * Ly / max_cells)
        column_width = max(math.sqrt(_CELL_ASPECT_RATIO * cell_area), window_width / max_cells)
        cells_per_column = min(math.ceil(Ly * column_width / cell_area), max_cells)
    else:
        column_width = max(_PARTICLES_PER_CELL_IN_1D / density, window_width / max_cells)
        cells_per_column = 1

    def divide(start: float, stop: float) -> list[float]:
        count = max(round((stop - start) / column_width), 1)
        return [start + (stop - start) * n / count for n in range(count)]

    owned_edges = divide(0.0, slab_width)
    ghost_edges = divide(slab_width, window_width)
    if window_width < Lx:  # One wide and empty column lies between the two sides of the halo.
        halo_stop = slab_width + halo_width
        ghost_edges = [*divide(slab_width, halo_stop), halo_stop, *divide(Lx - halo_width, Lx)]
    columns = len(owned_edges) + len(ghost_edges)
    return Columns(
        Lx=Lx,
        slab_start=float(slab[0]),
        edges=np.array([*owned_edges, *ghost_edges, Lx]),
        owned_columns=len(owned_edges),
        owned_columns_per_length=len(owned_edges) / slab_width if slab_width > 0 else 0.0,
        cells_per_column=cells_per_column,
        cells_per_length=cells_per_column / Ly,
        starts=np.zeros(columns * cells_per_column + 1, np.uint32),
        ranges=np.empty((2 * columns, 2), np.int64),
    )


def sort_into_columns(columns: Columns, x: Floats, y: Floats, first_row: int, are_ghosts: bool) -> Indices:
    """Fills either the owned cells or, after those, the ghosts' cells. A particle whose x is NaN is left out.

    Returns:
        The indices into x and y in the order of the cells. They belong in the rows from `first_row` on.
    """
    cells, order = np.empty((2, len(x)), np.uint32)
    count = _counting_sort(columns, x, y, first_row, are_ghosts, cells, order)
    sorted_indices: Indices = order[:count]
    return sorted_indices


def rows_within(columns: Columns, distance: float) -> int:
    """Returns how many rows lie between a typical owned particle and the last column within this distance of it."""
    owned_count = int(columns.starts[columns.owned_columns * columns.cells_per_column])
    return (math.ceil(distance * columns.owned_columns_per_length) + 1) * owned_count // columns.owned_columns


@kernel
def _counting_sort(
    columns: Columns, x: Floats, y: Floats, first_row: int, are_ghosts: bool, cells: Indices, order: Indices
) -> int:
    first_column = columns.owned_columns if are_ghosts else 0
    stop_column = len(columns.edges) - 1 if are_ghosts else columns.owned_columns
    starts = columns.starts
    # While sorting, `ends[cell]` is first the cell's size, then its next free row, and finally its end.
    ends = starts[1:]
    for i in range(len(x)):
        if not math.isnan(x[i]):
            # The limits keep round-off from putting a particle on the wrong side of the slab's edge.
            column = min(max(_column_at(columns, _offset_of(columns, x[i])), first_column), stop_column - 1)
            cell_in_column = min(int(y[i] * columns.cells_per_length), columns.cells_per_column - 1)
            cells[i] = column * columns.cells_per_column + cell_in_column
            ends[cells[i]] += 1
    row = first_row
    for cell in range(first_column * columns.cells_per_column, stop_column * columns.cells_per_column):
        size = ends[cell]
        ends[cell] = row
        row += size
    for i in range(len(x)):
        if not math.isnan(x[i]):
            order[unsigned(ends[cells[i]] - first_row)] = i
            ends[cells[i]] += 1
    return row - first_row


@helper
def _offset_of(columns: Columns, x: float) -> float:
    """Returns the offset of a point that lies less than a box from the start of the slab."""
    offset = x - columns.slab_start
    return offset + columns.Lx if offset < 0 else offset


@helper
def _column_at(columns: Columns, offset: float) -> int:
    column = columns.owned_columns
    if offset < columns.edges[unsigned(column)]:
        return min(int(offset * columns.owned_columns_per_length), column - 1)
    while column + 2 < len(columns.edges) and offset >= columns.edges[unsigned(column + 1)]:
        column += 1
    return column


@helper
def find_ranges(columns: Columns, x: float, y: float, reach: float, first_row: int, stop_row: int) -> int:
    """Fills `columns.ranges` with the cells within `reach` of a point, and returns the number of ranges.

    No row is in two ranges, and only the rows from `first_row` up to `stop_row` are included.
    """
    column_count = len(columns.edges) - 1
    cells = columns.cells_per_column
    offset = _offset_of(columns, x)
    leftmost = offset - min(reach, columns.Lx / 2)
    column = _column_at(columns, leftmost if leftmost >= 0 else leftmost + columns.Lx)
    count = 0
    for visited in range(column_count):
        gap = _gap_to_column(columns, offset, column)
        if gap > reach and visited:  # Round-off may leave the first column just out of reach.
            break
        starts = columns.starts[unsigned(column * cells) :]
        if starts[0] < stop_row and starts[unsigned(cells)] > first_row:
            half_chord = math.sqrt(max(reach * reach - gap * gap, 0.0))
            first_cell = math.floor((y - half_chord) * columns.cells_per_length)
            stop_cell = math.floor((y + half_chord) * columns.cells_per_length) + 1
            if stop_cell - first_cell >= cells:
                first_cell = 0
                stop_cell = cells
            elif first_cell < 0:
                first_cell += cells
                stop_cell += cells
            count = _add_range(columns, count, starts, first_cell, min(stop_cell, cells), first_row, stop_row)
            if stop_cell > cells:  # The cells wrap around the box, which takes a second range.
                count = _add_range(columns, count, starts, 0, stop_cell - cells, first_row, stop_row)
        column = column + 1 if column + 1 < column_count else 0
    return count


@helper
def _gap_to_column(columns: Columns, offset: float, column: int) -> float:
    """Returns the distance along x from a point to a column, the short way around the box."""
    start = columns.edges[unsigned(column)]
    stop = columns.edges[unsigned(column + 1)]
    to_centre = abs(offset - (start + stop) / 2)
    return max(min(to_centre, columns.Lx - to_centre) - (stop - start) / 2, 0.0)


@helper
def _add_range(
    columns: Columns, count: int, starts: Indices, first_cell: int, stop_cell: int, first_row: int, stop_row: int
) -> int:
    start = max(signed(starts[unsigned(first_cell)]), first_row)
    stop = min(signed(starts[unsigned(stop_cell)]), stop_row)
    # To avoid a branch, an empty range is written too, and the next one overwrites it.
    columns.ranges[unsigned(count), 0] = start
    columns.ranges[unsigned(count), 1] = stop
    return count + (stop > start)
