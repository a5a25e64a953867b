"""The journal: a list of the moves that a rank has made, which other ranks replay on their copies of the particles.

A move is one particle's net displacement in one phase of a round, however many jumps that took. Replaying
moves both updates a rank's ghosts and brings in the particles that migrate to it.

A slot is a particle's place in the arrays of `cell_list`. Its `hot` record has what a neighbour's jump needs, and its
`cold` record has the rest.
"""

import math
from collections.abc import Sequence

import numpy as np

from twoscale_mpi.numerics.jit import kernel, pinned, pinned_by
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid, local_column_at
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import Records, cell_at, find_slot, transit_slot
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.local_state import LocalState, is_smooth
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.moves import (
    move_particle_out_of_line,
    start_waiting,
    stop_waiting,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rates import WAITING_FLAG

# Every field is a float64, so that moves can be sent as an array of floats. Checkpoints store them in this order.
MOVE_FIELDS = np.dtype(
    [
        ("id", "f8"),
        ("old_x", "f8"),
        ("old_y", "f8"),
        ("new_x", "f8"),
        ("new_y", "f8"),
        ("image_x", "f8"),
        ("image_y", "f8"),
        ("waiting_since", "f8"),  # It is NaN unless the particle is waiting after the move.
    ]
)


def moves_touching(grids: Sequence[CellGrid], moves: Records) -> list[Records]:
    """Returns, for each grid, the moves that start or end in its local columns. They may be other ranks' grids."""
    selected = np.empty((len(grids), len(moves)), MOVE_FIELDS)
    return [batch[: _select_moves(grid, moves, batch)] for grid, batch in zip(grids, selected, strict=True)]


@pinned
@kernel
def _select_moves(grid: CellGrid, moves: Records, selected: Records) -> int:
    count = 0
    for move in moves:
        if min(local_column_at(grid, move.old_x), local_column_at(grid, move.new_x)) < grid.local_columns:
            selected[count] = move
            count += 1
    return count


@pinned_by(is_smooth)
@kernel
def replay(state: LocalState, moves: Records) -> None:
    """Applies moves that touch the local columns. The cell list must have a hole for each particle that enters."""
    grid = state.grid
    cells = state.cells
    transit = transit_slot(cells)
    for move in moves:
        if local_column_at(grid, move.old_x) < grid.local_columns:
            slot = find_slot(cells, cell_at(grid, move.old_x, move.old_y), int(move.id))
            if cells.hot[slot].exponent >= WAITING_FLAG:
                stop_waiting(state, slot)
        else:
            # The particle is new to this rank, so it starts with only itself in its counts.
            slot = transit
            cells.cold[slot].id = int(move.id)
            cells.hot[slot].n_short = state.own_weight
            cells.hot[slot].n_long = state.own_weight
        cells.cold[slot].image_x = int(move.image_x)
        cells.cold[slot].image_y = int(move.image_y)
        slot = move_particle_out_of_line(state, slot, move.new_x, move.new_y)
        if slot != transit and not math.isnan(move.waiting_since):
            start_waiting(state, slot, move.waiting_since)
