"""The response g, which gives an organism's mobility: its diffusivity in units of D0.

rho_s and rho_l are the densities within the short and the long radius. As a rule g takes one argument, the drive
u = a - b rho_s + c rho_l (Martínez-García et al., PLoS ONE 10(7): e0132261, 2015). A user's g may instead take rho_s
and rho_l themselves. Either way each argument is linear in the two densities, so here each is called a drive.

A floor g_min turns g into g_min + (1 - g_min) g.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.model import built_in_responses
from twoscale_mpi.model.user_response import UserResponse
from twoscale_mpi.numerics.arrays import Counts, Floats
from twoscale_mpi.numerics.jit import c_function, formula, kernel, pinned

# This is about the cube root of float64's precision, which balances a central difference's truncation and round-off.
_RELATIVE_STEP = 2.0**-18
_WIDE_STEP_FACTOR = 16  # The test of continuity compares the change in g over one step with that over this many.
_NEGLIGIBLE_RELATIVE_JUMP = 1e-9
_PARTICLES_PER_BLOCK = 1024  # A block of this size stays in the first-level cache.


class Drive(NamedTuple):
    """The coefficients of one argument of g, which is offset - short * rho_s + long * rho_l."""

    offset: float
    short: float
    long: float


class CountTerms(NamedTuple):
    """A drive in terms of neighbour counts, offset - per_short * n_short + per_long * n_long, and the floor of g."""

    offset: float
    per_short: float
    per_long: float
    excluded_self: int  # This is first subtracted from both counts.
    g_min: float


CountsKernel = Callable[[CountTerms, Any, Any, Floats, int], None]


class Response:
    """A built-in or a user's g, with its floor, for arrays of any shape.

    Attributes:
        name: A built-in g's name, or what messages call a user's g.
        g_min: The floor.
        takes_densities: Whether g takes rho_s and rho_l, rather than u.
        bound: The largest value that g may return, before the floor is applied.
    """

    def __init__(self, name: str, g_min: float = 0.0, user_response: UserResponse | None = None) -> None:
        self.name = name
        self.g_min = g_min
        self._user_response = user_response
        self.is_built_in = user_response is None
        self.takes_densities = user_response is not None and user_response.takes_densities
        self.bound = 1.0 if self.is_built_in or self.takes_densities else np.inf

    def __call__(self, *drives: ArrayLike, out: Floats | None = None) -> Floats:
        """Returns g of one array for each drive. A user's g that fails or is out of bounds raises `InputError`.

        `out` must be contiguous, and may be the first drive.
        """
        arrays = [np.asarray(drive, dtype=np.float64, order="C") for drive in drives]
        g = np.empty_like(arrays[0]) if out is None else out
        first_drive = arrays[0].reshape(-1)
        if self._user_response is None:
            _built_in_loop(self.name)(first_drive, g.reshape(-1))
        else:
            last_drive = arrays[-1].reshape(-1)
            self._user_response.evaluate(first_drive, last_drive, self.bound, g.reshape(-1))
        self._apply_floor(g)
        return g

    def of_counts(self) -> CountsKernel:
        """Returns a kernel that evaluates a built-in g straight from neighbour counts, as particles do at every step.

        Its arguments are (terms, n_short, n_long, g, size), and it fills the first `size` elements of g.
        """
        return _built_in_of_counts(self.name)

    def _apply_floor(self, g: Floats) -> None:
        if self.g_min:
            g *= 1.0 - self.g_min
            g += self.g_min

    def address(self) -> int:
        """Returns the address of g as a C function, for compiled code to call. The floor is not applied.

        The function takes the first and the last drive as doubles. Where g would raise, it returns NaN.
        """
        if self._user_response is None:
            return int(_built_in_c_function(self.name).address)
        return self._user_response.address()

    def limited(self, g_min: float, g_max: float | None = None) -> "Response":
        """Returns a copy with another floor. For a user's g, `g_max` also sets another bound."""
        limited = copy.copy(self)
        limited.g_min = g_min
        if g_max is not None and not self.is_built_in:
            limited.bound = g_max
        return limited

    def drives(self, a: float, b: float | None, c: float | None) -> list[Drive]:
        """Returns the coefficients of each argument that g takes."""
        if self.takes_densities:
            rho_s = Drive(offset=0.0, short=-1.0, long=0.0)
            rho_l = Drive(offset=0.0, short=0.0, long=1.0)
            return [rho_s, rho_l]
        assert b is not None
        assert c is not None
        return [Drive(offset=a, short=b, long=c)]

    def slope(self, u: ArrayLike) -> Floats:
        """Returns g'(u). Except for tanh it is a central difference, so at a kink it is the mean of both sides."""
        drive = np.asarray(u, dtype=np.float64)
        if self.is_built_in and self.name == "tanh":
            # The slope is symmetric about u = 1/2, so the exponent can be kept negative, where it cannot overflow.
            exponential = np.exp(-np.abs(2.0 - 4.0 * drive))
            return (1.0 - self.g_min) * 4.0 * exponential / (1.0 + exponential) ** 2
        return _central_difference(self, drive, _difference_step(drive))

    def partial_derivatives(self, density: float) -> tuple[float, float]:
        """Returns dg/drho_s and dg/drho_l of a g(rho_s, rho_l), where both of its arguments equal `density`."""
        rho = np.array(density)
        step = np.array(_RELATIVE_STEP * (density or 1.0))
        dg_drho_s = _central_difference(lambda rho_s: self(rho_s, rho), rho, step)
        dg_drho_l = _central_difference(lambda rho_l: self(rho, rho_l), rho, step)
        return float(dg_drho_s), float(dg_drho_l)

    def is_continuous_at(self, *drives: float) -> bool:
        """Returns whether g has no jump at this point, along any of its arguments.

        A continuous g changes much less over a narrow interval than over a wide one, but a jump is the same in both.
        """
        point = np.array(drives)
        steps = np.diag(_difference_step(point))  # Each row moves one argument.

        def change_across(offsets: Floats) -> Floats:
            above = self(*(point + offsets).T)
            below = self(*(point - offsets).T)
            return np.abs(above - below)

        narrow_change = change_across(steps)
        wide_change = change_across(_WIDE_STEP_FACTOR * steps)
        tolerance = _NEGLIGIBLE_RELATIVE_JUMP * self(*point)
        return bool((narrow_change <= wide_change / 2 + tolerance).all())


