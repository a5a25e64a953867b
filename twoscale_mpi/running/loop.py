"""The time loop, which serves every solver. It advances to the next event, lets the events there act, and repeats.

- An *event* is an action at scheduled times: a change of parameters, recording the observables, or saving a frame.
- The solver *lands* on each event's time: it ends a step exactly there. Its path may depend on where it lands.
- A *look* brings the solver to a time at which it has no event, for `Simulation.frames`, without changing its path.
  The solver gets there by a *detour*, which it rolls back before it goes on.
- An *early stop* is caused by a signal or by the wall-clock limit, and may fall between two landings.

The solver advances in *batches* of steps. After each, the ranks agree on whether to stop or to write a checkpoint.
"""

import contextlib
import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case import schedule
from twoscale_mpi.case.changes import with_change
from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.io.inputs.starts import Start
from twoscale_mpi.numerics.clock import Goal, format_time
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.running import planning
from twoscale_mpi.running.events import Event, scheduled_events
from twoscale_mpi.running.identity import header_for
from twoscale_mpi.running.recording import Recorder
from twoscale_mpi.state.source import Source
from twoscale_mpi.storage.header import Header
from twoscale_mpi.storage.restart import Restart, find_restart
from twoscale_mpi.storage.state_file import StateFile
from twoscale_mpi.storage.writer import Writer

# A batch of steps should take about this long, so that signals are answered and progress is shown promptly.
_SECONDS_PER_BATCH = 0.1
# Batches grow gradually, since a few quick steps say little about the next ones.
_MAX_BATCH_GROWTH = 4
_MIN_SECONDS_PER_STEP = 1e-9  # This prevents a division by zero.
# A run stops when its wall-clock limit is closer than this many times the cost of one more batch and one save.
_WALLTIME_SAFETY_FACTOR = 2

_INTERRUPTED_MESSAGE = (
    "This simulation was interrupted in the middle of a step, so it cannot go on. Make a new Simulation. "
    "With the same `out` and resume=True, that continues exactly from the last saved state."
)
_CLOSED_MESSAGE = "This simulation is closed. Call frame() before closing it, or read its folder with open_run."

ProgressCallback = Callable[[float], None]


class Outcome(NamedTuple):
    """How a call of `Loop.run` ended.

    Attributes:
        stopped_by: After an early stop, the signal's name or "walltime". None if the time asked for was reached.
        conservation: The solver's line on what was conserved.
        phases: For each timed phase, the "min", "mean" and "max" of its seconds over the ranks.
    """

    stopped_by: str | None
    conservation: str
    phases: dict[str, dict[str, float]]


class _BatchStatus(NamedTuple):
    """What the ranks have agreed on after a batch. `stop_reason` is as `Outcome.stopped_by`."""

    stop_reason: str | None
    is_checkpoint_due: bool
    seconds_per_step: float


