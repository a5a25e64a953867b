"""Compares sharp scales with smooth ones, whose effect fades with distance. Everything here is collective.

A smooth scale weighs a neighbour at distance r by exp(-(r / R)^p). It is built from layers: counts within many radii.

Two comparisons matter. Two sharp scales can imitate one smooth one, so they must beat it to count as two. And nothing
but the neighbours themselves can make a sharp edge, so a scale that beats its own blurred copy is an interaction.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.likelihood import QuasiLikelihood
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.sandwich import group_losses, vuong_statistic
from twoscale_mpi.inference.fitting.scoring import fisher_scoring
from twoscale_mpi.inference.fitting.selection import DECISIVE_EVIDENCE
from twoscale_mpi.inference.fitting.specification import free_model
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.model.kernels import TOP_HAT
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats, Singles

# These radii are relative to that of the best single sharp scale.
_LAYER_RADII = np.geomspace(1 / 4, 4, 24)
_TRIAL_RADII = np.geomspace(0.3, 1.5, 9)
_TRIAL_EXPONENTS = (1, 2, 4, 8)
_ROUGH_TOLERANCE = 0.1
# A sharp scale is blurred over these multiples of its radius.
_BLURRING_RADII = np.geomspace(0.75, 1.25, 8)
_BLURRING_EXPONENT = 8


class SmoothEvidence(NamedTuple):
    two_sharp_over_smooth: float
    smooth_over_one_sharp: float


class _Layers:
    """The counts within some ascending radii, for the steps that have those and `view_radius` in view."""

    def __init__(self, steps: Steps, radii: Floats, view_radius: float) -> None:
        self._steps = steps
        self._radii = radii
        self.view_radius = max(view_radius, radii[-1])
        self._counts = steps.with_kernel(TOP_HAT).neighbour_counts(radii)[:, : steps.count_in_view(self.view_radius)]

    def relative_densities(self, radius: float, exponent: float) -> Singles:
        """Returns the smooth scale's density around each step, over the mean density."""
        ring_middles = (np.append(0.0, self._radii[:-1]) + self._radii) / 2
        ring_weights = np.exp(-((ring_middles / radius) ** exponent))
        layer_weights = ring_weights - np.append(ring_weights[1:], 0.0)
        volumes = [ball_volume(layer_radius, self._steps.dim) for layer_radius in self._radii]
        layer_weights /= (layer_weights @ volumes) * self._steps.density
        densities = np.zeros(self._counts.shape[1], np.float32)
        for weight, counts in zip(layer_weights.astype(np.float32), self._counts, strict=True):
            densities += weight * counts
        return densities


def compare_with_smooth_scale(
    steps: Steps, search: RadiusGridSearch, optima: Mapping[int, ProfileOptimum], fixed: Mapping[int, float]
) -> SmoothEvidence:
    """Fits one smooth scale, and compares it with the best models of one sharp scale and of two."""
    (sharp_radius,) = optima[1].radii
    layer_radii = np.unique(np.minimum(sharp_radius * _LAYER_RADII, search.max_radius))
    start = optima[1].parameters
    layers = _Layers(search.sample, layer_radii, optima[2].radii[-1])

    def smooth_likelihood(some_steps: Steps, their_layers: _Layers, shape: tuple[float, float]) -> QuasiLikelihood:
        return free_model(1, fixed).likelihood_of(some_steps, their_layers.relative_densities(*shape)[None])

    shapes = itertools.product(sharp_radius * _TRIAL_RADII, _TRIAL_EXPONENTS)
    fits = {
        shape: fisher_scoring(smooth_likelihood(search.sample, layers, shape), start, _ROUGH_TOLERANCE)
        for shape in shapes
    }
    best_shape = min(fits, key=lambda shape: fits[shape].loss)

    def compare(some_steps: Steps, their_layers: _Layers) -> SmoothEvidence:
        smooth = group_losses(smooth_likelihood(some_steps, their_layers, best_shape), fits[best_shape].parameters)
        sharp = {}
        for count, optimum in optima.items():
            likelihood = free_model(count, fixed).likelihood(some_steps, optimum.radii, their_layers.view_radius)
            sharp[count] = group_losses(likelihood, optimum.parameters)
        return SmoothEvidence(vuong_statistic(smooth - sharp[2]), vuong_statistic(sharp[1] - smooth))

    evidence = compare(search.sample, layers)
    if evidence.two_sharp_over_smooth < DECISIVE_EVIDENCE and search.sample.total_count < steps.total_count:
        return compare(steps, _Layers(steps, layer_radii, layers.view_radius))
    return evidence


def evidence_for_sharp_edge(
    steps: Steps, optimum: ProfileOptimum, scale_index: int, fixed: Mapping[int, float]
) -> float:
    """Returns the evidence that one of the optimum's scales fits better than a blurred copy of it.

    A smooth kernel has no edge, so it gives no such evidence.
    """
    if steps.kernel.is_smooth:
        return 0.0
    model = free_model(len(optimum.radii), fixed)
    radius = optimum.radii[scale_index]
    layer_radii = np.unique(np.minimum(radius * _BLURRING_RADII, steps.domain.max_radius))
    layers = _Layers(steps, layer_radii, optimum.radii[-1])
    sharp = model.likelihood(steps, optimum.radii, layers.view_radius)
    covariates = sharp.covariates.copy()
    covariates[scale_index] = layers.relative_densities(radius, _BLURRING_EXPONENT)
    blurred = model.likelihood_of(steps, covariates)
    return vuong_statistic(group_losses(blurred, optimum.parameters) - group_losses(sharp, optimum.parameters))
