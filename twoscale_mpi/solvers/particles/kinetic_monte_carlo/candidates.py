"""The broad phase of the neighbour search: a fast SIMD test for the particles whose counts a jump may change.

A short jump changes the counts only of the particles in four thin crescents, between the old and the new circle of
each radius. The test selects all of those, and a few others, as candidates. `moves` then decides each in float64.

Let q be a particle's position from the midpoint of the jump, and h half the jump, both in units of R_l. Its squared
distances from the two ends are q^2 + h^2 +- 2 q.h, so a circle of radius r passes over it if

    |q^2 + h^2 - r^2| <= |2 q.h|.

With s = (R_s / R_l)^2, the smaller of the left sides for r^2 = s and r^2 = 1 is

    | |q^2 + h^2 - (1 + s) / 2| - (1 - s) / 2 |,

so one comparison serves both circles. It is made in float32, on the fixed-point positions of `cell_list`.

A slot is a particle's place in the arrays of `cell_list`. Its `hot` record has what a neighbour's jump needs, and its
`cold` record has the rest.
"""

import math
from typing import NamedTuple

from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.jit import helper, signed, unsigned
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import local_column
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import SLOTS_PER_MASK, VECTOR_WIDTH
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.local_state import LocalState
from twoscale_mpi.solvers.particles.neighbours.minimum_image import STEPS_PER_SIDE, to_fraction_of_side

# These three are generous allowances for round-off, so that no neighbour is ever missed.
_FLOAT32_TOLERANCE = 1e-5
_FIXED_POINT_TOLERANCE_STEPS = 16
_RADIUS_MARGIN = 1e-6

_SENTINEL_BIT = 1 << VECTOR_WIDTH  # It gives an empty mask a lowest bit, so that a prefetch needs no branch.


class Vector(NamedTuple):
    x: float
    y: float


class _CrescentTest(NamedTuple):
    """The terms of the test `| |q^2 + offset| - half_gap | < |q . jump| + tolerance`, in units of R_l."""

    centre_x: int  # The centre is in fixed point.
    centre_y: int
    step_x: float  # This is the length of one step of the fixed-point numbers.
    step_y: float
    offset: float
    half_gap: float
    jump_x: float
    jump_y: float
    tolerance: float


@helper
def find_candidates(state: LocalState, centre: Vector, half_jump: Vector, is_whole_disc: bool) -> int:
    """Fills `state.candidate_masks` for a jump from `centre - half_jump` to `centre + half_jump`.

    With `is_whole_disc`, and a jump of 0, the candidates are instead all that may be within R_l of the centre.

    Returns:
        The number of masks.
    """
    grid = state.grid
    inverse_radius = 1 / grid.R_l
    step_x = grid.Lx * inverse_radius / STEPS_PER_SIDE
    step_y = grid.Ly * inverse_radius / STEPS_PER_SIDE
    tolerance = _FLOAT32_TOLERANCE + _FIXED_POINT_TOLERANCE_STEPS * (step_x + step_y) * (1 + step_x + step_y)
    h_squared = (half_jump.x * half_jump.x + half_jump.y * half_jump.y) * inverse_radius * inverse_radius
    s = (grid.R_s * inverse_radius) ** 2
    offset = h_squared - (1 + s) / 2
    half_gap = (1 - s) / 2
    if is_whole_disc:  # The test becomes q^2 < 1 + tolerance.
        offset = 0.0
        half_gap = 0.0
        tolerance = 1 + tolerance
    test = _CrescentTest(
        centre_x=to_fraction_of_side(centre.x, grid.Lx),
        centre_y=to_fraction_of_side(centre.y, grid.Ly),
        step_x=step_x,
        step_y=step_y,
        offset=offset,
        half_gap=half_gap,
        jump_x=2 * half_jump.x * inverse_radius,
        jump_y=2 * half_jump.y * inverse_radius,
        tolerance=tolerance,
    )

    mask_count = 0
    for n in range(find_slot_ranges(state, centre, half_jump)):
        mask_count = _test_slots(state, test, state.slot_ranges[n, 0], state.slot_ranges[n, 1], mask_count)
    return mask_count


