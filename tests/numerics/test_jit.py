import sys

import pytest
from support import execute

from twoscale_mpi.numerics import jit

USE_A_KERNEL = (
    "from twoscale_mpi.parallel.launch import world; from twoscale_mpi.model import response as r; team = world();"
    "assert r.Response('tanh')(0.5) == 0.5; compiled = int(team.sum(len(r._tanh.stats.cache_misses)));"
    "team.is_root and print(compiled)"
)


@pytest.mark.parametrize("ranks", [3, pytest.param(64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_writable", [True, False])
def test_one_rank_compiles_for_all_on_a_cold_or_unwritable_cache(tmp_path, ranks, is_writable):
    (tmp_path / "file").touch()  # nobody, not even root, can make a folder inside a file
    place = str(tmp_path / ("cache" if is_writable else "file"))
    env = {"NUMBA_CACHE_DIR": place, "XDG_CACHE_HOME": place, "TMPDIR": str(tmp_path)}
    assert execute([sys.executable, "-c", USE_A_KERNEL], ranks, env=env).stdout.strip() == "1"


def test_kernels_work_with_nowhere_to_cache(monkeypatch):
    monkeypatch.setattr(jit, "cache_root", lambda: None)
    assert jit.kernel(lambda x: x + 1)(1) == 2


def test_an_edit_to_a_callee_changes_the_cache_folder(tmp_path):
    def folder_for(source):
        (tmp_path / "callee.py").write_text(f"from twoscale_mpi.numerics.jit import helper\n{source}")
        return jit._fingerprint.__wrapped__(tmp_path)

    assert folder_for("a = 1") == folder_for("a = 1") != folder_for("a = 2")
