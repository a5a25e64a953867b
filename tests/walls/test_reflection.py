"""Walls in all three solvers, against exact solutions and conservation."""

import math

import numpy as np
import pytest
import scipy.stats
import shapely
from scipy.special import j1
from support import arena, assert_exact_counts, final_frame, small_case

import twoscale_mpi as ts

D0 = 5e-4
# With g = 1 nothing is sensed, so tiny radii keep many particles cheap.
FREE = {"model.a": 20, "model.b": 0, "model.c": 0, "output.every": None, "output.times": []}
FREE_PARTICLES = FREE | {"model.R_s": 1e-3, "model.R_l": 2e-3}
METHODS = {"steps": {}, "jumps": {"particles.integrator": "jumps"}}
RADIUS = 0.25
DISC = shapely.Point(2, -1).buffer(RADIUS, quad_segs=128)
LINE = {"domain.dim": 1, "continuum.cells": 70}


def disc_mode(positions):
    x, y = np.moveaxis(positions - (2, -1), -1, 0)
    return j1(1.84118 * np.hypot(x, y) / RADIUS) * x / np.hypot(x, y)


# Each has its settings, a point inside, its slowest mode, and that mode's wavenumber.
MODES = {
    "box": ({"domain.walls": True}, (0.1, 0.2), lambda r: np.cos(np.pi * r[..., 0] / 0.7), np.pi / 0.7),
    "channel": ({"domain.walls": [False, True]}, (0.1, 0.1), lambda r: np.cos(np.pi * r[..., 1] / 0.5), np.pi / 0.5),
    "line": (LINE | {"domain.region": [3, 3.4]}, (3.05,), lambda r: np.cos(np.pi * (r[..., 0] - 3) / 0.4), np.pi / 0.4),
    "disc": ({"domain.region": DISC, "continuum.cells": 256}, (2.2, -1.01), disc_mode, 1.84118 / RADIUS),
}


def centres_of(case):
    domain = case.domain.geometry
    return domain.origin + (np.moveaxis(np.indices(case.grid), 0, -1) + 0.5) * np.divide(domain.sides, case.grid)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODES)
def test_the_slowest_mode_of_particles_decays_at_its_exact_rate(name, method):
    """A mode's mean decays at its rate from any start. The bound of 4 standard errors gives false alarms at 1e-4."""
    settings, point, mode, k = MODES[name]
    end = 1 / (D0 * k * k)
    case = small_case(FREE_PARTICLES | settings | METHODS[method] | {"time.end": end, "time.dt": end / 60})
    start = point + np.random.default_rng(0).uniform(-0.04, 0.04, (8000 if name == "line" else 30_000, len(point)))
    values = mode(final_frame(case, start=start).positions)
    # The rate of jumps is exactly (1 - exp(-D0 k^2 dt)) / dt.
    decay = 60 * -math.expm1(-1 / 60) if method == "jumps" else 1
    assert abs(values.mean() - mode(start).mean() * math.exp(-decay)) < 4 * values.std() / math.sqrt(len(values))


@pytest.mark.parametrize("integrator", ["euler", "explicit", "implicit"])
@pytest.mark.parametrize("name", MODES)
def test_the_slowest_mode_of_the_continuum_decays_at_its_exact_rate(name, integrator, request):
    settings, _, mode, k = MODES[name]
    if integrator == "implicit":
        request.getfixturevalue("always_implicit")
    end = 0.02 / (D0 * k * k)
    method = {"continuum.integrator": integrator.replace("implicit", "adaptive"), "time.end": 2 * end}
    case = small_case(FREE | settings | method | {"solver": "continuum"})
    centres = centres_of(case)
    is_inside = shapely.contains_xy(DISC, centres[..., 0], centres[..., -1]) if name == "disc" else 1
    wave = mode(centres) * is_inside
    first, last = (np.sum(f.density * wave) for f in ts.Simulation(case, start=is_inside + wave).frames([end, 2 * end]))
    assert math.log(first / last) == pytest.approx(0.02, rel=4e-3 if name == "disc" else 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dt", [0.05, 400.0], ids=["short moves", "moves across the arena"])
def test_uniform_particles_stay_uniform_up_to_the_wall(method, dt):
    """The chi-squared test of the distance from the wall has a false-alarm rate of 1e-3."""
    shape = shapely.from_wkt(arena())
    settings = {"domain.region": shape, "domain.density": 1.5e5, "time.dt": dt, "time.end": 12 * dt}
    positions = final_frame(small_case(FREE_PARTICLES | METHODS[method] | settings)).positions
    assert shapely.contains_xy(shape, *positions.T).all()
    edges = [0, 5e-4, 2e-3, 5e-3, 0.01, 0.02, 0.05, 1]
    counts, _ = np.histogram(shapely.distance(shape.boundary, shapely.points(positions)), edges)
    areas = -np.diff([shape.buffer(-edge).area for edge in edges])
    assert scipy.stats.chisquare(counts, areas / areas.sum() * len(positions)).pvalue > 1e-3


@pytest.mark.parametrize("settings", [{"domain.region": arena()}, {"domain.walls": [True, False]}])
def test_a_uniform_density_stays_uniform_up_to_the_wall(settings):
    case = small_case(FREE | settings | {"solver": "continuum", "initial.noise": 0, "time.end": 1e6})
    density = final_frame(case).density
    assert np.ptp(density[density > 0]) < 1e-9
    assert density.mean() * math.prod(case.domain.box) == pytest.approx(case.population, rel=1e-12)


def divided(thickness, corner=(0.0, 0.0)):
    """Returns the two parts of a box that a zigzag wall divides."""
    wall = shapely.LineString(np.add([(0.13, -1), (0.13, 0.1), (0.3, 0.17), (0.11, 0.2), (0.2, 1)], corner))
    box = shapely.box(*corner, *np.add(corner, (0.4, 0.33)))
    return sorted(shapely.get_parts(box.difference(wall.buffer(thickness / 2, join_style="mitre"))), key=shapely.area)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("thickness", "corner"), [(1e-14, (0.0, 0.0)), (1e-7, (5e5, 4e6))])
