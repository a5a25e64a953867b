import numpy as np
import pytest
from mpi4py import MPI
from support import assert_same_frame, final_frame, small_case

from twoscale_mpi.parallel import team as team_module
from twoscale_mpi.parallel.mailbox import Mailbox
from twoscale_mpi.parallel.team import Team

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("longest", [32, 36])
def test_long_messages_travel_in_chunks(monkeypatch, longest):
    monkeypatch.setattr(team_module, "MAX_MESSAGE_BYTES", longest)
    sizes = []

    class Watched(MPI.Intracomm):
        def Isend(self, piece, *where):
            sizes.append(piece[0].nbytes)  # It is an array with its MPI type.
            return super().Isend(piece, *where)

    def message_between(sender, receiver, length):
        return 1000.0 * sender + 100 * receiver + np.arange(length * (1 + sender % 2))

    team = Team(Watched(MPI.COMM_WORLD))
    mailbox, me, everyone = Mailbox(team), team.rank, range(team.size)
    # Empty at first; around whole pieces; past the buffer in mid-message; and short again in the grown buffer.
    for length in (0, 1, 3, 4, 5, 8, 41, 2, 0):
        received = mailbox.swap({rank: message_between(me, rank, length) for rank in everyone})
        for rank, message in zip(everyone, received, strict=True):
            np.testing.assert_array_equal(message, message_between(rank, me, length))
    assert max(sizes) == 32


def test_particles_keep_their_bits_when_all_messages_are_split(monkeypatch):
    case = small_case({"time.end": 0.5})
    whole = final_frame(case)
    monkeypatch.setattr(team_module, "MAX_MESSAGE_BYTES", 512)
    split = final_frame(case)
    if MPI.COMM_WORLD.rank == 0:
        assert_same_frame(whole, split)
