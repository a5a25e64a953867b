"""Finds clusters by thresholding and connected-component labelling.

A cluster is a connected component of the cells where the smoothed density is above its mean. Its centre, radius and
elongation come from the centroid and the covariance (the gyration tensor) of the unsmoothed mass in those cells.
A speck is a component that is too light to count as a cluster.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.clusters.connected_components import Components, label_components
from twoscale_mpi.analysis.clusters.smoothing import MassGrid
from twoscale_mpi.analysis.embedding import embed_in_periodic_box, embedding_offset
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.state.frame import Frame, distributed

# The threshold is a little above the mean, so that round-off makes no clusters in a uniform density.
_THRESHOLD_IN_MEANS = 1 + 1e-4
# A speck is lighter than both of these: a share of the typical cluster, and a share of the mean mass within R_s.
_MAX_SPECK_IN_TYPICAL_SIZES = 0.1
_MAX_SPECK_IN_NEIGHBOURHOODS = 0.25
# This floor keeps the elongation finite for points that coincide or lie on a line.
_MIN_VARIANCE_IN_R_S_SQUARED = 1e-12
MIN_COMPACT_FILL_RATIO = 0.5  # A cluster that fills less of its ellipse than this is bent or branched.


@dataclass(frozen=True, repr=False)
class Clusters:
    """The clusters of a frame, which `find_clusters` returns. Each array has one entry for each, largest first.

    Attributes:
        sizes: The number of organisms in each cluster.
        centres: The centres of mass, of shape (count, dim), in the frame's unit of length.
        radii: The root mean square distance of the organisms from the centre (the radius of gyration), in that unit.
        elongations: The length of the long axis divided by that of the short axis.
        spans_box: Whether the cluster reaches across the whole box or region. If it does, its centre, radius and
            elongation mean little.
        is_cut: Whether the cluster touches the edge of a region or of an arena. Unless that edge is a wall, only a
            part of the cluster was surveyed.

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
    is_cut: NDArray[np.bool_]
    winding_lengths: Floats  # This is the length of the way around the box within a cluster, or 0 if there is none.
    fill_ratios: Floats  # This is a cluster's area divided by that of the solid ellipse with the same covariance.

    def __len__(self) -> int:
        return len(self.sizes)

    def __repr__(self) -> str:
        return f"<{len(self)} clusters, of {self.sizes.sum():.6g} organisms in all>"


def find_clusters(frame: Frame) -> Clusters:
    """Finds the clusters: the connected areas where the density, smoothed over R_s / 5, is above its mean.

    A cluster can continue across the sides of a periodic box, but it ends at the edge of a region. An area is left out
    if it holds far fewer organisms than both a typical cluster and an average neighbourhood of radius R_s.

    Args:
        frame: A frame of particles, or of a density.

    Returns:
        The clusters, largest first, with `.sizes` in organisms, `.centres` and `.radii` in the frame's unit of length,
        `.elongations`, `.spans_box` and `.is_cut`.

    Example:
        >>> blob = np.random.default_rng(1).normal(0, 0.01, (300, 2))
        >>> frame = ts.load_frame(np.concatenate([blob + 0.25, blob[:100] + 0.75]), box=1)
        >>> ts.find_clusters(frame).centres.round(2).tolist()
        [[0.25, 0.25], [0.75, 0.75]]
    """
    original = distributed(frame)
    embedded = embed_in_periodic_box(original)
    clusters = detect_clusters(MassGrid(embedded))
    return translate_clusters(clusters, embedding_offset(original, embedded))


def translate_clusters(clusters: Clusters, offset: Floats) -> Clusters:
    return dataclasses.replace(clusters, centres=clusters.centres + offset)


def detect_clusters(grid: MassGrid) -> Clusters:
    """Returns the clusters on every rank, in the coordinates of the embedded frame. This is collective."""
    is_dense = grid.smoothed > grid.mean_mass * _THRESHOLD_IN_MEANS
    if grid.coverage is not None:
        is_dense &= grid.coverage > 0
    components = label_components(grid, is_dense)

    def describe_on_root() -> Clusters:
        assert components is not None
        return _describe_clusters(components, grid)

    return grid.frame.team.on_root(describe_on_root)


def _describe_clusters(components: Components, grid: MassGrid) -> Clusters:
    domain = grid.frame.domain
    dim = grid.dim
    selected = _largest_first_without_specks(components.mass.totals, grid)
    # These are the variances along the principal axes, in ascending order.
    variances = np.linalg.eigvalsh(components.mass.covariances[selected, :dim, :dim])
    variances = np.maximum(variances, _MIN_VARIANCE_IN_R_S_SQUARED * grid.frame.R_s**2)
    # The moments of area treat each cell as a point, so a cell's own covariance is added.
    area_covariances = components.area.covariances[selected] + np.diag(grid.cell_sides**2 / 12)
    ellipse_areas = 4 * math.pi * np.sqrt(np.linalg.det(area_covariances))
    # Half a cell allows for round-off, and for a window that does not end where a cell does.
    spanning_extents = np.subtract(domain.window.sides, grid.cell_sides[:dim] / 2)
    return Clusters(
        sizes=components.mass.totals[selected],
        centres=domain.wrap(components.mass.centroids[selected, :dim]),
        radii=np.sqrt(variances.sum(axis=1)),
        elongations=np.sqrt(variances[:, -1] / variances[:, 0]),
        spans_box=(components.extents[selected, :dim] > spanning_extents).any(axis=1),
        is_cut=components.is_cut[selected],
        winding_lengths=components.winding_lengths[selected],
        fill_ratios=components.area.totals[selected] / ellipse_areas,
    )


def _largest_first_without_specks(sizes: Floats, grid: MassGrid) -> Ids:
    """Returns the indices of the components that count as clusters."""
    neighbourhood_mass = grid.mean_mass / grid.cell_volume * ball_volume(grid.scale, grid.dim)
    max_speck_size = min(
        _MAX_SPECK_IN_TYPICAL_SIZES * _typical_size(sizes), _MAX_SPECK_IN_NEIGHBOURHOODS * neighbourhood_mass
    )
    # Sorting in single precision leaves sizes that differ only by round-off in their original order.
    largest_first = np.argsort(-sizes.astype(np.float32), kind="stable")
    return largest_first[sizes[largest_first] > max_speck_size]


def _typical_size(sizes: Floats) -> float:
    """Returns the mass-weighted median of the sizes, which many specks hardly change."""
    if not len(sizes):
        return 0.0
    ascending = np.sort(sizes)
    return float(ascending[np.searchsorted(np.cumsum(ascending), sizes.sum() / 2)])
