"""Slabs, load balancing and halo exchange for any number of ranks, simulated in one process."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.parallel.team import Team

pytestmark = pytest.mark.quick
slab_widths = st.lists(st.integers(0, 6), min_size=1, max_size=7).filter(any)


class SimulatedRank(Team):
    """One rank of a team whose others add nothing to a sum. Its messages go through a dictionary that all share."""

    def __init__(self, size, rank=0, messages=None):
        super().__init__()
        self.size = size
        self.rank = rank
        self.messages = messages

    def sum(self, values):
        return np.array(values)

    def broadcast(self, value, rank=0):
        return value

    def start_exchange(self, sends, receives, tag=0):
        """Delivers the messages between two ranks in the order in which they were sent, as MPI does."""
        for receiver in {rank for rank, _ in sends}:
            self.messages[self.rank, receiver] = [array.copy() for rank, array in sends if rank == receiver]
        waiting = {sender: iter(self.messages.get((sender, self.rank), [])) for sender, _ in receives}
        for sender, array in receives:
            array[...] = next(waiting[sender], np.nan)
        return []

    def wait(self, requests):
        pass


def work_by_rank(slabs, x, work):
    return np.bincount(slabs.owners(x), work, slabs.team.size)


def test_a_point_on_an_edge_belongs_to_the_next_slab_that_is_not_empty():
    slabs = Slabs(SimulatedRank(4), np.array([0.0, 0.0, 1.0, 1.0, 3.0]))
    assert slabs.owners([0.0, 0.5, 1.0, 2.9]).tolist() == [1, 1, 3, 3]


def test_the_ends_of_a_slab_have_the_type_of_its_axis():
    team = SimulatedRank(3, rank=1)
    assert repr(Slabs.even(team, 6).own_interval) == "(2.0, 4.0)"
    assert repr(Slabs.even_blocks(team, 7).own_interval) == "(2, 4)"


@pytest.mark.parametrize(("distance", "neighbours"), [(0.0, [1, 5]), (0.9, [1, 5]), (1.0, [1, 2, 4, 5])])
def test_neighbours_are_found_around_the_periodic_axis(distance, neighbours):
    assert Slabs.even(SimulatedRank(6), 6.0).ranks_within(distance) == neighbours


@pytest.mark.parametrize("ranks", [2, 3, 16])
def test_repeated_balancing_shares_a_peak_of_work(ranks):
    x = np.random.default_rng(0).random(20_000) ** 3
    work = np.where(x > 0.5, 10.0, 1.0)
    slabs = Slabs.even(SimulatedRank(ranks), 2.0)
    for _ in range(3):
        slabs = slabs.balanced(x, work, 0.01)
    assert (slabs.edges[0], slabs.edges[-1]) == (0.0, 2.0)
    assert work_by_rank(slabs, x, work).max() < 1.03 * work.sum() / ranks


@given(work=st.lists(st.integers(0, 100), min_size=1, max_size=30), ranks=st.integers(1, 9))
def test_discrete_slabs_are_balanced_to_within_the_work_of_one_index(work, ranks):
    indices = np.arange(len(work))
    slabs = Slabs.even_blocks(SimulatedRank(ranks), len(work)).balanced(indices, np.array(work), 0.0)
    assert slabs.is_discrete
    assert (slabs.edges[0], slabs.edges[-1]) == (0, len(work))
    assert (np.diff(slabs.edges) >= 0).all()
    assert work_by_rank(slabs, indices, work).max() <= sum(work) / ranks + max(work)


@pytest.mark.parametrize(("tolerance", "stays"), [(0.21, True), (0.19, False)])
def test_slabs_stay_while_the_imbalance_is_within_the_tolerance(tolerance, stays):
    slabs = Slabs.even(SimulatedRank(2), 1.0)
    assert (slabs.balanced(np.array([0.2, 0.7]), np.array([6.0, 4.0]), tolerance) is slabs) == stays


@pytest.mark.parametrize("work", [[0, 0, 0, 0], [100, 1, 1, 1]], ids=["no work", "one index has nearly all"])
def test_slabs_stay_if_moving_cannot_help(work):
    slabs = Slabs.even_blocks(SimulatedRank(2), 4)
    assert slabs.balanced(np.arange(4), np.array(work), 0.1) is slabs


@given(widths=slab_widths, halo=st.integers(0, 9))
def test_halos_are_the_periodic_neighbours_even_for_thin_and_empty_slabs(widths, halo):
    edges = np.cumsum([0, *widths]).tolist()
    grids = np.random.default_rng(0).random((2, edges[-1], 3))
    messages = {}
    teams = [SimulatedRank(len(widths), rank, messages) for rank in range(len(widths))]
    slabs = [RowSlab(team, grids[0].shape, halo, edges) for team in teams]

    def filled_arrays(slab):
        arrays = [slab.new_array() for _ in grids]
        for array, grid in zip(arrays, grids, strict=True):
            array[slab.own] = grid[slab.start : slab.stop]
        slab.fill_halos(*arrays)
        return arrays

    for slab in slabs:  # The ranks take turns, so a first pass has to post every message.
        filled_arrays(slab)
    for slab in slabs:
        rows = np.arange(slab.start - halo, slab.stop + halo)
        np.testing.assert_array_equal(filled_arrays(slab), grids.take(rows, axis=1, mode="wrap"))
