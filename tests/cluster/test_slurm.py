"""The scripts in slurm/ under real daemons. `run/slurm-tests` gives them a private network."""

import csv
import os
import pty
import re
import shlex
import shutil
import signal
import socket
import subprocess
import time

import pytest
from launching import ENDLESS, rank_1_leaves_late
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
KillOnBadExit={kill}
KillWait=10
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


@pytest.fixture(scope="module", autouse=True, params=[0, 1], ids=["KillOnBadExit=0", "KillOnBadExit=1"])
def _slurm(request, tmp_path_factory):
    assert execute(["ip", "-o", "link", "show", "up"]).stdout.count("\n") == 1, "start these with run/slurm-tests"
    assert socket.gethostname() == "localhost"
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder, kill=request.param))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with started(["slurmctld", "-D"], **quiet), started(["slurmd", "-D"], **quiet):
        until(lambda: "idle" in execute(["sinfo"], expect=None).stdout, 60)
        yield


@pytest.fixture(autouse=True)
def _leave_no_job(_slurm):
    yield
    for job in execute(["squeue", "-h", "-o", "%A"]).stdout.split():
        execute(["scancel", job], expect=None)
    until(lambda: not execute(["squeue", "-h"]).stdout, 90)


def submit(folder, *words, scripts=ROOT / "slurm", env=None):
    words = [scripts / word if str(word).endswith(".sbatch") else word for word in words]
    return execute([scripts / "submit", "--parsable", *words], cwd=folder, env=env).stdout.strip()


def intel_mpi():
    """The environment in which this checkout's Python loads the MPI that run/slurm-tests has fetched."""
    prefix = ROOT / "build/slurm-tests"
    (packages,) = prefix.glob("lib/*/site-packages")
    return {
        "PYTHONPATH": str(packages),
        "MPI4PY_LIBMPI": str(prefix / "lib/libmpi.so.12"),
        "I_MPI_FABRICS": "shm",
    }


def site_with(plugin, folder, env=None):
    """What `submit` needs, for a site that has edited site.sh to use this plugin of srun's."""
    shutil.copytree(ROOT / "slurm", folder / "slurm")
    (folder / ".venv").symlink_to(ROOT / ".venv")
    site = folder / "slurm/site.sh"
    site.write_text(site.read_text().replace("--mpi=pmix", f"--mpi={plugin}"))
    mine, others = intel_mpi() if plugin == "pmi2" else {}, env or {}
    path = os.pathsep.join(one["PYTHONPATH"] for one in (mine, others) if "PYTHONPATH" in one)
    return {"scripts": folder / "slurm", "env": mine | others | {"PYTHONPATH": path}}


def start_endless(folder, plugin, env=None):
    job = submit(folder, "--ntasks=2", "production.sbatch", *ENDLESS, "--out", "run", **site_with(plugin, folder, env))
    frame = folder / "run/frames/frame-000001.h5"
    until(lambda: frame.exists() or not execute(["squeue", "-h"]).stdout, 180)
    assert frame.exists(), (folder / f"slurm-{job}.out").read_text()
    return job


def outcome(job, seconds=600):
    """Waits for the job, or all of an array. Returns the states, and the number of requeues."""

    def is_over():
        for line in execute(["squeue", "-h", "-r", "-t", "PD", "-o", "%i %r"]).stdout.splitlines():
            if line.endswith("BeginTime"):
                time.sleep(6)  # a requeued job waits two minutes; a node refuses one whose last step is still there
                execute(["scontrol", "update", f"JobId={line.split()[0]}", "StartTime=now"], expect=None)
        return not execute(["squeue", "-h"]).stdout

    until(is_over, seconds)
    about = execute(["scontrol", "show", "job", job]).stdout
    return set(re.findall(r"JobState=(\w+)", about)), sum(map(int, re.findall(r"Restarts=(\d+)", about)))


REQUEUED = {
    "steps": {"time.end": 12000.0},
    "jumps": {"particles.integrator": "jumps", "particles.strips": 4, "model.g_min": 0.05, "time.end": 2000.0},
    "continuum": {"solver": "continuum", "continuum.integrator": "euler", "time.end": 2000.0},
}


