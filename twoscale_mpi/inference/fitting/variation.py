"""Finds what else mobility depends on, once a model of the neighbours is fitted. Everything here is collective.

Each step's squared displacement is divided by its fitted mean. That ratio is modelled as a product of factors: for the
time, for the distance from the edge, for the place, and for the animal. Each factor is a kernel smoother of the ratios
(Nadaraya-Watson), and they are fitted in turn (backfitting). Whatever still differs between blocks is "other".

The steps are split into two folds. A factor's bandwidth is the one with which each fold best predicts the other, and
the factor is kept only if that prediction is beyond chance. Its variance is the covariance of the two folds' estimates,
which their own noise does not inflate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from twoscale_mpi.inference.fitting.estimates import Estimates
from twoscale_mpi.inference.fitting.likelihood import MAX_RATIO
from twoscale_mpi.inference.fitting.steps import FRAMES_PER_BLOCK, Steps
from twoscale_mpi.numerics.arrays import Floats, Ids

CAUSES = ("neighbours", "animals", "place", "time", "other")

_MAX_STEPS = 200_000
_SWEEPS = 2
_MAP_CELLS = 64  # This is along the longest side.
_EDGE_BINS = 128
_MAX_TIME_BINS = 2048
# A factor is drawn towards 1 as if its bin held this many further steps that have a ratio of 1.
_WEAK_PRIOR = 0.5
_PRIORS = (_WEAK_PRIOR, 4.0, 32.0, 256.0)
_MIN_GAIN_IN_STANDARD_ERRORS = 1.8
_MIN_COVARIANCE_IN_STANDARD_ERRORS = 3.0
# Other causes are negligible if their variance is below this fraction of the one that the neighbours explain.
_NEGLIGIBLE_FRACTION = 0.01
_MIN_REPORTED_VARIANCE = 0.005


class Variation(NamedTuple):
    """The variance of the log mobility that is due to each of `CAUSES`, and the factors of this rank's steps."""

    variances: dict[str, float]
    factors: Floats  # No step has a part in its own factors of place and time.

    @property
    def total(self) -> float:
        """The whole variance, or 0 if it is too small to report."""
        total = sum(self.variances.values())
        return total if total >= _MIN_REPORTED_VARIANCE else 0.0

    @property
    def shares(self) -> dict[str, float]:
        total = self.total
        return {cause: variance / total if total else 0.0 for cause, variance in self.variances.items()}

    @property
    def is_pooling_safe(self) -> bool:
        """Whether the neighbours explain so much of the variation that the rest cannot bias their effect."""
        unexplained = sum(self.variances.values()) - self.variances["neighbours"]
        return unexplained <= _NEGLIGIBLE_FRACTION * self.variances["neighbours"]


class _Binning(NamedTuple):
    """A grid on which one factor is estimated, and each step's bin and fold."""

    cause: str
    shape: tuple[int, ...]
    bins: Ids
    folds: Ids
    bandwidths: tuple[float, ...]  # They are in bins.


class _Factor(NamedTuple):
    """A fitted factor. Both arrays have an entry for each bin."""

    from_both_folds: Floats
    from_other_fold: Floats  # It is indexed [fold, bin].
    variance: float


def explain_variation(estimates: Estimates) -> Variation:
    """Splits the variation in mobility among its causes, given the fitted effect of the neighbours."""
    steps = estimates.likelihood.steps
    used = np.flatnonzero(steps.is_in_sample(_MAX_STEPS)[: estimates.likelihood.step_count])
    means = estimates.pooled_terms(steps.durations).means[used]
    ratios = (steps.squared_displacements[used] + steps.variance_floor) / means
    ratios = np.minimum(ratios / _mean(steps, ratios), MAX_RATIO)
    ratios /= _mean(steps, ratios)

    binnings = _binnings(steps)
    factors: list[_Factor | None] = [None] * len(binnings)
    for _ in range(_SWEEPS):
        for index, binning in enumerate(binnings):
            previous = factors[index]
            if previous is not None:
                ratios *= previous.from_both_folds[binning.bins[used]]
            factors[index] = factor = _fit_factor(steps, binning, used, ratios)
            if factor is not None:
                ratios /= factor.from_both_folds[binning.bins[used]]
        if not any(factors):
            break

    variances = dict.fromkeys(CAUSES, 0.0)
    if len(estimates.radii):
        log_mobilities = np.log(means / steps.durations[used])
        variances["neighbours"] = _covariance(steps, log_mobilities, log_mobilities)
    step_factors = np.ones(len(steps.start_rows))
    for binning, factor in zip(binnings, factors, strict=True):
        if factor is not None:
            variances[binning.cause] += factor.variance
            if binning.cause == "animals":  # This factor is constant within a block, so its noise does no harm.
                step_factors *= factor.from_both_folds[binning.bins]
            else:
                step_factors *= factor.from_other_fold[binning.folds, binning.bins]
    variances["other"] = _variance_between_blocks(steps, used, ratios)
    return Variation(variances, step_factors / _mean(steps, step_factors))


