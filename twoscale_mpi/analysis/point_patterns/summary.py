"""What is reported of a survey's points themselves, whether or not they form a pattern. It all works on one rank."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.point_patterns.arrangement import Arrangement, arrangement_of, clark_evans_index
from twoscale_mpi.analysis.point_patterns.ripley import CORRECTIONS, besag_l, measure_k
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.analysis.point_patterns.trend import TREND_LEVEL, Intensity
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.state.distributed import DistributedFrame

_MAX_EXPECTED_NEIGHBOURS = 1000  # This limits the largest distance in the table of K, and so the time that it takes.
_RADIUS_COUNT = 101
_MAX_PAIRS_TIMES_SEGMENTS = 1e9  # The isotropic correction looks at each nearby segment of the edge for each pair.
_SHARE_FOR_EACH_SIMULATION = 0.05
_MIN_RINGS_EVERYWHERE = 20  # With more holes than this, most pairs are taken to be near some edge.


class PointStatistics(NamedTuple):
    """The statistics of two or more points.

    Attributes:
        clark_evans: The Clark-Evans index.
        mean_neighbours: The mean number of other points within R_s of a point, with the isotropic edge correction.
        arrangement: The result of the tests for a trend and for randomness.
        spanned_share: The volume of the points' bounding box, divided by that of the domain's.
    """

    clark_evans: float
    mean_neighbours: float
    arrangement: Arrangement
    spanned_share: float

    @property
    def trend(self) -> Intensity | None:
        """The fitted intensity, if the trend is significant."""
        p_value = self.arrangement.trend_p_value
        return self.arrangement.allowed_trend if p_value is not None and p_value <= TREND_LEVEL else None


def measure_point_statistics(survey: Survey) -> PointStatistics:
    frame = survey.frame
    positions = frame.positions
    domain = frame.domain
    return PointStatistics(
        clark_evans=clark_evans_index(positions, domain),
        mean_neighbours=float(measure_k(frame, frame.R_s)) * (len(positions) - 1) / domain.volume,
        arrangement=arrangement_of(survey),
        spanned_share=float(np.prod(np.ptp(positions, axis=0) / domain.sides)),
    )


def affordable_radius(frame: DistributedFrame, max_neighbours: float, simulations: bool = False) -> float:
    """Returns the distance up to which K can be measured in some seconds, also for `simulations` of the frame."""
    domain = frame.domain
    count = frame.particle_count
    share_of_domain = max_neighbours / count
    if isinstance(domain, PolygonRegion) and len(domain.rings) > _MIN_RINGS_EVERYWHERE:
        budget = _MAX_PAIRS_TIMES_SEGMENTS * (_SHARE_FOR_EACH_SIMULATION if simulations else 1.0)
        share_of_domain = min(share_of_domain, math.sqrt(budget / len(domain.segments)) / count)
    return float((share_of_domain * domain.volume / ball_volume(1.0, domain.dim)) ** (1 / domain.dim))


def default_radii(frame: DistributedFrame) -> Floats:
    """Returns the default distances for K. As in spatstat, they end at a quarter of the width, or sooner."""
    r_max = min(frame.domain.typical_side / 4, affordable_radius(frame, _MAX_EXPECTED_NEIGHBOURS))
    return np.linspace(0, r_max, _RADIUS_COUNT)


def ripley_table(frame: DistributedFrame, trend: Intensity | None) -> dict[str, NDArray[Any]]:
    """Returns the columns r, K with each edge correction, and L with each. A trend adds the inhomogeneous ones."""
    r = default_radii(frame)
    K = {correction: measure_k(frame, r, correction) for correction in CORRECTIONS}
    table = {"r": r} | {f"K_{name}": values for name, values in K.items()}
    table |= {f"L_{name}": besag_l(values, frame.domain.dim) for name, values in K.items()}
    if trend:
        table["K_inhomogeneous"] = measure_k(frame, r, intensity=trend(frame.positions))
        table["L_inhomogeneous"] = besag_l(table["K_inhomogeneous"], frame.domain.dim)
    return table


def neighbour_counts(frame: DistributedFrame) -> Floats:
    """Returns each point's number of other points within R_s. It is NaN if some may lie beyond the edge."""
    tree = frame.domain.kd_tree(frame.positions)
    counts = tree.query_ball_point(tree.data, frame.R_s, return_length=True) - 1
    is_interior = frame.domain.distance_to_edge(frame.positions, frame.R_s) >= frame.R_s
    return np.where(is_interior, counts, np.nan)
