"""A kernel density estimate of a frame: its mass on a grid over the whole box, smoothed by a Gaussian filter.

Mass means a number of organisms. A particle adds 1 to the cell that it is in (nearest-grid-point assignment), and a
density keeps its own grid. A row is all the cells at one x. Each rank holds a slab of rows, and a 1D grid has one
column.

The frame must be embedded in a periodic box, as `analysis.embedding` does it. For a survey, which is a map of a bounded
region, that box has an empty margin, and the domain's `window` is the region within it.

Even uniformly random points give a smoothed density that fluctuates. That is called shot noise, and a pattern is
measured against it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from twoscale_mpi.analysis.embedding import INSIDE
from twoscale_mpi.analysis.grids import cell_budget, check_memory, pad_to_2d, split_into_blocks
from twoscale_mpi.analysis.points import BYTES_PER_PARTICLE, SlabPoints
from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.numerics.jit import helper, kernel
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.state.distributed import DistributedFrame

# The scale is `MassGrid.scale`, which is normally R_s, the radius of the short-range neighbourhood.
_CELLS_PER_SCALE = 6
_SCALE_GROWTH = 1.1  # The scale grows by this factor until the grid is within its budget.
_SIGMA_IN_SCALES = 0.2  # This is meant to join the particles of one hollow cluster, but not two clusters.
_TRUNCATION_IN_SIGMAS = 4.0
_BYTES_PER_CELL = 14  # This allows for the mass, the smoothed mass, their labels and two masks.
_IMPULSE_CELLS = 65  # A grid with this side holds the whole filter, which is about 11 cells wide for particles.
# Work on blocks of about this many cells keeps the temporary arrays small.
_CELLS_PER_COVERAGE_BLOCK = 2**18
_CELLS_PER_VARIANCE_BLOCK = 2**20
# On a grid with fewer cells than the key, the coverage is sampled at this many places along each side of a cell.
_COVERAGE_SAMPLES_BY_MAX_CELLS = {2**16: 4, 2**22: 2}


class GridLayout(NamedTuple):
    """What a kernel needs to know of the grid, and of this rank's rows in it."""

    first_row: int
    row_count: int
    nx: int
    ny: int
    Lx: float
    cells_per_x: float
    cells_per_y: float


class ShotNoise(NamedTuple):
    """The distribution of `MassGrid.relative_variance` for uniformly random points."""

    mean: float
    standard_deviation: float


