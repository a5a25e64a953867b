"""A frame of either solver as a density on a grid of bounded size."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage.frame import Frame, grid_of

MOST_CELLS = 3072**2
_CELLS_PER_R_S = 6
_SMOOTHING_IN_R_S = 0.2


@dataclass(frozen=True)
class Patch:
    """The whole box if it fits in MOST_CELLS; otherwise its corner at the origin."""

    mass: NDArray[np.float32]  # in each cell
    spacing: tuple[float, ...]
    is_periodic: tuple[bool, ...]  # along each axis: whether the patch spans the box
    smoothing: float

    @property
    def sides(self) -> Floats:
        return np.multiply(self.mass.shape, self.spacing)

    @property
    def mean(self) -> float:
        """Mass per cell."""
        return float(self.mass.mean(dtype=np.float64))

    def smoothed(self, values: NDArray[np.float32] | None = None) -> NDArray[np.float32]:
        """Blurred enough to join a ring of particles, and too little to join two rings."""
        modes = ["wrap" if periodic else "reflect" for periodic in self.is_periodic]
        sigmas = [self.smoothing / step for step in self.spacing]
        blurred: NDArray[np.float32] = ndimage.gaussian_filter(
            self.mass if values is None else values, sigmas, mode=modes
        )
        return blurred


def patch_of(frame: Frame, team: Team | None = None) -> Patch:
    """With a `team`, each rank's frame has its share of the rows."""
    grid = grid_of(frame) or tuple(math.ceil(side / frame.R_s * _CELLS_PER_R_S) for side in frame.box)
    spacing = tuple(side / cells for side, cells in zip(frame.box, grid, strict=True))
    longest = MOST_CELLS if len(grid) == 1 else max(math.isqrt(MOST_CELLS), MOST_CELLS // min(grid))
    shape = tuple(min(cells, longest) for cells in grid)
    mass = np.zeros(shape, np.float32)
    frame.kind.deposit(frame.chunks(frame.kind.column), grid, spacing, mass)
    is_periodic = tuple(kept == cells for kept, cells in zip(shape, grid, strict=True))
    return Patch(team.sum(mass) if team else mass, spacing, is_periodic, _SMOOTHING_IN_R_S * frame.R_s)


def shell_volumes(edges: Floats, dim: int) -> Floats:
    return np.diff(math.pi * edges**2 if dim == 2 else 2 * edges)
