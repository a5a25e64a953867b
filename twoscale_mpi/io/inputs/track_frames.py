"""Sorts tracked positions into frames, and links each animal's position to its next.

A *fix* is one recorded position of one animal. An *unlinked* fix belongs to no track. It gives no step, but it is still
a neighbour of the others in its frame.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats, Ids

RESAMPLE = "--resample (in Python, resample=)"
MAX_ROWS = 3 * 10**7
# These two are shares of the usual time between an animal's fixes.
_MAX_GAP_WITHIN_FRAME = 0.05
_MAX_FRAME_LENGTH = 0.25
_MAX_POSITIONS_PER_FIX = 3  # With more, most positions would be interpolated.
_ADVISED_POSITIONS_PER_FIX = 1.5
_MAX_DOUBLINGS = 40


class Tracks(NamedTuple):
    """A row for each animal in each frame, in the order of the frames."""

    domain: Domain
    frames: Ids
    times: Floats  # It is NaN where the animal was not seen, and its place is interpolated.
    places: Floats
    animals: Ids
    later: Ids  # This is the animal's row in the next frame, or -1 if it has none.


class Fixes(NamedTuple):
    """Fixes in the order of their animals, and then of their times. `rows` are their rows in the user's table."""

    animals: Ids
    times: Floats
    places: Floats
    rows: Ids

    def subset(self, is_kept: NDArray[np.bool_]) -> "Fixes":
        return Fixes(self.animals[is_kept], self.times[is_kept], self.places[is_kept], self.rows[is_kept])

    @property
    def is_same_animal_next(self) -> NDArray[np.bool_]:
        """For all fixes but the last, whether the next is of the same animal."""
        is_same: NDArray[np.bool_] = self.animals[1:] == self.animals[:-1]
        return is_same

    @property
    def intervals(self) -> Floats:
        """The times between an animal's fixes, without those that are 0."""
        intervals = np.diff(self.times)[self.is_same_animal_next]
        return intervals[intervals > 0]


def shared_frames(fixes: Fixes) -> Ids:
    """Returns the number of each fix's frame. Times that all but agree are one frame."""
    moments, which = np.unique(fixes.times, return_inverse=True)
    usual_interval = float(np.quantile(fixes.intervals, 0.1)) if len(fixes.intervals) else 0.0
    starts_frame = np.append(True, np.diff(moments) > _MAX_GAP_WITHIN_FRAME * usual_interval)
    frame_starts = np.maximum.accumulate(np.where(starts_frame, moments, -np.inf))
    if (moments - frame_starts).max() > _MAX_FRAME_LENGTH * usual_interval:
        raise InputError(
            f"the animals were not seen at the same times, so their neighbours are unknown. {resampling_cure(fixes)}"
        )
    return (np.cumsum(starts_frame) - 1)[which]


def resample(fixes: Fixes, interval: float) -> tuple[Fixes, Ids]:
    """Lays frames at this interval, and returns each animal's fix that is nearest to each, with its frame.

    A fix keeps its own time and place. Interpolating to the frame's time would shorten the steps, and so bias D0.
    """
    fixes = _with_rests_filled(fixes, interval)
    offsets = (fixes.times - fixes.times.min()) / interval
    frames = np.rint(offsets).astype(np.int64)
    order = np.lexsort((np.abs(offsets - frames), frames, fixes.animals))
    is_nearest = np.zeros(len(frames), bool)
    is_nearest[order] = np.append(True, (np.diff(fixes.animals[order]) != 0) | (np.diff(frames[order]) != 0))
    # A frame in which nobody was seen is left out, as it is without resampling.
    _, frames = np.unique(frames[is_nearest], return_inverse=True)
    return fixes.subset(is_nearest), frames


