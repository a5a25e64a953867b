import re
import sys

import pytest
from support import ROOT, assert_same_run, execute, twoscale


@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_the_mpi_suite(ranks, tmp_path):
    options = ["--with-mpi", "-q", "-p", "no:cacheprovider", "-p", "no:xdist"]
    env = {"PYTEST_DEBUG_TEMPROOT": str(tmp_path)}
    result = execute([sys.executable, "-m", "pytest", *options, "tests/ranks"], ranks, cwd=ROOT, env=env, time_out=900)
    passed = re.findall(r"(\d+) passed", result.stdout)
    assert len(passed) == ranks
    assert int(passed[0]) >= 15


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
