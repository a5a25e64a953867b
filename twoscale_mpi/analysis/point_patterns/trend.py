"""Tests a survey for a trend, and estimates its *intensity*: the expected density at each place.

A *trend* is a change of the density over the whole region, such as a gradient or one bump. It is measured by an
orthogonal series. The terms are cosine waves across the aligned region, made orthonormal on it, and a wave's *score* is
its sum over the points. Only waves longer than a quarter of the region's length are used, so anything shorter counts as
pattern, and not as trend.

Clusters strengthen all these waves about equally, and a trend mostly the longest. So the longest waves must exceed both
those of random points and the remaining waves, each by an F test.
"""

import math
from typing import Literal

import numpy as np

from twoscale_mpi.analysis.point_patterns.survey import Sampler
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.numerics.arrays import Floats

TREND_LEVEL = 0.01  # This is the significance level.
# These count half waves along the region's length.
_MAX_HALF_WAVES = 8
_MAX_HALF_WAVES_OF_LONGEST = 3
_QUADRATURE_POINTS = 2**14
_MAX_TRIED_QUADRATURE_POINTS = 2**22
_MIN_NEW_SHARE = 0.2  # A wave is left out if, in this region, less than this share of it differs from longer ones.
_NOISE_IN_VARIANCES = 3  # A score is shrunk towards 0, and is dropped if its square is below this many variances.
_MIN_RELATIVE_INTENSITY = 0.05
_MIN_MEAN_SQUARE = 0.5
_MIN_LINEAR_SHARE_OF_GRADIENT = 0.6
_SAMPLING_MARGIN = 1.1  # The intensity may be this much higher between the quadrature points than on them.

Shape = Literal["gradient", "bump", "hollow"]


class Waves:
    """The orthonormal waves of an aligned region. The first is the constant 1, and the longest come next.

    Attributes:
        points: A lattice that fills the region, over which its integrals are taken.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        numbers = np.indices([_MAX_HALF_WAVES + 1] * domain.dim).reshape(domain.dim, -1).T
        # Rounding keeps the order of equal waves from depending on round-off in the sides.
        half_waves = np.linalg.norm(numbers * max(domain.sides) / domain.sides, axis=1).round(3)
        order = np.argsort(half_waves, kind="stable")
        self._numbers = numbers[order[half_waves[order] <= _MAX_HALF_WAVES]]
        self.points = _quadrature_points(domain)

        values = self._cosines(self.points) / math.sqrt(len(self.points))
        is_new = np.abs(np.diag(np.linalg.qr(values, mode="r"))) > _MIN_NEW_SHARE * np.linalg.norm(values, axis=0)
        self._numbers = self._numbers[is_new]
        triangle = np.linalg.qr(values[:, is_new], mode="r")
        self._from_cosines = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        self._longest_count = int(np.sum(half_waves[order][: len(is_new)][is_new] <= _MAX_HALF_WAVES_OF_LONGEST))

    def _cosines_by_axis(self, positions: Floats) -> list[Floats]:
        phases = math.pi * (positions - self.domain.origin) / self.domain.sides
        return [np.cos(np.outer(phase, np.arange(_MAX_HALF_WAVES + 1))) for phase in phases.T]

    def _cosines(self, positions: Floats) -> Floats:
        by_axis = self._cosines_by_axis(positions)
        return np.prod([cosines[:, numbers] for cosines, numbers in zip(by_axis, self._numbers.T, strict=True)], axis=0)

    def scores(self, positions: Floats) -> Floats:
        by_axis = self._cosines_by_axis(positions)
        sums = by_axis[0].T @ by_axis[1] if len(by_axis) == 2 else by_axis[0].sum(axis=0)
        return sums[tuple(self._numbers.T)] @ self._from_cosines

    def series(self, coefficients: Floats, positions: Floats) -> Floats:
        """Returns the sum of the waves times their coefficients, at each position."""
        by_axis = self._cosines_by_axis(positions)
        table = np.zeros([_MAX_HALF_WAVES + 1] * len(by_axis))
        table[tuple(self._numbers.T)] = self._from_cosines @ coefficients
        return np.sum(by_axis[0] @ table * by_axis[1], axis=1) if len(by_axis) == 2 else by_axis[0] @ table

    def trend_p_value(self, observed: Floats, simulated: Floats) -> float:
        """Tests a survey's scores, given those of several sets of random points that were recorded as it was."""
        from scipy.special import fdtrc

        set_count, wave_count = simulated.shape
        squares = np.square(observed - simulated.mean(axis=0))
        longest = squares[1 : self._longest_count]
        remaining = squares[self._longest_count :]
        chance = simulated[:, 1:].var(axis=0, ddof=1).mean() * (1 + 1 / set_count)
        if not (len(longest) and len(remaining) and chance > 0):
            return 1.0
        against_chance = fdtrc(len(longest), (set_count - 1) * (wave_count - 1), longest.mean() / chance)
        against_remaining = fdtrc(len(longest), len(remaining), longest.mean() / remaining.mean())
        return float(max(against_chance, against_remaining))

    def mean_square_intensity(self, positions: Floats) -> float:
        """Estimates the mean of (intensity / its mean)^2, which is the factor by which a trend adds close pairs."""
        count = len(positions)
        scores = self.scores(positions)
        # Each score's square also has the variance of chance, which is the count.
        return max(1 + float(np.sum(scores[1:] ** 2 - count)) / count**2, _MIN_MEAN_SQUARE)


