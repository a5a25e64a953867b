"""The translation edge correction for Ripley's K.

A pair's visible share is the share of the region in which its first point could be placed so that, at the same
displacement, the second is in the region too. That is the set covariance (the overlap of the region with a copy of
itself, moved by the displacement), divided by the region's area. It is the same for both orders of a pair.

Source: spatstat's help page for `Kest`, which cites Ohser (1983).
"""

import math

import numpy as np

from twoscale_mpi.analysis.point_patterns.pair_weights import MIN_VISIBLE_SHARE, WeightHistogram, add_pairs
from twoscale_mpi.analysis.point_patterns.pairs import SEARCH_IN_CUTOFFS
from twoscale_mpi.domain.region import Region
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.cell_list import CellList, cell_index, row_span
from twoscale_mpi.numerics.jit import helper, kernel

# Each overlap of a polygon is slow to compute. For more unordered pairs than this, the overlaps are interpolated in a
# table that has about as many entries.
_MAX_EXACT_OVERLAPS = 2500
_BOTH_ORDERS = 2


def add_translation_weights(cell_list: CellList, region: Region, histogram: WeightHistogram) -> None:
    """Adds every pair of the points, whose coordinates are relative to the region's origin."""
    if region.fills_bounding_box:
        _add_pairs_in_rectangle(cell_list, region.sides[0], region.sides[-1], histogram)
        return
    cutoff = float(histogram.radii[-1])
    points = cell_list.points
    tree = region.moved_to(np.zeros(region.dim)).kd_tree(points)
    # The tree counts ordered pairs, and pairs each point with itself too.
    ordered_pair_count = tree.count_neighbors(tree, cutoff) - len(points)
    if ordered_pair_count > _BOTH_ORDERS * _MAX_EXACT_OVERLAPS:
        share_table = region.set_covariance_table(cutoff) / region.volume
        _add_all_pairs(cell_list, math.nan, math.nan, share_table, histogram)
    else:
        first, second = tree.query_pairs(SEARCH_IN_CUTOFFS * cutoff, output_type="ndarray").T
        factors = histogram.point_weights[first] * histogram.point_weights[second]
        _add_exact_weights(points[first] - points[second], factors, region, histogram)


def add_unit_weights(cell_list: CellList, histogram: WeightHistogram) -> None:
    """Adds every pair with a weight of 1, which is its weight in an infinite rectangle."""
    _add_pairs_in_rectangle(cell_list, math.inf, math.inf, histogram)


def _add_pairs_in_rectangle(cell_list: CellList, width: float, height: float, histogram: WeightHistogram) -> None:
    _add_all_pairs(cell_list, width, height, np.empty((0, 0)), histogram)


def _add_exact_weights(displacements: Floats, factors: Floats, region: Region, histogram: WeightHistogram) -> None:
    """Adds both orders of the pairs with these displacements and point weights, if they are within the cutoff."""
    distances = np.sqrt(np.square(displacements).sum(axis=1))
    is_within_cutoff = distances <= histogram.radii[-1]
    visible_shares = region.set_covariance(displacements[is_within_cutoff]) / region.volume
    bins = np.searchsorted(histogram.radii, distances[is_within_cutoff])
    edge_weights = _BOTH_ORDERS / np.maximum(visible_shares, MIN_VISIBLE_SHARE)
    np.add.at(histogram.weights, bins, edge_weights * factors[is_within_cutoff])
    histogram.capped_pairs[0] += _BOTH_ORDERS * np.sum(visible_shares < MIN_VISIBLE_SHARE)


@kernel
def _add_all_pairs(
    cell_list: CellList, width: float, height: float, share_table: Floats, histogram: WeightHistogram
) -> None:
    """Takes the visible shares from the table, or if that is empty, from the formula for a rectangle of this size.

    The table is indexed [angle, distance], with the angles from 0 to pi and the distances from 0 to the cutoff.
    """
    cutoff = histogram.radii[-1]
    points = cell_list.points
    for i in range(len(points)):
        x = points[i, 0]
        y = points[i, 1]
        # Looking only at the later points of the cell list finds each unordered pair once.
        for row in range(cell_index(cell_list.x, x), cell_index(cell_list.x, x + cutoff) + 1):
            start, stop = row_span(cell_list, row, y - cutoff, y + cutoff)
            for j in range(max(start, i + 1), stop):
                dx = points[j, 0] - x
                dy = points[j, 1] - y
                distance = math.sqrt(dx * dx + dy * dy)
                if distance > cutoff:
                    continue
                if len(share_table):
                    angle_in_half_turns = math.atan2(dy, dx) / math.pi % 1.0
                    visible_share = _interpolate_bilinear(share_table, angle_in_half_turns, distance / cutoff)
                else:
                    visible_share = (1 - abs(dx) / width) * (1 - abs(dy) / height)
                add_pairs(histogram, i, j, distance, visible_share, _BOTH_ORDERS, 0.0)


@helper
def _interpolate_bilinear(table: Floats, row_fraction: float, column_fraction: float) -> float:
    """Returns the value at these fractions, from 0 to 1, of the way along the table's two axes."""
    row = row_fraction * (table.shape[0] - 1)
    column = column_fraction * (table.shape[1] - 1)
    i = min(int(row), table.shape[0] - 2)
    j = min(int(column), table.shape[1] - 2)
    in_lower_row = table[i, j] + (column - j) * (table[i, j + 1] - table[i, j])
    in_upper_row = table[i + 1, j] + (column - j) * (table[i + 1, j + 1] - table[i + 1, j])
    return in_lower_row + (row - i) * (in_upper_row - in_lower_row)
