"""The pair correlation in space, and the mean squared displacement in time."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from twoscale_mpi.analysis.patch import patch_of, shell_volumes
from twoscale_mpi.errors import InputError
from twoscale_mpi.kinds import DENSITY, PARTICLES
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.storage.frame import Frame

_MOST_CENTRES, _MOST_NEIGHBOURS = 50_000, 5000


def pair_correlation(frame: Frame, r_max: float | None = None, bins: int = 60) -> tuple[Floats, Floats]:
    """The density of pairs at each distance, over that of random points.

    Exact for up to 50,000 particles with up to 5,000 others within `r_max`; sampled beyond that.

    Args:
        frame: Of particles or a density.
        r_max: The greatest distance, in the frame's unit of length, and at most half the box. Left out: 6 R_s.
        bins: How many, of equal width.

    Returns:
        The bins' centres r, and g(r), which has no unit and is 1 for random points.

    Example:
        >>> r, g = ts.pair_correlation(ts.Simulation(ts.load_case("spots", {"seed": 1})).frame(), r_max=0.1, bins=2)
        >>> r.round(3).tolist(), g.round(1).tolist()
        ([0.025, 0.075], [1.0, 1.0])
    """
    half_box = frame.geometry.longest_radius
    r_max = min(6 * frame.R_s, half_box) if r_max is None else r_max
    if not (0 < r_max <= half_box and 1 <= bins <= 10_000):
        raise InputError(f"r_max must be above 0 and at most half the box, {half_box:g}; bins must be 1 to 10,000.")
    edges = np.linspace(0, r_max, bins + 1)
    g = {PARTICLES: _of_particles, DENSITY: _of_density}[frame.kind](frame, edges)
    return (edges[1:] + edges[:-1]) / 2, g


def _of_particles(frame: Frame, edges: Floats) -> Floats:
    (count, dim), box, r_max = frame.shapes["positions"], np.array(frame.box), edges[-1]
    volumes = shell_volumes(edges, dim)
    stride = math.ceil(count / frame.geometry.volume * volumes.sum() / _MOST_NEIGHBOURS)
    thinned = math.ceil(count / stride)
    # Centres come from a region in the middle of the box, and their neighbours from around it.
    half_sides = box / 2 * min(_MOST_CENTRES / thinned, 1.0) ** (1 / dim)
    kept = (positions[-start % stride :: stride] for start, positions in frame.chunks("positions"))
    points = np.concatenate([some[(np.abs(some - box / 2) <= half_sides + r_max).all(axis=1)] for some in kept])
    centres = points[(np.abs(points - box / 2) <= half_sides).all(axis=1)]
    if thinned < 2 or not len(centres):
        return np.full(len(volumes), math.nan)
    pairs = frame.geometry.tree(centres).count_neighbors(frame.geometry.tree(points), edges[1:], cumulative=False)
    pairs[0] -= len(centres)
    g: Floats = pairs / (len(centres) * (thinned - 1) / frame.geometry.volume * volumes)
    return g


def _of_density(frame: Frame, edges: Floats) -> Floats:
    """<rho(x) rho(x + r)> / <rho>^2. Bins that no offset of the grid falls in are interpolated."""
    patch = patch_of(frame)
    shape = patch.mass.shape
    products = fft.irfftn(np.square(np.abs(fft.rfftn(patch.mass / np.float32(patch.mean)))), shape) / patch.mass.size
    most = [min(int(edges[-1] / step), (cells - 1) // 2) for step, cells in zip(patch.spacing, shape, strict=True)]
    offsets = np.ix_(*(np.arange(-m, m + 1) for m in most))
    r = np.sqrt(sum(np.square(offset * step) for offset, step in zip(offsets, patch.spacing, strict=True)))
    sums, counts = (
        np.histogram(r, edges, weights=products[offsets].astype(float))[0],
        np.histogram(r, edges)[0],
    )
    return np.interp(np.arange(len(sums)), np.flatnonzero(counts), sums[counts > 0] / counts[counts > 0])


def mean_squared_displacement(frames: Sequence[Frame]) -> tuple[Floats, Floats]:
    """How far the particles have moved, on average, since the first of some frames. Crossings of the box count.

    Args:
        frames: A particle `Run`, or a list of one run's frames.

    Returns:
        The time since the first frame, and the mean squared displacement, in the case's units.

    Example:
        >>> times, msd = ts.mean_squared_displacement(ts.open_run("runs/spots")[2:])
        >>> times.tolist(), float(msd[0])
        ([0.0, 50.0, 100.0], 0.0)
    """
    if not len(frames) or "images" not in frames[0].shapes:
        raise InputError("a mean squared displacement needs the frames of a particle run.")
    first, squares = frames[0], np.zeros(len(frames))
    for n, frame in enumerate(frames):
        columns = (one.chunks(name) for one in (frame, first) for name in ("positions", "images"))
        for (_, now), (_, images), (_, then), (_, images_then) in zip(*columns, strict=True):
            squares[n] += np.square(now - then + (images - images_then) * first.box).sum()
    return np.array([frame.time - first.time for frame in frames]), squares / first.shapes["positions"][0]
