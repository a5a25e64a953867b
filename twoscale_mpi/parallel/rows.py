"""Halo exchange for a periodic grid whose rows are divided into `Slabs`.

A rank keeps its rows in a local array, between two halos: copies of the rows just before and just after its slab,
which a stencil reads. A slab may be thinner than a halo, or empty, so one halo can come from several ranks.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.sums import LIMBS, add_to_superaccumulators, round_superaccumulators
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.parallel.team import Team


class _HaloPiece(NamedTuple):
    """Consecutive rows of a halo that have one owner."""

    owner: int
    source: slice  # These are the rows in the owner's local array.
    target: slice  # These are the rows in the receiver's local array.


class RowSlab:
    """The layout of one rank's local arrays, and the exchange that fills their halos.

    Attributes:
        shape: The shape of the whole grid.
        halo: The number of rows in each of the two halos.
        edges: Rank r owns the rows from `edges[r]` up to `edges[r + 1]`. By default the rows are divided evenly.
        start, stop: The range of this rank's rows in the whole grid.
        own: The same rows, as a slice of a local array.
    """

    def __init__(self, team: Team, shape: tuple[int, int], halo: int, edges: Sequence[int] | None = None) -> None:
        self.team = team
        self.shape = shape
        self.halo = halo
        self.slabs = Slabs.even_blocks(team, shape[0]) if edges is None else Slabs(team, np.array(edges))
        self.edges: list[int] = self.slabs.edges.tolist()
        self.start: int = self.edges[team.rank]
        self.stop: int = self.edges[team.rank + 1]
        self.own = slice(halo, halo + self.stop - self.start)
        self._plan_exchange()

    def _plan_exchange(self) -> None:
        """Lists the rows to copy, to receive and to send. A sender and its receiver list them in the same order."""
        own_rank = self.team.rank
        self._local_pieces: list[_HaloPiece] = []
        self._rows_to_receive: list[tuple[int, slice]] = []
        self._rows_to_send: list[tuple[int, slice]] = []
        for piece in self._halo_pieces(own_rank):
            if piece.owner == own_rank:
                self._local_pieces.append(piece)
            else:
                self._rows_to_receive.append((piece.owner, piece.target))
        for neighbour in self.slabs.ranks_within(self.halo):
            for piece in self._halo_pieces(neighbour):
                if piece.owner == own_rank:
                    self._rows_to_send.append((neighbour, piece.source))

    def _halo_pieces(self, rank: int) -> Iterator[_HaloPiece]:
        """Yields the pieces that make up the two halos of a rank."""
        start, stop = self.slabs.interval_of(rank)
        for row, halo_stop in ((start - self.halo, start), (stop, stop + self.halo)):
            while row < halo_stop:
                wrapped_row = row % self.shape[0]
                owner = int(self.slabs.owners(wrapped_row))
                owner_start, owner_stop = self.slabs.interval_of(owner)
                size = min(halo_stop - row, owner_stop - wrapped_row)
                source = wrapped_row - owner_start + self.halo
                target = row - start + self.halo
                yield _HaloPiece(owner, slice(source, source + size), slice(target, target + size))
                row += size

    def new_array(self, dtype: DTypeLike = float) -> NDArray[Any]:
        """Returns a local array of zeros, with room for both halos."""
        return np.zeros((self.own.stop + self.halo, self.shape[1]), dtype)

    def fill_halos(self, *arrays: NDArray[Any]) -> None:
        """Fills the halos of local arrays. This is collective."""
        for array in arrays:
            for piece in self._local_pieces:
                array[piece.target] = array[piece.source]
        if self._rows_to_receive or self._rows_to_send:
            # Whole rows are contiguous, so they travel straight from one array to the other.
            sends = [(rank, array[rows]) for array in arrays for rank, rows in self._rows_to_send]
            receives = [(rank, array[rows]) for array in arrays for rank, rows in self._rows_to_receive]
            self.team.wait(self.team.start_exchange(sends, receives))

    def sum(self, by_row: Floats) -> Floats:
        """Returns each column's sum over the rows of all ranks. This is collective.

        The terms are added as long integers, so the result has the same bits on any number of ranks.
        """
        columns = by_row.shape[1]
        limbs = np.zeros((columns, LIMBS), np.int64)
        add_to_superaccumulators(by_row, limbs)
        if self.team.size > 1:
            limbs = self.team.sum(limbs)
        sums = np.empty(columns)
        round_superaccumulators(limbs, sums)
        return sums
