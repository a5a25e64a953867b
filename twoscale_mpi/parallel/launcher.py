"""Starting ranks on this machine."""

import os
import shutil
import sys

from twoscale_mpi.errors import RunError

_OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def launcher_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    """How to start this many ranks on this machine: the command's first words, and its environment."""
    # A launcher beside the interpreter came with the MPI library that mpi4py will load.
    folders = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=folders) or shutil.which("mpirun", path=folders)
    if launcher is None:
        raise RunError("there is no mpirun or mpiexec. Load your site's MPI module, or run `pip install mpich`.")
    return [launcher, "-n", str(ranks)], _OPEN_MPI_PERMISSIONS | dict(os.environ)
