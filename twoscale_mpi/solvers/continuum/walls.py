"""Reflecting walls for the density: no flux of g rho passes through a closed face of a cell.

The case's grid covers the arena's bounding box. The solver's *padded* grid adds an empty margin wider than R_l after
it, along each axis with walls, so that the periodic convolutions sense nothing around the box. `domain.raster` defines
the cells that are inside, the open faces, runs and pieces. Outside cells keep a density of exactly 0.

No organism can pass from one piece to another, so each piece keeps its own mass.
"""

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain import raster
from twoscale_mpi.domain.raster import Runs, raster_of
from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.numerics.sums import pairwise_sum
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.solvers.continuum.stencil import OPEN_ABOVE, OPEN_AFTER, OPEN_BEFORE, OPEN_BELOW, Faces

_CELLS_PER_CHUNK = 2**18


def padded_grid(case: Case) -> tuple[int, ...]:
    """Returns the solver's cells along each axis. In a periodic box they are the case's own."""
    return raster.padded_grid(case.domain.geometry, case.grid, margin=case.model.R_l)


def padded_box(case: Case) -> tuple[float, ...]:
    return tuple(
        side * (padded_cells / cells)
        for side, padded_cells, cells in zip(case.domain.box, padded_grid(case), case.grid, strict=True)
    )


class Arena:
    """The walls on one rank's slab of the padded grid. Its methods take arrays of the own rows, without halos.

    Attributes:
        faces: The open faces of each cell, with halos, as the bits that `stencil` names.
        runs: This rank's runs, with their rows counted from the start of its slab.
        masses: The sum of rho over each piece, once the solver has set it.
    """

    def __init__(self, case: Case, slab: RowSlab) -> None:
        self.raster = raster_of(case.domain.geometry, case.grid)
        self._team = slab.team
        all_runs = self.raster.runs
        self._own_runs = slice(*np.searchsorted(all_runs.rows, [slab.start, slab.stop]).tolist())
        runs = Runs(*(column[self._own_runs] for column in all_runs))
        self.runs = runs._replace(rows=runs.rows - slab.start)
        self.faces = self._faces_of(slab)
        self.masses: Floats = np.zeros(len(self.raster.piece_sizes))
        self._scratch_row = np.empty(slab.shape[1])

    def _faces_of(self, slab: RowSlab) -> Faces:
        faces = slab.new_array(np.uint8)
        row_count, row_length = slab.shape
        rows_per_chunk = max(_CELLS_PER_CHUNK // row_length, 1)
        for start in range(0, len(faces), rows_per_chunk):
            chunk = faces[start : start + rows_per_chunk]
            rows = (slab.start - slab.halo + start + np.arange(len(chunk) + 1)) % row_count
            padding = ((0, 0), (0, row_length - self.raster.shape[1]))
            across, along = (np.pad(is_open, padding) for is_open in self.raster.open_faces(rows))
            chunk[...] = OPEN_BELOW * across[:-1] + OPEN_ABOVE * across[1:]
            chunk[...] = chunk + OPEN_BEFORE * along[:-1] + OPEN_AFTER * np.roll(along[:-1], -1, axis=1)
        return faces

    def fill_outside(self, values: Floats | Singles, value: float) -> None:
        _fill_between_runs(self.runs, values, value)

    def scale(self, values: Floats, factors: Floats) -> None:
        """Multiplies the cells of each piece by that piece's factor."""
        _scale_runs(self.runs, values, factors)

    def sums(self, values: Floats | Singles, factors: Floats | None = None, means: Floats | None = None) -> Floats:
        """Returns the sum of values * factors over each piece, with the same bits on any number of ranks.

        Given each piece's `means`, it sums the absolute deviations from them instead. This is collective.
        """
        by_run = np.zeros(len(self.raster.runs.rows))
        _sum_runs(self.runs, values, factors, means, self._scratch_row, by_run[self._own_runs])
        # Only one rank has a term for each run, so the sum over the ranks is exact.
        return np.bincount(self.raster.runs.pieces, self._team.sum(by_run)).astype(float)

    def contrasts(self, rho: Floats) -> Floats:
        """Returns the sum of |rho - its mean| over each piece. This is collective."""
        return self.sums(rho, means=self.masses / self.raster.piece_sizes)

    def rescale(self, rho: Floats, masses: Floats) -> bool:
        """Scales each piece to the given mass, and returns whether that was possible. This is collective."""
        present = self.sums(rho)
        is_filled = masses > 0
        if not (np.isfinite(present).all() and (present[is_filled] > 0).all()):
            return False
        self.scale(rho, masses / np.where(is_filled, present, 1.0))
        return True


@kernel
def _fill_between_runs(runs: Runs, values: NDArray[np.floating], value: float) -> None:
    cells = values.reshape(values.size)
    gap_start = 0
    for n in range(len(runs.rows)):
        row_start = runs.rows[n] * values.shape[1]
        cells[gap_start : row_start + runs.starts[n]] = value
        gap_start = row_start + runs.stops[n]
    cells[gap_start:] = value


@kernel
def _scale_runs(runs: Runs, values: Floats, factors: Floats) -> None:
    for n in range(len(runs.rows)):
        cells = values[runs.rows[n], runs.starts[n] : runs.stops[n]]
        factor = factors[runs.pieces[n]]
        for j in range(len(cells)):
            cells[j] *= factor


@kernel
def _sum_runs(
    runs: Runs, values: Floats | Singles, factors: Floats | None, means: Floats | None, scratch: Floats, by_run: Floats
) -> None:
    for n in range(len(runs.rows)):
        cells = values[runs.rows[n], runs.starts[n] : runs.stops[n]]
        terms = scratch[: len(cells)]
        for j in range(len(terms)):
            terms[j] = cells[j]
        if factors is not None:
            run_factors = factors[runs.rows[n], runs.starts[n] :]
            for j in range(len(terms)):
                terms[j] *= run_factors[j]
        if means is not None:
            mean = means[runs.pieces[n]]
            for j in range(len(terms)):
                terms[j] = abs(terms[j] - mean)
        by_run[n] = pairwise_sum(terms)
