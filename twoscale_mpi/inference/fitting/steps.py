"""Turns tracks into steps, which are the observations of a fit, and divides them among the ranks.

A step is one animal's move from one frame to a later one. Its squared displacement is always scaled here, as
|r(t + dt) - r(t)|^2 / (2 dim), so that its expected value is D0 g dt in either dimension.

A block is one animal's steps within a window of `FRAMES_PER_BLOCK` frames. A group is a set of blocks, and steps in
different groups are taken to be independent.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.contact import find_contact_distance
from twoscale_mpi.inference.fitting.neighbours import NeighbourCounts, count_neighbours
from twoscale_mpi.inference.fitting.screening import check_periodic, detect_rounding, find_wrong_links
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.model.kernels import TOP_HAT, Kernel
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.parallel.team import Team

_MIN_STEPS = 100
MIN_STEPS_CLEAR_OF_EDGE = 50
FRAMES_PER_BLOCK = 10
# A step that lasts longer than this many times the median spans a break in the recording.
_MAX_RELATIVE_DURATION = 4.0
# A step must start this far from an edge, or from another body. The unit is sqrt(D dt) of the longest quarter of steps.
_EDGE_CLEARANCE = 6.0
_BODY_CLEARANCE = 3.0
# The steps that could touch another body are left out only if this fraction of the steps remains.
_MIN_FRACTION_CLEAR_OF_BODIES = 0.1
# The variance floor is at least this fraction of the mean squared displacement.
_MIN_RELATIVE_FLOOR = 1e-3
# Cluster-robust errors need many groups. With fewer animals than this, each track is cut into parts.
_MIN_GROUPS = 50
_PARTS_OF_A_TRACK = 10
_MAX_GROUPS = 4096  # More would cost memory and gain nothing.

_PER_STEP_ATTRIBUTES = (
    "start_rows",
    "squared_displacements",
    "durations",
    "exposures",
    "blocks",
    "groups",
    "edge_distances",
    "visible_radii",
)


class _StepTable(NamedTuple):
    """Steps of the whole recording, in the order of the frames, before they are divided among the ranks."""

    start_rows: Ids
    squared_displacements: Floats
    durations: Floats


class Steps:
    """The usable steps of some tracks.

    These attributes describe the whole recording, and are the same on every rank:
        kernel: The kernel that weighs the neighbours.
        density: The mean number of animals per unit of area, or of length in 1D.
        mean_diffusivity: The sum of the squared displacements over the sum of the durations.
        resolution: The spacing of the grid that the positions were rounded to, or 0 if there is none.
        variance_floor: A small constant that the likelihood adds to each squared displacement and to its expected
            value. It keeps the slowest steps, and those of length 0, from dominating the fit.
        zero_fraction: The fraction of the steps that have length 0.
        left_out: The number of steps that cannot be used, for each reason that occurs.
        wrong_link_count: The number of steps that were left out as wrong links.
        are_wrong_links_common: Whether there were so many that shorter ones probably remain.
        contact_distance: The distance that the animals' bodies keep, or 0 if they keep none.
        contact_range: Animals that start further apart than this do not touch during a step. It is 0 without bodies.
        is_clear_of_bodies: Whether the steps that start within that range were left out.
        screened_rows: The start rows of the usable steps, and also of those that were only too near an edge or a body.
        total_count: The number of usable steps.
        block_count, group_count: The numbers of blocks and of groups.
        all_visible_radii: The `visible_radii` of all usable steps, in ascending order.
        is_within_blocks: Whether each block gets a mobility of its own, so that only changes within it count.

    These have an entry for each of this rank's steps. All steps of a block are on the same rank.
        start_rows: The row of the tracks at which the step starts.
        squared_displacements: Its squared length over 2 dim.
        durations: The time that it takes.
        exposures: Its duration, times any known factor of its mobility that is not due to neighbours.
        blocks, groups: The numbers of its block and of its group.
        local_blocks: The number of its block among those of this rank.
        edge_distances: The distance from its start to the edge, which is infinite in a periodic box.
        visible_radii: The radius around its start within which every animal is in view. It is finite only in an open
            region. The steps are in descending order of it, so those that suit a given radius come first.
    """

    def __init__(
        self, tracks: Tracks, team: Team, lag: int = 1, variance_floor: float | None = None, kernel: Kernel = TOP_HAT
    ) -> None:
        """Takes steps that last `lag` frames. By default, the variance floor is chosen from their sizes."""
        self.tracks = tracks
        self.team = team
        self.kernel = kernel
        self.domain = tracks.domain
        self.dim = tracks.domain.dim
        self.frame_count = int(tracks.frames[-1]) + 1
        self.density = len(tracks.frames) / self.frame_count / self.domain.volume
        self.is_within_blocks = False
        self.left_out: dict[str, int] = {}

        table, displacements = self._screen(lag)
        self.screened_rows = table.start_rows
        self.zero_fraction = float(np.mean(table.squared_displacements == 0))
        self.resolution, smallest_move = detect_rounding(displacements)
        if variance_floor is None:
            variance_floor = max(_MIN_RELATIVE_FLOOR * float(np.mean(table.squared_displacements)), smallest_move**2)
        self.variance_floor = variance_floor

        quarter = max(len(table.start_rows) // 4, 1)
        quick_step = math.sqrt(np.sort(table.squared_displacements)[-quarter:].mean())
        table = self._away_from_bodies(table, _BODY_CLEARANCE * quick_step)
        table, edge_distances = self._away_from_edges(table, _EDGE_CLEARANCE * quick_step)
        self.total_count = len(table.start_rows)
        if self.total_count < MIN_STEPS_CLEAR_OF_EDGE:
            raise InputError(
                f"only {self.total_count} steps start too far from the edge to reach it, and a fit needs "
                f"{MIN_STEPS_CLEAR_OF_EDGE}. Check the ids, or give frames that are closer in time."
            )
        self.mean_diffusivity = float(table.squared_displacements.sum() / table.durations.sum())
        self._take_own_share(table, edge_distances)

    def _leave_out(self, table: _StepTable, is_unusable: NDArray[np.bool_], reason: str) -> _StepTable:
        if is_unusable.any():
            self.left_out[reason] = int(is_unusable.sum())
        return _StepTable(*(column[~is_unusable] for column in table))  # type: ignore[arg-type]

    def _screen(self, lag: int) -> tuple[_StepTable, Floats]:
        """Returns the steps that were seen, and are neither wrong links nor breaks, and their vectors."""
        table, displacements = _linked_steps(self.tracks, lag)
        is_unseen = np.isnan(table.durations)
        table = self._leave_out(table, is_unseen, "have a missing position")
        displacements = displacements[~is_unseen]
        _check_step_count(table)
        check_periodic(self.tracks, table.start_rows, displacements)

        links = find_wrong_links(self.tracks, table.start_rows, table.squared_displacements / table.durations)
        self.wrong_link_count = int(links.is_wrong.sum())
        self.are_wrong_links_common = links.are_common
        is_break = table.durations > _MAX_RELATIVE_DURATION * np.median(table.durations)
        table = self._leave_out(table, links.is_wrong, "are wrong links")
        table = self._leave_out(table, is_break[~links.is_wrong], "span a break in the recording")
        _check_step_count(table)
        if not table.squared_displacements.any():
            raise InputError(
                "no animal ever moves, so there is no mobility to fit. Check the columns of the positions."
            )
        return table, displacements[~links.is_wrong & ~is_break]

    def _away_from_bodies(self, table: _StepTable, clearance: float) -> _StepTable:
        """Returns the steps that start too far from another body to touch it, or all steps if few of them do."""
        self.contact_distance = find_contact_distance(self.tracks)
        self.contact_range = 0.0
        self.is_clear_of_bodies = True
        if not self.contact_distance:
            return table
        self.contact_range = min(self.contact_distance + clearance, self.domain.max_radius)
        (counts,) = count_neighbours(self.tracks, table.start_rows, np.array([self.contact_range]))
        could_touch = counts > 1  # An animal counts itself.
        if (~could_touch).sum() < max(_MIN_FRACTION_CLEAR_OF_BODIES * len(counts), 2 * _MIN_STEPS):
            self.is_clear_of_bodies = False
            return table
        return self._leave_out(table, could_touch, "could touch another body")

    def _away_from_edges(self, table: _StepTable, clearance: float) -> tuple[_StepTable, Floats]:
        """Returns the steps that start too far from an edge to reach it, and their distances from it."""
        distances = self.domain.distance_to_edge(self.tracks.places[table.start_rows], max(self.domain.sides))
        could_reach = distances < clearance
        return self._leave_out(table, could_reach, "could reach the edge"), distances[~could_reach]

    def _take_own_share(self, table: _StepTable, edge_distances: Floats) -> None:
        """Numbers the blocks and the groups, and keeps this rank's blocks."""
        blocks, groups = _blocks_and_groups(self.tracks, table.start_rows)
        self.block_count = int(blocks.max()) + 1
        self.group_count = int(groups.max()) + 1
        visible_radii = edge_distances if self.domain.is_open else np.full(len(blocks), math.inf)
        self.all_visible_radii = np.sort(visible_radii)

        first_block, stop_block = self.team.block(self.block_count)
        own = np.flatnonzero((blocks >= first_block) & (blocks < stop_block))
        own = own[np.lexsort((blocks[own], -visible_radii[own]))]
        self.start_rows = table.start_rows[own]
        self.squared_displacements = table.squared_displacements[own]
        self.durations = table.durations[own]
        self.exposures = self.durations
        self.blocks = blocks[own]
        self.local_blocks = self.blocks - first_block
        self.groups = groups[own]
        self.edge_distances = edge_distances[own]
        self.visible_radii = visible_radii[own]

    def within_blocks(self, factors: Floats | None = None) -> "Steps":
        """Returns these steps with a free mobility for each block, and with known `factors` of each step's mobility."""
        steps = copy.copy(self)
        steps.is_within_blocks = True
        steps.exposures = self.durations if factors is None else self.durations * factors
        return steps

    def pooled(self, exposures: Floats) -> "Steps":
        """Returns these steps without a free mobility for each block."""
        steps = copy.copy(self)
        steps.is_within_blocks = False
        steps.exposures = exposures
        return steps

    def with_kernel(self, kernel: Kernel) -> "Steps":
        steps = copy.copy(self)
        steps.kernel = kernel
        return steps

    def is_in_sample(self, max_count: int) -> NDArray[np.bool_]:
        """Returns which steps belong to a sample of about `max_count`, in whole blocks. Ranks do not affect it."""
        # The fractional parts of the multiples of the golden ratio fill [0, 1) evenly, and have no period.
        fractions = self.blocks * (math.sqrt(5) - 1) / 2 % 1
        return fractions < max_count / self.total_count

    def subsample(self, max_count: int) -> "Steps":
        """Returns a sample of about `max_count` steps, or these steps themselves if there are no more than that.

        Of the attributes of the whole recording, only `total_count` changes.
        """
        if self.total_count <= max_count:
            return self
        is_chosen = self.is_in_sample(max_count)
        sample = copy.copy(self)
        for name in _PER_STEP_ATTRIBUTES:
            setattr(sample, name, getattr(self, name)[is_chosen])
        _, sample.local_blocks = np.unique(sample.blocks, return_inverse=True)
        sample.total_count = int(self.team.sum(len(sample.start_rows)))
        return sample

    def count_in_view(self, radius: float) -> int:
        """Returns how many of this rank's steps have everything within `radius` in view. They are the first ones."""
        return int(np.searchsorted(-self.visible_radii, -radius, side="right"))

    def neighbour_counts(self, radii: Floats, frames_later: int = 0) -> NeighbourCounts:
        """Returns the number of animals within each radius of each step's start, indexed [radius, step].

        They are counted in the step's first frame, where they include the animal itself, or `frames_later` after it.
        """
        return count_neighbours(self.tracks, self.start_rows, radii, frames_later, self.kernel)

    def sum_by_group(self, values: Floats) -> Floats:
        """Returns the sums over each group. The last axis of `values` is for the first steps. This is collective."""
        groups = self.groups[: values.shape[-1]]
        local_sums = [np.bincount(groups, row, self.group_count) for row in np.atleast_2d(values)]
        return self.team.sum(np.array(local_sums, float)).reshape(*values.shape[:-1], -1)


