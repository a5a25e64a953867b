"""Decides how many scales are established as interactions, and which steps' likelihood can estimate them.

The pooled likelihood is the more precise one, but it takes every association with density for an interaction. So it is
used only if the pooled fit leaves next to no variation for other causes. Otherwise the fit is made within blocks.

    The first scale must pass the shift control. If pooling is safe, a sharp edge is enough instead.
    The second must beat one sharp scale and one smooth one. If pooling is safe, each of the two must also show within
        blocks, or have a sharp edge.
    No scale counts if it is the contact between bodies, or if its coefficient may be 0.

Everything here is collective.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.control import ShiftControl, run_shift_control
from twoscale_mpi.inference.fitting.estimates import NO_RADII, estimate
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.sandwich import wald_statistics
from twoscale_mpi.inference.fitting.selection import Candidates, Evidence, fit_candidates, fit_to_sample
from twoscale_mpi.inference.fitting.shapes import compare_with_smooth_scale, evidence_for_sharp_edge
from twoscale_mpi.inference.fitting.specification import free_model
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.inference.fitting.variation import Variation, explain_variation

# Evidence exceeds the critical value by chance at this rate, or less often.
CRITICAL_EVIDENCE = 2.6
FALSE_ALARM_RATE = 0.01
# A scale that the pooled fit has already found is confirmed within blocks by a one-sided test at 5%.
_MIN_CONFIRMING_STATISTIC = 1.645
# A radius below this multiple of the range at which bodies can touch is taken for their contact.
_CONTACT_MARGIN = 1.3
_MIN_RADIUS_MARGIN = 1.2


class Verdict(NamedTuple):
    """The number of scales, with what led to it, and what the estimates need.

    Attributes:
        steps, search: They are pooled if that is safe, and otherwise within blocks.
        needed: The evidence that a scale must exceed. It is raised to that of the strongest shifted copy.
        is_smooth: Whether there is one scale, whose effect fades gradually with distance.
        has_unproven_association: Whether the pooled fit has a further scale, which other causes might explain.
        contact_radius: The radius of a scale that was dropped because bodies can touch within it, or 0.
    """

    evidence: Evidence
    needed: float
    steps: Steps
    search: RadiusGridSearch
    candidates: Candidates
    control: ShiftControl
    is_smooth: bool = False
    has_unproven_association: bool = False
    contact_radius: float = 0.0

    @property
    def scale_count(self) -> int:
        return self.evidence.scale_count(self.needed)

    @property
    def optimum(self) -> ProfileOptimum:
        return self.candidates.optima[self.scale_count] if self.scale_count else NO_RADII

    def with_evidence_at_most(self, one_scale: float = np.inf, two_scales: float = np.inf) -> "Verdict":
        """Returns the verdict with these further limits on its evidence. If the first scale fails, so do two."""
        limited = Evidence(min(self.evidence.one_scale, one_scale), min(self.evidence.two_scales, two_scales))
        return self._replace(evidence=limited).with_first_scale_required()

    def with_first_scale_required(self) -> "Verdict":
        """Returns the verdict in which two scales fail if the first one does."""
        one_scale, two_scales = self.evidence
        if one_scale <= self.needed:
            two_scales = min(two_scales, one_scale)
        return self._replace(evidence=Evidence(float(one_scale), float(two_scales)))


def reach_verdict(
    steps: Steps, search: RadiusGridSearch, fixed: Mapping[int, float], finish_stage: Callable[[], None]
) -> Verdict:
    """Returns the verdict on pooled steps and their search. It calls `finish_stage` three times."""
    pooled = fit_candidates(steps, search, fixed)
    finish_stage()

    @functools.cache
    def pooled_variation(scale_count: int) -> Variation:
        return _variation_around(steps, pooled.optima.get(scale_count, NO_RADII), fixed)

    found_count = pooled.evidence.scale_count(CRITICAL_EVIDENCE)
    is_confirming = found_count > 0 and pooled_variation(found_count).is_pooling_safe
    fitted_radii = np.concatenate([optimum.radii for optimum in pooled.optima.values()])
    control = run_shift_control(steps, search.min_radius, search.max_radius, fitted_radii, is_confirming)
    needed = max(CRITICAL_EVIDENCE, control.evidence_of_copies)
    verdict = Verdict(Evidence(control.evidence, pooled.evidence.two_scales), needed, steps, search, pooled, control)
    finish_stage()

    pooled_count = pooled.evidence.scale_count(needed)
    variation = pooled_variation(max(pooled_count, 1 if control.evidence > needed else 0))
    is_pooling_safe = variation.is_pooling_safe
    if is_pooling_safe and pooled_count:
        confirmed = _confirm_pooled_scales(verdict, pooled.optima[pooled_count], fixed).with_first_scale_required()
        # A scale that is not confirmed may stand in for another cause, and so have hidden it.
        is_pooling_safe = confirmed.scale_count >= pooled_count
        if is_pooling_safe:
            verdict = confirmed
    if not is_pooling_safe:
        verdict = _judge_within_blocks(verdict, fixed)
    verdict = verdict.with_first_scale_required()
    verdict = verdict._replace(has_unproven_association=verdict.scale_count < pooled_count)
    if verdict.scale_count:
        verdict = _allow_for_smooth_scale(verdict, fixed)
    verdict = _without_contact(verdict, fixed)
    verdict = _without_doubtful_coefficients(verdict, fixed)
    finish_stage()
    return verdict


def _variation_around(steps: Steps, optimum: ProfileOptimum, fixed: Mapping[int, float]) -> Variation:
    return explain_variation(estimate(steps, free_model(len(optimum.radii), fixed), optimum))


def _judge_within_blocks(verdict: Verdict, fixed: Mapping[int, float]) -> Verdict:
    """Fits the candidates again within blocks, if the shift control has found anything to fit.

    Place and time can change within a block too. So a first fit serves to measure their factors, and the second is
    given those factors.
    """
    steps = verdict.steps.within_blocks()
    search = verdict.search.for_steps(steps)
    if verdict.control.evidence <= verdict.needed:
        return verdict._replace(steps=steps, search=search)
    pooled_optima = {count: [optimum] for count, optimum in verdict.candidates.optima.items()}
    first_optima = fit_to_sample(search, fixed, pooled_optima)
    steps = steps.within_blocks(_variation_around(steps, first_optima[2], fixed).factors)
    search = search.for_steps(steps)
    candidates = fit_candidates(steps, search, fixed, first_optima)
    evidence = Evidence(verdict.control.evidence, candidates.evidence.two_scales)
    return verdict._replace(evidence=evidence, steps=steps, search=search, candidates=candidates)


def _confirm_pooled_scales(verdict: Verdict, optimum: ProfileOptimum, fixed: Mapping[int, float]) -> Verdict:
    """Lets a sharp edge stand in for a weak shift control, and checks each of two scales by itself."""
    steps = verdict.steps
    scale_count = len(optimum.radii)

    def sharpness(scale_index: int) -> float:
        return evidence_for_sharp_edge(steps, optimum, scale_index, fixed)

    if verdict.evidence.one_scale <= verdict.needed:
        one_scale = max(verdict.evidence.one_scale, *map(sharpness, range(scale_count)))
        verdict = verdict._replace(evidence=verdict.evidence._replace(one_scale=one_scale))
    if scale_count == 2:
        within_blocks = free_model(2, fixed).likelihood(steps.within_blocks(), optimum.radii)
        signs = np.sign(optimum.parameters[FIRST_COEFFICIENT:])
        for scale_index, statistic in enumerate(signs * wald_statistics(within_blocks, optimum.parameters)):
            if statistic <= _MIN_CONFIRMING_STATISTIC:
                verdict = verdict.with_evidence_at_most(two_scales=max(statistic, sharpness(scale_index)))
    return verdict


def _allow_for_smooth_scale(verdict: Verdict, fixed: Mapping[int, float]) -> Verdict:
    smooth = compare_with_smooth_scale(verdict.steps, verdict.search, verdict.candidates.optima, fixed)
    if smooth.two_sharp_over_smooth <= verdict.needed:
        verdict = verdict.with_evidence_at_most(two_scales=smooth.two_sharp_over_smooth)
    # A sharp scale that lies below the searched radii would look smooth too.
    is_resolved = verdict.candidates.optima[1].radii[0] > _MIN_RADIUS_MARGIN * verdict.search.min_radius
    if verdict.scale_count == 1 and is_resolved and smooth.smooth_over_one_sharp > verdict.needed:
        # A second pooled scale is then only a piece of the smooth one.
        return verdict._replace(is_smooth=True, has_unproven_association=False)
    return verdict


def _without_contact(verdict: Verdict, fixed: Mapping[int, float]) -> Verdict:
    """Drops each scale that lies within the range at which bodies touch."""
    limit = _CONTACT_MARGIN * verdict.steps.contact_range
    radii = verdict.optimum.radii
    if not (radii < limit).any():
        return verdict
    verdict = verdict._replace(is_smooth=False, has_unproven_association=False, contact_radius=float(radii[0]))
    if (radii < limit).all():
        return verdict._replace(evidence=Evidence(0.0, 0.0))
    # What remains is the long scale, and the evidence for it is what it adds to the contact.
    optimum = verdict.optimum
    long_scale = ProfileOptimum(radii[1:], optimum.log_spacings[1:], np.delete(optimum.parameters, FIRST_COEFFICIENT))
    candidates = verdict.candidates._replace(optima=verdict.candidates.optima | {1: long_scale})
    return verdict._replace(evidence=Evidence(verdict.evidence.two_scales, 0.0), candidates=candidates)


def _without_doubtful_coefficients(verdict: Verdict, fixed: Mapping[int, float]) -> Verdict:
    """Drops a lone scale if neither its likelihood nor its standard error shows that its coefficient is not 0.

    Two scales need no such check, since each has beaten the best model without it.
    """
    if verdict.scale_count != 1 or verdict.candidates.evidence.one_scale > verdict.needed:
        return verdict
    likelihood = free_model(1, fixed).likelihood(verdict.steps, verdict.optimum.radii)
    (statistic,) = np.abs(wald_statistics(likelihood, verdict.optimum.parameters))
    if statistic > verdict.needed:
        return verdict
    return verdict.with_evidence_at_most(one_scale=statistic)._replace(is_smooth=False)
