"""A channel: a rectangle that has walls along one axis, and is periodic along the other."""

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.numerics.arrays import Floats


class Channel(PolygonRegion):
    """The rectangle from 0 to `sides`.

    Statistics of pairs treat it as a plain rectangle. They leave out the pairs across its joined ends, and their edge
    correction allows for that.
    """

    has_walls = True

    def __init__(self, sides: tuple[float, ...], walled_axis: int) -> None:
        import shapely

        super().__init__(shapely.box(0.0, 0.0, *sides))
        self._walled_axis = walled_axis
        self._periodic_axis = 1 - walled_axis

    @property
    def periodic_axes(self) -> tuple[bool, ...]:
        return self._periodic_axis == 0, self._periodic_axis == 1

    def minimum_image(self, displacements: Floats) -> Floats:
        turns = np.rint(displacements / self.sides) * self.periodic_axes
        return displacements - turns * self.sides

    def wrap(self, positions: Floats) -> Floats:
        return np.where(self.periodic_axes, positions % self.sides % self.sides, positions)

    def contains(self, positions: Floats) -> NDArray[np.bool_]:
        return self.distance_to_edge(positions, 0.0) >= 0

    def distance_to_edge(self, positions: Floats, cutoff: float) -> Floats:
        across = positions[:, self._walled_axis] - self.origin[self._walled_axis]
        return np.minimum(across, self.sides[self._walled_axis] - across)

    def __str__(self) -> str:
        name = "xy"[self._walled_axis]
        width, height = self.sides
        return f"a channel of {width:g} x {height:g}, with walls at {name} = 0 and {self.sides[self._walled_axis]:g}"
