"""Newton's method in an arena, where each piece keeps its own mass. `newton` and `walls` define the terms.

One piece may have come to rest at a mobility many decades above that of another, which is still ageing. A step is then
so long for the first that the round-off in its fluxes would drown the error of the second. So where an arena has
several pieces, each one's g is scaled down as far as needed to limit its diffusion number. A piece that relaxes ten
million times within a step is in balance, and relaxing faster would change nothing.
"""

import numpy as np

from twoscale_mpi.domain.raster import Runs
from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.solvers.continuum.field import Field
from twoscale_mpi.solvers.continuum.implicit.aggregation import AggregationMultigrid
from twoscale_mpi.solvers.continuum.implicit.newton import NewtonSolver
from twoscale_mpi.solvers.continuum.implicit.time_rescaling import TimeRescaling
from twoscale_mpi.solvers.continuum.walls import Arena

_MAX_RELAXATIONS_PER_STEP = 1e7


class WalledNewtonSolver(NewtonSolver):
    def __init__(self, field: Field, arena: Arena, mass: float) -> None:
        self._arena = arena
        super().__init__(field, mass)
        self._masses_of_mass_modes: Floats = np.ones(len(arena.masses))
        self._slowdowns: Floats | None = None  # These are the factors on each piece's g, if any is below 1.

    def _make_multigrid(self) -> AggregationMultigrid:
        return AggregationMultigrid(self._field.slab, self._unit_rates, self._arena)

    def _start_solve(self, ds: float, rescaling: TimeRescaling) -> None:
        self._slowdowns = None
        if len(self._arena.masses) == 1:
            return
        field = self._field
        own = field.slab.own
        g_rho_sums = self._arena.sums(field.rho[own], field.g[own])
        r = ds * sum(field.rates) / rescaling.ds_dt(g_rho_sums.sum() / self._mass)
        mobilities = g_rho_sums / np.where(self._arena.masses > 0, self._arena.masses, 1.0)
        relaxations = r * self._pattern_eigenvalue * mobilities
        if relaxations.max() > _MAX_RELAXATIONS_PER_STEP:
            self._slowdowns = _MAX_RELAXATIONS_PER_STEP / np.maximum(relaxations, _MAX_RELAXATIONS_PER_STEP)

    def _g_in_equation(self) -> tuple[Floats, float]:
        if self._slowdowns is None:
            return super()._g_in_equation()
        field = self._field
        g = field.g_next.copy()
        self._arena.scale(g[field.slab.own], self._slowdowns)
        field.fill_halos(g)
        return g, self.compute_mobility(field.rho_next, g)

    def _linearise(self, r: float, rescaling: TimeRescaling, known: Floats) -> None:
        super()._linearise(r, rescaling, known)
        if self._slowdowns is not None:
            for coupling in self._couplings:
                self._arena.scale(coupling, self._slowdowns)

    def _restore_mass(self, rho: Floats, total: float) -> bool:
        return self._arena.rescale(rho, self._arena.masses)

    def _remove_mass_change(self, z: Singles, out: Singles, is_screening_new: bool) -> None:
        arena = self._arena
        if is_screening_new:
            self._masses_of_mass_modes = arena.sums(self._mass_mode, self._screening)
        factors = arena.sums(z, self._screening) / self._masses_of_mass_modes
        _subtract_multiples(arena.runs, z, factors, self._mass_mode, out)
        arena.fill_outside(out, 0.0)


@kernel
def _subtract_multiples(runs: Runs, z: Singles, factors: Floats, mode: Singles, out: Singles) -> None:
    for n in range(len(runs.rows)):
        i = runs.rows[n]
        cells = slice(runs.starts[n], runs.stops[n])
        z_run, mode_run, out_run = z[i, cells], mode[i, cells], out[i, cells]
        factor = np.float32(factors[runs.pieces[n]])
        for j in range(len(out_run)):
            out_run[j] = z_run[j] - factor * mode_run[j]
