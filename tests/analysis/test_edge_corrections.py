"""Measurements in a region, against spatstat, brute force and random points."""

import numpy as np
import pytest
import shapely.affinity
from regions import SHAPES, clumped, uniform, within
from support import assert_same_summary, domain_of, final_frame

import twoscale_mpi as ts
from twoscale_mpi.analysis.embedding import embed_in_periodic_box
from twoscale_mpi.analysis.point_patterns import translation
from twoscale_mpi.analysis.point_patterns.arrangement import arrangement_of
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.state.frame import distributed

R = np.array([0.03, 0.08, 0.2])
# From spatstat 3.0-3: the area, clarkevans(X, "none"), and Kest's isotropic K at R.
SPATSTAT = {
    "square": [1.0, 1.154729304, 0.0004804612428, 0.01958598571, 0.1319656831],
    "disc": [0.7841371226, 1.146830914, 0.0006008379355, 0.01947443012, 0.1316343482],
    "L": [0.64, 1.153322688, 0.0004475077415, 0.01966457532, 0.1304526367],
    "ring": [0.5880668313, 1.164903997, 0.0006453418683, 0.01910870485, 0.1316973645],
    "islands": [0.44, 1.294520494, 0.0002371967655, 0.01825268056, 0.1312474331],
}


@pytest.mark.parametrize("name", SHAPES)
def test_area_clark_evans_and_isotropic_k_agree_with_spatstat(name):
    frame = ts.load_frame(clumped(SHAPES[name]), region=SHAPES[name])
    summary = ts.analyze(frame).summary()
    np.testing.assert_allclose(
        [summary["area"], summary["clark_evans"], *ts.ripley_k(frame, R)], SPATSTAT[name], rtol=1e-8
    )


@pytest.mark.quick
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("max_exact", "rtol"), [(10**9, 1e-10), (0, 3e-4)])
def test_translation_k_is_the_sum_over_exact_overlaps(name, max_exact, rtol, monkeypatch):
    monkeypatch.setattr(translation, "_MAX_EXACT_OVERLAPS", max_exact)
    shape, points = SHAPES[name], clumped(SHAPES[name])[:60]
    shifts = (points[:, None] - points)[np.triu_indices(len(points), 1)]
    shifts = shifts[np.hypot(*shifts.T) <= R[-1]]
    weights = np.array([shape.area / (shape & shapely.affinity.translate(shape, *shift)).area for shift in shifts])
    exact = [2 * weights[np.hypot(*shifts.T) <= r].sum() * shape.area / len(points) / (len(points) - 1) for r in R]
    np.testing.assert_allclose(ts.ripley_k(ts.load_frame(points, region=shape), R, "translation"), exact, rtol=rtol)


@pytest.mark.quick
def test_points_on_edges_at_corners_and_on_each_other():
    shape, turns = SHAPES["L"], np.exp(2j * np.pi * (np.arange(100_000) + 0.5) / 100_000)
    points = np.array([(0, 0), (0.1, 0), (0.4, 0.4), (0.4, 0.55), (0.3, 0.3), (0.3, 0.3), (0.1, 0.1)], float)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    weights = [
        1 / shapely.contains_xy(shape, points[i, 0] + d * turns.real, points[i, 1] + d * turns.imag).mean()
        for (i, j), d in np.ndenumerate(distances)
        if i != j and d <= 0.3
    ]
    frame, scale = ts.load_frame(points, region=shape), shape.area / 42
    np.testing.assert_allclose(ts.ripley_k(frame, [[0.3, 0]]), [[sum(weights) * scale, 2 * scale]], rtol=1e-4)


@pytest.mark.quick
def test_k_on_a_transect_and_in_a_periodic_box():
    line = ts.load_frame([[-4.5], [-3.5], [0.0]], region=(-5, 5))
    assert ts.ripley_k(line, 1.2) == pytest.approx((2 + 1) * 10 / 6)
    assert ts.ripley_l(line, 1.2, "translation") == pytest.approx(2 / 0.9 * 10 / 6 / 2)
    box = ts.load_frame([[0.1, 0.5], [0.9, 0.5], [0.5, 0.0]], box=1)
    assert ts.ripley_k(box, [0.1, 0.25]).tolist() == [0, pytest.approx(2 / 6)]
    for bad in ({"r": 0.6}, {"r": -1}, {"r": np.nan}, {"r": 0.1, "correction": "border"}):
        with pytest.raises(ts.InputError):
            ts.ripley_k(box, **bad)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("square", "disc", "L")))
        for name in (*SHAPES, "transect")
    ],
)
def test_random_points_have_a_flat_g_and_s_and_no_pattern(name):
    """False alarms: about 1 in 500 for each region."""
    random = np.random.default_rng(0)
    g = []
    power = []
    labels = []
    if name == "transect":
        region = domain_of(ts.load_frame([[0.3]], region=(0, 1)))
    else:
        region = domain_of(ts.load_frame([[0.2, 0.3]], region=SHAPES[name]))
    for _ in range(100):
        points = random.random((200, 1)) if name == "transect" else uniform(SHAPES[name], 200, random)
        frame = ts.load_frame(points, region=region)
        analysis = ts.analyze(frame)
        g.append(ts.pair_correlation(frame, 0.36, 4)[1])
        power.append(200 * analysis.structure.power[:4])
        labels.append(repr(analysis))
    for values in (np.array(g), np.array(power)):
        assert np.all(np.abs(values.mean(axis=0) - 1) < 3.8 * values.std(axis=0) / 10)
    assert np.std(g, axis=0).max() < 0.1
    assert sum("spots" in label or "labyrinth" in label for label in labels) <= 1
    assert sum("uneven" in label for label in labels) <= 5  # A trend has a level of 1%, so this fails 5 times in 1e4.


