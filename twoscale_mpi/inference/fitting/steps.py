"""Turns tracks into steps, which are the observations of a fit, and divides them among the ranks.

A step is one animal's move from one frame to a later one. Its squared displacement is always scaled here, as
|r(t + dt) - r(t)|^2 / (2 dim), so that its expected value is D0 g dt in either dimension.

A step is left out if it is a wrong link between two animals, if it spans a break in the recording, or if it starts so
near an edge that it could have been reflected or lost from view.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.neighbours import count_neighbours
from twoscale_mpi.inference.fitting.screening import check_periodic, detect_rounding, find_wrong_links
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.parallel.team import Team

MIN_STEPS = 100
# A step that lasts longer than this many times the median spans a break in the recording.
_MAX_RELATIVE_DURATION = 4.0
# A step must start this far from an edge, in units of sqrt(D dt) for the longest quarter of the steps.
_EDGE_CLEARANCE = 6.0
# The variance floor is at least this fraction of the mean squared displacement.
_MIN_RELATIVE_FLOOR = 1e-3
# Cluster-robust errors need many groups. With fewer animals than this, each track is cut into blocks of frames.
_MIN_GROUPS = 100
_FRAMES_PER_GROUP = 10


class _StepTable(NamedTuple):
    """Steps of the whole recording, in the order of the frames, before they are divided among the ranks."""

    start_rows: Ids
    squared_displacements: Floats
    durations: Floats

    def select(self, mask: NDArray[np.bool_]) -> "_StepTable":
        return _StepTable(self.start_rows[mask], self.squared_displacements[mask], self.durations[mask])


class Steps:
    """The usable steps of some tracks.

    These attributes describe the whole recording, and are the same on every rank:
        density: The mean number of animals per unit of area, or of length in 1D.
        mean_diffusivity: The sum of the squared displacements over the sum of the durations.
        resolution: The spacing of the grid that the positions were rounded to, or 0 if there is none.
        variance_floor: A small constant that the likelihood adds to each squared displacement and to its expected
            value. It keeps the slowest steps, and those of length 0, from dominating the fit.
        zero_fraction: The fraction of the steps that have length 0.
        wrong_link_count: The number of steps that were left out as wrong links.
        are_wrong_links_common: Whether there were so many that shorter ones probably remain.
        screened_rows: The start rows of the usable steps, and also of those that were only too near an edge.
        total_count: The number of usable steps.
        group_count: The number of groups. Steps in different groups are taken to be independent.
        all_visible_radii: The `visible_radii` of all usable steps, in ascending order.

    These have an entry for each of this rank's steps:
        start_rows: The row of the tracks at which the step starts.
        squared_displacements: Its squared length over 2 dim.
        durations: The time that it takes.
        groups: The number of its group.
        visible_radii: The radius around its start within which every animal is in view. It is finite only in an open
            region. The steps are in descending order of it, so those that suit a given radius come first.
    """

    def __init__(self, tracks: Tracks, team: Team, lag: int = 1, variance_floor: float | None = None) -> None:
        """Takes steps that last `lag` frames. By default, the variance floor is chosen from their sizes."""
        self.tracks = tracks
        self.team = team
        self.domain = tracks.domain
        self.dim = tracks.domain.dim
        frame_count = int(tracks.frames[-1]) + 1
        self.density = len(tracks.frames) / frame_count / self.domain.volume

        table, displacements = self._screen(lag)
        self.screened_rows = table.start_rows
        self.zero_fraction = float(np.mean(table.squared_displacements == 0))
        self.resolution, smallest_move = detect_rounding(displacements)
        if variance_floor is None:
            variance_floor = max(_MIN_RELATIVE_FLOOR * float(np.mean(table.squared_displacements)), smallest_move**2)
        self.variance_floor = variance_floor

        table, visible_radii = self._away_from_edges(table)
        self.total_count = len(table.start_rows)
        if self.total_count < MIN_STEPS:
            raise _too_few_steps(self.total_count, len(self.screened_rows))
        self.all_visible_radii = np.sort(visible_radii)
        self.mean_diffusivity = float(table.squared_displacements.sum() / table.durations.sum())
        groups = _independent_groups(tracks, table.start_rows)
        self.group_count = int(groups.max()) + 1

        local = np.arange(*team.block(self.total_count))
        local = local[np.argsort(-visible_radii[local], kind="stable")]
        self._global_indices = local
        self.start_rows = table.start_rows[local]
        self.squared_displacements = table.squared_displacements[local]
        self.durations = table.durations[local]
        self.groups = groups[local]
        self.visible_radii = visible_radii[local]

    def _screen(self, lag: int) -> tuple[_StepTable, Floats]:
        """Returns the steps that are neither wrong links nor breaks, and their vectors. It counts the wrong links."""
        table, displacements = _observed_steps(self.tracks, lag)
        if not len(table.start_rows):
            raise _too_few_steps(0, 0)
        check_periodic(self.tracks, table.start_rows, displacements)
        links = find_wrong_links(self.tracks, table.start_rows, table.squared_displacements / table.durations)
        self.wrong_link_count = int(links.is_wrong.sum())
        self.are_wrong_links_common = links.are_common
        is_usable = ~links.is_wrong & (table.durations <= _MAX_RELATIVE_DURATION * np.median(table.durations))
        table = table.select(is_usable)
        if not len(table.start_rows):
            raise _too_few_steps(0, 0)
        if not table.squared_displacements.any():
            raise InputError(
                "no animal ever moves, so there is no mobility to fit. Check the columns of the positions."
            )
        return table, displacements[is_usable]

    def _away_from_edges(self, table: _StepTable) -> tuple[_StepTable, Floats]:
        """Returns the steps that start too far from an edge to reach it, and their visible radii."""
        quarter = max(len(table.start_rows) // 4, 1)
        clearance = _EDGE_CLEARANCE * math.sqrt(np.sort(table.squared_displacements)[-quarter:].mean())
        # Only an open edge hides neighbours, so only there do the distances beyond the clearance matter.
        cutoff = max(self.domain.sides) if self.domain.is_open else clearance
        distances = self.domain.distance_to_edge(self.tracks.places[table.start_rows], cutoff)
        is_clear = distances >= clearance
        visible_radii = distances[is_clear]
        if not self.domain.is_open:
            visible_radii[:] = math.inf
        return table.select(is_clear), visible_radii

    def subsample(self, max_count: int) -> "Steps":
        """Returns about `max_count` evenly spread steps, or these steps themselves if there are no more than that.

        The sample is the same on any number of ranks. Of the attributes of the whole recording, only `total_count`
        changes.
        """
        if self.total_count <= max_count:
            return self
        # The fractional parts of the multiples of the golden ratio fill [0, 1) evenly, and have no period.
        fractions = self._global_indices * (math.sqrt(5) - 1) / 2 % 1
        is_chosen = fractions < max_count / self.total_count
        sample = copy.copy(self)
        sample._global_indices = self._global_indices[is_chosen]
        sample.start_rows = self.start_rows[is_chosen]
        sample.squared_displacements = self.squared_displacements[is_chosen]
        sample.durations = self.durations[is_chosen]
        sample.groups = self.groups[is_chosen]
        sample.visible_radii = self.visible_radii[is_chosen]
        sample.total_count = int(self.team.sum(len(sample.start_rows)))
        return sample

    def count_in_view(self, radius: float) -> int:
        """Returns how many of this rank's steps have everything within `radius` in view. They are the first ones."""
        return int(np.searchsorted(-self.visible_radii, -radius, side="right"))

    def neighbour_counts(self, radii: Floats, frames_later: int = 0) -> NDArray[np.uint16]:
        """Returns the number of animals within each radius of each step's start, indexed [radius, step].

        They are counted in the step's first frame, where they include the animal itself, or `frames_later` after it.
        """
        return count_neighbours(self.tracks, self.start_rows, radii, frames_later)


