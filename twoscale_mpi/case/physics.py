"""The model objects that a case describes. This is the only place that runs code which a case names."""

import functools
import hashlib
import sys
import types
from pathlib import Path

from twoscale_mpi.case.schema import BUILT_IN_RESPONSES, Case
from twoscale_mpi.case.text import open_text
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.response import Response
from twoscale_mpi.model.stability import LinearTheory


def response_source(case: Case) -> str | None:
    """The text of the file that holds a user's g."""
    if case.model.response in BUILT_IN_RESPONSES:
        return None
    try:
        with open_text(Path(case.model.response.rpartition(":")[0])) as file:
            return file.read()
    except InputError as error:
        raise InputError(f"model.response: {error}") from error


def load_response(case: Case) -> Response:
    return _response(case.model.response, case.model.g_min, response_source(case))


def linear_theory(case: Case, response: Response | None = None) -> LinearTheory:
    """Pass `response` to use it in place of the one that the case names."""
    model = case.model
    numbers = model.D0, model.a, model.b, model.c, model.R_s, model.R_l
    return LinearTheory(*numbers, case.mean_density, case.domain.dim, response or load_response(case))


@functools.lru_cache(maxsize=16)
def _response(name: str, g_min: float, source: str | None) -> Response:
    if source is None:
        return Response(name, g_min)
    path, _, function_name = name.rpartition(":")
    module = types.ModuleType(f"_response_{hashlib.sha256(source.encode()).hexdigest()[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    sys.path.append(folder := str(Path(path).parent))  # for the modules that stand beside it
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"model.response: {path} raised {type(error).__name__}: {error}. Mend that file.") from error
    finally:
        sys.path.remove(folder)
    function = getattr(module, function_name, None)
    if not callable(function):
        raise InputError(f"model.response: {path} has no function {function_name!r}. Add `def {function_name}(u):`.")
    return Response(f"{Path(path).name}:{function_name}", g_min, function)
