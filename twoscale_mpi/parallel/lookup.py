"""Fetches entries of a distributed vector by their keys, as the halo exchange of a sparse graph does."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Ids
from twoscale_mpi.parallel.team import Team


class Lookup:
    """A fixed pattern of requests. Making it is collective, but using it involves only the ranks that share entries."""

    def __init__(self, team: Team, held_keys: Ids, wanted_keys: Ids, holders: Ids) -> None:
        """Takes the keys of this rank's entries, the keys that it wants, and the rank that holds each of those.

        All three must be in ascending order.
        """
        self._team = team
        counts = np.bincount(holders, minlength=team.size)
        requested = np.searchsorted(held_keys, team.all_to_all(wanted_keys, counts))
        request_counts = team.all_to_all(counts, np.ones(team.size, int))
        self._to_send = {
            rank: _as_slice_if_possible(indices)
            for rank, indices in enumerate(np.split(requested, np.cumsum(request_counts)[:-1]))
            if len(indices)
        }
        stops = np.cumsum(counts).tolist()
        self._to_receive = {
            rank: slice(stop - count, stop)
            for rank, (count, stop) in enumerate(zip(counts, stops, strict=True))
            if count
        }
        self.size = len(wanted_keys)

    def fetch(self, held_values: NDArray[Any], out: NDArray[Any], skips_own: bool = False) -> None:
        """Fills `out` with the wanted entries. With `skips_own`, this rank's own are taken to be there already."""
        outgoing = {rank: held_values[indices] for rank, indices in self._to_send.items()}
        incoming = {rank: out[places] for rank, places in self._to_receive.items()}
        if skips_own:
            outgoing.pop(self._team.rank, None)
            incoming.pop(self._team.rank, None)
        if outgoing or incoming:
            self._team.exchange(outgoing, incoming)


def _as_slice_if_possible(ascending_indices: Ids) -> Ids | slice:
    """Returns consecutive indices as a slice, which selects without a copy."""
    first, last = int(ascending_indices[0]), int(ascending_indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(ascending_indices) else ascending_indices
