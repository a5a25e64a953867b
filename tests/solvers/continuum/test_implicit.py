"""The parts of an implicit step, against sparse and dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import small_case

from twoscale_mpi.case.physics import load_response
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.solvers.continuum.field import Field
from twoscale_mpi.solvers.continuum.implicit import multigrid, multigrid_kernels, predictor
from twoscale_mpi.solvers.continuum.implicit.gmres import Gmres
from twoscale_mpi.solvers.continuum.implicit.newton import NewtonSolver
from twoscale_mpi.solvers.continuum.implicit.time_rescaling import NO_RESCALING, TimeRescaling

pytestmark = pytest.mark.quick

SHAPES_AND_RATES = [
    ((64, 48), (0.5, 0.5)),
    ((75, 37), (0.3, 0.7)),
    ((16, 301), (0.02, 0.98)),
    ((3, 5), (0.5, 0.5)),
    ((1, 201), (0.0, 1.0)),
    ((40, 1), (0.5, 0.5)),
]


def laplacian(z, rates):
    return sum(rate * (np.roll(z, 1, axis) + np.roll(z, -1, axis) - 2 * z) for axis, rate in enumerate(rates))


@pytest.mark.parametrize(("shape", "rates"), SHAPES_AND_RATES)
@pytest.mark.parametrize("screening_in_spots", [1e-4, 1e7])
def test_v_cycles_converge_fast_to_the_direct_solution(shape, rates, screening_in_spots):
    x, y = np.indices(shape)
    screening = np.where(np.cos(x / 5) + np.cos(y / 4) > 1.2, screening_in_spots, 1e-4)
    source = np.random.default_rng(0).normal(size=shape)
    across, along = (sparse.csr_array(-laplacian(np.eye(n), [rate])) for n, rate in zip(shape, rates, strict=True))
    matrix = sparse.kronsum(along, across) + sparse.diags(screening.ravel())
    exact = spsolve(matrix.tocsc(), source.ravel())

    solver = multigrid.Multigrid(RowSlab(Team(), shape, 0), rates)
    solver.screening[...] = screening
    z = np.zeros(shape)
    for iteration in range(20):
        solver.source[...] = source - screening * z + laplacian(z, rates)
        solver.cycle(is_screening_new=iteration == 0)
        z += solver.z
    assert np.abs((z.ravel() - exact) * screening.ravel()).max() < 1e-5


def test_the_smoothers_fused_sweeps_equal_separate_ones():
    screening, source, start = np.random.default_rng(0).random((3, 9, 7), np.float32)
    rates = (np.float32(0.3), np.float32(0.7))
    roots = np.array([1.5, 3.5], np.float32)

    def residual(z):
        return source - screening * z + laplacian(z, rates)

    def smoothed(z, ordered_roots):
        for root in ordered_roots:
            z = z + residual(z) / (screening + root)
        return z

    with_halos = np.pad([screening, source, start, start], ((0, 0), (3, 3), (0, 0)), "wrap")
    kernel_z, kernel_residual = with_halos[2:, 3:-3]
    ring_buffers = np.zeros((3, 3, 9), np.float32)
    multigrid_kernels.smooth(rates, roots, *with_halos[:3], ring_buffers)
    np.testing.assert_allclose(kernel_z, smoothed(start, roots[::-1]), atol=1e-6)

    multigrid_kernels.smooth_from_zero(rates, roots, *with_halos, ring_buffers)
    expected_z = smoothed(np.zeros_like(start), roots)
    np.testing.assert_allclose(kernel_z, expected_z, atol=1e-6)
    np.testing.assert_allclose(kernel_residual, residual(expected_z), atol=1e-6)


@pytest.mark.parametrize(("shape", "rates"), SHAPES_AND_RATES)
def test_interpolation_keeps_a_constant_and_restriction_is_its_transpose(shape, rates):
    fine = multigrid._Level(RowSlab(Team(), shape, multigrid._MIN_HALO), rates)
    transfer = multigrid._Transfer(fine)
    coarse = transfer.coarse
    coarse.z[...] = 1
    transfer.add_coarse_correction()
    np.testing.assert_allclose(fine.z[fine.slab.own], 1, rtol=1e-6)

    random = np.random.default_rng(0)
    fine.z[...] = 0
    fine.residual[...] = random.random(fine.z.shape)
    coarse.z[...] = random.random(coarse.z.shape)
    fine.slab.fill_halos(fine.residual)
    transfer.add_coarse_correction()
    transfer.restrict((fine.residual, coarse.source))
    fine_product = (fine.residual * fine.z)[fine.slab.own].sum()
    coarse_product = (coarse.source * coarse.z)[coarse.slab.own].sum()
    assert fine_product == pytest.approx(coarse_product, rel=1e-5)


def test_gmres_minimises_the_weighted_residual_over_its_krylov_space():
    random = np.random.default_rng(0)
    matrix = np.eye(450) + random.normal(0, 0.03, (450, 450))
    source = random.normal(size=450)
    weights = random.uniform(0.5, 2, (3, 150))
    gmres = Gmres(RowSlab(Team(), (3, 150), 0), 60)
    gmres.weights[...] = weights

    def apply_matrix(x, out):
        out.flat = matrix @ x.ravel()

    def solve(reduction):
        gmres.source.flat = source
        x, iterations = gmres.solve(apply_matrix, reduction)
        return x.ravel(), iterations

    x, iterations = solve(0.1)
    krylov_space = np.transpose([np.linalg.matrix_power(matrix, n) @ source for n in range(iterations)])
    coordinates = np.linalg.lstsq(weights.reshape(-1, 1) * (matrix @ krylov_space), weights.ravel() * source)[0]
    np.testing.assert_allclose(x, krylov_space @ coordinates, atol=1e-4)
    x, _ = solve(1e-6)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, source), atol=1e-4)


def test_the_predictor_is_a_parabola_in_rho_for_slow_cells_and_in_log_rho_for_stiff_ones():
    times = np.array([1.0, 0.3, 0.0])
    densities = np.exp(np.multiply.outer(times, [[0.3, -0.2, 0.1]])) * np.exp(0.01 * times**2)[:, None, None]
    weights = predictor.PredictorWeights.for_steps(0.5, 0.7, 0.3)
    guess, known = np.empty((2, 1, 3))

    def parabola(values):
        return np.polyval(np.polyfit(times, values[:, 0], 2), 1.5)

    for g, expected in ((0.0, parabola(densities)), (1e20, np.exp(parabola(np.log(densities))))):
        predictor.predict(tuple(densities), np.full((1, 3), g), weights, 0.25, 1.0, guess, known)
        np.testing.assert_allclose(guess[0], expected)
    np.testing.assert_allclose(known, densities[0] + 0.25 * (densities[0] - densities[1]))


@pytest.mark.parametrize("cells", [[37, 22], [41]])
@pytest.mark.parametrize("rescaling", [NO_RESCALING, TimeRescaling(1.0, 0.01)])
@pytest.mark.parametrize("takes_densities", [False, True])
def test_newton_solves_the_implicit_equation_in_a_few_cycles(tmp_path, cells, rescaling, takes_densities):
    (tmp_path / "g.py").write_text("def g(rho_s, rho_l): return 1 / (1 + (rho_s / 2000) ** 3 / (1 + rho_l / 2000))")
    box = [0.7, 0.5][: len(cells)]
    grid = {"solver": "continuum", "continuum.cells": cells, "domain.dim": len(cells), "domain.L": box}
    model = {"model.response": f"{tmp_path}/g.py:g"} if takes_densities else {"model.b": 1e-3}
    case = small_case(grid | model)
    field = Field(case, case.model, load_response(case.model), Team(), Timers())
    own = field.slab.own
    known = 2000 * np.random.default_rng(0).uniform(0.7, 1.3, field.slab.shape)
    field.rho[own] = known
    field.rho_next[own] = known

    newton = NewtonSolver(field, known.sum())
    assert newton.solve(0.3, rescaling, known, lambda increment_norm: 1e-9 * increment_norm)
    rho = field.rho_next[own]
    g = field.g_next[own]
    dt = 0.3 / rescaling.ds_dt(np.average(g, weights=rho))
    np.testing.assert_allclose(rho - dt * laplacian(g * rho, field.rates), known, rtol=1e-7)
    assert newton.increment_norm == pytest.approx(np.abs(rho - known).sum(), rel=1e-6)
    assert newton.work < 30  # A wrong Jacobian would take many more cycles.
