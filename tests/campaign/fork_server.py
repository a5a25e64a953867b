"""Starts MPI jobs in a fraction of a second, for the thousands of cases that end their job.

A server does the imports and loads the kernels once. Each process that the launcher starts is only a stub: it hands
its environment and streams to the server, which forks the real rank. Each of the two ends when the other does.
"""

import contextlib
import fcntl
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

from support import ROOT, started

_STUB = """
import json, os, socket, sys
link = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
link.connect(sys.argv[1])
socket.send_fds(link, [json.dumps([dict(os.environ), sys.argv[2:]]).encode()], [1, 2])
status = int(link.recv(16))
os.kill(os.getpid(), -status) if status < 0 else os._exit(status)
"""


@contextlib.contextmanager
def serving(library):
    """Gives the start of a rank's command, to be followed by "module:function" and its arguments."""
    environment = {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "OPENBLAS_NUM_THREADS": "1",
        "LD_PRELOAD": str(library),
    }
    with tempfile.TemporaryDirectory() as folder:
        address = f"{folder}/socket"
        with started([sys.executable, "-m", __name__, address], env=environment, stderr=subprocess.STDOUT) as server:
            said = []
            while (line := server.stdout.readline()) not in ("ready\n", ""):
                said.append(line)
            assert line, "".join(said)
            yield [sys.executable, "-I", "-S", "-c", _STUB, address]


def _serve(address):
    from campaign import common

    common.warm_up(Path(address).parent)
    assert "mpi4py.MPI" not in sys.modules, "a process that has started MPI cannot fork a rank"
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen(64)
        print("ready", flush=True)
        while True:
            with listener.accept()[0] as link:
                if not os.fork():
                    _supervise(link)


def _supervise(link):
    """Tells the stub how its rank ended."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        request, streams, *_ = socket.recv_fds(link, 2**17, 2)
        if not (rank := os.fork()):
            _be_a_rank(link, streams, *json.loads(request))
        status = os.waitstatus_to_exitcode(os.waitpid(rank, 0)[1])
        link.send(str(status).encode())
    finally:
        os._exit(0)


def _be_a_rank(link, streams, environment, words):
    # The stub's end raises SIGIO here, which ends even a process that is stuck inside a library.
    fcntl.fcntl(link, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(link, fcntl.F_SETFL, os.O_ASYNC)
    for number, stream in enumerate(streams, 1):
        os.dup2(stream, number)
    os.environ.update(environment)
    status = 1
    try:
        status = pkgutil.resolve_name(words[0])(*words[1:]) or 0
        sys.modules["mpi4py.MPI"].Finalize()
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


if __name__ == "__main__":
    _serve(sys.argv[1])
