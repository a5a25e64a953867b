"""Prepares a case for kinetic Monte Carlo: chooses the cuts and the window, and warns of what will be slow.

A ghost is a rank's copy of a nearby particle that another rank owns.
"""

import itertools
import math
from logging import Logger

from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.noise import MAX_NORMAL
from twoscale_mpi.solvers.particles import common
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.blocks import phase_count
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.cell_grid import CellGrid, cell_grid_for
from twoscale_mpi.solvers.particles.kinetic_monte_carlo.windows import MAX_LENGTH
from twoscale_mpi.solvers.particles.walls import periodic_box
from twoscale_mpi.solvers.protocol import Plan

_DEFAULT_WINDOW = 0.1  # docs/methods/validation.md finds no bias even at five times this.
# Narrower or emptier strips would let more ranks work, but more particles would wait, and rounds would be too short.
_DEFAULT_STRIP_WIDTH_IN_R_L = 2.5
_MIN_PARTICLES_PER_DEFAULT_STRIP = 2000
_DEFAULT_BAND_HEIGHT_IN_R_L = 5.0
_MIN_PARTICLES_PER_DEFAULT_BLOCK = 1000
_MIN_DEFAULT_BANDS = 6  # Fewer would hardly let more ranks work, and more particles would wait.
_MAX_BLOCKS = 2**27  # A random number's counter has room for no more.
_STRIP_WIDTH_MARGIN = 1e-6
_ROUND_OFF_MARGIN = 1e-9

_BYTES_PER_PARTICLE = 190  # This allows for the peak, which benchmarks/jumps.py measures.
_BYTES_PER_PARTICLE_IF_SMOOTH = 260
_MAX_FEASIBLE_JUMPS = 1e13  # At a microsecond each, these would take about four months.
_MIN_MOBILITY_OF_LASTING_UNIFORM_STATE = 0.5


def plan_run(case: Case, ranks: int, log: Logger) -> Plan:
    """Returns the case with its defaults filled in, and the memory that it needs. Raises if it cannot be run."""
    case = common.resolve_case(case, log)
    dt = case.time.dt or 0.0
    if case.time.end > MAX_LENGTH * dt:
        raise InputError(
            f"time.end = {case.time.end:g} is more than {MAX_LENGTH:g} times time.dt = {dt:g}, which is the longest "
            "run that jumps can make. Lower time.end."
        )
    strips, bands = _choose_cuts(case)
    window = case.particles.window or _DEFAULT_WINDOW
    # A single band is left out, as it is in the runs of releases that had no bands.
    stored_bands = bands if bands > 1 else case.particles.bands
    case = with_section_values(case, "particles", strips=strips, bands=stored_bands, window=window)
    _warn_if_endless(case, log)

    grid = cell_grid_for(case)
    _warn_of_idle_ranks(grid, ranks, log)
    ghost_share = (grid.columns_per_strip + 2 * grid.columns_within(grid.R_l)) / grid.columns
    particles_per_rank = case.population * min(1 / ranks + ghost_share, 1.0)
    bytes_per_particle = _BYTES_PER_PARTICLE if case.model.kernel == "top-hat" else _BYTES_PER_PARTICLE_IF_SMOOTH
    bytes_per_rank = int(bytes_per_particle * particles_per_rank)
    layout = "in one strip" if strips == 1 else f"in {_describe_cuts(grid)}, window {window:g}"
    return common.make_plan(case, ranks, particles_per_rank, bytes_per_rank, f"jumps of dt = {dt:g} {layout}")


def _describe_cuts(grid: CellGrid) -> str:
    if grid.bands == 1:
        return "1 strip" if grid.strips == 1 else f"{grid.strips} strips"
    return f"{grid.strips} strips and {grid.bands} bands"


