"""The Brownian dynamics solver. Each step moves all particles, counts their neighbours, and evaluates their mobility g.

The move is an Euler-Maruyama step of a fixed length dt, so the solver can stop only at multiples of dt. Along each axis
its variance is 2 D0 g dt. The *response* is the function that gives g from the neighbour counts.

Each rank owns the particles in a slab of the box along x. Its *ghosts* are copies of other ranks' particles that lie in
its *halo*, the layer on each side of the slab. A particle's *images* count its crossings of the periodic box.
"""

import math
from logging import Logger
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.checks import MAX_STEPS
from twoscale_mpi.case.physics import load_response
from twoscale_mpi.case.schedule import first_between_steps, nearest_time_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.case.times import without_round_off
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.clock import Clock, Goal
from twoscale_mpi.numerics.jit import pinned
from twoscale_mpi.numerics.noise import MAX_NORMAL, NORMALS_PER_BLOCK
from twoscale_mpi.parallel.memory import spare_bytes
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.solvers.particles import common
from twoscale_mpi.solvers.particles.brownian.euler_maruyama import StepParameters, move
from twoscale_mpi.solvers.particles.by_id import snapshot_by_id
from twoscale_mpi.solvers.particles.initial import initial_particles
from twoscale_mpi.solvers.particles.neighbours.smooth_system import SmoothParticleSystem
from twoscale_mpi.solvers.particles.neighbours.system import ParticleSystem
from twoscale_mpi.solvers.particles.sensing import Mobility, sensing_of
from twoscale_mpi.solvers.particles.walls import periodic_box, walls_of
from twoscale_mpi.solvers.protocol import Plan, Snapshot
from twoscale_mpi.state.kinds import DENSITY_COLUMNS
from twoscale_mpi.state.source import Source

# These estimate a rank's peak memory with its output. A Verlet list is built only if there is memory to spare.
_BYTES_PER_PARTICLE = 90
_BYTES_PER_GHOST = 100
_BYTES_PER_PARTICLE_FOR_SUMS = 40
# A step across more boxes than this means that g has diverged, and would soon overflow the int32 images.
_MAX_BOXES_PER_STEP = 1e6

_move = pinned(move)


