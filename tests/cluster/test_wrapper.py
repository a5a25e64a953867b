"""run/twoscale and run/install, from the outside."""

import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from support import ROOT, execute, finish, flags, started, wait_for

from twoscale_mpi.locks import is_locked

pytestmark = pytest.mark.skipif(Path(sys.prefix) != ROOT / ".venv", reason="the scripts manage the checkout's .venv")
ENDLESS = flags({"time.end": 1e6, "output.every": None, "output.times": [0.5]})


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_term_reach_the_ranks_as_a_request_to_stop(tmp_path, number):
    with started([ROOT / "run/twoscale", "-n", 2, "run", *ENDLESS, "--out", tmp_path]) as process:
        wait_for((tmp_path / "frames/frame-000001.h5").exists, process)
        os.killpg(process.pid, number)  # as a terminal does
        result = finish(process)
    assert result.returncode == 75, result.stderr
    assert len(list((tmp_path / "checkpoints").iterdir())) == 1


def test_killing_the_script_frees_the_folder(tmp_path):
    with started([ROOT / "run/twoscale", "-n", 2, "run", *ENDLESS, "--out", tmp_path]) as process:
        wait_for((tmp_path / "frames/frame-000001.h5").exists, process)
        assert is_locked(tmp_path / ".lock")
        process.kill()
        finish(process)  # returns once the ranks, which share its pipes, are gone
    assert not is_locked(tmp_path / ".lock")


def test_with_a_sites_mpi_the_installer_names_what_is_missing_and_leaves_apt_alone(tmp_path):
    shutil.copytree(ROOT / "run", tmp_path / "run")
    (tmp_path / "site").mkdir()
    for name, body in (("mpicc", "exit 0"), ("apt-get", f"touch {tmp_path}/apt-ran")):
        (tmp_path / "site" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "site" / name).chmod(0o755)
    result = execute([tmp_path / "run/install"], env={"PATH": f"{tmp_path}/site:{os.environ['PATH']}"}, expect=1)
    assert "missing: parallel HDF5 (or set HDF5_DIR)" in result.stderr
    assert not (tmp_path / "apt-ran").exists()