class Loop:
    """A run in progress, as `Simulation`, the commands and the studies use it. The arguments are `Simulation`'s.

    Every method that advances, writes or closes is collective.

    Attributes:
        case: The case with every default filled in, and with the extensions and changes made since.
        resumed_from: The frame or checkpoint that this job has resumed from, if there is one.
    """

    def __init__(
        self,
        case: Case,
        out: str | os.PathLike[str] | None,
        team: Team,
        resume: bool = False,
        overwrite: bool = False,
        start: Start | None = None,
    ) -> None:
        self.team = team
        self.timers = Timers()
        self.writer = None if out is None else Writer(Path(out).expanduser().absolute(), team)
        self.resumed_from: StateFile | None = None
        self._last_change: tuple[float, ModelSection, float] | None = (
            None  # It holds the time, the model and the noise.
        )
        # From an early stop between landings until the next landing, this is the time that the solver heads for.
        self._stopped_short_of: float | None = None
        # Ending a detour rolls the solver back a step or two. Users must not see the time go back, so the run does not
        # stop early until it has made those steps up.
        self._earliest_stop_time = 0.0
        self._why_unusable: str | None = None
        try:
            stored = self.writer.claim(resume, overwrite) if self.writer else None
            self._set_up(case, stored, start)
        except BaseException:
            self.release()
            raise

    def _set_up(self, case: Case, stored: Header | None, start: Start | None) -> None:
        source, restart = self._plan(case, stored, start)
        case = self.plan.case
        self._nearest_time = schedule.nearest_time_of(case)
        planning.check_memory(self.plan, self.team)
        header = self.team.on_root(lambda: header_for(case, stored, start, with_inputs=self.writer is not None))
        # The solver takes the key of its noise from the seed, and that key need not be the user's seed.
        solver_case = case.model_copy(update={"seed": header.noise.key})
        self.solver = planning.solver_class(case)(solver_case, self.team, self.timers, source)
        if self._nearest_time(case.time.end) < self.time:
            raise InputError(
                f"time.end = {format_time(case.time.end)}, but this run has already reached "
                f"t = {format_time(self.time)}. Set a later time.end to continue it."
            )
        self._recorder = Recorder(case, self.writer, self.solver, self.team, self.timers)
        self._schedule(case, saves_end=True)
        if not self.solver.clock.has_landed:
            self._stopped_short_of = self._next_goal(case.time.end, self._events).stopped_short_of
        if self.writer:
            self.writer.begin(header, restart, self.time, self.solver.step)
        self.timers.seconds.clear()

    def _plan(self, case: Case, stored: Header | None, start: Start | None) -> tuple[Source | None, Restart | None]:
        """Sets `plan`. Returns the state that the solver is to load, if any, and the restart of a resumed run."""
        restart = None
        if stored is not None and self.writer:
            self.plan = planning.plan_resumed_run(case, stored, self.writer.layout.folder, self.team, start)
            restart = find_restart(self.writer.layout, stored, self.team)
            self.resumed_from = restart.state
            if restart.state is not None:
                return restart.state, restart
            case = self.plan.case  # No state was saved, so the run starts again, with the stored run's choices.
        self.plan, source = planning.plan_new_run(case, self.team, self.team.size, start)
        return source, restart

    @property
    def time(self) -> float:
        return self.solver.clock.time

    def run(self, until: float | None, stop: StopRequest, report_progress: ProgressCallback | None = None) -> Outcome:
        """Advances to `until`, by default `time.end`, and saves a frame there. It always ends with a checkpoint.

        `report_progress` is given the time reached, about ten times a second.
        """
        if until is None:
            until = self.case.time.end
        until = self.checked_time(until, "until")
        with self._working():
            self._extend(until, saves_end=True)
            end = self._nearest_time(until)
            self._end_detour()
            events = [*self._events, Event([end], self._recorder.observe), Event([end], self._recorder.save_frame)]
            stopped_by = self._advance(end, events, stop, report_progress)
            self._recorder.checkpoint()
            outcome = Outcome(stopped_by, self.solver.check_conservation(), self.timers.statistics(self.team))
            if self.writer:
                self.writer.finish({"last_step": self.solver.step, "stopped_by": stopped_by, "phases": outcome.phases})
            return outcome

    def look(self, look_time: float, last_look_time: float, stop: StopRequest) -> None:
        """Brings the solver to one of a series of looks, after extending the run to the last of them if need be."""
        look_time = self._nearest_time(self.checked_time(look_time, "a frame's time"))
        with self._working(keeps_lock=True):
            is_extension = last_look_time > self.case.time.end
            if is_extension or not self.solver.clock.has_reached(look_time):
                self._end_detour()
            self._extend(last_look_time, saves_end=False)
            self._advance(look_time, self._events, stop)
            self.solver.check_conservation()

    def checkpoint(self) -> None:
        """Writes a checkpoint. After a look, it holds the last state before the detour."""
        with self._working():
            self._recorder.checkpoint()

    def change(self, new_values: dict[str, float], stop: StopRequest) -> None:
        """Adds a `[[change]]` at the present time to the case, and applies it. The keys are such as "model.b"."""
        self.refuse_if_unusable()
        now = self.time
        stopped_short_of = min(self._stopped_short_of or now, self.case.time.end)
        tables = with_change(self.case.change, now, new_values, stopped_short_of, self._nearest_time)
        validated_changes = load_case(self.case, {"change": tables}).change
        changed_case = self.case.model_copy(update={"change": validated_changes})
        planning.check_changed_case(self.case, changed_case, self.team)
        with self._working():
            self._end_detour()
            self._set_case(changed_case, self._saves_end)
            self._advance(now, self._events, stop)

    def checked_time(self, requested: float, name: str) -> float:
        """Returns a user's time as a float, or refuses it under this name if the run cannot go there."""
        self.refuse_if_unusable()
        requested = float(requested)
        if not math.isfinite(requested) or self._nearest_time(requested) < self.time:
            raise InputError(
                f"{name} = {format_time(requested)} must be finite and not before the present time, "
                f"{format_time(self.time)}."
            )
        return requested

    def refuse_if_unusable(self) -> None:
        if self._why_unusable is not None:
            raise RunError(self._why_unusable)

    def close(self) -> None:
        self._why_unusable = _CLOSED_MESSAGE
        self.solver.close()
        self.release()

    def release(self) -> None:
        """Gives up the lock on the folder. This is not collective."""
        if self.writer:
            self.writer.lock.release()

    @contextlib.contextmanager
    def _working(self, keeps_lock: bool = False) -> Iterator[None]:
        """Holds the folder's lock, if there is a folder, and keeps the caller's own time out of the timers."""
        self.refuse_if_unusable()
        folder_access = self.writer.working(keeps_lock) if self.writer else contextlib.nullcontext()
        with folder_access:
            self.timers.restart()
            yield

    @contextlib.contextmanager
    def _updating_state(self) -> Iterator[None]:
        """Leaves the run unusable if the block raises, since the solver's state may then be half updated."""
        self._why_unusable = _INTERRUPTED_MESSAGE
        yield
        self._why_unusable = None

    def _end_detour(self) -> None:
        self._earliest_stop_time = self.time
        self.solver.end_detour()

    def _extend(self, end: float, saves_end: bool) -> None:
        """Raises `time.end` to `end`, unless it is that late already."""
        if end > self.case.time.end:
            load_case(self.case, {"time.end": end})  # This refuses an end that would give too many frames.
            self._set_case(with_section_values(self.case, "time", end=end), saves_end)

    def _set_case(self, case: Case, saves_end: bool) -> None:
        if self.writer:
            self.writer.change_case(case)
        self._schedule(case, saves_end)

    def _schedule(self, case: Case, saves_end: bool) -> None:
        """Adopts a case and its events. An end that only a look has set gets no frame, so `saves_end` is then false."""
        self.case = case
        self._saves_end = saves_end
        self._stopped_short_of_by_change_time = schedule.stopped_short_of_by_change_time(case)
        self._noise_by_change_time = schedule.noise_by_change_time(case)
        self._events = scheduled_events(case, saves_end, self._apply_changes, self._recorder)

    def _apply_changes(self) -> None:
        now = self.time
        model = self.case.model_at(now, self._nearest_time)
        noise = self._noise_by_change_time.get(now, 0.0)
        with self._updating_state():
            self.solver.set_model(model, noise)
        if (now, model, noise) != self._last_change:
            self._recorder.resave_after_change()
            self._last_change = (now, model, noise)

    def _advance(
        self, until: float, events: list[Event], stop: StopRequest, report_progress: ProgressCallback | None = None
    ) -> str | None:
        """Advances to `until`, by a detour if no event is there. Returns the reason for an early stop, or None."""
        solver = self.solver
        batch_steps = 1
        self._fire_due_events(events)
        while not solver.clock.has_reached(until):
            goal = self._next_goal(until, events)
            seconds_taken, steps_taken = self._run_batch(goal, batch_steps)
            self._fire_due_events(events)
            if report_progress is not None:
                report_progress(self.time)

            status = self._agree_on_status(stop, seconds_taken, steps_taken)
            if status.stop_reason and self.time >= self._earliest_stop_time and not solver.clock.has_reached(until):
                if not solver.clock.has_landed:
                    self._stopped_short_of = goal.stopped_short_of
                return status.stop_reason
            if status.is_checkpoint_due:
                self._recorder.checkpoint()
            batch_steps = _next_batch_steps(batch_steps, status.seconds_per_step)
        return None

    def _next_goal(self, until: float, events: list[Event]) -> Goal:
        landing = min(event.next_time(self.solver.clock) for event in events)
        stopped_short_of = self._stopped_short_of_by_change_time.get(landing, landing)
        return Goal(min(until, landing), landing, stopped_short_of)

    def _run_batch(self, goal: Goal, max_steps: int) -> tuple[float, int]:
        """Advances towards the goal, and returns the seconds and the steps that this took."""
        started = time.monotonic()
        first_step = self.solver.step
        with self._updating_state():
            self.solver.advance(goal, max_steps)
        seconds_taken = time.monotonic() - started
        if self.solver.clock.has_reached(goal.landing):
            self._stopped_short_of = None
        elif self._stopped_short_of:
            self._stopped_short_of = goal.stopped_short_of
        return seconds_taken, self.solver.step - first_step

    def _fire_due_events(self, events: list[Event]) -> None:
        for event in events:
            if event.is_due(self.solver.clock):
                event.action()

    def _agree_on_status(self, stop: StopRequest, seconds_taken: float, steps_taken: int) -> _BatchStatus:
        """Combines the ranks' signals and wall clocks, which differ, so that all ranks act alike."""
        margin = _WALLTIME_SAFETY_FACTOR * (seconds_taken + self._recorder.longest_save_seconds)
        signal_number, is_out_of_time, is_checkpoint_due, seconds_per_step = self.team.max(
            [stop.signal, stop.is_late(margin), self._recorder.is_checkpoint_due(), seconds_taken / max(steps_taken, 1)]
        )
        self.timers.lap("waiting")
        stop_reason = None
        if signal_number:
            stop_reason = signal.Signals(int(signal_number)).name
        elif is_out_of_time:
            stop_reason = "walltime"
        return _BatchStatus(stop_reason, bool(is_checkpoint_due), seconds_per_step)


def _next_batch_steps(last_batch_steps: int, seconds_per_step: float) -> int:
    steps_that_fit = int(_SECONDS_PER_BATCH / max(seconds_per_step, _MIN_SECONDS_PER_STEP))
    return max(min(steps_that_fit, _MAX_BATCH_GROWTH * last_batch_steps), 1)
