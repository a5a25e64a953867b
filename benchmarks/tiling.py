"""Large formed patterns, made by laying copies of `spots` at t = 1000 side by side."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

import twoscale_mpi as ts
from benchmarks.timing import simulation


@functools.cache
def _formed_spots(solver: str) -> ts.Frame:
    integrator = {"particles.integrator": "jumps"} if solver == "particles" else {}
    running = simulation("spots", {"solver": solver, "time.end": 1000} | integrator)
    running.run()
    return running.frame()


def tiled_start(folder: str | Path, solver: str, tiles: tuple[int, int]) -> dict[str, Any]:
    """Saves the pattern, repeated along x and y, and returns the settings that start a run from it."""
    frame = _formed_spots(solver)
    path = Path(folder, f"{solver}-{tiles[0]}x{tiles[1]}.npy")
    if solver == "particles":
        corners = np.indices(tiles).reshape(2, -1).T
        np.save(path, (frame.positions + corners[:, None]).reshape(-1, 2))
    else:
        np.save(path, np.tile(frame.density, tiles))
    return {"solver": solver, "domain.L": list(tiles), "initial.kind": "file", "initial.path": str(path)}
