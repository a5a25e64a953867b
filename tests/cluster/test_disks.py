"""Disks that fail, and hosts that see different things. The job stops with the cause, and nothing is lost."""

import errno
import os
import shutil
import sys

import h5py
import pytest
from campaign import common, disks, kills
from support import PROGRAM, assert_same_run, execute, final_frame, flags, require, small_case, twoscale

import twoscale_mpi as ts

HOST = os.uname().nodename
PRIVATE = ["unshare", "--mount", "--map-root-user"]
RANK = "${OMPI_COMM_WORLD_RANK:-$PMI_RANK}"
SERIAL = "import h5py, sys; h5py.get_config = lambda: type('C', (), {'mpi': False}); "
MAIN = "from twoscale_mpi.cli import main; sys.exit(main(sys.argv[1:]))"


@pytest.fixture(scope="module")
def preload(tmp_path_factory):
    require(shutil.which("cc"), "a C compiler")
    return ["env", f"LD_PRELOAD={common.build_library(tmp_path_factory.mktemp('faults'))}"]


@pytest.fixture
def _can_mount(tmp_path):
    if execute([*PRIVATE, "mount", "-t", "tmpfs", "tmpfs", tmp_path], expect=None).returncode:
        pytest.skip("a private file system cannot be mounted here")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def assert_one_message(result, *texts):
    assert result.stderr.count("twoscale: error") == 1, result.stderr
    assert "Traceback" not in result.stderr
    assert all(text in result.stderr.partition("twoscale: error")[2] for text in texts), result.stderr


@pytest.mark.usefixtures("_can_mount")
@pytest.mark.parametrize(("blind", "is_new"), [(1, False), (1, True), (0, False)])
def test_a_rank_that_cannot_see_the_folder(tmp_path, blind, is_new):
    (tmp_path / "d").mkdir()
    if not is_new:
        final_frame(small_case({"time.end": 1.0}), out=tmp_path / "d/run")
    before = contents(tmp_path)
    hide = f'[ {RANK} = {blind} ] && exec unshare --mount sh -c \'mount -t tmpfs none d; exec "$@"\' sh "$@"; exec "$@"'
    job = ["sh", "-c", hide, "sh", *PROGRAM, "run", *flags(), "--out", "d/run", "--resume"]
    if os.geteuid():
        pytest.skip("ranks in different user namespaces cannot share memory")
    assert_one_message(execute(job, 2, expect=1, cwd=tmp_path, time_out=90), f"host {HOST} cannot see this folder")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("rank", "operation"), [(0, "read"), (1, "read"), (0, "open"), (0, "list")])
def test_a_failed_read_is_not_damage(tmp_path, preload, rank, operation):
    twoscale("run", *flags({"time.end": 1.0}), "--out", tmp_path, ranks=rank + 1)
    before, fault = contents(tmp_path), {"FAULT": f"{rank} {operation} {tmp_path}/checkpoints {errno.ESTALE}"}
    job = [*preload, *PROGRAM, "run", *flags(), "--out", tmp_path, "--resume"]
    assert_one_message(execute(job, rank + 1, expect=1, env=fault, time_out=90), HOST, "Stale file handle")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("rank", "writer"), [("1", "parallel"), ("all", "parallel"), ("1", "serial")])
def test_a_quota_that_shows_only_at_a_ranks_sync(tmp_path, preload, rank, writer):
    program = [sys.executable, "-c", (SERIAL if writer == "serial" else "import sys; ") + MAIN]
    fault = {"FAULT": f"{rank} sync /.checkpoint- {errno.EDQUOT}"}
    result = execute([*preload, *program, "run", *flags(), "--out", tmp_path], 2, expect=1, env=fault, time_out=90)
    assert_one_message(result, HOST, "Disk quota exceeded")
    assert len(ts.open_run(tmp_path)) == 3
    assert not list((tmp_path / "checkpoints").iterdir())


@pytest.mark.parametrize("name", ["at-12:30", "long/" * 60])
def test_names_that_mpi_io_would_trip_over(tmp_path, name):
    romio = {"OMPI_MCA_io": "^ompio"} if ":" in name else {}
    result = twoscale("run", *flags(), "--out", tmp_path / name, ranks=2, env=romio)
    assert ("mpio" in result.stderr, "in turns" in result.stderr) == (h5py.get_config().mpi, False)
    final_frame(small_case(), out=tmp_path / "one")
    assert_same_run(tmp_path / name, tmp_path / "one")


def test_the_lock_holds_where_flock_would_not(tmp_path):
    """On GPFS only fcntl's locks reach other nodes."""
    probe = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with ts.Simulation(small_case(), tmp_path):
        assert "BlockingIOError" in execute([sys.executable, "-c", probe, tmp_path / ".lock"], expect=1).stderr
        assert "in use by another job" in twoscale("run", *flags(), "--out", tmp_path, "--resume", expect=2).stderr
    execute([sys.executable, "-c", probe, tmp_path / ".lock"])


@pytest.mark.usefixtures("_can_mount")
@pytest.mark.parametrize(
    "words",
    [["movie", "--out", "disk/m.mp4"], ["movie", "--out", "disk/m.gif"], ["export", "--format=hdf5", "--out=disk"]],
)
def test_results_on_a_full_disk(tmp_path, small_runs, words):
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=8k tmpfs disk; "$@"; status=$?; ls -A disk; exit $status'
    result = execute(
        [*PRIVATE, "sh", "-c", script, "sh", *PROGRAM, *words, small_runs["particles"]], cwd=tmp_path, expect=1
    )
    assert_one_message(result, "No space left on device")
    assert not result.stdout


def test_printed_results_on_a_full_disk(small_runs):
    with open("/dev/full", "w") as full:
        assert_one_message(twoscale("info", small_runs["particles"], stdout=full, expect=1), "No space left on device")


def test_a_sample_of_the_failing_operations(tmp_path, preload):
    tally, faults = disks.run_campaign(tmp_path, share=0.006)
    assert not faults
    assert tally["stopped with the cause"] >= 30


def test_a_sample_of_the_kills(tmp_path):
    options = ["--share", "0", "--kills", "12"]  # in a process of its own, since it forks
    result = execute([sys.executable, "-m", "campaign", *options], cwd=os.path.dirname(os.path.dirname(kills.__file__)))
    assert "kills: one rank" in result.stdout
