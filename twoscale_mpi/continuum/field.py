"""One rank's rows of the density, and the operations that integrators are made of."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from twoscale_mpi.case.schema import Case
from twoscale_mpi.continuum import stencil
from twoscale_mpi.model.neighbourhood import ball_transform
from twoscale_mpi.model.response import Response
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.parallel.transforms import Convolution

_STAGES_PER_SWEEP = 8


def as_rows(grid: tuple[int, ...]) -> tuple[int, int]:
    return (grid[0], grid[1]) if len(grid) == 2 else (1, grid[0])


def diffusion_rates(case: Case) -> stencil.Rates:
    rates = [case.model.D0 * (cells / side) ** 2 for cells, side in zip(case.grid, case.domain.box, strict=True)]
    return (rates[0] if len(rates) == 2 else 0.0), rates[-1]


def largest_euler_step(rates: stencil.Rates, largest_g: float) -> float:
    """Up to this step, each new value is a sum of old ones with weights that are not negative."""
    return 0.5 / (sum(rates) * largest_g) if largest_g > 0 else math.inf


class Field:
    """`rho`, and the drive `u` and the `g` that follow from it. `spare` arrays are free to use."""

    def __init__(self, case: Case, response: Response, team: Team, timers: Timers) -> None:
        is_line = case.domain.dim == 1
        self.slab = RowSlab(team, as_rows(case.grid), 0 if is_line else _STAGES_PER_SWEEP)
        self.rho, self.g, self.u, self.drift, *self.spare = (self.slab.new_array() for _ in range(6))
        self.rates, self.timers = diffusion_rates(case), timers
        self._a, self._response = case.model.a, response
        self._sweep = stencil.sweep_line if is_line else stencil.sweep
        self.ring = np.zeros((_STAGES_PER_SWEEP, 3, self.slab.shape[1] + 2))
        model, box = case.model, case.domain.box

        def multiplier(along_y: Floats, along_x: Floats) -> Floats:
            k = 2 * math.pi * np.hypot(along_x / box[0], along_y / box[-1])
            return model.c * ball_transform(k, model.R_l, len(box)) - model.b * ball_transform(k, model.R_s, len(box))

        self._convolution = Convolution(team, self.slab.shape, multiplier)

    def convolve(self, rho: Floats, out: Floats, offset: float = 0.0) -> None:
        """offset + c rho_l - b rho_s."""
        self.timers.lap("stencil")
        self._convolution(rho[self.slab.own], out[self.slab.own], offset, self.timers.lap)

    @contextlib.contextmanager
    def responding(self) -> Iterator[Response]:
        """For a block that evaluates g. A user's g may fail on one rank alone."""
        with contextlib.nullcontext() if self._response.is_built_in else self.slab.team.together():
            yield self._response
        self.timers.lap("mobility")

    def evaluate(self, rho: Floats, u: Floats, g: Floats) -> None:
        """From this rank's own rows of rho: u, g, and the halos of rho and g."""
        self.convolve(rho, u, self._a)
        with self.responding() as response:
            response(u[self.slab.own], out=g[self.slab.own])
        self.fill_halos(rho, g)

    def refresh(self) -> None:
        self.evaluate(self.rho, self.u, self.g)

    def fill_halos(self, *arrays: Floats) -> None:
        self.timers.lap("stencil")
        self.slab.fill_halos(*arrays)
        self.timers.lap("halo")

    def largest_g(self) -> float:
        return float(self.slab.team.max(self.g[self.slab.own].max()))

    def total(self, values: Floats) -> float:
        return float(self.slab.by_row(values[self.slab.own].sum(axis=1)).sum())

    def run_stages(self, stages: Floats) -> Floats:
        """The change of rho, in `spare[0]`, while g drifts by `drift`. See `stencil` for the stages."""
        halo = self.slab.halo
        for array in self.spare:
            array.fill(0.0)
        for start in range(0, len(stages), halo or len(stages)):
            if start:
                self.fill_halos(*self.spare)
            batch = stages[start : start + halo] if halo else stages
            changes = self.spare[0], self.spare[1]
            self._sweep(batch, self.rates, halo, self.rho, self.g, self.drift, changes, self.ring)
            if len(batch) % 2:
                self.spare.reverse()
        return self.spare[0]
