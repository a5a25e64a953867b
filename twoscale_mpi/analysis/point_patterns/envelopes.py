"""A global envelope test, with the studentised maximum absolute deviation as its statistic.

It is a Monte Carlo test of whether an observed curve is like some simulated ones. At each distance, a curve's score is
its deviation from the mean of the other curves, in units of their standard deviation. Its statistic is its largest
absolute score. The p-value is the share of all the curves whose statistic is at least that of the observed one. Since
every curve is treated alike, that is exact, and taking the largest score avoids a separate test at each distance.

Source: the help page for `global_envelope_test` (type "st") in the R package GET, which cites Myllymäki et al. (2015,
2017). Here each curve is left out of its own mean and standard deviation, or an outlier would inflate them.
"""

import math
from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Floats

SIGNIFICANCE_LEVEL = 0.05


class Envelope(NamedTuple):
    """The result of the test.

    Attributes:
        scores: The observed curve's score at each distance.
        low: The lower bound of the envelope at each distance.
        high: The upper bound. The observed curve leaves the envelope somewhere exactly when the test rejects it.
        critical_score: The absolute score of those bounds.
    """

    p_value: float
    scores: Floats
    low: Floats
    high: Floats
    critical_score: float


def global_envelope(observed: Floats, simulated: Floats, min_standard_deviation: Floats | float) -> Envelope:
    """Tests a curve against the rows of `simulated`.

    `min_standard_deviation` keeps the scores finite at distances where the curves agree.
    """
    curves = np.vstack([observed, simulated])
    curve_count = len(curves)
    other_count = len(simulated)
    # Each curve's leave-one-out mean and variance follow from its deviation from the mean of all.
    deviations = curves - curves.mean(axis=0)
    squares_of_others = np.square(deviations).sum(axis=0) - np.square(deviations) * curve_count / other_count
    standard_deviations = np.sqrt(np.maximum(squares_of_others, 0.0) / other_count)
    standard_deviations = np.maximum(standard_deviations, min_standard_deviation)
    scores = deviations * curve_count / other_count / standard_deviations

    statistics = np.abs(scores).max(axis=1)
    p_value = float(np.mean(statistics >= statistics[0]))
    # The small term keeps round-off from lowering a whole number by one.
    critical_rank = max(math.floor(SIGNIFICANCE_LEVEL * curve_count + 1e-9), 1)
    critical_statistic = np.sort(statistics[1:])[-critical_rank]
    half_width = critical_statistic * standard_deviations[0]
    simulated_mean = simulated.mean(axis=0)
    return Envelope(
        p_value, scores[0], simulated_mean - half_width, simulated_mean + half_width, float(critical_statistic)
    )
