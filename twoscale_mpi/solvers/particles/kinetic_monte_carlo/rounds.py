"""What the event loop of `sublattice` takes and gives in one round: its settings, its random numbers and its tally.

A round runs every block once. A look is a request for the state at a time inside the window, which must not change
the run's path; the jumps up to that time are recorded separately for it.

Random numbers are counter-based: the nth draw of a block depends only on the seed, the round, the block and n. It is
thus the same whichever rank runs the block.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.elementary import log
from twoscale_mpi.numerics.jit import helper, stay_out_of_line, subroutine
from twoscale_mpi.numerics.noise import JUMP_CHOICES, JUMP_LENGTHS, fill_normal, fill_uniform
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import Records
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.journal import MOVE_FIELDS
from twoscale_mpi.solvers.particles.walls import Walls

NO_LOOK = -1.0  # Every jump comes after this time.
NO_ID = -1

_DRAWS_PER_BATCH = 32  # Random numbers are made in batches, which vectorises.
_DRAW_BITS = 36  # The low bits of a counter number the draw, and the high bits the block.
# These are the rows of `Workspace.random_batches`.
_EXPONENTIAL, _UNIFORM, _NORMAL_X, _NORMAL_Y = range(4)


class Round(NamedTuple):
    """The settings of one round. Times are in units of dt, and count from the start of the window."""

    seed: int
    number: int  # It counts the rounds of the whole run.
    opens_window: bool
    bands: int  # It is either the grid's number, or 1 for a round that makes no cuts along y.
    window_length: float
    look_time: float  # It is `NO_LOOK` if there is no look in this window.
    jump_deviation: float  # This is the standard deviation of a jump along one axis.
    max_jumps: int  # A box that is a single strip ends its window early after this many.


class Tally(NamedTuple):
    """The events of one round. Kernels count them in a record with the same fields."""

    jumps: int
    jumps_before_look: int
    particles_moved: int  # These are counted only in the round that opens a window.
    waits_started: int
    waits_ended: int
    failures: int  # It is nonzero if the response has given an invalid g.
    # The rest have a meaning only on one rank, and not in a sum over the ranks.
    failed_n_short: int
    failed_n_long: int
    journal_rows: int


_TALLY_FIELDS = np.dtype([(name, "i8") for name in Tally._fields])


class Workspace(NamedTuple):
    """The walls, and the arrays that the event loop writes, apart from the state itself."""

    walls: Walls
    journal: Records
    # This has the journal's rows as they were at the time of the look, with `NO_ID` if the first jump came later.
    look_journal: Records
    tally: Records  # It has one element.
    jumps_by_column: NDArray[np.int64]  # A block's jumps are added at its first column, for load balancing.
    block_trees: Ids  # These are the numbers of the sum trees in the block that is running.
    random_batches: Floats
    random_counters: Ids


def make_workspace(grid: CellGrid, walls: Walls, slots: int) -> Workspace:
    """Returns a workspace for a cell list with this many slots."""
    return Workspace(
        walls=walls,
        journal=_empty_journal(slots),
        look_journal=_empty_journal(slots),
        tally=np.zeros(1, _TALLY_FIELDS),
        jumps_by_column=np.zeros(grid.columns, np.int64),
        block_trees=np.zeros(grid.columns_per_strip * grid.segments, np.int64),
        random_batches=np.zeros((4, _DRAWS_PER_BATCH)),
        random_counters=np.zeros(_DRAWS_PER_BATCH, np.int64),
    )


def with_new_journals(workspace: Workspace, slots: int) -> Workspace:
    """Returns the same workspace with empty journals, for a cell list that now has this many slots."""
    return workspace._replace(journal=_empty_journal(slots), look_journal=_empty_journal(slots))


def _empty_journal(slots: int) -> Records:
    # There is room for every particle to move, but the pages that are never written take no memory.
    return np.empty(slots + 1, MOVE_FIELDS)


@helper
def draw_exponential_and_uniform(workspace: Workspace, this_round: Round, block: int, n: int) -> tuple[float, float]:
    """Returns a block's nth exponential of mean 1, and its nth uniform on [0, 1). n must count up from 0."""
    batches = workspace.random_batches
    index = n % _DRAWS_PER_BATCH
    if index == 0:
        counters = workspace.random_counters
        _refill_batches(batches, counters, this_round.seed, this_round.number, block, n, wants_normals=False)
    return batches[_EXPONENTIAL, index], batches[_UNIFORM, index]


@helper
def draw_normal_pair(workspace: Workspace, this_round: Round, block: int, n: int) -> tuple[float, float]:
    """Returns a block's nth pair of standard normals. n must count up from 0."""
    batches = workspace.random_batches
    index = n % _DRAWS_PER_BATCH
    if index == 0:
        counters = workspace.random_counters
        _refill_batches(batches, counters, this_round.seed, this_round.number, block, n, wants_normals=True)
    return batches[_NORMAL_X, index], batches[_NORMAL_Y, index]


@subroutine
def _refill_batches(
    batches: Floats, counters: Ids, seed: int, round_number: int, block: int, first_draw: int, wants_normals: bool
) -> None:
    """Refills either the two batches of normals, or those of exponentials and uniforms."""
    stay_out_of_line()
    for n in range(_DRAWS_PER_BATCH):
        counters[n] = (block << _DRAW_BITS) + first_draw + n
    if wants_normals:
        fill_normal(seed, JUMP_LENGTHS, round_number, counters, batches[_NORMAL_X], batches[_NORMAL_Y])
    else:
        exponentials = batches[_EXPONENTIAL]
        fill_uniform(seed, JUMP_CHOICES, round_number, counters, exponentials, batches[_UNIFORM])
        for n in range(_DRAWS_PER_BATCH):
            exponentials[n] = -log(1.0 - exponentials[n])
