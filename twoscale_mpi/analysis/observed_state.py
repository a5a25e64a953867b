"""The state of a running simulation, as the observables see it, with the results that several of them share.

A state is a few named arrays, its *columns*. A *row* of them is one particle, or a density's cells at one x.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.embedding import embed_in_periodic_box
from twoscale_mpi.analysis.points import SlabPoints
from twoscale_mpi.analysis.spectra.modes import modes_of_frame
from twoscale_mpi.analysis.spectra.peaks import peak_wavenumber
from twoscale_mpi.analysis.spectra.shells import Shells
from twoscale_mpi.analysis.spectra.transform import measure_shells
from twoscale_mpi.case.schedule import is_very_long_run
from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.raster import cells_inside, count_cells_inside
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.protocol import Batch, Snapshot
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.source import row_ranges
from twoscale_mpi.storage.state_file import StateFile

# The median of the mobility g comes from a histogram of log10 g, which ranks can add up. These limits are in log10 g.
# Half a bin, which is the largest error, is about 1% of g.
_MIN_LOG_MOBILITY = -300
_MAX_LOG_MOBILITY = 4
_BINS_PER_DECADE = 100
_MOBILITY_BINS = (_MAX_LOG_MOBILITY - _MIN_LOG_MOBILITY) * _BINS_PER_DECADE + 1


class ClusterStatistics(NamedTuple):
    cluster_count: int
    hollowness: float | None  # It runs from 0, if the mean round cluster is filled, to 1, if its core is empty.


class MobilityStatistics(NamedTuple):
    mean: float
    median: float


def records_clusters(case: Case) -> bool:
    """Returns whether a run records its clusters. By default, kinetic Monte Carlo and very long runs do."""
    return is_very_long_run(case) if case.output.clusters is None else case.output.clusters


class ObservedState:
    """This rank's rows of the state in memory. Its cached properties are collective.

    Attributes:
        initial_state: The stored state at t = 0, or None if there is none.
    """

    def __init__(self, team: Team, case: Case, snapshot: Snapshot, initial_state: StateFile | None) -> None:
        self.team = team
        self.case = case
        self.snapshot = snapshot
        self.initial_state = initial_state

    def rows(self, column: str) -> NDArray[Any]:
        """Returns this rank's rows of a column."""
        return self.snapshot.columns[column].rows()

    @cached_property
    def positions_or_density(self) -> Floats:
        return self.rows(self.case.kind.column)

    @cached_property
    def frame(self) -> DistributedFrame:
        """The positions or the density as an embedded frame, of which each rank can read only its own rows."""
        return self._frame_of(self.snapshot.block, self.positions_or_density)

    def _frame_of(self, block: tuple[int, int], rows: Floats) -> DistributedFrame:
        column = self.case.kind.column
        first_row, _ = block
        source = _OwnRowsSource(column, self.snapshot.columns[column].shape, first_row, rows)
        frame = DistributedFrame(source, self.case.domain.geometry, self.case.model.R_s)
        return embed_in_periodic_box(frame.shared_among(self.team, self.team.gather_block_edges(block)))

    @cached_property
    def outline(self) -> DistributedFrame:
        """A frame with the state's domain and size, whose rows cannot be read."""
        return self._frame_of(self.snapshot.block, np.empty(0))

    def position_batches(self) -> Iterator[tuple[Batch, Floats]]:
        """Yields the particles in batches, each with this rank's positions. A small state is a single batch."""
        if self.snapshot.batches is None:
            yield Batch(self.snapshot.block, self.snapshot.columns), self.positions_or_density
            return
        for batch in self.snapshot.batches():
            yield batch, batch.columns["positions"].rows()

    @cached_property
    def _shared_points(self) -> SlabPoints | None:
        """The particles in a cell list. It is large, so it is kept only if the clusters need it as well as S(k)."""
        if self.case.kind.is_discrete and records_clusters(self.case):
            return SlabPoints(self.frame)
        return None

    @cached_property
    def shells(self) -> Shells:
        """The structure factor S(k), averaged over shells of wavevectors that have about the same length."""
        modes = modes_of_frame(self.outline)
        if not self.case.kind.is_discrete:
            return measure_shells(modes, self.frame)
        if self._shared_points:
            return measure_shells(modes, self.outline, [self._shared_points])
        frames = (self._frame_of(batch.block, positions) for batch, positions in self.position_batches())
        return measure_shells(modes, self.outline, map(SlabPoints, frames))

    @cached_property
    def cluster_statistics(self) -> ClusterStatistics:
        """The number of clusters and their hollowness, as `analyze` finds them."""
        # These import SciPy, which is slow, and most runs do not need it.
        from twoscale_mpi.analysis.clusters.classification import classify
        from twoscale_mpi.analysis.clusters.profile import measure_profile
        from twoscale_mpi.analysis.clusters.smoothing import MassGrid

        spacing = 2 * math.pi / peak_wavenumber(self.shells)
        clusters = classify(MassGrid(self.frame, self._shared_points), spacing).clusters
        if not clusters:
            return ClusterStatistics(0, None)
        profile = measure_profile(self.frame, clusters, self._shared_points)
        return ClusterStatistics(len(clusters), profile.hollowness if profile else None)

    @cached_property
    def mean_density(self) -> float:
        """The mean of a density over the cells in the domain."""
        return float(self.team.sum(self.positions_or_density.sum())) / self.cell_count

    @property
    def cell_count(self) -> int:
        return count_cells_inside(self.case.domain.geometry, self.case.grid)

    def densities_inside(self) -> Iterator[Floats]:
        """Yields this rank's cells of a density in chunks, without those outside an arena."""
        density = self.positions_or_density
        domain = self.case.domain.geometry
        first_row, _ = self.snapshot.block
        for start, stop in row_ranges(density.shape, 0, len(density)):
            chunk = density[start:stop]
            if domain.has_walls:
                chunk = chunk[cells_inside(domain, self.case.grid, first_row + start, first_row + stop)]
            yield chunk

    @cached_property
    def mobility_statistics(self) -> MobilityStatistics:
        """The mean and the median of g over the organisms, so each cell of a density is weighted by its mass."""
        mobility = self.rows("mobility")
        histogram = np.zeros(_MOBILITY_BINS)
        weighted_sum = 0.0
        for start, stop in row_ranges(mobility.shape, 0, len(mobility)):
            g = mobility[start:stop].ravel()
            if self.case.kind.is_discrete:
                weights = None
                weighted_sum += float(np.sum(g))
            else:
                weights = self.positions_or_density[start:stop].ravel()
                weighted_sum += float(np.sum(g * weights))
            histogram += np.bincount(_mobility_bins(g), weights, _MOBILITY_BINS)

        cumulative = np.cumsum(self.team.sum(histogram))
        total_weight = cumulative[-1]
        median_bin = int(np.searchsorted(cumulative, total_weight / 2))
        # The first bin also holds every smaller g, down to 0.
        median = 10.0 ** (_MIN_LOG_MOBILITY + median_bin / _BINS_PER_DECADE) if median_bin > 0 else 0.0
        return MobilityStatistics(float(self.team.sum(weighted_sum) / total_weight), median)


def _mobility_bins(g: Floats) -> NDArray[np.intp]:
    logarithms = np.log10(np.clip(g, 10.0**_MIN_LOG_MOBILITY, 10.0**_MAX_LOG_MOBILITY))
    return np.rint((logarithms - _MIN_LOG_MOBILITY) * _BINS_PER_DECADE).astype(np.intp)


class _OwnRowsSource:
    """A `Source` with one column, of which it has only this rank's rows."""

    # A `Source` must have these two, which are only placeholders here.
    time = 0.0
    step = 0

    def __init__(self, column: str, whole_shape: tuple[int, ...], first_row: int, own_rows: NDArray[Any]) -> None:
        self.notes: dict[str, Any] = {}
        self.shapes = {column: whole_shape}
        self._first_row = first_row
        self._own_rows = own_rows

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        return self._own_rows[start - self._first_row : stop - self._first_row]