def _quadrature_points(domain: Domain) -> Floats:
    box_volume = math.prod(domain.sides)
    count = min(_QUADRATURE_POINTS * box_volume / domain.volume, _MAX_TRIED_QUADRATURE_POINTS)
    shape = np.maximum(np.rint(np.divide(domain.sides, (box_volume / count) ** (1 / domain.dim))), 1).astype(int)
    points = (np.indices(shape).reshape(domain.dim, -1).T + 0.5) / shape * domain.sides + domain.origin
    return points[domain.contains(points)]


class Intensity:
    """The fitted intensity of some points. Calling it gives the expected density at aligned positions."""

    def __init__(self, waves: Waves, positions: Floats) -> None:
        self.waves = waves
        count = len(positions)
        scores = waves.scores(positions)
        shrinkage = np.maximum(1 - _NOISE_IN_VARIANCES * count / np.maximum(scores**2, 1e-300), 0.0)
        self._coefficients = np.append(1.0, (scores * shrinkage)[1:] / count)
        self._on_lattice = self._unscaled(waves.points)
        self._scale = count / waves.domain.volume / self._on_lattice.mean()

    def _unscaled(self, positions: Floats) -> Floats:
        return np.maximum(self.waves.series(self._coefficients, positions), _MIN_RELATIVE_INTENSITY)

    def __call__(self, positions: Floats) -> Floats:
        return self._scale * self._unscaled(positions)

    def sampler(self, random: np.random.Generator) -> Sampler:
        """Returns a function that draws independent points with this intensity, by rejection."""
        domain = self.waves.domain
        ceiling = _SAMPLING_MARGIN * self._on_lattice.max()

        def sample(count: int) -> Floats:
            accepted = np.empty((0, domain.dim))
            while len(accepted) < count:
                drawn = domain.sample_uniform(math.ceil(ceiling * (count - len(accepted))) + 16, random)
                is_accepted = ceiling * random.random(len(drawn)) < self._unscaled(drawn)
                accepted = np.concatenate([accepted, drawn[is_accepted]])
            return accepted[:count]

        return sample

    @property
    def densest(self) -> Floats:
        return self.waves.points[self._on_lattice.argmax()]

    @property
    def relative_range(self) -> tuple[float, float]:
        """The lowest and the highest intensity, divided by the mean."""
        relative = self._on_lattice / self._on_lattice.mean()
        return float(relative.min()), float(relative.max())

    @property
    def shape(self) -> Shape:
        deviations = self._on_lattice - self._on_lattice.mean()
        offsets = self.waves.points - self.waves.points.mean(axis=0)
        plane = offsets @ np.linalg.lstsq(offsets, deviations, rcond=None)[0]
        if plane @ plane >= _MIN_LINEAR_SHARE_OF_GRADIENT * (deviations @ deviations):
            return "gradient"
        return "bump" if deviations.max() > -deviations.min() else "hollow"
