"""Packed positions, and the fast float32 test for neighbours that reads them.

A packed position holds x / Lx and y / Ly as 32-bit fractions, in the two halves of a uint64. Differences of these
fractions overflow exactly where the box wraps, which gives the minimum image for free. The lowest bit is not part of x.
It marks a *masked* particle, which has an x of NaN and is nobody's neighbour.

Distances between packed positions are measured in units of R_l, in float32. They decide nearly every pair. The few that
are within round-off of a radius are *ambiguous*, and are left to the exact test in `minimum_image`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.elementary import bits_of
from twoscale_mpi.numerics.jit import helper, signed
from twoscale_mpi.numerics.simd import Lanes

PackedPositions = NDArray[np.uint64]

VECTOR_WIDTH = 8  # A vector load reads this many rows, so arrays need as many spare ones.
ROWS_PER_CACHE_LINE = 8
MASKED = np.uint64(1)

_STEPS_PER_SIDE = 2.0**32
_LOW_HALF = np.uint64(0xFFFFFFFF)
_X_BITS = _LOW_HALF - MASKED
_HALF_BITS = np.uint64(32)
_ROUNDING_OFFSET = 2.0**52  # Adding this to a float64 leaves the nearest integer in its low bits.
_FLOAT32_TOLERANCE = 1e-6  # This bounds the relative round-off of a distance.
_STEPS_OF_ERROR = 4  # Packing changes a difference of coordinates by less than this many steps.


class Radius(NamedTuple):
    """One of the two radii, with the squared distances below which a pair is certainly or possibly within it."""

    length: float
    relative: float  # This and the two limits are in units of R_l.
    certain_limit: float
    possible_limit: float


class Metric(NamedTuple):
    """The box and the radii, in the form in which the tests need them."""

    Lx: float
    Ly: float
    x_step: float  # This is the length of one step of the 32-bit fraction, in units of R_l.
    y_step: float
    error: float  # It bounds the error of a distance of up to about R_l, in the same units.
    short: Radius
    long: Radius


def make_metric(box: tuple[float, ...], radii: tuple[float, float]) -> Metric:
    # The `pinned` kernels need the same types in every run, so all lengths become Python floats.
    Lx, Ly = float(box[0]), float(box[-1])
    R_s, R_l = map(float, radii)
    x_step = Lx / R_l / _STEPS_PER_SIDE
    y_step = Ly / R_l / _STEPS_PER_SIDE
    packing_error = _STEPS_OF_ERROR * (x_step + y_step)

    def radius(length: float) -> Radius:
        relative = length / R_l
        error = _FLOAT32_TOLERANCE * relative + packing_error
        return Radius(length, relative, max(relative - error, 0.0) ** 2, (relative + error) ** 2)

    return Metric(Lx, Ly, x_step, y_step, _FLOAT32_TOLERANCE + packing_error, radius(R_s), radius(R_l))


@helper
def pack(metric: Metric, x: float, y: float) -> np.uint64:
    low_half = bits_of(x * (_STEPS_PER_SIDE / metric.Lx) + _ROUNDING_OFFSET) & _X_BITS
    high_half = bits_of(y * (_STEPS_PER_SIDE / metric.Ly) + _ROUNDING_OFFSET) << _HALF_BITS
    return MASKED if math.isnan(x) else low_half | high_half


@helper
def pack_all(metric: Metric, x: Floats, y: Floats, packed: PackedPositions) -> None:
    for i in range(len(x)):
        packed[i] = pack(metric, x[i], y[i])


@helper
def fractions_of(position: np.uint64) -> tuple[int, int]:
    """Returns the two 32-bit fractions of a packed position."""
    return signed(position & _LOW_HALF), signed(position >> _HALF_BITS)


@helper
def unpack(metric: Metric, position: np.uint64) -> tuple[float, float]:
    x_fraction, y_fraction = fractions_of(position)
    return x_fraction * (metric.Lx / _STEPS_PER_SIDE), y_fraction * (metric.Ly / _STEPS_PER_SIDE)


@helper
def squared_lengths(metric: Metric, x_differences: Lanes, y_differences: Lanes) -> Lanes:
    """Returns the squared distances, in units of R_l, for vectors of differences between 32-bit fractions."""
    dx = simd.to_float(x_differences) * metric.x_step
    dy = simd.to_float(y_differences) * metric.y_step
    return simd.multiply_add(dx, dx, dy * dy)


@helper
def is_unmasked(x_fractions: Lanes) -> Lanes:
    return (x_fractions & 1) < 1


@helper
def first_lanes(count: int) -> Lanes:
    """Returns a lane mask that is true in the first `count` lanes."""
    return simd.load(simd.LANE_NUMBERS, 0, VECTOR_WIDTH) < count
