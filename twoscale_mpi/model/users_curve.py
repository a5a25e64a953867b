"""A user's g as a loop over arrays: compiled if Numba can, and checked at every value."""

import contextlib
import ctypes
import functools
import inspect
import logging
import math
import types
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats

Function = Callable[..., float]
Running = Callable[[], contextlib.AbstractContextManager[None]]
_SIGNATURE = "intp(float64[::1], float64[::1], float64, float64[::1])"
_FORMS = "one number, u, or two, rho_s and rho_l"


class UsersCurve:
    """`helpers` are the plain functions that g may call; `running` gives the surroundings that it needs."""

    def __init__(
        self, name: str, function: Function, helpers: Iterable[Function], running: Running = contextlib.nullcontext
    ) -> None:
        self._name, self._function, self._running = name, function, running
        self.arguments = _count_arguments(name, function)
        self._compiled: Function | None = None
        self._c_function: Any = None
        loop = _over_u if self.arguments == 1 else _over_densities
        try:
            with running():
                for helper in helpers:
                    register_jitable(helper)
                is_plain = isinstance(function, types.FunctionType)  # or else compiled already, or a ufunc
                compiled = numba.njit(function, error_model="numpy") if is_plain else function
                self._loop = numba.njit(_SIGNATURE)(loop(compiled))
            self._compiled = compiled
            self._running = contextlib.nullcontext
        except Exception as error:  # Numba reports unsupported code through many types
            cause = next((line for line in str(error).splitlines()[1:] if line.strip()), type(error).__name__)
            logging.getLogger("twoscale_mpi").warning(
                "Numba cannot compile %s, so it runs as slow Python. Use only `math` and NumPy in it. (%s)",
                name,
                cause.strip(),
            )
            self._loop = loop(function if self.arguments == 1 else lambda s, l: function(max(s, 0.0), max(l, 0.0)))  # noqa: E741

    def __call__(self, first: Floats, second: Floats, bound: float, g: Floats) -> None:
        """`second` is used only by a g of two arguments."""
        try:
            with self._running():
                if (bad := self._loop(first, second, min(bound, np.finfo(float).max), g)) < 0:
                    return
            at = {"u": first[bad]} if self.arguments == 1 else {"rho_s": first[bad], "rho_l": second[bad]}
        except Exception as error:
            raise InputError(
                f"model.response: {self._name} raised {type(error).__name__}: {error}. "
                f"It must take {_FORMS}, and return one number g >= 0."
            ) from error
        value = math.nan
        with self._running(), contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            value = self._function(*(x if name == "u" else max(x, np.float64(0)) for name, x in at.items()))
        found = f"model.response: {self._name} returned {value} at {', '.join(f'{k} = {x:.6g}' for k, x in at.items())}"
        if bound < value < math.inf:
            raise InputError(f"{found}, above its bound of {bound:g}. Scale g down and D0 up, or raise model.g_max.")
        raise InputError(f"{found}. g must be finite and never negative; return max(g, 0.0), say.")

    def address(self) -> int:
        """See `Response.address`."""
        if self._c_function is None and self._compiled:
            self._c_function = numba.cfunc("float64(float64, float64)")(_guarded(self._compiled, self.arguments))
        elif self._c_function is None:
            self._c_function = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(functools.lru_cache(2**18)(self._value_or_nan))
        return int(ctypes.cast(getattr(self._c_function, "ctypes", self._c_function), ctypes.c_void_p).value or 0)

    def _value_or_nan(self, *drives: float) -> float:
        try:
            with self._running():
                return float(self._function(*map(np.float64, drives[: self.arguments])))
        except BaseException:  # nothing can pass through the kernel that is calling
            return math.nan


def _guarded(function: Function, arguments: int) -> Callable[[float, float], float]:
    of_two = function if arguments == 2 else numba.njit(lambda u, _: function(u))

    def value_or_nan(first: float, second: float) -> float:
        try:
            return float(of_two(first, second))
        except Exception:
            return math.nan

    return value_or_nan


def _count_arguments(name: str, function: Function) -> int:
    """Those that it cannot do without, unless their names say otherwise."""
    try:
        inner = getattr(function, "py_func", None) or getattr(function, "pyfunc", function)
        parameters = [] if hasattr(function, "nin") else list(inspect.signature(inner).parameters.values())
    except (TypeError, ValueError):
        return 1
    positional = [one for one in parameters if one.kind not in (one.KEYWORD_ONLY, one.VAR_KEYWORD)]
    names = [one.name.lower() for one in positional]
    needed = sum(one.default is one.empty and one.kind != one.VAR_POSITIONAL for one in positional)
    count: int = getattr(function, "nin", None) or (
        2 if names[:2] == ["rho_s", "rho_l"] and needed < 2 else needed or min(len(names), 1)
    )
    if count not in (1, 2):
        raise InputError(f"{name} takes {count} arguments. It must take {_FORMS}.")
    if count == 2 and (names[:1] in (["u"], ["rho_l"]) or names[1:2] == ["rho_s"]):
        raise InputError(f"{name} takes ({', '.join(names[:2])}). It must take {_FORMS}, in that order.")
    if count == 1 and names[:1] in (["rho_s"], ["rho_l"]):
        logging.getLogger("twoscale_mpi").warning(
            "%s takes one argument, so it is given the drive u, not %s. For densities, write g(rho_s, rho_l).",
            name,
            names[0],
        )
    return count


def _over_u(function: Function) -> Callable[[Floats, Floats, float, Floats], int]:
    def until_invalid(u: Floats, _: Floats, bound: float, g: Floats) -> int:
        for i in range(len(u)):
            value = function(u[i])
            if not 0.0 <= value <= bound:
                return i
            g[i] = value
        return -1

    return until_invalid


def _over_densities(function: Function) -> Callable[[Floats, Floats, float, Floats], int]:
    def until_invalid(rho_s: Floats, rho_l: Floats, bound: float, g: Floats) -> int:
        for i in range(len(rho_s)):
            value = function(rho_s[i], rho_l[i])
            if not 0.0 <= value <= bound:
                # Beside a wall, a convolved density can ring to just below 0, where g need not be defined.
                value = function(max(rho_s[i], 0.0), max(rho_l[i], 0.0))
                if not 0.0 <= value <= bound:
                    return i
            g[i] = value
        return -1

    return until_invalid
