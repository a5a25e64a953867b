"""Defines the periodic box, which is the domain of a simulation without walls."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.model.neighbourhood import shell_volumes
from twoscale_mpi.numerics.arrays import Floats


class PeriodicBox(Domain):
    """A box from 0 to `sides`, whose opposite sides are joined."""

    is_periodic = True

    def __init__(self, sides: tuple[float, ...]) -> None:
        self.origin = np.zeros(len(sides))
        self.sides = sides
        self.volume = math.prod(sides)

    @property
    def max_distance(self) -> float:
        return self.max_radius

    def minimum_image(self, displacements: Floats) -> Floats:
        return displacements - np.multiply(self.sides, np.rint(displacements / self.sides))

    def wrap(self, positions: Floats) -> Floats:
        # The first remainder of a tiny negative number rounds to the side itself. The second makes that 0.
        return positions % self.sides % self.sides

    def contains(self, positions: Floats) -> NDArray[np.bool_]:
        return np.ones(len(positions), bool)

    def distance_to_edge(self, positions: Floats, cutoff: float) -> Floats:
        return np.full(len(positions), math.inf)

    def sample_uniform(self, count: int, random: np.random.Generator) -> Floats:
        return random.random((count, self.dim)) * self.sides

    def kd_tree(self, positions: Floats) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.wrap(positions), boxsize=self.sides)

    def pair_distance_probabilities(self, bin_edges: Floats) -> Floats:
        return shell_volumes(bin_edges, self.dim) / self.volume

    def periodic_embedding(self, margin: float) -> "PeriodicBox":
        return self

    def __str__(self) -> str:
        sides = " x ".join(f"{side:g}" for side in self.sides)
        return f"a periodic box of {sides}"


class PaddedBox(PeriodicBox):
    """A periodic box that is empty except for a window, which is given in the box's coordinates."""

    def __init__(self, sides: tuple[float, ...], window: Domain) -> None:
        super().__init__(sides)
        self._window = window

    @classmethod
    def around(cls, region: Domain, margins: Floats) -> "PaddedBox":
        """Returns the box that holds a region, with these margins before and after it along the axes."""
        return cls(tuple((region.sides + 2 * margins).tolist()), window=region.moved_to(margins))

    @property
    def window(self) -> Domain:
        return self._window
