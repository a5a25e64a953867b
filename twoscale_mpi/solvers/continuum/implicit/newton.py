"""Solves the equation of an implicit step by an inexact Newton method, with multigrid-preconditioned GMRES.

The equation is rho - dt D0 Laplacian(g rho) = known, where g and dt both depend on the unknown rho. It is written as

    rho - r L(g rho) = known,

with the *diffusion number* r = dt D0 sum(1 / dx^2), and with L the Laplacian scaled so that its two weights add up
to 1. The unknown of each linear system is z = r g delta_rho, in place of the correction delta_rho, because z is well
scaled whether g is 1 or 1e-60. With the *screening* 1 / (r g), the Jacobian J acts on z as

    J z = screening z - L(delta_w) + (rho - known) delta_log_rate,
    delta_w = z + r rho delta_g.

Here delta_w is the change of r g rho, and delta_g comes from the convolutions of delta_rho that change g's arguments,
the *drives*. The last term is the time-rescaling term: delta_rho changes the mean mobility, and so ds/dt by the
fraction delta_log_rate, and dt by the opposite fraction.

With g and dt held fixed, J is the screened Poisson operator, screening - L, which one multigrid V-cycle nearly inverts.
That cycle is the left preconditioner. Each linear solve only lowers its residual by a factor, the *forcing term*; see
`NOX::Direction::Utils::InexactNewton` in the Trilinos manual.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Singles
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.solvers.continuum.field import Field
from twoscale_mpi.solvers.continuum.implicit import newton_kernels as kernels
from twoscale_mpi.solvers.continuum.implicit.gmres import Gmres
from twoscale_mpi.solvers.continuum.implicit.multigrid import Multigrid
from twoscale_mpi.solvers.continuum.implicit.time_rescaling import TimeRescaling, relaxation_time

_MAX_NEWTON_ITERATIONS = 8
# A linear solve aims at this fraction of the tolerance, within these limits on the forcing term.
_LINEAR_TOLERANCE_FRACTION = 0.5
_MIN_FORCING_TERM = 0.01
_MAX_FORCING_TERM = 0.3

# The soft modes of a lattice of spots need a long Krylov basis. Small grids can afford a longer one.
_MIN_KRYLOV_DIMENSION = 30
_MAX_KRYLOV_DIMENSION = 100
_KRYLOV_BASIS_VALUES = 2**25
# Orthogonalising n vectors is taken to cost as much as n^2 multigrid cycles divided by this.
_SQUARED_ITERATIONS_PER_CYCLE = 60

_FINITE_DIFFERENCE_STEP = 2.0**-26  # This is the square root of the machine epsilon, which suits a forward difference.
_G_RHO_ROUND_OFF = 1e-13  # This is the relative round-off in g rho.
# The preconditioner's screening is at least this over the squared number of cells along the longer side. That keeps it
# from amplifying round-off in the uniform mode, which the conservation of mass determines anyway.
_MIN_SCREENING_COEFFICIENT = 1e-2

_FIXED_BYTES_PER_CELL = 76  # This covers all of the implicit method but the Krylov basis and the couplings.


def newton_bytes_per_cell(field: Field) -> int:
    """Returns the memory that the implicit method adds. The basis is of float32, and the couplings are of float64."""
    return _FIXED_BYTES_PER_CELL + 4 * _krylov_dimension(field.slab.shape) + 8 * len(field.drives)


def _krylov_dimension(shape: tuple[int, int]) -> int:
    affordable = _KRYLOV_BASIS_VALUES // math.prod(shape)
    return min(max(affordable, _MIN_KRYLOV_DIMENSION), _MAX_KRYLOV_DIMENSION)


class Preconditioner(Protocol):
    """A multigrid method. Its cycle fills `z` from `screening` and `source`."""

    screening: Singles
    source: Singles
    z: Singles

    def cycle(self, is_screening_new: bool) -> None: ...


class NewtonSolver:
    """Solves for the field's next state. Its methods are collective, and its norms are sums of absolute values.

    Attributes:
        work: The cost of all solves so far, in multigrid cycles.
        mean_mobility: sum(g rho) / sum(rho) in the last solution.
        increment_norm: The norm of the last solution minus the field's present rho.
        round_off_error: The error that round-off alone would leave in the last solution.
    """

    def __init__(self, field: Field, mass: float) -> None:
        slab = field.slab
        self._field = field
        self._mass = mass
        self._cells = math.prod(slab.shape)
        self.work = 0.0
        self.mean_mobility = 0.0
        self.increment_norm = 0.0
        self.round_off_error = 0.0

        rate_across, rate_along = field.rates
        total_rate = sum(field.rates)
        self._unit_rates = (rate_across / total_rate, rate_along / total_rate)  # These are the weights of L.
        # This is the eigenvalue of -L for a wave on the pattern's scale. An error in z drives a flux that would change
        # rho by this times z within the step. So the norm of z weighs it by the screening plus this eigenvalue.
        self._pattern_eigenvalue = 1 / (relaxation_time(field.model) * total_rate)
        self._multigrid = self._make_multigrid()
        self._gmres = Gmres(slab, _krylov_dimension(slab.shape))

        # The Laplacian of delta_w needs one halo row. The other arrays have none.
        self._delta_w_slab = RowSlab(slab.team, slab.shape, min(slab.halo, 1), slab.edges)
        self._delta_w = self._delta_w_slab.new_array(np.float32)
        own_shape = (slab.stop - slab.start, slab.shape[1])
        self._delta_rho = np.zeros(own_shape)
        self._screening = np.zeros(own_shape)
        self._couplings = [np.zeros(own_shape) for _ in field.drives]  # Each is r rho times dg / d drive.
        self._rho_minus_known = np.zeros(own_shape, np.float32)
        self._log_rate_per_w = 0.0  # This times the sum of delta_w is delta_log_rate.
        # The mass mode is the z of a correction that is proportional to rho. It is scaled to be of order 1.
        self._mass_mode = np.zeros(own_shape, np.float32)
        self._mass_of_mass_mode = 0.0
        self._scratch_row = field.ring_buffers[0, 0, : slab.shape[1]]
        self._row_sums = np.empty((slab.stop - slab.start, 1))

    def _make_multigrid(self) -> Preconditioner:
        return Multigrid(self._field.slab, self._unit_rates)

    def compute_mobility(self, rho: Floats, g: Floats) -> float:
        """Returns the mean mobility of a state, sum(g rho) / sum(rho)."""
        own = self._field.slab.own
        kernels.sum_products(rho[own], g[own], self._scratch_row, self._row_sums)
        return self._total_of_row_sums() / self._mass

    def solve(
        self, ds: float, rescaling: TimeRescaling, known: Floats, tolerance_for: Callable[[float], float]
    ) -> bool:
        """Iterates from the guess in `field.rho_next`, and returns whether the iteration has converged.

        The equation's dt is `ds` divided by the solution's own ds/dt. `tolerance_for` takes the norm of the increment,
        and returns the norm of the error that may be left.
        """
        field = self._field
        last_error = math.inf
        earlier_error = math.inf
        self._start_solve(ds, rescaling)
        for _ in range(_MAX_NEWTON_ITERATIONS):
            if not self._restore_sign_and_mass():
                return False
            field.refresh_next()
            self.mean_mobility = self.compute_mobility(field.rho_next, field.g_next)
            r = ds * sum(field.rates) / rescaling.ds_dt(self.mean_mobility)
            g, mobility = self._g_in_equation()
            self.round_off_error = _G_RHO_ROUND_OFF * self._pattern_eigenvalue * r * mobility * self._mass
            tolerance = tolerance_for(self.increment_norm) + self.round_off_error
            # The linear system measures rho in units of the tolerance for one cell, to stay within float32's range.
            rho_unit = tolerance / self._cells
            error = self._precondition_residual(r, g, mobility, known, rho_unit)
            if error <= tolerance:
                return True
            # The error may rise in one iteration, but it must not double, and it must halve in every two.
            is_converging = error < min(2 * last_error, earlier_error / 2)
            if not is_converging:
                return False
            earlier_error = last_error
            last_error = error

            self._linearise(r, rescaling, known)
            forcing_term = _LINEAR_TOLERANCE_FRACTION * tolerance / error
            forcing_term = min(max(forcing_term, _MIN_FORCING_TERM), _MAX_FORCING_TERM)
            z, iterations = self._gmres.solve(self._apply_preconditioned_jacobian, forcing_term)
            self.work += iterations**2 / _SQUARED_ITERATIONS_PER_CYCLE
            kernels.add_correction(z, self._screening, rho_unit, field.rho_next[field.slab.own])
            field.timers.lap("krylov")
        return False

    def _start_solve(self, ds: float, rescaling: TimeRescaling) -> None:
        """Prepares anything that stays fixed during one solve. A periodic box has nothing of the kind."""

    def _g_in_equation(self) -> tuple[Floats, float]:
        """Returns the iterate's g, with halos, as it enters the equation, and the mean mobility that this gives."""
        return self._field.g_next, self.mean_mobility

    def _total_of_row_sums(self) -> float:
        return float(self._field.slab.sum(self._row_sums)[0])

    def _restore_sign_and_mass(self) -> bool:
        """Raises the iterate's negative cells to 0, rescales it to the right mass, and sets `increment_norm`.

        Returns False if that is impossible, because no mass is left or a cell is not finite.
        """
        field = self._field
        own = field.slab.own
        rho = field.rho_next[own]
        row_sums = np.empty((len(rho), 2))
        kernels.clip_negative_cells(rho, field.rho[own], field.ring_buffers[0], row_sums)
        clipped_mass, self.increment_norm = field.slab.sum(row_sums).tolist()
        return clipped_mass > 0 and self._restore_mass(rho, clipped_mass)

    def _restore_mass(self, rho: Floats, total: float) -> bool:
        rho *= self._mass / total
        return True

    def _precondition_residual(self, r: float, g: Floats, mobility: float, known: Floats, rho_unit: float) -> float:
        """Sets up the preconditioner, and makes the preconditioned residual the source of GMRES.

        That residual approximates the Newton correction, so its norm is returned as the error of the iterate.
        """
        field = self._field
        slab = field.slab
        multigrid = self._multigrid
        gmres = self._gmres
        rho = field.rho_next
        rates = self._unit_rates
        ring_buffer = field.ring_buffers[0]
        kernels.fill_residual(
            r, rates, slab.halo, rho, g, known, 1 / rho_unit, ring_buffer, multigrid.source, field.faces
        )
        self._mass_of_mass_mode = self._cells / max(r * mobility, 1 / kernels.MAX_SCREENING)
        kernels.fill_screening(
            r,
            _MIN_SCREENING_COEFFICIENT / max(slab.shape) ** 2,
            self._pattern_eigenvalue,
            self._mass_of_mass_mode / self._mass,
            rho[slab.own],
            g[slab.own],
            self._screening,
            multigrid.screening,
            gmres.weights,
            self._mass_mode,
        )
        field.timers.lap("residual")
        self._precondition(gmres.source, is_screening_new=True)
        kernels.sum_absolute_products(gmres.source, gmres.weights, self._scratch_row, self._row_sums)
        return rho_unit * self._total_of_row_sums()

    def _precondition(self, out: Singles, is_screening_new: bool) -> None:
        self._multigrid.cycle(is_screening_new)
        self._field.timers.lap("multigrid")
        self._remove_mass_change(self._multigrid.z, out, is_screening_new)
        self.work += 1

    def _remove_mass_change(self, z: Singles, out: Singles, is_screening_new: bool) -> None:
        """Writes z, less the multiple of the mass mode that keeps the mass."""
        kernels.sum_products(z, self._screening, self._scratch_row, self._row_sums)
        mass_change = self._total_of_row_sums()
        kernels.subtract_multiple(z, mass_change / self._mass_of_mass_mode, self._mass_mode, out)

    def _linearise(self, r: float, rescaling: TimeRescaling, known: Floats) -> None:
        """Computes the Jacobian's coefficients at the iterate. The derivatives of g are forward differences."""
        field = self._field
        own = field.slab.own
        rho = field.rho_next[own]
        drives = [drive[own] for drive in field.drives_next]
        drive_scale = self._mass / self._cells if field.response.takes_densities else 1.0
        perturbation = _FINITE_DIFFERENCE_STEP * drive_scale
        with field.evaluating_response() as response:
            for n, coupling in enumerate(self._couplings):
                perturbed_drives = list(drives)
                # `_delta_rho` is free to use until GMRES starts.
                perturbed_drives[n] = np.add(drives[n], perturbation, out=self._delta_rho)
                response(*perturbed_drives, out=coupling)
                kernels.convert_to_coupling(r / perturbation, rho, field.g_next[own], coupling)
        np.subtract(rho, known, out=self._rho_minus_known, casting="same_kind")
        self._log_rate_per_w = rescaling.mobility_weight / (rescaling.ds_dt(self.mean_mobility) * r * self._mass)

    def _apply_preconditioned_jacobian(self, z: Singles, out: Singles) -> None:
        field = self._field
        kernels.fill_delta_rho(z, self._screening, self._delta_rho)
        field.timers.lap("krylov")
        # The iterate's drives are not needed after `_linearise`, so their arrays can hold their changes.
        delta_drives = [drive[field.slab.own] for drive in field.drives_next]
        field.convolve_own_rows(self._delta_rho, delta_drives, with_offsets=False)

        delta_w = self._delta_w[self._delta_w_slab.own]
        partial_sum = z
        for coupling, delta_drive in zip(self._couplings, delta_drives, strict=True):
            kernels.add_product(partial_sum, coupling, delta_drive, delta_w, self._scratch_row, self._row_sums)
            partial_sum = delta_w
        delta_log_rate = 0.0
        if self._log_rate_per_w:  # A step without rescaling is spared this sum over the ranks.
            delta_log_rate = self._log_rate_per_w * self._total_of_row_sums()

        self._delta_w_slab.fill_halos(self._delta_w)
        kernels.assemble_jacobian_product(
            self._unit_rates,
            self._delta_w_slab.halo,
            delta_log_rate,
            self._delta_rho,
            self._delta_w,
            self._rho_minus_known,
            self._multigrid.source,
            field.ring_buffers[0, 0],
            None if field.faces is None else field.faces[field.slab.own],
        )
        field.timers.lap("krylov")
        self._precondition(out, is_screening_new=False)
