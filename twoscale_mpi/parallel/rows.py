"""A periodic grid whose rows are shared out in slabs."""

import bisect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.sums import LIMBS, from_limbs, to_limbs
from twoscale_mpi.parallel.team import Team


class _Run(NamedTuple):
    """Some rows of a halo, as slices of the owner's array and of the receiver's."""

    owner: int
    source: slice
    target: slice


class RowSlab:
    """This rank's rows, in arrays with `halo` more on each side. A slab may be thinner than that, or empty.

    Rank r owns the rows from `edges[r]` to `edges[r + 1]`; by default its `Team.block`.
    """

    def __init__(self, team: Team, shape: tuple[int, int], halo: int, edges: Sequence[int] | None = None) -> None:
        self.team, self.shape, self.halo = team, shape, halo
        self.edges: Sequence[int] = team.block_edges(shape[0]).tolist() if edges is None else edges
        self.start, self.stop = int(self.edges[team.rank]), int(self.edges[team.rank + 1])
        self.own = slice(halo, halo + self.stop - self.start)
        mine = list(self._runs(team.rank))
        self._copies = [run for run in mine if run.owner == team.rank]
        # By neighbour: the rows that come from it, and those that go to it, in the same order on both sides.
        self._incoming: dict[int, list[slice]] = {}
        self._outgoing: dict[int, list[slice]] = {}
        for run in (run for run in mine if run.owner != team.rank):
            self._incoming.setdefault(run.owner, []).append(run.target)
        for rank in (rank for rank in range(team.size) if rank != team.rank):
            if rows := [run.source for run in self._runs(rank) if run.owner == team.rank]:
                self._outgoing[rank] = rows

    def _runs(self, rank: int) -> Iterator[_Run]:
        start, stop = self.edges[rank : rank + 2]
        for row, end in ((start - self.halo, start), (stop, stop + self.halo)):
            while row < end:
                wrapped = row % self.shape[0]
                owner = bisect.bisect_right(self.edges, wrapped) - 1
                size = min(end - row, self.edges[owner + 1] - wrapped)
                source, target = wrapped - self.edges[owner] + self.halo, row - start + self.halo
                yield _Run(owner, slice(source, source + size), slice(target, target + size))
                row += size

    def new_array(self, dtype: DTypeLike = float) -> NDArray[Any]:
        return np.zeros((self.own.stop + self.halo, self.shape[1]), dtype)

    def fill_halos(self, *arrays: NDArray[Any]) -> None:
        """Collective. Each neighbour gets one message."""
        for array in arrays:
            for _, source, target in self._copies:
                array[target] = array[source]
        if not (self._incoming or self._outgoing):
            return
        targets = {rank: [array[rows] for array in arrays for rows in runs] for rank, runs in self._incoming.items()}
        inboxes = {
            rank: np.empty((sum(map(len, parts)), self.shape[1]), arrays[0].dtype) for rank, parts in targets.items()
        }
        outboxes = {
            rank: np.concatenate([array[rows] for array in arrays for rows in runs])
            for rank, runs in self._outgoing.items()
        }
        self.team.exchange(outboxes, inboxes)
        for rank, parts in targets.items():
            start = 0
            for part in parts:
                part[...] = inboxes[rank][start : start + len(part)]
                start += len(part)

    def sum(self, by_row: Floats) -> Floats:
        """Collective. The sum of each column over every rank's rows, with the same bits on any number of ranks."""
        limbs, sums = np.zeros((by_row.shape[1], LIMBS), np.int64), np.empty(by_row.shape[1])
        to_limbs(by_row, limbs)
        from_limbs(self.team.sum(limbs) if self.team.size > 1 else limbs, sums)
        return sums
