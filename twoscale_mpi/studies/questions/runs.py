"""The runs that answer the open questions, in groups whose members differ only by their seeds.

Each group belongs to one of six experiments. Particles move by jumps (kinetic Monte Carlo), which can reach very long
times, except in the density experiment. A *floor* is a lower bound g_min on the mobility g, and a *decade* is a factor
of ten in time.
"""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.case.schema import Case
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.names import BUILT_IN_KERNELS
from twoscale_mpi.running.batch import Point
from twoscale_mpi.solvers.continuum.adaptive import DEFAULT_TOLERANCE
from twoscale_mpi.solvers.continuum.resolution import CELLS_PER_RADIUS
from twoscale_mpi.solvers.particles.common import default_step
from twoscale_mpi.studies.paper.runs import PATTERNS, SOLVERS

# These are the experiments. Their values begin the names of the runs' folders, so they must not change.
LONG_TIME = "deep"  # It takes each patterned preset to a very long time.
REFINED = "refined"  # It repeats those runs with a finer discretisation.
FLOOR = "floor"  # It runs the spots with each floor.
RESPONSE = "form"  # It runs the spots with each of RESPONSES.
DENSITY = "crowding"  # It runs the spots with more and more particles.
KERNEL = "kernel"  # It runs the spots with each of SMOOTH_KERNELS, as long as the response experiment does.

SMOOTH_KERNELS = tuple(name for name in BUILT_IN_KERNELS if name != "top-hat")

# These have about the same value and slope at the uniform state, and differ in how g falls towards 0.
RESPONSES = {"tanh": "tanh", "ramp": "ramp", "algebraic": f"{Path(__file__).with_name('algebraic.py')}:g"}

# A refined run multiplies the cells along a side, and divides the tolerance or the time step, by these factors.
GRID_REFINEMENT = 1.5
TOLERANCE_REFINEMENT = 3.0
TIME_STEP_REFINEMENT = 4.0

_DIM = 2
_FIRST_DECADE = 2  # The pattern has formed by t = 100.
_FLOOR_TIME_STEP_FACTOR = 4.0  # With a floor the particles never stop, so longer jumps keep their runs affordable.
_FLOOR_CONTINUUM_TIME_FACTOR = 100  # The continuum is cheap enough to go this many times as far.
_FLOOR_FRAMES_PER_DECADE = 2
_LAST_FRAME_MARGIN = 0.9  # A frame later than this share of the run would nearly repeat the final one.


