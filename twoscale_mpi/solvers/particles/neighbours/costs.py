"""A rough cost model that decides whether a Verlet list pays, and chooses its skins.

All ways of counting are exact, so the model decides only how fast a run is, never its result. Costs are in nanoseconds,
and their constants were fitted on one AVX2 core. `n_long`, the number of neighbours within R_l, measures the crowding.

A list's lifetime is the number of steps for which its skins are meant to last. A longer one spreads the cost of the
build over more steps, but needs wider skins, which give more pairs to test.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Counts, Floats, Singles
from twoscale_mpi.numerics.jit import formula, kernel

LIFETIMES = 16 * 2 ** np.arange(8)  # These are the candidates, in steps.
_SKIN_IN_STANDARD_DEVIATIONS = 3.0  # Few particles move further than this within the lifetime.
# Each skin is widened by as much as gives this many pairs. That saves many slow particles whose g happens to rise.
_SPARE_PAIRS = 2.0

_MOVE_COST = 20.0  # This covers the move, g and the copy to another rank, which every particle needs.
_PAIR_TEST_COST = 1.1
_PAIR_BUILD_COST = 8.0
_LISTED_PARTICLE_COST = 3.0  # This is for each step, without the particle's pairs.
_LIST_OVERHEAD_PER_STEP = 20_000.0  # Each rank pays this for its calls, however few particles it has.
_BUILD_OVERHEAD_IN_STEPS = 50  # A build has the overhead of this many steps.
_MAX_COST_RATIO = 0.9  # The model is rough, so a list must promise a clear gain.


def full_count_cost(n_long: NDArray[Any] | float, dim: int) -> Any:
    """Returns the cost of sorting a particle into the cell list and counting its neighbours from scratch."""
    # Only the rim of the disc is tested. In 2D it grows as the square root of the count, and in 1D not at all.
    rim_cost = 4.2 * np.sqrt(n_long) if dim == 2 else np.zeros(np.shape(n_long))
    return 20.0 + rim_cost


def build_cost(n_long: NDArray[Any] | float) -> Any:
    """Returns one particle's share of the cost of building a Verlet list, without that of its pairs."""
    return 200.0 + 0.5 * n_long


@formula
def unlisted_cost(n_long: NDArray[Any] | float) -> Any:
    """Returns the cost of a step for a particle that is left out of an existing Verlet list."""
    return 190.0 + 0.8 * n_long


class SkinRule(NamedTuple):
    """What a particle's skin depends on, apart from its mobility and its counts."""

    variance: float  # This is 2 D0 dt, the variance of a step along one axis at g = 1.
    R_s: float
    R_l: float
    dim: int
    max_skin: float


def choose_skins(rule: SkinRule, lifetime: int, g: Floats, n_short: Counts, n_long: Counts) -> tuple[Singles, float]:
    """Returns skins that should last for `lifetime` steps, and the number of pairs that they should give.

    A particle that is better left unlisted gets a skin of NaN.
    """
    skins = np.empty(len(g), np.float32)
    return skins, _fill_skins(rule, float(lifetime), g, n_short, n_long, skins)


@formula
def _pairs_per_skin_length(rule: SkinRule, n_short: Any, n_long: Any) -> Any:
    # The borderline pairs lie in a shell 4 skins thick, where dn/dR = dim n / R. Two particles share each pair.
    return 2 * rule.dim * (n_short * (1 / rule.R_s) + n_long * (1 / rule.R_l))


@kernel
def _fill_skins(rule: SkinRule, lifetime: float, g: Floats, n_short: Counts, n_long: Counts, skins: Singles) -> float:
    total_pairs = 0.0
    for i in range(len(skins)):
        pairs_per_length = _pairs_per_skin_length(rule, n_short[i], n_long[i])
        min_skin = _SKIN_IN_STANDARD_DEVIATIONS * math.sqrt(rule.variance * lifetime * g[i])
        skin = min(min_skin + _SPARE_PAIRS / pairs_per_length, rule.max_skin)
        pairs = skin * pairs_per_length
        is_listed = (min_skin <= rule.max_skin) & (_PAIR_TEST_COST * pairs <= unlisted_cost(n_long[i]))
        skins[i] = skin if is_listed else np.nan
        total_pairs += pairs if is_listed else 0.0
    return total_pairs


@dataclass(frozen=True)
class Sample:
    """The mobilities and counts of some of a rank's `particle_count` particles."""

    g: Floats
    n_short: Counts
    n_long: Counts
    particle_count: int

    def step_costs(self, rule: SkinRule, max_pairs: float) -> Floats:
        """Estimates the rank's cost of a step: first without a Verlet list, and then with each of `LIFETIMES`.

        A list with more than `max_pairs` pairs has an infinite cost.
        """
        particles_per_item = self.particle_count / max(len(self.g), 1)
        step_costs = [np.sum(full_count_cost(self.n_long, rule.dim))]
        for lifetime in LIFETIMES.tolist():
            skins, pairs = choose_skins(rule, lifetime, self.g, self.n_short, self.n_long)
            unlisted = np.sum(unlisted_cost(self.n_long[np.isnan(skins)]))
            step = _LISTED_PARTICLE_COST * len(skins) + _PAIR_TEST_COST * pairs + unlisted
            build = np.sum(build_cost(self.n_long)) + _PAIR_BUILD_COST * pairs + unlisted
            step_costs.append(step + build / lifetime if pairs * particles_per_item <= max_pairs else math.inf)
        return np.array(step_costs) * particles_per_item

    def costs_with_list(self, rule: SkinRule, lifetime: int) -> Floats:
        """Estimates each particle's whole cost in a step on several ranks, with a list of this lifetime."""
        skins, _ = choose_skins(rule, lifetime, self.g, self.n_short, self.n_long)
        pairs = skins * _pairs_per_skin_length(rule, self.n_short, self.n_long)
        # A pair that spans two slabs is tested on both.
        listed_costs = 2 * _PAIR_TEST_COST * pairs
        return _MOVE_COST + np.where(np.isnan(skins), unlisted_cost(self.n_long), listed_costs)


def best_list_lifetime(step_costs: Floats, ranks: int) -> int:
    """Returns the cheapest lifetime, or 0 if no list pays, from the sum of all ranks' `Sample.step_costs`."""
    without_list = step_costs[0]
    overhead = ranks * _LIST_OVERHEAD_PER_STEP * (1 + _BUILD_OVERHEAD_IN_STEPS / LIFETIMES)
    with_list = step_costs[1:] + overhead
    if with_list.min() < _MAX_COST_RATIO * without_list:
        return int(LIFETIMES[with_list.argmin()])
    return 0


def whole_build_cost(particle_count: int, mean_n_long: float, pairs: float) -> float:
    """Returns what a build has cost one rank."""
    overhead = _LIST_OVERHEAD_PER_STEP * _BUILD_OVERHEAD_IN_STEPS
    return float(overhead + particle_count * build_cost(mean_n_long) + _PAIR_BUILD_COST * pairs)
