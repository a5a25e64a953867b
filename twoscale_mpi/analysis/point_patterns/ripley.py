"""Ripley's K function, and Besag's L function.

The density times K(r) is the expected number of other points within r of a typical point. For n points in an area A,

    K(r) = A / (n (n - 1)) * (the sum of the weights of the ordered pairs that are at most r apart).

In a periodic box every weight is 1. In a region, the weights are an edge correction, which `isotropic` and
`translation` compute. Under complete spatial randomness K(r) = pi r^2. Besag's L(r) = sqrt(K(r) / pi) turns that into
the straight line L(r) = r. In 1D, these are K(r) = 2 r and L(r) = K(r) / 2.

The *inhomogeneous* K allows for an intensity, the expected density, that varies. Each pair's weight is divided by the
intensities at its two points, and the sum by the sum of 1 / intensity over the points. Independent points with that
intensity again have K(r) = pi r^2.

Sources: spatstat's help pages for `Kinhom`, and for `Kest` and `Lest`, which cite Ripley (1977) and Besag (1977),
both in the Journal of the Royal Statistical Society B 39.
"""

import math
from collections.abc import Callable
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.analysis.point_patterns.alignment import align
from twoscale_mpi.analysis.point_patterns.isotropic import add_isotropic_weights
from twoscale_mpi.analysis.point_patterns.pair_weights import MAX_WEIGHT, empty_histogram
from twoscale_mpi.analysis.point_patterns.pairs import CELLS_PER_CUTOFF, count_pairs
from twoscale_mpi.analysis.point_patterns.translation import add_translation_weights
from twoscale_mpi.analysis.point_patterns.trend import Intensity, Waves
from twoscale_mpi.domain.region import Region
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.cell_list import build_cell_list, in_plane
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame, distributed

IntensityArgument = ArrayLike | Callable[[Floats], ArrayLike] | Literal["fitted"] | None

CORRECTIONS = {"isotropic": add_isotropic_weights, "translation": add_translation_weights}
_MIN_CUTOFF_IN_MAX_DISTANCES = 1e-12  # The search for pairs needs a cutoff above 0, even if every r is 0.


def ripley_k(
    frame: Frame, r: ArrayLike, correction: str = "isotropic", *, intensity: IntensityArgument = None
) -> Floats:
    """Estimates Ripley's K: the mean number of other points within r of a point, divided by the density.

    For completely random points, K = pi r^2. As in spatstat, the estimate is area / (n (n - 1)) times the sum of the
    weights of the ordered pairs that are at most r apart. In a region, the weights correct for the pairs that the edge
    hides, and are at most 100. In a periodic box, they are all 1.

    Args:
        frame: A frame of particles.
        r: The distances, in the frame's unit of length. In a periodic box, they can be at most half the shorter side.
        correction: The edge correction. "isotropic" uses the share of the circle around one point, through the other,
            that lies in the region. "translation" uses the region's overlap with a copy of itself that is moved from
            one point to the other.
        intensity: For the inhomogeneous K of a survey in a region: the expected density at each point, or a function
            that gives it for an array of positions, or "fitted" for the trend that `analyze` would fit. The result is
            that of spatstat's `Kinhom`, which rescales the intensity to match the points.

    Returns:
        An array with the shape of `r`, in units of area, or in 1D of length.

    Example:
        >>> frame = ts.load_frame(np.random.default_rng(1).random((3000, 2)), region=(0, 1, 0, 1))
        >>> (ts.ripley_k(frame, [0.1, 0.2], "translation") / np.pi).round(3).tolist()
        [0.01, 0.04]
    """
    return measure_k(distributed(frame), r, correction, intensity_at_points(distributed(frame), intensity))


def ripley_l(
    frame: Frame, r: ArrayLike, correction: str = "isotropic", *, intensity: IntensityArgument = None
) -> Floats:
    """Estimates Besag's L: the radius at which random points would have the observed value of Ripley's K.

    L(r) is above r where the points are clustered, and below r where they are regular.

    Args:
        frame: A frame of particles.
        r: The distances, in the frame's unit of length.
        correction: The edge correction, "isotropic" or "translation", as for `ripley_k`.
        intensity: For the inhomogeneous L, the expected density, as for `ripley_k`.

    Returns:
        An array with the shape and the unit of `r`. It is sqrt(K / pi), or K / 2 in 1D.

    Example:
        >>> frame = ts.load_frame(np.random.default_rng(1).random((3000, 2)), region=(0, 1, 0, 1))
        >>> ts.ripley_l(frame, [0.1, 0.2]).round(2).tolist()
        [0.1, 0.2]
    """
    return besag_l(ripley_k(frame, r, correction, intensity=intensity), dim=len(frame.box))


