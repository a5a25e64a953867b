"""Compares kinetic Monte Carlo on many ranks with the same run on one rank of the same job."""

import numpy as np
import pytest
from mpi4py import MPI
from support import assert_exact_counts, assert_same_frame, assert_same_run, final_frame, small_case

import twoscale_mpi as ts
from twoscale_mpi.solvers.particles.kinetic_monte_carlo import solver

pytestmark = pytest.mark.mpi
WIDE = {"particles.integrator": "jumps", "particles.strips": 16, "particles.window": 0.2, "domain.L": [3.0, 0.3]}


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"time.end": 1e6, "output.every": None}, id="plain"),
        pytest.param({"domain.dim": 1, "domain.L": 3.0, "continuum.cells": None, "domain.density": 300}, id="1d"),
        pytest.param({"domain.L": [0.7, 0.5], "particles.strips": 2}, id="two strips"),
        pytest.param({"domain.L": [1.5, 1.5], "particles.strips": 8, "particles.bands": 8}, id="bands"),
        pytest.param({"particles.strips": 1}, id="one strip"),
        pytest.param({"domain.density": None, "domain.N": 3}, id="empty ranks"),
        pytest.param({"particles.strips": 6, "time.dt": 2.0, "time.end": 40.0, "output.every": None}, id="long jumps"),
        pytest.param(
            {"initial.kind": "pulse", "initial.width": 0.1, "model.g_min": 0.5, "time.end": 3.0}, id="moving slabs"
        ),
        pytest.param(
            {"model.response": lambda s, _: 1 / (1 + s / 2e3), "change": [{"time": 1, "model.D0": 1e-4}]}, id="own g"
        ),
    ],
)
def test_the_bits_are_those_of_one_rank(team, changes, monkeypatch):
    monkeypatch.setattr(solver, "_JUMPS_PER_PARTICLE_BETWEEN_BALANCES", 0.5)
    case = small_case(WIDE | changes)
    simulation = ts.Simulation(case)
    early, last = simulation.frames([0.33, case.time.end])
    if team.rank == team.size - 1:
        assert_same_frame(last, final_frame(case, comm=MPI.COMM_SELF))
        assert_exact_counts(early, case)
        assert_exact_counts(last, case)


def test_the_slabs_follow_the_jumps(team, monkeypatch):
    """Half of the particles are frozen in one clump, so slabs with equal numbers of them do not share the work."""
    monkeypatch.setattr(solver, "_JUMPS_PER_PARTICLE_BETWEEN_BALANCES", 0.5)
    start = np.random.default_rng(0).random((2000, 2)) * [0.03, 0.3]
    start[1000:, 0] = np.linspace(0.5, 2.8, 1000)
    case = small_case(WIDE | {"model.response": lambda s, _: 0.0 if s > 1e4 else 1.0, "time.end": 1.0})
    simulation = ts.Simulation(case, start=start)
    subdomain = simulation._loop.solver._subdomain
    first_edges = subdomain._decomposition.slabs.edges
    simulation.run()
    assert team.size == 1 or not np.array_equal(subdomain._decomposition.slabs.edges, first_edges)
    assert_same_frame(simulation.frame(), final_frame(case, start=start, comm=MPI.COMM_SELF))


def test_a_rank_holds_its_slab_and_a_halo(team):
    simulation = ts.Simulation(small_case(WIDE | {"domain.L": [12.0, 0.3], "particles.strips": 64}))
    simulation.run(0.2)
    assert simulation._loop.solver._subdomain.state.cells.sizes.sum() < 7200 * (1 / team.size + 0.06)


@pytest.mark.parametrize("cuts", [{}, {"domain.L": [1.5, 0.7], "particles.strips": 8, "particles.bands": 4}])
def test_a_stored_run_resumed_on_fewer_ranks_while_particles_wait(team, shared, monkeypatch, cuts):
    monkeypatch.setattr(solver, "_MAX_ROUNDS_BETWEEN_PAUSES", 1)
    case = small_case(WIDE | cuts | {"time.end": 1e4, "output.per_decade": 1, "output.every": None})
    simulation = ts.Simulation(case, shared / "many")
    simulation.run(10)
    assert not simulation.run(walltime=1e-9)
    assert simulation._loop.solver._windows.waiting
    half = team.split(team.rank % 2)
    if team.rank % 2 == 0:
        final_frame(case, out=shared / "many", comm=half.comm, resume=True)
    half.free()
    if team.is_root:
        final_frame(case, out=shared / "one", comm=MPI.COMM_SELF)
        assert_same_run(shared / "many", shared / "one")
        assert np.nanmax(ts.open_run(shared / "many").observables["clusters"]) > 3


def test_a_g_that_fails_on_one_rank_is_raised_on_all():
    case = small_case(
        WIDE | {"model.response": lambda u: -1.0 if u < -3 else 1 / (1 + np.exp(2 - 4 * u)), "time.end": 50.0}
    )
    simulation = ts.Simulation(case)
    with pytest.raises(ts.InputError, match="returned -1"):
        simulation.run()


@pytest.mark.parametrize("method", [{"particles.integrator": "jumps", "particles.strips": 4}, {"solver": "continuum"}])
def test_a_change_after_a_stop_repeats_on_one_rank(method):
    simulation = ts.Simulation(small_case(method))
    for _ in range(5):
        assert not simulation.run(walltime=1e-9)
    simulation.change(b=2.5e-3, **({"noise": 0.01} if "solver" in method else {}))
    simulation.run()
    assert simulation.case.change[0].stopped_short_of == 1
    assert_same_frame(simulation.frame(), final_frame(simulation.case, comm=MPI.COMM_SELF))
