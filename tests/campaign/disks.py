"""Each file operation of a run and of a resume fails in turn, with each error, on each of two ranks.

One job takes many cases in a row. Where a case ends that job, as the program may, the next case starts a new one.
"""

import contextlib
import ctypes
import errno
import hashlib
import io
import itertools
import json
import os
import random
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from support import ROOT, assert_same_run, small_case, started

import twoscale_mpi as ts
from campaign import common
from twoscale_mpi.errors import this_host

ERRORS = ("ENOSPC", "EDQUOT", "ESTALE", "EIO")
_SECONDS_FOR_A_CASE = 90


def run_campaign(work, share=1.0, seed=1):
    """Tries this share of the cases. Returns a count of how they ended, and the faults found."""
    library, chance = common.build_library(work), random.Random(seed)
    for solver in common.SOLVERS:
        common.finish_alone(solver, work / f"{solver}-straight")
        halfway = ts.Simulation(small_case(common.settings(solver)), work / f"{solver}-resume")
        assert not halfway.run(walltime=1e-9)
    kinds = [
        dict(zip(("solver", "writer", "job"), kind, strict=True))
        for kind in itertools.product(common.SOLVERS, common.WRITERS, ("run", "resume"))
    ]
    harmless = [kind | {"rank": -1, "index": -1, "error": "EIO", "lasts": False} for kind in kinds]
    cases = [
        kind | {"rank": rank, "index": index, "error": error, "lasts": chance.random() < 0.5}
        for kind, found in zip(kinds, _outcomes(harmless, work, library), strict=True)
        for rank, count in enumerate(found["operations"])
        for index in range(count)
        for error in ERRORS
    ]
    cases = [case for case in cases if chance.random() < share]
    tally, faults = Counter(), []
    for case, found in zip(cases, _outcomes(cases, work, library), strict=True):
        try:
            tally[_judge(case, found)] += 1
            tally[f"{found['struck'].partition(' ')[0]} on rank {case['rank']}"] += 1
        except AssertionError as error:
            faults.append(f"{case}: {found['struck']}: {error}")
            print(faults[-1], flush=True)
    return tally, faults


def _judge(case, found):
    said = found["said"]
    assert found["struck"], "the fault never struck"
    assert not found["wrong"], found["wrong"]
    assert "Traceback" not in said, said
    assert found["status"] in (0, 1), f"status {found['status']}: {said}"
    messages = [line for line in said.splitlines() if "twoscale: error" in line]
    assert len(messages) == found["status"], said
    for message in messages:
        assert os.strerror(getattr(errno, case["error"])) in message, message
        assert f"host {this_host()}" in message, message
    return "stopped with the cause" if messages else "finished all the same"


def _outcomes(cases, work, library):
    """What came of each case, from as many jobs as it takes."""
    (work / "cases.json").write_text(json.dumps(cases))
    done, report = 0, work / "outcomes.jsonl"
    environment = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]), "OPENBLAS_NUM_THREADS": "1"}
    while done < len(cases):
        report.write_text("")
        job = ["env", f"LD_PRELOAD={library}", sys.executable, "-m", __name__, work, done]
        with (
            open(work / "job.log", "w") as log,
            started(job, 2, environment, stdout=log, stderr=subprocess.STDOUT) as process,
            open(report) as lines,
        ):
            deadline, line, is_over = time.monotonic() + _SECONDS_FOR_A_CASE, "", False
            while True:
                line += lines.readline()
                if line.endswith("\n"):
                    done, deadline = done + 1, time.monotonic() + _SECONDS_FOR_A_CASE
                    yield json.loads(line)
                    line = ""
                elif is_over or time.monotonic() > deadline:
                    break
                else:
                    is_over = process.poll() is not None
                    time.sleep(0.05)
        if done < len(cases):
            said = (work / "job.log").read_text()[-4000:]
            wrong = f"the job ended with status {process.returncode}: {said}" if is_over else "it hung"
            done += 1
            yield {"struck": "?", "wrong": wrong, "said": "", "status": None}
        else:
            assert process.returncode == 0, (work / "job.log").read_text()[-3000:]


def _state_of(folder):
    """All that a resume can depend on. Most cases leave one that an earlier case has left, and passed with."""
    state = hashlib.sha256()
    for path in sorted(path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"):
        content = b"" if ".unfinished" in path.name else path.read_bytes()
        if path.name == "run.json":
            content = re.sub(rb'"(started|id|min|mean|max)": .*', b"", content)
        state.update(re.sub(r"\w+\.unfinished", "", str(path)).encode() + hashlib.sha256(content).digest())
    return state.digest()


def _verify(solver, folder, before, straight, status):
    from mpi4py import MPI

    saved = common.assert_nothing_is_lost(folder, before, straight)
    if status:
        common.finish_alone(solver, folder, comm=MPI.COMM_SELF)
    assert saved.items() <= common.saved_frames(folder).items(), "a saved frame was lost"
    assert_same_run(folder, straight)


def _work_through(work, first):
    from matplotlib.figure import Figure
    from mpi4py import MPI

    from twoscale_mpi.cli import main

    # Drawing would take most of the time. The picture's data is still read, and its file written.
    Figure.savefig = lambda _, path, **__: Path(path).write_bytes(bytes(20_000))
    comm, library = MPI.COMM_WORLD, ctypes.CDLL(None)
    library.what_failed.restype = ctypes.c_char_p
    folder, verified = work / "watched" / "run", set()
    for case in json.loads((work / "cases.json").read_text())[first:]:
        solver = case["solver"]
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
            folder.parent.mkdir(exist_ok=True)
            if case["job"] == "resume":
                shutil.copytree(work / f"{solver}-resume", folder, symlinks=True)
        before = common.saved_frames(folder) if comm.rank == 0 else {}
        common.use_writer(case["writer"])
        comm.Barrier()
        index = case["index"] if comm.rank == case["rank"] else -1
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
            library.arm(bytes(folder), ctypes.c_long(index), getattr(errno, case["error"]), case["lasts"])
            status = main(common.command_line(solver, folder))
            operations = library.disarm()
        everyone = comm.gather((status, said.getvalue(), operations, library.what_failed().decode()))
        if comm.rank == 0:
            statuses, said, operations, struck = zip(*everyone, strict=True)
            found = {"said": "".join(said), "operations": operations, "struck": "".join(struck), "wrong": None}
            try:
                assert statuses == (status, status), statuses
                if (state := (solver, case["job"], status, _state_of(folder))) not in verified:
                    _verify(solver, folder, before, work / f"{solver}-straight", status)
                    verified.add(state)
            except Exception as error:
                found["wrong"] = repr(error)
            with open(work / "outcomes.jsonl", "a") as report:
                print(json.dumps(found | {"status": status}), file=report)


if __name__ == "__main__":
    _work_through(Path(sys.argv[1]), int(sys.argv[2]))
