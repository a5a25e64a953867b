"""Every public name has a whole docstring, and its example runs."""

import doctest
import functools
import inspect

import numpy as np
import pytest

import twoscale_mpi as ts
from twoscale_mpi.analysis import report
from twoscale_mpi.analysis.clusters import detection as clusters
from twoscale_mpi.analysis.clusters import hexagonal, profile
from twoscale_mpi.analysis.spectra import structure_factor as structure
from twoscale_mpi.cli import main
from twoscale_mpi.inference.comparison import Comparison
from twoscale_mpi.inference.fitting.result import Fit
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.running.sweep_results import SweepResults

# What docs/reference/python.rst lists of each class.
MEMBERS = {
    ts.Simulation: "run frames frame change close time case",
    ts.Case: "model_at",
    ts.Run: "observables table to_pandas",
    ts.Frame: "chunks has_particles positions images n_short n_long rho_s rho_l density mobility",
    Comparison: "summary",
    Fit: "summary",
    SweepResults: "table to_pandas",
    LinearTheory: "type peaks bands growth",
    report.Analysis: "summary tables clusters profile",
    structure.Structure: "k S peak",
    structure.StructurePeak: "spacing",
    clusters.Clusters: "",
    profile.Profile: "",
    hexagonal.HexagonalOrder: "",
}
PUBLIC = {name: getattr(ts, name) for name in ts.__all__} | {owner.__name__: owner for owner in MEMBERS}
PUBLIC |= {f"{owner.__name__}.{name}": vars(owner)[name] for owner, names in MEMBERS.items() for name in names.split()}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The runs and the sweep that the examples read; docs/reference/python.rst says how to make them."""
    folder = tmp_path_factory.mktemp("runs")
    ts.Simulation(ts.load_case("spots", {"seed": 1, "domain.L": 0.5, "output.every": 50}), folder / "spots").run()
    tracked = {"seed": 1, "domain.L": 0.4, "time.end": 0.8, "output.every": 0.1}
    ts.Simulation(ts.load_case("spots", tracked), folder / "tracks").run()
    text = 'preset = "spots"\nseed = 1\ndomain.L = 0.5\noutput.times = []\n[sweep]\nmodel.g_min = [0.0, 0.9]'
    (folder / "floors.toml").write_text(text)
    assert main(["sweep", str(folder / "floors.toml"), "--out", str(folder / "floors")]) == 0
    return folder


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_whole_and_its_example_runs(name, runs, tmp_path, monkeypatch):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    if isinstance(thing, property | functools.cached_property):
        return
    if inspect.isfunction(thing) or thing in (ts.Simulation, ts.Run):
        signature = inspect.signature(thing)
        for argument in signature.parameters.keys() - {"self"}:
            assert f"{argument}: " in text.partition("Args:")[2], argument
        assert "Returns:" in text or inspect.isclass(thing) or signature.return_annotation is None
    (tmp_path / "runs").symlink_to(runs)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"ts": ts, "np": np}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, tried > 0) == (0, True)
