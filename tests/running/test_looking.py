"""`Simulation.frames`, starts from arrays, and the plots and tables that a notebook uses.

A *look* is one time asked of `frames`. It must leave the run's own path, and its output, as they would have been.
"""

import signal
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import assert_same_frame, assert_same_run, columns_of, final_frame, small_case

import twoscale_mpi as ts
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.names import PICTURES
from twoscale_mpi.numerics.clock import Clock

METHODS = {
    "particles": {},
    "jumps": {"particles.integrator": "jumps", "particles.strips": 2},
    "jumps in one strip": {"particles.integrator": "jumps"},
    "adaptive": {"solver": "continuum"},
    "euler": {"solver": "continuum", "continuum.integrator": "euler"},
}
TIMES = [0, 1e-4, 0.31, 0.3101, 0.3101, 0.9, 1.0, 1.77, 2.0]


@pytest.fixture(params=METHODS)
def case(request):
    return small_case(
        METHODS[request.param] | {"output.observe_every": 0.4, "change": [{"time": 1.5, "model.b": 2e-3}]}
    )


def test_looking_saves_nothing_and_changes_nothing(case, tmp_path):
    final_frame(case, out=tmp_path / "straight")
    simulation = ts.Simulation(case, tmp_path / "watched")
    seen = list(simulation.frames(TIMES[:-1]))
    assert ts.open_run(tmp_path / "watched").times.tolist() == [0, 1]
    assert not list((tmp_path / "watched/checkpoints").iterdir())
    simulation.run()
    assert_same_run(tmp_path / "straight", tmp_path / "watched")
    for time, frame in zip(TIMES, seen, strict=False):
        assert_same_frame(frame, next(ts.Simulation(case).frames([time])))
        if case.has_jumps and time % 1:
            continue  # Stopping there would shorten a window, and so change its noise.
        stopped = ts.Simulation(case)
        stopped.run(time)
        assert_same_frame(frame, stopped.frame())


@pytest.mark.quick
def test_each_look_costs_only_a_few_extra_steps(monkeypatch):
    from twoscale_mpi.solvers.continuum.adaptive import AdaptiveIntegrator

    steps_taken = 0
    real_step = AdaptiveIntegrator.step

    def counted_step(*arguments):
        nonlocal steps_taken
        steps_taken += 1
        return real_step(*arguments)

    monkeypatch.setattr(AdaptiveIntegrator, "step", counted_step)
    case = small_case({"solver": "continuum", "output.times": [], "output.every": None})
    *_, last = ts.Simulation(case).frames(every=0.2)
    assert steps_taken <= last.step + 4 * 10  # Each of the 10 looks after t = 0 may cost 4 extra steps.


def test_a_checkpoint_during_looks_is_on_the_runs_own_path(case, tmp_path):
    final_frame(case, out=tmp_path / "straight")
    busy = ts.load_case(case, {"output.checkpoint_seconds": 1e-9})
    list(ts.Simulation(busy, tmp_path / "watched").frames([0.31, 0.77]))
    assert list((tmp_path / "watched/checkpoints").iterdir())
    final_frame(case, out=tmp_path / "watched", resume=True)
    assert_same_run(tmp_path / "straight", tmp_path / "watched")


def test_every_leaving_the_loop_and_looking_past_the_end(case, tmp_path):
    simulation = ts.Simulation(case, tmp_path / "watched")
    for frame in simulation.frames(every=0.25):
        if frame.time > 0.6:
            break
    assert simulation.time == 0.75
    assert [frame.time for frame in simulation.frames(every=0.75, until=3.3)] == [0.75, 1.5, 2.25, 3, 3.3]
    assert ts.open_run(tmp_path / "watched").times.tolist() == [0, 1, 2, 3]
    simulation.run(4)
    final_frame(ts.load_case(case, {"time.end": 4}), out=tmp_path / "straight")
    assert_same_run(tmp_path / "straight", tmp_path / "watched")


