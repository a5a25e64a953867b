"""One run of a hundred million particles on two ranks: stopped by its wall-clock limit, resumed, analysed and drawn.

It needs about 13 GB of memory and 16 GB of disk. The folder is kept if $TWOSCALE_KEEP names one.
"""

import json
import os
import tempfile
import time
from pathlib import Path

import twoscale_mpi as ts
from benchmarks.timing import Table
from benchmarks.whole_jobs import in_a_job, particle_settings, run_words

_PARTICLES = 1e8
_END_TIME = 3.0
_WALLTIME = "2m"


def _last_job(folder: str) -> dict:
    return json.loads(Path(folder, "run.json").read_text())["jobs"][-1]


def hundred_million() -> Table:
    yield "1e8 particles on 2 ranks", "seconds", "bytes per particle", "outcome"
    with tempfile.TemporaryDirectory() as temporary:
        folder = os.environ.get("TWOSCALE_KEEP", temporary)
        run = run_words(particle_settings(_PARTICLES, _END_TIME), folder)
        commands = {
            "`run --walltime`": [*run, f"--walltime={_WALLTIME}"],
            "`run --resume`, with its picture": run,
            "`analyze`": ["analyze", folder],
        }
        last_step = 0
        for name, words in commands.items():
            started = time.perf_counter()
            peaks = in_a_job(2, "peak", *words)
            seconds = time.perf_counter() - started
            job = _last_job(folder)
            outcome = f"{len(ts.open_run(folder))} frames"
            if job["last_step"] > last_step:
                phases = job["phases"]
                stepping = sum(spread["mean"] for phase, spread in phases.items() if phase not in ("output", "observe"))
                nanoseconds = 1e9 * stepping / (job["last_step"] - last_step) / _PARTICLES
                ending = f"stopped by {job['stopped_by']}" if job["stopped_by"] else "finished"
                outcome = f"{ending} at step {job['last_step']}; {nanoseconds:.0f} ns a particle and step"
                last_step = job["last_step"]
            yield name, f"{seconds:.0f}", f"{sum(peaks) / _PARTICLES:.0f}", outcome
