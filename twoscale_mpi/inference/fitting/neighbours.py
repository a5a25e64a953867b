"""Counts the tracked animals within several radii of given positions, with a cell list.

A frame may hold only a few animals, so a cell list for each would cost too much. A batch of frames is instead laid side
by side along x, with gaps wider than any radius, and shares one cell list.

With a smooth kernel, a neighbour counts with its weight. The weights have a mean of 1 over the neighbourhood, so for
any kernel a count over the neighbourhood's volume is the density.
"""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.model.kernels import TABLE_UNIT, TOP_HAT, Kernel
from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.arrays import Floats, Ids, Singles
from twoscale_mpi.numerics.cell_list import CellList, build_cell_list, cell_index, in_plane, row_span
from twoscale_mpi.numerics.jit import helper, kernel
from twoscale_mpi.numerics.pair_weights import MAX_WEIGHTS_IN_INT32, WEIGHT_UNIT, Shape, make_shape, weights

NeighbourCounts = NDArray[Any]  # They are uint16 for the top-hat, and float32 for a smooth kernel.

MAX_NEIGHBOUR_COUNT = 2**16 - 1  # Counts are stored in 16 bits, and stop at this value.
# The limit on rows bounds a batch's memory. The limit on frames bounds its shifts along x, and so their round-off.
_ROWS_PER_BATCH = 2**17
_FRAMES_PER_BATCH = 1024
# The search goes a little beyond the largest radius, so that round-off loses no neighbour.
_CUTOFF_MARGIN = 1.001
_CELLS_PER_CUTOFF = 3
# The gap between two frames holds the periodic images of both, and still keeps them out of each other's range.
_GAP_IN_CUTOFFS = 4
_VECTOR_WIDTH = 16


def count_neighbours(
    tracks: Tracks, rows: Ids, radii: Floats, frames_later: int = 0, weighting: Kernel = TOP_HAT
) -> NeighbourCounts:
    """Returns the number of animals within each radius of the position in each row, indexed [radius, row].

    The animals are those of the frame that comes `frames_later` after the row's own.
    """
    counts = np.empty((len(radii), len(rows)), np.float32 if weighting.is_smooth else np.uint16)
    if not len(rows):
        return counts
    order = np.argsort(rows)
    frames = tracks.frames[rows[order]] + frames_later
    frame_starts = np.searchsorted(tracks.frames, np.arange(tracks.frames[-1] + 2))
    batch_labels = frame_starts[frames] // _ROWS_PER_BATCH + frames // _FRAMES_PER_BATCH
    batch_starts = np.flatnonzero(np.diff(batch_labels)) + 1
    for batch, batch_frames in zip(np.split(order, batch_starts), np.split(frames, batch_starts), strict=True):
        animal_rows = slice(frame_starts[batch_frames[0]], frame_starts[batch_frames[-1] + 1])
        counts[:, batch] = _count_in_batch(tracks, rows[batch], batch_frames, animal_rows, radii, weighting).T
    return counts


def _count_in_batch(
    tracks: Tracks, centre_rows: Ids, centre_frames: Ids, animal_rows: slice, radii: Floats, weighting: Kernel
) -> NeighbourCounts:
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
    squared_distances = np.empty(len(animals) + _VECTOR_WIDTH, np.float32)
    if weighting.is_smooth:
        sums = np.empty((len(centres), len(radii)), np.float32)
        shape = make_shape(weighting.name, np.divide(weighting.samples, TABLE_UNIT))
        _sum_within_radii(centres, cell_list, cutoff, shape, squared_radii, squared_distances, sums)
        return sums * np.float32(1 / WEIGHT_UNIT / weighting.mean(domain.dim))
    counts = np.empty((len(centres), len(radii)), np.uint16)
    _count_within_radii(centres, cell_list, cutoff, squared_radii, squared_distances, counts)
    return counts


def _with_periodic_images(domain: Domain, positions: Floats, frames: Ids, cutoff: float) -> tuple[Floats, Ids]:
    """Returns the positions and their frames, followed by any periodic images that lie within `cutoff` of the box."""
    # The images along x get images along y in their turn, which fills the corners.
    for axis, side in itertools.compress(enumerate(domain.sides), domain.periodic_axes):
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
        candidate_count = _measure_candidates(centres[centre], cell_list, cutoff, squared_distances)
        for k in range(len(squared_radii)):
            squared_radius = squared_radii[k]
            # Keeping the sum in 32 bits doubles the number of comparisons in a vector instruction.
            within = np.int32(0)
            for i in range(candidate_count):
                within = np.int32(within + np.int32(squared_distances[i] <= squared_radius))
            counts[centre, k] = min(int(within), MAX_NEIGHBOUR_COUNT)


@kernel
def _sum_within_radii(
    centres: Floats,
    cell_list: CellList,
    cutoff: float,
    shape: Shape,
    squared_radii: Singles,
    squared_distances: Singles,
    sums: Singles,
) -> None:
    """Does the same for the fixed-point weights of a smooth kernel."""
    for centre in range(len(centres)):
        candidate_count = _measure_candidates(centres[centre], cell_list, cutoff, squared_distances)
        squared_distances[candidate_count : candidate_count + _VECTOR_WIDTH] = 4 * cutoff * cutoff
        for k in range(len(squared_radii)):
            scale = 1 / squared_radii[k]
            total = 0
            for batch_start in range(0, candidate_count, MAX_WEIGHTS_IN_INT32):
                lane_sums = simd.broadcast(0, _VECTOR_WIDTH)
                for i in range(batch_start, min(batch_start + MAX_WEIGHTS_IN_INT32, candidate_count), _VECTOR_WIDTH):
                    lane_sums = lane_sums + weights(shape, simd.load(squared_distances, i, _VECTOR_WIDTH) * scale)
                total += simd.reduce_add(lane_sums)
            sums[centre, k] = total


@helper
def _measure_candidates(centre: Floats, cell_list: CellList, cutoff: float, squared_distances: Singles) -> int:
    """Writes the squared distances of the points in the cells around a centre, and returns their number."""
    x = centre[0]
    y = centre[1]
    candidate_count = 0
    for row in range(cell_index(cell_list.x, x - cutoff), cell_index(cell_list.x, x + cutoff) + 1):
        start, stop = row_span(cell_list, row, y - cutoff, y + cutoff)
        candidates = cell_list.points[start:stop]
        unfilled = squared_distances[candidate_count:]
        for i in range(stop - start):
            unfilled[i] = (candidates[i, 0] - x) ** 2 + (candidates[i, 1] - y) ** 2
        candidate_count += stop - start
    return candidate_count