def test_no_particle_crosses_a_wall_however_thin(method, thickness, corner):
    small, large = divided(thickness, corner)
    settings = {"domain.region": shapely.MultiPolygon([small, large]), "time.dt": 2.0, "time.end": 600.0}
    # Some start exactly on the corners of the walls.
    start = np.concatenate([shapely.get_coordinates(small), np.tile(np.add(corner, (0.05, 0.2)), (500, 1))])
    for frame in ts.Simulation(small_case(FREE | METHODS[method] | settings), start=start).frames(every=100.0):
        assert shapely.intersects_xy(small, *frame.positions.T).all()
    assert np.ptp(frame.positions[:, 0]) > 0.2


@pytest.mark.parametrize("method", METHODS)
def test_neighbours_count_across_a_wall_and_not_around_the_box(method):
    case = small_case(METHODS[method] | {"domain.region": arena(), "model.R_l": 0.45, "time.end": 8.0})
    assert_exact_counts(final_frame(case), case)


@pytest.mark.parametrize("end", [1e12, pytest.param(1e30, marks=pytest.mark.slow)])
def test_each_part_of_an_arena_keeps_its_mass_through_the_longest_times(end):
    parts = divided(1e-9)
    settings = {"domain.region": shapely.MultiPolygon(parts), "continuum.cells": [48, 40], "output.every": None}
    case = small_case(settings | {"solver": "continuum", "time.end": end})
    masks = [shapely.contains_xy(part, *np.moveaxis(centres_of(case), -1, 0)) for part in parts]
    simulation = ts.Simulation(case, start=masks[0] * 500.0 + masks[1] * 2500.0)
    start = simulation.frame().density
    for frame in simulation.frames([1e3, 1e10, end]):
        assert frame.density.min() >= 0
        assert not frame.density[~(masks[0] | masks[1])].any()
        for mask in masks:
            assert frame.density[mask].sum() == pytest.approx(start[mask].sum(), rel=1e-11)
    assert frame.density.max() > 20 * 2500


def test_implicit_steps_follow_explicit_ones_past_a_thin_wall(always_implicit):
    settings = {"domain.region": arena(), "solver": "continuum", "time.end": 60.0, "continuum.tolerance": 1e-6}
    implicit = final_frame(small_case(settings | {"output.every": None})).density
    explicit = final_frame(small_case(settings | {"output.every": None, "continuum.integrator": "explicit"})).density
    assert explicit.max() > 5 * explicit.mean()
    assert np.abs(implicit - explicit).sum() < 2e-3 * explicit.sum()


def test_a_pattern_ages_alike_beside_a_part_that_is_at_rest():
    """The second part is out of sensing range, stays mobile, and is 1e12 times quicker than the first by the end."""
    lone = shapely.box(0, 0, 0.3, 0.3).difference(shapely.box(0.25, 0.25, 1, 1))
    settings = {"solver": "continuum", "continuum.cells": None, "time.end": 1e13, "output.every": None}
    x, y = np.indices((60, 60))
    density = 2000 * (1 + 0.3 * np.sin(0.2 * x + 0.1 * y)) * ((x < 50) | (y < 50))
    alone = final_frame(small_case(settings | {"domain.region": lone}), start=density)
    both = shapely.union(lone, shapely.box(0.5, 0, 0.6, 0.3))
    start = np.concatenate([density, np.zeros((40, 60)), np.full((20, 60), 30.0) + 0.1 * y[:20]])
    beside = final_frame(small_case(settings | {"domain.region": both}), start=start)
    assert beside.mobility[100:].min() > 1e10 * np.average(alone.mobility, weights=alone.density)
    assert np.abs(beside.density[:60] - alone.density).sum() < 0.05 * alone.density.sum()


@pytest.mark.parametrize("kernel", ["top-hat", pytest.param("cone", marks=pytest.mark.slow)])
def test_the_continuum_agrees_with_dense_particles_at_a_wall(kernel):
    """Organisms at the wall sense fewer neighbours, and gather there. The bound gives false alarms at 1e-3."""
    density = 2.5e5
    model = {"model.a": 0.0, "model.b": 0.4 / density, "model.c": 1.2 / density, "model.kernel": kernel}
    settings = model | {"domain.region": DISC, "domain.density": density, "time.end": 3.0, "time.dt": 0.02}
    particles = final_frame(small_case(settings))
    case = small_case(settings | {"solver": "continuum", "continuum.cells": 256, "initial.noise": 0})
    edges = RADIUS * np.sqrt(np.linspace(0, 1, 9))
    radii = np.linalg.norm(centres_of(case) - (2, -1), axis=-1)
    cell_counts, _ = np.histogram(radii, edges)
    expected = np.histogram(radii, edges, weights=final_frame(case).density)[0] / cell_counts
    counts, _ = np.histogram(np.linalg.norm(particles.positions - (2, -1), axis=1), edges)
    assert scipy.stats.chisquare(counts, expected / expected.sum() * counts.sum()).pvalue > 1e-3
    assert scipy.stats.chisquare(counts).pvalue < 1e-30
