"""What is measured during a run, by all ranks, on the state in memory."""

import math
from typing import Any

import numpy as np

from twoscale_mpi.analysis.structure import Modes, Structure
from twoscale_mpi.case.schema import Case
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Snapshot, Source
from twoscale_mpi.storage.piece import row_ranges

# The median of g comes from a histogram of log10 g, so it is good to about 1%.
_LOWEST_LOG, _HIGHEST_LOG, _BINS_PER_DECADE = -60, 4, 100


def modes_of(case: Case) -> Modes:
    return Modes(case.domain.box, case.model.R_s, case.grid if case.solver == "continuum" else None)


def observe(team: Team, case: Case, snapshot: Snapshot, first: Source | None) -> dict[str, Any]:
    """One record for the journal. `first` is the stored state at t = 0, if there is one. Collective."""
    columns, record = snapshot.columns, dict[str, Any](time=snapshot.time, step=snapshot.step)
    if case.solver == "particles":
        for name in ("n_short", "n_long"):
            record[f"mean_{name}"] = float(team.sum(columns[name].rows().sum(dtype=np.int64))) / case.population
        record |= _mobility(team, columns["mobility"].rows(), None)
        state = columns["positions"].rows()
        record["msd"] = None if snapshot.step else 0.0
        if first:
            record["msd"] = _squared_displacement(team, case, snapshot, state, first) / case.population
    else:
        state = columns["density"].rows()
        record |= _density(team, case, state) | _mobility(team, columns["mobility"].rows(), state)
    structure = modes_of(case).measure([(snapshot.block[0], state)], team)
    record |= {"k_peak": structure.peak().k, "S_peak": float(structure.S.max())}
    return record | {name: getattr(structure, name).tolist() for name in ("power", "amplitude", "k_weighted")}


def recorded_structure(modes: Modes, record: dict[str, Any]) -> Structure:
    power, amplitude, k_weighted = (np.array(record[name]) for name in ("power", "amplitude", "k_weighted"))
    return Structure(modes.width, modes.per_shell, power, amplitude, k_weighted, "msd" in record)


def _mobility(team: Team, g: Floats, mass: Floats | None) -> dict[str, float]:
    """Over organisms, so a cell counts by its mass."""
    bins = (_HIGHEST_LOG - _LOWEST_LOG) * _BINS_PER_DECADE
    histogram, weighted = np.zeros(bins + 1), 0.0
    for start, stop in row_ranges(g.shape, 0, len(g)):
        values, weights = g[start:stop].ravel(), None if mass is None else mass[start:stop].ravel()
        logs = np.log10(np.clip(values, 10.0**_LOWEST_LOG, 10.0**_HIGHEST_LOG))
        histogram += np.bincount(np.rint((logs - _LOWEST_LOG) * _BINS_PER_DECADE).astype(np.intp), weights, bins + 1)
        weighted += float(np.sum(values if weights is None else values * weights))
    cumulative = np.cumsum(team.sum(histogram))
    middle = int(np.searchsorted(cumulative, cumulative[-1] / 2))
    return {
        "mean_mobility": float(team.sum(weighted) / cumulative[-1]),
        "median_mobility": 10.0 ** (_LOWEST_LOG + middle / _BINS_PER_DECADE) if middle else 0.0,
    }


def _density(team: Team, case: Case, rho: Floats) -> dict[str, float]:
    cells = math.prod(case.grid)
    mean = float(team.sum(rho.sum())) / cells
    squares = sum(np.square(rho[start:stop] - mean).sum() for start, stop in row_ranges(rho.shape, 0, len(rho)))
    return {
        "mass": mean * case.domain.volume,
        "min_density": float(team.min(rho.min(initial=math.inf))),
        "max_density": float(team.max(rho.max(initial=0.0))),
        "contrast": math.sqrt(team.sum(float(squares)) / cells) / mean,
    }


def _squared_displacement(team: Team, case: Case, snapshot: Snapshot, positions: Floats, first: Source) -> float:
    images, offset, total = snapshot.columns["images"].rows(), snapshot.block[0], 0.0
    with team.together():
        for start, stop in row_ranges(positions.shape, 0, len(positions)):
            moved = positions[start:stop] - first.read("positions", offset + start, offset + stop)
            total += float(np.square(moved + images[start:stop] * case.domain.box).sum())
    return float(team.sum(total))
