"""Tests whether a case could have produced a survey, by a Monte Carlo global envelope test.

A survey is a map of the organisms in a region at one time. The case is simulated many times, and each simulation is
surveyed in the same way. The curves that are compared are the pair correlations g(r), which are unrelated to the
mobility g. The statistic is a curve's largest deviation from the mean of the others, in standard deviations. If the
case is true, the survey's curve is just one more draw among the simulated ones, so the rank of its statistic gives a
p-value. The envelope is a band around the mean: the test rejects a curve exactly when it leaves the band somewhere.

Source: the studentised maximum absolute deviation test, in the manual of the R package GET,
https://search.r-project.org/CRAN/refmans/GET/html/qdir_envelope.html.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.analysis.caveats import about_the_recording
from twoscale_mpi.analysis.point_patterns.arrangement import MIN_SD_OF_ROOT_COUNT, arrangement_of
from twoscale_mpi.analysis.point_patterns.envelopes import SIGNIFICANCE_LEVEL, global_envelope
from twoscale_mpi.analysis.point_patterns.pairs import count_all_pairs
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.analysis.point_patterns.trend import TREND_LEVEL
from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.arenas import description_of
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.region import Region
from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.simulated_surveys import (
    CORRELATION_RANGE_IN_R_L,
    SimulatedSurvey,
    adapt_case_to_survey,
    simulate_survey,
)
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.io.inputs.choice import NO_CHOICE, Choice
from twoscale_mpi.io.inputs.frames import frame_of_data
from twoscale_mpi.io.inputs.sources import check_arena_is_placed
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.launch import team_of, world
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.distributed import DistributedFrame, Provenance
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.state.source import Arrays

_DEFAULT_SIMULATIONS = 99
_MAX_SIMULATIONS = 9999
_MIN_POINTS = 10
_DISTANCE_BINS = 24
_ROUND_OFF_IN_BINS = 1e-5
_FITTED_CASE_CAVEAT = (
    "If the case was fitted to these same organisms, the test is conservative: it rejects a wrong case less often than "
    "its p-value says."
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """A test of a case against a survey, by their pair correlations g(r). `compare` returns one, and `plot` draws it.

    Lengths are in the survey's unit, and g(r) has no unit. In 1D, read "length" for "area".

    Attributes:
        verdict: "rejected" or "consistent", at the 5% level; or "too few simulations", if there were fewer than 19.
        p_value: The probability that the case gives a curve at least as extreme as the survey's.
        time: The time of the simulated states, in the case's unit.
        simulations: The number of simulations.
        seed: The seed that repeats this result.
        points: The number of points in the survey.
        area: The area of the survey's region or box.
        density: The number of points per unit of area. The simulations have it too, less any repeats that were merged.
        geometry: The survey's region or box, in words.
        r_max: The largest distance that was compared.
        too_many_pairs_at: A list of the distances at which the survey's g(r) is above the envelope.
        too_few_pairs_at: A list of the distances at which it is below the envelope.
        r: The distances at the centres of the bins.
        observed: The survey's g(r).
        simulated: The simulations' g(r), with a row for each simulation.
        low: The lower bound of the 95% global envelope. The case is rejected if the survey leaves it at any distance.
        high: The upper bound of that envelope.
        survey: The survey, as a `Frame`.
        example: The first simulated survey, as a `Frame`.
        case: The `Case` as it was simulated, with the survey's density, and its arena or a box that holds the region.
        caveats: A tuple of sentences on how the survey was treated, and on what may bias the verdict.

    Example:
        >>> survey = ts.load_frame(np.random.default_rng(1).random((900, 2)) * 0.3, region=(0, 0.3, 0, 0.3))
        >>> ts.compare(survey, ts.load_case("spots", {"seed": 1, "time.end": 20}), simulations=19)
        <Comparison at t = 20: rejected, p = 0.05 from 19 simulations>
    """

    p_value: float
    time: float
    r: Floats
    observed: Floats
    simulated: Floats
    low: Floats
    high: Floats
    survey: Frame
    example: Frame
    case: Case
    caveats: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        if self.p_value <= SIGNIFICANCE_LEVEL:
            return "rejected"
        # The smallest possible p-value is 1 / (simulations + 1).
        could_reject = SIGNIFICANCE_LEVEL * (self.simulations + 1) >= 1
        return "consistent" if could_reject else "too few simulations"

    @property
    def simulations(self) -> int:
        return len(self.simulated)

    @property
    def seed(self) -> int | None:
        return self.case.seed

    @property
    def points(self) -> int:
        return distributed(self.survey).particle_count

    @property
    def area(self) -> float:
        return distributed(self.survey).domain.volume

    @property
    def density(self) -> float:
        return self.points / self.area

    @property
    def geometry(self) -> str:
        return str(distributed(self.survey).domain)

    @property
    def r_max(self) -> float:
        # The first bin starts at 0, so its centre is half the width of a bin.
        return float(self.r[-1] + self.r[0])

    @property
    def too_many_pairs_at(self) -> list[float]:
        return self.r[self.observed > self.high].tolist()

    @property
    def too_few_pairs_at(self) -> list[float]:
        return self.r[self.observed < self.low].tolist()

    def summary(self) -> dict[str, Any]:
        """Returns the result as plain data, which is what `twoscale compare --json` prints.

        Returns:
            A dictionary of the attributes from `verdict` to `too_few_pairs_at`, by name, and "caveats" in one string.

        Example:
            >>> survey = ts.load_frame(np.random.default_rng(1).random((200, 2)) * 0.2, region=(0, 0.2, 0, 0.2))
            >>> ts.compare(survey, ts.load_case("homogeneous", {"seed": 1, "time.end": 1}), 19).summary()["points"]
            200
        """
        return {
            "verdict": self.verdict,
            "p_value": self.p_value,
            "time": self.time,
            "simulations": self.simulations,
            "seed": self.seed,
            "points": self.points,
            "area": self.area,
            "density": self.density,
            "geometry": self.geometry,
            "r_max": self.r_max,
            "too_many_pairs_at": self.too_many_pairs_at,
            "too_few_pairs_at": self.too_few_pairs_at,
            "caveats": " ".join(self.caveats) or None,
        }

    def __repr__(self) -> str:
        outcome = f"{self.verdict}, p = {self.p_value:.3g} from {self.simulations} simulations"
        return f"<Comparison at t = {self.time:g}: {outcome}>"


class _PairCorrelationEstimator:
    """Estimates g(r) in one domain: the pairs in each bin of distance, over the number expected for uniform points.

    The expected number allows for the domain's edge. A bin in which no pair can fall is left out. So are pairs at one
    position, since a survey may have those from repeated rows.
    """

    def __init__(self, domain: Domain, max_distance: float) -> None:
        self._domain = domain
        self._edges = np.linspace(0, max_distance, _DISTANCE_BINS + 1)
        # The radii are widened a little, so that round-off does not decide the bin of two points on a grid.
        self._radii = self._edges + _ROUND_OFF_IN_BINS * self._edges[1]
        self._radii[-1] = min(self._radii[-1], domain.max_distance)
        probabilities = domain.pair_distance_probabilities(self._edges)
        self._is_possible = probabilities > 0
        self._probabilities = probabilities[self._is_possible]
        self.bin_centres = ((self._edges[1:] + self._edges[:-1]) / 2)[self._is_possible]

    def expected_pairs(self, point_count: int) -> Floats:
        """Returns the expected number of ordered pairs in each bin, for uniform points."""
        return self._probabilities * point_count * (point_count - 1)

    def estimate(self, positions: Floats) -> Floats:
        cumulative_pairs = count_all_pairs(positions, self._domain, self._radii)
        pairs = np.diff(cumulative_pairs)[self._is_possible]
        ordered_pairs = max(len(positions) * (len(positions) - 1), 1)
        return pairs / self._probabilities / ordered_pairs


class _Simulations(NamedTuple):
    correlations: Floats  # They are indexed [simulation, bin].
    first: SimulatedSurvey


def compare(
    survey: Any,
    case: Case | str | os.PathLike[str],
    simulations: int = _DEFAULT_SIMULATIONS,
    *,
    region: Any = None,
    comm: Any = None,
) -> Comparison:
    """Tests whether a case could have produced a survey. Under MPI every rank makes the same call.

    The case is simulated from a uniform start at the survey's density, up to its `time.end`. The survey's region is cut
    from each simulation, and the pair correlations are compared by a global envelope test. The ranks share the
    simulations. A case with walls is simulated in its own arena, which must hold the survey's region.

    Args:
        survey: A `Frame` of particles, as `load_frame` gives it; or with `region`, a file or an array of positions.
        case: A `Case`, a preset's name or a TOML file, in the survey's unit of length. Its seed makes this repeatable.
        simulations: The number of simulations. The smallest possible p-value is 1 / (simulations + 1), so it takes at
            least 19 to reject a case.
        region: The area that was surveyed, as for `load_frame`. By default it is the case's arena, if it has one.
        comm: An mpi4py communicator; by default all ranks.

    Returns:
        A `Comparison`, with `.verdict`, `.p_value`, `.time` and `.summary()`.

    Example:
        >>> points = np.random.default_rng(1).random((400, 2)) * 0.2
        >>> case = ts.load_case("homogeneous", {"seed": 1, "time.end": 1})
        >>> ts.compare(points, case, simulations=19, region=(0, 0.2, 0, 0.2)).p_value > 0.05
        True
    """
    team = world() if comm is None else team_of(comm)
    with team.together():
        if not isinstance(case, Case):
            case = load_case(case)
    if isinstance(survey, Frame) and region is None:
        frame = survey
    elif region is not None and not isinstance(survey, Frame):
        frame = frame_of_data(survey, None, region, None, None, NO_CHOICE, team)
    elif region is None and case.domain.geometry.has_walls:
        frame = survey_of_whole_arena(survey, case, NO_CHOICE, team)
    else:
        raise InputError(
            "give the survey either as a frame from load_frame, without region=, or as positions with region=."
        )
    return compare_frame(frame, case, simulations, team, lambda _: None)


def survey_of_whole_arena(survey: Any, case: Case, choice: Choice, team: Team) -> Frame:
    """Reads positions whose region is the case's arena. This is collective."""
    arena = case.domain.geometry
    return frame_of_data(
        survey, None, arena if isinstance(arena, Region) else description_of(arena), None, None, choice, team
    )


