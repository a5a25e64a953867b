"""What the tests of launchers, the installer and the job scripts share."""

import os
import time
from pathlib import Path

from support import descendants, finish, flags, started, wait_for

ENDLESS = flags({"time.end": 1e6, "output.every": None, "output.times": [0.5]})
# The C library's exit handlers run after MPI_Finalize, so no other rank waits for this one.
_LEAVE_LATE = """
import ctypes, os
if "1" in map(os.environ.get, ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")):
    libc = ctypes.CDLL(None)
    libc.__cxa_atexit(libc.sleep, ctypes.c_void_p(3), None)
"""


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)
    return path


def first_on_path(*folders):
    return {"PATH": os.pathsep.join([*map(str, folders), os.environ["PATH"]])}


def rank_1_leaves_late(folder):
    """The environment in which it does."""
    (folder / "late").mkdir()
    (folder / "late/sitecustomize.py").write_text(_LEAVE_LATE)
    return {"PYTHONPATH": str(folder / "late")}


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def assert_all_end(pids, seconds=10):
    deadline = time.monotonic() + seconds
    while (left := [pid for pid in pids if is_running(pid)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    for pid in left:
        os.kill(pid, 9)
    assert not left, "processes were left running"


def assert_stops_cleanly(checkout, folder, number, env=None):
    with started(
        [checkout / "run/twoscale", "-n", 2, "run", *ENDLESS, "--out", folder], env=env, cwd=checkout
    ) as process:
        wait_for((folder / "frames/frame-000001.h5").exists, process)
        job = descendants(process.pid)
        os.killpg(process.pid, number)  # as a terminal does
        try:
            process.wait(60)
        finally:
            assert_all_end(job)
        result = finish(process)
    assert result.returncode == 75, result.stderr
    assert result.stderr.count("stopped by") == 1
    assert len(list((folder / "checkpoints").iterdir())) == 1
