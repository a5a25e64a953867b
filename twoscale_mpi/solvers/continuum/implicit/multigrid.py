"""A geometric multigrid V-cycle for the screened Poisson equation, (screening - Laplacian) z = source.

On the way down, each level smooths its error and restricts its residual to the next coarser level, as that level's
source. On the way up, each level adds the interpolated solution of the coarser one, and smooths again. See G. Strang,
"6.3 Multigrid Methods" (2006), https://www.cs.ubc.ca/~jbosch/courses/2017-18/CPSC302/files/ex11-pre.pdf.

- Every level is a uniform periodic grid over the same box, with a five-point Laplacian. The next level has about half
  the cells along each axis that is strongly coupled (semi-coarsening), so that a grid of any shape can be coarsened.
- The smoother is a Chebyshev-weighted Jacobi iteration, z += residual / (screening + root). Its roots are those of the
  Chebyshev polynomial over the eigenvalues of -Laplacian that the next level cannot represent, as in PyAMG's
  `relaxation.chebyshev`.
- Interpolation is linear along each axis. Restriction is its transpose, so it sums and does not average.
- The screening spans many decades, but a strongly screened cell can absorb no more than diffusion brings to it. So the
  screening is saturated before it is restricted.

The rows of a large level are shared among the ranks, and every rank holds the whole of a small one (agglomeration). A
shared level is solved for a few rows beyond the rank's own, its *overlap*, so that the way up needs no messages. The
results have the same bits on any number of ranks.
"""

import math

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Ids, Singles
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.continuum.implicit import multigrid_kernels as kernels
from twoscale_mpi.solvers.continuum.implicit.multigrid_kernels import AxisTransfer

_SWEEPS = 2  # The smoother makes this many sweeps on the way down, and again on the way up.
# The first sweep from 0 needs no halo row. Each other sweep needs one, the residual one, and the restriction two.
_MIN_HALO = _SWEEPS + 2
_MAX_EIGENVALUE_RATIO = 6  # The smoother's interval is no wider than this, so that it damps all of it well.
# The screening saturates at this multiple of the Laplacian's diagonal. At 0.25 the cycle overshoots, and at 4 it takes
# twice as long to converge.
SATURATION = 0.6
_MAX_REPLICATED_CELLS = 16384  # Every rank holds the whole of a level this small, which saves its messages.
_MAX_CELLS_OF_LAST_LEVEL = 4096  # The last level must be replicated, or the ranks could disagree on which it is.
_FINE_CELLS_PER_RESTRICTION = 4  # At most this many fine cells along an axis interpolate from one coarse cell.


class _Level:
    """One grid of the hierarchy. Its arrays have halos.

    Attributes:
        rates: The Laplacian's weights across the rows and along them.
        diagonal: The diagonal of -Laplacian. It is 0 on a level whose cells are not coupled, which is the last.
        reach: The number of halo rows at each end that the sweeps on the way up need.
        smoothed_rows: The own rows, and those halo rows.
    """

    def __init__(self, slab: RowSlab, rates: tuple[float, float], overlap: int = 0) -> None:
        self.slab = slab
        row_count, row_length = slab.shape
        # Along an axis of one cell, that cell is its own neighbour, and nothing diffuses.
        rate_across = rates[0] if row_count > 1 else 0.0
        rate_along = rates[1] if row_length > 1 else 0.0
        self.rates = (np.float32(rate_across), np.float32(rate_along))
        self.diagonal = 2 * (rate_across + rate_along)
        self.chebyshev_roots = _chebyshev_roots(rate_across, rate_along)
        self.screening = slab.new_array(np.float32)
        self.source = slab.new_array(np.float32)
        self.z = slab.new_array(np.float32)
        self.residual = slab.new_array(np.float32)
        self.ring_buffers = np.zeros((_SWEEPS + 1, 3, row_length + 2), np.float32)
        self.reach = overlap + _SWEEPS
        self.smoothed_rows = slice(slab.own.start - self.reach, slab.own.stop + self.reach)

    def presmooth(self) -> None:
        """Smooths from z = 0, and computes the residual."""
        kernels.smooth_from_zero(
            self.rates, self.chebyshev_roots, self.screening, self.source, self.z, self.residual, self.ring_buffers
        )

    def postsmooth(self) -> None:
        rows = self.smoothed_rows
        kernels.smooth(
            self.rates, self.chebyshev_roots, self.screening[rows], self.source[rows], self.z[rows], self.ring_buffers
        )

    def saturated_screening(self) -> Singles:
        saturated = np.empty_like(self.screening)
        kernels.saturate(self.screening, np.float32(SATURATION * self.diagonal), saturated)
        return saturated

    def is_solved_by_smoothing(self) -> bool:
        """Returns whether the level is small, and its screening everywhere so strong that it needs no coarser one."""
        is_small = math.prod(self.slab.shape) <= _MAX_CELLS_OF_LAST_LEVEL
        return is_small and self.screening.min() > self.diagonal / 2


