"""The variable-step backward differentiation formula of order 2 (BDF2), with error control.

For a step of size h that follows one of size h_last, the formula is

    rho_next = rho + increment_weight (rho - rho_last) + derivative_weight (d rho / ds at rho_next),
    increment_weight = h^2 / (h_last (2h + h_last)),    derivative_weight = h (h + h_last) / (2h + h_last).

It is the formula of Trilinos's `Tempus::StepperBDF2`, solved for the new value. A step without a history is backward
Euler, with the weights 0 and h. The local error is estimated from the distance between the solution and the predictor.

The sizes h are measured in the rescaled time s of `time_rescaling`, whose rate ds/dt follows the mean mobility. So a
step's duration dt is part of its solution. Only a step that must end at a given time is taken in t itself.

A step's *increment* is rho_next - rho. `stepper` defines the norms, the contrast and the scaled error.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.solvers.continuum import costs
from twoscale_mpi.solvers.continuum.field import Field, field_bytes
from twoscale_mpi.solvers.continuum.implicit import predictor
from twoscale_mpi.solvers.continuum.implicit.newton import NewtonSolver, newton_bytes_per_cell
from twoscale_mpi.solvers.continuum.implicit.predictor import PredictorWeights
from twoscale_mpi.solvers.continuum.implicit.time_rescaling import NO_RESCALING, TimeRescaling, exprel, rescaling_after
from twoscale_mpi.solvers.continuum.stepper import (
    FACTOR_AFTER_FAILURE,
    ROUND_OFF,
    Stepper,
    is_within_two_steps,
    limit_step,
    step_size_factor,
)
from twoscale_mpi.solvers.continuum.walls import Arena

_STORED_DENSITY_NAMES = ("last_density", "earlier_density")
_FULL_ERROR_ORDER = 3  # With two past steps, the estimated error goes as h^3.
_OVERHEAD_CYCLES = 0.5  # This estimates the cost of an attempt apart from Newton's method, in multigrid cycles.

# The error may be at most this fraction of the step's increment, so that a very slow evolution is followed too.
_MAX_ERROR_PER_INCREMENT = 0.25
_NEWTON_ERROR_FRACTION = 0.1  # Newton's method may leave this fraction of the error allowed.
_ROUND_OFF_MARGIN = 10  # The limit on the error per increment is relaxed by this multiple of Newton's round-off.

# An accepted step is followed by one between these multiples of its size.
_MIN_STEP_FACTOR = 0.1
_MAX_STEP_FACTOR = 3.0
# A rejected step shrinks by at most this factor, and by this factor again for each past step that it lacks.
_MIN_RETRY_FACTOR = 0.2
_MIN_ERROR_FOR_TREND = 0.05  # Smaller scaled errors count as this one in the predictive controller.
_MAX_DT_OVER_EXPECTED = 2  # A step that lasts longer is rejected, so that none can outlast the time left.
_MAX_LOG_SLOWDOWN = 5.0  # ds/dt is not expected to fall by more than this many e-folds in a step.

_STEADY_STATE_COEFFICIENT = 0.1  # A state is steady if g rho is uniform to this times tolerance^2 of the contrast.
_STEADY_STEP_FACTOR = 1000.0
_BYTES_PER_CELL_IN_ARENA = 400  # This is the further peak, while the multigrid's graphs are being built.
_MAX_DT = 1e300  # This keeps the steps at a steady state finite.


def bytes_with_implicit_method(field: Field) -> int:
    """Returns the memory that each rank needs for the field and the implicit method together."""
    slab = field.slab
    bytes_per_cell = newton_bytes_per_cell(field)
    if field.arena:
        bytes_per_cell += _BYTES_PER_CELL_IN_ARENA
    return field_bytes(slab.shape, slab.team.size, field.response) + bytes_per_cell * field.rho.size


def _newton_solver_for(field: Field, mass: float) -> NewtonSolver:
    if field.arena is None:
        return NewtonSolver(field, mass)
    from twoscale_mpi.solvers.continuum.implicit.walled_newton import WalledNewtonSolver  # It needs SciPy's graphs.

    return WalledNewtonSolver(field, field.arena, mass)


class _Step(NamedTuple):
    """The sizes of a step and of the two before it, all in the same s. A past step that is missing has the size 0."""

    rescaling: TimeRescaling
    h: float
    h_last: float
    h_earlier: float

    @property
    def error_order(self) -> int:
        """The power of h in the estimated error. Each missing past step lowers it by 1."""
        if self.h_earlier:
            return _FULL_ERROR_ORDER
        return 2 if self.h_last else 1

    def bdf_weights(self) -> tuple[float, float]:
        """Returns the formula's increment_weight and derivative_weight."""
        h, h_last = self.h, self.h_last
        if not h_last:
            return 0.0, h
        return h * h / (2 * h + h_last) / h_last, h * (h + h_last) / (2 * h + h_last)


