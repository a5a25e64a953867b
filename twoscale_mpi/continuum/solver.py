"""The continuum solver."""

import contextlib
from collections.abc import Iterator
from logging import Logger
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.case.physics import load_response
from twoscale_mpi.case.schema import Case, Model, filled_in
from twoscale_mpi.continuum import resolution
from twoscale_mpi.continuum.field import Field, as_rows, bytes_of_field
from twoscale_mpi.continuum.initial import fill_initial, read_rows
from twoscale_mpi.continuum.integrators import integrator_of
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.fftw import require_fftw
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.parallel.transforms import usable_ranks
from twoscale_mpi.solver import Column, Plan, Snapshot, Source


class _State(NamedTuple):
    time: float
    step: int
    arrays: dict[str, Floats]  # with their halos
    notes: dict[str, Any]


class ContinuumSolver:
    """Ranks that the transform cannot use hold no rows, and only follow the others' clock."""

    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        theory, settings = resolution.most_demanding(case), case.continuum
        case = filled_in(
            case, "continuum", cells=settings.cells or _one_or_each(resolution.default_cells(case, theory))
        )
        resolution.warn_if_coarse(case, theory, log)
        if case.particles.integrator == "jumps":
            log.warning('particles.integrator is not used: it is for solver = "particles"')
        if case.initial.noise is None:
            case = filled_in(case, "initial", noise=0.01 if case.initial.kind == "uniform" else 0.0)
        case, method = integrator_of(case).plan(case, log)
        method += ", through pfft" * (settings.transform == "pfft")

        rows, columns = as_rows(case.grid)
        working = min(ranks, usable_ranks((rows, columns)))
        if working < ranks:
            log.warning(
                "this grid can use only %d of the %d ranks; the other %d idle",
                working,
                ranks,
                ranks - working,
            )
        if settings.transform == "pfft":
            require_fftw()
        return Plan(
            case,
            bytes_in_memory=bytes_of_field((rows, columns), working, theory.response),
            bytes_per_frame=16 * rows * columns,
            bytes_per_checkpoint=(40 if theory.response.takes_densities else 24) * rows * columns,
            size=f"{' x '.join(map(str, case.grid))} cells, {method}",
        )

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        self._case, self._team, self._timers = case, team, timers
        self.time, self.step = (source.time, source.step) if source else (0.0, 0)
        working = min(team.size, usable_ranks(as_rows(case.grid)))
        self._has_idlers = working < team.size
        self._workers = team.split(team.rank >= working) if self._has_idlers else team
        self._is_idle = team.rank >= working
        self._mass = 0.0
        self._before_detour: _State | None = None
        with self._shared_errors():
            if not self._is_idle:
                self._start(source)

    def _start(self, source: Source | None) -> None:
        case, notes = self._case, source.notes if source else {}
        with self._workers.together():
            response = load_response(case.model)
        field = self.field = Field(case, case.model_at(self.time), response, self._workers, self._timers)
        if source and notes:
            read_rows(field, source, "density", field.rho)
        else:
            fill_initial(field, case, source)
        self._mass = notes.get("mass") or field.total(field.rho)
        self._restart(notes)
        for name, array in self._integrator.history.items():
            assert source is not None
            read_rows(field, source, name, array)

    def _restart(self, notes: dict[str, Any]) -> None:
        self.field.refresh()
        vars(self).pop("_integrator", None)  # frees its arrays first
        self._integrator = integrator_of(self._case)(self._case, self.field, notes | {"mass": self._mass})

    @contextlib.contextmanager
    def _shared_errors(self) -> Iterator[None]:
        """Passes on to the idle ranks the errors that the working ones raise together."""
        error = None
        try:
            yield
        except (InputError, RunError) as caught:
            error = caught
        if self._has_idlers:
            self._team.wait_asleep()
            self._team.raise_any(error)
        elif error:
            raise error

    def advance(self, until: float, most_steps: int, beyond: float | None = None) -> None:
        last_step = self.step + most_steps
        with self._shared_errors():
            while not self._is_idle and self.time < until and self.step < last_step:
                if beyond and not self._before_detour and self._integrator.is_near(self.time, until):
                    state = self._state()
                    self._before_detour = state._replace(
                        arrays={name: one.copy() for name, one in state.arrays.items()}
                    )
                self.time = self._integrator.step(self.time, until)
                self.step += 1
        self._tell_idlers()
        self._timers.lap("idle" if self._is_idle else "stencil")

    def end_detour(self) -> None:
        state, self._before_detour = self._before_detour, None
        if state:
            self.time, self.step, self.field.rho[...] = state.time, state.step, state.arrays["density"]
            self._restart(state.notes)
            for name, array in self._integrator.history.items():
                array[...] = state.arrays[name]
        self._tell_idlers()

    def set_model(self, model: Model) -> None:
        with self._shared_errors():
            if not self._is_idle:
                self.field.set_model(model)
                self._restart({})  # the steps that suited the old values say nothing of the new

    def _tell_idlers(self) -> None:
        if self._has_idlers:
            self.time, self.step = self._team.broadcast((self.time, self.step))

    def _state(self) -> _State:
        arrays = {"density": self.field.rho, "mobility": self.field.g} | self._integrator.history
        return _State(self.time, self.step, arrays, {"mass": self._mass} | self._integrator.notes)

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        grid = self._case.grid
        state, arrays, block = _State(0.0, 0, {}, {}), {}, (grid[0], grid[0])
        if not self._is_idle:
            state = (before_detour and self._before_detour) or self._state()
            arrays = {name: array[self.field.slab.own].reshape(-1, *grid[1:]) for name, array in state.arrays.items()}
            block = (self.field.slab.start, self.field.slab.stop) if len(grid) == 2 else (0, grid[0])
        time, step, names, notes = self._team.broadcast((state.time, state.step, list(arrays), state.notes))

        def column(name: str) -> Column:
            return Column(grid, "f8", lambda: arrays.get(name, np.empty((0, *grid[1:]))), name == "mobility")

        return Snapshot(time, step, block, {name: column(name) for name in names}, notes)

    def check_conservation(self) -> str:
        drift = lowest = 0.0
        if not self._is_idle:
            drift = self.field.total(self.field.rho) / self._mass - 1
            lowest = float(self._workers.min(self.field.rho[self.field.slab.own].min()))
        drift, lowest = self._team.broadcast((drift, lowest))
        if not abs(drift) < 1e-9:
            raise RunError(f"the mass changed by a factor of 1 + {drift:.2g}. This is a bug.")
        return f"mass: changed by {abs(drift):.1e} of itself; least density {lowest:.3g}"

    def close(self) -> None:
        if "field" in vars(self):
            self.field.convolution.close()
        for name in ("field", "_integrator", "_before_detour"):
            vars(self).pop(name, None)
        if self._has_idlers:
            self._workers.free()
            self._has_idlers = False


def _one_or_each(cells: tuple[int, ...]) -> int | tuple[int, ...]:
    return cells[0] if len(set(cells)) == 1 else cells
