"""No measurement depends on the box's size or shape, or on the number of points, without saying so."""

import json

import numpy as np
import pytest
from scipy import ndimage
from support import assert_same_summary, domain_of, final_frame, frame_of, small_case

import twoscale_mpi as ts
from twoscale_mpi.analysis import grids
from twoscale_mpi.analysis.clusters import hexagonal
from twoscale_mpi.analysis.clusters.smoothing import MassGrid
from twoscale_mpi.analysis.point_patterns import correlations
from twoscale_mpi.analysis.spectra import modes
from twoscale_mpi.state.frame import distributed


def disc(random, count, radius):
    distance, angle = radius * np.sqrt(random.random((count, 1))), random.uniform(0, 2 * np.pi, count)
    return distance * np.column_stack([np.cos(angle), np.sin(angle)])


def waves(box, numbers, count, depth=0.9):
    random = np.random.default_rng(0)
    points = random.random((2 * count, len(box))) * box
    return points[2 * random.random(2 * count) < 1 + depth * np.cos(2 * np.pi * points @ np.divide(numbers, box))]


@pytest.mark.parametrize(
    ("box", "numbers"),
    [((20.0,), (161,)), ((3000.0,), (24001,)), ((40.0, 0.3), (323, 0)), ((0.3, 40.0), (1, 323)), ((9.0, 0.25), (2, 0))],
)
def test_a_planted_wave_is_found_at_its_own_wavenumber(box, numbers):
    """False alarms: none in 50 draws of each."""
    grid = tuple(round(60 * side) for side in box)
    cells = np.moveaxis(np.indices(grid), 0, -1) / grid
    density = frame_of(box, density=1 + 0.5 * np.cos(2 * np.pi * cells @ numbers))
    k = 2 * np.pi * np.linalg.norm(np.divide(numbers, box))
    assert ts.structure_function(density).peak().k == pytest.approx(k, rel=1e-12)
    particles = ts.structure_function(frame_of(box, positions=waves(box, numbers, 100_000))).peak()
    assert abs(particles.k - k) < particles.uncertainty
    assert particles.shell == round(k * min(box) / (2 * np.pi)) or min(box) > 1000  # shells are wider there


def test_a_broad_peak_on_a_long_line_is_not_its_luckiest_mode():
    """The peak is a Gaussian of width 5 about k = 50. Errors are 0.8 of their uncertainty: 1 false alarm in 10,000."""
    k, random, errors = np.arange(8193) * 2 * np.pi / 200, np.random.default_rng(0), []
    for _ in range(20):
        line = np.fft.irfft(np.exp(-((k - 50) ** 2) / 100) * ([1, 1j] @ random.normal(size=(2, 8193))))
        peak = ts.structure_function(frame_of((200.0,), density=1 + line)).peak()
        errors.append((peak.k - 50, peak.uncertainty))
    error, uncertainty = np.transpose(errors)
    assert 0.35 < np.sqrt(np.mean((error / uncertainty) ** 2)) < 1.45
    assert np.median(uncertainty) < 0.8


def test_planted_clusters_are_all_found_far_past_a_corner():
    """The box is 1,200 R_s long. Clusters lie on its edges too."""
    random, box = np.random.default_rng(0), (60.0, 3 * np.sqrt(3) / 2)
    centres = np.array([((i + j % 2 / 2) / 2, j * np.sqrt(3) / 4) for i in range(120) for j in range(6)])
    random.shuffle(centres)
    blobs = [disc(random, 100 + n, 0.03) for n in range(len(centres))]
    positions = np.concatenate([blob - blob.mean(axis=0) + at for blob, at in zip(blobs, centres, strict=True)]) % box
    frame = frame_of(box, positions=positions)
    analysis = ts.analyze(frame)
    summary = analysis.summary()
    assert (summary["pattern"], summary["six_neighbours"], summary["caveats"]) == ("spots", 1, None)
    assert analysis.clusters.sizes.tolist() == list(range(100, 820))[::-1]
    np.testing.assert_allclose(domain_of(frame).minimum_image(analysis.clusters.centres - centres[::-1]), 0, atol=1e-9)
    np.testing.assert_allclose(analysis.clusters.radii, [np.sqrt(blob.var(axis=0).sum()) for blob in blobs[::-1]])
    assert summary["hexagonal_order_overall"] == pytest.approx(1)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(4))
