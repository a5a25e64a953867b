"""The densities rho_s and rho_l of a simulated frame that does not store them.

For particles with the top-hat kernel they follow from the counts. For a density they are the same convolutions as the
continuum solver makes, here on one rank.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.raster import padded_grid
from twoscale_mpi.model.kernels import Kernel
from twoscale_mpi.numerics.arrays import Floats


class Neighbourhoods(NamedTuple):
    """How the organisms of a run sense their neighbours."""

    kernel: Kernel
    radii: tuple[float, float]

    def convolved(self, density: Floats, domain: Domain, which_radius: int) -> Floats:
        grid = padded_grid(domain, density.shape, self.radii[1])
        axes = range(domain.dim)
        cell_sides = np.divide(domain.sides, density.shape)
        frequencies = [np.fft.fftfreq(cells, side) for cells, side in zip(grid[:-1], cell_sides, strict=False)]
        frequencies.append(np.fft.rfftfreq(grid[-1], cell_sides[-1]))
        k = 2 * math.pi * np.sqrt(sum(np.square(along_axis) for along_axis in np.ix_(*frequencies)))
        spectrum = np.fft.rfftn(density, grid, axes) * self.kernel.transform(k, self.radii[which_radius], domain.dim)
        return np.fft.irfftn(spectrum, grid, axes)[tuple(map(slice, density.shape))]