def _difference_step(x: Floats) -> Floats:
    return _RELATIVE_STEP * np.maximum(1.0, np.abs(x))


def _central_difference(function: Callable[[Floats], Floats], x: Floats, step: Floats) -> Floats:
    return (function(x + step) - function(x - step)) / (2.0 * step)


@functools.cache
def _built_in_loop(name: str) -> Callable[[Floats, Floats], None]:
    """Returns a kernel that fills a flat array with a built-in g of another, which may be the same array."""
    response = getattr(built_in_responses, name)

    def apply(u: Floats, g: Floats) -> None:
        # If the two arrays are the same, the compiler vectorises the loop only when it names just one of them.
        if u.ctypes.data == g.ctypes.data:
            for i in range(len(g)):
                g[i] = response(g[i])
        else:
            for i in range(len(g)):
                g[i] = response(u[i])

    # The cache of compiled code goes by name, so each response needs its own.
    apply.__name__ = f"apply_{name}"
    apply.__qualname__ = apply.__name__
    return kernel(apply)


@formula
def _drive_of_counts(terms: CountTerms, n_short: int, n_long: int) -> Any:
    # AVX2 converts vectors of int32 to floats, but not vectors of int64.
    short_count = np.int32(n_short - terms.excluded_self)
    long_count = np.int32(n_long - terms.excluded_self)
    return terms.offset - terms.per_short * short_count + terms.per_long * long_count


@functools.cache
def _built_in_of_counts(name: str) -> CountsKernel:
    response = getattr(built_in_responses, name)

    def fill(terms: CountTerms, n_short: Counts, n_long: Counts, g: Floats, size: int) -> None:
        # Short separate loops let the CPU overlap the long chains of dependent instructions in each.
        for start in range(0, size, _PARTICLES_PER_BLOCK):
            stop = min(start + _PARTICLES_PER_BLOCK, size)
            block = g[start:stop]
            short_counts = n_short[start:stop]
            long_counts = n_long[start:stop]
            for i in range(len(block)):
                block[i] = _drive_of_counts(terms, short_counts[i], long_counts[i])
            for i in range(len(block)):
                block[i] = response(block[i]) * (1.0 - terms.g_min) + terms.g_min

    fill.__name__ = f"{name}_of_counts"
    fill.__qualname__ = fill.__name__
    return pinned(kernel(fill))


@functools.cache
def _built_in_c_function(name: str) -> Any:
    response = getattr(built_in_responses, name)

    def evaluate(u: float, _: float) -> float:
        return float(response(u))

    evaluate.__qualname__ = f"evaluate_{name}"
    return c_function(evaluate)
