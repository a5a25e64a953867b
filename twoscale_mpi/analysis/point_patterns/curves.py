"""A survey's curves, each with the global envelope of random points that were recorded as the survey was.

If the survey has a trend, the random points follow it too, and L and g are the inhomogeneous ones. Each set of points
then has its own intensity fitted, as the survey has.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twoscale_mpi.analysis.embedding import embed_in_periodic_box
from twoscale_mpi.analysis.point_patterns.correlations import measure_pair_correlation
from twoscale_mpi.analysis.point_patterns.envelopes import global_envelope
from twoscale_mpi.analysis.point_patterns.ripley import besag_l, measure_k
from twoscale_mpi.analysis.point_patterns.summary import affordable_radius, default_radii
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.analysis.point_patterns.trend import Intensity
from twoscale_mpi.analysis.spectra.structure_factor import measure_structure
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.state.distributed import DistributedFrame

# With either number of simulations, the envelope's level is exactly 5%.
_SIMULATIONS = 39
_SIMULATIONS_IF_COSTLY = 19
_MIN_COSTLY_POINTS = 3000
_MAX_PAIRS_PER_SIMULATION = 2e7  # The curves of a large survey end sooner, so that their envelopes stay affordable.
_MIN_SD_IN_LARGEST_SDS = 0.1  # This floor keeps a distance at which there are hardly any pairs from deciding the width.


class Curve(NamedTuple):
    """A curve against x. Random points stay between `low` and `high` at every x, 95 times in 100."""

    x: Floats
    values: Floats
    low: Floats
    high: Floats


class SurveyCurves:
    def __init__(self, survey: Survey, trend: Intensity | None) -> None:
        self._survey = survey
        self.trend = trend
        frame = survey.frame
        self._max_radius = affordable_radius(frame, _MAX_PAIRS_PER_SIMULATION / frame.particle_count, simulations=True)

    def besag_l(self) -> Curve:
        frame = self._survey.frame
        r = default_radii(frame)
        r *= min(self._max_radius / r[-1], 1.0)
        return self._with_envelope(
            r, lambda points: besag_l(measure_k(points, r, intensity=self._intensity_at(points)), frame.domain.dim)
        )

    def pair_correlation(self) -> Curve:
        r, _, _ = measure_pair_correlation(self._survey.frame, max_default=self._max_radius)
        r_max = r[-1] + r[0]  # The first bin starts at 0, so its centre is half the width of a bin.
        limit = self._survey.frame.domain.max_pair_distance
        return self._with_envelope(
            r,
            lambda points: measure_pair_correlation(points, min(r_max, limit), intensity=self._intensity_at(points)).g,
            are_counts=True,
        )

    def structure(self) -> Curve:
        k = measure_structure(embed_in_periodic_box(self._survey.frame)).k
        return self._with_envelope(
            k, lambda points: measure_structure(embed_in_periodic_box(self._survey.dithered(points))).S, are_counts=True
        )

    def _intensity_at(self, frame: DistributedFrame) -> Floats | None:
        return Intensity(self.trend.waves, frame.positions)(frame.positions) if self.trend else None

    def _with_envelope(
        self, x: Floats, measure: Callable[[DistributedFrame], Floats], are_counts: bool = False
    ) -> Curve:
        """With `are_counts`, the envelope is made for square roots, whose scatter is more even and more symmetric."""
        survey = self._survey
        random = np.random.default_rng(0)
        sample = self.trend.sampler(random) if self.trend else survey.uniform_sampler(random)
        count = _SIMULATIONS if survey.frame.particle_count < _MIN_COSTLY_POINTS else _SIMULATIONS_IF_COSTLY
        observed = measure(survey.frame)
        simulated = [measure(survey.frame_of(survey.simulate(sample, random))) for _ in range(count)]

        exponent = 0.5 if are_counts else 1.0
        curves = np.nan_to_num([observed, *simulated]) ** exponent
        min_deviation = _MIN_SD_IN_LARGEST_SDS * float(np.median(curves[1:].std(axis=0))) or math.ulp(1.0)
        envelope = global_envelope(curves[0], curves[1:], min_deviation)
        return Curve(x, observed, np.maximum(envelope.low, 0.0) ** (1 / exponent), envelope.high ** (1 / exponent))
