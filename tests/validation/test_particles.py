"""The particle model against exact results, reference values and LAMMPS."""

import shutil

import numpy as np
import pytest
from support import ROOT, execute, final_frame, frame_of, require

import twoscale_mpi as ts


@pytest.mark.parametrize("dim", [1, 2])
def test_free_diffusion(tmp_path, dim):
    free = {
        "model.b": 0,
        "model.c": 0,
        "model.a": 0.3,
        "model.D0": 4e-3,
        "domain.dim": dim,
        "domain.L": 0.5,
        "domain.N": 20_000,
    }
    ts.Simulation(
        ts.load_case("spots", free | {"seed": 5, "time.end": 60, "time.dt": 1, "output.every": 20}), tmp_path
    ).run()
    times, msd = ts.mean_squared_displacement(ts.open_run(tmp_path))
    g = (1 + np.tanh(2 * 0.3 - 1)) / 2
    np.testing.assert_allclose(msd, 2 * dim * 4e-3 * g * times, rtol=3.5 * np.sqrt(2 / dim / 20_000))


@pytest.mark.parametrize(
    ("preset", "height", "mean_k", "median_g"),
    [
        ("spots", (0.008, 0.010), (47.6, 49.2), (2.5e-5, 3.5e-5)),
        ("labyrinth", (0.003, 0.004), (49.4, 50.6), (7e-6, 9e-6)),
    ],
)
def test_reference_values_at_t_200(preset, height, mean_k, median_g):
    """The ranges hold three seeds of a separate implementation, so ours may miss them by a sampling error."""
    numbers = np.stack(np.meshgrid(*[np.arange(-12, 13)] * 2), axis=-1).reshape(-1, 2)
    length = np.linalg.norm(numbers, axis=1)
    band = (length > 4) & (length < 12)
    found, structures = [], []
    for seed in range(1, 7):
        frame = final_frame(ts.load_case(preset, {"seed": seed}))
        power = np.abs(np.exp(2j * np.pi * numbers[band] @ frame.positions.T).mean(axis=1)) ** 2
        structures.append(ts.structure_function(frame).S)
        found.append(
            [structures[-1].max(), 2 * np.pi * np.average(length[band], weights=power), np.median(frame.mobility)]
        )
    assert np.mean(structures, axis=0).argmax() + 1 in (7, 8)
    errors = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    for value, error, (low, high) in zip(np.mean(found, axis=0), errors, (height, mean_k, median_g), strict=True):
        assert low - 2 * error <= value <= high + 2 * error


def test_the_homogeneous_case_is_as_random_points():
    structure = ts.structure_function(final_frame(ts.load_case("homogeneous", {"seed": 1})))
    assert (abs(1e4 * structure.S - 1) < 4 / np.sqrt(structure.modes / 2)).all()
    assert np.average(1e4 * structure.S, weights=structure.modes) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_reference_mobility_at_t_15000():
    frame = final_frame(ts.load_case("spots", {"seed": 1, "time.dt": 1, "time.end": 15_000}))
    assert 2e-7 < np.median(frame.mobility) < 4.5e-7


@pytest.mark.parametrize(("side", "end", "seeds"), [(0.4, 30, 5), pytest.param(0.6, 80, 5, marks=pytest.mark.slow)])
def test_lammps_gives_the_same_structure_function(tmp_path, side, end, seeds):
    require(shutil.which("lmp"), "LAMMPS")
    ours, theirs = [], []
    for seed in range(1, seeds + 1):
        values = {"side": side, "count": round(1e4 * side**2), "steps": 10 * end, "seed": seed}
        words = [word for name, value in values.items() for word in ("-var", name, value)]
        execute(["lmp", "-in", ROOT / "benchmarks/model.lammps", "-log", "none", *words], cwd=tmp_path, time_out=900)
        positions = np.loadtxt(tmp_path / "last.dump", skiprows=9)[:, 1:3] % side
        theirs.append(ts.structure_function(frame_of((side, side), positions=positions), 140).S)
    for seed in range(1, 3 * seeds + 1):
        ours.append(
            ts.structure_function(
                final_frame(ts.load_case("spots", {"seed": seed, "domain.L": side, "time.end": end})), 140
            ).S
        )
    difference = (np.mean(theirs, axis=0) - np.mean(ours, axis=0)) / np.std(ours, axis=0, ddof=1)
    print("peaks of S, ours and theirs:", *(np.max(each, axis=1).round(4) for each in (ours, theirs)))
    print("differences of the means, in spreads:", difference.round(2))
    assert abs(difference).max() < 2
    assert np.sqrt(np.mean(difference**2)) < 1
    assert np.mean(theirs, axis=0).max() * values["count"] > 20  # there is a pattern to compare
