"""Spatial decomposition with ghost particles: which rank owns each column of cells, and which ranks store copies.

A rank owns a slab of columns, and runs every block that starts in that slab; `blocks` explains them. Such a block
can extend almost a strip's whole width past the slab, and its particles have neighbours up to R_l further on either
side. All of these columns are local to the rank. The particles in them that it does not own are its ghosts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.parallel.mailbox import Mailbox
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import DynamicCellList, build_cell_list, read_field
from twoscale_mpi.solvers.particles.neighbours.cell_list import ROUND_OFF_MARGIN, CellListBuilder, plan_cell_layout
from twoscale_mpi.solvers.particles.neighbours.tiles import count_neighbours, make_scratch
from twoscale_mpi.solvers.particles.particle_arrays import STATE, ParticleArrays

# A smaller gain is unlikely to last, or to repay the cost of building every cell list again.
_IMBALANCE_TOLERANCE = 0.25
# The load to balance is mostly the jumps. This share of it is the number of particles, to even out the memory too.
_LOAD_SHARE_OF_PARTICLES = 0.2

# These are for the first count of neighbours.
_SEARCH_RADIUS_MARGIN = 100 * ROUND_OFF_MARGIN
_EDGE_MARGIN = 1e-9  # This share of the box keeps round-off from leaving out a particle on a column's edge.
_MIN_PLANNED_NEIGHBOURS = 0.1  # A very sparse population is planned for as if it had this many within R_l.


class Decomposition:
    """One division of the columns among the ranks. It never changes; rebalancing makes a new one.

    Attributes:
        slabs: The columns that each rank owns.
        grid: The cell grid, with this rank's local columns.
        neighbour_grids: By rank, the grids of the other ranks that this one exchanges moves with.
    """

    def __init__(self, whole_grid: CellGrid, slabs: Slabs, longest_jump: float) -> None:
        self._whole_grid = whole_grid
        self._longest_jump = longest_jump
        self.slabs = slabs
        self.team = slabs.team
        self.grid = self._grid_of(self.team.rank)
        # This many columns can lie between two slabs if a block of one moves a particle that is local to the other.
        overhang = whole_grid.columns_per_strip - 1
        max_gap = overhang + whole_grid.columns_within(longest_jump) + whole_grid.columns_within(whole_grid.R_l) - 1
        grids = {rank: self._grid_of(rank) for rank in slabs.ranks_within(max_gap)}
        self.neighbour_grids = {
            rank: grid for rank, grid in grids.items() if grid.local_columns and self.grid.local_columns
        }

    @classmethod
    def for_particles(cls, whole_grid: CellGrid, team: Team, x: Floats, longest_jump: float) -> "Decomposition":
        """Returns a decomposition that gives each rank about as many of the particles at `x`. This is collective."""
        if whole_grid.strips == 1:  # A single strip cannot be shared, so the first rank owns it all.
            return cls(whole_grid, Slabs(team, np.array([0] + [whole_grid.columns] * team.size)), longest_jump)
        even_slabs = Slabs.even_blocks(team, whole_grid.columns)
        load = _particles_by_first_column(whole_grid, x)
        return cls(whole_grid, even_slabs.balanced(np.arange(whole_grid.columns), load, tolerance=0.0), longest_jump)

    def with_longest_jump(self, length: float) -> "Decomposition":
        return Decomposition(self._whole_grid, self.slabs, length)

    def rebalanced(self, cells: DynamicCellList, jumps_by_column: Ids) -> "Decomposition":
        """Returns a decomposition that would have shared the jumps more evenly, or else this one.

        `jumps_by_column` counts those of all ranks. This is collective.
        """
        all_jumps = jumps_by_column.sum()
        if self.grid.strips == 1 or all_jumps == 0:
            return self
        particles_by_column = _particles_by_first_column(self.grid, self.read_owned(cells, "x"))
        particle_shares = particles_by_column / self.team.sum(particles_by_column.sum())
        jump_shares = jumps_by_column / all_jumps / self.team.size  # The balancing adds up the ranks' loads.
        load = _LOAD_SHARE_OF_PARTICLES * particle_shares + (1 - _LOAD_SHARE_OF_PARTICLES) * jump_shares
        slabs = self.slabs.balanced(np.arange(self.grid.columns), load, _IMBALANCE_TOLERANCE)
        return self if slabs is self.slabs else Decomposition(self._whole_grid, slabs, self._longest_jump)

    def distribute(self, particles: ParticleArrays) -> DynamicCellList:
        """Returns this rank's own particles and ghosts, with their neighbour counts. This is collective.

        The given particles may lie anywhere in the box. `particles` is left empty, to free its memory.
        """
        if self.team.size > 1:
            owners = self.slabs.owners(_columns_at(self.grid, particles.owned("x")))
            particles.send(Route(self.team, owners))
            self._append_ghosts(particles)
        _count_all_neighbours(particles, self.grid)
        cells = build_cell_list(
            self.grid,
            x=particles.owned("x"),
            y=particles.owned("y"),
            ids=particles.owned("ids"),
            images=(particles.owned("image_x"), particles.owned("image_y")),
            counts=(particles.owned("n_short"), particles.owned("n_long")),
        )
        particles.clear()
        return cells

    def read_owned(self, cells: DynamicCellList, field: str) -> NDArray[Any]:
        """Returns one field of the particles that this rank owns, in an order that holds until the next move.

        The field is named as in `cell_list`, or as in a `ParticleArrays`.
        """
        grid = self.grid
        start, stop = self.slabs.own_interval
        first_cell = 0
        if stop > start:
            first_cell = (start - grid.first_column) % grid.columns * grid.rows
        stop_cell = first_cell + (stop - start) * grid.rows
        return read_field(cells, "id" if field == "ids" else field, first_cell, stop_cell)

    def _grid_of(self, rank: int) -> CellGrid:
        """Returns the grid with the local columns of a rank."""
        grid = self._whole_grid
        start, stop = self.slabs.interval_of(rank)
        halo = grid.columns_within(grid.R_l)
        strip_overhang = grid.columns_per_strip - 1
        local_columns = 0
        if stop > start:
            local_columns = stop - start + strip_overhang + 2 * halo
        if local_columns >= grid.columns:
            return grid._replace(first_column=0, local_columns=grid.columns)
        return grid._replace(first_column=(start - halo) % grid.columns, local_columns=local_columns)

    def _append_ghosts(self, particles: ParticleArrays) -> None:
        """Sends each neighbour copies of the particles in its local columns, and appends those that come back."""
        columns = _columns_at(self.grid, particles.owned("x"))
        outgoing = {}
        for rank, grid in self.neighbour_grids.items():
            is_local_there = (columns - grid.first_column) % grid.columns < grid.local_columns
            ghosts = particles.rows(np.flatnonzero(is_local_there))
            outgoing[rank] = np.column_stack(list(ghosts.values())).ravel()
        for message in Mailbox(self.team).swap(outgoing):
            fields = message.reshape(-1, len(STATE)).T
            particles.append(dict(zip(STATE, fields, strict=True)))


def _columns_at(grid: CellGrid, x: Floats) -> Ids:
    """Returns what `cell_grid.column_at` does, for an array."""
    return np.minimum((x * grid.columns_per_length).astype(np.int64), grid.columns - 1)


def _particles_by_first_column(grid: CellGrid, x: Floats) -> Ids:
    """Returns, for each column, the number of particles in a strip that starts there."""
    by_column = np.bincount(_columns_at(grid, x), minlength=grid.columns)
    by_strip: Ids = np.sum([np.roll(by_column, -shift) for shift in range(grid.columns_per_strip)], axis=0)
    return by_strip


def _count_all_neighbours(particles: ParticleArrays, grid: CellGrid) -> None:
    """Sets the counts of particles that lie in the local columns, with the counting kernel of the fixed-step solver."""
    if particles.size == 0:
        return
    x, y = particles.owned("x"), particles.owned("y")
    box = (grid.Lx, grid.Ly)[: grid.dim]
    search_radius = grid.R_l * (1 + _SEARCH_RADIUS_MARGIN)
    density = particles.size * grid.columns / grid.local_columns / np.prod(box)
    density = max(density, _MIN_PLANNED_NEIGHBOURS / ball_volume(grid.R_l, grid.dim))
    for low, high in _local_intervals(grid):
        layout = plan_cell_layout(box, (low, high), search_radius, particles.size, density)
        n_short, n_long = np.empty((2, particles.size), np.int32)
        sorted_particles = CellListBuilder(layout).build(x, y)
        count_neighbours(sorted_particles, make_scratch(layout, grid.R_l), x, y, grid.R_s, grid.R_l, n_short, n_long)
        is_inside = (x >= low) & (x <= high)
        np.copyto(particles.owned("n_short"), n_short, where=is_inside)
        np.copyto(particles.owned("n_long"), n_long, where=is_inside)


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
