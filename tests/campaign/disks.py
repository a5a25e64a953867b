"""Each file operation of a run and of a resume fails in turn, with each error, on each of two ranks.

One job takes many cases in a row. A failure inside a collective call aborts that job, and the next case starts a
new one.
"""

import contextlib
import ctypes
import errno
import functools
import hashlib
import io
import itertools
import json
import multiprocessing
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from support import assert_same_run, small_case, started

import twoscale_mpi as ts
from campaign import common
from campaign.fork_server import serving
from twoscale_mpi.errors import this_host

ERRORS = ("ENOSPC", "EDQUOT", "ESTALE", "EIO")
_SECONDS_FOR_A_CASE = 90
_CASES_IN_A_BATCH = 200
# The first shortens the wait for a call that is stuck with no known cause, and the second that for an abort.
_ENVIRONMENT = {"TWOSCALE_WRITE_TIMEOUT": "40", "OMPI_MCA_odls_base_sigkill_timeout": "0"}


def run_campaign(work, share=1.0, seed=1, jobs=3):
    """Tries this share of the cases, in so many jobs at once. Returns a count of how they ended, and the faults."""
    (work / "verified").mkdir()
    for solver in common.SOLVERS:
        common.finish_alone(solver, work / f"{solver}-straight")
        halfway = ts.Simulation(small_case(common.settings(solver)), work / f"{solver}-resume")
        assert not halfway.run(walltime=1e-9)
    tally, faults, done = Counter(), [], 0
    with (
        serving(common.build_library(work)) as stub,
        ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool,
    ):
        cases = _all_cases(work, stub, chance := random.Random(seed))
        cases = [case for case in cases if chance.random() < share]
        count = max(len(cases) // _CASES_IN_A_BATCH, jobs)
        batches = [cases[start::count] for start in range(count)]
        for batch, outcomes in zip(batches, pool.map(functools.partial(_outcomes, work, stub), batches), strict=True):
            for case, found in zip(batch, outcomes, strict=True):
                try:
                    tally[_judge(case, found)] += 1
                    tally[f"{found['struck'].partition(' ')[0]} on rank {case['rank']}"] += 1
                except AssertionError as error:
                    faults.append(f"{case}: {found['struck']}: {error}")
                    print(faults[-1], flush=True)
            done += len(batch)
            print(f"{done:,} of {len(cases):,} cases", file=sys.stderr, flush=True)
    return tally, faults


def _all_cases(work, stub, chance):
    kinds = [
        dict(zip(("solver", "writer", "job"), kind, strict=True))
        for kind in itertools.product(common.SOLVERS, common.WRITERS, ("run", "resume"))
    ]
    harmless = [kind | {"rank": -1, "index": -1, "error": "EIO", "lasts": False} for kind in kinds]
    return [
        kind | {"rank": rank, "index": index, "error": error, "lasts": chance.random() < 0.5}
        for kind, found in zip(kinds, _outcomes(work, stub, harmless), strict=True)
        for rank, count in enumerate(found["operations"])
        for index in range(count)
        for error in ERRORS
    ]


def _judge(case, found):
    said = found["said"]
    assert found["struck"], "the fault never struck"
    assert not found["wrong"], found["wrong"]
    assert "Traceback" not in said, said
    assert found["status"] in (0, 1), f"status {found['status']}: {said}"
    messages = [line for line in said.splitlines() if "twoscale: error" in line]
    assert len(messages) == found["status"], said
    if not messages:
        assert not found["is_aborted"], said
        return "finished all the same"
    assert f"host {this_host()}" in messages[0], messages[0]
    has_cause = os.strerror(getattr(errno, case["error"])) in messages[0]
    if not found["is_aborted"]:
        assert has_cause, messages[0]
        return "stopped with the cause"
    assert case["writer"] == "parallel", said
    # While it creates a file, MPI makes other calls after the one that failed, and those can overwrite its errno.
    assert has_cause or found["struck"].startswith("open") or "Unable to create file" in messages[0], messages[0]
    return "aborted with the cause" if has_cause else "aborted, and MPI hid the cause"


def _outcomes(work, stub, cases):
    """What came of each case, from as many jobs as it takes."""
    outcomes = []
    with tempfile.TemporaryDirectory(dir=work) as name:
        place = Path(name)
        while len(outcomes) < len(cases):
            (place / "cases.json").write_text(json.dumps(cases[len(outcomes) :]))
            finished, status = _run_a_job([*stub, f"{__name__}:work_through", work, place], place)
            outcomes += finished
            log = (place / "job.log").read_text(errors="replace")
            if len(outcomes) == len(cases):
                assert status == 0, log[-3000:]
                break
            said = "".join(path.read_text(errors="replace") for path in sorted(place.glob("rank-*.log")))
            wrong = "it hung" if status is None else _loss_in(place / "watched/run", cases[len(outcomes)], work, 1)
            struck = said.partition("fault: ")[2].partition("\n")[0]
            outcomes.append({"struck": struck, "wrong": wrong, "said": said, "status": status, "is_aborted": True})
    return outcomes


def _run_a_job(command, place):
    """Returns the outcomes that it reported, and its status; or None for that if it hung."""
    outcomes, report = [], place / "outcomes.jsonl"
    report.write_text("")
    with (
        open(place / "job.log", "w") as log,
        started(command, 2, _ENVIRONMENT, stdout=log, stderr=subprocess.STDOUT) as process,
        open(report) as lines,
    ):
        deadline, line, status = time.monotonic() + _SECONDS_FOR_A_CASE, "", None
        while True:
            line += lines.readline()
            if line.endswith("\n"):
                outcomes.append(json.loads(line))
                deadline, line = time.monotonic() + _SECONDS_FOR_A_CASE, ""
            elif status is not None or time.monotonic() > deadline:
                return outcomes, status
            else:
                time.sleep(0.05)
                status = process.poll()


def _state_of(folder):
    """All that a resume can depend on. Most cases leave one that an earlier case has left, and passed with."""
    state = hashlib.sha256()
    for path in sorted(path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"):
        content = b"" if ".unfinished" in path.name else path.read_bytes()
        if path.name == "run.json":
            content = re.sub(rb'"(started|id|min|mean|max)": .*', b"", content)
        state.update(
            re.sub(r"\w+\.unfinished", "", str(path.relative_to(folder))).encode() + hashlib.sha256(content).digest()
        )
    return state.hexdigest()


def _loss_in(folder, case, work, status, **options):
    """Says what is wrong with the folder that a case has left, or with its resume; None if nothing is."""
    solver = case["solver"]
    verified = work / "verified" / f"{solver}-{case['job']}-{status}-{_state_of(folder)}"
    if verified.exists():
        return None
    straight = work / f"{solver}-straight"
    before = common.saved_frames(work / f"{solver}-resume") if case["job"] == "resume" else {}
    try:
        saved = common.assert_nothing_is_lost(folder, before, straight)
        if status:
            common.finish_alone(solver, folder, **options)
        assert saved.items() <= common.saved_frames(folder).items(), "a saved frame was lost"
        assert_same_run(folder, straight)
    except Exception as error:
        return repr(error)
    verified.touch()
    return None


def work_through(work, place):
    """One rank of a job."""
    from matplotlib.figure import Figure
    from mpi4py import MPI

    from twoscale_mpi.cli import main

    # Drawing would take most of the time. The picture's data is still read, and its file written.
    Figure.savefig = lambda _, path, **__: Path(path).write_bytes(bytes(20_000))
    comm, library = MPI.COMM_WORLD, ctypes.CDLL(None)
    library.what_failed.restype = ctypes.c_char_p
    work, place = Path(work), Path(place)
    folder = place / "watched/run"
    for case in json.loads((place / "cases.json").read_text()):
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
            folder.parent.mkdir(exist_ok=True)
            if case["job"] == "resume":
                shutil.copytree(work / f"{case['solver']}-resume", folder, symlinks=True)
        common.use_writer(case["writer"])
        comm.Barrier()
        with open(place / f"rank-{comm.rank}.log", "w") as log:  # The launcher would mix this case with the last.
            os.dup2(log.fileno(), 2)
        index = case["index"] if comm.rank == case["rank"] else -1
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
            library.arm(bytes(folder), ctypes.c_long(index), getattr(errno, case["error"]), case["lasts"])
            status = main(common.command_line(case["solver"], folder))
            operations = library.disarm()
        everyone = comm.gather((status, said.getvalue(), operations, library.what_failed().decode()))
        if comm.rank == 0:
            statuses, said, operations, struck = zip(*everyone, strict=True)
            wrong = f"the statuses are {statuses}" if statuses != (status, status) else None
            wrong = wrong or _loss_in(folder, case, work, status, comm=MPI.COMM_SELF)
            found = {"said": "".join(said), "operations": operations, "struck": "".join(struck), "wrong": wrong}
            with open(place / "outcomes.jsonl", "a") as report:
                print(json.dumps(found | {"status": status, "is_aborted": False}), file=report)
