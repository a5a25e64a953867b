"""SIGKILL at random moments, in jobs that spend most of their time writing."""

import random
import time

import pytest
from support import PROGRAM, arena, assert_same_run, flags, kill_all, small_case, started, twoscale, wait_for

import twoscale_mpi as ts

METHODS = {
    "steps": {},
    "jumps": {"particles.integrator": "jumps", "particles.strips": 4},
    "continuum": {"solver": "continuum"},
}
# An origin far from 0 rounds the positions that a frame shows, so a resume must not rely on those.
IN_AN_ARENA = {"domain.region": arena(corner=(5e5, 4e6), gap=1e-4), "model.kernel": "cone"}
METHODS |= {f"{name} in an arena with the cone": changes | IN_AN_ARENA for name, changes in METHODS.items()}


@pytest.mark.parametrize(
    ("method", "kills"),
    [
        *((method, 4) for method in ("steps", "jumps", "continuum", "steps in an arena with the cone")),
        *(pytest.param(method, 8 if "arena" in method else 60, marks=pytest.mark.slow) for method in METHODS),
    ],
)
def test_kills_lose_nothing(tmp_path, method, kills):
    changes = METHODS[method] | {"time.end": 6.0 * kills, "output.every": 0.5, "output.observe_every": 0.2}
    folder, chance = tmp_path / "killed", random.Random(kills)
    line = ["run", *flags(changes | {"output.checkpoint_seconds": 0.01}), "--out", folder, "--resume"]
    finished, during_writes = {}, 0
    for kill in range(kills):
        ranks = kill % 3 + 1
        with started([*PROGRAM, *line], ranks) as process:
            while f"{ranks} rank" not in (said := process.stderr.readline()):
                assert said, "the job ended before it started"
            if kill % 5:  # the others may strike before the job has saved anything
                wait_for((folder / f"frames/frame-{len(finished):06d}.h5").exists, process)
            time.sleep(chance.uniform(0, 0.06))
            deadline = time.monotonic() + 60
            while kill % 2 and not any(folder.glob("*/.*.unfinished")):
                assert time.monotonic() < deadline
            assert process.poll() is None
            kill_all(process)
        during_writes += any(folder.rglob(".*.unfinished"))
        now = {path: path.read_bytes() for path in folder.glob("frames/frame-*.h5")}
        assert finished.items() <= now.items()
        assert len(ts.open_run(folder)) == len(now)
        finished = now
    assert during_writes >= kills // 4
    assert len(finished) >= kills // 2
    print(f"{kills} kills, {during_writes} of them during a write, {len(finished)} frames by then")
    twoscale(*line)
    ts.Simulation(small_case(changes), tmp_path / "straight").run()
    assert_same_run(folder, tmp_path / "straight")
