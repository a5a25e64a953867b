"""The arrays of one rank, in one tuple that kernels can pass on.

Kernels are compiled for this tuple's layout. The compile cache follows edits only to files that name `numerics.jit`,
as this sentence does.

A ghost is a rank's copy of a nearby particle that another rank owns.

A slot is a particle's place in the arrays of `cell_list`. Its `hot` record has what a neighbour's jump needs, and its
`cold` record has the rest.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Counts, Ids
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import SLOTS_PER_MASK, VECTOR_WIDTH, DynamicCellList
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rates import Rates
from twoscale_mpi.solvers.particles.neighbours.kernel_sums import PairWeights
from twoscale_mpi.solvers.particles.sensing import Sensing


class LocalState(NamedTuple):
    """A rank's particles, its own and its ghosts, with their rates.

    A particle's counts are of the neighbours that this rank stores. They are thus too low within R_l of the ends of
    the local columns, where the rank lets no particle jump.
    """

    grid: CellGrid
    cells: DynamicCellList
    rates: Rates
    weights: PairWeights | None  # It is None for the top-hat, whose event loop is compiled without the other's code.
    own_weight: int
    # Kernels cannot allocate, so the search for neighbours works in these arrays.
    slot_ranges: Ids  # Each row is a start and a stop.
    candidate_masks: Ids  # Each row is a slot, and a mask with one bit for each of the 64 slots from there on.
    sum_changes: Counts  # A row for each radius holds the changes in one vector of slots.


def make_local_state(grid: CellGrid, cells: DynamicCellList, rates: Rates, sensing: Sensing) -> LocalState:
    # A search covers at most two ranges of slots in a column, and each range may end in a mask that is not full.
    max_ranges = 2 * grid.local_columns + 2
    max_masks = max_ranges + len(cells.hot) // SLOTS_PER_MASK
    return LocalState(
        grid=grid,
        cells=cells,
        rates=rates,
        weights=sensing.weights,
        own_weight=sensing.own_weight,
        slot_ranges=np.empty((max_ranges, 2), np.int64),
        candidate_masks=np.empty((max_masks, 2), np.int64),
        sum_changes=np.empty((2, VECTOR_WIDTH), np.int32),
    )


def is_smooth(state: LocalState, *_: object) -> bool:
    """Returns which of its two sets of types a kernel has, given its arguments."""
    return state.weights is not None
