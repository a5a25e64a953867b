"""The kernel that a case names. A user's own is run only here, to sample it, and all else uses those samples."""

import functools
import math
from collections.abc import Callable
from pathlib import Path

from twoscale_mpi.case.functions import is_function_name, registered_function
from twoscale_mpi.case.user_code import UserCode
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.kernels import TABLE_INTERVALS, TABLE_UNIT, Kernel
from twoscale_mpi.names import BUILT_IN_KERNELS

# A narrower shape would be poorly resolved by its samples, and by a continuum's grid.
_MIN_RMS_DISTANCE = 0.05

_kernels_of_files: dict[str, tuple[Kernel, UserCode]] = {}


def load_kernel(name: str) -> Kernel:
    """Returns the kernel for a value of `model.kernel`. A file is run again only if it has been edited."""
    if name in BUILT_IN_KERNELS:
        return Kernel(name)
    try:
        if is_function_name(name):
            return _kernel_of_function(name)
        if name not in _kernels_of_files or not _kernels_of_files[name][1].is_current():
            _kernels_of_files[name] = _load_file(name)
    except InputError as error:
        raise InputError(f"model.kernel: {error}") from error
    kernel, _ = _kernels_of_files[name]
    return kernel


@functools.lru_cache(maxsize=16)
def _kernel_of_function(name: str) -> Kernel:
    frozen = registered_function(name, "model.kernel")
    return _sample(frozen.name, frozen.function)


def _load_file(path_and_function: str) -> tuple[Kernel, UserCode]:
    path, _, function_name = path_and_function.rpartition(":")
    code = UserCode(Path(path))
    function = getattr(code.module, function_name, None)
    if not callable(function):
        raise InputError(f"{path} has no function {function_name!r}. Add `def {function_name}(s):`.")
    with code.running():
        kernel = _sample(f"{Path(path).name}:{function_name}", function)
    code.dependencies.stop_recording()
    return kernel, code


def _sample(name: str, shape: Callable[[float], float]) -> Kernel:
    values = [_value_at(name, shape, index / TABLE_INTERVALS) for index in range(TABLE_INTERVALS + 1)]
    peak = max(values)
    if peak == 0:
        raise InputError(f"{name} is 0 for every s from 0 to 1. Make it positive somewhere.")
    kernel = Kernel(f"{name} (your own)", tuple(round(value / peak * TABLE_UNIT) for value in values))
    if kernel.rms_distance(dim=1) < _MIN_RMS_DISTANCE:
        raise InputError(
            f"{name} has nearly all its weight at s below {2 * _MIN_RMS_DISTANCE:g}, where s = r / R. "
            "Widen the shape, and lower model.R_s and model.R_l to match."
        )
    return kernel


def _value_at(name: str, shape: Callable[[float], float], s: float) -> float:
    """Returns a user's shape at s. A formula such as exp(-1 / (1 - s^2)) has only a limit at s = 1."""
    try:
        try:
            value = float(shape(s))
        except ZeroDivisionError:
            value = math.nan
        if s == 1 and not math.isfinite(value):
            value = float(shape(math.nextafter(1.0, 0.0)))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{name} failed at s = {s:g} ({type(error).__name__}: {error}). "
            "Make it take one number, s = r / R from 0 to 1, and return one number."
        ) from error
    if not 0 <= value < math.inf:
        raise InputError(f"{name} is {value:g} at s = {s:g}. Make it finite and not negative for s from 0 to 1.")
    return value