def _chebyshev_roots(rate_across: float, rate_along: float) -> Singles:
    """Returns the smoother's roots, in ascending order.

    Their interval runs from the eigenvalue of a wave of four cells along the weaker axis to that of a checkerboard.
    """
    max_eigenvalue = 4 * (rate_across + rate_along)
    weakest_rate = min((rate for rate in (rate_across, rate_along) if rate), default=0.0)
    min_eigenvalue = max(2 * weakest_rate, max_eigenvalue / _MAX_EIGENVALUE_RATIO)
    midpoint = (max_eigenvalue + min_eigenvalue) / 2
    half_width = (max_eigenvalue - min_eigenvalue) / 2
    unit_roots = np.cos(math.pi * (np.arange(_SWEEPS) + 0.5) / _SWEEPS)
    return np.array(midpoint - half_width * unit_roots, np.float32)


class _Transfer:
    """Makes the next coarser level for a fine one, and holds the restriction and interpolation between them."""

    def __init__(self, fine: _Level) -> None:
        slab = fine.slab
        team = slab.team
        nx, ny = slab.shape
        coarse_shape = _coarse_shape(fine)
        coarse_nx, coarse_ny = coarse_shape
        # A coarse row is computed by the rank that owns the fine row at its centre.
        coarse_edges = [(2 * edge * coarse_nx + nx - 1) // (2 * nx) for edge in slab.edges]
        self._coarse_edges = coarse_edges
        self._gathers_coarse_level = team.size > 1 and coarse_nx * coarse_ny <= _MAX_REPLICATED_CELLS
        self._shares_coarse_level = team.size > 1 and not self._gathers_coarse_level
        rows_needed = _halo_rows_to_interpolate(fine, coarse_edges)
        if self._shares_coarse_level:
            overlap = rows_needed
            # Each sweep on the way up uses up a row, and so does each but the first on the way down.
            coarse_slab = RowSlab(team, coarse_shape, max(overlap + 2 * _SWEEPS - 1, _MIN_HALO), coarse_edges)
        else:
            overlap = 0
            coarse_slab = RowSlab(Team(), coarse_shape, max(rows_needed, _MIN_HALO))
        # Since the restriction sums, the Laplacian's weights change only with the cells' aspect ratio.
        stretch = (nx / coarse_nx) / (ny / coarse_ny)
        rate_across, rate_along = fine.rates
        self.fine = fine
        self.coarse = _Level(coarse_slab, (float(rate_across) / stretch, float(rate_along) * stretch), overlap)

        # These are the numbers, in the whole grid, of the first row in each level's arrays.
        fine_origin = slab.start - slab.halo
        coarse_origin = coarse_slab.start - coarse_slab.halo

        start, stop = coarse_edges[team.rank], coarse_edges[team.rank + 1]
        self._restricted_rows = slice(start - coarse_origin, stop - coarse_origin)
        rows, weights = _restriction_weights(np.arange(start, stop), nx, coarse_nx)
        self._restriction_across = _axis_transfer(rows - fine_origin, weights)
        cells, weights = _restriction_weights(np.arange(coarse_ny), ny, coarse_ny)
        self._restriction_along = _axis_transfer(cells % ny, weights)

        smoothed_rows = np.arange(slab.start - fine.reach, slab.stop + fine.reach)
        rows, weights = _interpolation_weights(smoothed_rows, nx, coarse_nx)
        self._interpolation_across = _axis_transfer(rows - coarse_origin, weights)
        cells, weights = _interpolation_weights(np.arange(ny), ny, coarse_ny)
        self._interpolation_along = _axis_transfer(cells % coarse_ny, weights)

    def restrict(self, *fine_and_coarse: tuple[Singles, Singles]) -> None:
        """Fills arrays of the coarse level, with their halos, each from one of the fine level."""
        scratch_row = self.fine.ring_buffers[0, 0]
        for fine_values, coarse_values in fine_and_coarse:
            own_rows = coarse_values[self._restricted_rows]
            kernels.restrict(self._restriction_across, self._restriction_along, fine_values, own_rows, scratch_row)
        coarse_arrays = [coarse_values for _, coarse_values in fine_and_coarse]
        if self._gathers_coarse_level:
            for coarse_values in coarse_arrays:
                self.fine.slab.team.share_rows(coarse_values[self.coarse.slab.own], self._coarse_edges)
        self.coarse.slab.fill_halos(*coarse_arrays)

    def add_coarse_correction(self) -> None:
        """Interpolates the coarse level's z, and adds it to the fine level's."""
        fine = self.fine
        if not self._shares_coarse_level:  # A shared level has its overlap instead.
            self.coarse.slab.fill_halos(self.coarse.z)
        kernels.add_interpolated(
            self._interpolation_across,
            self._interpolation_along,
            self.coarse.z,
            fine.z[fine.smoothed_rows],
            fine.ring_buffers[0],
        )


class Multigrid:
    """Fill `screening` and `source`, call `cycle`, which is collective, and read `z`.

    The three arrays hold this rank's rows, without halos.
    """

    def __init__(self, slab: RowSlab, rates: tuple[float, float]) -> None:
        self._finest = _Level(RowSlab(slab.team, slab.shape, _MIN_HALO, slab.edges), rates)
        own = self._finest.slab.own
        self.screening = self._finest.screening[own]
        self.source = self._finest.source[own]
        self.z = self._finest.z[own]
        self._transfers: list[_Transfer] = []
        level = self._finest
        while level.diagonal:
            transfer = _Transfer(level)
            self._transfers.append(transfer)
            level = transfer.coarse
        self._active_transfers = self._transfers  # They end at the first level that smoothing alone solves.

    def cycle(self, is_screening_new: bool) -> None:
        """Runs one V-cycle from z = 0. A new screening is restricted with the residual, which saves its own waits."""
        finest = self._finest
        if is_screening_new:
            finest.slab.fill_halos(finest.source, finest.screening)
            self._active_transfers = self._transfers
        else:
            finest.slab.fill_halos(finest.source)
        finest.presmooth()
        for depth, transfer in enumerate(self._active_transfers, 1):
            fine, coarse = transfer.fine, transfer.coarse
            pairs = [(fine.residual, coarse.source)]
            if is_screening_new:
                pairs.append((fine.saturated_screening(), coarse.screening))
            transfer.restrict(*pairs)
            coarse.presmooth()
            if is_screening_new and coarse.is_solved_by_smoothing():
                self._active_transfers = self._transfers[:depth]
                break
        for transfer in reversed(self._active_transfers):
            transfer.add_coarse_correction()
            transfer.fine.postsmooth()


def _coarse_shape(fine: _Level) -> tuple[int, int]:
    """Halves the cells along each axis whose weight in the Laplacian is more than half the larger weight."""
    max_rate = max(fine.rates)
    coarse_nx, coarse_ny = (
        (cells + 1) // 2 if 2 * rate > max_rate else cells
        for rate, cells in zip(fine.rates, fine.slab.shape, strict=True)
    )
    return coarse_nx, coarse_ny


def _halo_rows_to_interpolate(fine: _Level, coarse_edges: list[int]) -> int:
    """Returns how far beyond its own coarse rows any rank reads, to correct the fine rows that it smooths."""
    edges = np.array(fine.slab.edges)
    nx, coarse_nx = fine.slab.shape[0], coarse_edges[-1]
    (first_rows, _), _ = _interpolation_weights(edges[:-1] - fine.reach, nx, coarse_nx)
    (_, last_rows), _ = _interpolation_weights(edges[1:] - 1 + fine.reach, nx, coarse_nx)
    return int(max(np.max(coarse_edges[:-1] - first_rows), np.max(last_rows + 1 - coarse_edges[1:])))


# The next two functions measure an axis in units of 1 / (2 fine_count coarse_count) of its length. The centre of fine
# cell i is then at (2i + 1) coarse_count, and that of coarse cell k at (2k + 1) fine_count. These are integers, so the
# periodic images of a cell get exactly the same weights. The indices that they return are not wrapped into the box.


def _interpolation_weights(fine_cells: Ids, fine_count: int, coarse_count: int) -> tuple[Ids, Floats]:
    """Returns the two coarse cells around each fine cell and their weights, both indexed [term, fine cell]."""
    coarse_width = 2 * fine_count
    fine_centres = (2 * fine_cells + 1) * coarse_count
    left_cells, distances = np.divmod(fine_centres - fine_count, coarse_width)
    return np.stack([left_cells, left_cells + 1]), np.stack([coarse_width - distances, distances]) / coarse_width


def _restriction_weights(coarse_cells: Ids, fine_count: int, coarse_count: int) -> tuple[Ids, Floats]:
    """Returns the fine cells that interpolate from each coarse cell and their weights, indexed [term, coarse cell]."""
    coarse_width = 2 * fine_count
    fine_width = 2 * coarse_count
    coarse_centres = (2 * coarse_cells + 1) * fine_count
    # This is the first fine cell whose centre is beyond that of the coarse cell to the left.
    first_cells = (coarse_centres - coarse_width - coarse_count) // fine_width + 1
    fine_cells = first_cells + np.arange(_FINE_CELLS_PER_RESTRICTION)[:, None]
    distances = np.abs((2 * fine_cells + 1) * coarse_count - coarse_centres)
    weights = np.maximum(coarse_width - distances, 0) / coarse_width
    # A term without weight could lie beyond the halo, so it points at the first cell instead.
    return np.where(weights > 0, fine_cells, first_cells), weights


def _axis_transfer(indices: Ids, weights: Floats) -> AxisTransfer:
    return AxisTransfer(np.ascontiguousarray(indices, np.uint32), np.ascontiguousarray(weights, np.float32))
