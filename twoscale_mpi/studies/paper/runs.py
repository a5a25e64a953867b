"""The runs that reproduce the paper.

The 2D patterns are run with both solvers and several seeds. The "ring" is the paper's 1D analogue of a hollow spot, a
pulse that splits into two peaks (its Figure 8). It is run with three responses g, to see whether its centre fills in.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.analysis.report import Analysis, analyze
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.running.batch import Point
from twoscale_mpi.storage.reader import Run, open_run

SOLVERS = ("particles", "continuum")
PATTERNS = ("spots", "labyrinth")  # These are the presets that form a pattern.
RING_FIGURE_TIME = 6e5  # The paper's Figure 8 shows this time.
RING_FLOOR = 1e-4  # This g_min stands for the paper's g "with higher minimum values".

_FIRST_RING_FRAME_TIME = 100
_RING_FRAMES_PER_DECADE = 8
_MAX_RING_DECADES = 20
_LAST_FRAME_MARGIN = 0.9  # A frame later than this share of the run would nearly repeat the final one.


class RingVariant(NamedTuple):
    overrides: dict[str, Any]
    end_time: float


# The first two end well after they have filled, when nothing changes any more.
RINGS = {
    "tanh": RingVariant({}, 1e9),
    "g_min": RingVariant({"model.g_min": RING_FLOOR}, 1e8),
    "ramp": RingVariant({"model.response": "ramp"}, 1e10),
}


@dataclass(frozen=True)
class PaperMode:
    """The effort that `--quick` or `--full` spends on the paper.

    Attributes:
        figure_time: The time of the 2D patterns in Figures 2 to 4, 7 and 9. The paper says only "long times".
    """

    name: str
    seeds: tuple[int, ...]
    figure_time: float


QUICK = PaperMode("quick", seeds=(1, 2, 3), figure_time=1000.0)
FULL = PaperMode("full", seeds=(1, 2, 3, 4), figure_time=1e4)


class PaperRuns:
    """Lists the runs to make in a folder, and opens and analyses them once they are made."""

    def __init__(self, mode: PaperMode, folder: Path) -> None:
        self.mode = mode
        self.folder = folder
        self._analyses: dict[tuple[str, str], list[Analysis]] = {}

    def points(self) -> list[Point]:
        """Returns the runs to make. The long ones come first, so that the ranks finish at about the same time."""
        return [*self._pattern_points(), *_ring_points(), self._homogeneous_point()]

    def _pattern_points(self) -> list[Point]:
        end_time = self.mode.figure_time
        # The structure function is averaged over the second half of a run.
        frame_times = [end_time * tenths / 10 for tenths in range(5, 11)]
        points = []
        for solver, preset, seed in itertools.product(SOLVERS, PATTERNS, self.mode.seeds):
            overrides = {"solver": solver, "time.end": end_time, "output.times": frame_times, "seed": seed}
            points.append(Point(_run_name(preset, solver, seed), load_case(preset, overrides)))
        return points

    def _homogeneous_point(self) -> Point:
        seed = self.mode.seeds[0]
        case = load_case("homogeneous", {"seed": seed, "output.times": []})
        return Point(_run_name("homogeneous", "particles", seed), case)

    def homogeneous(self) -> Run:
        return open_run(self.folder / _run_name("homogeneous", "particles", self.mode.seeds[0]))

    def ring(self, variant: str) -> Run:
        return open_run(self.folder / _ring_name(variant))

    def analyses(self, preset: str, solver: str) -> list[Analysis]:
        """Returns the analysis of each seed's pattern, at the time of the figures."""
        if (preset, solver) not in self._analyses:
            runs = [open_run(self.folder / _run_name(preset, solver, seed)) for seed in self.mode.seeds]
            self._analyses[preset, solver] = [analyze(run, end=self.mode.figure_time) for run in runs]
        return self._analyses[preset, solver]

    def first_analysis(self, preset: str, solver: str) -> Analysis:
        """Returns the analysis of the first seed, whose pattern the figures show."""
        return self.analyses(preset, solver)[0]


def _run_name(preset: str, solver: str, seed: int) -> str:
    return f"{preset}-{solver}-{seed}"


def _ring_name(variant: str) -> str:
    return f"ring-1d-{variant}"


def _ring_points() -> list[Point]:
    points = []
    for name, variant in RINGS.items():
        frame_times = [*_ring_frame_times(variant.end_time), RING_FIGURE_TIME]
        overrides = {"seed": 1, "time.end": variant.end_time, "output.times": frame_times}
        points.append(Point(_ring_name(name), load_case("ring-1d", overrides | variant.overrides)))
    return points


def _ring_frame_times(end_time: float) -> list[float]:
    """Returns log-spaced times before the end, rounded to three digits."""
    times = []
    for index in range(_MAX_RING_DECADES * _RING_FRAMES_PER_DECADE):
        exact_time = _FIRST_RING_FRAME_TIME * 10 ** (index / _RING_FRAMES_PER_DECADE)
        times.append(float(f"{exact_time:.3g}"))
    return [time for time in times if time < _LAST_FRAME_MARGIN * end_time]
