"""The shift control, which tests whether neighbours affect mobility at all. Everything here is collective.

It is a score test at several radii. A step's residual is how much longer it is than is usual for its block and for its
frame. That removes the differences between animals, and whatever changes slowly or affects all animals at once.

The residual is multiplied by the step's crowding, which is its number of neighbours, standardised within its block.
From that product, the mean of those in copies shifted in time is subtracted. This removes the effect of the place,
because the copies have the same crowding at the same places. The differences are summed, and divided by their
cluster-robust standard error.

Each copy is then tested against the other copies in the same way, which shows how much evidence chance can give.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp
from scipy.stats import t as student

from twoscale_mpi.inference.fitting.neighbours import count_neighbours
from twoscale_mpi.inference.fitting.shifting import shifted_copy
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats, Ids

COPY_COUNT = 19
_GRID_RADIUS_COUNT = 12
_MAX_MEAN_NEIGHBOURS_ON_GRID = 500
# The p-values are corrected for this many tests. The grid gets two thirds of the false alarms, and the fitted radii
# the rest. Those count as many tests, because they are the best of all radii.
_TESTS_ON_GRID = 18
_TESTS_IN_FITTING = 300
# A radius needs less correction if the pooled fit has already found it, and no other cause of mobility.
_TESTS_IN_CONFIRMING = 10
# This is added to the variance of a block's counts, so that a count that hardly changes is not magnified.
_MIN_VARIANCE_OF_COUNTS = 0.25
# The test uses a small sample of the steps first, and a larger one unless the evidence is already decisive.
_SAMPLE_SIZES = (16_000, 120_000)
_DECISIVE_EVIDENCE = 6.0
# A frame's mean residual is removed only if it has this many steps. With fewer, it is mostly the animals' own.
_MIN_STEPS_IN_FRAME = 4
_MIN_GROUPS = 5


class ShiftControl(NamedTuple):
    """The evidence that neighbours affect mobility, at each radius, in the real tracks and in each copy.

    Evidence is in standard errors of a normal distribution, and allows for the number of radii that were tried.
    """

    radii: Floats
    real: Floats
    copies: Floats  # They are indexed [copy, radius].

    @property
    def evidence(self) -> float:
        return float(self.real.max())

    @property
    def evidence_of_copies(self) -> float:
        return float(self.copies.max())


def run_shift_control(
    steps: Steps, min_radius: float, max_radius: float, fitted_radii: Floats, is_confirming: bool
) -> ShiftControl:
    """Tests a grid of radii, and also the fitted ones, since a grid can miss the effect of a sharp scale."""
    costly_radius = (_MAX_MEAN_NEIGHBOURS_ON_GRID / steps.density / ball_volume(1.0, steps.dim)) ** (1 / steps.dim)
    grid = np.geomspace(min_radius, min(max_radius, max(costly_radius, 2 * min_radius)), _GRID_RADIUS_COUNT)
    radii = np.union1d(grid, fitted_radii)
    test_counts = np.where(
        np.isin(radii, grid), _TESTS_ON_GRID, _TESTS_IN_CONFIRMING if is_confirming else _TESTS_IN_FITTING
    )
    residuals = _residuals_within_blocks_and_frames(steps)
    for size in _SAMPLE_SIZES:
        control = _test(steps.subsample(size), residuals[steps.is_in_sample(size)], radii, test_counts)
        if steps.total_count <= size or control.evidence > max(_DECISIVE_EVIDENCE, control.evidence_of_copies):
            break
    return control


def _residuals_within_blocks_and_frames(steps: Steps) -> Floats:
    diffusivities = (steps.squared_displacements + steps.variance_floor) / steps.durations
    residuals = diffusivities / _block_means(diffusivities, steps.local_blocks) - 1
    frames = steps.tracks.frames[steps.start_rows]
    frame_sizes = steps.team.sum(np.bincount(frames, minlength=steps.frame_count))
    frame_sums = steps.team.sum(np.bincount(frames, residuals, steps.frame_count).astype(float))
    frame_means = np.where(frame_sizes >= _MIN_STEPS_IN_FRAME, frame_sums / np.maximum(frame_sizes, 1), 0.0)
    return residuals - frame_means[frames]


def _block_means(values: Floats, blocks: Ids) -> Floats:
    """Returns for each step the mean of the values in its block."""
    return (np.bincount(blocks, values) / np.maximum(np.bincount(blocks), 1))[blocks]


def _test(steps: Steps, residuals: Floats, radii: Floats, test_counts: Ids) -> ShiftControl:
    in_view_counts = [steps.count_in_view(radius) for radius in radii]
    # Each radius has its own steps, whose residuals must again add up to 0 in every block.
    centred = [
        residuals[:count] - _block_means(residuals[:count], steps.local_blocks[:count]) for count in in_view_counts
    ]

    def group_scores(tracks: Tracks, rows: Ids) -> Floats:
        """Returns the sum of the residuals times the crowding, indexed [radius, group]."""
        # The counts are scaled to the mean population, so that they do not follow the arrival or the loss of animals.
        other_animals = np.maximum(np.bincount(tracks.frames)[tracks.frames[rows]] - 1, 1)
        scaling = steps.density * steps.domain.volume / other_animals
        scores = []
        for counts, residual in zip(count_neighbours(tracks, rows, radii), centred, strict=True):
            blocks = steps.local_blocks[: len(residual)]
            neighbours = ((counts - 1) * scaling)[: len(residual)]
            changes = neighbours - _block_means(neighbours, blocks)
            crowding = changes / np.sqrt(_block_means(changes**2, blocks) + _MIN_VARIANCE_OF_COUNTS)
            scores.append(steps.sum_by_group(residual * crowding))
        return np.array(scores)

    real_scores = group_scores(steps.tracks, steps.start_rows)
    copies = (shifted_copy(steps.tracks, seed) for seed in range(COPY_COUNT))
    copy_scores = np.array([group_scores(copy.tracks, copy.new_rows[steps.start_rows]) for copy in copies])
    sum_of_copies = copy_scores.sum(axis=0)
    real_statistics, degrees_of_freedom = _t_statistics(real_scores - sum_of_copies / COPY_COUNT)
    copy_statistics, copy_degrees = _t_statistics(copy_scores - (sum_of_copies - copy_scores) / (COPY_COUNT - 1))
    # If the copies scatter more than their standard errors say, then those are too small for the real tracks too.
    inflation = max(math.sqrt(np.mean(np.square(copy_statistics))), 1.0)
    return ShiftControl(
        radii,
        _adjusted_evidence(real_statistics / inflation, degrees_of_freedom, test_counts),
        _adjusted_evidence(copy_statistics / inflation, copy_degrees, test_counts),
    )


def _t_statistics(group_scores: Floats) -> tuple[Floats, Floats]:
    """Returns Student's t for a mean of 0 along the last axis, and its degrees of freedom. Empty groups are ignored."""
    counts = np.count_nonzero(group_scores, axis=-1)
    sums = group_scores.sum(axis=-1)
    degrees_of_freedom = np.maximum(counts - 1.0, 1.0)
    variances = (counts * np.square(group_scores).sum(axis=-1) - sums**2) / degrees_of_freedom
    is_testable = (counts >= _MIN_GROUPS) & (variances > 0)
    return np.where(is_testable, sums / np.sqrt(np.where(is_testable, variances, 1.0)), 0.0), degrees_of_freedom


def _adjusted_evidence(statistics: Floats, degrees_of_freedom: Floats, test_counts: Ids) -> Floats:
    """Returns the normal deviates whose two-sided p-values are those of the statistics, with Šidák's correction."""
    log_p_values = math.log(2) + student.logsf(np.abs(statistics), degrees_of_freedom)
    p_values = np.exp(log_p_values)
    # For a tiny p-value the correction is a plain factor, and logarithms avoid underflow.
    is_tiny = p_values < 1e-8
    corrected = 1 - (1 - np.where(is_tiny, 0.5, p_values)) ** test_counts
    log_corrected = np.where(is_tiny, log_p_values + np.log(test_counts), np.log(corrected))
    return np.minimum(np.abs(ndtri_exp(log_corrected - math.log(2))), np.abs(statistics))
