"""One state of a run, as users see it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.solver import Source
from twoscale_mpi.storage.piece import row_ranges


@dataclass(frozen=True)
class Arrays:
    """A state that is in memory."""

    columns: Mapping[str, NDArray[Any]]
    time: float = 0.0
    step: int = 0
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        return {name: values.shape for name, values in self.columns.items()}

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        values = self.columns[column][start:stop]
        return np.array(values, np.float64 if column in ("positions", "density") else None, order="C")


class Frame:
    """Each array is read when it is first used. Row i of a particle array is particle i."""

    def __init__(self, source: Source, box: tuple[float, ...], R_s: float) -> None:
        self._source = source
        self.time: float = source.time
        self.step: int = source.step
        self.box = box
        self.R_s = R_s  # sets the scale of the analysis
        self.shapes = source.shapes  # of the arrays that this frame has, by name

    @property
    def has_particles(self) -> bool:
        return "positions" in self.shapes

    @cached_property
    def positions(self) -> NDArray[np.float64]:
        """(N, dim), within the box."""
        return self._whole("positions")

    @cached_property
    def images(self) -> NDArray[np.int32]:
        """(N, dim): net crossings of the box, so that positions + images * box is unwrapped."""
        return self._whole("images")

    @cached_property
    def n_short(self) -> NDArray[np.int32]:
        """Neighbours within R_s, as they enter g."""
        return self._whole("n_short")

    @cached_property
    def n_long(self) -> NDArray[np.int32]:
        """Neighbours within R_l, as they enter g."""
        return self._whole("n_long")

    @cached_property
    def density(self) -> NDArray[np.float64]:
        """(nx, ny) or (nx,), at the cells' centres."""
        return self._whole("density")

    @cached_property
    def mobility(self) -> NDArray[np.float64]:
        """g of this frame's own state, for each particle or cell."""
        return self._whole("mobility")

    def chunks(self, name: str) -> Iterator[tuple[int, NDArray[Any]]]:
        """The array as (first row, rows), a few megabytes at a time, for frames too large for memory."""
        shape = self._shape(name)
        # All of a particle frame's arrays are cut at the same rows.
        for start, stop in row_ranges((shape[0], 4) if self.has_particles else shape, 0, shape[0]):
            yield start, self._source.read(name, start, stop)

    def _whole(self, name: str) -> NDArray[Any]:
        return self._source.read(name, 0, self._shape(name)[0])

    def _shape(self, name: str) -> tuple[int, ...]:
        if name not in self.shapes:
            raise AttributeError(f"this frame has no {name}; it has {', '.join(self.shapes)}")
        return self.shapes[name]

    def __repr__(self) -> str:
        return f"<Frame at t = {self.time:g}: {', '.join(self.shapes)}>"
