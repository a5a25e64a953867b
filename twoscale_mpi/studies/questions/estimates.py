"""Means over seeds, with the intervals that verdicts rest on."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from twoscale_mpi.numerics.arrays import Floats


class Estimate(NamedTuple):
    """A mean and the half-width of its 95% interval. With a value missing, both are NaN, and decide nothing."""

    mean: float
    margin: float

    def is_above(self, value: float) -> bool:
        return self.mean - self.margin > value

    def is_below(self, value: float) -> bool:
        return self.mean + self.margin < value

    def is_beyond(self, distance: float) -> bool:
        """From 0."""
        return self.is_above(distance) or self.is_below(-distance)

    def is_within(self, distance: float) -> bool:
        return self.is_above(-distance) and self.is_below(distance)

    def __format__(self, style: str) -> str:
        return (
            f"{self.mean:{style}} ± {self.margin:{style.lstrip('+')}}" if math.isfinite(self.mean) else "not measurable"
        )


def over_seeds(values: ArrayLike) -> Estimate:
    """Student's interval. Runs of one seed share their start, so take differences seed by seed."""
    found = np.asarray(values, float)
    spread = stdtrit(len(found) - 1, 0.975) * found.std(ddof=1) / math.sqrt(len(found))
    return Estimate(float(found.mean()), float(spread))


def slopes(x: Floats, values: Floats) -> Floats:
    """Of the least-squares line through each row."""
    centred = x - x.mean()
    return values @ centred / (centred @ centred)


def power(time: float) -> str:
    """As 1e6, not 1e+06."""
    mantissa, exponent = f"{time:.0e}".split("e")
    return f"{time:g}" if 0.1 <= time < 1000 or not time else f"{mantissa}e{int(exponent)}"
