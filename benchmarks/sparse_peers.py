"""python sparse_peers.py SYSTEM.npy: times each sparse solver that this Python has, and prints JSON.

The system is (screening - Laplacian) z = source on a periodic grid. This file imports nothing of the project, so
that it also runs under a system's Python, where PETSc usually is.
"""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

REDUCTION = 1e-3  # of the residual; about what a step needs
Solve = Callable[[Any, Any], Any]


def matrix(screening: Any) -> Any:
    across, along = (
        sparse.diags([-1, -1, 2, -1, -1], [1 - n, -1, 0, 1, n - 1], (n, n), dtype=float) for n in screening.shape
    )
    return (sparse.kronsum(along, across) + sparse.diags(screening.ravel())).tocsr()


def _superlu(system: Any, source: Any) -> Any:
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(system.tocsc(), **options).solve(source)


def _solvers() -> Iterator[tuple[str, Solve]]:
    yield "SciPy's SuperLU", _superlu
    with contextlib.suppress(ImportError):
        import pyamg

        yield (
            "PyAMG, Ruge-Stuben with CG",
            lambda system, source: pyamg.ruge_stuben_solver(system).solve(source, tol=REDUCTION, accel="cg"),
        )
    with contextlib.suppress(ImportError):
        from petsc4py import PETSc

        def with_petsc(preconditioner: str) -> Solve:
            def solve(system: Any, source: Any) -> Any:
                solver, z = PETSc.KSP().create(), np.zeros_like(source)
                solver.setOperators(
                    PETSc.Mat().createAIJ(system.shape, csr=(system.indptr, system.indices, system.data))
                )
                solver.setType("cg")
                solver.getPC().setType(preconditioner)
                solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
                solver.setTolerances(rtol=REDUCTION)
                solver.solve(PETSc.Vec().createWithArray(source), PETSc.Vec().createWithArray(z))
                return z

            return solve

        yield "PETSc's GAMG with CG", with_petsc("gamg")
        yield "hypre's BoomerAMG with CG, through PETSc", with_petsc("hypre")
        yield "PETSc's incomplete Cholesky with CG", with_petsc("icc")


def measure(solve: Solve, system: Any, source: Any) -> tuple[float, float]:
    """The fastest of three solves, set-up included, since the matrix changes at each step; and the residual left."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        z = solve(system, source)
        times.append(time.perf_counter() - started)
    return min(times), float(np.linalg.norm(source - system @ z) / np.linalg.norm(source))


if __name__ == "__main__":
    screening, source = np.load(sys.argv[1])
    print(json.dumps({name: measure(solve, matrix(screening), source.ravel()) for name, solve in _solvers()}))
