"""Turns a survey into a standard position, so that its results depend neither on its angle nor on its origin.

The standard position has the smallest rectangle around the region along the axes, with its longer side along x and its
corner at the origin. Several turns give that, and the points decide among them.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.numerics.arrays import Floats

_MAX_GAP_IN_RECTANGLE = 1e-5  # A region that fills all but this share of its rectangle is taken to be that rectangle.
# The points' centre is brought nearest to this direction, which no symmetry of a rectangle maps onto itself.
_PREFERRED_DIRECTION = (math.cos(0.4), math.sin(0.4))


class Alignment(NamedTuple):
    """A rigid motion: an aligned position is (position - origin) @ rotation - shift."""

    origin: Floats
    rotation: Floats
    shift: Floats

    def apply(self, positions: Floats) -> Floats:
        return (positions - self.origin) @ self.rotation - self.shift

    def undo(self, aligned: Floats) -> Floats:
        return (aligned + self.shift) @ self.rotation.T + self.origin


def align(positions: Floats, domain: Domain) -> tuple[Alignment, Domain]:
    """Returns the motion to the standard position, and the domain there. A periodic box or a transect stays."""
    if not isinstance(domain, PolygonRegion):
        return Alignment(np.zeros(domain.dim), np.eye(domain.dim), np.zeros(domain.dim)), domain
    import shapely

    offset = (positions - domain.origin).mean(axis=0) - shapely.get_coordinates(domain.shape.centroid)[0]
    rotations = domain.rotations_to_smallest_rectangle
    rotation = rotations[np.argmax(offset @ rotations @ _PREFERRED_DIRECTION)]
    turned = shapely.transform(domain.shape, lambda vertices: vertices @ rotation)
    shift = np.array(turned.bounds[:2])
    shape = shapely.transform(turned, lambda vertices: vertices - shift)
    if shape.area > (1 - _MAX_GAP_IN_RECTANGLE) * shape.envelope.area:
        shape = shape.envelope
    return Alignment(domain.origin, rotation, shift), PolygonRegion(shape)
