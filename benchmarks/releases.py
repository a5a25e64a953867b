"""This code against an earlier commit's, in turns. Both are timed through the public interface, in new processes."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.timing import Table, seconds
from benchmarks.whole_jobs import launch_job
from twoscale_mpi.parallel.launcher import launcher_command

ROOT = Path(__file__).parents[1]
_TIME = """
import json, sys, time, twoscale_mpi as ts
preset, settings, start, end = json.loads(sys.argv[1])
running = ts.Simulation(ts.load_case(preset, {"seed": 1, "output.times": []} | settings))
running.run(start)
began = time.perf_counter()
running.run(end)
sys.stdout.write(f"{time.perf_counter() - began}\\n")
"""
_LAUNCH = """
import sys, tempfile, time
began = time.perf_counter()
from twoscale_mpi.cli import main
with tempfile.TemporaryDirectory() as folder:
    main(["run", "spots", "--set", "seed=1", "--set", "time.end=2", "--out", folder])
print(time.perf_counter() - began)
"""
_WORK = {
    "`homogeneous`, 1,000 steps": (1, _TIME, "homogeneous", {}, 1, 101),
    "`spots`, 2,000 steps from t = 200": (1, _TIME, "spots", {}, 200, 400),
    "1e6 particles, 12 steps, 2 ranks": (2, _TIME, "homogeneous", {"domain.L": 10}, 0.3, 1.5),
    "jumps of `spots` to t = 1e6": (1, _TIME, "spots", {"particles.integrator": "jumps"}, 1, 1e6),
    "continuum `spots` from t = 1e4 to 1e8": (1, _TIME, "spots", {"solver": "continuum"}, 1e4, 1e8),
    "continuum `spots` to t = 1000": (1, _TIME, "spots", {"solver": "continuum"}, 0.001, 1000),
    "continuum, 2048 x 2048 to t = 0.2, 2 ranks": (
        2,
        _TIME,
        "spots",
        {"solver": "continuum", "domain.L": 8},
        0.001,
        0.2,
    ),
    "`run` with its imports, 21 frames and a picture": (1, _LAUNCH),
}


@contextlib.contextmanager
def package_at(commit: str) -> Iterator[str]:
    """A temporary folder that holds the package as it was at this commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "twoscale_mpi"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def two_ranks_against_one_of_a_commit() -> Table:
    """The commit is $TWOSCALE_BASELINE; by default that of format version 3. A first, short turn compiles."""
    commit = os.environ.get("TWOSCALE_BASELINE", "7cf9f8e")
    yield "seconds, the fastest of 3", f"{commit}, 1 rank", "now, 1 rank", "now, 2 ranks", "first over last"
    with package_at(commit) as then, tempfile.TemporaryDirectory() as folder:

        def run_spots(tree: str | Path, ranks: int, end: float) -> float:
            words = ["run", "spots", "--set=seed=1", f"--set=time.end={end}", "--overwrite"]
            words += ["--out", f"{folder}/{Path(tree).name}"]
            return seconds(lambda: launch_job(ranks, "-m", "twoscale_mpi", *words, cwd=tree), 1)

        jobs = ((then, 1), (ROOT, 1), (ROOT, 2))
        turns = [[run_spots(tree, ranks, end) for tree, ranks in jobs] for end in (300, 3000, 3000, 3000)]
    old, one, two = np.min(turns[1:], axis=0)
    yield "`run spots` to t = 3000", f"{old:.1f}", f"{one:.1f}", f"{two:.1f}", f"{old / two:.2f}"


def against_a_commit() -> Table:
    """The commit is $TWOSCALE_BASELINE; by default that of format version 1."""
    commit = os.environ.get("TWOSCALE_BASELINE", "3facdb4")
    yield "seconds, the fastest of 4", commit, "now", "now over then"
    with package_at(commit) as then:
        for name, (ranks, script, *arguments) in _WORK.items():
            launcher, environment = launcher_command(ranks)
            command = [*(launcher if ranks > 1 else []), sys.executable, "-c", script, json.dumps(arguments)]
            printed = [
                subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True, timeout=600).stdout
                for _ in range(4)
                for tree in (then, ROOT)
            ]
            old, new = np.reshape([float(text.split()[-1]) for text in printed], (-1, 2)).min(axis=0)
            yield name, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}"
