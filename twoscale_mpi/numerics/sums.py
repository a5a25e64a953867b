"""Sums whose bits do not depend on how the terms were shared among ranks, or on the vector width."""

import math

from twoscale_mpi.numerics.arrays import Floats, Ids, Singles
from twoscale_mpi.numerics.elementary import bits_of
from twoscale_mpi.numerics.jit import helper, kernel, signed

_LIMB_BITS = 32  # so that 2^30 terms cannot overflow one
LIMBS = 2048 // _LIMB_BITS + 3  # for every exponent of a float64; the last counts the terms that are not finite


@helper
def folded_sum(values: Floats | Singles) -> float:
    """Destroys `values`. Folding them in halves vectorises, and fixes the order of the additions."""
    size = len(values)
    while size > 1:
        half = size // 2
        upper = values[size - half : size]
        for j in range(half):
            values[j] += upper[j]
        size -= half
    return values[0]


@kernel
def to_limbs(terms: Floats, limbs: Ids) -> None:
    """Adds up each column of `terms` exactly, as a long fixed-point number. Those of other ranks can be added to it."""
    for row in terms:
        for column in range(len(row)):
            bits, total = signed(bits_of(row[column])), limbs[column]
            exponent, sign = (bits >> 52) & 2047, -1 if bits < 0 else 1
            if exponent == 2047:
                total[LIMBS - 1] += 1
            elif exponent:  # subnormal numbers count as 0
                mantissa, (limb, shift) = (bits & (2**52 - 1)) + 2**52, divmod(exponent, _LIMB_BITS)
                above = mantissa >> (_LIMB_BITS - shift)
                total[limb] += sign * ((mantissa - (above << (_LIMB_BITS - shift))) << shift)
                total[limb + 1] += sign * (above & (2**_LIMB_BITS - 1))
                total[limb + 2] += sign * (above >> _LIMB_BITS)


@kernel
def from_limbs(limbs: Ids, sums: Floats) -> None:
    """Destroys `limbs`. A sum is NaN if a term was not finite."""
    for column in range(len(sums)):
        total, value = limbs[column], 0.0
        for limb in range(LIMBS - 2):  # leaves each within half its range, so that none cancels a higher one
            carry = (total[limb] + 2 ** (_LIMB_BITS - 1)) >> _LIMB_BITS
            total[limb] -= carry << _LIMB_BITS
            total[limb + 1] += carry
        for limb in range(LIMBS - 1):
            if total[limb]:
                value += math.ldexp(float(total[limb]), _LIMB_BITS * limb - 1075)
        sums[column] = math.nan if total[LIMBS - 1] else value
