"""The one loop. It merges schedules, advances to the next time on any of them, and lets each act there."""

import bisect
import contextlib
import logging
import math
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case import schedule
from twoscale_mpi.case.loading import load_case
from twoscale_mpi.case.schema import Case, filled_in
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.identity import header_for
from twoscale_mpi.inputs.starts import Start
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.planning import check_memory, plan_case, plan_continued_run, plan_new_run, solver_class
from twoscale_mpi.recording import Recorder
from twoscale_mpi.solver import Source
from twoscale_mpi.storage.layout import Header
from twoscale_mpi.storage.restart import find_restart
from twoscale_mpi.storage.state_file import StateFile
from twoscale_mpi.storage.writer import Writer

_SECONDS_BETWEEN_CHECKS = 0.1  # for signals, checkpoints and progress
_BROKEN_OFF = (
    "This simulation was broken off in the middle of a step, so its state is lost. "
    "Make a new one; with `out` and resume=True it continues exactly, from the last state saved."
)
_CLOSED = "This simulation is closed. Take its frame before closing it, or read its folder with open_run."
Report = Callable[[float], None]


class Entry(NamedTuple):
    """Something to do at each of some times. Doing it twice at one time must be the same as doing it once."""

    times: Sequence[float]  # ascending, and each one at which the solver can stop
    act: Callable[[], None]

    def is_due(self, now: float) -> bool:
        return bisect.bisect_left(self.times, now) < bisect.bisect_right(self.times, now)

    def next_after(self, now: float) -> float:
        place = bisect.bisect_right(self.times, now)
        return self.times[place] if place < len(self.times) else math.inf


class _Warnings(logging.Logger):
    def __init__(self) -> None:
        super().__init__("kept", logging.WARNING)
        self.said: list[str] = []

    def handle(self, record: logging.LogRecord) -> None:
        self.said.append(record.getMessage())


class Outcome(NamedTuple):
    stopped_by: str | None  # a signal's name, or "walltime"; None if the end was reached
    conservation: str
    phases: dict[str, dict[str, float]]  # min, mean and max seconds over the ranks


