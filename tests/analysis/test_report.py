"""`Analysis` as a result: its attributes, and how much work it does to give them."""

import inspect
import weakref
from unittest import mock

import numpy as np
import pytest
from regions import SHAPES, clumped
from support import frame_of

import twoscale_mpi as ts
from twoscale_mpi.analysis import measurements, points
from twoscale_mpi.analysis.point_patterns import survey
from twoscale_mpi.analysis.report import Analysis, peak_of
from twoscale_mpi.domain.region import Region

pytestmark = pytest.mark.quick

SUMMARY_KEYS = """
    time R_s pattern contrast long_share k_peak k_peak_uncertainty spacing spacing_uncertainty strongest_shell
    shell_width S_peak window_start window_end states_averaged clusters mean_cluster_size largest_cluster_size
    clusters_cut share_of_box_searched hollowness hollowness_uncertainty hexagonal_order hexagonal_order_overall
    six_neighbours median_mobility msd geometry points area clark_evans mean_neighbours arrangement
    arrangement_p_value arrangement_distance trend trend_p_value repeated_points caveats
"""


def spots():
    """Returns the positions of 25 tight clusters, on a square lattice in the unit square."""
    centres = (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5
    return (centres[:, None] + np.random.default_rng(0).normal(0, 0.01, (25, 40, 2))).reshape(-1, 2)


def rounded_survey():
    return ts.load_frame(np.rint(np.random.default_rng(0).random((200, 2)) * 20), region=(0, 20, 0, 20), R_s=1.0)


FRAMES = {
    "particles": lambda: ts.load_frame(spots(), box=1),
    "density": lambda: frame_of((1.0, 1.0), density=np.histogram2d(*spots().T, 120, [(0, 1), (0, 1)])[0]),
    "uniform density": lambda: frame_of((1.0, 1.0), density=np.ones((20, 20))),
    "polygon": lambda: ts.load_frame(clumped(SHAPES["L"]), region=SHAPES["L"]),
    "transect": lambda: ts.load_frame(spots()[::5, :1], region=(0, 1)),
    "rounded survey": rounded_survey,
}


def assert_attributes_are_the_summary(analysis):
    summary = analysis.summary()
    assert list(summary) == SUMMARY_KEYS.split()
    assert summary.pop("clusters") == analysis.cluster_count == len(analysis.clusters or ())
    assert isinstance(analysis.caveats, tuple)
    assert all(caveat.endswith(".") for caveat in analysis.caveats)
    assert summary.pop("caveats") == (" ".join(analysis.caveats) or None)
    assert summary == {key: getattr(analysis, key) for key in summary}


@pytest.mark.parametrize("name", FRAMES)
def test_the_attributes_of_a_frame_are_its_summary(name):
    assert_attributes_are_the_summary(ts.analyze(FRAMES[name]()))


def test_the_attributes_of_a_run_are_its_summary(small_runs, solver):
    analysis = ts.analyze(small_runs[solver])
    assert_attributes_are_the_summary(analysis)
    assert analysis.median_mobility == analysis.run.observables["median_mobility"][-1]
    assert (analysis.frame.time, analysis.averaged_times) == (12, [8, 12])


def test_every_attribute_is_documented():
    documentation = inspect.getdoc(Analysis)
    for name in [*SUMMARY_KEYS.split(), "cluster_count", "frame", "run", "structure", "averaged_times", "profile"]:
        assert f"\n    {name}: " in documentation


def test_the_structure_factor_and_its_peak_need_no_clusters(monkeypatch, small_runs):
    monkeypatch.setattr(measurements, "MassGrid", mock.Mock(side_effect=AssertionError))
    assert ts.analyze(FRAMES["particles"]()).spacing == pytest.approx(0.2, rel=0.2)
    monkeypatch.setattr(measurements, "measure_point_statistics", mock.Mock(side_effect=AssertionError))
    assert ts.analyze(FRAMES["polygon"]()).S_peak > 0
    analysis = ts.analyze(small_runs["particles"])
    assert peak_of(analysis) == analysis.structure.peak()


def test_a_survey_is_embedded_once_and_its_rounding_is_detected_once():
    frame = rounded_survey()
    with (
        mock.patch.object(Region, "periodic_embedding", autospec=True, side_effect=Region.periodic_embedding) as embed,
        mock.patch.object(survey, "grid_of", wraps=survey.grid_of) as detect_rounding,
    ):
        assert "a grid of 1" in ts.analyze(frame).summary()["caveats"]
    assert (embed.call_count, detect_rounding.call_count) == (1, 1)


def test_the_points_are_sorted_once_and_freed_when_the_clusters_have_been_found(monkeypatch):
    sorted_arrays = []
    build_cell_list = points.build_cell_list

    def build_and_watch(chunks):
        cell_list = build_cell_list(chunks)
        sorted_arrays.append(weakref.ref(cell_list.points))
        return cell_list

    monkeypatch.setattr(points, "build_cell_list", build_and_watch)
    analysis = ts.analyze(ts.load_frame(spots(), region=(0, 1, 0, 1), R_s=0.05))
    assert analysis.summary()["hollowness"] is not None
    assert [array() for array in sorted_arrays] == [None]
