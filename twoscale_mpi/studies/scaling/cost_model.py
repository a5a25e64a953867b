"""A latency-bandwidth model of the time of one step, fitted to measured phases and counted messages.

Each rank owns a slab of a square box. It also works on a halo: copies of the items just beyond its slab's two edges.
The continuum solver transposes its grid among all the ranks twice in a step, for its Fourier transforms. Then

    computing    = seconds_per_item * (own items + halo items * relative_halo_cost)
    messages     = latency * their number + seconds_per_byte * their bytes
    a collective = latency * log2(ranks)

The second line is the usual cost of communication; see "Multicomputer Cost Model" in the slides at
https://infomall.org/sites/dsc/storage1/c3/shared/project/fox/foilsets/06/rawfoils/cps615framework98/tsld016.htm.
The model knows only the network that it was measured on, and nothing of contention or of load imbalance.

Lengths are in units of the mean distance between items, so a box of n items has a side of sqrt(n).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from twoscale_mpi.studies.scaling.measure import CALIBRATION, Measurement

MIN_USEFUL_EFFICIENCY = 0.5

_COMMUNICATION_PHASES = ("halo", "transpose")
_PARTICLE_HALO_DEPTH = 10.0  # This is R_l = 0.1 at a density of 1e4.
_MAX_DISPLACEMENT_OVER_R_L = 0.38  # A particle's longest possible step also decides which ranks are neighbours.
_CONTINUUM_HALO_ROWS = 8
_MIN_ROWS_PER_RANK = 2
_TRANSPOSES_PER_STEP = 2
_BYTES_PER_CELL = 8


class Traffic(NamedTuple):
    """What one rank sends in a step."""

    messages: float
    bytes: float


def _transpose_traffic(cells: float, ranks: int) -> Traffic:
    """Returns the traffic of the transposes. In each, a rank sends an equal share of its cells to every other rank."""
    messages = _TRANSPOSES_PER_STEP * (ranks - 1)
    own_bytes = _TRANSPOSES_PER_STEP * _BYTES_PER_CELL * cells / ranks
    return Traffic(messages, own_bytes * (ranks - 1) / ranks)


@dataclass(frozen=True)
class CostModel:
    """The fitted costs of one solver.

    Attributes:
        relative_halo_cost: The computing time of a halo item, relative to that of an item that the rank owns.
        latency: The seconds that each message costs, whatever its size.
        halo_messages: The halo messages in a step, where slabs are wider than their halos.
        halo_bytes_per_length: The halo bytes in a step, per unit length of a slab's edge.
        collectives: The collective operations in a step.
    """

    solver: str
    seconds_per_item: float
    relative_halo_cost: float
    latency: float
    seconds_per_byte: float
    halo_messages: float
    halo_bytes_per_length: float
    collectives: float = 0.0

    def step_seconds(self, items: float, ranks: int) -> dict[str, float]:
        """Returns the seconds of one step in its parts: "compute", and where they apply "halo" and "transpose"."""
        if ranks == 1:
            return {"compute": self.seconds_per_item * items}
        side = math.sqrt(items)
        slab_width = side / ranks
        if self.solver == "particles":
            halo_depth = _PARTICLE_HALO_DEPTH
            neighbours_on_each_side = math.ceil(halo_depth * (1 + _MAX_DISPLACEMENT_OVER_R_L) / slab_width)
            halo_messages: float = min(2 * neighbours_on_each_side, ranks - 1)
        else:
            # A slab that is thinner than the usual halo exchanges a thinner one, more often.
            halo_depth = min(_CONTINUUM_HALO_ROWS, slab_width)
            halo_messages = self.halo_messages * _CONTINUUM_HALO_ROWS / halo_depth
        halo_traffic = Traffic(halo_messages, self.halo_bytes_per_length * side)
        collective_seconds = self.latency * self.collectives * math.log2(ranks)

        seconds = {
            "compute": self.seconds_per_item * side * (slab_width + 2 * halo_depth * self.relative_halo_cost),
            "halo": self._seconds_to_send(halo_traffic) + collective_seconds,
        }
        if self.solver == "continuum":
            seconds["transpose"] = self._seconds_to_send(_transpose_traffic(items, ranks))
        return seconds

    def efficiency(self, items: float, ranks: int) -> float:
        ideal_seconds = self.step_seconds(items, 1)["compute"] / ranks
        return ideal_seconds / sum(self.step_seconds(items, ranks).values())

    def max_useful_ranks(self, items: float) -> int:
        """Returns the largest power of two that has work for every rank and keeps MIN_USEFUL_EFFICIENCY."""
        max_busy_ranks = math.sqrt(items) / _MIN_ROWS_PER_RANK if self.solver == "continuum" else items
        ranks = 1
        while 2 * ranks <= max_busy_ranks and self.efficiency(items, 2 * ranks) >= MIN_USEFUL_EFFICIENCY:
            ranks *= 2
        return ranks

    def _seconds_to_send(self, traffic: Traffic) -> float:
        return self.latency * traffic.messages + self.seconds_per_byte * traffic.bytes


def fit_cost_model(measurements: Sequence[Measurement]) -> CostModel | None:
    """Fits the model to one solver's measurements. Returns None unless a full-size one is on several ranks."""
    full_size = [measurement for measurement in measurements if measurement.study.kind != CALIBRATION]
    full_size_parallel = [measurement for measurement in full_size if measurement.ranks > 1]
    if not full_size_parallel:
        return None
    latency, seconds_per_byte = _fit_message_costs(
        [measurement for measurement in measurements if measurement.ranks > 1]
    )
    costs_per_item = [
        _computing_seconds(measurement) * measurement.ranks / measurement.items for measurement in full_size
    ]
    on_most_ranks = max(full_size_parallel, key=lambda measurement: measurement.ranks)
    halo_messages, halo_bytes_per_length = _halo_traffic(on_most_ranks)
    return CostModel(
        solver=on_most_ranks.study.solver,
        seconds_per_item=float(np.median(costs_per_item)),
        relative_halo_cost=_relative_halo_cost(on_most_ranks),
        latency=latency,
        seconds_per_byte=seconds_per_byte,
        halo_messages=halo_messages,
        halo_bytes_per_length=halo_bytes_per_length,
        collectives=on_most_ranks.collectives,
    )