@pytest.mark.parametrize(("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, ts.RunError)])
def test_a_signal_ends_the_looks_and_the_run_can_go_on(case, monkeypatch, number, error):
    simulation = ts.Simulation(case)
    solver = simulation._loop.solver
    real_advance = solver.advance

    def advance_and_signal(*arguments, **options):
        real_advance(*arguments, **options)
        signal.raise_signal(number)

    monkeypatch.setattr(solver, "advance", advance_and_signal)
    with pytest.raises(error):
        list(simulation.frames([0.5, 1.9]))
    monkeypatch.undo()
    simulation.run()
    assert_same_frame(simulation.frame(), final_frame(case))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either times"),
        ({"times": [1], "every": 1}, "either times"),
        ({"times": 3}, "not a list"),
        ({"times": [2, 1.5]}, "must ascend"),
        ({"times": [0.5]}, "not before the present"),
        ({"times": [np.nan]}, "finite"),
        ({"every": 0}, "above 0"),
        ({"every": 1e-9}, "at most"),
    ],
)
@pytest.mark.quick
def test_bad_times_are_refused_at_the_call(arguments, message):
    simulation = ts.Simulation(small_case())
    simulation.run(1)
    with pytest.raises(ts.InputError, match=message):
        simulation.frames(**arguments)


@pytest.mark.quick
def test_a_solver_may_pass_time_without_a_step(tmp_path, monkeypatch):
    from twoscale_mpi.solvers.continuum.solver import ContinuumSolver

    monkeypatch.setattr(ContinuumSolver, "advance", lambda self, goal, _: setattr(self, "clock", Clock(goal.until)))
    case = small_case({"solver": "continuum", "output.observe_every": 0.5})
    assert not ts.Simulation(case, tmp_path).run(walltime=1e-9)
    simulation = ts.Simulation(case, tmp_path, resume=True)
    assert (simulation.time, simulation.frame().step) == (0.5, 0)
    simulation.run()
    assert ts.open_run(tmp_path).times.tolist() == [0, 1, 2]


@pytest.mark.quick
def test_arrays_and_frames_start_a_run(tmp_path, solver):
    first = final_frame(small_case({"solver": solver}))
    values = getattr(first, columns_of(first)[0])
    case = small_case({"solver": solver, "domain.density": 17, "continuum.cells": None})
    simulation = ts.Simulation(case, tmp_path, start=first)
    np.testing.assert_array_equal(getattr(simulation.frame(), columns_of(first)[0]), values)
    assert simulation.case.population == pytest.approx(700)
    assert not simulation.run(walltime=1e-9)
    with pytest.raises(ts.InputError, match="start is not what this run began from"):
        ts.Simulation(case, tmp_path, resume=True, start=values[::-1])
    with pytest.raises(ts.InputError, match=r"initial\.kind"):
        ts.Simulation(case, tmp_path, resume=True)
    with pytest.raises(ts.InputError, match="needs its array"):
        ts.Simulation(tmp_path / "resolved-case.toml")
    resumed = final_frame(tmp_path / "resolved-case.toml", out=tmp_path, resume=True)
    assert_same_frame(resumed, final_frame(case, start=values.tolist()))


def test_an_array_start_does_not_replay_the_noise_that_made_it():
    case = small_case({"model.a": 5.0, "model.b": 0, "model.c": 0, "domain.density": 20_000})
    start, middle = ts.Simulation(case).frames([0, 2])
    end = final_frame(case, start=middle.positions)
    moves = [(b.positions + b.images * b.box - a.positions).ravel() for a, b in ((start, middle), (middle, end))]
    assert abs(np.corrcoef(moves)[0, 1]) < 4.5 / np.sqrt(14_000)  # This fails by chance once in 150,000.


@pytest.mark.parametrize(
    ("start", "message"),
    [([[0.1, 0.6]], "outside the box"), ([[0.1, 0.2], [0.1]], "differ in length"), ([["a", "b"]], "Give real numbers")],
)
def test_a_bad_array_is_refused(start, message):
    for use in (
        lambda: ts.Simulation(small_case(), start=start),
        lambda: ts.load_frame(start, (0.7, 0.5)),
    ):
        with pytest.raises(ts.InputError, match=message):
            use()


