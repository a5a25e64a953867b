"""Tracks as trackers save them give the same frames as a clean long table does."""

import numpy as np
import pandas as pd
import pytest

import twoscale_mpi as ts
from twoscale_mpi.io.inputs.choice import Choice
from twoscale_mpi.io.inputs.tracks import read_tracks

ARENA = (0, 20, 0, 20)
FRAMES, ANIMALS = 12, 4
PLACES = (10 + np.random.default_rng(0).normal(0, 0.3, (FRAMES, ANIMALS, 2)).cumsum(axis=0)).round(4)
LONG = pd.DataFrame(
    [(animal, frame, *PLACES[frame, animal]) for frame in range(FRAMES) for animal in range(ANIMALS)],
    columns=["id", "t", "x", "y"],
)


def read(given, resample=None, **choice):
    return read_tracks(given, None, ARENA, True, Choice(**choice), resample)


def saved(table, tmp_path, **options):
    table.to_csv(tmp_path / "tracks.csv", **{"index": False} | options)
    return tmp_path / "tracks.csv"


def assert_same_tracks(tracks, expected):
    for field in ("frames", "times", "places", "later"):
        np.testing.assert_array_equal(getattr(tracks, field), getattr(expected, field), err_msg=field)


def steps_in(tracks):
    starts = np.flatnonzero(tracks.later >= 0)
    return int(np.isfinite(tracks.times[starts] + tracks.times[tracks.later[starts]]).sum())


def deeplabcut(bodyparts=("thorax",)):
    levels = pd.MultiIndex.from_product(
        [["net"], [f"ant{n}" for n in range(ANIMALS)], bodyparts, ["x", "y", "likelihood"]],
        names=["scorer", "individuals", "bodyparts", "coords"],
    )
    values = np.concatenate([PLACES, np.full((FRAMES, ANIMALS, 1), 0.98)], axis=2)
    return pd.DataFrame(np.tile(values, len(bodyparts)).reshape(FRAMES, -1), columns=levels)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["{axis}{n}", "{axis}_ant{n}", "ant{n}.{axis}"])
@pytest.mark.parametrize("has_time", [False, True])
def test_wide_tables(tmp_path, name, has_time):
    names = [name.format(axis=axis, n=n) for n in range(ANIMALS) for axis in "XY"]
    table = pd.DataFrame(PLACES.reshape(FRAMES, -1), columns=names)
    if has_time:
        table = table.assign(time=range(FRAMES))[::-1]
    for given in (table, saved(table, tmp_path)):
        assert_same_tracks(read(given), read(LONG))


def test_deeplabcut_tables(tmp_path, caplog):
    caplog.set_level("INFO")
    table = deeplabcut()
    table.iloc[5, :3] = 0, 0, 0.01
    for given in (table, saved(table, tmp_path, index=True)):
        assert_same_tracks(read(given), read(LONG.drop(index=5 * ANIMALS)))
    assert "left out 1 with a likelihood below 0.6" in caplog.text


def test_arrays_of_frames_and_animals(tmp_path):
    places = PLACES.copy()
    places[3, 1] = np.nan
    np.save(tmp_path / "tracks.npy", places)
    np.save(tmp_path / "by_columns.npy", np.asfortranarray(places))
    for given in (places, tmp_path / "tracks.npy", tmp_path / "by_columns.npy"):
        assert_same_tracks(read(given), read(LONG.drop(index=3 * ANIMALS + 1)))


@pytest.mark.parametrize("has_header", [False, True])
def test_a_folder_with_a_file_for_each_animal(tmp_path, has_header):
    for animal, rows in LONG.groupby("id"):
        rows[["t", "x", "y"]].to_csv(tmp_path / f"ant{animal}.txt", sep=" ", header=has_header, index=False)
    (tmp_path / "README.txt").write_text("Four ants, 12 frames")
    assert_same_tracks(read(tmp_path), read(LONG))


def test_a_trackpy_table_indexed_by_frame_and_particle(tmp_path):
    table = LONG.rename(columns={"id": "particle", "t": "frame"}).set_index(["frame", "particle"], drop=False)
    for given in (table, saved(table, tmp_path, index=True)):
        assert_same_tracks(read(given), read(LONG))


@pytest.mark.parametrize("mark", ["", "nan", "NA", "inf", "-inf"])
def test_a_lost_animal_is_still_a_neighbour_but_makes_no_step(tmp_path, mark, caplog):
    caplog.set_level("INFO")
    table = LONG.astype({"x": object, "y": object})
    table.loc[[9, 13], ["x", "y"]] = mark
    tracks = read(saved(table, tmp_path))
    assert (len(tracks.frames), steps_in(tracks)) == (len(LONG), (FRAMES - 1) * ANIMALS - 3)
    assert "read 46 rows" in caplog.text
    assert "left out 2 without a position" in caplog.text


