"""Verdicts on surveys that are rounded, repeated, turned, narrow or uneven.

benchmarks/imperfect.py has larger samples.
"""

import math

import numpy as np
import pandas as pd
import pytest
import shapely
import shapely.affinity
from regions import SHAPES, clumped
from scipy.spatial.distance import pdist
from support import domain_of, final_frame, frame_of

import twoscale_mpi as ts
from twoscale_mpi.analysis.point_patterns.arrangement import arrangement_of

SIDE = 20.0
PLOT = (0, SIDE, 0, SIDE)
MUSSELS = {"model.D0": 0.04, "model.b": 0.86, "model.c": 0.78, "model.R_s": 1.0, "model.R_l": 2.0}
MUSSELS |= {"domain.L": 24.0, "domain.density": 5.0, "time.end": 30.0, "time.dt": 0.5, "seed": 3}


def turned(points, degrees, shift=(0.0, 0.0)):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.asarray(points) @ [[cos, sin], [-sin, cos]] + shift


def turned_frame(points, shape, degrees, shift, R_s=None):
    outline = shapely.transform(shape, lambda vertices: turned(vertices, degrees, shift))
    return ts.load_frame(turned(points, degrees, shift), region=outline, R_s=R_s)


def in_degrees(points, _):
    """Five decimals are about 0.7 by 1.1 metres here."""
    table = pd.DataFrame((points / (66_000, 111_300) + (7.1, 53.7)).round(5), columns=["lon", "lat"])
    return ts.load_frame(table, region=(7.1, 7.1 + 0.000305, 53.7, 53.7 + 0.00018), R_s=1)


def on_a_turned_grid(points, _):
    shift = (431_000, 5_412_000)
    outline = turned(shapely.box(-0.01, -0.01, SIDE + 0.01, SIDE + 0.01).exterior.coords, 17, shift)
    return ts.load_frame(turned(np.rint(2 * points) / 2, 17, shift).round(3), region=outline, R_s=1)


