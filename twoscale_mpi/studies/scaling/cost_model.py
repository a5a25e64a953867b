"""The time of a step as compute, halo and transposes, fitted to measured phases and counted traffic.

    compute   = seconds per item * (items / ranks + halo items * their share of the work)
    messages  = latency * count + seconds per byte * bytes
    a collective = log2(ranks) messages

It knows only the interconnect that it was measured on, and nothing of contention or imbalance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from twoscale_mpi.studies.scaling.measure import Measurement

EXCHANGES = ("halo", "transpose")
_R_L_IN_SPACINGS = 10.0  # R_l = 0.1, in units of the mean distance at density 1e4
_JUMP_IN_R_L = 0.38  # the longest possible jump, which decides who is a neighbour
_HALO_ROWS = 8


class Traffic(NamedTuple):
    messages: float
    bytes: float


def transposes(cells: float, ranks: int) -> Traffic:
    """Two in a step; each sends all but a rank's own share of its spectrum, 8 bytes a cell."""
    return Traffic(2 * (ranks - 1), 2 * 8 * cells / ranks * (ranks - 1) / ranks)


@dataclass(frozen=True)
class CostModel:
    solver: str
    seconds_per_item: float
    halo_work: float  # of a halo item, relative to an owned one
    latency: float
    seconds_per_byte: float
    halo_messages: float  # per step, on the measured ranks
    halo_bytes_per_length: float  # length: the square root of the number of items
    collectives: float = 0.0  # per step

    def parts(self, items: float, ranks: int) -> dict[str, float]:
        """Seconds per step, for a square box."""
        if ranks == 1:
            return {"compute": self.seconds_per_item * items}
        length, width = math.sqrt(items), math.sqrt(items) / ranks
        if self.solver == "particles":
            depth = _R_L_IN_SPACINGS
            halo = Traffic(
                min(2 * math.ceil(depth * (1 + _JUMP_IN_R_L) / width), ranks - 1),
                self.halo_bytes_per_length * length,
            )
        else:
            depth = min(_HALO_ROWS, width)
            halo = Traffic(self.halo_messages * _HALO_ROWS / depth, self.halo_bytes_per_length * length)
        compute = self.seconds_per_item * length * (width + 2 * depth * self.halo_work)
        parts = {"compute": compute, "halo": self._seconds(halo) + self.latency * self.collectives * math.log2(ranks)}
        return parts | ({"transpose": self._seconds(transposes(items, ranks))} if self.solver == "continuum" else {})

    def efficiency(self, items: float, ranks: int) -> float:
        return self.parts(items, 1)["compute"] / ranks / sum(self.parts(items, ranks).values())

    def most_useful_ranks(self, items: float) -> int:
        """The last power of two with an efficiency of one half, and work for every rank."""
        ranks, limit = 1, math.sqrt(items) / 2 if self.solver == "continuum" else items
        while 2 * ranks <= limit and self.efficiency(items, 2 * ranks) >= 0.5:
            ranks *= 2
        return ranks

    def _seconds(self, traffic: Traffic) -> float:
        return self.latency * traffic.messages + self.seconds_per_byte * traffic.bytes


def fit(measurements: Sequence[Measurement]) -> CostModel | None:
    """For one solver. None without a measurement on several ranks."""
    shared = [one for one in measurements if one.ranks > 1]
    large = [one for one in measurements if one.study.kind != "small"]
    if not any(one.ranks > 1 for one in large):
        return None
    solver = shared[0].study.solver

    def seconds(one: Measurement, is_exchange: bool, which: str) -> float:
        return sum(spread[which] for name, spread in one.phases.items() if (name in EXCHANGES) == is_exchange)

    # The rank that spends least on exchanges is the one that waits least for the others.
    exchanging = np.array([seconds(one, True, "min") for one in shared])
    traffic = np.array([[one.messages, one.bytes] for one in shared]) / exchanging[:, None]
    scale = traffic.max(axis=0)
    latency, per_byte = nnls(traffic / scale, np.ones(len(shared)))[0] / scale
    per_item = float(np.median([seconds(one, False, "mean") * one.ranks / one.items for one in large]))

    typical = max((one for one in large if one.ranks > 1), key=lambda one: one.ranks)
    moved = transposes(typical.items, typical.ranks) if solver == "continuum" else Traffic(0, 0)
    length = math.sqrt(typical.study.size) if solver == "particles" else typical.study.size
    # A ghost is only sorted. A halo row is swept by half the stages, on average.
    halo_work = typical.phases["sort" if solver == "particles" else "stencil"]["mean"] / seconds(typical, False, "mean")
    halo_work /= 1 if solver == "particles" else 2
    # On two ranks both neighbours are one, and share a message.
    halo = Traffic(
        max(typical.messages - moved.messages, 0.0) * (1 + (typical.ranks == 2)),
        max(typical.bytes - moved.bytes, 0.0) / length,
    )
    return CostModel(solver, per_item, halo_work, float(latency), float(per_byte), *halo, typical.collectives)
