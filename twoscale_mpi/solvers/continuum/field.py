"""One rank's slab of the density, and the operations from which the integrators are built.

The mobility g depends on the density rho through one or two *drives*, each of which is a constant plus a convolution of
rho. Usually there is one, u = a - b rho_s + c rho_l. A user's g(rho_s, rho_l) has the two densities as its drives.

A row is all the cells at one x, and a 1D grid is a single row. Each rank has its *own* rows, and *halos*, which are
copies of the rows on either side.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.case.user_kernel import load_kernel
from twoscale_mpi.model.response import Drive, Response
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.pfft import PfftConvolution
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.parallel.timers import Timers
from twoscale_mpi.parallel.transforms import BlockedConvolution
from twoscale_mpi.solvers.continuum import stencil, time_skewing
from twoscale_mpi.solvers.continuum.walls import Arena, padded_box, padded_grid

Filter = Callable[[Floats], Floats]  # It returns the factor by which to scale the modes of each wavenumber |k|.

_MAX_STAGES_PER_PASS = 8  # Each stage in a pass over memory needs one halo row.
_BYTES_PER_CELL = 88
_BYTES_PER_CELL_FOR_SECOND_DRIVE = 52
_EXTRA_ROWS_IN_1D = 3  # A single row has no halos, but its buffers are as large as several rows.


def slab_shape(grid: tuple[int, ...]) -> tuple[int, int]:
    """Returns the number of rows of a 1D or 2D grid, and their length."""
    if len(grid) == 1:
        return 1, grid[0]
    return grid[0], grid[1]


def field_bytes(shape: tuple[int, int], ranks: int, response: Response) -> int:
    """Returns the memory that each rank needs for the field, the explicit method's history and the output."""
    row_count, row_length = shape
    bytes_per_cell = _BYTES_PER_CELL
    if response.takes_densities:
        bytes_per_cell += _BYTES_PER_CELL_FOR_SECOND_DRIVE
    extra_rows = 2 * _MAX_STAGES_PER_PASS if row_count > 1 else _EXTRA_ROWS_IN_1D
    return bytes_per_cell * row_length * (math.ceil(row_count / ranks) + extra_rows)


def diffusion_rates(case: Case, D0: float) -> stencil.Rates:
    """Returns D0 / dx^2 across the rows and along them."""
    rates = [D0 * (cells / side) ** 2 for cells, side in zip(case.grid, case.domain.box, strict=True)]
    if len(rates) == 1:
        return 0.0, rates[0]
    return rates[0], rates[1]


def max_euler_dt(rates: stencil.Rates, max_g: float) -> float:
    """Returns the stability limit of forward Euler, 1 / (2 D0 max_g sum(1 / dx^2)).

    Up to this step, each new density is a sum of old ones with non-negative weights.
    """
    return 0.5 / (sum(rates) * max_g) if max_g > 0 else math.inf


def euler_stage(dt: float) -> Floats:
    """Returns the table of one stage, whose increment is dt times the rate of change."""
    stages = np.zeros((1, stencil.COEFFICIENTS_PER_STAGE))
    stages[0, stencil.MU_TILDE_DT] = dt
    return stages


