"""mpi4py-fft's FFTW bindings, which are optional."""

import contextlib
import functools
import importlib
import importlib.metadata
import importlib.util
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from twoscale_mpi.errors import RunError


def has_fftw() -> bool:
    return importlib.util.find_spec("mpi4py_fft") is not None


def require_fftw() -> None:
    if not has_fftw():
        raise RunError(
            "the continuum solver needs mpi4py-fft on more than one rank. With FFTW 3 and a C compiler installed, "
            "run `pip install mpi4py-fft` (this package's `fft` extra); or use one rank."
        )


def fftw_version() -> str:
    require_fftw()
    load_fftw()
    return importlib.metadata.version("mpi4py-fft")


@functools.cache
def load_fftw() -> Any:
    if "mpi4py.MPI" not in sys.modules:
        with contextlib.suppress(AttributeError):  # a release that wants more of MPI than the stand-in has
            return _load_without_starting_mpi()
    return importlib.import_module("mpi4py_fft.fftw")


def _load_without_starting_mpi() -> ModuleType:
    """Importing the package starts MPI, which its serial plans do not use.

    A lone process is better off without: starting MPI can abort it, for want of a network or inside a SLURM
    step, and stops it from running mpiexec. So the plans are imported beside stand-ins, and no trace is left.
    """
    spec = importlib.util.find_spec("mpi4py_fft")
    assert spec is not None
    real = sys.modules.get("mpi4py")
    stand_in: Any = SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=None))
    sys.modules.update(mpi4py=stand_in, mpi4py_fft=importlib.util.module_from_spec(spec))
    try:
        return importlib.import_module("mpi4py_fft.fftw")
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "mpi4py_fft"]:
            del sys.modules[name]
        del sys.modules["mpi4py"]
        sys.modules.update({"mpi4py": real} if real else {})