def compare_frame(
    frame: Frame, case: Case, simulations: int, team: Team, report_progress: Callable[[float], None]
) -> Comparison:
    """Does the work of `compare`, and calls `report_progress` with the number of simulations done.

    This is collective.
    """
    given = distributed(frame).on_one_rank()
    if given.particle_count < _MIN_POINTS:
        raise InputError(f"a comparison needs a survey of at least {_MIN_POINTS} points.")
    if not (isinstance(simulations, int | np.integer) and 1 <= simulations <= _MAX_SIMULATIONS):
        raise InputError(f"simulations = {simulations!r} must be a whole number from 1 to {_MAX_SIMULATIONS:,}.")
    check_arena_is_placed(given, case.domain.geometry, "the survey")
    recording = team.on_root(lambda: Survey(given), is_long=True)
    survey = recording.frame
    case = adapt_case_to_survey(case, recording, team)
    max_distance = min(CORRELATION_RANGE_IN_R_L * case.model.R_l, survey.domain.max_pair_distance)
    estimator = _PairCorrelationEstimator(survey.domain, max_distance)
    simulated = _run_simulations(case, recording, estimator, simulations, team, report_progress)
    observed = estimator.estimate(survey.positions)

    # The test works on square roots, which make the scatter of a count nearly independent of its mean.
    # g(r) is a count over its expected value, so the floor on the scatter of a count's root is scaled to match.
    min_standard_deviations = MIN_SD_OF_ROOT_COUNT / np.sqrt(estimator.expected_pairs(survey.particle_count))
    envelope = global_envelope(np.sqrt(observed), np.sqrt(simulated.correlations), min_standard_deviations)
    example = Arrays({"positions": recording.alignment.undo(simulated.first.positions)}, simulated.first.time)
    return Comparison(
        p_value=envelope.p_value,
        time=simulated.first.time,
        r=estimator.bin_centres,
        observed=observed,
        simulated=simulated.correlations,
        low=np.square(np.maximum(envelope.low, 0.0)),
        high=np.square(envelope.high),
        survey=Frame(given),
        example=Frame(DistributedFrame(example, given.domain, given.R_s, provenance=Provenance(_unit_of(given)))),
        case=case,
        caveats=team.on_root(lambda: _caveats(recording, envelope.p_value, case), is_long=True),
    )


