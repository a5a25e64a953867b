"""Periodic convolution by mpi4py-fft's parallel FFT, `PFFT`, whose transposes are MPI's own collective calls.

The grid is transformed once. For each kernel, the spectrum is then multiplied by the kernel's transform, which is
called its *multiplier*, and transformed back.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team, load_mpi
from twoscale_mpi.parallel.transforms import Lap, Multiplier, Spectrum, sample_multiplier, scale_complex


class PfftConvolution:
    """Convolves a grid of `shape` with one or more kernels. It has the interface of `BlockedConvolution`.

    A 1D grid is a single row, which the library treats as a 2D grid.

    Attributes:
        edges: Rank r owns the rows from `edges[r]` up to `edges[r + 1]`.
    """

    def __init__(self, team: Team, shape: tuple[int, int]) -> None:
        load_mpi()  # Otherwise the imports below would start MPI without this package's settings.
        from mpi4py_fft import PFFT
        from mpi4py_fft.pencil import Subcomm

        self._team = team
        self._shape = shape
        # [0, 1] divides x among all ranks and leaves y whole. With `reorder`, MPI could renumber the ranks, and the
        # slabs would then not follow the team's order.
        slabs = Subcomm(team.comm, [0, 1], reorder=False)
        # Plans that were chosen by timing would change the bits from run to run.
        self._pfft = PFFT(slabs, shape, dtype=float, collapse=True, planner_effort="FFTW_ESTIMATE")
        # The argument of `local_slice` says whether it describes the spectrum or the grid.
        own_rows, _ = self._pfft.local_slice(False)
        _, self._own_columns = self._pfft.local_slice(True)
        self.edges = [*team.gather(int(own_rows.start)), shape[0]]
        self._multipliers: list[Floats] = []
        self._spectrum_copy: Spectrum | None = None

    def set_multipliers(self, multipliers: Sequence[Multiplier]) -> None:
        start, stop = self._own_columns.start, self._own_columns.stop
        self._multipliers = []  # The old arrays are freed before the new ones are made.
        for multiplier in multipliers:
            self._multipliers.append(np.ascontiguousarray(sample_multiplier(multiplier, self._shape, start, stop).T))
        # The backward transform destroys the spectrum, so a second multiplier needs a copy of it.
        self._spectrum_copy = np.empty_like(self._pfft.forward.output_array) if len(multipliers) > 1 else None

    def __call__(self, values: Floats, outs: Sequence[Floats], offsets: Sequence[float], lap: Lap) -> None:
        """Writes this rank's rows of each convolution, plus its offset, to the matching one of `outs`.

        This is collective.
        """
        # The library's own array is both the forward transform's output and the backward transform's input.
        library_array = self._run(self._pfft.forward, values)
        if self._spectrum_copy is not None:
            np.copyto(self._spectrum_copy, library_array)
        for n, (multiplier, out, offset) in enumerate(zip(self._multipliers, outs, offsets, strict=True)):
            if n > 0:
                library_array[...] = self._spectrum_copy
            scale_complex(library_array.view(float).reshape(-1), multiplier.reshape(-1))
            np.add(self._run(self._pfft.backward), offset, out=out)
        lap("transform")

    def _run(self, transform: Any, values: Floats | None = None) -> Any:
        """Runs an unnormalised transform, by default of the library's own array, and counts the bytes that it sends."""
        team = self._team
        bytes_sent = self._pfft.forward.output_array.nbytes * (team.size - 1) // team.size
        team.count_collective(bytes_sent)
        return transform(values, normalize=False)

    def close(self) -> None:
        """Frees the library's communicators, of which MPI has only a limited number. This is collective."""
        self._pfft.destroy()
