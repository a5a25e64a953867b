"""Clusters: connected regions where the smoothed density is above its mean, joined across the box's edges."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from twoscale_mpi.analysis.patch import Patch, patch_of, shell_volumes
from twoscale_mpi.geometry import PeriodicBox
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage.frame import Frame, grid_of, points_of

_ROUNDEST = 1.35  # the ratio of the axes up to which a cluster counts as round
_MOST_IN_PROFILE = 400
_BINS_PER_RADIUS, _RADII_IN_PROFILE = 12, 2


@dataclass(frozen=True, repr=False)
class Clusters:
    """One entry in each array for each cluster, largest first. `find_clusters` gives them.

    Attributes:
        sizes: In organisms.
        centres: Of shape (count, dim), in the frame's unit of length.
        radii: The root mean square distance from the centre, in that unit.
        elongations: The long axis over the short.
        spans_box: Whether it reaches right across. If so, its centre, radius and elongation mean little.

    Example:
        >>> clusters = ts.find_clusters(ts.open_run("runs/spots")[-1])
        >>> clusters.centres.shape == (len(clusters), 2)
        True
    """

    sizes: Floats
    centres: Floats
    radii: Floats
    elongations: Floats
    spans_box: NDArray[np.bool_]
    is_cut: NDArray[np.bool_]  # by the edge of the region
    region: tuple[float, ...]  # the sides of the part of the box that was searched

    def __len__(self) -> int:
        return len(self.sizes)

    def __repr__(self) -> str:
        return f"<{len(self)} clusters, of {self.sizes.sum():.6g} organisms in all>"


@dataclass(frozen=True)
class Profile:
    """The mean round cluster. Each is scaled to the mean radius before averaging. `radial_profile` gives one.

    Attributes:
        r: Distances from the centre, in the frame's unit of length.
        density: At each, in organisms per unit of area (in 1D, of length).
        hollowness: 1 - (density in the core) / (greatest density outside it); 0 if the core is the densest.
        clusters: How many were averaged.

    Example:
        >>> profile = ts.radial_profile(ts.open_run("runs/spots")[-1])
        >>> profile.r.shape == profile.density.shape
        True
    """

    r: Floats
    density: Floats
    hollowness: float
    clusters: int


def find_clusters(frame: Frame) -> Clusters:
    """Finds the connected regions where the density, smoothed over R_s / 5, is above its mean.

    They are joined across the box's edges. Specks far smaller than both the typical cluster and a neighbourhood's
    share of the population are left out.

    Args:
        frame: Of particles or a density.

    Returns:
        The clusters, largest first, with `.sizes` in organisms, `.centres` and `.radii` in the frame's unit of length,
        `.elongations` and `.spans_box`.

    Example:
        >>> blob = np.random.default_rng(1).normal(0, 0.01, (300, 2))
        >>> frame = ts.load_frame(np.concatenate([blob + 0.25, blob[:100] + 0.75]), box=1)
        >>> ts.find_clusters(frame).centres.round(2).tolist()
        [[0.25, 0.25], [0.75, 0.75]]
    """
    return clusters_in(patch_of(frame), frame.R_s)


def clusters_in(patch: Patch, R_s: float) -> Clusters:
    labels, count = _label(patch.smoothed() > patch.mean * (1 + 1e-4), patch.is_periodic)
    dim, sides, space = labels.ndim, patch.sides, PeriodicBox(tuple(patch.sides.tolist()))

    def total(term: Callable[[NDArray[np.int32], Floats], list[Any]]) -> Floats:
        """Sums mass * term(cluster, position) over each cluster, a few rows at a time."""
        sums, step = np.zeros(count), max(2**19 // math.prod(labels.shape[1:]), 1)
        for start in range(0, len(labels), step):
            cells = np.nonzero((labels[start : start + step] > 0) & (patch.mass[start : start + step] > 0))
            cells = (cells[0] + start, *cells[1:])
            owner, places = labels[cells] - 1, (np.column_stack(cells) + 0.5) * patch.spacing
            sums = sums + np.stack([np.bincount(owner, patch.mass[cells] * t, count) for t in term(owner, places)])
        return sums

    # A circular mean finds a centre across an edge; moments about it then refine it.
    sizes, *turns = total(lambda _, at: [1.0, *np.cos(2 * np.pi * at / sides).T, *np.sin(2 * np.pi * at / sides).T])
    guess = np.arctan2(turns[dim:], turns[:dim]).T.reshape(count, dim) * sides / (2 * np.pi)

    def moments(owner: NDArray[np.int32], at: Floats) -> list[Floats]:
        offsets = space.shortest(at - guess[owner]).T
        return [*offsets, *(a * b for a in offsets for b in offsets)]

    means = (total(moments) / np.maximum(sizes, 1e-300)).T
    shift = means[:, :dim]
    variances = np.linalg.eigvalsh(means[:, dim:].reshape(count, dim, dim) - shift[:, :, None] * shift[:, None, :])
    variances = np.maximum(variances, 1e-12 * R_s**2)

    share = patch.mean / math.prod(patch.spacing) * ball_volume(R_s, dim)
    kept = np.argsort(-sizes, kind="stable")
    kept = kept[sizes[kept] > min(0.1 * weighted_median(sizes, sizes), 0.25 * share)]
    spans, is_cut = _extents(labels, count, patch.is_periodic)
    centres = space.wrapped(guess + shift)
    radii, elongations = np.sqrt(variances.sum(axis=1)), np.sqrt(variances[:, -1] / variances[:, 0])
    return Clusters(sizes[kept], centres[kept], radii[kept], elongations[kept], spans[kept], is_cut[kept], space.sides)


def weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]) if len(values) else 0.0


def _label(mask: NDArray[np.bool_], is_periodic: tuple[bool, ...]) -> tuple[NDArray[np.int32], int]:
    labels, count = ndimage.label(mask)
    facing = [
        np.stack([labels.take([0], axis), labels.take([-1], axis)]).reshape(2, -1)
        for axis in np.flatnonzero(is_periodic)
    ]
    first, second = np.concatenate([np.zeros((2, 0), int), *(pair[:, pair.all(axis=0)] for pair in facing)], axis=1)
    links = sparse.coo_matrix((np.ones(len(first)), (first, second)), shape=(count + 1, count + 1))
    merged, renamed = sparse.csgraph.connected_components(links, directed=False)  # the background stays 0
    return renamed[labels], merged - 1


def _extents(
    labels: NDArray[np.int32], count: int, is_periodic: tuple[bool, ...]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which clusters have a cell at every x or at every y, and which touch an edge that is not periodic."""
    spans, is_cut = np.zeros(count + 1, bool), np.zeros(count + 1, bool)
    for axis, periodic in enumerate(is_periodic):
        lines = np.moveaxis(labels, axis, 0).reshape(labels.shape[axis], -1)
        everywhere = np.unique(lines[0])
        for line in lines[1:] if lines.shape[1] > 1 else [lines.min(axis=0)]:
            if not (everywhere := np.intersect1d(everywhere, line)).any():
                break
        spans[everywhere] = True
        is_cut[lines[[0, -1]]] |= not periodic
    return spans[1:], is_cut[1:]


