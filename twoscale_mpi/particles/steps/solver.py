"""The particle solver."""

import contextlib
import functools
import math
from logging import Logger
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.physics import load_response
from twoscale_mpi.case.schedule import nearest_time_of, tidy
from twoscale_mpi.case.schema import MOST_STEPS, Case, Model, filled_in
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.noise import BLOCK
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.particles.counting.population import Population
from twoscale_mpi.particles.initial import initial_swarm
from twoscale_mpi.particles.steps.walk import LARGEST_NORMAL, Walk, fill_drive, move
from twoscale_mpi.solver import Column, Plan, Snapshot, Source

_BYTES_PER_PARTICLE, _BYTES_PER_GHOST = 200, 100
_MOST_PER_RANK = 2 * 10**8


def default_step(case: Case) -> float:
    """The largest of 1, 2 or 5 times a power of ten with sqrt(2 D0 dt) <= R_s / 10."""
    limit = tidy((case.model.R_s / 10) ** 2 / (2 * case.largest_D0))
    if not 1e-300 < limit < 1e300:
        raise InputError("model.D0 and model.R_s give no usable time step. Rescale the units, or set time.dt.")
    power = math.floor(math.log10(limit))
    return max(step for digit in (0.5, 1, 2, 5) if (step := float(f"{digit}e{power}")) <= limit)


