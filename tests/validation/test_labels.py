"""The label's thresholds were set on seeds 1 and 2 in the unit box. These runs use neither."""

import pytest

import twoscale_mpi as ts


@pytest.mark.parametrize("preset", ["homogeneous", "spots", "labyrinth"])
@pytest.mark.parametrize(
    ("seed", "box"),
    [
        (101, 0.6),
        (102, [1.1, 0.5]),
        *(
            pytest.param(200 + n, box, marks=pytest.mark.slow)
            for n, box in enumerate([0.5, 0.7, 0.8, 1.0, 1.0, 1.3, 2.0, [2.0, 0.7]])
        ),
    ],
)
def test_each_preset_is_recognised(tmp_path, solver, preset, seed, box):
    """False alarms: none in 96 runs, with seeds 1001 to 1008 in the first two boxes."""
    ts.Simulation(
        ts.load_case(preset, {"solver": solver, "seed": seed, "domain.L": box, "output.times": []}), tmp_path
    ).run()
    assert ts.analyze(tmp_path).summary()["pattern"] == preset
