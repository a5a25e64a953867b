import contextlib
import io
import subprocess
from pathlib import Path

import h5py
from support import assert_same_frame, flags, small_case

import twoscale_mpi as ts

SOLVERS = {
    "steps": {},
    "jumps": {"particles.integrator": "jumps", "particles.strips": 4, "output.clusters": False},
    "continuum": {"solver": "continuum"},
}
WRITERS = ("parallel", "serial") if h5py.get_config().mpi else ("serial",)
_TINY = {"domain.density": 300, "continuum.cells": [24, 18], "time.end": 0.2, "output.every": 0.2}


def settings(solver, changes=None):
    return _TINY | SOLVERS[solver] | (changes or {})


def command_line(solver, folder, changes=None):
    return ["run", *flags(settings(solver, changes)), "--out", str(folder), "--resume"]


def finish_alone(solver, folder, changes=None, **options):
    with ts.Simulation(small_case(settings(solver, changes)), folder, resume=True, **options) as simulation:
        assert simulation.run()


def warm_up(work):
    """Loads what a job needs, short of starting MPI, so that the job's time goes to its files."""
    from twoscale_mpi.cli import main
    from twoscale_mpi.parallel.watchdog import Watchdog

    for solver in SOLVERS:
        with contextlib.redirect_stdout(io.StringIO()):
            assert main(command_line(solver, work / solver)) == 0
    Watchdog(work, str, 1.0, 0.0).close()


def use_writer(writer, real=h5py.get_config):
    h5py.get_config = real if writer == "parallel" else lambda: type("Config", (), {"mpi": False})


def build_library(folder):
    """The path of the library to preload."""
    source, library = Path(__file__).with_name("faults.c"), Path(folder, "faults.so")
    subprocess.run(["cc", "-shared", "-fPIC", "-O1", "-o", library, source, "-ldl"], check=True, timeout=120)
    return library


def saved_frames(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("frames/frame-*.h5")}


def assert_nothing_is_lost(folder, before, straight):
    """The frames saved `before` are untouched, and all are the uninterrupted run's."""
    now = saved_frames(folder)
    assert before.items() <= now.items(), "a saved frame was lost"
    assert not list(Path(folder).rglob("*.set-aside")), "an intact file was set aside"
    if now:
        run, straight = ts.open_run(folder), ts.open_run(straight)
        assert len(run) == len(now)
        for number in range(len(before), len(now)):
            assert_same_frame(run[number], straight[number])
    return now
