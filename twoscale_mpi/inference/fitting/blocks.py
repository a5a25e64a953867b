"""The quasi-likelihood within blocks, which holds if mobility also varies between animals, over the ground and in time.

Each block's expected values get a free factor of their own (a fixed effect), so only changes within a block count. The
best factor is the block's mean of y / mu. With it, the loss of a block of n steps is

    the sum of log mu, plus n log(the mean of y / mu).

The factors absorb D0, so D0 is held at an arbitrary value, and the noise is known only relative to that value.
"""

import numpy as np

from twoscale_mpi.inference.fitting.likelihood import QuasiLikelihood, StepTerms, Totals
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.elementary import log
from twoscale_mpi.numerics.jit import helper, kernel


class WithinBlockLikelihood(QuasiLikelihood):
    # The true D0 may be far above the value at which it is held, and the variance floor must then shrink to match.
    min_noise = -0.99

    def terms(self, parameters: Floats) -> StepTerms:
        terms = super().terms(parameters)
        blocks = self.steps.local_blocks[: self.step_count]
        sizes, block_means = np.zeros((2, int(blocks.max(initial=-1)) + 1))
        _profile_out_blocks(blocks, sizes, block_means, self.squared_displacements, self.steps.variance_floor, *terms)
        return terms

    def totals(self, parameters: Floats) -> Totals:
        terms = self.terms(parameters)
        gradients = terms.gradients[self.free_indices]
        score = gradients @ terms.residuals
        information = (gradients * self.curvatures(terms)) @ gradients.T
        sums = self.steps.team.sum(np.concatenate([[terms.losses.sum()], score, information.ravel()]))
        return Totals(float(sums[0]), sums[1 : 1 + len(score)], sums[1 + len(score) :].reshape(information.shape))

    def curvatures(self, terms: StepTerms) -> Floats:
        """Returns the observed curvatures, because the expected ones would depend on the distribution of the steps."""
        return terms.residuals + 1


@kernel
def _profile_out_blocks(
    blocks: Ids,
    sizes: Floats,
    block_means: Floats,
    squared_displacements: Floats,
    variance_floor: float,
    losses: Floats,
    means: Floats,
    residuals: Floats,
    gradients: Floats,
) -> None:
    """Converts the pooled terms, in place, to those with the best factor for each block.

    `sizes` and `block_means` are work space with an entry for each block, and start as zeros.
    """
    ratios = residuals
    for i in range(len(blocks)):
        ratios[i] = (squared_displacements[i] + variance_floor) / means[i]
    for i in range(len(blocks)):
        sizes[blocks[i]] += 1
        block_means[blocks[i]] += ratios[i]
    _divide_by_sizes(block_means, sizes)
    for i in range(len(blocks)):
        means[i] *= block_means[blocks[i]]
        ratios[i] /= block_means[blocks[i]]

    # A block's factor follows the parameters, which removes the block's weighted mean from each gradient.
    for parameter in range(len(gradients)):
        gradient = gradients[parameter]
        block_means[:] = 0.0
        for i in range(len(blocks)):
            block_means[blocks[i]] += ratios[i] * gradient[i]
        _divide_by_sizes(block_means, sizes)
        for i in range(len(blocks)):
            gradient[i] -= block_means[blocks[i]]

    for i in range(len(blocks)):
        losses[i] = ratios[i] + log(means[i] / variance_floor)
    for i in range(len(blocks)):
        residuals[i] = ratios[i] - 1


@helper
def _divide_by_sizes(sums: Floats, sizes: Floats) -> None:
    for block in range(len(sums)):
        sums[block] /= max(sizes[block], 1.0)
