"""The caveats of an analysis: sentences that say where the domain's size or shape, or the data, bias a result.

An embedded frame is one in a periodic box. A survey is given such a box by `analysis.embedding`, and its region is then
the box's `window`.
"""

from collections.abc import Iterator

import numpy as np

from twoscale_mpi.analysis.clusters.classification import MIN_STRIPE_LENGTH_IN_SPACINGS
from twoscale_mpi.analysis.measurements import Measurements
from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.analysis.spectra.modes import modes_of_frame
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats

_MAX_HARMLESS_STEP_IN_MEAN_SPACINGS = 0.1
_MIN_SPANNED_SHARE = 0.25
_MIN_POINTS_TO_SPAN = 20  # Fewer points can leave much of the domain empty by chance.
_MIN_EXPECTED_NEIGHBOURS = 0.1
_ADVISED_SHARE_OF_LIMIT = 0.9  # An advised R_s must still be allowed after it has been rounded for printing.
# A narrower region or box cannot hold enough of a stripe to tell it from a spot. The sentences quote these widths.
_MIN_REGION_WIDTH_IN_SPACINGS = 2 * MIN_STRIPE_LENGTH_IN_SPACINGS
_MIN_BOX_WIDTH_IN_SPACINGS = MIN_STRIPE_LENGTH_IN_SPACINGS + 0.5
_MIN_SPOTS_FOR_A_DISTANCE = 4
_SAMPLED_SPOTS = 2000
# On a hexagonal lattice, the spacing is 0.87 of the distance between spots, and that of its first harmonic is 0.5.
_MIN_SPACING_IN_SPOT_DISTANCES = 0.75


def caveats_of(measurements: Measurements) -> list[str]:
    """Returns the caveats that apply to a frame. This is collective."""
    return [
        *_about_the_points(measurements),
        *_about_the_peak(measurements),
        *_about_cut_clusters(measurements),
        *_about_a_sparse_box(measurements),
        *_about_the_spacing(measurements),
    ]


def _about_the_points(measurements: Measurements) -> Iterator[str]:
    statistics = measurements.point_statistics
    if statistics is None:
        return
    survey = measurements.survey
    assert survey is not None
    frame = survey.frame
    density = frame.particle_count / frame.domain.volume
    yield from about_the_recording(survey)
    if measurements.trend:
        lowest, highest = measurements.trend.relative_range
        densest = ", ".join(f"{value:.7g}" for value in _rounded_place(measurements, measurements.trend.densest))
        yield (
            f"The density has a {measurements.trend.shape}, from {lowest:.1f} to {highest:.1f} times its mean, and is "
            f"highest near ({densest}). The arrangement is judged given this trend, but the Clark-Evans index and the "
            "number of neighbours are not. A region that is larger than the area searched also looks like a trend."
        )
    if frame.particle_count >= _MIN_POINTS_TO_SPAN and statistics.spanned_share < _MIN_SPANNED_SHARE:
        yield "The points fill only a small part of the space. If the rest was not searched, give a smaller region."
    if density * ball_volume(frame.R_s, frame.domain.dim) < _MIN_EXPECTED_NEIGHBOURS:
        one_neighbour = (density * ball_volume(1.0, frame.domain.dim)) ** (-1 / frame.domain.dim)
        advised = min(one_neighbour, _ADVISED_SHARE_OF_LIMIT * frame.domain.max_pair_distance)
        yield (
            "R_s is far less than the distance between points, so clusters are missed or broken up. Give a larger R_s, "
            f"such as {advised:.2g}."
        )


def _rounded_place(measurements: Measurements, position: Floats) -> Floats:
    """Returns a position in the frame's own coordinates, to about a hundredth of the region's length."""
    decimals = 2 - round(np.log10(measurements.frame.domain.length))
    return np.round(measurements.in_own_coordinates(position), decimals) + 0.0


