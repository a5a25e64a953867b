"""Migration and halos.

After a move, a rank sends each neighbour one message: the particles that are now in the neighbour's slab,
and as ghosts those that are within reach of it. The old owner sends both, so no second round is needed,
and it addresses itself too, for particles that have only just left. A Verlet list's halo rides in the same message.
"""

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats, Indices
from twoscale_mpi.numerics.jit import helper, kernel, signed, unsigned
from twoscale_mpi.parallel.mailbox import Mailbox
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.particles.swarm import STATE, Swarm

Columns = tuple[Floats, Floats, NDArray[np.int64], NDArray[np.int32], NDArray[np.int32]]
# A message is the number of migrants, their STATE, and the ghosts' x and y. All fit a float64 exactly.
_MIGRANT, _GHOST = len(STATE), 2


def send_to_owners(swarm: Swarm, slabs: Slabs) -> None:
    """Migration over any distance, between all ranks."""
    if slabs.team.size > 1:
        swarm.send(Route(slabs.team, slabs.owners(swarm.owned("x"))))


class Exchange:
    """For particles that are at most `stray` outside their slab, and halos of width `reach`."""

    def __init__(self, slabs: Slabs, reach: float, stray: float) -> None:
        self.stray = stray
        self._reach, self._length = reach, float(slabs.edges[-1])
        self._ranks = [*slabs.within((reach + stray) * 1.001), slabs.team.rank]
        self._bounds = np.array([slabs.of(rank) for rank in self._ranks])
        self._mailbox = Mailbox(slabs.team)
        self._border, self._outbox = np.empty(0, np.uint32), np.empty(0)
        self._ends = np.zeros(len(self._ranks) + 1, np.int64)

    def start(self, swarm: Swarm, riders: dict[int, Floats]) -> None:
        """Sends the messages, each behind its rider. Other work can be done before `finish`."""
        self.settle()
        self._sent = self._pack(swarm)
        for rank, rider in riders.items():
            self._sent[rank] = np.concatenate([rider, self._sent[rank]])
        self._mailbox.post(self._sent)

    def settle(self) -> None:
        """Waits until the last messages have been taken. Putting that off lets a rank run a little ahead."""
        self._mailbox.settle()

    def finish(self, swarm: Swarm, rider_sizes: dict[int, int]) -> dict[int, Floats]:
        """Takes in the migrants and ghosts, and gives the riders that have come."""
        ghosts, riders = [], {}
        for rank, message in zip(self._ranks, self._mailbox.collect(self._sent), strict=True):
            if size := rider_sizes.get(rank):
                riders[rank], message = message[:size], message[size:]
            split = 1 + _MIGRANT * int(message[0])
            if split > 1:
                swarm.append(dict(zip(STATE, message[1:split].reshape(-1, _MIGRANT).T, strict=True)))
            ghosts.append(message[split:])
        swarm.ghosts = sum(map(len, ghosts)) // _GHOST
        swarm.reserve(swarm.size + swarm.ghosts)
        stop = swarm.size
        for pairs in ghosts:
            start, stop = stop, stop + len(pairs) // _GHOST
            swarm.x[start:stop], swarm.y[start:stop] = pairs[0::2], pairs[1::2]
        return riders

    def _pack(self, swarm: Swarm) -> dict[int, Floats]:
        if len(self._border) <= swarm.size:
            self._border = np.empty(len(swarm.x) + 1, np.uint32)
        found = _find_border(swarm.x[: swarm.size], self._bounds, self._reach, self._border)
        most = found * (_MIGRANT + _GHOST * len(self._ranks)) + len(self._ranks)
        if len(self._outbox) < most:
            self._outbox = np.empty(most + most // 4)
        columns = swarm.x, swarm.y, swarm.ids, swarm.image_x, swarm.image_y
        border = self._border[:found]
        _write_messages(columns, border, self._bounds, self._reach, self._length, self._outbox, self._ends)
        swarm.size = _remove_leavers(columns, swarm.size, border, self._bounds)
        ends = self._ends.tolist()
        return {rank: self._outbox[ends[n] : ends[n + 1]] for n, rank in enumerate(self._ranks)}


@helper
def _within_reach(x: float, low: float, high: float, reach: float, length: float) -> bool:
    return low - reach <= x <= high + reach or x + length <= high + reach or x - length >= low - reach


@kernel
def find_near(x: Floats, low: float, high: float, reach: float, length: float, found: Indices) -> int:
    """Lists the particles within reach of a slab."""
    count = 0
    for i in range(len(x)):
        if _within_reach(x[i], low, high, reach, length):
            found[count] = i
            count += 1
    return count


@kernel
def _find_border(x: Floats, bounds: Floats, reach: float, border: Indices) -> int:
    """Lists the particles that another rank may need. The last of `bounds` is this rank's slab."""
    low, high = bounds[-1, 0] + reach, bounds[-1, 1] - reach
    count = unsigned(0)
    for i in range(len(x)):
        border[count] = i
        count += unsigned((x[i] <= low) | (x[i] >= high))
    return signed(count)


@kernel
def _write_messages(
    columns: Columns,
    border: Indices,
    bounds: Floats,
    reach: float,
    length: float,
    outbox: Floats,
    ends: NDArray[np.int64],
) -> None:
    x, y, ids, image_x, image_y = columns
    for n in range(len(bounds)):
        low, high = bounds[n, 0], bounds[n, 1]
        at = ends[n] + 1
        if n < len(bounds) - 1:
            for i in border:
                if low <= x[i] < high:
                    outbox[at], outbox[at + 1], outbox[at + 2] = x[i], y[i], ids[i]
                    outbox[at + 3], outbox[at + 4] = image_x[i], image_y[i]
                    at += _MIGRANT
        outbox[ends[n]] = (at - ends[n]) // _MIGRANT
        for i in border:
            if not low <= x[i] < high and _within_reach(x[i], low, high, reach, length):
                outbox[at], outbox[at + 1] = x[i], y[i]
                at += _GHOST
        ends[n + 1] = at


@kernel
def _remove_leavers(columns: Columns, size: int, border: Indices, bounds: Floats) -> int:
    x, y, ids, image_x, image_y = columns
    # From the back, so that the row which fills a hole is one that stays.
    for i in border[::-1]:
        if not bounds[-1, 0] <= x[i] < bounds[-1, 1]:
            size -= 1
            x[i], y[i], ids[i] = x[size], y[size], ids[size]
            image_x[i], image_y[i] = image_x[size], image_y[size]
    return size
