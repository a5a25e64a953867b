"""Tests whether a survey's S(k) has a significant peak.

S(k) always has a highest shell, even for random points, a trend or a single cluster, none of which has a spacing. So a
local maximum counts as a peak only if its power is significantly above both of these:

- The power of completely random points, which is 1 / N. This is a chi-squared test.
- The power of longer waves. This is an F test.

Both treat the power of a shell as a chi-squared variable with one degree of freedom for each mode.

An embedded frame is one in a periodic box. A survey is given such a box by `analysis.embedding`, and its region is then
the box's `window`.
"""

import numpy as np
from scipy.special import fdtri, gammaincinv

from twoscale_mpi.analysis.spectra.peaks import StructurePeak, highest_peak, peak_around
from twoscale_mpi.analysis.spectra.shells import MAX_RELATIVE_SMOOTHING, MODES_IN_SMOOTHING, Shells, smooth_over_shells
from twoscale_mpi.numerics.arrays import Ids
from twoscale_mpi.state.distributed import DistributedFrame

_SIGNIFICANCE_LEVEL = 0.01
_F_TEST_LEVEL = _SIGNIFICANCE_LEVEL / 4  # This is stricter, because several ranges and candidates are tried.
_MAX_CANDIDATES = 10
_MIN_DEGREES_OF_FREEDOM = 2
_MAX_ROUND_OFF_POWER = 1e-24
# These ranges are in units of the top's wavenumber. The first holds the waves that are about twice as long. Since
# shells can be wide, the second holds the longest waves.
_LONGER_WAVE_RANGES = ((0.3, 0.7), (0.0, 0.4))
_MIN_RATIO_TO_LONGER_WAVES = 2
_MIN_RATIO_TO_HARMONICS = 20.0


def significant_peak(shells: Shells, embedded: DistributedFrame, max_spacing: float = np.inf) -> StructurePeak | None:
    """Returns the highest significant peak of the frame's S(k), or None. Waves beyond `max_spacing` are a trend."""
    domain = embedded.domain
    # Where a region fills only a share of its box, neighbouring modes are correlated, and that share is independent.
    surveyed_share = domain.window.volume / domain.volume
    for maximum in _local_maxima(shells)[:_MAX_CANDIDATES].tolist():
        top = _strongest_shell_near(shells, maximum)
        is_too_long = top * shells.width < 2 * np.pi / max_spacing
        if is_too_long or not _shell_exceeds_noise(shells, top, embedded, surveyed_share):
            continue
        if shells.modes[:top].any():
            # Most of a trend's power is in waves that are over twice as long as its shortest.
            is_peak = _exceeds_longer_waves(shells, top, surveyed_share, np.pi / max_spacing / shells.width)
        else:
            # One wave across the box is a pattern if the box is periodic, and if it lacks the harmonics of a trend.
            is_peak = not domain.has_edge and _lacks_harmonics(shells, top)
        if not is_peak:
            continue
        if not domain.has_edge:
            # The highest peak in a periodic box is measured just as it is for a frame of a run.
            highest = highest_peak(shells)
            if highest.shell == top:
                return highest
        return peak_around(shells, top, is_on_slope=True, resolution_in_shells=surveyed_share ** (-1 / domain.dim))
    return None


def exceeds_noise(shells: Shells, frame: DistributedFrame, states_averaged: int) -> bool:
    """Returns whether any shell of a simulation is stronger than random points, or round-off, could make it."""
    filled_shells = np.flatnonzero(shells.modes).tolist()
    return any(_shell_exceeds_noise(shells, shell, frame, states_averaged) for shell in filled_shells)


def _local_maxima(shells: Shells) -> Ids:
    """Returns the shells at which the smoothed power has a local maximum, with the highest first."""
    smoothed = smooth_over_shells(shells.power, shells.modes)
    previous = np.append(0.0, smoothed[:-1])
    following = np.append(smoothed[1:], 0.0)
    maxima = np.flatnonzero((smoothed >= previous) & (smoothed > following))
    return maxima[np.argsort(-smoothed[maxima])]


def _strongest_shell_near(shells: Shells, maximum: int) -> int:
    """Returns the shell with the highest unsmoothed power near a maximum, which smoothing may have moved."""
    half_width = min(MAX_RELATIVE_SMOOTHING * maximum, MODES_IN_SMOOTHING / 4 / shells.modes[maximum])
    nearby = np.flatnonzero(np.abs(np.arange(len(shells.power)) - maximum) <= half_width)
    return int(nearby[shells.power[nearby].argmax()])


def _degrees_of_freedom(mode_count: int, surveyed_share: float) -> float:
    return max(mode_count * surveyed_share, _MIN_DEGREES_OF_FREEDOM)


def _shell_exceeds_noise(shells: Shells, top: int, embedded: DistributedFrame, samples_per_mode: float) -> bool:
    """Returns whether a shell's power exceeds that of random points or, for a density, that of round-off."""
    if not embedded.has_particles:
        return bool(shells.power[top] > _MAX_ROUND_OFF_POWER)
    # Any shell could have been the top, so the level is divided among them all (the Bonferroni correction).
    level = _SIGNIFICANCE_LEVEL / len(shells.power)
    gamma_shape = _degrees_of_freedom(shells.modes[top], samples_per_mode) / 2
    critical_power = gammaincinv(gamma_shape, 1 - level) / gamma_shape / embedded.particle_count
    return bool(shells.power[top] > critical_power)


def _exceeds_longer_waves(shells: Shells, top: int, surveyed_share: float, min_shell: float) -> bool:
    """Returns whether the top is significantly above the mean power in either range of longer waves."""
    numbers = np.arange(len(shells.power))
    top_freedom = _degrees_of_freedom(shells.modes[top], surveyed_share)
    for low, high in _LONGER_WAVE_RANGES:
        in_range = (
            (numbers >= max(low * top, min_shell)) & (numbers <= high * top) & (numbers < top) & (shells.modes > 0)
        )
        if not in_range.any():
            continue
        range_freedom = _degrees_of_freedom(shells.modes[in_range].sum(), surveyed_share)
        critical_ratio = max(fdtri(top_freedom, range_freedom, 1 - _F_TEST_LEVEL), _MIN_RATIO_TO_LONGER_WAVES)
        if shells.power[top] / critical_ratio > np.average(shells.power[in_range], weights=shells.modes[in_range]):
            return True
    return False


def _lacks_harmonics(shells: Shells, top: int) -> bool:
    return bool(shells.power[top] > _MIN_RATIO_TO_HARMONICS * shells.power[top + 1 :].max(initial=0.0))
