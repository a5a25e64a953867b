"""Correlations in space and in time: the pair correlation function, and the mean squared displacement.

The pair correlation g(r) is also called the radial distribution function.

- For particles, it is the number of pairs in a bin of distances, divided by the number that as many uniformly random
  points would have in the same domain. In a region, that expectation corrects for the edge.
- With an intensity, it is the growth of the inhomogeneous K across a bin, divided by the area of the bin.
- For a density, it is the autocorrelation <rho(x) rho(x + r)> / <rho>^2. This is computed as the inverse Fourier
  transform of the power spectrum (the Wiener-Khinchin theorem), and averaged over the offsets in each bin.

Source for the normalisation by N (N - 1) pairs: the documentation of `freud.density.RDF`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.embedding import INSIDE, embed_in_periodic_box
from twoscale_mpi.analysis.grids import (
    VALUES_PER_TRANSFORM,
    check_memory,
    distributed_transpose,
    pad_to_2d,
    split_into_blocks,
    transform_rows,
)
from twoscale_mpi.analysis.point_patterns.alignment import align
from twoscale_mpi.analysis.point_patterns.pairs import count_all_pairs, count_pairs
from twoscale_mpi.analysis.point_patterns.ripley import IntensityArgument, intensity_at_points, measure_k
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.neighbourhood import shell_volumes
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.state.source import Arrays

_DEFAULT_R_MAX_IN_R_S = 6
_MAX_BINS = 10_000
_ROUND_OFF = 1e-9
_MAX_PAIRS = 3e8  # Counting this many takes some seconds. Beyond it, the centres are sampled.
_BYTES_PER_CELL = 24  # This allows for the density's transform, and for its copies during a transpose.


class PairCorrelation(NamedTuple):
    r: Floats
    g: Floats
    share: float  # This is the share of the particles that served as the centres of pairs.


def pair_correlation(
    frame: Frame, r_max: float | None = None, bins: int = 60, *, intensity: IntensityArgument = None
) -> tuple[Floats, Floats]:
    """Measures the pair correlation function g(r), which is also called the radial distribution function.

    It is the number of pairs at each distance, divided by the number that random points would have in the same box or
    region. If a periodic box has more than 3e8 pairs within `r_max`, they are counted only around a uniform sample of
    the particles, and a warning says so.

    Args:
        frame: A frame of particles, or of a density.
        r_max: The largest distance, in the frame's unit of length. It can be at most half of a box's shorter side, or
            of a region's length. By default it is 6 R_s, or that limit if it is smaller.
        bins: The number of bins of distance, which have equal widths.
        intensity: For the inhomogeneous g(r) of a survey in a region, the expected density, as for `ripley_k`.

    Returns:
        The centres r of the bins, and g(r), which has no unit and is 1 for random points.

    Example:
        >>> r, g = ts.pair_correlation(ts.Simulation(ts.load_case("spots", {"seed": 1})).frame(), r_max=0.1, bins=2)
        >>> r.round(3).tolist(), g.round(1).tolist()
        ([0.025, 0.075], [1.0, 1.0])
    """
    at_points = intensity_at_points(distributed(frame), intensity)
    correlation = measure_pair_correlation(distributed(frame), r_max, bins, at_points)
    if correlation.share < 1:
        distributed(frame).team.log.warning(
            "there are too many pairs to count, so the pair correlation is estimated from a uniform sample of %.2g%% "
            "of the particles. A smaller r_max needs fewer pairs.",
            100 * correlation.share,
        )
    return correlation.r, correlation.g


def measure_pair_correlation(
    frame: DistributedFrame,
    r_max: float | None = None,
    bins: int = 60,
    intensity: Floats | None = None,
    max_default: float = math.inf,
) -> PairCorrelation:
    """Returns the pair correlation, as `pair_correlation` describes it. This is collective."""
    limit = frame.domain.max_pair_distance
    if r_max is None:
        r_max = min(_DEFAULT_R_MAX_IN_R_S * frame.R_s, limit, max_default)
    if not 0 < r_max <= limit:
        half_of = "the shorter side" if frame.domain.is_periodic else "the region's length"
        raise InputError(f"r_max must be above 0 and at most half {half_of}, which is {limit:g}.")
    if not 1 <= bins <= _MAX_BINS:
        raise InputError(f"bins must be from 1 to {_MAX_BINS:,}.")
    bin_edges = np.linspace(0, r_max, bins + 1)
    r = (bin_edges[1:] + bin_edges[:-1]) / 2
    # A table of overlaps is too coarse for a belt that lies at an angle to the axes.
    if frame.domain.is_belt and frame.has_particles:
        alignment, domain = align(frame.positions, frame.domain)
        frame = DistributedFrame(Arrays({"positions": alignment.apply(frame.positions)}), domain, frame.R_s)
    if intensity is not None:
        K = measure_k(frame, bin_edges[1:], "translation", intensity)
        return PairCorrelation(r, np.diff(K, prepend=0) / shell_volumes(bin_edges, frame.domain.dim), share=1.0)
    if frame.has_particles:
        g, share = _g_and_share_of_particles(frame, bin_edges)
        return PairCorrelation(r, g, share)
    return PairCorrelation(r, _g_of_density(frame, bin_edges), share=1.0)


def _g_and_share_of_particles(frame: DistributedFrame, bin_edges: Floats) -> tuple[Floats, float]:
    domain = frame.domain
    if domain.is_periodic:
        within, centre_count = count_pairs(frame, bin_edges[1:], _MAX_PAIRS)
    else:
        within = count_all_pairs(frame.positions, domain, bin_edges[1:])
        centre_count = frame.particle_count
    expected = centre_count * (frame.particle_count - 1) * domain.pair_distance_probabilities(bin_edges)
    g = np.diff(within, prepend=0) / np.where(expected > 0, expected, math.nan)
    return g, centre_count / frame.particle_count


def _g_of_density(frame: DistributedFrame, bin_edges: Floats) -> Floats:
    """In an arena, the autocorrelation of its cells corrects for the edge, as the expected pairs do for particles."""
    frame = embed_in_periodic_box(frame, min_margin=bin_edges[-1])
    team = frame.team
    nx, ny = pad_to_2d(frame.shapes["density"], 1)
    check_memory(_BYTES_PER_CELL * nx * ny, team)
    dx, dy = np.divide(pad_to_2d(frame.domain.sides, 1.0), (nx, ny))
    x_offsets = _offsets_in_cells(bin_edges[-1] / dx, nx)
    y_offsets = _offsets_in_cells(bin_edges[-1] / dy, ny)
    autocorrelation = _autocorrelation(frame, "density", x_offsets, y_offsets)
    overlaps = _autocorrelation(frame, INSIDE, x_offsets, y_offsets) if INSIDE in frame.shapes else None

    start, stop = team.block(len(x_offsets))
    distances = np.sqrt(np.square(x_offsets[start:stop, None] * dx) + np.square(y_offsets * dy))
    own_sums, _ = np.histogram(distances, bin_edges, weights=autocorrelation)
    own_counts, _ = np.histogram(distances, bin_edges, weights=overlaps)
    sums, counts = team.sum([own_sums, own_counts])
    # A bin that no offset of the grid falls in is interpolated.
    has_offsets = counts > _ROUND_OFF * counts.max()
    return np.interp(np.arange(len(sums)), np.flatnonzero(has_offsets), sums[has_offsets] / counts[has_offsets])


def _offsets_in_cells(r_max_in_cells: float, cells: int) -> Ids:
    """Returns the offsets along one axis that are within r_max, and within less than half the box."""
    max_offset = int(min(r_max_in_cells, (cells - 1) // 2))
    return np.arange(-max_offset, max_offset + 1)


def _autocorrelation(frame: DistributedFrame, column: str, x_offsets: Ids, y_offsets: Ids) -> Floats:
    """Returns the normalised autocorrelation, indexed [x offset, y offset], for this rank's block of the x offsets."""
    team = frame.team
    nx, ny = pad_to_2d(frame.shapes["density"], 1)
    y_mode_count = ny // 2 + 1
    own_row_count = frame.row_edges[team.rank + 1] - frame.row_edges[team.rank]
    with team.together():
        chunks = (density.reshape(len(density), -1) for _, density in frame.chunks(column))
        spectrum = transform_rows(chunks, own_row_count, y_mode_count)
    # Dividing by the sum over all cells normalises the result. An empty frame must not be divided by 0.
    density_sum = float(team.sum(spectrum[0].real.sum())) or 1.0
    spectrum = distributed_transpose(team, spectrum, frame.row_edges)

    def correlate_along_x(block: NDArray[Any]) -> NDArray[Any]:
        return np.fft.ifft(np.abs(np.fft.fft(block / density_sum)) ** 2)[:, x_offsets]

    # Keeping only the wanted x offsets makes the second transpose small.
    by_y_mode = np.concatenate(
        [correlate_along_x(block) for block in split_into_blocks(spectrum, VALUES_PER_TRANSFORM)]
    )
    by_x_offset = distributed_transpose(team, by_y_mode.T, team.block_edges(y_mode_count).tolist())
    return np.fft.irfft(by_x_offset, ny)[:, y_offsets] * (nx * ny)