def _binnings(steps: Steps) -> list[_Binning]:
    tracks = steps.tracks
    animals = tracks.animals[steps.start_rows]
    frames = tracks.frames[steps.start_rows]
    # An animal's speed is what lasts from one block to the next. Place and time are what different animals share.
    window_folds = frames // FRAMES_PER_BLOCK % 2
    animal_folds = animals % 2
    time_bins = min(steps.frame_count, _MAX_TIME_BINS)
    bins = frames * time_bins // steps.frame_count
    binnings = [_Binning("time", (time_bins,), bins, animal_folds, (0.0, *_doubling_bandwidths(time_bins)))]

    if steps.domain.has_edge:
        # The square root makes the bins finest near the edge, where the mobility changes fastest.
        fractions = np.sqrt(steps.edge_distances / steps.team.max(steps.edge_distances.max(initial=0.0)))
        bins = np.minimum((fractions * _EDGE_BINS).astype(np.int64), _EDGE_BINS - 1)
        binnings.append(_Binning("place", (_EDGE_BINS,), bins, animal_folds, _doubling_bandwidths(_EDGE_BINS)))

    cell_side = max(steps.domain.sides) / _MAP_CELLS
    shape = tuple(math.ceil(side / cell_side) for side in steps.domain.sides)
    cells = ((tracks.places[steps.start_rows] - steps.domain.origin) / cell_side).astype(np.int64)
    bins = np.ravel_multi_index(tuple(cells.T), shape, mode="clip")
    binnings.append(_Binning("place", shape, bins, animal_folds, _doubling_bandwidths(_MAP_CELLS)))

    # The animals come last, because one that stays in a slow place would otherwise pass for a slow animal.
    binnings.append(_Binning("animals", (int(tracks.animals.max()) + 1,), animals, window_folds, (0.0,)))
    return binnings


def _doubling_bandwidths(bin_count: int) -> tuple[float, ...]:
    return tuple(2.0**power for power in range(bin_count.bit_length()) if 2**power <= bin_count / 4)


def _fit_factor(steps: Steps, binning: _Binning, used: Ids, ratios: Floats) -> _Factor | None:
    """Returns the smoother that predicts the other fold best, or None if it predicts no better than chance."""
    bins = binning.bins[used]
    folds = binning.folds[used]
    bin_count = math.prod(binning.shape)
    local_totals = [np.bincount(folds * bin_count + bins, weights, 2 * bin_count) for weights in (ratios, None)]
    # These two are indexed [fold, bin].
    sums, sizes = steps.team.sum(np.array(local_totals, float)).reshape(2, 2, bin_count)

    def smoothed(totals: Floats, bandwidth: float) -> Floats:
        if not bandwidth:
            return totals
        grids = gaussian_filter(totals.reshape(2, *binning.shape), (0, *[bandwidth] * len(binning.shape)))
        # The kernel is scaled to a height of 1, so that the smoothed sizes are still numbers of steps.
        return grids.reshape(2, -1) * (math.sqrt(2 * math.pi) * bandwidth) ** len(binning.shape)

    best_loss = math.inf
    for bandwidth in binning.bandwidths:
        near_sums = smoothed(sums, bandwidth)
        near_sizes = smoothed(sizes, bandwidth)
        for prior in _PRIORS:
            predictions = ((near_sums + prior) / (near_sizes + prior))[::-1]
            loss = float((sums / predictions + sizes * np.log(predictions)).sum())
            if loss < best_loss:
                best_loss = loss
                best = (near_sums, near_sizes, prior, predictions)
    near_sums, near_sizes, prior, predictions = best

    step_predictions = predictions[folds, bins]
    gains = ratios - ratios / step_predictions - np.log(step_predictions)
    animals = steps.tracks.animals[steps.start_rows[used]]
    animal_gains = steps.team.sum(np.bincount(animals, gains, steps.tracks.animals.max() + 1).astype(float))
    if animal_gains.sum() <= _MIN_GAIN_IN_STANDARD_ERRORS * np.linalg.norm(animal_gains):
        return None
    log_estimates = np.log((near_sums + _WEAK_PRIOR) / (near_sizes + _WEAK_PRIOR))
    variance = max(_covariance(steps, log_estimates[0, bins], log_estimates[1, bins]), 0.0)
    return _Factor((near_sums.sum(axis=0) + prior) / (near_sizes.sum(axis=0) + prior), predictions, variance)


def _variance_between_blocks(steps: Steps, used: Ids, ratios: Floats) -> float:
    """Returns the variance of the log mobility between blocks, from the covariance of their two halves.

    Odd and even steps would not do, because noise in a position lengthens both steps that share it.
    """
    is_late = steps.tracks.frames[steps.start_rows[used]] % FRAMES_PER_BLOCK >= FRAMES_PER_BLOCK // 2
    halves = 2 * steps.blocks[used] + is_late
    residuals = ratios / _mean(steps, ratios) - 1
    early_sums, late_sums = np.bincount(halves, residuals, 2 * steps.block_count).reshape(-1, 2).T
    early_sizes, late_sizes = np.bincount(halves, minlength=2 * steps.block_count).reshape(-1, 2).T
    products = early_sums * late_sums
    totals = [products.sum(), products @ products, early_sizes @ late_sizes]
    total, sum_of_squares, pair_count = steps.team.sum(np.array(totals, float))
    if total <= _MIN_COVARIANCE_IN_STANDARD_ERRORS * math.sqrt(sum_of_squares):
        return 0.0
    return math.log1p(total / pair_count)


def _mean(steps: Steps, values: Floats) -> float:
    total, count = steps.team.sum(np.array([values.sum(), len(values)], float))
    return float(total / max(count, 1))


def _covariance(steps: Steps, first: Floats, second: Floats) -> float:
    return _mean(steps, (first - _mean(steps, first)) * (second - _mean(steps, second)))
