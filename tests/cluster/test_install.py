"""What run/install asks of pip, with fakes in place of Python and the site. `run/mpi-tests` builds for real."""

import shutil
import subprocess
import sys

import pytest
from launching import first_on_path, script
from support import ROOT, execute

PYTHON = """
case "$1 $2" in
    "-m venv") [[ $3 != --clear ]] || rm -rf "$4"/*; mkdir -p "${{!#}}/bin"; cp "$0" "${{!#}}/bin/python" ;;
    "-m pip") echo "${{*:3}} | MPICC=$MPICC HDF5=$HDF5_DIR$HDF5_LIBDIR $LDFLAGS" >>{folder}/pip.log ;;
    *purelib*) echo {folder}/.venv ;;
    *) exec {python} "$@" ;;
esac
"""


@pytest.fixture
def install(tmp_path):
    """Runs the installer in a checkout of its own. Returns what it said, and pip's commands by their last word."""
    shutil.copytree(ROOT / "run", tmp_path / "run")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    python = script(tmp_path / "python", PYTHON.format(folder=tmp_path, python=sys.executable))
    script(tmp_path / "tools/apt-get", f"touch {tmp_path}/apt-ran; exit 1")

    def run(*folders, expect=0, **variables):
        (tmp_path / "pip.log").write_text("")
        env = first_on_path(*folders, tmp_path / "tools") | {"PYTHON": python} | variables
        said = execute([tmp_path / "run/install"], env=env, expect=expect).stderr
        assert not (tmp_path / "apt-ran").exists()
        lines = (tmp_path / "pip.log").read_text().splitlines()
        return said, {line.partition(" |")[0].split()[-1]: line for line in lines}

    return run


@pytest.fixture
def site(tmp_path):
    site = tmp_path / "site"
    script(site / "mpi/bin/mpicc", f"""echo 'cc -L"{site}/mpi/lib/release" -lmpi'""")
    script(site / "mpi/lib/release/libmpi.so.12", "")
    script(site / "hdf5/include/H5pubconf.h", "#define H5_HAVE_PARALLEL 1")
    script(site / "fftw/include/fftw3.h", "")
    script(site / "fftw/lib64/libfftw3.so", "")
    return site


def add_runtime(prefix):
    return script(prefix / "bin/mpiexec", ""), script(prefix / "lib/libmpi.so.12", "")


def test_everything_is_built_against_a_sites_libraries_and_remembers_them(install, site):
    _, pip = install(site / "mpi/bin", HDF5_ROOT=site / "hdf5", FFTW_ROOT=site / "fftw")
    assert "--no-binary=mpi4py " in pip["mpi4py"]
    assert f"MPICC={site}/mpi/bin/mpicc" in pip["mpi4py"]
    assert f"-rpath,{site}/mpi/lib/release" in pip["mpi4py"]
    assert f"-rpath,{site}/hdf5/lib:{site}/mpi/lib/release" in pip["h5py"]
    assert f"-rpath,{site}/fftw/lib64" in pip["mpi4py-fft"]
    assert install(site / "mpi/bin") == ("", {})


def test_a_missing_hdf5_is_named_and_used_once_it_is_there(install, site):
    said, pip = install(site / "mpi/bin")
    assert "missing: parallel HDF5 (or set HDF5_DIR)" in said
    assert "--only-binary" in pip["h5py"]
    assert install(site / "mpi/bin") == ("", {})
    _, pip = install(site / "mpi/bin", HDF5_DIR=site / "hdf5")
    assert list(pip) == ["h5py"]
    assert f"HDF5={site}/hdf5/lib " in pip["h5py"]


def test_an_hdf5_of_another_mpi_is_refused(install, site):
    (site / "hdf5/lib").mkdir()
    build = ["cc", "-shared", "-xc", "/dev/null", "-xnone", "-Wl,--no-as-needed", "-o"]
    subprocess.run([*build, site / "other.so", "-Wl,-soname,libmpi.so.40"], check=True)
    subprocess.run([*build, site / "hdf5/lib/libhdf5.so", site / "other.so"], check=True)
    said, pip = install(site / "mpi/bin", HDF5_DIR=site / "hdf5", expect=1)
    assert "needs libmpi.so.40" in said
    assert "h5py" not in pip


def test_h5py_follows_an_mpi_that_pip_adds_and_removes(install, site, tmp_path):
    install(site / "mpi/bin", HDF5_DIR=site / "hdf5")
    files = [*add_runtime(tmp_path / ".venv"), script(tmp_path / ".venv/bin/mpicc", "")]
    _, pip = install(tmp_path / ".venv/bin", site / "mpi/bin", HDF5_DIR=site / "hdf5")  # activated
    assert set(pip) == {"mpi4py", "h5py"}
    assert not any("--no-binary" in line for line in pip.values())
    for path in files:
        path.unlink()
    _, pip = install(site / "mpi/bin", HDF5_DIR=site / "hdf5")
    assert all("--no-binary" in pip[name] for name in ("mpi4py", "h5py"))


def test_a_venv_made_to_hold_an_mpi_is_kept(install, tmp_path):
    files = add_runtime(tmp_path / ".venv")
    assert "--only-binary" in install()[1]["h5py"]
    assert all(path.exists() for path in files)


def test_an_mpi_on_the_path_with_no_mpicc_is_the_one_that_mpi4py_loads(install, tmp_path):
    launcher, library = add_runtime(tmp_path / "intel")
    assert "--only-binary" in install(launcher.parent)[1]["h5py"]
    show = f"import os, site; site.addsitedir('{tmp_path}/.venv'); print(os.environ['MPI4PY_LIBMPI'])"
    assert execute([sys.executable, "-c", show]).stdout == f"{library}\n"


def test_a_build_that_failed_is_done_again(install, site, tmp_path):
    python = tmp_path / "python"
    python.write_text(python.read_text().replace("case", '[[ ${!#} != "${BROKEN:-}" ]] || exit 1\ncase', 1))
    install(site / "mpi/bin", BROKEN="mpi4py-fft", expect=1)
    assert "mpi4py-fft" in install(site / "mpi/bin")[1]
