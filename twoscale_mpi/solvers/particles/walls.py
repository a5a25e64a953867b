"""Reflecting walls for particles.

The solvers work in a periodic box. An arena lies in its lower corner, and the rest is an empty margin wider than R_l,
so no particle senses another around the box. Positions in that box are the arena's own, less the arena's origin.

A move is reflected like a ray of light, as often as it meets a wall. That keeps areas and lengths, so a uniform
population with a constant g stays uniform up to the wall, for steps of any size. In a rectangle, it amounts to folding
each coordinate. In any other outline, the move is traced through a grid of square cells, which list the nearby walls.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.numerics.arrays import Floats, Ids, expand_ranges
from twoscale_mpi.numerics.jit import helper, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.solvers.particles.neighbours.minimum_image import wrapped

_MARGIN_IN_R_L = 1.01

_CELLS_PER_ROOT_OF_WALLS = 4
_MIN_CELLS = 256  # These two count along the longer side.
_MAX_CELLS = 1280
# Each wall is sampled this finely, and is listed in the cells around each sample.
_SAMPLE_SPACING_IN_CELLS = 0.25
_MAX_LEG_IN_CELLS = 1 - _SAMPLE_SPACING_IN_CELLS  # A cell lists every wall that a move this long can meet.
# A particle turns back this far from a wall, so that round-off cannot put it on the other side.
_CLEARANCE_IN_SIDES = 1e-12
_CLEARANCE_IN_ULPS = 8
_MAX_LEGS = 100_000  # A move that is still bouncing after these ends where it is.
_JUST_UNDER_ONE = 1 - 2.0**-53

# These are the columns of a table of walls. The inside is on the left of the unit tangent.
_X, _Y, _TANGENT_X, _TANGENT_Y, _LENGTH = range(5)
_NO_WALL = -1


class Outline(NamedTuple):
    """The walls of an arena that is not a rectangle. A rectangle's has no walls and no cells."""

    walls: Floats
    clearance: float
    cell_side: float
    cells_per_length: float
    free_cells: NDArray[np.uint8]  # For each cell, this counts the rings of cells around it that have no sample.
    list_starts: Ids
    listed_walls: Ids


_NO_OUTLINE = Outline(
    walls=np.zeros((0, 5)),
    clearance=0.0,
    cell_side=0.0,
    cells_per_length=0.0,
    free_cells=np.zeros((0, 0), np.uint8),
    list_starts=np.zeros(0, np.int64),
    listed_walls=np.zeros(0, np.int64),
)


class Walls(NamedTuple):
    """The sides of a domain, whether each axis ends in walls, and any outline within those bounds."""

    Lx: float
    Ly: float
    bounds_x: bool
    bounds_y: bool
    outline: Outline


def periodic_box(case: Case) -> tuple[float, ...]:
    """Returns the sides of the box in which the solvers work. It is at least two margins wide, as counting requires."""
    margin = _MARGIN_IN_R_L * case.model.R_l
    domain = case.domain.geometry
    return tuple(
        side if is_periodic else max(side, margin) + margin
        for side, is_periodic in zip(domain.sides, domain.periodic_axes, strict=True)
    )


def walls_of(domain: Domain) -> Walls:
    outline = _NO_OUTLINE
    if isinstance(domain, PolygonRegion) and not domain.fills_bounding_box:
        outline = _outline_of(domain)
    is_periodic = domain.periodic_axes
    return Walls(float(domain.sides[0]), float(domain.sides[-1]), not is_periodic[0], not is_periodic[-1], outline)


def _outline_of(arena: PolygonRegion) -> Outline:
    from scipy.ndimage import distance_transform_cdt

    starts = arena.segments[:, :2]
    vectors = arena.segments[:, 2:] - starts
    lengths = np.sqrt(np.square(vectors).sum(axis=1))
    cells_along_side = min(max(round(_CELLS_PER_ROOT_OF_WALLS * math.sqrt(len(starts))), _MIN_CELLS), _MAX_CELLS)
    cell_side = max(arena.sides) / cells_along_side
    shape = (np.divide(arena.sides, cell_side) + 1).astype(np.int64)

    intervals = np.ceil(lengths / (_SAMPLE_SPACING_IN_CELLS * cell_side)).astype(np.int64)
    sampled_walls, sample_numbers = expand_ranges(np.zeros_like(intervals), intervals + 1)
    samples = starts[sampled_walls] + vectors[sampled_walls] * (sample_numbers / intervals[sampled_walls])[:, None]
    sampled_cells = np.clip((samples / cell_side).astype(np.int64), 0, shape - 1)
    has_no_sample = np.ones(shape, bool)
    has_no_sample[tuple(sampled_cells.T)] = False

    # An entry is a cell's number and a wall's, in one integer that sorts by the cell.
    entries = []
    for offset in np.ndindex(3, 3):
        cells = np.clip(sampled_cells + offset - 1, 0, shape - 1)
        entries.append(np.unique((cells[:, 0] * shape[1] + cells[:, 1]) * len(starts) + sampled_walls))
    listing_cells, listed_walls = np.divmod(np.unique(np.concatenate(entries)), len(starts))
    largest_coordinate = float(np.abs(arena.origin).max()) + max(arena.sides)
    return Outline(
        walls=np.column_stack([starts, vectors / lengths[:, None], lengths]),
        clearance=max(_CLEARANCE_IN_SIDES * max(arena.sides), _CLEARANCE_IN_ULPS * math.ulp(largest_coordinate)),
        cell_side=cell_side,
        cells_per_length=1 / cell_side,
        free_cells=np.clip(distance_transform_cdt(has_no_sample) - 1, 0, 255).astype(np.uint8),
        list_starts=np.searchsorted(listing_cells, np.arange(shape.prod() + 1)),
        listed_walls=listed_walls,
    )


