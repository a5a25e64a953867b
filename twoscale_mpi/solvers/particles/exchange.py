"""Particle migration and halo exchange between the slabs of a domain decomposition.

Terms:
    slab: The range of x whose particles a rank owns.
    halo: The strips on either side of a slab, in which a particle can be a neighbour of one in the slab.
    ghost: A copy of the position of another rank's particle in the halo.
    migrant: A particle that has moved into another slab, and so changes its owner.
    Verlet ghost: A ghost in a Verlet list. The same ones are sent at every step, until the list is rebuilt.

After a move, a rank sends each nearby rank one message with all three kinds of particle; `messages` has its format. A
migrant's old owner also sends it as a ghost to the ranks that need it, itself included, so no second round is needed.

For ghosts in general, see "Communication" in the LAMMPS developer guide (doc/src/Developer_par_comm.rst in
github.com/lammps/lammps).
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Indices, Singles
from twoscale_mpi.parallel.mailbox import Mailbox
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.solvers.particles import messages
from twoscale_mpi.solvers.particles.messages import VALUES_PER_GHOST, Outbox, VerletGhosts
from twoscale_mpi.solvers.particles.particle_arrays import ALL_COLUMNS, ParticleArrays

_ROUND_OFF_FACTOR = 1.001  # Nearby ranks are sought a little further than needed, so that round-off misses none.
_NO_ROWS = np.empty(0, np.uint32)


def send_to_owners(particles: ParticleArrays, slabs: Slabs) -> None:
    """Migrates particles over any distance, in an all-to-all exchange."""
    if slabs.team.size > 1:
        particles.send(Route(slabs.team, slabs.owners(particles.owned("x"))))


def send_strays_to_owners(particles: ParticleArrays, slabs: Slabs) -> None:
    """Migrates the few particles that are outside the slab, with all their columns. Their rows here get an x of NaN.

    This is collective.
    """
    team = slabs.team
    if team.size == 1:
        return
    slab_start, slab_stop = slabs.own_interval
    x = particles.owned("x")
    strays = np.flatnonzero((x < slab_start) | (x >= slab_stop))
    table = np.column_stack(list(particles.rows(strays, ALL_COLUMNS).values()))
    route = Route(team, slabs.owners(x[strays]))
    x[strays] = np.nan
    particles.append(dict(zip(ALL_COLUMNS, route.send(table).T, strict=True)))


class VerletHalo(NamedTuple):
    """Which ghosts a Verlet list sends and receives. Both dictionaries are keyed by rank, in ascending order."""

    particles: ParticleArrays
    sent_rows: dict[int, Indices]
    ghost_counts: dict[int, int]
    received_rows: Indices  # This is the row of each ghost, in the order in which they arrive.

    def for_messages(self, ranks: list[int]) -> VerletGhosts:
        """Returns the same as flat arrays, for one message to and from each of these ranks."""
        sent_rows = [self.sent_rows.get(rank, _NO_ROWS) for rank in ranks]
        ghost_counts = [self.ghost_counts.get(rank, 0) for rank in ranks]
        return VerletGhosts(
            x=self.particles.x,
            y=self.particles.y,
            sent_rows=np.concatenate(sent_rows),
            sent_edges=np.cumsum([0, *map(len, sent_rows)]),
            received_rows=self.received_rows,
            received_edges=np.cumsum([0, *ghost_counts]),
        )


def fetch_verlet_ghosts(
    particles: ParticleArrays, skin: Singles, slabs: Slabs, halo_width: float
) -> tuple[dict[int, Indices], dict[int, int], Floats]:
    """Sends each nearby rank the particles in its halo, with their skins. This is collective.

    Returns:
        The `sent_rows` and `ghost_counts` of a `VerletHalo`, and a table whose three rows are the x, the y and the skin
        of the ghosts that have arrived.
    """
    x = particles.owned("x")
    Lx = float(slabs.edges[-1])
    buffer = np.empty(particles.size, np.uint32)
    sent_rows = {}
    outgoing = {}
    for rank in slabs.ranks_within(halo_width * _ROUND_OFF_FACTOR):
        slab_start, slab_stop = slabs.interval_of(rank)
        rows = buffer[: messages.find_near_slab(x, slab_start, slab_stop, halo_width, Lx, buffer)].copy()
        sent_rows[rank] = rows
        outgoing[rank] = np.concatenate([x.take(rows), particles.y.take(rows), skin.take(rows)])
    tables = [message.reshape(3, -1) for message in Mailbox(slabs.team).swap(outgoing)]
    ghost_counts = {rank: table.shape[1] for rank, table in zip(sent_rows, tables, strict=True)}
    return sent_rows, ghost_counts, np.concatenate([np.empty((3, 0)), *tables], axis=1)


class HaloExchange:
    """The exchange of each step, for fixed slabs. It keeps its buffers from one step to the next.

    Attributes:
        max_overshoot: How far outside its owner's slab a particle may be. It decides which ranks get a message.
    """

    def __init__(self, slabs: Slabs, halo_width: float, max_overshoot: float, verlet_halo: VerletHalo | None) -> None:
        self.max_overshoot = max_overshoot
        self._halo_width = float(halo_width)
        self._Lx = float(slabs.edges[-1])
        self._other_ranks = slabs.ranks_within((halo_width + max_overshoot) * _ROUND_OFF_FACTOR)
        # The last message is this rank's to itself, and is not sent.
        ranks = [*self._other_ranks, slabs.team.rank]
        self._slab_bounds = np.array([slabs.interval_of(rank) for rank in ranks])

        if verlet_halo is None:
            verlet_halo = VerletHalo(ParticleArrays(), {}, {}, _NO_ROWS)
        self._verlet_ghosts = verlet_halo.for_messages(ranks)
        self._verlet_ghost_count = len(verlet_halo.received_rows)

        self._mailbox = Mailbox(slabs.team)
        self._outbox = Outbox(np.empty(0, np.uint32), np.empty(0), np.zeros(len(ranks) + 1, np.int64))
        self._inbox_edges = np.zeros(len(self._other_ranks) + 1, np.int64)

    def start(self, particles: ParticleArrays) -> None:
        """Sends the messages, and removes the migrants from `particles`. Other work can be done before `finish`."""
        mailbox = self._mailbox
        mailbox.wait_for_sends()
        if len(self._outbox.border) <= particles.size:
            self._outbox = self._outbox._replace(border=np.empty(len(particles.x) + 1, np.uint32))
        while True:
            outbox = self._outbox
            needed_values, particles.size = messages.pack_if_room(
                particles.state,
                particles.size,
                self._verlet_ghosts,
                self._slab_bounds,
                self._halo_width,
                self._Lx,
                outbox,
            )
            if needed_values <= len(outbox.values):
                break
            self._outbox = outbox._replace(values=np.empty(needed_values + needed_values // 4))
        edges = outbox.edges.tolist()
        for message, rank in enumerate(self._other_ranks):
            mailbox.start_send(rank, outbox.values[edges[message] : edges[message + 1]])
        # The message to this rank holds only ghosts, after a migrant count of 0.
        self._own_ghosts = outbox.values[edges[-2] + 1 : edges[-1]]

    def finish(self, particles: ParticleArrays) -> None:
        """Receives the migrants and the ghosts into `particles`, and the Verlet ghosts into their list."""
        edges = self._mailbox.receive(self._other_ranks)
        self._inbox_edges[:] = edges
        # Taking every value for part of a ghost overestimates the number of rows.
        max_new_rows = (edges[-1] + len(self._own_ghosts)) // VALUES_PER_GHOST - self._verlet_ghost_count
        particles.reserve(particles.size + max_new_rows)
        inbox = self._mailbox.inbox
        particles.size, particles.ghost_count = messages.unpack(
            inbox, self._inbox_edges, self._own_ghosts, self._verlet_ghosts, particles.state, particles.size
        )

    def wait_for_sends(self) -> None:
        """Waits until the last messages have been taken. Putting this off lets a rank run a little ahead."""
        self._mailbox.wait_for_sends()
