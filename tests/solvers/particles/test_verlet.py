"""The Verlet list and its search, against NumPy versions that look at every pair in float64."""

import numba
import numpy as np
import pytest

from twoscale_mpi.parallel.slabs import Slabs
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.particles.neighbours.columns import find_ranges, plan_columns, sort_into_columns
from twoscale_mpi.solvers.particles.neighbours.packed import make_metric
from twoscale_mpi.solvers.particles.neighbours.verlet import VerletList
from twoscale_mpi.solvers.particles.particle_arrays import ParticleArrays

pytestmark = pytest.mark.quick

RADII = (0.06, 0.11)
MAX_SKIN = 0.007
HALO_WIDTH = RADII[1] + 2 * MAX_SKIN + 1e-4
COUNT = 500
BOXES = {"plane": (0.7, 0.5), "line": (0.9,), "long box": (300.0, 0.5)}


def distances(first, second, box):
    """Returns the minimum-image table for two sets of positions, each of shape (2, count)."""
    apart = abs(first[:, :, None] - second[:, None, :])
    sides = np.reshape((box[0], box[-1]), (2, 1, 1))
    return np.sqrt(np.square(np.minimum(apart, sides - apart)).sum(axis=0))


def scatter(random, box, count):
    """Returns positions of shape (2, count) on both sides of x = 0, with a cluster on the box's corner."""
    points = (random.random((count, len(box))) - 0.5) * np.minimum(box, 0.9)
    points[: count // 5] = random.normal(0, 0.02, (count // 5, len(box)))
    points %= box
    points[0] = np.nextafter(box, 0)
    return np.pad(points, ((0, 0), (0, 2 - len(box)))).T.copy()


class ListedBox:
    """All particles of a box in one Verlet list. Every tenth has no skin, and so starts unlisted."""

    def __init__(self, box):
        self.box = box
        self.random = np.random.default_rng(0)
        columns = plan_columns(box, (0.0, box[0]), HALO_WIDTH, COUNT, density=1000.0)
        positions = scatter(self.random, box, COUNT)
        self.references = positions[:, sort_into_columns(columns, *positions, first_row=0, are_ghosts=False)]
        self.skin = (MAX_SKIN * self.random.uniform(0.1, 1, COUNT) ** 2).astype(np.float32)
        self.skin[::10] = np.nan

        x, y = self.references
        n_short, n_long = self.exact_counts(self.references)
        self.particles = ParticleArrays()
        self.particles.append({"x": x, "y": y, "ids": np.arange(COUNT), "n_short": n_short, "n_long": n_long})
        slabs = Slabs.even(Team(), box[0])
        # With no pairs expected, the arrays of pairs have to grow several times.
        self.verlet = VerletList(
            self.particles, self.skin, MAX_SKIN, 0, make_metric(box, RADII), columns, slabs, HALO_WIDTH
        )
        self.unlisted = self.verlet.remove_skinless()

    def exact_counts(self, positions):
        table = distances(positions, positions, self.box)
        return [(table <= radius).sum(axis=1) for radius in RADII]

    def moved(self, distance_in_skins):
        """Returns each particle's position after a move in a random direction from its reference."""
        direction = self.random.standard_normal((2, COUNT))
        direction[len(self.box) :] = 0
        lengths = distance_in_skins * np.nan_to_num(self.skin, nan=0.05)
        return (self.references + direction / np.hypot(*direction) * lengths) % [[self.box[0]], [self.box[-1]]]

    def step_to(self, positions):
        """Moves the particles, and returns the counts by id. Unlisted pairs are counted here, by brute force."""
        listed, unlisted = self.particles, self.unlisted
        rows = np.flatnonzero(self.verlet.is_listed())
        listed.x[rows], listed.y[rows] = positions[:, rows]
        unlisted.owned("x")[:], unlisted.owned("y")[:] = positions[:, unlisted.owned("ids")]

        self.verlet.remove_escaped(unlisted)
        self.verlet.update_local_pairs()
        ids = unlisted.owned("ids")
        unlisted_counts = tuple(counts.astype(np.int32) for counts in self.exact_counts(positions[:, ids]))
        order = np.arange(len(ids), dtype=np.uint32)
        self.verlet.finish_counts(unlisted.owned("x"), unlisted.owned("y"), unlisted_counts, order)

        counts = np.array([listed.owned("n_short"), listed.owned("n_long")])
        counts[:, ids] = unlisted_counts
        return counts


@pytest.fixture(params=BOXES.values(), ids=BOXES)
def listed(request):
    return ListedBox(request.param)


def test_every_borderline_pair_is_listed_once_and_few_others_are(listed):
    table = distances(listed.references, listed.references, listed.box)
    both_skins = np.add.outer(listed.skin, listed.skin, dtype=float)
    for radius, pairs in zip(RADII, listed.verlet._local_pairs, strict=True):
        times = np.zeros((COUNT, COUNT), int)
        np.add.at(times, (pairs.first, pairs.second), 1)
        times[0, 0] = 0  # This pair fills the last word.
        times += times.T
        assert times.max() == 1
        assert times[abs(table - radius) <= both_skins].all()
        assert not times[~(abs(table - radius) <= 1.5 * both_skins + 1e-5)].any()


def test_counts_stay_exact_as_particles_move_and_escape(listed):
    has_left = np.isnan(listed.skin)
    for _ in range(6):
        distance_in_skins = listed.random.choice([0, 0.5, 0.95, 1.05, 30], COUNT, p=[0.2, 0.3, 0.44, 0.03, 0.03])
        has_left |= distance_in_skins > 1
        positions = listed.moved(distance_in_skins)
        np.testing.assert_array_equal(listed.step_to(positions), listed.exact_counts(positions))
        np.testing.assert_array_equal(np.sort(listed.unlisted.owned("ids")), np.flatnonzero(has_left))
        np.testing.assert_array_equal(listed.verlet.is_listed(), ~has_left)


@pytest.mark.parametrize("excess", [-1e-11, 1e-11])
def test_pairs_that_float32_cannot_decide_follow_the_exact_test(listed, excess):
    positions = listed.references.copy()
    sides = np.array([listed.box[0], listed.box[-1]])
    table = distances(positions, positions, listed.box)
    is_used = np.zeros(COUNT, bool)
    # A particle is moved onto a radius around another, whether either is listed or not.
    allowed_moves = 0.9 * np.nan_to_num(listed.skin, nan=0.01)
    for radius in RADII:
        for i, j in np.argwhere(abs(table - radius) < allowed_moves)[::7]:
            if not is_used[i] and not is_used[j]:
                apart = positions[:, j] - positions[:, i]
                apart -= sides * np.round(apart / sides)
                positions[:, j] = (positions[:, i] + apart * (radius + excess) / table[i, j]) % sides
                is_used[[i, j]] = True
    assert is_used.sum() > 40
    np.testing.assert_array_equal(listed.step_to(positions), listed.exact_counts(positions))


@numba.njit
def search(columns, x, y):
    """Only compiled code can call `find_ranges`."""
    return find_ranges(columns, x, y, RADII[1], 0, COUNT)


@pytest.mark.parametrize(
    ("box", "slab"),
    [((0.7, 0.5), (0.0, 0.7)), ((0.7, 0.5), (0.5, 0.7)), ((0.7, 0.5), (0.1, 0.11)), ((0.9,), (0.0, 0.3))],
    ids=["plane", "slab at the end", "thin slab", "slab of a line"],
)
def test_a_search_finds_each_owned_particle_and_ghost_in_reach_once(box, slab):
    positions = scatter(np.random.default_rng(1), box, COUNT)
    is_owned = (slab[0] <= positions[0]) & (positions[0] < slab[1])
    owned, ghosts = positions[:, is_owned].copy(), positions[:, ~is_owned].copy()
    columns = plan_columns(box, slab, HALO_WIDTH, owned.shape[1], density=1000.0)
    owned = owned[:, sort_into_columns(columns, *map(np.ascontiguousarray, owned), 0, are_ghosts=False)]
    ghosts = ghosts[:, sort_into_columns(columns, *map(np.ascontiguousarray, ghosts), owned.shape[1], are_ghosts=True)]
    rows = np.concatenate([owned, ghosts], axis=1)
    assert owned.size

    for (x, y), to_each in zip(owned.T, distances(owned, rows, box), strict=True):
        times_found = np.zeros(COUNT, int)
        for start, stop in columns.ranges[: search(columns, x, y)]:
            times_found[start:stop] += 1
        assert times_found.max() == 1
        assert times_found[to_each <= RADII[1]].all()
