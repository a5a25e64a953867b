"""Sending each row to any rank: for starting, rebalancing and output, not for every step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.parallel.team import Team


class Route:
    """A destination for each row, used for one column after another so that memory stays low."""

    def __init__(self, team: Team, destinations: NDArray[np.intp]) -> None:
        self._team = team
        self._counts = np.bincount(destinations, minlength=team.size)
        # NumPy sorts 16-bit keys by radix, in linear time.
        keys = destinations.astype(np.uint16) if team.size <= 2**16 else destinations
        self._order = np.argsort(keys, kind="stable") if team.size > 1 else None

    def send(self, column: NDArray[Any]) -> NDArray[Any]:
        """The rows that this rank receives, in the same order for every column. Collective."""
        if self._order is None:
            return column
        return self._team.all_to_all(column.take(self._order, axis=0), self._counts)
