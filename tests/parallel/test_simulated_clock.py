"""The simulated clock of the benchmarks, on a job whose duration with a core for each rank is known exactly."""

import json
import shutil
import subprocess
import sys

import pytest
from support import ROOT, execute

# Each rank burns a known amount of its own CPU time, so the result does not depend on the machine's load.
JOB = """
import json, time
import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD

def compute(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass

def duration(action):
    comm.Barrier()
    began = MPI.Wtime()
    action()
    comm.Barrier()
    return MPI.Wtime() - began

def relay():
    token = np.zeros(1)
    if comm.rank > 0:
        comm.Recv(token, comm.rank - 1)
    compute(0.1)
    if comm.rank + 1 < comm.size:
        MPI.Request.Waitall([comm.Isend(token, comm.rank + 1)])

def large_message():
    if comm.rank < 2:
        start = comm.Irecv if comm.rank else comm.Isend
        MPI.Request.Waitall([start(message, 1 - comm.rank)])

message = np.ones(250_000_000 if comm.rank < 2 else 0, np.uint8)
found = {
    "side by side": duration(lambda: compute(0.1)),
    "uneven": duration(lambda: compute(0.1 * comm.rank)),
    "relay": duration(relay),
    "asleep": duration(lambda: time.sleep(0.2)),
    "large message": duration(large_message),
}
if comm.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.skipif(not shutil.which("mpicc"), reason="there is no MPI compiler")
def test_the_clock_follows_the_longest_chain_of_work_and_messages(tmp_path):
    library = tmp_path / "clock.so"
    source = ROOT / "benchmarks/simulated_clock.c"
    subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True, timeout=60)
    printed = execute(["env", f"LD_PRELOAD={library}", sys.executable, "-c", JOB], ranks=4).stdout
    expected = {"side by side": 0.1, "uneven": 0.3, "relay": 0.4, "asleep": 0.0, "large message": 0.05}
    assert json.loads(printed) == pytest.approx(expected, abs=0.02)
