"""One state of a run, as users see it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.clock import format_time
from twoscale_mpi.state.distributed import DistributedFrame


class Frame:
    """One state: particles, or a density. `Simulation`, `open_run` and `load_frame` give frames.

    Each array is read when it is first used, and row i of a particle array is particle i. Asking for an array that
    a frame does not have raises AttributeError. Lengths and times are in the case's units.

    Attributes:
        time: The time of this state.
        step: The number of steps, or of jumps, that led to it.
        box: The sides of its periodic box, or of its region's or arena's bounds.

    Example:
        >>> frame = ts.Simulation("spots").frame()
        >>> frame
        <Frame at t = 0: 10,000 particles in a periodic box of 1 x 1; positions, images, n_short, n_long, mobility>
        >>> bool(frame.n_short.mean() < frame.n_long.mean())
        True
    """

    def __init__(self, distributed: DistributedFrame) -> None:
        self._distributed = distributed
        self.time: float = distributed.time
        self.step: int = distributed.step
        self.box: tuple[float, ...] = distributed.domain.sides

    @property
    def R_s(self) -> float:
        """The radius of the short-range neighbourhood, which sets the length scale of the analysis."""
        return self._distributed.R_s

    @R_s.setter
    def R_s(self, radius: float) -> None:
        self._distributed.R_s = radius

    @property
    def has_particles(self) -> bool:
        """Whether it holds particles, and not a density."""
        return self._distributed.has_particles

    @cached_property
    def positions(self) -> NDArray[np.float64]:
        """The positions of the particles, of shape (N, dim), within the box or the region."""
        return self._distributed.positions

    @cached_property
    def images(self) -> NDArray[np.int32]:
        """Each particle's net crossings of the box, of shape (N, dim). `positions + images * box` is unwrapped."""
        return self._distributed.read_whole("images")

    @cached_property
    def n_short(self) -> NDArray[np.int32]:
        """Each particle's number of neighbours within R_s. It includes the particle if `model.count_self` is set."""
        return self._distributed.read_whole("n_short")

    @cached_property
    def n_long(self) -> NDArray[np.int32]:
        """Each particle's number of neighbours within R_l. It includes the particle if `model.count_self` is set."""
        return self._distributed.read_whole("n_long")

    @cached_property
    def rho_s(self) -> NDArray[np.float64]:
        """The density that each particle or cell senses within R_s, through the model's kernel."""
        return self._distributed.read_whole("rho_s")

    @cached_property
    def rho_l(self) -> NDArray[np.float64]:
        """The density that each particle or cell senses within R_l, through the model's kernel."""
        return self._distributed.read_whole("rho_l")

    @cached_property
    def density(self) -> NDArray[np.float64]:
        """The density at the cells' centres, of shape (nx, ny) or (nx,), in organisms per unit of area or length.

        In an arena the cells cover its bounding box, and those outside the walls have a density and a mobility of 0.
        """
        return self._distributed.read_whole("density")

    @cached_property
    def mobility(self) -> NDArray[np.float64]:
        """The response g = D / D0 of each particle or cell, computed from this frame's own state."""
        return self._distributed.read_whole("mobility")

    def chunks(self, name: str) -> Iterator[tuple[int, NDArray[Any]]]:
        """Reads an array a few megabytes at a time, for frames too large for memory.

        Args:
            name: The name of the array, such as "positions" or "density".

        Returns:
            An iterator of (the number of the first row, the rows). All of a frame's arrays are cut at the same rows.

        Example:
            >>> sum(len(rows) for _, rows in ts.Simulation("spots").frame().chunks("mobility"))
            10000
        """
        return self._distributed.on_one_rank().chunks(name)

    def __repr__(self) -> str:
        frame = self._distributed
        size = frame.kind.describe(frame.shapes[frame.kind.column])
        return f"<Frame at t = {format_time(self.time)}: {size} in {frame.domain}; {', '.join(frame.shapes)}>"


def distributed(frame: Frame) -> DistributedFrame:
    """Returns the private view behind a frame, which is what measurements, pictures and exports work on."""
    return frame._distributed