def test_clusters_are_those_of_the_box_tiled(seed):
    """In three by three copies, a cluster that does not wind is whole somewhere."""
    density = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(70, 50)), 2, mode="wrap")
    frame = frame_of((0.7, 0.5), 0.005, density=np.exp(12 * density))
    grid = MassGrid(distributed(frame))
    tiled, _ = ndimage.label(np.tile(grid.smoothed > grid.mean_mass * (1 + 1e-4), (3, 3)))
    mass, inner = np.tile(grid.mass, (3, 3)), np.unique(tiled[70:140, 50:100])[1:]
    middles = np.array(ndimage.center_of_mass(mass, tiled, inner)) / 100 + 0.005 - (0.7, 0.5)
    own = ((middles >= 0) & (middles < (0.7, 0.5))).all(axis=1)
    sizes, clusters = ndimage.sum_labels(mass, tiled, inner[own]), ts.find_clusters(frame)
    assert len(clusters) > 5
    assert not clusters.winding_lengths.any()
    np.testing.assert_allclose(clusters.sizes, np.sort(sizes)[::-1][: len(clusters)], rtol=1e-6)
    np.testing.assert_allclose(clusters.centres, middles[own][np.argsort(-sizes)][: len(clusters)], atol=1e-6)


def test_order_in_strips_is_that_of_one_triangulation(monkeypatch):
    points = np.random.default_rng(0).random((5000, 2)) * (3, 1)
    whole = ts.hexagonal_order(points, (3, 1))
    monkeypatch.setattr(hexagonal, "_POINTS_PER_STRIP", 700)
    assert vars(ts.hexagonal_order(points, (3, 1))) == pytest.approx(vars(whole), rel=1e-12)


def test_a_sample_for_the_pair_correlation_is_uniform_and_is_announced(monkeypatch, caplog):
    """The mean of (1 + 0.9 cos)^2 is 1.405. False alarms: under 1 in 1,000."""
    frame = frame_of((1.0, 1.0), positions=waves((1.0, 1.0), (1, 0), 120_000))
    monkeypatch.setattr(correlations, "_MAX_PAIRS", 1e5)
    assert ts.pair_correlation(frame, 0.01, 1)[1] == pytest.approx(1.405, abs=0.03)
    assert "a uniform sample of" in caplog.text
    assert "uniform sample" in ts.plot(frame, "pairs").axes[0].get_title()
    assert ts.analyze(frame).tables()["pair_correlation"]["share_sampled"][0] < 0.1


@pytest.mark.quick
@pytest.mark.parametrize("box", [(0.7, 0.5), (0.9,)])
def test_the_pair_correlation_agrees_with_brute_force(box):
    random, edges = np.random.default_rng(0), np.linspace(0, min(box) / 2, 8)
    frame = frame_of(box, positions=random.random((300, len(box))) ** 2 * box)
    distances = np.linalg.norm(domain_of(frame).minimum_image(frame.positions[:, None] - frame.positions), axis=2)
    shells = np.diff(np.pi * edges**2 if len(box) == 2 else 2 * edges) / np.prod(box)
    counted = np.histogram(distances[distances > 0], edges)[0] / (300 * 299 * shells)
    np.testing.assert_allclose(ts.pair_correlation(frame, edges[-1], 7)[1], counted)

    density = random.random((31, 23)[: len(box)])
    offsets = np.array(list(np.ndindex(density.shape)))
    products = [np.mean(density * np.roll(density, shift, range(len(box)))) / density.mean() ** 2 for shift in offsets]
    r = np.linalg.norm(domain_of(frame).minimum_image(offsets * np.divide(box, density.shape)), axis=1)
    direct = np.histogram(r, edges, weights=products)[0] / np.histogram(r, edges)[0]
    np.testing.assert_allclose(ts.pair_correlation(frame_of(box, density=density), edges[-1], 7)[1], direct)


@pytest.mark.parametrize("side", [1, 3])
def test_filled_discs_are_not_hollow_however_few(side):
    """A draw is called hollow with a chance of about 3%, so over 5 of 40 is a false alarm of 1 in 1,000."""
    random, results = np.random.default_rng(0), []
    for _ in range(40):
        discs = [disc(random, 150, 0.03) + (np.array(at) + 0.5) / 6 for at in np.ndindex(side, side)]
        profile = ts.radial_profile(frame_of((0.5, 0.5), positions=np.concatenate(discs)))
        results.append((profile.hollowness, profile.hollowness_uncertainty))
    hollowness, uncertainty = np.transpose(results)
    assert np.count_nonzero(hollowness) <= 5
    assert np.median(uncertainty) == pytest.approx(0.25 / side, rel=0.2)


