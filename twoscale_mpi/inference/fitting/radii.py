"""Estimates the radii, by a grid search of their profile likelihood.

At each point of a grid of radii, the other parameters are fitted by Fisher scoring. The resulting loss jumps whenever a
radius passes a neighbour, so it has no useful derivative and can only be sampled. A coarse grid covers all the radii
that the tracks can resolve. Ever finer grids around its best point then resolve the confidence intervals; `profile`
has those grids, and the source of the method.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT, LOG_D0, NOISE
from twoscale_mpi.inference.fitting.profile import GRID_HALF_WIDTH, FineGrid, ProfileOptimum
from twoscale_mpi.inference.fitting.scoring import Optimum, fisher_scoring
from twoscale_mpi.inference.fitting.specification import MIN_RADIUS_RATIO, ModelSpecification, Scale, fit_null_model
from twoscale_mpi.inference.fitting.steps import MIN_STEPS_CLEAR_OF_EDGE, Steps
from twoscale_mpi.model.kernels import TOP_HAT
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats, Ids

# A radius is not settled if the ends of its confidence interval have a larger ratio than this.
MAX_INTERVAL_RATIO = 1.5

# The largest radius holds at most this many animals on average, and is in view for at least this fraction of the steps.
_MAX_MEAN_NEIGHBOURS = 3000
_MIN_FRACTION_IN_VIEW = 0.15
# Within the smallest radius, this fraction of the animals have a neighbour. It is one of some trial radii, which span
# these fractions of the largest radius.
_MIN_FRACTION_WITH_NEIGHBOUR = 0.1
_TRIAL_RADIUS_COUNT = 24
_MIN_TRIAL_FRACTION = 1e-4
_MAX_TRIAL_FRACTION = 0.25

# The coarse grid only has to find the right basin, so it uses a sample of the steps, and its fits are rough.
_COARSE_STEP_COUNT = 16_000
_COARSE_RADIUS_COUNT = 26
# A change of the count within a block is due to animals very near the radius, so the basin is narrower there.
_RADIUS_COUNT_WITHIN_BLOCKS = 76
_COARSE_TOLERANCE = 0.3
_COARSE_MAX_ITERATIONS = 14

# The spacing shrinks if the confidence set spans too few spacings, and grows if the set overflows a grid.
_REFINEMENT_FACTOR = 3.5
_COARSENING_FACTOR = 1.8
_MIN_SPACINGS_IN_INTERVAL = 2
_MIN_LOG_SPACING = 2e-5
_MAX_FINE_GRIDS = 16
_MAX_GRID_SHIFTS = 8
# An interval gains a spacing at each end when it is reported, so one of this log width will hardly be settled.
_HOPELESS_LOG_WIDTH = 0.8 * math.log(MAX_INTERVAL_RATIO)


class CoarseGridResult(NamedTuple):
    """The best point of the coarse grid, and the gain at every point.

    A gain is the fall in the loss per step, relative to no interaction. `gains` has an axis for each scale, and is NaN
    where the radii are too close together.
    """

    optimum: ProfileOptimum
    gains: Floats


class _CoarseFit(NamedTuple):
    radius_indices: list[int]
    parameters: Floats


class RadiusGridSearch:
    """The search for the radii of any model of some steps. Making it and using it are collective.

    Attributes:
        sample: The steps that the coarse grid uses. They are all the steps, if those are few.
        min_radius: The smallest radius that is searched.
        max_radius: The largest.
        coarse_radii: The coarse grid along each free radius, evenly spaced in the logarithm.
        sample_counts: The neighbours of the sample's steps, within each coarse radius and then each fixed one.
    """

    def __init__(self, steps: Steps, fixed_radii: list[float]) -> None:
        self.sample = steps.subsample(_COARSE_STEP_COUNT)
        _check_fixed_radii(self.sample, fixed_radii)
        self.max_radius = _largest_useful_radius(self.sample)
        self.min_radius = _smallest_useful_radius(self.sample, self.max_radius)
        self.coarse_radii = np.geomspace(self.min_radius, self.max_radius, _COARSE_RADIUS_COUNT)
        self._coarse_log_spacing = math.log(self.coarse_radii[1] / self.coarse_radii[0])
        # The neighbours are counted once, for all models. A radius index refers to these two arrays.
        self._radii = np.append(self.coarse_radii, fixed_radii)
        self.sample_counts = self.sample.neighbour_counts(self._radii)

    def for_steps(self, steps: Steps) -> "RadiusGridSearch":
        """Returns this search for the same steps under another likelihood, without counting their neighbours again."""
        search = copy.copy(self)
        search.sample = steps.subsample(_COARSE_STEP_COUNT)
        return search

    def search_coarse_grid(self, model: ModelSpecification) -> CoarseGridResult:
        """Fits the model at every allowed point of the coarse grid.

        In an open region, a larger radius is in view for fewer steps, and losses on different steps cannot be compared.
        So for each value of the largest radius, the best model so far is fitted again to the steps that remain. It
        serves as the reference from which the new gains are measured.
        """
        candidates = [self._candidate_indices(scale) for scale in model.scales]
        gains = np.full([len(indices) for indices in candidates], np.nan)
        fits: dict[tuple[int, ...], _CoarseFit] = {}
        start = model.initial_parameters(self.sample)

        def best_point() -> tuple[int, ...]:
            return max(fits, key=lambda point: gains[point])

        for last_coordinate, largest_radius_index in enumerate(candidates[-1]):
            step_count = self.sample.count_in_view(self._radii[largest_radius_index])
            total_step_count = max(float(self.sample.team.sum(step_count)), 1)
            if fits:
                best = best_point()
                reference_gain = gains[best]
                reference = self._fit_roughly(model, fits[best].radius_indices, step_count, fits[best].parameters)
            else:
                reference_gain = 0.0
                _, reference = fit_null_model(self.sample, step_count, fixed={})
            for other_coordinates in np.ndindex(gains.shape[:-1]):
                point = (*other_coordinates, last_coordinate)
                radius_indices = [int(candidates[scale][coordinate]) for scale, coordinate in enumerate(point)]
                if model.allows(self._radii[radius_indices]):
                    optimum = self._fit_roughly(model, radius_indices, step_count, start)
                    gains[point] = reference_gain + (reference.loss - optimum.loss) / total_step_count
                    fits[point] = _CoarseFit(radius_indices, optimum.parameters)
        if not fits:
            raise InputError(
                f"the fixed radius leaves no room for the other one. These tracks can resolve radii from "
                f"{self.min_radius:.3g} to {self.max_radius:.3g}, and R_l must be at least {MIN_RADIUS_RATIO} times "
                "R_s. Fix another value, or remove the other scale by fixing its b or c at 0."
            )
        best_fit = fits[best_point()]
        radii = self._radii[best_fit.radius_indices]
        return CoarseGridResult(ProfileOptimum(radii, self._first_fine_spacings(model), best_fit.parameters), gains)

    def search_beside(self, model: ModelSpecification, one_scale: ProfileOptimum) -> ProfileOptimum:
        """Returns the best two-scale model that keeps the radius of `one_scale`, with the other on the coarse grid.

        A strong scale whose radius falls between two points of the coarse grid is best matched there by both of them.
        That can hide a weaker scale from `search_coarse_grid`, but not from this search.
        """
        (kept_radius,) = one_scale.radii
        (kept_counts,) = self.sample.neighbour_counts(one_scale.radii)
        best = None
        best_gain = -math.inf
        trial_radii = self.coarse_radii
        trial_counts = self.sample_counts[: len(trial_radii)]
        if self.sample.is_within_blocks:
            trial_radii = np.geomspace(self.min_radius, self.max_radius, _RADIUS_COUNT_WITHIN_BLOCKS)
            trial_counts = self.sample.neighbour_counts(trial_radii)
        for radius, counts in zip(trial_radii, trial_counts, strict=True):
            position = int(radius > kept_radius)
            radii = np.insert(one_scale.radii, position, radius)
            if not model.allows(radii):
                continue
            all_counts = [kept_counts, counts] if position else [counts, kept_counts]
            step_count = self.sample.count_in_view(radii[-1])
            likelihood = model.likelihood_from_counts(self.sample, radii, all_counts, step_count)
            start = np.insert(one_scale.parameters, FIRST_COEFFICIENT + position, 0.0)
            optimum = fisher_scoring(likelihood, start, _COARSE_TOLERANCE, _COARSE_MAX_ITERATIONS)
            gain = likelihood.totals(start).loss - optimum.loss
            if best is None or gain > best_gain:
                best_gain = gain
                best = ProfileOptimum(radii, self._first_fine_spacings(model), optimum.parameters)
        assert best is not None  # The coarse grid spans a ratio of at least 4.
        return best

    def is_within_first_fine_grid(self, first: ProfileOptimum, second: ProfileOptimum) -> bool:
        return bool(np.abs(np.log(first.radii / second.radii)).max() < self._coarse_log_spacing / 2)

    def restarted(self, model: ModelSpecification, optimum: ProfileOptimum) -> ProfileOptimum:
        """Returns the optimum as a start for `refine`, even if it was found under another likelihood."""
        parameters = optimum.parameters.copy()
        if self.sample.is_within_blocks:
            initial = model.initial_parameters(self.sample)
            if parameters[LOG_D0] != initial[LOG_D0]:
                parameters[[LOG_D0, NOISE]] = initial[[LOG_D0, NOISE]]
        return ProfileOptimum(optimum.radii, self._first_fine_spacings(model), parameters)

    def refine(self, steps: Steps, model: ModelSpecification, optimum: ProfileOptimum) -> ProfileOptimum:
        """Searches fine grids, each centred on the last optimum, until one resolves the confidence set of the radii.

        It gives up early if the set is clearly too wide to settle a radius.
        """
        spacings = optimum.log_spacings
        shift_count = 0
        for _ in range(_MAX_FINE_GRIDS):
            centre = optimum._replace(log_spacings=spacings)
            result = FineGrid(steps, model, centre, self.min_radius, self.max_radius).search()
            optimum = result.optimum

            # Each of these arrays has an entry for each radius.
            widths = result.max_offsets - result.min_offsets
            reaches_border = (result.min_offsets == -GRID_HALF_WIDTH) | (result.max_offsets == GRID_HALF_WIDTH)
            is_truncated = (spacings > 0) & reaches_border
            is_unresolved = (widths < _MIN_SPACINGS_IN_INTERVAL) & (spacings > _MIN_LOG_SPACING) & ~is_truncated
            is_hopeless = widths * spacings >= _HOPELESS_LOG_WIDTH

            if is_truncated.any():
                shift_count += 1
            if is_hopeless.any() or shift_count > _MAX_GRID_SHIFTS or not (is_truncated | is_unresolved).any():
                break
            spacings = spacings.copy()
            spacings[is_unresolved] /= _REFINEMENT_FACTOR
            spacings[is_truncated & (widths >= GRID_HALF_WIDTH)] *= _COARSENING_FACTOR
        return optimum

    def _candidate_indices(self, scale: Scale) -> Ids:
        if scale.radius is None:
            return np.arange(len(self.coarse_radii))
        return np.flatnonzero(self._radii == scale.radius)[:1]

    def _first_fine_spacings(self, model: ModelSpecification) -> Floats:
        spacing = self._coarse_log_spacing / _REFINEMENT_FACTOR
        return np.array([spacing if scale.radius is None else 0.0 for scale in model.scales])

    def _fit_roughly(
        self, model: ModelSpecification, radius_indices: list[int], step_count: int, start: Floats
    ) -> Optimum:
        counts = [self.sample_counts[index] for index in radius_indices]
        likelihood = model.likelihood_from_counts(self.sample, self._radii[radius_indices], counts, step_count)
        return fisher_scoring(likelihood, start, _COARSE_TOLERANCE, _COARSE_MAX_ITERATIONS)


def _check_fixed_radii(steps: Steps, fixed_radii: list[float]) -> None:
    """Raises InputError if a radius does not fit in the domain, or is in view for too few steps."""
    limit = min(steps.domain.max_radius, float(steps.all_visible_radii[-MIN_STEPS_CLEAR_OF_EDGE]))
    if fixed_radii and max(fixed_radii) > limit:
        raise InputError(
            f"the fixed radius {max(fixed_radii):g} is too large for the area that these tracks cover. Fix it below "
            f"{limit:.3g}, or let the fit estimate it."
        )


def _largest_useful_radius(steps: Steps) -> float:
    limit_from_cost = (_MAX_MEAN_NEIGHBOURS / steps.density / ball_volume(1.0, steps.dim)) ** (1 / steps.dim)
    quantile_index = int((1 - _MIN_FRACTION_IN_VIEW) * len(steps.all_visible_radii))
    limit_from_view = float(steps.all_visible_radii[quantile_index])
    return min(limit_from_cost, steps.domain.max_radius, limit_from_view)


def _smallest_useful_radius(steps: Steps, max_radius: float) -> float:
    trial_radii = np.geomspace(_MIN_TRIAL_FRACTION * max_radius, _MAX_TRIAL_FRACTION * max_radius, _TRIAL_RADIUS_COUNT)
    # Each count includes the animal itself.
    counts = steps.with_kernel(TOP_HAT).neighbour_counts(trial_radii)
    steps_with_neighbour = steps.team.sum((counts > 1).sum(axis=1))
    useful_radii = trial_radii[steps_with_neighbour >= _MIN_FRACTION_WITH_NEIGHBOUR * steps.total_count]
    return float(useful_radii[0] if len(useful_radii) else trial_radii[-1])
