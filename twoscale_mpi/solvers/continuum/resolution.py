"""Chooses the default grid, and warns of one that is too coarse.

A grid must resolve two lengths: the walls of the clusters, which scale with R_s, and the shortest wave that is unstable
in linear theory. docs/methods/validation.md has the convergence study behind the numbers.
"""

import math
from logging import Logger

from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.domain.raster import raster_of
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.numerics.arrays import fast_fft_size

CELLS_PER_RADIUS = {1: 40.0, 2: 12.8}  # This is the default number of cells across R_s, by dimension.
_MIN_CELLS_PER_RADIUS_FOR_WALLS = 10.0
_MIN_CELLS_PER_RADIUS = 2  # Even a state without clusters needs this many for its convolutions.
_MIN_CELLS_PER_WAVELENGTH = 4.0
# Where g(u0) is about 0, ever shorter waves are unstable. No grid resolves them all, so the refinement is limited.
_MAX_REFINEMENT = 4.0
_MAX_AREA_ERROR = 0.02
_MIN_CELLS_ALONG_ARENA = 48
_ROUND_OFF = 1e-9  # A spacing that fits to within this must not cost an extra cell, or cause a warning.


def most_demanding_theory(case: Case) -> LinearTheory:
    """Returns the linear theory with the shortest unstable waves, among those before and after each change."""
    start_times = {0.0, *(change.time for change in case.change)}
    # Parameters that recur need their theory only once.
    time_by_model = {case.model_at(time): time for time in start_times}
    theories = (linear_theory_of(case, time) for time in sorted(time_by_model.values()))
    return min(theories, key=_spacing_for_unstable_waves)


def default_cells(case: Case, theory: LinearTheory) -> tuple[int, ...]:
    """Returns the number of cells along each axis, rounded up to sizes that suit an FFT."""
    spacing_for_walls = case.model.R_s / CELLS_PER_RADIUS[case.domain.dim]
    spacing = min(spacing_for_walls, _spacing_for_unstable_waves(theory))
    spacing = max(spacing, spacing_for_walls / _MAX_REFINEMENT)
    if case.domain.geometry.has_walls:  # A periodic box is at least 2 R_l wide, but an arena may be far smaller.
        spacing = min(spacing, max(case.domain.box) / _MIN_CELLS_ALONG_ARENA)
    return tuple(fast_fft_size(cells) for cells in _cells_for_spacing(case, spacing))


def warn_if_coarse(case: Case, theory: LinearTheory, log: Logger) -> None:
    spacing = max(side / cells for side, cells in zip(case.domain.box, case.grid, strict=True))
    forms_clusters = bool(theory.peaks)
    max_spacings = {
        "the cluster walls": case.model.R_s / _MIN_CELLS_PER_RADIUS_FOR_WALLS if forms_clusters else math.inf,
        "the neighbourhood R_s": case.model.R_s / _MIN_CELLS_PER_RADIUS,
        "every unstable band": _spacing_for_unstable_waves(theory),
    }
    unresolved = [feature for feature, max_spacing in max_spacings.items() if spacing > max_spacing * (1 + _ROUND_OFF)]
    if not unresolved:
        return
    if theory.is_complete:
        cure = f"Use at least continuum.cells = {_cells_for_spacing(case, min(max_spacings.values()))}."
    else:
        cure = (
            "The mobility of the uniform state is so small that ever shorter waves are unstable, "
            "and no grid can resolve them all. Set model.g_min above 0 to make the shortest waves stable."
        )
    grid = " x ".join(map(str, case.grid))
    log.warning("a grid of %s cells is too coarse to resolve %s. %s", grid, " or ".join(unresolved), cure)


def _cells_for_spacing(case: Case, spacing: float) -> list[int]:
    return [math.ceil(side / spacing - _ROUND_OFF) for side in case.domain.box]


def _spacing_for_unstable_waves(theory: LinearTheory) -> float:
    """Returns the largest spacing that resolves every unstable wave, which is infinite if there is none."""
    if not theory.peaks:
        return math.inf
    _, max_wavenumber = theory.bands[-1]
    return 2 * math.pi / max_wavenumber / _MIN_CELLS_PER_WAVELENGTH


def check_walls_are_resolved(case: Case, log: Logger) -> None:
    """Refuses a grid that misses an arena, and warns of one that closes its passages or misjudges its area."""
    arena = case.domain.geometry
    if not isinstance(arena, PolygonRegion) or arena.fills_bounding_box:
        return
    raster = raster_of(arena, case.grid)
    grid = " x ".join(map(str, case.grid))
    cure = "Raise continuum.cells, until the narrowest passage is several cells wide."
    if not raster.cell_count:
        raise InputError(f"a grid of {grid} cells has none inside domain.region. {cure}")
    part_count = len(arena.shape.geoms)
    if len(raster.piece_sizes) != part_count:
        log.warning(
            "a grid of %s cells makes %d separate piece(s) of the arena, which has %d. %s",
            *(grid, len(raster.piece_sizes), part_count, cure),
        )
        return
    area_error = raster.cell_count * math.prod(arena.sides) / math.prod(case.grid) / arena.volume - 1
    if abs(area_error) > _MAX_AREA_ERROR:
        log.warning("on a grid of %s cells, the arena's area is off by %.0f%%. %s", grid, 100 * abs(area_error), cure)
