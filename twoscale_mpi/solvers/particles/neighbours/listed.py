"""The arrays of a Verlet list's particles, in one tuple that kernels can pass on. `verlet` defines the terms.

Kernels are compiled for this tuple's layout. The compile cache follows edits only to files that name `numerics.jit`,
as this sentence does.
"""

from typing import NamedTuple

from twoscale_mpi.numerics.arrays import Counts, Floats, Ids, Indices, Singles
from twoscale_mpi.solvers.particles.neighbours.columns import Columns
from twoscale_mpi.solvers.particles.neighbours.packed import Metric, PackedPositions

# A skin is taken to be wider by this many errors of a distance. They cover the test for an escape of each particle of a
# pair, the distance between their references, and the round-off of the comparison.
PADDING_IN_ERRORS = 6


class Listed(NamedTuple):
    """The owned particles and then the ghosts, in the order of their cells. Each array has some spare rows."""

    metric: Metric
    columns: Columns
    owned_count: int
    row_count: int
    partner_rows: int  # A particle's neighbours usually lie within this many rows of it.
    max_skin: float  # Skins are in units of R_l.
    x: Floats
    y: Floats
    packed: PackedPositions
    references: PackedPositions
    skin: Singles  # It is NaN once a particle has been removed.
    # These count only the listed neighbours, and have a meaning only for owned particles that are still listed.
    n_short: Counts
    n_long: Counts
    escaped: Indices  # These are the rows that escape in the present step.
    # These two are work space for one block of words in `pair_list`.
    changed_words: Ids
    flips: Ids
