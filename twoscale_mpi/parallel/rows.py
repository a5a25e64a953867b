"""A periodic grid whose rows are shared out in slabs."""

from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team


class RowSlab:
    """This rank's rows, in arrays with `halo` more on each side. Every rank has at least `halo` rows."""

    def __init__(self, team: Team, shape: tuple[int, int], deepest_halo: int) -> None:
        self.team, self.shape = team, shape
        self.start, self.stop = team.block(shape[0])
        self.halo = min(deepest_halo, shape[0] // team.size)
        self.own = slice(self.halo, self.halo + self.stop - self.start)

    def new_array(self) -> Floats:
        return np.zeros((self.own.stop + self.halo, self.shape[1]))

    def fill_halos(self, *arrays: Floats) -> None:
        """Collective."""
        team, depth, end = self.team, self.halo, self.own.stop
        if team.size == 1:
            for array in arrays:
                array[:depth], array[end:] = array[end - depth : end], array[depth : 2 * depth]
            return
        below, above = (team.rank - 1) % team.size, (team.rank + 1) % team.size
        requests: list[Any] = []
        for n, array in enumerate(arrays):
            requests += team.start_exchange({above: array[end - depth : end]}, {below: array[:depth]}, 2 * n)
            requests += team.start_exchange({below: array[depth : 2 * depth]}, {above: array[end:]}, 2 * n + 1)
        team.wait(requests)

    def by_row(self, values: Floats) -> Floats:
        """Every rank's values, one line for each row. Sums over them do not depend on the rank count."""
        if self.team.size == 1:
            return values
        everyone = np.zeros((self.shape[0], *values.shape[1:]))
        everyone[self.start : self.stop] = values
        return self.team.sum(everyone)
