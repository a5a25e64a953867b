"""The second-order Runge-Kutta-Legendre method (RKL2), with error control and one convolution per step.

RKL2 is a stabilised explicit method, also known as super-time-stepping. It is due to Meyer, Balsara and Aslam (2014);
see https://github.com/PrincetonUniversity/athena/wiki/Super-Time-Stepping. For dY/dt = F(Y), a step of s stages is

    Y_1 = Y_0 + (w1 / 3) dt F(Y_0),
    Y_j = mu_j Y_(j-1) + nu_j Y_(j-2) + (1 - mu_j - nu_j) Y_0 + mu_j w1 dt [F(Y_(j-1)) - (1 - b_(j-1)) F(Y_0)],

    mu_j = (2j - 1) / j * b_j / b_(j-1),    nu_j = (1 - j) / j * b_j / b_(j-2),    w1 = 4 / (s^2 + s - 2),
    b_j = (j^2 + j - 2) / (2j (j + 1)),     b_0 = b_1 = 1/3.

It is stable over (s^2 + s - 2) / 4 of the longest steps that forward Euler could take.

Here F is D0 Laplacian(g rho). Its stiff part is the stencil, which is cheap. Its expensive part is the convolution that
gives the *drives*, the arguments of g, and those change smoothly. So the drives are extrapolated from the last steps to
the end of this one, and the stages take g to change linearly in between. One convolution at the end of the step then
serves both to estimate its error and to start the next.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.solvers.continuum import costs, stencil
from twoscale_mpi.solvers.continuum.field import Field, euler_stage, max_euler_dt
from twoscale_mpi.solvers.continuum.stepper import (
    FACTOR_AFTER_FAILURE,
    Stepper,
    is_within_two_steps,
    limit_step,
    step_size_factor,
)

_MIN_STAGES = 2
_MAX_STAGES = 20_000  # A step that would need more is rejected without being tried.
_STABILITY_MARGIN = 1.02
_ERROR_ORDER = 3  # The local error of a second-order method goes as dt^3.
# The size of one attempt is between these multiples of that of the one before.
_MIN_STEP_FACTOR = 0.2
_MAX_STEP_FACTOR = 2.0
_CELLS_PER_CHUNK = 2**13  # A chunk stays in cache from the extrapolation to the evaluation of g.
_STORED_DRIVE_NAMES = ("drive", "second_drive")


def count_stages(dt: float, euler_limit: float) -> int:
    """Returns the smallest s for which (s^2 + s - 2) / 4 steps of `euler_limit` cover dt, with a margin."""
    root = (math.sqrt(9 + 16 * _STABILITY_MARGIN * dt / euler_limit) - 1) / 2
    return max(math.ceil(root), _MIN_STAGES)


def rkl2_stages(dt: float, euler_limit: float) -> Floats:
    """Returns the table of stages for a stable step of dt, in the form that `stencil` takes."""
    s = count_stages(dt, euler_limit)
    w1 = 4 / (s * s + s - 2)
    j = np.arange(s + 1.0)
    # The inner maximum avoids a division by 0 at j = 0, and the outer one sets b_0 and b_1.
    b = np.maximum((j * j + j - 2) / np.maximum(2 * j * (j + 1), 1), 1 / 3)

    stages = np.zeros((s, stencil.COEFFICIENTS_PER_STAGE))
    stages[0, stencil.MU_TILDE_DT] = w1 / 3 * dt

    # The other stages are those from j = 2 to s.
    j = j[2:]
    b_j = b[2:]
    b_j_minus_1 = b[1:-1]
    b_j_minus_2 = b[:-2]
    mu = (2 * j - 1) / j * b_j / b_j_minus_1
    stages[1:, stencil.MU] = mu
    stages[1:, stencil.NU] = (1 - j) / j * b_j / b_j_minus_2
    stages[1:, stencil.MU_TILDE_DT] = mu * (w1 * dt)
    # This is the time of Y_(j-1), as a fraction of the step.
    stages[1:, stencil.STAGE_TIME] = b_j_minus_1 * (j - 1) * j / 2 * w1
    stages[1:, stencil.START_WEIGHT] = 1 - b_j_minus_1
    return stages


class _DividedDifferences(NamedTuple):
    """The first and second divided differences in time of one drive, over the last two steps."""

    first: Floats
    second: Floats


@kernel
def _extrapolate(value: Floats, first: Floats, second: Floats, dt: float, last_dt: float, out: Floats) -> None:
    """Evaluates the parabola through the last three values at dt after the latest, from its divided differences."""
    for n in range(len(out)):
        out[n] = value[n] + dt * (first[n] + (dt + last_dt) * second[n])


@kernel
def _update_differences(new: Floats, old: Floats, dt: float, last_dt: float, first: Floats, second: Floats) -> None:
    """Brings the divided differences up to date after a step of dt from `old` to `new`."""
    for n in range(len(new)):
        new_first = (new[n] - old[n]) * (1 / dt)
        second[n] = (new_first - first[n]) * (1 / (dt + last_dt))
        first[n] = new_first


class Rkl2Stepper(Stepper):
    """Takes RKL2 steps. Its history is the divided differences from which it extrapolates the drives."""

    def __init__(self, field: Field, tolerance: float, mass: float, notes: dict[str, Any]) -> None:
        super().__init__(field, tolerance, mass, notes)
        slab = field.slab
        self._last_dt: float = notes.get("last_dt") or 0.0  # It is 0 while there is no history.
        self._max_step_factor = _MAX_STEP_FACTOR
        self._differences = [_DividedDifferences(slab.new_array(), slab.new_array()) for _ in field.drives]
        self._row_sums = np.zeros((slab.stop - slab.start, 3))

    @property
    def notes(self) -> dict[str, Any]:
        return {"next_dt": self.next_dt or None, "last_dt": self._last_dt or None}

    @property
    def history(self) -> dict[str, Floats]:
        arrays = {}
        if self._last_dt:
            for name, differences in zip(_STORED_DRIVE_NAMES, self._differences, strict=False):
                arrays[f"{name}_slope"] = differences.first
                arrays[f"{name}_bend"] = differences.second
        return arrays

    def forget_history(self) -> None:
        self._last_dt = 0.0

    def is_near(self, time_left: float) -> bool:
        return is_within_two_steps(self.next_dt, time_left)

    def attempt(self, time_left: float) -> float:
        if not self._last_dt:
            self._start_history()
        proposed_dt = self.next_dt
        dt = limit_step(proposed_dt, time_left)
        scaled_error = self._try_step(dt)
        factor = step_size_factor(scaled_error, _ERROR_ORDER)

        if scaled_error <= 1:
            self._accept(dt)
            # A step that was shortened to fit the time left does not hold back the next one.
            max_dt = max(self._max_step_factor * dt, proposed_dt)
            self.next_dt = min(dt * factor, max_dt)
            self._max_step_factor = _MAX_STEP_FACTOR
            return dt

        if math.isfinite(scaled_error):
            self.next_dt = dt * max(factor, _MIN_STEP_FACTOR)
        else:
            self.next_dt = dt * FACTOR_AFTER_FAILURE
        self._max_step_factor = 1.0  # The step does not grow again straight after a rejection.
        return 0.0

    def _start_history(self) -> None:
        """Sets the first differences to the drives' exact rates of change, and the second differences to 0."""
        rate_of_change = self.field.run_stages(euler_stage(1.0))
        first_differences = [differences.first for differences in self._differences]
        self.field.convolve(rate_of_change, first_differences, with_offsets=False)
        for differences in self._differences:
            differences.second.fill(0.0)

    def _predict_g_change(self, dt: float) -> float:
        """Fills `field.g_change` from the extrapolated drives, and returns the largest g during the step."""
        field = self.field
        g = field.own_cells(field.g)
        g_change = field.own_cells(field.g_change)
        drives = [field.own_cells(drive) for drive in field.drives]
        firsts = [field.own_cells(differences.first) for differences in self._differences]
        seconds = [field.own_cells(differences.second) for differences in self._differences]
        # The first drive is extrapolated into `g_change`, where it becomes the predicted g and then g's change.
        predicted_drives = [g_change, *(field.own_cells(drive) for drive in field.drives_next[1:])]
        max_g = 0.0
        with field.evaluating_response() as response:
            for start in range(0, len(g), _CELLS_PER_CHUNK):
                chunk = slice(start, start + _CELLS_PER_CHUNK)
                predictions = [drive[chunk] for drive in predicted_drives]
                for drive, first, second, prediction in zip(drives, firsts, seconds, predictions, strict=True):
                    _extrapolate(drive[chunk], first[chunk], second[chunk], dt, self._last_dt, prediction)
                predicted_g = response(*predictions, out=g_change[chunk])
                max_g = max(max_g, predicted_g.max(), g[chunk].max())
                np.subtract(predicted_g, g[chunk], out=predicted_g)
        field.fill_halos(field.g_change)
        return float(field.slab.team.max(max_g))

    def _try_step(self, dt: float) -> float:
        """Computes the field's next state, and returns its error divided by the error allowed.

        That is infinite if the step needs too many stages, or leaves a cell negative.
        """
        field = self.field
        own = field.slab.own
        max_g = self._predict_g_change(dt)
        euler_limit = max_euler_dt(field.rates, max_g)
        if dt > euler_limit * _MAX_STAGES**2 / 4:
            self.cost = costs.explicit_step_cost(self.cells, stages=0)
            return math.inf
        stages = rkl2_stages(dt, euler_limit)
        self.cost = costs.explicit_step_cost(self.cells, len(stages))
        field.run_stages(stages)  # This leaves the increment in `rho_next`.
        field.rho_next[own] += field.rho[own]
        field.refresh_next()
        return self._estimate_scaled_error(dt)

    def _estimate_scaled_error(self, dt: float) -> float:
        field = self.field
        mean_density = self.mass / self.cells
        old_state = (field.rho, field.g)
        new_state = (field.rho_next, field.g_next)
        stencil.measure_step(
            dt,
            field.rates,
            field.slab.halo,
            mean_density,
            old_state,
            new_state,
            field.ring_buffers,
            self._row_sums,
            field.faces,
        )
        error, self.contrast, negative_cells = field.slab.sum(self._row_sums).tolist()
        if field.arena:
            self.contrast = float(field.arena.contrasts(field.rho_next[field.slab.own]).sum())
        field.timers.lap("error")
        return math.inf if negative_cells else error / self.allowed_error

    def _accept(self, dt: float) -> None:
        field = self.field
        for new_drive, old_drive, differences in zip(field.drives_next, field.drives, self._differences, strict=True):
            _update_differences(
                field.own_cells(new_drive),
                field.own_cells(old_drive),
                dt,
                self._last_dt,
                field.own_cells(differences.first),
                field.own_cells(differences.second),
            )
        field.accept()
        self._last_dt = dt
