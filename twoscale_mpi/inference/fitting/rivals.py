"""Widens the confidence set of the radii to distant radii that fit about as well. Everything here is collective.

A fine grid sees only the neighbourhood of the best radii. On real tracks the profile loss often has several minima, and
a small change of the region or of the rounding decides which is lowest. So each radius in turn is moved along the
coarse grid. It is a rival there unless Vuong's test shows that it fits worse.
"""

import numpy as np

from twoscale_mpi.inference.fitting.neighbours import NeighbourCounts
from twoscale_mpi.inference.fitting.profile import ProfileOptimum, ProfilePoint
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.sandwich import group_losses, vuong_statistic
from twoscale_mpi.inference.fitting.scoring import fisher_scoring
from twoscale_mpi.inference.fitting.specification import ModelSpecification
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.numerics.arrays import Floats

_CRITICAL_STATISTIC = 1.645  # This is for a one-sided test at 5%.
_TOLERANCE = 0.05
_MAX_ITERATIONS = 30


class _Contest:
    """Compares other radii with the best ones, on some steps."""

    def __init__(self, steps: Steps, model: ModelSpecification, optimum: ProfileOptimum) -> None:
        self._steps = steps
        self._model = model
        self._optimum = optimum
        self._best_counts = list(steps.neighbour_counts(optimum.radii))
        self._best_losses: dict[float, Floats] = {}  # They are keyed by the radius that must be in view.

    def rival(self, scale_index: int, radius: float, counts: NeighbourCounts) -> ProfilePoint | None:
        """Returns the fit with one radius replaced, unless it is significantly worse. `counts` are for that radius."""
        radii = self._optimum.radii.copy()
        radii[scale_index] = radius
        if not self._model.allows(radii):
            return None
        all_counts = self._best_counts.copy()
        all_counts[scale_index] = counts
        view_radius = max(radii[-1], self._optimum.radii[-1]) if self._steps.domain.is_open else 0.0
        step_count = self._steps.count_in_view(view_radius)
        if view_radius not in self._best_losses:
            best = self._model.likelihood_from_counts(self._steps, self._optimum.radii, self._best_counts, step_count)
            self._best_losses[view_radius] = group_losses(best, self._optimum.parameters)
        likelihood = self._model.likelihood_from_counts(self._steps, radii, all_counts, step_count)
        parameters = fisher_scoring(likelihood, self._optimum.parameters, _TOLERANCE, _MAX_ITERATIONS).parameters
        losses = self._steps.sum_by_group(likelihood.terms(parameters).losses)
        statistic = vuong_statistic(losses - self._best_losses[view_radius])
        if statistic > _CRITICAL_STATISTIC:
            return None
        return ProfilePoint(radii, parameters, (max(statistic, 0.0) / _CRITICAL_STATISTIC) ** 2)


def with_rivals(
    steps: Steps, search: RadiusGridSearch, model: ModelSpecification, optimum: ProfileOptimum
) -> ProfileOptimum:
    """Returns the optimum, with the furthest rival below and above each free radius added to its confidence set."""
    on_sample = _Contest(search.sample, model, optimum)
    on_all_steps = _Contest(steps, model, optimum) if search.sample.total_count < steps.total_count else None

    def furthest_rival(scale_index: int, coarse_indices: list[int]) -> list[ProfilePoint]:
        for coarse_index in coarse_indices:
            radius = search.coarse_radii[coarse_index]
            rival = on_sample.rival(scale_index, radius, search.sample_counts[coarse_index])
            if rival is not None and on_all_steps is not None:
                rival = on_all_steps.rival(scale_index, radius, steps.neighbour_counts(np.array([radius]))[0])
            if rival is not None:
                return [rival]
        return []

    rivals = []
    for scale_index, scale in enumerate(model.scales):
        if scale.radius is None:
            is_below = search.coarse_radii < optimum.radii[scale_index]
            rivals += furthest_rival(scale_index, np.flatnonzero(is_below).tolist())
            rivals += furthest_rival(scale_index, np.flatnonzero(~is_below)[::-1].tolist())
    return optimum._replace(confidence_set=(*optimum.confidence_set, *rivals))
