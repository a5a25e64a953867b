"""A histogram of the weights of pairs by distance, which the edge corrections for Ripley's K fill.

A region's edge hides some pairs. An edge correction gives each pair that was seen a visible share: the share of such
pairs that the region lets one see. The pair's weight is 1 divided by that share.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.analysis.point_patterns.pairs import bin_index, bin_lookup_table
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.jit import helper

MAX_WEIGHT = 100.0  # As in spatstat, this keeps one barely visible pair from dominating the sum.
MIN_VISIBLE_SHARE = 1 / MAX_WEIGHT


class WeightHistogram(NamedTuple):
    """The bins are those of `pairs`, and the last radius is the cutoff.

    Attributes:
        point_weights: A factor for each point of the cell list, by which the weights of its pairs are multiplied.
        weights: The sum of the weights of the ordered pairs in each bin.
        capped_pairs: The number of pairs whose weight was lowered to the maximum. It is an array of one element, so
            that kernels can add to it.
    """

    radii: Floats
    lookup_table: Ids
    point_weights: Floats
    weights: Floats
    capped_pairs: Ids


def empty_histogram(radii: Floats, point_weights: Floats) -> WeightHistogram:
    return WeightHistogram(radii, bin_lookup_table(radii), point_weights, np.zeros(len(radii)), np.zeros(1, np.int64))


@helper
def add_pairs(
    histogram: WeightHistogram, i: int, j: int, distance: float, visible_share: float, pair_count: int, counted: float
) -> None:
    """Adds one or both orders of the pair of points i and j, less the edge weight that has been `counted` already."""
    edge_weight = pair_count / max(visible_share, MIN_VISIBLE_SHARE) - counted
    weight = edge_weight * histogram.point_weights[i] * histogram.point_weights[j]
    histogram.weights[bin_index(distance, histogram.radii, histogram.lookup_table)] += weight
    if visible_share < MIN_VISIBLE_SHARE:
        histogram.capped_pairs[0] += pair_count
