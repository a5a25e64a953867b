"""Kernels: how much an organism senses a neighbour at the relative distance s = r / R.

A kernel's *shape* is a function of s that is 0 beyond s = 1, and whose largest value is 1. The density that an organism
senses is the sum of the shape over its neighbours, divided by the shape's integral. The paper's kernel is the top-hat,
whose shape is 1. Every other kernel is called *smooth* here, even if a user's own has a jump.

G(k) is the Fourier transform of the kernel, scaled so that G(0) = 1. In 2D it equals the 1D transform of the kernel's
projection onto a line (the projection-slice theorem), so one FFT tabulates it for any shape.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.model.neighbourhood import ball_transform, ball_volume
from twoscale_mpi.numerics.arrays import Floats

# A user's shape is sampled at the ends of this many intervals, and is linear within each.
TABLE_INTERVALS = 4096
TABLE_UNIT = 2**24  # The samples are whole multiples of 1 over this, so that a run can store them exactly.

_PROJECTION_NODES = 512
_ZERO_PADDING = 128
_KR_SPACING = 2 * math.pi / _ZERO_PADDING
_MAX_KR_OF_ENVELOPE = 500
_ENVELOPE_MARGIN = 1.05
_REPEATABLE_DIGITS = 12  # An integral is rounded to these, since its last bits differ between machines.


class Envelope(NamedTuple):
    """A bound on a kernel's transform: |G(k)| <= amplitude / (kR)^exponent."""

    amplitude: float
    exponent: float


_TOP_HAT_ENVELOPES = {1: Envelope(1.0, 1.0), 2: Envelope(1.66, 1.5)}


def _bump(s: Floats) -> Floats:
    return np.exp(1 - 1 / np.maximum(1 - s * s, 1e-300))


_BUILT_IN_SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "top-hat": np.ones_like,
    "cone": lambda s: 1 - s,
    "parabola": lambda s: 1 - s * s,
    "bump": _bump,
}


@dataclass(frozen=True)
class Kernel:
    """A built-in kernel, or a user's own.

    Attributes:
        name: A built-in kernel's name, or what messages call a user's.
        samples: A user's shape at evenly spaced s from 0 to 1, times `TABLE_UNIT`. A built-in kernel has none.
    """

    name: str
    samples: tuple[int, ...] = field(default=(), repr=False)

    @property
    def is_smooth(self) -> bool:
        return self.name != "top-hat"

    def shape(self, s: ArrayLike) -> Floats:
        """Returns the shape at relative distances from 0 to 1."""
        distances = np.asarray(s, float)
        if not self.samples:
            return _BUILT_IN_SHAPES[self.name](distances)
        return np.interp(distances, np.linspace(0, 1, len(self.samples)), self.samples) / TABLE_UNIT

    def mean(self, dim: int) -> float:
        """Returns the mean of the shape over a neighbourhood."""
        return _moment(self, dim, 0)

    def volume(self, radius: float, dim: int) -> float:
        """Returns the integral of the shape over a neighbourhood. A sum of the shape over this is a density."""
        return ball_volume(radius, dim) * self.mean(dim)

    def rms_distance(self, dim: int) -> float:
        """Returns the root mean square of s, weighted by the shape. Kernels with equal R times this act much alike."""
        return math.sqrt(_moment(self, dim, 2) / self.mean(dim))

    def transform(self, k: ArrayLike, radius: float, dim: int) -> Floats:
        """Returns G(k). That of a smooth kernel is interpolated in its table, by a cubic through four entries."""
        if not self.is_smooth:
            return ball_transform(k, radius, dim)
        table = _transform_table(self, dim)
        position = np.minimum(np.abs(np.asarray(k, float)) * (radius / _KR_SPACING), len(table) - 3)
        index = position.astype(np.intp)
        t = position - index
        # G is even, so the entry before the first is the second.
        outer = (t + 1) * table[index + 2] - (t - 2) * table[np.abs(index - 1)]
        inner = (t - 1) * table[index] - t * table[index + 1]
        return t * (t - 1) / 6 * outer + (t + 1) * (t - 2) / 2 * inner

    def envelope(self, dim: int) -> Envelope:
        top_hat_envelope = _TOP_HAT_ENVELOPES[dim]
        if not self.is_smooth:
            return top_hat_envelope
        kR = np.arange(0, _MAX_KR_OF_ENVELOPE, _KR_SPACING)
        amplitudes = np.abs(_transform_table(self, dim)[: len(kR)]) * kR**top_hat_envelope.exponent
        return top_hat_envelope._replace(amplitude=_ENVELOPE_MARGIN * float(amplitudes.max()))


TOP_HAT = Kernel("top-hat")


@functools.lru_cache(maxsize=64)
def _moment(kernel: Kernel, dim: int, power: int) -> float:
    """Returns the mean of the shape times s^power over the unit ball, by Simpson's rule."""
    s = np.linspace(0, 1, 2 * TABLE_INTERVALS + 1)
    values = dim * s ** (dim - 1 + power) * kernel.shape(s)
    integral = (values[:-1:2] + 4 * values[1::2] + values[2::2]).sum() / (6 * TABLE_INTERVALS)
    return float(f"{integral:.{_REPEATABLE_DIGITS}g}")


@functools.lru_cache(maxsize=16)
def _transform_table(kernel: Kernel, dim: int) -> Floats:
    """Returns G at the multiples of `_KR_SPACING`."""
    x = np.linspace(0, 1, TABLE_INTERVALS + 1)
    if dim == 1:
        projection = kernel.shape(x)
    else:
        # Each chord of the disc is integrated from its middle to its end, by Gauss-Legendre quadrature.
        nodes, weights = np.polynomial.legendre.leggauss(_PROJECTION_NODES)
        half_chords = np.sqrt(1 - x * x)
        distances = np.hypot(x[:, None], np.outer(half_chords, (nodes + 1) / 2))
        projection = half_chords * (kernel.shape(np.minimum(distances, 1.0)) * weights).sum(axis=1)
    projection[[0, -1]] /= 2  # These are the ends of the trapezoidal rule.
    transform = np.fft.rfft(projection, _ZERO_PADDING * TABLE_INTERVALS).real
    return transform / transform[0]
