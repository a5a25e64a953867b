"""Maximises a quasi-likelihood by Fisher scoring, with Levenberg-Marquardt damping.

Fisher scoring is Newton's method with the Fisher information I in place of the Hessian. Each iteration solves

    (I + damping * diag(I)) update = score.

An update that lowers the loss is accepted, and the damping falls. Otherwise the damping rises, which shortens the next
update and turns it towards the gradient.

Sources: SAS/STAT User's Guide, "The GLIMMIX Procedure: Quasi-likelihood for Independent Data"; and MathWorld,
"Levenberg-Marquardt Method", https://mathworld.wolfram.com/Levenberg-MarquardtMethod.html.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.inference.fitting.likelihood import NOISE, QuasiLikelihood, Totals
from twoscale_mpi.numerics.arrays import Floats

_INITIAL_DAMPING = 1e-6
_DAMPING_DECREASE = 8
_DAMPING_INCREASE = 20
# Some damping always remains, because two parameters may have the same effect, which makes I singular.
_MIN_DAMPING = 1e-9
_MIN_DAMPING_AFTER_REJECTION = 1e-5
# If even this much damping finds no lower loss, the search ends.
_MAX_DAMPING = 1e6
# With more damping than this, a small predicted gain does not show that the minimum is near.
_MAX_DAMPING_AT_CONVERGENCE = 1e-3
# These are added to diag(I), so that a parameter with no effect is damped too.
_RELATIVE_RIDGE = 1e-9
_ABSOLUTE_RIDGE = 1e-30

# No parameter but the noise changes by more than this in one iteration, because g saturates over such a range of u.
_MAX_UPDATE = 3
# The last update is applied without evaluating the loss there, but only if it is shorter than this.
_MAX_UNCHECKED_UPDATE = 0.05
# The search also ends once an accepted update gains this many times less than the tolerance.
_STALL_FACTOR = 10


class Optimum(NamedTuple):
    loss: float
    parameters: Floats


def fisher_scoring(likelihood: QuasiLikelihood, start: Floats, tolerance: float, max_iterations: int = 60) -> Optimum:
    """Returns the minimum of the loss over the free parameters, to within `tolerance` in the loss.

    This is collective.
    """
    parameters = start
    totals = likelihood.totals(parameters)
    if not len(likelihood.free_indices):
        return Optimum(totals.loss, parameters)
    damping = _INITIAL_DAMPING
    for _ in range(max_iterations):
        update = _damped_update(totals, damping)
        trial = _apply_within_bounds(parameters, update, likelihood)
        predicted_gain = float(update @ totals.score) / 2
        if predicted_gain < tolerance and damping < _MAX_DAMPING_AT_CONVERGENCE:
            # Along a direction that the data hardly constrain, a small gain may come with a long and unsafe update.
            if np.abs(update).max() < _MAX_UNCHECKED_UPDATE:
                return Optimum(totals.loss - predicted_gain, trial)
            break
        trial_totals = likelihood.totals(trial)
        if trial_totals.loss < totals.loss:
            gain = totals.loss - trial_totals.loss
            parameters = trial
            totals = trial_totals
            damping = max(damping / _DAMPING_DECREASE, _MIN_DAMPING)
            if gain < tolerance / _STALL_FACTOR:
                break
        else:
            damping = max(_DAMPING_INCREASE * damping, _MIN_DAMPING_AFTER_REJECTION)
            if damping > _MAX_DAMPING:
                break
    return Optimum(totals.loss, parameters)


def _damped_update(totals: Totals, damping: float) -> Floats:
    information = totals.information
    diagonal = np.diag(information) + _RELATIVE_RIDGE * information.max() + _ABSOLUTE_RIDGE
    return np.linalg.solve(information + damping * np.diag(diagonal), totals.score)


def _apply_within_bounds(parameters: Floats, update: Floats, likelihood: QuasiLikelihood) -> Floats:
    """Returns the parameters after an update of the free ones, which is shortened if it is too long."""
    free_indices = likelihood.free_indices
    largest_change = np.abs(update[free_indices != NOISE]).max(initial=0.0)
    shortening = 1 / max(largest_change / _MAX_UPDATE, 1)
    updated = parameters.copy()
    updated[free_indices] += shortening * update
    updated[NOISE] = max(updated[NOISE], likelihood.min_noise)
    return updated
