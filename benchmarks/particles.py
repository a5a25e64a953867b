"""The particle step on one core."""

import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import freud
import numba
import numpy as np
from scipy.spatial import cKDTree

from benchmarks.timing import Table, nanoseconds_per_particle, seconds, simulation
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.noise import WALK, fill_normal

RADII = (0.05, 0.1)


def _kd_tree(positions: Floats) -> list[Floats]:
    tree = cKDTree(positions, boxsize=1.0)
    return [tree.query_ball_point(positions, radius, return_length=True) for radius in RADII]


def _freud(positions: Floats) -> list[Floats]:
    points = np.pad(positions - 0.5, ((0, 0), (0, 1)))
    tree = freud.AABBQuery(freud.Box.square(1.0), points)
    # LocalDensity counts without storing the pairs; a diameter this small makes its weights 0 or 1.
    return [freud.density.LocalDensity(radius, 1e-9).compute(tree, points).num_neighbors for radius in RADII]


@numba.njit
def _cell_list(positions: Floats) -> Floats:
    """As one would first write it: cells of R_l, and every pair in the nine around."""
    cells = int(1 / RADII[1])
    home = (positions[:, 0] * cells).astype(np.int64) * cells + (positions[:, 1] * cells).astype(np.int64)
    order = np.argsort(home)
    starts, x, y = np.searchsorted(home[order], np.arange(cells * cells + 1)), positions[order, 0], positions[order, 1]
    counts = np.zeros((2, len(x)))
    for i in range(len(x)):
        short = long = 0
        for offset in range(9):
            column, row = home[order[i]] // cells + offset // 3 - 1, home[order[i]] % cells + offset % 3 - 1
            cell = column % cells * cells + row % cells
            for j in range(starts[cell], starts[cell + 1]):
                dx, dy = abs(x[i] - x[j]), abs(y[i] - y[j])
                square = min(dx, 1 - dx) ** 2 + min(dy, 1 - dy) ** 2
                short, long = short + (square <= RADII[0] ** 2), long + (square <= RADII[1] ** 2)
        counts[0, order[i]], counts[1, order[i]] = short, long
    return counts


def _lammps() -> float:
    """Nanoseconds per particle of its own loop, on the homogeneous case."""
    script = Path(__file__).with_name("model.lammps")
    words = ["lmp", "-in", str(script), "-var", "b", "3.5e-4", "-var", "c", "7e-4", "-var", "steps", "30"]
    with tempfile.TemporaryDirectory() as folder:
        log = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True, timeout=300).stdout
    return float(re.findall(r"Loop time of (\S+)", log)[0]) / 30 / 1e4 * 1e9


def against_peers() -> Table:
    """The counters get our positions, and their counts are checked against ours. LAMMPS makes its own start."""
    freud.parallel.set_num_threads(1)
    runs = [simulation("homogeneous", {"time.end": 10}), simulation("spots", {"time.end": 5000})]
    for running in runs:
        running.run()
    frames = [running.frame() for running in runs]
    ids, noise, state = np.arange(10**4), np.empty((2, 10**4)), np.ones(5 * 10**7)
    counters = {"SciPy cKDTree": _kd_tree, "freud": _freud, "plain Numba cell list": _cell_list}
    for count in counters.values():
        for frame in frames:
            wrong = np.mean(np.rint(count(frame.positions)) != [frame.n_short, frame.n_long])
            assert wrong <= (0.01 if count is _freud else 0), f"{count.__name__} disagrees"  # freud is float32

    def one_round() -> dict[str, list[float]]:
        steps = zip(runs, (512, 2048), strict=True)
        times = {"this code, whole step": [nanoseconds_per_particle(*each, repeats=1) for each in steps]}
        for name, count in counters.items():
            times[f"{name}, two counts"] = [1e5 * seconds(partial(count, frame.positions), 3) for frame in frames]
        if shutil.which("lmp"):
            times["LAMMPS, whole step"] = [_lammps()]
        times["floor: the noise alone"] = [1e5 * seconds(partial(fill_normal, 1, WALK, 0, ids, *noise), 50)] * 2
        times["floor: one pass over 40 bytes in memory"] = [100 * seconds(partial(np.negative, state, state), 1)] * 2
        return times

    rounds = [one_round() for _ in range(3)]  # in turns, so that a slow spell of the machine favours nobody
    best = {name: np.min([times[name] for times in rounds], axis=0) for name in rounds[0]}
    yield "ns per particle", "`homogeneous`", "over ours", "`spots` after t = 5000", "over ours"
    for name, times in best.items():
        pairs = zip(times, best["this code, whole step"], strict=False)
        yield name, *[*(text for time, own in pairs for text in (f"{time:,.1f}", f"{time / own:.3g}")), "", ""][:4]


def density_and_size() -> Table:
    """The homogeneous case, with b and c scaled so that it stays the same system at a higher density."""
    yield "particles", "density", "ns per particle", "over the first row"
    first = 0.0
    for count, factor, steps in ((10**5, 1, 256), (10**5, 10, 64), (10**6, 100, 3), (10**7, 1, 32)):
        model = {"b": 3.5e-4 / factor, "c": 7e-4 / factor}
        running = simulation(
            "homogeneous", {"domain.N": count, "domain.L": (count / factor / 1e4) ** 0.5, "model": model}
        )
        time = nanoseconds_per_particle(running, steps, repeats=1 if count == 10**7 else 3)
        first = first or time
        yield f"{count:.0e}", f"{factor}x", f"{time:,.1f}", f"{time / first:.2f}"
