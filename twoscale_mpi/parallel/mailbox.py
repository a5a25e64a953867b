"""Point-to-point messages of float64 whose length the receiver does not know, received into a reusable buffer.

MPI limits the size of a message, so a long one travels in chunks. The first chunk that is not full, which may be empty,
ends the message. The receiver learns each chunk's length from MPI_Probe.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel import team as team_module
from twoscale_mpi.parallel.team import Team, load_mpi

_TAG = 100
_BYTES_PER_VALUE = 8


class Mailbox:
    """Exchanges messages with other ranks, by `swap` or by its three steps: `start_send`, `receive` and
    `wait_for_sends`."""

    def __init__(self, team: Team) -> None:
        self.inbox = np.empty(0)
        self._team = team
        self._chunk_length = team_module.MAX_MESSAGE_BYTES // _BYTES_PER_VALUE
        if team.size > 1:
            self._comm = team.comm
            self._status = load_mpi().Status()
            self._double = load_mpi().DOUBLE  # Naming the type spares mpi4py from working it out for each message.
        self._send_requests: list[Any] = []

    def swap(self, messages: dict[int, Floats]) -> list[Floats]:
        """Sends one message to each rank named, and returns one from each, in the same order.

        The results are views of `inbox`, so the next exchange overwrites them. A message to this rank is not copied.
        """
        other_ranks = [rank for rank in messages if rank != self._team.rank]
        for rank in other_ranks:
            self.start_send(rank, messages[rank])
        offsets = self.receive(other_ranks)
        self.wait_for_sends()
        received = dict(messages)
        for n, rank in enumerate(other_ranks):
            received[rank] = self.inbox[offsets[n] : offsets[n + 1]]
        return list(received.values())

    def start_send(self, rank: int, message: Floats) -> None:
        """Starts to send a message to another rank. The array must not change until `wait_for_sends` returns."""
        team = self._team
        team.bytes_sent += message.nbytes
        team.messages_sent += 1
        # A message that fills its last chunk is followed by an empty one.
        while len(message) >= self._chunk_length:
            self._send_requests.append(self._comm.Isend([message[: self._chunk_length], self._double], rank, _TAG))
            message = message[self._chunk_length :]
        self._send_requests.append(self._comm.Isend([message, self._double], rank, _TAG))

    def receive(self, ranks: Iterable[int]) -> list[int]:
        """Receives a message from each rank, and returns offsets: message n is inbox[offsets[n] : offsets[n + 1]]."""
        offsets = [0]
        end = 0
        for rank in ranks:
            while True:
                length = self._receive_chunk(rank, end)
                end += length
                if length != self._chunk_length:
                    break
            offsets.append(end)
        return offsets

    def wait_for_sends(self) -> None:
        """Waits until all posted messages have been sent."""
        self._team.wait(self._send_requests)
        self._send_requests = []

    def _receive_chunk(self, rank: int, start: int) -> int:
        """Receives one chunk into `inbox` at `start`, and returns its length."""
        comm = self._comm
        comm.Probe(rank, _TAG, self._status)
        length: int = self._status.Get_count() // _BYTES_PER_VALUE
        stop = start + length
        if stop > len(self.inbox):
            # A spare quarter keeps a slowly growing message from causing an allocation at every step.
            larger_inbox = np.empty(stop + stop // 4)
            larger_inbox[:start] = self.inbox[:start]
            self.inbox = larger_inbox
        comm.Recv([self.inbox[start:stop], self._double], rank, _TAG)
        return length