def about_the_recording(survey: Survey) -> Iterator[str]:
    frame = survey.frame
    mean_spacing = (frame.domain.volume / frame.particle_count) ** (1 / frame.domain.dim)
    if survey.rounding_step > _MAX_HARMLESS_STEP_IN_MEAN_SPACINGS * mean_spacing:
        yield (
            f"The points lie on a grid of {survey.rounding_step:.3g}. The tests and their envelopes allow for that, "
            "but g(r), K and the Clark-Evans index are biased at distances of up to a few grid steps."
        )
    if survey.needs_dither:
        yield "For S(k) and the clusters, each point was moved to a random place within its cell of the grid."
    if survey.are_repeats_merged:
        yield (
            f"{survey.repeated_points:,} of the points repeat the position of another. Each position is counted once, "
            f"so the results are for {frame.particle_count:,} points."
        )
    elif survey.repeated_points:
        treatment = "the simulated points of the tests are rounded alike"
        if survey.are_repeats_copied:
            treatment = "the tests' simulated points repeat as often, so clustering within a grid cell is not tested"
        yield (
            f"{survey.repeated_points:,} of the points repeat the position of another, as rounding can make them. All "
            f"are counted, and {treatment}."
        )


def _about_the_peak(measurements: Measurements) -> Iterator[str]:
    peak = measurements.peak
    if peak is None:
        yield "S(k) has no peak, so there is no spacing."
    elif measurements.is_survey and measurements.pattern.label == "homogeneous" and not measurements.is_random:
        yield (
            "The contrast is so low that the pattern is labelled homogeneous, but S(k) has a peak, at a spacing of "
            f"{peak.spacing:.3g}."
        )


def _about_cut_clusters(measurements: Measurements) -> Iterator[str]:
    clusters = measurements.pattern.clusters
    if clusters and clusters.is_cut.any():
        yield "Sizes, hollowness and order leave out the clusters at the edge, which favours small ones."


def _about_a_sparse_box(measurements: Measurements) -> Iterator[str]:
    if modes_of_frame(measurements.embedded).is_truncated:
        yield f"The box is large and nearly empty, so S(k) ends at k = {measurements.structure.k[-1]:.3g}."
    scale = measurements.smoothing_scale
    if scale > measurements.frame.R_s:
        yield f"Clusters were found as if R_s were {scale:.3g}, since the box is large and nearly empty."


def _about_the_spacing(measurements: Measurements) -> Iterator[str]:
    if measurements.peak is None:
        return
    spacing = measurements.peak.spacing
    domain = measurements.frame.domain
    spot_distance = _distance_between_spots(measurements)
    pattern_repeats = measurements.cluster_count > 1 or measurements.pattern.label == "labyrinth"
    if pattern_repeats:
        width_in_spacings = domain.width / max(spacing, spot_distance)
        if domain.has_edge and width_in_spacings < _MIN_REGION_WIDTH_IN_SPACINGS:
            yield "The region is less than six spacings across, so stripes that its edge cuts can look like spots."
        elif width_in_spacings < _MIN_BOX_WIDTH_IN_SPACINGS:
            yield "The box is about three spacings across or less, which affects the pattern and its measured spacing."
    if spacing < _MIN_SPACING_IN_SPOT_DISTANCES * spot_distance:
        yield (
            f"Neighbouring spots are about {spot_distance:.3g} apart, so the peak of S(k) may be a harmonic, and the "
            "spacing may be too small."
        )


def _distance_between_spots(measurements: Measurements) -> float:
    """Returns the median distance from a spot's centre to the nearest other, or 0 if there are too few spots."""
    pattern = measurements.pattern
    if pattern.label != "spots" or not pattern.clusters or len(pattern.clusters) < _MIN_SPOTS_FOR_A_DISTANCE:
        return 0.0
    tree = measurements.embedded.domain.kd_tree(pattern.clusters.centres)
    stride = max(tree.n // _SAMPLED_SPOTS, 1)
    # Each centre's first result is the centre itself.
    distances, _ = tree.query(tree.data[::stride], k=2)
    return float(np.median(distances[:, 1]))
