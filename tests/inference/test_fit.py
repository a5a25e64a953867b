"""`fit`, on tracks from a simulation that shares no code with it.

A bound of two half-widths of a 95% interval is a false alarm once in 10,000 for each parameter.
"""

import inspect
import json
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support import PROGRAM, execute, small_case
from tracking import DT, TRUTH, simulate

import twoscale_mpi as ts
from twoscale_mpi.inference.fitting.result import Fit
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.io.inputs.choice import Choice
from twoscale_mpi.io.inputs.tracks import read_tracks
from twoscale_mpi.parallel.team import Team

SMALL = {"count": 400, "frames": 40, "warm_up": 30}
RADII = {name: TRUTH[name] for name in ("R_s", "R_l")}


class Arena(NamedTuple):
    """Clean tracks between walls, the arguments that describe their domain, and their fit at the true radii."""

    rows: np.ndarray
    domain: dict
    fit: Fit


@pytest.fixture(scope="module")
def arena():
    rows, domain = simulate(1, edges="walls", **SMALL)
    return Arena(rows, domain, ts.fit(rows, **domain, fix=RADII))


def values(result):
    return {name: parameter.value for name, parameter in result.parameters.items()}


def assert_near_the_truth(result, truth=TRUTH, max_relative_width=0.5):
    for name, true_value in truth.items():
        parameter = result.parameters[name]
        width = parameter.high - parameter.low
        assert abs(parameter.value - true_value) <= width <= max_relative_width * true_value, name


