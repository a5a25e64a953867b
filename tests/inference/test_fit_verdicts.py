"""`fit`, on animals that differ, on uneven ground and over time. benchmarks/unequal_animals.py has larger samples."""

import re

import numpy as np
import pytest
from support import PROGRAM, execute
from unequal_tracks import DOMAIN, DT, NULL_KINDS, TRUTH, confounded_tracks, g_of, null_tracks, walk

import twoscale_mpi as ts
from twoscale_mpi.inference.fitting.specification import free_model
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.io.inputs.choice import NO_CHOICE
from twoscale_mpi.io.inputs.tracks import read_tracks
from twoscale_mpi.parallel.team import Team

CAUSES = {"speeds": "animals", "homes": "animals", "wall": "place", "patch": "place"}
CAUSES |= {"growth": "time", "slowdown": "time"}
ONE_SCALE = TRUTH | {"a": 1.0, "b": 0.5, "c": 0}


@pytest.fixture(scope="module")
def confounded():
    rows, truth = confounded_tracks(3, frames=100)
    return rows, truth, ts.fit(rows, **DOMAIN)


@pytest.mark.parametrize("kind", NULL_KINDS)
def test_other_causes_of_mobility_are_named_and_are_no_scale(kind):
    """Each of these twelve fits is a false alarm at most once in 100."""
    for count, frames in ((20, 300), (150, 60)):
        result = ts.fit(null_tracks(kind, 1000, count, frames), **DOMAIN)
        assert (result.scales, result.is_pooled) == (0, False)
        assert max(result.variation, key=result.variation.get) == CAUSES[kind]
        assert [name for name, parameter in result.parameters.items() if parameter.value] == ["D0"]


def test_an_association_that_the_ground_explains_is_reported_as_unproven():
    result = ts.fit(null_tracks("patch", 1000, 150, 60), **DOMAIN)
    assert result.has_unproven_association
    assert "cannot be told from differences between animals, places or times" in result.warnings[0]
    assert result.linear_theory.startswith("none")


def test_fixed_radii_give_no_coefficient_to_the_ground():
    """Each of the two is a false alarm once in 20."""
    result = ts.fit(null_tracks("patch", 1000, 150, 60), **DOMAIN, fix={"R_s": 1, "R_l": 2.5})
    assert (result.parameters["b"].value, result.parameters["c"].value) == (None, None)


def test_a_true_interaction_is_measured_beside_the_other_causes(confounded):
    """Two half-widths of an interval are a false alarm once in 10,000."""
    _, truth, result = confounded
    assert (result.scales, result.is_pooled, result.warnings) == (2, False, [])
    for name, true_value in truth.items():
        parameter = result.parameters[name]
        assert abs(parameter.value - true_value) <= parameter.high - parameter.low < 0.6 * true_value, name
    assert [result.parameters[name].value for name in ("R_s", "R_l")] == pytest.approx([1.3, 2.9], rel=0.01)


def test_the_variance_of_each_cause_is_about_the_true_one(confounded):
    rows, _, result = confounded
    variances = {cause: share * result.log_mobility_variance for cause, share in result.variation.items()}
    truth = {"animals": 0.5**2, "place": np.var(1.5 * rows[:, 2] / 12), "time": 0.7**2 / 2}
    assert {cause: variances[cause] for cause in truth} == pytest.approx(truth, rel=0.35)
    assert variances["other"] < 0.03


def test_the_picture_shows_the_shifted_copies_below_the_real_tracks(confounded):
    *_, result = confounded
    (axes,) = (axes for axes in ts.plot(result).axes if "evidence" in axes.get_ylabel())
    *copies, real, needed = (max(line.get_ydata()) for line in axes.lines)
    assert (len(copies), max(copies), real) == (19, result.evidence["shifted_copies"], result.evidence["one_scale"])
    assert max(copies) <= needed == result.evidence["needed"] < real


def test_a_program_can_still_give_four_axes_for_the_picture(confounded):
    from matplotlib.figure import Figure

    figure = Figure()
    assert ts.plot(confounded[-1], ax=figure.subplots(2, 2)) is figure


