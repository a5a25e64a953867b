"""A name for the pattern, from two measurements."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twoscale_mpi.analysis.clusters import Clusters
from twoscale_mpi.analysis.patch import Patch

LEAST_CONTRAST = 0.3
LONG_IN_SPOTS = 10.0
_SIGMAS_OF_CHANCE = 6.0


@dataclass(frozen=True)
class Pattern:
    label: Literal["homogeneous", "spots", "labyrinth"]
    # The smoothed density's standard deviation over its mean, less what random points would show.
    contrast: float
    # Of the clustered mass: the share in clusters that span the box, or weigh LONG_IN_SPOTS spots or more.
    long_share: float


def classify(patch: Patch, clusters: Clusters, spacing: float, of_particles: bool) -> Pattern:
    """Homogeneous below LEAST_CONTRAST or within chance; else a labyrinth if most of the mass is in long clusters."""
    mean, dim = patch.mean, patch.mass.ndim
    if not mean:
        return Pattern("homogeneous", 0.0, 0.0)
    variance = float(np.square(patch.smoothed() / np.float32(mean) - 1).mean(dtype=np.float64))
    chance = 0.0
    if of_particles:
        # A particle overlaps itself. The rest is a sum over pairs, which scatters by a known share of that.
        impulse = np.zeros([min(cells, 65) for cells in patch.mass.shape], np.float32)
        impulse[tuple(cells // 2 for cells in impulse.shape)] = 1
        own_overlap = float(np.square(patch.smoothed(impulse)).sum())
        variance -= (own_overlap - 1 / patch.mass.size) / mean
        chance = math.sqrt(2 * own_overlap / 2 ** (dim / 2) / patch.mass.size) / mean
    one_spot = mean / math.prod(patch.spacing) * spacing**dim
    is_long = (clusters.spans_box | (clusters.sizes >= LONG_IN_SPOTS * one_spot)) & (dim == 2)
    long_share = float(clusters.sizes[is_long].sum() / clusters.sizes.sum()) if len(clusters) else 0.0
    contrast = math.sqrt(max(variance, 0.0))
    if contrast < LEAST_CONTRAST or variance < _SIGMAS_OF_CHANCE * chance:
        return Pattern("homogeneous", contrast, long_share)
    return Pattern("labyrinth" if long_share > 0.5 else "spots", contrast, long_share)
