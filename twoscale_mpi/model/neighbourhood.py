"""The neighbourhood of radius R: a disc in 2D, an interval in 1D."""

import math

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.numerics.arrays import Floats


def ball_volume(radius: float, dim: int) -> float:
    """pi R^2, or 2 R in 1D."""
    return math.pi * radius * radius if dim == 2 else 2.0 * radius


def shell_volumes(edges: Floats, dim: int) -> Floats:
    """Between each two of these radii."""
    return np.diff(math.pi * edges**2 if dim == 2 else 2 * edges)


def ball_transform(k: ArrayLike, radius: float, dim: int) -> Floats:
    """Fourier transform of the normalised neighbourhood: 2 J1(kR) / (kR), or sin(kR) / (kR) in 1D."""
    x = np.abs(np.asarray(k, dtype=float)) * radius
    if dim == 1:
        return np.sinc(x / math.pi)
    from scipy.special import j1

    return np.divide(2.0 * j1(x), x, out=np.ones_like(x), where=x > 0)
