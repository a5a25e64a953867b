"""The image moments of the pieces of connected components.

A piece is a connected set of cells within one rank's rows, without regard to periodic boundaries. Each is described by
one row of a table of floats, which kernels can fill and ranks can send. Lengths in it are in cells, and the centre of
cell (i, j) is at x = i and y = j.

A piece's raw moments are the sums of w, w x, w y, w x^2, w x y and w y^2. The weight w is 1 for each cell in the
moments of its area, and a number of organisms in those of its mass. To keep their precision in a large box, x and y
are measured from the piece's anchor, which is its first cell.
"""

import numpy as np

from twoscale_mpi.analysis.clusters.smoothing import GridLayout, MassGrid, own_cell
from twoscale_mpi.numerics.arrays import Counts, Floats, Singles
from twoscale_mpi.numerics.jit import helper, kernel

# These are the columns of the table. The low and the high corner are those of the bounding box.
_ANCHOR_X = 0
_ANCHOR_Y = 1
_LOW_X = 2
_LOW_Y = 3
_HIGH_X = 4
_HIGH_Y = 5
_FIRST_AREA_MOMENT = 6
_FIRST_MASS_MOMENT = 12
EDGE_CELLS = 18  # This counts the cells at the edge of a surveyed region.
_COLUMN_COUNT = 19

ANCHOR = slice(_ANCHOR_X, _ANCHOR_Y + 1)
LOW_CORNER = slice(_LOW_X, _LOW_Y + 1)
HIGH_CORNER = slice(_HIGH_X, _HIGH_Y + 1)
AREA_MOMENTS = slice(_FIRST_AREA_MOMENT, _FIRST_MASS_MOMENT)
MASS_MOMENTS = slice(_FIRST_MASS_MOMENT, EDGE_CELLS)


def measure_pieces(grid: MassGrid, labels: Counts, piece_count: int) -> Floats:
    """Returns the table for this rank's pieces. Row n is for the cells labelled n + 1, and label 0 is the background.

    The mass of particles is taken at their own positions, and that of a density at the centres of the cells.
    """
    pieces = np.zeros((piece_count, _COLUMN_COUNT))
    is_density = not grid.frame.has_particles
    _add_cells(grid.layout, labels, grid.mass, is_density, pieces)
    for positions in grid.point_arrays:
        _add_particles(grid.layout, labels, positions, pieces)
    if grid.coverage is not None:
        pieces[:, EDGE_CELLS] = np.bincount(labels[grid.is_at_edge()], minlength=piece_count + 1)[1:]
    return pieces


def translate_moments(moments: Floats, offsets: Floats) -> tuple[Floats, ...]:
    """Returns the six columns of raw moments that the pieces have once each is moved by its offset."""
    weight, x, y, xx, xy, yy = moments.T
    dx, dy = offsets.T
    return (
        weight,
        x + weight * dx,
        y + weight * dy,
        xx + (2 * x + weight * dx) * dx,
        xy + x * dy + (y + weight * dy) * dx,
        yy + (2 * y + weight * dy) * dy,
    )


@helper
def _add_to_moments(piece: Floats, first_moment: int, weight: float, grid_x: float, grid_y: float) -> None:
    x = grid_x - piece[_ANCHOR_X]
    y = grid_y - piece[_ANCHOR_Y]
    for index, monomial in enumerate((1.0, x, y, x * x, x * y, y * y)):
        piece[first_moment + index] += weight * monomial


@kernel
def _add_cells(layout: GridLayout, labels: Counts, mass: Singles, with_mass: bool, pieces: Floats) -> None:
    """Fills in the anchors, the bounding boxes and the moments of area, and on request the moments of mass."""
    for own_row in range(layout.row_count):
        row = layout.first_row + own_row
        for column in range(layout.ny):
            label = labels[own_row, column]
            if label == 0:
                continue
            piece = pieces[label - 1]
            is_first_cell = piece[_FIRST_AREA_MOMENT] == 0
            if is_first_cell:
                piece[_ANCHOR_X] = row
                piece[_ANCHOR_Y] = column
                piece[_LOW_X] = row
                piece[_LOW_Y] = column
            piece[_LOW_Y] = min(piece[_LOW_Y], column)
            piece[_HIGH_X] = row  # The rows are visited in ascending order.
            piece[_HIGH_Y] = max(piece[_HIGH_Y], column)
            _add_to_moments(piece, _FIRST_AREA_MOMENT, 1.0, row, column)
            if with_mass:
                _add_to_moments(piece, _FIRST_MASS_MOMENT, mass[own_row, column], row, column)


@kernel
def _add_particles(layout: GridLayout, labels: Counts, positions: Floats, pieces: Floats) -> None:
    """Adds each particle in this rank's rows to the moments of mass of the piece that it lies in, if there is one."""
    for i in range(len(positions)):
        x = positions[i, 0]
        y = positions[i, 1]
        row, column = own_cell(layout, x, y)
        if row >= 0 and labels[row, column] > 0:
            piece = pieces[labels[row, column] - 1]
            _add_to_moments(piece, _FIRST_MASS_MOMENT, 1.0, x * layout.cells_per_x - 0.5, y * layout.cells_per_y - 0.5)