def _choose_cuts(case: Case) -> tuple[int, int]:
    """Returns the numbers of strips and of bands. If the case gives the strips, there is by default one band."""
    box = periodic_box(case)
    Lx, Ly = box[0], box[-1]
    R_l = case.model.R_l
    strips = case.particles.strips
    bands = case.particles.bands
    if not strips:
        max_strips = case.population / _MIN_PARTICLES_PER_DEFAULT_STRIP
        strip_width = max(_DEFAULT_STRIP_WIDTH_IN_R_L * R_l, _min_width(case))
        strips = _round_down_to_even(min(Lx / strip_width * (1 + _ROUND_OFF_MARGIN), max_strips)) or 1
        if not bands and case.domain.dim == 2:
            # Strips that are a little wider than the default need one column of ghosts fewer on each side.
            wider_strips = _round_down_to_even(min(Lx / strip_width / (1 + _STRIP_WIDTH_MARGIN), max_strips))
            band_height = max(_DEFAULT_BAND_HEIGHT_IN_R_L * R_l, _min_width(case))
            max_bands = case.population / max(wider_strips, 1) / _MIN_PARTICLES_PER_DEFAULT_BLOCK
            default_bands = _round_down_to_even(min(Ly / band_height * (1 + _ROUND_OFF_MARGIN), max_bands))
            if wider_strips and default_bands >= _MIN_DEFAULT_BANDS:
                strips, bands = wider_strips, default_bands
    bands = bands or 1
    _check_count(case, "strips", strips, Lx)
    if bands > 1 and (case.domain.dim == 1 or strips == 1):
        raise InputError(
            f"particles.bands = {bands} needs a two-dimensional box with at least 2 strips. Leave particles.bands out."
        )
    _check_count(case, "bands", bands, Ly)
    if strips * bands > _MAX_BLOCKS:
        raise InputError(f"particles.strips times particles.bands must be at most {_MAX_BLOCKS:,}. Lower one of them.")
    return strips, bands


def _min_width(case: Case) -> float:
    """Returns the width of a strip or a band across which two blocks cannot affect each other."""
    longest_jump = MAX_NORMAL * math.sqrt(2 * case.largest_D0 * (case.time.dt or 0.0))
    return (case.model.R_l + longest_jump) * (1 + _STRIP_WIDTH_MARGIN)


def _check_count(case: Case, key: str, count: int, side: float) -> None:
    """Refuses a number of "strips" or "bands" that cannot divide this side of the box."""
    min_width = _min_width(case)
    if count == 1 or (count % 2 == 0 and side / count >= min_width * (1 - _ROUND_OFF_MARGIN)):
        return
    max_count = _round_down_to_even(side / min_width)
    advice = f"At most {max_count} fit in this box." if max_count else "Only 1 fits in this box."
    raise InputError(
        f"particles.{key} = {count} cannot be used. The number must be 1, or even, and each {key.removesuffix('s')} "
        f"must be wider than R_l plus the longest jump, which is {min_width:.3g} in all at D0 = {case.largest_D0:g}. "
        f"{advice}"
    )


def _round_down_to_even(value: float) -> int:
    return 2 * int(value / 2)


def _warn_if_endless(case: Case, log: Logger) -> None:
    min_jumps = case.population * _min_mobility_integral(case) / (case.time.dt or 1.0)
    if min_jumps > _MAX_FEASIBLE_JUMPS:
        log.warning(
            "the motion will not stop in this case, so reaching time.end takes at least %.0e jumps, and a rank makes "
            "about a million jumps a second. Lower time.end if the run is meant to finish.",
            min_jumps,
        )


def _min_mobility_integral(case: Case) -> float:
    """Returns a low estimate of a particle's g, integrated over the run.

    It is that of the uniform state if the run stays in that state, and otherwise that of g_min.
    """
    end = case.time.end
    if not case.change and case.initial.kind == "uniform":
        theory = linear_theory_of(case)
        if theory.mobility > _MIN_MOBILITY_OF_LASTING_UNIFORM_STATE and theory.type == "stable":
            return theory.mobility * end
    stage_edges = sorted({0.0, end, *(min(change.time, end) for change in case.change)})
    return sum(case.model_at(start).g_min * (stop - start) for start, stop in itertools.pairwise(stage_edges))


def _warn_of_idle_ranks(grid: CellGrid, ranks: int, log: Logger) -> None:
    blocks_per_phase = grid.strips * grid.bands // phase_count(grid.strips, grid.bands)
    busy_ranks = min(blocks_per_phase, grid.columns)
    if ranks > busy_ranks:
        log.warning(
            "jumps divide this box into %s, so only %d of the %d ranks can work at a time. "
            "Use fewer ranks, or a box that is longer along x.",
            _describe_cuts(grid),
            busy_ranks,
            ranks,
        )
