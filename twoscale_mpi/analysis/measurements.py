"""The measurements of one frame, which depend on each other. Each is made when it is first needed, and then kept.

S(k) gives the peak, whose spacing is needed to label the pattern, whose clusters give the profile and the order.

A survey is a frame of a user's own data. Unlike a simulation, it may have a trend, few points or rounded coordinates,
so its peak must pass a stricter test, and its points are tested for a trend and for randomness.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twoscale_mpi.analysis.clusters.classification import Pattern, classify
from twoscale_mpi.analysis.clusters.detection import Clusters
from twoscale_mpi.analysis.clusters.hexagonal import HexagonalOrder, order_of_clusters
from twoscale_mpi.analysis.clusters.profile import Profile, measure_profile
from twoscale_mpi.analysis.clusters.smoothing import MassGrid
from twoscale_mpi.analysis.embedding import embed_in_periodic_box, embedding_offset
from twoscale_mpi.analysis.point_patterns.summary import PointStatistics, measure_point_statistics
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.analysis.point_patterns.trend import Intensity
from twoscale_mpi.analysis.points import SlabPoints
from twoscale_mpi.analysis.spectra.peaks import StructurePeak
from twoscale_mpi.analysis.spectra.significance import exceeds_noise, significant_peak
from twoscale_mpi.analysis.spectra.structure_factor import Structure, measure_structure, shells_of
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.state.distributed import DistributedFrame

# The point statistics run on one rank, and would hold up the analysis of a larger periodic frame.
_MAX_POINTS_TESTED_IN_A_BOX = 100_000
_MAX_ROUNDING_PEAK_IN_STEPS = 1.1  # A peak at a smaller spacing than this can come from rounding alone.
_MAX_SPACING_WITH_TREND_IN_LENGTHS = 1 / 4  # A longer wave is part of the trend.
# Without a spacing, two clusters that hold more than this share are a bump or two, and not a pattern.
_MAX_SHARE_OF_TWO_SPOTS = 0.9
_MAX_SHARE_OF_TWO_SPOTS_WITH_TREND = 0.3


class _Morphology(NamedTuple):
    pattern: Pattern
    profile: Profile | None
    smoothing_scale: float


class Measurements:
    """The measurements of a frame. Building it is collective, and so are its properties.

    Attributes:
        is_survey: Whether the frame is treated as a user's data, and not as the result of a simulation.
        survey: A survey's points, ready to be tested. It is None for a density, and for too few or too many points.
        measured: The frame that is measured. For a `survey` it is aligned, and may be dithered or have repeats merged.
        embedded: That frame in a periodic box. The clusters of `pattern` are in its coordinates.
        structure: The structure factor.
    """

    def __init__(
        self, frame: DistributedFrame, is_survey: bool, run_structure: Structure | None = None, states_averaged: int = 1
    ) -> None:
        """Measures the frame's S(k), unless `run_structure` gives a run's time average to use in its place."""
        self.frame = frame
        self.is_survey = is_survey
        self._states_averaged = states_averaged
        self.survey = _survey_of(frame) if is_survey else None
        self.measured = frame
        if self.survey and (frame.domain.has_edge or self.survey.are_repeats_merged or self.survey.needs_dither):
            self.measured = self.survey.dithered(self.survey.frame).shared_among(frame.team)
        self.embedded = embed_in_periodic_box(self.measured)
        # Particles that are sorted for S(k) are kept until the clusters have been found.
        self._sorted_points: SlabPoints | None = None
        if run_structure is not None:
            self.structure = run_structure
        else:
            if frame.has_particles:
                self._sorted_points = SlabPoints(self.embedded)
            self.structure = measure_structure(self.embedded, points=self._sorted_points)

    @cached_property
    def point_statistics(self) -> PointStatistics | None:
        """The statistics of a survey's points, or None for any other frame."""
        survey = self.survey
        if survey is None:
            return None
        return self.frame.team.on_root(lambda: measure_point_statistics(survey), is_long=True)

    @property
    def is_random(self) -> bool:
        """Whether the points were tested for randomness, and that was not rejected."""
        return self.point_statistics is not None and self.point_statistics.arrangement.label == "random"

    @property
    def trend(self) -> Intensity | None:
        """A survey's fitted intensity, if it has a significant trend."""
        return self.point_statistics.trend if self.point_statistics else None

    @cached_property
    def peak(self) -> StructurePeak | None:
        """The peak of S(k), or None if there is no significant one."""
        shells = shells_of(self.structure)
        if not self.is_survey:
            return self.structure.peak() if exceeds_noise(shells, self.embedded, self._states_averaged) else None
        max_spacing = np.inf
        if self.frame.domain.has_edge and self.point_statistics and self.point_statistics.arrangement.allowed_trend:
            max_spacing = _MAX_SPACING_WITH_TREND_IN_LENGTHS * self.frame.domain.length
        peak = significant_peak(shells, self.embedded, max_spacing)
        if peak is None or self._comes_from_rounding(peak):
            return None
        return peak

    def _comes_from_rounding(self, peak: StructurePeak) -> bool:
        if self.survey is None or peak.spacing >= _MAX_ROUNDING_PEAK_IN_STEPS * self.survey.rounding_step:
            return False
        assert self.point_statistics is not None
        # The peak of a planted lattice is real, although it lies at the step of a grid too.
        return self.point_statistics.arrangement.label != "regular"

    @cached_property
    def _morphology(self) -> _Morphology:
        """All that needs the grid or the sorted particles is measured together, so that both can then be freed."""
        grid = MassGrid(self.embedded, self._sorted_points)
        self._sorted_points = None
        # A simulation's clusters are judged against its strongest wave, even if that is too weak to be reported.
        peak = self.peak if self.is_survey else self.structure.peak()
        pattern = self._checked_against_tests(classify(grid, peak.spacing if peak else None))
        profile = measure_profile(self.embedded, pattern.clusters, grid.points) if pattern.clusters else None
        return _Morphology(pattern, profile, grid.scale)

    def _checked_against_tests(self, pattern: Pattern) -> Pattern:
        """Returns the label that a survey's points support. Chance, repeats or a trend can give contrast too."""
        if self.point_statistics is None:
            return pattern
        if not self.point_statistics.arrangement.has_excess_pairs:
            return Pattern("uneven" if self.trend else "homogeneous", pattern.contrast)
        if self.peak is None and self.frame.domain.has_edge and pattern.clusters:
            sizes = np.sort(pattern.clusters.sizes)
            may_have_trend = self.point_statistics.arrangement.allowed_trend is not None
            max_share = _MAX_SHARE_OF_TWO_SPOTS_WITH_TREND if may_have_trend else _MAX_SHARE_OF_TWO_SPOTS
            if sizes[-2:].sum() >= max_share * sizes.sum():
                return dataclasses.replace(pattern, label="uneven")
        if self.trend and pattern.label == "homogeneous":
            return dataclasses.replace(pattern, label="uneven")
        return pattern

    @property
    def pattern(self) -> Pattern:
        return self._morphology.pattern

    @property
    def profile(self) -> Profile | None:
        return self._morphology.profile

    @property
    def smoothing_scale(self) -> float:
        """The length that stood for R_s when the clusters were found. It is larger in a large, nearly empty box."""
        return self._morphology.smoothing_scale

    @property
    def clusters(self) -> Clusters | None:
        """The clusters in the frame's own coordinates, or None for a homogeneous frame."""
        if self.pattern.clusters is None:
            return None
        centres = self.pattern.clusters.centres + embedding_offset(self.measured, self.embedded)
        return dataclasses.replace(self.pattern.clusters, centres=self.in_own_coordinates(centres))

    def in_own_coordinates(self, positions: Floats) -> Floats:
        """Returns positions of the `measured` frame in the coordinates of the frame itself."""
        return self.survey.alignment.undo(positions) if self.survey else positions

    @property
    def cluster_count(self) -> int:
        return len(self.pattern.clusters) if self.pattern.clusters else 0

    @property
    def whole_cluster_sizes(self) -> Floats:
        """The sizes of the clusters that no edge cuts, with the largest first."""
        clusters = self.pattern.clusters
        return clusters.sizes[~clusters.is_cut] if clusters else np.empty(0)

    @cached_property
    def hexagonal_order(self) -> HexagonalOrder | None:
        """The order of the clusters' centres, or None unless they are spots."""
        if self.pattern.label != "spots" or not self.pattern.clusters:
            return None
        return order_of_clusters(self.pattern.clusters, self.embedded)


def _survey_of(frame: DistributedFrame) -> Survey | None:
    if frame.particle_count < 2 or (frame.domain.is_periodic and frame.particle_count > _MAX_POINTS_TESTED_IN_A_BOX):
        return None
    return frame.team.on_root(lambda: Survey(frame.on_one_rank()), is_long=True)
