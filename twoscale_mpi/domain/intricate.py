"""The Fourier transform and the set covariance of a polygon with very many edges, such as one with thousands of holes.

`polygon` computes both exactly, edge by edge or overlap by overlap, which would take hours here.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats

_GAUSS_POINTS = 3
_MAX_RADIANS_PER_PIECE = 1.5  # With three Gauss points, a wave's integral over such a piece is good to 1e-5.
_POINTS_PER_CHUNK = 8192
_PIXELS = 2**22


def edge_integrals(segments: Floats, k: Floats) -> NDArray[Any]:
    """Returns the integral of (k . outward normal) exp(-i k.r) along the edge, for wavevectors of shape (count, 2).

    The integral is by Gauss-Legendre quadrature. The wavevectors should lie on a grid, since the exponential is split
    into one factor for each axis, which turns the sum into a product of matrices.
    """
    starts = segments[:, :2]
    tangents = segments[:, 2:] - starts
    piece_counts = np.ceil(np.abs(tangents) @ np.abs(k).max(axis=0) / _MAX_RADIANS_PER_PIECE).clip(min=1).astype(int)
    owners = np.repeat(np.arange(len(segments)), piece_counts)
    piece_numbers = np.arange(len(owners)) - np.repeat(np.cumsum(piece_counts) - piece_counts, piece_counts)
    pieces = tangents[owners] / piece_counts[owners, None]
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    fractions = piece_numbers[:, None] + (nodes + 1) / 2
    points = (starts[owners, None] + fractions[..., None] * pieces[:, None]).reshape(-1, 2)
    normals = (pieces[:, None, ::-1] * (1, -1) * weights[:, None] / 2).reshape(-1, 2)

    k_x, x_indices = np.unique(k[:, 0], return_inverse=True)
    k_y, y_indices = np.unique(k[:, 1], return_inverse=True)
    sums = np.zeros((2, len(k_x), len(k_y)), complex)
    for start in range(0, len(points), _POINTS_PER_CHUNK):
        chunk = slice(start, start + _POINTS_PER_CHUNK)
        waves_x = np.exp(-1j * np.outer(k_x, points[chunk, 0]))
        waves_y = np.exp(-1j * np.outer(points[chunk, 1], k_y))
        for axis in range(2):
            sums[axis] += (waves_x * normals[chunk, axis]) @ waves_y
    integrals: NDArray[Any] = (k.T * sums[:, x_indices, y_indices]).sum(axis=0)
    return integrals


class PixelCovariance:
    """The set covariance of a shape, from the autocorrelation of an image of it with about four million pixels."""

    def __init__(self, shape: Any) -> None:
        """Takes a Shapely polygon whose bounds start at the origin."""
        import shapely
        from scipy import fft

        sides = np.array(shape.bounds[2:])
        pixels = np.ceil(sides * math.sqrt(_PIXELS / sides.prod())).astype(int)
        self._pixel_sides = sides / pixels
        x, y = ((np.arange(count) + 0.5) * side for count, side in zip(pixels, self._pixel_sides, strict=True))
        shapely.prepare(shape)
        image = shapely.intersects_xy(shape, x[:, None], y).astype(np.float32)
        # Padding to twice the size keeps a shifted copy from wrapping around.
        padded = [fft.next_fast_len(2 * count, real=True) for count in pixels]
        overlaps = fft.irfft2(np.abs(fft.rfft2(image, padded)) ** 2, padded)
        self._areas = overlaps * np.float32(shape.area / overlaps[0, 0])

    def __call__(self, shifts: Floats) -> Floats:
        from scipy import ndimage

        areas: Floats = ndimage.map_coordinates(self._areas, (shifts / self._pixel_sides).T, float, 1, "grid-wrap")
        return np.maximum(areas, 0.0)