class Field:
    """The present state, and room for the next one. Its methods are collective.

    Attributes:
        rho, drives, g: The present state. Call `refresh` after changing rho.
        rho_next, drives_next, g_next: The state at the end of a trial step, which `accept` makes the present one.
            Until a step has filled them, they also serve as work space.
        rates: The Laplacian's weights for the present D0.
        arena, faces: The walls, and the faces that they leave open. Both are None in a periodic box.
        ring_buffers: Work space for the kernels, indexed [buffer, one of three rows, cell of a padded row].
    """

    def __init__(self, case: Case, model: ModelSection, response: Response, team: Team, timers: Timers) -> None:
        self._case = case
        self._is_1d = case.domain.dim == 1
        self.response = response
        self.timers = timers

        shape = slab_shape(padded_grid(case))
        row_count, row_length = shape
        convolution_class = PfftConvolution if case.continuum.transform == "pfft" else BlockedConvolution
        self.convolution = convolution_class(team, shape)
        halo = 0 if self._is_1d else min(_MAX_STAGES_PER_PASS, row_count // team.size)
        self.slab = RowSlab(team, shape, halo, self.convolution.edges)
        self._stages_per_skewed_pass = time_skewing.max_stages_per_skewed_pass(self.slab)
        self.arena = Arena(case, self.slab) if case.domain.geometry.has_walls else None
        self.faces = self.arena.faces if self.arena else None
        with team.together():
            self._kernel = load_kernel(model.kernel)

        self._drive_coefficients: list[Drive] = []
        self.set_model(model)
        self.rho = self.slab.new_array()
        self.g = self.slab.new_array()
        self.drives = [self.slab.new_array() for _ in self._drive_coefficients]
        self.rho_next = self.slab.new_array()
        self.g_next = self.slab.new_array()
        self.drives_next = [self.slab.new_array() for _ in self._drive_coefficients]
        self.ring_buffers = np.zeros((_MAX_STAGES_PER_PASS, 3, row_length + 2))

    @property
    def g_change(self) -> Floats:
        """The change of g over a step, as `run_stages` assumes it. It shares its memory with `g_next`."""
        return self.g_next

    def set_model(self, model: ModelSection) -> None:
        """Adopts new parameters. The drives and g are out of date until `refresh` is called."""
        self.model = model
        self.rates = diffusion_rates(self._case, model.D0)
        self.response = self.response.limited(model.g_min)
        old_weights = [(drive.short, drive.long) for drive in self._drive_coefficients]
        self._drive_coefficients = self.response.drives(model.a, model.b, model.c)
        new_weights = [(drive.short, drive.long) for drive in self._drive_coefficients]
        if new_weights != old_weights:
            self._set_filters(self._drive_filters())

    def linear_theory(self) -> LinearTheory:
        """Returns the linear stability theory of the uniform state, for the present parameters."""
        present_case = self._case.model_copy(update={"model": self.model, "change": ()})
        return linear_theory_of(present_case, response=self.response, kernel=self._kernel)

    def _drive_filters(self) -> list[Filter]:
        """Returns the Fourier transform of each drive's convolution kernel."""
        model = self.model
        dim = self._case.domain.dim

        def transform(drive: Drive, k: Floats) -> Floats:
            G_s = self._kernel.transform(k, model.R_s, dim)
            G_l = self._kernel.transform(k, model.R_l, dim)
            return drive.long * G_l - drive.short * G_s

        return [functools.partial(transform, drive) for drive in self._drive_coefficients]

    def _set_filters(self, filters: list[Filter]) -> None:
        box = padded_box(self._case)

        def multiplier(factor_at: Filter, modes_y: Floats, modes_x: Floats) -> Floats:
            return factor_at(2 * math.pi * np.hypot(modes_x / box[0], modes_y / box[-1]))

        self.convolution.set_multipliers([functools.partial(multiplier, factor_at) for factor_at in filters])

    def filtered(self, values: Floats, factor_at: Filter) -> Floats:
        """Returns an array like `rho` with each Fourier mode scaled. It is work space, and its halos are not filled."""
        self._set_filters([factor_at] * len(self.drives))
        self.convolve(values, self.drives_next, with_offsets=False)
        self._set_filters(self._drive_filters())
        return self.drives_next[0]

    def accept(self) -> None:
        """Makes the next state the present one."""
        self.rho, self.rho_next = self.rho_next, self.rho
        self.drives, self.drives_next = self.drives_next, self.drives
        self.g, self.g_next = self.g_next, self.g

    def without_margin(self, array: Floats) -> Floats:
        """Returns a view of the own rows' cells on the case's grid, which leaves out the margin around an arena."""
        row_count, row_length = slab_shape(self._case.grid)
        return array[self.slab.own][: max(row_count - self.slab.start, 0), :row_length]

    def own_cells(self, array: Floats) -> Floats:
        """Returns a flat view of an array without its halos."""
        return array[self.slab.own].reshape(-1)

    def convolve(self, rho: Floats, drives: list[Floats], with_offsets: bool = True) -> None:
        """Fills the own rows of `drives` from those of `rho`.

        Without their constant offsets the drives are linear in rho, so that a change of rho gives their change.
        """
        self.timers.lap("stencil")
        own = self.slab.own
        self.convolve_own_rows(rho[own], [drive[own] for drive in drives], with_offsets)

    def convolve_own_rows(self, rho: Floats, drives: list[Floats], with_offsets: bool) -> None:
        """Does the same as `convolve`, for arrays without halos."""
        offsets = [drive.offset if with_offsets else 0.0 for drive in self._drive_coefficients]
        self.convolution(rho, drives, offsets, self.timers.lap)
        if self.arena:
            # Outside the arena g has no effect, and a user's g may fail at a density of 0. It gets the mean instead.
            density = self._case.mean_density if with_offsets else 0.0
            for values, offset, drive in zip(drives, offsets, self._drive_coefficients, strict=True):
                self.arena.fill_outside(values, offset + (drive.long - drive.short) * density)

    @contextlib.contextmanager
    def evaluating_response(self) -> Iterator[Response]:
        """Times a block that evaluates g. If a user's g fails on one rank, the error is raised on all."""
        if self.response.is_built_in:
            yield self.response
        else:
            with self.slab.team.together():
                yield self.response
        self.timers.lap("mobility")

    def refresh(self) -> None:
        """Computes the drives, g, and the halos of rho and g, from the own rows of `rho`."""
        self._complete_state(self.rho, self.drives, self.g)

    def refresh_next(self) -> None:
        """Does the same as `refresh`, for the next state."""
        self._complete_state(self.rho_next, self.drives_next, self.g_next)

    def _complete_state(self, rho: Floats, drives: list[Floats], g: Floats) -> None:
        own = self.slab.own
        self.convolve(rho, drives)
        with self.evaluating_response() as response:
            response(*(drive[own] for drive in drives), out=g[own])
        self.fill_halos(rho, g)

    def fill_halos(self, *arrays: Floats) -> None:
        self.timers.lap("stencil")
        self.slab.fill_halos(*arrays)
        self.timers.lap("halo")

    def max_g(self) -> float:
        return float(self.slab.team.max(self.g[self.slab.own].max()))

    def total(self, values: Floats) -> float:
        """Returns the sum over the whole grid, with the same bits on any number of ranks."""
        row_sums = values[self.slab.own].sum(axis=1, keepdims=True)
        return float(self.slab.sum(row_sums)[0])

    def run_stages(self, stages: Floats) -> Floats:
        """Returns the increment of rho after a table of stages, as `stencil` defines them.

        The result is in `rho_next`, so the next call overwrites it. The first of `drives_next` holds the increment of
        the stage before.
        """
        self.rho_next.fill(0.0)
        self.drives_next[0].fill(0.0)
        if self._is_1d:
            stencil.run_stages_1d(stages, self.rates, self._stage_arrays())
            self._swap_increments_after(stages)
        elif self._stages_per_skewed_pass:
            self._run_skewed_passes(stages)
        else:
            for start in range(0, len(stages), self.slab.halo):
                if start > 0:
                    self.fill_halos(self.rho_next, self.drives_next[0])
                self._run_pass_with_halos(stages[start : start + self.slab.halo])
        return self.rho_next

    def _stage_arrays(self) -> stencil.StageArrays:
        increments = (self.rho_next, self.drives_next[0])
        return stencil.StageArrays(self.rho, self.g, self.g_change, increments, self.ring_buffers, self.faces)

    def _swap_increments_after(self, stages: Floats) -> None:
        if len(stages) % 2:
            self.rho_next, self.drives_next[0] = self.drives_next[0], self.rho_next

    def _run_pass_with_halos(self, stages: Floats) -> None:
        """Runs stages on the own rows. Each uses up one row of the increments' halos, which must be up to date."""
        first_row = self.slab.own.start - len(stages)
        row_count = len(self.rho) - 2 * first_row
        wavefront = stencil.Wavefront(first_row, direction=1, seam=row_count)
        stencil.run_stages_2d(stages, self.rates, self._stage_arrays(), wavefront, 0, row_count)
        self._swap_increments_after(stages)

    def _run_skewed_passes(self, stages: Floats) -> None:
        if len(stages) % 2:  # An odd stage runs first, because the increments' halos are then known to be 0.
            self._run_pass_with_halos(stages[:1])
            stages = stages[1:]
        stages_per_pair = 2 * self._stages_per_skewed_pass
        for start in range(0, len(stages), stages_per_pair):
            pair = stages[start : start + stages_per_pair]
            time_skewing.run_pair_of_passes(self.slab, pair, self.rates, self._stage_arrays())