class ParticleSolver:
    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        count, dim, end = int(case.population), case.domain.dim, case.time.end
        dt = case.time.dt or default_step(case)
        if end / dt > MOST_STEPS:
            raise InputError(f"time.end = {end:g} is more than 2^53 steps of {dt:g}. Lower it, or raise time.dt.")
        if abs(round(end / dt) * dt - end) > 1e-9 * end:
            log.warning(
                "time.end = %g is not a whole number of steps of %g; the run ends at %g",
                end,
                dt,
                round(end / dt) * dt,
            )
        asked = case.output.times or (case.output.every or 0.0,)
        if between := next((time for time in asked if abs(round(time / dt) * dt - time) > 1e-9 * time), None):
            log.warning(
                "the output time %g is not a whole number of steps of %g; the nearest step is saved", between, dt
            )
        if between := next(
            (one.time for one in case.change if abs(round(one.time / dt) * dt - one.time) > 1e-9 * one.time), None
        ):
            log.warning("the change at t = %g is not on a step of %g; it holds from the nearest one", between, dt)
        if math.sqrt(2 * case.largest_D0 * dt) > case.model.R_s / 2:
            log.warning(
                "with time.dt = %g a free particle crosses much of R_s in one step; %g would resolve it",
                *(dt, default_step(case)),
            )
        if case.initial.height and case.population != round(
            case.initial.height * ball_volume((case.initial.width or 0.0) / 2, dim)
        ):
            log.warning("initial.height is not used: the domain gives the pulse %d particles", count)
        ghosts = 0 if ranks == 1 else min(2 * case.model.R_l / case.domain.box[0], 1.0) * count
        if count / ranks + ghosts > _MOST_PER_RANK:
            raise InputError(
                f"{count:,} particles do not fit in the memory of {ranks} rank(s): a rank holds at most "
                f"{_MOST_PER_RANK:,}, its halo included. Use more ranks, or lower domain.N, density or L."
            )
        case = filled_in(case, "domain", N=count, density=count / case.domain.volume)
        return Plan(
            filled_in(case, "time", dt=dt),
            bytes_in_memory=int(_BYTES_PER_PARTICLE * count / ranks + _BYTES_PER_GHOST * ghosts),
            bytes_per_frame=count * (12 * dim + 16),
            bytes_per_checkpoint=count * 12 * dim,
            size=f"{count:,} particles, dt = {dt:g}",
        )

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        model, box = case.model, case.domain.box
        self._case, self._team, self._timers = case, team, timers
        self._dt = case.time.dt or default_step(case)
        self.step = source.step if source else 0
        self.time = tidy(self.step * self._dt)
        with team.together():
            self._response = load_response(model)
        self._left_out = 0 if model.count_self else 1
        self._adopt(case.model_at(self.time, nearest_time_of(case)))
        swarm = initial_swarm(case, team, source)
        self.population = Population(swarm, box, (model.R_s, model.R_l), self._walk.variance, team, timers)
        self._respond()

    def _adopt(self, model: Model) -> None:
        box, variance = self._case.domain.box, 2 * model.D0 * self._dt
        self._model = model
        self._walk = Walk(self._case.seed or 0, variance, box[0], box[-1], len(box), np.zeros((2, BLOCK)))
        self._longest_jump = LARGEST_NORMAL * math.sqrt(variance)  # while g <= 1
        self._response = self._response.limited(model.g_min)
        short, long = (ball_volume(radius, len(box)) for radius in (model.R_s, model.R_l))
        drives = self._response.drives(model.a, model.b, model.c)
        self._drives = [(drive.offset, drive.short / short, drive.long / long) for drive in drives]

    def set_model(self, model: Model) -> None:
        if model != self._model:
            self._adopt(model)
            self.population.reconsider(self._walk.variance)
            self._set_mobilities()

    def end_detour(self, is_kept: bool) -> None:
        pass  # fixed steps take none

    def advance(self, until: float, most_steps: int, is_detour: bool = False) -> None:
        for _ in range(min(round(until / self._dt) - self.step, most_steps)):
            for swarm in self.population.swarms:
                ids = swarm.ids[: swarm.size]
                move(self._walk, self.step, ids, swarm.mobility, swarm.x, swarm.y, swarm.image_x, swarm.image_y)
            self.step += 1
            self._timers.lap("move")
            self._respond()
        self.time = tidy(self.step * self._dt)

    def _respond(self) -> None:
        """Counts the neighbours at the present positions, and sets each mobility."""
        regrouping = self.population.update(self._longest_jump)
        self._set_mobilities()
        if regrouping:
            self.population.regroup()

    def _set_mobilities(self) -> None:
        response, swarms = self._response, self.population.swarms
        # A user's g may fail on one rank, or exceed 1 and so carry particles further.
        with contextlib.nullcontext() if response.is_built_in else self._team.together():
            for swarm in swarms:
                drives = [swarm.owned("mobility"), *(np.empty(swarm.size) for _ in self._drives[1:])]
                for weights, values in zip(self._drives, drives, strict=True):
                    fill_drive(*weights, self._left_out, swarm.n_short, swarm.n_long, values)
                response(*drives, out=drives[0])
        if response.bound > 1:
            largest = self._team.max(max(swarm.owned("mobility").max(initial=1.0) for swarm in swarms))
            self._longest_jump = LARGEST_NORMAL * math.sqrt(self._walk.variance * float(largest))
            if self._longest_jump > 1e6 * min(self._case.domain.box):
                raise InputError(f"model.response: g = {largest:g} throws particles a million boxes. Bound g.")
        self._timers.lap("mobility")

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        count, dim = int(self._case.population), self._case.domain.dim
        start, stop = block = self._team.block(count)

        @functools.cache
        def routing() -> tuple[Route, NDArray[np.int32]]:
            ids = self.population.owned("ids")
            route = Route(self._team, np.searchsorted(self._team.block_edges(count)[1:-1], ids, side="right"))
            return route, (route.send(ids) - start).astype(np.int32)

        def column(names: tuple[str, ...], shape: tuple[int, ...], dtype: str, is_derived: bool) -> Column:
            def rows() -> NDArray[Any]:
                route, places = routing()
                values = np.empty((stop - start, len(names)), dtype)
                for axis, name in enumerate(names):
                    values[places, axis] = route.send(self.population.owned(name))
                if names[0] in ("n_short", "n_long"):
                    values -= self._left_out
                return values.reshape(-1, *shape[1:])

            return Column(shape, dtype, rows, is_derived)

        columns = {
            "positions": column(("x", "y")[:dim], (count, dim), "f8", False),
            "images": column(("image_x", "image_y")[:dim], (count, dim), "i4", False),
            "n_short": column(("n_short",), (count,), "i4", True),
            "n_long": column(("n_long",), (count,), "i4", True),
            "mobility": column(("mobility",), (count,), "f8", True),
        }
        return Snapshot(self.time, self.step, block, columns)

    def check_conservation(self) -> str:
        expected, ids = int(self._case.population), self.population.owned("ids")
        found, id_sum = self._team.sum(np.array([len(ids), ids.sum(dtype=np.uint64)], np.uint64)).tolist()
        if found != expected or id_sum != expected * (expected - 1) // 2 % 2**64:
            raise RunError(f"particles were lost or copied: {found:,} are here, of {expected:,}. This is a bug.")
        return f"particle count: {found:,} of {expected:,}, none lost"

    def close(self) -> None:
        vars(self).pop("population", None)
