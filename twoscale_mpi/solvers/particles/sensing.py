"""Turns what a particle senses into its densities and its mobility g.

What a particle senses within each radius is a whole number, its *sum*, which includes the particle itself. With the
top-hat kernel, that is the count of its neighbours. With a smooth kernel, it is the sum of their fixed-point weights.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.case.user_kernel import load_kernel
from twoscale_mpi.model.response import CountTerms, Response
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.pair_weights import WEIGHT_UNIT
from twoscale_mpi.solvers.particles.neighbours.kernel_sums import PairWeights, make_pair_weights, own_weight
from twoscale_mpi.solvers.particles.walls import periodic_box

Sums = NDArray[np.integer[Any]]

_PARTICLES_PER_CHUNK = 2**15  # The temporary arrays for g then stay in the cache.


class Sensing(NamedTuple):
    """How the particles of a case sense their neighbours.

    Attributes:
        weights: The smooth kernel, or None for the top-hat.
        own_weight: What a particle adds to its own sums.
        excluded_weight: The part of that which the model does not count.
        volumes: For each radius, the sum that a density of 1 gives.
    """

    weights: PairWeights | None
    own_weight: int
    excluded_weight: int
    volumes: tuple[float, float]

    def densities(self, sums: Sums, which_radius: int) -> Floats:
        return (sums - self.excluded_weight) / self.volumes[which_radius]


def sensing_of(case: Case) -> Sensing:
    model = case.model
    kernel = load_kernel(model.kernel)
    short_volume = kernel.volume(model.R_s, case.domain.dim)
    long_volume = kernel.volume(model.R_l, case.domain.dim)
    if not kernel.is_smooth:
        return Sensing(None, 1, 0 if model.count_self else 1, (short_volume, long_volume))
    weights = make_pair_weights(kernel, periodic_box(case), model.R_s, model.R_l)
    own = own_weight(weights)
    return Sensing(
        weights, own, 0 if model.count_self else own, (WEIGHT_UNIT * short_volume, WEIGHT_UNIT * long_volume)
    )


class Mobility:
    """Evaluates g from the particles' sums.

    A drive is an argument of g. There is either one, u = a - b rho_s + c rho_l, or the two densities themselves.

    Attributes:
        response: The function g, with the model's g_min.
        drives: Each drive, in terms of the sums.
    """

    def __init__(self, model: ModelSection, response: Response, sensing: Sensing) -> None:
        self.response = response.limited(model.g_min)
        short_volume, long_volume = sensing.volumes
        # The kernels are compiled for one set of types, so the values are cast.
        self.drives = [
            CountTerms(
                offset=float(drive.offset),
                per_short=float(drive.short / short_volume),
                per_long=float(drive.long / long_volume),
                excluded_self=sensing.excluded_weight,
                g_min=float(model.g_min),
            )
            for drive in response.drives(model.a, model.b, model.c)
        ]
        self._of_counts = response.of_counts() if response.is_built_in and sensing.weights is None else None

    def fill(self, short_sums: Sums, long_sums: Sums, g: Floats, size: int) -> None:
        """Writes to `g` the mobilities of the first `size` particles. The arrays must be contiguous."""
        if self._of_counts:
            self._of_counts(self.drives[0], short_sums, long_sums, g, size)
            return
        for start in range(0, size, _PARTICLES_PER_CHUNK):
            rows = slice(start, min(start + _PARTICLES_PER_CHUNK, size))
            self.response(*(_drive(terms, short_sums[rows], long_sums[rows]) for terms in self.drives), out=g[rows])


def _drive(terms: CountTerms, short_sums: Sums, long_sums: Sums) -> Floats:
    short_term = terms.per_short * (short_sums - terms.excluded_self)
    return terms.offset - short_term + terms.per_long * (long_sums - terms.excluded_self)
