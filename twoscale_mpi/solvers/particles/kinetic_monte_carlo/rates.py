"""Selection of the next particle to jump: sum trees over upper bounds on the rates, and thinning.

Time is in units of dt, so a particle's jump rate is its mobility g. Its bound on that rate is `min_bound * weight`,
where the weight is the smallest power of two, 2^exponent with exponent >= 0, that makes the bound at least g.
A particle is proposed with a probability in proportion to its weight, and the event loop accepts it with the
probability g / bound. This is rejection sampling, or thinning, and is exact. It pays because most changes of a
neighbour count leave the exponent as it was, and all the particles that are too slow to matter share the exponent 0.

Each segment of a column of cells has a sum tree: the leaves are the total weights of its cells, and every other node is
the sum of its children. A proposal descends from the root, in logarithmic time. A sum of weights below 2^53 is exact,
so it is updated by the difference. A larger one is added up again, since the rates span more decades than a float has
digits. `cell_grid` defines segments. The trees are numbered as the cells are, by local column and then along y.

A slot is a particle's place in the arrays of `cell_list`. Its `hot` record has what a neighbour's jump needs, and its
`cold` record has the rest.

Source: the SPPARKS manual, https://spparks.github.io/doc/solve_style.html, describes selection by a tree of sums
(after Gibson and Bruck, 2000), and rejection within groups of rates that span a factor of two (after Slepoy, Thompson
and Plimpton, 2008). This module combines the tree of the first with the bounds of the second.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats, Ids, Indices
from twoscale_mpi.numerics.elementary import bits_of, float_of
from twoscale_mpi.numerics.jit import call_address, helper, kernel, signed, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid, segment_of
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import DynamicCellList

# A g that is invalid or too large gets the largest exponent that the table's bytes can hold. Its particle is thus
# proposed at once, and the event loop reports it.
_INVALID_EXPONENT = 254
MAX_VALID_WEIGHT = 2.0 ** (_INVALID_EXPONENT - 1)
# This bit is set in the exponent of a particle that has left its block and is waiting. Its weight is then 0.
WAITING_FLAG = 256
NO_SLOT = -1

_CHILDREN_PER_NODE = 8  # `_sum_of_children` is written out for this number.
_MAX_EXACT_SUM = 2.0**52  # This leaves a factor of two for the rounding of the comparison itself.

# The table of exponents covers counts below these. Only the pages that are used take memory. The length of a row is
# not a power of two, so that the rows do not compete for the same lines of the CPU's cache.
_TABLE_ROWS = 2048
_TABLE_ROW_LENGTH = 4096 + 64

# These describe a float64.
_MANTISSA_BITS = 52
_MANTISSA_MASK = 2**_MANTISSA_BITS - 1
_EXPONENT_BIAS = 1023


class CountDrive(NamedTuple):
    """An argument of the response, in terms of counts: `offset - per_short * n_short + per_long * n_long`."""

    offset: float
    per_short: float
    per_long: float


class RateLaw(NamedTuple):
    """All that is needed to turn a particle's counts into its rate and its weight."""

    response_address: int  # It points to a C function of the two drives. A response to u alone ignores the second.
    first_drive: CountDrive
    second_drive: CountDrive
    excluded_self: int  # It is a particle's own weight if it does not count itself, and otherwise 0.
    bin_shift: int  # Sums that differ only in this many low bits share a bound. Then g must rise with its drive.
    g_min: float
    g_max: float
    min_bound: float  # This is the rate that a weight of 1 stands for.


class Rates(NamedTuple):
    """The sum trees of a rank's local columns, for one rate law."""

    law: RateLaw
    trees: Floats  # Each tree has a row: the leaves, then each higher level, and last the root.
    leaves: int  # This is the number of cells under each tree.
    level_starts: Ids  # This says where each level starts in such a row.
    waiting_counts: Indices  # This has the number of waiting particles in each cell.
    exponent_table: NDArray[np.uint8]  # It caches 1 + exponent by n_short and n_long, with 0 for "not yet known".


