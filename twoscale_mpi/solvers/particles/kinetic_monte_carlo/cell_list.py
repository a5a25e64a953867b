"""A cell list that stays sorted while particles move one at a time, unlike `numerics.cell_list`, which is built once.

The particles of one rank lie in the slots of an array, ordered by column, then row, then id. Consecutive cells of a
column are thus consecutive slots, which vector loads can scan. The order depends only on the positions, and not on the
number of ranks or on earlier moves, so a random number always selects the same particle.

Each cell ends in a few holes, which are empty slots. A cell that needs a hole and has none takes one from the nearest
cell that has, by shifting the slots between them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from twoscale_mpi.numerics.arrays import Counts, Floats, Ids, Indices
from twoscale_mpi.numerics.jit import helper, kernel, signed, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid, local_column_at, row_at
from twoscale_mpi.solvers.particles.neighbours.minimum_image import to_fraction_of_side
from twoscale_mpi.solvers.particles.sensing import Sums

Records = NDArray[Any]


def _hot_fields(sum_type: DTypeLike) -> np.dtype[Any]:
    """Returns the part of a particle's data that the jumps of its neighbours bring into the CPU's cache."""
    return np.dtype(
        [
            ("x", "f8"),  # It is NaN in a hole.
            ("y", "f8"),
            ("n_short", sum_type),  # These are counts, or a smooth kernel's sums. Both include the particle itself.
            ("n_long", sum_type),
            ("exponent", "u4"),  # It gives the bound on the jump rate; see `rates`.
            ("journal_row", "u4"),  # It is valid only if that row of the journal has this particle's id.
        ]
    )


COLD_FIELDS = np.dtype(
    [
        ("id", "i8"),
        ("image_x", "i4"),  # The images count the net crossings of the periodic box.
        ("image_y", "i4"),
        ("waiting_since", "f8"),  # For a waiting particle, this is the time within the window that it has reached.
    ]
)

VECTOR_WIDTH = 16  # A vector load reads this many slots, so it may run past the last one.
SLOTS_PER_MASK = 64  # A set of slots is stored as the bits of int64 masks.
_HALF_BOX = 1 << 31
_PARTICLES_PER_HOLE = 8


class DynamicCellList(NamedTuple):
    """The particles in a rank's local columns.

    The last slot of `hot` and `cold` is the transit slot. It is in no cell, and holds a particle that is on its way
    from one cell to another, or that is outside the local columns.
    """

    fixed_x: Counts  # These are the positions again, in 32-bit fixed point, for the vector test in `candidates`.
    fixed_y: Counts
    hot: Records
    cold: Records
    starts: Indices  # This has each cell's first slot, and then the end of the last cell.
    sizes: Indices  # This has the number of particles in each cell.
    slots_shifted: NDArray[np.int64]  # Its one element counts the slots that have been shifted to fetch holes.


def build_cell_list(
    grid: CellGrid, x: Floats, y: Floats, ids: Ids, images: tuple[Counts, Counts], counts: tuple[Sums, Sums]
) -> DynamicCellList:
    """Sorts particles that lie in the local columns. `images` is along x and y; `counts` is n_short and n_long."""
    sizes = np.zeros(grid.local_columns * grid.rows, np.uint32)
    _count_by_cell(grid, x, y, sizes)
    cells = _allocate(sizes, _hot_fields(counts[0].dtype), extra_holes=0)
    _fill(cells, grid, np.argsort(ids), x, y, ids, images, counts)
    return cells


def respaced(cells: DynamicCellList, grid: CellGrid, extra_holes: int = 0) -> DynamicCellList:
    """Returns a copy in which every cell has holes again, with at least `extra_holes` more than usual in all."""
    new_cells = _allocate(cells.sizes, cells.hot.dtype, extra_holes)
    _copy_all(new_cells, grid, cells)
    return new_cells


def load_respacing_kernel(cells: DynamicCellList, grid: CellGrid) -> None:
    """Respaces a list without any cells, so that the first real call of `respaced` is quick."""
    respaced(cells._replace(starts=cells.starts[:1], sizes=cells.sizes[:0]), grid)


def count_holes(cells: DynamicCellList) -> int:
    return int(cells.starts[-1]) - int(cells.sizes.sum())


def read_field(cells: DynamicCellList, field: str, first_cell: int, stop_cell: int) -> NDArray[Any]:
    """Returns one hot or cold field of the particles in a range of cells."""
    slots = slice(cells.starts[first_cell], cells.starts[stop_cell])
    records = cells.hot if field in (cells.hot.dtype.names or ()) else cells.cold
    is_particle = ~np.isnan(cells.hot["x"][slots])
    values: NDArray[Any] = records[field][slots][is_particle]
    return values


def _allocate(sizes: Indices, hot_fields: np.dtype[Any], extra_holes: int) -> DynamicCellList:
    """Returns an empty cell list, with room for `sizes` particles in the cells, and for at least one hole in each."""
    extra_per_cell = -(-extra_holes // max(len(sizes), 1))
    capacities = sizes + sizes // _PARTICLES_PER_HOLE + np.uint32(1 + extra_per_cell)
    starts = np.zeros(len(sizes) + 1, np.uint32)
    np.cumsum(capacities, out=starts[1:])
    slots = int(starts[-1])
    hot = np.zeros(slots + 1, hot_fields)
    hot["x"] = np.nan
    fixed_x, fixed_y = np.zeros((2, slots + VECTOR_WIDTH), np.int32)
    return DynamicCellList(
        fixed_x=fixed_x,
        fixed_y=fixed_y,
        hot=hot,
        cold=np.zeros(slots + 1, COLD_FIELDS),
        starts=starts,
        sizes=np.zeros_like(sizes),
        slots_shifted=np.zeros(1, np.int64),
    )


@helper
def cell_at(grid: CellGrid, x: float, y: float) -> int:
    return unsigned(local_column_at(grid, x) * grid.rows + row_at(grid, y))


@helper
def transit_slot(cells: DynamicCellList) -> int:
    return unsigned(len(cells.hot) - 1)


@helper
def find_slot(cells: DynamicCellList, cell: int, particle_id: int) -> int:
    """Returns the slot of a particle that is known to be in this cell."""
    slot = cells.starts[cell]
    stop = slot + cells.sizes[cell]
    while slot + 1 < stop and cells.cold[slot].id != particle_id:
        slot += 1
    return unsigned(slot)


@helper
def set_position(cells: DynamicCellList, grid: CellGrid, slot: int, x: float, y: float) -> None:
    cells.hot[slot].x = x
    cells.hot[slot].y = y
    cells.fixed_x[slot] = to_fraction_of_side(x, grid.Lx)
    cells.fixed_y[slot] = to_fraction_of_side(y, grid.Ly)


@helper
def _copy_slot(target: DynamicCellList, target_slot: int, source: DynamicCellList, source_slot: int) -> None:
    target_slot = unsigned(target_slot)
    source_slot = unsigned(source_slot)
    target.hot[target_slot] = source.hot[source_slot]
    target.cold[target_slot] = source.cold[source_slot]
    target.fixed_x[target_slot] = source.fixed_x[source_slot]
    target.fixed_y[target_slot] = source.fixed_y[source_slot]


@helper
def remove_to_transit(cells: DynamicCellList, cell: int, slot: int) -> None:
    """Moves a particle from its cell to the transit slot, and closes the gap that it leaves."""
    _copy_slot(cells, transit_slot(cells), cells, slot)
    cells.sizes[cell] -= 1
    new_hole = signed(cells.starts[cell]) + signed(cells.sizes[cell])
    for gap in range(signed(slot), new_hole):
        _copy_slot(cells, gap, cells, gap + 1)
    cells.hot[new_hole].x = np.nan
    cells.fixed_x[new_hole] ^= _HALF_BOX  # See `_mask_holes`.


@helper
def insert_from_transit(cells: DynamicCellList, cell: int) -> int:
    """Moves the particle in the transit slot into a cell, in the order of ids, and returns its new slot."""
    is_full = cells.starts[cell] + cells.sizes[cell] == cells.starts[signed(cell) + 1]
    if is_full:
        _fetch_hole(cells, signed(cell))
    transit = transit_slot(cells)
    first_slot = signed(cells.starts[cell])
    slot = first_slot + signed(cells.sizes[cell])
    while slot > first_slot and cells.cold[slot - 1].id > cells.cold[transit].id:
        _copy_slot(cells, slot, cells, slot - 1)
        slot -= 1
    _copy_slot(cells, slot, cells, transit)
    cells.sizes[cell] += 1
    return unsigned(slot)


@subroutine
def _fetch_hole(cells: DynamicCellList, cell: int) -> None:
    """Gives a full cell a hole from the nearest cell that has one. The caller makes sure that there is one."""
    stay_out_of_line()
    starts = cells.starts
    sizes = cells.sizes
    for distance in range(1, len(sizes)):
        above = cell + distance
        if above < len(sizes) and starts[above] + sizes[above] < starts[above + 1]:
            for slot in range(signed(starts[above]) + signed(sizes[above]), signed(starts[cell + 1]), -1):
                _copy_slot(cells, slot, cells, slot - 1)
            cells.slots_shifted[0] += signed(starts[above + 1]) - signed(starts[cell + 1])
            for shifted_cell in range(cell + 1, above + 1):
                starts[shifted_cell] += 1
            return
        below = cell - distance
        if below >= 0 and starts[below] + sizes[below] < starts[below + 1]:
            for slot in range(signed(starts[below + 1]), signed(starts[cell + 1])):
                _copy_slot(cells, slot - 1, cells, slot)
            cells.slots_shifted[0] += signed(starts[cell + 1]) - signed(starts[below + 1])
            for shifted_cell in range(below + 1, cell + 1):
                starts[shifted_cell] -= 1
            return


@kernel
def _count_by_cell(grid: CellGrid, x: Floats, y: Floats, sizes: Indices) -> None:
    for i in range(len(x)):
        sizes[cell_at(grid, x[i], y[i])] += 1


@kernel
def _fill(
    cells: DynamicCellList,
    grid: CellGrid,
    id_order: Ids,
    x: Floats,
    y: Floats,
    ids: Ids,
    images: tuple[Counts, Counts],
    counts: tuple[Sums, Sums],
) -> None:
    """Appends the particles to their cells by ascending id, which leaves each cell sorted."""
    image_x, image_y = images
    n_short, n_long = counts
    for i in id_order:
        cell = cell_at(grid, x[i], y[i])
        slot = cells.starts[cell] + cells.sizes[cell]
        cells.sizes[cell] += 1
        set_position(cells, grid, slot, x[i], y[i])
        cells.hot[slot].n_short = n_short[i]
        cells.hot[slot].n_long = n_long[i]
        cells.cold[slot].id = ids[i]
        cells.cold[slot].image_x = image_x[i]
        cells.cold[slot].image_y = image_y[i]
    _mask_holes(cells, grid)


@kernel
def _copy_all(target: DynamicCellList, grid: CellGrid, source: DynamicCellList) -> None:
    for cell in range(len(source.sizes)):
        target.sizes[cell] = source.sizes[cell]
        for n in range(source.sizes[cell]):
            _copy_slot(target, target.starts[cell] + n, source, source.starts[cell] + n)
    _mask_holes(target, grid)


@helper
def _mask_holes(cells: DynamicCellList, grid: CellGrid) -> None:
    """Puts the fixed-point x of each hole half a box from its cell, so that the vector test seldom selects it.

    This only saves time: a hole that is selected has an x of NaN, and is nobody's neighbour.
    """
    for cell in range(len(cells.sizes)):
        x = (grid.first_column + cell // grid.rows) / grid.columns_per_length
        for slot in range(cells.starts[cell] + cells.sizes[cell], cells.starts[cell + 1]):
            cells.fixed_x[slot] = to_fraction_of_side(x, grid.Lx) ^ _HALF_BOX
