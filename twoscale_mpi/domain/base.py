"""The interface that every kind of domain has.

- A `PeriodicBox` has no edge, because its opposite sides are joined.
- A `Region` has an edge. It is open by default, as a surveyed plot is: organisms live beyond it, but are not seen.
  `with_walls()` makes it an arena, with nothing beyond the edge.
- A `Channel` is an arena whose ends along one axis are joined.
- A `PaddedBox` is a periodic box around a region, with an empty margin. It lets periodic kernels work on the region.

Code outside this package asks a domain for distances, wrapping and edges, and does not test its class.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats

if TYPE_CHECKING:
    from twoscale_mpi.domain.periodic import PeriodicBox

_MIN_ASPECT_RATIO_OF_BELT = 8


class Domain(ABC):
    """A space of one or two dimensions. Positions are arrays of shape (count, dim).

    Attributes:
        origin: The lower corner of its bounding box.
        sides: The sides of its bounding box.
        volume: Its area, or in 1D its length.
        is_periodic: Whether its opposite sides are joined along every axis.
        has_walls: Whether its edge reflects the organisms.
        crs: The map projection of its coordinates, as pyproj reads it; or None if it has no known place on the Earth.
    """

    origin: Floats
    sides: tuple[float, ...]
    volume: float
    is_periodic: bool
    has_walls: bool = False
    crs: str | None = None

    @property
    def dim(self) -> int:
        return len(self.sides)

    @property
    def periodic_axes(self) -> tuple[bool, ...]:
        """Whether its opposite sides are joined, along each axis."""
        return (self.is_periodic,) * self.dim

    @property
    def has_edge(self) -> bool:
        """Whether its `window` ends somewhere, as a region does and a plain periodic box does not."""
        return not self.window.is_periodic

    @property
    def is_open(self) -> bool:
        """Whether organisms can cross its edge, so that those near the edge may have unseen neighbours."""
        return self.has_edge and not self.has_walls

    @property
    def window(self) -> "Domain":
        """The observation window: the part in which organisms are recorded. It is the whole, except in a padded box."""
        return self

    @property
    def max_radius(self) -> float:
        """The radius of the largest neighbourhood that fits. In a periodic box, a larger one would overlap itself."""
        return min(self.sides) / 2

    @property
    def length(self) -> float:
        """The longer side of the smallest rectangle around the domain, at any angle."""
        return max(self.sides)

    @property
    def width(self) -> float:
        """The shorter side of that rectangle."""
        return min(self.sides)

    @property
    def is_belt(self) -> bool:
        """Whether it is a region so narrow that its width says nothing of the scales that it can show."""
        return self.has_edge and self.length >= _MIN_ASPECT_RATIO_OF_BELT * self.width

    @property
    def typical_side(self) -> float:
        """The length from which default scales follow: the width, or for a belt the side of a square as large."""
        return math.sqrt(self.volume) if self.is_belt else self.width

    @property
    def max_pair_distance(self) -> float:
        """The largest distance at which a pair correlation is measured. Along a belt it may exceed the width."""
        return self.max_radius if self.is_periodic else max(self.length / 2, self.max_radius)

    @property
    def max_distance(self) -> float:
        """The largest distance at which pairs of points can be counted."""
        return math.hypot(*self.sides)

    @property
    def tolerance(self) -> float:
        """How far outside the edge a point can lie through round-off alone."""
        return 0.0

    def moved_to(self, origin: Floats) -> Self:
        """Returns the same shape with its bounding box at another origin."""
        moved = copy.copy(self)
        moved.origin = origin
        return moved

    def on_map(self, crs: str | None) -> Self:
        """Returns the same shape, with its coordinates declared to be in this map projection."""
        placed = copy.copy(self)
        placed.crs = crs
        return placed

    def own_coordinates(self, positions: Floats, crs: Any) -> Floats:
        """Returns positions from another coordinate system in this domain's. If either has none, they are kept."""
        if crs is None or self.crs is None or crs == self.crs:
            return positions
        import pyproj

        return np.column_stack(pyproj.Transformer.from_crs(crs, self.crs, always_xy=True).transform(*positions.T))

    @abstractmethod
    def minimum_image(self, displacements: Floats) -> Floats:
        """Returns the shortest equivalents of these differences between positions."""

    @abstractmethod
    def wrap(self, positions: Floats) -> Floats:
        """Returns the positions brought back into the bounding box, along any axis that is periodic."""

    @abstractmethod
    def contains(self, positions: Floats) -> NDArray[np.bool_]:
        """Returns whether each position is inside. One exactly on the edge may count as either."""

    @abstractmethod
    def distance_to_edge(self, positions: Floats, cutoff: float) -> Floats:
        """Returns the signed distances, which are negative outside. One above `cutoff` may be given as infinity."""

    @abstractmethod
    def sample_uniform(self, count: int, random: np.random.Generator) -> Floats:
        """Returns independent, uniformly distributed positions."""

    @abstractmethod
    def kd_tree(self, positions: Floats) -> Any:
        """Returns a SciPy k-d tree that measures this domain's distances. Its `data` is relative to `origin`."""

    @abstractmethod
    def pair_distance_probabilities(self, bin_edges: Floats) -> Floats:
        """Returns the probability that the distance between two uniform points falls in each bin.

        The edges start at 0, and end within `max_pair_distance`.
        """

    @abstractmethod
    def periodic_embedding(self, margin: float) -> "PeriodicBox":
        """Returns a periodic box that holds this domain, with an empty margin beyond any edge."""
