"""The box cut along x into one slab for each rank."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team

_BINS_PER_SLAB = 64


@dataclass(frozen=True)
class Slabs:
    """Rank r owns edges[r] <= x < edges[r + 1]. A slab may be thin, or have no width at all."""

    team: Team
    edges: Floats

    @classmethod
    def even(cls, team: Team, length: float) -> "Slabs":
        return cls(team, np.linspace(0.0, length, team.size + 1))

    @property
    def mine(self) -> tuple[float, float]:
        return self.of(self.team.rank)

    def of(self, rank: int) -> tuple[float, float]:
        return float(self.edges[rank]), float(self.edges[rank + 1])

    def owners(self, x: Floats) -> NDArray[np.intp]:
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def within(self, distance: float) -> list[int]:
        """The other ranks whose slabs come this close to mine, around the periodic box."""
        ranks, me = np.arange(self.team.size), self.team.rank
        # Both ranks of a pair do the same arithmetic, so they agree even in a close case.
        left, right = np.minimum(ranks, me), np.maximum(ranks, me)
        between = self.edges[right] - self.edges[left + 1]
        around = self.edges[left] + (self.edges[-1] - self.edges[right + 1])
        close: list[int] = ranks[(np.minimum(between, around) <= distance) & (ranks != me)].tolist()
        return close

    def balanced(self, x: Floats, work: Floats, tolerance: float) -> "Slabs":
        """Slabs with equal work, or these if none has more than 1 + `tolerance` times its share.

        Collective. The work may lie anywhere. It is resolved to 1/64 of each present slab.
        """
        ranks = self.team.size
        fine = np.interp(np.arange(ranks * _BINS_PER_SLAB + 1) / _BINS_PER_SLAB, np.arange(ranks + 1), self.edges)
        bins = np.searchsorted(fine[1:-1], x, side="right")
        histogram = self.team.sum(np.bincount(bins, work, ranks * _BINS_PER_SLAB).astype(float))
        if histogram.reshape(ranks, -1).sum(axis=1).max() <= (1 + tolerance) * histogram.sum() / ranks:
            return self
        cumulative = np.concatenate([[0.0], np.cumsum(histogram)])
        inner = np.interp(cumulative[-1] * np.arange(1, ranks) / ranks, cumulative, fine)
        edges = np.maximum.accumulate(np.concatenate([[0.0], np.minimum(inner, fine[-1]), self.edges[-1:]]))
        return Slabs(self.team, self.team.broadcast(edges))
