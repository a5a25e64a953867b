"""Smooth kernels: their transforms, the linear theory, the particles' sums, and a user's own."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0
from support import arena, assert_exact_counts, assert_same_frame, final_frame, periods_of, small_case

import twoscale_mpi as ts
from twoscale_mpi.case.user_kernel import load_kernel


def raised_cosine(s):
    return 3 + 3 * np.cos(np.pi * s)


SHAPES = {
    "top-hat": np.ones_like,
    "cone": lambda s: 1 - s,
    "parabola": lambda s: 1 - s**2,
    "bump": lambda s: np.exp(-1 / np.maximum(1 - s**2, 1e-9)),
    raised_cosine: raised_cosine,
}
SMOOTH = list(SHAPES)[1:]
METHODS = {"steps": {}, "jumps": {"particles.integrator": "jumps"}}


def integral(kernel, dim, wave=lambda s: 1):
    return quad(lambda s: SHAPES[kernel](s) * wave(s) * (2 * np.pi * s if dim == 2 else 2), 0, 1, limit=400)[0]


def kernel_of(kernel):
    return load_kernel(small_case({"model.kernel": kernel}).model.kernel)


@pytest.mark.quick
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("kernel", SMOOTH)
def test_the_transform_is_the_integral_and_stays_within_its_envelope(kernel, dim):
    k = np.array([0, 0.3, 7.7, 31.0, 140.0])
    wave = j0 if dim == 2 else np.cos
    exact = [integral(kernel, dim, lambda s, x=x: wave(x * s)) / integral(kernel, dim) for x in 0.7 * k]
    np.testing.assert_allclose(kernel_of(kernel).transform(k, 0.7, dim), exact, atol=1e-7)
    amplitude, exponent = kernel_of(kernel).envelope(dim)
    kR = np.geomspace(1, 3000, 5000)
    assert (np.abs(kernel_of(kernel).transform(kR, 1, dim)) <= amplitude / kR**exponent).all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kernel", "least_G", "at_kR", "growth", "at_k"),
    [
        ("top-hat", -0.13228, 5.13, 0.3843, 49.4),
        ("cone", -0.02096, 6.78, 0.5133, 62.5),
        ("parabola", -0.05862, 6.38, 0.5001, 59.8),
        ("bump", -0.06363, 7.23, 0.6447, 67.8),
    ],
)
def test_the_reference_values_and_the_onset_of_a_power_law(kernel, least_G, at_kR, growth, at_k):
    kR = np.linspace(0, 12, 12001)
    G = kernel_of(kernel).transform(kR, 1, 2)
    assert (G.min(), kR[G.argmin()]) == (pytest.approx(least_G, abs=6e-6), pytest.approx(at_kR, abs=0.007))
    peak = ts.linear_theory(ts.load_case("spots", {"model.kernel": kernel})).peaks[0]
    assert (peak.growth, peak.k) == (pytest.approx(growth, abs=6e-5), pytest.approx(at_k, abs=0.06))

    def type_at(power):
        overrides = {"model.kernel": kernel, "model.response": lambda _, rho_l: 1e-3 * (rho_l / 1e4) ** power}
        return ts.linear_theory(ts.load_case("spots", overrides)).type

    assert (type_at(-0.998 / least_G), type_at(-1.002 / least_G)) == ("stable", "A")


@pytest.mark.parametrize("kernel", SHAPES)
def test_waves_of_the_continuum_grow_at_the_rate_of_linear_theory(kernel):
    overrides = {"solver": "continuum", "model.kernel": kernel, "continuum.tolerance": 1e-7, "continuum.cells": None}
    case = small_case(overrides)
    x, y = (np.indices((420, 300)) + 0.5) / 600
    waves = {(m, n): np.cos(2 * np.pi * (m * x / 0.7 + n * y / 0.5)) for m, n in ((4, 2), (1, 0), (3, 6))}
    frame = final_frame(case, start=2000 + 1e-3 * sum(waves.values()))
    for (m, n), wave in waves.items():
        rate = math.log(2 * np.mean(frame.density * wave) / 1e-3) / frame.time
        assert rate == pytest.approx(ts.linear_theory(case).growth(2 * np.pi * math.hypot(m / 0.7, n / 0.5)), rel=3e-3)


@pytest.mark.parametrize("method", ["steps", pytest.param("jumps", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kernel", ["cone", "bump"])
def test_waves_of_dense_particles_grow_at_that_rate(kernel, method):
    """The bound is 4 standard errors, so a false alarm has a chance of 1e-4. The top-hat's rate is far outside it."""
    count = 60_000
    model = {"model.kernel": kernel, "model.b": 2.8 / count * 20, "model.c": 2.6 / count * 20}
    line = {"domain.dim": 1, "domain.L": 20.0, "domain.density": count / 20, "continuum.cells": None}
    case = small_case(line | METHODS[method] | model | {"time.dt": 0.01, "time.end": 1.0})
    k = 2 * np.pi * 160 / 20
    even = (np.arange(count) + 0.5) * (20 / count)
    start = (even - 0.06 / k * np.sin(k * even)) % 20
    final = final_frame(case, start=start[:, None]).positions
    rate = math.log(np.cos(k * final).mean() / np.cos(k * start).mean())
    theory = float(ts.linear_theory(case).growth(k))
    tolerance = 4 / math.sqrt(2 * count) / 0.03
    assert abs(rate - theory) < tolerance
    assert abs(theory - ts.linear_theory(ts.load_case(case, {"model.kernel": "top-hat"})).growth(k)) > 2 * tolerance


