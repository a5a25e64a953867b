"""Fits one scale and two, and weighs the evidence for each. Everything here is collective.

The evidence for one model over another is the loss that it saves, over the standard error of that saving. The standard
error comes from the scatter among the groups of steps. This is the statistic of Vuong's test. Where the models are
nested and the radius is chosen to fit, it is not normally distributed: if the further scale has no real effect, it is
about half the square root of the largest of many chi-squared values, one for each radius.

Source for the statistic: the manual of `compare_distributions` in the R package poweRlaw,
https://rdrr.io/cran/poweRlaw/man/compare_distributions.html.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.sandwich import group_losses, vuong_statistic
from twoscale_mpi.inference.fitting.specification import ModelSpecification, fit_null_model, free_model
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.numerics.arrays import Floats

# If a sample of the steps gives this much evidence, the others could not change the choice.
DECISIVE_EVIDENCE = 8.0

Optima = dict[int, ProfileOptimum]  # They are keyed by the number of scales, 1 or 2.


class Evidence(NamedTuple):
    one_scale: float  # It is measured against no interaction.
    two_scales: float  # It is the smaller of the evidence against one scale and that against no interaction.

    def scale_count(self, needed: float) -> int:
        if self.two_scales > needed:
            return 2
        return 1 if self.one_scale > needed else 0


class Candidates(NamedTuple):
    """The best models of one scale and of two."""

    evidence: Evidence
    optima: Optima  # They may come from only a sample of the steps.
    two_scale_gains: Floats  # They are those of the coarse grid.


def fit_candidates(
    steps: Steps, search: RadiusGridSearch, fixed: Mapping[int, float], earlier: Optima | None = None
) -> Candidates:
    """Fits both models. Their `earlier` optima, under another likelihood, are further starts for the search."""
    models = {count: free_model(count, fixed) for count in (1, 2)}
    two_scale_grid = search.search_coarse_grid(models[2])
    starts = {1: [], 2: [two_scale_grid.optimum]}
    for count, optimum in (earlier or {}).items():
        starts[count].append(optimum)
    optima = fit_to_sample(search, fixed, starts)
    evidence = _weigh_evidence(search.sample, models, optima)
    if evidence.two_scales < DECISIVE_EVIDENCE and search.sample.total_count < steps.total_count:
        optima = {count: search.refine(steps, model, optima[count]) for count, model in models.items()}
        evidence = _weigh_evidence(steps, models, optima)
    return Candidates(evidence, optima, two_scale_grid.gains)


def fit_to_sample(
    search: RadiusGridSearch, fixed: Mapping[int, float], further_starts: Mapping[int, list[ProfileOptimum]]
) -> Optima:
    """Returns the best models for the search's sample. The second scale is first sought beside the first."""
    model = free_model(1, fixed)
    one_scale = best_from(search, model, [search.search_coarse_grid(model).optimum, *further_starts[1]])
    model = free_model(2, fixed)
    return {1: one_scale, 2: best_from(search, model, [search.search_beside(model, one_scale), *further_starts[2]])}


def best_from(search: RadiusGridSearch, model: ModelSpecification, starts: list[ProfileOptimum]) -> ProfileOptimum:
    """Refines each start that is not near an optimum already found, and returns the best."""
    optima: list[ProfileOptimum] = []
    for start in starts:
        if not any(search.is_within_first_fine_grid(start, optimum) for optimum in optima):
            optima.append(search.refine(search.sample, model, search.restarted(model, start)))
    if len(optima) == 1:
        return optima[0]
    view_radius = max(optimum.radii[-1] for optimum in optima)

    def loss(optimum: ProfileOptimum) -> float:
        likelihood = model.likelihood(search.sample, optimum.radii, view_radius)
        return float(group_losses(likelihood, optimum.parameters).sum())

    return min(optima, key=loss)


def _weigh_evidence(steps: Steps, models: dict[int, ModelSpecification], optima: Optima) -> Evidence:
    @functools.cache
    def losses(scale_count: int, view_radius: float) -> Floats:
        """Returns each group's loss, with the model fitted to the steps that have `view_radius` in view."""
        if scale_count == 0:
            likelihood, null_optimum = fit_null_model(steps, steps.count_in_view(view_radius), fixed={})
            return group_losses(likelihood, null_optimum.parameters)
        optimum = optima[scale_count]
        return group_losses(models[scale_count].likelihood(steps, optimum.radii, view_radius), optimum.parameters)

    def evidence_for(more_scales: int, fewer_scales: int) -> float:
        # Both models must be judged on the same steps.
        view_radius = max(optima[count].radii[-1] for count in (more_scales, fewer_scales) if count > 0)
        return vuong_statistic(losses(fewer_scales, view_radius) - losses(more_scales, view_radius))

    return Evidence(one_scale=evidence_for(1, 0), two_scales=min(evidence_for(2, 1), evidence_for(2, 0)))
