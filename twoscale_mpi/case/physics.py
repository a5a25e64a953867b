"""The response g and the linear theory that a case describes.

A Python file that a case names is run only from here, so loading a case or opening a stored run never executes it.
"""

import contextlib
import functools
import logging
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case.functions import is_function_name, registered_function
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.case.user_code import UserCode
from twoscale_mpi.case.user_kernel import load_kernel
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.kernels import Kernel
from twoscale_mpi.model.response import Response
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.model.user_response import UserResponse
from twoscale_mpi.names import BUILT_IN_RESPONSES

_MAX_CACHED_RESPONSES = 16
_TRIAL_ARGUMENT = 0.5


class ResponseCode(NamedTuple):
    """What a user's g is made from. A run stores it so that an edit can be noticed, and never executes it.

    Attributes:
        source: The text of g's file, or of the Python function. A built-in g has none.
        files: For a g from a file, the other files that it imports or reads, each with its text or checksum.
    """

    source: str | None = None
    files: dict[str, str] | None = None


class _LoadedResponse(NamedTuple):
    response: Response
    code: UserCode | None  # It is None for a Python function, which is frozen and so cannot be edited.

    def is_current(self) -> bool:
        return self.code is None or self.code.is_current()


# Compiling a user's g is slow, so the latest ones are cached by `model.response`, with the least recently used first.
_cache: dict[str, _LoadedResponse] = {}
_cache_lock = threading.Lock()


def load_response(model: ModelSection) -> Response:
    """Returns the g that a `[model]` section names, with that section's floor and bound."""
    if model.response in BUILT_IN_RESPONSES:
        response = Response(model.response)
    else:
        response = _cached_user_response(model.response).response
    for name in ("b", "c"):
        if getattr(model, name) is None and not response.takes_densities:
            raise InputError(f"model.{name} is missing, and {response.name} takes u = a - b rho_s + c rho_l. Add it.")
    return response.limited(model.g_min, model.g_max)


def response_code(case: Case) -> ResponseCode:
    name = case.model.response
    if name in BUILT_IN_RESPONSES:
        return ResponseCode()
    code = _cached_user_response(name).code
    if code is None:
        return ResponseCode(registered_function(name).source)
    return ResponseCode(code.source, dict(code.dependencies.contents))


def refuse_if_unused(key: str, model: ModelSection, origin: str) -> None:
    """Refuses to vary a, b or c if g takes the two densities, since nothing would change."""
    if key not in ("model.a", "model.b", "model.c"):
        return
    response = load_response(model)
    if response.takes_densities:
        raise InputError(
            f"{origin}: {key} has no effect, because {response.name} takes rho_s and rho_l rather than u. "
            "Vary another key, or use a response g(u)."
        )


def linear_theory_of(
    case: Case, time: float = 0.0, response: Response | None = None, kernel: Kernel | None = None
) -> LinearTheory:
    """Returns the linear theory for the case's parameters at this time, with its own g and kernel by default.

    The density is the case's, so an initial file must have been read already.
    """
    model = case.model_at(time)
    if response is None:
        response = load_response(model)
    theory = LinearTheory(
        D0=model.D0,
        a=model.a,
        b=model.b or 0.0,
        c=model.c or 0.0,
        R_s=model.R_s,
        R_l=model.R_l,
        density=case.mean_density,
        dim=case.domain.dim,
        response=response,
        kernel=kernel or load_kernel(model.kernel),
    )
    if not response.is_built_in and not response.is_continuous_at(*theory.uniform_arguments):
        _warn_once_of_discontinuity(response.name)
    return theory


@functools.cache
def _warn_once_of_discontinuity(name: str) -> None:
    logging.getLogger("twoscale_mpi").warning(
        "%s is discontinuous at the uniform state, so the growth rates of the linear theory are not valid. "
        "Use a smooth g if you need them.",
        name,
    )


def _cached_user_response(name: str) -> _LoadedResponse:
    """Returns a user's g from the cache, or loads it anew if it is not there or its files have been edited."""
    with _cache_lock:
        loaded = _cache.pop(name, None)
        try:
            if loaded is None or not loaded.is_current():
                loaded = _load_function(name) if is_function_name(name) else _load_file(name)
        except InputError as error:
            raise InputError(f"model.response: {error}") from error
        _cache[name] = loaded
        if len(_cache) > _MAX_CACHED_RESPONSES:
            least_recently_used = next(iter(_cache))
            del _cache[least_recently_used]
        return loaded


def _load_function(name: str) -> _LoadedResponse:
    frozen = registered_function(name)
    user_response = UserResponse(frozen.name, frozen.function, frozen.helpers)
    return _LoadedResponse(Response(frozen.name, user_response=user_response), code=None)


def _load_file(path_and_function: str) -> _LoadedResponse:
    path, _, function_name = path_and_function.rpartition(":")
    code = UserCode(Path(path))
    function = getattr(code.module, function_name, None)
    if not callable(function):
        raise InputError(f"{path} has no function {function_name!r}. Add `def {function_name}(u):`.")
    name = f"{Path(path).name}:{function_name}"
    user_response = UserResponse(name, function, _functions_beside(function), code.running)
    response = Response(name, user_response=user_response)
    # A first call may import or read further files. If g fails here, it may still work on a run's own arguments.
    with contextlib.suppress(InputError):
        response(_TRIAL_ARGUMENT)
    code.dependencies.stop_recording()
    return _LoadedResponse(response, code)


def _functions_beside(function: Callable[..., float]) -> list[Callable[..., float]]:
    """Returns the plain functions that are defined in the same module as this one."""
    namespace = getattr(function, "__globals__", {})
    return [
        value
        for value in namespace.values()
        if isinstance(value, types.FunctionType) and value.__globals__ is namespace
    ]
