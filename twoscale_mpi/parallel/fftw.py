"""Plans of the FFTW library that mpi4py-fft was built with. Both are optional.

Importing mpi4py-fft starts MPI. A lone process is better off without: that can abort it, for want of a network or
inside a SLURM step, and stops it from running mpiexec. So the plans are made through FFTW's own interface.
"""

import ctypes
import functools
import importlib.metadata
import importlib.util
import math
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import RunError

# ESTIMATE, since timing the plans would change the bits from run to run; and DESTROY_INPUT.
_FLAGS = 1 << 6 | 1 << 0
_ALIGNMENT = 64


def has_fftw() -> bool:
    return importlib.util.find_spec("mpi4py_fft") is not None


def require_fftw() -> None:
    if not has_fftw():
        raise RunError(
            'continuum.transform = "pfft" needs mpi4py-fft. With FFTW 3 and a C compiler installed, '
            "run `pip install mpi4py-fft` (this package's `fft` extra); or leave that key out."
        )


def fftw_version() -> str:
    if not has_fftw():
        raise RunError("mpi4py-fft is not installed, so the continuum uses SciPy's transforms, and never PFFT.")
    _libraries()
    return importlib.metadata.version("mpi4py-fft")


@functools.cache
def _libraries() -> tuple[Any, Any]:
    """FFTW twice: holding Python's lock, since its planner is not safe for threads; and free of it."""
    spec = importlib.util.find_spec("mpi4py_fft")
    assert spec is not None
    try:
        extension = str(next(Path(spec.origin or "").parent.glob("fftw/fftw_xfftn*.so")))
        planner, runner = ctypes.PyDLL(extension), ctypes.CDLL(extension)
    except (OSError, StopIteration) as error:
        raise RunError(
            f"mpi4py-fft's FFTW cannot be loaded ({error or 'it has none'}). "
            "Load the modules that it was built with, or install it again."
        ) from error
    for kind in ("", "_r2c", "_c2r"):
        getattr(planner, f"fftw_plan_guru_dft{kind}").restype = ctypes.c_void_p
    planner.fftw_destroy_plan.restype = runner.fftw_execute.restype = None
    if hasattr(planner, "fftw_plan_with_nthreads"):
        planner.fftw_plan_with_nthreads(1)  # its first call voids every plan, so it must not be left to PFFT
    return planner, runner


def aligned_zeros(shape: tuple[int, int], dtype: type) -> NDArray[Any]:
    """FFTW chooses its plan, and so the bits, by alignment too."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class FftwPlan:
    """Calling it transforms each line of `source` into `target`, unnormalised. `source` may be destroyed."""

    def __init__(self, source: NDArray[Any], target: NDArray[Any], is_forward: bool) -> None:
        planner, runner = _libraries()
        kind = "_r2c" if source.dtype == float else "_c2r" if target.dtype == float else ""
        along = (ctypes.c_int * 3)(max(source.shape[1], target.shape[1]), 1, 1)  # a count, and the two strides
        across = (ctypes.c_int * 3)(len(source), source.shape[1], target.shape[1])
        self._arrays = [array.ctypes.data_as(ctypes.c_void_p) for array in (source, target)]
        sign = () if kind else (-1 if is_forward else 1,)
        make = getattr(planner, f"fftw_plan_guru_dft{kind}")
        self._plan = ctypes.c_void_p(make(1, along, 1, across, *self._arrays, *sign, _FLAGS))
        if not self._plan:
            raise RunError(f"FFTW has no plan for lines of {along[0]} cells. Change continuum.cells.")
        self._execute = runner.fftw_execute
        weakref.finalize(self, planner.fftw_destroy_plan, self._plan)

    def __call__(self) -> None:
        self._execute(self._plan)
