"""The model objects that a case describes. Only here is code run that a case names."""

import contextlib
import functools
import logging
import threading
import types
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case.functions import function_named, is_function_name
from twoscale_mpi.case.schema import Case, Model
from twoscale_mpi.case.user_code import UserCode
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.response import Response
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.model.users_curve import UsersCurve
from twoscale_mpi.names import BUILT_IN_RESPONSES

_MOST_KEPT = 16


class ResponseCode(NamedTuple):
    """What a user's g is made from, for the record. Never executed."""

    source: str | None = None
    files: dict[str, str] | None = None  # the others that it draws on, if any


_loaded: dict[str, tuple[UserCode | None, Response]] = {}
_loading = threading.Lock()


def response_code(case: Case) -> ResponseCode:
    name = case.model.response
    if name in BUILT_IN_RESPONSES:
        return ResponseCode()
    code, _ = _users_response(name)
    return ResponseCode(code.source, dict(code.files)) if code else ResponseCode(function_named(name).source)


def load_response(model: Model) -> Response:
    name = model.response
    response = Response(name) if name in BUILT_IN_RESPONSES else _users_response(name)[1]
    for key in ("b", "c"):
        if getattr(model, key) is None and not response.takes_densities:
            raise InputError(f"model.{key} is missing, and {response.name} takes u = a - b rho_s + c rho_l. Add it.")
    return response.limited(model.g_min, model.g_max)


def refuse_if_unused(key: str, model: Model, origin: str) -> None:
    """For a key that is about to be varied."""
    if key in ("model.a", "model.b", "model.c") and (response := load_response(model)).takes_densities:
        raise InputError(
            f"{origin}: {key} has no effect, since {response.name} takes rho_s and rho_l. "
            "Vary another key, or use a g(u)."
        )


def theory_of(case: Case, time: float = 0.0, response: Response | None = None) -> LinearTheory:
    """At the case's own density, which an initial file must have set already."""
    model = case.model_at(time)
    numbers = model.D0, model.a, model.b or 0.0, model.c or 0.0, model.R_s, model.R_l
    theory = LinearTheory(*numbers, case.mean_density, case.domain.dim, response or load_response(model))
    at = (theory.density,) * 2 if theory.drive is None else (theory.drive,)
    if not (theory.response.is_built_in or theory.response.is_smooth_at(*at)):
        _warn_of_a_leap(theory.response.name)
    return theory


@functools.cache
def _warn_of_a_leap(name: str) -> None:
    logging.getLogger("twoscale_mpi").warning(
        "%s leaps at the uniform state, so the linear theory's rates mean nothing", name
    )


def _users_response(name: str) -> tuple[UserCode | None, Response]:
    with _loading:
        try:
            known = _loaded.pop(name, None)
            _loaded[name] = known if known and (known[0] is None or known[0].is_current()) else _load(name)
        except InputError as error:
            raise InputError(f"model.response: {error}") from error
        if len(_loaded) > _MOST_KEPT:
            del _loaded[next(iter(_loaded))]
        return _loaded[name]


def _load(name: str) -> tuple[UserCode | None, Response]:
    if is_function_name(name):
        frozen = function_named(name)
        return None, Response(frozen.name, users=UsersCurve(frozen.name, frozen.function, frozen.helpers))
    path, _, function_name = name.rpartition(":")
    code, name = UserCode(Path(path)), f"{Path(path).name}:{function_name}"
    function = getattr(code.module, function_name, None)
    if not callable(function):
        raise InputError(f"{path} has no function {function_name!r}. Add `def {function_name}(u):`.")
    beside = getattr(function, "__globals__", {})
    helpers = [one for one in beside.values() if isinstance(one, types.FunctionType) and one.__globals__ is beside]
    response = Response(name, users=UsersCurve(name, function, helpers, code.running))
    with contextlib.suppress(InputError):
        response(0.5)  # it may import or read more when it is called
    code.stop_noting()
    return code, response
