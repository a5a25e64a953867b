"""The particles of all ranks, with the sums of a smooth kernel that are exact after every move.

Any move changes the sums of all its neighbours, so a Verlet list would not pay, and there is none. The plain counts
serve only the output and the load balance, and are made when those need them.
"""

from twoscale_mpi.numerics.arrays import Ids
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.solvers.particles.neighbours.columns import plan_columns
from twoscale_mpi.solvers.particles.neighbours.kernel_sums import PairWeights, sum_neighbours
from twoscale_mpi.solvers.particles.neighbours.system import ParticleSystem
from twoscale_mpi.solvers.particles.particle_arrays import ParticleArrays


class SmoothParticleSystem(ParticleSystem):
    """A `ParticleSystem` whose `update_counts` sets `sums`, and leaves the counts to `count_unlisted`.

    Attributes:
        sums: The fixed-point sums of this rank's particles, indexed [SHORT or LONG, row].
    """

    sums: Ids

    def __init__(
        self,
        particles: ParticleArrays,
        box: tuple[float, ...],
        radii: tuple[float, float],
        weights: PairWeights,
        team: Team,
        timers: Timers,
    ) -> None:
        self._weights = weights
        super().__init__(particles, box, radii, 0, team, timers)
        self._max_skin = 0.0

    def update_counts(self, max_displacement: float) -> None:
        if self._team.size > 1:
            self._exchange_halos(max_displacement)
        x, y = self.unlisted.positions_with_ghosts()
        self.sums = sum_neighbours(self._weights, self._columns, self._box[-1], x, y, self.unlisted.size)
        self._timers.lap("count")

    def rebuild(self, variance: float, must_review: bool = False) -> None:
        self.count_unlisted()
        super().rebuild(variance, must_review)
        self.update_counts(0.0)  # The rows have a new order, and their ghosts are gone.

    def _lay_out_cells(self, skin_margin: float = 0.0, unlisted_share: float = 1.0) -> None:
        super()._lay_out_cells(skin_margin, unlisted_share)
        density = self._density(self._mean_n_long)
        self._columns = plan_columns(self._box, self._slabs.own_interval, self._halo_width, self.unlisted.size, density)