@pytest.mark.quick
def test_hollowness_is_within_its_uncertainty_of_a_known_one():
    """The core has 0.4 of the wall's density. False alarms: under 1 in 1,000."""
    random, errors = np.random.default_rng(0), []
    for _ in range(30):
        points = disc(random, 4000, 0.03)
        points = points[(np.hypot(*points.T) > 0.0125) | (random.random(4000) < 0.4)]
        profile = ts.radial_profile(frame_of((0.3, 0.3), positions=points + 0.1))
        errors.append((profile.hollowness - 0.6) / profile.hollowness_uncertainty)
    assert abs(np.mean(errors)) < 0.65
    assert 0.55 < np.std(errors) < 1.5


@pytest.mark.parametrize("radius", [0.02, 0.1, 0.3])
def test_one_round_cluster_is_a_spot(radius):
    positions = disc(np.random.default_rng(0), 5000, radius) % 1
    summary = ts.analyze(frame_of((1.0, 1.0), positions=positions)).summary()
    assert (summary["pattern"], summary["clusters"]) == ("spots", 1)


@pytest.mark.parametrize("preset", ["spots", "labyrinth"])
def test_a_narrow_box_gets_one_label_either_way_up_and_a_caveat(preset):
    positions = final_frame(ts.load_case(preset, {"seed": 1, "domain.L": [4, 0.2], "time.end": 100})).positions
    along, across = (
        ts.analyze(frame_of(np.array([4.0, 0.2])[::step].tolist(), positions=positions[:, ::step])).summary()
        for step in (1, -1)
    )
    assert along["pattern"] == preset
    assert "three spacings across or less" in along["caveats"]
    drawn = dict.fromkeys(("geometry", "arrangement_distance"))
    assert_same_summary(along | drawn, across | drawn, 1e-6)


@pytest.mark.quick
def test_a_large_empty_box_says_what_it_could_not_afford(monkeypatch):
    monkeypatch.setattr(grids, "_MIN_CELL_BUDGET", 400**2)
    modes._cached_modes.cache_clear()
    random = np.random.default_rng(0)
    positions = np.concatenate([disc(random, 80, 0.03) + at for at in [(1, 1), (3, 6), (6.5, 6.5)]])
    summary = ts.analyze(frame_of((7.1, 7.1), positions=positions)).summary()
    assert summary["clusters"] == 3
    assert "S(k) ends at" in summary["caveats"]
    assert "as if R_s were" in summary["caveats"]


def test_a_long_run_records_every_mode_and_older_records_that_did_not_are_passed_over(tmp_path):
    line = {"domain.dim": 1, "domain.L": 40.0, "continuum.cells": None, "output.observe_every": 0.5}
    ts.Simulation(small_case(line | {"domain.density": 300}), tmp_path).run()
    truth = ts.structure_function(ts.open_run(tmp_path)[-1])
    assert truth.width == pytest.approx(2 * np.pi / 40)
    np.testing.assert_allclose(ts.open_run(tmp_path).observables["power"][-1], truth.power)
    assert ts.analyze(tmp_path).averaged_times == [1, 1.5, 2]
    journal = tmp_path / "observables.jsonl"
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    older = (
        {
            key: value[::3] if isinstance(value, list) else value
            for key, value in record.items()
            if key != "longest_waves"
        }
        for record in records
    )
    journal.write_text("".join(json.dumps(record) + "\n" for record in older))
    assert ts.analyze(tmp_path).averaged_times == [1, 2]


@pytest.mark.quick
def test_a_frame_too_large_for_memory_is_refused_before_its_points_are_sorted(monkeypatch):
    frame = ts.load_frame(np.random.default_rng(0).random((100, 2)), 1)
    monkeypatch.setattr("twoscale_mpi.analysis.grids._MAX_UNCHECKED_BYTES", 0)
    monkeypatch.setattr("twoscale_mpi.analysis.grids.node_shortfall", lambda size, team: f"needs {size} bytes")
    monkeypatch.setattr("twoscale_mpi.analysis.points.build_cell_list", pytest.fail)
    with pytest.raises(ts.InputError, match="measuring this frame needs 4000 bytes"):
        ts.analyze(frame)