def test_spots_marked_minus_one_are_neighbours_without_steps():
    spots = pd.DataFrame({"id": -1, "t": [2, 2, 3], "x": [1.0, 2.0, 3.0], "y": 1.0})
    tracks = read(pd.concat([LONG, spots]))
    assert (len(tracks.frames), steps_in(tracks)) == (len(LONG) + 3, (FRAMES - 1) * ANIMALS)


def test_daughters_that_share_an_id_are_neighbours_without_steps(caplog):
    daughter = LONG[(LONG["id"] == 2) & (LONG["t"] >= 7)].assign(x=lambda rows: rows["x"] + 0.5)
    tracks = read(pd.concat([LONG, daughter]))
    assert (len(tracks.frames), steps_in(tracks)) == (len(LONG) + 5, (FRAMES - 1) * ANIMALS - 5)
    assert "10 rows share their id" in caplog.text


def test_a_row_that_was_pasted_twice_counts_once(caplog):
    caplog.set_level("INFO")
    assert_same_tracks(read(pd.concat([LONG, LONG[7:8]])), read(LONG))
    assert "left out 1 that repeat another" in caplog.text


@pytest.mark.parametrize(("form", "interval", "expected"), [("%Y%m%d", "1D", 1), ("%Y%m%d%H%M%S", "20s", 20)])
def test_dates_written_as_numbers_are_evenly_spaced_across_the_end_of_a_month(tmp_path, form, interval, expected):
    dates = pd.date_range(end="2023-03-01", periods=FRAMES - 4, freq=interval)
    dates = pd.date_range(dates[0], periods=FRAMES, freq=interval)
    table = LONG.assign(t=dates.strftime(form).astype(int)[LONG["t"]])
    np.testing.assert_array_equal(np.diff(np.unique(read(saved(table, tmp_path)).times)), expected)


def test_a_third_coordinate_that_varies_is_pointed_out(caplog):
    read(LONG.assign(POSITION_Z=0.0))
    assert not caplog.text
    read(LONG.assign(POSITION_Z=LONG["x"]))
    assert "its column POSITION_Z varies, and is not used" in caplog.text


def test_resampling_does_not_shorten_the_steps():
    """Interpolating would lower D0 by a fifth. Its standard error is 1.5%, so 1 seed in 15,000 fails by chance."""
    random = np.random.default_rng(0)
    intervals = random.uniform(0.5, 1.5, (100, 60))
    places = random.uniform(30, 70, (100, 1, 2)) + (
        random.normal(size=(100, 60, 2)) * np.sqrt(0.2 * intervals)[..., None]
    ).cumsum(axis=1)
    rows = np.column_stack([np.repeat(range(100), 60), intervals.cumsum(axis=1).ravel(), places.reshape(-1, 2)])
    result = ts.fit(rows, region=(0, 100, 0, 100), walls=True, resample=1.0, fix={"noise": 0})
    assert result.scales == 0
    tracks = read_tracks(rows, None, (0, 100, 0, 100), True, Choice(), 1.0)
    starts = np.flatnonzero(tracks.later >= 0)
    ends = tracks.later[starts]
    squares = np.square(tracks.places[ends] - tracks.places[starts]).sum(axis=1)
    assert np.nanmean(squares / 4 / (tracks.times[ends] - tracks.times[starts])) == pytest.approx(0.1, rel=0.06)


def test_a_tracker_that_records_only_movement_gives_rests_as_steps_of_length_0():
    rows = [(0, t, 1 + t / 10, 1) for t in range(21)] + [(1, 0.3, 5, 5), (1, 18.3, 5, 5), (1, 19.2, 6, 5)]
    tracks = read(pd.DataFrame(rows, columns=["id", "t", "x", "y"]), resample=1.0)
    resting = tracks.animals == 1
    assert tracks.times[resting].tolist() == [0.3, *range(1, 19), 19.2]
    assert tracks.places[resting, 0].tolist() == [5] * 19 + [6]


def test_dates_as_gdal_writes_them():
    table = pd.DataFrame({"id": 1, "time": ["2024/02/28 23:00:00+00", "2024/03/01 00:00:00+00"], "x": 1, "y": [1, 2]})
    assert np.diff(read(table).times).tolist() == [25 * 3600]


@pytest.mark.parametrize("dates", [["2024-02-28", "2024-03-01"], [20240228, 20240301]])
def test_a_date_and_a_time_of_day_in_two_columns_are_joined(dates):
    table = pd.DataFrame({"id": 1, "Date": dates, "Time": ["23:00:00", "01:00:00"], "x": 1, "y": [1, 2]})
    tracks = read(table)
    assert (np.diff(tracks.times).tolist(), tracks.places[:, 1].tolist()) == ([26 * 3600], [1, 2])


@pytest.mark.parametrize("name", ["seconds", "Time_ms", "elapsed"])
def test_a_wide_table_keeps_its_times(name):
    table = pd.DataFrame({name: [0, 0.04], "X1": 1, "Y1": [1, 2], "X2": 3, "Y2": [3, 4]})
    assert read(table).times.tolist() == [0, 0, 0.04, 0.04]
