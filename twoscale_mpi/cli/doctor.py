"""`twoscale doctor`."""

import platform
import shutil
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable

from twoscale_mpi import __version__
from twoscale_mpi.errors import FAILED, FINISHED, RunError
from twoscale_mpi.parallel.launch import launched_rank, mpi_library, world
from twoscale_mpi.parallel.launcher import launcher_command
from twoscale_mpi.parallel.team import Team

Finding = tuple[str, str]  # "ok", "note" or "FAULT"; what was found, and the cure


def doctor(_: Namespace) -> int:
    """Fails only for what would make a run go wrong, not for what is merely absent."""
    team = world()
    checks: dict[str, Callable[[], Finding]] = {
        "twoscale_mpi": lambda: ("ok", f"{__version__}, on Python {platform.python_version()}"),
        "launcher": lambda: _launcher(team),
        "MPI": lambda: ("ok", mpi_library()),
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
            verdict, text = "note", f"{error} One rank works without it."
        except ImportError as error:
            verdict, text = "FAULT", f"{error}. Load the modules that it was built with, or install again."
        print(f"{verdict:<6}{name:<15}{text}", flush=True)
        verdicts.append(verdict)
    return FAILED if team.broadcast("FAULT" in verdicts) else FINISHED


def _launcher(team: Team) -> Finding:
    if launched_rank() is not None:
        return "ok", f"this job has {team.size} rank(s), which see each other"
    command, environment = launcher_command(2)
    probe = "from twoscale_mpi.parallel.launch import world; assert world().sum(1) == 2"
    cure = "Put the mpirun of the MPI below first on the PATH" + (
        ", or use `srun --mpi=pmix`." if shutil.which("srun") else "."
    )
    with subprocess.Popen(
        [*command, sys.executable, "-c", probe],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as trial:
        try:
            trial.wait(60)
        except subprocess.TimeoutExpired:
            trial.terminate()
            return "FAULT", f"{command[0]} did not start 2 ranks within a minute. {cure}"
    if trial.returncode:
        return "FAULT", f"{command[0]} does not start 2 ranks that see each other. {cure}"
    return "ok", f"{command[0]} starts 2 ranks that see each other"


def _hdf5() -> Finding:
    import h5py

    versions = f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}"
    if h5py.get_config().mpi:
        return "ok", f"{versions}, with the mpio driver"
    return (
        "note",
        f"{versions} is serial, so ranks take turns to write. In a checkout, run/install builds a parallel one.",
    )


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
