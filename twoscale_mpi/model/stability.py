"""Linear stability of the uniform state."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.model.neighbourhood import ball_transform
from twoscale_mpi.model.response import Response
from twoscale_mpi.numerics.arrays import Floats

# Where g(u0) is 0 or nearly so, the unstable bands go on for ever. They are followed up to this k R_s.
LONGEST_SCAN = 400.0
_SAMPLES_PER_WIGGLE = 64


class GrowthPeak(NamedTuple):
    k: float
    growth: float


@dataclass(frozen=True, repr=False)
class LinearTheory:
    """How a small wave on the uniform state grows. `linear_theory` gives one.

    lambda(k) = -D0 k^2 [g + rho0 (dg/drho_s G_s(k) + dg/drho_l G_l(k))], where G is a neighbourhood's transform.
    Wavenumbers are in radians per unit of length, and rates per unit of time.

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

    @property
    def drive(self) -> float | None:
        """u0, unless g takes the two densities."""
        return None if self.response.takes_densities else self.a + (self.c - self.b) * self.density

    @cached_property
    def mobility(self) -> float:
        return float(self.response(self.density, self.density) if self.drive is None else self.response(self.drive))

    @cached_property
    def _coupling(self) -> tuple[float, float, float]:
        """f, b and c, such that rho0 times the derivatives of g are -f b and f c."""
        if self.drive is None:
            by_short, by_long = self.response.partials(self.density)
            return self.density, -by_short, by_long
        return float(self.response.slope(self.drive)) * self.density, self.b, self.c

    def effective_mobility(self, k: ArrayLike) -> Floats:
        """The bracket in lambda(k): a wave grows where it is negative."""
        short, long = (ball_transform(k, radius, self.dim) for radius in (self.R_s, self.R_l))
        feedback, b, c = self._coupling
        return self.mobility + feedback * (c * long - b * short)

    def growth(self, k: ArrayLike) -> Floats:
        """The growth rate lambda(k).

        Args:
            k: Wavenumbers, in radians per unit of length.

        Returns:
            An array like `k`, per unit of time. It is negative where a wave decays.

        Example:
            >>> ts.linear_theory(ts.load_case("spots")).growth([49.41, 100]).round(3).tolist()
            [0.384, -1.173]
        """
        return -self.D0 * np.square(np.asarray(k, dtype=float)) * self.effective_mobility(k)

    @property
    def type(self) -> Literal["stable", "A", "B"]:
        """A: unstable, with the longest waves stable. B: the unstable band starts at k = 0."""
        if not self.peaks:
            return "stable"
        return "B" if self.bands[0][0] == 0.0 else "A"

    @property
    def is_complete(self) -> bool:
        """Whether every band is listed: false if some may lie past k R_s = LONGEST_SCAN."""
        return self._stable_beyond <= LONGEST_SCAN / self.R_s

    @cached_property
    def peaks(self) -> list[GrowthPeak]:
        """Every local maximum of lambda with lambda > 0, as `.k` and `.growth`, by ascending k."""
        k = self._grid
        rate = self.growth(k)
        tops = 1 + np.flatnonzero((rate[1:-1] > rate[:-2]) & (rate[1:-1] >= rate[2:]))
        low, high = k[tops - 1], k[tops + 1]
        for _ in range(45):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            rising = self.growth(left) < self.growth(right)
            low, high = np.where(rising, left, low), np.where(rising, high, right)
        best = (low + high) / 2
        return [GrowthPeak(float(k), float(rate)) for k, rate in zip(best, self.growth(best), strict=True) if rate > 0]

    @cached_property
    def bands(self) -> list[tuple[float, float]]:
        """The ranges of k in which lambda > 0, as (low, high)."""
        # With the peaks among the samples, a band narrower than their spacing is still found.
        k = np.union1d(self._grid, [peak.k for peak in self.peaks])
        grows = self.effective_mobility(k) < 0
        changes = np.flatnonzero(grows[1:] != grows[:-1])
        low, high = k[changes], k[changes + 1]
        for _ in range(45):
            middle = (low + high) / 2
            as_at_low = (self.effective_mobility(middle) < 0) == grows[changes]
            low, high = np.where(as_at_low, middle, low), np.where(as_at_low, high, middle)
        edges = [0.0] * int(grows[0]) + high.tolist() + [float(k[-1])] * int(grows[-1])
        return list(zip(edges[::2], edges[1::2], strict=True))

    def instabilities(self) -> tuple[float, float]:
        """Quick measures for a phase diagram: positive if any wave grows, and if the longest do."""
        # The transforms' envelopes fall, so the bracket is least within their first few wiggles.
        k = np.concatenate([np.linspace(0, 15, 150) / radius for radius in (self.R_l, self.R_s)])
        bracket = self.effective_mobility(k)
        feedback, b, c = map(abs, self._coupling)
        scale = self.mobility + feedback * (b + c)
        # Where g is 0 and flat nothing moves, which counts as stable.
        return (float(-bracket.min() / scale), float(-bracket[0] / scale)) if scale else (-1.0, -1.0)

    def summary(self) -> str:
        """The prediction, in one line."""
        if not self.peaks:
            return "the uniform state is stable"
        k, growth = max(self.peaks, key=lambda peak: peak.growth)
        if not self.is_complete:
            k, growth = self.peaks[0]
        which = "fastest growth" if self.is_complete else "unstable down to very short waves; first peak"
        return f"type {self.type}; {which} {growth:.4g} at k = {k:.4g} (wavelength {2 * math.pi / k:.3g})"

    def __repr__(self) -> str:
        return f"<LinearTheory: {self.summary()}>"

    @cached_property
    def _stable_beyond(self) -> float:
        """From the envelopes |G| <= 1 / (kR) in 1D and |G| <= 1.66 / (kR)^1.5 in 2D."""
        factor, power = (1.0, 1.0) if self.dim == 1 else (1.66, 1.5)
        feedback, b, c = map(abs, self._coupling)
        pull = factor * feedback * (b / self.R_s**power + c / self.R_l**power)
        if pull == 0.0:
            return 0.0
        return math.inf if self.mobility < 1e-200 else float((pull / self.mobility) ** (1 / power))

    @cached_property
    def _grid(self) -> Floats:
        spacing = 2 * math.pi / self.R_l / _SAMPLES_PER_WIGGLE
        end = min(self._stable_beyond, LONGEST_SCAN / self.R_s) + 2 * spacing
        # Close to the A/B line a band can lie very near k = 0.
        near_zero = spacing * np.geomspace(1e-4, 0.8, 24)
        return np.concatenate([[0.0], near_zero, np.arange(spacing, end, max(spacing, end / 1e6))])


def fastest_in_box(theory: LinearTheory, box: tuple[float, ...]) -> float:
    """The greatest growth rate among the periodic box's own waves that lie next to a peak; 0 if none grows."""
    *across, along = sorted((2 * np.pi / side for side in box), reverse=True)
    fastest = 0.0
    for peak in theory.peaks:
        k_across = np.arange(0, peak.k + across[0], across[0]) if across else np.zeros(1)
        waves_along = np.sqrt(np.maximum(peak.k**2 - k_across**2, 0.0)) // along + [[0], [1]]
        fastest = max(fastest, float(theory.growth(np.hypot(k_across, along * waves_along).ravel()).max()))
    return fastest
