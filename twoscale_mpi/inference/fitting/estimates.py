"""The final estimates of a selected model, with 95% confidence intervals. Everything here is collective.

At fixed radii, a parameter has a Wald interval: its estimate, plus or minus a quantile of Student's t times its
sandwich standard error. The radii are uncertain too, and the other parameters move with them. So the reported interval
covers the Wald intervals at all points of the radii's confidence set, each narrowed by how poorly its point fits.

A fit within blocks gives neither D0 nor the noise. They come from a second, pooled fit with the other parameters held.
Its known factors of the mobility have a mean of 1, so D0 is then a mean over the animals, places and times.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from twoscale_mpi.inference.fitting.likelihood import (
    FIRST_COEFFICIENT,
    LOG_D0,
    MAX_RATIO,
    NOISE,
    A,
    QuasiLikelihood,
    StepTerms,
)
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.sandwich import group_influences, information_matrix, regularised_inverse
from twoscale_mpi.inference.fitting.scoring import fisher_scoring
from twoscale_mpi.inference.fitting.specification import ModelSpecification, fit_null_model
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.numerics.arrays import Floats

# This stands for the radii of a model that has no scale.
NO_RADII = ProfileOptimum(np.empty(0), np.empty(0), np.empty(0))

_TOLERANCE = 1e-4
_MAX_ITERATIONS = 200
_UPPER_QUANTILE = 0.975  # It bounds a two-sided 95% interval.
_NORMAL_KURTOSIS = 3
# Each block's mobility is estimated from only a few steps, which biases the coefficients by about this fraction.
_RELATIVE_BIAS_WITHIN_BLOCKS = 0.01
# The bias from the cap is measured on steps whose fitted diffusivity is at least this fraction of the largest.
_MIN_RELATIVE_DIFFUSIVITY = 0.1
# A squared displacement of this many times its mean can only be an error, so it does not count towards that bias.
_MAX_PLAUSIBLE_RATIO = 1e4


class Estimates(NamedTuple):
    """Each of `values`, `low` and `high` holds the likelihood's parameters, and then the logarithms of the radii."""

    values: Floats
    low: Floats
    high: Floats
    likelihood: QuasiLikelihood
    maximiser: Floats  # These are the parameters at the likelihood's maximum.
    uncorrected: Floats  # These have the true D0 and noise even within blocks, but no correction for bias.

    def pooled_terms(self, exposures: Floats) -> StepTerms:
        """Returns the terms of the uncorrected fit, without the blocks' factors, for these exposures of the steps."""
        likelihood = self.likelihood
        steps = likelihood.steps.pooled(exposures)
        return QuasiLikelihood(steps, likelihood.covariates, likelihood.is_free).terms(self.uncorrected)

    @property
    def parameter_count(self) -> int:
        """The number of the likelihood's parameters, which is also the index of the first radius."""
        return len(self.likelihood.is_free)

    @property
    def parameters(self) -> Floats:
        return self.values[: self.parameter_count]

    @property
    def radii(self) -> Floats:
        return np.exp(self.values[self.parameter_count :])


def estimate(steps: Steps, model: ModelSpecification, optimum: ProfileOptimum) -> Estimates:
    """Fits the model precisely at the best radii, and returns the estimates with their intervals."""
    likelihood, maximiser = _fit_precisely(steps, model, optimum)
    influences = group_influences(likelihood, likelihood.terms(maximiser))
    pooled = likelihood
    parameters = maximiser
    sensitivities: Floats = np.eye(len(parameters))
    if likelihood.steps.is_within_blocks:
        pooled, parameters = _fit_D0_and_noise(likelihood, maximiser, model)
        terms = pooled.terms(parameters)
        sensitivities = _sensitivities_to_first_fit(pooled, terms)
        influences = sensitivities @ influences + group_influences(pooled, terms)
        if LOG_D0 not in model.fixed:
            # Another sample of animals would have another mean factor.
            influences[LOG_D0] += steps.sum_by_group(steps.exposures / steps.durations - 1) / steps.total_count
    corrections = np.zeros(len(parameters) + len(optimum.radii))
    # Where wrong links are common, the steps beyond the cap are errors, and capping them causes no bias.
    if LOG_D0 not in model.fixed and not steps.are_wrong_links_common:
        corrections[LOG_D0], correction_influences = _correction_for_cap(pooled, pooled.terms(parameters))
        influences[LOG_D0] += correction_influences
    half_widths = _half_widths(influences)
    if likelihood.steps.is_within_blocks:
        coefficients = likelihood.free_indices[likelihood.free_indices >= FIRST_COEFFICIENT]
        half_widths[coefficients] += _RELATIVE_BIAS_WITHIN_BLOCKS * np.abs(parameters[coefficients])
    values = np.append(parameters, np.log(optimum.radii))
    low, high = _intervals_over_confidence_set(parameters, half_widths, optimum, sensitivities)
    return Estimates(values + corrections, low + corrections, high + corrections, likelihood, maximiser, parameters)


def _half_widths(influences: Floats) -> Floats:
    """Returns the half-widths of the Wald intervals, given the influences of the groups on each parameter.

    A few groups may decide a parameter, as the few moving animals of a formed pattern decide D0. Its standard error is
    then itself uncertain, so the degrees of freedom follow from the influences (Satterthwaite's approximation).
    """
    variances = np.square(influences).sum(axis=1)
    shares = np.square(influences) / np.where(variances > 0, variances, 1.0)[:, None]
    # With normal influences, this is the number of groups.
    effective_groups = _NORMAL_KURTOSIS / np.maximum(np.square(shares).sum(axis=1), 1e-300)
    degrees_of_freedom = np.maximum(np.minimum(effective_groups - 1, influences.shape[1] - len(influences)), 1)
    return stdtrit(degrees_of_freedom, _UPPER_QUANTILE) * np.sqrt(variances)


