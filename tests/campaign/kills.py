"""SIGKILL at random times, in jobs that spend most of theirs writing. Each job resumes what the last one left."""

import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time
from collections import Counter

from support import TIME_OUT, assert_same_run, finish, small_case, started

import twoscale_mpi as ts
from campaign import common
from campaign.fork_server import serving
from twoscale_mpi.cli import main

_BUSY = {"time.end": 6.0, "output.every": 0.25, "output.observe_every": 0.1, "output.checkpoint_seconds": 0.005}


def run_campaign(work, kills, share_on_two_ranks=0.2, seed=1):
    """Returns a count of the kills by kind. Anything wrong raises."""
    with serving(common.build_library(work)) as stub:
        return _run_campaign(work, stub, kills, share_on_two_ranks, random.Random(seed))


def _run_campaign(work, stub, kills, share_on_two_ranks, chance):
    tally = Counter()
    for number, solver in enumerate(common.SOLVERS):
        straight, folder = work / f"{solver}-straight", work / f"{solver}-killed"
        common.finish_alone(solver, straight, _BUSY)
        began = time.monotonic()
        common.finish_alone(solver, work / f"{solver}-timed", _BUSY)
        longest_life, saved = (time.monotonic() - began) / 3, {}
        for _ in range(number, kills, len(common.SOLVERS)):
            is_on_two, is_killed = chance.random() < share_on_two_ranks, False
            while not is_killed:
                line, life = common.command_line(solver, folder, _BUSY), chance.uniform(0, longest_life)
                if is_on_two:
                    writer, victim = chance.choice(common.WRITERS), chance.choice(["rank 0", "rank 1", "both ranks"])
                    kind, is_killed = f"{victim}, {writer} writer", _kill_two_ranks(stub, line, life, writer, victim)
                else:
                    kind, is_killed = "one rank", _kill_one_rank(line, life, work / "job.log")
                saved = common.assert_nothing_is_lost(folder, saved, straight)
                if is_killed:
                    tally.update([kind, *["during a write"] * any(folder.rglob(".*.unfinished"))])
                if len(saved) == len(common.saved_frames(straight)):
                    _finish(solver, folder, straight, tally)
                    saved = {}
        _finish(solver, folder, straight, tally)
    return tally


def _finish(solver, folder, straight, tally):
    common.finish_alone(solver, folder, _BUSY)
    assert_same_run(folder, straight)
    shutil.rmtree(folder)
    tally["runs resumed to their end"] += 1


def _kill_one_rank(line, life, log):
    def job():
        with open(log, "w") as file, contextlib.redirect_stdout(file), contextlib.redirect_stderr(file):
            sys.exit(main(line))

    process = multiprocessing.get_context("fork").Process(target=job)  # a fork spares the imports
    process.start()
    process.join(life)
    process.kill()
    process.join(TIME_OUT)
    assert process.exitcode in (0, -signal.SIGKILL), log.read_text()
    return process.exitcode != 0


def _kill_two_ranks(stub, line, life, writer, victim):
    with started([*stub, f"{__name__}:be_a_rank", writer, *line], 2) as process:
        ranks = process.stdout.readline().split()
        assert ranks, finish(process).stderr
        time.sleep(life)
        for rank in ranks if victim == "both ranks" else [ranks[int(victim[-1])]]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(rank), signal.SIGKILL)
        result = finish(process, 60)
    assert "Traceback" not in result.stderr, result.stderr
    assert "twoscale: error" not in result.stderr, result.stderr
    return result.returncode != 0 and "picture:" not in result.stdout


def be_a_rank(writer, *line):
    from mpi4py import MPI

    common.use_writer(writer)
    for solver in common.SOLVERS:  # This loads the kernels that only ranks use, so that the job's time goes to files.
        ts.Simulation(small_case(common.settings(solver))).run()
    if processes := MPI.COMM_WORLD.gather(os.getpid()):
        print(*processes, flush=True)
    return main(line)
