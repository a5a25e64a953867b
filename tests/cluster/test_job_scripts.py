"""slurm/production.sbatch with a fake srun. `run/slurm-tests` has the real one."""

import sys

import pytest
from launching import first_on_path, script
from support import ROOT, execute, flags


@pytest.mark.parametrize(
    ("words", "of_srun", "status"),
    [(["--walltime", "0.001s"], 143, 75), ([], 143, 0), (["--set", "model.Rs=1"], 2, 2), (["--help"], 0, 1)],
    ids=["stopped", "finished", "refused", "never ran"],
)
def test_the_job_requeues_on_what_the_run_recorded(tmp_path, words, of_srun, status):
    (tmp_path / "slurm").symlink_to(ROOT / "slurm")
    script(tmp_path / ".venv/bin/python", f'exec {sys.executable} "$@"')
    script(tmp_path / "bin/srun", f'while [[ $1 == -* ]]; do echo "srun $1"; shift; done; "$@"; exit {of_srun}')
    script(tmp_path / "bin/scontrol", 'echo "scontrol $*"')
    env = first_on_path(tmp_path / "bin") | {"TWOSCALE_ROOT": tmp_path, "SLURM_JOB_ID": "7"}
    job = ["bash", ROOT / "slurm/production.sbatch", *flags({"time.end": 12.0}), "--out", "run", *words]
    said = execute(job, env=env, cwd=tmp_path, expect=status).stdout
    assert "srun --kill-on-bad-exit=1" in said
    assert ("scontrol requeue 7" in said) == (status == 75)
    assert not list(tmp_path.glob(".twoscale-status*"))
