"""The response g(u): an organism's diffusivity, in units of D0, at the drive u = a - b rho_s + c rho_l."""

import contextlib
import copy
import logging
import types
from collections.abc import Callable

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike

from twoscale_mpi.errors import InputError
from twoscale_mpi.model import curves
from twoscale_mpi.numerics.arrays import Floats

# Writes g(u) into its second argument, which may be the first. Both are flat and contiguous.
Curve = Callable[[Floats, Floats], None]
Running = Callable[[], contextlib.AbstractContextManager[None]]


class Response:
    """g_min + (1 - g_min) g(u), for arrays of any shape."""

    def __init__(
        self,
        name: str,
        g_min: float = 0.0,
        function: Callable[[float], float] | None = None,
        running: Running = contextlib.nullcontext,
    ) -> None:
        """`running` gives the surroundings in which a user's `function` finds its modules."""
        self.name, self.g_min = name, g_min
        self.is_built_in = function is None
        self._curve: Curve = getattr(curves, name) if function is None else _users_curve(name, function, running)

    def __call__(self, u: ArrayLike, out: Floats | None = None) -> Floats:
        """`out` must be contiguous, and may be `u`. A user's g that misbehaves raises `InputError`."""
        drive = np.asarray(u, dtype=np.float64, order="C")
        g = np.empty_like(drive) if out is None else out
        self._curve(drive.reshape(-1), g.reshape(-1))
        if self.g_min:
            g *= 1.0 - self.g_min
            g += self.g_min
        return g

    def with_floor(self, g_min: float) -> "Response":
        other = copy.copy(self)
        other.g_min = g_min
        return other

    def slope(self, u: ArrayLike) -> Floats:
        """g'(u). A central difference unless g is tanh, so at a kink it is the mean of both sides."""
        drive = np.asarray(u, dtype=np.float64)
        if self._curve is curves.tanh:
            decay = np.exp(-np.abs(2.0 - 4.0 * drive))
            return (1.0 - self.g_min) * 4.0 * decay / (1.0 + decay) ** 2
        h = 2.0**-18 * np.maximum(1.0, np.abs(drive))
        return (self(drive + h) - self(drive - h)) / (2.0 * h)


def _apply(function: Callable[[float], float]) -> Callable[[Floats, Floats], int]:
    def until_invalid(u: Floats, g: Floats) -> int:
        for i in range(len(u)):
            value = function(u[i])
            if not 0.0 <= value < np.inf:
                return i
            g[i] = value
        return -1

    return until_invalid


def _users_curve(name: str, function: Callable[[float], float], running: Running) -> Curve:
    try:
        with running():
            apply = numba.njit("intp(float64[::1], float64[::1])")(_apply(_compiled(function)))
        running = contextlib.nullcontext
    except Exception as error:  # Numba reports unsupported code through many types
        cause = next((line for line in str(error).splitlines()[1:] if line.strip()), type(error).__name__)
        logging.getLogger("twoscale_mpi").warning(
            "Numba cannot compile %s, so it runs as slow Python. Use only `math` and NumPy in it. (%s)",
            name,
            cause.strip(),
        )
        apply = _apply(function)

    def curve(u: Floats, g: Floats) -> None:
        try:
            with running():
                bad = apply(u, g)
                value = function(float(u[bad])) if bad >= 0 else None
        except Exception as error:
            raise InputError(
                f"model.response: {name} raised {type(error).__name__}: {error}. "
                "It must take one number u and return one number g >= 0."
            ) from error
        if bad >= 0:
            raise InputError(
                f"model.response: {name} returned {value} at u = {u[bad]:.6g}. "
                "g must be finite and never negative; return max(g, 0.0), say."
            )

    return curve


def _compiled(function: Callable[[float], float]) -> Callable[[float], float]:
    if not isinstance(function, types.FunctionType):
        return function  # compiled already, or a ufunc
    for value in function.__globals__.values():
        # Lets g call the plain functions that stand beside it in its file.
        if isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__:
            register_jitable(value)
    compiled: Callable[[float], float] = numba.njit(function, error_model="numpy")
    return compiled
