"""Finds which kernel fits the tracks best. Everything here is collective.

The final model is fitted again with each built-in kernel, with its own radii. The models are not nested and have the
same number of parameters, so Vuong's test compares them; `selection` has its source.
"""

import numpy as np

from twoscale_mpi.inference.fitting.final_model import FinalModel
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.sandwich import group_losses, vuong_statistic
from twoscale_mpi.inference.fitting.selection import best_from
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.model.kernels import Kernel
from twoscale_mpi.names import BUILT_IN_KERNELS

# A kernel is ruled out if the evidence against it exceeds this, which is a two-sided test at 5%.
CRITICAL_KERNEL_EVIDENCE = 1.96


def compare_kernels(steps: Steps, model: FinalModel) -> dict[str, float]:
    """Returns by how many standard errors each kernel fits worse than the best, from the best to the worst."""
    fits = {steps.kernel.name: (steps, model.optimum)}
    for name in BUILT_IN_KERNELS:
        if name not in fits:
            other_steps = steps.with_kernel(Kernel(name))
            fits[name] = (other_steps, _refit(other_steps, model, steps.kernel))
    # All must be judged on the same steps.
    view_radius = max(optimum.radii[-1] for _, optimum in fits.values())
    losses = {
        name: group_losses(model.specification.likelihood(its_steps, optimum.radii, view_radius), optimum.parameters)
        for name, (its_steps, optimum) in fits.items()
    }
    ranking = sorted(losses, key=lambda name: float(losses[name].sum()))
    return {name: vuong_statistic(losses[name] - losses[ranking[0]]) for name in ranking}


def _refit(steps: Steps, model: FinalModel, earlier_kernel: Kernel) -> ProfileOptimum:
    """Returns the best radii for the steps' kernel.

    One search starts where this kernel has the earlier one's reach. But a wrong kernel can imitate the true one with
    quite other radii, so others start from the earlier radii themselves, and from the coarse grid.
    """
    specification = model.specification
    fixed_radii = [scale.radius for scale in specification.scales if scale.radius is not None]
    search = RadiusGridSearch(steps, fixed_radii)
    stretch = earlier_kernel.rms_distance(steps.dim) / steps.kernel.rms_distance(steps.dim)
    stretch = min(stretch, search.max_radius / model.optimum.radii[-1])
    is_free = [scale.radius is None for scale in specification.scales]
    radii = np.where(is_free, stretch * model.optimum.radii, model.optimum.radii)
    starts = [model.optimum._replace(radii=radii)] if specification.allows(radii) else []
    starts += [model.optimum, search.search_coarse_grid(specification).optimum]
    optimum = best_from(search, specification, starts)
    if search.sample.total_count < steps.total_count:
        return search.refine(steps, specification, optimum)
    return optimum
