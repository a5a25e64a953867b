"""The model objects that a case describes. Only here is code run that a case names."""

import contextlib
import threading
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.user_code import UserCode
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.response import Response
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.names import BUILT_IN_RESPONSES

_MOST_KEPT = 16


class ResponseCode(NamedTuple):
    """What a user's g is made from, for the record. Never executed."""

    source: str | None = None
    files: dict[str, str] | None = None  # the others that it draws on, if any


_loaded: dict[str, tuple[UserCode, Response]] = {}
_loading = threading.Lock()


def response_code(case: Case) -> ResponseCode:
    if case.model.response in BUILT_IN_RESPONSES:
        return ResponseCode()
    code, _ = _users_response(case.model.response)
    return ResponseCode(code.source, dict(code.files) or None)


def load_response(case: Case) -> Response:
    name = case.model.response
    return (Response(name) if name in BUILT_IN_RESPONSES else _users_response(name)[1]).with_floor(case.model.g_min)


def linear_theory(case: Case, response: Response | None = None) -> LinearTheory:
    """At the case's own density, which an initial file must have set already."""
    model = case.model
    numbers = model.D0, model.a, model.b, model.c, model.R_s, model.R_l
    return LinearTheory(*numbers, case.mean_density, case.domain.dim, response or load_response(case))


def _users_response(name: str) -> tuple[UserCode, Response]:
    with _loading:
        try:
            known = _loaded.pop(name, None)
            _loaded[name] = known if known and known[0].is_current() else _load(name)
        except InputError as error:
            raise InputError(f"model.response: {error}") from error
        if len(_loaded) > _MOST_KEPT:
            del _loaded[next(iter(_loaded))]
        return _loaded[name]


def _load(name: str) -> tuple[UserCode, Response]:
    path, _, function_name = name.rpartition(":")
    code = UserCode(Path(path))
    function = getattr(code.module, function_name, None)
    if not callable(function):
        raise InputError(f"{path} has no function {function_name!r}. Add `def {function_name}(u):`.")
    response = Response(f"{Path(path).name}:{function_name}", 0.0, function, code.running)
    with contextlib.suppress(InputError):
        response(0.5)  # it may import or read more when it is called
    return code, response
