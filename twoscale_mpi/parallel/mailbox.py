"""Messages of unknown length between neighbours, received into buffers that are kept."""

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team, load_mpi

_TAG = 100


class Mailbox:
    def __init__(self, team: Team) -> None:
        self._team = team
        self._buffers: dict[int, Floats] = {}
        self._status = load_mpi().Status() if team.size > 1 else None

    def swap(self, messages: dict[int, Floats]) -> list[Floats]:
        """Sends one message to each rank named and gets one from each, valid until the next swap."""
        team = self._team
        sends = [team.comm.Isend(message, rank, _TAG) for rank, message in messages.items() if rank != team.rank]
        received = []
        for rank, message in messages.items():
            if rank == team.rank:
                received.append(message)
            else:
                received.append(self._receive(rank))
                team.bytes_sent += message.nbytes
                team.messages_sent += 1
        team.wait(sends)
        return received

    def _receive(self, rank: int) -> Floats:
        assert self._status is not None
        comm = self._team.comm
        comm.Probe(rank, _TAG, self._status)
        length = self._status.Get_count(load_mpi().DOUBLE)
        if length > len(self._buffers.get(rank, ())):
            self._buffers[rank] = np.empty(length + length // 4)
        message = self._buffers[rank][:length]
        comm.Recv(message, rank, _TAG)
        return message
