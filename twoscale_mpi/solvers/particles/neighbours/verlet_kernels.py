"""The kernels of one step of a Verlet list. `verlet` describes the method and defines the terms.

An escaped particle is removed in three moves. It is put back at its reference position, where its pairs are still
valid. The pairs are tested, which makes every count exact for that arrangement. Then it is subtracted from the counts
of all its neighbours, and masked.
"""

import numpy as np

from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.arrays import Counts, Floats, Indices
from twoscale_mpi.numerics.jit import helper, kernel, pinned, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.numerics.simd import Lanes
from twoscale_mpi.solvers.particles.neighbours.columns import find_ranges
from twoscale_mpi.solvers.particles.neighbours.listed import PADDING_IN_ERRORS, Listed
from twoscale_mpi.solvers.particles.neighbours.minimum_image import squared_distance
from twoscale_mpi.solvers.particles.neighbours.packed import (
    MASKED,
    ROWS_PER_CACHE_LINE,
    VECTOR_WIDTH,
    first_lanes,
    fractions_of,
    is_unmasked,
    pack,
    pack_all,
    squared_lengths,
    unpack,
)
from twoscale_mpi.solvers.particles.neighbours.pair_list import PairLists, update_pairs
from twoscale_mpi.solvers.particles.particle_arrays import StateColumns, move_rows

_ROWS_PER_BLOCK = 512  # A block stays in the first-level cache from its packing to its test for escapes.
_FAR_BEYOND_ANY_SKIN = 1.0  # This is a squared distance in units of R_l.

Neighbours = tuple[Counts, Counts]  # These are n_short and n_long.


@kernel
def set_references(listed: Listed) -> None:
    """Makes the present positions the reference positions."""
    x = listed.x[: listed.row_count]
    pack_all(listed.metric, x, listed.y, listed.packed)
    pack_all(listed.metric, x, listed.y, listed.references)


@pinned
@kernel
def take_escaped(listed: Listed, state: StateColumns, unlisted_state: StateColumns, unlisted_size: int) -> int:
    """Packs the owned positions after a move, writes the escaped rows to `listed.escaped`, and returns their number.

    Their state is appended to `unlisted_state` if they all fit. Otherwise the call must be repeated with more room.
    """
    count = _pack_and_find_escaped(listed, 0, listed.owned_count, 0)
    if unlisted_size + count <= len(unlisted_state[0]):
        move_rows(state, listed.escaped[:count], unlisted_state, unlisted_size)
    return count


@subroutine
def _pack_and_find_escaped(listed: Listed, first_row: int, stop_row: int, escaped_count: int) -> int:
    stay_out_of_line()
    for start in range(first_row, stop_row, _ROWS_PER_BLOCK):
        stop = min(start + _ROWS_PER_BLOCK, stop_row)
        pack_all(listed.metric, listed.x[start:stop], listed.y[start:stop], listed.packed[start:stop])
        for row in range(start, stop, VECTOR_WIDTH):
            x_fractions, y_fractions = simd.load_pairs(listed.packed, row)
            x_references, y_references = simd.load_pairs(listed.references, row)
            squares = squared_lengths(listed.metric, x_fractions - x_references, y_fractions - y_references)
            # A ghost that its owner has removed arrives masked, and must escape here too.
            squares = squares + simd.to_float(x_fractions & 1) * _FAR_BEYOND_ANY_SKIN
            skins = simd.nan_unless(first_lanes(stop - row), simd.load(listed.skin, row, VECTOR_WIDTH))
            escapes = simd.less_mask(skins * skins, squares)
            while escapes:
                listed.escaped[escaped_count] = row + simd.lowest_bit(escapes)
                escaped_count += 1
                escapes &= escapes - 1  # This clears the lowest bit.
    return escaped_count


@pinned
@kernel
def update_local_pairs(listed: Listed, local_pairs: PairLists, escaped_count: int) -> None:
    """Tests the pairs without a ghost. `escaped_count` is the result of `take_escaped`."""
    _return_to_references(listed, listed.escaped[:escaped_count])
    update_pairs(listed, local_pairs)


@pinned
@kernel
def finish_counts(
    listed: Listed,
    ghost_pairs: PairLists,
    escaped_count: int,
    totals: Neighbours,
    unlisted_x: Floats,
    unlisted_y: Floats,
    unlisted_counts: Neighbours,
    order: Indices,
) -> None:
    """Sets the `totals` of the listed particles, and adds the listed neighbours to the counts of the unlisted ones.

    Args:
        unlisted_x, unlisted_y: The owned unlisted particles, and then the unlisted ghosts.
        unlisted_counts: The counts of the owned ones.
        order: Their indices, with close particles close together, among any number of larger values that are skipped.
    """
    escaped_with_ghosts = _pack_and_find_escaped(listed, listed.owned_count, listed.row_count, escaped_count)
    _return_to_references(listed, listed.escaped[escaped_count:escaped_with_ghosts])
    update_pairs(listed, ghost_pairs)
    _remove(listed, listed.escaped[:escaped_with_ghosts])

    _copy_listed_counts(listed, totals)
    n_short, n_long = unlisted_counts
    for i in order:
        if i < len(n_short):
            short_count, long_count = _add_around(listed, unlisted_x[i], unlisted_y[i], listed.row_count, 1, totals)
            n_short[i] += short_count
            n_long[i] += long_count
    for ghost in range(len(n_short), len(unlisted_x)):
        _add_around(listed, unlisted_x[ghost], unlisted_y[ghost], listed.owned_count, 1, totals)