def mean_squared_displacement(frames: Sequence[Frame]) -> tuple[Floats, Floats]:
    """Measures the mean squared distance that the particles have moved since the first of some frames.

    A particle's path is followed across the sides of the periodic box, so the distance can exceed the box.

    Args:
        frames: A `Run` of particles, or a list of frames from one such run.

    Returns:
        The time since the first frame, and the mean squared displacement at each time, in the case's units.

    Example:
        >>> times, msd = ts.mean_squared_displacement(ts.open_run("runs/spots")[2:])
        >>> times.tolist(), float(msd[0])
        ([0.0, 50.0, 100.0], 0.0)
    """
    if not len(frames) or "images" not in distributed(frames[0]).shapes:
        raise InputError("a mean squared displacement needs the frames of a particle run.")
    first = frames[0]
    sums = np.array([_sum_of_squared_displacements(first, frame) for frame in frames])
    elapsed_times = np.array([frame.time - first.time for frame in frames])
    return elapsed_times, sums / distributed(first).particle_count


def _sum_of_squared_displacements(first: Frame, later: Frame) -> float:
    chunks = zip(
        later.chunks("positions"),
        later.chunks("images"),
        first.chunks("positions"),
        first.chunks("images"),
        strict=True,
    )
    total = 0.0
    for (_, positions), (_, images), (_, first_positions), (_, first_images) in chunks:
        total += np.square(positions - first_positions + (images - first_images) * first.box).sum()
    return total
