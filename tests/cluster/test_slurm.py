"""The scripts in slurm/ under real daemons. `run/slurm-tests` gives them a private network."""

import csv
import os
import re
import socket
import subprocess
import time

import pytest
from support import ROOT, assert_same_run, execute, flags, small_case, started

import twoscale_mpi as ts
from twoscale_mpi.case.writing import to_toml

pytestmark = pytest.mark.slurm
SETTINGS = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/control.pid
SlurmdPidFile={folder}/node.pid
SlurmctldLogFile={folder}/control.log
SlurmdLogFile={folder}/node.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=localhost Default=YES State=UP
"""


def until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, execute(["squeue"]).stdout
        time.sleep(0.5)
    return found


@pytest.fixture(scope="module", autouse=True)
def _slurm(tmp_path_factory):
    assert execute(["ip", "-o", "link", "show", "up"]).stdout.count("\n") == 1, "start these with run/slurm-tests"
    assert socket.gethostname() == "localhost"
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with started(["slurmctld", "-D"], **quiet), started(["slurmd", "-D"], **quiet):
        until(lambda: "idle" in execute(["sinfo"], expect=None).stdout, 60)
        yield


def submit(folder, *words):
    words = [ROOT / "slurm" / word if str(word).endswith(".sbatch") else word for word in words]
    return execute([ROOT / "slurm/submit", "--parsable", *words], cwd=folder).stdout.strip()


def outcome(job):
    """Waits for the job, or all of an array. Returns the states, and the number of requeues."""

    def is_over():
        for line in execute(["squeue", "-h", "-r", "-t", "PD", "-o", "%i %r"]).stdout.splitlines():
            if line.endswith("BeginTime"):
                time.sleep(2)  # a requeued job waits two minutes; a node refuses one that is back within a second
                execute(["scontrol", "update", f"JobId={line.split()[0]}", "StartTime=now"], expect=None)
        return not execute(["squeue", "-h"]).stdout

    until(is_over)
    about = execute(["scontrol", "show", "job", job]).stdout
    return set(re.findall(r"JobState=(\w+)", about)), sum(map(int, re.findall(r"Restarts=(\d+)", about)))


@pytest.mark.parametrize(("solver", "limit"), [("particles", "2"), ("continuum", "60")])
def test_a_signalled_job_requeues_and_ends_with_the_uninterrupted_result(tmp_path, solver, limit):
    """With a limit of 2 minutes, SLURM sends the script's own warning signal at its first look; else we do."""
    changes = {"solver": solver, "output.every": None, "continuum.integrator": "euler"}
    changes["time.end"] = 12000.0 if solver == "particles" else 2000.0
    job = submit(tmp_path, "--ntasks=2", f"--time={limit}", "production.sbatch", *flags(changes), "--out", "run")
    if solver == "continuum":
        until((tmp_path / "run/frames/frame-000002.h5").exists)
        execute(["scancel", "--signal=USR1", job])
    states, requeues = outcome(job)
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert (states, requeues >= 1) == ({"COMPLETED"}, True), log
    assert all(text in log for text in ("stopped by SIGUSR1", "resuming at", "2 ranks"))
    ts.Simulation(small_case(changes), tmp_path / "straight").run()
    assert_same_run(tmp_path / "run", tmp_path / "straight")


def test_a_sweep_array(tmp_path):
    (tmp_path / "grid.toml").write_text(to_toml(small_case()) + "[sweep]\nmodel.b = [5e-4, 1.5e-3]\nseed = [1, 2]")
    job = submit(tmp_path, "--array=1-3", "sweep.sbatch", "grid.toml", "--out", "all")
    assert outcome(job) == ({"COMPLETED"}, 0)
    with open(tmp_path / "all/summary.csv") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["finished"] * 4
    ts.Simulation(small_case({"seed": 2}), tmp_path / "alone").run()
    assert_same_run(tmp_path / "alone", tmp_path / "all/b=0.0015,seed=2")


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_scaling_jobs(tmp_path, kind):
    job = submit(
        tmp_path, "--ntasks=2", f"{kind}-scaling.sbatch", "--particles", "2e4", "--cells", "128", "--steps", "3"
    )
    assert outcome(job) == ({"COMPLETED"}, 0), (tmp_path / f"slurm-{job}.out").read_text()
    with open(tmp_path / f"runs/{kind}-scaling-{job}/scaling.csv") as file:
        assert [(row["kind"], row["ranks"]) for row in csv.DictReader(file)] == [(kind, "1"), (kind, "2")] * 2


def test_srun_without_a_process_manager_is_caught(tmp_path):
    result = execute(
        ["srun", "--mpi=none", "-n", "2", ROOT / ".venv/bin/twoscale", "run", "spots"], cwd=tmp_path, expect=None
    )
    assert result.returncode
    assert not (tmp_path / "runs").exists()
    # Open MPI aborts by itself, with its own advice; MPICH starts lone ranks, and then ours is given.
    assert "pmix" in result.stderr.lower(), result.stderr
