"""Periodic convolution of a grid that is shared among ranks, by a slab-decomposed FFT (the transpose method).

By the convolution theorem, the result is the inverse transform of the grid's transform times a *multiplier*, which is
the transform of the convolution kernel. Each rank owns a slab of rows, where a row is all the cells at one x.

1. Each rank transforms its rows along y.
2. A transpose gives each rank some whole columns of the spectrum. Each pair of ranks swaps one contiguous message.
3. Each column is transformed along x, multiplied and transformed back, while it is still in cache.
4. A second transpose, and the inverse transforms along y, give each rank its rows of the result.

The 1D transforms are FFTW's, or SciPy's if FFTW is absent. They run on blocks of lines that fit in cache. The blocks
have the same shape on any number of ranks, so the results have the same bits.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.parallel.fftw import FftwPlan, aligned_zeros, has_fftw
from twoscale_mpi.parallel.team import Team

Spectrum = NDArray[np.complex128]
# It takes the mode numbers along y, as a column vector, and those along x, as a row vector.
Multiplier = Callable[[Floats, Floats], Floats]
# It is called at the end of each phase with the phase's name, as `Timers.lap` is.
Lap = Callable[[str], None]

_COLUMNS_PER_SAMPLE = 64  # This bounds the size of a multiplier's temporary arrays.
# A block of lines is meant to be small enough to stay in cache.
_CELLS_PER_ROW_BLOCK = 2**14
_MIN_ROWS_PER_BLOCK = 8
_CELLS_PER_COLUMN_BLOCK = 2**12
_MIN_COLUMNS_PER_BLOCK = 4
# A large grid has larger blocks of rows, so that transposing one moves long contiguous stretches.
_ROW_BLOCKS_PER_LARGE_GRID = 64
_CELLS_PER_LARGE_ROW_BLOCK = 2**16


def usable_ranks(shape: tuple[int, int]) -> int:
    """Returns how many ranks can share a grid. Each needs a row of the grid and a column of its spectrum."""
    nx, ny = shape
    return min(nx, _spectrum_length(ny))


def _spectrum_length(cells: int) -> int:
    """Returns the number of independent modes in the transform of a real line."""
    return cells // 2 + 1


def sample_multiplier(multiplier: Multiplier, shape: tuple[int, int], column_start: int, column_stop: int) -> Floats:
    """Returns a multiplier's values in a range of the spectrum's columns, indexed [column, mode along x].

    The values are divided by the number of cells, because the transforms are not normalised.
    """
    nx, ny = shape
    values = np.empty((column_stop - column_start, nx))
    modes_x = np.rint(np.fft.fftfreq(nx) * nx)[None, :]
    for start in range(column_start, column_stop, _COLUMNS_PER_SAMPLE):
        stop = min(start + _COLUMNS_PER_SAMPLE, column_stop)
        modes_y = np.arange(start, stop, dtype=float)[:, None]
        values[start - column_start : stop - column_start] = multiplier(modes_y, modes_x) / (nx * ny)
    return values


class _BatchedFft:
    """Unnormalised 1D transforms of a block of lines: `forward` from `values` to `spectrum`, and `backward`."""

    forward: Callable[[], object]
    backward: Callable[[], object]

    def __init__(self, line_count: int, length: int, is_real: bool, use_fftw: bool) -> None:
        self.line_count = line_count
        shape = (line_count, length)
        dtype = float if is_real else complex
        if use_fftw:
            spectrum_shape = (line_count, _spectrum_length(length)) if is_real else shape
            self.values = aligned_zeros(shape, dtype)
            self.spectrum = aligned_zeros(spectrum_shape, complex)
            self.forward = FftwPlan(self.values, self.spectrum, is_forward=True)
            self.backward = FftwPlan(self.spectrum, self.values, is_forward=False)
        else:
            from scipy import fft

            transform = fft.rfft if is_real else fft.fft
            inverse = fft.irfft if is_real else fft.ifft
            self.values = np.zeros(shape, dtype)
            self.spectrum = transform(self.values)
            self.forward = lambda: np.copyto(self.spectrum, transform(self.values))
            # With norm="forward", SciPy leaves the inverse transform unscaled, as FFTW does.
            self.backward = lambda: np.copyto(self.values, inverse(self.spectrum, length, norm="forward"))


class _ColumnPart(NamedTuple):
    """The part of this rank's columns that lies in one rank's rows."""

    rows: slice
    values: Spectrum  # It is indexed [column, row].


class BlockedConvolution:
    """Convolves a grid of `shape` with one or more kernels. A 1D grid is a single row.

    Attributes:
        edges: Rank r owns the rows from `edges[r]` up to `edges[r + 1]`.
    """

    def __init__(self, team: Team, shape: tuple[int, int]) -> None:
        nx, ny = shape
        column_count = _spectrum_length(ny)
        self._team = team
        self._shape = shape
        self.edges = team.block_edges(nx).tolist()
        self._multipliers: list[Floats] = []

        use_fftw = nx > 1 and has_fftw()
        rows_for_large_grid = min(nx // _ROW_BLOCKS_PER_LARGE_GRID, _CELLS_PER_LARGE_ROW_BLOCK // ny)
        rows_per_block = max(_MIN_ROWS_PER_BLOCK, _CELLS_PER_ROW_BLOCK // ny, rows_for_large_grid)
        columns_per_block = max(_MIN_COLUMNS_PER_BLOCK, _CELLS_PER_COLUMN_BLOCK // nx)
        self._row_fft = _BatchedFft(min(nx, rows_per_block), ny, is_real=True, use_fftw=use_fftw)
        self._column_fft = _BatchedFft(min(column_count, columns_per_block), nx, is_real=False, use_fftw=use_fftw)

        # The transforms of this rank's rows are indexed [column, row], so that each rank's columns are contiguous.
        row_start, row_stop = team.block(nx)
        self._row_spectra = np.zeros((column_count, row_stop - row_start), complex)
        row_parts = np.split(self._row_spectra, team.block_edges(column_count)[1:-1])

        # By rank, these hold this rank's rows of that rank's columns, and that rank's rows of this rank's columns.
        self._row_messages: dict[int, Spectrum] = {}
        self._column_messages: dict[int, Spectrum] = {}
        self._column_parts: list[_ColumnPart] = []
        self._column_start, self._column_stop = team.block(column_count)
        for rank in range(team.size):
            rows = slice(self.edges[rank], self.edges[rank + 1])
            if rank == team.rank:
                values = row_parts[rank]
            else:
                values = np.zeros((self._column_stop - self._column_start, rows.stop - rows.start), complex)
                self._row_messages[rank] = row_parts[rank]
                self._column_messages[rank] = values
            self._column_parts.append(_ColumnPart(rows, values))

    def set_multipliers(self, multipliers: Sequence[Multiplier]) -> None:
        self._multipliers = []  # The old arrays are freed before the new ones are made.
        for multiplier in multipliers:
            self._multipliers.append(sample_multiplier(multiplier, self._shape, self._column_start, self._column_stop))

    def __call__(self, values: Floats, outs: Sequence[Floats], offsets: Sequence[float], lap: Lap) -> None:
        """Writes this rank's rows of each convolution, plus its offset, to the matching one of `outs`.

        This is collective.
        """
        is_1d = self._shape[0] == 1
        for multiplier, out, offset in zip(self._multipliers, outs, offsets, strict=True):
            if is_1d:
                self._convolve_1d(values, multiplier, offset, out)
            else:
                self._transform_rows(values)
                self._transpose(self._row_messages, self._column_messages, lap)
                self._filter_columns(multiplier)
                self._transpose(self._column_messages, self._row_messages, lap)
                self._transform_rows_back(offset, out)
            lap("transform")

    def close(self) -> None:
        """Does nothing, because this class, unlike `PfftConvolution`, has no communicator of its own."""

    def _convolve_1d(self, values: Floats, multiplier: Floats, offset: float, out: Floats) -> None:
        fft = self._row_fft
        fft.values[...] = values
        fft.forward()
        fft.spectrum *= multiplier.T
        fft.backward()
        np.add(fft.values, offset, out=out)

    def _transform_rows(self, values: Floats) -> None:
        fft = self._row_fft
        for start in range(0, len(values), fft.line_count):
            count = min(fft.line_count, len(values) - start)
            fft.values[:count] = values[start : start + count]
            fft.values[count:] = 0.0
            fft.forward()
            _rows_to_columns(fft.spectrum[:count], self._row_spectra, start)

    def _transform_rows_back(self, offset: float, out: Floats) -> None:
        fft = self._row_fft
        for start in range(0, len(out), fft.line_count):
            count = min(fft.line_count, len(out) - start)
            _columns_to_rows(self._row_spectra, start, fft.spectrum[:count])
            fft.spectrum[count:] = 0.0
            fft.backward()
            np.add(fft.values[:count], offset, out=out[start : start + count])

    def _transpose(self, outgoing: dict[int, Spectrum], incoming: dict[int, Spectrum], lap: Lap) -> None:
        if outgoing:
            lap("transform")
            self._team.exchange(outgoing, incoming)
            lap("transpose")

    def _filter_columns(self, multiplier: Floats) -> None:
        """Transforms this rank's columns along x, multiplies them and transforms them back, in place."""
        fft = self._column_fft
        for start in range(0, len(multiplier), fft.line_count):
            count = min(fft.line_count, len(multiplier) - start)
            columns = slice(start, start + count)
            for part in self._column_parts:
                fft.values[:count, part.rows] = part.values[columns]
            fft.values[count:] = 0.0
            fft.forward()
            scale_complex(fft.spectrum.view(float).reshape(-1), multiplier[columns].reshape(-1))
            fft.backward()
            for part in self._column_parts:
                part.values[columns] = fft.values[:count, part.rows]


@kernel
def scale_complex(interleaved: Floats, factors: Floats) -> None:
    """Multiplies complex numbers, given as alternating real and imaginary parts, by real factors."""
    for n in range(len(factors)):
        interleaved[2 * n] *= factors[n]
        interleaved[2 * n + 1] *= factors[n]


@kernel
def _rows_to_columns(rows: Spectrum, columns: Spectrum, first_row: int) -> None:
    for k in range(len(columns)):
        column = columns[k, first_row:]
        for i in range(len(rows)):
            column[i] = rows[i, k]


@kernel
def _columns_to_rows(columns: Spectrum, first_row: int, rows: Spectrum) -> None:
    for k in range(len(columns)):
        column = columns[k, first_row:]
        for i in range(len(rows)):
            rows[i, k] = column[i]
