"""`twoscale sweep`: a grid of runs, on groups of ranks and over several jobs."""

import csv

import pytest
from support import assert_same_run, small_case, twoscale

import twoscale_mpi as ts
from twoscale_mpi.case.writing import to_toml

GRID = "[sweep]\nmodel.b = {start = 5e-4, stop = 1.5e-3, count = 2}\nSEED = [1, 2]\n"


def write(tmp_path, grid=GRID):
    (tmp_path / "grid.toml").write_text(to_toml(small_case()) + grid)
    return tmp_path / "grid.toml"


def summary(folder):
    with open(folder / "summary.csv") as file:
        return list(csv.DictReader(file))


def test_groups_of_ranks_give_the_single_runs(tmp_path):
    twoscale("sweep", write(tmp_path), "--out", tmp_path / "all", "--ranks-per-run", 2, ranks=5)
    rows = summary(tmp_path / "all")
    assert [(row["model.b"], row["seed"]) for row in rows] == [(b, seed) for b in ("0.0005", "0.0015") for seed in "12"]
    for row in rows:
        alone = tmp_path / row["folder"]
        ts.Simulation(small_case({"model.b": float(row["model.b"]), "seed": int(row["seed"])}), alone).run()
        assert_same_run(alone, tmp_path / "all" / row["folder"])
        analysis = ts.analyze(alone)
        assert float(row["contrast"]) == pytest.approx(analysis.contrast, rel=1e-12)
        assert bool(row["k_peak"]) == (analysis.k_peak is not None)
    assert (tmp_path / "all/phase-diagram.png").exists()


def test_parts_stops_and_extensions(command, tmp_path):
    line = ["sweep", write(tmp_path), "--out", "all"]
    command(*line, "--walltime", "0.001s", expect=75)
    assert "2 finished, 2 unfinished" in command(*line, "--part", "0/2").stdout
    assert "of which 2 are still to do" in command(*line).stderr
    command(*line, "--set", "time.end=3")
    assert "model.c was" in command(*line, "--set", "model.c=0", expect=2).stderr
    assert [row["time"] for row in summary(tmp_path / "all")] == ["3.0"] * 4


def test_failed_points_lose_no_others_and_their_text_stays_text(command, tmp_path):
    (tmp_path / "bad.py").write_text("def g(u): return -1.0")
    grid = '[sweep]\nmodel.response = ["bad.py:g", "=1+1", "../../x", "ramp"]\nmodel.R_s = [0.06, 0.2]'
    command("sweep", write(tmp_path, grid), "--out", "all", expect=1)
    rows = summary(tmp_path / "all")
    assert [row["status"] for row in rows] == ["failed"] * 6 + ["finished", "failed"]
    assert "returned -1" in rows[0]["error"]
    assert rows[2]["model.response"] == "'=1+1"
    assert not any("/" in row["folder"] for row in rows)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("", "needs one [sweep] table"),
        ("[sweep]\nmodel.bb = [1]", "Did you mean model.b?"),
        ("[sweep]\nmodel.b = 1", "in [brackets]"),
        ("[sweep]\nmodel.b = [1, 1.0]", "each of them once"),
        ("[sweep]\nmodel.b = {start = 0, stop = 1}", "write a range"),
        ("[sweep]\nmodel.b = {start = 0, stop = 1, count = 9999}\nseed = {start = 1, stop = 99, count = 99}", "limit"),
        ("[sweep]\nmodel.R_s = [0.5]", "not less than"),
    ],
)
@pytest.mark.quick
def test_a_bad_sweep_is_refused(command, tmp_path, grid, message):
    assert message in command("sweep", write(tmp_path, grid), expect=2).stderr


@pytest.mark.parametrize("text", ["null", "3", "{}", "{"])
def test_a_damaged_result_counts_as_unfinished(command, tmp_path, text):
    line = ["sweep", write(tmp_path), "--out", "all", "--part", "0/4"]
    command(*line)
    (result,) = tmp_path.glob("all/*/result.json")
    result.write_text(text)
    assert "of which 1 are still to do" in command(*line).stderr
