"""The specification of a statistical model: which scales the drive has, and which parameters are fixed."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.blocks import WithinBlockLikelihood
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT, LOG_D0, NOISE, A, QuasiLikelihood
from twoscale_mpi.inference.fitting.neighbours import NeighbourCounts
from twoscale_mpi.inference.fitting.scoring import Optimum, fisher_scoring
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats, Singles

# Two radii with a smaller ratio than this act as one blurred scale.
MIN_RADIUS_RATIO = 1.2
# With this value of `a` and no scale, g is 1 to within round-off.
A_AT_FULL_MOBILITY = 10.0
# With this value of `a`, g is 1/2, where it is most sensitive to the drive.
_A_AT_HALF_MOBILITY = 0.5
_NULL_MODEL_TOLERANCE = 1e-4


class Scale(NamedTuple):
    """One term of the drive: a coefficient times the density within a radius, over the mean density.

    A value that is given is fixed, and one that is None is estimated.
    """

    radius: float | None = None
    coefficient: float | None = None


class ModelSpecification(NamedTuple):
    scales: tuple[Scale, ...]  # They are in ascending order of radius.
    fixed: Mapping[int, float]  # It has the values of those of LOG_D0, NOISE and A that are fixed.

    def allows(self, radii: Floats) -> bool:
        """Returns whether the radii are far enough apart to be distinguished. Two fixed radii are always allowed."""
        if len(radii) < 2 or all(scale.radius is not None for scale in self.scales):
            return True
        return bool(radii[1] >= MIN_RADIUS_RATIO * radii[0])

    def initial_parameters(self, steps: Steps) -> Floats:
        """Returns a start for Fisher scoring. Unless fixed values forbid it, it gives the steps' mean diffusivity."""
        parameters = np.zeros(FIRST_COEFFICIENT + len(self.scales))
        parameters[LOG_D0] = math.log(2 * steps.mean_diffusivity)
        parameters[A] = _A_AT_HALF_MOBILITY
        for index, value in self.fixed.items():
            parameters[index] = value
        for index, scale in enumerate(self.scales, start=FIRST_COEFFICIENT):
            if scale.coefficient is not None:
                parameters[index] = scale.coefficient
        return parameters

    def likelihood(self, steps: Steps, radii: Floats, view_radius: float = 0.0) -> QuasiLikelihood:
        """Returns the quasi-likelihood at these radii, of the steps that have them and `view_radius` in view."""
        step_count = steps.count_in_view(max(radii[-1], view_radius))
        return self.likelihood_from_counts(steps, radii, list(steps.neighbour_counts(radii)), step_count)

    def likelihood_from_counts(
        self, steps: Steps, radii: Floats, neighbour_counts: Sequence[NeighbourCounts], step_count: int
    ) -> QuasiLikelihood:
        """Returns the quasi-likelihood of the first `step_count` steps, given their neighbours within each radius."""
        covariates = np.empty((len(radii), step_count), np.float32)
        for covariate, counts, radius in zip(covariates, neighbour_counts, radii, strict=True):
            per_neighbour = np.float32(1 / ball_volume(radius, steps.dim) / steps.density)
            np.multiply(counts[:step_count], per_neighbour, out=covariate)
        return self.likelihood_of(steps, covariates)

    def likelihood_of(self, steps: Steps, covariates: Singles) -> QuasiLikelihood:
        """Returns the quasi-likelihood for these relative densities, which are indexed [scale, step]."""
        is_free = [index not in self.fixed for index in range(FIRST_COEFFICIENT)]
        is_free += [scale.coefficient is None for scale in self.scales]
        if not steps.is_within_blocks:
            return QuasiLikelihood(steps, covariates, is_free)
        # The blocks' factors absorb D0. The noise is relative to the value at which D0 is held, so it cannot be fixed.
        is_free[LOG_D0] = False
        is_free[NOISE] = bool(self.scales)
        return WithinBlockLikelihood(steps, covariates, is_free)


def free_model(scale_count: int, fixed: Mapping[int, float]) -> ModelSpecification:
    """Returns the model in which all radii and coefficients are estimated."""
    return ModelSpecification((Scale(),) * scale_count, fixed)


def fit_null_model(steps: Steps, step_count: int, fixed: Mapping[int, float]) -> tuple[QuasiLikelihood, Optimum]:
    """Fits the model with no interaction, in which g is 1, to the first `step_count` steps. This is collective.

    Noise cannot be distinguished from motion in this model, so it is 0 unless it is fixed at another value.
    """
    model = ModelSpecification(scales=(), fixed={NOISE: 0.0, **fixed, A: A_AT_FULL_MOBILITY})
    likelihood = model.likelihood_from_counts(steps, np.empty(0), [], step_count)
    return likelihood, fisher_scoring(likelihood, model.initial_parameters(steps), _NULL_MODEL_TOLERANCE)