@pytest.mark.parametrize(("method", "limit"), [("steps", "2"), ("jumps", "60"), ("continuum", "60")])
def test_a_signalled_job_requeues_and_ends_with_the_uninterrupted_result(tmp_path, method, limit):
    """With a limit of 2 minutes, SLURM sends the script's own warning signal at its first look; else we do."""
    changes = REQUEUED[method] | {"output.every": None}
    job = submit(tmp_path, "--ntasks=2", f"--time={limit}", "production.sbatch", *flags(changes), "--out", "run")
    if method != "steps":
        until((tmp_path / "run/frames/frame-000002.h5").exists)
        execute(["scancel", "--signal=USR1", job])
    states, requeues = outcome(job)
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert (states, requeues >= 1) == ({"COMPLETED"}, True), log
    assert all(text in log for text in ("stopped by SIGUSR1", "resuming at", "2 ranks", "collectively"))
    ts.Simulation(small_case(changes), tmp_path / "straight").run()
    assert_same_run(tmp_path / "run", tmp_path / "straight")


@pytest.mark.parametrize("plugin", ["pmix", "pmi2"])
def test_a_job_requeues_though_a_rank_leaves_late(tmp_path, plugin):
    job = start_endless(tmp_path, plugin, rank_1_leaves_late(tmp_path))
    execute(["scancel", "--signal=USR1", job])
    until(lambda: "RUNNING" not in execute(["squeue", "-h", "-o", "%T"]).stdout, 60)
    assert "Restarts=1" in execute(["scontrol", "show", "job", job]).stdout, (tmp_path / f"slurm-{job}.out").read_text()
    assert not list(tmp_path.glob(".twoscale-status*"))


@pytest.mark.parametrize("plugin", ["pmix", "pmi2"])
def test_a_killed_rank_ends_the_job(tmp_path, plugin):
    job = start_endless(tmp_path, plugin)
    tasks = [line.split() for line in execute(["scontrol", "listpids", f"{job}.0"]).stdout.splitlines()]
    (rank_1,) = (int(task[0]) for task in tasks if task[-1] == "1")
    os.kill(rank_1, signal.SIGKILL)
    assert outcome(job, 60) == ({"FAILED"}, 0)


def test_a_cancelled_job_stays_cancelled(tmp_path):
    job = start_endless(tmp_path, "pmix")
    execute(["scancel", job])
    assert outcome(job, 60) == ({"CANCELLED"}, 0)
    assert not list(tmp_path.glob(".twoscale-status*"))


@pytest.mark.parametrize("plugin", ["pmix", "none"])
def test_a_command_in_an_interactive_shell_of_two_tasks(tmp_path, plugin):
    command = shlex.join(["timeout", "-s", "KILL", "60", str(ROOT / ".venv/bin/twoscale"), "run", *flags()])
    typed = (
        f"{command} --out refused >refused.log 2>&1; echo $? >statuses\n"
        f"TWOSCALE_NO_MPI=1 {command} --out alone >alone.log 2>&1; echo $? >>statuses; exit\n"
    )
    keyboard, terminal = pty.openpty()
    shell = ["srun", f"--mpi={plugin}", "-n", 2, "--pty", "bash", "--norc"]
    with open(keyboard, "r+b", 0) as ours, open(terminal, "r+b", 0) as its:
        os.set_blocking(keyboard, False)
        with started(shell, cwd=tmp_path, stdin=its, stdout=its, stderr=its, env={"PS1": "ready>"}) as process:
            until(lambda: b"ready>" in (ours.read() or b""), 60)
            ours.write(typed.encode())
            until(lambda: (ours.read(), process.poll() is not None)[1], 180)
    refusal = (tmp_path / "refused.log").read_text()
    assert (tmp_path / "statuses").read_text().split() == ["1", "0"], refusal
    assert refusal.count("TWOSCALE_NO_MPI=1") == 1
    assert not (tmp_path / "refused").exists()
    assert "1 rank" in (tmp_path / "alone.log").read_text()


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
