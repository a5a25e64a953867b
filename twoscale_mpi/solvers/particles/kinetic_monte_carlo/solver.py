"""The kinetic Monte Carlo solver: it advances a run window by window, and each window round by round.

`sublattice` defines windows, rounds and waiting. The other terms are those of `solvers.protocol`. A landing is a time
on the run's own path at which a window must end. A look asks for the state at any other time, and must not change that
path. The solver reaches it by a detour, on which it keeps a copy of its state to go back to.
"""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from logging import Logger
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.physics import load_response
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.clock import Clock, Goal
from twoscale_mpi.numerics.noise import MAX_NORMAL
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.solvers.particles import common
from twoscale_mpi.solvers.particles.by_id import snapshot_by_id
from twoscale_mpi.solvers.particles.initial import initial_particles
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import cell_grid_for
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.decomposition import Decomposition
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.planning import plan_run
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rates import CountDrive, RateLaw
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rounds import NO_LOOK, Round, Tally
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.subdomain import Subdomain
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.windows import Windows
from twoscale_mpi.solvers.particles.sensing import Mobility, Sums, sensing_of
from twoscale_mpi.solvers.particles.walls import walls_of
from twoscale_mpi.solvers.protocol import Plan, Snapshot
from twoscale_mpi.state.kinds import COUNT_COLUMNS, DENSITY_COLUMNS
from twoscale_mpi.state.source import Source

# A single strip has no cuts and no error, so its windows serve only as pauses, and their activity is the jumps.
_JUMPS_PER_SINGLE_STRIP_WINDOW = 20_000
_MAX_SINGLE_STRIP_OVERSHOOT = 8  # Such a window ends early when it has this many times its target of jumps.
_UNLIMITED_JUMPS = 2**62
_JUMPS_PER_PARTICLE_BETWEEN_BALANCES = 3
_MIN_WAITING_PER_STRIP_FOR_BANDS = 8
# Few windows have this many rounds, but one in which particles have become free may never end.
_MAX_ROUNDS_BETWEEN_PAUSES = 32
_DRIVE_PER_BIN = 0.1  # Across this range of u, tanh changes by a factor of at most 1.5.
_MAX_BIN_WIDTH = 2**40

_FieldReader = Callable[[str], NDArray[Any]]  # It returns one field of the particles that this rank owns.


class _SolverState(NamedTuple):
    clock: Clock
    step: int
    subdomain: Subdomain
    windows: Windows


@dataclass
class _Look:
    """The state at a time inside the open window. It starts as a copy, and gets the jumps that come before then."""

    time: float  # It is in units of dt, from the start of the window.
    step: int
    subdomain: Subdomain