@helper
def find_slot_ranges(state: LocalState, centre: Vector, half_jump: Vector) -> int:
    """Fills `state.slot_ranges` with the cells within R_l of either end of a jump, and returns the number of ranges."""
    grid = state.grid
    starts = state.cells.starts
    slot_ranges = state.slot_ranges
    radius = grid.R_l * (1 + _RADIUS_MARGIN)
    column_width = 1 / grid.columns_per_length
    first_column = math.floor((centre.x - abs(half_jump.x) - radius) * grid.columns_per_length)
    last_column = math.floor((centre.x + abs(half_jump.x) + radius) * grid.columns_per_length)
    # A search that goes all the way around the box must visit each column once, though it is near on both sides.
    spans_box = last_column - first_column >= grid.columns
    stop_column = first_column + grid.columns if spans_box else last_column + 1

    count = unsigned(0)
    for column in range(first_column, stop_column):
        local = local_column(grid, column)
        if local >= grid.local_columns:
            continue
        gap = 0.0
        if not spans_box:
            gap_to_centre = max(column * column_width - centre.x, centre.x - (column + 1) * column_width)
            gap = max(gap_to_centre - abs(half_jump.x), 0.0)
        half_chord = math.sqrt(max(radius * radius - gap * gap, 0.0)) + abs(half_jump.y)
        first_row = math.floor((centre.y - half_chord) * grid.rows_per_length)
        stop_row = math.floor((centre.y + half_chord) * grid.rows_per_length) + 1
        if stop_row - first_row >= grid.rows:
            first_row = 0
            stop_row = grid.rows
        elif first_row < 0:
            first_row += grid.rows
            stop_row += grid.rows

        first_cell = local * grid.rows
        first_slot = starts[unsigned(first_cell + first_row)]
        stop_slot = starts[unsigned(first_cell + min(stop_row, grid.rows))]
        slot_ranges[count, 0] = first_slot
        slot_ranges[count, 1] = stop_slot
        count += unsigned(1)
        for ahead in range(0, SLOTS_PER_MASK, VECTOR_WIDTH):  # In a large box, these slots are seldom in the cache.
            simd.prefetch(state.cells.fixed_x, signed(first_slot) + ahead)
            simd.prefetch(state.cells.fixed_y, signed(first_slot) + ahead)
        if stop_row > grid.rows:  # The rows wrap around the box, which takes a second range.
            slot_ranges[count, 0] = starts[unsigned(first_cell)]
            slot_ranges[count, 1] = starts[unsigned(first_cell + stop_row - grid.rows)]
            count += unsigned(1)
    return signed(count)


@helper
def _test_slots(state: LocalState, test: _CrescentTest, first_slot: int, stop_slot: int, mask_count: int) -> int:
    """Appends the masks for a range of slots to `state.candidate_masks`, and returns the new number of masks."""
    cells = state.cells
    for mask_start in range(first_slot, stop_slot, SLOTS_PER_MASK):
        size = min(stop_slot - mask_start, SLOTS_PER_MASK)
        mask = 0
        for first_bit in range(0, size, VECTOR_WIDTH):
            slot = mask_start + first_bit
            # The int32 differences overflow to those between nearest images.
            qx = simd.to_float(simd.load(cells.fixed_x, slot, VECTOR_WIDTH) - test.centre_x) * test.step_x
            qy = simd.to_float(simd.load(cells.fixed_y, slot, VECTOR_WIDTH) - test.centre_y) * test.step_y
            shifted_square = simd.multiply_add(qx, qx, simd.multiply_add(qy, qy, test.offset))
            right_side = simd.absolute(simd.multiply_add(qx, test.jump_x, qy * test.jump_y)) + test.tolerance
            left_side = simd.absolute(simd.absolute(shifted_square) - test.half_gap)
            hits = simd.less_mask(left_side, right_side)
            # The records of the first two hits are fetched now, to be in the cache when `moves` reads them.
            later_hits = hits & (hits - 1)
            simd.prefetch(cells.hot, slot + simd.lowest_bit(hits | _SENTINEL_BIT))
            simd.prefetch(cells.hot, slot + simd.lowest_bit(later_hits | _SENTINEL_BIT))
            mask |= hits << first_bit
        bits_in_range = signed(unsigned(-1) >> unsigned(SLOTS_PER_MASK - size))
        row = state.candidate_masks[unsigned(mask_count)]
        row[0] = mask_start
        row[1] = mask & bits_in_range
        mask_count += 1
    return mask_count
