"""The profile likelihood of the radii on one fine grid, and the confidence set that follows from it.

The profile loss at some radii is the loss minimised over all other parameters. The 95% confidence set holds the radii
at which the likelihood-ratio statistic, 2 (profile loss - its minimum) / dispersion, is below a critical value.

A radius is a threshold on distance, so the profile loss has a cusp at the true value and not a parabola. The statistic
then does not follow the chi-squared distribution, and the critical value is that of threshold regression. With
the built-in smooth kernels the loss is smooth, and the usual value holds.

Source: B. E. Hansen, "Sample splitting and threshold estimation", Econometrica 68, 575-603 (2000).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.likelihood import QuasiLikelihood
from twoscale_mpi.inference.fitting.sandwich import dispersion
from twoscale_mpi.inference.fitting.scoring import Optimum, fisher_scoring
from twoscale_mpi.inference.fitting.specification import ModelSpecification
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.numerics.arrays import Floats, Ids

# A fine grid has this many points on each side of its centre, along each radius.
GRID_HALF_WIDTH = 4
_THRESHOLD_CRITICAL_VALUE = -2 * math.log(1 - math.sqrt(0.95))  # This is 7.35.
_CHI_SQUARED_CRITICAL_VALUE = 3.84
_CENTRE_TOLERANCE = 0.01
# The profile loss is rough, so the search also continues from points that are somewhat outside the confidence set.
_SEARCH_LIMIT_IN_CRITICAL_LOSSES = 1.5
# A point starts from its neighbour's optimum, so it needs few iterations.
_TOLERANCE_IN_CRITICAL_LOSSES = 0.05
_MAX_ITERATIONS = 12

# A point of a fine grid is given by its offset from the centre along each radius, in grid spacings.
_Offsets = tuple[int, ...]


class ProfilePoint(NamedTuple):
    """A member of the confidence set of the radii."""

    radii: Floats
    parameters: Floats  # They are the best ones at these radii.
    relative_statistic: float  # It is the likelihood-ratio statistic over its critical value, from 0 to 1.


class ProfileOptimum(NamedTuple):
    """The best point of a grid of radii."""

    radii: Floats
    log_spacings: Floats  # They are the fine grid's spacings in the logarithm of each radius, and 0 for a fixed one.
    parameters: Floats
    confidence_set: tuple[ProfilePoint, ...] = ()  # Only a fine grid gives one.


class FineGridResult(NamedTuple):
    """A fine grid's optimum, and the range of offsets that its confidence set covers along each radius."""

    optimum: ProfileOptimum
    min_offsets: Ids
    max_offsets: Ids


class FineGrid:
    """A grid of radii around an earlier optimum, evenly spaced in their logarithms. Searching it is collective."""

    def __init__(
        self, steps: Steps, model: ModelSpecification, centre: ProfileOptimum, min_radius: float, max_radius: float
    ) -> None:
        self._steps = steps
        self._model = model
        self._centre = centre
        self._min_radius = min_radius
        self._max_radius = max_radius
        offsets = np.arange(-GRID_HALF_WIDTH, GRID_HALF_WIDTH + 1)
        self._radii_by_scale = [
            radius * np.exp(spacing * offsets)
            for radius, spacing in zip(centre.radii, centre.log_spacings, strict=True)
        ]
        all_counts = steps.neighbour_counts(np.concatenate(self._radii_by_scale))
        self._counts_by_scale = np.split(all_counts, len(centre.radii))
        # Losses can be compared only on the same steps, so every point uses those that suit the largest radius.
        largest_on_grid = self._radii_by_scale[-1][-1]
        largest_allowed = max(max_radius, centre.radii[-1])
        self._step_count = steps.count_in_view(min(largest_on_grid, largest_allowed))

    def search(self) -> FineGridResult:
        """Returns the best point of this grid, with the confidence set."""
        origin = (0,) * len(self._centre.radii)
        likelihood = self._likelihood_at(origin)
        optima = {origin: fisher_scoring(likelihood, self._centre.parameters, _CENTRE_TOLERANCE)}
        # The confidence set ends where the loss is this much above its minimum.
        kernel = self._steps.kernel
        is_loss_smooth = kernel.is_smooth and not kernel.samples
        critical_value = _CHI_SQUARED_CRITICAL_VALUE if is_loss_smooth else _THRESHOLD_CRITICAL_VALUE
        critical_loss = critical_value / 2 * dispersion(likelihood, likelihood.terms(optima[origin].parameters))
        self._explore(optima, critical_loss)

        best = min(optima, key=lambda point: optima[point].loss)
        confidence_set = {}
        for point, optimum in optima.items():
            relative_statistic = (optimum.loss - optima[best].loss) / critical_loss
            if relative_statistic <= 1:
                confidence_set[point] = ProfilePoint(self._radii_at(point), optimum.parameters, relative_statistic)
        best_optimum = ProfileOptimum(
            self._radii_at(best), self._centre.log_spacings, optima[best].parameters, tuple(confidence_set.values())
        )
        offsets = np.array(list(confidence_set))
        return FineGridResult(best_optimum, offsets.min(axis=0), offsets.max(axis=0))

    def _explore(self, optima: dict[_Offsets, Optimum], critical_loss: float) -> None:
        """Adds points to `optima` by a best-first search, which goes outwards while the loss is near its minimum."""
        moves_by_scale = [(-1, 0, 1) if spacing else (0,) for spacing in self._centre.log_spacings]
        moves = list(itertools.product(*moves_by_scale))
        tolerance = _TOLERANCE_IN_CRITICAL_LOSSES * critical_loss
        expanded: set[_Offsets] = set()
        while len(expanded) < len(optima):
            point = min(optima.keys() - expanded, key=lambda candidate: optima[candidate].loss)
            min_loss = min(optimum.loss for optimum in optima.values())
            if optima[point].loss > min_loss + _SEARCH_LIMIT_IN_CRITICAL_LOSSES * critical_loss:
                return
            expanded.add(point)
            for move in moves:
                adjacent = tuple(np.add(point, move).tolist())
                if adjacent not in optima and self._is_allowed(adjacent):
                    start = optima[point].parameters
                    optima[adjacent] = fisher_scoring(self._likelihood_at(adjacent), start, tolerance, _MAX_ITERATIONS)

    def _is_allowed(self, point: _Offsets) -> bool:
        if any(abs(offset) > GRID_HALF_WIDTH for offset in point):
            return False
        radii = self._radii_at(point)
        # A radius at the centre is exempt from the limits, because a fixed one may lie outside them.
        moved_radii = radii[np.flatnonzero(point)]
        is_in_range = (moved_radii >= self._min_radius) & (moved_radii <= self._max_radius)
        return bool(is_in_range.all()) and self._model.allows(radii)

    def _radii_at(self, point: _Offsets) -> Floats:
        return np.array([self._radii_by_scale[scale][offset + GRID_HALF_WIDTH] for scale, offset in enumerate(point)])

    def _likelihood_at(self, point: _Offsets) -> QuasiLikelihood:
        counts = [self._counts_by_scale[scale][offset + GRID_HALF_WIDTH] for scale, offset in enumerate(point)]
        return self._model.likelihood_from_counts(self._steps, self._radii_at(point), counts, self._step_count)
