"""The observables: the numbers that are measured during a run, by all ranks, on the state in memory.

To add one, write a function with `@observable`. It is then recorded, tabulated and can be plotted by its name.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.analysis.observed_state import ObservedState, records_clusters
from twoscale_mpi.analysis.spectra.peaks import peak_wavenumber
from twoscale_mpi.analysis.spectra.records import record_of_shells
from twoscale_mpi.case.schema import Case
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.protocol import Snapshot
from twoscale_mpi.state.kinds import DENSITY, PARTICLES, Kind
from twoscale_mpi.storage.state_file import StateFile

Measurement = Callable[[ObservedState], float | None]


class Observable(NamedTuple):
    """One recorded number.

    Attributes:
        label: The text for the axis of a plot.
        only: The one kind of state that has it, or None if both kinds do.
        is_wanted: Returns whether a run of this case records it.
    """

    measure: Measurement
    label: str
    only: Kind | None
    is_wanted: Callable[[Case], bool]


OBSERVABLES: dict[str, Observable] = {}


def observable(
    label: str, only: Kind | None = None, when: Callable[[Case], bool] = lambda _: True
) -> Callable[[Measurement], Measurement]:
    """Registers a function under its own name. It runs on every rank, and must return the same value on each."""

    def register(function: Measurement) -> Measurement:
        OBSERVABLES[function.__name__] = Observable(function, label, only, when)
        return function

    return register


def observe(team: Team, case: Case, snapshot: Snapshot, initial_state: StateFile | None) -> dict[str, Any]:
    """Returns one record for the run's journal: the observables and the structure factor. This is collective."""
    state = ObservedState(team, case, snapshot, initial_state)
    record: dict[str, Any] = {"time": snapshot.time, "step": snapshot.step}
    for name, definition in OBSERVABLES.items():
        if definition.only in (None, case.kind) and definition.is_wanted(case):
            value = definition.measure(state)
            record[name] = None if value is None else float(value)
    return record | record_of_shells(state.shells, state.outline)


def _mean_count(state: ObservedState, column: str) -> float:
    return float(state.team.sum(state.rows(column).sum(dtype=np.int64))) / state.case.population


@observable("mean number within $R_s$", only=PARTICLES)
def mean_n_short(state: ObservedState) -> float:
    return _mean_count(state, "n_short")


@observable("mean number within $R_l$", only=PARTICLES)
def mean_n_long(state: ObservedState) -> float:
    return _mean_count(state, "n_long")


@observable("mass", only=DENSITY)
def mass(state: ObservedState) -> float:
    share_inside = state.cell_count / math.prod(state.case.grid)
    return state.mean_density * share_inside * math.prod(state.case.domain.box)


@observable("minimum density", only=DENSITY)
def min_density(state: ObservedState) -> float:
    minima = (chunk.min(initial=math.inf) for chunk in state.densities_inside())
    return float(state.team.min(min(minima, default=math.inf)))


@observable("maximum density", only=DENSITY)
def max_density(state: ObservedState) -> float:
    return float(state.team.max(state.positions_or_density.max(initial=0.0)))


@observable(r"contrast, std($\rho$) / mean($\rho$)", only=DENSITY)
def contrast(state: ObservedState) -> float:
    mean = state.mean_density
    sum_of_squares = sum((float(np.square(chunk - mean).sum()) for chunk in state.densities_inside()), 0.0)
    variance = state.team.sum(sum_of_squares) / state.cell_count
    return math.sqrt(variance) / mean


@observable("mean mobility $g$")
def mean_mobility(state: ObservedState) -> float:
    return state.mobility_statistics.mean


@observable("median mobility $g$")
def median_mobility(state: ObservedState) -> float:
    return state.mobility_statistics.median


@observable("mean squared displacement", only=PARTICLES)
def msd(state: ObservedState) -> float | None:
    """Returns the mean squared displacement since t = 0, or None if the first frame has been deleted."""
    if state.initial_state is None:
        return 0.0 if state.snapshot.time == 0 else None
    sum_of_squares = 0.0
    for batch, positions in state.position_batches():
        images = batch.columns["images"].rows()
        first_own_row, _ = batch.block
        for first_row, initial_positions in state.initial_state.read_block(state.team, "positions", batch.block):
            start = first_row - first_own_row
            rows = slice(start, start + len(initial_positions))
            displacements = positions[rows] - initial_positions + images[rows] * state.case.domain.box
            sum_of_squares += float(np.square(displacements).sum())
    return float(state.team.sum(sum_of_squares)) / state.case.population


@observable("number of clusters", when=records_clusters)
def clusters(state: ObservedState) -> int:
    return state.cluster_statistics.cluster_count


@observable("hollowness (0 filled, 1 empty)", when=records_clusters)
def hollowness(state: ObservedState) -> float | None:
    return state.cluster_statistics.hollowness


@observable("wavenumber of the peak")
def k_peak(state: ObservedState) -> float:
    return peak_wavenumber(state.shells)


@observable("height of the peak of S(k)")
def S_peak(state: ObservedState) -> float:
    """Returns the highest value of the public `Structure.S`, which starts at shell 1."""
    return float(state.shells.S[1:].max())