def test_tables_go_by_their_columns_names_and_masks_are_not_ignored():
    import pandas as pd

    table = pd.DataFrame({"id": [1, 2], "Y": [0.1, 0.2], "x": [0.3, 0.4]})
    assert ts.load_frame(table, 1).positions.tolist() == [[0.3, 0.1], [0.4, 0.2]]
    for data, message in (
        (table[["id", "Y"]], "no columns are named x y.*columns="),
        (np.ma.masked_less([[0.3, 0.1]], 0.2), "masked"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.load_frame(data, 1)


def test_a_frame_from_an_array_is_the_frame_from_its_file(tmp_path):
    points = np.random.default_rng(0).random((300, 2))
    np.save(tmp_path / "points.npy", points)
    frame = ts.load_frame(points, 1)
    points[:] = 0
    assert ts.analyze(frame).summary() == ts.analyze(ts.load_frame(tmp_path / "points.npy", 1)).summary()


@pytest.mark.parametrize("what", [*PICTURES, "k_peak"])
def test_plot_gives_the_commands_picture(command, small_runs, tmp_path, what):
    run = small_runs["particles" if what == "ripley" else "continuum"]
    command("plot", run, "--what", what, "--out", "theirs.png")
    ts.plot(ts.open_run(run), what).savefig(tmp_path / "ours.png", dpi=150)
    assert (tmp_path / "ours.png").read_bytes() == (tmp_path / "theirs.png").read_bytes()


def test_plot_draws_in_the_callers_axes(small_runs):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    run = ts.open_run(small_runs["particles"])
    assert ts.plot(run[-1], "state", left) is figure
    np.testing.assert_array_equal(left.collections[0].get_offsets(), run[-1].positions)
    ts.plot(run, "series", right)
    assert len(figure.axes) == 5
    assert ts.plot(run.case)._repr_png_().startswith(b"\x89PNG")
    assert ts.plot(run, "phases", over={"model.b": (0, 2e-3), "model.c": (0, 2e-3)}).axes[0].get_xlabel() == "model.b"
    for subject, what, ax, message in (
        (run, "nothing", None, "Choose from overview"),
        (run[0], "series", None, "Give a run"),
        (run, "series", figure.axes[:2], "4 panel"),
        (run, "state", "left", "must be Matplotlib axes"),
        (run.case, "state", None, "give a frame"),
        (run[0].positions, "state", None, "load_frame"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.plot(subject, what, ax)


def test_results_go_into_pandas_which_is_not_loaded_otherwise(command, small_runs, tmp_path, monkeypatch):
    grid = '[sweep]\nmodel.b = [5e-4, 1.5e-3]\nmodel.response = ["tanh", "=1"]\nmodel.count_self = [true]'
    (tmp_path / "grid.toml").write_text(to_toml(small_case()) + grid)
    command("sweep", "grid.toml", "--out", "all", expect=1)
    run, sweep = ts.open_run(small_runs["particles"]), ts.open_sweep("all")
    np.testing.assert_array_equal(run.to_pandas()["msd"], run.observables["msd"])
    results = sweep.to_pandas()
    assert results["model.response"].tolist() == ["tanh", "=1"] * 2
    assert results["model.count_self"].all()
    assert results["k_peak"][2] == ts.analyze(sweep.path / results["folder"][2]).summary()["k_peak"]
    assert np.isnan(results["k_peak"][1])
    ts.plot(sweep).savefig(tmp_path / "ours.png", dpi=150)
    assert (tmp_path / "ours.png").read_bytes() == (tmp_path / "all/phase-diagram.png").read_bytes()
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert len(run.table()["time"]) == len(sweep.table()["seed"]) == 4
    command("run", "spots", "--set", "time.end=0.1", "--set", "domain.L=0.3")