@pytest.mark.quick
def test_s_in_a_region_is_the_direct_sum_less_its_outline():
    frame = ts.load_frame(clumped(SHAPES["L"]), region=SHAPES["L"])
    structure, box = ts.structure_function(frame), embed_in_periodic_box(distributed(frame)).domain.sides[0]
    k = 2 * np.pi / box * np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
    grid = within(SHAPES["L"], (np.indices((1000, 1000)).reshape(2, -1).T + 0.5) / 1000)
    points, outline = (np.exp(1j * positions @ k.T).mean(axis=0) for positions in (frame.positions, grid))
    assert structure.power[0] == pytest.approx(np.mean(abs(points - outline) ** 2 / (1 - abs(outline) ** 2)), rel=1e-4)


@pytest.mark.parametrize("name", ["L", pytest.param("ring", marks=pytest.mark.slow)])
def test_arrangement_gives_false_alarms_at_its_level(name):
    """Of 200 draws 10 are expected, and 2 to 21 with a chance of 0.999."""
    random = np.random.default_rng(1)
    labels = []
    for _ in range(200):
        points = uniform(SHAPES[name], 60, random)
        labels.append(arrangement_of(Survey(distributed(ts.load_frame(points, region=SHAPES[name])))).label)
    assert 2 <= 200 - labels.count("random") <= 21


def test_arrangement_tells_clustered_from_regular():
    shape, random = SHAPES["ring"], np.random.default_rng(0)
    jittered = within(shape, (np.indices((16, 16)).reshape(2, -1).T + random.random((256, 2))) / 16)
    clumps = within(shape, np.repeat(random.random((40, 2)), 6, axis=0) + random.normal(0, 0.02, (240, 2)))
    for points, label in ((clumps, "clustered"), (jittered, "regular")):
        summary = ts.analyze(ts.load_frame(points, region=shape)).summary()
        assert (summary["arrangement"], summary["arrangement_p_value"]) == (label, 0.005)


def test_a_trend_has_no_spacing_and_is_no_labyrinth():
    points = np.random.default_rng(0).random((3000, 2)) ** (1 / 3, 1)
    for space in ({"box": 1}, {"region": (0, 1, 0, 1)}):
        summary = ts.analyze(ts.load_frame(points, R_s=0.1, **space)).summary()
        assert (summary["pattern"], summary["spacing"], summary["k_peak"]) == ("uneven", None, None)
        assert "no peak" in summary["caveats"]


@pytest.mark.quick
def test_clumps_at_opposite_edges_are_two_and_are_cut():
    points = np.random.default_rng(0).random((60, 2)) * 4 + np.repeat([(0, 48), (96, 48), (48, 48)], 20, axis=0)
    in_box, in_region = (
        ts.analyze(ts.load_frame(points, R_s=10, **space)) for space in ({"box": 100}, {"region": (0, 100) * 2})
    )
    assert (in_box.summary()["clusters"], in_region.summary()["clusters"], in_region.summary()["clusters_cut"]) == (
        2,
        3,
        2,
    )
    assert "periodic" in in_box.summary()["geometry"]
    np.testing.assert_allclose(in_region.clusters.centres[~in_region.clusters.is_cut], [points[40:].mean(axis=0)])
    neighbours = in_region.tables()["points"]["neighbours"]
    np.testing.assert_array_equal(neighbours, np.repeat([np.nan, np.nan, 19], 20))


@pytest.mark.parametrize("preset", ["spots", "labyrinth"])
def test_a_cut_from_a_run_measures_as_the_run_does_wherever_it_lies(preset):
    whole = final_frame(ts.load_case(preset, {"seed": 3, "particles.integrator": "jumps", "time.end": 1000}))
    truth, shape, far = ts.analyze(whole).summary(), SHAPES["disc"], np.array([500_000.0, 7_000_000.0])
    points = np.round(within(shape.buffer(-1e-6), whole.positions) * 2**28) / 2**28  # so that moving them loses no bit
    cut, moved = (
        ts.analyze(ts.load_frame(points + at, region=shapely.affinity.translate(shape, *at), R_s=0.05)).summary()
        for at in (0 * far, far)
    )
    assert (cut["pattern"], cut["arrangement"]) == (preset, "clustered")
    assert abs(cut["spacing"] - truth["spacing"]) < 2 * cut["spacing_uncertainty"] < 0.015
    assert cut["mean_neighbours"] == pytest.approx(whole.n_short.mean() - 1, rel=0.03)
    if preset == "spots":
        assert cut["hollowness"] == pytest.approx(truth["hollowness"], abs=0.05)
    assert_same_summary(cut | {"geometry": ""}, moved | {"geometry": ""}, 1e-5)
