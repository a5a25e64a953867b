"""Disks that fail, and hosts that see different things. The job stops with the cause, and nothing is lost."""

import errno
import os
import re
import shutil
import sys

import h5py
import pytest
from campaign import common
from support import PROGRAM, ROOT, assert_same_run, execute, final_frame, flags, require, small_case, twoscale

import twoscale_mpi as ts

HOST = os.uname().nodename
PRIVATE = ["unshare", "--mount", "--map-root-user"]
RANK = "${OMPI_COMM_WORLD_RANK:-$PMI_RANK}"
SERIAL = "import h5py, sys; h5py.get_config = lambda: type('C', (), {'mpi': False}); "
MAIN = "from twoscale_mpi.cli import main; sys.exit(main(sys.argv[1:]))"
needs_mpio = pytest.mark.skipif(not h5py.get_config().mpi, reason="this h5py is serial")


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


@pytest.mark.parametrize(("rank", "writer"), [("1", "parallel"), ("all", "parallel"), ("0", "serial")])
def test_a_quota_that_shows_only_at_a_ranks_sync(tmp_path, preload, rank, writer):
    program = [sys.executable, "-c", (SERIAL if writer == "serial" else "import sys; ") + MAIN]
    fault = {"FAULT": f"{rank} sync /.checkpoint- {errno.EDQUOT}"}
    result = execute([*preload, *program, "run", *flags(), "--out", tmp_path], 2, expect=1, env=fault, time_out=90)
    assert_one_message(result, HOST, "Disk quota exceeded")
    assert len(ts.open_run(tmp_path)) == 3
    assert not list((tmp_path / "checkpoints").iterdir())


@needs_mpio
@pytest.mark.parametrize(
    ("ranks", "rank", "operation", "library"),
    [
        (2, "1", "open", "ompio"),
        (2, "1", "write", "ompio"),
        (4, "0", "write", "ompio"),
        (4, "all", "write", "ompio"),
        (2, "1", "write", "^ompio"),
    ],
)
def test_a_failure_inside_a_collective_call_ends_the_job_with_its_cause(
    tmp_path, preload, ranks, rank, operation, library
):
    """Left to themselves, MPI-IO and HDF5 wait for ever after several of these."""
    fault = {"FAULT": f"{rank} {operation} frames/.frame-000002 {errno.EIO}", "OMPI_MCA_io": library}
    result = execute([*preload, *PROGRAM, "run", *flags(), "--out", tmp_path / "run"], ranks, 1, 90, env=fault)
    assert_one_message(result, HOST, "frame-000002.h5", "Input/output error")
    assert len(ts.open_run(tmp_path / "run")) == 2
    final_frame(small_case(), out=tmp_path / "run", resume=True)
    final_frame(small_case(), out=tmp_path / "straight")
    assert_same_run(tmp_path / "run", tmp_path / "straight")
    assert not list(tmp_path.rglob("*.unfinished*"))


@needs_mpio
def test_a_collective_call_that_never_returns_ends_the_job(tmp_path):
    stuck = (
        "import ctypes, h5py, sys; from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank: h5py.File.flush = lambda _: ctypes.PyDLL(None).sleep(1000)  # It keeps the GIL.\n"
    )
    words = ["run", *flags(), "--out", tmp_path, "--resume"]
    result = execute([sys.executable, "-c", stuck + MAIN, *words], 2, 1, 90, env={"TWOSCALE_WRITE_TIMEOUT": "3"})
    assert_one_message(result, HOST, "did not return", "TWOSCALE_WRITE_TIMEOUT")
    refusal = twoscale(*words, ranks=2, expect=2, env={"TWOSCALE_WRITE_TIMEOUT": "5 min"})
    assert_one_message(refusal, "TWOSCALE_WRITE_TIMEOUT is '5 min'")


@needs_mpio
def test_open_mpi_is_kept_from_making_lock_files_on_every_rank(tmp_path, preload):
    fault = {"FAULT": f"1 open .locktest {errno.EIO}"}  # The preloaded library reports each operation that it fails.
    assert "fault:" not in execute([*preload, *PROGRAM, "run", *flags(), "--out", tmp_path], 2, env=fault).stderr


@needs_mpio
def test_open_mpi_writes_with_no_shared_file_pointer_as_it_does_across_nodes(tmp_path, preload):
    """The one kind that is allowed here turns each file down, as the kind for a single node does across nodes."""
    fault = {"FAULT": f"all lock .locktest {errno.ENOSYS}", "OMPI_MCA_sharedfp": "lockedfile"}
    assert "mpio" in execute([*preload, *PROGRAM, "run", *flags(), "--out", tmp_path], 3, env=fault).stderr
    assert len(ts.open_run(tmp_path)) == 3


@pytest.mark.parametrize("name", ["at-12:30", "long/" * 60, "just-short-enough"])
def test_names_that_mpi_io_would_trip_over(tmp_path, name):
    is_usable = name == "just-short-enough"
    folder = str(tmp_path / name).ljust(160, "x")
    # Open MPI's short buffer is in the part that makes lock files.
    library = {"OMPI_MCA_io": "^ompio"} if ":" in name else {"OMPI_MCA_sharedfp": "lockedfile"}
    result = twoscale("run", *flags(), "--out", folder, ranks=2, env=library)
    assert ("mpio" in result.stderr) == (h5py.get_config().mpi and is_usable)
    final_frame(small_case(), out=tmp_path / "one")
    assert_same_run(folder, tmp_path / "one")


def test_a_python_without_memfd_create_writes_on_two_ranks_and_makes_movies(tmp_path):
    program = [sys.executable, "-c", "import os, sys; vars(os).pop('memfd_create', None); " + MAIN]
    execute([*program, "run", *flags(), "--out", tmp_path], 2)
    execute([*program, "movie", tmp_path])
    assert (tmp_path / "plots/state.mp4").read_bytes()[4:8] == b"ftyp"


@needs_mpio
def test_the_doctor_finds_a_parallel_write_that_fails(tmp_path, preload):
    result = execute([*preload, *PROGRAM, "doctor"], expect=1, env={"FAULT": f"1 sync .unfinished {errno.EIO}"})
    assert re.search("FAULT +writing .*Input/output error", result.stdout), result.stdout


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


def campaign(*options):
    """In a process of its own, since it forks."""
    return execute([sys.executable, "-m", "campaign", *options], cwd=ROOT / "tests", time_out=600).stdout


def test_a_sample_of_the_failing_operations(preload):
    found = campaign("--share", 0.005, "--kills", 0, "--jobs", 2)
    assert int(re.search(r"(\d+) stopped with the cause", found)[1]) >= 30
    assert ("aborted with the cause" in found) == h5py.get_config().mpi
    assert " 0 wrong" in found


def test_a_sample_of_the_kills():
    assert "kills: one rank" in campaign("--share", 0, "--kills", 12)
