"""A response of one's own: one number in, one number >= 0 out. Numba compiles it."""

import math


def saturating(u: float) -> float:
    """Like tanh near u = 1/2, but with tails that fall as a power, so that clusters stay looser."""
    x = 2 * u - 1
    return (1 + x / math.sqrt(1 + x * x)) / 2
