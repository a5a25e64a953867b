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
    """From psi_j, the mean of exp(6 i angle) over the Delaunay neighbours of point j. None of these has a unit.

    Attributes:
        local: The mean of |psi_j|: 1 on a lattice, about 0.36 for random points.
        overall: |The mean of psi_j|: 1 for a single crystal, near 0 for many grains.
        six_neighbours: The share of points that have exactly six.

    Example:
        >>> round(ts.hexagonal_order(np.random.default_rng(1).random((9000, 2)), (1, 1)).local, 2)
        0.36
    """

    local: float
    overall: float
    six_neighbours: float


def hexagonal_order(points: ArrayLike, box: Sequence[float], counted: ArrayLike | None = None) -> HexagonalOrder | None:
    """How close some points, such as the clusters' centres, are to a hexagonal lattice.

    Args:
        points: Of shape (N, 2).
        box: The sides of their periodic box, in the same unit.
        counted: Flags for the points to average over; by default all.

    Returns:
        The order, with `.local`, `.overall` and `.six_neighbours`, each from 0 to 1; or None for fewer than four
        points, or in 1D.

    Example:
        >>> lattice = [(i + j % 2 / 2, j * 0.75**0.5) for i in range(6) for j in range(6)]
        >>> round(ts.hexagonal_order(lattice, (6, 6 * 0.75**0.5)).local, 6)
        1.0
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
