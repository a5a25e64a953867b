"""A frame as the package's own code sees it: with its domain, and with its rows divided among MPI ranks."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.densities import Neighbourhoods
from twoscale_mpi.state.kinds import COUNT_COLUMNS, DENSITY_COLUMNS, LOCAL_POSITIONS, kind_of
from twoscale_mpi.state.source import Source, row_ranges


class Provenance(NamedTuple):
    """What is known of how a user's own data was recorded.

    Attributes:
        unit: The unit of length, such as "m", or None if it is unknown.
        projection: The pyproj transformer that has made the positions from the file's coordinates, if any.
        recorded: If there is one, the positions in the file's coordinates.
    """

    unit: str | None = None
    projection: Any = None
    recorded: Any = None


class DistributedFrame:
    """One state, read on demand. Measuring or drawing it is collective over its `team`, which is at first one rank.

    Attributes:
        R_s: The radius of the short-range neighbourhood, which sets the length scale of the analysis.
        stage_start: For a frame of a run, the time of the last change of parameters before it; otherwise 0.
        provenance: For a user's own data, how it was recorded. It is None for the result of a simulation.
        shapes: The shape of each whole column, by name.
        row_edges: Rank r of the team owns the rows from `row_edges[r]` up to `row_edges[r + 1]`.
    """

    def __init__(
        self,
        source: Source,
        domain: Domain,
        R_s: float,
        stage_start: float = 0.0,
        provenance: Provenance | None = None,
        neighbourhoods: Neighbourhoods | None = None,
    ) -> None:
        self._source = source
        self.provenance = provenance
        self._neighbourhoods = neighbourhoods
        self.domain = domain
        self.R_s = R_s
        self.stage_start = stage_start
        self.time = source.time
        self.step = source.step
        self.shapes = {name: shape for name, shape in source.shapes.items() if name != LOCAL_POSITIONS}
        self.kind = kind_of(self.shapes)
        self.team = Team()
        self.row_edges = [0, self.shapes[self.kind.column][0]]

    def shared_among(self, team: Team, row_edges: list[int] | None = None) -> "DistributedFrame":
        """Returns this frame with its rows divided among the ranks of a team, by default evenly."""
        shared = copy.copy(self)
        shared.team = team
        shared.row_edges = row_edges or team.block_edges(self.row_edges[-1]).tolist()
        return shared

    def on_one_rank(self) -> "DistributedFrame":
        """Returns this frame with all its rows on the calling rank."""
        return self.shared_among(Team())

    @property
    def has_particles(self) -> bool:
        return self.kind.is_discrete

    @property
    def particle_count(self) -> int:
        """The number of particles on all ranks together, which is 0 for a density."""
        return self.row_edges[-1] if self.has_particles else 0

    @property
    def grid(self) -> tuple[int, ...] | None:
        """A density's number of cells along each axis, or None for particles."""
        return self.kind.grid(self.shapes[self.kind.column])

    @cached_property
    def positions(self) -> NDArray[np.float64]:
        """The positions of all particles, not only of this rank's."""
        return self.read_whole("positions")

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        """Returns any rows of a column, whichever rank owns them."""
        if column not in DENSITY_COLUMNS or column in self.shapes:
            return self._source.read(column, start, stop)
        assert self._neighbourhoods is not None
        which_radius = DENSITY_COLUMNS.index(column)
        if self.grid:
            return self._neighbourhoods.convolved(self.read_whole("density"), self.domain, which_radius)[start:stop]
        kernel, radii = self._neighbourhoods
        counts = self._source.read(COUNT_COLUMNS[which_radius], start, stop)
        return counts / kernel.volume(radii[which_radius], self.domain.dim)

    def read_whole(self, column: str) -> NDArray[Any]:
        return self.read(column, 0, self._shape_of(column)[0])

    def chunks(self, column: str) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yields this rank's rows in chunks, each with the index of its first row. All columns are cut alike."""
        chunk_shape = self.kind.chunk_shape(self._shape_of(column))
        rank = self.team.rank
        # A convolution takes the whole density, so it is made only once.
        whole = self.read_whole(column) if self.grid and column in DENSITY_COLUMNS else None
        for start, stop in row_ranges(chunk_shape, self.row_edges[rank], self.row_edges[rank + 1]):
            yield start, self.read(column, start, stop) if whole is None else whole[start:stop]

    def _shape_of(self, column: str) -> tuple[int, ...]:
        if column in DENSITY_COLUMNS and self._neighbourhoods:
            return self.shapes["mobility"]
        if column not in self.shapes:
            raise AttributeError(f"this frame has no {column}; it has {', '.join(self.shapes)}")
        return self.shapes[column]
