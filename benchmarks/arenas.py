"""Walls and smooth kernels: what they cost, and how accurate they are."""

import itertools
import math
from functools import partial

import numba
import numpy as np
import shapely
from scipy.special import j1

import twoscale_mpi as ts
from benchmarks.timing import Table, nanoseconds_per_particle, seconds, simulation
from twoscale_mpi.numerics.arrays import Floats

_R_S, _R_L = 0.05, 0.1
_ROUNDS = 4
_STEPS_BY_SIDE = {1: 512, 10: 16}


def disc(area: float) -> shapely.Polygon:
    radius = math.sqrt(area / math.pi)
    return shapely.Point(radius, radius).buffer(radius, quad_segs=256)


def _fastest_in_turns(runs: dict[str, ts.Simulation], steps: int) -> dict[str, float]:
    """Returns the nanoseconds of a particle's step. Taking turns keeps a slow spell from favouring any run."""
    rounds = [{name: nanoseconds_per_particle(run, steps, 1) for name, run in runs.items()} for _ in range(_ROUNDS)]
    return {name: min(times[name] for times in rounds) for name in runs}


def wall_costs() -> Table:
    """Every domain has the same area and density. A pattern is grown by jumps in its own domain, up to t = 1000."""
    yield "ns per particle and step", "periodic", "walled box", "over periodic", "disc", "over periodic"
    for preset, side in itertools.product(("homogeneous", "spots"), _STEPS_BY_SIDE):
        domains = {
            "periodic": {"domain.L": side},
            "box": {"domain.L": side, "domain.walls": True},
            "disc": {"domain.region": disc(side * side)},
        }
        runs = {name: _started(preset, settings) for name, settings in domains.items()}
        times = _fastest_in_turns(runs, _STEPS_BY_SIDE[side] * (8 if preset == "spots" else 1))
        cells = [text for name in ("box", "disc") for text in _time_and_ratio(times[name], times["periodic"])]
        state = "mixed" if preset == "homogeneous" else "in a pattern"
        yield f"{side * side * 1e4:.0e}, {state}", f"{times['periodic']:.0f}", *cells


def _started(preset: str, settings: dict[str, object]) -> ts.Simulation:
    if preset == "homogeneous":
        return simulation(preset, settings)
    with simulation(preset, settings | {"particles.integrator": "jumps", "time.end": 1000}) as growing:
        growing.run()
        running = ts.Simulation(ts.load_case(preset, settings | {"seed": 1}), start=growing.frame())
    running.run(26)  # By then it has its Verlet list.
    return running


def _time_and_ratio(time: float, reference: float) -> tuple[str, str]:
    return f"{time:,.0f}", f"{time / reference:.2f}"


