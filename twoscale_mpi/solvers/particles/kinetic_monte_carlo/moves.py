"""Moves one particle, and updates every neighbour count and rate that this changes, so that all stay exact.

`candidates` finds the particles that may be affected, and the float64 rule of `neighbours.minimum_image` decides each.
With a smooth kernel, the fixed-point sums of `neighbours.kernel_sums` take the place of the counts.

A particle's exponent and weight, which bound its rate, are defined in `rates`. Local columns are those that this rank
stores.

A slot is a particle's place in the arrays of `cell_list`. Its `hot` record has what a neighbour's jump needs, and its
`cold` record has the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.jit import helper, signed, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.numerics.simd import Lanes
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.candidates import Vector, find_candidates, find_slot_ranges
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid, local_column_at, row_at
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import (
    VECTOR_WIDTH,
    cell_at,
    insert_from_transit,
    remove_to_transit,
    set_position,
    transit_slot,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.local_state import LocalState
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rates import (
    WAITING_FLAG,
    exponent_for,
    exponent_with_shift,
    update_tree,
    weight_of,
)
from twoscale_mpi.solvers.particles.neighbours.kernel_sums import PairWeights, weights_of_pairs
from twoscale_mpi.solvers.particles.neighbours.minimum_image import (
    LONG,
    SHORT,
    image_shift,
    squared_distance,
    to_fraction_of_side,
)

# This stands for any position outside the local columns. Its distances are NaN, so it has no neighbours.
_NOWHERE = Vector(np.nan, 0.0)
_JUST_UNDER_HALF = 0.499  # It leaves a margin for round-off.


class _Search(NamedTuple):
    centre: Vector
    half_jump: Vector
    is_whole_disc: bool


@helper
def move_particle(state: LocalState, slot: int, x: float, y: float) -> int:
    """Moves a particle that is not waiting to (x, y), and returns its new slot.

    A particle that comes from outside the local columns starts in the transit slot, and one that leaves ends there.
    """
    grid = state.grid
    particle = state.cells.hot[slot]
    column = local_column_at(grid, x)
    row = row_at(grid, y)
    old = _NOWHERE if slot == transit_slot(state.cells) else Vector(particle.x, particle.y)
    new = Vector(x, y) if column < grid.local_columns else _NOWHERE
    half_jump = Vector(_half_displacement(old.x, new.x, grid.Lx), _half_displacement(old.y, new.y, grid.Ly))
    is_short = _is_short_jump(grid, half_jump)
    if not is_short:
        half_jump = Vector(0.0, 0.0)
    particle.x = np.nan  # This keeps the particle from counting itself again.

    # A short jump takes one search, of its crescents. Any other is a removal and an insertion, which each search a
    # whole disc. All three go through this one loop, so that the search is inlined only once.
    for search in range(1 if is_short else 2):
        departure = old
        arrival = new
        if is_short:
            centre = Vector(old.x + half_jump.x, old.y + half_jump.y)
        elif search == 0:
            centre = old
            arrival = _NOWHERE
        else:
            centre = new
            departure = _NOWHERE
        if not math.isnan(centre.x):
            search_area = _Search(centre, half_jump, not is_short)
            short_change, long_change = _update_neighbours(state, state.weights, search_area, departure, arrival)
            particle.n_short += short_change
            particle.n_long += long_change

    return _relocate(state, slot, old, Vector(x, y), column, row)


@subroutine
def move_particle_out_of_line(state: LocalState, slot: int, x: float, y: float) -> int:
    """Calls `move_particle` from outside the hot loop, where inlining it would only lengthen the compilation."""
    stay_out_of_line()
    return move_particle(state, slot, x, y)


@helper
def start_waiting(state: LocalState, slot: int, time: float) -> None:
    """Suspends a particle that has reached this time within the window. It cannot be selected while it waits."""
    particle = state.cells.hot[slot]
    state.rates.waiting_counts[cell_at(state.grid, particle.x, particle.y)] += 1
    state.cells.cold[slot].waiting_since = time
    _set_exponent(state, slot, particle.exponent + WAITING_FLAG)


@helper
def stop_waiting(state: LocalState, slot: int) -> None:
    particle = state.cells.hot[slot]
    state.rates.waiting_counts[cell_at(state.grid, particle.x, particle.y)] -= 1
    _set_exponent(state, slot, particle.exponent - WAITING_FLAG)


@helper
def _half_displacement(start: float, end: float, side: float) -> float:
    """Returns half of the shortest way from `start` to `end` along a periodic axis."""
    return (end - start + image_shift(end - start, side) * side) / 2


@helper
def _is_short_jump(grid: CellGrid, half_jump: Vector) -> bool:
    """Returns whether the test for crescents can be used, which it cannot for a jump to or from `_NOWHERE`.

    The crescents must be thin, and no particle in them may be nearer to the midpoint the other way around the box.
    """
    limit = min(grid.R_l / 2, _JUST_UNDER_HALF * min(grid.Lx, grid.Ly) - grid.R_l)
    return abs(half_jump.x) + abs(half_jump.y) < limit


@helper
def _update_neighbours(
    state: LocalState, weights: PairWeights | None, search: _Search, departure: Vector, arrival: Vector
) -> tuple[int, int]:
    """Corrects the neighbours' sums and rates for a move. Returns the changes in the mover's n_short and n_long."""
    if weights is None:
        mask_count = find_candidates(state, search.centre, search.half_jump, search.is_whole_disc)
        return _update_counts(state, mask_count, departure, arrival)
    range_count = find_slot_ranges(state, search.centre, search.half_jump)
    return _update_kernel_sums(state, weights, range_count, departure, arrival)


@helper
def _update_counts(state: LocalState, mask_count: int, departure: Vector, arrival: Vector) -> tuple[int, int]:
    grid = state.grid
    short_squared = grid.R_s * grid.R_s
    long_squared = grid.R_l * grid.R_l
    total_short_change = 0
    total_long_change = 0
    for n in range(mask_count):
        first_slot = state.candidate_masks[n, 0]
        mask = state.candidate_masks[n, 1]
        while mask:
            slot = unsigned(first_slot + simd.lowest_bit(mask))
            mask &= mask - 1  # This clears the lowest bit.
            candidate = state.cells.hot[slot]
            before = squared_distance(candidate.x - departure.x, candidate.y - departure.y, grid.Lx, grid.Ly)
            after = squared_distance(candidate.x - arrival.x, candidate.y - arrival.y, grid.Lx, grid.Ly)
            short_change = signed(after <= short_squared) - signed(before <= short_squared)
            long_change = signed(after <= long_squared) - signed(before <= long_squared)
            _add_to_sums(state, slot, short_change, long_change, 0)
            total_short_change += short_change
            total_long_change += long_change
    return total_short_change, total_long_change


@helper
def _update_kernel_sums(
    state: LocalState, weights: PairWeights, range_count: int, departure: Vector, arrival: Vector
) -> tuple[int, int]:
    """A smooth kernel gives nearly every neighbour a new weight. Those are computed a vector of slots at a time."""
    cells = state.cells
    changes = state.sum_changes
    total_short_change = 0
    total_long_change = 0
    for n in range(range_count):
        stop_slot = state.slot_ranges[n, 1]
        for first_slot in range(state.slot_ranges[n, 0], stop_slot, VECTOR_WIDTH):
            short_before, long_before = _weights_from(state, weights, departure, first_slot)
            short_after, long_after = _weights_from(state, weights, arrival, first_slot)
            simd.store(changes[SHORT], 0, short_after - short_before)
            simd.store(changes[LONG], 0, long_after - long_before)
            has_no_weight = short_before + long_before + short_after + long_after < 1
            mask = ~simd.sign_mask(has_no_weight)
            mask &= (1 << min(stop_slot - first_slot, VECTOR_WIDTH)) - 1
            while mask:
                lane = unsigned(simd.lowest_bit(mask))
                mask &= mask - 1
                slot = unsigned(first_slot) + lane
                if not math.isnan(cells.hot[slot].x):  # This leaves out holes, and the mover itself.
                    _add_to_sums(state, slot, changes[SHORT, lane], changes[LONG, lane], state.rates.law.bin_shift)
                    total_short_change += changes[SHORT, lane]
                    total_long_change += changes[LONG, lane]
    return total_short_change, total_long_change


@helper
def _weights_from(state: LocalState, weights: PairWeights, position: Vector, first_slot: int) -> tuple[Lanes, Lanes]:
    """Returns the weights between a position, which may be `_NOWHERE`, and a vector of slots."""
    if math.isnan(position.x):
        return simd.broadcast(0, VECTOR_WIDTH), simd.broadcast(0, VECTOR_WIDTH)
    dx = simd.load(state.cells.fixed_x, first_slot, VECTOR_WIDTH) - to_fraction_of_side(position.x, state.grid.Lx)
    dy = simd.load(state.cells.fixed_y, first_slot, VECTOR_WIDTH) - to_fraction_of_side(position.y, state.grid.Ly)
    return weights_of_pairs(weights, dx, dy)


@helper
def _add_to_sums(state: LocalState, slot: int, short_change: int, long_change: int, bin_shift: int) -> None:
    particle = state.cells.hot[slot]
    particle.n_short += short_change
    particle.n_long += long_change
    exponent = exponent_with_shift(state.rates, particle.n_short, particle.n_long, bin_shift)
    exponent += particle.exponent & WAITING_FLAG
    # The second condition keeps holes, and the mover itself, out of the trees.
    if exponent != particle.exponent and (short_change | long_change):
        _set_exponent(state, slot, exponent)


@helper
def _relocate(state: LocalState, slot: int, old: Vector, new: Vector, column: int, row: int) -> int:
    """Stores the position and weight of a particle whose counts are already updated, and returns its new slot.

    `column` and `row` are those of the new position, with the column as a local number.
    """
    grid = state.grid
    cells = state.cells
    rates = state.rates
    particle = cells.hot[slot]
    transit = transit_slot(cells)
    exponent = exponent_for(rates, particle.n_short, particle.n_long)
    if slot != transit:
        old_column = local_column_at(grid, old.x)
        old_row = row_at(grid, old.y)
        old_exponent = particle.exponent
        if old_column == column and old_row == row:
            set_position(cells, grid, slot, new.x, new.y)
            if exponent != old_exponent:
                _set_exponent(state, slot, exponent)
            return slot
        remove_to_transit(cells, unsigned(old_column * grid.rows + old_row), slot)
        update_tree(rates, cells, grid, old_column, old_row, weight_of(old_exponent), 0.0)
    if column >= grid.local_columns:
        return transit
    set_position(cells, grid, transit, new.x, new.y)
    cells.hot[transit].exponent = exponent
    new_slot = insert_from_transit(cells, unsigned(column * grid.rows + row))
    update_tree(rates, cells, grid, column, row, 0.0, weight_of(exponent))
    return new_slot


@helper
def _set_exponent(state: LocalState, slot: int, exponent: int) -> None:
    """Changes the exponent of a particle that is in a cell, and updates the sum tree above it."""
    grid = state.grid
    particle = state.cells.hot[slot]
    old_exponent = particle.exponent
    particle.exponent = exponent
    column = local_column_at(grid, particle.x)
    row = row_at(grid, particle.y)
    update_tree(state.rates, state.cells, grid, column, row, weight_of(old_exponent), weight_of(exponent))
