"""The blocks into which a round cuts the box, and the phases in which they run.

The box is cut along x into strips, and a large box also along y into bands. A *block* is the part of a strip in one
band. Strips and bands are both wider than the range of interaction R_l plus the longest jump, so two blocks that do not
touch cannot affect each other. A *phase* runs every other block of every other band. There are thus two phases with one
band, and four with several. The cuts are at a new random place in each round.

The bands of one phase are staggered along x, like the courses of a brick wall. Blocks then start in all columns, so
every rank's slab has work in every phase, even if it is narrower than a strip.

`cell_grid` defines columns and segments.
"""

from typing import NamedTuple

from twoscale_mpi.numerics.jit import formula, helper
from twoscale_mpi.numerics.noise import BAND_CUTS, CUTS, uniform
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import (
    CellGrid,
    column_at,
    column_offset,
    row_at,
    segment_of,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rounds import Round

PERIOD = 2  # The phases repeat after this many strips, and after this many bands.


class Block(NamedTuple):
    """Ranges of columns and of segments in the whole grid. Either may wrap around the box."""

    number: int
    first_column: int
    columns: int
    first_segment: int
    segments: int


class Cuts(NamedTuple):
    """How far a round shifts the first strip and the first band."""

    columns: int
    segments: int


@formula
def phase_count(strips: int, bands: int) -> int:
    return min(strips, PERIOD) * min(bands, PERIOD)


@helper
def draw_cuts(grid: CellGrid, this_round: Round) -> Cuts:
    columns = 0
    if grid.strips > 1:
        columns = int(PERIOD * (grid.columns // grid.strips) * uniform(this_round.seed, CUTS, this_round.number))
    segments = 0
    if this_round.bands > 1:
        segments = int(PERIOD * (grid.segments // grid.bands) * uniform(this_round.seed, BAND_CUTS, this_round.number))
    return Cuts(columns, segments)


@helper
def block_at(grid: CellGrid, bands: int, cuts: Cuts, band: int, strip: int) -> Block:
    width = grid.columns // grid.strips
    height = grid.segments // bands
    # The bands of a phase spread their starts evenly over the period. If there are more bands, the offsets repeat.
    offsets = min(max(bands // PERIOD, 1), PERIOD * width)
    stagger = (band // PERIOD) % offsets * PERIOD * width // offsets
    return Block(
        number=band * grid.strips + strip,
        first_column=(strip * width + cuts.columns + stagger) % grid.columns,
        columns=width,
        first_segment=(band * height + cuts.segments) % grid.segments,
        segments=height,
    )


@helper
def is_inside(grid: CellGrid, block: Block, x: float, y: float) -> bool:
    segment_offset = segment_of(grid, row_at(grid, y)) - block.first_segment
    if segment_offset < 0:
        segment_offset += grid.segments
    is_in_strip = column_offset(grid, block.first_column, column_at(grid, x)) < block.columns
    return is_in_strip & (segment_offset < block.segments)
