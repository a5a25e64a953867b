"""The continuum solver."""

import contextlib
import math
from collections.abc import Iterator
from logging import Logger
from typing import Any

import numpy as np

from twoscale_mpi.case.physics import linear_theory, load_response
from twoscale_mpi.case.schema import MOST_STEPS, Case, filled_in
from twoscale_mpi.continuum import euler, resolution
from twoscale_mpi.continuum.adaptive import DEFAULT_TOLERANCE, Adaptive
from twoscale_mpi.continuum.field import Field, as_rows, diffusion_rates
from twoscale_mpi.continuum.initial import fill_initial, read_rows
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.fftw import require_fftw
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.parallel.transforms import usable_ranks
from twoscale_mpi.solver import Column, Plan, Snapshot, Source

_BYTES_PER_CELL = 88


class ContinuumSolver:
    """Ranks that the transform cannot use hold no rows, and only follow the others' clock."""

    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        theory, settings = linear_theory(case), case.continuum
        case = filled_in(
            case, "continuum", cells=settings.cells or _one_or_each(resolution.default_cells(case, theory))
        )
        resolution.warn_if_coarse(case, theory, log)
        if case.initial.noise is None:
            case = filled_in(case, "initial", noise=0.01 if case.initial.kind == "uniform" else 0.0)
        if settings.integrator == "euler":
            largest_g = max(theory.mobility, 1.0)
            dt = settings.dt or euler.default_step(diffusion_rates(case), largest_g)
            euler.check_step(dt, diffusion_rates(case), largest_g)
            if case.time.end / dt > MOST_STEPS:
                raise InputError(f"time.end is more than 2^53 steps of {dt:g}. Lower it, or raise continuum.dt.")
            case, method = filled_in(case, "continuum", dt=dt), f"euler, dt = {dt:g}"
        else:
            if settings.dt:
                log.warning('continuum.dt is not used: it is for continuum.integrator = "euler"')
            tolerance = settings.tolerance or DEFAULT_TOLERANCE[case.domain.dim]
            case, method = (
                filled_in(case, "continuum", tolerance=tolerance),
                f"adaptive, tolerance {tolerance:g}",
            )

        rows, columns = as_rows(case.grid)
        working = min(ranks, usable_ranks((rows, columns)))
        if working < ranks:
            log.warning(
                "this grid can use only %d of the %d ranks; the other %d idle",
                working,
                ranks,
                ranks - working,
            )
        if working > 1:
            require_fftw()
        return Plan(
            case,
            bytes_in_memory=_BYTES_PER_CELL * columns * (math.ceil(rows / working) + (16 if rows > 1 else 3)),
            bytes_per_frame=16 * rows * columns,
            bytes_per_checkpoint=24 * rows * columns,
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
        with self._shared_errors():
            if not self._is_idle:
                self._start(source)

    def _start(self, source: Source | None) -> None:
        case, memory = self._case, source.memory if source else {}
        with self._workers.together():
            response = load_response(case)
        field = self.field = Field(case, response, self._workers, self._timers)
        if source and memory:
            read_rows(field, source, "density", field.rho)
        else:
            fill_initial(field, case, source)
        field.refresh()
        self._mass = memory.get("mass") or field.total(field.rho)
        self._integrator: euler.Euler | Adaptive
        if case.continuum.integrator == "euler":
            self._integrator = euler.Euler(field, case.continuum.dt or 0.0, response.is_built_in)
        else:
            self._integrator = Adaptive(field, case.continuum.tolerance or 0.0, self._mass, memory)
        for name, array in self._integrator.history.items():
            assert source is not None
            read_rows(field, source, name, array)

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

    def nearest_time(self, time: float) -> float:
        return time

    def advance(self, until: float, most_steps: int) -> None:
        last_step = self.step + most_steps
        with self._shared_errors():
            while not self._is_idle and self.time < until and self.step < last_step:
                self.time = self._integrator.step(self.time, until)
                self.step += 1
        if self._has_idlers:
            self.time, self.step = self._team.share((self.time, self.step))
        self._timers.lap("idle" if self._is_idle else "stencil")

    def snapshot(self) -> Snapshot:
        grid = self._case.grid
        arrays: dict[str, Floats] = {}
        memory: dict[str, Any] = {}
        block = grid[0], grid[0]
        if not self._is_idle:
            field = self.field
            whole = {"density": field.rho, "mobility": field.g} | self._integrator.history
            arrays = {name: array[field.slab.own].reshape(-1, *grid[1:]) for name, array in whole.items()}
            memory = {"mass": self._mass} | self._integrator.memory
            block = self._workers.block(grid[0])
        names, memory = self._team.share((list(arrays), memory))

        def column(name: str) -> Column:
            return Column(grid, "f8", lambda: arrays.get(name, np.empty((0, *grid[1:]))), name == "mobility")

        return Snapshot(self.time, self.step, block, {name: column(name) for name in names}, memory)

    def check_conservation(self) -> str:
        drift = lowest = 0.0
        if not self._is_idle:
            drift = self.field.total(self.field.rho) / self._mass - 1
            lowest = float(self._workers.min(self.field.rho[self.field.slab.own].min()))
        drift, lowest = self._team.share((drift, lowest))
        if not abs(drift) < 1e-9:
            raise RunError(f"the mass changed by a factor of 1 + {drift:.2g}. This is a bug.")
        return f"mass: changed by {abs(drift):.1e} of itself; least density {lowest:.3g}"

    def close(self) -> None:
        for name in ("field", "_integrator"):
            vars(self).pop(name, None)
        if self._has_idlers:
            self._workers.free()
            self._has_idlers = False


def _one_or_each(cells: tuple[int, ...]) -> int | tuple[int, ...]:
    return cells[0] if len(set(cells)) == 1 else cells
