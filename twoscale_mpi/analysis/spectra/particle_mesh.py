"""B-spline particle-mesh assignment, which lets a fast Fourier transform replace the sum over particles.

Each particle is spread over the nearest 6 mesh points along each axis, with the weights of the quintic B-spline. That
spline is the convolution of six top-hats of one cell each, so its Fourier transform is sinc^6. Dividing the mesh's
transform by that (deconvolution) gives the particles' own transform, apart from a small error from aliasing.

Source: "Hierarchy of Charge Assignment Schemes" in the PIConGPU manual, which follows Hockney and Eastwood, Computer
Simulation Using Particles (1988). That page counts a spline's order by its degree; here it is the number of points.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.grids import pad_to_2d
from twoscale_mpi.analysis.points import SlabPoints
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import helper, kernel, unsigned

SPLINE_ORDER = 6
# A particle's weights start at its own cell, so the middle of its spline is this many cells beyond it.
_SPLINE_OFFSET = SPLINE_ORDER / 2 - 1


def assign_to_mesh(batches: Iterable[SlabPoints], mesh_shape: tuple[int, ...], start_row: int, stop_row: int) -> Floats:
    """Returns a range of the mesh's rows, with the particles of all ranks spread on them. This is collective."""
    _, ny = pad_to_2d(mesh_shape, 1)
    is_2d = len(mesh_shape) == 2
    mesh = np.zeros((stop_row - start_row, ny))
    for points in batches:
        cells_per_x = mesh_shape[0] / points.box[0]
        cells_per_y = mesh_shape[-1] / points.box[-1]
        # This range holds every particle whose spline reaches the rows, and a row more on each side for round-off.
        ghosts = points.ghosts_between((start_row - SPLINE_ORDER) / cells_per_x, (stop_row + 1) / cells_per_x)
        _add_splines(points.cell_list.points, cells_per_x, cells_per_y, is_2d, start_row, mesh)
        _add_splines(ghosts, cells_per_x, cells_per_y, is_2d, start_row, mesh)
        del points  # This frees its memory for the next batch.
    return mesh


def spline_transform(cycles_per_cell: Floats) -> NDArray[Any]:
    """Returns the factor by which the assignment multiplies a mode, along one axis."""
    return np.sinc(cycles_per_cell) ** SPLINE_ORDER * np.exp(-2j * math.pi * cycles_per_cell * _SPLINE_OFFSET)


@helper
def _three_weights(f: float) -> tuple[float, float, float]:
    """Returns the first three of the six weights, for a particle that is the fraction f of the way across its cell."""
    f_squared = f * f
    return (
        (1 - f) ** 5 * (1 / 120),
        (26 + f * (-50 + f * (20 + f * (20 + f * (5 * f - 20))))) * (1 / 120),
        (66 + f_squared * (f_squared * (30 - 10 * f) - 60)) * (1 / 120),
    )


@helper
def _cell_and_weights(coordinate: float) -> tuple[int, tuple[float, ...]]:
    """Returns the cell of a coordinate that is given in cells, and the weights for the six cells from there on."""
    cell = math.floor(coordinate)
    first, second, third = _three_weights(coordinate - cell)
    # The spline is symmetric, so the other weights are those of the mirrored position.
    sixth, fifth, fourth = _three_weights(cell + 1 - coordinate)
    return cell, (first, second, third, fourth, fifth, sixth)


@kernel
def _add_splines(
    positions: Floats, cells_per_x: float, cells_per_y: float, is_2d: bool, start_row: int, mesh: Floats
) -> None:
    """Adds to the rows from `start_row` on. It wraps only along y, because ghosts supply the images along x."""
    row_count, ny = mesh.shape
    for i in range(len(positions)):
        cell_x, x_weights = _cell_and_weights(positions[i, 0] * cells_per_x)
        first_column, y_weights = _cell_and_weights(positions[i, 1] * cells_per_y)
        first_row = cell_x - start_row
        for m in range(max(-first_row, 0), min(SPLINE_ORDER, row_count - first_row)):
            row = mesh[unsigned(first_row + m)]
            x_weight = x_weights[m]
            if not is_2d:
                row[0] += x_weight
            elif first_column + SPLINE_ORDER <= ny:  # This usual case avoids the slow remainder.
                for n in range(SPLINE_ORDER):
                    row[unsigned(first_column + n)] += x_weight * y_weights[n]
            else:
                for n in range(SPLINE_ORDER):
                    row[(first_column + n) % ny] += x_weight * y_weights[n]