def _unit_of(frame: DistributedFrame) -> str | None:
    return frame.provenance.unit if frame.provenance else None


def _caveats(survey: Survey, p_value: float, case: Case) -> tuple[str, ...]:
    caveats = list(about_the_recording(survey))
    if p_value > SIGNIFICANCE_LEVEL:
        return (*caveats, _FITTED_CASE_CAVEAT)
    # Walls give a case a trend of its own.
    may_blame_trend = survey.frame.domain.has_edge and not case.domain.geometry.has_walls
    trend_p_value = arrangement_of(survey).trend_p_value if may_blame_trend else None
    if trend_p_value is not None and trend_p_value <= TREND_LEVEL:
        caveats.append(
            "The survey's density has a trend, which no periodic case has, so that alone may be why this one is "
            "rejected. Save the rows from a part in which the density is even, and compare them with that part as the "
            "region."
        )
    return tuple(caveats)


def _run_simulations(
    case: Case,
    survey: Survey,
    estimator: _PairCorrelationEstimator,
    count: int,
    team: Team,
    report_progress: Callable[[float], None],
) -> _Simulations:
    """Runs the simulations in rounds of one for each rank, and gives every rank the results. This is collective."""
    correlations = np.zeros((count, len(estimator.bin_centres)))
    first = None
    for round_start in range(0, count, team.size):
        index = round_start + team.rank
        with team.together():
            if index < count:
                time, positions = simulate_survey(case, index, survey)
                positions = survey.recorded_alike(positions)
                correlations[index] = estimator.estimate(positions)
                if index == 0:
                    first = SimulatedSurvey(time, np.asarray(positions, float))
        team.sleeping_barrier()
        report_progress(min(round_start + team.size, count))
    first = team.broadcast(first)
    assert first is not None  # The root has run the first simulation.
    return _Simulations(team.sum(correlations), first)