def repeated(points, random):
    return ts.load_frame(np.vstack([points, random.choice(points, len(points) // 10)]), region=PLOT, R_s=1)


def on_a_gradient(points, random):
    return ts.load_frame(points[random.random(len(points)) < 0.15 + 0.85 * points[:, 1] / SIDE], region=PLOT, R_s=1)


def on_a_bump(points, random):
    bump = np.exp(-np.square(points - (8, 11)).sum(axis=1) / (2 * 4**2))
    return ts.load_frame(points[random.random(len(points)) < 0.1 + 0.9 * bump], region=PLOT, R_s=1)


TRENDS = {on_a_gradient: "gradient", on_a_bump: "bump"}
TREATMENTS = [in_degrees, on_a_turned_grid, repeated, *TRENDS]


@pytest.fixture(scope="module")
def spots():
    positions = final_frame(ts.load_case("spots", MUSSELS)).positions
    return positions[(positions < SIDE).all(axis=1)]


@pytest.mark.parametrize("treat", TREATMENTS)
def test_random_points_stay_random_however_they_were_recorded(treat):
    """At the 5% level, over 3 of 8 is a false alarm 4 times in 10,000, for each of the five treatments."""
    random = np.random.default_rng(0)
    count = 900 if treat in TRENDS else 400
    analyses = [ts.analyze(treat(random.random((count, 2)) * SIDE, random)) for _ in range(8)]
    assert sum(analysis.arrangement != "random" for analysis in analyses) <= 3
    assert not any(analysis.pattern in ("spots", "labyrinth") or analysis.spacing for analysis in analyses)
    if treat in TRENDS:
        assert {(analysis.pattern, analysis.trend) for analysis in analyses} == {("uneven", TRENDS[treat])}


@pytest.mark.parametrize("treat", TREATMENTS)
def test_spots_are_still_found(treat, spots):
    analysis = ts.analyze(treat(spots, np.random.default_rng(0)))
    assert (analysis.pattern, analysis.arrangement, analysis.trend) == ("spots", "clustered", TRENDS.get(treat))
    assert analysis.spacing == pytest.approx(2.6, rel=0.15)
    assert analysis.cluster_count < 60  # The points of a coarse grid are not clusters.


@pytest.mark.quick
def test_the_stems_of_regular_trees_count_once():
    random = np.random.default_rng(0)
    trees = (np.indices((9, 9)).reshape(2, -1).T + random.uniform(0.25, 0.75, (81, 2))) * SIDE / 9
    analysis = ts.analyze(ts.load_frame(np.repeat(trees.round(2), 3, axis=0), region=PLOT))
    assert (analysis.points, analysis.repeated_points) == (243, 162)
    assert (analysis.arrangement, analysis.pattern) == ("regular", "homogeneous")
    assert "Each position is counted once, so the results are for 81 points" in " ".join(analysis.caveats)


def test_points_that_rounding_alone_makes_coincide_all_count(spots):
    exact, rounded = (ts.analyze(ts.load_frame(points, region=PLOT, R_s=1)) for points in (spots, spots.round(1)))
    assert rounded.repeated_points > 100
    assert rounded.mean_neighbours == pytest.approx(exact.mean_neighbours, rel=0.02)


def test_spots_on_a_grid_as_coarse_as_they_are_wide_are_not_taken_for_repeated_rows(spots):
    analysis = ts.analyze(ts.load_frame(spots.round(), region=PLOT, R_s=1))
    assert (analysis.arrangement, analysis.pattern) == ("clustered", "spots")


def test_a_few_points_that_were_recorded_more_precisely_do_not_hide_the_grid():
    """The test's level makes this fail for 1 seed in 20."""
    exact = np.random.default_rng(0).random((400, 2)) * SIDE
    analysis = ts.analyze(ts.load_frame(np.vstack([exact[:3].round(1), exact[3:].round()]), region=PLOT))
    assert analysis.arrangement == "random"
    assert "a grid of 1." in analysis.caveats[0]


def test_a_bump_is_no_spot_even_when_its_points_are_clustered_by_chance(monkeypatch):
    def always_clustered(survey):
        return arrangement_of(survey)._replace(label="clustered", has_excess_pairs=True)

    monkeypatch.setattr("twoscale_mpi.analysis.point_patterns.summary.arrangement_of", always_clustered)
    random = np.random.default_rng(1)
    assert {ts.analyze(on_a_bump(random.random((1400, 2)) * SIDE, random)).pattern for _ in range(6)} == {"uneven"}


def test_a_single_bump_without_a_background_is_no_spot():
    for width in (1.0, 2.0, 3.0):
        points = np.random.default_rng(0).normal(10, width, (400, 2))
        analysis = ts.analyze(ts.load_frame(points[(abs(points - 10) < 10).all(axis=1)], region=PLOT))
        assert (analysis.pattern, analysis.spacing) == ("uneven", None)


def test_clusters_scattered_evenly_are_no_trend():
    """The test's level is 1%, so over 1 of 8 is a false alarm 3 times in 1,000."""
    random = np.random.default_rng(0)
    surveys = [(random.random((40, 1, 2)) * SIDE + random.normal(0, 0.3, (40, 6, 2))) % SIDE for _ in range(8)]
    analyses = [ts.analyze(ts.load_frame(points.reshape(-1, 2), region=PLOT)) for points in surveys]
    assert sum(analysis.trend is not None for analysis in analyses) <= 1
    assert {analysis.arrangement for analysis in analyses} == {"clustered"}


@pytest.mark.parametrize("name", SHAPES)
def test_no_result_depends_on_the_angle_or_the_origin(name):
    points = clumped(SHAPES[name])
    level, moved = (ts.analyze(turned_frame(points, SHAPES[name], *move)) for move in ((0, (0, 0)), (131, (700, -90))))
    for key, value in level.summary().items():
        if key not in ("geometry", "caveats"):
            assert moved.summary()[key] == (pytest.approx(value, rel=1e-5) if isinstance(value, float) else value), key
    if level.clusters:
        np.testing.assert_allclose(moved.clusters.centres, turned(level.clusters.centres, 131, (700, -90)), atol=1e-6)


def test_a_belt_is_compared_along_its_length_at_any_angle():
    belt = shapely.box(0, 0, 40, 0.4)
    points = np.random.default_rng(0).random((80, 2)) * (40, 0.4)
    case = ts.load_case("spots", MUSSELS)
    level, slanted = (ts.compare(turned_frame(points, belt, angle, (0, 0)), case, 19) for angle in (0, 45))
    assert (level.verdict, level.r_max) == ("rejected", pytest.approx(6))
    assert (slanted.p_value, slanted.too_few_pairs_at) == (level.p_value, pytest.approx(level.too_few_pairs_at))
    np.testing.assert_allclose(slanted.observed, level.observed, rtol=1e-6)


def test_a_belt_takes_the_larger_scale_that_is_advised_and_is_drawn_along_its_length():
    belt = shapely.box(0, 0, 40, 0.4)
    points = np.random.default_rng(0).random((80, 2)) * (40, 0.4)
    (caveat,) = (text for text in ts.analyze(turned_frame(points, belt, 30, (0, 0), 0.02)).caveats if "R_s" in text)
    frame = turned_frame(points, belt, 30, (0, 0), R_s=float(caveat.split()[-1].rstrip(".")))
    assert "R_s" not in " ".join(ts.analyze(frame).caveats)
    (axes,) = ts.plot(frame, "state").axes
    assert np.ptp(axes.get_ylim()) < 0.5
    assert axes.get_aspect() == "auto"


def test_compare_accepts_the_true_case_for_a_survey_rounded_in_degrees(spots):
    """The test's level makes this fail for 1 seed in 20."""
    comparison = ts.compare(in_degrees(spots, None), ts.load_case("spots", MUSSELS | {"seed": 1}), 19)
    assert comparison.verdict == "consistent"
    assert "If the case was fitted to these same organisms, the test is conservative" in comparison.summary()["caveats"]


def test_compare_says_when_a_trend_may_be_the_reason():
    random = np.random.default_rng(0)
    case = ts.load_case("spots", MUSSELS | {"model.b": 0, "model.c": 0, "time.end": 0.5})
    comparison = ts.compare(on_a_bump(random.random((1500, 2)) * SIDE, random), case, 19)
    assert comparison.verdict == "rejected"
    assert "has a trend" in comparison.caveats[-1]


@pytest.mark.quick
def test_random_points_have_no_spacing_as_a_survey_or_as_a_simulation():
    points = np.random.default_rng(0).random((35, 2))
    of_run, loaded = frame_of((1.0, 1.0), positions=points, mobility=np.ones(35)), ts.load_frame(points, box=1)
    assert ts.analyze(of_run).spacing is ts.analyze(loaded).spacing is None
    assert ts.analyze(of_run, treat_as="survey").summary() == ts.analyze(loaded).summary()
    assert ts.analyze(loaded, treat_as="simulation").summary() == ts.analyze(of_run).summary()
    with pytest.raises(ts.InputError, match='"survey" or "simulation"'):
        ts.analyze(loaded, treat_as="run")


@pytest.mark.parametrize("treat", [in_degrees, on_a_bump])
def test_each_curve_of_a_survey_is_drawn_with_an_envelope_that_spots_leave(treat, spots):
    _, *panels = ts.plot(treat(spots, np.random.default_rng(0))).axes
    assert len(panels) == 3
    for axes in panels:
        (band,) = axes.collections
        assert "envelope" in band.get_label()
        curve = max(axes.lines, key=lambda line: len(line.get_xydata())).get_xydata()
        assert not band.get_paths()[0].contains_points(curve[5:-5]).all()


@pytest.mark.quick
def test_the_inhomogeneous_k_is_the_sum_over_pairs():
    points = np.random.default_rng(0).random((150, 2)) * (3, 2)
    points[1] = points[0]
    intensity = 1 + points[:, 0] ** 2
    first, second = np.triu_indices(150, 1)
    overlaps = np.prod(1 - abs(points[first] - points[second]) / (3, 2), axis=1)
    weights = 2 / overlaps / intensity[first] / intensity[second] / np.sum(1 / intensity)
    expected = [weights[pdist(points) <= r].sum() for r in (0.1, 0.5)]
    frame = ts.load_frame(points, region=(0, 3, 0, 2))
    for given in (intensity, lambda positions: 1 + positions[:, 0] ** 2):
        np.testing.assert_allclose(ts.ripley_k(frame, [0.1, 0.5], "translation", intensity=given) / expected, 1)
    for correction in ("isotropic", "translation"):  # A constant intensity differs only in n / (n - 1).
        constant = ts.ripley_k(frame, 0.5, correction, intensity=np.full(150, 25.0))
        assert constant == pytest.approx(ts.ripley_k(frame, 0.5, correction) * 149 / 150)


def test_a_trend_leaves_the_inhomogeneous_curves_flat():
    """The margins are over four standard deviations."""
    random = np.random.default_rng(0)
    frame = on_a_gradient(random.random((8000, 2)) * SIDE, random)
    assert ts.pair_correlation(frame, 1.0, bins=2)[1].min() > 1.12
    np.testing.assert_allclose(ts.pair_correlation(frame, 1.0, bins=2, intensity="fitted")[1], 1, atol=0.05)
    tables = ts.analyze(frame).tables()
    assert tables["ripley"]["L_inhomogeneous"][-1] == pytest.approx(tables["ripley"]["r"][-1], rel=0.02)
    assert np.corrcoef(tables["points"]["intensity"], tables["points"]["y"])[0, 1] > 0.97


def test_an_outline_with_many_holes_is_measured_as_exactly_as_a_simple_one(monkeypatch):
    corners = np.indices((20, 20)).reshape(2, -1).T + 0.3
    shape = shapely.Polygon(
        shapely.box(0, 0, SIDE, SIDE).exterior, [shapely.box(*corner, *corner + 0.4).exterior for corner in corners]
    )
    region = domain_of(ts.load_frame([[0.1, 0.1]], region=shape))
    k = np.stack(np.meshgrid([-7.0, 0.3, 2 * math.pi], [0.1, 2 * math.pi]), axis=-1)
    shifts = np.array([[0.13, 0.0], [0.5, 0.5], [-3.1, 2.0]])
    quick = region.fourier_transform(k), region.set_covariance(shifts)
    monkeypatch.setattr("twoscale_mpi.domain.polygon._MIN_INTRICATE_SEGMENTS", 10**6)
    exact = domain_of(ts.load_frame([[0.1, 0.1]], region=shape))
    np.testing.assert_allclose(quick[0], exact.fourier_transform(k), atol=1e-6)
    np.testing.assert_allclose(quick[1], exact.set_covariance(shifts), rtol=3e-3)
    assert not np.array_equal(quick[1], exact.set_covariance(shifts))
