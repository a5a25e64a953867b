"""The cell list of one rank's particles, which a counting sort builds anew at each step.

The cells form rows along x, and are stored row after row, so any stretch of a row is contiguous in memory. In 1D there
is one row, of height 0, and every y is 0. Unlike `numerics.cell_list`, this list is periodic and is laid out for SIMD.

Terms:
    window: The range of x that the cells cover. It is the rank's slab and the halo on either side.
    entry: One periodic image of a particle that lies in the window. Images in x are entries of their own, so x needs
        no wrapping. In y, the rows wrap around.
    label: An entry's particle index and its image in x (-1, 0 or 1), packed into 32 bits.
    fixed point: Entries hold each coordinate times `scale`, as an int32 that may overflow. Only differences between
        close entries are used, and the overflow cancels in those. So precision does not depend on the size of the box.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats, Indices
from twoscale_mpi.numerics.jit import helper, kernel, pinned, signed, unsigned

FixedPoint = NDArray[np.int32]

# This many close particles form a tile, whose neighbours are counted together. The rows' height is chosen to suit it.
TILE_SIZE = 16
# A radius that is widened by this fraction covers any round-off in the edges of the cells.
ROUND_OFF_MARGIN = 1e-7
# A label has its particle's index in the low bits, and its image in the two above them.
_INDEX_BITS = 30
INDEX_MASK = (1 << _INDEX_BITS) - 1

_PADDING = 16  # Vector loads may run this far past the last entry.
_PARTICLES_PER_CELL = 1.5
_MAX_CELLS_PER_PARTICLE = 2  # This bounds the memory when the particles crowd into a small part of the window.
_MAX_FIXED_POINT_DIFFERENCE = 2**28  # This leaves a factor of 8 before an int32 overflows.


class CellLayout(NamedTuple):
    """The geometry of the cells, which stays the same for many steps."""

    Lx: float
    Ly: float
    window_start: float
    window_stop: float
    slab_start: float
    slab_stop: float
    rows: int
    cells_per_row: int
    row_height: float
    rows_per_length: float
    cells_per_length: float  # This is along x.
    max_tile_width: float
    scale: float  # A length times this is in fixed point.
    Lx_fixed: int
    Ly_fixed: int


class SlabCellList(NamedTuple):
    """The entries in the order of their cells. The arrays of entries have unused room at their ends."""

    layout: CellLayout
    starts: Indices  # These are each cell's first entry, and then the end of the last cell.
    labels: Indices
    x: FixedPoint
    y: FixedPoint


def plan_cell_layout(
    box: tuple[float, ...], slab: tuple[float, float], halo_width: float, count: int, density: float
) -> CellLayout:
    """Returns cells that suit `count` particles, most of which are at a local density of about `density`.

    Only the speed depends on those two arguments. The halo must be wider than any radius that is searched.
    """
    # The `pinned` kernels need the same types in every layout, so all lengths become Python floats.
    Lx = float(box[0])
    Ly = float(box[-1])
    window_start = float(slab[0] - halo_width)
    window_stop = float(slab[1] + halo_width)
    window_width = window_stop - window_start
    max_cells = _MAX_CELLS_PER_PARTICLE * count + 64
    if len(box) == 2:
        # This cap keeps a row at least twice as high as the smallest square cell that `max_cells` allows.
        density = min(density, 4 * max_cells / (window_width * Ly))
        # This height makes a tile square. That gives it the least perimeter, which is what sets its cost.
        rows = min(max(round(Ly * math.sqrt(density / TILE_SIZE)), 1), max_cells)
        row_height = Ly / rows
        rows_per_length = rows / Ly
        particles_per_length = density * row_height
    else:
        rows = 1
        row_height = 0.0
        rows_per_length = 0.0
        particles_per_length = density
    cells_per_row = min(math.ceil(window_width * particles_per_length / _PARTICLES_PER_CELL), max_cells // rows)
    # A tile may be twice as wide as a typical one, or half as wide as the halo if that is more.
    max_tile_width = min(max(halo_width / 2, 2 * TILE_SIZE / particles_per_length), window_width)
    max_difference = max_tile_width + halo_width + window_width / cells_per_row + 2 * row_height
    scale = _MAX_FIXED_POINT_DIFFERENCE / max_difference
    return CellLayout(
        Lx=Lx,
        Ly=Ly,
        window_start=window_start,
        window_stop=window_stop,
        slab_start=float(slab[0]),
        slab_stop=float(slab[1]),
        rows=rows,
        cells_per_row=cells_per_row,
        row_height=row_height,
        rows_per_length=rows_per_length,
        cells_per_length=cells_per_row / window_width,
        max_tile_width=max_tile_width,
        scale=scale,
        Lx_fixed=round(Lx * scale),
        Ly_fixed=round(Ly * scale),
    )


class CellListBuilder:
    """Sorts particles into a cell list, whose arrays it reuses from one step to the next."""

    def __init__(self, layout: CellLayout) -> None:
        starts = np.empty(layout.rows * layout.cells_per_row + 2, np.uint32)
        self.cells = _empty_cell_list(layout, starts, capacity=0)
        self.entry_count = 0

    def build(self, x: Floats, y: Floats) -> SlabCellList:
        """Returns the cell list of these positions, valid until the next call. An x of NaN is left out."""
        self.entry_count = _sort_if_room(self.cells, x, y)
        if self.entry_count + _PADDING > len(self.cells.labels):
            # The number of entries fluctuates from step to step, so some room is kept spare.
            capacity = self.entry_count + self.entry_count // 32 + 4 * _PADDING
            self.cells = _empty_cell_list(self.cells.layout, self.cells.starts, capacity)
            _sort_if_room(self.cells, x, y)
        return self.cells

    @property
    def labels(self) -> Indices:
        """The labels of the latest list's entries."""
        return self.cells.labels[: self.entry_count]

    def sorted_particles(self, owned_count: int) -> Indices:
        """Returns the indices below `owned_count` in the order of their cells in the latest list."""
        labels = self.labels
        # The label of an unshifted image is the index itself, and that of a shifted one is larger than any index.
        return labels[labels < owned_count]


