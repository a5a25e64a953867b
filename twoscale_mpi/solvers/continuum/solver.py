"""The continuum solver, which connects a field and its integrator to the run's loop. It implements `protocol.Solver`.

The integrator *lands* on a time by shortening its steps to end exactly there, and that alters all later steps. So a
*look*, which is a user's request for a state that the run does not save, is reached by a *detour*: the solver copies
the last state that the look does not affect, lands on the look's time, and afterwards goes back to the copy.

A small grid cannot be shared among many ranks. The surplus ranks are *idle*: they hold no rows, and only receive the
clock and the errors of the *working* ranks. The *mass* is the sum of rho over the cells.
"""

import contextlib
import math
from collections.abc import Iterator
from logging import Logger
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.case.choices import default_noise
from twoscale_mpi.case.physics import load_response
from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.clock import Clock, Goal, format_time
from twoscale_mpi.parallel.fftw import require_fftw
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.parallel.transforms import usable_ranks
from twoscale_mpi.solvers.continuum import resolution
from twoscale_mpi.solvers.continuum.field import Field, field_bytes, slab_shape
from twoscale_mpi.solvers.continuum.initial import add_noise, fill_initial_density, read_own_rows
from twoscale_mpi.solvers.continuum.integrators import integrator_class
from twoscale_mpi.solvers.continuum.round_off import will_round_off_seed_pattern
from twoscale_mpi.solvers.continuum.walls import padded_grid
from twoscale_mpi.solvers.protocol import Column, Plan, Snapshot
from twoscale_mpi.state.source import Source

_BYTES_PER_VALUE = 8
_COLUMNS_PER_FRAME = 2  # They are the density and the mobility.
_HISTORY_COLUMNS_PER_DRIVE = 2
_MAX_RELATIVE_MASS_CHANGE = 1e-9  # Every scheme conserves the mass to round-off, so more than this is a bug.


class _State(NamedTuple):
    """Everything that a working rank needs to go on from one point of the run."""

    clock: Clock
    step: int
    arrays: dict[str, Floats]  # They include their halos.
    notes: dict[str, Any]


