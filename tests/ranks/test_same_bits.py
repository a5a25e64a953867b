"""Many ranks against one, in the same job."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import arena, assert_exact_counts, assert_same_frame, assert_same_run, final_frame, small_case

import twoscale_mpi as ts
from twoscale_mpi.solvers.continuum.implicit import multigrid
from twoscale_mpi.solvers.particles import by_id
from twoscale_mpi.solvers.particles.neighbours import costs

pytestmark = pytest.mark.mpi
LINE = {"domain.dim": 1, "domain.L": 0.9, "continuum.cells": 90}


def compare_with_one_rank(case):
    frame = final_frame(case)
    if MPI.COMM_WORLD.rank == 0:
        assert_same_frame(frame, final_frame(case, comm=MPI.COMM_SELF))
        if frame.has_particles:
            assert_exact_counts(frame, case)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"time.end": 8.0}, id="plain"),
        pytest.param(LINE | {"domain.density": 500}, id="1d"),
        pytest.param({"domain.L": [0.22, 0.9]}, id="thin slabs, and R_l half the box"),
        pytest.param({"domain.density": None, "domain.N": 2, "time.end": 8.0}, id="empty ranks"),
        pytest.param(
            {"domain.L": [3.0, 0.3], "domain.density": 500, "time.dt": 300.0, "time.end": 3000.0, "output.every": None},
            id="long jumps",
        ),
        pytest.param(
            {"initial.kind": "pulse", "initial.width": 0.05, "model.g_min": 0.5, "time.end": 14.0}, id="moving slabs"
        ),
    ],
)
def test_particles(changes):
    compare_with_one_rank(small_case(changes))


@pytest.mark.parametrize("lifetime", [1, 64])
@pytest.mark.parametrize("changes", [{}, LINE | {"domain.density": 700, "model.b": 4e-3, "model.c": 3e-3}])
def test_particles_on_skins(monkeypatch, lifetime, changes):
    monkeypatch.setattr(costs, "best_list_lifetime", lambda *_: lifetime)
    compare_with_one_rank(small_case({"time.end": 12.0, "model.a": 0.6} | changes))


def test_particles_on_the_slabs_edges(team, shared):
    edges = np.linspace(0, 0.7, team.size + 1)[:-1]
    x = np.concatenate([edges, edges + 0.11, edges - 0.11, np.nextafter(edges, -1)]) % 0.7 % 0.7
    team.on_root(lambda: np.savetxt(shared / "edges.csv", np.column_stack([x, 0 * x]), "%.17g", ","))
    compare_with_one_rank(small_case({"initial.kind": "file", "initial.path": shared / "edges.csv", "time.end": 0}))


def test_a_users_g_above_one_carries_particles_further(team, shared):
    team.on_root(lambda: (shared / "g.py").write_text("def g(u): return 1e4 if u > 0.9 else 0.5"))
    compare_with_one_rank(
        small_case({"model.response": f"{shared}/g.py:g", "domain.L": [4.0, 0.3], "domain.density": 400})
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"time.end": 30.0},
        {"continuum.integrator": "euler"},
        {"continuum.cells": [11, 2]},
        LINE,
        {"initial.kind": "pulse", "initial.width": 0.3},
    ],
)
def test_continuum(changes):
    compare_with_one_rank(small_case({"solver": "continuum"} | changes))


@pytest.mark.parametrize("rows_per_rank", [9, 12, 15, 20])
def test_continuum_by_skewed_passes(team, rows_per_rank):
    """The steps have from 2 to about 50 stages, and the first rank's slab is the thinnest."""
    cells = [rows_per_rank * team.size + team.size // 2, 600]
    compare_with_one_rank(small_case({"solver": "continuum", "continuum.cells": cells, "time.end": 3.0}))


@pytest.mark.usefixtures("always_implicit")
@pytest.mark.parametrize(
    "changes",
    [
        {"continuum.cells": [151, 133], "time.end": 0.3},
        {"continuum.cells": [9, 1300], "time.end": 0.1},
        {"time.end": 30.0},
    ],
    ids=["levels on slabs", "slabs thinner than their halos", "plain"],
)
def test_continuum_by_implicit_steps(changes, monkeypatch):
    # Small grids then have several shared levels. The level at which a cycle may end must still be replicated.
    monkeypatch.setattr(multigrid, "_MAX_REPLICATED_CELLS", 300)
    monkeypatch.setattr(multigrid, "_MAX_CELLS_OF_LAST_LEVEL", 100)
    loose = {"solver": "continuum", "continuum.tolerance": 1e-2, "output.every": None, "output.times": []}
    compare_with_one_rank(small_case(loose | changes))


WALLS_AND_KERNELS = {
    "arena": {"domain.region": arena(corner=(-3.1, 700.2))},
    "arena and cone": {"domain.region": arena(), "model.kernel": "cone"},
    "channel and bump": {"domain.walls": [False, True], "model.kernel": "bump"},
    "walled line and own kernel": LINE | {"domain.walls": True, "domain.density": 500, "model.kernel": lambda s: 2 - s},
}


@pytest.mark.parametrize("name", ["arena and cone", "channel and bump", "walled line and own kernel"])
@pytest.mark.parametrize(
    "method", [{}, {"particles.integrator": "jumps", "particles.strips": 4}], ids=["steps", "jumps"]
)
def test_particles_with_walls_and_kernels(name, method):
    compare_with_one_rank(small_case(WALLS_AND_KERNELS[name] | method | {"time.end": 7.0 if not method else 1.0}))


@pytest.mark.parametrize("name", ["arena and cone", "walled line and own kernel"])
def test_the_continuum_with_walls_and_kernels(name):
    compare_with_one_rank(small_case(WALLS_AND_KERNELS[name] | {"solver": "continuum", "time.end": 4.0}))


@pytest.mark.usefixtures("always_implicit")
@pytest.mark.parametrize("name", ["arena and cone", "channel and bump"])
def test_implicit_steps_with_walls(name):
    loose = {"solver": "continuum", "continuum.tolerance": 1e-2, "output.every": None, "time.end": 0.5}
    compare_with_one_rank(small_case(WALLS_AND_KERNELS[name] | loose))


@pytest.mark.parametrize("name", ["arena", "channel and bump"])
def test_an_arena_is_stored_resumed_and_measured_alike(team, shared, solver, name):
    changes = WALLS_AND_KERNELS[name] | {"solver": solver, "output.clusters": True, "output.every": 5.0}
    final_frame(small_case(changes | {"time.end": 5.0}), out=shared / "many")
    final_frame(small_case(changes | {"time.end": 10.0}), out=shared / "many", resume=True)
    if team.is_root:
        final_frame(small_case(changes | {"time.end": 10.0}), out=shared / "one", comm=MPI.COMM_SELF)
        assert_same_run(shared / "many", shared / "one")


def test_seeding_particles_and_continuum_from_each_other(team, shared, solver):
    final_frame(small_case({"solver": "particles" if solver == "continuum" else "continuum"}), out=shared)
    compare_with_one_rank(small_case({"solver": solver, "initial.kind": "file", "initial.path": shared}))


@pytest.mark.parametrize("is_parallel", [True, False])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"domain.density": None, "domain.N": 2},
        {"solver": "continuum"},
        {"solver": "continuum", "continuum.cells": [11, 2]},
    ],
    ids=["particles", "few particles", "continuum", "continuum with idlers"],
)
def test_stored_runs_with_a_resume_on_fewer_ranks(team, shared, monkeypatch, is_parallel, changes):
    if is_parallel and not h5py.get_config().mpi:
        pytest.skip("this h5py is serial")
    monkeypatch.setattr(h5py, "get_config", lambda: type("Config", (), {"mpi": is_parallel}))
    final_frame(small_case(changes | {"time.end": 1.0}), out=shared / "many")
    with h5py.File(shared / "many/trajectory.h5") as file:
        assert ("mpio" in file["parameters"].attrs["writer"]) == is_parallel
    half = team.split(team.rank % 2)
    if team.rank % 2 == 0:
        final_frame(small_case(changes), out=shared / "many", comm=half.comm, resume=True)
    half.free()
    if team.is_root:
        final_frame(small_case(changes), out=shared / "one", comm=MPI.COMM_SELF)
        assert_same_run(shared / "many", shared / "one")


def test_observables_measured_in_batches(team, shared, monkeypatch):
    if team.is_root:
        final_frame(small_case({}), out=shared / "one", comm=MPI.COMM_SELF)
    monkeypatch.setattr(by_id, "_MIN_PARTICLES_PER_RANK_FOR_BATCHES", 1)
    final_frame(small_case({}), out=shared / "many")
    if team.is_root:
        assert_same_run(shared / "many", shared / "one")


def test_a_drawn_seed_is_shared(team):
    assert len(set(team.gather(ts.Simulation(small_case({"seed": None})).case.seed))) == 1


def test_the_callers_own_messages_are_left_alone(team):
    inbox = bytearray(4)
    waiting = MPI.COMM_WORLD.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    final_frame(small_case({"time.end": 0.2}))
    MPI.COMM_WORLD.Send(b"mine", (team.rank + 1) % team.size)
    waiting.Wait()
    assert inbox == b"mine"
