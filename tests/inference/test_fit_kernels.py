"""Fits with smooth kernels, to tracks from the tests' plain simulation."""

import numpy as np
import pytest
from tracking import TRUTH, simulate

import twoscale_mpi as ts


@pytest.fixture(scope="module")
def cone_tracks():
    return simulate(3, count=600, frames=50, edges="walls", warm_up=20, kernel="cone")


def test_the_cone_is_recovered_and_the_case_has_it_and_the_arena(cone_tracks, command, tmp_path):
    """Each bound is over 4 standard errors, so a false alarm has a chance of under 1e-3."""
    rows, domain = cone_tracks
    np.savetxt(tmp_path / "tracks.csv", rows, delimiter=",", header="id,t,x,y", comments="")
    words = ["--region", *domain["region"], "--walls", "--kernel", "Cone", "--out", "fitted.toml"]
    printed = command("fit", "tracks.csv", *words).stdout
    assert "scales            two" in printed
    assert "cone; cone fits best" in printed
    case = ts.load_case(tmp_path / "fitted.toml")
    for name, tolerance in {"D0": 0.12, "a": 0.15, "b": 0.05, "c": 0.05, "R_s": 0.02, "R_l": 0.03}.items():
        assert getattr(case.model, name) == pytest.approx(TRUTH[name], rel=tolerance)
    assert (case.model.kernel, case.domain.region, case.population) == ("cone", domain["region"], 600)


@pytest.mark.slow
def test_a_wrong_kernel_is_told_the_right_one_and_best_takes_it(cone_tracks):
    rows, domain = cone_tracks
    wrong = ts.fit(rows, kernel=lambda s: 1 - s**4, **domain)
    assert next(iter(wrong.kernel_evidence)) == "cone"
    assert len(wrong.kernel_evidence) == 5
    assert any("give --kernel cone" in warning for warning in wrong.warnings)
    best = ts.fit(rows, kernel="best", **domain)
    assert (best.kernel, best.case.model.kernel, best.scales) == ("cone", "cone", 2)
    assert min(evidence for name, evidence in best.kernel_evidence.items() if name != "cone") > 1.96


def test_a_smooth_kernel_finds_no_scale_where_there_is_none():
    """A false alarm has a chance of 1%."""
    rows, domain = simulate(4, count=200, frames=30, warm_up=0, b=0, c=0)
    fit = ts.fit(rows, kernel="cone", **domain)
    assert (fit.scales, fit.kernel_evidence) == (0, {})
    with pytest.raises(ts.InputError, match="Give one of top-hat, cone, parabola, bump, best"):
        ts.fit(rows, kernel="gauss", **domain)


@pytest.mark.slow
def test_the_top_hat_is_not_ruled_out_where_two_scales_of_a_wrong_kernel_imitate_it():
    """A false alarm has a chance of under 2.5%."""
    rows, domain = simulate(5, count=300, frames=30, warm_up=0, c=0)
    assert ts.fit(rows, kernel=lambda s: 1 - s * s / 2, **domain).kernel_evidence["top-hat"] < 1.96


@pytest.mark.slow
def test_a_scale_is_not_called_smooth_if_the_top_hat_fits_best():
    rows, domain = simulate(5, count=300, frames=30, warm_up=0)
    fit = ts.fit(rows, kernel=lambda s: np.exp(-4.5 * s * s), **domain)
    assert (next(iter(fit.kernel_evidence)), fit.scales, fit.is_smooth) == ("top-hat", 1, False)