def test_every_step_is_used_or_left_out_for_a_reason(confounded):
    rows, _, result = confounded
    assert list(result.steps_left_out) == ["could reach the edge"]
    assert result.steps + sum(result.steps_left_out.values()) == len(rows) - 400
    in_open_view = ts.fit(rows[rows[:, 1] < 20 * DT], region=DOMAIN["region"], fix={"R_s": 1.3, "R_l": 2.9})
    assert in_open_view.steps + sum(in_open_view.steps_left_out.values()) == 400 * 19
    assert in_open_view.steps_left_out["have neighbours out of view"] > in_open_view.steps


@pytest.mark.quick
def test_the_likelihood_within_blocks_is_the_best_over_each_blocks_mobility():
    rows = null_tracks("speeds", 0, 30, 25)
    steps = Steps(read_tracks(rows, None, DOMAIN["region"], True, NO_CHOICE), Team())
    radii = np.array([1.0, 2.0])
    parameters = np.array([-1.0, 0.3, 0.4, -0.05, 0.1])
    pooled_means = free_model(2, {}).likelihood(steps, radii).terms(parameters).means
    observed = steps.squared_displacements + steps.variance_floor
    trial_factors = np.geomspace(1e-2, 1e2, 20_001)[:, None]
    expected = 0.0
    for block in np.unique(steps.blocks):
        means = trial_factors * pooled_means[steps.blocks == block]
        expected += (observed[steps.blocks == block] / means + np.log(means / steps.variance_floor)).sum(axis=1).min()

    likelihood = free_model(2, {}).likelihood(steps.within_blocks(), radii)
    totals = likelihood.totals(parameters)
    assert totals.loss == pytest.approx(expected, abs=1e-4)
    for score, nudge in zip(totals.score, 1e-6 * np.eye(5)[likelihood.free_indices], strict=True):
        fall = likelihood.totals(parameters - nudge).loss - likelihood.totals(parameters + nudge).loss
        assert score == pytest.approx(fall / 2e-6, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("count", "diameter"), [(100, 0.4), (220, 0.5)])
def test_bodies_that_touch_are_named_and_are_no_scale(count, diameter):
    """In the denser set, nearly every step could touch. False alarms: 1 in 100 for each."""
    result = ts.fit(walk(np.random.default_rng(0), count, 60, lambda *_: 0.5, diameter=diameter), **DOMAIN)
    assert (result.scales, result.contact_distance) == (0, pytest.approx(diameter, rel=0.02))
    assert f"almost no pair is closer than {diameter}" in " ".join(result.warnings)


def test_an_interaction_beyond_the_bodies_is_still_found():
    rows = walk(np.random.default_rng(0), 100, 200, lambda positions, _: g_of(positions, ONE_SCALE), diameter=0.2)
    result = ts.fit(rows, **DOMAIN)
    assert (result.scales, result.contact_distance) == (1, pytest.approx(0.2, rel=0.02))
    assert result.parameters["R_s"].value == pytest.approx(1.3, rel=0.02)


@pytest.mark.parametrize("weight", [lambda s: 3 * np.maximum(1 - s, 0), lambda s: 4 * np.exp(-4 * s**2)])
def test_one_smooth_scale_is_not_two(weight):
    rows = walk(np.random.default_rng(0), 200, 80, lambda positions, _: g_of(positions, ONE_SCALE, weight))
    result = ts.fit(rows, **DOMAIN)
    assert (result.scales, result.is_smooth, result.has_unproven_association) == (1, True, False)
    assert "one smooth scale" in " ".join(result.warnings)


def test_a_formed_pattern_gives_both_scales_and_keeps_its_few_fast_steps():
    settings = {"domain.L": 0.4, "seed": 1, "time.end": 1002}
    simulation = ts.Simulation(ts.load_case("spots", settings))
    positions = []
    for step in range(16):
        simulation.run(1000 + step / 10)
        positions.append(simulation.frame().positions)
    frames, ids = np.indices(np.shape(positions)[:2])
    result = ts.fit(np.dstack([ids, frames / 10, positions]).reshape(-1, 4), 0.4)
    assert (result.scales, result.is_pooled) == (2, True)
    assert [result.parameters[name].value for name in ("b", "c")] == pytest.approx([4.3e-4, 3.9e-4], rel=0.03)
    assert result.steps_left_out.get("are wrong links", 0) <= 1


def test_a_sharp_edge_establishes_a_scale_in_two_frames():
    """With one step for each animal, there is nothing to compare within a block."""
    rows = walk(np.random.default_rng(0), 1500, 2, lambda positions, _: g_of(positions, TRUTH), np.array([20, 15]))
    result = ts.fit(rows, region=(0, 20, 0, 15), walls=True)
    assert result.scales > 0
    assert result.evidence["shift_control"] < 1


