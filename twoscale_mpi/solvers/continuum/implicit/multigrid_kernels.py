"""The smoother and the grid transfers of the multigrid cycle for (screening - Laplacian) z = source, in float32.

A *sweep* of the smoother is a weighted Jacobi iteration, z += residual / (screening + root), with one of the roots of a
Chebyshev polynomial. The root stands in for the Laplacian's diagonal only, so a sweep solves a strongly screened cell
outright.

All sweeps are made in one pass over memory, each trailing the one before it by a row. The last three rows of a sweep's
result are kept in its *ring buffer*, which holds row i at index i % 3. Those rows are *padded*: cell j is at index
j + 1, between copies of the row's last and first cell. The grids have halo rows, and each application of the Laplacian
uses up one at each end.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Indices, Singles
from twoscale_mpi.numerics.jit import helper, kernel, pinned, signed
from twoscale_mpi.solvers.continuum.stencil import fill_padding, second_difference

Rates = tuple[np.float32, np.float32]  # These are the Laplacian's weights across the rows and along them.
ThreeRows = tuple[Singles, Singles, Singles]  # These are the padded rows i - 1, i and i + 1 of z.


class AxisTransfer(NamedTuple):
    """A sparse matrix for one axis: entry n of its result is the sum of weights[:, n] * values[indices[:, n]]."""

    indices: Indices
    weights: Singles


@helper
def _sweep_row(
    rates: Rates, root: np.float32, screening: Singles, source: Singles, z_rows: ThreeRows, out: Singles
) -> None:
    """Writes one padded row of z after a sweep."""
    below, z, above = z_rows
    rate_across, rate_along = rates
    centre_weight = root - (rate_across + rate_along) * np.float32(2)
    for j in range(len(source)):
        neighbours = rate_across * (below[j + 1] + above[j + 1]) + rate_along * (z[j] + z[j + 2])
        out[j + 1] = (source[j] + centre_weight * z[j + 1] + neighbours) / (screening[j] + root)
    fill_padding(out)


@helper
def _residual_row(rates: Rates, screening: Singles, source: Singles, z_rows: ThreeRows, out: Singles) -> None:
    """Writes one row of source - (screening - Laplacian) z, without padding."""
    below, z, above = z_rows
    rate_across, rate_along = rates
    for j in range(len(source)):
        centre = z[j + 1]
        across = second_difference(below[j + 1], centre, above[j + 1])
        along = second_difference(z[j], centre, z[j + 2])
        out[j] = source[j] - screening[j] * centre + rate_across * across + rate_along * along


@helper
def _rows_around(ring_buffer: Singles, i: int) -> ThreeRows:
    return ring_buffer[(i + 2) % 3], ring_buffer[i % 3], ring_buffer[(i + 1) % 3]


@helper
def _copy_row(values: Singles, out: Singles) -> None:
    """Copies as many cells as the shorter of the two rows has."""
    for j in range(min(len(values), len(out))):
        out[j] = values[j]


@pinned
@kernel
def smooth_from_zero(
    rates: Rates,
    roots: Singles,
    screening: Singles,
    source: Singles,
    z: Singles,
    residual: Singles,
    ring_buffers: Singles,
) -> None:
    """Makes one sweep for each root, starting from z = 0, and computes the residual after them.

    Ring buffer k holds the result of sweep k, counted from 0.
    """
    last_sweep = len(roots) - 1
    for front in range(len(source)):
        # The first sweep needs no neighbours, because they are 0.
        first_result = ring_buffers[0, front % 3]
        source_row = source[front]
        screening_row = screening[front]
        for j in range(len(source_row)):
            first_result[j + 1] = source_row[j] / (screening_row[j] + roots[0])
        fill_padding(first_result)
        # Sweep k can start once the front has reached row 2k.
        for k in range(1, min(last_sweep, front // 2) + 1):
            i = front - k
            z_rows = _rows_around(ring_buffers[k - 1], i)
            _sweep_row(rates, roots[k], screening[i], source[i], z_rows, ring_buffers[k, i % 3])
        if front >= 2 * last_sweep:
            i = front - last_sweep
            _copy_row(ring_buffers[last_sweep, i % 3, 1:], z[i])
        if front >= 2 * last_sweep + 2:
            i = front - last_sweep - 1
            _residual_row(rates, screening[i], source[i], _rows_around(ring_buffers[last_sweep], i), residual[i])


@pinned
@kernel
def smooth(
    rates: Rates, roots: Singles, screening: Singles, source: Singles, z: Singles, ring_buffers: Singles
) -> None:
    """Makes one sweep for each root, in reverse order, and updates z in place.

    Ring buffer k holds z after k sweeps.
    """
    sweeps = len(roots)
    for front in range(len(source)):
        _copy_row(z[front], ring_buffers[0, front % 3, 1:])
        fill_padding(ring_buffers[0, front % 3])
        # Sweep k can start once the front has reached row 2k.
        for k in range(1, min(sweeps, front // 2) + 1):
            i = front - k
            z_rows = _rows_around(ring_buffers[k - 1], i)
            _sweep_row(rates, roots[sweeps - k], screening[i], source[i], z_rows, ring_buffers[k, i % 3])
        if front >= 2 * sweeps:
            i = front - sweeps
            _copy_row(ring_buffers[sweeps, i % 3, 1:], z[i])


@pinned
@kernel
def restrict(across: AxisTransfer, along: AxisTransfer, fine: Singles, coarse: Singles, scratch_row: Singles) -> None:
    """Fills each coarse row by combining four fine rows into one, and then four of its cells into each coarse cell."""
    rows, row_weights = across
    cells, cell_weights = along
    for i in range(len(coarse)):
        row_0 = fine[rows[0, i]]
        row_1 = fine[rows[1, i]]
        row_2 = fine[rows[2, i]]
        row_3 = fine[rows[3, i]]
        weight_0 = row_weights[0, i]
        weight_1 = row_weights[1, i]
        weight_2 = row_weights[2, i]
        weight_3 = row_weights[3, i]
        for j in range(len(row_0)):
            scratch_row[j] = (weight_0 * row_0[j] + weight_1 * row_1[j]) + (weight_2 * row_2[j] + weight_3 * row_3[j])
        out = coarse[i]
        for j in range(len(out)):
            left_pair = cell_weights[0, j] * scratch_row[cells[0, j]] + cell_weights[1, j] * scratch_row[cells[1, j]]
            right_pair = cell_weights[2, j] * scratch_row[cells[2, j]] + cell_weights[3, j] * scratch_row[cells[3, j]]
            out[j] = left_pair + right_pair


@pinned
@kernel
def add_interpolated(
    across: AxisTransfer, along: AxisTransfer, coarse: Singles, fine: Singles, scratch_rows: Singles
) -> None:
    """Adds the bilinear interpolation of `coarse` to `fine`.

    Each coarse row k is interpolated along its length only once, into scratch row k % 2.
    """
    rows, row_weights = across
    cells, cell_weights = along
    last_interpolated = -1
    for i in range(len(fine)):
        for k in range(max(last_interpolated + 1, signed(rows[0, i])), signed(rows[1, i]) + 1):
            coarse_row = coarse[k]
            interpolated = scratch_rows[k % 2]
            for j in range(fine.shape[1]):
                left_term = cell_weights[0, j] * coarse_row[cells[0, j]]
                right_term = cell_weights[1, j] * coarse_row[cells[1, j]]
                interpolated[j] = left_term + right_term
            last_interpolated = k
        below = scratch_rows[rows[0, i] % 2]
        above = scratch_rows[rows[1, i] % 2]
        weight_below = row_weights[0, i]
        weight_above = row_weights[1, i]
        out = fine[i]
        for j in range(len(out)):
            out[j] += weight_below * below[j] + weight_above * above[j]


@kernel
def saturate(screening: Singles, limit: np.float32, out: Singles) -> None:
    """Computes 1 / (1 / screening + 1 / limit), as for two conductances in series."""
    for i in range(len(out)):
        screening_row = screening[i]
        out_row = out[i]
        for j in range(len(out_row)):
            out_row[j] = limit * screening_row[j] / (limit + screening_row[j])
