"""How close a set of points is to a hexagonal lattice."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, QhullError

from twoscale_mpi.analysis.clusters import Clusters


@dataclass(frozen=True)
class HexagonalOrder:
    """From psi_j, the mean of exp(6 i angle) over the Delaunay neighbours of point j."""

    local: float  # mean |psi_j|: 1 on a lattice, about 0.37 for random points
    overall: float  # |mean psi_j|: 1 for a single crystal, near 0 for many grains
    six_neighbours: float  # the share of points that have exactly six


def hexagonal_order(points: ArrayLike, box: Sequence[float], counted: ArrayLike | None = None) -> HexagonalOrder | None:
    """Of points in a periodic 2D box, such as the clusters' centres. None for fewer than four, or in 1D.

    `counted` marks the points to average over; by default all.
    """
    places, sides = np.asarray(points, float), np.asarray(box, float)
    chosen = np.arange(len(places)) if counted is None else np.flatnonzero(counted)
    if len(sides) != 2 or len(chosen) < 4:
        return None
    margin = 6 * math.sqrt(sides.prod() / len(places)) if len(places) > 2000 else math.inf
    padded = np.concatenate([places % sides + sides * shift for shift in itertools.product((0, -1, 1), repeat=2)])
    padded = padded[((padded > -margin) & (padded < sides + margin)).all(axis=1)]
    try:
        starts, neighbours = Delaunay(padded).vertex_neighbor_vertices
    except QhullError:
        return None
    counts = np.diff(starts)
    owner = np.repeat(np.arange(len(padded)), counts)
    bonds = padded[neighbours] - padded[owner]
    turns = np.exp(6j * np.arctan2(bonds[:, 1], bonds[:, 0]))
    sums = np.bincount(owner, turns.real, len(padded)) + 1j * np.bincount(owner, turns.imag, len(padded))
    psi = (sums / np.maximum(counts, 1))[chosen]
    return HexagonalOrder(float(np.abs(psi).mean()), float(abs(psi.mean())), float(np.mean(counts[chosen] == 6)))


def order_of_clusters(clusters: Clusters, box: Sequence[float]) -> HexagonalOrder | None:
    """Where the searched region is not the whole box, clusters near its edge only serve as neighbours."""
    region = np.array(clusters.region)
    margin = np.where(np.isclose(region, box), 0.0, 3 * (region.prod() / max(len(clusters), 1)) ** 0.5)
    inner = ((clusters.centres >= margin) & (clusters.centres <= region - margin)).all(axis=1)
    return hexagonal_order(clusters.centres, clusters.region, inner & ~clusters.spans_box)
