"""Evaluates a smooth kernel for a vector of pairs, as fixed-point weights.

A kernel's shape, which is at most 1, becomes a whole number of at most `WEIGHT_UNIT`. Sums of whole numbers do not
depend on their order, so they have the same bits however the pairs are shared among ranks, and can be updated without
drift. Only IEEE operations on float32 are used, so a weight has the same bits on every CPU too.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.arrays import Singles
from twoscale_mpi.numerics.jit import helper
from twoscale_mpi.numerics.simd import Lanes

WEIGHT_UNIT = 2**20
MAX_WEIGHTS_IN_INT32 = 2**10

_CONE, _PARABOLA, _BUMP, _TABULATED = range(4)
_FORMS = {"cone": _CONE, "parabola": _PARABOLA, "bump": _BUMP}
_ROUNDED_UNIT = WEIGHT_UNIT + 0.5  # With the half added, truncation rounds to the nearest.

_LOG2_E = 1 / math.log(2)
_MAX_HALVINGS = 25.0  # After this many, the bump's weight is 0.
_MIN_GAP_TO_RIM = 1e-3
_GUARD_BITS = 4
# These are Taylor's coefficients of 2^-(1/2 + t), from the highest power of t down, times the unit with its guard bits.
_HALVING_POLYNOMIAL = tuple(
    WEIGHT_UNIT * 2.0 ** (_GUARD_BITS - 0.5) * (-math.log(2)) ** power / math.factorial(power)
    for power in range(6, -1, -1)
)


class Shape(NamedTuple):
    """A kernel's shape, for compiled code. Only a shape without a formula has a table."""

    form: int
    table: Singles


def make_shape(name: str, samples: Singles) -> Shape:
    """Returns a built-in shape by its name. Any other is interpolated in its samples, which are at most 1."""
    if name in _FORMS:
        return Shape(_FORMS[name], np.zeros(0, np.float32))
    # A spare entry lets the last sample be interpolated like the others.
    return Shape(_TABULATED, (np.append(samples, 0.0) * WEIGHT_UNIT + 0.5).astype(np.float32))


@helper
def weights_at_two_radii(shape: Shape, squared: Lanes, radius_ratio: float) -> tuple[Lanes, Lanes]:
    """Returns the weights at a short and at a long radius, for squared distances in units of the long radius."""
    if shape.form == _CONE:
        distances = simd.square_root(squared)
        return _cone(distances, radius_ratio), _cone(distances, 1.0)
    short_squared = squared * (radius_ratio * radius_ratio)
    # Most candidates are beyond the short radius for every lane.
    if shape.form != _PARABOLA and not simd.sign_mask(short_squared < 1.0):
        return short_squared < 1.0, weights(shape, squared)  # That lane mask is all zeros.
    return weights(shape, short_squared), weights(shape, squared)


@helper
def weights(shape: Shape, squared: Lanes) -> Lanes:
    """Returns the weights for squared distances in units of the radius."""
    if shape.form == _CONE:
        return _cone(simd.square_root(squared), 1.0)
    if shape.form == _PARABOLA:
        return simd.truncated(simd.maximum(_ROUNDED_UNIT - squared * WEIGHT_UNIT, 0.0))
    if shape.form == _BUMP:
        return _bump(squared)
    return _interpolated(shape.table, squared)


@helper
def _cone(distances: Lanes, scale: float) -> Lanes:
    return simd.truncated(simd.maximum(_ROUNDED_UNIT - distances * (scale * WEIGHT_UNIT), 0.0))


@helper
def _bump(squared: Lanes) -> Lanes:
    """Returns exp(-s^2 / (1 - s^2)) as 2^-h. A polynomial takes the fraction of h, and a shift its whole part."""
    halvings = simd.minimum(squared * _LOG2_E / simd.maximum(1.0 - squared, _MIN_GAP_TO_RIM), _MAX_HALVINGS)
    whole = simd.truncated(halvings)
    t = halvings - simd.to_float(whole) - 0.5
    value = t * _HALVING_POLYNOMIAL[0] + _HALVING_POLYNOMIAL[1]
    for coefficient in _HALVING_POLYNOMIAL[2:]:
        value = value * t + coefficient
    return ((simd.truncated(value) >> whole) + 2 ** (_GUARD_BITS - 1)) >> _GUARD_BITS


@helper
def _interpolated(table: Singles, squared: Lanes) -> Lanes:
    intervals = len(table) - 2
    position = simd.minimum(simd.square_root(squared), 1.0) * intervals
    index = simd.truncated(position)
    left, right = simd.gather_adjacent(table, index)
    return simd.truncated(left + (position - simd.to_float(index)) * (right - left)) & (squared < 1.0)
