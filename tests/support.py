"""What the tests share: slow and obvious twins of the kernels, and ways to start the program."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import shapely

import twoscale_mpi as ts
from twoscale_mpi.domain.periodic import PeriodicBox
from twoscale_mpi.parallel.launcher import launcher_command
from twoscale_mpi.state.distributed import DistributedFrame, Provenance
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.state.source import Arrays

ROOT = Path(__file__).parent.parent
TIME_OUT = 300
PROGRAM = [sys.executable, "-m", "twoscale_mpi"]
# Neither the paper's parameters nor a square box. It forms clusters by t = 5.
SMALL = {
    "seed": 7,
    "model.D0": 5e-4,
    "model.a": 0.9,
    "model.b": 1.5e-3,
    "model.c": 1.2e-3,
    "model.R_s": 0.06,
    "model.R_l": 0.11,
    "domain.L": [0.7, 0.5],
    "domain.density": 2000,
    "time.end": 2.0,
    "time.dt": 0.05,
    "continuum.cells": [60, 45],
    "output.every": 1.0,
}


def small_case(changes=None):
    return ts.load_case("spots", small_settings(changes))


def small_settings(changes):
    settings = SMALL | (changes or {})
    return settings | {"domain.L": None} if settings.get("domain.region") is not None else settings


def arena(gap=1e-7, corner=(0.0, 0.0)):
    """A disc of diameter 0.6 as WKT, with a square hole, and a slanted partition of this thickness part of the way."""
    x, y = corner
    partition = shapely.LineString([(x + 0.2, y - 0.1), (x + 0.27, y + 0.41)]).buffer(gap / 2, cap_style="flat")
    disc = shapely.Point(x + 0.3, y + 0.3).buffer(0.3, quad_segs=12)
    shape = disc.difference(shapely.box(x + 0.38, y + 0.3, x + 0.46, y + 0.37)).difference(partition)
    return shapely.to_wkt(shape, rounding_precision=-1)


def flags(changes=None):
    """The small case, as command-line words."""
    settings = {key: value for key, value in small_settings(changes).items() if value is not None}
    return ["spots", *(word for key, value in settings.items() for word in ("--set", f"{key}={value}"))]


def final_frame(case, **options):
    with ts.Simulation(case, **options) as simulation:
        simulation.run()
        return simulation.frame()


def frame_of(box, R_s=0.05, **arrays):
    """Returns a frame like a simulation's if it is given a mobility, and else like a user's own data."""
    provenance = None if "mobility" in arrays else Provenance()
    return Frame(DistributedFrame(Arrays(arrays), PeriodicBox(tuple(box)), R_s, provenance=provenance))


def domain_of(frame):
    return distributed(frame).domain


def columns_of(frame):
    return list(distributed(frame).shapes)


def brute_counts(positions, box, radius):
    offsets = positions[:, None] - positions[None, :]
    offsets -= np.array(box) * np.round(offsets / box)
    return (np.square(offsets).sum(axis=2) <= radius * radius).sum(axis=1)


def periods_of(frame):
    """The sides of a frame's box, with a huge one along each axis that has walls."""
    return np.where(domain_of(frame).periodic_axes, frame.box, 1e30)


def assert_exact_counts(frame, case):
    own = 0 if case.model.count_self else 1
    for counts, radius in ((frame.n_short, case.model.R_s), (frame.n_long, case.model.R_l)):
        np.testing.assert_array_equal(counts, brute_counts(frame.positions, periods_of(frame), radius) - own)


def assert_same_frame(first, second):
    assert (first.time, first.step) == (second.time, second.step)
    for name in columns_of(first):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


def assert_same_summary(first, second, rtol):
    assert first == {
        key: pytest.approx(one, rel=rtol) if isinstance(one, float) else one for key, one in second.items()
    }


def assert_same_run(first, second):
    first, second = ts.open_run(first), ts.open_run(second)
    np.testing.assert_array_equal(first.times, second.times)
    for one, other in zip(first, second, strict=True):
        assert_same_frame(one, other)
    for name, values in first.observables.items():
        np.testing.assert_allclose(values, second.observables[name], rtol=1e-7, atol=1e-12, err_msg=name)


@contextlib.contextmanager
def started(command, ranks=1, env=None, **options):
    """A process in a session of its own, all of which is killed when the block ends."""
    launcher, environment = launcher_command(ranks) if ranks > 1 else ([], dict(os.environ))
    environment |= {"OMPI_MCA_hwloc_base_binding_policy": "none", "OMPI_MCA_mpi_yield_when_idle": "1"}
    environment |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # more ranks than cores crawl unless waiting ones yield
    environment |= {"OMPI_MCA_pml": "ob1"}  # the search for a fast network takes most of a small job's time
    environment |= {"OMPI_MCA_btl": "^tcp,ofi,openib,uct", "OMPI_MCA_oob_tcp_if_include": "lo"} | (env or {})
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = [*launcher, *map(str, command)]
    with subprocess.Popen(words, env=environment, start_new_session=True, **pipes | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_all(process)


def descendants(pid):
    children = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, task.read_text().split())
    return [one for child in children for one in (child, *descendants(child))]


def kill_all(process):
    for pid in [*descendants(process.pid), process.pid]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def finish(process, time_out=TIME_OUT):
    out, err = process.communicate(timeout=time_out)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_for(condition, process):
    deadline = time.monotonic() + TIME_OUT
    while not condition():
        assert process.poll() is None, finish(process).stderr
        assert time.monotonic() < deadline
        time.sleep(0.02)


def execute(command, ranks=1, expect=0, time_out=TIME_OUT, **options):
    with started(command, ranks, **options) as process:
        result = finish(process, time_out)
    assert expect in (None, result.returncode), f"{result.stdout}{result.stderr}"
    return result


def twoscale(*words, **options):
    """The command, in new processes."""
    return execute([*PROGRAM, *words], **options)


def require(is_present, what):
    """An outside program may be absent on a user's machine, but never in CI."""
    if not is_present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
