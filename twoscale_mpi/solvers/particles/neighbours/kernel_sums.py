"""Sums a smooth kernel over the neighbours of every particle, in fixed point, for 16 particles at a time.

The particles are sorted into `columns`. A *tile* is up to 16 of them that follow each other in a column, and each takes
one SIMD lane. Every particle within reach of the tile is a *candidate*, and is weighed against all lanes at once.

A pair's weights depend only on its two positions, as 32-bit fractions of the box. Their differences overflow exactly
where the box wraps, which gives the minimum image. `numerics.pair_weights` says why the sums are then repeatable.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.model.kernels import TABLE_UNIT, Kernel
from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.arrays import Counts, Floats, Ids, Indices
from twoscale_mpi.numerics.jit import helper, kernel, pinned, signed, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.numerics.pair_weights import MAX_WEIGHTS_IN_INT32, Shape, make_shape, weights_at_two_radii
from twoscale_mpi.numerics.simd import Lanes
from twoscale_mpi.solvers.particles.neighbours.cell_list import ROUND_OFF_MARGIN, TILE_SIZE
from twoscale_mpi.solvers.particles.neighbours.columns import Columns, find_ranges, sort_into_columns
from twoscale_mpi.solvers.particles.neighbours.minimum_image import LONG, SHORT, STEPS_PER_SIDE, to_fraction_of_side

_FLOAT32_ERROR = 3e-7  # This bounds the relative round-off of a distance.
_MAX_TILE_HEIGHT_IN_COLUMN_WIDTHS = 2


class PairWeights(NamedTuple):
    """A smooth kernel at both radii, in a given box."""

    shape: Shape
    x_step: float  # This is the length of one step of a 32-bit fraction, in units of R_l.
    y_step: float
    radius_ratio: float
    R_l: float


class _SortedParticles(NamedTuple):
    order: Indices  # This is each row's index among the given positions.
    x: Counts  # These are fractions of the box. They have spare rows at the end, for vector loads.
    y: Counts


def make_pair_weights(smooth_kernel: Kernel, box: tuple[float, ...], R_s: float, R_l: float) -> PairWeights:
    x_step = box[0] / R_l / STEPS_PER_SIDE
    y_step = box[-1] / R_l / STEPS_PER_SIDE
    # Distances are stretched by their largest error, so that a pair beyond R_l, which a search may miss, has no weight.
    stretch = 1 + _FLOAT32_ERROR + x_step + y_step
    shape = make_shape(smooth_kernel.name, np.divide(smooth_kernel.samples, TABLE_UNIT))
    return PairWeights(shape, float(stretch * x_step), float(stretch * y_step), float(R_l / R_s), float(R_l))


def own_weight(weights: PairWeights) -> int:
    """Returns the weight that a particle gives to itself."""
    return _weight_at_zero(weights, np.zeros(TILE_SIZE, np.int32))


def sum_neighbours(weights: PairWeights, columns: Columns, Ly: float, x: Floats, y: Floats, owned_count: int) -> Ids:
    """Returns the sums of the first `owned_count` particles, indexed [SHORT or LONG, particle]. Each includes itself.

    The others are ghosts. `columns` must be planned for the slab that holds the owned particles.
    """
    columns.starts[:] = 0
    order = sort_into_columns(columns, x[:owned_count], y[:owned_count], 0, are_ghosts=False)
    ghost_order = sort_into_columns(columns, x[owned_count:], y[owned_count:], len(order), are_ghosts=True)
    if len(ghost_order):
        order = np.concatenate([order, ghost_order + np.uint32(owned_count)])
    particles = _SortedParticles(order, *np.empty((2, len(order) + TILE_SIZE), np.int32))
    sums = np.empty((2, owned_count), np.int64)
    tile_sums = np.empty((2, TILE_SIZE), np.int32)
    _sum_tiles(weights, columns, float(Ly), x, y, particles, tile_sums, sums)
    return sums


@helper
def weights_of_pairs(weights: PairWeights, x_differences: Lanes, y_differences: Lanes) -> tuple[Lanes, Lanes]:
    """Returns the weights at R_s and at R_l, for vectors of differences between fractions of the box."""
    dx = simd.to_float(x_differences) * weights.x_step
    dy = simd.to_float(y_differences) * weights.y_step
    return weights_at_two_radii(weights.shape, dx * dx + dy * dy, weights.radius_ratio)


@kernel
def _weight_at_zero(weights: PairWeights, zeros: Counts) -> int:
    differences = simd.load(zeros, 0, TILE_SIZE)
    _, long_weights = weights_of_pairs(weights, differences, differences)
    return simd.reduce_add(long_weights) // TILE_SIZE


@pinned
@kernel
def _sum_tiles(
    weights: PairWeights,
    columns: Columns,
    Ly: float,
    x: Floats,
    y: Floats,
    particles: _SortedParticles,
    tile_sums: Counts,
    sums: Ids,
) -> None:
    for row in range(len(particles.order)):
        particles.x[row] = to_fraction_of_side(x[particles.order[row]], columns.Lx)
        particles.y[row] = to_fraction_of_side(y[particles.order[row]], Ly)
    max_height = max(_MAX_TILE_HEIGHT_IN_COLUMN_WIDTHS * columns.edges[1], weights.R_l / 2)
    for column in range(columns.owned_columns):
        row = signed(columns.starts[column * columns.cells_per_column])
        column_stop = signed(columns.starts[(column + 1) * columns.cells_per_column])
        while row < column_stop:
            indices = particles.order[row : min(row + TILE_SIZE, column_stop)]
            size, centre_x, centre_y, radius = _measure_tile(x, y, indices, max_height)
            reach = (weights.R_l + radius) * (1 + ROUND_OFF_MARGIN)
            range_count = find_ranges(columns, centre_x, centre_y, reach, 0, len(particles.order))
            _sum_tile(weights, particles, row, indices[:size], columns.ranges[:range_count], tile_sums, sums)
            row += size


@helper
def _measure_tile(x: Floats, y: Floats, indices: Indices, max_height: float) -> tuple[int, float, float, float]:
    """Returns how many of these particles are close enough for one tile, and the centre and radius of their circle."""
    x_low = x_high = x[indices[0]]
    y_low = y_high = y[indices[0]]
    size = 1
    while size < len(indices) and y[indices[size]] - y_low <= max_height:
        i = indices[size]
        x_low = min(x_low, x[i])
        x_high = max(x_high, x[i])
        y_low = min(y_low, y[i])
        y_high = max(y_high, y[i])
        size += 1
    centre_x = (x_low + x_high) / 2
    centre_y = (y_low + y_high) / 2
    squared_radius = 0.0
    for i in indices[:size]:
        squared_radius = max(squared_radius, (x[i] - centre_x) ** 2 + (y[i] - centre_y) ** 2)
    return size, centre_x, centre_y, math.sqrt(squared_radius)


@helper
def _sum_tile(
    weights: PairWeights,
    particles: _SortedParticles,
    first_row: int,
    indices: Indices,
    ranges: Ids,
    tile_sums: Counts,
    sums: Ids,
) -> None:
    """Sets the sums of a tile. The lanes add in 32 bits, and are emptied into `sums` before they could overflow."""
    tile_x = simd.load(particles.x, first_row, TILE_SIZE)
    tile_y = simd.load(particles.y, first_row, TILE_SIZE)
    for i in indices:
        sums[SHORT, i] = 0
        sums[LONG, i] = 0
    zeros = simd.broadcast(0, TILE_SIZE)
    lane_sums = (zeros, zeros)
    room = MAX_WEIGHTS_IN_INT32
    for n in range(len(ranges)):
        for start in range(ranges[n, 0], ranges[n, 1], MAX_WEIGHTS_IN_INT32):
            stop = min(start + MAX_WEIGHTS_IN_INT32, ranges[n, 1])
            if stop - start > room:
                _add_lanes(lane_sums, indices, tile_sums, sums)
                lane_sums = (zeros, zeros)
                room = MAX_WEIGHTS_IN_INT32
            room -= stop - start
            lane_sums = _weigh(weights, particles.x[start:stop], particles.y[start:stop], tile_x, tile_y, lane_sums)
    _add_lanes(lane_sums, indices, tile_sums, sums)


@subroutine
def _weigh(
    weights: PairWeights, x: Counts, y: Counts, tile_x: Lanes, tile_y: Lanes, lane_sums: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """Returns the lanes' sums with these candidates added. This is the innermost loop."""
    stay_out_of_line()
    short_sums, long_sums = lane_sums
    for n in range(len(x)):
        short_weights, long_weights = weights_of_pairs(weights, tile_x - x[unsigned(n)], tile_y - y[unsigned(n)])
        short_sums = short_sums + short_weights
        long_sums = long_sums + long_weights
    return short_sums, long_sums


@helper
def _add_lanes(lane_sums: tuple[Lanes, Lanes], indices: Indices, tile_sums: Counts, sums: Ids) -> None:
    simd.store(tile_sums[SHORT], 0, lane_sums[SHORT])
    simd.store(tile_sums[LONG], 0, lane_sums[LONG])
    for lane in range(len(indices)):
        sums[SHORT, indices[lane]] += tile_sums[SHORT, lane]
        sums[LONG, indices[lane]] += tile_sums[LONG, lane]
