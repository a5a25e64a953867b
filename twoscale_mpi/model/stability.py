"""Linear stability analysis of the uniform state.

A small wave of wavenumber k on the uniform density rho0 grows as exp(lambda t), with the dispersion relation

    lambda(k) = -D0 k^2 M(k),    M(k) = g + rho0 (dg/drho_s G_s(k) + dg/drho_l G_l(k)).

G_s and G_l are the Fourier transforms of the kernel at the two radii, and g and its derivatives are taken at the
uniform state. M is called the effective mobility here: a wave grows where it is negative. A *band* is a range of k in
which waves grow. The instability is of type B if a band starts at k = 0, and otherwise of type A.

The source is Martínez-García, Murgui, Hernández-García and López, PLoS ONE 10(7): e0132261 (2015), which gives the
relation for its tanh response.

Peaks and bands are found by sampling k on a grid, and are then refined by ternary search and by bisection.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.model.kernels import TOP_HAT, Kernel
from twoscale_mpi.model.response import Response
from twoscale_mpi.numerics.arrays import Floats

_MAX_K_R_S = 400.0  # Where g is 0 or nearly so, the bands go on for ever. They are followed up to this k R_s.
_NEGLIGIBLE_MOBILITY = 1e-200  # Dividing by a smaller g could overflow.
_SAMPLES_PER_PERIOD = 64  # The period is that of G_l, which oscillates faster than G_s.
_MAX_SAMPLES = 1e6
# Close to the line between types A and B, a band can lie very near k = 0. These samples are in grid spacings.
_SAMPLES_NEAR_ZERO = np.geomspace(1e-4, 0.8, 24)
# This narrows a peak's interval 1e8 times, which is as well as float64 can place a maximum, and an edge's 3e13 times.
_REFINEMENT_STEPS = 45
# The envelopes of the transforms fall, so M is least within their first few periods. A quick scan covers only those.
_QUICK_SCAN_K_R = np.linspace(0, 15, 150)


class _Feedback(NamedTuple):
    """How g answers to the densities: rho0 dg/drho_s = -gain * short, and rho0 dg/drho_l = gain * long."""

    gain: float
    short: float
    long: float


class GrowthPeak(NamedTuple):
    """A local maximum of the growth rate."""

    k: float
    growth: float


class Instabilities(NamedTuple):
    """Measures within [-1, 1] that are positive if any wave grows, and if the longest waves do."""

    any_wave: float
    longest_waves: float


@dataclass(frozen=True, repr=False)
class LinearTheory:
    """The linear stability of a case's uniform state, as `linear_theory` returns it.

    A small wave of wavenumber k on the uniform density rho0 grows at the rate
    lambda(k) = -D0 k^2 [g + rho0 (dg/drho_s G_s(k) + dg/drho_l G_l(k))], where G_s and G_l are the Fourier transforms
    of the kernel at the two radii. Wavenumbers are in radians per unit of length, and rates per unit of time.

    Example:
        >>> theory = ts.linear_theory(ts.load_case("spots"))
        >>> theory.type, round(theory.peaks[0].k, 2), [round(k, 2) for k in theory.bands[0]]
        ('A', 49.41, [8.09, 67.02])
    """

    D0: float
    a: float
    b: float
    c: float
    R_s: float
    R_l: float
    density: float
    dim: int
    response: Response
    kernel: Kernel = TOP_HAT

    @property
    def drive(self) -> float | None:
        """The drive u0 of the uniform state, or None if g takes the two densities."""
        if self.response.takes_densities:
            return None
        return self.a + (self.c - self.b) * self.density

    @property
    def uniform_arguments(self) -> tuple[float, ...]:
        """The arguments of g in the uniform state: u0, or the density twice."""
        drive = self.drive
        return (self.density, self.density) if drive is None else (drive,)

    @cached_property
    def mobility(self) -> float:
        """The value of g in the uniform state."""
        return float(self.response(*self.uniform_arguments))

    @cached_property
    def _feedback(self) -> _Feedback:
        if self.drive is None:
            dg_drho_s, dg_drho_l = self.response.partial_derivatives(self.density)
            return _Feedback(gain=self.density, short=-dg_drho_s, long=dg_drho_l)
        dg_du = float(self.response.slope(self.drive))
        return _Feedback(gain=dg_du * self.density, short=self.b, long=self.c)

    def effective_mobility(self, k: ArrayLike) -> Floats:
        """Returns M(k) in lambda(k) = -D0 k^2 M(k). A wave grows where it is negative."""
        G_s = self.kernel.transform(k, self.R_s, self.dim)
        G_l = self.kernel.transform(k, self.R_l, self.dim)
        feedback = self._feedback
        return self.mobility + feedback.gain * (feedback.long * G_l - feedback.short * G_s)

    def growth(self, k: ArrayLike) -> Floats:
        """Returns the growth rate lambda(k) of small waves on the uniform state.

        Args:
            k: Wavenumbers, in radians per unit of length.

        Returns:
            The rates, per unit of time, in an array with the shape of `k`. A wave with a negative rate decays.

        Example:
            >>> ts.linear_theory(ts.load_case("spots")).growth([49.41, 100]).round(3).tolist()
            [0.384, -1.173]
        """
        return -self.D0 * np.square(np.asarray(k, dtype=float)) * self.effective_mobility(k)

    @property
    def type(self) -> Literal["stable", "A", "B"]:
        """It is "stable" if no wave grows, "A" if some do but the longest decay, and "B" if the longest grow too."""
        if not self.peaks:
            return "stable"
        lowest_unstable_k, _ = self.bands[0]
        return "B" if lowest_unstable_k == 0.0 else "A"

    @property
    def is_complete(self) -> bool:
        """Whether every band is listed. It is false if some may lie at shorter waves than were searched."""
        return self._k_stable_beyond <= _MAX_K_R_S / self.R_s

    @cached_property
    def peaks(self) -> list[GrowthPeak]:
        """The local maxima of the growth rate that are above 0, in order of k. Each has `.k` and `.growth`."""
        k = self._k_samples
        rates = self.growth(k)
        is_local_maximum = (rates[1:-1] > rates[:-2]) & (rates[1:-1] >= rates[2:])
        maxima = 1 + np.flatnonzero(is_local_maximum)
        peak_ks = self._refine_maxima(k[maxima - 1], k[maxima + 1])
        return [
            GrowthPeak(float(peak_k), float(rate))
            for peak_k, rate in zip(peak_ks, self.growth(peak_ks), strict=True)
            if rate > 0
        ]

    def _refine_maxima(self, low: Floats, high: Floats) -> Floats:
        """Returns the k of the greatest growth rate in each interval, by ternary search."""
        for _ in range(_REFINEMENT_STEPS):
            left = (2 * low + high) / 3
            right = (low + 2 * high) / 3
            is_rising = self.growth(left) < self.growth(right)
            low = np.where(is_rising, left, low)
            high = np.where(is_rising, high, right)
        return (low + high) / 2

    @cached_property
    def bands(self) -> list[tuple[float, float]]:
        """The ranges of k in which waves grow, each as (low, high)."""
        # With the peaks among the samples, a band narrower than their spacing is still found.
        k = np.union1d(self._k_samples, [peak.k for peak in self.peaks])
        grows = self.effective_mobility(k) < 0
        crossings = np.flatnonzero(grows[1:] != grows[:-1])
        edges = self._refine_edges(k[crossings], k[crossings + 1], grows[crossings]).tolist()
        if grows[0]:
            edges.insert(0, 0.0)
        if grows[-1]:
            edges.append(float(k[-1]))
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _refine_edges(self, low: Floats, high: Floats, grows_at_low: ArrayLike) -> Floats:
        """Returns the k at which the growth rate changes its sign in each interval, by bisection."""
        for _ in range(_REFINEMENT_STEPS):
            middle = (low + high) / 2
            grows_at_middle = self.effective_mobility(middle) < 0
            is_edge_above_middle = grows_at_middle == grows_at_low
            low = np.where(is_edge_above_middle, middle, low)
            high = np.where(is_edge_above_middle, high, middle)
        return high

    def instabilities(self) -> Instabilities:
        """Returns -M at its least and at k = 0, over a bound on |M|. It is quick enough for a phase diagram."""
        k = np.concatenate([_QUICK_SCAN_K_R / self.R_l, _QUICK_SCAN_K_R / self.R_s])
        effective_mobility = self.effective_mobility(k)
        feedback = self._feedback
        scale = self.mobility + abs(feedback.gain) * (abs(feedback.short) + abs(feedback.long))
        if scale == 0:
            # Where g is 0 and flat nothing moves, which counts as stable.
            return Instabilities(any_wave=-1.0, longest_waves=-1.0)
        return Instabilities(
            any_wave=float(-effective_mobility.min() / scale),
            longest_waves=float(-effective_mobility[0] / scale),
        )

    def summary(self) -> str:
        """Returns the prediction in one line."""
        if not self.peaks:
            return "the uniform state is stable"
        if self.is_complete:
            label = "fastest growth"
            peak = max(self.peaks, key=lambda peak: peak.growth)
        else:
            label = "unstable down to very short waves; first peak"
            peak = self.peaks[0]
        wavelength = 2 * math.pi / peak.k
        return f"type {self.type}; {label} {peak.growth:.4g} at k = {peak.k:.4g} (wavelength {wavelength:.3g})"

    def __repr__(self) -> str:
        return f"<LinearTheory: {self.summary()}>"

    @cached_property
    def _k_stable_beyond(self) -> float:
        """A wavenumber beyond which no wave grows, because the envelope of the feedback in M has fallen below g."""
        amplitude, exponent = self.kernel.envelope(self.dim)
        feedback = self._feedback
        short_term = abs(feedback.short) / self.R_s**exponent
        long_term = abs(feedback.long) / self.R_l**exponent
        # The feedback is at most this coefficient over k^exponent.
        coefficient = amplitude * abs(feedback.gain) * (short_term + long_term)
        if coefficient == 0.0:
            return 0.0
        if self.mobility < _NEGLIGIBLE_MOBILITY:
            return math.inf
        return float((coefficient / self.mobility) ** (1 / exponent))

    @cached_property
    def _k_samples(self) -> Floats:
        """Ascending wavenumbers, from 0 to just past the last at which a wave may grow."""
        spacing = 2 * math.pi / self.R_l / _SAMPLES_PER_PERIOD
        end = min(self._k_stable_beyond, _MAX_K_R_S / self.R_s) + 2 * spacing
        evenly_spaced = np.arange(spacing, end, max(spacing, end / _MAX_SAMPLES))
        return np.concatenate([[0.0], spacing * _SAMPLES_NEAR_ZERO, evenly_spaced])


def max_growth_rate_in_box(theory: LinearTheory, box: tuple[float, ...]) -> float:
    """Returns the greatest growth rate among the waves that fit in a periodic box, or 0 if none grows.

    Their wavevectors form a lattice, and only the points beside each peak's circle |k| = k_peak are tried: for each
    component across the box's longer side, the two components along it that lie either side of the circle.
    """
    spacing_along = 2 * np.pi / max(box)
    spacing_across = 2 * np.pi / min(box)
    max_rate = 0.0
    for peak in theory.peaks:
        k_across = np.arange(0, peak.k + spacing_across, spacing_across) if len(box) == 2 else np.zeros(1)
        k_along_on_circle = np.sqrt(np.maximum(peak.k**2 - k_across**2, 0.0))
        mode_inside = k_along_on_circle // spacing_along
        k_along = spacing_along * np.stack([mode_inside, mode_inside + 1])
        rates = theory.growth(np.hypot(k_across, k_along).ravel())
        max_rate = max(max_rate, float(rates.max()))
    return max_rate
