"""Spatial decomposition with ghost particles: which rank owns each column of cells, and which ranks store copies.

A rank owns a slab of columns, and runs every block that starts in that slab; `blocks` explains them. Such a block
can extend almost a strip's whole width past the slab, and its particles have neighbours up to R_l further on either
side. All of these columns are local to the rank. The particles in them that it does not own are its ghosts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Counts, Floats, Ids
from twoscale_mpi.parallel.mailbox import Mailbox
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import DynamicCellList, build_cell_list, read_field
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.recount import count_all, sum_all
from twoscale_mpi.solvers.particles.neighbours.kernel_sums import PairWeights
from twoscale_mpi.solvers.particles.particle_arrays import STATE, ParticleArrays

# A smaller gain is unlikely to last, or to repay the cost of building every cell list again.
_IMBALANCE_TOLERANCE = 0.25
# The load to balance is mostly the jumps. This share of it is the number of particles, to even out the memory too.
_LOAD_SHARE_OF_PARTICLES = 0.2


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

    def distribute(self, particles: ParticleArrays, weights: PairWeights | None) -> DynamicCellList:
        """Returns this rank's own particles and ghosts, with their counts or sums. This is collective.

        The given particles may lie anywhere in the box. `particles` is left empty, to free its memory.
        """
        if self.team.size > 1:
            owners = self.slabs.owners(_columns_at(self.grid, particles.owned("x")))
            particles.send(Route(self.team, owners))
            self._append_ghosts(particles)
        x, y = particles.owned("x"), particles.owned("y")
        short_sums, long_sums = particles.owned("n_short"), particles.owned("n_long")
        if weights is None:
            count_all(self.grid, x, y, short_sums, long_sums)
        else:
            short_sums, long_sums = sum_all(self.grid, weights, x, y)
        images = (particles.owned("image_x"), particles.owned("image_y"))
        cells = build_cell_list(self.grid, x, y, particles.owned("ids"), images, (short_sums, long_sums))
        particles.clear()
        return cells

    def read_owned(self, cells: DynamicCellList, field: str) -> NDArray[Any]:
        """Returns one field of the particles that this rank owns, in an order that holds until the next move.

        The field is named as in `cell_list`, or as in a `ParticleArrays`.
        """
        return read_field(cells, "id" if field == "ids" else field, *self._owned_cells())

    def count_owned(self, cells: DynamicCellList) -> Counts:
        """Returns the plain counts at both radii, in the order of `read_owned`, for cells that hold a kernel's sums."""
        x, y = (read_field(cells, field, 0, len(cells.sizes)) for field in "xy")
        counts = np.empty((2, len(x)), np.int32)
        count_all(self.grid, x, y, *counts)
        first_cell, stop_cell = self._owned_cells()
        return counts[:, int(cells.sizes[:first_cell].sum()) : int(cells.sizes[:stop_cell].sum())]

    def _owned_cells(self) -> tuple[int, int]:
        grid = self.grid
        start, stop = self.slabs.own_interval
        first_cell = 0
        if stop > start:
            first_cell = (start - grid.first_column) % grid.columns * grid.rows
        return first_cell, first_cell + (stop - start) * grid.rows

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
