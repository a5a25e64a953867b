"""Messages of unknown length between neighbours, received into a buffer that is kept.

A long message travels in pieces. The first piece that is not full, which may be empty, is its last.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel import team as team_module
from twoscale_mpi.parallel.team import Team, load_mpi

_TAG = 100


class Mailbox:
    def __init__(self, team: Team) -> None:
        self.inbox = np.empty(0)
        self._team = team
        self._full_piece = team_module.LONGEST_MESSAGE // np.dtype(float).itemsize
        self._status: Any = load_mpi().Status() if team.size > 1 else None
        self._sends: list[Any] = []

    def swap(self, messages: dict[int, Floats]) -> list[Floats]:
        """Sends one message to each rank named and gets one from each, valid until the next come."""
        others = [rank for rank in messages if rank != self._team.rank]
        for rank in others:
            self.post(rank, messages[rank])
        ends = self.collect(others)
        self.settle()
        received = messages | {rank: self.inbox[ends[n] : ends[n + 1]] for n, rank in enumerate(others)}
        return list(received.values())

    def post(self, rank: int, message: Floats) -> None:
        """The first part of a swap, with another rank. The message is not to be touched before `settle`, its last."""
        team = self._team
        for start in range(0, len(message) + 1, self._full_piece):
            self._sends.append(team.comm.Isend(message[start : start + self._full_piece], rank, _TAG))
        team.bytes_sent += message.nbytes
        team.messages_sent += 1

    def collect(self, ranks: Iterable[int]) -> list[int]:
        """Puts a message from each into `inbox`. Gives 0, and where each ends."""
        ends, stop = [0], 0
        for rank in ranks:
            start = stop - self._full_piece
            while stop - start == self._full_piece:
                start, stop = stop, self._receive_piece(rank, stop)
            ends.append(stop)
        return ends

    def settle(self) -> None:
        self._team.wait(self._sends)
        self._sends = []

    def _receive_piece(self, rank: int, start: int) -> int:
        comm = self._team.comm
        comm.Probe(rank, _TAG, self._status)
        stop: int = start + self._status.Get_count() // 8
        if stop > len(self.inbox):
            earlier, self.inbox = self.inbox[:start], np.empty(stop + stop // 4)
            self.inbox[:start] = earlier
        comm.Recv(self.inbox[start:stop], rank, _TAG)
        return stop
