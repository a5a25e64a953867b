"""A survey as it is tested: in a standard position, and with a way to record other points as it was recorded.

A test compares the survey with simulated points. Those must have been rounded as it was, and must repeat positions as
it does, or the recording alone would look like a pattern.

Positions repeat because of rounding, or because one organism has several rows, as a tree with several stems does.
Repeats that rounding cannot explain are *merged*, so that each position counts once. On a coarse grid the two causes
cannot be told apart. The simulated points are then given the survey's own numbers of points per position, unless those
are too uneven, or too evenly spaced, to come from repeated rows.
"""

import math
from collections.abc import Callable

import numpy as np

from twoscale_mpi.analysis.embedding import embed_in_periodic_box
from twoscale_mpi.analysis.point_patterns.alignment import align
from twoscale_mpi.analysis.point_patterns.rounding import grid_of
from twoscale_mpi.analysis.spectra.significance import significant_peak
from twoscale_mpi.analysis.spectra.structure_factor import measure_structure, shells_of
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.source import Arrays

Sampler = Callable[[int], Floats]  # It returns this many independent positions in the aligned domain.

_MAX_POINTS_PER_FINE_CELL = 0.1  # A grid is fine if its cells hold fewer points than this on average.
# Rounding explains the pairs at one position if they are at most this multiple of those one step apart, beyond chance.
_MAX_RATIO_TO_ADJACENT_PAIRS = 1.5
_STANDARD_DEVIATIONS_OF_CHANCE = 4
# These count the pairs at one position for each row, beyond chance. Two rows for every organism would give 0.5.
_MAX_PAIRS_FROM_REPEATS = 0.75
_MAX_PAIRS_FROM_REPEATS_IF_PERIODIC = 0.25
_TRIAL_DRAWS = 9
_EDGE_TOLERANCE_IN_STEPS = 0.05
_MAX_DRAWS_PER_POINT = 256
_MAX_UNDITHERED_STEP_IN_R_S = 0.25


