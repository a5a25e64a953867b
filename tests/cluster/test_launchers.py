"""One real MPI, from the outside. `run/mpi-tests` installs each in turn, and says here which it is."""

import contextlib
import os
import re
import signal
import time
from pathlib import Path

import pytest
from launching import ENDLESS, assert_all_end, assert_stops_cleanly, first_on_path, rank_1_leaves_late
from support import ROOT, assert_same_run, descendants, execute, finish, flags, small_case, started, wait_for

import twoscale_mpi as ts
from twoscale_mpi.locks import is_locked

pytestmark = pytest.mark.launchers
MPI = os.environ.get("TESTED_MPI", "system")
CHECKOUT = Path(os.environ.get("TESTED_CHECKOUT", ROOT))
TWOSCALE = CHECKOUT / "run/twoscale"
LIBRARIES = {
    "system": r"Open MPI .*\(/usr/",
    "openmpi": r"Open MPI v([5-9]|\d\d).*/\.venv/",
    "mpich": r"MPICH .*/\.venv/",
    "impi-rt": r"Intel.*/\.venv/",
    "impi-module": r"Intel.*/intel/",
    "site": r"MPICH .*/prefixes/mpich/",
}
only_at_a_site = pytest.mark.skipif(MPI != "site", reason="about a site's prefixes")


def test_the_doctor_finds_this_mpi_and_no_fault(tmp_path):
    found = execute([TWOSCALE, "doctor"], cwd=tmp_path).stdout
    assert re.search(rf"ok +MPI +{LIBRARIES[MPI]}", found), found
    assert re.search("ok +launcher", found)
    assert re.search("ok +writing", found)
    assert ("with the mpio driver" in found) == (MPI in ("system", "site"))
    assert "this job has 2 rank(s)" in execute([TWOSCALE, "-n", 2, "doctor"], cwd=tmp_path).stdout


def test_the_main_job(tmp_path):
    result = execute([TWOSCALE, "-n", 2], cwd=tmp_path)
    assert "2 ranks" in result.stderr
    assert ("collectively" in result.stderr) == (MPI in ("system", "site"))
    assert (tmp_path / result.stdout.split("picture: ")[1].strip()).exists()


def test_two_ranks_give_the_result_of_one(tmp_path, solver):
    changes = {"solver": solver, "continuum.integrator": "euler"}
    execute([TWOSCALE, "-n", 2, "run", *flags(changes), "--out", "two"], cwd=tmp_path)
    ts.Simulation(small_case(changes), tmp_path / "one").run()
    assert_same_run(tmp_path / "two", tmp_path / "one")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "term"])
def test_a_signal_stops_the_job_cleanly(tmp_path, number):
    assert_stops_cleanly(CHECKOUT, tmp_path, number)


def test_a_rank_that_leaves_late_does_not_change_the_status(tmp_path):
    assert_stops_cleanly(CHECKOUT, tmp_path / "run", signal.SIGTERM, rank_1_leaves_late(tmp_path))


def test_a_signal_while_the_job_starts_is_not_lost(tmp_path):
    for delay in (0.0, 0.1, 2.0):
        with started([TWOSCALE, "-n", 2, "run", *ENDLESS, "--out", f"after-{delay}"], cwd=tmp_path) as process:
            wait_for(lambda: _has_launched(process), process)
            time.sleep(delay)
            job = descendants(process.pid)
            process.terminate()
            result = finish(process, 60)
            assert result.returncode == 75, result.stderr
            assert_all_end(job)


def _has_launched(process):
    with contextlib.suppress(OSError):
        return any(
            b"twoscale_mpi\0run" in Path(f"/proc/{pid}/cmdline").read_bytes() for pid in descendants(process.pid)
        )


def test_killing_the_script_ends_the_job(tmp_path):
    with started([TWOSCALE, "-n", 2, "run", *ENDLESS, "--out", "."], cwd=tmp_path) as process:
        wait_for((tmp_path / "frames/frame-000001.h5").exists, process)
        job = descendants(process.pid)
        process.kill()
        assert_all_end(job, 30)
    assert not is_locked(tmp_path / ".lock")


def test_bad_input_keeps_its_status(tmp_path):
    result = execute([TWOSCALE, "-n", 2, "run", "spots", "--set", "model.Rs=1"], cwd=tmp_path, expect=2)
    assert result.stderr.count("Did you mean") == 1


def test_scaling_finds_its_launcher_whatever_is_on_the_path(tmp_path):
    words = ["scaling", "--ranks", 2, "--solver", "particles", "--kind", "strong", "--particles", "2e3", "--steps", 2]
    execute([CHECKOUT / ".venv/bin/twoscale", *words, "--out", "out"], cwd=tmp_path, env=first_on_path("/usr/bin"))
    assert (tmp_path / "out/scaling.csv").exists()


def test_an_activated_environment_is_not_built_again():
    mine = CHECKOUT / ".venv/bin"
    assert execute([CHECKOUT / "run/install"], env=first_on_path(mine)).stderr == ""


@only_at_a_site
@pytest.mark.parametrize(
    ("module", "libraries"),
    [("mpi4py.MPI", ["libmpi"]), ("h5py", ["libmpi", "libhdf5"]), ("mpi4py_fft", ["libmpi", "libfftw3"])],
)
def test_only_the_sites_libraries_are_loaded(module, libraries):
    assert "LD_LIBRARY_PATH" not in os.environ
    code = f"import mpi4py; mpi4py.rc.initialize = False; import {module}; print(open('/proc/self/maps').read())"
    loaded = execute([CHECKOUT / ".venv/bin/python", "-c", code]).stdout
    for name in libraries:
        paths = re.findall(rf"/.*/{name}[^/]*$", loaded, re.MULTILINE)
        assert paths
        assert all("/prefixes/" in path for path in paths), paths


@only_at_a_site
def test_the_doctor_names_both_libraries_when_mpi4py_loads_another(tmp_path):
    (tmp_path / "mpi4py").symlink_to(next(ROOT.glob(".venv/lib/*/site-packages/mpi4py")))  # the wheel
    found = execute([TWOSCALE, "doctor"], env={"PYTHONPATH": str(tmp_path)}, cwd=tmp_path, expect=1).stdout
    assert re.search("FAULT launcher .*/prefixes/mpich/bin/mpiexec belongs to MPICH, but mpi4py loads Open MPI", found)
    assert re.search("FAULT parallel HDF5 .*/prefixes/mpich/lib/libmpi.*, but mpi4py loads Open MPI", found)
