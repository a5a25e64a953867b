"""The structure function, averaged over shells of |k|, in both of the paper's definitions.

With F(k) the Fourier transform of the density and N its integral, the paper's S is the `power`
<|F / N|^2> for particles, and the `amplitude` <|F|> for the continuum.

Memory is bounded: a box with more than `MOST_MODES` modes along an axis is sampled at every second,
third... mode along it. Each sampled mode is still that of the whole box.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import helper, kernel
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage.frame import Frame, grid_of

MOST_MODES = 512
_K_MAX_TIMES_R_S = 10.0
_ORDER = 6  # of the B-spline that spreads a particle over the grid


@dataclass(frozen=True)
class StructurePeak:
    """The peak of S(k).

    Attributes:
        k: The power-weighted mean over its shells, in radians per unit of length.
        uncertainty: Of k.
        shell: The number of the strongest.

    Example:
        >>> peak = ts.structure_function(ts.open_run("runs/spots")[-1]).peak()
        >>> round(peak.spacing, 1)
        0.1
    """

    k: float
    uncertainty: float
    shell: int

    @property
    def spacing(self) -> float:
        """2 pi / k: the distance between clusters, in the frame's unit of length."""
        return 2 * math.pi / self.k

    @property
    def spacing_uncertainty(self) -> float:
        """Of `spacing`, in the same unit."""
        return self.spacing * self.uncertainty / self.k


@dataclass(frozen=True, repr=False)
class Structure:
    """The structure function by shells. Shell n = 1, 2, ... holds the modes whose |k| / `width` is nearest to n.

    Attributes:
        modes: How many each shell holds, counting k and -k.
        power: Its mean of |F / N|^2, with F the density's Fourier transform and N the population. It has no unit.
        amplitude: Its mean of |F|, in organisms.

    Example:
        >>> structure = ts.structure_function(ts.open_run("runs/spots")[-1])
        >>> structure.k.shape == structure.S.shape, int(structure.modes[0])
        (True, 8)
    """

    width: float
    modes: NDArray[np.int64]
    power: Floats
    amplitude: Floats
    k_weighted: Floats  # each shell's mean |k|, weighted by power
    of_particles: bool

    @property
    def k(self) -> Floats:
        """The shells' centres, in radians per unit of length."""
        return self.width * np.arange(1, len(self.power) + 1)

    @property
    def S(self) -> Floats:
        """By the paper's definition: `power` for particles, and `amplitude` for a density."""
        return self.power if self.of_particles else self.amplitude

    def __repr__(self) -> str:
        return f"<Structure: {len(self.k)} shells up to k = {self.k[-1]:.4g}; peak at k = {self.peak().k:.4g}>"

    def peak(self) -> StructurePeak:
        """The strongest shell, its neighbours down to a quarter of its power, and one more on each side.

        Returns:
            The peak, with `.k` and `.uncertainty` in radians per unit of length, `.spacing` and `.shell`. The
            uncertainty joins the sampling error of that mean and the box's resolution, width / sqrt(12).

        Example:
            >>> 40 < ts.structure_function(ts.open_run("runs/spots")[2:]).peak().k < 60
            True
        """
        top = low = high = int(self.S.argmax())
        while low > 0 and self.power[low] >= self.power[top] / 4:
            low -= 1
        while high < len(self.power) - 1 and self.power[high] >= self.power[top] / 4:
            high += 1
        shells = slice(low, high + 1)
        weights = self.power[shells] * self.modes[shells]
        if not weights.sum() > 0:
            return StructurePeak(float(self.k[top]), float(self.k[-1]), top + 1)
        weights /= weights.sum()
        k = float(weights @ self.k_weighted[shells])
        # Each independent mode's power is exponentially distributed, so its deviation equals its mean.
        variance: Any = np.sum(weights**2 * (self.k_weighted[shells] - k) ** 2 / np.maximum(self.modes[shells] / 2, 1))
        if high == len(self.power) - 1:  # S never falls away: there is no peak, and k could be anywhere
            variance = weights @ (self.k_weighted[shells] - k) ** 2
        return StructurePeak(k, math.sqrt(variance + self.width**2 / 12), top + 1)


