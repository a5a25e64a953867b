"""The quasi-likelihood of the steps, at given radii.

A step's squared displacement y, which is its squared length over 2 dim, has the expected value

    mu = D0 g(u) dt + noise^2,    u = a + (the sum over the scales of coefficient * covariate),

where a scale's covariate is the density within its radius over the mean density. A step's loss is y / mu + log mu. That
is minus the log quasi-likelihood for a variance proportional to mu^2 (the gamma family), and also minus the log
likelihood of a Gaussian step in 2D. Its minimum is consistent if mu is right, whatever the distribution of the steps.
With the Pearson residual r = y / mu - 1 and the gradient J of log mu with respect to the parameters,

    score = sum of r J,    Fisher information = sum of J J^T.

Three changes make it robust. A small constant, the variance floor, is added to both y and mu. The ratio y / mu is
capped in r, and beyond the cap the loss grows only as its logarithm. If positions are rounded to a grid, mu is that of
rounded steps.

Sources: SAS/INSIGHT User's Guide, "Quasi-Likelihood Functions",
https://support.sas.com/documentation/cdl/en/sgug/59902/HTML/default/fit_sect9.htm; and SAS/STAT User's Guide, "The
GLIMMIX Procedure: Quasi-likelihood for Independent Data".
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.model.tanh_derivative import tanh_with_log_derivative
from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.numerics.elementary import exp, log
from twoscale_mpi.numerics.jit import helper, kernel

# These are the indices in a vector of parameters.
LOG_D0 = 0
NOISE = 1  # It is the variance of the noise, in units of the variance floor.
A = 2
FIRST_COEFFICIENT = 3  # One coefficient follows for each covariate.

# This is the cap on y / mu. Steps with exponentially distributed lengths exceed it once in 20,000.
MAX_RATIO = 50.0
# The terms of this many steps fit in the CPU's cache.
_STEPS_PER_CHUNK = 2**12

# These are for rounded positions. A variance is that of a move along one axis, in units of the squared grid spacing.
_MIN_VARIANCE_IN_CELLS = 1e-6  # It keeps the derivative finite.
_CROSSOVER_VARIANCE_IN_CELLS = 0.0784  # The approximations for short and for long moves meet here.
_ONE_OVER_SQRT_TWO_PI = 0.3989


class StepTerms(NamedTuple):
    """Each step's terms of the quasi-likelihood."""

    losses: Floats
    means: Floats  # They are mu plus the variance floor.
    residuals: Floats  # They are min(y / mu, MAX_RATIO) - 1.
    gradients: Floats  # They are those of log mu, indexed [parameter, step].


class Totals(NamedTuple):
    """Sums over the steps of all ranks. The score and the information are for the free parameters only."""

    loss: float
    score: Floats
    information: Floats


class QuasiLikelihood:
    """The quasi-likelihood of the first `step_count` steps of each rank. The later ones have neighbours out of view.

    Attributes:
        covariates: They are indexed [covariate, step], and their shape sets `step_count`.
        is_free: For each parameter, whether it is estimated and not fixed.
        free_indices: The indices of those that are.
        squared_displacements: The observations. By default they are the steps' own.
    """

    # The variance of the noise may go a little below 0, so that data without noise do not put the optimum on a bound.
    min_noise = -0.5

    def __init__(
        self, steps: Steps, covariates: Singles, is_free: list[bool], squared_displacements: Floats | None = None
    ) -> None:
        self.steps = steps
        self.covariates = covariates
        self.is_free = is_free
        self.free_indices = np.flatnonzero(is_free)
        self.step_count = covariates.shape[1]
        if squared_displacements is None:
            squared_displacements = steps.squared_displacements[: self.step_count]
        self.squared_displacements = squared_displacements
        self.exposures = steps.exposures[: self.step_count]

    def with_covariate(self, covariate: Floats) -> "QuasiLikelihood":
        """Returns the quasi-likelihood of the same observations with one more covariate, whose coefficient is free."""
        covariates = np.vstack([self.covariates, covariate]).astype(np.float32)
        return type(self)(self.steps, covariates, [*self.is_free, True], self.squared_displacements)

    def with_outliers_imputed(self, parameters: Floats) -> "QuasiLikelihood":
        """Returns the quasi-likelihood in which each observation that reaches the cap is replaced by its mean."""
        terms = self.terms(parameters)
        is_outlier = terms.residuals >= MAX_RATIO - 1
        imputed = np.where(is_outlier, terms.means - self.steps.variance_floor, self.squared_displacements)
        return QuasiLikelihood(self.steps, self.covariates, self.is_free, imputed)

    def terms(self, parameters: Floats) -> StepTerms:
        """Returns the terms of this rank's steps."""
        return self._terms_between(parameters, 0, self.step_count)

    def totals(self, parameters: Floats) -> Totals:
        """Returns the loss, the score and the Fisher information. This is collective."""
        # The three share one array, so that a single reduction sums them over the ranks.
        sums = np.zeros((len(parameters) + 2, len(parameters)))
        loss_row = 0
        score_row = 1
        information_rows = slice(2, None)
        for start in range(0, self.step_count, _STEPS_PER_CHUNK):
            terms = self._terms_between(parameters, start, min(start + _STEPS_PER_CHUNK, self.step_count))
            sums[loss_row, 0] += terms.losses.sum()
            sums[score_row] += terms.gradients @ terms.residuals
            sums[information_rows] += terms.gradients @ terms.gradients.T
        sums = self.steps.team.sum(sums)
        free = self.free_indices
        return Totals(float(sums[loss_row, 0]), sums[score_row, free], sums[information_rows][np.ix_(free, free)])

    def curvatures(self, terms: StepTerms) -> Floats:
        """Returns each step's weight in the information. A capped residual does not change, so its step has none."""
        return (terms.residuals < MAX_RATIO - 1).astype(float)

    def _terms_between(self, parameters: Floats, start: int, stop: int) -> StepTerms:
        count = stop - start
        terms = StepTerms(np.empty(count), np.empty(count), np.empty(count), np.empty((len(parameters), count)))
        # These two arrays are filled last, so until then they serve as work space, which saves cache.
        drives = terms.losses
        mobilities = terms.residuals
        _compute_drives(parameters, self.covariates, start, drives)
        tanh_with_log_derivative(drives, mobilities, terms.gradients[A])
        _compute_terms(
            parameters,
            self.covariates,
            start,
            mobilities,
            self.squared_displacements[start:stop],
            self.exposures[start:stop],
            self.steps.variance_floor,
            self.steps.resolution,
            *terms,
        )
        return terms


