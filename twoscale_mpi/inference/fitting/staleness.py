"""Detects and corrects the bias that arises when frames are too far apart. Everything here is collective.

The fit assumes that the mobility at the start of a step holds until its end. If neighbours come and go in between, the
counts at the start are stale. To measure that, the fit gets one more covariate: the change in the drive at the step's
starting position from this frame to the next. The staleness is its coefficient. It is 0 if the mobility holds, and
approaches 1/2 if both frames say equally much about the step.

The correction is Richardson extrapolation to frames that are no time apart, from steps of one frame and of two.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.estimates import Estimates, estimate
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT, NOISE
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.sandwich import group_influences
from twoscale_mpi.inference.fitting.scoring import fisher_scoring
from twoscale_mpi.inference.fitting.specification import ModelSpecification
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.model.neighbourhood import ball_volume

# The estimates are corrected if the staleness is both large enough to matter and beyond chance.
_MIN_STALENESS = 0.03
_MIN_STALENESS_IN_STANDARD_ERRORS = 3.5
_TOLERANCE = 1e-3
# The bias is taken to grow as this power of the time between frames. The intervals also allow for the lower power,
# which implies a larger bias, and for no bias at all.
_BIAS_EXPONENT = 2 / 3
_MIN_BIAS_EXPONENT = 1 / 2


class Staleness(NamedTuple):
    value: float
    standard_error: float

    @property
    def is_significant(self) -> bool:
        return self.value > max(_MIN_STALENESS_IN_STANDARD_ERRORS * self.standard_error, _MIN_STALENESS)


def measure_staleness(estimates: Estimates) -> Staleness:
    likelihood = estimates.likelihood
    steps = likelihood.steps
    radii = estimates.radii
    # An animal always counts fully as its own neighbour, so what its step has taken from its weight is added back.
    relative_lengths = np.sqrt(2 * steps.dim * likelihood.squared_displacements) / radii[:, None]
    kernel = steps.kernel
    remaining_weights = np.where(relative_lengths > 1, 0.0, kernel.shape(np.minimum(relative_lengths, 1.0)))
    lost_counts = (kernel.shape(0.0) - remaining_weights) / kernel.mean(steps.dim)
    next_counts = steps.neighbour_counts(radii, frames_later=1)[:, : likelihood.step_count] + lost_counts
    volumes = np.array([ball_volume(radius, steps.dim) for radius in radii])
    coefficients = estimates.parameters[FIRST_COEFFICIENT:]
    drive_changes = coefficients @ (next_counts / volumes[:, None] / steps.density - likelihood.covariates)

    extended = likelihood.with_covariate(drive_changes)
    parameters = fisher_scoring(extended, np.append(estimates.maximiser, 0.0), _TOLERANCE).parameters
    influences = group_influences(extended, extended.terms(parameters))
    return Staleness(float(parameters[-1]), float(np.linalg.norm(influences[-1])))


def correct_for_staleness(
    estimates: Estimates, search: RadiusGridSearch, model: ModelSpecification, optimum: ProfileOptimum
) -> Estimates | None:
    """Returns the extrapolated estimates, or None if the tracks are too short for that."""
    steps = estimates.likelihood.steps
    try:
        # The floor doubles with the squared displacements, so that it has the same effect on both fits.
        double_steps = Steps(
            steps.tracks, steps.team, lag=2, variance_floor=2 * steps.variance_floor, kernel=steps.kernel
        )
    except InputError:
        return None
    if steps.is_within_blocks:
        # The two kinds of step are divided differently among the ranks, so the factors go by way of their rows.
        factors_less_one = np.zeros(len(steps.tracks.frames))
        factors_less_one[steps.start_rows] = steps.exposures / steps.durations - 1
        double_steps = double_steps.within_blocks(1 + steps.team.sum(factors_less_one)[double_steps.start_rows])
    return _extrapolate(estimates, _estimate_from_double_steps(double_steps, search, model, optimum))


def _estimate_from_double_steps(
    double_steps: Steps, search: RadiusGridSearch, model: ModelSpecification, optimum: ProfileOptimum
) -> Estimates:
    """Fits the model to steps of two frames, starting from its optimum for steps of one."""
    # The noise is in units of the variance floor, which has doubled.
    fixed = dict(model.fixed)
    if NOISE in fixed:
        fixed[NOISE] /= 2
    start = optimum.parameters.copy()
    start[NOISE] /= 2
    model = model._replace(fixed=fixed)
    refined = search.refine(double_steps, model, optimum._replace(parameters=start))
    return estimate(double_steps, model, refined)


def _extrapolate(single: Estimates, double: Estimates) -> Estimates:
    """Returns the estimates for steps of no duration, from those for steps of one frame and of two.

    If the bias grows as the power p of the duration, then the unbiased value is single + (single - double) / (2^p - 1).
    """
    differences = single.values - double.values
    difference_half_widths = np.hypot(single.high - single.low, double.high - double.low) / 2
    # The noise does not depend on the time between frames.
    differences[NOISE] = 0.0
    difference_half_widths[NOISE] = 0.0
    values = single.values + differences / (2**_BIAS_EXPONENT - 1)
    extreme_values = single.values + differences / (2**_MIN_BIAS_EXPONENT - 1)
    # Extrapolation magnifies the error of a difference about twofold.
    margins = 2 * difference_half_widths
    low = np.minimum(single.low, extreme_values - margins)
    high = np.maximum(single.high, extreme_values + margins)
    return single._replace(values=values, low=low, high=high)