def _linked_steps(tracks: Tracks, lag: int) -> tuple[_StepTable, Floats]:
    """Returns the steps of `lag` frames, and their vectors. A duration is NaN if either end was not seen."""
    later_rows = tracks.later
    for _ in range(lag - 1):
        later_rows = np.where(later_rows < 0, -1, tracks.later[later_rows])
    start_rows = np.flatnonzero(later_rows >= 0)
    end_rows = later_rows[start_rows]
    displacements = tracks.domain.minimum_image(tracks.places[end_rows] - tracks.places[start_rows])
    squared_displacements = np.square(displacements).sum(axis=1) / (2 * tracks.domain.dim)
    durations = tracks.times[end_rows] - tracks.times[start_rows]
    return _StepTable(start_rows, squared_displacements, durations), displacements


def _blocks_and_groups(tracks: Tracks, start_rows: Ids) -> tuple[Ids, Ids]:
    """Returns each step's block and group, numbered from 0.

    One animal's steps are not independent, so they form a group. If animals are few, each track is cut into parts,
    because steps that are far apart in time are nearly independent.
    """
    _, animals = np.unique(tracks.animals[start_rows], return_inverse=True)
    animal_count = animals.max() + 1
    windows = tracks.frames[start_rows] // FRAMES_PER_BLOCK
    _, blocks = np.unique(windows * animal_count + animals, return_inverse=True)
    if animal_count >= _MIN_GROUPS:
        return blocks, animals % _MAX_GROUPS
    parts = windows * _PARTS_OF_A_TRACK // (windows.max() + 1)
    _, groups = np.unique(parts * animal_count + animals, return_inverse=True)
    return blocks, groups


def _check_step_count(table: _StepTable) -> None:
    count = len(table.start_rows)
    if count < _MIN_STEPS:
        raise InputError(f"there are {count} usable steps, and a fit needs {_MIN_STEPS}. Give more frames or animals.")
