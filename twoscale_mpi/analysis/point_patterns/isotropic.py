"""Ripley's isotropic edge correction for his K function.

For an ordered pair, draw the circle around the first point (the centre) that passes through the second. The pair's
visible share is the share of that circle's circumference that lies in the region.

The edge of a region consists of straight segments, with the inside on their left. The part of a segment that lies
within the circle subtends a signed angle at the centre, and the sum of these angles is the angle of the arcs that lie
outside the region. On a transect the circle is two points, so a pair's share is 1 or 1/2.

Source: spatstat's help page for `Kest`, which cites Ripley (1988) and Ohser (1983).
"""

import math

import numpy as np

from twoscale_mpi.analysis.point_patterns.pair_weights import WeightHistogram, add_pairs
from twoscale_mpi.analysis.point_patterns.translation import add_unit_weights
from twoscale_mpi.domain.region import Region
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.cell_list import CellList, cell_index, row_span
from twoscale_mpi.numerics.jit import helper, kernel

# A segment near a centre is a row of three numbers. The first is the signed distance from the centre to the segment's
# line, which is positive if the centre is on the inner side. The others are the positions of its two ends along that
# line, measured from the foot of the perpendicular.
_OFFSET = 0
_START = 1
_END = 2
# A first, quick test on squared distances is widened by these factors, so that round-off loses no pair.
_SLIGHTLY_MORE = 1.000001
_SLIGHTLY_LESS = 0.999999


def add_isotropic_weights(cell_list: CellList, region: Region, histogram: WeightHistogram) -> None:
    """Adds every pair of the points, whose coordinates are relative to the region's origin."""
    # Most circles lie wholly inside, so it is quickest to give every pair a weight of 1 and then correct the others.
    add_unit_weights(cell_list, histogram)
    positions = cell_list.points[:, : region.dim]
    cutoff = float(histogram.radii[-1])
    edge_distances = region.moved_to(np.zeros(region.dim)).distance_to_edge(positions, cutoff)
    # A kernel cannot allocate, so it is given its work arrays.
    nearby_segments = np.empty((len(region.segments), 3))
    neighbours = np.empty(len(positions) + 1, np.int64)
    _correct_cut_circles(
        cell_list, edge_distances, region.segments, region.tolerance, nearby_segments, neighbours, histogram
    )


@kernel
def _correct_cut_circles(
    cell_list: CellList,
    edge_distances: Floats,
    segments: Floats,
    tolerance: float,
    nearby_segments: Floats,
    neighbours: Ids,
    histogram: WeightHistogram,
) -> None:
    """Raises the weight of each ordered pair whose circle the edge cuts, from 1 to its full value."""
    cutoff = histogram.radii[-1]
    points = cell_list.points
    is_transect = len(segments) == 0
    for i in range(len(points)):
        edge_distance = max(edge_distances[i], 0.0)
        if edge_distance >= cutoff:
            continue
        x = points[i, 0]
        y = points[i, 1]
        segment_count, share_at_centre = _list_nearby_segments(x, y, segments, cutoff, tolerance, nearby_segments)
        for j in neighbours[: _list_neighbours(cell_list, x, y, edge_distance, cutoff, neighbours)]:
            distance = math.sqrt((points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2)
            if edge_distance < distance <= cutoff:
                if is_transect:
                    visible_share = 0.5
                else:
                    visible_share = share_at_centre - _hidden_share(distance, nearby_segments, segment_count)
                add_pairs(histogram, i, j, distance, visible_share, 1, 1.0)


@helper
def _list_neighbours(
    cell_list: CellList, x: float, y: float, min_distance: float, max_distance: float, neighbours: Ids
) -> int:
    """Lists the points that are about within this range of distances from (x, y), and returns how many."""
    points = cell_list.points
    min_square = _SLIGHTLY_LESS * min_distance * min_distance
    max_square = _SLIGHTLY_MORE * max_distance * max_distance
    count = 0
    for row in range(cell_index(cell_list.x, x - max_distance), cell_index(cell_list.x, x + max_distance) + 1):
        start, stop = row_span(cell_list, row, y - max_distance, y + max_distance)
        for j in range(start, stop):
            square = (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2
            # Every point is written, and the next overwrites it if it is not wanted. A branch here would often be
            # mispredicted.
            neighbours[count] = j
            count += (square <= max_square) & (square >= min_square)
    return count


@helper
def _list_nearby_segments(
    x: float, y: float, segments: Floats, cutoff: float, tolerance: float, nearby_segments: Floats
) -> tuple[int, float]:
    """Lists the segments within the cutoff of the centre (x, y).

    Returns:
        How many there are, and the share of a vanishingly small circle that is in the region. That share is 1, unless
        the centre is on the edge: then it is the interior angle there, which all the other segments together subtend.
    """
    count = 0
    is_on_edge = False
    for segment in segments:
        is_far = (min(segment[0], segment[2]) > x + cutoff) | (max(segment[0], segment[2]) < x - cutoff)
        is_far |= (min(segment[1], segment[3]) > y + cutoff) | (max(segment[1], segment[3]) < y - cutoff)
        if is_far:
            continue
        offset, start, end = _seen_from(x, y, segment)
        gap_along_line = max(start, -end, 0.0)
        if abs(offset) <= 2 * tolerance:
            # A segment in line with the centre subtends no angle.
            is_on_edge |= gap_along_line <= 2 * tolerance
        elif offset * offset + gap_along_line * gap_along_line < cutoff * cutoff:
            nearby_segments[count, _OFFSET] = offset
            nearby_segments[count, _START] = start
            nearby_segments[count, _END] = end
            count += 1
    if not is_on_edge:
        return count, 1.0
    subtended_angle = 0.0
    for segment in segments:
        offset, start, end = _seen_from(x, y, segment)
        if abs(offset) > 2 * tolerance:
            subtended_angle += math.atan(end / offset) - math.atan(start / offset)
    return count, subtended_angle / (2 * math.pi)


@helper
def _seen_from(x: float, y: float, segment: Floats) -> tuple[float, float, float]:
    """Returns a segment's offset, start and end, for the centre (x, y)."""
    dx = segment[2] - segment[0]
    dy = segment[3] - segment[1]
    length = math.hypot(dx, dy)
    start = ((segment[0] - x) * dx + (segment[1] - y) * dy) / length
    offset = ((segment[0] - x) * dy - (segment[1] - y) * dx) / length
    return offset, start, start + length


@helper
def _hidden_share(radius: float, nearby_segments: Floats, segment_count: int) -> float:
    """Returns the share of a full turn that the segments' parts within a circle subtend at its centre."""
    angle = 0.0
    for index in range(segment_count):
        offset = nearby_segments[index, _OFFSET]
        if abs(offset) < radius:
            half_chord = math.sqrt(radius * radius - offset * offset)
            start = max(nearby_segments[index, _START], -half_chord)
            end = min(nearby_segments[index, _END], half_chord)
            if start == -half_chord and end == half_chord:
                # The segment usually holds the whole chord, for which there is a cheaper formula.
                angle += math.copysign(2 * math.acos(abs(offset) / radius), offset)
            elif start < end:
                angle += math.atan2((end - start) * offset, offset * offset + start * end)
    return angle / (2 * math.pi)
