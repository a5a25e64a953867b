"""The response g: an organism's diffusivity in units of D0, from the densities around it."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.model import curves
from twoscale_mpi.model.users_curve import UsersCurve
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import c_function, kernel

_DIFFERENCE = 2.0**-18  # relative; it balances the errors of a central difference


class Drive(NamedTuple):
    """An argument of g: offset - short rho_s + long rho_l."""

    offset: float
    short: float
    long: float


class Response:
    """g_min + (1 - g_min) g, for arrays of any shape. g takes u = a - b rho_s + c rho_l, or rho_s and rho_l."""

    def __init__(self, name: str, g_min: float = 0.0, users: UsersCurve | None = None) -> None:
        self.name, self.g_min, self._users = name, g_min, users
        self.is_built_in = users is None
        self.takes_densities = users is not None and users.arguments == 2
        self.bound = 1.0 if users is None or self.takes_densities else np.inf

    def __call__(self, *drives: ArrayLike, out: Floats | None = None) -> Floats:
        """`out` must be contiguous, and may be the first drive. A user's g that misbehaves raises `InputError`."""
        arrays = [np.asarray(drive, dtype=np.float64, order="C") for drive in drives]
        g = np.empty_like(arrays[0]) if out is None else out
        if self._users:
            self._users(arrays[0].reshape(-1), arrays[-1].reshape(-1), self.bound, g.reshape(-1))
        else:
            _built_in_loop(self.name)(arrays[0].reshape(-1), g.reshape(-1))
        return self._floored(g)

    def in_place(self, u: Floats) -> None:
        """For a built-in g, and a flat array."""
        _built_in_loop(self.name)(u, u)
        self._floored(u)

    def _floored(self, g: Floats) -> Floats:
        if self.g_min:
            g *= 1.0 - self.g_min
            g += self.g_min
        return g

    def address(self) -> int:
        """Of g without its floor, as a C function of the first and the last drive. It gives NaN in place of raising."""
        return self._users.address() if self._users else int(_built_in_function(self.name).address)

    def limited(self, g_min: float, g_max: float | None = None) -> "Response":
        other = copy.copy(self)
        other.g_min = g_min
        if g_max is not None and not self.is_built_in:
            other.bound = g_max
        return other

    def drives(self, a: float, b: float | None, c: float | None) -> list[Drive]:
        if self.takes_densities:
            return [Drive(0.0, -1.0, 0.0), Drive(0.0, 0.0, 1.0)]
        assert b is not None
        assert c is not None
        return [Drive(a, b, c)]

    def slope(self, u: ArrayLike) -> Floats:
        """g'(u). A central difference unless g is tanh, so at a kink it is the mean of both sides."""
        drive = np.asarray(u, dtype=np.float64)
        if self.is_built_in and self.name == "tanh":
            decay = np.exp(-np.abs(2.0 - 4.0 * drive))
            return (1.0 - self.g_min) * 4.0 * decay / (1.0 + decay) ** 2
        return _central_difference(self, drive, _DIFFERENCE * np.maximum(1.0, np.abs(drive)))

    def is_smooth_at(self, *drives: float) -> bool:
        """False where g leaps, so that it has no derivative."""
        at, steps = np.array(drives), np.diag(_DIFFERENCE * np.maximum(1.0, np.abs(drives)))
        near, far = (np.abs(self(*(at + n * steps).T) - self(*(at - n * steps).T)) for n in (1, 16))
        return bool((near <= far / 2 + 1e-9 * self(*at)).all())

    def partials(self, density: float) -> tuple[float, float]:
        """Of g(rho_s, rho_l), by each argument, where both are `density`."""
        at, step = np.array(density), np.array(_DIFFERENCE * (density or 1.0))
        by_short = _central_difference(lambda rho: self(rho, at), at, step)
        return float(by_short), float(_central_difference(lambda rho: self(at, rho), at, step))


@functools.cache
def _built_in_loop(name: str) -> Callable[[Floats, Floats], None]:
    curve = getattr(curves, name)

    def apply(u: Floats, g: Floats) -> None:
        if u.ctypes.data == g.ctypes.data:  # in place, the loop only vectorises when it names one array
            for i in range(len(g)):
                g[i] = curve(g[i])
        else:
            for i in range(len(g)):
                g[i] = curve(u[i])

    apply.__name__ = apply.__qualname__ = f"apply_{name}"  # each has its own place in the cache
    return kernel(apply)


@functools.cache
def _built_in_function(name: str) -> Any:
    curve = getattr(curves, name)

    def evaluate(u: float, _: float) -> float:
        return float(curve(u))

    evaluate.__qualname__ = f"evaluate_{name}"
    return c_function(evaluate)


def _central_difference(function: Callable[[Floats], Floats], at: Floats, step: Floats) -> Floats:
    return (function(at + step) - function(at - step)) / (2.0 * step)
