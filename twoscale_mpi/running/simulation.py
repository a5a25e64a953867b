"""`Simulation`: a run as an object, for scripts and notebooks. It checks users' arguments, and `Loop` does the work."""

import contextlib
import difflib
import os
import signal
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ChangedParameters
from twoscale_mpi.case.stages import stage_boundaries, start_of_stage
from twoscale_mpi.case.user_kernel import load_kernel
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.io.inputs.starts import start_from
from twoscale_mpi.numerics.clock import format_time
from twoscale_mpi.parallel.launch import team_of, world
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.running.loop import Loop
from twoscale_mpi.running.requested_times import TimeChecker
from twoscale_mpi.state.densities import Neighbourhoods
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.state.source import Arrays

_CHANGEABLE_PARAMETERS = tuple(ChangedParameters.model_fields)


class Simulation:
    """A run of either solver. Under MPI every rank makes the same calls.

    In a fixed step, every organism moves with the mobility that it had at the start of the step. Then the neighbours
    are counted, and the mobilities are updated. If several things happen at one time, a change of parameters comes
    first, then the observables are recorded, then the frame is saved, and last `frames` gives you the state. Times are
    in the case's unit.

    Args:
        case: A `Case`, or what `load_case` takes: a preset's name or a TOML file.
        out: The run's folder. Without it nothing is saved.
        comm: An mpi4py communicator; by default all ranks.
        resume: Continue the run in `out`, or start it if there is none yet.
        overwrite: Replace the run in `out`. With neither, a folder that holds a run is refused.
        start: An initial state to use in place of the case's `[initial]`: a `Frame`, positions of shape (N, dim), or
            a density of shape (nx, ny) or (nx,). It sets the population, and must be the same on every rank. The random
            numbers then depend on it as well as on the seed, so a run that starts from another run's last frame does
            not reuse that run's random numbers.

    Raises:
        InputError: If the case, the start or the folder is not valid.
        RunError: If the folder cannot be written or read.

    Example:
        >>> case = ts.load_case("spots", {"seed": 1, "domain.L": 0.5, "time.end": 10})
        >>> with ts.Simulation(case) as sim:
        ...     finished = sim.run()
        ...     last = sim.frame()
        >>> ts.Simulation(case, start=last.positions[:100])
        <Simulation at t = 0 of 10: 100 particles, dt = 0.1>
    """

    def __init__(
        self,
        case: Case | str | os.PathLike[str],
        out: str | os.PathLike[str] | None = None,
        comm: Any = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        start: Frame | ArrayLike | None = None,
    ) -> None:
        if resume and (overwrite or out is None):
            raise InputError("resume=True needs the run's folder as `out`, and cannot be combined with overwrite=True.")
        team = world() if comm is None else team_of(comm)
        with team.together():
            if not isinstance(case, Case):
                case = load_case(case)
        initial_state = None
        if start is not None:
            case, initial_state = start_from(start, case, team)
        self._loop = Loop(case, out, team, resume, overwrite, initial_state)
        model = self.case.model
        self._neighbourhoods = Neighbourhoods(load_kernel(model.kernel), (model.R_s, model.R_l))
        self._time_checker = TimeChecker(self._loop)
        if self._loop.writer:
            # A notebook's cell that is run again must be able to take the folder over from its earlier simulation.
            self._loop.writer.lock.set_idle()

    @property
    def case(self) -> Case:
        """The case, with the seed and every other choice filled in, and with the changes made by `change`."""
        return self._loop.case

    @property
    def time(self) -> float:
        """The time reached, in the case's unit. After an early stop it is rounded up to the next float."""
        return self._loop.time

    def run(self, until: float | None = None, *, walltime: float | None = None) -> bool:
        """Advances the run, and saves the state that it reaches as a frame and a checkpoint. It may be called again.

        Args:
            until: The time to reach; by default `time.end`. A time after `time.end` extends the run. With fixed steps,
                the run stops at the step nearest to this time.
            walltime: Seconds of wall-clock time after which to stop early.

        Returns:
            True if it has reached that time. False if `walltime`, SIGUSR1 or SIGTERM asked it to stop, in which case
            it has written a checkpoint.

        Raises:
            KeyboardInterrupt: After Ctrl-C, once the checkpoint is written. A second Ctrl-C does not wait for that,
                and can leave the simulation unable to go on.

        Example:
            >>> sim = ts.Simulation(ts.load_case("spots", {"domain.L": 0.5}), out="first")
            >>> sim.run(until=5), sim.time
            (True, 5.0)
        """
        if until is not None:
            self._time_checker.check([until], "until")
        stop = StopRequest(walltime)
        with stop.listening():
            outcome = self._loop.run(until, stop)
        signal_number = self._signal_received(stop)
        if signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        return outcome.stopped_by is None and signal_number == 0

    def frames(
        self, times: Iterable[float] | None = None, *, every: float | None = None, until: float | None = None
    ) -> Iterator[Frame]:
        """Advances from one time to the next, and yields the state at each. To stop early, break out of the loop.

        This writes no extra output, and the run's later states are the same, bit for bit, as they would be without it.
        The output that the case schedules is still saved. Asking for a time after `time.end` extends the run.

        Args:
            times: Ascending times, none before the present. With fixed steps, each gives the step nearest to it.
            every: An interval, in place of `times`. It gives each of its multiples from the present on, and the end.
            until: The end, if `every` is given; by default `time.end`.

        Returns:
            An iterator that gives a `Frame` for each time. Every rank gets the whole frame, and may keep it.

        Raises:
            InputError: If float64 cannot tell one of the times from its neighbour.
            KeyboardInterrupt: After Ctrl-C. A checkpoint has then been written, and the simulation can go on.
            RunError: After SIGUSR1 or SIGTERM, which also leave a checkpoint and a simulation that can go on.

        Example:
            >>> sim = ts.Simulation(ts.load_case("spots", {"domain.L": 0.5, "time.end": 10}))
            >>> [frame.time for frame in sim.frames([1, 2])]
            [1.0, 2.0]
            >>> [frame.time for frame in sim.frames(every=4)]
            [4.0, 8.0, 10.0]
        """
        # This method is not itself a generator, so that bad times are refused at the call.
        frame_times = self._time_checker.frame_times(times, every, until)
        return self._frames_at(frame_times)

    def frame(self) -> Frame:
        """Returns the present state.

        Returns:
            A `Frame`, of which every rank gets a whole copy. For a run too large for that, use `out` and `open_run`.

        Example:
            >>> ts.Simulation("spots").frame().positions.shape
            (10000, 2)
        """
        self._loop.refuse_if_unusable()
        if self._loop.solver.clock.is_visibly_rounded:
            # Late in a run, an early stop can fall well between two floats. Then advance to the time that is shown.
            (frame,) = self._frames_at([self.time])
            return frame
        snapshot = self._loop.solver.snapshot()
        team = self._loop.team
        columns = {name: np.concatenate(team.gather(column.rows())) for name, column in snapshot.columns.items()}
        source = Arrays(columns, snapshot.time, snapshot.step)
        stage_start = start_of_stage(stage_boundaries(self.case), snapshot.time)
        domain = self.case.domain.geometry
        return Frame(DistributedFrame(source, domain, self.case.model.R_s, stage_start, None, self._neighbourhoods))

    def change(self, **values: float) -> None:
        """Gives parameters new values from the present time on, as a `[[change]]` in the case would.

        The change is added to `case`, and to the folder's record, so that the run can be repeated from its case.

        Args:
            **values: Any of `D0`, `a`, `b`, `c` and `g_min`, in the case's units. The continuum also takes `noise`,
                the relative size of white noise to add to the density now. The seed determines that noise.

        Example:
            >>> sim = ts.Simulation(ts.load_case("spots", {"domain.L": 0.5}))
            >>> finished = sim.run(until=2)
            >>> sim.change(b=5e-4)
            >>> sim.case.model_at(1).b, sim.case.model_at(2).b
            (0.00043, 0.0005)
        """
        if "time" in values:
            raise InputError("change() acts at the present time. For a later time, add a [[change]] to the case.")
        new_values = {_key_in_change(name): value for name, value in values.items()}
        with self._interruptible() as stop:
            self._loop.change(new_values, stop)

    def close(self) -> None:
        """Ends the simulation, and frees its memory, folder and communicators. A `with` block calls it.

        Example:
            >>> sim = ts.Simulation("spots")
            >>> sim.close()
            >>> sim.time
            0.0
        """
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # Closing is collective. After an error it is skipped, since the other ranks may not have failed.
        if error_type is None:
            self.close()
        self._loop.release()

    def __repr__(self) -> str:
        progress = f"t = {format_time(self.time)} of {format_time(self.case.time.end)}"
        description = self._loop.plan.size
        if self._loop.writer:
            description += f", in {self._loop.writer.layout.folder}"
        return f"<Simulation at {progress}: {description}>"

    def _frames_at(self, times: list[float]) -> Iterator[Frame]:
        try:
            for time in times:
                with self._interruptible() as stop:
                    self._loop.look(time, last_look_time=times[-1], stop=stop)
                yield self.frame()
        finally:
            self._loop.release()

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[StopRequest]:
        """Defers a signal to the end of the block, and then writes a checkpoint and raises. The run can go on."""
        stop = StopRequest()
        with stop.listening():
            yield stop
        signal_number = self._signal_received(stop)
        if signal_number == 0:
            return
        self._loop.checkpoint()
        if signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        raise RunError(
            f"the simulation was stopped by {signal.Signals(signal_number).name} at t = {format_time(self.time)}. "
            "Call run() or frames() to continue it."
        )

    def _signal_received(self, stop: StopRequest) -> int:
        """Returns the number of a signal that any rank has received, or 0. This is collective.

        Call it only after `stop.listening` has ended, so that a signal during the last step or write is not lost.
        """
        return int(self._loop.team.max(stop.signal))


def _key_in_change(name: str) -> str:
    """Returns the key in a `[[change]]` table for an argument of `Simulation.change`, such as "model.b" for `b`."""
    key_by_spelling = {"noise": "noise"}
    for parameter in _CHANGEABLE_PARAMETERS:
        key_by_spelling[parameter.lower()] = f"model.{parameter}"
    spelling = name.strip().lower().removeprefix("model.")
    if spelling in key_by_spelling:
        return key_by_spelling[spelling]

    cure = f"It takes {', '.join(_CHANGEABLE_PARAMETERS)} and noise."
    close_matches = difflib.get_close_matches(spelling, key_by_spelling, n=1)
    if close_matches:
        suggestion = key_by_spelling[close_matches[0]].removeprefix("model.")
        cure = f"Did you mean {suggestion}?"
    raise InputError(f"change() cannot have the key {name}. {cure}")