class _Measures(NamedTuple):
    """What is measured in a state. The first two are sums of absolute values over the cells."""

    predictor_error: float
    contrast: float
    is_steady: bool


class _Trial(NamedTuple):
    """A step whose equation has been solved, and which has yet to pass the error test."""

    dt: float
    scaled_error: float
    measures: _Measures


class Bdf2Stepper(Stepper):
    """Takes BDF2 steps. Here `next_dt` is the next step's size in s, divided by the present ds/dt."""

    def __init__(self, field: Field, tolerance: float, mass: float, notes: dict[str, Any]) -> None:
        super().__init__(field, tolerance, mass, notes)
        self._newton = _newton_solver_for(field, mass)
        self._last_rho = field.slab.new_array()
        self._earlier_rho = field.slab.new_array()
        self._known = np.zeros_like(field.rho[field.slab.own])  # It holds the terms of the formula without rho_next.
        self._max_step_factor = _MAX_STEP_FACTOR

        # These are the durations of up to two past steps, and the mean mobility at the ends of each, latest first.
        self._past_dts: list[float] = notes.get("dts", [])
        self._mobilities: list[float] = notes.get("mobilities") or [self._newton.compute_mobility(field.rho, field.g)]
        self._last_scaled_error: float | None = notes.get("error")  # It is None unless that step had the full order.
        self._restart_dt: float | None = notes.get("first_dt")  # This would suit a step without a history.
        self._elapsed: float = notes.get("elapsed", 0.0)  # This is the time since the implicit method took over.

        measures = self._measure(field.rho, field.g, self._mobilities[0], PredictorWeights())
        self.contrast = measures.contrast
        self._is_steady = measures.is_steady

    @property
    def notes(self) -> dict[str, Any]:
        return {
            "next_dt": self.next_dt or None,
            "dts": self._past_dts,
            "mobilities": self._mobilities,
            "error": self._last_scaled_error,
            "first_dt": self._restart_dt,
            "elapsed": self._elapsed,
        }

    @property
    def history(self) -> dict[str, Floats]:
        names = _STORED_DENSITY_NAMES[: len(self._past_dts)]
        return dict(zip(names, (self._last_rho, self._earlier_rho), strict=False))

    def forget_history(self) -> None:
        if self._restart_dt:
            self.next_dt = min(self.next_dt, self._restart_dt)
        self._past_dts = []
        self._mobilities = self._mobilities[:1]
        self._last_scaled_error = None
        self._restart_dt = None

    def is_near(self, time_left: float) -> bool:
        return is_within_two_steps(self._expected_dt(self._proposed_step()), time_left)

    def attempt(self, time_left: float) -> float:
        step = self._proposed_step()
        expected_dt = self._expected_dt(step)
        if self._is_steady:  # Time passes, and nothing has to be solved.
            self.forget_history()
            self.next_dt = min(_STEADY_STEP_FACTOR * expected_dt, _MAX_DT)
            self.cost = 0.0
            return limit_step(expected_dt, time_left)
        if is_within_two_steps(expected_dt, time_left):
            step = _Step(NO_RESCALING, limit_step(expected_dt, time_left), *self._past_step_sizes(NO_RESCALING))

        work_before = self._newton.work
        trial = self._try_step(step)
        self.cost = costs.implicit_cost(self.cells, self._newton.work - work_before + _OVERHEAD_CYCLES)
        if trial is not None and trial.scaled_error <= 1 and trial.dt <= _MAX_DT_OVER_EXPECTED * expected_dt:
            self._accept(trial, step.error_order)
            return trial.dt
        self._reject(trial, step, expected_dt)
        return 0.0

    def _proposed_step(self) -> _Step:
        rescaling = rescaling_after(self._elapsed, self.field.model)
        h = self.next_dt * rescaling.ds_dt(self._mobilities[0])
        return _Step(rescaling, h, *self._past_step_sizes(rescaling))

    def _past_step_sizes(self, rescaling: TimeRescaling) -> list[float]:
        """Returns h_last and h_earlier. They are computed anew from the durations, since the rescaling changes."""
        sizes = [0.0, 0.0]
        for n, dt in enumerate(self._past_dts):
            sizes[n] = dt / rescaling.mean_dt_ds(self._mobilities[n], self._mobilities[n + 1])
        return sizes

    def _expected_dt(self, step: _Step) -> float:
        """Returns the duration of the proposed step, if log(ds/dt) goes on changing as it did in the last step."""
        if not step.h_last:
            return float(self.next_dt)
        present_rate = step.rescaling.ds_dt(self._mobilities[0])
        last_rate = step.rescaling.ds_dt(self._mobilities[1])
        log_slowdown = min(math.log(last_rate / present_rate) * step.h / step.h_last, _MAX_LOG_SLOWDOWN)
        return float(self.next_dt * exprel(log_slowdown))

    def _densities(self) -> predictor.Densities:
        own = self.field.slab.own
        return self.field.rho[own], self._last_rho[own], self._earlier_rho[own]

    def _try_step(self, step: _Step) -> _Trial | None:
        """Computes the field's next state and its error. Returns None if Newton's method does not converge."""
        field = self.field
        newton = self._newton
        own = field.slab.own
        weights = PredictorWeights.for_steps(step.h, step.h_last, step.h_earlier)
        increment_weight, derivative_weight = step.bdf_weights()
        diffusion_number = derivative_weight / step.rescaling.ds_dt(self._mobilities[0]) * sum(field.rates)
        guess = field.rho_next[own]
        predictor.predict(
            self._densities(), field.g[own], weights, increment_weight, diffusion_number, guess, self._known
        )
        field.timers.lap("predict")
        if not newton.solve(derivative_weight, step.rescaling, self._known, self._newton_tolerance):
            return None

        measures = self._measure(field.rho_next, field.g_next, newton.mean_mobility, weights)
        # The errors of the predictor and of the formula are known multiples of the same derivative (Milne's device).
        predictor_span = step.h + step.h_last + step.h_earlier
        error = measures.predictor_error * derivative_weight / (predictor_span + derivative_weight)
        if step.h_last:
            error += self._time_rescaling_error(step)
        allowed_error = self.allowed_error
        if step.h_earlier:
            limit = self._allowed_error_for(newton.increment_norm) + _ROUND_OFF_MARGIN * newton.round_off_error
            allowed_error = min(allowed_error, limit)
        dt = step.h * step.rescaling.mean_dt_ds(newton.mean_mobility, self._mobilities[0])
        return _Trial(dt, error / allowed_error, measures)

    def _time_rescaling_error(self, step: _Step) -> float:
        """Returns the error in rho that comes from computing dt as if log(ds/dt) were linear within the step."""
        h, h_last = step.h, step.h_last
        new_log_rate = math.log(step.rescaling.ds_dt(self._newton.mean_mobility))
        present_log_rate = math.log(step.rescaling.ds_dt(self._mobilities[0]))
        last_log_rate = math.log(step.rescaling.ds_dt(self._mobilities[1]))
        slope_change = (new_log_rate - present_log_rate) / h - (present_log_rate - last_log_rate) / h_last
        # A parabola departs from its chord by h^2 / 6 times its second divided difference, on average.
        return self._newton.increment_norm * abs(slope_change) / (h + h_last) * h * h / 6

    def _allowed_error_for(self, increment_norm: float) -> float:
        """Returns the error allowed in a step that changes rho by this much."""
        return min(self.allowed_error, _MAX_ERROR_PER_INCREMENT * increment_norm + ROUND_OFF * self.mass)

    def _newton_tolerance(self, increment_norm: float) -> float:
        return _NEWTON_ERROR_FRACTION * self._allowed_error_for(increment_norm)

    def _measure(self, rho: Floats, g: Floats, mean_mobility: float, weights: PredictorWeights) -> _Measures:
        field = self.field
        own = field.slab.own
        mean_density = self.mass / self.cells
        mean_g_rho = mean_mobility * mean_density
        row_sums = np.empty((len(self._known), 3))
        predictor.measure_state(
            rho[own], g[own], self._densities(), weights, mean_density, mean_g_rho, field.ring_buffers[0], row_sums
        )
        predictor_error, contrast, g_rho_contrast = field.slab.sum(row_sums).tolist()
        if field.arena:
            contrast, is_steady = self._measure_pieces(field.arena, rho[own], g[own])
        else:
            is_steady = g_rho_contrast <= mean_mobility * self._steady_contrast(contrast, self.mass)
        field.timers.lap("error")
        return _Measures(predictor_error, contrast, is_steady)

    def _measure_pieces(self, arena: Arena, rho: Floats, g: Floats) -> tuple[float, bool]:
        """Returns the contrast within the pieces of an arena, and whether every piece is steady by itself."""
        contrasts = arena.contrasts(rho)
        g_rho_sums = arena.sums(rho, g)
        g_rho_contrasts = arena.sums(rho, g, means=g_rho_sums / arena.raster.piece_sizes)
        are_steady = g_rho_contrasts * arena.masses <= g_rho_sums * self._steady_contrast(contrasts, arena.masses)
        return float(contrasts.sum()), bool(are_steady.all())

    def _steady_contrast(self, contrast: Any, mass: Any) -> Any:
        """Returns the largest contrast of g rho in a steady state, over the mean mobility.

        In a steady state g rho is uniform. Without this test, a lattice of spots would go on creeping over the grid.
        """
        return _STEADY_STATE_COEFFICIENT * self.tolerance**2 * contrast + ROUND_OFF * mass

    def _reject(self, trial: _Trial | None, step: _Step, expected_dt: float) -> None:
        factor = FACTOR_AFTER_FAILURE
        if trial is not None and 1 < trial.scaled_error < math.inf:
            min_factor = _MIN_RETRY_FACTOR ** (1 + _FULL_ERROR_ORDER - step.error_order)
            factor = max(step_size_factor(trial.scaled_error, step.error_order), min_factor)
        if step.rescaling is NO_RESCALING:  # The step that failed may have been shorter than the one proposed.
            factor *= min(step.h / expected_dt, 1.0)
        self.next_dt *= factor
        self._max_step_factor = 1.0  # The step does not grow again straight after a rejection.

    def _accept(self, trial: _Trial, error_order: int) -> None:
        rescaling = rescaling_after(self._elapsed, self.field.model)
        self.contrast = trial.measures.contrast
        self._is_steady = trial.measures.is_steady
        self._last_rho, self._earlier_rho = self._earlier_rho, self._last_rho
        self._last_rho[...] = self.field.rho
        self.field.accept()
        self._past_dts = [trial.dt, *self._past_dts[:1]]
        self._mobilities = [self._newton.mean_mobility, *self._mobilities[:2]]
        self._elapsed += trial.dt
        self._choose_next_step(trial.scaled_error, error_order, rescaling)

    def _choose_next_step(self, scaled_error: float, error_order: int, rescaling: TimeRescaling) -> None:
        """Sets `next_dt` after an accepted step, by Gustafsson's predictive controller.

        That controller expects an error which has been rising to go on rising. It has the same form here as in
        `predict_factor` of SciPy's Radau method.
        """
        h, h_last = self._past_step_sizes(rescaling)
        factor = step_size_factor(scaled_error, error_order)
        floored_error = max(scaled_error, _MIN_ERROR_FOR_TREND)
        if self._last_scaled_error:
            trend = h / h_last * (self._last_scaled_error / floored_error) ** (1 / _FULL_ERROR_ORDER)
            factor *= min(trend, 1.0)
        factor = min(max(factor, _MIN_STEP_FACTOR), self._max_step_factor)
        ds_dt = rescaling.ds_dt(self._mobilities[0])
        self.next_dt = h * factor / ds_dt
        self._max_step_factor = _MAX_STEP_FACTOR
        self._last_scaled_error = floored_error if error_order == _FULL_ERROR_ORDER else None

        # Without a history the predictor is the present density, so a step's whole increment counts as predictor error.
        increment_norm = self._newton.increment_norm
        self._restart_dt = h / ds_dt * self.allowed_error / increment_norm if increment_norm else None