@kernel
def _compute_drives(parameters: Floats, covariates: Singles, start: int, drives: Floats) -> None:
    """Fills `drives` with u, for the steps from `start` on."""
    drives[:] = parameters[A]
    for k in range(len(covariates)):
        coefficient = parameters[FIRST_COEFFICIENT + k]
        covariate = covariates[k, start:]
        for i in range(len(drives)):
            drives[i] += coefficient * covariate[i]


@kernel
def _compute_terms(
    parameters: Floats,
    covariates: Singles,
    start: int,
    mobilities: Floats,
    squared_displacements: Floats,
    exposures: Floats,
    variance_floor: float,
    resolution: float,
    losses: Floats,
    means: Floats,
    residuals: Floats,
    gradients: Floats,
) -> None:
    """Fills the four arrays of `StepTerms`, for the steps from `start` on. On entry, gradients[A] is d(log g)/du.

    `mobilities` may be the same array as `residuals`. Each loop touches only a few arrays, so that it vectorises.
    """
    count = len(means)
    D0 = exp(parameters[LOG_D0])
    noise_variance = parameters[NOISE] * variance_floor

    # The variance v = D0 g dt + noise^2 is mu before any rounding. The two factors of the chain rule are kept in the
    # rows of the gradient that they will become.
    dv_dlog_D0 = gradients[LOG_D0]
    dmu_dv = gradients[NOISE]
    for i in range(count):
        dv_dlog_D0[i] = D0 * mobilities[i] * exposures[i]
        means[i] = dv_dlog_D0[i] + noise_variance
        dmu_dv[i] = 1.0
    if resolution:
        for i in range(count):
            means[i], dmu_dv[i] = _mean_after_rounding(means[i], resolution)

    # These two arrays are converted in place.
    ratios = residuals
    dlog_mu_dv = dmu_dv
    for i in range(count):
        means[i] += variance_floor
        ratios[i] = (squared_displacements[i] + variance_floor) / means[i]
        dlog_mu_dv[i] = dmu_dv[i] / means[i]
    for i in range(count):
        capped_ratio = min(ratios[i], MAX_RATIO)
        losses[i] = capped_ratio + log(means[i] / variance_floor) + MAX_RATIO * log(ratios[i] / capped_ratio)
    for i in range(count):
        residuals[i] = min(ratios[i], MAX_RATIO) - 1
    _apply_chain_rule(covariates, start, variance_floor, gradients)


@helper
def _apply_chain_rule(covariates: Singles, start: int, variance_floor: float, gradients: Floats) -> None:
    """Completes the gradient of log mu.

    On entry, its rows LOG_D0, NOISE and A hold dv/d(log D0), d(log mu)/dv and d(log g)/du.
    """
    by_log_D0 = gradients[LOG_D0]
    by_noise = gradients[NOISE]
    by_a = gradients[A]
    for i in range(len(by_a)):
        by_log_D0[i] *= by_noise[i]
        by_noise[i] *= variance_floor
        # Only the product of D0 and g enters v, so the derivative by log g is the one by log D0.
        by_a[i] *= by_log_D0[i]
    for k in range(len(covariates)):
        by_coefficient = gradients[FIRST_COEFFICIENT + k]
        covariate = covariates[k, start:]
        for i in range(len(by_a)):
            by_coefficient[i] = by_a[i] * covariate[i]


@helper
def _mean_after_rounding(mean: float, resolution: float) -> tuple[float, float]:
    """Returns the mean squared displacement between positions rounded to a grid, and its derivative by `mean`."""
    variance = max(2 * mean / resolution**2, _MIN_VARIANCE_IN_CELLS)
    if variance < _CROSSOVER_VARIANCE_IN_CELLS:
        # A slow animal moves by one cell or by none, and the chance of one is its mean absolute move.
        deviation = math.sqrt(variance)
        derivative = _ONE_OVER_SQRT_TWO_PI / deviation if variance > _MIN_VARIANCE_IN_CELLS else 0.0
        return _ONE_OVER_SQRT_TWO_PI * resolution**2 * deviation, derivative
    # Rounding adds a variance of 1/12 at each end of the move, less the first term of a Fourier series.
    fourier_term = exp(-2 * math.pi**2 * variance)
    return resolution**2 * (variance + 1 / 6 - fourier_term / math.pi**2) / 2, 1 + 2 * fourier_term