def _computing_seconds(measurement: Measurement) -> float:
    return sum(seconds["mean"] for phase, seconds in measurement.phases.items() if phase not in _COMMUNICATION_PHASES)


def _communication_seconds(measurement: Measurement) -> float:
    """Returns the least time that any rank spends communicating, because that rank waits least for the others."""
    return sum(seconds["min"] for phase, seconds in measurement.phases.items() if phase in _COMMUNICATION_PHASES)


def _fit_message_costs(measurements: Sequence[Measurement]) -> tuple[float, float]:
    """Returns the latency and the seconds per byte, by non-negative least squares on the relative errors."""
    seconds = np.array([_communication_seconds(measurement) for measurement in measurements])
    traffic = np.array([[measurement.messages_sent, measurement.bytes_sent] for measurement in measurements])
    # Dividing each equation by its measured time gives small and large systems equal weight.
    design_matrix = traffic / seconds[:, None]
    # Counts of messages and of bytes differ by orders of magnitude, so the columns are scaled alike.
    column_scales = design_matrix.max(axis=0)
    scaled_costs, _ = nnls(design_matrix / column_scales, np.ones(len(measurements)))
    latency, seconds_per_byte = scaled_costs / column_scales
    return float(latency), float(seconds_per_byte)


def _relative_halo_cost(measurement: Measurement) -> float:
    if measurement.study.solver == "particles":
        # A halo particle is only sorted into the cell list.
        return measurement.phases["sort"]["mean"] / _computing_seconds(measurement)
    # A halo row only takes part in the stencil, and on average in half of a step's stages.
    return measurement.phases["stencil"]["mean"] / _computing_seconds(measurement) / 2


def _halo_traffic(measurement: Measurement) -> tuple[float, float]:
    """Returns the halo's messages, and its bytes per unit length of edge: the counted traffic minus the transposes'."""
    if measurement.study.solver == "particles":
        transposes = Traffic(0, 0)
        edge_length = math.sqrt(measurement.study.size)
    else:
        transposes = _transpose_traffic(measurement.items, measurement.ranks)
        edge_length = measurement.study.size
    messages = max(measurement.messages_sent - transposes.messages, 0.0)
    return messages, max(measurement.bytes_sent - transposes.bytes, 0.0) / edge_length