def besag_l(K: Floats, dim: int) -> Floats:
    return np.sqrt(K / math.pi) if dim == 2 else K / 2


def intensity_at_points(frame: DistributedFrame, given: IntensityArgument) -> Floats | None:
    """Returns a user's intensity as a value for each point."""
    if given is None:
        return None
    if frame.domain.is_periodic:
        raise InputError("an intensity is for a survey in a region. Load the points with region=, or leave it out.")
    if isinstance(given, str) and given == "fitted":
        alignment, domain = align(frame.positions, frame.domain)
        aligned = alignment.apply(frame.positions)
        return Intensity(Waves(domain), aligned)(aligned)
    try:
        values = np.asarray(given(frame.positions) if callable(given) else given, float)
    except ValueError:
        if callable(given):
            raise
        values = np.empty(0)
    if values.shape != (frame.particle_count,) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f'the intensity must be "fitted", or give {frame.particle_count:,} values above 0, one a point.'
        )
    return values


def measure_k(
    frame: DistributedFrame, r: ArrayLike, correction: str = "isotropic", intensity: Floats | None = None
) -> Floats:
    """Returns Ripley's K, as `ripley_k` describes it. This is collective."""
    domain = frame.domain
    distances = np.asarray(r, float)
    _check_arguments(frame, distances, correction)
    # The pairs are counted once for all the distinct distances, in ascending order.
    cutoff = max(distances.max(initial=0.0), _MIN_CUTOFF_IN_MAX_DISTANCES * domain.max_distance)
    radii = np.unique(np.append(distances, cutoff))
    count = frame.particle_count
    if domain.is_periodic:
        K = count_pairs(frame, radii).within * (domain.volume / count / (count - 1))
    elif intensity is None:
        K = _weighted_pairs_within(frame, radii, correction, None) * (domain.volume / count / (count - 1))
    else:
        K = _weighted_pairs_within(frame, radii, correction, 1 / intensity) / np.sum(1 / intensity)
    return K[np.searchsorted(radii, distances.ravel())].reshape(distances.shape)


def _check_arguments(frame: DistributedFrame, distances: Floats, correction: str) -> None:
    if not frame.has_particles or frame.particle_count < 2:
        raise InputError("Ripley's K needs at least two points. For a density, use pair_correlation.")
    if not isinstance(correction, str) or correction not in CORRECTIONS:
        raise InputError(f"correction = {correction!r} must be {' or '.join(map(repr, CORRECTIONS))}.")
    longest = frame.domain.max_distance
    if not ((distances >= 0) & (distances <= longest)).all():
        raise InputError(f"each r must be from 0 to {longest:g}, the longest measurable distance in this frame.")


def _weighted_pairs_within(
    frame: DistributedFrame, radii: Floats, correction: str, point_weights: Floats | None
) -> Floats:
    """Returns the sum of the weights of the pairs within each radius, for a frame in a region."""
    region = cast(Region, frame.domain)
    points = in_plane(frame.positions - region.origin)
    cell_list = build_cell_list([points], float(radii[-1]) / CELLS_PER_CUTOFF)
    sorted_weights = np.ones(len(points))
    if point_weights is not None:  # Sorting both sets by their coordinates shows which point went where.
        sorted_weights[np.lexsort(cell_list.points.T)] = point_weights[np.lexsort(points.T)]
    histogram = empty_histogram(radii, sorted_weights)
    CORRECTIONS[correction](cell_list, region, histogram)
    capped_pairs = histogram.capped_pairs[0]
    if capped_pairs:
        frame.team.log.warning(
            "the edge correction of %d pairs was limited to a weight of %g, so K is too low at the largest r. "
            "Use smaller distances.",
            capped_pairs,
            MAX_WEIGHT,
        )
    return np.cumsum(histogram.weights)
