import numpy as np
import pytest
from scipy import integrate, optimize, special

import twoscale_mpi as ts
from twoscale_mpi.case.phases import Axis, phase_diagram
from twoscale_mpi.model.neighbourhood import ball_transform


def theory(preset, **model):
    return ts.linear_theory(ts.load_case(preset, {f"model.{key}": value for key, value in model.items()}))


def test_the_three_cases_match_the_reference_values():
    homogeneous, spots, labyrinth = map(theory, ("homogeneous", "spots", "labyrinth"))
    assert (homogeneous.type, spots.type, labyrinth.type) == ("stable", "A", "B")
    assert [one.mobility for one in (homogeneous, spots, labyrinth)] == pytest.approx(
        [0.9999999, 0.598688, 0.0179862], rel=1e-6
    )
    assert np.round(spots.bands, 2).tolist() == [[8.09, 67.02]]
    assert [(round(k, 2), round(growth, 5)) for k, growth in spots.peaks] == [(49.41, 0.38434)]
    rounded = [(round(k, 2), round(growth, 4)) for k, growth in labyrinth.peaks]
    assert rounded == [(51.31, 0.0717), (176.07, 0.0859), (301.32, 0.0218)]


@pytest.mark.parametrize(("c", "onset"), [(0.0, 0.5e-4), (2e-4, 2.15e-4), (7e-4, 6.8e-4)])
def test_onset_of_clusters(c, onset):
    def least_bracket(b):
        k, gamma = np.linspace(1e-3, 300, 30_000), 2 * (1 + (c - b) * 1e4) - 1
        pull = c * special.j1(0.1 * k) / (0.05 * k) - b * special.j1(0.05 * k) / (0.025 * k)
        return np.min(1 + np.tanh(gamma) + 2e4 * pull / np.cosh(gamma) ** 2)  # as the paper writes it

    found = optimize.brentq(lambda b: theory("spots", b=b, c=c).instabilities()[0], 0, 1e-3, xtol=1e-11)
    assert found == pytest.approx(optimize.brentq(least_bracket, 0, 1e-3, xtol=1e-11), rel=1e-3)
    assert found == pytest.approx(onset, abs=2.5e-6)  # the reference values are multiples of 5e-6
    assert [theory("spots", b=found * factor, c=c).type == "stable" for factor in (0.999, 1.001)] == [True, False]


def test_the_line_between_a_and_b():
    assert [theory("spots", b=4.5e-4 + step, c=4e-4).type for step in (-1e-8, 1e-8)] == ["A", "B"]
    phases = phase_diagram(ts.load_case("spots"), Axis("model.b", 1e-6, 1e-3), Axis("model.c", 0, 1e-3), 21)
    np.testing.assert_array_equal(phases.long_wave_instability > 0, (phases.x - phases.y[:, None]) * 1e4 > 0.5)


@pytest.mark.parametrize("k", [0.0, 3.0, 41.0])
def test_transforms_are_the_integrals(k):
    disc = integrate.quad(lambda x: 2 * np.sqrt(0.09 - x * x) * np.cos(k * x), -0.3, 0.3)[0] / (np.pi * 0.09)
    line = integrate.quad(lambda x: np.cos(k * x), -0.3, 0.3)[0] / 0.6
    assert [ball_transform(k, 0.3, dim) for dim in (1, 2)] == pytest.approx([line, disc], abs=1e-8)


@pytest.mark.parametrize(
    "changes", [{"domain.dim": 1}, {"model.response": "ramp"}, {"model.g_min": 0.01, "model.R_l": 0.4}]
)
def test_peaks_and_bands_are_those_of_a_fine_scan(changes):
    found = ts.linear_theory(ts.load_case("spots", {"model.b": 4.6e-4} | changes))
    k = np.linspace(1e-3, 3000, 600_000)
    rate = found.growth(k)
    tops = k[1:-1][(rate[1:-1] > rate[:-2]) & (rate[1:-1] > rate[2:]) & (rate[1:-1] > 0)]
    assert len(tops)
    np.testing.assert_allclose([peak.k for peak in found.peaks], tops, atol=0.01)
    np.testing.assert_array_equal(sum((low < k) & (k < high) for low, high in found.bands), rate > 0)


def test_endless_bands_are_admitted():
    assert theory("labyrinth").is_complete
    assert not ts.linear_theory(
        ts.load_case("spots", {"domain.dim": 1, "model.b": 2e-2, "model.c": 1.99e-2})
    ).is_complete