def _fit_precisely(steps: Steps, model: ModelSpecification, optimum: ProfileOptimum) -> tuple[QuasiLikelihood, Floats]:
    """Returns the quasi-likelihood at the best radii, and the parameters that maximise it."""
    if not model.scales:
        likelihood, null_optimum = fit_null_model(steps.pooled(steps.durations), len(steps.start_rows), model.fixed)
        return likelihood, null_optimum.parameters
    likelihood = model.likelihood(steps, optimum.radii)
    parameters = fisher_scoring(likelihood, optimum.parameters, _TOLERANCE, _MAX_ITERATIONS).parameters
    if steps.are_wrong_links_common and not steps.is_within_blocks:
        # Short wrong links pass the screening, but they stand out against a slow animal's own fitted mean.
        likelihood = likelihood.with_outliers_imputed(parameters)
        parameters = fisher_scoring(likelihood, parameters, _TOLERANCE, _MAX_ITERATIONS).parameters
    return likelihood, parameters


def _fit_D0_and_noise(
    within_blocks: QuasiLikelihood, maximiser: Floats, model: ModelSpecification
) -> tuple[QuasiLikelihood, Floats]:
    """Returns the pooled quasi-likelihood in which only D0 and the noise are free, and its best parameters."""
    steps = within_blocks.steps.pooled(within_blocks.steps.exposures)
    is_free = [index in (LOG_D0, NOISE) and index not in model.fixed for index in range(len(maximiser))]
    likelihood = QuasiLikelihood(steps, within_blocks.covariates, is_free)
    start = maximiser.copy()
    start[[LOG_D0, NOISE]] = model.initial_parameters(steps)[[LOG_D0, NOISE]]
    return likelihood, fisher_scoring(likelihood, start, _TOLERANCE, _MAX_ITERATIONS).parameters


def _sensitivities_to_first_fit(second_fit: QuasiLikelihood, terms: StepTerms) -> Floats:
    """Returns the derivatives of the final parameters by those of the fit within blocks, indexed in that order."""
    information = information_matrix(second_fit, terms, terms.gradients)
    free = second_fit.free_indices
    held = np.arange(A, len(information))
    sensitivities = np.zeros_like(information)
    sensitivities[held, held] = 1.0
    inverse = regularised_inverse(information[np.ix_(free, free)])
    sensitivities[np.ix_(free, held)] = -inverse @ information[np.ix_(free, held)]
    return sensitivities


def _correction_for_cap(likelihood: QuasiLikelihood, terms: StepTerms) -> tuple[float, Floats]:
    """Returns what must be added to log D0 because long steps were capped, and each group's influence on that.

    The cap lowers the mean ratio of a squared displacement to its expected value by the mean excess over the cap. That
    excess is measured on the fast animals, whose steps are what determines D0.
    """
    steps = likelihood.steps
    diffusivities = terms.means / likelihood.exposures
    max_diffusivity = steps.team.max(diffusivities.max(initial=0.0))
    ratios = (likelihood.squared_displacements + steps.variance_floor) / terms.means
    is_counted = (diffusivities >= _MIN_RELATIVE_DIFFUSIVITY * max_diffusivity) & (ratios < _MAX_PLAUSIBLE_RATIO)
    excesses = np.maximum(ratios - MAX_RATIO, 0.0) * is_counted
    group_excesses, group_counts = steps.sum_by_group(np.array([excesses, is_counted]))
    count = max(group_counts.sum(), 1)
    mean_excess = group_excesses.sum() / count
    # This is the delta method, for the logarithm of 1 + mean_excess.
    influences = (group_excesses - mean_excess * group_counts) / count / (1 + mean_excess)
    return math.log1p(mean_excess), influences


def _intervals_over_confidence_set(
    parameters: Floats, half_widths: Floats, optimum: ProfileOptimum, sensitivities: Floats
) -> tuple[Floats, Floats]:
    """Returns the lower and the upper ends of the intervals, for the parameters and the logarithms of the radii.

    A radius is known only to within the spacing of its grid, so that is its half-width at each point.
    """
    centres = [np.append(parameters, np.log(optimum.radii))]
    margins = [np.append(half_widths, optimum.log_spacings)]
    for point in optimum.confidence_set:
        # The grid's fits were rough, so only their differences from its optimum are used. A point that has used up a
        # fraction of the critical value leaves the rest for the other parameters, in which the loss is quadratic.
        centre = parameters + sensitivities @ (point.parameters - optimum.parameters)
        margin = half_widths * math.sqrt(1 - point.relative_statistic)
        # A coefficient that is smaller at other radii has a smaller error there too.
        for index in range(FIRST_COEFFICIENT, len(parameters)):
            if abs(centre[index]) < abs(parameters[index]):
                margin[index] *= abs(centre[index] / parameters[index])
        centres.append(np.append(centre, np.log(point.radii)))
        margins.append(np.append(margin, optimum.log_spacings))
    return np.subtract(centres, margins).min(axis=0), np.add(centres, margins).max(axis=0)
