"""The explicit method's own kernels, against plain NumPy."""

import numpy as np
import pytest

from twoscale_mpi.solvers.continuum import stencil
from twoscale_mpi.solvers.continuum.explicit import runge_kutta_legendre as rkl2

pytestmark = pytest.mark.quick


def test_extrapolation_is_the_parabola_through_the_last_three_values():
    times = np.array([0.0, 0.3, 1.0])
    values = np.random.default_rng(0).random((3, 37))
    first, second, extrapolated = np.zeros((3, 37))
    rkl2._update_differences(values[1], values[0], 0.3, 0.0, first, second)
    rkl2._update_differences(values[2], values[1], 0.7, 0.3, first, second)
    rkl2._extrapolate(values[2], first, second, 0.5, 0.7, extrapolated)
    np.testing.assert_allclose(extrapolated, np.polyval(np.polyfit(times, values, 2), 1.5), atol=1e-12)


@pytest.mark.parametrize(("cells", "halo"), [((9, 22), 1), ((3, 5), 8), ((7, 1), 2), ((1, 41), 0)])
def test_a_steps_error_is_its_damped_defect_in_the_trapezoidal_rule(cells, halo):
    arrays = np.random.default_rng(0).random((4, *cells))
    rho, g, rho_next, g_next = arrays
    rho_next -= 0.2  # This makes some cells negative.
    dt = 0.3
    rates = (2.0 if halo else 0.0, 5.0)
    mean_density = 0.4
    with_halos = np.pad(arrays, ((0, 0), (halo, halo), (0, 0)), "wrap")
    old_state = tuple(with_halos[:2])
    new_state = tuple(with_halos[2:])
    ring_buffers = np.empty((2, 3, cells[1] + 2))
    row_sums = np.empty((cells[0], 3))
    stencil.measure_step(dt, rates, halo, mean_density, old_state, new_state, ring_buffers, row_sums, None)

    w = g * rho + g_next * rho_next
    laplacian = sum(rate * (np.roll(w, 1, axis) + np.roll(w, -1, axis) - 2 * w) for axis, rate in enumerate(rates))
    error = abs(dt / 2 * laplacian - (rho_next - rho)) / (1 + dt * sum(rates) * g_next)
    expected = np.sum([error, abs(rho_next - mean_density), rho_next < 0], axis=2)
    np.testing.assert_allclose(row_sums.T, expected, rtol=1e-12)