@dataclass(frozen=True)
class QuestionMode:
    """The effort that `--quick`, `--full` or `--large` spends on the questions.

    Attributes:
        box_sides: For each solver, the side of the box in all but the density experiment.
        last_decades: For each preset, log10 of the end time of its long runs.
        refined_last_decades: The same for the refined runs. A preset that is left out has none.
        floors: The values of g_min. Particles are costly with a floor, so they take only the middle one.
        floor_scaled_end_time: The end time of particles with a floor, multiplied by g_min.
        response_last_decade: The log10 of the end time of the response experiment.
        density_factors: The densities of the density experiment, as multiples of the paper's.
        has_limits_only: Whether to study only the limits of long times and of high densities. There are then no floor,
            response and kernel experiments.
    """

    seeds: tuple[int, ...]
    box_sides: dict[str, float]
    last_decades: dict[str, int]
    refined_last_decades: dict[str, int]
    density_factors: tuple[int, ...]
    density_box_side: float
    density_end_time: float
    floors: tuple[float, ...] = ()
    floor_scaled_end_time: float = 0.0
    response_last_decade: int = 0
    has_limits_only: bool = False

    @property
    def middle_floor(self) -> float:
        return self.floors[len(self.floors) // 2]

    @property
    def floors_and_solvers(self) -> list[tuple[float, str]]:
        """Each g_min and solver with which the spots are run, beginning with g_min = 0."""
        pairs = itertools.product((0.0, *self.floors), SOLVERS)
        return [(floor, solver) for floor, solver in pairs if solver == "continuum" or floor in (0, self.middle_floor)]


QUICK = QuestionMode(
    seeds=(1, 2, 3),
    box_sides={"particles": 0.4, "continuum": 0.4},
    last_decades={"spots": 18, "labyrinth": 30},
    refined_last_decades={"spots": 14},
    floors=(1e-3,),
    floor_scaled_end_time=100.0,
    response_last_decade=3,
    density_factors=(1, 3, 9),
    density_box_side=0.4,
    density_end_time=100.0,
)
FULL = QuestionMode(
    seeds=(1, 2, 3, 4),
    box_sides={"particles": 0.75, "continuum": 0.75},
    last_decades={"spots": 30, "labyrinth": 30},
    refined_last_decades={"spots": 18, "labyrinth": 28},
    floors=(1e-4, 1e-3, 1e-2),
    floor_scaled_end_time=1000.0,
    response_last_decade=4,
    density_factors=(1, 3, 10, 30),
    density_box_side=0.5,
    density_end_time=200.0,
)
LARGE = QuestionMode(
    seeds=(1, 2, 3, 4, 5, 6),
    box_sides={"particles": 1.5, "continuum": 1.0},
    last_decades={"spots": 55, "labyrinth": 55},
    refined_last_decades={},
    density_factors=(1, 3, 10),
    density_box_side=1.5,
    density_end_time=200.0,
    has_limits_only=True,
)


class Group(NamedTuple):
    """Runs that differ only by their seeds.

    Attributes:
        variant: What the experiment varies: a preset, a floor, the name of a response or a kernel, or a density factor.
    """

    experiment: str
    variant: str | float
    solver: str

    def run_name(self, seed: int) -> str:
        return f"{self.experiment}-{self.variant}-{self.solver}-{seed}"


def spots_with_floor(floor: float, solver: str) -> Group:
    """Returns the group of the spots with this g_min. For g_min = 0 those are the long runs."""
    if floor == 0:
        return Group(LONG_TIME, "spots", solver)
    return Group(FLOOR, floor, solver)


def spots_with_kernel(kernel: str, solver: str) -> Group:
    """Returns the group of the spots with this kernel. For the top-hat, those are runs of the response experiment."""
    if kernel == "top-hat":
        return Group(RESPONSE, "tanh", solver)
    return Group(KERNEL, kernel, solver)


def points(mode: QuestionMode) -> list[Point]:
    """Returns the runs to make: every group's case with every seed."""
    return [
        Point(group.run_name(seed), case.model_copy(update={"seed": seed}))
        for group, case in cases(mode).items()
        for seed in mode.seeds
    ]


def cases(mode: QuestionMode) -> dict[Group, Case]:
    """Returns each group's case, without a seed. Costly runs come first, so that the ranks finish together."""
    limit_cases = _long_time_cases(mode) | _density_cases(mode)
    if mode.has_limits_only:
        return limit_cases
    return limit_cases | _floor_cases(mode) | _response_cases(mode) | _kernel_cases(mode)


def _long_time_cases(mode: QuestionMode) -> dict[Group, Case]:
    long_cases = {}
    for solver, preset in itertools.product(reversed(SOLVERS), PATTERNS):
        times = _log_spaced_times(mode.last_decades[preset])
        long_cases[Group(LONG_TIME, preset, solver)] = _case(mode, preset, solver, times, {})
        if preset in mode.refined_last_decades:
            times = _log_spaced_times(mode.refined_last_decades[preset])
            long_cases[Group(REFINED, preset, solver)] = _case(mode, preset, solver, times, _refinement(mode, solver))
    return long_cases


def _refinement(mode: QuestionMode, solver: str) -> dict[str, Any]:
    """Returns the overrides that make a solver's discretisation finer than its default."""
    spots = load_case("spots")
    if solver == "particles":
        return {"time.dt": default_step(spots) / TIME_STEP_REFINEMENT}
    cells = GRID_REFINEMENT * CELLS_PER_RADIUS[_DIM] * mode.box_sides[solver] / spots.model.R_s
    even_cells = 2 * round(cells / 2)
    return {"continuum.cells": even_cells, "continuum.tolerance": DEFAULT_TOLERANCE[_DIM] / TOLERANCE_REFINEMENT}


def _density_cases(mode: QuestionMode) -> dict[Group, Case]:
    spots = load_case("spots")
    factors_and_solvers = [(factor, "particles") for factor in reversed(mode.density_factors)]
    factors_and_solvers.append((1, "continuum"))
    density_cases = {}
    for factor, solver in factors_and_solvers:
        # Dividing b and c by the factor leaves the continuum equation for rho / rho0 as it was.
        overrides: dict[str, Any] = {
            "model.b": (spots.model.b or 0) / factor,
            "model.c": (spots.model.c or 0) / factor,
            "domain.density": factor * spots.mean_density,
            "domain.L": mode.density_box_side,
        }
        if solver == "particles":
            overrides["particles.integrator"] = "steps"
        density_cases[Group(DENSITY, factor, solver)] = _case(mode, "spots", solver, [mode.density_end_time], overrides)
    return density_cases


def _floor_cases(mode: QuestionMode) -> dict[Group, Case]:
    floor_cases = {}
    for floor, solver in mode.floors_and_solvers:
        if floor == 0:
            continue
        overrides = {"model.g_min": floor}
        if solver == "particles":
            end_time = mode.floor_scaled_end_time / floor
            overrides["time.dt"] = _FLOOR_TIME_STEP_FACTOR * default_step(load_case("spots"))
        else:
            end_time = _FLOOR_CONTINUUM_TIME_FACTOR * mode.floor_scaled_end_time / floor
        candidate_times = _log_spaced_times(math.ceil(math.log10(end_time)), _FLOOR_FRAMES_PER_DECADE)
        times = [time for time in candidate_times if time < _LAST_FRAME_MARGIN * end_time]
        times.append(_to_three_digits(end_time))
        floor_cases[Group(FLOOR, floor, solver)] = _case(mode, "spots", solver, times, overrides)
    return floor_cases


def _response_cases(mode: QuestionMode) -> dict[Group, Case]:
    times = _log_spaced_times(mode.response_last_decade)
    return {
        Group(RESPONSE, name, solver): _case(mode, "spots", solver, times, {"model.response": response})
        for name, response in RESPONSES.items()
        for solver in SOLVERS
    }


def _kernel_cases(mode: QuestionMode) -> dict[Group, Case]:
    times = _log_spaced_times(mode.response_last_decade)
    return {
        Group(KERNEL, kernel, solver): _case(mode, "spots", solver, times, {"model.kernel": kernel})
        for kernel in SMOOTH_KERNELS
        for solver in SOLVERS
    }


def _case(mode: QuestionMode, preset: str, solver: str, times: list[float], overrides: dict[str, Any]) -> Case:
    """Returns a case that saves a frame at each of the times, and ends at the last."""
    settings = {
        "solver": solver,
        "domain.L": mode.box_sides[solver],
        "time.end": times[-1],
        "output.times": times,
        "output.clusters": False,  # They are measured afterwards, from the frames.
    }
    if solver == "particles":
        settings["particles.integrator"] = "jumps"
    return load_case(preset, settings | overrides)


def _log_spaced_times(last_decade: int, per_decade: int = 1) -> list[float]:
    """Returns times from 10^_FIRST_DECADE to 10^last_decade, with both ends included."""
    indices = range(_FIRST_DECADE * per_decade, last_decade * per_decade + 1)
    return [_to_three_digits(10 ** (index / per_decade)) for index in indices]


def _to_three_digits(value: float) -> float:
    return float(f"{value:.3g}")
