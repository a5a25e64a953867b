"""The interface between a solver and the rest: what the time loop and the storage need, and what they give it.

A state is a few named arrays, its *columns*, that share their first axis. Each rank handles one *block*, which is a
contiguous range of rows.

| solver    | a row is           | columns that are the state | columns derived from them  |
|-----------|--------------------|----------------------------|----------------------------|
| particles | a particle, by id  | positions, images          | n_short, n_long, mobility  |
| continuum | the cells at one x | density                    | mobility                   |

Between output times, the state of the adaptive integrator also has the columns of its history.

A solver *lands* on a time when it ends a step exactly there, and its path may depend on where it lands. A *look* asks
for the state at some time without changing that path. A solver serves a look by a *detour*: it keeps a copy of the
last state that the look has not affected, goes on to the time of the look, and later rolls back to the copy.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from logging import Logger
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.numerics.clock import Clock, Goal
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.state.source import Source


class Column(NamedTuple):
    """One array of a state. Its values are made on demand, so that only one column is in memory at a time.

    Attributes:
        shape: The shape of the whole column, over all ranks.
        dtype: NumPy's code for its type, without a byte order, such as "f8".
        rows: A collective function that returns this rank's block.
        is_derived: Whether it can be computed from the other columns. Checkpoints leave such columns out.
    """

    shape: tuple[int, ...]
    dtype: str
    rows: Callable[[], NDArray[Any]]
    is_derived: bool = False


class Batch(NamedTuple):
    """Some consecutive rows of a state, divided among the ranks. A column's `rows` returns those in `block`."""

    block: tuple[int, int]
    columns: Mapping[str, Column]


@dataclass(frozen=True)
class Snapshot:
    """A view of a solver's present state, which is valid until the solver advances.

    Attributes:
        block: The start and stop of this rank's rows. Blocks follow the order of the ranks, and may be empty.
        notes: Whatever else the solver needs to resume exactly, as values that JSON can hold.
        batches: For a large state of particles, a function that yields all rows in a few batches. Reading one batch at
            a time saves memory.
    """

    time: float
    step: int
    block: tuple[int, int]
    columns: Mapping[str, Column]
    notes: dict[str, Any] = field(default_factory=dict)
    batches: Callable[[], Iterator[Batch]] | None = None


class Plan(NamedTuple):
    """A case as a solver will run it, and the resources that it will take.

    Attributes:
        case: The case, with the solver's defaults filled in.
        bytes_in_memory: The peak on each rank. It includes the buffers for output, but not the Python interpreter.
        size: A phrase for messages, such as "10,000 particles, dt = 0.1".
    """

    case: Case
    bytes_in_memory: int
    bytes_per_frame: int
    bytes_per_checkpoint: int
    size: str


class Solver(Protocol):
    """A time integrator with its state. Every method is collective, and raises users' errors on all ranks.

    Attributes:
        clock: The exact time reached.
        step: The number of steps, or of jumps, since t = 0.
    """

    clock: Clock
    step: int

    @staticmethod
    def plan(case: Case, ranks: int, log: Logger) -> Plan:
        """Chooses what the case leaves open, warns, and refuses what cannot work. It allocates nothing large."""

    def __init__(self, case: Case, team: Team, timers: Timers, source: Source | None) -> None:
        """Starts from the case's initial condition, which may be `source`; or resumes a stored `source` exactly."""

    def advance(self, goal: Goal, max_steps: int) -> None:
        """Lands on `goal.until`, or pauses after `max_steps` steps. Where it pauses must not change the result.

        The goal's times have been rounded by `schedule.nearest_time_of`, so the solver can land on them. Time may pass
        without a step. If the goal is a look, a solver whose path depends on its landings takes a detour.
        """

    def end_detour(self) -> None:
        """Rolls back to the state at which the detour began, if there is a detour."""

    def set_model(self, model: ModelSection, noise: float) -> None:
        """Uses the model's D0, a, b, c and g_min from the present landing on.

        A density also gets relative white noise of this size, but only once however often this is called at one time.
        """

    def snapshot(self, before_detour: bool = False) -> Snapshot:
        """Returns the present state or, with `before_detour`, the one that `end_detour` would roll back to."""

    def check_conservation(self) -> str:
        """Returns one line for users on what was conserved. Raises `RunError` if it was not."""

    def close(self) -> None:
        """Frees the state and any communicators. Only `clock` and `step` remain."""