class Loop:
    """What `Simulation`, the commands and the studies share. Every method is collective."""

    def __init__(
        self,
        case: Case,
        out: str | os.PathLike[str] | None,
        team: Team,
        resume: bool = False,
        overwrite: bool = False,
        start: Start | None = None,
    ) -> None:
        self.team, self.timers = team, Timers()
        self.writer = None if out is None else Writer(Path(out).expanduser().absolute(), team)
        self.resumed_from: StateFile | None = None
        self._applied: object = None  # the last change: its time, and the values that it left
        self._unusable: str | None = None  # why, if it is
        try:
            self._start(case, self.writer.claim(resume, overwrite) if self.writer else None, start)
        except BaseException:
            self.release()
            raise

    def _start(self, case: Case, stored: Header | None, start: Start | None) -> None:
        team, writer = self.team, self.writer
        source: Source | None = None
        restart = None
        if stored and writer:
            self.plan = plan_continued_run(case, stored, writer.layout.folder, team, start)
            restart = find_restart(writer.layout, stored, team)
            source = self.resumed_from = restart.state
            case = self.plan.case
        if source is None:
            self.plan, source = plan_new_run(case, team, team.size, start)
        case = self.plan.case
        self._nearest = schedule.nearest_time_of(case)
        check_memory(self.plan, team)
        header = team.on_root(lambda: header_for(case, stored, start, with_inputs=writer is not None))
        self.solver = solver_class(case)(case.model_copy(update={"seed": header.noise.key}), team, self.timers, source)
        if self._nearest(case.time.end) < self.solver.time:
            raise InputError(
                f"time.end = {case.time.end:g}, but this run has already reached t = {self.solver.time:g}. "
                "Raise it to go on."
            )
        self._recorder = Recorder(case, writer, self.solver, team, self.timers)
        self._schedule(case)
        if writer:
            writer.begin(header, restart, self.solver.time, self.solver.step)
        self.timers.seconds.clear()

    def _schedule(self, case: Case, saves_end: bool = True) -> None:
        """At one time, entries act in this order. A frame goes last, since a run can be resumed from it."""
        self.case, self._saves_end, nearest = case, saves_end, self._nearest
        frames = sorted(set(map(nearest, schedule.frame_times(case, saves_end))))
        self._entries = [
            Entry(sorted({nearest(change.time) for change in case.change}), self._apply_changes),
            Entry(sorted({*frames, *map(nearest, schedule.observation_times(case))}), self._recorder.observe),
            Entry(frames, self._recorder.save_frame),
        ]

    def run(self, until: float | None, stop: StopRequest, report: Report | None = None) -> Outcome:
        """Advances and saves. `report` is told the time reached, about ten times a second."""
        solver = self.solver
        until = self.checked_time(self.case.time.end if until is None else until, "until")
        with self._working():
            self._extend(until, saves_end=True)
            last = [self._nearest(until)]
            solver.end_detour()
            saving = [Entry(last, self._recorder.observe), Entry(last, self._recorder.save_frame)]
            stopped_by = self._travel(last[0], [*self._entries, *saving], stop, report)
            self._recorder.checkpoint()
            outcome = Outcome(stopped_by, solver.check_conservation(), self.timers.spread(self.team))
            if self.writer:
                self.writer.finish({"last_step": solver.step, "stopped_by": stopped_by, "phases": outcome.phases})
            return outcome

    def look(self, when: float, last: float, stop: StopRequest) -> str | None:
        """Brings the solver to a time, without saving there or bending its path. `last` is the last such time."""
        when = self._nearest(self.checked_time(when, "a frame's time"))
        with self._working(keeps_folder=True):
            self._extend(last, saves_end=False)
            if when > self.solver.time:
                self.solver.end_detour()
            stopped_by = self._travel(when, self._entries, stop, None)
            self.solver.check_conservation()
            return stopped_by

    def pause(self) -> None:
        """After a look, leaves a checkpoint of the run's own path."""
        with self._working():
            self._recorder.checkpoint()

    def change(self, values: dict[str, float]) -> None:
        """From now on. It becomes part of the case."""
        now = self.solver.time
        changes = [change.model_dump(exclude_none=True) for change in self.case.change]
        for change in (change for change in changes if self._nearest(change["time"]) == now):
            change["model"] = {key: value for key, value in change["model"].items() if key not in values}
        changes = [*(change for change in changes if change["model"]), {"time": now, "model": values}]
        case = self.case.model_copy(update={"change": load_case(self.case, {"change": changes}).change})
        before, after = _Warnings(), _Warnings()
        plan_case(self.case, self.team, self.team.size, before)
        plan_case(case, self.team, self.team.size, after)
        for warning in (warning for warning in after.said if warning not in before.said):
            self.team.log.warning(warning)
        with self._working():
            self.solver.end_detour()
            self._set_case(case, self._saves_end)
            self._travel(now, self._entries, StopRequest(), None)

    def checked_time(self, when: float, name: str) -> float:
        self.refuse_if_unusable()
        if not math.isfinite(when := float(when)) or self._nearest(when) < self.solver.time:
            raise InputError(
                f"{name} = {when:.15g} must be finite and not before the present time, {self.solver.time:.15g}."
            )
        return when

    def refuse_if_unusable(self) -> None:
        if self._unusable:
            raise RunError(self._unusable)

    def close(self) -> None:
        self._unusable = _CLOSED
        self.solver.close()
        self.release()

    def release(self) -> None:
        """Frees the folder. Not collective."""
        if self.writer:
            self.writer.lock.release()

    @contextlib.contextmanager
    def _working(self, keeps_folder: bool = False) -> Iterator[None]:
        self.refuse_if_unusable()
        with self.writer.working(keeps_folder) if self.writer else contextlib.nullcontext():
            self.timers.restart()
            yield

    @contextlib.contextmanager
    def _stepping(self) -> Iterator[None]:
        self._unusable = _BROKEN_OFF
        yield
        self._unusable = None

    def _extend(self, end: float, saves_end: bool) -> None:
        if end > self.case.time.end:
            load_case(self.case, {"time.end": end})  # refuses too many frames
            self._set_case(filled_in(self.case, "time", end=end), saves_end)

    def _set_case(self, case: Case, saves_end: bool) -> None:
        if self.writer:
            self.writer.change_case(case)
        self._schedule(case, saves_end)

    def _apply_changes(self) -> None:
        model = self.case.model_at(self.solver.time, self._nearest)
        with self._stepping():
            self.solver.set_model(model)
        if (self.solver.time, model) != self._applied:
            self._recorder.revise()
            self._applied = self.solver.time, model

    def _travel(self, until: float, entries: list[Entry], stop: StopRequest, report: Report | None) -> str | None:
        """If `until` is on no schedule, the solver gets there by a detour."""
        solver, steps = self.solver, 1
        self._act(entries)
        while solver.time < until:
            event = min(entry.next_after(solver.time) for entry in entries)
            started, first_step = time.monotonic(), solver.step
            with self._stepping():
                solver.advance(min(event, until), steps, beyond=event if until < event else None)
            took = time.monotonic() - started
            self._act(entries)
            if report:
                report(solver.time)
            # Clocks and signals differ between ranks, so they decide together.
            signalled, is_late, is_due, slowness = self.team.max(
                [
                    stop.signal,
                    stop.is_late(margin=2 * (took + self._recorder.longest_save)),
                    self._recorder.is_checkpoint_due(),
                    took / max(solver.step - first_step, 1),
                ]
            )
            self.timers.lap("waiting")
            if (signalled or is_late) and solver.time < until:
                return signal.Signals(int(signalled)).name if signalled else "walltime"
            if is_due:
                self._recorder.checkpoint()
            steps = max(min(int(_SECONDS_BETWEEN_CHECKS / max(slowness, 1e-9)), 4 * steps), 1)
        return None

    def _act(self, entries: list[Entry]) -> None:
        for entry in entries:
            if entry.is_due(self.solver.time):
                entry.act()
