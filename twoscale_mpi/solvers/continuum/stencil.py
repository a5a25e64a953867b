"""The conservative five-point Laplacian of g rho, and the kernels of the explicit schemes that are built on it.

A *stage* of an explicit scheme computes the next *increment* d, which is rho minus its value at the start of the step:

    d_new = mu d + nu d_previous + mu_tilde dt D0 Laplacian(w),
    w = (g + stage_time g_change) (rho + d) - start_weight g rho.

Here rho and g are those at the start of the step, and g is taken to change linearly, by g_change over the whole step.
This is the recurrence of Runge-Kutta-Legendre, and forward Euler is a special case of it. A table of stages has a row
of the five coefficients for each. Working with increments keeps round-off in rho from adding or removing mass.

Arrays are indexed [x, y], and have `halo` extra rows at each end. A 1D grid is a single row, with no halo. The kernels
keep only the last three rows of w, in a *ring buffer* that holds row i at index i % 3. Those rows are *padded*: cell j
is at index j + 1, between copies of the row's last and first cell.

In an arena, `faces` says through which faces each cell exchanges anything. In a periodic box it is None, and the
kernels are compiled without those tests.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.numerics.elementary import fma
from twoscale_mpi.numerics.jit import helper, kernel, pinned_by
from twoscale_mpi.numerics.sums import pairwise_sum

# These are the Laplacian's weights across the rows and along them: D0 / dx^2 and D0 / dy^2. In 1D the first is 0.
Rates = tuple[float, float]

# These are the columns of a table of stages.
COEFFICIENTS_PER_STAGE = 5
MU, NU, MU_TILDE_DT, STAGE_TIME, START_WEIGHT = range(COEFFICIENTS_PER_STAGE)

Faces = NDArray[np.uint8]
# These bits of a cell's faces are for the rows below and above it, and for the cells before and after it in its row.
OPEN_BELOW, OPEN_ABOVE, OPEN_BEFORE, OPEN_AFTER = 1, 2, 4, 8


class StageArrays(NamedTuple):
    """What the stages read and write. An odd number of stages leaves the two increments swapped."""

    rho: Floats
    g: Floats
    g_change: Floats
    increments: tuple[Floats, Floats]  # These are the latest increment and the previous one.
    ring_buffers: Floats
    faces: Faces | None = None


class Wavefront(NamedTuple):
    """The course of a pass over the rows. *Position* p is the row first_row + direction * p."""

    first_row: int
    direction: int
    seam: int  # The row at position seam + r has taken r stages already, on another rank; see `time_skewing`.


@helper
def fill_padding(row: Floats | Singles) -> None:
    """Sets the two ends of a padded row to their periodic images."""
    last = len(row) - 1
    row[0] = row[last - 1]
    row[last] = row[1]


@helper
def second_difference(before: float, centre: float, after: float) -> float:
    """Returns the three-point stencil along one axis, in the precision of its arguments.

    It is a sum of two fluxes, so that what one cell loses is, to the bit, what its neighbour gains.
    """
    return (before - centre) + (after - centre)


@helper
def row_of_faces(faces: Faces | None, i: int) -> Faces | None:
    if faces is None:
        return None
    row: Faces = faces[i]
    return row


@helper
def _open_or_own(faces: Faces | None, j: int, face: int, neighbour: float, own: float) -> float:
    """Returns a neighbour's value, or across a closed face the cell's own, which gives no flux."""
    if faces is None:
        return neighbour
    return neighbour if faces[j] & face else own


@helper
def laplacian(rates: Rates, below: Floats, row: Floats, above: Floats, faces: Faces | None, j: int) -> float:
    """Returns the weighted Laplacian in cell j of the middle one of three padded rows, whose faces are given."""
    rate_across, rate_along = rates
    centre = row[j + 1]
    across, along = second_differences(faces, j, centre, below[j + 1], above[j + 1], row[j], row[j + 2])
    return fma(rate_across, across, rate_along * along)


@helper
def second_differences(
    faces: Faces | None, j: int, centre: float, below: float, above: float, before: float, after: float
) -> tuple[float, float]:
    """Returns the three-point stencils across the rows and along them, with no flux through a closed face."""
    below = _open_or_own(faces, j, OPEN_BELOW, below, centre)
    above = _open_or_own(faces, j, OPEN_ABOVE, above, centre)
    before = _open_or_own(faces, j, OPEN_BEFORE, before, centre)
    after = _open_or_own(faces, j, OPEN_AFTER, after, centre)
    return second_difference(below, centre, above), second_difference(before, centre, after)


@helper
def _fill_w(stage: Floats, rho: Floats, g: Floats, g_change: Floats, increment: Floats, w: Floats) -> None:
    """Computes one padded row of a stage's w."""
    stage_time = stage[STAGE_TIME]
    start_weight = stage[START_WEIGHT]
    for j in range(len(rho)):
        stage_g = fma(stage_time, g_change[j], g[j])
        w[j + 1] = fma(stage_g, rho[j] + increment[j], -start_weight * (g[j] * rho[j]))
    fill_padding(w)


