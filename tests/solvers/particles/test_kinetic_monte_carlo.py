"""Kinetic Monte Carlo against brute force and exact laws. tests/validation/test_particles.py has the patterns."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_exact_counts, assert_same_frame, assert_same_run, final_frame, small_case

import twoscale_mpi as ts
from twoscale_mpi.parallel.team import SILENT
from twoscale_mpi.solvers.particles.kinetic_monte_carlo import blocks, rates, solver, subdomain
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import cell_grid_for

JUMPS = {"particles.integrator": "jumps", "output.every": None, "output.times": []}
TWO_STRIPS = JUMPS | {"particles.strips": 2}
LINE = {"domain.dim": 1, "domain.L": 0.9, "continuum.cells": None}


def jumps_case(changes):
    return small_case(TWO_STRIPS | changes)


def assert_weights_bound_the_rates(simulation):
    """Checks each weight against g, and the updated sum trees against NumPy's sums and against new trees."""
    state = simulation._loop.solver._subdomain.state
    grid, cells, law = state.grid, state.cells, state.rates.law
    is_particle = ~np.isnan(cells.hot["x"][:-1])  # The last slot is the transit slot.
    particles = cells.hot[:-1][is_particle]
    ids = cells.cold["id"][:-1][is_particle]
    ratios = simulation.frame().mobility[ids] / law.min_bound
    weights = 2.0 ** particles["exponent"].astype(float)
    assert (ratios <= weights * (1 + 1e-12)).all()
    assert ((ratios > weights / 2 * (1 - 1e-12)) | (weights == 1)).all()
    columns = np.minimum((particles["x"] * grid.columns_per_length).astype(int), grid.columns - 1)
    roots = state.rates.trees[:, -1].reshape(grid.columns, grid.segments).sum(axis=1)
    np.testing.assert_allclose(roots, np.bincount(columns, weights, grid.columns), rtol=1e-13)
    np.testing.assert_array_equal(state.rates.trees, rates.build_rates(grid, cells, law).trees)


@pytest.mark.quick
@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    box=st.sampled_from([[0.22, 0.22], [0.22, 1.5], [2.0, 0.25], [0.7, 0.5], [0.22], [3.0], [400.0, 300.0]]),
    count=st.sampled_from([1, 2, 30, 400]),
    dt=st.sampled_from([1e-6, 0.05, 3.0, 2000.0]),
    is_clumped=st.booleans(),
    counts_itself=st.booleans(),
    has_bands=st.booleans(),
)
def test_counts_equal_brute_force_in_any_box_with_any_jump(seed, box, count, dt, is_clumped, counts_itself, has_bands):
    min_strip_width = 0.1101 + 8.5 * math.sqrt(1e-3 * dt)  # This is just over R_l plus the longest jump.
    max_strips = 2 * int(box[0] / min_strip_width / 2)
    changes = {"seed": seed, "domain.L": box, "domain.dim": len(box), "continuum.cells": None, "model.g_min": 0.05}
    changes |= {
        "time.dt": dt,
        "time.end": 30 * dt,
        "model.count_self": counts_itself,
        "particles.strips": min(max_strips, 8) or 1,
    }
    if has_bands and max_strips and len(box) == 2:
        changes["particles.bands"] = min(2 * int(box[1] / min_strip_width / 2), 6) or 1
    random = np.random.default_rng(seed)
    if is_clumped:  # Clumps straddle the corner, and some of their particles are exactly a radius apart.
        start = random.choice([0, 0.06, 0.11, -0.06], (count, len(box)))
    else:
        start = random.random((count, len(box))) * box
    case = jumps_case(changes)
    simulation = ts.Simulation(case, start=start % box)
    for frame in simulation.frames([0, 2 * dt, 30 * dt]):
        assert_exact_counts(frame, case)
    assert_weights_bound_the_rates(simulation)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"particles.strips": 1},
        {"particles.bands": 2},
        LINE | {"domain.density": 900, "model.b": 0.01, "model.c": 0.008},
    ],
)
def test_counts_are_exact_after_millions_of_jumps_and_at_1e30(changes):
    case = jumps_case(
        {"time.dt": 0.015, "domain.density": 5000, "model.b": 1.1e-3, "model.c": 1e-3, "time.end": 1e30} | changes
    )
    simulation = ts.Simulation(case)
    for frame in simulation.frames([1e3, 1e15, 1e30]):
        assert_exact_counts(frame, case)
        assert_weights_bound_the_rates(simulation)
    assert frame.time == 1e30
    assert frame.step > (2e6 if case.domain.dim == 2 else 1e4)
    assert np.median(frame.mobility) < 1e-30