def _with_rests_filled(fixes: Fixes, interval: float) -> Fixes:
    """Adds a fix at each frame's time within a gap that begins and ends at the very same place.

    Some trackers record an animal only while it moves, so such a gap is a rest, and the position during it is known.
    """
    first_time = fixes.times.min()
    last_frames = np.floor((fixes.times - first_time) / interval).astype(np.int64)
    is_rest = fixes.is_same_animal_next & ~np.diff(fixes.places, axis=0).any(axis=1) & (np.diff(fixes.times) > interval)
    counts = np.append(np.where(is_rest, np.diff(last_frames), 0), 0) + 1
    if counts.sum() > MAX_ROWS:
        return fixes
    source = np.repeat(np.arange(len(counts)), counts)
    frames_ahead = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    times = np.where(frames_ahead, first_time + interval * (last_frames[source] + frames_ahead), fixes.times[source])
    return Fixes(fixes.animals[source], times, fixes.places[source], fixes.rows[source])


def resampling_cure(fixes: Fixes) -> str:
    """Returns advice that names an interval at which most animals are seen in most frames."""
    interval = float(np.median(fixes.intervals)) if len(fixes.intervals) else 1.0
    for _ in range(_MAX_DOUBLINGS):
        interval = float(f"{interval:.2g}")
        kept, frames = resample(fixes, interval)
        if _frames_to_next(frames, kept.is_same_animal_next).mean() <= _ADVISED_POSITIONS_PER_FIX:
            break
        interval *= 2
    return f"Give {RESAMPLE} an interval of {interval:g} or more, to put them into common frames."


def _frames_to_next(frames: Ids, is_linked: NDArray[np.bool_]) -> Ids:
    """Returns the number of frames for which each fix stands: up to the next one, or only its own."""
    return np.append(np.where(is_linked, np.diff(frames), 1), 1)


def link(domain: Domain, fixes: Fixes, frames: Ids, all_fixes: Fixes) -> Tracks:
    """Returns the tracks, with the gaps in them filled. `all_fixes` are those from before any resampling."""
    is_linked = fixes.is_same_animal_next
    if not frames.any():
        if len(all_fixes.intervals):
            raise InputError(f"the interval of {RESAMPLE} leaves a single frame. {resampling_cure(all_fixes)}")
        raise InputError(
            f"there is a single frame, at t = {fixes.times[0]:.15g}, so no step to fit. For one survey, use `compare`."
        )
    if not is_linked.any():
        raise InputError(
            "no id is in two frames, so there is no step. Choose the column of the tracks' ids with --columns."
        )
    if domain.is_open:
        is_linked &= ~_leaves_view(domain, fixes.places, np.diff(frames) * is_linked)

    # An animal that is missing from some frames was still somebody's neighbour, roughly on the way between its fixes.
    spans = _frames_to_next(frames, is_linked)
    if spans.mean() > _MAX_POSITIONS_PER_FIX:
        raise InputError(
            f"most animals are missing from most frames, so their neighbours are unknown. {resampling_cure(all_fixes)}"
        )
    source = np.repeat(np.arange(len(spans)), spans)
    frames_ahead = np.arange(len(source)) - np.repeat(np.cumsum(spans) - spans, spans)
    displacements = domain.minimum_image(np.diff(fixes.places, axis=0, append=fixes.places[-1:]))
    places = domain.wrap(fixes.places[source] + displacements[source] * (frames_ahead / spans[source])[:, None])
    times = np.where(frames_ahead, math.nan, fixes.times[source])
    frames = frames[source] + frames_ahead

    order = np.argsort(frames, kind="stable")
    sorted_rows = np.append(np.argsort(order), -1)
    later = np.where(np.append(is_linked, False)[source], sorted_rows[1:], -1)
    return Tracks(domain, frames[order], times[order], places[order], fixes.animals[source][order], later[order])


def _leaves_view(view: Domain, places: Floats, spans: Ids) -> NDArray[np.bool_]:
    """Returns which fixes are followed by a gap that begins and ends within about a quick step of the edge."""
    leaves = np.zeros(len(spans), bool)
    gaps = np.flatnonzero(spans > 1)
    if len(gaps) and (spans == 1).any():
        step_lengths = np.linalg.norm(np.diff(places, axis=0)[spans == 1], axis=1)
        quick_step = 2 * float(np.quantile(step_lengths, 0.99))
        distance_before_gap = view.distance_to_edge(places[gaps], 2 * quick_step)
        distance_after_gap = view.distance_to_edge(places[gaps + 1], 2 * quick_step)
        leaves[gaps] = np.maximum(distance_before_gap, distance_after_gap) < quick_step
    return leaves
