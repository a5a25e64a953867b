"""Reduces a rectangle of a frame to something small enough to draw: a limited number of dots, or a raster image.

A frame is read in chunks, so the memory that this takes does not grow with the frame. If the frame is shared among
ranks, each reads its own rows, and the methods of `View` are collective.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twoscale_mpi.domain.raster import cells_inside
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.state.frame import Frame, distributed

# A mobility of 0 is raised to this, so that it has a logarithm.
MIN_POSITIVE_VALUE = 1e-300
_MAX_DOTS = 200_000
_MAX_PIXELS = 1200  # This is along each side.
# A curve is cheaper than an image, so a density in 1D keeps this many times more points.
_REFINEMENT_IN_1D = 8
# A pixel holds this many particles on average, by dimension, unless that would make it too wide to show a cluster.
_PARTICLES_PER_PIXEL = {1: 30, 2: 4}
_MIN_PIXELS_PER_R_S = 4
# The part of a pixel that is inside a region is estimated from this many points along each axis. If that part is
# small, the density there would be mostly noise, and the pixel is left blank.
_COVERAGE_SAMPLES = 3
_MIN_COVERAGE = 0.4
# These keep round-off from refusing a zoom of the whole box, and from adding a cell at the border of a zoom.
_RELATIVE_SIDE_TOLERANCE = 1e-12
_TOLERANCE_IN_CELLS = 1e-9


class Dots(NamedTuple):
    """Particles in view. Their values are those of a column of the frame, or all 1."""

    positions: Floats
    values: Floats


class Raster(NamedTuple):
    values: Floats  # They are indexed [x, y], and are NaN where a pixel has no value.
    extent: list[float]  # It is [x0, x1, y0, y1], or [x0, x1] in 1D.


class View:
    """A rectangle of a frame, or an interval in 1D. In a periodic box it may reach across the sides.

    Attributes:
        low: Its lower corner.
        sides: Its length along each axis.
    """

    def __init__(self, frame: Frame, zoom: Sequence[float] | None = None) -> None:
        """Takes the part `zoom`, which is (x0, x1, y0, y1) or (x0, x1). By default it takes the whole frame."""
        self.frame = distributed(frame)
        self.domain = self.frame.domain
        self._box = np.array(self.domain.sides)
        if zoom is None or not len(zoom):
            zoom = _extent(self.domain.origin, self.domain.origin + self._box)
        bounds = np.array(zoom, float)
        if not self._is_valid_zoom(bounds):
            form = "X0 X1 Y0 Y1" if self.domain.dim == 2 else "X0 X1"
            requirement = f"give the zoom as {form}, with each lower limit below its upper limit."
            if any(self.domain.periodic_axes):
                requirement += f" It must be no larger than the box, {list(self.domain.sides)}."
            raise InputError(requirement)
        self.low = bounds[0::2]
        self.sides = bounds[1::2] - self.low

    def _is_valid_zoom(self, bounds: Floats) -> bool:
        if len(bounds) != 2 * self.domain.dim or not np.isfinite(bounds).all():
            return False
        sides = bounds[1::2] - bounds[0::2]
        # A view that is larger than a periodic box would have to show some particles twice.
        is_too_large = ((sides > self._box * (1 + _RELATIVE_SIDE_TOLERANCE)) & self.domain.periodic_axes).any()
        return bool((sides > 0).all()) and not is_too_large

    def dots(self, column: str | None) -> Dots | None:
        """Returns the particles in view with their values in `column`, or None if they are too many to draw."""
        team = self.frame.team
        local_chunks = []
        local_count = 0
        with team.together():
            for chunk in self._particles_in_view(column):
                local_chunks.append(chunk)
                local_count += len(chunk.positions)
                if local_count > _MAX_DOTS:
                    break
        if team.sum(local_count) > _MAX_DOTS:
            return None
        chunks = [chunk for rank_chunks in team.gather(local_chunks) for chunk in rank_chunks]
        positions = np.concatenate([chunk.positions for chunk in chunks])
        return Dots(positions, np.concatenate([chunk.values for chunk in chunks]))

    def raster(self, field: str) -> Raster:
        """Returns the mean of "density" or "mobility" in each pixel. For particles' mobility, it is geometric."""
        if self.frame.has_particles:
            return self._raster_of_particles(field)
        return self._raster_of_cells(field)

    def _particles_in_view(self, column: str | None) -> Iterator[Dots]:
        """Yields this rank's particles in chunks, each particle at the periodic image that lies in view."""
        value_chunks = self.frame.chunks(column) if column else None
        tolerance = self.domain.tolerance
        for _, positions in self.frame.chunks("positions"):
            if value_chunks is None:
                values = np.ones(len(positions))
            else:
                _, values = next(value_chunks)
            offsets = self.domain.wrap(positions - self.low)
            is_in_view = ((offsets >= -tolerance) & (offsets <= self.sides + tolerance)).all(axis=1)
            yield Dots(self.low + offsets[is_in_view], values[is_in_view])

    def _raster_of_particles(self, field: str) -> Raster:
        shape = self._pixel_shape_for_particles()
        column = "mobility" if field == "mobility" else None
        counts = np.zeros(shape)
        log_sums = np.zeros(shape)
        with self.frame.team.together():
            for chunk in self._particles_in_view(column):
                indices = ((chunk.positions - self.low) / self.sides * shape).astype(int)
                pixels = tuple(np.minimum(indices, shape - 1).T)
                np.add.at(counts, pixels, 1.0)
                if column:
                    np.add.at(log_sums, pixels, np.log(np.maximum(chunk.values, MIN_POSITIVE_VALUE)))
        counts, log_sums = self.frame.team.sum([counts, log_sums])
        extent = _extent(self.low, self.low + self.sides)
        if field == "density":
            pixel_volume = np.prod(self.sides / shape)
            return Raster(counts / pixel_volume / self._coverage(shape), extent)
        return Raster(np.exp(log_sums / np.where(counts, counts, np.nan)), extent)

    def _pixel_shape_for_particles(self) -> Ids:
        dim = self.domain.dim
        width_for_counts = (_PARTICLES_PER_PIXEL[dim] * self._box.prod() / self.frame.particle_count) ** (1 / dim)
        preferred_width = min(width_for_counts, self.frame.R_s / _MIN_PIXELS_PER_R_S)
        width = max(self.sides.max() / _MAX_PIXELS, preferred_width)
        return np.maximum(np.rint(self.sides / width), 1).astype(int)

    def _coverage(self, shape: Ids) -> Floats:
        """Returns the fraction of each pixel that is inside the domain, or NaN where that is too little."""
        if not self.domain.has_edge:
            return np.ones(shape)
        pixels = np.indices(shape.tolist()).reshape(len(shape), -1).T
        is_inside = []
        for sample in np.ndindex((_COVERAGE_SAMPLES,) * len(shape)):
            offset_in_pixel = np.add(sample, 0.5) / _COVERAGE_SAMPLES
            is_inside.append(self.domain.contains((pixels + offset_in_pixel) * (self.sides / shape) + self.low))
        coverage = np.mean(is_inside, axis=0).reshape(shape)
        return np.where(coverage > _MIN_COVERAGE, coverage, np.nan)

    def _raster_of_cells(self, field: str) -> Raster:
        """Returns the cells that touch the view. If they are too many, blocks of them are averaged."""
        grid = self.frame.shapes[field]
        cell_sides = self._box / grid
        low = self.low - self.domain.origin
        first_cells = np.floor(low / cell_sides + _TOLERANCE_IN_CELLS).astype(int)
        stop_cells = np.ceil((low + self.sides) / cell_sides - _TOLERANCE_IN_CELLS).astype(int)
        first_cells = np.where(self.domain.periodic_axes, first_cells, np.clip(first_cells, 0, np.subtract(grid, 1)))
        stop_cells = np.where(self.domain.periodic_axes, stop_cells, np.minimum(stop_cells, grid))
        cell_counts = np.clip(stop_cells - first_cells, 1, grid)
        max_pixels = _MAX_PIXELS * _REFINEMENT_IN_1D if self.domain.dim == 1 else _MAX_PIXELS
        shape = np.minimum(cell_counts, max_pixels)

        # A row is all the cells at one x. Each is averaged along y at once, and added to its row of pixels.
        sums = np.zeros(shape)
        rows_per_pixel = np.zeros(shape[0])
        with self.frame.team.together():
            for start, rows in self.frame.chunks(field):
                if self.domain.has_walls:
                    rows = np.where(cells_inside(self.domain, grid, start, start + len(rows)), rows, np.nan)
                if self.domain.dim == 2:
                    rows = _average_along_y(rows, first_cells[1], cell_counts[1], shape[1])
                row_offsets = (np.arange(start, start + len(rows)) - first_cells[0]) % grid[0]
                is_in_view = row_offsets < cell_counts[0]
                pixels = row_offsets[is_in_view] * shape[0] // cell_counts[0]
                np.add.at(sums, pixels, rows[is_in_view])
                np.add.at(rows_per_pixel, pixels, 1.0)
        means = (self.frame.team.sum(sums).T / self.frame.team.sum(rows_per_pixel)).T
        corner = self.domain.origin + first_cells * cell_sides
        return Raster(means, _extent(corner, corner + cell_counts * cell_sides))


def _average_along_y(rows: Floats, first_cell: int, cell_count: int, pixel_count: int) -> Floats:
    """Returns the means of `pixel_count` nearly equal blocks of some cells in each row. The cells may wrap around."""
    cells = rows.take(first_cell + np.arange(cell_count), axis=1, mode="wrap")
    block_starts = np.arange(pixel_count) * cell_count // pixel_count
    return np.add.reduceat(cells, block_starts, axis=1) / np.diff([*block_starts, cell_count])


def _extent(low: Floats, high: Floats) -> list[float]:
    return np.column_stack([low, high]).ravel().tolist()
