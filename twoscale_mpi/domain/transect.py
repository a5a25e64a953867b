"""A region in one dimension."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.region import Region
from twoscale_mpi.numerics.arrays import Floats

_TABULATED_LENGTHS = 1025


class Transect(Region):
    """The interval from `low` to `high`."""

    fills_bounding_box = True

    def __init__(self, low: float, high: float) -> None:
        self.origin = np.array([low])
        self.sides = (high - low,)
        self.volume = high - low
        self.segments = np.empty((0, 4))

    def contains(self, positions: Floats) -> NDArray[np.bool_]:
        return self.distance_to_edge(positions, 0.0) >= 0

    def distance_to_edge(self, positions: Floats, cutoff: float) -> Floats:
        from_low_end = positions[:, 0] - self.origin[0]
        return np.minimum(from_low_end, self.volume - from_low_end)

    def set_covariance(self, shifts: Floats) -> Floats:
        return np.maximum(self.volume - np.abs(shifts[:, 0]), 0.0)

    def set_covariance_table(self, max_shift: float) -> Floats:
        shifts = np.linspace(0, max_shift, _TABULATED_LENGTHS)[:, None]
        # A line has only the angles 0 and pi, which give the same values.
        return np.tile(self.set_covariance(shifts), (2, 1))

    def fourier_transform(self, k: Floats) -> NDArray[Any]:
        wavenumbers = k[..., 0]
        centre = self.origin[0] + self.volume / 2
        return np.exp(-1j * wavenumbers * centre) * np.sinc(wavenumbers * self.volume / (2 * math.pi))

    def __str__(self) -> str:
        text = f"a transect from {self.origin[0]:.10g} to {self.origin[0] + self.volume:.10g}"
        return f"{text}, with walls" if self.has_walls else text
