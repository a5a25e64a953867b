"""Whether points are clustered, random or regular: a test of complete spatial randomness, and the Clark-Evans index.

Under complete spatial randomness (CSR), the points are independent and uniformly distributed. The test is a global
envelope test on the numbers of pairs within several distances. Its simulations are of as many points in the same
domain, so an edge affects them as it does the survey, and needs no correction. As for Besag's L, taking square roots
of the counts stabilises their variance.

A trend adds close pairs too. If the survey has one, the simulated points follow its fitted intensity, and each count
is divided by the factor that its own set's trend explains. An error of the fit then largely cancels.

The Clark-Evans index is the mean distance to the nearest neighbour, divided by its expectation under CSR. It is below
1 for clustered points, and above 1 for regular ones.

Sources: spatstat's help pages for `Lest` and `clarkevans`; the second cites Clark and Evans, Ecology 35, 445 (1954).
"""

import math
import zlib
from typing import Literal, NamedTuple

import numpy as np

from twoscale_mpi.analysis.point_patterns.envelopes import SIGNIFICANCE_LEVEL, Envelope, global_envelope
from twoscale_mpi.analysis.point_patterns.pairs import count_all_pairs
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.analysis.point_patterns.trend import Intensity, Waves
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats

# This is a floor for the standard deviation of the square root of a count of ordered pairs. That is about 0.7, unless
# the count is nearly always 0.
MIN_SD_OF_ROOT_COUNT = 0.3
# With any of these numbers of simulations, the test's level is exactly 5%.
_SIMULATION_COUNTS = (199, 99, 39, 19)
_MAX_SIMULATED_POINTS = 1e6
# The tested distances are those within which a random point has this many neighbours on average: 1/8, 1/4, ..., 32.
_EXPECTED_NEIGHBOURS = 2.0 ** np.arange(-3, 6)
_MIN_POINTS_FOR_TREND = 20
_MAX_RADIUS_WITH_TREND_IN_LENGTHS = 1 / 16  # At longer distances, pattern cannot be told from trend.


class Arrangement(NamedTuple):
    """The verdict on a survey's points.

    Attributes:
        distance: The distance at which the points are furthest from random.
        has_excess_pairs: Whether there are significantly too many pairs within any distance.
        trend_p_value: That of the test for a trend, or None in a periodic box and for few points.
        allowed_trend: The fitted intensity if the verdict allows for it, which it does from a p-value of 0.05 down.
    """

    label: Literal["clustered", "random", "regular"]
    p_value: float
    distance: float
    has_excess_pairs: bool
    trend_p_value: float | None
    allowed_trend: Intensity | None


def arrangement_of(survey: Survey) -> Arrangement:
    """Tests the survey for a trend, and then against independent points, with the trend if it has one."""
    positions = survey.frame.positions
    domain = survey.frame.domain
    count = len(positions)
    radii = (_EXPECTED_NEIGHBOURS * domain.volume / count / ball_volume(1.0, domain.dim)) ** (1 / domain.dim)
    if domain.is_belt:  # Beyond the width, the number of neighbours grows only in proportion to the distance.
        radii = np.maximum(radii, _EXPECTED_NEIGHBOURS * domain.length / count / 2)
    radii = np.unique(np.minimum(radii, domain.max_pair_distance))
    observed = count_all_pairs(positions, domain, radii)
    # A seed from the data makes the result repeatable, without giving every survey the same simulations.
    random = np.random.default_rng(zlib.crc32(observed.data))

    waves = Waves(domain) if domain.has_edge and count >= _MIN_POINTS_FOR_TREND else None
    simulated_pairs = []
    simulated_scores = []
    for _ in range(_simulation_count(count)):
        random_positions = survey.simulate(survey.uniform_sampler(random), random)
        simulated_pairs.append(count_all_pairs(random_positions, domain, radii))
        if waves:
            simulated_scores.append(waves.scores(random_positions))
    envelope = global_envelope(np.sqrt(observed), np.sqrt(simulated_pairs), MIN_SD_OF_ROOT_COUNT)

    trend_p_value = None
    trend = None
    if waves:
        trend_p_value = waves.trend_p_value(waves.scores(positions), np.array(simulated_scores))
        if trend_p_value <= SIGNIFICANCE_LEVEL:
            trend = Intensity(waves, positions)
            radii = np.unique(np.minimum(radii, _MAX_RADIUS_WITH_TREND_IN_LENGTHS * domain.length))
            envelope = _test_given_trend(survey, trend, radii, random)

    most_extreme = int(np.abs(envelope.scores).argmax())
    label: Literal["clustered", "random", "regular"] = "random"
    if envelope.p_value <= SIGNIFICANCE_LEVEL:
        label = "clustered" if envelope.scores[most_extreme] > 0 else "regular"
    has_excess_pairs = label != "random" and bool(envelope.scores.max() > envelope.critical_score)
    return Arrangement(label, envelope.p_value, float(radii[most_extreme]), has_excess_pairs, trend_p_value, trend)


def _test_given_trend(survey: Survey, trend: Intensity, radii: Floats, random: np.random.Generator) -> Envelope:
    def root_pairs_beyond_trend(positions: Floats) -> Floats:
        pairs = count_all_pairs(positions, survey.frame.domain, radii)
        return np.sqrt(pairs / trend.waves.mean_square_intensity(positions))

    sample = trend.sampler(random)
    positions = survey.frame.positions
    simulated = [
        root_pairs_beyond_trend(survey.simulate(sample, random)) for _ in range(_simulation_count(len(positions)))
    ]
    min_deviation = MIN_SD_OF_ROOT_COUNT / math.sqrt(trend.waves.mean_square_intensity(positions))
    return global_envelope(root_pairs_beyond_trend(positions), np.array(simulated), min_deviation)


def _simulation_count(point_count: int) -> int:
    """Returns the largest number of simulations that can be afforded, or else the smallest that can reject."""
    for simulation_count in _SIMULATION_COUNTS:
        if simulation_count * point_count <= _MAX_SIMULATED_POINTS:
            return simulation_count
    return _SIMULATION_COUNTS[-1]


def clark_evans_index(positions: Floats, domain: Domain) -> float:
    """Returns the index with no edge correction, so random points in a region give a little over 1."""
    tree = domain.kd_tree(positions)
    # Queries in the tree's own order are faster. Each point's first result is the point itself.
    distances, _ = tree.query(tree.data[tree.indices], k=2)
    # In both 1D and 2D, the expectation is half the mean spacing.
    expected = 0.5 * math.pow(domain.volume / len(positions), 1 / domain.dim)
    return float(distances[:, 1].mean() / expected)
