"""Starting ranks on this machine, with a launcher that belongs to the MPI library which they will load."""

import functools
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.errors import RunError

_OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# Intel's mpirun is a script that passes no signal on, so it comes second. The last two are Debian's.
_NAMES = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.mpich")
_ASK_MPI4PY = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(MPI.Get_library_version(), open("/proc/self/maps").read(), sep="\\n")
"""
# Only one of h5py's libraries is opened: importing it would bring in mpi4py's MPI too.
_ASK_H5PY = """
import ctypes, importlib.util, pathlib
ctypes.CDLL(next(pathlib.Path(importlib.util.find_spec("h5py").origin).parent.glob("defs.*so")))
print(open("/proc/self/maps").read())
"""
_SECONDS_TO_ANSWER = 60


class Library(NamedTuple):
    name: str
    path: str  # empty if the file has a name that no common MPI uses

    def __str__(self) -> str:
        return f"{self.name} ({self.path})" if self.path else self.name


def launcher_command(ranks: int) -> tuple[list[str], dict[str, str]]:
    """How to start this many ranks on this machine: the command's first words, and its environment."""
    return [_matching_launcher(), "-n", str(ranks)], _OPEN_MPI_PERMISSIONS | dict(os.environ)


def _matching_launcher() -> str:
    library = library_of_mpi4py()
    # A site may wrap its launcher, so the PATH comes before the library's own prefix.
    prefixes = Path(library.path).parents[1:3] if library.path else ()
    found = list(_launchers([*_usual_folders(), *(str(prefix / "bin") for prefix in prefixes)]))
    if not found:
        raise RunError("there is no mpirun or mpiexec. Load your site's MPI module, or run `pip install mpich`.")
    wanted = _family(library.name)
    for launcher in found:
        if wanted is None or family_of(launcher) in (wanted, None):
            return launcher
    for launcher in found:
        if _are_kin(family_of(launcher), wanted):
            return launcher
    raise RunError(
        f"mpi4py loads {library}, but {found[0]} belongs to {family_of(found[0])}. "
        "Put that library's own mpiexec on the PATH, or install again with the MPI that you want."
    )


def foreign_launcher() -> str | None:
    """What a user gets by typing `mpiexec` in this environment, if it cannot start the ranks of mpi4py's library."""
    first = next(_launchers(_usual_folders()), None)
    return first if first and not _are_kin(family_of(first), _family(library_of_mpi4py().name)) else None


def _usual_folders() -> list[str]:
    # pip puts an MPI's launcher beside the interpreter.
    return [os.path.dirname(sys.executable), *os.get_exec_path()]


def _launchers(folders: list[str]) -> Iterator[str]:
    return (path for folder in folders for name in _NAMES if (path := shutil.which(name, path=folder)))


@functools.cache
def family_of(launcher: str) -> str | None:
    """Which MPI a launcher belongs to, if it is a known one."""
    try:
        return _family(_ask([launcher, "--version"]).stdout)
    except OSError:
        return None


def _family(version: str) -> str | None:
    if found := re.search(r"Open ?(?:MPI|RTE)\)? v?(\d+)", version):
        return f"Open MPI {found[1]}"
    if "Intel(R) MPI" in version:
        return "Intel MPI"
    return "MPICH" if re.search("HYDRA|MPICH|MVAPICH", version) else None


def _are_kin(one: str | None, other: str | None) -> bool:
    """Whether they may work together. MPICH and its offspring speak one protocol, and Open MPI another."""
    return one is None or other is None or one.startswith("Open") == other.startswith("Open")


@functools.cache
def library_of_mpi4py() -> Library:
    """Asked of another process, since one that has started MPI cannot start a launcher."""
    answer = _ask([sys.executable, "-c", _ASK_MPI4PY])
    if answer.returncode:
        errors = re.findall(r"^\w*Error: (.*)", answer.stderr, re.MULTILINE)
        cause = errors[-1] if errors else answer.stderr.strip() or f"status {answer.returncode}"
        raise RunError(
            f"no MPI library could be loaded ({cause}). Load your site's MPI module, or run `pip install mpich`."
        )
    name = answer.stdout.splitlines()[0].partition(",")[0].strip("\0")
    return Library(" ".join(name.split()), _library_in(answer.stdout))


def library_of_h5py() -> str:
    """The path of the MPI library that h5py's HDF5 loads when left to itself; empty if there is none."""
    return _library_in(_ask([sys.executable, "-c", _ASK_H5PY]).stdout)


def _library_in(memory_map: str) -> str:
    found = re.search(r" (/.*/libmpi(?:ch|_abi)?\.so[.\d]*)$", memory_map, re.MULTILINE)
    return found[1] if found else ""


def _ask(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS_TO_ANSWER,
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"no answer within {_SECONDS_TO_ANSWER} s")


def _words_for_the_script(ranks: int) -> list[str]:
    """The start of run/twoscale's command."""
    command, environment = launcher_command(ranks)
    family = family_of(command[0]) or ""
    if not family.startswith("Open MPI"):
        return command
    # Unbound, so that two jobs on one laptop do not both take the first cores.
    command += ["--bind-to", "none"]
    if int(family.split()[-1]) < 5:
        command.append("--quiet")  # or it calls a stop with a checkpoint an abort; later versions refuse this flag
    return ["env", *(f"{name}={environment[name]}" for name in _OPEN_MPI_PERMISSIONS), *command]


if __name__ == "__main__":
    try:
        print(*_words_for_the_script(int(sys.argv[1])), sep="\n")
    except RunError as error:
        sys.exit(f"twoscale: error: {error}")