def build_rates(grid: CellGrid, cells: DynamicCellList, law: RateLaw) -> Rates:
    """Sets the exponent of every particle in `cells`, and returns the sum trees of their weights."""
    level_starts = [0]
    nodes = grid.rows_per_segment
    while nodes > 1:
        parents = -(-nodes // _CHILDREN_PER_NODE)
        # A level is padded with zeros, so that every parent has all its children.
        level_starts.append(level_starts[-1] + parents * _CHILDREN_PER_NODE)
        nodes = parents
    rates = Rates(
        law=law,
        trees=np.zeros((grid.local_columns * grid.segments, level_starts[-1] + 1)),
        leaves=grid.rows_per_segment,
        level_starts=np.array(level_starts),
        waiting_counts=np.zeros(grid.local_columns * grid.rows, np.uint32),
        exponent_table=np.zeros(_TABLE_ROWS * _TABLE_ROW_LENGTH, np.uint8),
    )
    _weigh_all(rates, cells)
    return rates


@helper
def _drive_value(drive: CountDrive, n_short: int, n_long: int) -> float:
    return drive.offset - drive.per_short * n_short + drive.per_long * n_long


@helper
def mobility(law: RateLaw, n_short: int, n_long: int) -> float:
    """Returns g for counts that include the particle itself, or NaN if the response gives no valid value."""
    short_neighbours = n_short - law.excluded_self
    long_neighbours = n_long - law.excluded_self
    first = _drive_value(law.first_drive, short_neighbours, long_neighbours)
    second = _drive_value(law.second_drive, short_neighbours, long_neighbours)
    response: float = call_address(law.response_address, first, second)
    if 0.0 <= response <= law.g_max:
        return response * (1.0 - law.g_min) + law.g_min
    return np.nan


@subroutine
def _compute_exponent(law: RateLaw, n_short: int, n_long: int) -> int:
    """Returns ceil(log2(g / min_bound)), or 0 if that is negative, for the largest g in the bin of these sums."""
    stay_out_of_line()
    low_bits = (1 << law.bin_shift) - 1
    n_short = n_short & ~low_bits if law.first_drive.per_short > 0 else n_short | low_bits
    n_long = n_long | low_bits if law.first_drive.per_long > 0 else n_long & ~low_bits
    ratio = mobility(law, n_short, n_long) / law.min_bound
    if not ratio <= MAX_VALID_WEIGHT:  # This form also catches NaN.
        return _INVALID_EXPONENT
    # Adding the mask carries into the float's exponent unless the ratio is exactly a power of two.
    biased_exponent = (bits_of(ratio) + unsigned(_MANTISSA_MASK)) >> unsigned(_MANTISSA_BITS)
    return max(signed(biased_exponent) - _EXPONENT_BIAS, 0)


@helper
def exponent_for(rates: Rates, n_short: int, n_long: int) -> int:
    """Returns the exponent of a particle with these counts, from the table if it is there."""
    return exponent_with_shift(rates, n_short, n_long, rates.law.bin_shift)


@helper
def exponent_with_shift(rates: Rates, n_short: int, n_long: int, bin_shift: int) -> int:
    """The top-hat's innermost loop passes its `bin_shift` of 0 as a constant, so that the shifts are compiled away."""
    row = n_short >> bin_shift
    column = n_long >> bin_shift
    index = unsigned(row * _TABLE_ROW_LENGTH + column)
    fits_table = (row < _TABLE_ROWS) & (column < _TABLE_ROW_LENGTH)
    if fits_table and rates.exponent_table[index]:
        return signed(rates.exponent_table[index]) - 1
    exponent = _compute_exponent(rates.law, n_short, n_long)
    if fits_table:
        rates.exponent_table[index] = exponent + 1
    return exponent


@helper
def weight_of(exponent: int) -> float:
    """Returns 2^exponent, or 0 for a waiting particle."""
    if exponent < WAITING_FLAG:
        return float_of(unsigned(exponent + _EXPONENT_BIAS) << unsigned(_MANTISSA_BITS))
    return 0.0


@helper
def tree_weight(rates: Rates, tree_number: int) -> float:
    """Returns the total weight under a tree, which is its root."""
    return rates.trees[unsigned(tree_number), unsigned(rates.trees.shape[1] - 1)]


@helper
def _cell_weight(cells: DynamicCellList, cell: int) -> float:
    total = 0.0
    for slot in range(cells.starts[cell], cells.starts[cell] + cells.sizes[cell]):
        total += weight_of(cells.hot[slot].exponent)
    return total


@helper
def _sum_of_children(tree: Floats, first_child: int) -> float:
    child = tree[unsigned(first_child) :]
    return ((child[0] + child[1]) + (child[2] + child[3])) + ((child[4] + child[5]) + (child[6] + child[7]))


@helper
def update_tree(
    rates: Rates, cells: DynamicCellList, grid: CellGrid, column: int, row: int, old_weight: float, new_weight: float
) -> None:
    """Corrects a local column's sums, from the leaf to the root, after one weight in `cells` has changed."""
    segment = segment_of(grid, row)
    tree = rates.trees[unsigned(column * grid.segments + segment)]
    level_starts = rates.level_starts
    node = unsigned(row - segment * rates.leaves)
    if tree[node] + new_weight < _MAX_EXACT_SUM:
        tree[node] += new_weight - old_weight
    else:
        tree[node] = _cell_weight(cells, unsigned(column * grid.rows + row))
    for level in range(1, len(level_starts)):
        node //= unsigned(_CHILDREN_PER_NODE)
        index = unsigned(level_starts[level]) + node
        if tree[index] + new_weight < _MAX_EXACT_SUM:
            tree[index] += new_weight - old_weight
        else:
            tree[index] = _sum_of_children(tree, level_starts[level - 1] + signed(node) * _CHILDREN_PER_NODE)


@helper
def select_particle(rates: Rates, cells: DynamicCellList, tree_number: int, target: float) -> tuple[int, float]:
    """Finds the particle at which the cumulative weight under a tree passes `target`.

    Returns:
        Its slot, or `NO_SLOT` if round-off has taken the target past every particle; and what is left of the target.
        For a uniform target, that remainder is uniform between 0 and the particle's weight.
    """
    tree = rates.trees[unsigned(tree_number)]
    node = 0
    for level in range(len(rates.level_starts) - 2, -1, -1):
        node *= _CHILDREN_PER_NODE
        children = tree[unsigned(rates.level_starts[level] + node) :]
        cumulative = 0.0
        skipped = 0.0
        # The loop has no early exit, because the CPU could seldom predict that branch.
        for child in range(_CHILDREN_PER_NODE - 1):
            cumulative += children[child]
            is_skipped = cumulative <= target
            node += int(is_skipped)
            skipped = cumulative if is_skipped else skipped
        target -= skipped
        if tree[unsigned(rates.level_starts[level] + node)] == 0.0:
            return NO_SLOT, 0.0
    cell = unsigned(tree_number * rates.leaves + node)
    for slot in range(cells.starts[cell], cells.starts[cell] + cells.sizes[cell]):
        weight = weight_of(cells.hot[slot].exponent)
        if target < weight:
            return signed(slot), target
        target -= weight
    return NO_SLOT, 0.0


@kernel
def _weigh_all(rates: Rates, cells: DynamicCellList) -> None:
    """Sets every particle's exponent, and fills `rates`, which must be all zeros."""
    for tree_number in range(len(rates.trees)):
        tree = rates.trees[tree_number]
        for leaf in range(rates.leaves):
            cell = tree_number * rates.leaves + leaf
            for slot in range(cells.starts[cell], cells.starts[cell] + cells.sizes[cell]):
                particle = cells.hot[slot]
                waiting_flag = particle.exponent & WAITING_FLAG
                particle.exponent = exponent_for(rates, particle.n_short, particle.n_long) + waiting_flag
                if waiting_flag:
                    rates.waiting_counts[cell] += 1
            tree[leaf] = _cell_weight(cells, cell)
        for level in range(1, len(rates.level_starts)):
            start = rates.level_starts[level]
            children_start = rates.level_starts[level - 1]
            for node in range((start - children_start) // _CHILDREN_PER_NODE):
                tree[start + node] = _sum_of_children(tree, children_start + node * _CHILDREN_PER_NODE)
