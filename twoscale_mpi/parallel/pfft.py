"""Periodic convolution through mpi4py-fft's distributed transform, whose transposes are MPI's own collectives."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team, load_mpi
from twoscale_mpi.parallel.transforms import Multiplier, sampled


class PfftConvolution:
    """As `BlockedConvolution`. A 1D grid is a single row, which the library takes for a plane."""

    def __init__(self, team: Team, shape: tuple[int, int]) -> None:
        load_mpi()  # first, to start it as this package does
        from mpi4py_fft import PFFT
        from mpi4py_fft.pencil import Subcomm

        self._team, self._shape = team, shape
        # Left to itself, the library lets MPI renumber the ranks, and the slabs would then not follow their order.
        slabs = Subcomm(team.comm, [0, 1], reorder=False)
        # ESTIMATE, since timing the plans would change the bits from run to run.
        self._pfft = PFFT(slabs, shape, dtype=float, collapse=True, planner_effort="FFTW_ESTIMATE")
        self.edges = [*team.gather(int(self._pfft.local_slice(False)[0].start)), shape[0]]
        self._multipliers: list[Floats] = []
        self._spectrum: Any = None

    def set_multipliers(self, multipliers: Sequence[Multiplier]) -> None:
        columns = self._pfft.local_slice(True)[1]
        self._multipliers = []
        for multiplier in multipliers:
            self._multipliers.append(
                np.ascontiguousarray(sampled(multiplier, self._shape, columns.start, columns.stop).T)
            )
        # The backward transform destroys its input, which is the forward one's output.
        self._spectrum = np.empty_like(self._pfft.forward.output_array) if len(multipliers) > 1 else None

    def __call__(
        self, field: Floats, outs: Sequence[Floats], offsets: Sequence[float], lap: Callable[[str], None]
    ) -> None:
        waves = spectrum = self._counted(self._pfft.forward, field)
        if self._spectrum is not None:
            np.copyto(spectrum := self._spectrum, waves)
        for multiplier, out, offset in zip(self._multipliers, outs, offsets, strict=True):
            np.multiply(spectrum, multiplier, out=waves)
            np.add(self._counted(self._pfft.backward, None), offset, out=out)
        lap("transform")

    def _counted(self, transform: Any, values: Floats | None) -> Any:
        team = self._team
        team.count_collective(self._pfft.forward.output_array.nbytes * (team.size - 1) // team.size)
        return transform(values, normalize=False)

    def close(self) -> None:
        """Collective. Communicators run out."""
        self._pfft.destroy()
