"""Shifts each animal's track in time by its own random offset, wrapping round at the end of the record.

In such a copy every animal still goes where it went, as fast as it did. But it meets the others at the wrong times, so
none can have influenced another.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.numerics.arrays import Ids


class ShiftedCopy(NamedTuple):
    tracks: Tracks  # Its rows are sorted by their new frames, and are not linked.
    new_rows: Ids  # This is where each row of the original has gone.


def shifted_copy(tracks: Tracks, seed: int) -> ShiftedCopy:
    frame_count = int(tracks.frames[-1]) + 1
    offsets = np.random.default_rng(seed).integers(frame_count, size=tracks.animals.max() + 1)
    frames = (tracks.frames + offsets[tracks.animals]) % frame_count
    # NumPy sorts 16-bit integers by radix, which is several times faster.
    order = np.argsort(frames.astype(np.min_scalar_type(frame_count)), kind="stable")
    new_rows = np.empty_like(order)
    new_rows[order] = np.arange(len(order))
    unlinked = np.full(len(order), -1)
    shifted = Tracks(
        tracks.domain, frames[order], tracks.times[order], tracks.places[order], tracks.animals[order], unlinked
    )
    return ShiftedCopy(shifted, new_rows)