@pytest.mark.parametrize(("dim", "strips", "bands"), [(1, 1, 1), (2, 1, 1), (1, 2, 1), (2, 2, 1), (2, 2, 2)])
def test_two_particles_separation_has_the_density_one_over_g(dim, strips, bands):
    """The samples are several mixing times apart. Each of the five chi-square tests fails once in 1,000 seeds."""
    side = 0.5
    radii = (0.06, 0.11)
    g_by_zone = np.array([0.1, 1.0, 0.4])  # The zones are within R_s, between the radii, and beyond R_l.
    ball_volumes = [math.pi * radius**2 if dim == 2 else 2 * radius for radius in radii]

    def g(rho_s, rho_l):
        if rho_s > 0:
            return 0.1
        return 1.0 if rho_l > 0 else 0.4

    def zone_of(frame):
        if frame.n_short[0]:
            return 0
        return 1 if frame.n_long[0] else 2

    changes = {"domain.dim": dim, "domain.L": side, "continuum.cells": None, "domain.density": None, "domain.N": 2}
    changes |= {"model.response": g, "model.count_self": False, "time.dt": 0.25, "particles.strips": strips}
    changes |= {"particles.bands": bands, "particles.window": 0.25, "time.end": 1e9}
    samples = 1500 if strips == 1 else 400
    simulation = ts.Simulation(jumps_case(changes))
    observed = np.zeros(3)
    for _ in range(samples):
        simulation.run(simulation.time + 60)
        observed[zone_of(simulation.frame())] += 1
    volumes = np.diff([0, *ball_volumes, side**dim])
    assert stats.chisquare(observed, samples * volumes / g_by_zone / np.sum(volumes / g_by_zone)).pvalue > 1e-3
    # The test has the power to reject a uniform density.
    assert stats.chisquare(observed, samples * volumes / volumes.sum()).pvalue < 1e-6


@pytest.mark.parametrize(("dim", "window", "bands"), [(1, 0.02, 1), (2, 0.02, 1), (2, 0.5, 1), (2, 0.5, 4)])
@pytest.mark.parametrize("g", [0.7, 1e-28])
def test_with_a_constant_g_the_msd_and_the_number_of_jumps_are_exact(dim, window, bands, g):
    """The strips are as narrow as allowed, so that many particles wait.

    In all, 64 values must be within 4.5 standard errors, which gives 1 false alarm in 2,300 seeds.
    """
    count, dt = 20_000, 0.25
    changes = {"domain.dim": dim, "domain.L": [10.0, 2.0][:dim], "continuum.cells": None, "model.response": "ramp"}
    changes |= {"model.a": g, "model.b": 0, "model.c": 0, "domain.density": None, "domain.N": count, "time.dt": dt}
    changes |= {
        "particles.strips": 26,
        "particles.bands": bands,
        "particles.window": window,
        "time.end": 8 * dt / g,
        "change": [{"time": 4 * dt / g, "model.D0": 2e-3}],
    }
    frames = list(ts.Simulation(jumps_case(changes)).frames(np.array([0, 0.3, 4, 6, 8]) * dt / g))
    for (first, second), D0 in zip(itertools.pairwise(frames), (5e-4, 5e-4, 2e-3, 2e-3), strict=True):
        jumps_per_particle = g * (second.time - first.time) / dt
        expected_jumps = count * jumps_per_particle
        assert second.step - first.step == pytest.approx(expected_jumps, abs=4.5 * math.sqrt(expected_jumps))
        # A displacement is the sum of a Poisson number of Gaussians.
        relative_error = math.sqrt((2 / dim + (1 + 2 / dim) / jumps_per_particle) / count)
        _, msd = ts.mean_squared_displacement([first, second])
        assert msd[1] == pytest.approx(2 * dim * D0 * dt * jumps_per_particle, rel=4.5 * relative_error)


@pytest.mark.quick
@pytest.mark.parametrize("strips", [1, 2])
def test_close_looks_show_one_trajectory(strips):
    simulation = ts.Simulation(jumps_case({"particles.strips": strips, "particles.window": 0.3}))
    frames = list(simulation.frames(np.linspace(1, 1.02, 41)))
    for first, second in itertools.pairwise(frames):
        moved = (first.positions != second.positions).any(axis=1).sum()
        assert moved <= second.step - first.step <= moved + 2
    assert frames[-1].step > frames[0].step + 40


