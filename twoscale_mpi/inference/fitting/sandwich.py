"""Sandwich (cluster-robust) standard errors, which stay valid if steps are not Gaussian or not independent.

The steps come in groups, as a rule one for each animal, and only different groups are taken to be independent. The
literature calls such groups clusters, but in this package a cluster is a clump of organisms. With the Fisher
information I, and the sum U of the score over one group,

    covariance = I^-1 (the sum over the groups of U U^T) I^-1.

A group's influence is I^-1 U, which is its contribution to the error of the estimates. A group pulls the fit towards
itself and so hides part of its own scatter. Each influence is therefore divided by 1 - leverage, as in the HC3
correction, with one number as the leverage of a whole group.

Source: the manual of `vcovCL` in the R package sandwich,
https://search.r-project.org/CRAN/refmans/sandwich/html/vcovCL.html.
"""

import math

import numpy as np

from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT, A, QuasiLikelihood, StepTerms
from twoscale_mpi.inference.fitting.scoring import fisher_scoring
from twoscale_mpi.numerics.arrays import Floats

# These are added to the diagonal of I, so that it always has an inverse.
_RELATIVE_RIDGE = 1e-12
_ABSOLUTE_RIDGE = 1e-30
# The correction for leverage at most doubles a group's influence.
_MAX_LEVERAGE = 0.5
# The dispersion scales tolerances, so it must not be 0.
_MIN_DISPERSION = 1e-3
_TOLERANCE = 0.01


def information_matrix(likelihood: QuasiLikelihood, terms: StepTerms, gradients: Floats) -> Floats:
    """Returns the information for the parameters that have these gradients. This is collective."""
    return likelihood.steps.team.sum((gradients * likelihood.curvatures(terms)) @ gradients.T)


def regularised_inverse(information: Floats) -> Floats:
    return np.linalg.inv(information + np.diag(_RELATIVE_RIDGE * np.diag(information) + _ABSOLUTE_RIDGE))


def group_influences(likelihood: QuasiLikelihood, terms: StepTerms) -> Floats:
    """Returns the influences, indexed [parameter, group]. The norm of a row is that parameter's standard error.

    A fixed parameter has a row of zeros. This is collective.
    """
    influences = np.zeros((len(terms.gradients), likelihood.steps.group_count))
    if not len(likelihood.free_indices):
        return influences
    gradients = terms.gradients[likelihood.free_indices]
    inverse_information = regularised_inverse(information_matrix(likelihood, terms, gradients))
    leverages = likelihood.steps.sum_by_group(((inverse_information @ gradients) * gradients).sum(axis=0))
    scores = likelihood.steps.sum_by_group(gradients * terms.residuals)
    influences[likelihood.free_indices] = inverse_information @ scores / (1 - np.minimum(leverages, _MAX_LEVERAGE))
    return influences


def dispersion(likelihood: QuasiLikelihood, terms: StepTerms) -> float:
    """Returns the factor by which the score varies more than it would for independent Gaussian steps in 2D.

    It is the variance of the score for `a`, estimated from the groups, over the Fisher information for `a`. A
    difference in the loss, divided by it, can be read as a difference in log likelihood. This is collective.
    """
    gradient = terms.gradients[A]
    information = float(likelihood.steps.team.sum((gradient * likelihood.curvatures(terms)) @ gradient))
    score_variance = float(np.square(likelihood.steps.sum_by_group(gradient * terms.residuals)).sum())
    if information == 0:
        return _MIN_DISPERSION
    return max(score_variance / information, _MIN_DISPERSION)


def wald_statistics(likelihood: QuasiLikelihood, start: Floats) -> Floats:
    """Fits the likelihood, and returns each coefficient over its standard error. This is collective."""
    parameters = fisher_scoring(likelihood, start, _TOLERANCE).parameters
    errors = np.linalg.norm(group_influences(likelihood, likelihood.terms(parameters)), axis=1)
    return (parameters / np.where(errors > 0, errors, np.inf))[FIRST_COEFFICIENT:]


def group_losses(likelihood: QuasiLikelihood, start: Floats) -> Floats:
    """Fits the likelihood, and returns each group's loss. This is collective."""
    parameters = fisher_scoring(likelihood, start, _TOLERANCE).parameters
    return likelihood.steps.sum_by_group(likelihood.terms(parameters).losses)


def vuong_statistic(group_savings: Floats) -> float:
    """Returns the loss that one model saves over another, in standard errors, given the saving in each group."""
    standard_error = math.sqrt(len(group_savings)) * group_savings.std()
    if standard_error <= _TOLERANCE:  # The two models are the same, to the precision of their fits.
        return 0.0
    return float(group_savings.sum() / standard_error)
