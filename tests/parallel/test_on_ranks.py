import importlib.util
import json
import os
import sys

import h5py
import pytest
from support import ROOT, arena, assert_same_run, execute, flags, twoscale


def outcomes_on(ranks, folder, tmp_path, *options):
    """Runs the tests in `folder`. For each rank, what became of each test that it collected."""
    words = [sys.executable, "-m", "pytest", "--with-mpi", "-q", "-p", "no:cacheprovider", "-p", "no:xdist"]
    env = {
        "PYTEST_DEBUG_TEMPROOT": str(tmp_path),
        "RANK_REPORTS": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
    }
    execute([*words, "-p", "rank_report", *options, folder], ranks, cwd=ROOT, env=env, time_out=900)
    return [json.loads((tmp_path / f"rank-{rank}.json").read_text()) for rank in range(ranks)]


def shortfalls(outcomes):
    """Each test that some rank collected and a rank did not pass. Only an absent optional library excuses one."""
    is_absent = {
        "Skipped: mpi4py-fft is not installed": importlib.util.find_spec("mpi4py_fft") is None,
        "Skipped: this h5py is serial": not h5py.get_config().mpi,
    }
    accepted = {"passed"} | {skip for skip in is_absent if is_absent[skip] and not os.environ.get("CI")}
    return {
        (test, rank): outcome
        for test in set().union(*outcomes)
        for rank, on_rank in enumerate(outcomes)
        if (outcome := on_rank.get(test, "not collected")) not in accepted
    }


@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_the_mpi_suite(ranks, tmp_path):
    outcomes = outcomes_on(ranks, "tests/ranks", tmp_path)
    assert shortfalls(outcomes) == {}
    files = {str(path.relative_to(ROOT)) for path in ROOT.glob("tests/ranks/**/test_*.py")}
    assert {test.partition("::")[0] for test in outcomes[0]} == files


LEAKY_SUITE = """
import pytest
from mpi4py import MPI

def test_sound(): pass
def test_deselected(): pass
def test_skipped():
    if MPI.COMM_WORLD.rank: pytest.skip("no time")
@pytest.mark.xfail
def test_excused(): assert False
if MPI.COMM_WORLD.rank:
    def test_lopsided(): pass
"""


def test_no_test_can_drop_out_of_the_mpi_suite_unseen(tmp_path):
    suite = tmp_path / "suite"
    suite.mkdir()
    (suite / "test_leaky.py").write_text(LEAKY_SUITE)
    (suite / "test_whole.py").write_text("import pytest; pytest.skip('all of it', allow_module_level=True)")
    found = shortfalls(outcomes_on(2, suite, tmp_path, "--rootdir", suite, "-k", "not deselected"))
    on_both = {"test_deselected": "not run", "test_excused": "expected to fail", "test_whole.py": "Skipped: all of it"}
    assert {(test.rpartition("::")[2], rank): outcome for (test, rank), outcome in found.items()} == {
        ("test_skipped", 1): "Skipped: no time",
        ("test_lopsided", 0): "not collected",
        **{(test, rank): outcome for test, outcome in on_both.items() for rank in (0, 1)},
    }


@pytest.mark.parametrize(("has_mpi", "ci", "is_excused"), [(False, "", True), (False, "1", False), (True, "", False)])
def test_a_skip_is_excused_only_outside_ci_and_if_its_library_is_absent(monkeypatch, has_mpi, ci, is_excused):
    monkeypatch.setattr(h5py, "get_config", lambda: type("Config", (), {"mpi": has_mpi}))
    monkeypatch.setenv("CI", ci)
    assert (not shortfalls([{"test": "Skipped: this h5py is serial"}])) == is_excused


@pytest.mark.slow
def test_64_ranks_give_the_bits_of_one(tmp_path, solver):
    case = [
        "spots",
        "--set",
        f"solver={solver}",
        "--set",
        "seed=1",
        "--set",
        "time.end=15",
        "--set",
        "output.times=[5]",
    ]
    for ranks in (1, 64):
        twoscale("run", *case, "--out", tmp_path / str(ranks), ranks=ranks, time_out=1200)
    assert_same_run(tmp_path / "1", tmp_path / "64")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [{}, {"particles.integrator": "jumps", "particles.strips": 4}, {"solver": "continuum", "continuum.cells": 130}],
    ids=["steps", "jumps", "continuum"],
)
def test_64_ranks_give_the_bits_of_one_with_walls_and_a_smooth_kernel(tmp_path, method):
    case = flags(method | {"domain.region": arena(corner=(3.0, -1.0)), "model.kernel": "cone"})
    for ranks in (1, 64):
        twoscale("run", *case, "--out", tmp_path / str(ranks), ranks=ranks, time_out=1200)
    assert_same_run(tmp_path / "1", tmp_path / "64")
