"""Runs the stages of an explicit step on slabs, with no work done twice and with the messages behind the work.

A *pass* runs s stages in one wavefront over a rank's rows, as `stencil` describes. Each stage needs the rows on both
sides, so at the edge where the wavefront starts, row r can take only r stages. The rank sends these s + 1 *unfinished*
rows to the neighbour behind it, and goes on. At the far edge it receives those of the neighbour ahead, and finishes
them. In the plane of rows and stages a pass thus covers a parallelogram, which is known as time skewing.

After a pass, the rows that a rank has finished lie s rows further on. So passes come in pairs, and the second runs in
the opposite direction, which brings every row home.
"""

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.solvers.continuum import stencil

_MIN_STAGES_PER_PASS = 4  # Shorter passes would send so many messages that repeating the work in the halos is faster.


def max_stages_per_skewed_pass(slab: RowSlab) -> int:
    """Returns the stages that a pass can take on the thinnest slab, or 0 if time skewing does not pay."""
    thinnest = int(np.diff(slab.edges).min())
    # A rank finishes rows in its halo, and its own unfinished rows must not depend on those.
    stages = min(slab.halo - 1, (thinnest - 1) // 2)
    return stages if slab.team.size > 1 and stages >= _MIN_STAGES_PER_PASS else 0


def run_pair_of_passes(slab: RowSlab, stages: Floats, rates: stencil.Rates, arrays: stencil.StageArrays) -> None:
    """Runs an even number of stages, and leaves the own rows of the increments up to date. This is collective."""
    half = len(stages) // 2
    row_count = slab.stop - slab.start
    _run_pass(slab, stages[:half], rates, arrays, stencil.Wavefront(slab.own.start, direction=1, seam=row_count))
    if half % 2:
        arrays = arrays._replace(increments=arrays.increments[::-1])
    last_finished_row = slab.own.stop + half - 1
    _run_pass(slab, stages[half:], rates, arrays, stencil.Wavefront(last_finished_row, direction=-1, seam=row_count))


def _run_pass(
    slab: RowSlab, stages: Floats, rates: stencil.Rates, arrays: stencil.StageArrays, wavefront: stencil.Wavefront
) -> None:
    team = slab.team
    rank_behind = (team.rank - wavefront.direction) % team.size
    rank_ahead = (team.rank + wavefront.direction) % team.size
    own_unfinished = _rows_from(wavefront, 0, count=len(stages) + 1)
    their_unfinished = _rows_from(wavefront, wavefront.seam, count=len(stages) + 1)

    last_unfinished_front = 2 * len(stages)
    stencil.run_stages_2d(stages, rates, arrays, wavefront, 0, last_unfinished_front + 1)
    requests = team.start_exchange(
        sends=[(rank_behind, increment[own_unfinished]) for increment in arrays.increments],
        receives=[(rank_ahead, increment[their_unfinished]) for increment in arrays.increments],
    )
    stencil.run_stages_2d(stages, rates, arrays, wavefront, last_unfinished_front + 1, wavefront.seam)
    team.wait(requests)
    stencil.run_stages_2d(stages, rates, arrays, wavefront, wavefront.seam, wavefront.seam + 2 * len(stages))


def _rows_from(wavefront: stencil.Wavefront, position: int, count: int) -> slice:
    """Returns `count` rows that follow each other in the wavefront's direction, as a slice of a local array."""
    first = wavefront.first_row + wavefront.direction * position
    last = first + wavefront.direction * (count - 1)
    return slice(min(first, last), max(first, last) + 1)
