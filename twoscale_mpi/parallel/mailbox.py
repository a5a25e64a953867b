"""Messages of unknown length between neighbours, received into buffers that are kept.

A long message travels in pieces. The first piece that is not full, which may be empty, is its last.
"""

from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel import team as team_module
from twoscale_mpi.parallel.team import Team, load_mpi

_TAG = 100


class Mailbox:
    def __init__(self, team: Team) -> None:
        self._team = team
        self._buffers: dict[int, Floats] = {}
        self._full_piece = team_module.LONGEST_MESSAGE // np.dtype(float).itemsize
        self._status = load_mpi().Status() if team.size > 1 else None
        self._sends: list[Any] = []

    def swap(self, messages: dict[int, Floats]) -> list[Floats]:
        """Sends one message to each rank named and gets one from each, valid until the next come."""
        self.post(messages)
        received = self.collect(messages)
        self.settle()
        return received

    def post(self, messages: dict[int, Floats]) -> None:
        """The first part of a swap. The messages are not to be touched before `settle`, its last."""
        team = self._team
        self._sends += [
            team.comm.Isend(message[start : start + self._full_piece], rank, _TAG)
            for rank, message in messages.items()
            if rank != team.rank
            for start in range(0, len(message) + 1, self._full_piece)
        ]

    def settle(self) -> None:
        self._team.wait(self._sends)
        self._sends = []

    def collect(self, messages: dict[int, Floats]) -> list[Floats]:
        """The answers to those that were posted."""
        team = self._team
        received = []
        for rank, message in messages.items():
            if rank == team.rank:
                received.append(message)
            else:
                received.append(self._receive(rank))
                team.bytes_sent += message.nbytes
                team.messages_sent += 1
        return received

    def _receive(self, rank: int) -> Floats:
        assert self._status is not None
        comm, stop = self._team.comm, 0
        while True:
            comm.Probe(rank, _TAG, self._status)
            start, stop = stop, stop + self._status.Get_count() // 8
            buffer = self._buffers.get(rank)
            if buffer is None or stop > len(buffer):
                self._buffers[rank] = np.empty(stop + stop // 4)
                if buffer is not None:
                    self._buffers[rank][:start] = buffer[:start]
            comm.Recv(self._buffers[rank][start:stop], rank, _TAG)
            if stop - start < self._full_piece:
                return self._buffers[rank][:stop]
