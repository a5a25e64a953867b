"""The grid of cells that covers the box, and the strips and bands into which it is cut.

A column is all the cells at one x, and a row all those at one y. A strip is a range of whole columns, and a band a
range of whole rows. Where they cross, jumps are simulated independently of other such blocks; see `sublattice`. A band
starts and stops only at the edges of *segments*, which are groups of rows. The grid depends on the case alone, and not
on the number of ranks, because it affects a seed's path.

A rank stores only some columns, its local ones: those that it owns, and those of which it keeps ghost copies.
"""

import math
from typing import NamedTuple

from twoscale_mpi.case.schema import Case
from twoscale_mpi.numerics.jit import helper
from twoscale_mpi.solvers.particles.walls import periodic_box

# A change to any of these six would change the path of every seed.
_COLUMNS_PER_STRIP = 5
_COLUMNS_PER_R_L_IN_SINGLE_STRIP = 2  # This makes columns as wide as those of the default strips.
_MAX_COLUMNS_IN_SINGLE_STRIP = 64  # Selecting a particle scans all the columns of its strip.
_PARTICLES_PER_CELL = 12  # Selecting a particle scans one cell.
_MAX_ROWS_PER_R_L = 16  # Thinner rows would hardly shorten the search for neighbours.
_MIN_SEGMENTS_PER_BAND = 2  # More would give more places to cut, but selecting a particle scans them all.

_SHIFT_OF_SINGLE_SEGMENT = 31  # Every row's number is below 2 to this power.
_ROUND_OFF_MARGIN = 1e-7


class CellGrid(NamedTuple):
    """The grid as one rank sees it. In 1D there is one row, and every y is 0.

    Local columns are numbered from 0, starting at `first_column`, and may wrap around the box. A cell's index is
    `local column * rows + row`.
    """

    Lx: float
    Ly: float
    dim: int
    R_s: float
    R_l: float
    columns: int
    rows: int
    strips: int
    bands: int
    segments: int  # This is their number in a column. It is 1 if there is one band.
    segment_shift: int  # A row's number, shifted right by this many bits, is that of its segment.
    columns_per_length: float
    rows_per_length: float
    first_column: int = 0
    local_columns: int = 0

    @property
    def columns_per_strip(self) -> int:
        return self.columns // self.strips

    @property
    def rows_per_segment(self) -> int:
        return self.rows // self.segments

    def columns_within(self, distance: float) -> int:
        """Returns how many columns to one side of a column can have points within this distance of it."""
        return math.floor(distance * (1 + _ROUND_OFF_MARGIN) * self.columns_per_length) + 1


def cell_grid_for(case: Case) -> CellGrid:
    """Returns the grid of a case whose strips have been chosen. It has no local columns yet."""
    box = periodic_box(case)
    Lx, Ly = box[0], box[-1]
    R_l = case.model.R_l
    strips = case.particles.strips or 1
    max_cells = math.ceil(case.population / _PARTICLES_PER_CELL)
    if strips == 1:
        columns = round(_COLUMNS_PER_R_L_IN_SINGLE_STRIP * Lx / R_l)
        columns = max(min(columns, max_cells, _MAX_COLUMNS_IN_SINGLE_STRIP), 1)
    else:
        columns = strips * _COLUMNS_PER_STRIP
    rows = 1
    if len(box) == 2:
        rows = max(min(max_cells // columns, round(_MAX_ROWS_PER_R_L * Ly / R_l)), 1)
    bands = case.particles.bands or 1
    segments = 1
    segment_shift = _SHIFT_OF_SINGLE_SEGMENT
    if bands > 1:
        segment_shift = max(math.floor(math.log2(rows / bands / _MIN_SEGMENTS_PER_BAND)), 0)
        segments = bands * max(round(rows / bands / 2**segment_shift), _MIN_SEGMENTS_PER_BAND)
        rows = segments * 2**segment_shift
    return CellGrid(
        Lx=Lx,
        Ly=Ly,
        dim=len(box),
        R_s=case.model.R_s,
        R_l=R_l,
        columns=columns,
        rows=rows,
        strips=strips,
        bands=bands,
        segments=segments,
        segment_shift=segment_shift,
        columns_per_length=columns / Lx,
        rows_per_length=rows / Ly,
    )


@helper
def column_at(grid: CellGrid, x: float) -> int:
    return min(int(x * grid.columns_per_length), grid.columns - 1)


@helper
def row_at(grid: CellGrid, y: float) -> int:
    return min(int(y * grid.rows_per_length), grid.rows - 1)


@helper
def segment_of(grid: CellGrid, row: int) -> int:
    return row >> grid.segment_shift


@helper
def column_offset(grid: CellGrid, origin: int, column: int) -> int:
    """Returns `(column - origin) % grid.columns` without a division. `column` may be up to one box outside the grid."""
    offset = column - origin
    wraps = int(offset < 0) + int(offset < -grid.columns) - int(offset >= grid.columns)
    return offset + grid.columns * wraps


@helper
def local_column(grid: CellGrid, column: int) -> int:
    """Returns a column's local number, which is `grid.local_columns` or more if this rank does not store it."""
    return column_offset(grid, grid.first_column, column)


@helper
def local_column_at(grid: CellGrid, x: float) -> int:
    return local_column(grid, column_at(grid, x))