@helper
def _advance_row(
    stage: Floats,
    rates: Rates,
    w_below: Floats,
    w: Floats,
    w_above: Floats,
    faces: Faces | None,
    increment: Floats,
    previous: Floats,
) -> None:
    """Overwrites one row of the previous increment with the new one."""
    mu = stage[MU]
    nu = stage[NU]
    rate_across, rate_along = rates
    scaled_rates = (rate_across * stage[MU_TILDE_DT], rate_along * stage[MU_TILDE_DT])
    for j in range(len(increment)):
        diffusion = laplacian(scaled_rates, w_below, w, w_above, faces, j)
        previous[j] = fma(mu, increment[j], fma(nu, previous[j], diffusion))


@helper
def _increment_rows(increments: tuple[Floats, Floats], stage_index: int, i: int) -> tuple[Floats, Floats]:
    """Returns row i of a stage's latest and previous increment. The two arrays swap these roles at each stage."""
    first, second = increments
    if stage_index % 2:
        return second[i], first[i]
    return first[i], second[i]


@pinned_by(lambda _stages, _rates, arrays, *_: arrays.faces is None)
@kernel
def run_stages_2d(
    stages: Floats, rates: Rates, arrays: StageArrays, wavefront: Wavefront, first_front: int, stop_front: int
) -> None:
    """Runs several stages in one pass over memory, by wavefront temporal blocking, for a range of fronts.

    The *front* is the position that is read first. Each stage trails the one before it by a row, starts a row later,
    and has a ring buffer of its own.
    """
    rho, g, g_change, increments, ring_buffers, faces = arrays
    first_row, direction, seam = wavefront
    for front in range(first_front, stop_front):
        if front <= seam + 1:
            i = first_row + direction * front
            _fill_w(stages[0], rho[i], g[i], g_change[i], increments[0][i], ring_buffers[0, front % 3])
        # A stage can start once it has three rows of w, which is two rows after the stage before it started.
        for k in range(min(len(stages), front // 2)):
            position = front - k - 1
            stages_taken = position - seam
            if stages_taken > k + 2:  # No later stage needs this row.
                continue
            i = first_row + direction * position
            increment, previous = _increment_rows(increments, k, i)
            if stages_taken <= k:
                w_below = ring_buffers[k, (position + 3 - direction) % 3]
                w_above = ring_buffers[k, (position + 3 + direction) % 3]
                w = ring_buffers[k, position % 3]
                _advance_row(stages[k], rates, w_below, w, w_above, row_of_faces(faces, i), increment, previous)
            if k + 1 < len(stages):
                new_increment = previous
                _fill_w(stages[k + 1], rho[i], g[i], g_change[i], new_increment, ring_buffers[k + 1, position % 3])


@kernel
def run_stages_1d(stages: Floats, rates: Rates, arrays: StageArrays) -> None:
    """Runs any number of stages on a single row."""
    rho, g, g_change, increments, ring_buffers, faces = arrays
    w = ring_buffers[0, 0]
    for k in range(len(stages)):
        increment, previous = _increment_rows(increments, k, 0)
        _fill_w(stages[k], rho[0], g[0], g_change[0], increment, w)
        _advance_row(stages[k], rates, w, w, w, row_of_faces(faces, 0), increment, previous)


@kernel
def measure_step(
    dt: float,
    rates: Rates,
    halo: int,
    mean_density: float,
    old_state: tuple[Floats, Floats],
    new_state: tuple[Floats, Floats],
    ring_buffers: Floats,
    row_sums: Floats,
    faces: Faces | None,
) -> None:
    """Sums three things over each row after a step: |local error|, |rho - mean rho| and the number of negative cells.

    Each state is (rho, g). The local error is estimated by the step's defect in the trapezoidal rule. In a stiff cell,
    which relaxes within the step, the defect exaggerates the error by the ratio of dt to the relaxation time. So it is
    divided by 1 plus that ratio.
    """
    rho, g = old_state
    rho_next, g_next = new_state
    rate_across, rate_along = rates
    diffusion_number = dt * (rate_across + rate_along)
    row_length = rho.shape[1]
    w_rows = ring_buffers[0]  # Here w is the sum of the old and the new g rho.
    errors = ring_buffers[1, 0, :row_length]
    deviations = ring_buffers[1, 1, :row_length]
    reach = min(halo, 1)  # In 1D it is 0, and the row is its own neighbour.
    for front in range(halo - reach, len(rho) - halo + reach):
        w_above = w_rows[front % 3]
        for j in range(row_length):
            w_above[j + 1] = fma(g[front, j], rho[front, j], g_next[front, j] * rho_next[front, j])
        fill_padding(w_above)
        i = front - reach
        if i < halo:
            continue
        w_below = w_rows[(i - reach) % 3]
        w = w_rows[i % 3]
        old_row = rho[i]
        new_row = rho_next[i]
        g_row = g_next[i]
        row_faces = row_of_faces(faces, i)
        negative_cells = 0
        for j in range(len(new_row)):
            defect = 0.5 * dt * laplacian(rates, w_below, w, w_above, row_faces, j) - (new_row[j] - old_row[j])
            errors[j] = abs(defect) / fma(diffusion_number, g_row[j], 1.0)
        for j in range(len(new_row)):
            deviations[j] = abs(new_row[j] - mean_density)
            negative_cells += not new_row[j] >= 0.0  # This form counts NaN too.
        row_sums[i - halo, 0] = pairwise_sum(errors)
        row_sums[i - halo, 1] = pairwise_sum(deviations)
        row_sums[i - halo, 2] = negative_cells
