"""The one loop: advance to the next event, then save, measure or stop."""

import contextlib
import math
import os
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from twoscale_mpi.analysis.observables import observe
from twoscale_mpi.case import schedule
from twoscale_mpi.case.loading import load_case
from twoscale_mpi.case.schema import Case, filled_in
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.identity import header_for
from twoscale_mpi.parallel.launch import team_of, world
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.planning import check_memory, plan_continued_run, plan_new_run, solver_class
from twoscale_mpi.solver import Source
from twoscale_mpi.storage.frame import Arrays, Frame
from twoscale_mpi.storage.layout import Header
from twoscale_mpi.storage.piece import Piece
from twoscale_mpi.storage.restart import find_restart
from twoscale_mpi.storage.writer import Writer

_SECONDS_BETWEEN_CHECKS = 0.1  # for signals, checkpoints and progress
_BROKEN_OFF = (
    "This simulation was broken off in the middle of a step, so its state is lost. "
    "Make a new one; with `out` and resume=True it continues exactly, from the last state saved."
)


class Outcome(NamedTuple):
    stopped_by: str | None  # a signal's name, or "walltime"; None if the end was reached
    conservation: str
    phases: dict[str, dict[str, float]]  # min, mean and max seconds over the ranks


class Simulation:
    """A run of either solver. Under MPI every rank makes the same calls.

    `out` is the run's folder; without it nothing is saved. `comm` is an mpi4py communicator, by default
    all ranks. A folder that holds a run is refused unless it is to be resumed or overwritten.
    """

    def __init__(
        self,
        case: Case | str | os.PathLike[str],
        out: str | os.PathLike[str] | None = None,
        comm: Any = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        if resume and (overwrite or out is None):
            raise InputError("resume needs the folder in `out`, and excludes overwrite.")
        team = world() if comm is None else team_of(comm)
        self._loop = Loop(case if isinstance(case, Case) else load_case(case), out, team, resume, overwrite)
        if self._loop.writer:
            self._loop.writer.lock.rest()

    @property
    def case(self) -> Case:
        """With the seed and every other choice filled in."""
        return self._loop.case

    @property
    def time(self) -> float:
        return self._loop.solver.time

    def run(self, until: float | None = None, *, walltime: float | None = None) -> bool:
        """Advances to `until`, by default time.end, and saves that state. May be called again.

        After `walltime` seconds, SIGUSR1 or SIGTERM, it writes a checkpoint and returns False.
        After Ctrl-C it writes one and raises KeyboardInterrupt.
        """
        stop = StopRequest(walltime)
        with stop.listening():
            outcome = self._loop.run(until, stop)
        # Asked once the handlers are back, so that a signal during the last step or write is not lost.
        signalled = int(self._loop.team.max(stop.signal))
        if signalled == signal.SIGINT:
            raise KeyboardInterrupt
        return outcome.stopped_by is None and not signalled

    def frame(self) -> Frame:
        """The present state, whole, on every rank. For a large run, use `out` and `open_run`."""
        self._loop.refuse_if_unusable()
        snapshot, team = self._loop.solver.snapshot(), self._loop.team
        columns = {name: np.concatenate(team.gather(column.rows())) for name, column in snapshot.columns.items()}
        return Frame(Arrays(columns, snapshot.time, snapshot.step), self.case.domain.box, self.case.model.R_s)

    def close(self) -> None:
        """Ends the simulation, and frees its memory, folder and communicators. A `with` block calls it."""
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:  # closing is collective, and the others may not have failed
            self.close()
        self._loop.release()


class Loop:
    """What `Simulation`, the commands and the studies share. Every method is collective."""

    def __init__(
        self,
        case: Case,
        out: str | os.PathLike[str] | None,
        team: Team,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        self.team, self.timers = team, Timers()
        self.writer = None if out is None else Writer(Path(out).expanduser().absolute(), team)
        self.resumed_from: Piece | None = None
        self._longest_save = 0.0
        self._unusable: str | None = None  # why, if it is
        try:
            self._start(case, self.writer.claim(resume, overwrite) if self.writer else None)
        except BaseException:
            self.release()
            raise

    def _start(self, case: Case, stored: Header | None) -> None:
        team, writer = self.team, self.writer
        source: Source | None = None
        restart = None
        if stored and writer:
            self.plan = plan_continued_run(case, stored, writer.layout.folder, team)
            restart = find_restart(writer.layout, stored, team)
            source = self.resumed_from = restart.state
            case = self.plan.case
        if source is None:
            self.plan, source = plan_new_run(case, team, team.size)
        self.case = self.plan.case
        check_memory(self.plan, team)
        header = team.on_root(lambda: header_for(self.case, stored, with_inputs=writer is not None))
        keyed = self.case.model_copy(update={"seed": header.noise.key})
        self.solver = solver_class(self.case)(keyed, team, self.timers, source)
        if self.solver.nearest_time(self.case.time.end) < self.solver.time:
            raise InputError(
                f"time.end = {self.case.time.end:g}, but this run has already reached t = {self.solver.time:g}. "
                "Raise it to go on."
            )
        if writer:
            writer.begin(header, restart, self.solver.step)
        self.timers.seconds.clear()

    def run(self, until: float | None, stop: StopRequest, report: Callable[[float], None] | None = None) -> Outcome:
        """`report` is told the time reached, about ten times a second."""
        self.refuse_if_unusable()
        solver, writer = self.solver, self.writer
        until = self.case.time.end if until is None else float(until)
        if not math.isfinite(until) or solver.nearest_time(until) < solver.time:
            raise InputError(f"until = {until:g} must be finite and not before the present time, {solver.time:g}.")
        with writer.working() if writer else contextlib.nullcontext():
            if until > self.case.time.end:
                load_case(self.case, {"time.end": until})  # refuses too many frames
                self.case = filled_in(self.case, "time", end=until)
                if writer:
                    writer.change_case(self.case)
            self.timers.restart()
            stopped_by = self._run_events(solver.nearest_time(until), stop, report)
            self._checkpoint()
            outcome = Outcome(stopped_by, solver.check_conservation(), self.timers.spread(self.team))
            if writer:
                writer.finish({"last_step": solver.step, "stopped_by": stopped_by, "phases": outcome.phases})
            return outcome

    def refuse_if_unusable(self) -> None:
        if self._unusable:
            raise RunError(self._unusable)

    def close(self) -> None:
        self._unusable = (
            "This simulation is closed. Take its frame before closing it, or read its folder with open_run."
        )
        self.solver.close()
        self.release()

    def release(self) -> None:
        """Frees the folder. Not collective."""
        if self.writer:
            self.writer.lock.release()

    def _run_events(self, until: float, stop: StopRequest, report: Callable[[float], None] | None) -> str | None:
        solver = self.solver
        frames = {until, *map(solver.nearest_time, schedule.frame_times(self.case))}
        events = frames.union(map(solver.nearest_time, schedule.observation_times(self.case)))
        steps, last_checkpoint = 1, time.monotonic()
        for event in sorted(event for event in events if solver.time <= event <= until):
            while solver.time < event:
                started, first_step = time.monotonic(), solver.step
                self._unusable = _BROKEN_OFF
                solver.advance(event, steps)
                self._unusable = None
                took = time.monotonic() - started
                if solver.time == event:
                    self._record(is_frame=event in frames)
                if report:
                    report(solver.time)
                # Clocks and signals differ between ranks, so they decide together.
                signalled, is_late, is_due, slowness = self.team.max(
                    [
                        stop.signal,
                        stop.is_late(margin=2 * (took + self._longest_save)),
                        time.monotonic() - last_checkpoint >= self.case.output.checkpoint_seconds,
                        took / (solver.step - first_step),
                    ]
                )
                self.timers.lap("waiting")
                if (signalled or is_late) and solver.time < until:
                    return signal.Signals(int(signalled)).name if signalled else "walltime"
                if is_due:
                    self._checkpoint()
                    last_checkpoint = time.monotonic()
                steps = max(min(int(_SECONDS_BETWEEN_CHECKS / max(slowness, 1e-9)), 4 * steps), 1)
            self._record(is_frame=event in frames)  # the state at the start has not been through the loop
        return None

    def _record(self, is_frame: bool) -> None:
        """Saves what is not saved yet. The observation goes first, since a frame can be resumed from."""
        writer, now = self.writer, self.solver.time
        if writer is None or (writer.has_observation(now) and (writer.has_frame(now) or not is_frame)):
            return
        snapshot = self.solver.snapshot()
        if not writer.has_observation(now):
            first = writer.first_frame() if snapshot.step else None
            writer.add_observation(observe(self.team, self.case, snapshot, first))
            self.timers.lap("observe")
        if is_frame and not writer.has_frame(now):
            self._save(lambda: writer.add_frame(snapshot))

    def _checkpoint(self) -> None:
        if writer := self.writer:
            self._save(lambda: writer.add_checkpoint(self.solver.snapshot()))

    def _save(self, write: Callable[[], None]) -> None:
        started = time.monotonic()
        write()
        self._longest_save = max(self._longest_save, time.monotonic() - started)
        self.timers.lap("output")
