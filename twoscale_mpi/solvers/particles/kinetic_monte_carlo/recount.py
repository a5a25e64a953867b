"""Counts or sums the neighbours of all of a rank's particles from scratch, as the fixed-step solver does."""

import math

import numpy as np

from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Counts, Floats, Ids
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid
from twoscale_mpi.solvers.particles.neighbours.cell_list import ROUND_OFF_MARGIN, CellListBuilder, plan_cell_layout
from twoscale_mpi.solvers.particles.neighbours.columns import plan_columns
from twoscale_mpi.solvers.particles.neighbours.kernel_sums import PairWeights, sum_neighbours
from twoscale_mpi.solvers.particles.neighbours.tiles import count_neighbours, make_scratch

_SEARCH_RADIUS_MARGIN = 100 * ROUND_OFF_MARGIN
_EDGE_MARGIN = 1e-9  # This share of the box keeps round-off from leaving out a particle on a column's edge.
_MIN_PLANNED_NEIGHBOURS = 0.1  # A very sparse population is planned for as if it had this many within R_l.


def count_all(grid: CellGrid, x: Floats, y: Floats, n_short: Counts, n_long: Counts) -> None:
    """Sets the counts of particles that lie in the local columns."""
    if len(x) == 0:
        return
    box = (grid.Lx, grid.Ly)[: grid.dim]
    search_radius = grid.R_l * (1 + _SEARCH_RADIUS_MARGIN)
    for low, high in _local_intervals(grid):
        layout = plan_cell_layout(box, (low, high), search_radius, len(x), _planned_density(grid, len(x)))
        short_counts, long_counts = np.empty((2, len(x)), np.int32)
        cells = CellListBuilder(layout).build(x, y)
        count_neighbours(cells, make_scratch(layout, grid.R_l), x, y, grid.R_s, grid.R_l, short_counts, long_counts)
        is_inside = (x >= low) & (x <= high)
        np.copyto(n_short, short_counts, where=is_inside)
        np.copyto(n_long, long_counts, where=is_inside)


def sum_all(grid: CellGrid, weights: PairWeights, x: Floats, y: Floats) -> Ids:
    """Returns a smooth kernel's sums for particles that lie in the local columns, with a row for each radius."""
    if len(x) == 0:
        return np.empty((2, 0), np.int64)
    box = (grid.Lx, grid.Ly)[: grid.dim]
    columns = plan_columns(box, (0.0, grid.Lx), grid.R_l, len(x), _planned_density(grid, len(x)))
    return sum_neighbours(weights, columns, grid.Ly, x, y, len(x))


def _planned_density(grid: CellGrid, count: int) -> float:
    local_volume = math.prod((grid.Lx, grid.Ly)[: grid.dim]) * grid.local_columns / grid.columns
    return max(count / local_volume, _MIN_PLANNED_NEIGHBOURS / ball_volume(grid.R_l, grid.dim))


def _local_intervals(grid: CellGrid) -> list[tuple[float, float]]:
    """Returns the interval of x that the local columns cover, or two intervals if they wrap around the box."""
    stop_column = grid.first_column + grid.local_columns
    column_ranges = [(grid.first_column, min(stop_column, grid.columns))]
    if stop_column > grid.columns:
        column_ranges.append((0, stop_column - grid.columns))
    margin = _EDGE_MARGIN * grid.Lx
    return [
        (start / grid.columns_per_length - margin, stop / grid.columns_per_length + margin)
        for start, stop in column_ranges
    ]
