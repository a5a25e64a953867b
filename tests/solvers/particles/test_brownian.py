"""The Brownian dynamics solver as a whole: its steps, its Verlet list, its initial conditions and its defaults."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_exact_counts, assert_same_frame, brute_counts, final_frame, small_case

import twoscale_mpi as ts
from twoscale_mpi.domain.periodic import PeriodicBox
from twoscale_mpi.numerics.noise import WALK, normal_pairs
from twoscale_mpi.solvers.particles import by_id
from twoscale_mpi.solvers.particles.brownian import solver
from twoscale_mpi.solvers.particles.brownian.euler_maruyama import StepParameters, move
from twoscale_mpi.solvers.particles.common import default_step
from twoscale_mpi.solvers.particles.neighbours import costs
from twoscale_mpi.solvers.particles.walls import walls_of

LINE = {
    "domain.dim": 1,
    "domain.L": 0.9,
    "domain.density": 700,
    "continuum.cells": None,
    "model.b": 4e-3,
    "model.c": 3e-3,
}


def verlet_list_of(simulation):
    return simulation._loop.solver.system.verlet


@pytest.mark.quick
@pytest.mark.parametrize("changes", [{}, {"model.count_self": False, "model.g_min": 0.1}, LINE, {"time.dt": 400.0}])
def test_each_step_is_that_of_plain_numpy(changes):
    simulation = ts.Simulation(small_case(changes))
    case = simulation.case
    model = case.model
    box = np.array(case.domain.box)
    dt = case.time.dt
    dim = case.domain.dim
    excluded_self = 0 if model.count_self else 1
    before = simulation.frame()
    for step in range(4):
        rho_s, rho_l = (
            (brute_counts(before.positions, box, R) - excluded_self) / (np.pi * R**2 if dim == 2 else 2 * R)
            for R in (model.R_s, model.R_l)
        )
        g = model.g_min + (1 - model.g_min) * expit(4 * (model.a - model.b * rho_s + model.c * rho_l) - 2)
        np.testing.assert_allclose(before.mobility, g, rtol=1e-12)
        expected = np.sqrt(2 * model.D0 * g * dt) * normal_pairs(case.seed, WALK, np.arange(len(g)), step)[:dim]
        simulation.run(until=(step + 1) * dt)
        after = simulation.frame()
        displacements = after.positions - before.positions + (after.images - before.images) * box
        np.testing.assert_allclose(displacements, expected.T, atol=1e-11)
        assert ((after.positions >= 0) & (after.positions < box)).all()
        before = after


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, marks=pytest.mark.quick),
        LINE | {"model.a": -0.5},
        {"model.response": "ramp"},
        {"model.R_s": 0.1099, "model.a": -1.0},
        {"domain.L": [0.46, 40.0], "domain.density": 40, "model.a": -1.5},
    ],
)
@pytest.mark.parametrize("lifetime", [1, 64])
def test_a_verlet_list_changes_nothing(monkeypatch, changes, lifetime):
    """Particles escape from narrow skins all the time, and wide skins give many borderline pairs."""
    case = small_case({"time.end": 30.0, "model.a": 0.6} | changes)
    monkeypatch.setattr(costs, "best_list_lifetime", lambda *_: 0)
    without_list = final_frame(case)
    monkeypatch.setattr(costs, "best_list_lifetime", lambda *_: lifetime)
    simulation = ts.Simulation(case)
    max_listed = 0
    for time in np.arange(1, 30, 1.85):
        simulation.run(until=time)
        assert_exact_counts(simulation.frame(), case)
        max_listed = max(max_listed, verlet_list_of(simulation).is_listed().sum())
    simulation.run()
    assert_same_frame(simulation.frame(), without_list)
    assert max_listed > 10


def test_a_verlet_list_is_used_when_and_only_when_it_pays():
    for preset, end, is_expected in (("spots", 400, True), ("homogeneous", 15, False)):
        simulation = ts.Simulation(ts.load_case(preset, {"seed": 1, "time.end": end, "domain.L": 0.7}))
        simulation.run()
        assert (verlet_list_of(simulation) is not None) == is_expected
        assert_exact_counts(simulation.frame(), simulation.case)


def test_a_verlet_list_is_not_built_without_memory_to_spare(monkeypatch):
    monkeypatch.setattr(solver, "spare_bytes", lambda *_: 100_000)
    simulation = ts.Simulation(ts.load_case("spots", {"seed": 1, "time.end": 400, "domain.L": 0.7}))
    simulation.run()
    assert verlet_list_of(simulation) is None


@pytest.mark.parametrize("changes", [{}, LINE, {"particles.integrator": "jumps", "output.clusters": False}])
def test_observables_measured_in_batches_are_those_of_the_whole_state(monkeypatch, tmp_path, changes):
    final_frame(small_case(changes), out=tmp_path / "whole")
    monkeypatch.setattr(by_id, "_MIN_PARTICLES_PER_RANK_FOR_BATCHES", 1)
    assert ts.Simulation(small_case(changes))._loop.solver.snapshot().batches
    final_frame(small_case(changes), out=tmp_path / "batches")
    whole, batches = (ts.open_run(tmp_path / name).observables for name in ("whole", "batches"))
    for name in ("msd", "k_peak", "S_peak"):
        np.testing.assert_allclose(batches[name], whole[name], rtol=1e-11)


@pytest.mark.quick
def test_a_tiny_step_below_zero_stays_in_the_box():
    x, y = np.zeros((2, 64))
    images = np.zeros((2, 64), np.int32)
    parameters = StepParameters(
        seed=1, variance=1e-60, walls=walls_of(PeriodicBox((1.0, 1.0))), dim=2, scratch=np.zeros((2, 16))
    )
    move(parameters, 0, np.arange(64), np.ones(64), x, y, *images)
    assert 0 <= x.min() <= x.max() < 1e-20
    assert not images.any()


@pytest.mark.quick
def test_one_particle_and_a_crowd_at_one_point(tmp_path):
    assert final_frame(small_case({"domain.density": None, "domain.N": 1})).n_long.tolist() == [1]
    np.save(tmp_path / "crowd.npy", np.full((500, 2), 0.25))
    case = small_case({"initial.kind": "file", "initial.path": tmp_path / "crowd.npy", "time.end": 10.0})
    assert_exact_counts(final_frame(case), case)


@pytest.mark.quick
@pytest.mark.parametrize("changes", [{}, LINE])
def test_initial_conditions_are_uniform_where_they_should_be(changes):
    """False alarms: at most 3 in 1,000."""
    start = changes | {"time.end": 0, "domain.density": None, "domain.N": 5000}
    frame = final_frame(small_case(start))
    for axis, side in enumerate(frame.box):
        assert stats.kstest(frame.positions[:, axis] / side, "uniform").pvalue > 1e-3
    frame = final_frame(small_case(start | {"initial.kind": "pulse", "initial.width": 0.3}))
    enclosed = (np.linalg.norm(frame.positions - np.array(frame.box) / 2, axis=1) / 0.15) ** len(frame.box)
    assert enclosed.max() <= 1
    assert stats.kstest(enclosed, "uniform").pvalue > 1e-3


@pytest.mark.quick
def test_a_pulses_height_sets_the_population_unless_the_domain_does(caplog):
    ring = {"solver": "particles", "initial.height": 1000, "time.end": 0}
    assert ts.Simulation(ts.load_case("ring-1d", ring)).case.domain.N == 1500
    assert ts.Simulation(ts.load_case("ring-1d", ring | {"domain.N": 40})).case.domain.N == 40
    assert caplog.text.count("initial.height is not used") == 1


@pytest.mark.quick
@pytest.mark.parametrize(("changes", "dt"), [({}, 0.1), ({"model.D0": 2.5e-4}, 0.05), ({"model.R_s": 0.09}, 0.2)])
def test_default_step(changes, dt):
    assert default_step(ts.load_case("spots", changes)) == dt