@helper
def has_outline(walls: Walls) -> bool:
    return len(walls.outline.walls) > 0


@helper
def confined(position: float, side: float, has_walls: bool) -> tuple[float, int]:
    """Returns a coordinate folded or wrapped into [0, side), and its crossings of a periodic box."""
    if not has_walls or 0.0 <= position < side:
        return wrapped(position, side)
    within_two_sides = abs(position) % (2 * side)
    return min(within_two_sides, 2 * side - within_two_sides, _JUST_UNDER_ONE * side), 0


@helper
def _cell_at(outline: Outline, x: float, y: float) -> tuple[int, int]:
    """Returns the cell of a position. Any position gives a valid cell, even one that is NaN."""
    nx, ny = outline.free_cells.shape
    scaled_x = x * outline.cells_per_length
    scaled_y = y * outline.cells_per_length
    i = min(int(scaled_x if scaled_x > 0 else 0.0), nx - 1)
    j = min(int(scaled_y if scaled_y > 0 else 0.0), ny - 1)
    return unsigned(i), unsigned(j)


@helper
def free_length(outline: Outline, x: float, y: float) -> float:
    """Returns how far a particle here can certainly move along both axes at once, without meeting a wall.

    Close to a wall, it is negative.
    """
    return (outline.free_cells[_cell_at(outline, x, y)] - _SAMPLE_SPACING_IN_CELLS) * outline.cell_side


@subroutine
def traced(outline: Outline, x: float, y: float, dx: float, dy: float) -> tuple[float, float]:
    """Returns where a move ends. It is followed in legs, each of which ends at a wall or at its longest safe length."""
    stay_out_of_line()
    for _ in range(_MAX_LEGS):
        max_leg = max(free_length(outline, x, y), _MAX_LEG_IN_CELLS * outline.cell_side)
        length = max(abs(dx), abs(dy))
        leg_share = max_leg / length if length > max_leg else 1.0
        share_of_leg, wall_number = _first_wall_met(outline, x, y, leg_share * dx, leg_share * dy)
        share = leg_share * share_of_leg
        x += share * dx
        y += share * dy
        if share == 1.0:
            break
        dx *= 1.0 - share
        dy *= 1.0 - share
        if wall_number != _NO_WALL:
            wall = outline.walls[wall_number]
            twice_along = 2 * (dx * wall[_TANGENT_X] + dy * wall[_TANGENT_Y])
            dx = twice_along * wall[_TANGENT_X] - dx
            dy = twice_along * wall[_TANGENT_Y] - dy
    return x, y


@helper
def _first_wall_met(outline: Outline, x: float, y: float, dx: float, dy: float) -> tuple[float, int]:
    """Returns the share of a short move that is free, and the wall that ends it.

    A move meets a wall if it heads for it within the thin band of the clearance, on the wall's inner side. The bands
    reach a little past the walls' ends, so that no move can slip through a corner.

    The `height` is the start's distance inside a wall's line, and the `descent` is how much the move lowers that. A
    start that is a little below the line is there through round-off. One far below it is behind that wall.
    """
    clearance = outline.clearance
    i, j = _cell_at(outline, x, y)
    cell = i * unsigned(outline.free_cells.shape[1]) + j
    first_share = 1.0
    first_wall = _NO_WALL
    for entry in range(outline.list_starts[cell], outline.list_starts[cell + unsigned(1)]):
        wall = outline.walls[unsigned(outline.listed_walls[unsigned(entry)])]
        offset_x = x - wall[_X]
        offset_y = y - wall[_Y]
        height = offset_y * wall[_TANGENT_X] - offset_x * wall[_TANGENT_Y]
        descent = dx * wall[_TANGENT_Y] - dy * wall[_TANGENT_X]
        if descent <= 0 or height - descent >= clearance or height < -clearance / 4:
            continue
        band_entry = max((height - clearance) / descent, 0.0)
        band_exit = min(max(height, 0.0) / descent, 1.0)
        start_along = offset_x * wall[_TANGENT_X] + offset_y * wall[_TANGENT_Y]
        move_along = dx * wall[_TANGENT_X] + dy * wall[_TANGENT_Y]
        entry_along = start_along + band_entry * move_along
        exit_along = start_along + band_exit * move_along
        is_past_start = max(entry_along, exit_along) >= -clearance
        is_before_end = min(entry_along, exit_along) <= wall[_LENGTH] + clearance
        if is_past_start and is_before_end and band_entry < first_share:
            first_share = band_entry
            first_wall = outline.listed_walls[unsigned(entry)]
    return first_share, first_wall
