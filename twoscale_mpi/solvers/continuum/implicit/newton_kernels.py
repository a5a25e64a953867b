"""The kernels of Newton's method for rho - r L(g rho) = known. The docstring of `newton` derives their formulas.

r is the diffusion number, L is the Laplacian with weights that add up to 1, and the screening is 1 / (r g). The unknown
z stands for the correction delta_rho = screening z. Arrays have no halos unless a kernel takes `halo`.

A kernel that sums gives one sum for each row, so that the total does not depend on how the rows are shared among ranks.
It gathers the terms in a scratch row, where `pairwise_sum` adds them in a fixed order.
"""

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.numerics.sums import pairwise_sum
from twoscale_mpi.solvers.continuum.stencil import (
    Faces,
    Rates,
    fill_padding,
    laplacian,
    row_of_faces,
    second_differences,
)

MAX_SCREENING = 1e7  # Beyond this, diffusion changes a cell by less than the precision of a float32.
# This is negligible beside values of order 1, and keeps float32 away from subnormal numbers, which are slow.
_SUBNORMAL_GUARD = 1e-12


@kernel
def clip_negative_cells(rho: Floats, old_rho: Floats, scratch_rows: Floats, row_sums: Floats) -> None:
    """Raises negative cells to 0, and then sums rho and |rho - old rho| over each row."""
    masses = scratch_rows[0, : rho.shape[1]]
    increments = scratch_rows[1, : rho.shape[1]]
    for i in range(len(rho)):
        row = rho[i]
        old_row = old_rho[i]
        for j in range(len(row)):
            clipped = 0.0 if row[j] < 0 else row[j]  # A NaN stays, so that the sums reveal it.
            row[j] = clipped
            masses[j] = clipped
            increments[j] = abs(clipped - old_row[j])
        row_sums[i, 0] = pairwise_sum(masses)
        row_sums[i, 1] = pairwise_sum(increments)


@kernel
def sum_products(first: Floats | Singles, second: Floats, scratch_row: Floats, row_sums: Floats) -> None:
    for i in range(len(first)):
        first_row = first[i]
        second_row = second[i]
        for j in range(len(scratch_row)):
            scratch_row[j] = first_row[j] * second_row[j]
        row_sums[i, 0] = pairwise_sum(scratch_row)


@kernel
def sum_absolute_products(first: Singles, second: Singles, scratch_row: Floats, row_sums: Floats) -> None:
    for i in range(len(first)):
        first_row = first[i]
        second_row = second[i]
        for j in range(len(scratch_row)):
            scratch_row[j] = abs(first_row[j] * second_row[j])
        row_sums[i, 0] = pairwise_sum(scratch_row)


@kernel
def fill_residual(
    r: float,
    rates: Rates,
    halo: int,
    rho: Floats,
    g: Floats,
    known: Floats,
    scale: float,
    ring_buffer: Floats,
    out: Singles,
    faces: Faces | None,
) -> None:
    """Computes scale * (known - rho + r L(g rho)). Only rho, g and the faces have halos.

    The ring buffer holds the last three rows of w = g rho, padded as in `stencil`.
    """
    rate_across, rate_along = rates
    scaled_rates = (r * rate_across, r * rate_along)
    reach = min(halo, 1)  # In 1D it is 0, and the row is its own neighbour.
    for front in range(halo - reach, len(rho) - halo + reach):
        w_above = ring_buffer[front % 3]
        g_front = g[front]
        rho_front = rho[front]
        for j in range(len(rho_front)):
            w_above[j + 1] = g_front[j] * rho_front[j]
        fill_padding(w_above)
        i = front - reach
        if i >= halo:
            w_below = ring_buffer[(i - reach) % 3]
            w = ring_buffer[i % 3]
            rho_row = rho[i]
            known_row = known[i - halo]
            out_row = out[i - halo]
            row_faces = row_of_faces(faces, i)
            for j in range(len(out_row)):
                residual = (known_row[j] - rho_row[j]) + laplacian(scaled_rates, w_below, w, w_above, row_faces, j)
                out_row[j] = scale * residual + _SUBNORMAL_GUARD


