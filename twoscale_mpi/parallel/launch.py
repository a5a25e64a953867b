"""How this process was started, and the team that follows from that."""

import functools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.parallel.failure import abort_on_uncaught_exceptions
from twoscale_mpi.parallel.stopping import terminable

if TYPE_CHECKING:
    from twoscale_mpi.parallel.team import Team

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_SET_BY_MPIRUN = ("OMPI_COMM_WORLD_RANK", "MPI_LOCALRANKID")
NO_MPI = "TWOSCALE_NO_MPI"
_WITHOUT_MPI = f"To run one process without MPI, set {NO_MPI}=1."


def launched_rank() -> int | None:
    """This process's rank according to its launcher, if it has one. Does not start MPI."""
    names = [*_RANK_VARIABLES, "ALPS_APP_PE", *(["SLURM_PROCID"] if _tasks_of_srun() > 1 else [])]
    return _first_number(names)


def launched_size() -> int:
    """How many processes the launcher says it started; 1 if it does not say."""
    return _first_number(list(_SIZE_VARIABLES)) or _tasks_of_srun()


def _tasks_of_srun() -> int:
    return _first_number(["SLURM_STEP_NUM_TASKS"]) or 1


def _is_without_mpi() -> bool:
    return os.environ.get(NO_MPI, "").lower() not in ("", "0", "false", "no")


def _is_typed_in_a_shell_of_srun() -> bool:
    """`srun -n 2 --pty bash` gives one shell the settings of a rank whose partners have already left."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _SET_BY_MPIRUN):
        return False
    try:
        program, *words = Path("/proc", os.environ["SLURM_TASK_PID"], "cmdline").read_bytes().split(b"\0")[:-1]
    except (OSError, KeyError, ValueError):
        return False
    return program.endswith(b"sh") and all(word.startswith(b"-") for word in words)


def _first_number(names: list[str]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def mpi_library() -> str:
    from twoscale_mpi.parallel.team import load_mpi

    return " ".join(load_mpi().Get_library_version().splitlines()[0].partition(",")[0].strip("\0").split())


def world() -> "Team":
    """All the ranks of this job. Without a launcher that is one rank, and MPI is not started."""
    from twoscale_mpi.parallel.team import Team, load_mpi

    rank = launched_rank()
    if _is_without_mpi() and (rank or any(name in os.environ for name in _SET_BY_MPIRUN)) and launched_size() > 1:
        raise InputError(f"{NO_MPI} is set, so these ranks would each do the whole run. Unset it.")
    if _is_without_mpi() or (rank is None and "mpi4py.MPI" not in sys.modules):
        return Team()
    if "mpi4py.MPI" not in sys.modules and _is_typed_in_a_shell_of_srun() and launched_size() > 1:
        raise RunError(
            f"this shell is task 0 of {launched_size()} of `srun --pty`, so MPI would wait for ranks that never come. "
            f"{_WITHOUT_MPI} For several ranks, start them with srun or mpirun."
        )
    with terminable():  # MPI waits for ever for a rank that does not start, and nothing is lost yet
        mpi = load_mpi()
    if mpi.COMM_WORLD.size == 1 and (launched_size() > 1 or rank):
        raise RunError(
            "the launcher started several processes, but each is rank 0 of 1: it does not belong to the MPI "
            f"that mpi4py loaded ({mpi_library()}). Use that MPI's own mpirun, or `srun --mpi=pmix`. {_WITHOUT_MPI}"
        )
    return team_of(mpi.COMM_WORLD)


def world_or_root() -> "Team | None":
    """For work that one process can do too. If MPI is of no use, the first does it all, and the others get None."""
    from twoscale_mpi.parallel.team import Team

    try:
        return world()
    except (InputError, RunError):
        return None if launched_rank() else Team()


def team_of(comm: Any) -> "Team":
    """The team for a communicator. From here on, an uncaught exception on any rank ends the job."""
    from twoscale_mpi.parallel.team import Team

    if comm.size == 1:
        return Team(comm)
    abort_on_uncaught_exceptions()
    # A private copy keeps our messages apart from the caller's. It is made once, and freed with the original.
    if comm.Get_attr(_private_copy()) is None:
        comm.Set_attr(_private_copy(), comm.Dup())
    return Team(comm.Get_attr(_private_copy()))


@functools.cache
def _private_copy() -> int:
    return int(sys.modules["mpi4py.MPI"].Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free()))
