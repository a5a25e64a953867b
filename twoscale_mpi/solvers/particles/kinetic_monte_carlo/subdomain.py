"""One rank's part of the simulation, and the communication that keeps its ghost particles up to date.

After each phase of a round, a rank sends each neighbour the moves that touch that neighbour's local columns, and
replays those that it receives. This one exchange is both the halo update and the migration. `sublattice` defines
rounds and waiting, `blocks` defines phases, and `decomposition` says which columns are local.

A look is a request for the state at a time inside the window, which must not change the run's path.
"""

import copy
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Counts
from twoscale_mpi.parallel.mailbox import Mailbox
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.blocks import phase_count
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_list import (
    DynamicCellList,
    Records,
    count_holes,
    load_respacing_kernel,
    respaced,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.decomposition import Decomposition
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.journal import MOVE_FIELDS, moves_touching, replay
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.local_state import make_local_state
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rates import WAITING_FLAG, RateLaw, build_rates
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.rounds import (
    NO_ID,
    Round,
    Tally,
    make_workspace,
    with_new_journals,
)
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.sublattice import run_phases
from twoscale_mpi.solvers.particles.particle_arrays import STATE, ParticleArrays
from twoscale_mpi.solvers.particles.sensing import Sensing
from twoscale_mpi.solvers.particles.walls import Walls

_MAX_SHIFTS_PER_SLOT = 2  # Beyond this, respacing the cell list is assumed to be cheaper than fetching holes.
_EMPTY_TALLY = (0,) * len(Tally._fields)


class RoundResult(NamedTuple):
    totals: Tally  # This is the sum over the ranks.
    window_length: float  # In a box that is a single strip, it may be less than was asked for.


class Subdomain:
    """The particles of one rank, its own and its ghosts. A method is collective only if it says so."""

    def __init__(
        self,
        decomposition: Decomposition,
        cells: DynamicCellList,
        law: RateLaw,
        sensing: Sensing,
        walls: Walls,
        timers: Timers,
    ) -> None:
        self._team = decomposition.team
        self._sensing = sensing
        self._walls = walls
        self._timers = timers
        self._mailbox = Mailbox(self._team)
        self._earlier_jumps_by_column = np.zeros(decomposition.grid.columns, np.int64)
        self._adopt(decomposition, cells, law)
        if self._team.size > 1:
            # Ranks first need this kernel at different times. Each would hold up all the others while it loaded it.
            load_respacing_kernel(cells, decomposition.grid)

    def _adopt(self, decomposition: Decomposition, cells: DynamicCellList, law: RateLaw) -> None:
        grid = decomposition.grid
        self._decomposition = decomposition
        self._workspace = make_workspace(grid, self._walls, len(cells.hot))
        self.state = make_local_state(grid, cells, build_rates(grid, cells, law), self._sensing)

    def copy(self) -> "Subdomain":
        """Returns a subdomain with its own copy of the state. The workspace and the cached exponents are shared."""
        duplicate = copy.copy(self)
        table = self.state.rates.exponent_table
        duplicate.state = copy.deepcopy(self.state, memo={id(table): table})
        return duplicate

    def read_owned(self, field: str) -> NDArray[Any]:
        """Returns one field of the particles that this rank owns, in an order that holds until the next move."""
        return self._decomposition.read_owned(self.state.cells, field)

    def count_owned(self) -> Counts:
        """Returns the plain counts at both radii, where the fields n_short and n_long hold a smooth kernel's sums."""
        return self._decomposition.count_owned(self.state.cells)

    def set_rate_law(self, law: RateLaw) -> None:
        self.state = self.state._replace(rates=build_rates(self.state.grid, self.state.cells, law))
        self._timers.lap("rates")

    def set_longest_jump(self, length: float) -> None:
        self._decomposition = self._decomposition.with_longest_jump(length)

    @property
    def local_tally(self) -> Tally:
        """The events of the latest round on this rank alone."""
        return Tally(*self._workspace.tally.item())

    def run_round(self, this_round: Round, look_copy: "Subdomain | None") -> RoundResult:
        """Runs every block once. This is collective.

        `look_copy` is for a look at the state inside the window. It is a copy of this subdomain from the window's
        start, and gets the jumps up to `this_round.look_time`.
        """
        self._workspace.tally[0] = _EMPTY_TALLY
        strips = self.state.grid.strips
        phases = phase_count(strips, this_round.bands)
        if self._team.size == 1 and look_copy is None:  # Nobody needs the journal, so one call can run all phases.
            window_length = self._run_phases(this_round, 0, phases)
            return RoundResult(self.local_tally, window_length)

        for phase in range(phases):
            window_length = self._run_phases(this_round, phase, phase + 1)
            journal_rows = self.local_tally.journal_rows
            if look_copy is not None:
                look_copy._replay_look_journal(self._workspace.look_journal[:journal_rows])
            self._exchange_moves(self._workspace.journal[:journal_rows])
        self._mailbox.wait_for_sends()
        totals = Tally(*self._team.sum(self.local_tally).tolist())
        self._timers.lap("waiting")
        if strips == 1:  # Only the first rank, which runs the strip, knows whether the window has ended early.
            window_length = self._team.broadcast(window_length)
        return RoundResult(totals, window_length)

    def _run_phases(self, this_round: Round, first_phase: int, stop_phase: int) -> float:
        slab = self._decomposition.slabs.own_interval
        window_length = run_phases(self.state, self._workspace, this_round, slab, first_phase, stop_phase)
        self._timers.lap("jumps")
        return window_length

    def _exchange_moves(self, journal: Records) -> None:
        neighbour_grids = self._decomposition.neighbour_grids
        mailbox = self._mailbox
        # Waiting for the last phase's messages only now lets a rank run ahead of a neighbour that is still busy.
        mailbox.wait_for_sends()
        for rank, moves in zip(neighbour_grids, moves_touching(list(neighbour_grids.values()), journal), strict=True):
            mailbox.start_send(rank, np.frombuffer(moves))
        received_values = mailbox.receive(neighbour_grids)[-1]
        self._timers.lap("waiting")
        self._replay(np.frombuffer(mailbox.inbox[:received_values], MOVE_FIELDS))

    def _replay_look_journal(self, look_journal: Records) -> None:
        """Applies the moves that were made before the look, on this rank and on all others. This is collective."""
        moves_by_rank = self._team.gather(look_journal[look_journal["id"] != NO_ID])
        self._replay_local_moves(np.concatenate(moves_by_rank))

    def _replay_local_moves(self, moves: Records) -> None:
        (local_moves,) = moves_touching([self.state.grid], moves)
        self._replay(local_moves)

    def _replay(self, moves: Records) -> None:
        if len(moves):
            if count_holes(self.state.cells) <= len(moves):  # Every move might bring in a new particle.
                self._respace(extra_holes=2 * len(moves))
            replay(self.state, moves)
        self._timers.lap("halo")

    def gather_waiting(self) -> list[list[float]]:
        """Returns the waiting particles of all ranks, by id, as moves that go nowhere. This is collective."""
        is_waiting = self.read_owned("exponent") >= WAITING_FLAG
        move_fields = ("id", "x", "y", "x", "y", "image_x", "image_y", "waiting_since")
        own_moves = np.column_stack([self.read_owned(field)[is_waiting] for field in move_fields]).tolist()
        return sorted(itertools.chain.from_iterable(self._team.gather(own_moves)))

    def restore_waiting(self, stored_moves: list[list[float]]) -> None:
        """Makes the particles that `gather_waiting` returned wait again."""
        moves = np.array(stored_moves, np.float64).ravel().view(MOVE_FIELDS)
        self._replay_local_moves(moves)

    def respace_if_due(self) -> None:
        """Spreads the cell list's holes evenly again, if fetching them has become expensive."""
        cells = self.state.cells
        if cells.slots_shifted[0] > _MAX_SHIFTS_PER_SLOT * len(cells.hot):
            self._respace(extra_holes=0)
            self._timers.lap("regroup")

    def _respace(self, extra_holes: int) -> None:
        grid = self.state.grid
        cells = respaced(self.state.cells, grid, extra_holes)
        self.state = make_local_state(grid, cells, self.state.rates, self._sensing)
        self._workspace = with_new_journals(self._workspace, len(cells.hot))

    def rebalance(self) -> None:
        """Moves the edges of the slabs, if the jumps have been shared unevenly. This is collective.

        No particle may be waiting.
        """
        latest_jumps = self._team.sum(self._workspace.jumps_by_column)
        self._workspace.jumps_by_column[:] = 0
        # A spot that dissolves makes a burst of jumps, which is over before new slabs could help. So a column counts
        # only the jumps that it has had in both of the last two periods.
        lasting_jumps = np.minimum(latest_jumps, self._earlier_jumps_by_column)
        self._earlier_jumps_by_column = latest_jumps
        decomposition = self._decomposition.rebalanced(self.state.cells, lasting_jumps)
        if decomposition is not self._decomposition:
            law = self.state.rates.law
            particles = ParticleArrays()
            particles.append({field: self.read_owned(field) for field in STATE})
            del self.state  # The old arrays are freed before the new ones are made.
            self._adopt(decomposition, decomposition.distribute(particles, self._sensing.weights), law)
        self._timers.lap("regroup")
