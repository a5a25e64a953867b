"""A Verlet list with a skin for each particle, which updates the counts of particles that hardly move.

In a formed pattern the mobilities differ by many orders of magnitude, so no single skin would suit all particles.

Terms:
    reference position: Where a particle stood when the list was built.
    skin: How far a particle may move from its reference position. Two skins add up to the usual Verlet skin.
    listed, unlisted: A listed particle has a reference position and a skin. The others are counted from scratch.
    escaped: A particle that has moved beyond its skin. It becomes unlisted, so one escape does not force a rebuild.
        Its row stays in the list's arrays, and is masked by an x of NaN.
    ghost: A rank's copy of a nearby particle that another rank owns.

Only the number of neighbours matters, so the list stores fewer pairs than a Verlet list for forces does. It starts from
counts that are known, and stores only the borderline pairs, whose distance is within the two skins of a radius. The
pairs without a ghost are kept apart as local pairs, so that they can be tested before the ghosts arrive.
"""

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats, Indices, Singles
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.solvers.particles.exchange import VerletHalo, fetch_verlet_ghosts
from twoscale_mpi.solvers.particles.neighbours import verlet_kernels
from twoscale_mpi.solvers.particles.neighbours.columns import Columns, rows_within, sort_into_columns
from twoscale_mpi.solvers.particles.neighbours.listed import Listed
from twoscale_mpi.solvers.particles.neighbours.packed import VECTOR_WIDTH, Metric
from twoscale_mpi.solvers.particles.neighbours.pair_list import WORDS_PER_BLOCK, list_pairs
from twoscale_mpi.solvers.particles.neighbours.verlet_kernels import Neighbours
from twoscale_mpi.solvers.particles.particle_arrays import ALL_COLUMNS, ParticleArrays


class VerletList:
    """One rank's listed particles. They keep their rank and their rows, so each step sends the same ghosts.

    After a move, call `remove_escaped`, `update_local_pairs` once the messages have been packed, and `finish_counts`
    once the ghosts have arrived.
    """

    def __init__(
        self,
        particles: ParticleArrays,
        skin: Singles,
        max_skin: float,
        expected_pairs: int,
        metric: Metric,
        columns: Columns,
        slabs: Slabs,
        halo_width: float,
    ) -> None:
        """Builds the list, collectively. Call `remove_skinless` next.

        Args:
            particles: All of the rank's particles, with exact counts, in the order of `columns`.
            skin: Each one's skin, or NaN if it is to be unlisted.
            halo_width: It must be at least R_l plus twice the farthest that a listed particle can move.
        """
        self.particles = particles
        self._escaped_count = 0
        owned_count = particles.size
        sent_rows, ghost_counts, ghosts = fetch_verlet_ghosts(particles, skin, slabs, halo_width)
        ghost_x, ghost_y, ghost_skin = ghosts
        order = sort_into_columns(columns, ghost_x, ghost_y, first_row=owned_count, are_ghosts=True)
        row_count = owned_count + len(order)
        received_rows = np.empty(len(order), np.uint32)
        received_rows[order] = np.arange(owned_count, row_count)
        self.halo = VerletHalo(particles, sent_rows, ghost_counts, received_rows)

        capacity = row_count + VECTOR_WIDTH
        particles.reserve(capacity)
        particles.ghost_count = len(order)
        particles.x[owned_count:row_count] = ghost_x[order]
        particles.y[owned_count:row_count] = ghost_y[order]
        R_l = metric.long.length
        relative_skin = np.concatenate([skin, ghost_skin[order], np.zeros(VECTOR_WIDTH)], dtype=np.float32)
        relative_skin /= R_l
        self._listed = Listed(
            metric=metric,
            columns=columns,
            owned_count=owned_count,
            row_count=row_count,
            partner_rows=rows_within(columns, halo_width),
            max_skin=max_skin / R_l,
            x=particles.x,
            y=particles.y,
            packed=np.empty(capacity, np.uint64),
            references=np.empty(capacity, np.uint64),
            skin=relative_skin,
            n_short=particles.n_short[:capacity].copy(),
            n_long=particles.n_long[:capacity].copy(),
            escaped=np.empty(row_count, np.uint32),
            changed_words=np.empty(WORDS_PER_BLOCK, np.int64),
            flips=np.empty(WORDS_PER_BLOCK, np.int64),
        )
        verlet_kernels.set_references(self._listed)
        self._local_pairs = list_pairs(self._listed, with_ghosts=False, expected_count=expected_pairs)
        self._ghost_pairs = list_pairs(self._listed, with_ghosts=True, expected_count=expected_pairs)
        self._totals = (particles.n_short, particles.n_long)

    def remove_skinless(self) -> ParticleArrays:
        """Removes the particles that were given no skin, and returns the owned ones."""
        listed = self._listed
        rows = np.flatnonzero(np.isnan(listed.skin[: listed.row_count])).astype(np.uint32)
        unlisted = ParticleArrays()
        unlisted.append(self.particles.rows(rows[rows < listed.owned_count], ALL_COLUMNS))
        verlet_kernels.remove(listed, rows)
        return unlisted

    def is_listed(self) -> NDArray[np.bool_]:
        """Returns, for each owned row, whether its particle is still in the list."""
        return ~np.isnan(self.particles.owned("x"))

    def remove_escaped(self, unlisted: ParticleArrays) -> None:
        """Moves the owned particles that are beyond their skins to `unlisted`."""
        count = verlet_kernels.take_escaped(self._listed, self.particles.state, unlisted.state, unlisted.size)
        if unlisted.size + count > len(unlisted.x):
            unlisted.reserve(unlisted.size + count)
            verlet_kernels.take_escaped(self._listed, self.particles.state, unlisted.state, unlisted.size)
        unlisted.resize(unlisted.size + count)
        self._escaped_count = count

    def update_local_pairs(self) -> None:
        verlet_kernels.update_local_pairs(self._listed, self._local_pairs, self._escaped_count)

    def finish_counts(self, x: Floats, y: Floats, counts: Neighbours, order: Indices) -> None:
        """Sets the counts of the listed particles, and adds the listed neighbours to those of the unlisted ones.

        The arguments describe the unlisted particles, as in `verlet_kernels.finish_counts`.
        """
        verlet_kernels.finish_counts(
            self._listed, self._ghost_pairs, self._escaped_count, self._totals, x, y, counts, order
        )
