"""The particles of all ranks, with neighbour counts that are exact after every move.

Each rank owns the particles in its slab of the box, and sees those in the halo around it as ghosts. Particles that
hardly move are listed, which means kept in a Verlet list, whenever the cost model says that this pays. All the others
are unlisted, and a cell list counts their neighbours from scratch at each step. A listed particle escapes, and becomes
unlisted, when it has moved further than its skin allows.

From time to time there is a rebuild. It dissolves the Verlet list, sorts the particles in memory, and builds the next
list. Some rebuilds include a review, which moves the slabs' edges to balance the load, and asks the cost model again.
Stored runs call the time that rebuilds take "regroup".
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.jit import pinned
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.solvers.particles.exchange import HaloExchange, send_strays_to_owners, send_to_owners
from twoscale_mpi.solvers.particles.neighbours import costs
from twoscale_mpi.solvers.particles.neighbours.cell_list import ROUND_OFF_MARGIN, CellListBuilder, plan_cell_layout
from twoscale_mpi.solvers.particles.neighbours.columns import plan_columns, sort_into_columns
from twoscale_mpi.solvers.particles.neighbours.listed import PADDING_IN_ERRORS
from twoscale_mpi.solvers.particles.neighbours.packed import make_metric
from twoscale_mpi.solvers.particles.neighbours.pair_list import BYTES_PER_PAIR
from twoscale_mpi.solvers.particles.neighbours.tiles import Scratch, count_neighbours, make_scratch
from twoscale_mpi.solvers.particles.neighbours.verlet import VerletList
from twoscale_mpi.solvers.particles.particle_arrays import ALL_COLUMNS, ParticleArrays

_STEPS_BETWEEN_REBUILDS = 128  # This holds while there is no Verlet list, and each such rebuild has a review.
_STEPS_BETWEEN_CHECKS = 16  # A check of whether the list still pays takes a global sum, so it is not made every step.
_CHECKS_BETWEEN_REVIEWS = 16
_MAX_LIST_AGE = 4 * costs.LIFETIMES[-1]

_IMBALANCE_TOLERANCE = 0.02
_INITIAL_BALANCING_ROUNDS = 4  # Each round locates a dense cluster 64 times more finely.
_BALANCING_SAMPLE_SIZE = 2**15
_COST_SAMPLE_SIZE = 2048

_MAX_SKIN_OVER_R_S = 1 / 8  # Wider skins would serve few particles, but would widen every search and the halo.
_LIST_BYTES_PER_PARTICLE = 40  # This leaves out the pairs.
_SHARE_OF_SPARE_MEMORY = 0.5  # The number of pairs is only estimated, and other programs may want memory too.

_HALO_MARGIN = 100 * ROUND_OFF_MARGIN  # The halo must be wider than a search radius with its own margin for round-off.
_MAX_ENTRIES_PER_OWNED = 32  # This bounds the estimated number of ghosts around a very thin slab.

_count_neighbours = pinned(count_neighbours)


class ParticleSystem:
    """One rank's part of the particles. Building it, `update_counts` and `rebuild` are collective.

    Attributes:
        unlisted: The particles outside the Verlet list, which are all of them if there is none.
        verlet: The Verlet list, if there is one. All ranks agree on whether there is.
    """

    _cell_builder: CellListBuilder
    _scratch: Scratch

    def __init__(
        self,
        particles: ParticleArrays,
        box: tuple[float, ...],
        radii: tuple[float, float],
        spare_bytes: int,
        team: Team,
        timers: Timers,
    ) -> None:
        """Takes particles that may lie anywhere in the box. Call `update_counts` next.

        `spare_bytes` is the memory that this rank has free for a Verlet list.
        """
        self.unlisted = particles
        self.verlet: VerletList | None = None
        self._box = box
        self._dim = len(box)
        self._R_s, self._R_l = map(float, radii)
        self._metric = make_metric(box, radii)
        self._spare_bytes = spare_bytes
        self._team = team
        self._timers = timers
        self._exchange: HaloExchange | None = None

        # A pair must span less than a quarter of the box, so that a search does not meet itself around it.
        self._max_excursion = min(_MAX_SKIN_OVER_R_S * self._R_s, (min(box) / 4 - self._R_l) / 2)
        # Round-off can hide a little of a listed particle's excursion from its reference position.
        self._max_skin = self._max_excursion - PADDING_IN_ERRORS * self._metric.error * self._R_l

        self._lifetime = 0
        self._steps_to_check = 0
        self._checks_to_review = 0
        self._checks_since_build = 0
        self._cost_since_build = 0.0

        self._slabs = Slabs.even(team, box[0])
        for _ in range(_INITIAL_BALANCING_ROUNDS):
            self._rebalance()
        send_to_owners(particles, self._slabs)
        self._mean_n_long = float(team.sum(particles.size)) * ball_volume(self._R_l, self._dim) / math.prod(box)
        self._lay_out_cells()

    @property
    def groups(self) -> tuple[ParticleArrays, ...]:
        """The unlisted particles, and the listed ones if there are any. Escaped rows of the latter have x = NaN."""
        if self.verlet:
            return self.unlisted, self.verlet.particles
        return (self.unlisted,)

    def owned(self, column: str) -> NDArray[Any]:
        """Returns one column of this rank's particles, in an order that holds until the next move."""
        if not self.verlet:
            return self.unlisted.owned(column)
        listed = self.verlet.particles.owned(column)[self.verlet.is_listed()]
        return np.concatenate([self.unlisted.owned(column), listed])

    def update_counts(self, max_displacement: float) -> None:
        """Migrates the particles and counts their neighbours, after a move of at most `max_displacement`."""
        unlisted = self.unlisted
        verlet = self.verlet
        timers = self._timers
        if verlet:
            verlet.remove_escaped(unlisted)
        if self._team.size > 1:
            self._exchange_halos(max_displacement)
        elif verlet:
            verlet.update_local_pairs()
            timers.lap("count")

        self.count_unlisted()
        if verlet:
            counts = (unlisted.owned("n_short"), unlisted.owned("n_long"))
            verlet.finish_counts(*unlisted.positions_with_ghosts(), counts, self._cell_builder.labels)
        timers.lap("count")

    def count_unlisted(self) -> None:
        """Sets the unlisted particles' counts of one another and of their ghosts. This is not collective."""
        x, y = self.unlisted.positions_with_ghosts()
        cells = self._cell_builder.build(x, y)
        self._timers.lap("sort")
        n_short = self.unlisted.owned("n_short")
        n_long = self.unlisted.owned("n_long")
        _count_neighbours(cells, self._scratch, x, y, self._R_s, self._R_l, n_short, n_long)

    def _exchange_halos(self, max_displacement: float) -> None:
        """Exchanges migrants and ghosts, and tests the pairs that need no ghost while the messages travel."""
        # A listed particle does not migrate, so it may have been outside its slab even before the move.
        max_overshoot = max_displacement + self._skin_margin
        if self._exchange is None or max_overshoot > self._exchange.max_overshoot:
            self.wait_for_sends()
            verlet_halo = self.verlet.halo if self.verlet else None
            self._exchange = HaloExchange(self._slabs, self._halo_width, max_overshoot, verlet_halo)
        self._exchange.start(self.unlisted)
        if self.verlet:
            self._timers.lap("halo")
            self.verlet.update_local_pairs()
            self._timers.lap("count")
        self._exchange.finish(self.unlisted)
        self._timers.lap("halo")

    def free_cell_list(self) -> None:
        """Frees the cell list's arrays until the next count, which has to fill them anew anyway."""
        self._cell_builder = CellListBuilder(self._cell_builder.cells.layout)

    def wait_for_sends(self) -> None:
        """Waits until no message of this rank is under way."""
        if self._exchange:
            self._exchange.wait_for_sends()

    def is_rebuild_due(self) -> bool:
        """Counts one step, and returns whether to rebuild after it. All ranks get the same answer."""
        self._steps_to_check -= 1
        if self._steps_to_check > 0:
            return False
        if not self.verlet:
            return True
        self._steps_to_check = _STEPS_BETWEEN_CHECKS
        self._checks_since_build += 1
        self._checks_to_review -= 1
        # Each escape makes later steps cost more. The mean cost of a step, with the build included, is least if the
        # list is rebuilt as soon as the latest steps cost more than that mean.
        latest_cost = _STEPS_BETWEEN_CHECKS * self.unlisted.size * costs.unlisted_cost(self._mean_n_long)
        self._cost_since_build += latest_cost
        mean_cost = self._cost_since_build / self._checks_since_build
        excess_cost = float(self._team.sum(latest_cost - mean_cost))
        self._timers.lap("halo")
        return excess_cost > 0 or self._checks_since_build * _STEPS_BETWEEN_CHECKS >= _MAX_LIST_AGE

    def rebuild(self, variance: float, must_review: bool = False) -> None:
        """Sorts the particles, and builds a Verlet list if one pays. `variance` is 2 D0 dt.

        The counts and the mobilities must be up to date.
        """
        rule = costs.SkinRule(float(variance), self._R_s, self._R_l, self._dim, self._max_skin)
        self.wait_for_sends()
        self._exchange = None  # The next step plans one for the new slabs and halo.
        must_review = must_review or not self.verlet or self._checks_to_review <= 0
        del self._cell_builder  # Freeing its arrays now lowers the peak memory.
        if self.verlet:
            self._dissolve_verlet_list()
        if must_review:
            self._review(rule)
        particles = self.unlisted
        send_strays_to_owners(particles, self._slabs)
        if self._lifetime:
            self._build_verlet_list(rule)
            self._steps_to_check = _STEPS_BETWEEN_CHECKS
        else:
            self._lay_out_cells()
            self._cell_builder.build(particles.owned("x"), particles.owned("y"))
            order = self._cell_builder.sorted_particles(particles.size)
            self.free_cell_list()
            particles.keep(order)
            self._steps_to_check = _STEPS_BETWEEN_REBUILDS
        self._timers.lap("regroup")

    def _dissolve_verlet_list(self) -> None:
        """Makes every particle unlisted. The masked rows stay until the next sort."""
        assert self.verlet is not None
        # As a rule most particles are listed, so their arrays take in the others.
        particles = self.verlet.particles
        self.verlet = None
        particles.append({column: self.unlisted.owned(column) for column in ALL_COLUMNS})
        self.unlisted = particles

    def _review(self, rule: costs.SkinRule) -> None:
        """Chooses the lifetime of the next Verlet lists, which is 0 if there should be none, and balances the load."""
        self._checks_to_review = _CHECKS_BETWEEN_REVIEWS
        particles = self.unlisted
        sample = self._sample(self._sample_rows(_COST_SAMPLE_SIZE))
        self._mean_n_long = float(sample.n_long.mean()) if len(sample.n_long) else 1.0
        self._lifetime = 0
        if self._max_skin > 0:
            bytes_for_pairs = _SHARE_OF_SPARE_MEMORY * self._spare_bytes - _LIST_BYTES_PER_PARTICLE * particles.size
            step_costs = sample.step_costs(rule, max_pairs=bytes_for_pairs / BYTES_PER_PAIR)
            self._lifetime = costs.best_list_lifetime(self._team.sum(step_costs), self._team.size)
        self._rebalance(rule)

    def _rebalance(self, rule: costs.SkinRule | None = None) -> None:
        """Moves the slabs' edges if the load is uneven. It sends no particles."""
        if self._team.size == 1:
            return
        rows = self._sample_rows(_BALANCING_SAMPLE_SIZE)
        if rule and self._lifetime:
            work = self._sample(rows).costs_with_list(rule, self._lifetime)
        else:
            work = costs.full_count_cost(self.unlisted.n_long[rows], self._dim)
        work *= _stride(self.unlisted.size, _BALANCING_SAMPLE_SIZE)
        self._slabs = self._slabs.balanced(self.unlisted.x[rows], work, _IMBALANCE_TOLERANCE)

    def _sample(self, rows: NDArray[np.intp]) -> costs.Sample:
        particles = self.unlisted
        return costs.Sample(particles.mobility[rows], particles.n_short[rows], particles.n_long[rows], particles.size)

    def _sample_rows(self, sample_size: int) -> NDArray[np.intp]:
        """Returns roughly this many rows of the unlisted particles, none of which is masked."""
        rows = np.arange(0, self.unlisted.size, _stride(self.unlisted.size, sample_size))
        return rows[~np.isnan(self.unlisted.x[rows])]

    def _build_verlet_list(self, rule: costs.SkinRule) -> None:
        """Lists the particles that should stay within a narrow skin for the list's lifetime."""
        particles = self.unlisted
        self._set_halo_width(skin_margin=2 * self._max_excursion)
        slab = self._slabs.own_interval
        columns = plan_columns(self._box, slab, self._halo_width, particles.size, self._density(self._mean_n_long))
        particles.keep(sort_into_columns(columns, particles.owned("x"), particles.owned("y"), 0, are_ghosts=False))
        g, n_short, n_long = (particles.owned(column) for column in ("mobility", "n_short", "n_long"))
        skin, pairs = costs.choose_skins(rule, self._lifetime, g, n_short, n_long)
        self.verlet = VerletList(
            particles, skin, self._max_skin, int(pairs), self._metric, columns, self._slabs, self._halo_width
        )
        self.unlisted = self.verlet.remove_skinless()
        self._checks_since_build = 0
        self._cost_since_build = costs.whole_build_cost(particles.size, self._mean_n_long, pairs)
        # Escapes will add to the unlisted particles, so their cells are laid out for twice as many and a few more.
        unlisted_share = min(2 * (self.unlisted.size + 16) / (particles.size + 16), 1.0)
        self._lay_out_cells(self._skin_margin, unlisted_share)

    def _set_halo_width(self, skin_margin: float) -> None:
        self._skin_margin = skin_margin
        self._halo_width = (self._R_l + skin_margin) * (1 + _HALO_MARGIN)

    def _lay_out_cells(self, skin_margin: float = 0.0, unlisted_share: float = 1.0) -> None:
        """Sets the halo's width to R_l + `skin_margin`, and prepares the cell list of the unlisted particles."""
        self._set_halo_width(skin_margin)
        slab_start, slab_stop = self._slabs.own_interval
        slab_width = max(slab_stop - slab_start, 1e-300)  # A slab may have no width at all.
        entries_per_owned = min(1 + 2 * self._halo_width / slab_width, _MAX_ENTRIES_PER_OWNED)
        entry_count = int(self.unlisted.size * entries_per_owned)
        density = self._density(self._mean_n_long * unlisted_share)
        layout = plan_cell_layout(self._box, (slab_start, slab_stop), self._halo_width, entry_count, density)
        self._cell_builder = CellListBuilder(layout)
        self._scratch = make_scratch(layout, self._R_l)

    def _density(self, mean_n_long: float) -> float:
        """Returns the density around a particle that has this many within R_l."""
        # A particle counts itself, which says nothing about the density. The floors are for very sparse systems.
        mean_others = max(mean_n_long - 1, 0.1 * mean_n_long, 1e-9)
        return mean_others / ball_volume(self._R_l, self._dim)


def _stride(size: int, sample_size: int) -> int:
    """Returns the stride that takes about `sample_size` of `size` rows. It is odd, so as to match no period."""
    return max(size // sample_size, 1) | 1
