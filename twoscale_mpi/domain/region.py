"""Regions: domains with an edge, such as a surveyed plot or an arena. `transect` and `polygon` give the shapes."""

import copy
import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.periodic import PaddedBox
from twoscale_mpi.model.neighbourhood import shell_volumes
from twoscale_mpi.numerics.arrays import Floats

_MAX_POINTS_PER_DRAW = 2**22
_QUADRATURE_SHELLS_PER_BIN = 8


class Region(Domain):
    """A bounded domain. Its shape is stored relative to `origin`, so that large map coordinates lose no precision.

    Attributes:
        fills_bounding_box: Whether it is a rectangle along the axes, or an interval.
        segments: The straight pieces of its edge, as rows of (x0, y0, x1, y1) relative to `origin`. 1D has none.
    """

    is_periodic = False
    fills_bounding_box: bool
    segments: Floats

    def with_walls(self, has_walls: bool = True) -> Self:
        """Returns the same shape as an arena, whose edge reflects the organisms; or with False, as an open region."""
        arena = copy.copy(self)
        arena.has_walls = has_walls
        return arena

    @property
    def tolerance(self) -> float:
        return 1e-9 * max(self.sides) + 4 * math.ulp(float(np.abs(self.origin).max()))

    def minimum_image(self, displacements: Floats) -> Floats:
        return displacements

    def wrap(self, positions: Floats) -> Floats:
        return positions

    def contains_with_edge(self, positions: Floats) -> NDArray[np.bool_]:
        """Returns whether each position is inside, or on the edge to within round-off. `contains` is faster."""
        is_inside = self.contains(positions)
        is_inside[~is_inside] = self.distance_to_edge(positions[~is_inside], self.tolerance) >= -self.tolerance
        return is_inside

    def nudged_inside(self, positions: Floats) -> Floats:
        """Returns the positions, with those that round-off has put just beyond the edge moved in."""
        return np.clip(positions, self.origin, self.origin + self.sides)

    def sample_uniform(self, count: int, random: np.random.Generator) -> Floats:
        """Draws points in the bounding box, and rejects those outside the region."""
        acceptance_rate = self.volume / math.prod(self.sides)
        accepted = np.empty((0, self.dim))
        while len(accepted) < count:
            # A few spare points make a second draw rare.
            wanted = math.ceil(1.05 * (count - len(accepted)) / acceptance_rate) + 16
            drawn = random.random((min(wanted, _MAX_POINTS_PER_DRAW), self.dim)) * self.sides + self.origin
            if not self.fills_bounding_box:
                drawn = drawn[self.contains(drawn)]
            accepted = np.concatenate([accepted, drawn])
        return accepted[:count]

    def kd_tree(self, positions: Floats) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(positions - self.origin)

    def pair_distance_probabilities(self, bin_edges: Floats) -> Floats:
        """Integrates the isotropic set covariance over each bin's shell, by the midpoint rule."""
        max_shift = float(bin_edges[-1])
        # The table's last angle repeats its first.
        isotropic = self.set_covariance_table(max_shift)[:-1].mean(axis=0)
        tabulated_lengths = np.linspace(0, max_shift, len(isotropic))
        fine_edges = np.linspace(bin_edges[:-1], bin_edges[1:], _QUADRATURE_SHELLS_PER_BIN + 1, axis=1)
        midpoints = (fine_edges[:, 1:] + fine_edges[:, :-1]) / 2
        integrands = np.interp(midpoints, tabulated_lengths, isotropic) * shell_volumes(fine_edges, self.dim)
        return integrands.sum(axis=1) / self.volume**2

    def periodic_embedding(self, margin: float) -> PaddedBox:
        return PaddedBox.around(self, np.where(self.periodic_axes, 0.0, margin))

    @abstractmethod
    def set_covariance(self, shifts: Floats) -> Floats:
        """Returns, for each shift, the volume that the region shares with a copy of itself moved by that shift."""

    @abstractmethod
    def set_covariance_table(self, max_shift: float) -> Floats:
        """Returns the set covariance on a polar grid, indexed [angle, length].

        The angles run from 0 to pi and the lengths from 0 to `max_shift`, evenly and with both ends included.
        """

    @abstractmethod
    def fourier_transform(self, k: Floats) -> NDArray[Any]:
        """Returns the mean of exp(-i k.r) over the region, for nonzero wavevectors of shape (..., dim)."""