class ContinuumSolver:
    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        theory = resolution.most_demanding_theory(case)
        case = _with_grid(case, theory)
        resolution.warn_if_coarse(case, theory, log)
        resolution.check_walls_are_resolved(case, log)
        if case.particles.integrator == "jumps":
            log.warning('particles.integrator is not used: it is for solver = "particles"')
        if case.initial.noise is None:
            case = with_section_values(case, "initial", noise=default_noise(case))
        case, description = integrator_class(case).plan(case, log)

        shape = slab_shape(padded_grid(case))
        working_ranks = min(ranks, usable_ranks(shape))
        if working_ranks < ranks:
            log.warning(
                "this grid can use only %d of the %d ranks, so %d will be idle. Use fewer ranks.",
                working_ranks,
                ranks,
                ranks - working_ranks,
            )
        if case.continuum.transform == "pfft":
            require_fftw()
            description += ", through pfft"

        bytes_per_column = _BYTES_PER_VALUE * math.prod(case.grid)
        drive_count = 2 if theory.response.takes_densities else 1
        return Plan(
            case,
            bytes_in_memory=field_bytes(shape, working_ranks, theory.response),
            bytes_per_frame=_COLUMNS_PER_FRAME * bytes_per_column,
            # A checkpoint holds the density and the integrator's history.
            bytes_per_checkpoint=(1 + _HISTORY_COLUMNS_PER_DRIVE * drive_count) * bytes_per_column,
            size=f"{' x '.join(map(str, case.grid))} cells, {description}",
        )

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        self._case = case
        self._team = team
        self._timers = timers
        self.clock = Clock() if source is None else _stored_clock(source)
        self.step = 0 if source is None else source.step

        working_ranks = min(team.size, usable_ranks(slab_shape(padded_grid(case))))
        self._has_idle_ranks = working_ranks < team.size
        self._is_idle = team.rank >= working_ranks
        self._working_team = team.split(self._is_idle) if self._has_idle_ranks else team

        self._mass = 0.0
        self._before_detour: _State | None = None
        self._noise_times: list[float] = []  # These are the times at which a change of parameters has added noise.
        self._has_overshot = False  # `_step_past_landing` explains this.
        self._needs_round_off_check = False  # The check is made before the next step.
        self._round_off_warning_time = -math.inf
        with self._errors_shared_with_idle_ranks():
            if not self._is_idle:
                self._start(source)

    def _start(self, source: Source | None) -> None:
        """Sets up the field and the integrator. A source with notes is a state to resume, and any other is a start."""
        case = self._case
        notes = {} if source is None else source.notes
        with self._working_team.together():
            response = load_response(case.model)
        model = case.model_at(self.clock.landing)
        self.field = Field(case, model, response, self._working_team, self._timers)
        if source is not None and notes:
            read_own_rows(self.field, source, "density", self.field.rho)
        else:
            fill_initial_density(self.field, case, source)
            self._needs_round_off_check = not case.initial.noise
        self._noise_times = list(notes.get("noise_times", ()))
        self._mass = notes.get("mass") or self.field.total(self.field.rho)
        if arena := self.field.arena:
            arena.masses = np.array(notes.get("piece_masses") or arena.sums(self.field.rho[self.field.slab.own]))
        self._restart(notes)
        for name, array in self._integrator.history.items():
            assert source is not None
            read_own_rows(self.field, source, name, array)

    def _restart(self, notes: dict[str, Any]) -> None:
        """Makes a new integrator for the present density. The caller must fill in any history that the notes imply."""
        self.field.refresh()
        self._has_overshot = notes.get("has_overshot", False)
        vars(self).pop("_integrator", None)  # Its arrays are freed before the new ones are made.
        self._integrator = integrator_class(self._case)(self._case, self.field, notes | {"mass": self._mass})

    @contextlib.contextmanager
    def _errors_shared_with_idle_ranks(self) -> Iterator[None]:
        """Makes the idle ranks wait for the block, and raise any error that the working ranks raise together in it."""
        error = None
        try:
            yield
        except (InputError, RunError) as caught:
            error = caught
        if self._has_idle_ranks:
            self._team.sleeping_barrier()
            self._team.raise_any(error)
        elif error is not None:
            raise error

    def _share_clock_with_idle_ranks(self) -> None:
        if self._has_idle_ranks:
            self.clock, self.step = self._team.broadcast((self.clock, self.step))

    def advance(self, goal: Goal, max_steps: int) -> None:
        last_step = self.step + max_steps
        with self._errors_shared_with_idle_ranks():
            if self._needs_round_off_check:
                self._warn_if_round_off_will_seed_pattern()
            while not self._is_idle and not self.clock.has_reached(goal.until) and self.step < last_step:
                self._take_step(goal)
        self._share_clock_with_idle_ranks()
        self._timers.lap("idle" if self._is_idle else "stencil")

    def _take_step(self, goal: Goal) -> None:
        if goal.is_look:
            if self._before_detour is None and self._integrator.is_near(self.clock, goal.until):
                self._before_detour = self._copy_of_state()
            self._step_towards(goal.until)
        elif goal.stopped_short_of == goal.landing or self._has_overshot:
            self._step_towards(goal.until)
        else:
            self._step_past_landing(goal)

    def _step_towards(self, time: float) -> None:
        self.clock = self._integrator.step(self.clock, time)
        self.step += 1
        if self.clock.has_landed:
            self._has_overshot = False

    def _step_past_landing(self, goal: Goal) -> None:
        """Takes a step towards the goal's `stopped_short_of`, as if its earlier landing were not there.

        This repeats the path of a run that was stopped on its way to that time, and then given a change of parameters.
        A step that overshoots the landing is undone, and the steps after it head for the landing.
        """
        may_overshoot = self._integrator.is_near(self.clock, goal.landing)
        before_step = self._copy_of_state() if may_overshoot else None
        self._step_towards(goal.stopped_short_of)
        if before_step is not None and self.clock.time > goal.landing:
            self._restore(before_step)
            self._has_overshot = True

    def end_detour(self) -> None:
        if self._before_detour is not None:
            self._restore(self._before_detour)
            self._before_detour = None
        self._share_clock_with_idle_ranks()

    def set_model(self, model: ModelSection, noise: float) -> None:
        with self._errors_shared_with_idle_ranks():
            if self._is_idle:
                return
            self.field.set_model(model)
            if noise and self.clock.time not in self._noise_times:
                self._noise_times.append(self.clock.time)
                add_noise(self.field, noise, self._case.seed or 0, draw=len(self._noise_times))
            self._restart({})  # The step sizes that suited the old parameters may not suit the new ones.
            self._needs_round_off_check = self.clock.time > self._round_off_warning_time

    def _warn_if_round_off_will_seed_pattern(self) -> None:
        self._needs_round_off_check = False
        if not will_round_off_seed_pattern(self._case, self.field, self._mass):
            return
        self._round_off_warning_time = self.clock.time
        if self.clock.time:
            cure = "Add noise to the change of parameters at that time, for example noise = 0.01"
        else:
            cure = "Set initial.noise above 0"
        self._working_team.log.warning(
            "at t = %s the uniform state is unstable, but at the unstable wavelengths the density is uniform to "
            "round-off. The continuum equation has no noise of its own, so numerical errors will decide whether and "
            "when a pattern appears. %s.",
            format_time(self.clock.time),
            cure,
        )

    def _present_state(self) -> _State:
        """Returns the state without copying its arrays, so it is valid only until the next step."""
        arrays = {"density": self.field.rho, "mobility": self.field.g} | self._integrator.history
        notes = {"mass": self._mass, "noise_times": list(self._noise_times), "has_overshot": self._has_overshot}
        if self.field.arena:
            notes["piece_masses"] = self.field.arena.masses.tolist()
        return _State(self.clock, self.step, arrays, notes | self._integrator.notes | self.clock.as_notes())

    def _copy_of_state(self) -> _State:
        state = self._present_state()
        return state._replace(arrays={name: array.copy() for name, array in state.arrays.items()})

    def _restore(self, state: _State) -> None:
        self.clock = state.clock
        self.step = state.step
        self.field.rho[...] = state.arrays["density"]
        self._restart(state.notes)
        for name, array in self._integrator.history.items():
            array[...] = state.arrays[name]

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        if self._is_idle:
            state = _State(Clock(), step=0, arrays={}, notes={})
        elif before_detour and self._before_detour is not None:
            state = self._before_detour
        else:
            state = self._present_state()

        grid = self._case.grid
        row_shape = grid[1:]
        own_rows = {name: self._stored_rows(name, array) for name, array in state.arrays.items()}
        # The idle ranks learn from the root what the state consists of.
        time, step, names, notes = self._team.broadcast((state.clock.time, state.step, list(own_rows), state.notes))
        no_rows = np.empty((0, *row_shape))

        def column(name: str) -> Column:
            return Column(grid, "f8", lambda: own_rows.get(name, no_rows), is_derived=name == "mobility")

        return Snapshot(time, step, self._stored_block(), {name: column(name) for name in names}, notes)

    def _stored_rows(self, name: str, array: Floats) -> Floats:
        """Returns this rank's block of a column. Outside an arena, every column is 0."""
        field = self.field
        if field.arena and name == "mobility":
            array = array.copy()
            field.arena.fill_outside(array[field.slab.own], 0.0)
        return np.ascontiguousarray(field.without_margin(array)).reshape(-1, *self._case.grid[1:])

    def _stored_block(self) -> tuple[int, int]:
        """Returns this rank's range along the first axis of a stored column. In 1D that axis counts the cells."""
        grid = self._case.grid
        if self._is_idle:
            return grid[0], grid[0]
        if len(grid) == 1:
            return 0, grid[0]
        return min(self.field.slab.start, grid[0]), min(self.field.slab.stop, grid[0])

    def check_conservation(self) -> str:
        mass_change = 0.0
        min_density = 0.0
        if not self._is_idle:
            field = self.field
            mass_change = field.total(field.rho) / self._mass - 1
            rho = field.rho[field.slab.own]
            if field.arena:
                rho = rho.copy()
                field.arena.fill_outside(rho, math.inf)
            min_density = float(self._working_team.min(rho.min()))
        mass_change, min_density = self._team.broadcast((mass_change, min_density))
        if not abs(mass_change) < _MAX_RELATIVE_MASS_CHANGE:  # This form catches NaN too.
            raise RunError(f"the mass changed by a factor of 1 + {mass_change:.2g}. This is a bug.")
        return f"mass: relative change {abs(mass_change):.1e}; minimum density {min_density:.3g}"

    def close(self) -> None:
        # An idle rank, or a solver that is already closed, lacks some of these attributes.
        if hasattr(self, "field"):
            self.field.convolution.close()
        for name in ("field", "_integrator", "_before_detour"):
            vars(self).pop(name, None)
        if self._has_idle_ranks:
            self._working_team.free()
            self._has_idle_ranks = False


def _with_grid(case: Case, theory: LinearTheory) -> Case:
    """Returns the case with `continuum.cells` filled in. A square default grid is written as one number."""
    cells = case.continuum.cells
    if not cells:
        grid = resolution.default_cells(case, theory)
        cells = grid[0] if len(set(grid)) == 1 else grid
    return with_section_values(case, "continuum", cells=cells)


def _stored_clock(source: Source) -> Clock:
    lag = source.notes.get("lag")
    if not lag:
        return Clock.from_notes(source.time, source.notes)
    # Format 3 stored a rounded time, and as "lag" the state's distance from it. The rounded time was not a landing, so
    # the float just before it stands in for the last landing.
    last_landing = math.nextafter(source.time, 0.0)
    return Clock(last_landing).moved_to(source.time).after(lag)