class MassGrid:
    """The mass of an embedded frame on a grid. Building it is collective, and so are its cached properties.

    Attributes:
        scale: The length that the smoothing, and the cells for particles, are fractions of. It is R_s, unless a grid
            that fine would exceed its budget.
        cell_sides: The sides of a cell along x and y. In 1D the second is 1.
        cell_volume: The area of a cell, or in 1D its length.
        mass: The mass in each cell of this rank's rows.
        points: The particles, sorted into a cell list, or None for a density.
        point_arrays: Arrays that together hold every particle in this rank's rows, and some others.
        coverage: The share of each cell that lies in the surveyed region, or None if the frame has no edge.
        mean_mass: The mean mass of a surveyed cell.
        total_mass: The mass on all ranks together.
    """

    def __init__(self, frame: DistributedFrame, points: SlabPoints | None = None) -> None:
        """Puts the frame's mass on the grid. If its particles are in a cell list already, `points` provides that."""
        self.frame = frame
        self.dim = frame.domain.dim
        self.scale = _affordable_scale(frame)
        nx, ny = pad_to_2d(frame.grid or _grid_shape(frame, self.scale), 1)
        check_memory(_BYTES_PER_CELL * nx * ny + BYTES_PER_PARTICLE * frame.particle_count, frame.team)

        self.cell_sides = np.array(pad_to_2d(frame.domain.sides, 1.0)) / (nx, ny)
        self.cell_volume = self.cell_sides.prod()
        self._sigmas_in_cells = pad_to_2d(_SIGMA_IN_SCALES * self.scale / self.cell_sides[: self.dim], 0.0)
        # This is the radius that SciPy gives its filter.
        halo = max(int(_TRUNCATION_IN_SIGMAS * self._sigmas_in_cells[0] + 0.5), 1)
        # The rows of a density stay on the ranks that read them.
        row_edges = None if frame.has_particles else frame.row_edges
        self.slab = RowSlab(frame.team, (nx, ny), halo, row_edges)
        self._mass_with_halos = self.slab.new_array(np.float32)
        self.mass = self._mass_with_halos[self.slab.own]
        cells_per_x, cells_per_y = (1 / self.cell_sides).tolist()
        self.layout = GridLayout(
            self.slab.start, len(self.mass), nx, ny, frame.domain.sides[0], cells_per_x, cells_per_y
        )

        self.points: SlabPoints | None = None
        self.point_arrays: list[Floats] = []
        if frame.has_particles:
            self.points = points or SlabPoints(frame)
            self._assign_particles(self.points)
        else:
            self._read_density()

        self.coverage: Singles | None = None
        self._surveyed_cells: float = nx * ny
        if frame.domain.has_edge:
            self._coverage_with_halos = self.slab.new_array(np.float32)
            self.coverage = self._coverage_with_halos[self.slab.own]
            self.coverage[...] = self._sample_coverage() if frame.has_particles else self._cells_inside()
            self.slab.fill_halos(self._coverage_with_halos)
            self._surveyed_cells = float(self.slab.sum(self.coverage.sum(axis=1, dtype=float, keepdims=True))[0])
        self.mean_mass = self._mean_per_cell(self.mass.sum(axis=1, dtype=float))
        self.total_mass = self.mean_mass * self._surveyed_cells

    def _assign_particles(self, points: SlabPoints) -> None:
        # The rows do not end where the slab of particles does. One more row on each side allows for round-off.
        x_low = (self.slab.start - 1) * self.cell_sides[0]
        x_high = (self.slab.stop + 1) * self.cell_sides[0]
        self.point_arrays = [points.cell_list.points, points.ghosts_between(x_low, x_high)]
        for positions in self.point_arrays:
            _count_into_cells(self.layout, positions, self.mass)

    def _read_density(self) -> None:
        with self.frame.team.together():
            for first_row, density in self.frame.chunks("density"):
                start = first_row - self.slab.start
                self.mass[start : start + len(density)] = density.reshape(len(density), -1) * self.cell_volume

    def _cells_inside(self) -> Floats:
        return self.frame.read(INSIDE, self.slab.start, self.slab.stop).reshape(self.mass.shape)

    def is_at_edge(self) -> NDArray[np.bool_]:
        """Returns whether each cell, or one of its eight neighbours, is not wholly in the region."""
        least_coverage: Singles = ndimage.minimum_filter(self._coverage_with_halos, size=3, mode="wrap")
        return least_coverage[self.slab.own] < 1

    def _sample_coverage(self) -> Singles:
        """Returns the share of a lattice of samples in each cell that is in the window."""
        window = self.frame.domain.window
        samples_per_side = _coverage_samples_per_side(math.prod(self.slab.shape))
        samples_per_cell = samples_per_side**self.dim
        coverage = np.zeros_like(self.mass)
        block_count = max(coverage.size // _CELLS_PER_COVERAGE_BLOCK, 1)
        for rows in np.array_split(np.arange(len(coverage)), block_count):
            cells = np.stack(np.meshgrid(self.slab.start + rows, np.arange(coverage.shape[1]), indexing="ij"), axis=-1)
            for sample in np.ndindex(pad_to_2d([samples_per_side] * self.dim, 1)):
                offset_in_cell = np.add(sample, 0.5) / samples_per_side
                positions = ((cells + offset_in_cell) * self.cell_sides).reshape(-1, 2)[:, : self.dim]
                coverage[rows] += window.contains(positions).reshape(cells.shape[:2]) / samples_per_cell
        # A cell that holds a point was surveyed, even if all its samples missed the window.
        return np.where(self.mass > 0, np.maximum(coverage, 1 / samples_per_cell), coverage)

    def _mean_per_cell(self, row_sums: Floats) -> float:
        """Returns the sum over every rank's rows, divided by the number of surveyed cells."""
        return float(self.slab.sum(row_sums[:, None])[0]) / self._surveyed_cells

    @cached_property
    def smoothed(self) -> Singles:
        """The smoothed mass in this rank's rows. What lies outside a surveyed region is given the mean density."""
        mass = self._mass_with_halos
        self.slab.fill_halos(mass)
        if self.coverage is not None:
            mass = mass + np.float32(self.mean_mass) * (1 - self._coverage_with_halos)
        return self._gaussian_filter(mass)[self.slab.own]

    def _gaussian_filter(self, values: Singles) -> Singles:
        filtered: Singles = ndimage.gaussian_filter(
            values, self._sigmas_in_cells, mode="wrap", truncate=_TRUNCATION_IN_SIGMAS
        )
        return filtered

    @cached_property
    def relative_variance(self) -> float:
        """The variance of the smoothed density, after that has been divided by its mean."""
        row_sums = [
            np.square(block / np.float32(self.mean_mass) - 1).sum(axis=1, dtype=float)
            for block in split_into_blocks(self.smoothed, _CELLS_PER_VARIANCE_BLOCK)
        ]
        return self._mean_per_cell(np.concatenate(row_sums))

    def shot_noise(self) -> ShotNoise:
        """Returns the relative variance that as many random points would have. A density has no shot noise.

        The variance is a sum of the overlaps of smoothed particles. Each particle's overlap with itself gives the
        mean. The overlaps of distinct pairs give the scatter, and for a Gaussian filter the sum of their squares is
        the self-overlap divided by 2^(dim / 2).
        """
        if not self.frame.has_particles:
            return ShotNoise(0.0, 0.0)
        impulse = np.zeros([min(cells, _IMPULSE_CELLS) for cells in self.slab.shape], np.float32)
        impulse[impulse.shape[0] // 2, impulse.shape[1] // 2] = 1
        self_overlap = float(np.square(self._gaussian_filter(impulse)).sum())
        # The total mass is fixed, so the uniform mode does not fluctuate, and its share is subtracted.
        mean = (self_overlap - 1 / self._surveyed_cells) / self.mean_mass
        standard_deviation = math.sqrt(2 * self_overlap / 2 ** (self.dim / 2) / self._surveyed_cells) / self.mean_mass
        return ShotNoise(mean, standard_deviation)


def _grid_shape(frame: DistributedFrame, scale: float) -> tuple[int, ...]:
    return tuple(math.ceil(side / scale * _CELLS_PER_SCALE) for side in frame.domain.sides)


def _affordable_scale(frame: DistributedFrame) -> float:
    """Returns R_s, or a larger length if the grid for the frame's particles would otherwise have too many cells."""
    scale = frame.R_s
    if frame.has_particles:
        while math.prod(_grid_shape(frame, scale)) > cell_budget(frame.particle_count):
            scale *= _SCALE_GROWTH
    return scale


def _coverage_samples_per_side(cell_count: int) -> int:
    for max_cells, samples in _COVERAGE_SAMPLES_BY_MAX_CELLS.items():
        if cell_count < max_cells:
            return samples
    return 1


@helper
def own_cell(layout: GridLayout, x: float, y: float) -> tuple[int, int]:
    """Returns a position's row among this rank's, and its column. The row is -1 outside those rows or the box."""
    row = min(int(x * layout.cells_per_x), layout.nx - 1) - layout.first_row
    column = min(int(y * layout.cells_per_y), layout.ny - 1)
    if 0 <= x < layout.Lx and 0 <= row < layout.row_count:
        return row, column
    return -1, column


@kernel
def _count_into_cells(layout: GridLayout, positions: Floats, mass: Singles) -> None:
    for i in range(len(positions)):
        row, column = own_cell(layout, positions[i, 0], positions[i, 1])
        if row >= 0:
            mass[row, column] += 1