@kernel
def fill_screening(
    r: float,
    min_multigrid_screening: float,
    pattern_eigenvalue: float,
    mass_mode_scale: float,
    rho: Floats,
    g: Floats,
    screening: Floats,
    multigrid_screening: Singles,
    norm_weights: Singles,
    mass_mode: Singles,
) -> None:
    """Fills the screening, and the three arrays that follow from it.

    They are the screening with a floor, for the multigrid; the weights of z in the norm; and the mass mode, which is
    the z of the correction mass_mode_scale * rho.
    """
    for i in range(len(rho)):
        rho_row = rho[i]
        g_row = g[i]
        screening_row = screening[i]
        multigrid_row = multigrid_screening[i]
        weights_row = norm_weights[i]
        mass_mode_row = mass_mode[i]
        for j in range(len(screening_row)):
            r_g = max(r * g_row[j], 1 / MAX_SCREENING)
            mass_mode_row[j] = max(r_g * rho_row[j] * mass_mode_scale, _SUBNORMAL_GUARD)
            screening_row[j] = 1 / r_g
        for j in range(len(screening_row)):
            cell_screening = screening_row[j]
            multigrid_row[j] = max(cell_screening, min_multigrid_screening)
            weights_row[j] = cell_screening + pattern_eigenvalue


@kernel
def subtract_multiple(z: Singles, factor: float, mode: Singles, out: Singles) -> None:
    for i in range(len(z)):
        for j in range(z.shape[1]):
            out[i, j] = z[i, j] - np.float32(factor) * mode[i, j]


@kernel
def convert_to_coupling(r_over_perturbation: float, rho: Floats, g: Floats, perturbed_g: Floats) -> None:
    """Overwrites the g of a perturbed drive with r rho dg / d drive."""
    for i in range(len(rho)):
        for j in range(rho.shape[1]):
            perturbed_g[i, j] = r_over_perturbation * rho[i, j] * (perturbed_g[i, j] - g[i, j])


@kernel
def fill_delta_rho(z: Singles, screening: Floats, delta_rho: Floats) -> None:
    for i in range(len(z)):
        for j in range(z.shape[1]):
            delta_rho[i, j] = z[i, j] * screening[i, j]


@kernel
def add_correction(z: Singles, screening: Floats, rho_unit: float, rho: Floats) -> None:
    for i in range(len(z)):
        for j in range(z.shape[1]):
            rho[i, j] += rho_unit * z[i, j] * screening[i, j]


@kernel
def add_product(
    addend: Singles, coupling: Floats, delta_drive: Floats, out: Singles, scratch_row: Floats, row_sums: Floats
) -> None:
    """Computes addend + coupling * delta_drive, and sums it over each row. `out` may be `addend`."""
    for i in range(len(addend)):
        addend_row = addend[i]
        coupling_row = coupling[i]
        delta_drive_row = delta_drive[i]
        out_row = out[i]
        for j in range(len(scratch_row)):
            scratch_row[j] = addend_row[j] + coupling_row[j] * delta_drive_row[j]
        for j in range(len(scratch_row)):
            out_row[j] = scratch_row[j]
        row_sums[i, 0] = pairwise_sum(scratch_row)


@kernel
def assemble_jacobian_product(
    rates: Rates,
    halo: int,
    delta_log_rate: float,
    delta_rho: Floats,
    delta_w: Singles,
    rho_minus_known: Singles,
    out: Singles,
    padded_row: Floats,
    faces: Faces | None,
) -> None:
    """Computes delta_rho - L(delta_w) + delta_log_rate (rho - known). Only delta_w has a halo, of 1 row or in 1D 0."""
    rate_across, rate_along = rates
    for i in range(len(out)):
        below = delta_w[i]
        row = delta_w[i + halo]
        above = delta_w[i + 2 * halo]
        delta_rho_row = delta_rho[i]
        rho_minus_known_row = rho_minus_known[i]
        out_row = out[i]
        row_faces = row_of_faces(faces, i)
        for j in range(len(out_row)):
            padded_row[j + 1] = row[j]
        fill_padding(padded_row)
        for j in range(len(out_row)):
            # `stencil.laplacian` would need all three rows padded, and its fused multiply-add rounds differently.
            before, centre, after = padded_row[j], padded_row[j + 1], padded_row[j + 2]
            across, along = second_differences(row_faces, j, centre, below[j], above[j], before, after)
            diffusion = rate_across * across + rate_along * along
            time_rescaling_term = delta_log_rate * rho_minus_known_row[j]
            out_row[j] = delta_rho_row[j] - diffusion + time_rescaling_term + _SUBNORMAL_GUARD
