"""Work that the ranks take in turn."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from twoscale_mpi.parallel.team import Team

Job = TypeVar("Job")
Result = TypeVar("Result")
Writer = contextlib.AbstractContextManager[Callable[[bytes], object]]


def in_turns(team: Team, jobs: Sequence[Job], work: Callable[[Job], Result]) -> list[Result]:
    """Collective. Every rank gets all the results, which are small, in the jobs' order."""
    with team.together():
        mine = list(map(work, jobs[team.rank :: team.size]))
    shares = team.gather(mine)
    return [shares[n % team.size][n // team.size] for n in range(len(jobs))]


def write_in_order(team: Team, jobs: Sequence[Job], make: Callable[[Job], bytes], writer: Callable[[], Writer]) -> None:
    """Collective. The root holds one result from each rank at a time, and alone enters `writer`."""
    with contextlib.ExitStack() as stack:
        with team.together():
            write = stack.enter_context(writer()) if team.is_root else len
        for first in range(0, len(jobs), team.size):
            with team.together():
                made = np.frombuffer(make(jobs[first + team.rank]) if first + team.rank < len(jobs) else b"", np.uint8)
            arrived = team.all_to_all(made, [len(made)] + [0] * (team.size - 1))
            with team.together(), contextlib.ExitStack() as on_failure:
                on_failure.push(stack)  # the writer explains its own errors
                write(arrived.tobytes())
                on_failure.pop_all()
        with team.together():
            stack.close()
