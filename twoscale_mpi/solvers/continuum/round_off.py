"""Detects an unstable uniform state whose pattern would grow from numerical errors.

The continuum equation has no noise of its own. If the unstable Fourier modes of the density are fainter than the errors
of the integration, those errors decide when a pattern appears. The test lets each mode grow at its rate from linear
stability theory, for as long as the errors need to grow to order 1, and asks whether the modes get there first.
"""

import math

import numpy as np

from twoscale_mpi.case.schema import Case
from twoscale_mpi.model.stability import max_growth_rate_in_box
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.solvers.continuum.field import Field

_MAX_LINEAR_CONTRAST = 0.01  # Linear theory holds while the mean of |rho / mean rho - 1| is below this.
_ACCUMULATED_ROUND_OFF = 1e-10  # Modes of this relative amplitude are lost in the round-off that the steps add up.


def will_round_off_seed_pattern(case: Case, field: Field, mass: float) -> bool:
    """Returns whether the state is unstable, and numerical errors will outgrow its own modes. This is collective.

    `mass` is the sum of rho over the cells.
    """
    if field.arena:  # Organisms at a wall sense fewer neighbours, which seeds the pattern.
        return False
    deviation = field.rho - mass / math.prod(field.slab.shape)
    relative_contrast = field.total(np.abs(deviation)) / mass
    if relative_contrast > _MAX_LINEAR_CONTRAST:
        return False
    theory = field.linear_theory()
    max_growth_rate = max_growth_rate_in_box(theory, case.domain.box)
    if max_growth_rate <= 0:
        return False
    tolerance = case.continuum.tolerance or 0.0
    relative_error = _ACCUMULATED_ROUND_OFF + tolerance * relative_contrast
    growth_time = math.log(1 / relative_error) / max_growth_rate

    def growth_relative_to_fastest_mode(k: Floats) -> Floats:
        return np.exp(np.minimum(theory.growth(k) - max_growth_rate, 0.0) * growth_time)

    # The contrast alone would mislead, because it may all be in long modes that are stable.
    competing_modes = field.filtered(deviation, growth_relative_to_fastest_mode)
    return field.total(np.abs(competing_modes)) < relative_error * mass
