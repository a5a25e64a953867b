"""Detects bodies: a distance within which the animals never come, although they do in a copy shifted in time.

Bodies that touch block one another's steps. That shortens the steps at close range, but it is no scale of the model.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from twoscale_mpi.inference.fitting.shifting import shifted_copy
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.numerics.arrays import Floats, Ids

_MAX_ROWS = 40_000
# A tracker sometimes puts two animals in one spot, so this fraction of the close pairs that chance gives may remain.
_MAX_FRACTION_OF_CLOSE_PAIRS = 0.02
# The copy must bring this many different pairs of animals within the distance. Their absence is then no accident.
_MIN_MISSING_PAIRS = 20
_SEED = 0


def find_contact_distance(tracks: Tracks) -> float:
    """Returns the distance that the animals keep from one another, or 0 if they keep none."""
    real_distances, _ = _nearest_neighbours(tracks)
    chance_distances, chance_pairs = _nearest_neighbours(shifted_copy(tracks, _SEED).tracks)
    # Two ids that were never seen together may be pieces of one animal's track, which a copy brings side by side.
    chance_distances[~_were_seen_together(tracks, chance_pairs)] = np.inf
    if not len(real_distances) or not len(chance_distances):
        return 0.0
    real_distances = np.sort(real_distances)
    real_fractions = np.arange(len(real_distances)) / len(real_distances)
    chance_fractions = np.searchsorted(np.sort(chance_distances), real_distances) / len(chance_distances)
    # The nearest distance of all always passes this test, since no real pair is closer.
    distance = float(real_distances[real_fractions <= _MAX_FRACTION_OF_CLOSE_PAIRS * chance_fractions][-1])
    missing_pairs = np.unique(chance_pairs[chance_distances < distance], axis=0)
    return distance if len(missing_pairs) >= _MIN_MISSING_PAIRS else 0.0


def _were_seen_together(tracks: Tracks, pairs: Ids) -> NDArray[np.bool_]:
    first_frames = np.full(tracks.animals.max() + 1, tracks.frames[-1])
    last_frames = np.zeros_like(first_frames)
    np.minimum.at(first_frames, tracks.animals, tracks.frames)
    np.maximum.at(last_frames, tracks.animals, tracks.frames)
    do_overlap: NDArray[np.bool_] = first_frames[pairs].max(axis=1) <= last_frames[pairs].min(axis=1)
    return do_overlap


def _nearest_neighbours(tracks: Tracks) -> tuple[Floats, Ids]:
    """Returns each animal's distance from its nearest neighbour, and the two ids, in a sample of the frames."""
    stride = len(tracks.frames) // _MAX_ROWS + 1
    rows = np.flatnonzero((tracks.frames % stride == 0) & np.isfinite(tracks.times))
    # The frames are stacked along a further axis, too far apart for neighbours to be found across them.
    separation = 2 * tracks.domain.max_distance
    points = np.column_stack([tracks.places[rows], separation * tracks.frames[rows]])
    distances, neighbours = cKDTree(points).query(points, k=[2], distance_upper_bound=separation / 2)
    has_neighbour = np.isfinite(distances[:, 0])
    animals = tracks.animals[rows]
    pairs = np.column_stack([animals[has_neighbour], animals[neighbours[has_neighbour, 0]]])
    return distances[has_neighbour, 0], np.sort(pairs, axis=1)
