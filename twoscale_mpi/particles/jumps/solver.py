"""The solver for jumps."""

import dataclasses
import math
from logging import Logger
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.physics import load_response
from twoscale_mpi.case.schema import Case, Model, filled_in
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.numerics.arrays import Counts, Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.particles import common
from twoscale_mpi.particles.initial import initial_swarm
from twoscale_mpi.particles.jumps import strips
from twoscale_mpi.particles.jumps.lattice import choose_strips, lattice_of
from twoscale_mpi.particles.jumps.rates import Rule
from twoscale_mpi.particles.jumps.slab import Slab
from twoscale_mpi.particles.jumps.windows import LONGEST, Windows
from twoscale_mpi.solver import Plan, Snapshot, Source

DEFAULT_WINDOW = 0.1
_JUMPS_IN_AN_UNCUT_WINDOW = 20_000  # with one strip there is no error, and a window is only a pause
_BYTES_PER_PARTICLE = 190
_JUMPS_EACH_BETWEEN_BALANCES = 3
_MOST_JUMPS_EACH, _MOST_JUMPS_BESIDES = 2000, 10**7  # in one window


class _State(NamedTuple):
    time: float
    step: int
    slab: Slab
    windows: Windows


class JumpSolver:
    """A step is one jump."""

    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        case = common.resolved(case, log)
        dt = case.time.dt or 0.0
        if case.time.end > LONGEST * dt:
            raise InputError(f"time.end = {case.time.end:g} is more than {LONGEST:g} times time.dt = {dt:g}. Lower it.")
        case = filled_in(case, "particles", strips=choose_strips(case), window=case.particles.window or DEFAULT_WINDOW)
        lattice = lattice_of(case)
        if ranks > (useful := max(lattice.strips // 2, 1)):
            log.warning(
                "this box has %d strip(s), which keep only %d of the %d ranks busy", lattice.strips, useful, ranks
            )
        copied = (lattice.strip_columns + 2 * lattice.columns_within(lattice.R_l)) / lattice.columns
        held = case.population * min(1 / ranks + copied, 1.0)
        method = (
            "in one strip" if lattice.strips == 1 else f"in {lattice.strips} strips, window {case.particles.window:g}"
        )
        return common.plan_for(case, ranks, held, int(_BYTES_PER_PARTICLE * held), f"jumps of dt = {dt:g} {method}")

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        self._case, self._team, self._timers = case, team, timers
        self._dt, self._population = case.time.dt or 0.0, int(case.population)
        self.time, self.step = (source.time, source.step) if source else (0.0, 0)
        self._before_detour: _State | None = None
        self._last_balance = self.step
        lattice, notes = lattice_of(case), dict(source.notes if source else {})
        self._is_cut = lattice.strips > 1
        self._aim = (case.particles.window or 0.0) * self._population if self._is_cut else _JUMPS_IN_AN_UNCUT_WINDOW
        with team.together():
            self._response = load_response(case.model)
        self._adopt(case.model_at(self.time))
        is_as_noted = notes.pop("model", None) == self._values()
        self._windows = Windows(**notes) if notes else Windows(self.time)
        reach = lattice.Lx / lattice.strips - lattice.R_l
        self._slab = Slab(initial_swarm(case, team, source), lattice, reach, self._rule(), team, timers)
        if not is_as_noted:
            self._start_afresh()

    def _adopt(self, model: Model) -> None:
        self._model, self._mobility = model, common.Mobility(model, self._response, self._case.domain.dim)

    def _values(self) -> list[float | None]:
        return [self._model.D0, self._model.a, self._model.b, self._model.c, self._model.g_min]

    def _rule(self) -> Rule:
        response, drives = self._mobility.response, self._mobility.drives
        bound = min(response.bound, float(np.finfo(float).max))
        return Rule(
            response.address(),
            drives[0],
            drives[-1],
            self._mobility.left_out,
            response.g_min,
            bound,
            self._windows.floor,
        )

    def _start_afresh(self) -> None:
        largest_g = float(self._team.max(self._mobilities(self._slab).max(initial=0.0)))
        self._windows.start_afresh(self._aim / self._population, largest_g)
        self._slab.set_rule(self._rule())

    def set_model(self, model: Model) -> None:
        if model != self._model:
            self._adopt(model)
            self._start_afresh()

    def advance(self, until: float, most_steps: int, beyond: float | None = None) -> None:
        """A look does not shorten a window, since other noise would then follow. It gets the jumps up to its time."""
        last_step, target = self.step + most_steps, beyond or until
        for _ in range(most_steps):  # windows with no jump count too, so that signals are heard
            windows, first_step = self._windows, self.step
            remaining, look = windows.until(target, self._dt), windows.until(until, self._dt)
            if beyond and not self._before_detour and windows.is_near(look):
                self._before_detour = _State(self.time, self.step, self._slab.copy(), windows.copy())
            length = windows.next_length(remaining, tapers=self._is_cut)
            view = self._slab.copy() if beyond and look <= length else None
            length, seen = self._run_window(length, max(look, 0.0) if view else -1.0, view)
            if view and look <= length:
                self.time, self.step, self._slab = until, first_step + seen, view
                return
            windows.elapsed += length
            if length >= remaining or windows.until(target, self._dt) <= 0:
                windows.landed, windows.elapsed, self.time = target, 0.0, target
                return
            self.time = min(windows.landed + windows.elapsed * self._dt, math.nextafter(until, 0.0))
            if self.step >= last_step:
                return

    def _run_window(self, length: float, look: float, view: Slab | None) -> tuple[float, int]:
        """Returns the length that it has had, and the number of jumps up to the look."""
        slab, windows, first_step = self._slab, self._windows, self.step
        deviation = math.sqrt(2 * self._model.D0 * self._dt)
        most_jumps = 2**62 if self._is_cut else 8 * _JUMPS_IN_AN_UNCUT_WINDOW
        activity = waiting = seen = 0
        is_first = True
        while is_first or waiting:
            now = strips.Round(
                self._case.seed or 0, windows.rounds, is_first, length, look, deviation, most_jumps, *slab.own_columns()
            )
            tally, length = slab.run_round(now, view)
            seen += tally[strips.SEEN_JUMPS]
            windows.rounds, is_first = windows.rounds + 1, False
            self.step += tally[strips.JUMPS]
            waiting += tally[strips.BEGAN_TO_WAIT] - tally[strips.ENDED_WAIT]
            activity += tally[strips.MOVED] + tally[strips.BEGAN_TO_WAIT] if self._is_cut else tally[strips.JUMPS]
            if tally[strips.FAILED]:
                self._report_bad_mobility()
            if waiting and self.step - first_step > _MOST_JUMPS_EACH * self._population + _MOST_JUMPS_BESIDES:
                raise RunError(
                    f"at t = {self.time:g} particles have come free and stay free. Each {self._dt:g} of time now costs "
                    f"them a jump, and this window is {length * self._dt:.3g} long. Lower time.end or particles.window."
                )
        windows.adapt(length, activity, self._aim, self._population)
        if windows.floor != slab.world.rates.rule.floor:
            slab.set_rule(self._rule())
        slab.tidy()
        if self._team.size > 1 and self.step - self._last_balance > _JUMPS_EACH_BETWEEN_BALANCES * self._population:
            slab.rebalance()
            self._last_balance = self.step
        return length, seen

    def _report_bad_mobility(self) -> None:
        tally = self._slab.scratch.tally
        with self._team.together():
            if tally[strips.FAILED]:
                g = self._evaluate(
                    *(np.array([tally[count]], np.int32) for count in (strips.BAD_SHORT, strips.BAD_LONG))
                )
                raise InputError(
                    f"model.response: g has leapt to {g[0]:g}, or was interrupted. Bound g, with model.g_max."
                )

    def _evaluate(self, n_short: Counts, n_long: Counts) -> Floats:
        self._mobility.fill(n_short, n_long, g := np.empty(len(n_short)))
        return g

    def _mobilities(self, slab: Slab) -> Floats:
        with self._team.together():
            g = self._evaluate(slab.owned("n_short"), slab.owned("n_long"))
        return g

    def end_detour(self) -> None:
        state, self._before_detour = self._before_detour, None
        if state:
            self.time, self.step, self._slab, self._windows = state

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        state = (before_detour and self._before_detour) or _State(self.time, self.step, self._slab, self._windows)

        def owned(column: str) -> NDArray[Any]:
            return self._mobilities(state.slab) if column == "mobility" else state.slab.owned(column)

        notes = dataclasses.asdict(state.windows) | {"model": self._values()}
        return Snapshot(state.time, state.step, *common.rows_by_id(self._case, self._team, owned), notes)

    def check_conservation(self) -> str:
        return common.check_conservation(self._case, self._team, self._slab.owned("ids"))

    def close(self) -> None:
        for name in ("_slab", "_before_detour"):
            vars(self).pop(name, None)