class JumpSolver:
    """The `Solver` for `particles.integrator = "jumps"`. Its `step` counts the jumps of all particles."""

    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        return plan_run(case, ranks, log)

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        self._case = case
        self._team = team
        self._dt = case.time.dt or 0.0
        self._population = int(case.population)
        self.clock = _stored_clock(source, self._dt) if source else Clock()
        self.step = source.step if source else 0
        self._step_of_last_balance = self.step
        self._before_detour: _SolverState | None = None
        self._look: _Look | None = None

        grid = cell_grid_for(case)
        self._has_cuts = grid.strips > 1
        if self._has_cuts:
            self._target_activity = (case.particles.window or 0.0) * self._population
            self._max_jumps = _UNLIMITED_JUMPS
        else:
            self._target_activity = _JUMPS_PER_SINGLE_STRIP_WINDOW
            self._max_jumps = _MAX_SINGLE_STRIP_OVERSHOOT * _JUMPS_PER_SINGLE_STRIP_WINDOW

        with team.together():
            self._response = load_response(case.model)
            self._sensing = sensing_of(case)
        self._use_model(case.model_at(self.clock.landing))

        particles = initial_particles(case, team, source)
        decomposition = Decomposition.for_particles(grid, team, particles.owned("x"), self._longest_jump)
        cells = decomposition.distribute(particles, self._sensing.weights)
        notes = source.notes if source else {}
        self._windows = Windows.from_notes(notes)
        # The windows set the rate law's `min_bound`, so they are settled before any particle is weighed.
        if notes.get("model") != self._model_notes():
            self._restart_windows(functools.partial(decomposition.read_owned, cells))
        walls = walls_of(case.domain.geometry)
        self._subdomain = Subdomain(decomposition, cells, self._rate_law(), self._sensing, walls, timers)
        if self._windows.waiting:
            self._subdomain.restore_waiting(notes["waiting_particles"])

    def set_model(self, model: ModelSection, noise: float) -> None:
        """Changes the parameters from now on. `noise` is for densities, and is ignored."""
        if model != self._model:
            self._use_model(model)
            self._restart_windows(self._subdomain.read_owned)
            self._subdomain.set_rate_law(self._rate_law())
            self._subdomain.set_longest_jump(self._longest_jump)

    def _use_model(self, model: ModelSection) -> None:
        self._model = model
        self._jump_deviation = math.sqrt(2 * model.D0 * self._dt)
        self._longest_jump = MAX_NORMAL * self._jump_deviation
        self._mobility = Mobility(model, self._response, self._sensing)

    def _model_notes(self) -> list[float | None]:
        """Returns the parameters that can change during a run. Stored windows are valid only for the same ones."""
        return [self._model.D0, self._model.a, self._model.b, self._model.c, self._model.g_min]

    def _rate_law(self) -> RateLaw:
        """Returns the present law. Its values are cast, since the event loop is compiled for one set of types."""
        response = self._mobility.response
        first, second = self._mobility.drives[0], self._mobility.drives[-1]
        return RateLaw(
            response_address=response.address(),
            first_drive=CountDrive(first.offset, first.per_short, first.per_long),
            second_drive=CountDrive(second.offset, second.per_short, second.per_long),
            excluded_self=first.excluded_self,
            bin_shift=self._bin_shift(),
            g_min=float(response.g_min),
            g_max=min(float(response.bound), sys.float_info.max),  # An infinite g is invalid even with no bound.
            min_bound=self._windows.min_bound,
        )

    def _bin_shift(self) -> int:
        """Returns how coarsely a smooth kernel's sums are binned, so that a table can hold their bounds.

        Only tanh is sure to change by a small factor within a bin. Any other g is evaluated for each sum.
        """
        response = self._mobility.response
        if self._sensing.weights is None or not (response.is_built_in and response.name == "tanh"):
            return 0
        (drive,) = self._mobility.drives
        bin_width = _DRIVE_PER_BIN / max(abs(drive.per_short) + abs(drive.per_long), _DRIVE_PER_BIN / _MAX_BIN_WIDTH)
        return max(int(bin_width).bit_length() - 1, 0)

    def _restart_windows(self, read_owned: _FieldReader) -> None:
        largest_g = float(self._team.max(self._owned_mobilities(read_owned).max(initial=0.0)))
        self._windows.restart(self._target_activity / self._population, largest_g)

    def advance(self, goal: Goal, max_steps: int) -> None:
        """Runs windows until the goal or a pause. At a pause inside a window, the clock already shows its end."""
        last_step = self.step + max_steps
        for _ in range(max_steps):  # Windows without a jump count too, so that the caller can respond to signals.
            if goal.is_look and self._before_detour is None and self._is_near(goal.until):
                self._before_detour = _SolverState(self.clock, self.step, self._subdomain.copy(), self._windows.copy())
            if self._windows.waiting:
                self._run_rounds()
            elif self.clock.time_to(goal.until) != 0:
                self._run_new_window(goal)
            if self._windows.waiting:
                return
            if self.clock.time_to(goal.until) == 0:
                self._land(goal.until)
                return
            if self.step >= last_step:
                return

    def _is_near(self, time: float) -> bool:
        """Returns whether a landing at this time, or soon after it, could change the next window."""
        return self._windows.would_taper(self._windows.time_to(time, self.clock, self._dt))

    def _run_new_window(self, goal: Goal) -> None:
        """Opens a window, runs its rounds, and moves the clock to its end or to a look inside it.

        A look never shortens the window, since that would change the random numbers that follow.
        """
        windows = self._windows
        start = self.clock
        length, ends_on_landing = self._choose_window(goal)
        look_time = math.inf
        if goal.is_look:
            look_time = start.time_to(goal.until, self._dt)
            if ends_on_landing:  # Round-off must not put the look after the landing.
                look_time = min(look_time, length)
        self._look = _Look(look_time, self.step, self._subdomain.copy()) if look_time <= length else None
        windows.open_length = length
        self._run_rounds()

        # In a box that is a single strip, the window may have ended early, so `open_length` may be less than `length`.
        if look_time <= windows.open_length:
            self.clock = start.moved_to(goal.until)
            return
        self._look = None
        if ends_on_landing and windows.open_length >= length:
            self.clock = start.moved_to(goal.landing)
        else:
            self.clock = start.after(windows.open_length, self._dt)

    def _choose_window(self, goal: Goal) -> tuple[float, bool]:
        """Returns the length of the next window, and whether it ends on the goal's landing."""
        time_to_target = self._windows.time_to(goal.stopped_short_of, self.clock, self._dt)
        length = self._windows.next_length(time_to_target, tapers=self._has_cuts)
        if length >= time_to_target or self.clock.after(length, self._dt).time_to(goal.landing) <= 0:
            return self._windows.time_to(goal.landing, self.clock, self._dt), True
        return length, False

    def _land(self, time: float) -> None:
        self.clock = Clock(time)
        self._windows.elapsed = 0.0
        if self._look is not None:
            self.step = self._look.step
            self._subdomain = self._look.subdomain
            self._look = None

    def _run_rounds(self) -> None:
        """Runs rounds until the open window closes, or until a pause, at which particles are still waiting."""
        windows = self._windows
        look = self._look
        for _ in range(_MAX_ROUNDS_BETWEEN_PAUSES):
            this_round = Round(
                seed=self._case.seed or 0,
                number=windows.rounds,
                opens_window=windows.waiting == 0,
                bands=self._bands_of_next_round(),
                window_length=windows.open_length,
                look_time=look.time if look else NO_LOOK,
                jump_deviation=self._jump_deviation,
                max_jumps=self._max_jumps,
            )
            totals, windows.open_length = self._subdomain.run_round(this_round, look.subdomain if look else None)
            self._count_round(totals)
            if totals.failures:
                self._raise_for_invalid_mobility()
            if windows.waiting == 0:
                self._close_window()
                return

    def _bands_of_next_round(self) -> int:
        """Returns 1 if so few particles wait that cuts along y would add more phases and waits than they are worth."""
        grid = self._subdomain.state.grid
        is_nearly_done = 0 < self._windows.waiting < _MIN_WAITING_PER_STRIP_FOR_BANDS * grid.strips
        return 1 if is_nearly_done else grid.bands

    def _count_round(self, totals: Tally) -> None:
        windows = self._windows
        windows.rounds += 1
        windows.waiting += totals.waits_started - totals.waits_ended
        if self._has_cuts:
            windows.activity += totals.particles_moved + totals.waits_started
        else:
            windows.activity += totals.jumps
        self.step += totals.jumps
        if self._look is not None:
            self._look.step += totals.jumps_before_look

    def _close_window(self) -> None:
        subdomain = self._subdomain
        self._windows.close_window(self._target_activity, self._population)
        if self._windows.min_bound != subdomain.state.rates.law.min_bound:
            subdomain.set_rate_law(self._rate_law())
        subdomain.respace_if_due()
        jumps_since_balance = self.step - self._step_of_last_balance
        if self._team.size > 1 and jumps_since_balance > _JUMPS_PER_PARTICLE_BETWEEN_BALANCES * self._population:
            subdomain.rebalance()
            self._step_of_last_balance = self.step

    def _raise_for_invalid_mobility(self) -> None:
        """Raises on every rank, after the event loop has met an invalid g on any."""
        tally = self._subdomain.local_tally
        with self._team.together():
            if tally.failures:
                # A kernel cannot pass on an exception, so g is evaluated again, which as a rule raises a precise one.
                sum_type = self._subdomain.state.cells.hot.dtype["n_short"]
                n_short, n_long = np.array([[tally.failed_n_short], [tally.failed_n_long]], sum_type)
                g = self._mobilities(n_short, n_long)
                raise InputError(
                    f"model.response gave g = {g[0]:g}. Either that is too far above its earlier values for jumps to "
                    "follow, or an earlier call of the function failed or was interrupted. Make the function return "
                    "values from 0 to about 1, and always the same value for the same arguments."
                )

    def _mobilities(self, n_short: Sums, n_long: Sums) -> Floats:
        g = np.empty(len(n_short))
        self._mobility.fill(n_short, n_long, g, len(g))
        return g

    def _owned_mobilities(self, read_owned: _FieldReader) -> Floats:
        """Returns g for this rank's own particles. If the response fails on any rank, it raises on all."""
        with self._team.together():
            g = self._mobilities(read_owned("n_short"), read_owned("n_long"))
        return g

    def end_detour(self) -> None:
        if self._before_detour is not None:
            self.clock, self.step, self._subdomain, self._windows = self._before_detour
        self._before_detour = None
        self._look = None

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        state = _SolverState(self.clock, self.step, self._subdomain, self._windows)
        if before_detour and self._before_detour is not None:
            state = self._before_detour

        plain_counts = functools.cache(state.subdomain.count_owned)

        def read_owned(field: str) -> NDArray[Any]:
            if field == "mobility":
                return self._owned_mobilities(state.subdomain.read_owned)
            if field in DENSITY_COLUMNS:
                which_radius = DENSITY_COLUMNS.index(field)
                return self._sensing.densities(state.subdomain.read_owned(COUNT_COLUMNS[which_radius]), which_radius)
            if field in COUNT_COLUMNS and self._sensing.weights is not None:
                return plain_counts()[COUNT_COLUMNS.index(field)]
            return state.subdomain.read_owned(field)

        notes = state.windows.as_notes() | {"model": self._model_notes()} | state.clock.as_notes()
        if state.windows.waiting:
            notes["waiting_particles"] = state.subdomain.gather_waiting()
        return snapshot_by_id(self._case, self._team, read_owned, state.clock.time, state.step, notes)

    def check_conservation(self) -> str:
        return common.check_conservation(self._case, self._team, self._subdomain.read_owned("id"))

    def close(self) -> None:
        self._before_detour = None
        self._look = None
        if hasattr(self, "_subdomain"):  # A solver may be closed twice.
            del self._subdomain


def _stored_clock(source: Source, dt: float) -> Clock:
    """Returns the clock of a stored state, in any format."""
    notes = source.notes
    if "landed" not in notes:
        return Clock.from_notes(source.time, notes)
    # Formats 2 and 3 stored the last landing, and the start of the open window in units of dt since then.
    last_landing = Clock(notes["landed"])
    window_start = notes["elapsed"]
    open_length = notes["open_length"] if notes["waiting"] else 0.0
    # While their last window before a landing was open, they gave the time as the float just before that landing.
    next_time = math.nextafter(source.time, math.inf)
    if open_length >= (next_time - last_landing.landing) / dt - window_start:
        return last_landing.moved_to(next_time)
    return last_landing.after(window_start, dt).after(open_length, dt)
