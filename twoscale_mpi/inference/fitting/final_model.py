"""Chooses the model whose parameters are reported, and estimates it. Everything here is collective."""

from collections.abc import Mapping
from typing import NamedTuple

from twoscale_mpi.inference.fitting.estimates import NO_RADII, Estimates, estimate
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT
from twoscale_mpi.inference.fitting.parameters import (
    BOTH_SCALES,
    LONG_SCALE,
    SHORT_SCALE,
    NamedScale,
    fixed_likelihood_parameters,
)
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.rivals import with_rivals
from twoscale_mpi.inference.fitting.specification import ModelSpecification
from twoscale_mpi.inference.fitting.variation import Variation, explain_variation
from twoscale_mpi.inference.fitting.verdict import Verdict


class FinalModel(NamedTuple):
    """The model whose parameters are reported. `scales` names the scales of `specification`, in the same order."""

    scales: list[NamedScale]
    specification: ModelSpecification
    optimum: ProfileOptimum


def is_set_by_user(fixed: Mapping[str, float]) -> bool:
    """Returns whether the user's fixed values, and not the verdict, decide which scales the model has."""
    return any(name in fixed for name in ("b", "c", "R_s", "R_l"))


def estimate_final_model(verdict: Verdict, fixed: dict[str, float]) -> tuple[FinalModel, Estimates, Variation]:
    """Returns the model to report, its estimates, and the variation in mobility around them."""
    model = _final_model(verdict, fixed)
    estimates = estimate(verdict.steps, model.specification, model.optimum)
    variation = explain_variation(estimates)
    # Pooling was found safe for the verdict's own model. It need not be for one with fixed values or without contact.
    is_another_model = is_set_by_user(fixed) or verdict.contact_radius
    if model.scales and is_another_model and not (verdict.steps.is_within_blocks or variation.is_pooling_safe):
        steps = verdict.steps.within_blocks()
        return estimate_final_model(verdict._replace(steps=steps, search=verdict.search.for_steps(steps)), fixed)
    return model, estimates, variation


def _final_model(verdict: Verdict, fixed: dict[str, float]) -> FinalModel:
    """Returns the model to report, with its radii refined on all the steps.

    It is the verdict's model, unless the user has fixed b, c or a radius. Then it has both scales, except any whose
    coefficient is fixed at 0.
    """
    steps = verdict.steps
    search = verdict.search
    if is_set_by_user(fixed):
        scales = [scale for scale in BOTH_SCALES if fixed.get(scale.coefficient_name) != 0]
    else:
        scales = _established_scales(verdict)
    specification = ModelSpecification(
        tuple(scale.specification(fixed, steps.density) for scale in scales), fixed_likelihood_parameters(fixed, steps)
    )
    if not scales:
        return FinalModel(scales, specification, NO_RADII)
    start = search.search_coarse_grid(specification).optimum if is_set_by_user(fixed) else verdict.optimum
    if verdict.contact_radius:
        start = search.restarted(specification, start)
    optimum = search.refine(steps, specification, start)
    return FinalModel(scales, specification, with_rivals(steps, search, specification, optimum))


def _established_scales(verdict: Verdict) -> list[NamedScale]:
    """Names the verdict's scales. A single one is the short scale if it slows the animals, and otherwise the long."""
    if verdict.scale_count == 0:
        return []
    if verdict.scale_count == 2:
        return list(BOTH_SCALES)
    slows_animals = verdict.optimum.parameters[FIRST_COEFFICIENT] < 0
    return [SHORT_SCALE if slows_animals else LONG_SCALE]
