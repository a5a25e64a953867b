"""The data for a fit's diagnostic picture: binned diffusivities, the profile likelihood and the residuals."""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.control import ShiftControl
from twoscale_mpi.inference.fitting.estimates import Estimates
from twoscale_mpi.inference.fitting.likelihood import LOG_D0, StepTerms
from twoscale_mpi.inference.fitting.neighbours import MAX_NEIGHBOUR_COUNT, NeighbourCounts
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats

_DENSITY_BINS = 24
_MIN_STEPS_PER_BIN = 30  # With fewer, a bin's standard error is unreliable.
_RATIO_THRESHOLDS = np.linspace(0, 20, 81)
# The residuals are shown for the steps in which motion, and not noise, makes up more than this fraction of the mean.
_MIN_MOTION_FRACTION = 0.5


class BinnedDiffusivity(NamedTuple):
    """The steps' diffusivity, noise included, in bins of the density within a radius. Arrays have an entry per bin."""

    radius: float
    densities: Floats
    measured: Floats
    standard_errors: Floats
    fitted: Floats


class Diagnostics(NamedTuple):
    """What a fit's picture shows.

    Attributes:
        diffusivities: The binned diffusivity for each of two radii.
        coarse_radii: The coarse grid of the search for the radii.
        gains: The log quasi-likelihood per step on that grid, relative to no interaction, indexed [R_s, R_l].
        ratio_thresholds: Values of the ratio of a squared displacement to its fitted mean.
        survival: The fraction of the steps whose ratio reaches each threshold.
        control: The evidence of the real tracks and of their shifted copies.
    """

    diffusivities: list[BinnedDiffusivity]
    coarse_radii: Floats
    gains: Floats
    ratio_thresholds: Floats
    survival: Floats
    control: ShiftControl


def compute_diagnostics(
    estimates: Estimates, factors: Floats, coarse_radii: Floats, gains: Floats, control: ShiftControl
) -> Diagnostics:
    """Returns the data for the picture. `factors` are those of animal, place and time. This is collective."""
    # The picture always has two radii. A model with fewer borrows them from the middle of the coarse grid.
    spare_radii = [coarse_radii[len(coarse_radii) // 2], coarse_radii[3 * len(coarse_radii) // 4]]
    radii = sorted([*estimates.radii.tolist(), *spare_radii][:2])
    likelihood = estimates.likelihood
    all_counts = likelihood.steps.neighbour_counts(np.array(radii))[:, : likelihood.step_count]
    terms = estimates.pooled_terms(likelihood.steps.durations * factors)
    diffusivities = [
        _bin_diffusivity(estimates, terms, radius, counts) for radius, counts in zip(radii, all_counts, strict=True)
    ]
    survival = _survival_of_ratios(estimates, terms)
    return Diagnostics(diffusivities, coarse_radii, gains, _RATIO_THRESHOLDS, survival, control)


def _bin_diffusivity(
    estimates: Estimates, terms: StepTerms, radius: float, neighbour_counts: NeighbourCounts
) -> BinnedDiffusivity:
    likelihood = estimates.likelihood
    steps = likelihood.steps
    min_count = int(steps.team.min(neighbour_counts.min(initial=MAX_NEIGHBOUR_COUNT)))
    max_count = int(steps.team.max(neighbour_counts.max(initial=0)))
    bins = (neighbour_counts - min_count).astype(np.intp) * _DENSITY_BINS // (max_count - min_count + 1)
    steps_per_bin = steps.team.sum(np.bincount(bins, minlength=_DENSITY_BINS))
    is_shown = steps_per_bin >= _MIN_STEPS_PER_BIN

    def bin_means(values: Floats) -> Floats:
        sums = steps.team.sum(np.bincount(bins, values, _DENSITY_BINS).astype(float))
        return sums[is_shown] / steps_per_bin[is_shown]

    # The steps' own values are shown, and not those that the likelihood may have imputed.
    durations = steps.durations[: likelihood.step_count]
    diffusivities = steps.squared_displacements[: likelihood.step_count] / durations
    measured = bin_means(diffusivities)
    variances = np.maximum(bin_means(diffusivities**2) - measured**2, 0)
    return BinnedDiffusivity(
        radius=radius,
        densities=bin_means(neighbour_counts / ball_volume(radius, steps.dim)),
        measured=measured,
        standard_errors=np.sqrt(variances / steps_per_bin[is_shown]),
        fitted=bin_means((terms.means - steps.variance_floor) / durations),
    )


def _survival_of_ratios(estimates: Estimates, terms: StepTerms) -> Floats:
    """Returns the empirical survival function of the ratio of a squared displacement to its fitted mean."""
    steps = estimates.likelihood.steps
    # The derivative of the log mean by log D0 is the fraction of the mean that is due to motion.
    is_moving = terms.gradients[LOG_D0] > _MIN_MOTION_FRACTION
    if not steps.team.sum(is_moving.sum()):
        is_moving[:] = True
    squared_displacements = steps.squared_displacements[: estimates.likelihood.step_count]
    ratios = squared_displacements[is_moving] / (terms.means[is_moving] - steps.variance_floor)
    local_histogram, _ = np.histogram(ratios, [*_RATIO_THRESHOLDS, np.inf])
    counts_beyond = np.cumsum(steps.team.sum(local_histogram)[::-1])[::-1]
    return counts_beyond / max(counts_beyond[0], 1)