def radial_profile(frame: Frame, clusters: Clusters | None = None) -> Profile | None:
    """Averages the round clusters: those whose axes are within a ratio of 1.35.

    Args:
        frame: Of particles or a density.
        clusters: What `find_clusters` gave for it, to save finding them again.

    Returns:
        The profile, with `.r` in the frame's unit of length, `.density`, `.hollowness` and `.clusters`; or None if no
        cluster is round. The core, for the hollowness, is within half the root mean square radius.

    Example:
        >>> ts.radial_profile(ts.open_run("runs/spots")[-1]).hollowness > 0.5
        True
    """
    return profile_of(frame, find_clusters(frame) if clusters is None else clusters, Team())


def profile_of(frame: Frame, clusters: Clusters, team: Team) -> Profile | None:
    """Collective. Each rank's frame has its share of the rows."""
    is_round = (clusters.elongations <= _ROUNDEST) & ~clusters.spans_box & ~clusters.is_cut
    chosen = np.flatnonzero(is_round & (clusters.radii > 1e-3 * frame.R_s))
    chosen = chosen[np.argsort(clusters.centres[chosen, 0])[:_MOST_IN_PROFILE]]
    if not len(chosen):
        return None
    dim, box, radii = len(frame.box), np.array(frame.box), clusters.radii[chosen]
    tree = frame.geometry.tree(clusters.centres[chosen])
    edges = np.linspace(0, _RADII_IN_PROFILE, _RADII_IN_PROFILE * _BINS_PER_RADIUS + 1)
    mass, cells = np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
    reach = _RADII_IN_PROFILE * radii.max()
    for places, weights in points_of(frame):
        near = (places[:, 0] + reach) % box[0] <= tree.maxes[0] + 2 * reach
        distance, owner = tree.query(places[near], distance_upper_bound=reach)
        found = np.isfinite(distance)
        scaled = distance[found] / radii[owner[found]]
        mass += np.histogram(scaled, edges, weights=weights[near][found])[0]
        cells += np.histogram(scaled, edges)[0]
    mass, cells = team.sum([mass, cells])
    volume = shell_volumes(edges, dim) * np.sum(radii**dim)
    if grid := grid_of(frame):  # a thin shell holds more or fewer cells than its share
        volume = cells * frame.geometry.volume / math.prod(grid)
    core, sampled = edges[1:] <= 0.5, volume > 0
    density = mass[sampled] / volume[sampled]
    wall = density[~core[sampled]].max(initial=0.0)
    hollowness = max(1 - mass[core].sum() / volume[core].sum() / wall, 0.0) if wall and volume[core].any() else 0.0
    return Profile(((edges[1:] + edges[:-1]) / 2 * radii.mean())[sampled], density, float(hollowness), len(chosen))
