"""A Verlet list of one rank's slow particles, whose counts are updated instead of recounted. See `references`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Singles
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.particles.counting import references as kernels
from twoscale_mpi.particles.counting.grid import GridBuilder, GridLayout
from twoscale_mpi.particles.counting.pairs import Pairs, banish, unchecked, update_pairs
from twoscale_mpi.particles.counting.references import References
from twoscale_mpi.particles.exchange import find_near
from twoscale_mpi.particles.swarm import Swarm


class VerletList:
    """Slow particles stay with their rank and keep their rows, so their halo is a fixed list."""

    def __init__(
        self,
        slow: Swarm,
        skin: Singles,
        longest_skin: float,
        radii: tuple[float, float],
        layout: GridLayout,
        slabs: Slabs,
        reach: float,
    ) -> None:
        """Collective. `reach` is the width of the layout's halo: at least R_l and two of the longest skin."""
        self.swarm = slow
        self._team = slabs.team
        self._plan_halo(slabs, reach)
        self._team.wait(self._start_halo())
        skin = np.concatenate([skin, np.empty(slow.ghosts, np.float32)])
        self._team.wait(self._send_to_ghosts(skin, tag=2))

        x, y = slow.with_ghosts()
        builder = GridBuilder(layout)
        grid = builder.build(x, y)
        entry_skin = np.zeros(len(grid.members), np.float32)
        scratch = np.empty(3 * (len(grid.members) // 8 + layout.rows + 1), np.int64)
        self._references = References(grid, radii, longest_skin, entry_skin, x.copy(), y.copy(), skin, scratch)
        self._entry_of = np.empty(slow.size, np.uint32)
        kernels.index_entries(self._references, builder.entries, self._entry_of)
        # Neighbours among the slow, kept from step to step; and those plus the free ones, made anew.
        self._among_slow = np.zeros((2, len(grid.members)), np.int32)
        self._tally = np.empty_like(self._among_slow)
        self._pairs = self._list_pairs()
        self._box, self._fractions = (layout.Lx, layout.Ly), np.zeros(len(x), np.uint64)
        self._strays = np.empty(len(x) + 1, np.uint32)

    def share_positions(self) -> None:
        self._team.wait(self._start_halo())

    def release_strays(self, free: Swarm) -> None:
        """Moves the particles that are past their skin to `free`. A ghost's owner does the same sums."""
        slow = self.swarm
        count = kernels.release(self._references, *slow.with_ghosts(), self._among_slow, self._strays)
        if count:
            strays = self._strays[:count]
            free.append(slow.rows(strays[strays < slow.size] if slow.ghosts else strays))
            banish(strays, self._references.x, self._references.y, self._box, self._fractions)
            slow.x[strays] = np.nan

    def count(self, free: Swarm) -> None:
        """Sets the counts of the slow particles, and adds them to the counts of the free ones."""
        slow = self.swarm
        x, y = slow.with_ghosts()
        update_pairs(
            self._pairs,
            self._references.radii,
            self._box,
            x,
            y,
            self._fractions,
            self._entry_of,
            self._among_slow,
        )
        self._tally[...] = self._among_slow
        free_counts = free.owned("n_short"), free.owned("n_long")
        kernels.meet_free(self._references, x, y, self._tally, *free.with_ghosts(), *free_counts)
        kernels.read_tally(self._tally, self._entry_of, x, slow.n_short, slow.n_long)

    def is_live(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.swarm.owned("x"))

    def _plan_halo(self, slabs: Slabs, reach: float) -> None:
        slow, found = self.swarm, np.empty(self.swarm.size, np.uint32)
        self._wanted = {
            rank: found[: find_near(slow.owned("x"), *slabs.of(rank), reach, float(slabs.edges[-1]), found)].copy()
            for rank in slabs.within(reach * 1.001)
        }
        sizes = {rank: np.zeros(1, np.int64) for rank in self._wanted}
        self._team.exchange({rank: np.array([len(rows)]) for rank, rows in self._wanted.items()}, sizes)
        stops = (slow.size + np.cumsum([0, *(size[0] for size in sizes.values())])).tolist()
        self._ghost_rows = {rank: slice(stops[n], stops[n + 1]) for n, rank in enumerate(sizes)}
        self._outboxes: dict[tuple[int, int], NDArray[Any]] = {}
        slow.reserve(stops[-1])
        slow.ghosts = stops[-1] - slow.size

    def _start_halo(self) -> list[Any]:
        return self._send_to_ghosts(self.swarm.x, tag=0) + self._send_to_ghosts(self.swarm.y, tag=1)

    def _send_to_ghosts(self, column: NDArray[Any], tag: int) -> list[Any]:
        outgoing = {}
        for rank, rows in self._wanted.items():
            outbox = column.take(rows, out=self._outboxes.get((rank, tag)), mode="clip")
            outgoing[rank] = self._outboxes[rank, tag] = outbox
        incoming = {rank: column[rows] for rank, rows in self._ghost_rows.items()}
        return self._team.start_exchange(outgoing, incoming, tag)

    def _list_pairs(self) -> tuple[Pairs, Pairs]:
        sizes, done, room = np.zeros(2, np.int64), 0, 4 * self.swarm.size + 256
        lists = [np.zeros((2, 0), np.uint32)] * 2
        while done < self.swarm.size:
            for radius, size in enumerate(sizes):
                listed, lists[radius] = lists[radius], np.zeros((2, room), np.uint32)
                lists[radius][:, :size] = listed[:, :size]
            unfinished = unchecked(lists[0], 0), unchecked(lists[1], 0)
            done = kernels.list_pairs(self._references, self._entry_of, done, self._among_slow, unfinished, sizes)
            room *= 2
        return unchecked(lists[0], sizes[0]), unchecked(lists[1], sizes[1])
