"""The event loop: Gillespie's direct method, made parallel by the synchronous sublattice algorithm.

A round cuts the box into blocks, as `blocks` describes. The blocks of one phase form a sublattice. They cannot affect
each other, so any rank can run them in any order. A round runs the phases one after another.

Time advances in windows. In the first round of a window, each block runs Gillespie's method for the whole window,
while the particles outside it stand still. A particle that jumps out of its block waits where it lands, and keeps the
time that it has reached. In further rounds only the waiting particles jump, until each has reached the window's end.
The one approximation is that a particle sees those across a cut up to a window early or late.

Times here are in units of dt, and count from the start of the window. In these units a particle's jump rate is its
mobility g. A rank's slab is the range of columns of cells that it owns. `rates` explains weights, bounds and trees,
`cell_list` slots and their hot and cold records, `rounds` the tally and looks, and `journal` the record of moves that
other ranks replay.

Source: the SPPARKS manual, https://spparks.github.io/doc/sector.html, describes the sublattice algorithm, after Shim
and Amar, Phys. Rev. B 71, 125432 (2005). The random cuts and the waiting are not part of that description.
"""

from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Ids
from twoscale_mpi.numerics.jit import helper, kernel, pinned_by, unsigned
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.blocks import PERIOD, Block, block_at, draw_cuts, is_inside
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import local_column
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import transit_slot
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.local_state import LocalState, is_smooth
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.moves import (
    move_particle,
    move_particle_out_of_line,
    start_waiting,
    stop_waiting,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rates import (
    MAX_VALID_WEIGHT,
    NO_SLOT,
    WAITING_FLAG,
    mobility,
    select_particle,
    tree_weight,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rounds import (
    NO_ID,
    Round,
    Workspace,
    draw_exponential_and_uniform,
    draw_normal_pair,
)
from twoscale_mpi.solvers.particles.walls import confined, has_outline, traced

Move = Any  # It is a record of `journal.MOVE_FIELDS`. Writing to it changes the journal.


@pinned_by(is_smooth)
@kernel
def run_phases(
    state: LocalState,
    workspace: Workspace,
    this_round: Round,
    slab: tuple[int, int],
    first_phase: int,
    stop_phase: int,
) -> float:
    """Runs the blocks of these phases that start in a slab of columns. The journal keeps only the last phase's moves.

    Returns:
        The length of the window, which is less than was asked for if `max_jumps` has ended it.
    """
    grid = state.grid
    tally = workspace.tally[0]
    slab_start, slab_stop = slab
    window_length = this_round.window_length
    cuts = draw_cuts(grid, this_round)
    for phase in range(first_phase, stop_phase):
        tally.journal_rows = 0
        for band in range(phase // PERIOD, this_round.bands, PERIOD):
            for strip in range(phase % PERIOD, grid.strips, PERIOD):
                block = block_at(grid, this_round.bands, cuts, band, strip)
                if not slab_start <= block.first_column < slab_stop:
                    continue
                if this_round.opens_window:
                    jumps, window_length = _run_gillespie(state, workspace, this_round, block)
                else:
                    jumps = _run_waiting_particles(state, workspace, this_round, block)
                tally.jumps += jumps
                workspace.jumps_by_column[block.first_column] += jumps
        if this_round.opens_window:
            tally.particles_moved += tally.journal_rows
    return window_length


@helper
def _list_trees(state: LocalState, workspace: Workspace, block: Block) -> int:
    """Writes the numbers of a block's sum trees to `workspace.block_trees`, and returns how many there are."""
    grid = state.grid
    count = 0
    for column in range(block.first_column, block.first_column + block.columns):
        for segment in range(block.first_segment, block.first_segment + block.segments):
            wrapped_segment = segment - grid.segments if segment >= grid.segments else segment
            workspace.block_trees[count] = local_column(grid, column) * grid.segments + wrapped_segment
            count += 1
    return count


@helper
def _run_gillespie(state: LocalState, workspace: Workspace, this_round: Round, block: Block) -> tuple[int, float]:
    """Runs a block from the start of the window. Returns the number of jumps, and the time that it has reached."""
    min_bound = state.rates.law.min_bound
    trees = workspace.block_trees[: _list_trees(state, workspace, block)]
    time = 0.0
    proposals = 0
    jumps = 0
    while jumps < this_round.max_jumps:
        total_weight = _total_weight(state, trees)
        exponential, fraction = draw_exponential_and_uniform(workspace, this_round, block.number, proposals)
        proposals += 1
        time += exponential / (total_weight * min_bound)
        if not time < this_round.window_length:  # An empty block gives infinity or NaN, and ends here too.
            return jumps, this_round.window_length
        tree, target = _select_tree(state, trees, fraction * total_weight)
        slot, remainder = select_particle(state.rates, state.cells, tree, target)
        if slot == NO_SLOT:  # Round-off took the target past every particle, so the proposal is rejected.
            continue
        g = _checked_mobility(state, workspace, unsigned(slot))
        if workspace.tally[0].failures:
            break
        # The remainder is uniform up to the particle's weight, so this accepts with the probability g / bound.
        if remainder * min_bound < g:
            move = _draw_jump(state, workspace, this_round, block, jumps, unsigned(slot), time)
            new_slot = move_particle(state, unsigned(slot), move.new_x, move.new_y)
            if not is_inside(state.grid, block, move.new_x, move.new_y):
                _record_wait(state, workspace, new_slot, move, time)
            jumps += 1
    return jumps, time


@helper
def _total_weight(state: LocalState, trees: Ids) -> float:
    total = 0.0
    for n in range(len(trees)):
        total += tree_weight(state.rates, trees[n])
    return total


@helper
def _select_tree(state: LocalState, trees: Ids, target: float) -> tuple[int, float]:
    """Returns the tree in which a block's cumulative weight passes `target`, and what is left of the target."""
    selected = 0
    cumulative = 0.0
    skipped = 0.0
    # The loop has no early exit, because the CPU could seldom predict that branch.
    for n in range(len(trees) - 1):
        cumulative += tree_weight(state.rates, trees[n])
        is_skipped = cumulative <= target
        selected += int(is_skipped)
        skipped = cumulative if is_skipped else skipped
    return trees[unsigned(selected)], target - skipped


@helper
def _run_waiting_particles(state: LocalState, workspace: Workspace, this_round: Round, block: Block) -> int:
    """Lets each waiting particle of a block jump alone, until it reaches the window's end or leaves the block.

    Returns:
        The number of jumps.
    """
    draws = 0
    jumps = 0
    for tree in workspace.block_trees[: _list_trees(state, workspace, block)]:
        first_cell = tree * state.rates.leaves
        for cell in range(unsigned(first_cell), unsigned(first_cell + state.rates.leaves)):
            while state.rates.waiting_counts[cell]:
                slot, time = _resume_first_waiting(state, workspace, this_round, cell)
                while True:
                    exponential, _ = draw_exponential_and_uniform(workspace, this_round, block.number, draws)
                    draws += 1
                    time += exponential / _checked_mobility(state, workspace, slot)
                    if workspace.tally[0].failures or not time < this_round.window_length:
                        break
                    move = _draw_jump(state, workspace, this_round, block, jumps, slot, time)
                    jumps += 1
                    slot = move_particle_out_of_line(state, slot, move.new_x, move.new_y)
                    if not is_inside(state.grid, block, move.new_x, move.new_y):
                        _record_wait(state, workspace, slot, move, time)
                        break
    return jumps


@helper
def _resume_first_waiting(state: LocalState, workspace: Workspace, this_round: Round, cell: int) -> tuple[int, float]:
    """Ends the wait of the first waiting particle in a cell. Returns its slot, and the time that it had reached."""
    cells = state.cells
    slot = unsigned(cells.starts[cell])
    while cells.hot[slot].exponent < WAITING_FLAG:  # The flag is the highest bit, so this skips those not waiting.
        slot += unsigned(1)
    stop_waiting(state, slot)
    # Other ranks must learn that the wait is over, even if the particle does not jump again.
    _journal_row_for(state, workspace, this_round, slot)
    workspace.tally[0].waits_ended += 1
    return slot, cells.cold[slot].waiting_since


@helper
def _checked_mobility(state: LocalState, workspace: Workspace, slot: int) -> float:
    """Returns a particle's g. If that is NaN or too large for any weight, a failure is noted in the tally."""
    law = state.rates.law
    particle = state.cells.hot[slot]
    g = mobility(law, particle.n_short, particle.n_long)
    if not g <= law.min_bound * MAX_VALID_WEIGHT:
        tally = workspace.tally[0]
        tally.failures = 1
        tally.failed_n_short = particle.n_short
        tally.failed_n_long = particle.n_long
    return g


@helper
def _journal_row_for(state: LocalState, workspace: Workspace, this_round: Round, slot: int) -> int:
    """Returns a particle's row of the journal. If it has none yet, one is added, with a move that goes nowhere."""
    tally = workspace.tally[0]
    hot = state.cells.hot[slot]
    cold = state.cells.cold[slot]
    # A row number from an earlier journal is never cleared, but it fails one of these two tests.
    if hot.journal_row >= tally.journal_rows or workspace.journal[hot.journal_row].id != cold.id:
        hot.journal_row = tally.journal_rows
        tally.journal_rows += 1
        move = workspace.journal[hot.journal_row]
        move.id = cold.id
        move.old_x = hot.x
        move.old_y = hot.y
        move.new_x = hot.x
        move.new_y = hot.y
        move.image_x = cold.image_x
        move.image_y = cold.image_y
        move.waiting_since = np.nan
        if this_round.look_time >= 0:
            workspace.look_journal[hot.journal_row].id = NO_ID
    return unsigned(hot.journal_row)


@helper
def _draw_jump(
    state: LocalState, workspace: Workspace, this_round: Round, block: Block, jump_number: int, slot: int, time: float
) -> Move:
    """Adds a Gaussian jump to a particle's move in the journal, and returns that move.

    This also updates the particle's images, which count its crossings of the periodic box. The caller must then take
    the particle to the move's new position.
    """
    walls = workspace.walls
    cold = state.cells.cold[slot]
    normal_x, normal_y = draw_normal_pair(workspace, this_round, block.number, jump_number)
    row = _journal_row_for(state, workspace, this_round, slot)
    move = workspace.journal[row]
    dx = this_round.jump_deviation * normal_x
    dy = this_round.jump_deviation * normal_y
    if has_outline(walls):
        move.new_x, move.new_y = traced(walls.outline, move.new_x, move.new_y, dx, dy)
    else:
        move.new_x, crossings = confined(move.new_x + dx, walls.Lx, walls.bounds_x)
        cold.image_x += crossings
        if state.grid.dim == 2:
            move.new_y, crossings = confined(move.new_y + dy, walls.Ly, walls.bounds_y)
            cold.image_y += crossings
    move.image_x = cold.image_x
    move.image_y = cold.image_y
    if time <= this_round.look_time:
        workspace.tally[0].jumps_before_look += 1
        workspace.look_journal[row] = move
    return move


@helper
def _record_wait(state: LocalState, workspace: Workspace, slot: int, move: Move, time: float) -> None:
    """Makes a particle that has left its block wait, both on this rank and on those that replay its move."""
    move.waiting_since = time
    workspace.tally[0].waits_started += 1
    # A particle that has left the columns which this rank stores is in the transit slot.
    is_still_local = slot != transit_slot(state.cells)
    if is_still_local:
        start_waiting(state, slot, time)