def _observed_steps(tracks: Tracks, lag: int) -> tuple[_StepTable, Floats]:
    """Returns the steps of `lag` frames whose two ends were seen and not interpolated, and their vectors."""
    later_rows = tracks.later
    for _ in range(lag - 1):
        later_rows = np.where(later_rows < 0, -1, tracks.later[later_rows])
    start_rows = np.flatnonzero((later_rows >= 0) & np.isfinite(tracks.times + tracks.times[later_rows]))
    end_rows = later_rows[start_rows]
    displacements = tracks.domain.minimum_image(tracks.places[end_rows] - tracks.places[start_rows])
    squared_displacements = np.square(displacements).sum(axis=1) / (2 * tracks.domain.dim)
    durations = tracks.times[end_rows] - tracks.times[start_rows]
    return _StepTable(start_rows, squared_displacements, durations), displacements


def _independent_groups(tracks: Tracks, start_rows: Ids) -> Ids:
    """Returns each step's group, numbered from 0.

    One animal's steps are not independent, so they form a group. If animals are few, each track is cut into blocks,
    because steps that are far apart in time are nearly independent.
    """
    labels = tracks.animals[start_rows]
    if len(np.unique(labels)) < _MIN_GROUPS:
        blocks = tracks.frames[start_rows] // _FRAMES_PER_GROUP
        labels = labels + blocks * (labels.max() + 1)
    _, groups = np.unique(labels, return_inverse=True)
    return groups


def _too_few_steps(usable_count: int, screened_count: int) -> InputError:
    if screened_count >= MIN_STEPS:
        cure = (
            "The other steps start so near the edge that they could reach it. Check the ids, or give frames that are "
            "closer in time."
        )
    else:
        cure = "Give more frames or animals."
    return InputError(f"there are {usable_count} usable steps, and a fit needs {MIN_STEPS}. {cure}")
