"""The default integrator: second order, error-controlled, with one convolution per step.

The stiff part of the equation is the stencil, which is cheap; the dear part is the convolution, which
changes smoothly. So the drive is extrapolated from the last steps to the end of this one, g is taken to
vary linearly in between, and the stencil is advanced by as many Runge-Kutta-Legendre stages (Meyer, Balsara
and Aslam, J. Comput. Phys. 257, 594, 2014) as the step needs: s stages cover about s^2 / 4 Euler steps.
The convolution at the step's end checks the step, and starts the next.
"""

import math
from typing import Any

import numpy as np

from twoscale_mpi.continuum import stencil
from twoscale_mpi.continuum.euler import euler_stage
from twoscale_mpi.continuum.field import Field, largest_euler_step
from twoscale_mpi.errors import RunError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import kernel

DEFAULT_TOLERANCE = {1: 1e-6, 2: 1e-4}  # by dimension: in 1D, steps cost next to nothing
_MOST_STAGES = 20_000
# The error is relative to the pattern's contrast, so that a faint one is followed as well as a strong one.
# But errors below this share of the mass are round-off, and chasing them would stall a pattern that has faded.
_ROUND_OFF = 1e-12
_CELLS_IN_CACHE = 2**13


def legendre_stages(dt: float, euler_limit: float) -> Floats:
    """Second-order stages, as `stencil` takes them, that are stable over dt."""
    s = max(math.ceil((math.sqrt(9 + 16 * 1.02 * dt / euler_limit) - 1) / 2), 2)
    j = np.arange(s + 1.0)
    b = np.maximum((j * j + j - 2) / np.maximum(2 * j * (j + 1), 1), 1 / 3)
    unit = 4 / (s * s + s - 2)
    stages = np.zeros((s, 5))
    stages[0, stencil.GAIN] = unit / 3 * dt
    later, j = stages[1:], j[2:]
    later[:, stencil.MU] = (2 * j - 1) / j * b[2:] / b[1:-1]
    later[:, stencil.NU] = (1 - j) / j * b[2:] / b[:-2]
    later[:, stencil.GAIN] = later[:, stencil.MU] * (unit * dt)
    later[:, stencil.WHEN] = b[1:-1] * (j - 1) * j / 2 * unit
    later[:, stencil.CARRIED] = 1 - b[1:-1]
    return stages


@kernel
def _extrapolate(value: Floats, slope: Floats, bend: Floats, dt: float, last_dt: float, out: Floats) -> None:
    for n in range(len(out)):
        out[n] = value[n] + dt * (slope[n] + (dt + last_dt) * bend[n])


@kernel
def _update_differences(new: Floats, old: Floats, dt: float, last_dt: float, slope: Floats, bend: Floats) -> None:
    for n in range(len(new)):
        new_slope = (new[n] - old[n]) * (1 / dt)
        bend[n] = (new_slope - slope[n]) * (1 / (dt + last_dt))
        slope[n] = new_slope


class Adaptive:
    """`memory` and `history` are all that a resume needs. On landing at an output time, history is
    dropped, so that a frame, which has only the density, resumes as exactly as a checkpoint."""

    def __init__(self, field: Field, tolerance: float, mass: float, memory: dict[str, Any]) -> None:
        self._field, self._tolerance = field, tolerance
        self._mean = mass / math.prod(field.slab.shape)
        self.memory = {key: memory.get(key) for key in ("next_dt", "last_dt")}
        # The drive's first and second divided differences in time.
        self._slope, self._bend = field.slab.new_array(), field.slab.new_array()
        self._by_row = np.zeros((field.slab.stop - field.slab.start, 3))

    @property
    def history(self) -> dict[str, Floats]:
        return {"drive_slope": self._slope, "drive_bend": self._bend} if self.memory["last_dt"] else {}

    def step(self, time: float, until: float) -> float:
        """One accepted step. Returns the new time."""
        field, memory = self._field, self.memory
        if not memory["last_dt"]:
            self._start_history()
        wanted = memory["next_dt"] or 0.1 * min(largest_euler_step(field.rates, field.largest_g()), until)
        most_growth = 2.0
        while True:
            # Two halves are better than a full step and a sliver.
            dt = until - time if time + wanted >= until else min(wanted, (until - time) / 2)
            error = self._attempt(dt)
            factor = 0.85 * max(error, 1e-9) ** (-1 / 3)
            if error <= 1:
                break
            wanted, most_growth = dt * (max(factor, 0.2) if math.isfinite(error) else 0.5), 1.0
            if time + wanted == time or wanted < 1e-12 * largest_euler_step(field.rates, 1.0):
                raise RunError(
                    f"at t = {time:g} no step is small enough for continuum.tolerance = {self._tolerance:g}. "
                    'Raise it, or use continuum.integrator = "euler".'
                )
        self._accept(dt)
        has_landed = dt == until - time or time + dt >= until
        memory["next_dt"] = min(dt * factor, max(most_growth * dt, wanted))
        memory["last_dt"] = None if has_landed else dt
        return until if has_landed else time + dt

    def _start_history(self) -> None:
        field = self._field
        field.convolve(field.run_stages(euler_stage(1.0)), self._slope)
        self._bend.fill(0.0)

    def _predict_drift(self, dt: float) -> float:
        """Sets how much g will change over the step, and returns the largest g on the way."""
        field, largest = self._field, 0.0
        arrays = [a[field.slab.own].reshape(-1) for a in (field.u, self._slope, self._bend, field.g, field.drift)]
        with field.responding() as response:
            for start in range(0, len(arrays[0]), _CELLS_IN_CACHE):
                u, slope, bend, g, ahead = (array[start : start + _CELLS_IN_CACHE] for array in arrays)
                _extrapolate(u, slope, bend, dt, self.memory["last_dt"] or 0.0, ahead)
                largest = max(largest, response(ahead, out=ahead).max(), g.max())
                ahead -= g
        field.fill_halos(field.drift)
        return float(field.slab.team.max(largest))

    def _attempt(self, dt: float) -> float:
        """Leaves the new rho and u in `spare`, and the new g in `drift`. Returns the error over that allowed."""
        field, own = self._field, self._field.slab.own
        euler_limit = largest_euler_step(field.rates, self._predict_drift(dt))
        if dt > euler_limit * _MOST_STAGES**2 / 4:
            return math.inf
        new_rho, new_g = field.run_stages(legendre_stages(dt, euler_limit)), field.drift
        new_rho[own] += field.rho[own]
        field.evaluate(new_rho, field.spare[1], new_g)
        old, new, mean = (field.rho, field.g), (new_rho, new_g), self._mean
        stencil.measure_step(dt, field.rates, field.slab.halo, mean, old, new, field.ring, self._by_row)
        error, contrast, negative = field.slab.by_row(self._by_row).sum(axis=0).tolist()
        field.timers.lap("error")
        allowed = self._tolerance * contrast + _ROUND_OFF * mean * math.prod(field.slab.shape)
        return math.inf if negative else error / allowed

    def _accept(self, dt: float) -> None:
        field, own = self._field, self._field.slab.own
        new_rho, new_u = field.spare
        new, old, slope, bend = (a[own].reshape(-1) for a in (new_u, field.u, self._slope, self._bend))
        _update_differences(new, old, dt, self.memory["last_dt"] or 0.0, slope, bend)
        field.spare = [field.rho, field.u]
        field.rho, field.u, field.g, field.drift = new_rho, new_u, field.drift, field.g
