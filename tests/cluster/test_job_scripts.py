"""slurm/production.sbatch with a fake srun. `run/slurm-tests` has the real one."""

import re
import shutil
import sys
import tomllib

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


@pytest.mark.parametrize("names", ["slurm/*", "run/install"])
def test_no_script_expands_an_empty_array_in_the_way_that_bash_4_2_refuses(names):
    """Under `set -u`, bash before 4.4 takes "${name[@]}" of an empty array for an unbound variable."""
    text = "".join(path.read_text() for path in ROOT.glob(names))
    for name in re.findall(r"(\w+)=\(\)", text):
        is_counted_first = f"${{#{name}[@]}}" in text
        assert is_counted_first or not re.search(rf'(?<!\+)"\$\{{{name}\[@\]\}}"', text), name


@pytest.mark.parametrize(("options", "passed"), [("", ""), ("--account='a b' -N1", "--account=a b|-N1|")])
def test_submit_passes_the_sites_options_on(tmp_path, options, passed):
    site = shutil.copytree(ROOT / "slurm", tmp_path / "slurm") / "site.sh"
    site.write_text(site.read_text().replace("SBATCH_OPTIONS=()", f"SBATCH_OPTIONS=({options})"))
    script(tmp_path / "bin/sbatch", 'printf "%s|" "$@"')
    assert execute([tmp_path / "slurm/submit", "job"], env=first_on_path(tmp_path / "bin")).stdout == f"{passed}job|"


def test_the_package_claims_only_linux():
    classifiers = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["classifiers"]
    assert [one for one in classifiers if "Operating System" in one] == ["Operating System :: POSIX :: Linux"]