def brute_densities(frame, case, kernel):
    offsets = frame.positions[:, None] - frame.positions
    offsets -= periods_of(frame) * np.round(offsets / periods_of(frame))
    distances = np.linalg.norm(offsets, axis=2)
    if not case.model.count_self:
        np.fill_diagonal(distances, np.inf)
    for radius in (case.model.R_s, case.model.R_l):
        volume = integral(kernel, case.domain.dim) * radius**case.domain.dim
        is_near = distances <= radius
        weights = SHAPES[kernel](np.minimum(distances / radius, 1.0)) * is_near
        # The manual promises an error of at most 2e-6 of the largest weight for each neighbour.
        yield weights.sum(axis=1) / volume, 2e-6 * (is_near.sum(axis=1) + 1) * SHAPES[kernel](0.0) / volume


SYSTEMS = {
    "plain": {},
    "R_l half the box": {"domain.L": [0.22, 0.3], "model.count_self": False},
    "line": {"domain.dim": 1, "domain.L": 0.9, "domain.density": 500, "continuum.cells": None},
    "sparse": {"domain.L": [40.0, 3.0], "domain.density": 4},
    "one dense cluster": {"initial.kind": "pulse", "initial.width": 0.01, "domain.density": 7000, "model.g_min": 0.01},
    "arena": {"domain.region": arena(corner=(3.0, -1.0))},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kernel", "system"), [(kernel, "plain") for kernel in SHAPES] + [("cone", system) for system in list(SYSTEMS)[1:]]
)
def test_the_sums_equal_brute_force(kernel, system, method):
    case = small_case(SYSTEMS[system] | METHODS[method] | {"model.kernel": kernel, "time.end": 7.0})
    frame = final_frame(case)
    assert_exact_counts(frame, case)
    for densities, (exact, bound) in zip((frame.rho_s, frame.rho_l), brute_densities(frame, case, kernel), strict=True):
        assert (np.abs(densities - exact) <= bound).all()
    model = case.model
    g = 1 / (1 + np.exp(np.minimum(2 - 4 * (model.a - model.b * frame.rho_s + model.c * frame.rho_l), 700)))
    np.testing.assert_allclose(frame.mobility, model.g_min + (1 - model.g_min) * g, rtol=1e-9, atol=1e-290)


def test_the_sums_that_jumps_update_do_not_drift():
    case = small_case({"model.kernel": "bump", "particles.integrator": "jumps", "time.end": 1e4, "output.every": None})
    frame = final_frame(case)
    summed_anew = ts.Simulation(case, start=frame).frame()
    assert frame.step > 20_000
    np.testing.assert_array_equal([frame.rho_s, frame.rho_l], [summed_anew.rho_s, summed_anew.rho_l])


@pytest.mark.parametrize("response", ["tanh", "ramp"])
def test_jumps_with_a_smooth_kernel_are_made_at_the_rate_g(response):
    """The jumps are too short to change g. A count is Poisson, and 4 standard errors give false alarms at 1e-4."""
    settings = {"particles.integrator": "jumps", "model.D0": 1e-16, "time.end": 10.0, "model.response": response}
    simulation = ts.Simulation(small_case(settings | {"model.kernel": "cone"}))
    start = simulation.frame()
    simulation.run()
    expected = start.mobility.sum() * 10.0 / 0.05
    assert 0.05 < start.mobility.mean() < 0.6
    assert abs(simulation.frame().step - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("kernel", ["top-hat", "cone"])
def test_a_densitys_frame_gives_the_densities_behind_its_mobility(kernel, walls):
    frame = final_frame(small_case({"solver": "continuum", "model.kernel": kernel, "domain.walls": walls}))
    u = 0.9 - 1.5e-3 * frame.rho_s + 1.2e-3 * frame.rho_l
    np.testing.assert_allclose(frame.mobility, 1 / (1 + np.exp(2 - 4 * u)), rtol=1e-9)
    np.testing.assert_array_equal(np.concatenate([rows for _, rows in frame.chunks("rho_l")]), frame.rho_l)


def test_a_kernel_from_a_file_is_stored_and_an_edit_is_noticed(tmp_path, solver):
    file = tmp_path / "my_kernel.py"
    file.write_text("import math\ndef shape(s): return math.exp(-1 / (1 - s * s))")
    case = small_case({"solver": solver, "model.kernel": f"{file}:shape"})
    frame = final_frame(case, out=tmp_path / "run")
    like_bump = ts.Simulation(small_case({"solver": solver, "model.kernel": "bump", "initial.noise": 0}), start=frame)
    np.testing.assert_allclose(frame.rho_s, like_bump.frame().rho_s, rtol=1e-5)

    file.write_text("raise SystemExit")
    stored = ts.open_run(tmp_path / "run")[-1]
    assert_same_frame(stored, frame)
    np.testing.assert_array_equal(stored.rho_l, frame.rho_l)
    file.write_text("def shape(s): return 1 - s")
    with pytest.raises(ts.InputError, match=r"model\.kernel has another shape"):
        ts.Simulation(case, tmp_path / "run", resume=True)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("gauss", 'must be "top-hat", "cone"'),
        ("missing.py:shape", "missing.py"),
        (lambda s: 0.5 - s, "not negative"),
        (lambda s: 0.0, "is 0 for every s"),
        (lambda s: 1 / s, "finite"),
        (lambda r, R: 1.0, "take one number"),
        (lambda s: math.exp(-1000 * s), "Widen the shape"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Simulation(small_case({"model.kernel": kernel}))