@pytest.mark.parametrize(
    "options",
    [
        {"edges": "periodic"},
        {"edges": "open", "lengths": "exponential", "count": 800},
        {"edges": "walls", "lengths": "resting and wild", "count": 800},
        {"edges": "periodic", "dim": 1},
    ],
    ids=str,
)
def test_all_six_parameters_are_found(options):
    rows, domain = simulate(2, **SMALL | options)
    result = ts.fit(rows, **domain)
    assert (result.scales, result.warnings) == (2, [])
    assert_near_the_truth(result, max_relative_width=0.9)
    assert {name: values(result)[name] for name in RADII} == pytest.approx(RADII, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("lengths", ["gaussian", "exponential"])
@pytest.mark.parametrize("edges", ["periodic", "open", "walls"])
def test_2000_animals_give_the_radii_to_2_percent_and_the_rest_to_10(edges, lengths):
    """The least sure, `a` in an open view, has a standard error of 3%: 1 false alarm in 1,000."""
    rows, domain = simulate(11, edges=edges, lengths=lengths)
    for name, value in values(ts.fit(rows, **domain)).items():
        assert value == pytest.approx(TRUTH[name], rel=0.02 if name in RADII else 0.1), name


@pytest.mark.quick
@pytest.mark.parametrize("edges", ["periodic", "open"])
def test_neighbours_are_those_of_brute_force_and_none_is_out_of_view(edges):
    rows, domain = simulate(3, count=150, frames=4, edges=edges, warm_up=0)
    tracks = read_tracks(rows, domain.get("box"), domain.get("region"), False, Choice(None, None))
    steps = Steps(tracks, Team())
    radii = np.array([0.4, 1.1])
    side = tracks.domain.sides[0]
    for n, (row, counts) in enumerate(zip(steps.start_rows, steps.neighbour_counts(radii).T, strict=True)):
        gaps = np.abs(tracks.places[tracks.frames == tracks.frames[row]] - tracks.places[row])
        distances = cdist([[0, 0]], np.minimum(gaps, side - gaps) if edges == "periodic" else gaps)
        assert counts.tolist() == [(distances <= radius).sum() for radius in radii]
        in_view = edges == "periodic" or min(*tracks.places[row], *(side - tracks.places[row])) >= 1.1
        assert (n < steps.count_in_view(1.1)) == in_view


@pytest.mark.quick
def test_every_key_of_the_summary_is_a_documented_attribute(arena):
    summary = arena.fit.summary()
    keys = "parameters scales evidence geometry animals frames steps density share_of_steps_that_are_0 resolution noise"
    keys += " frames_too_far_apart staleness linear_theory warnings is_pooled log_mobility_variance variation is_smooth"
    keys += " has_unproven_association contact_distance steps_left_out kernel kernel_evidence"
    assert list(summary) == keys.split()
    for key, value in summary.items():
        assert f"\n    {key}: " in inspect.getdoc(Fit), key
        if key == "parameters":
            assert {name: parameter._asdict() for name, parameter in arena.fit.parameters.items()} == value
        else:
            assert getattr(arena.fit, key) == value, key
    assert_near_the_truth(arena.fit)
    assert (arena.fit.animals, arena.fit.frames, arena.fit.density) == (400, 40, pytest.approx(5))


@pytest.mark.quick
def test_the_picture_has_six_labelled_panels(arena):
    panels = ts.plot(arena.fit).axes[:6]
    assert [bool(axes.get_xlabel() and axes.get_ylabel() and axes.has_data()) for axes in panels] == [True] * 6


def test_no_interaction_and_one_scale_are_told_as_such():
    """False alarms: 1 in 100 for each of the two."""
    rows, domain = simulate(4, **SMALL, a=10, b=0, c=0)
    free = ts.fit(rows, **domain)
    assert free.scales == 0
    assert_near_the_truth(free, {"D0": TRUTH["D0"]})
    assert [name for name, value in values(free).items() if value is not None] == ["D0"]
    assert "no interaction" in free.parameters["R_s"].note
    rows, domain = simulate(5, **SMALL, a=1.2, b=0.2, c=0)
    single = ts.fit(rows, **domain)
    assert (single.scales, values(single)["c"], values(single)["R_l"], single.case.model.c) == (1, None, None, 0)
    assert_near_the_truth(single, {"b": 0.2, "R_s": TRUTH["R_s"]})


def test_D0_is_not_given_if_no_animal_nears_its_full_mobility():
    rows, domain = simulate(6, **SMALL, a=-1.5, b=0.2, c=0.1, D0=1000)
    result = ts.fit(rows, **domain, fix=RADII)
    assert (values(result)["D0"], values(result)["a"]) == (None, None)
    assert_near_the_truth(result, {"b": 0.2})


def test_noise_and_pixels_are_measured_and_cause_no_bias(arena):
    rows, domain, clean = arena
    deviation = 0.008
    side = domain["region"][1]
    noisy = np.clip(rows[:, 2:] + np.random.default_rng(0).normal(0, deviation, (len(rows), 2)), 0, side)
    result = ts.fit(np.column_stack([rows[:, :2], noisy]), **domain, fix=RADII)
    assert result.noise == pytest.approx(deviation, rel=0.1)
    assert values(result) == pytest.approx(values(clean), rel=0.1)
    result = ts.fit(np.column_stack([rows[:, :2], rows[:, 2:] // 0.02 * 0.02]), **domain, fix=RADII)
    assert result.resolution == pytest.approx(0.02)
    assert values(result) == pytest.approx(values(clean), rel=0.1)


def test_frames_far_apart_are_noticed_and_allowed_for():
    rows, domain = simulate(7, count=600, frames=25, every=10, warm_up=30)
    result = ts.fit(rows, **domain, fix=RADII)
    assert result.frames_too_far_apart
    assert "frames are far apart" in result.warnings[0]
    assert result.parameters["D0"].low < TRUTH["D0"] < result.parameters["D0"].high


def test_order_units_and_origin_change_only_the_units(arena):
    rows, domain, clean = arena
    length = 250.0
    time = 3600.0
    origin = 5e6
    moved = np.random.default_rng(0).permutation(rows) * [7, time, length, length] + [3, 1.7e9, origin, origin]
    region = np.array(domain["region"]) * length + origin
    result = ts.fit(moved, region=region, walls=True, fix={name: R * length for name, R in RADII.items()})
    units = [length**2 / time, 1, length**2, length**2, length, length]
    assert list(values(result).values()) == pytest.approx(np.multiply(list(values(clean).values()), units), rel=1e-3)


def test_gaps_uneven_times_and_broken_tracks(arena):
    rows, domain, _ = arena
    random = np.random.default_rng(0)
    frames = np.rint(rows[:, 1] / DT)
    is_recorded = (random.random(len(rows)) > 0.02) & (frames % 13 != 5)
    # Each animal gets a new id after a random frame.
    last_frames_of_old_ids = random.integers(0, 40, 400)[rows[:, 0].astype(int)]
    ids = np.where(frames > last_frames_of_old_ids, rows[:, 0] + 1000, rows[:, 0])
    result = ts.fit(np.column_stack([ids, rows[:, 1:]])[is_recorded], **domain, fix=RADII)
    assert "were interpolated" in result.warnings[-1]
    assert_near_the_truth(result)


def test_swapped_ids_and_a_break_in_the_recording_are_left_out(arena):
    rows, domain, clean = arena
    spoilt = rows.reshape(40, 400, 4).copy()
    random = np.random.default_rng(0)
    for frame in range(1, 40):
        pair = random.choice(400, 2, replace=False)
        spoilt[frame:, pair, 0] = spoilt[frame:, pair[::-1], 0]
    spoilt[20:, :, 1] += 100
    result = ts.fit(spoilt.reshape(-1, 4), **domain, fix=RADII)
    assert "wrong links" in result.warnings[0]
    assert values(result) == pytest.approx(values(clean), rel=0.05)


@pytest.mark.parametrize(("memory", "words"), [(1.0, "keep a heading"), (-0.5, "--fix noise=0.0[67]")])
def test_steps_that_remember_the_last_are_pointed_out(memory, words):
    kicks = np.random.default_rng(0).normal(0, 0.1, (21, 200, 2))
    positions = (np.random.default_rng(1).random((200, 2)) * 6 + np.cumsum(kicks[1:] + memory * kicks[:-1], axis=0)) % 6
    frames, ids = np.indices((20, 200))
    (warning,) = ts.fit(np.dstack([ids, frames, positions]).reshape(-1, 4), 6, fix={"b": 0, "c": 0}).warnings
    assert re.search(words, warning)


def test_trials_are_not_pooled(arena, tmp_path):
    rows, domain, _ = arena
    table = pd.DataFrame(rows, columns=["id", "t", "x", "y"]).assign(Trial=rows[:, 0].astype(int) % 2)
    table.to_csv(tmp_path / "tracks.csv")
    for given in (tmp_path / "tracks.csv", table):
        with pytest.raises(ts.InputError, match="Trial=0, with --where"):
            ts.fit(given, **domain)
        assert ts.fit(given, **domain, where={"trial": 1}, fix=RADII).summary()["animals"] == 200


def test_ids_that_differ_only_in_case_are_pointed_out(arena, caplog):
    rows, domain, _ = arena
    table = pd.DataFrame(rows, columns=["id", "t", "x", "y"]).assign(id=[f"m{n:.0f}" for n in rows[:, 0]])
    table.loc[table["id"].eq("m7").idxmax(), "id"] = "M7"
    ts.fit(table, **domain, fix=RADII)
    assert "'M7' and 'm7' count as different" in caplog.text


def test_tables_joined_by_keys_are_not_pooled(arena, tmp_path):
    rows, domain, _ = arena
    table = pd.DataFrame(rows, columns=["id", "t", "x", "y"])
    joined = pd.concat({"A": table, "B": table.assign(id=table["id"] + 1000)})
    joined.to_csv(tmp_path / "joined.csv")
    for given in (joined, tmp_path / "joined.csv"):
        with pytest.raises(ts.InputError, match="level_0=A"):
            ts.fit(given, **domain)


@pytest.mark.parametrize(("zone", "is_text"), [(None, False), ("UTC", False), (None, True)])
def test_a_data_frame_with_names_for_ids_and_dates_for_times(arena, zone, is_text):
    rows, domain, clean = arena
    times = pd.Timestamp("2024-03-01", tz=zone) + pd.to_timedelta(rows[:, 1], "s")
    table = pd.DataFrame({"id": [f"m{n:04.0f}" for n in rows[:, 0]], "time": times, "x": rows[:, 2], "y": rows[:, 3]})
    table = table.astype({"time": str}) if is_text else table
    assert values(ts.fit(table, **domain, fix=RADII)) == pytest.approx(values(clean), rel=1e-4)


def test_a_sign_that_is_not_the_papers_is_pointed_out():
    rows, domain = simulate(8, **SMALL, a=2.0, b=0.2, c=-0.2)
    result = ts.fit(rows, **domain, fix=RADII)
    assert values(result)["c"] < 0
    assert "c is negative" in result.warnings[0]


def test_a_fixed_value_is_held(arena):
    rows, domain, clean = arena
    result = ts.fit(rows, **domain, fix=RADII | {"D0": 0.4, "c": 0.36, "noise": 0})
    assert (result.parameters["D0"], result.case.model.c) == ((0.4, 0.4, 0.4, "fixed"), 0.36)
    assert_near_the_truth(result)
    constrained_a = result.parameters["a"]
    free_a = clean.parameters["a"]
    assert constrained_a.high - constrained_a.low < free_a.high - free_a.low


def as_trackpy(table):
    named = table.rename(columns={"id": "particle", "t": "frame"}).assign(mass=7.0, size=2.1)
    return named[["y", "x", "mass", "size", "frame", "particle"]].to_csv()


def as_trackmate(table):
    head = "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
    head += "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\n" * 2 + ",,,(quality),(µm),(µm),(µm),(sec),\n"
    rows = enumerate(table.itertuples(index=False))
    return head + "".join(f"ID{n},{n},{i:.0f},1.0,{x},{y},0.0,{t},{t / DT:.0f}\n" for n, (i, t, x, y) in rows)


def as_a_spreadsheet(table):
    return table.assign(id=[f"mussel {i:.0f}" for i in table["id"]]).to_csv(index=False, sep=";", decimal=",")


def with_long_tags(table):
    return table.assign(id=table["id"].astype(int) + 2**60).to_csv(index=False)


@pytest.mark.parametrize("written", [as_trackpy, as_trackmate, as_a_spreadsheet, with_long_tags, None])
def test_tables_as_trackers_write_them(arena, written, tmp_path):
    rows, domain, clean = arena
    given = pd.DataFrame(rows, columns=["id", "t", "x", "y"])
    if written:
        (tmp_path / "tracks.csv").write_text(written(given))
        given = tmp_path / "tracks.csv"
    assert values(ts.fit(given, **domain, fix=RADII)) == pytest.approx(values(clean), rel=1e-6)


def test_a_run_gives_back_its_case(tmp_path):
    case = small_case({"seed": 1, "time.dt": 0.1, "time.end": 1.0, "output.every": 0.1})
    ts.Simulation(case, tmp_path / "run").run()
    assert_near_the_truth(
        ts.fit(tmp_path / "run"), {name: getattr(case.model, name) for name in TRUTH}, max_relative_width=0.9
    )


def test_the_command_on_any_number_of_ranks_writes_a_case_that_runs(arena, command, tmp_path):
    rows, domain, _ = arena
    np.savetxt("tracks.csv", rows, "%.17g", ",", header="id,t,x,y", comments="")
    words = ["fit", "tracks.csv", "--region", *domain["region"], "--walls", "--out", "fitted.toml"]
    shared = execute([*PROGRAM, *words, "--json"], 3, cwd=tmp_path)
    assert "stages of the fit" in shared.stderr
    report = command(*words).stdout
    case = ts.load_case("fitted.toml")
    assert all(text in report for text in ("two (evidence", "95%", "linear theory"))
    for name, parameter in json.loads(shared.stdout)["parameters"].items():
        assert parameter["low"] < parameter["value"] == pytest.approx(getattr(case.model, name), rel=1e-5)
    assert (case.population, case.domain.box) == (400, pytest.approx([domain["region"][1]] * 2))
    assert (tmp_path / "tracks-fit.png").stat().st_size > 10_000
    command("run", "fitted.toml")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda rows: np.vstack([rows, rows[405] + [0, 0, 0.01, 0]]),
            "id 5 is twice in the frame at t = 0.02: line 407 and line 16002",
        ),
        (lambda rows: rows[:400], "a single frame"),
        (lambda rows: np.column_stack([rows[:, :2], np.tile(rows[:400, 2:], (40, 1))]), "no animal ever moves"),
        (lambda rows: rows + 50 * np.outer(np.arange(len(rows)) == 8, [0, 0, 1, 0]), "outside.*line 10"),
        (lambda rows: np.column_stack([np.arange(len(rows)), rows[:, 1:]]), "no id is in two frames"),
        (lambda rows: rows[(rows[:, 0] < 5) & (rows[:, 1] < 0.1)], "a fit needs 100"),
        (lambda rows: rows + np.outer(rows[:, 0], [0, DT / 400, 0, 0]), "not seen at the same times"),
    ],
)
def test_bad_tracks_are_refused_with_the_cause(arena, spoil, message, tmp_path):
    np.savetxt(tmp_path / "tracks.csv", spoil(arena.rows), "%.17g", ",", header="id,t,x,y", comments="")
    with pytest.raises(ts.InputError, match=message):
        ts.fit(tmp_path / "tracks.csv", **arena.domain)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fix": {"speed": 1}}, "Choose from D0"),
        ({"fix": {"D0": -1}}, "above 0"),
        ({"fix": {"R_s": 2, "R_l": 1}}, "below R_l"),
        ({"fix": {"R_l": 40}}, "too large"),
        ({"region": None, "box": 9}, "walls need"),
        ({"region": None, "walls": False, "box": 80**0.5}, "not periodic"),
        ({"box": 9}, "one of the two"),
    ],
)
def test_bad_arguments_are_refused_with_the_cure(arena, arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(arena.rows, **arena.domain | arguments)
