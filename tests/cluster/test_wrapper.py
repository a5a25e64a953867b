"""run/twoscale and the choice of a launcher, from the outside. Fakes stand for the MPIs of `run/mpi-tests`."""

import re
import signal
import sys
from pathlib import Path

import pytest
from launching import ENDLESS, assert_stops_cleanly, first_on_path, script
from support import ROOT, execute, finish, flags, started, twoscale, wait_for

from twoscale_mpi.locks import is_locked
from twoscale_mpi.parallel.launcher import launcher_command

pytestmark = pytest.mark.skipif(Path(sys.prefix) != ROOT / ".venv", reason="the scripts manage the checkout's .venv")
HYDRA = '[[ $1 == --version ]] && echo "HYDRA build details:"'


@pytest.fixture
def real():
    """The launcher that the fakes hand the work to."""
    launcher = launcher_command(2)[0][0]
    if Path(launcher).parent == Path(sys.executable).parent or "Open" not in execute([launcher, "--version"]).stdout:
        pytest.skip("the fakes are made for an Open MPI on the PATH")
    return launcher


def fake_launchers(folder, body):
    for name in ("mpiexec", "mpirun"):
        script(folder / "bin" / name, body)
    return first_on_path(folder / "bin")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_term_reach_the_ranks_as_a_request_to_stop(tmp_path, number):
    assert_stops_cleanly(ROOT, tmp_path, number)


def test_an_mpirun_that_is_a_script_as_intels_is_does_not_get_the_signal(tmp_path, real):
    script(tmp_path / "bin/mpirun", f'{real} "$@"; exit $?')
    (tmp_path / "bin/mpiexec").symlink_to(real)
    assert_stops_cleanly(ROOT, tmp_path / "run", signal.SIGTERM, first_on_path(tmp_path / "bin"))


def test_open_mpi_5_is_given_no_flag_that_it_lacks(tmp_path, real):
    env = fake_launchers(
        tmp_path,
        f"""[[ $1 != --version ]] || exec echo "mpirun (Open MPI) 5.0.7"
        [[ " $* " != *" --quiet "* ]] || exit 213
        touch {tmp_path}/used; exec {real} "$@" """,
    )
    # The library says that it is version 5 too, so that this launcher is chosen.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, mpi4py\n"
        "if sys.argv == ['-c']:\n"
        "    mpi4py.rc.initialize = False\n"
        "    from mpi4py import MPI\n"
        "    MPI.Get_library_version = lambda: 'Open MPI v5.0.7'"
    )
    execute([ROOT / "run/twoscale", "-n", 2, "run", *flags()], env=env | {"PYTHONPATH": tmp_path}, cwd=tmp_path)
    assert (tmp_path / "used").exists()


def test_the_status_is_the_runs_and_not_the_launchers(tmp_path, real):
    env = fake_launchers(tmp_path, f'[[ $1 != --version ]] || exec {real} "$1"; {real} "$@"; exit 9')
    env |= {"TWOSCALE_STATUS_FILE": tmp_path / "status"}
    words = ["run", *flags({"time.end": 12.0}), "--walltime", "0.001s"]
    execute([ROOT / "run/twoscale", "-n", 2, *words], env=env, cwd=tmp_path, expect=75)
    assert (tmp_path / "status").read_text() == "75\n"


def test_a_signal_that_the_launcher_drops_is_sent_again_and_is_no_success(tmp_path, real):
    env = fake_launchers(
        tmp_path,
        f"""[[ $1 != --version ]] || exec {real} "$1"
        trap 'trap "exit 0" USR1' USR1
        touch {tmp_path}/started; while true; do sleep 0.1; done""",
    )
    with started([ROOT / "run/twoscale", "-n", 2], env=env) as process:
        wait_for((tmp_path / "started").exists, process)
        process.terminate()
        assert finish(process, 30).returncode == 143


@pytest.mark.usefixtures("real")
def test_a_launcher_of_another_mpi_is_passed_over_and_the_doctor_names_both(tmp_path):
    env = fake_launchers(tmp_path, HYDRA)
    assert "2 ranks" in execute([ROOT / "run/twoscale", "-n", 2, "run", *flags()], env=env, cwd=tmp_path).stderr
    found = twoscale("doctor", env=env, expect=1).stdout
    assert re.search(r"FAULT launcher .*/bin/mpiexec belongs to MPICH, but mpi4py loads Open MPI .*\(/.*libmpi", found)


@pytest.mark.usefixtures("real")
def test_the_doctor_gives_the_launchers_own_reason(tmp_path):
    env = fake_launchers(tmp_path, 'echo "no slots are free" >&2; exit 1')
    assert "no slots are free" in twoscale("doctor", env=env, expect=1).stdout


@pytest.mark.usefixtures("real")
def test_the_doctor_sees_an_h5py_of_another_mpi(tmp_path):
    (tmp_path / "h5py").mkdir()
    (tmp_path / "h5py/__init__.py").write_text(
        "from types import SimpleNamespace as S\n"
        "__version__, version, get_config = '3', S(hdf5_version='1'), lambda: S(mpi=True)"
    )
    build = ["cc", "-shared", "-xc", "/dev/null", "-xnone", "-Wl,--no-as-needed", "-o"]
    execute([*build, tmp_path / "libmpich.so.12"])
    execute([*build, tmp_path / "h5py/defs.so", tmp_path / "libmpich.so.12"])
    found = twoscale("doctor", env={"PYTHONPATH": tmp_path}, expect=1).stdout
    assert f"FAULT parallel HDF5  its HDF5 loads {tmp_path}/libmpich.so.12, but mpi4py loads Open MPI" in found


def test_killing_the_script_frees_the_folder(tmp_path):
    with started([ROOT / "run/twoscale", "-n", 2, "run", *ENDLESS, "--out", tmp_path]) as process:
        wait_for((tmp_path / "frames/frame-000001.h5").exists, process)
        assert is_locked(tmp_path / ".lock")
        process.kill()
        finish(process)  # returns once the ranks, which share its pipes, are gone
    assert not is_locked(tmp_path / ".lock")
