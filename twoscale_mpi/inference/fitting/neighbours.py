"""Counts the tracked animals within several radii of given positions, with a cell list.

A frame may hold only a few animals, so a cell list for each would cost too much. A batch of frames is instead laid side
by side along x, with gaps wider than any radius, and shares one cell list.
"""

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.numerics.arrays import Floats, Ids, Singles
from twoscale_mpi.numerics.cell_list import CellList, build_cell_list, cell_index, in_plane, row_span
from twoscale_mpi.numerics.jit import kernel

MAX_NEIGHBOUR_COUNT = 2**16 - 1  # Counts are stored in 16 bits, and stop at this value.
# The limit on rows bounds a batch's memory. The limit on frames bounds its shifts along x, and so their round-off.
_ROWS_PER_BATCH = 2**17
_FRAMES_PER_BATCH = 1024
# The search goes a little beyond the largest radius, so that round-off loses no neighbour.
_CUTOFF_MARGIN = 1.001
_CELLS_PER_CUTOFF = 3
# The gap between two frames holds the periodic images of both, and still keeps them out of each other's range.
_GAP_IN_CUTOFFS = 4


def count_neighbours(tracks: Tracks, rows: Ids, radii: Floats, frames_later: int = 0) -> NDArray[np.uint16]:
    """Returns the number of animals within each radius of the position in each row, indexed [radius, row].

    The animals are those of the frame that comes `frames_later` after the row's own.
    """
    counts = np.empty((len(radii), len(rows)), np.uint16)
    if not len(rows):
        return counts
    order = np.argsort(rows)
    frames = tracks.frames[rows[order]] + frames_later
    frame_starts = np.searchsorted(tracks.frames, np.arange(tracks.frames[-1] + 2))
    batch_labels = frame_starts[frames] // _ROWS_PER_BATCH + frames // _FRAMES_PER_BATCH
    batch_starts = np.flatnonzero(np.diff(batch_labels)) + 1
    for batch, batch_frames in zip(np.split(order, batch_starts), np.split(frames, batch_starts), strict=True):
        animal_rows = slice(frame_starts[batch_frames[0]], frame_starts[batch_frames[-1] + 1])
        counts[:, batch] = _count_in_batch(tracks, rows[batch], batch_frames, animal_rows, radii).T
    return counts


def _count_in_batch(
    tracks: Tracks, centre_rows: Ids, centre_frames: Ids, animal_rows: slice, radii: Floats
) -> NDArray[np.uint16]:
    """Returns the counts around each centre in its given frame, indexed [centre, radius]."""
    domain = tracks.domain
    cutoff = _CUTOFF_MARGIN * float(radii.max())
    shift_per_frame = domain.sides[0] + _GAP_IN_CUTOFFS * cutoff
    first_frame = centre_frames[0]

    animals = in_plane(tracks.places[animal_rows] - domain.origin)
    animals, animal_frames = _with_periodic_images(domain, animals, tracks.frames[animal_rows], cutoff)
    animals[:, 0] += shift_per_frame * (animal_frames - first_frame)
    centres = in_plane(tracks.places[centre_rows] - domain.origin)
    centres[:, 0] += shift_per_frame * (centre_frames - first_frame)

    cell_list = build_cell_list([animals], cutoff / _CELLS_PER_CUTOFF)
    squared_radii = np.square(radii).astype(np.float32)
    squared_distances = np.empty(len(animals), np.float32)
    counts = np.empty((len(centres), len(radii)), np.uint16)
    _count_within_radii(centres, cell_list, cutoff, squared_radii, squared_distances, counts)
    return counts


def _with_periodic_images(domain: Domain, positions: Floats, frames: Ids, cutoff: float) -> tuple[Floats, Ids]:
    """Returns the positions and their frames, followed by any periodic images that lie within `cutoff` of the box."""
    if not domain.is_periodic:
        return positions, frames
    # The images along x get images along y in their turn, which fills the corners.
    for axis, side in enumerate(domain.sides):
        for shift in (side, -side):
            shifted = positions[:, axis] + shift
            if shift > 0:
                is_near = (shifted >= side) & (shifted < side + cutoff)
            else:
                is_near = (shifted > -cutoff) & (shifted < 0)
            images = positions[is_near]
            images[:, axis] = shifted[is_near]
            positions = np.concatenate([positions, images])
            frames = np.concatenate([frames, frames[is_near]])
    return positions, frames


@kernel
def _count_within_radii(
    centres: Floats,
    cell_list: CellList,
    cutoff: float,
    squared_radii: Singles,
    squared_distances: Singles,
    counts: NDArray[np.uint16],
) -> None:
    """Fills `counts`. Each centre's distances are computed once, into the work array `squared_distances`."""
    for centre in range(len(centres)):
        x = centres[centre, 0]
        y = centres[centre, 1]
        candidate_count = 0
        for row in range(cell_index(cell_list.x, x - cutoff), cell_index(cell_list.x, x + cutoff) + 1):
            start, stop = row_span(cell_list, row, y - cutoff, y + cutoff)
            candidates = cell_list.points[start:stop]
            unfilled = squared_distances[candidate_count:]
            for i in range(stop - start):
                unfilled[i] = (candidates[i, 0] - x) ** 2 + (candidates[i, 1] - y) ** 2
            candidate_count += stop - start
        for k in range(len(squared_radii)):
            squared_radius = squared_radii[k]
            # Keeping the sum in 32 bits doubles the number of comparisons in a vector instruction.
            within = np.int32(0)
            for i in range(candidate_count):
                within = np.int32(within + np.int32(squared_distances[i] <= squared_radius))
            counts[centre, k] = min(int(within), MAX_NEIGHBOUR_COUNT)
