"""How a failure on any rank ends the whole job: soon, and with one message."""

import functools
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import TYPE_CHECKING, Any

from twoscale_mpi.errors import FAILED, this_host

if TYPE_CHECKING:
    from twoscale_mpi.parallel.team import Team

# None of these waits grows with the number of ranks.
_SECONDS_FOR_ALL_TO_FAIL, _SECONDS_OF_TURNS, _SECONDS_TO_HEAR, _SECONDS_TO_BE_ABORTED = 2.0, 2.0, 0.5, 10.0
_SECONDS_FOR_A_GROUP_TO_FAIL = 10.0  # longer, since a wrong answer would end the other groups' work
_SECONDS_FOR_A_CAUSE = 2.5  # longer than the turns, so that any rank with a cause speaks first
_ROLL_CALL, _NOTICE = 32767, 32766  # the largest tags that every MPI has; nothing else here uses them


@functools.cache
def abort_on_uncaught_exceptions() -> None:
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        def report(where: str) -> None:
            if where:
                error.add_note(f"This happened {where}.")
            show(kind, error, trace)

        end_job(report, FAILED)

    sys.excepthook = hook


def end_job(report: Callable[[str], None], status: int, is_root: bool = True) -> None:
    """Called by each rank that has failed; one of them runs `report`, with where it is unless all have failed.

    Returns if every rank has failed. Otherwise the rest may be waiting for this one, so it aborts them.
    `is_root` is the launcher's word, for a failure before MPI has started.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
        if not is_root:
            time.sleep(_SECONDS_FOR_ALL_TO_FAIL)  # a launcher kills rank 0 once another exits
        else:
            report("")
        return
    comm = mpi.COMM_WORLD
    if _have_all_failed(comm, _SECONDS_FOR_ALL_TO_FAIL):
        if comm.rank == 0:
            report("")
        return
    _report_and_abort(mpi, lambda: report(f"on host {this_host()}, rank {comm.rank}"), status)


def abort_job(message: str, knows_cause: bool) -> None:
    """Ends the job from a rank that has failed inside a library's collective call. One rank's message is printed."""
    mpi = sys.modules["mpi4py.MPI"]
    if not knows_cause:  # The call may have failed here only because it failed on a rank that can say why.
        _happens(lambda: mpi.COMM_WORLD.Iprobe(mpi.ANY_SOURCE, _NOTICE), time.monotonic() + _SECONDS_FOR_A_CAUSE)
    _report_and_abort(mpi, lambda: print(message, file=sys.__stderr__, flush=True), FAILED)


def _report_and_abort(mpi: Any, report: Callable[[], None], status: int) -> None:
    if _is_first_to_speak(mpi, mpi.COMM_WORLD):
        report()
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher needs a moment to pass the message on
    else:
        time.sleep(_SECONDS_TO_BE_ABORTED)
    mpi.COMM_WORLD.Abort(status)


def has_failed_alone(team: "Team") -> bool:
    """For a rank of a group that has caught an error. If so, the others wait for it, and it must raise again."""
    return team.size > 1 and not _have_all_failed(team.comm, _SECONDS_FOR_A_GROUP_TO_FAIL)


def _have_all_failed(comm: Any, patience: float) -> bool:
    """A barrier with a time limit. It is made of plain messages, since the others may be in any collective."""
    deadline = time.monotonic() + patience
    for distance in (2**n for n in range((comm.size - 1).bit_length())):
        sent = comm.Isend(b"", (comm.rank + distance) % comm.size, _ROLL_CALL)
        heard = comm.Irecv(bytearray(), (comm.rank - distance) % comm.size, _ROLL_CALL)
        if not (_happens(heard.Test, deadline) and _happens(sent.Test, deadline)):
            return False
    return True


def _is_first_to_speak(mpi: Any, comm: Any) -> bool:
    """Ranks take turns to tell the others, so that few do. Of those that overlap, the lowest speaks."""
    turn = time.monotonic() + _SECONDS_OF_TURNS * comm.rank / comm.size
    if _happens(lambda: comm.Iprobe(mpi.ANY_SOURCE, _NOTICE), turn):
        return False
    for rank in range(comm.size):
        if rank != comm.rank:
            comm.Isend(b"", rank, _NOTICE).Free()
    status = mpi.Status()

    def hears_a_lower_rank() -> bool:
        if not comm.Iprobe(mpi.ANY_SOURCE, _NOTICE, status):
            return False
        comm.Recv(bytearray(), status.source, _NOTICE)
        return bool(status.source < comm.rank)

    return not _happens(hears_a_lower_rank, time.monotonic() + _SECONDS_TO_HEAR)


def _happens(event: Callable[[], bool], deadline: float) -> bool:
    while not event():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