@pytest.mark.quick
def test_time_passes_where_nothing_can_move():
    frame = final_frame(jumps_case({"model.response": "ramp", "model.a": -5, "time.end": 1e30}))
    assert (frame.time, frame.step) == (1e30, 0)


@pytest.mark.quick
def test_a_change_at_1e20_is_followed_within_the_floats_last_digits():
    thaw = [{"time": 1e17, "model.g_min": 0.01}, {"time": 1e17 + 64, "model.g_min": 0}]
    case = jumps_case({"model.response": "ramp", "model.a": -50, "time.end": 1e20, "change": thaw})
    expected = 700 * 0.01 * 64 / 0.05
    # This fails by chance once in 150,000 seeds.
    assert final_frame(case).step == pytest.approx(expected, abs=4.5 * math.sqrt(expected))


@pytest.mark.parametrize(("strips", "bands"), [(1, 1), (2, 1), (2, 2)])
def test_stopping_after_every_window_changes_nothing(tmp_path, strips, bands, monkeypatch):
    monkeypatch.setattr(solver, "_MIN_WAITING_PER_STRIP_FOR_BANDS", 1)  # Later rounds then have both kinds of cuts.
    monkeypatch.setattr(solver, "_JUMPS_PER_SINGLE_STRIP_WINDOW", 60)
    monkeypatch.setattr(solver, "_MAX_ROUNDS_BETWEEN_PAUSES", 1)  # It then also stops while particles wait.
    changes = {"time.end": 0.2, "output.times": [0.1], "particles.window": 0.1, "particles.strips": strips}
    case = jumps_case(changes | {"particles.bands": bands, "change": [{"time": 0.13, "model.b": 3e-3}]})
    stops = 0
    while not ts.Simulation(case, tmp_path / "stopped", resume=True).run(walltime=1e-9):
        stops += 1
    final_frame(case, out=tmp_path / "straight")
    assert stops > 10
    assert_same_run(tmp_path / "straight", tmp_path / "stopped")


@pytest.mark.quick
def test_where_the_holes_lie_and_where_windows_pause_changes_nothing(monkeypatch):
    case = jumps_case({"time.end": 30.0})
    usual = final_frame(case)
    monkeypatch.setattr(solver, "_MAX_ROUNDS_BETWEEN_PAUSES", 1)
    for shifts in (-1, math.inf):
        monkeypatch.setattr(subdomain, "_MAX_SHIFTS_PER_SLOT", shifts)
        assert_same_frame(usual, final_frame(case))


@pytest.mark.quick
def test_a_fresh_start_weighs_the_particles_once(monkeypatch):
    build_rates = mock.Mock(wraps=rates.build_rates)
    monkeypatch.setattr(subdomain, "build_rates", build_rates)
    ts.Simulation(jumps_case({}))
    assert build_rates.call_count == 1


def slow_python(u):
    """Numba cannot compile this, so the kernel has to call back into Python."""
    return float(str(1 / (1 + math.exp(2 - 4 * u))))


@pytest.mark.parametrize(
    "g", [slow_python, lambda s, long: 1 / (1 + math.exp(2 - 4 * (0.9 - 1.5e-3 * s + 1.2e-3 * long)))]
)
def test_a_users_g_that_restates_the_built_in_one_makes_the_same_jumps(g):
    restated = final_frame(jumps_case({"model.response": g}))
    built_in = final_frame(jumps_case({}))
    np.testing.assert_array_equal(restated.positions, built_in.positions)


def raises_in_a_cluster(u):
    if u < -3:
        raise ValueError("too crowded")
    return 1 / (1 + math.exp(2 - 4 * u))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("g", "message"),
    [
        (raises_in_a_cluster, "raised ValueError: too crowded"),
        (lambda u: -1.0 if u < -3 else slow_python(u), "returned -1"),
    ],
)
def test_a_g_that_fails_only_later_is_reported(g, message):
    simulation = ts.Simulation(jumps_case({"model.response": g, "time.end": 1e4}))
    with pytest.raises(ts.InputError, match=message):
        simulation.run()


