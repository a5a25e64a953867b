"""The grids that measurements use: how large they may be, and their transforms over slabs."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.memory import node_shortfall
from twoscale_mpi.parallel.team import Team

_CELLS_FOR_ANY_FRAME, _CELLS_PER_PARTICLE = 2**26, 16
_BYTES_NOT_WORTH_A_CHECK = 2**30


def affordable_cells(particles: int) -> int:
    """Only a box that is very large and all but empty needs more."""
    return max(_CELLS_FOR_ANY_FRAME, _CELLS_PER_PARTICLE * particles)


def check_memory(size: float, team: Team) -> None:
    """Collective. `size` is what all ranks need together, in bytes."""
    if size > _BYTES_NOT_WORTH_A_CHECK and (shortfall := node_shortfall(int(size / team.size), team)):
        raise InputError(f"measuring this frame {shortfall}. Use the command, under mpirun or srun, on more nodes.")


def along_rows(chunks: Iterable[Floats], rows: int, waves: int) -> NDArray[Any]:
    """The first waves of each of these rows, as [wave, row]."""
    spectrum, done = np.empty((waves, rows), complex), 0
    for chunk in chunks:
        for block in np.array_split(chunk, max(chunk.size >> 17, 1)):
            spectrum[:, done : done + len(block)] = np.fft.rfft(block)[:, :waves].T
            done += len(block)
    return spectrum


def transposed(team: Team, matrix: NDArray[Any], edges: Sequence[int]) -> NDArray[Any]:
    """Collective. From every row of a rank's columns, which `edges` gives, to every column of its block of rows."""
    if team.size == 1:
        return matrix
    outgoing = np.split(np.ascontiguousarray(matrix), team.block_edges(len(matrix))[1:-1])
    incoming = [np.empty((len(outgoing[team.rank]), b - a), matrix.dtype) for a, b in itertools.pairwise(edges)]
    team.exchange(dict(enumerate(outgoing)), dict(enumerate(incoming)))
    return np.concatenate(incoming, axis=1)