class BrownianSolver:
    """Implements `solvers.protocol.Solver`, which documents the public methods."""

    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        case = common.resolve_case(case, log)
        dt = case.time.dt or 0.0  # A resolved case always has a dt, so the 0.0 is only for the type checker.
        if case.time.end / dt > MAX_STEPS:
            raise InputError(
                f"time.end = {case.time.end:g} is more than 2^53 steps of {dt:g}. "
                'Lower it, raise time.dt, or set particles.integrator = "jumps".'
            )
        _warn_of_times_between_steps(case, dt, log)
        if case.particles.window or case.particles.strips or case.particles.bands:
            log.warning(
                "particles.window, particles.strips and particles.bands are not used: they apply only to "
                'particles.integrator = "jumps"'
            )

        particles_per_rank = case.population / ranks + _ghost_count(case, ranks)
        return common.make_plan(case, ranks, particles_per_rank, _bytes_in_memory(case, ranks), f"dt = {dt:g}")

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        self._case = case
        self._team = team
        self._timers = timers
        self._dt = case.time.dt or 0.0
        self.step = source.step if source else 0
        with team.together():
            self._response = load_response(case.model)
            self._sensing = sensing_of(case)
        self._walls = walls_of(case.domain.geometry)
        self._use_model(case.model_at(self.clock.time, nearest_time_of(case)))
        memory_for_list = spare_bytes(_bytes_in_memory(case, team.size), team)
        particles = initial_particles(case, team, source)
        box = periodic_box(case)
        radii = (case.model.R_s, case.model.R_l)
        if self._sensing.weights is None:
            self.system = ParticleSystem(particles, box, radii, memory_for_list, team, timers)
        else:
            self.system = SmoothParticleSystem(particles, box, radii, self._sensing.weights, team, timers)
        self._update_counts_and_mobilities()
        self.system.wait_for_sends()

    @property
    def clock(self) -> Clock:
        """The time follows from the number of steps, so it gathers no round-off."""
        return Clock(without_round_off(self.step * self._dt))

    def advance(self, goal: Goal, max_steps: int) -> None:
        steps_to_goal = round(goal.until / self._dt) - self.step
        for _ in range(min(steps_to_goal, max_steps)):
            for group in self.system.groups:
                ids = group.ids[: group.size]
                _move(self._parameters, self.step, ids, group.mobility, group.x, group.y, group.image_x, group.image_y)
            self.step += 1
            self._timers.lap("move")
            self._update_counts_and_mobilities()
        self.system.wait_for_sends()

    def end_detour(self) -> None:
        """Does nothing, because the path does not depend on where the solver stops, so it takes no detours."""

    def set_model(self, model: ModelSection, noise: float) -> None:
        """Takes the new parameters. `noise` is ignored, because particles have fluctuations of their own."""
        if model != self._model:
            self._use_model(model)
            self._update_mobilities()
            self.system.rebuild(self._parameters.variance, must_review=True)  # The skins suit the old mobilities.

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        if isinstance(self.system, SmoothParticleSystem):
            self.system.count_unlisted()
        self.system.free_cell_list()  # The output needs its memory.
        return snapshot_by_id(self._case, self._team, self._read_owned, self.clock.time, self.step, notes={})

    def _read_owned(self, column: str) -> NDArray[Any]:
        if column in DENSITY_COLUMNS and isinstance(self.system, SmoothParticleSystem):
            which_radius = DENSITY_COLUMNS.index(column)
            return self._sensing.densities(self.system.sums[which_radius], which_radius)
        return self.system.owned(column)

    def check_conservation(self) -> str:
        return common.check_conservation(self._case, self._team, self.system.owned("ids"))

    def close(self) -> None:
        if hasattr(self, "system"):  # It is absent if the solver is closed already.
            del self.system

    def _use_model(self, model: ModelSection) -> None:
        variance = 2 * model.D0 * self._dt  # This is for g = 1.
        self._model = model
        self._parameters = StepParameters(
            seed=self._case.seed or 0,
            variance=variance,
            walls=self._walls,
            dim=self._case.domain.dim,
            scratch=np.zeros((2, NORMALS_PER_BLOCK)),
        )
        self._max_displacement = MAX_NORMAL * math.sqrt(variance)  # This holds while g <= 1.
        self._mobility = Mobility(model, self._response, self._sensing)

    def _update_counts_and_mobilities(self) -> None:
        self.system.update_counts(self._max_displacement)
        self._update_mobilities()
        if self.system.is_rebuild_due():
            self.system.rebuild(self._parameters.variance)

    def _update_mobilities(self) -> None:
        if self._response.is_built_in:  # It cannot fail, so it is spared the global check.
            self._fill_mobilities()
        else:
            with self._team.together():
                self._fill_mobilities()
        if self._response.bound > 1:  # This is an upper bound on g.
            self._update_max_displacement()
        self._timers.lap("mobility")

    def _fill_mobilities(self) -> None:
        for group in self.system.groups:
            short_sums, long_sums = group.n_short, group.n_long
            if isinstance(self.system, SmoothParticleSystem):
                short_sums, long_sums = self.system.sums
            self._mobility.fill(short_sums, long_sums, group.mobility, group.size)

    def _update_max_displacement(self) -> None:
        """Bounds the next move for a user's g that may exceed 1, so that the halo exchange reaches far enough."""
        local_max_g = max(group.owned("mobility").max(initial=1.0) for group in self.system.groups)
        max_g = float(self._team.max(local_max_g))
        self._max_displacement = MAX_NORMAL * math.sqrt(self._parameters.variance * max_g)
        if self._max_displacement > _MAX_BOXES_PER_STEP * min(self._case.domain.box):
            raise InputError(
                f"model.response returned g = {max_g:g}, which could move a particle by more than a million box "
                "lengths in one step. Change the function so that g has an upper limit."
            )


def _ghost_count(case: Case, ranks: int) -> float:
    if ranks == 1:
        return 0.0
    return min(2 * case.model.R_l / case.domain.box[0], 1.0) * case.population


def _bytes_in_memory(case: Case, ranks: int) -> int:
    bytes_per_particle = _BYTES_PER_PARTICLE
    if case.model.kernel != "top-hat":
        bytes_per_particle += _BYTES_PER_PARTICLE_FOR_SUMS
    return int(bytes_per_particle * case.population / ranks + _BYTES_PER_GHOST * _ghost_count(case, ranks))


def _warn_of_times_between_steps(case: Case, dt: float, log: Logger) -> None:
    end = case.time.end
    if first_between_steps(case, [end]):
        last_time = round(end / dt) * dt
        log.warning("time.end = %g is not a whole number of steps of %g; the run ends at %g", end, dt, last_time)

    output = case.output
    output_times = [*(output.times or ()), output.every or 0.0, output.observe_every or 0.0]
    output_time = first_between_steps(case, output_times)
    if output_time:
        log.warning(
            "the output time %g is not a whole number of steps of %g; the nearest step is saved", output_time, dt
        )

    change_time = first_between_steps(case, (change.time for change in case.change))
    if change_time:
        log.warning(
            "the change at t = %g falls between two steps of %g; it takes effect at the nearest step", change_time, dt
        )