def test_a_radius_is_not_settled_if_a_distant_one_fits_about_as_well():
    """Half of the animals respond at one radius, and half at another, so either may come out best."""

    def mobility(positions, _):
        near, far = (g_of(positions, ONE_SCALE | changes) for changes in ({"R_s": 0.8, "b": 0.2}, {"R_s": 1.6}))
        return np.where(np.arange(len(positions)) % 2, near, far)

    rows = walk(np.random.default_rng(2), 60, 120, mobility)
    radius = ts.fit(rows, **DOMAIN, fix={"c": 0}).parameters["R_s"]
    assert radius.value is None or (radius.low < 0.8 and radius.high > 1.6)


def test_no_theory_comes_from_unsettled_values():
    model = TRUTH | {"a": -1.5, "b": 0.2, "c": 0.1}
    rows = walk(np.random.default_rng(0), 300, 30, lambda positions, _: 2000 * g_of(positions, model))
    result = ts.fit(rows, **DOMAIN, fix={"R_s": 1.3, "R_l": 2.9})
    assert result.linear_theory.startswith("none, because these are not settled: D0, a")


def test_a_heading_and_stale_neighbours_do_not_get_opposite_advice():
    random = np.random.default_rng(0)
    positions = random.random((200, 2)) * (12, 10)
    velocities = np.zeros((200, 2))
    recorded = []
    for _ in range(240):
        velocities = 0.9 * velocities + 0.03 * random.normal(size=(200, 2))
        positions = (positions + velocities * np.sqrt(g_of(positions, ONE_SCALE))[:, None]) % (12, 10)
        recorded.append(positions)
    result = ts.fit(np.array(recorded[::6]), [12, 10], fix={"R_s": 1.3, "c": 0})
    assert result.frames_too_far_apart
    (advice,) = (warning for warning in result.warnings if "frame" in warning)
    assert "no frame rate would suit" in advice


def test_the_report_is_the_same_on_any_number_of_ranks(confounded, command, tmp_path):
    rows = confounded[0]
    np.savetxt("tracks.csv", rows[rows[:, 1] < 40 * DT], "%.17g", ",", header="id,t,x,y", comments="")
    words = ["fit", "tracks.csv", "--region", *DOMAIN["region"], "--walls"]
    report = command(*words).stdout
    assert execute([*PROGRAM, *words], 3, cwd=tmp_path).stdout == report
    for text in ("between animals", "D0 is a mean over animals", "of 15,600 used", "could reach the edge", "shifted"):
        assert text in report


def test_pieces_of_one_track_are_not_bodies():
    rows = walk(np.random.default_rng(0), 30, 400, lambda *_: 0.0075)
    rows[:, 0] += 30 * (np.rint(rows[:, 1] / DT) // 20)
    assert Steps(read_tracks(rows, None, DOMAIN["region"], True, NO_CHOICE), Team()).contact_distance == 0


def test_an_effect_within_the_reach_of_bodies_is_reported_as_such():
    model = ONE_SCALE | {"b": 0.5, "R_s": 0.7}
    rows = walk(np.random.default_rng(0), 250, 40, lambda positions, _: g_of(positions, model), diameter=0.45)
    result = ts.fit(rows, **DOMAIN)
    assert result.scales == 0
    assert "follow the neighbours within 0.7, but" in " ".join(result.warnings)
    assert result.is_pooled == (result.log_mobility_variance == 0)


def test_coarse_pixels_are_not_taken_for_noise():
    rows = walk(np.random.default_rng(0), 60, 100, lambda *_: 0.75)
    rows[:, 2:] = np.rint(rows[:, 2:] * 4) / 4
    result = ts.fit(rows, **DOMAIN)
    assert (result.resolution, result.warnings) == (0.25, [])
    assert result.parameters["D0"].value == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize(
    ("fix", "words"), [({"b": 0, "c": 0}, "0 scale.* but 1 are established"), ({"noise": 0.3}, "does not fit")]
)
def test_fixed_values_that_disagree_with_the_tracks_are_pointed_out(fix, words):
    rows = walk(np.random.default_rng(0), 100, 40, lambda positions, _: g_of(positions, ONE_SCALE))
    assert re.search(words, " ".join(ts.fit(rows, **DOMAIN, fix=fix).warnings))