@kernel
def remove(listed: Listed, rows: Indices) -> None:
    """Removes particles from a list whose counts are up to date."""
    _remove(listed, rows)


@helper
def _return_to_references(listed: Listed, rows: Indices) -> None:
    for i in rows:
        listed.packed[i] = listed.references[i]
        listed.x[i], listed.y[i] = unpack(listed.metric, listed.references[i])


@helper
def _remove(listed: Listed, rows: Indices) -> None:
    for i in rows:
        _add_around(listed, listed.x[i], listed.y[i], listed.owned_count, -1, (listed.n_short, listed.n_long))
        listed.x[i] = np.nan
        listed.packed[i] = MASKED
        listed.skin[i] = np.nan


@helper
def _copy_listed_counts(listed: Listed, totals: Neighbours) -> None:
    n_short, n_long = totals
    for row in range(0, listed.owned_count, VECTOR_WIDTH):
        # g is still evaluated for a removed particle. It keeps its last counts, so g sees only values that occurred.
        is_listed = simd.load(listed.skin, row, VECTOR_WIDTH) < np.inf
        for source, target in ((listed.n_short, n_short), (listed.n_long, n_long)):
            old = simd.load(target, row, VECTOR_WIDTH)
            simd.store(target, row, old + ((simd.load(source, row, VECTOR_WIDTH) - old) & is_listed))


@subroutine
def _add_around(listed: Listed, x: float, y: float, stop_row: int, change: int, counts: Neighbours) -> tuple[int, int]:
    """Adds `change` to the counts of a point's listed neighbours before `stop_row`, and returns how many there are."""
    stay_out_of_line()
    metric = listed.metric
    ranges = listed.columns.ranges
    n_short, n_long = counts
    reach = (1 + listed.max_skin + PADDING_IN_ERRORS * metric.error) * metric.long.length
    range_count = find_ranges(listed.columns, x, y, reach, 0, stop_row)
    for n in range(range_count):  # In a large box, these rows are seldom in the cache.
        simd.prefetch(listed.packed, ranges[n, 0])
        simd.prefetch(listed.packed, ranges[n, 0] + ROWS_PER_CACHE_LINE)
        simd.prefetch(n_short, ranges[n, 0])
        simd.prefetch(n_long, ranges[n, 0])

    own_x, own_y = fractions_of(pack(metric, x, y))
    short_lanes = simd.broadcast(0, VECTOR_WIDTH)
    long_lanes = simd.broadcast(0, VECTOR_WIDTH)
    for n in range(range_count):
        row = ranges[n, 0]
        stop = ranges[n, 1]
        while row < stop:
            x_fractions, y_fractions = simd.load_pairs(listed.packed, row)
            squares = squared_lengths(metric, x_fractions - own_x, y_fractions - own_y)
            squares = simd.nan_unless(first_lanes(stop - row) & is_unmasked(x_fractions), squares)
            is_short = squares < metric.short.certain_limit
            is_long = squares < metric.long.certain_limit
            is_ambiguous_short = (squares < metric.short.possible_limit) - is_short
            is_ambiguous_long = (squares < metric.long.possible_limit) - is_long
            if simd.sign_mask(is_ambiguous_short + is_ambiguous_long):
                is_short = is_short + _confirm(listed, x, y, row, is_ambiguous_short, metric.short.length)
                is_long = is_long + _confirm(listed, x, y, row, is_ambiguous_long, metric.long.length)
            simd.store(n_short, row, simd.load(n_short, row, VECTOR_WIDTH) + (is_short & change))
            simd.store(n_long, row, simd.load(n_long, row, VECTOR_WIDTH) + (is_long & change))
            # A comparison gives -1 in the lanes where it holds, so subtracting it counts them.
            short_lanes = short_lanes - is_short
            long_lanes = long_lanes - is_long
            row += VECTOR_WIDTH
    return simd.reduce_add(short_lanes), simd.reduce_add(long_lanes)


@helper
def _confirm(listed: Listed, x: float, y: float, row: int, is_ambiguous: Lanes, radius: float) -> Lanes:
    """Returns the lane mask of those ambiguous rows, from `row` on, that the exact test finds to be neighbours."""
    confirmed = simd.broadcast(0, VECTOR_WIDTH)
    lanes = simd.sign_mask(is_ambiguous)
    while lanes:
        lane = simd.lowest_bit(lanes)
        lanes &= lanes - 1  # This clears the lowest bit.
        j = unsigned(row + lane)
        if squared_distance(x - listed.x[j], y - listed.y[j], listed.metric.Lx, listed.metric.Ly) <= radius * radius:
            confirmed = confirmed + (first_lanes(lane + 1) - first_lanes(lane))
    return confirmed
