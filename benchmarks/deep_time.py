"""The continuum at long times: against NumPy's Euler steps, by size and ranks, and against sparse solvers."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import sparse_peers
from benchmarks.timing import Table, seconds, simulation
from benchmarks.whole_jobs import in_a_job
from twoscale_mpi.model.neighbourhood import ball_transform
from twoscale_mpi.numerics.arrays import Singles
from twoscale_mpi.numerics.clock import Goal
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.continuum.implicit.gmres import Gmres
from twoscale_mpi.solvers.continuum.implicit.multigrid import Multigrid

_CONTINUUM = {"solver": "continuum"}
_OURS = "This code's multigrid and GMRES"
_EULER_DT, _PATTERN_TIME = 1 / 32, 1e6


def _baseline() -> float:
    """Seconds for a unit of time by plain Euler steps, at their best."""
    np.ones(2**21).sum()  # once a large array has been freed, the allocator keeps its pages
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(256, 1 / 256)[:, None], np.fft.rfftfreq(256, 1 / 256))
    kernel = 3.9e-4 * ball_transform(k, 0.1, 2) - 4.3e-4 * ball_transform(k, 0.05, 2)
    rho = simulation("spots", _CONTINUUM).frame().density

    def unit_of_time() -> None:
        for _ in range(round(1 / _EULER_DT)):
            w = rho / (1 + np.exp(2 - 4 * (1 + np.fft.irfft2(np.fft.rfft2(rho) * kernel))))
            around = np.roll(w, 1, 0) + np.roll(w, -1, 0) + np.roll(w, 1, 1) + np.roll(w, -1, 1)
            rho[...] += _EULER_DT * 1e-4 * 256**2 * (around - 4 * w)

    return seconds(unit_of_time, 12)


def costs() -> Table:
    yield "`spots`, 256 x 256", "seconds", "the baseline's seconds for t = 1", "cost"
    simulation("spots", _CONTINUUM | {"time.end": 1e6, "domain.L": 0.25}).run()  # compiles
    for name, settings, repeats in (
        ("to t = 1e4, explicit alone", {"time.end": 1e4, "continuum.integrator": "explicit"}, 3),
        ("to t = 1e4", {"time.end": 1e4}, 3),
        ("to 1e8", {"time.end": 1e8}, 2),
        ("to 1e30", {"time.end": 1e30}, 1),
        ("g_min = 1e-3, to 1e9", {"time.end": 1e9, "model.g_min": 1e-3}, 1),
    ):
        before = _baseline()
        ours = seconds(lambda settings=settings: simulation("spots", _CONTINUUM | settings).run(), repeats)
        theirs = min(before, _baseline())
        yield name, f"{ours:.2f}", f"{theirs:.4f}", f"{ours / theirs:,.0f}"


def _pattern() -> tuple[np.ndarray, np.ndarray]:
    formed = simulation("spots", _CONTINUUM | {"time.end": _PATTERN_TIME})
    formed.run()
    return formed.frame().density, formed.frame().mobility


def time_implicit_steps(path: str, side: int, steps: int) -> float:
    """Seconds a step, once they have their full length, from a pattern as it is at `_PATTERN_TIME`."""
    start = {"domain.L": side, "initial.kind": "file", "initial.path": path, "time.end": 1e30}
    solver = simulation("spots", _CONTINUUM | start)._loop.solver
    solver._restart({"is_implicit": True, "next_dt": 1e3, "elapsed": _PATTERN_TIME, "explicit_dt": 1.0})
    solver.advance(Goal.at(1e30), 6)
    return seconds(lambda: solver.advance(Goal.at(1e30), steps), 1) / steps


def step_sizes() -> Table:
    yield "an implicit step", "ns per cell", "ratio"
    with tempfile.TemporaryDirectory() as folder:
        density = _pattern()[0]
        for side in (1, 8):
            np.save(f"{folder}/{side}.npy", np.tile(density, (side, side)))
        jobs = [(1, 1), (1, 8), (2, 8)]
        tries = [
            [
                in_a_job(ranks, "deep_time:time_implicit_steps", f"{folder}/{side}.npy", side, 5) / side**2
                for ranks, side in jobs
            ]
            for _ in range(2)
        ]
    small, large, shared = np.min(tries, axis=0) * 1e9 / 256**2
    yield "256 x 256", f"{small:.0f}", ""
    yield "2048 x 2048, and over the last", f"{large:.0f}", f"{large / small:.2f}"
    yield "the same on 2 ranks, and the speed-up", f"{shared:.0f}", f"{large / shared:.2f}"


def _ours(screening: np.ndarray, source: np.ndarray) -> tuple[float, float]:
    """As `sparse_peers.measure`, by our multigrid under our GMRES, until the true residual is as small."""
    slab = RowSlab(Team(), source.shape, 0)
    multigrid, gmres, system = Multigrid(slab, (1.0, 1.0)), Gmres(slab, 20), sparse_peers.matrix(screening)
    gmres.weights[...], single = 1.0, system.astype(np.float32)

    is_screening_new = True

    def cycled(vector: Singles) -> Singles:
        nonlocal is_screening_new
        multigrid.source[...] = vector
        multigrid.cycle(is_screening_new)
        is_screening_new = False
        return multigrid.z.ravel()

    def solve(_: object, given: np.ndarray) -> Singles:
        nonlocal is_screening_new
        multigrid.screening[...], gmres.source.flat = screening, given
        is_screening_new = True
        found, _ = gmres.solve(lambda z, out: np.copyto(out.reshape(-1), single @ cycled(z)), sparse_peers.REDUCTION)
        return cycled(found)

    return sparse_peers.measure(solve, system, source.ravel())


def against_sparse_solvers() -> Table:
    """With g frozen. $TWOSCALE_PEER_PYTHONS lists other Pythons to look for PETSc and PyAMG in, with colons between."""
    density, mobility = _pattern()
    r = 0.03 * _PATTERN_TIME * 1e-4 * 256**2
    w, screening = r * mobility * density, np.minimum(1 / (r * mobility), 1e7)
    source = sum(np.roll(w, shift, axis) - w for shift in (1, -1) for axis in (0, 1))
    found = {_OURS: _ours(screening, source)}
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "system.npy"), [screening, source])
        for python in filter(None, [sys.executable, *os.environ.get("TWOSCALE_PEER_PYTHONS", "").split(":")]):
            done = subprocess.run([python, sparse_peers.__file__, path], capture_output=True, check=True, timeout=600)
            found = json.loads(done.stdout) | found
    ours = found[_OURS][0]
    yield "one linear solve, 256 x 256", "ms", "over ours", "residual left"
    for name, (took, left) in sorted(found.items(), key=lambda item: item[1][0]):
        yield name, f"{1e3 * took:.1f}", f"{took / ours:.0f}", f"{left:.0e}"
