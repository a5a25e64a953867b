import inspect
import json

import numpy as np
import pytest
import shapely.affinity
from regions import SHAPES, within
from support import PROGRAM, execute, final_frame, flags, small_case

import twoscale_mpi as ts
from twoscale_mpi.analysis.point_patterns.envelopes import global_envelope
from twoscale_mpi.inference.comparison import Comparison

CLUMPS = {"time.end": 10.0, "time.dt": 0.1, "output.every": None}
MIXED = CLUMPS | {"model.b": 1e-4, "time.end": 1.0}
PLOT = shapely.affinity.scale(SHAPES["L"], 0.45, 0.45, origin=(0, 0))


def survey(changes, seed=1):
    return within(PLOT, final_frame(small_case(changes | {"seed": seed, "domain.L": 0.8})).positions)


@pytest.mark.quick
def test_the_envelope_test_has_uniform_p_values_and_an_envelope_that_agrees_with_them():
    """Each of 40 curves takes its turn as the observed one, so this is exact."""
    curves = np.random.default_rng(0).normal(size=(40, 12)).cumsum(axis=1)
    envelopes = [global_envelope(curves[n], np.delete(curves, n, axis=0), 1e-9) for n in range(40)]
    assert sorted(envelope.p_value for envelope in envelopes) == pytest.approx(np.arange(1, 41) / 40)
    for curve, envelope in zip(curves, envelopes, strict=True):
        assert ((curve < envelope.low) | (curve > envelope.high)).any() == (envelope.p_value <= 0.05)


@pytest.mark.parametrize(
    ("truth", "other"), [(CLUMPS, MIXED), (MIXED, CLUMPS), (MIXED, CLUMPS | {"solver": "continuum", "time.end": 30})]
)
def test_the_wrong_case_is_rejected_and_the_true_one_is_not(truth, other):
    """False alarms: 5 in 100 for the true case."""
    points = survey(truth)
    assert ts.compare(points, small_case(other), 19, region=PLOT).verdict == "rejected"
    assert ts.compare(points, small_case(truth), 19, region=PLOT).verdict == "consistent"


@pytest.mark.quick
def test_every_key_of_the_summary_is_a_documented_attribute():
    points = survey(CLUMPS)
    comparison = ts.compare(points, small_case(MIXED), 19, region=PLOT)
    summary = comparison.summary()
    keys = "verdict p_value time simulations seed points area density geometry r_max too_many_pairs_at too_few_pairs_at"
    assert list(summary) == [*keys.split(), "caveats"]
    summary["caveats"] = tuple(filter(None, [summary["caveats"]]))
    for key, value in summary.items():
        assert f"\n    {key}: " in inspect.getdoc(Comparison), key
        assert getattr(comparison, key) == value, key
    assert (comparison.points, comparison.area) == (len(points), pytest.approx(PLOT.area))
    assert comparison.too_many_pairs_at[0] == comparison.r[0]
    assert ts.plot(comparison).axes[-1].get_title().startswith("rejected")


def test_the_command_gives_one_answer_on_any_number_of_ranks(command, tmp_path):
    np.savetxt("survey.csv", survey(CLUMPS) + 500, delimiter=",", header="Easting,Northing", comments="")
    (tmp_path / "plot.wkt").write_text(shapely.affinity.translate(PLOT, 500, 500).wkt)
    words = ["compare", "survey.csv", *flags(CLUMPS), "--region", "plot.wkt", "--simulations", 7]
    alone = command(*words, "--json")
    shared = execute([*PROGRAM, *words, "--json"], 3, cwd=tmp_path)
    assert json.loads(alone.stdout) == json.loads(shared.stdout)
    assert json.loads(alone.stdout).items() >= {"time": 10, "simulations": 7}.items()
    assert "simulations: 3 of 7" in shared.stderr
    assert (tmp_path / "survey-compare.png").stat().st_size > 10_000
    assert "it takes 19 simulations" in command(*words).stdout


@pytest.mark.quick
def test_a_case_in_other_units_is_refused():
    with pytest.raises(ts.InputError, match="survey's unit of length"):
        ts.compare(np.random.default_rng(0).random((100, 2)) * 50, "spots", region=(0, 50, 0, 50))
