"""exp, log, sin and cos from IEEE arithmetic alone, good to a few units in the last place.

Unlike calls into the C library, these vectorise, and give the same bits on every CPU.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from twoscale_mpi.numerics.jit import helper

_LN2_HIGH, _LN2_LOW = math.log(2.0), 2.3190468138462996e-17
# Adding this rounds to an integer and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE_BITS = np.float64(1.0).view(np.uint64)
_TWO_TO_52_BITS = np.float64(2.0**52).view(np.uint64)
_MANTISSA_WIDTH = np.uint64(52)

# Taylor coefficients, highest power first.
_EXP = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ATANH = tuple(2 / n for n in range(21, 0, -2))
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8, -1, -1))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once."""
    real = types.float64
    return real(real, real, real), lambda context, builder, signature, args: builder.fma(*args)


def _reinterpret(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    return types.uint64(types.float64), _reinterpret


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    return types.float64(types.uint64), _reinterpret


@helper
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """For an odd number of coefficients, in two interleaved chains: the CPU runs them side by side."""
    square, odd, even = x * x, coefficients[1], coefficients[0]
    for n in range(2, len(coefficients) - 1, 2):
        even, odd = fma(even, square, coefficients[n]), fma(odd, square, coefficients[n + 1])
    return fma(fma(even, x, odd), x, coefficients[-1])


@helper
def exp(x: float) -> float:
    """e^x, with x held within +-700 so that the result is a finite, normal number."""
    x = 700.0 if x > 700.0 else x
    x = -700.0 if x < -700.0 else x
    rounded = fma(x, 1 / _LN2_HIGH, _ROUNDER)
    twos = rounded - _ROUNDER
    rest = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, x))
    return _polynomial(rest, _EXP) * float_of((bits_of(rounded) << _MANTISSA_WIDTH) + _ONE_BITS)


@helper
def log(x: float) -> float:
    """The natural logarithm of a positive, normal x."""
    biased_twos = (bits_of(x) + (_ONE_BITS - _SQRT_HALF_BITS)) >> _MANTISSA_WIDTH
    near_one = float_of(bits_of(x) - (biased_twos << _MANTISSA_WIDTH) + _ONE_BITS)
    twos = float_of(biased_twos | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    s = (near_one - 1.0) / (near_one + 1.0)
    return fma(twos, _LN2_HIGH, s * _polynomial(s * s, _ATANH))


@helper
def cos_sin(angle: float) -> tuple[float, float]:
    """For |angle| <= pi / 4."""
    square = angle * angle
    return _polynomial(square, _COS), angle * _polynomial(square, _SIN)