def average(structures: Sequence[Structure]) -> Structure:
    first = structures[0]
    if any(other.width != first.width or len(other.power) != len(first.power) for other in structures):
        raise InputError("these frames have different boxes or grids. Average only over frames of one kind.")
    power: Any = np.mean([one.power for one in structures], axis=0)
    moment: Any = np.mean([one.power * one.k_weighted for one in structures], axis=0)
    amplitude: Any = np.mean([one.amplitude for one in structures], axis=0)
    k_weighted = np.where(power > 0, moment / np.where(power > 0, power, 1.0), first.k)
    return Structure(first.width, first.modes, power, amplitude, k_weighted, first.of_particles)


def structure_function(frames: Frame | Iterable[Frame], k_max: float | None = None) -> Structure:
    """The structure function S(k), averaged over shells of |k|.

    Args:
        frames: One frame, or several of one box and grid to average over.
        k_max: The greatest wavenumber, in radians per unit of length. Left out: 10 / R_s.

    Returns:
        The structure, with the arrays `.k`, `.S`, `.power`, `.amplitude` and `.modes`, and `.peak()`.

    Example:
        >>> x = (np.arange(64) + 0.5) / 64
        >>> wave = ts.load_frame(5 + np.cos(2 * np.pi * 3 * x), box=[1], holds="density")
        >>> ts.structure_function(wave).peak().shell
        3
    """
    found = []
    for frame in [frames] if isinstance(frames, Frame) else frames:
        modes = Modes(frame.box, frame.R_s, grid_of(frame), k_max)
        found.append(modes.measure(frame.chunks(frame.kind.column), Team()))
    if not found:
        raise InputError("there are no frames to average over. Widen the time window.")
    return average(found)