@numba.njit
def _plain_cone_sums(positions: Floats, side: float) -> Floats:
    """Returns both densities as one would first write it: with cells of R_l, and every pair in the nine around."""
    cells = int(side / _R_L)
    homes = (positions[:, 0] * cells / side).astype(np.int64) * cells + (positions[:, 1] * cells / side).astype(
        np.int64
    )
    order = np.argsort(homes)
    starts = np.searchsorted(homes[order], np.arange(cells * cells + 1))
    x, y = positions[order, 0], positions[order, 1]
    densities = np.zeros((2, len(x)))
    for i in range(len(x)):
        short_sum = long_sum = 0.0
        home_column, home_row = divmod(homes[order[i]], cells)
        for offset in range(9):
            cell = (home_column + offset // 3 - 1) % cells * cells + (home_row + offset % 3 - 1) % cells
            for j in range(starts[cell], starts[cell + 1]):
                dx, dy = abs(x[i] - x[j]), abs(y[i] - y[j])
                distance = math.sqrt(min(dx, side - dx) ** 2 + min(dy, side - dy) ** 2)
                short_sum += max(1 - distance * (1 / _R_S), 0.0)
                long_sum += max(1 - distance * (1 / _R_L), 0.0)
        densities[0, order[i]] = 3 * short_sum / (math.pi * _R_S**2)
        densities[1, order[i]] = 3 * long_sum / (math.pi * _R_L**2)
    return densities


def kernel_costs() -> Table:
    """Times whole steps of the mixed state. The plain cell list only sums, and its sums are checked against ours."""
    kernels = {name: name for name in ("top-hat", "cone", "parabola", "bump")}
    kernels["your own"] = lambda s: math.cos(math.pi * s / 2)
    columns = []
    for side, steps in _STEPS_BY_SIDE.items():
        runs = {name: simulation("homogeneous", {"domain.L": side, "model.kernel": kernels[name]}) for name in kernels}
        times = _fastest_in_turns(runs, steps)
        frame = runs["cone"].frame()
        plain_sums = partial(_plain_cone_sums, frame.positions, float(side))
        np.testing.assert_allclose(plain_sums(), [frame.rho_s, frame.rho_l], rtol=1e-5)
        plain = 1e9 * seconds(plain_sums, _ROUNDS) / len(frame.positions)
        cells = [_time_and_ratio(time, times["top-hat"]) for time in times.values()]
        columns.append([*cells, (f"{plain:,.0f}", f"{plain / times['cone']:.1f} times the cone")])
    yield "ns per particle and step", "1e4 particles", "over the top-hat", "1e6 particles", "over the top-hat"
    for name, small, large in zip([*kernels, "a plain Numba cell list, two cone sums"], *columns, strict=True):
        yield name, *small, *large


def other_costs() -> Table:
    """Times jumps and the continuum, for `spots` in an area of 1."""
    cases = {"periodic": {}, "disc": {"domain.region": disc(1)}, "periodic, cone": {"model.kernel": "cone"}}
    works = {
        "jumps to t = 1e6": {"particles.integrator": "jumps", "time.end": 1e6},
        "the continuum to t = 1e3": {"solver": "continuum", "time.end": 1e3},
        "the continuum to t = 1e12": {"solver": "continuum", "time.end": 1e12},
    }
    yield "seconds", *cases
    for name, work in works.items():
        yield (
            name,
            *(f"{seconds(lambda s=work | each: simulation('spots', s).run(), 2):.1f}" for each in cases.values()),
        )


def _slowest_mode(positions: Floats, radius: float) -> Floats:
    x, y = np.moveaxis(positions - radius, -1, 0)
    r = np.hypot(x, y)
    return j1(1.84118 * r / radius) * x / r


def disc_decay() -> Table:
    """Measures the decay rate of the slowest mode in a disc, over one e-fold, against its exact value."""
    arena = disc(1)
    radius = arena.bounds[2] / 2
    exact_rate = 1e-4 * (1.84118 / radius) ** 2
    free = {"model.a": 10, "model.b": 0, "model.c": 0, "domain.region": arena, "seed": 1, "output.times": []}
    end = round(1 / exact_rate)
    yield "the slowest mode in a disc", "error of its rate"
    for cells in (64, 128, 256, 512):
        centres = (np.moveaxis(np.indices((cells, cells)), 0, -1) + 0.5) * (2 * radius / cells)
        mode = _slowest_mode(centres, radius) * shapely.contains_xy(arena, *np.moveaxis(centres, -1, 0))
        case = ts.load_case("spots", free | {"solver": "continuum", "continuum.tolerance": 1e-10, "time.end": 2 * end})
        frames = ts.Simulation(case, start=(mode != 0) + mode).frames([end, 2 * end])
        first, last = (np.sum(frame.density * mode) for frame in frames)
        yield f"the continuum, {cells} cells across", f"{math.log(first / last) / end / exact_rate - 1:+.2%}"
    for integrator in ("steps", "jumps"):
        # The radii are tiny, since nothing is sensed. The mode is an eigenfunction, so its mean decays from any start.
        settings = {"particles.integrator": integrator, "time.dt": end / 200, "model.R_s": 1e-4, "model.R_l": 2e-4}
        start = np.random.default_rng(1).random((10**6, 2)) * 0.1 + (0.9, 0.5)
        running = ts.Simulation(ts.load_case("spots", free | settings | {"time.end": end}), start=start)
        running.run()
        first, last = _slowest_mode(start, radius), _slowest_mode(running.frame().positions, radius)
        error = math.log(first.mean() / last.mean()) / end / exact_rate - 1
        yield f"1e6 particles, {integrator}", f"{error:+.2%} ± {last.std() / last.mean() / 1000:.2%}"


def rate_of_compare() -> Table:
    """Compares a dish in which the organisms gather at the wall with 19 simulations, with the wall and without it."""
    dish = disc(0.2)
    model = {"model.a": -1.2, "model.b": 0, "model.c": 7e-4, "model.D0": 5e-4, "time.dt": 0.2, "time.end": 20}
    settings = model | {"domain.density": 3000, "output.times": []}
    yield "surveys of a dish, compared with", "rejected"
    for name, domain, surveys in (("the same case", {"domain.region": dish}, 200), ("it in a periodic box", {}, 20)):
        verdicts = []
        for seed in range(surveys):
            made = simulation("spots", settings | {"domain.region": dish, "seed": seed})
            made.run()
            case = ts.load_case("spots", settings | domain | {"seed": seed})
            verdicts.append(ts.compare(made.frame().positions, case, 19, region=dish).verdict)
        yield name, f"{verdicts.count('rejected')} of {surveys}"
