"""How ranks start and end, and what must stay bounded when there are thousands."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from support import execute, flags, small_case, twoscale

from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.parallel import launch
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers


def test_mpi_starts_at_the_least_thread_level():
    script = (
        "from twoscale_mpi.parallel.launch import world; world()\n"
        "from mpi4py import MPI; assert MPI.Query_thread() == MPI.THREAD_FUNNELED"
    )
    execute([sys.executable, "-c", script], 2)


@pytest.mark.quick
@pytest.mark.parametrize("rank", [0, 4095])
def test_a_lone_failure_among_thousands_of_ranks_ends_the_job_soon(monkeypatch, rank):
    clock, ended = [0.0], []
    pending = SimpleNamespace(Test=lambda: False, Free=lambda: None)
    comm = SimpleNamespace(rank=rank, size=4096, Abort=ended.append, Iprobe=lambda *_: False)
    comm.Isend = comm.Irecv = lambda *_: pending
    mpi = SimpleNamespace(COMM_WORLD=comm, ANY_SOURCE=-1, Status=object, Is_initialized=lambda: True, Is_finalized=bool)
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", mpi)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))
    from twoscale_mpi.cli import end_job

    end_job(lambda *_: ended.append("reported"), 1)
    assert ended == ["reported", 1]
    assert clock[0] < 5


@pytest.mark.quick
def test_the_timers_spread_moves_nothing_that_grows_with_the_ranks(monkeypatch):
    team, timers = Team(), Timers()
    team.size = 4096
    monkeypatch.setattr(team, "_allreduce", lambda values, how: np.multiply(values, 4096 if how == "SUM" else 1))
    monkeypatch.setattr(team, "broadcast", lambda value, rank=0: value)
    monkeypatch.setattr(team, "gather", lambda _: pytest.fail("gathered from every rank"))
    timers.seconds["move"] = 2.0
    assert timers.statistics(team) == {"move": {"min": 2.0, "mean": 2.0, "max": 2.0}}


def test_some_ranks_failing_give_one_message_with_the_host():
    script = (
        "from twoscale_mpi.parallel.launch import world; team = world()\n"
        "if team.rank in (1, 2, 4): raise ValueError('only here')\n"
        "team.sum(1)"
    )
    stderr = execute([sys.executable, "-c", script], 5, expect=1).stderr
    assert stderr.count("ValueError: only here") == 1
    assert f"on host {os.uname().nodename}, rank " in stderr


def test_a_shell_of_srun_is_told_how_to_do_without_mpi(tmp_path):
    with subprocess.Popen(["bash"], stdin=subprocess.PIPE) as shell:
        step = {
            "SLURM_STEP_NUM_TASKS": "2",
            "SLURM_PROCID": "0",
            "SLURM_PTY_PORT": "1",
            "SLURM_TASK_PID": str(shell.pid),
        }
        assert "TWOSCALE_NO_MPI=1" in twoscale("run", *flags(), env=step, expect=1, cwd=tmp_path).stderr
        assert "1 rank" in twoscale("run", *flags(), env=step | {"TWOSCALE_NO_MPI": "1"}, cwd=tmp_path).stderr


def test_ranks_do_not_each_run_alone_because_mpi_was_turned_off(tmp_path):
    result = twoscale("run", *flags(), ranks=2, env={launch.NO_MPI: "1"}, expect=2, cwd=tmp_path)
    assert result.stderr.count("Unset it") == 1
    assert not list(tmp_path.iterdir())


def test_a_sweeps_runs_must_fit_in_memory_side_by_side(tmp_path):
    case = small_case({"domain.density": 1e7, "time.end": 0.0, "model.R_s": 1e-3, "model.R_l": 2e-3})  # 0.3 GB
    (tmp_path / "grid.toml").write_text(to_toml(case) + "[sweep]\nseed = [1, 2]")
    script = (
        "import sys; from twoscale_mpi import cli; from twoscale_mpi.parallel import memory\n"
        "memory.memory_limit = lambda _: 5e8\n"
        "sys.exit(cli.main(['sweep', 'grid.toml']))"
    )
    stderr = execute([sys.executable, "-c", script], 2, expect=2, cwd=tmp_path).stderr
    assert stderr.count("of memory on a node that offers 500 MB") == 1


def test_an_error_of_one_rank_in_a_sweeps_group_ends_the_job(tmp_path):
    (tmp_path / "grid.toml").write_text(to_toml(small_case()) + "[sweep]\nseed = [1, 2]")
    script = (
        "import sys, twoscale_mpi as ts; from twoscale_mpi import cli\n"
        "from twoscale_mpi.solvers.particles.brownian import solver\n"
        "from twoscale_mpi.parallel.launch import launched_rank\n"
        "def fail(*_): raise ts.RunError('too many here')\n"
        "if launched_rank(): solver._move = fail\n"
        "sys.exit(cli.main(['sweep', 'grid.toml', '--ranks-per-run', '2']))"
    )
    assert execute([sys.executable, "-c", script], 2, expect=1, cwd=tmp_path, time_out=90).stderr.count("too many") == 1
