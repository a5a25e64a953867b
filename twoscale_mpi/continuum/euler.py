"""Forward Euler, the paper's method."""

import math
from typing import Any

import numpy as np

from twoscale_mpi.continuum.field import Field, largest_euler_step
from twoscale_mpi.continuum.stencil import Rates
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats


def default_step(rates: Rates, largest_g: float) -> float:
    """A power of two, so that times add up exactly."""
    return 2.0 ** math.floor(math.log2(0.9 * largest_euler_step(rates, largest_g)))


def check_step(dt: float, rates: Rates, largest_g: float) -> None:
    limit = largest_euler_step(rates, largest_g)
    if dt > limit:
        unit = 10.0 ** (math.floor(math.log10(limit)) - 5)
        raise InputError(
            f"continuum.dt = {dt:g} is unstable on this grid"
            + (f" once g reaches {largest_g:.4g}" if largest_g > 1 else "")
            + f": the largest stable step is {math.floor(limit / unit) * unit:.6g}. "
            'Lower it, or use continuum.integrator = "adaptive".'
        )


def euler_stage(dt: float) -> Floats:
    return np.array([[0.0, 0.0, dt, 0.0, 0.0]])


class Euler:
    def __init__(self, field: Field, dt: float, g_is_bounded: bool) -> None:
        self._field, self._dt, self._g_is_bounded = field, dt, g_is_bounded
        self.memory: dict[str, Any] = {}
        self.history: dict[str, Floats] = {}

    def step(self, time: float, until: float) -> float:
        """Steps end on multiples of dt, and on `until`. Returns the new time."""
        field = self._field
        if not self._g_is_bounded:
            check_step(self._dt, field.rates, field.largest_g())
        new_time = (math.floor(time / self._dt + 1e-6) + 1) * self._dt
        if new_time > until - 1e-6 * self._dt:
            new_time = until
        field.rho += field.run_stages(euler_stage(new_time - time))
        field.refresh()
        return new_time
