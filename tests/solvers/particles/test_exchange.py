"""The kernels that pack migrants and ghosts into messages, against NumPy versions that look at every particle."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest

from twoscale_mpi.solvers.particles import messages
from twoscale_mpi.solvers.particles.exchange import VerletHalo
from twoscale_mpi.solvers.particles.particle_arrays import ParticleArrays

pytestmark = pytest.mark.quick

# These are binary fractions, so that "exactly on the halo's edge" means the same to the kernels and to NumPy.
LX = 2.0
HALO_WIDTH = 0.125
EDGES = {"two": [0, 1, 2], "uneven": [0, 0.25, 1.5, 2], "thin and empty": [0, 0.0625, 0.0625, 0.125, 1.9375, 2]}


class Message(NamedTuple):
    verlet_ghosts: np.ndarray
    migrants: np.ndarray
    ghosts: np.ndarray


def positions(edges):
    """Returns random positions, and some on and beside each edge of a slab or a halo."""
    offsets = np.add.outer([-HALO_WIDTH, 0, HALO_WIDTH], [-(2.0**-40), 0, 2.0**-40])
    near_edges = np.add.outer(edges, offsets).ravel()
    random = np.random.default_rng(0)
    return random.permutation(np.concatenate([near_edges % LX, random.random(300) * LX]))


def is_near(x, start, stop):
    centre = (start + stop) / 2
    half_width = (stop - start) / 2 + HALO_WIDTH
    return np.any([abs(x + image * LX - centre) <= half_width for image in (-1, 0, 1)], axis=0)


@pytest.mark.parametrize("edges", EDGES.values(), ids=EDGES)
def test_particles_near_a_slab(edges):
    x = positions(edges)
    rows = np.empty(len(x), np.uint32)
    for start, stop in itertools.pairwise(map(float, edges)):
        count = messages.find_near_slab(x, start, stop, HALO_WIDTH, LX, rows)
        np.testing.assert_array_equal(rows[:count], np.flatnonzero(is_near(x, start, stop)))


def assert_unpacks_to(buffer, edges, expected):
    """Unpacks the messages as if one rank, with 3 listed particles and 2 unlisted ones at x = -1, got them all."""
    listed, unlisted = ParticleArrays(), ParticleArrays()
    for particles, size in ((listed, 3), (unlisted, 2)):
        particles.append({"x": np.full(size, -1.0)})
        particles.reserve(len(buffer))
    ghost_counts = {rank: len(message.verlet_ghosts) for rank, message in enumerate(expected)}
    received_rows = 3 + np.arange(sum(ghost_counts.values()), dtype=np.uint32)[::-1].copy()
    verlet_ghosts = VerletHalo(listed, {}, ghost_counts, received_rows).for_messages(list(ghost_counts))
    own_ghosts = buffer[edges[-2] + 1 : edges[-1]]

    size, ghost_count = messages.unpack(buffer, edges[:-1], own_ghosts, verlet_ghosts, unlisted.state, 2)

    rows = np.column_stack(unlisted.state)
    owned = np.concatenate([[[-1, 0, 0, 0, 0]] * 2, *(message.migrants for message in expected)])
    np.testing.assert_array_equal(rows[:size], owned)
    ghosts = np.concatenate([message.ghosts for message in expected])
    np.testing.assert_array_equal(rows[size : size + ghost_count, :2], ghosts)
    untouched_row = [[0, 0]]
    received = np.concatenate([message.verlet_ghosts for message in expected])
    listed_rows = np.concatenate([[[-1, 0]] * 3, received[::-1], untouched_row])
    np.testing.assert_array_equal(np.column_stack([listed.x, listed.y])[: len(listed_rows)], listed_rows)


@pytest.mark.parametrize("edges", EDGES.values(), ids=EDGES)
def test_messages_and_the_particles_that_stay(edges):
    """The expected messages come from all particles, so this also shows that the border leaves out none."""
    slabs = np.array(list(itertools.pairwise(edges)), float)
    x = positions(edges)
    size = len(x)
    random = np.random.default_rng(1)
    original_state = x, random.random(size), 2**52 + np.arange(size), *random.integers(-9, 9, (2, size), np.int32)
    table = np.column_stack(original_state)
    for rank, (own_start, own_stop) in enumerate(slabs):
        slab_bounds = np.roll(slabs, -rank - 1, axis=0)  # This rank's slab comes last.
        own_message = len(slab_bounds) - 1
        state = tuple(column.copy() for column in original_state)

        listed = ParticleArrays()
        listed.append({"x": random.random(9), "y": random.random(9)})
        sent_rows = {n: np.arange(n, 2 * n + 1, dtype=np.uint32) for n in range(own_message)}
        verlet_halo = VerletHalo(listed, sent_rows, {}, np.empty(0, np.uint32))
        verlet_ghosts = verlet_halo.for_messages(list(range(len(slab_bounds))))
        arguments = (state, size, verlet_ghosts, slab_bounds, HALO_WIDTH, LX)
        outbox_edges = np.zeros(len(slab_bounds) + 1, np.int64)
        without_room = messages.Outbox(np.empty(size + 1, np.uint32), np.empty(0), outbox_edges)
        needed_values, new_size = messages.pack_if_room(*arguments, without_room)
        assert new_size == size
        outbox = np.full(needed_values, np.nan)
        _, new_size = messages.pack_if_room(*arguments, without_room._replace(values=outbox))

        expected = []
        for n, (start, stop) in enumerate(slab_bounds):
            is_inside = (start <= x) & (x < stop)
            message = Message(
                verlet_ghosts=np.column_stack([listed.x, listed.y])[sent_rows.get(n, [])],
                migrants=table[is_inside & (n != own_message)],
                ghosts=table[~is_inside & is_near(x, start, stop), :2],
            )
            values = [*message.verlet_ghosts.flat, len(message.migrants), *message.migrants.flat, *message.ghosts.flat]
            np.testing.assert_array_equal(outbox[outbox_edges[n] : outbox_edges[n + 1]], values)
            expected.append(message)
        assert_unpacks_to(outbox, outbox_edges, expected)

        staying = np.column_stack(state)[:new_size]
        by_id = staying[:, 2].argsort()
        np.testing.assert_array_equal(staying[by_id], table[(own_start <= x) & (x < own_stop)])
