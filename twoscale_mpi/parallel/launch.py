"""How this process was started, and how a failure on any rank ends the whole job."""

import functools
import os
import shutil
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import TYPE_CHECKING, Any

from twoscale_mpi.errors import FAILED, RunError

if TYPE_CHECKING:
    from twoscale_mpi.parallel.team import Team

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_SECONDS_TO_HEAR_OF_OTHER_FAILURES = 2.0


def launched_rank() -> int | None:
    """This process's rank according to its launcher, if it has one. Does not start MPI."""
    names = [*_RANK_VARIABLES, "ALPS_APP_PE", *(["SLURM_PROCID"] if _tasks_of_srun() > 1 else [])]
    return _first_number(names)


def launched_size() -> int:
    """How many processes the launcher says it started; 1 if it does not say."""
    return _first_number(list(_SIZE_VARIABLES)) or _tasks_of_srun()


def _tasks_of_srun() -> int:
    return _first_number(["SLURM_STEP_NUM_TASKS"]) or 1


def _first_number(names: list[str]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launcher_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    """How to start this many ranks on this machine: the command's first words, and its environment."""
    # A launcher beside the interpreter came with the MPI library that mpi4py will load.
    folders = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=folders) or shutil.which("mpirun", path=folders)
    if launcher is None:
        raise RunError("there is no mpirun or mpiexec. Load your site's MPI module, or run `pip install mpich`.")
    return [launcher, "-n", str(ranks)], _OPEN_MPI_PERMISSIONS | dict(os.environ)


def mpi_library() -> str:
    from twoscale_mpi.parallel.team import load_mpi

    return " ".join(load_mpi().Get_library_version().splitlines()[0].partition(",")[0].strip("\0").split())


def world() -> "Team":
    """All the ranks of this job. Without a launcher that is one rank, and MPI is not started."""
    from twoscale_mpi.parallel.team import Team, load_mpi

    if launched_rank() is None and "mpi4py.MPI" not in sys.modules:
        return Team()
    mpi = load_mpi()
    if mpi.COMM_WORLD.size == 1 and (launched_size() > 1 or launched_rank()):
        raise RunError(
            "the launcher started several processes, but each is rank 0 of 1: it does not belong to the MPI "
            f"that mpi4py loaded ({mpi_library()}). Use that MPI's own mpirun, or `srun --mpi=pmix`."
        )
    return team_of(mpi.COMM_WORLD)


def team_of(comm: Any) -> "Team":
    """The team for a communicator. From here on, an uncaught exception on any rank ends the job."""
    from twoscale_mpi.parallel.team import Team

    if comm.size == 1:
        return Team(comm)
    _abort_on_uncaught_exceptions()
    # A private copy keeps our messages apart from the caller's. It is made once, and freed with the original.
    if comm.Get_attr(_private_copy()) is None:
        comm.Set_attr(_private_copy(), comm.Dup())
    return Team(comm.Get_attr(_private_copy()))


@functools.cache
def _private_copy() -> int:
    return int(sys.modules["mpi4py.MPI"].Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free()))


@functools.cache
def _abort_on_uncaught_exceptions() -> None:
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        end_job(lambda: show(kind, error, trace), FAILED)

    sys.excepthook = hook


def end_job(report: Callable[[], None], status: int) -> None:
    """Called by each rank that has failed; only the lowest of them runs `report`.

    Returns if every rank has failed. Otherwise the rest may be waiting for this one, so it aborts them.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
        if not launched_rank():
            report()
        else:
            time.sleep(_SECONDS_TO_HEAR_OF_OTHER_FAILURES)  # a launcher kills rank 0 once another exits
        return
    comm = mpi.COMM_WORLD
    failed = _failed_ranks(mpi, comm)
    if min(failed) == comm.rank:
        report()
        sys.stderr.flush()
    if len(failed) == comm.size:
        return
    # The launcher needs a moment to pass the message on before it is told to kill everything.
    time.sleep(0.2 if min(failed) == comm.rank else 5 * _SECONDS_TO_HEAR_OF_OTHER_FAILURES)
    comm.Abort(status)


def _failed_ranks(mpi: Any, comm: Any) -> set[int]:
    tag = 32767  # the largest that every MPI has; nothing else here uses it
    notices = [comm.Isend(b"", rank, tag) for rank in range(comm.size) if rank != comm.rank]
    failed, status = {comm.rank}, mpi.Status()
    patience = _SECONDS_TO_HEAR_OF_OTHER_FAILURES * (1 + comm.size / 16)
    deadline = time.monotonic() + patience
    while len(failed) < comm.size and time.monotonic() < deadline:
        if comm.Iprobe(mpi.ANY_SOURCE, tag, status):
            comm.Recv(bytearray(), status.source, tag)
            failed.add(status.source)
            deadline = time.monotonic() + patience
        else:
            time.sleep(0.002)
    if len(failed) == comm.size:
        mpi.Request.Waitall(notices)
    return failed
