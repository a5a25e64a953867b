"""The continuum solver on one core, against py-pde."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pde
from scipy import fft

import twoscale_mpi as ts
from benchmarks.timing import Table, seconds, simulation
from twoscale_mpi.model.neighbourhood import ball_transform

_END, _PEERS_STRETCH, _ERRORS_AT = 1e4, 60.0, 1000.0


class _Equation(pde.PDEBase):
    """py-pde's compiled Laplacian, with the convolution done by SciPy's FFT."""

    def __init__(self, grid: Any) -> None:
        super().__init__()
        k = 2 * np.pi * np.hypot(fft.fftfreq(256, 1 / 256)[:, None], fft.rfftfreq(256, 1 / 256))
        self._kernel = 3.9e-4 * ball_transform(k, 0.1, 2) - 4.3e-4 * ball_transform(k, 0.05, 2)
        self._laplacian = grid.make_operator("laplace", bc="periodic", backend="numba")

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        u = 1 + fft.irfft2(fft.rfft2(state.data) * self._kernel)
        return pde.ScalarField(state.grid, 1e-4 * self._laplacian(state.data / (1 + np.exp(2 - 4 * u))))


def _spots(end: float, **continuum: Any) -> ts.Simulation:
    running = simulation("spots", {"solver": "continuum", "time.end": end, "continuum": {"cells": 256} | continuum})
    running.run()
    return running


def _peer() -> Callable[[float], Any]:
    """py-pde's density at a given time, from our start."""
    grid = pde.CartesianGrid([(0, 1)] * 2, 256, periodic=True)
    equation, start = _Equation(grid), pde.ScalarField(grid, _spots(0).frame().density)

    def solve(end: float) -> Any:
        return equation.solve(start, end, dt=1 / 32, solver="euler", adaptive=False, backend="numpy", tracker=None).data

    np.testing.assert_allclose(solve(10), _spots(10, integrator="euler", dt=1 / 32).frame().density, rtol=1e-9)
    return solve


def against_py_pde() -> Table:
    peer = _peer()
    theirs = seconds(lambda: peer(_PEERS_STRETCH), 3) * _END / _PEERS_STRETCH
    ours = seconds(lambda: _spots(_END), 3)
    yield "`spots`, 256 x 256, to t = 1e4", "seconds", "over ours"
    yield "this code, set-up included", f"{ours:.2f}", "1"
    yield f"py-pde, Euler; timed to t = {_PEERS_STRETCH:g} and scaled up", f"{theirs:.0f}", f"{theirs / ours:.0f}"


def errors() -> Table:
    """Each code's own result, against our Euler steps extrapolated to dt = 0 on the same grid."""
    coarse, fine = (_spots(_ERRORS_AT, integrator="euler", dt=dt).frame().density for dt in (1 / 32, 1 / 64))
    yield "`spots`, 256 x 256", f"error at t = {_ERRORS_AT:g}"
    for name, density in (("this code", _spots(_ERRORS_AT).frame().density), ("py-pde, Euler", _peer()(_ERRORS_AT))):
        yield name, f"{np.abs(density - (2 * fine - coarse)).mean() / 1e4:.2%}"