def _empty_cell_list(layout: CellLayout, starts: Indices, capacity: int) -> SlabCellList:
    labels = np.zeros(capacity, np.uint32)
    return SlabCellList(layout, starts, labels, x=np.zeros(capacity, np.int32), y=np.zeros(capacity, np.int32))


@helper
def particle_of(label: int) -> int:
    return label & INDEX_MASK


@helper
def image_of(label: int) -> int:
    return signed(np.int32(label)) >> _INDEX_BITS


@helper
def to_fixed_point(layout: CellLayout, coordinate: float) -> int:
    return int(coordinate * layout.scale)


@helper
def in_window(layout: CellLayout, x: float) -> bool:
    return layout.window_start <= x <= layout.window_stop


@helper
def cell_in_row(layout: CellLayout, x: float) -> int:
    """Returns which cell of a row holds x, or the nearest cell if x is outside the window."""
    return min(max(int((x - layout.window_start) * layout.cells_per_length), 0), layout.cells_per_row - 1)


@helper
def first_cell_of_row(layout: CellLayout, y: float) -> int:
    return min(int(y * layout.rows_per_length), layout.rows - 1) * layout.cells_per_row


@helper
def wrap_row(layout: CellLayout, row: int) -> tuple[int, int]:
    """Returns the first cell of a row that may lie up to one box above or below the box, and its image in y."""
    image = int(row >= layout.rows) - int(row < 0)
    return (row - image * layout.rows) * layout.cells_per_row, image


@pinned
@kernel
def _sort_if_room(cells: SlabCellList, x: Floats, y: Floats) -> int:
    """Returns the number of entries, and fills the cell list if it has room for them."""
    entry_count = _count_entries(cells.layout, x, y, cells.starts)
    if entry_count + _PADDING <= len(cells.labels):
        _place_entries(cells, x, y)
    return entry_count


@helper
def _count_entries(layout: CellLayout, x: Floats, y: Floats, starts: Indices) -> int:
    """Returns the number of entries, and leaves the start of each cell c in `starts[c + 1]`.

    `_place_entries` advances that value to the start of cell c + 1, so the sort needs no second array.
    """
    for cell in range(len(starts)):
        starts[cell] = 0
    for i in range(len(x)):
        first_cell = first_cell_of_row(layout, y[i])
        for image in range(-1, 2):
            shifted_x = x[i] + image * layout.Lx
            if in_window(layout, shifted_x):
                starts[unsigned(first_cell + cell_in_row(layout, shifted_x) + 2)] += 1
    entry_count = 0
    for cell in range(len(starts)):
        entry_count += starts[cell]
        starts[cell] = entry_count
    return entry_count


@helper
def _place_entries(cells: SlabCellList, x: Floats, y: Floats) -> None:
    layout = cells.layout
    for i in range(len(x)):
        first_cell = first_cell_of_row(layout, y[i])
        for image in range(-1, 2):
            shifted_x = x[i] + image * layout.Lx
            if in_window(layout, shifted_x):
                cursor = unsigned(first_cell + cell_in_row(layout, shifted_x) + 1)
                entry = cells.starts[cursor]
                cells.starts[cursor] = entry + 1
                cells.labels[entry] = i | (image << _INDEX_BITS)
                cells.x[entry] = to_fixed_point(layout, x[i]) + image * layout.Lx_fixed
                cells.y[entry] = to_fixed_point(layout, y[i])