class Survey:
    """The points of a frame on one rank, ready to be tested.

    Attributes:
        frame: The aligned survey, without the repeats that were merged.
        region: Its domain in its own coordinates.
        alignment: The motion from the survey's own coordinates to those of `frame`.
        grid: The grid that the positions were rounded to, in the survey's own coordinates, or None.
        repeated_points: The number of points that lie at the position of an earlier one.
        are_repeats_merged: Whether those were left out of `frame`.
        are_repeats_copied: Whether simulated points get the survey's own numbers of points per position.
        needs_dither: Whether the grid is so coarse that each of its points would pass for a cluster.
    """

    def __init__(self, given: DistributedFrame) -> None:
        positions = given.positions
        self.grid = grid_of(given)
        self._has_cells = self.grid is not None and bool(self.grid.is_rounded.all())
        cells = self.grid.nearest_indices(positions) if self.grid and self._has_cells else positions
        first_rows, multiplicities = _distinct_rows(cells)
        self.repeated_points = len(positions) - len(first_rows)
        self.are_repeats_merged = self.repeated_points > 0 and len(first_rows) > 1
        if self.are_repeats_merged and self._has_cells:
            self.are_repeats_merged = self._are_repeats_beyond_rounding(cells[first_rows], multiplicities, given)
        if self.are_repeats_merged:
            positions = positions[first_rows]
            multiplicities = np.ones_like(multiplicities)

        self.region = given.domain
        self.alignment, domain = align(positions, given.domain)
        source = Arrays({"positions": self.alignment.apply(positions)}, given.time, given.step)
        self.frame = DistributedFrame(source, domain, given.R_s, provenance=given.provenance)
        self._multiplicities = np.sort(multiplicities)
        is_rounded_to_cells = self._has_cells and not self._has_fewer_repeats_than_chance(len(multiplicities))
        self.needs_dither = is_rounded_to_cells and self.rounding_step > _MAX_UNDITHERED_STEP_IN_R_S * given.R_s
        self.are_repeats_copied = is_rounded_to_cells and not self._has_clusters_within_cells()

    @property
    def rounding_step(self) -> float:
        """The longest step of the grid, or 0 if there is none."""
        return float(self.grid.steps.max()) if self.grid else 0.0

    def _are_repeats_beyond_rounding(self, cells: Floats, multiplicities: Ids, given: DistributedFrame) -> bool:
        from scipy.spatial import cKDTree

        assert self.grid is not None
        if self.grid.steps.prod() * len(cells) / given.domain.volume > _MAX_POINTS_PER_FINE_CELL:
            return False
        first, second = cKDTree(cells).query_pairs(1.01, output_type="ndarray").T
        adjacent_pairs = np.sum(multiplicities[first] * multiplicities[second]) / (2 * given.domain.dim)
        coincident_pairs = np.sum(multiplicities * (multiplicities - 1)) / 2
        expected = _MAX_RATIO_TO_ADJACENT_PAIRS * adjacent_pairs
        return bool(coincident_pairs > expected + _STANDARD_DEVIATIONS_OF_CHANCE * math.sqrt(expected))

    def _has_fewer_repeats_than_chance(self, distinct_count: int) -> bool:
        """Returns whether the points avoid sharing a position, as those of a planted lattice do."""
        count = self.frame.particle_count
        if self.are_repeats_merged or self.rounding_step**self.frame.domain.dim * count < (
            _MAX_POINTS_PER_FINE_CELL * self.frame.domain.volume
        ):
            return False
        random = np.random.default_rng(0)
        draws = (self._draw_rounded(self.uniform_sampler(random), count) for _ in range(_TRIAL_DRAWS))
        by_chance = np.mean([len(_distinct_rows(draw)[0]) for draw in draws])
        return bool(distinct_count > by_chance + _STANDARD_DEVIATIONS_OF_CHANCE * math.sqrt(by_chance) / 2)

    def _has_clusters_within_cells(self) -> bool:
        assert self.grid is not None
        count = self.frame.particle_count
        pairs_by_chance = count**2 / 2 * self.grid.steps.prod() / self.frame.domain.volume
        pairs = np.sum(self._multiplicities * (self._multiplicities - 1)) / 2
        excess = (pairs - pairs_by_chance) / count
        if excess > _MAX_PAIRS_FROM_REPEATS:
            return True
        if excess < _MAX_PAIRS_FROM_REPEATS_IF_PERIODIC or not self.needs_dither:
            return False
        # Repeated rows raise all of S(k) alike, so they cannot give it a peak.
        embedded = embed_in_periodic_box(self.dithered(self.frame))
        return significant_peak(shells_of(measure_structure(embedded)), embedded) is not None

    def uniform_sampler(self, random: np.random.Generator) -> Sampler:
        return lambda count: self.frame.domain.sample_uniform(count, random)

    def rounded(self, positions: Floats) -> Floats:
        """Returns aligned positions on the survey's grid, without those that rounding takes out of the region."""
        if self.grid is None:
            return positions
        domain = self.frame.domain
        indices = self.grid.nearest_indices(self.alignment.undo(positions))
        positions = domain.wrap(self.alignment.apply(self.grid.positions_at(indices)))
        is_kept = domain.contains(positions)
        tolerance = _EDGE_TOLERANCE_IN_STEPS * self.rounding_step
        is_kept[~is_kept] = domain.distance_to_edge(positions[~is_kept], tolerance) >= -tolerance
        return positions[is_kept]

    def recorded_alike(self, positions: Floats) -> Floats:
        """Returns the aligned positions of a simulated survey, rounded and merged as this one's were."""
        positions = self.rounded(positions)
        return positions[_distinct_rows(positions)[0]] if self.are_repeats_merged else positions

    def simulate(self, sample: Sampler, random: np.random.Generator) -> Floats:
        """Returns as many independent points as the survey has, with its rounding and its repeats."""
        count = self.frame.particle_count
        positions = self._draw_rounded(sample, count)
        if not self.are_repeats_copied:
            return positions
        first_rows, counts = _distinct_rows(positions)
        wanted = len(self._multiplicities)
        while len(first_rows) < wanted and len(positions) < _MAX_DRAWS_PER_POINT * count:
            positions = np.concatenate([positions, self._draw_rounded(sample, len(positions) // 2 + 1)])
            first_rows, counts = _distinct_rows(positions)
        # The positions that were drawn most often get the most points, so a trend or a cut cell keeps its effect.
        order = np.lexsort((random.random(len(counts[:wanted])), counts[:wanted]))
        multiplicities = self._multiplicities[-len(order) :]
        return np.resize(np.repeat(positions[first_rows[order]], multiplicities, axis=0), (count, positions.shape[1]))

    def _draw_rounded(self, sample: Sampler, count: int) -> Floats:
        positions = self.rounded(sample(count))
        while len(positions) < count:
            positions = np.concatenate([positions, self.rounded(sample(count - len(positions)))])
        return positions

    def dithered(self, frame: DistributedFrame) -> DistributedFrame:
        """Returns an aligned frame with each point at a random place in its grid cell, if the grid needs that."""
        if self.grid is None or not self.needs_dither:
            return frame
        indices = self.grid.nearest_indices(self.alignment.undo(frame.positions))
        # The points of one cell are interchangeable, so sorting makes the result independent of the rows' order.
        order = np.lexsort(indices.T)
        indices[order] += np.random.default_rng(0).uniform(-0.5, 0.5, indices.shape)
        moved = frame.domain.wrap(self.alignment.apply(self.grid.positions_at(indices)))
        return self.frame_of(np.where(frame.domain.contains(moved)[:, None], moved, frame.positions))

    def frame_of(self, positions: Floats) -> DistributedFrame:
        """Returns other aligned positions as a frame like the survey's."""
        frame = self.frame
        source = Arrays({"positions": positions}, frame.time, frame.step)
        return DistributedFrame(source, frame.domain, frame.R_s, provenance=frame.provenance)


def _distinct_rows(rows: Floats) -> tuple[Ids, Ids]:
    """Returns the first occurrence of each distinct row, in their own order, and how often each occurs."""
    keys = rows[:, 0] + 1j * rows[:, -1]
    _, first_rows, counts = np.unique(keys, return_index=True, return_counts=True)
    order = np.argsort(first_rows)
    return first_rows[order], counts[order]