def test_a_window_in_which_particles_come_free_for_good_can_be_stopped_and_resumed(tmp_path):
    pair = {"model.response": lambda s, _: 1e-20 if s > 100 else 1.0, "time.end": 1e30, "domain.L": [0.7, 4e4]}
    case = jumps_case(pair | {"model.R_s": 0.005, "time.dt": 0.25, "model.count_self": False, "output.clusters": False})
    simulation = ts.Simulation(case, tmp_path, start=[[0.1, 0.1]] * 2)
    while not simulation._loop.solver._windows.waiting:
        assert not simulation.run(walltime=0.2)
    resumed = ts.Simulation(simulation.case, tmp_path, resume=True)
    assert_same_frame(simulation.frame(), resumed.frame())
    assert not resumed.run(walltime=1e-9)
    assert resumed.frame().step > simulation.frame().step


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"particles.strips": 3}, "must be 1, or even"),
        ({"particles.strips": 6}, "At most 4 fit"),
        ({"particles.bands": 3}, "particles.bands = 3 cannot be used"),
        ({"particles.bands": 4}, "At most 2 fit"),
        ({"particles.bands": 2, "particles.strips": 1}, "at least 2 strips"),
        ({"particles.bands": 2} | LINE, "two-dimensional"),
        ({"time.end": 1e70}, "more than 1e\\+60"),
        ({"particles.integrator": "jump"}, "must be 'steps' or 'jumps'"),
        ({"particles.integrator": "steps", "time.end": 1e30}, 'integrator = "jumps"'),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Simulation(jumps_case(changes))


@pytest.mark.quick
def test_a_run_keeps_its_integrator_and_window(tmp_path):
    ts.Simulation(jumps_case({}), tmp_path).run(1)
    for change in (
        {"particles.integrator": "steps"},
        {"particles.window": 0.3},
        {"particles.strips": 4},
        {"particles.bands": 2},
    ):
        with pytest.raises(ts.InputError, match=next(iter(change))):
            ts.Simulation(jumps_case(change), tmp_path, resume=True)
    assert ts.Simulation(jumps_case({"particles.strips": None}), tmp_path, resume=True).case.particles.strips == 2


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "cuts"),
    [
        ({"domain.L": 2.0}, (8, None)),
        ({"domain.L": 10.0}, (38, 20)),
        ({"domain.L": 10.0, "particles.strips": 40}, (40, None)),  # A run stored without bands resumes as it began.
    ],
)
def test_only_a_large_box_gets_bands_by_default(changes, cuts):
    plan = solver.JumpSolver.plan(ts.load_case("spots", {"particles.integrator": "jumps"} | changes), 1, SILENT)
    assert (plan.case.particles.strips, plan.case.particles.bands) == cuts


@pytest.mark.quick
@pytest.mark.parametrize(("strips", "bands"), [(2, 2), (4, 6), (6, 24)])
def test_a_rounds_blocks_cover_the_box_and_those_of_a_phase_lie_a_block_apart(strips, bands):
    grid = cell_grid_for(jumps_case({"domain.L": [1.5, 6.0], "particles.strips": strips, "particles.bands": bands}))
    cuts = blocks.Cuts(columns=7, segments=3)
    times_covered = np.zeros((grid.columns, grid.segments), int)
    for first_band, first_strip in itertools.product(range(2), repeat=2):
        in_phase = itertools.product(range(first_band, bands, 2), range(first_strip, strips, 2))
        reached = np.zeros_like(times_covered)
        for block in (blocks.block_at.py_func(grid, bands, cuts, band, strip) for band, strip in in_phase):
            columns = block.first_column + np.arange(2 * block.columns)
            segments = block.first_segment + np.arange(2 * block.segments)
            own = np.ix_(columns[: block.columns] % grid.columns, segments[: block.segments] % grid.segments)
            times_covered[own] += 1
            # Blocks that are doubled along both axes overlap if the blocks themselves are less than a block apart.
            reached[np.ix_(columns % grid.columns, segments % grid.segments)] += 1
        assert reached.max() == 1
    assert (times_covered == 1).all()


@pytest.mark.quick
def test_a_seed_keeps_the_path_that_it_had_in_earlier_releases():
    """The count is that of format 3's release. Round-off in the windows' lengths grows at each of the 20 landings."""
    changes = {"seed": 1, "domain.L": [0.5, 0.3], "time.end": 77, "change": [{"time": 30, "model.b": 5e-4}]}
    case = ts.load_case("spots", changes | {"particles.integrator": "jumps", "particles.strips": 2})
    assert final_frame(case).step == 101_036