class Modes:
    """The wavevectors that are sampled, and the sums over them. `grid` is None for particles."""

    def __init__(
        self, box: tuple[float, ...], R_s: float, grid: tuple[int, ...] | None, k_max: float | None = None
    ) -> None:
        if k_max is not None and not 2 * math.pi / min(box) <= k_max <= 1e6 / R_s:
            raise InputError(f"k_max = {k_max:g} is out of range. Give {2 * math.pi / min(box):.4g} to {1e6 / R_s:g}.")
        k_max = k_max or max(_K_MAX_TIMES_R_S / R_s, 16 * math.pi / min(box))
        if grid:
            k_max = min(k_max, *(math.pi * (cells - 1) / side for cells, side in zip(grid, box, strict=True)))
        self._box, self._grid = box, grid
        self._strides = [max(math.ceil(k_max * side / (2 * math.pi) / MOST_MODES), 1) for side in box]
        units = [2 * math.pi * stride / side for stride, side in zip(self._strides, box, strict=True)]
        self.width = max(units)
        self._shells = max(int(k_max / self.width + (0 if grid else 0.5)), 1)
        most = [int((self._shells + 0.5) * self.width / unit) for unit in units]
        if grid:
            most = [min(m, cells // 2 // stride) for m, cells, stride in zip(most, grid, self._strides, strict=True)]
        # Along the last axis only n >= 0: the other half are complex conjugates.
        self._numbers = [np.arange(-m, m + 1) for m in most[:-1]] + [np.arange(most[-1] + 1)]
        self._k = np.sqrt(
            sum(np.square(k) for k in np.ix_(*(n * unit for n, unit in zip(self._numbers, units, strict=True))))
        )
        self._shell = np.minimum(np.rint(self._k / self.width).astype(np.intp), self._shells + 1)
        self._copies = np.broadcast_to(np.where(self._numbers[-1] == 0, 1.0, 2.0), self._k.shape)
        self.per_shell = self._sum_over_shells(1.0).astype(np.int64)

    def measure(self, chunks: Iterable[tuple[int, Floats]], team: Team) -> Structure:
        """From this rank's share of the positions or the density's rows, as (first row, rows). Collective."""
        transform = np.abs(self._of_density(chunks, team) if self._grid else self._of_particles(chunks, team))
        total = float(transform[self._k == 0][0])
        power = np.square(transform / (total or 1.0))
        summed, modes = self._sum_over_shells(power), np.maximum(self.per_shell, 1)
        centres = self.width * np.arange(1, self._shells + 1)
        k_weighted = np.divide(self._sum_over_shells(power * self._k), summed, out=centres, where=summed > 0)
        amplitude = self._sum_over_shells(transform) / modes
        return self.structure(summed / modes, amplitude, k_weighted)

    def structure(self, power: Floats, amplitude: Floats, k_weighted: Floats) -> Structure:
        return Structure(self.width, self.per_shell, power, amplitude, k_weighted, self._grid is None)

    def _sum_over_shells(self, values: Floats | float) -> NDArray[Any]:
        return np.bincount(self._shell.ravel(), (self._copies * values).ravel(), self._shells + 2)[1:-1]

    def _of_density(self, chunks: Iterable[tuple[int, Floats]], team: Team) -> NDArray[Any]:
        assert self._grid is not None
        along_x = self._numbers[0] * self._strides[0]
        phases = np.exp(-2j * math.pi * np.arange(self._grid[0]) / self._grid[0])
        transform = np.zeros(self._k.shape, complex)
        for first, rows in chunks:
            for start in range(0, len(rows), 128):
                block: NDArray[Any] = rows[start : start + 128]
                if block.ndim == 2:
                    block = np.fft.rfft(block)[:, self._numbers[1] * self._strides[1]]
                transform += phases[np.outer(along_x, first + start + np.arange(len(block))) % self._grid[0]] @ block
        return team.sum(transform) * (math.prod(self._box) / math.prod(self._grid))

    def _of_particles(self, chunks: Iterable[tuple[int, Floats]], team: Team) -> NDArray[Any]:
        """A B-spline deposit on a grid with twice the modes, and the spline's transform divided out."""
        sizes = [max(32 * math.ceil(numbers[-1] / 8), 256) for numbers in self._numbers]
        per_length = [size * stride / side for size, stride, side in zip(sizes, self._strides, self._box, strict=True)]
        grid = np.zeros((sizes[0], sizes[1] if len(sizes) == 2 else 1))
        for _, positions in chunks:
            _deposit(np.ascontiguousarray(positions), per_length[0], per_length[-1], grid, np.empty((2, _ORDER)))
        waves: NDArray[Any] = np.fft.rfft(team.sum(grid).reshape(sizes))[..., self._numbers[-1]]
        if len(sizes) == 2:
            waves = np.fft.fft(waves, axis=0)[self._numbers[0]]
        windows = np.ix_(*(np.sinc(n / size) ** _ORDER for n, size in zip(self._numbers, sizes, strict=True)))
        return waves / math.prod(windows)


@helper
def _spline(place: float, size: int, weights: Floats) -> int:
    """The weights of the cells from the one returned on, by the Cox-de Boor recurrence."""
    fraction = place - math.floor(place)
    weights[0] = 1.0
    for order in range(1, _ORDER):
        weights[order] = fraction * weights[order - 1] * (1 / order)
        for n in range(order - 1, 0, -1):
            weights[n] = ((fraction + order - n) * weights[n - 1] + (n + 1 - fraction) * weights[n]) * (1 / order)
        weights[0] *= (1 - fraction) * (1 / order)
    return math.floor(place) % size


@kernel
def _deposit(positions: Floats, per_x: float, per_y: float, grid: Floats, weights: Floats) -> None:
    nx, ny = grid.shape
    is_plane = positions.shape[1] == 2
    weights[1, 0] = 1.0
    for i in range(len(positions)):
        first_row = _spline(positions[i, 0] * per_x, nx, weights[0])
        first_column = _spline(positions[i, 1] * per_y, ny, weights[1]) if is_plane else 0
        for m in range(_ORDER):
            row = grid[first_row + m - nx]  # a negative index wraps around
            for n in range(_ORDER if is_plane else 1):
                row[first_column + n - ny] += weights[0, m] * weights[1, n]
