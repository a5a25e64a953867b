"""`twoscale doctor`."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import textwrap
from argparse import Namespace
from collections.abc import Callable

from twoscale_mpi import __version__
from twoscale_mpi.errors import FAILED, FINISHED, RunError
from twoscale_mpi.parallel.launch import NO_MPI, launched_rank, world
from twoscale_mpi.parallel.launcher import (
    family_of,
    foreign_launcher,
    launcher_command,
    library_of_h5py,
    library_of_mpi4py,
)
from twoscale_mpi.parallel.team import Team

Finding = tuple[str, str]  # "ok", "note" or "FAULT"; what was found, and the cure
_REBUILD = "run run/install in a checkout, or else `pip install --force-reinstall --no-binary=mpi4py mpi4py`"
_IN_A_JOB = "If this machine only starts ranks in a job, check there: `srun --mpi=pmix -n 2 twoscale doctor`."


def doctor(_: Namespace) -> int:
    """Fails only for what would make a run go wrong, not for what is merely absent."""
    team = world()
    checks: dict[str, Callable[[], Finding]] = {
        "twoscale_mpi": lambda: ("ok", f"{__version__}, on Python {platform.python_version()}"),
        "launcher": lambda: _launcher(team),
        "MPI": lambda: ("ok", str(library_of_mpi4py())),
        "parallel HDF5": _hdf5,
        "FFTW": _fftw,
        "CPU": _cpu,
        "Numba cache": _cache,
    }
    verdicts = []
    for name, check in checks.items() if team.is_root else ():
        try:
            verdict, text = check()
        except RunError as error:
            verdict, text = "note", str(error) + " One rank works without it." * (name != "FFTW")
        except ImportError as error:
            verdict, text = "FAULT", f"{error}. Load the modules that it was built with, or install again."
        print(f"{verdict:<6}{name:<15}{text}", flush=True)
        verdicts.append(verdict)
    return FAILED if team.broadcast("FAULT" in verdicts) else FINISHED


def _launcher(team: Team) -> Finding:
    if launched_rank() is not None:
        return "ok", f"this job has {team.size} rank(s), which see each other"
    if foreign := foreign_launcher():
        return "FAULT", (
            f"{foreign} belongs to {family_of(foreign)}, but mpi4py loads {library_of_mpi4py()}. "
            f"To use {family_of(foreign)}, {_REBUILD}. Otherwise put the library's own mpiexec first on the PATH."
        )
    command, environment = launcher_command(2)
    probe = "from twoscale_mpi.parallel.launch import world; assert world().sum(1) == 2"
    environment.pop(NO_MPI, None)
    with tempfile.TemporaryFile("w+", errors="replace") as said:
        with subprocess.Popen(
            [*command, sys.executable, "-c", probe], env=environment, stdin=subprocess.DEVNULL, stdout=said, stderr=said
        ) as trial:
            try:
                trial.wait(60)
            except subprocess.TimeoutExpired:
                _end(trial)
                return "FAULT", f"{command[0]} did not start 2 ranks within a minute. {_IN_A_JOB}"
        said.seek(0)
        if trial.returncode:
            cause = _gist(said.read()) or f"status {trial.returncode}"
            return "FAULT", f"{command[0]} does not start 2 ranks that see each other: {cause}\n{'':21}{_IN_A_JOB}"
    return "ok", f"{command[0]} starts 2 ranks that see each other"


def _end(trial: subprocess.Popen[bytes]) -> None:
    trial.terminate()
    try:
        trial.wait(10)
    except subprocess.TimeoutExpired:
        trial.kill()


def _gist(output: str) -> str:
    """A rank's exception, or else the start of what the launcher said."""
    errors = re.findall(r"^[\w.]*Error: (.*)", output, re.MULTILINE)
    return errors[0] if errors else textwrap.shorten(re.sub("-{4,}", "", output), 300)


def _hdf5() -> Finding:
    import h5py

    versions = f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}"
    if not h5py.get_config().mpi:
        return "note", (
            f"{versions} is serial, so ranks take turns to write. "
            "In a checkout, run/install builds a parallel one if the MPI has a parallel HDF5."
        )
    own, library = library_of_h5py(), library_of_mpi4py()
    if own and library.path and not os.path.samefile(own, library.path):
        return "FAULT", (
            f"its HDF5 loads {own}, but mpi4py loads {library}, and one process cannot use both. "
            "Load the modules of one MPI, and install mpi4py and h5py again; in a checkout, run/install does that."
        )
    return "ok", f"{versions}, with the mpio driver"


def _fftw() -> Finding:
    from twoscale_mpi.parallel.fftw import fftw_version

    return "ok", f"through mpi4py-fft {fftw_version()}"


def _cpu() -> Finding:
    from llvmlite import binding

    features, name = binding.get_host_cpu_features(), binding.get_host_cpu_name()
    for feature, bits, label in (("avx512f", 512, "AVX-512"), ("avx2", 256, "AVX2"), ("neon", 128, "NEON")):
        if features.get(feature) or (feature == "neon" and platform.machine() in ("arm64", "aarch64")):
            return "ok", f"{name}; vector width {bits} bits ({label})"
    return (
        "note",
        f"{name}; vector width 128 bits. Results are the same, but a CPU with AVX2 is several times faster.",
    )


def _cache() -> Finding:
    from twoscale_mpi.numerics.jit import cache_root

    if root := cache_root():
        return "ok", str(root)
    return "note", "no writable folder, so every process compiles. Set NUMBA_CACHE_DIR to one."
