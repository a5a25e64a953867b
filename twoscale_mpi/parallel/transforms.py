"""Periodic convolution on slabs: one forward and one backward transform.

The 1D transforms are FFTW's plans, or else SciPy's, run on a few lines at a time so that they stay in cache, and
each column goes forward, is multiplied and comes back in one visit. Between rows and columns, each pair of
ranks swaps one contiguous message. The plans are the same on any number of ranks, and so are the bits.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.parallel.fftw import FftwPlan, aligned_zeros, has_fftw
from twoscale_mpi.parallel.team import Team

Waves = NDArray[np.complex128]
# The kernel's transform, from the mode numbers along y (a column) and along x (a row).
Multiplier = Callable[[Floats, Floats], Floats]


def usable_ranks(shape: tuple[int, int]) -> int:
    """Each rank needs a row of the grid and a column of its spectrum."""
    return min(shape[0], shape[1] // 2 + 1)


class _Lines:
    """Unnormalised transforms between `space` and `waves`, along their last axis."""

    forward: Callable[[], object]
    backward: Callable[[], object]

    def __init__(self, count: int, length: int, is_real: bool, use_fftw: bool) -> None:
        self.count = count
        shape, dtype = (count, length), float if is_real else complex
        if use_fftw:
            self.space = aligned_zeros(shape, dtype)
            self.waves = aligned_zeros((count, length // 2 + 1) if is_real else shape, complex)
            self.forward = FftwPlan(self.space, self.waves, is_forward=True)
            self.backward = FftwPlan(self.waves, self.space, is_forward=False)
        else:
            from scipy import fft

            there, back = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
            self.space = np.zeros(shape, dtype)
            self.waves = there(self.space)
            self.forward = lambda: np.copyto(self.waves, there(self.space))
            self.backward = lambda: np.copyto(self.space, back(self.waves, length, norm="forward"))


def sampled(multiplier: Multiplier, shape: tuple[int, int], first: int, last: int) -> Floats:
    """For these columns of the spectrum, as [column, mode along x]. It includes the transforms' normalisation."""
    values, along_x = np.empty((last - first, shape[0])), np.rint(np.fft.fftfreq(shape[0]) * shape[0])[None, :]
    for column in range(first, last, 64):
        along_y = np.arange(column, min(column + 64, last), dtype=float)[:, None]
        values[column - first :][:64] = multiplier(along_y, along_x) / (shape[0] * shape[1])
    return values


class BlockedConvolution:
    """For a grid of `shape`, of which rank r has the rows from `edges[r]` on. A 1D grid is a single row."""

    def __init__(self, team: Team, shape: tuple[int, int]) -> None:
        nx, ny = shape
        self._team, self._shape, self.edges = team, shape, team.block_edges(nx).tolist()
        use_fftw = nx > 1 and has_fftw()
        # Few enough to stay in cache; in a large grid, enough for the transposes to move long stretches.
        lines = max(8, 2**14 // ny, min(nx // 64, 2**16 // ny))
        self._rows = _Lines(min(nx, lines), ny, is_real=True, use_fftw=use_fftw)
        self._columns = _Lines(min(ny // 2 + 1, max(4, 2**12 // nx)), nx, is_real=False, use_fftw=use_fftw)
        row_edges, column_edges = team.block_edges(nx), team.block_edges(ny // 2 + 1)
        (start, stop), (first, last) = team.block(nx), team.block(ny // 2 + 1)

        # My rows of every column, as a piece for each rank; and each rank's rows of my columns.
        self._spectrum = np.zeros((ny // 2 + 1, stop - start), complex)
        self._theirs = dict(enumerate(np.split(self._spectrum, column_edges[1:-1])))
        own = self._theirs.pop(team.rank)
        self._mine = {rank: np.zeros((last - first, np.diff(row_edges)[rank]), complex) for rank in self._theirs}
        self._pieces = [(slice(*row_edges[rank : rank + 2]), self._mine.get(rank, own)) for rank in range(team.size)]
        self._multipliers: list[Floats] = []

    def set_multipliers(self, multipliers: Sequence[Multiplier]) -> None:
        self._multipliers = []  # frees the old ones first
        self._multipliers += [
            sampled(one, self._shape, *self._team.block(self._shape[1] // 2 + 1)) for one in multipliers
        ]

    def __call__(
        self, field: Floats, outs: Sequence[Floats], offsets: Sequence[float], lap: Callable[[str], None]
    ) -> None:
        """Collective. Gives a result for each multiplier, with its offset added. `lap` is told of each phase's end."""
        for multiplier, out, offset in zip(self._multipliers, outs, offsets, strict=True):
            self._convolve(field, multiplier, out, offset, lap)

    def close(self) -> None:
        pass  # it has no communicator of its own

    def _convolve(
        self, field: Floats, multiplier: Floats, out: Floats, offset: float, lap: Callable[[str], None]
    ) -> None:
        rows = self._rows
        if multiplier.shape[1] == 1:
            rows.space[...] = field
            rows.forward()
            rows.waves *= multiplier.T
            rows.backward()
            np.add(rows.space, offset, out=out)
            lap("transform")
            return
        blocks = [(start, min(rows.count, len(field) - start)) for start in range(0, len(field), rows.count)]
        for start, size in blocks:
            rows.space[:size], rows.space[size:] = field[start : start + size], 0.0
            rows.forward()
            _rows_to_columns(rows.waves[:size], self._spectrum, start)
        self._transpose(self._theirs, self._mine, lap)
        self._filter_columns(multiplier)
        self._transpose(self._mine, self._theirs, lap)
        for start, size in blocks:
            _columns_to_rows(self._spectrum, start, rows.waves[:size])
            rows.waves[size:] = 0.0
            rows.backward()
            np.add(rows.space[:size], offset, out=out[start : start + size])
        lap("transform")

    def _transpose(self, outgoing: dict[int, Waves], incoming: dict[int, Waves], lap: Callable[[str], None]) -> None:
        if outgoing:
            lap("transform")
            self._team.exchange(outgoing, incoming)
            lap("transpose")

    def _filter_columns(self, multipliers: Floats) -> None:
        lines = self._columns
        for start in range(0, len(multipliers), lines.count):
            multiplier = multipliers[start : start + lines.count]
            size = len(multiplier)
            for rows, piece in self._pieces:
                lines.space[:size, rows] = piece[start : start + size]
            lines.space[size:] = 0.0
            lines.forward()
            _multiply(lines.waves.view(float).reshape(-1), multiplier.reshape(-1))
            lines.backward()
            for rows, piece in self._pieces:
                piece[start : start + size] = lines.space[:size, rows]


@kernel
def _multiply(parts: Floats, factors: Floats) -> None:
    for n in range(len(factors)):
        parts[2 * n] *= factors[n]
        parts[2 * n + 1] *= factors[n]


@kernel
def _rows_to_columns(rows: Waves, columns: Waves, start: int) -> None:
    for k in range(len(columns)):
        column = columns[k, start:]
        for i in range(len(rows)):
            column[i] = rows[i, k]


@kernel
def _columns_to_rows(columns: Waves, start: int, rows: Waves) -> None:
    for k in range(len(columns)):
        column = columns[k, start:]
        for i in range(len(rows)):
            rows[i, k] = column[i]
