"""What both particle solvers share: defaults and limits, g from the counts, and the check that no particle is lost.

A ghost is a rank's copy of a nearby particle that another rank owns.
"""

import math
from logging import Logger

import numpy as np

from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.case.sections import ModelSection
from twoscale_mpi.case.times import without_round_off
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.model.response import CountTerms, Response, drive_of_counts
from twoscale_mpi.numerics.arrays import Counts, Floats, Ids
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.protocol import Plan

_MAX_PARTICLES_PER_RANK = 2 * 10**8  # This stays below the number of rows that a cell list can index.
_PARTICLES_PER_CHUNK = 2**15  # The temporary arrays for a user's g then stay in the cache.
_STORED_BYTES_PER_AXIS = 12  # A coordinate is a float64, and its image an int32.
_STORED_DERIVED_BYTES = 16  # The two counts are int32, and the mobility is a float64.


def default_step(case: Case) -> float:
    """Returns the largest dt that is 1, 2 or 5 times a power of ten and has sqrt(2 D0 dt) <= R_s / 10."""
    max_dt = without_round_off((case.model.R_s / 10) ** 2 / (2 * case.largest_D0))
    if not 1e-300 < max_dt < 1e300:
        raise InputError("model.D0 and model.R_s give no usable time step. Rescale the units, or set time.dt.")
    exponent = math.floor(math.log10(max_dt))
    # Parsing gives the float nearest to each decimal. The 0.5 is for a logarithm that was rounded up to an integer.
    candidates = [float(f"{mantissa}e{exponent}") for mantissa in (0.5, 1, 2, 5)]
    return max(dt for dt in candidates if dt <= max_dt)


def resolve_case(case: Case, log: Logger) -> Case:
    """Returns the case with its number of particles, its density and dt filled in, and warns of doubtful settings."""
    particle_count = int(case.population)
    dt = case.time.dt or default_step(case)
    if math.sqrt(2 * case.largest_D0 * dt) > case.model.R_s / 2:
        log.warning(
            "with time.dt = %g, a particle with g = 1 crosses much of R_s in one step, so the results may be "
            "inaccurate; time.dt = %g is small enough",
            dt,
            default_step(case),
        )
    if case.initial.height:
        pulse_volume = ball_volume((case.initial.width or 0.0) / 2, case.domain.dim)
        if particle_count != round(case.initial.height * pulse_volume):
            log.warning(
                "initial.height is not used, because domain.N or domain.density sets the number of particles to %d",
                particle_count,
            )
    case = with_section_values(case, "domain", N=particle_count, density=particle_count / case.domain.volume)
    return with_section_values(case, "time", dt=dt)


def make_plan(case: Case, ranks: int, particles_per_rank: float, bytes_in_memory: int, method: str) -> Plan:
    """Returns the plan of a run, unless a rank would hold too many particles. `particles_per_rank` includes ghosts."""
    particle_count = int(case.population)
    if particles_per_rank > _MAX_PARTICLES_PER_RANK:
        raise InputError(
            f"{particle_count:,} particles do not fit in the memory of {ranks} rank(s): a rank holds at most "
            f"{_MAX_PARTICLES_PER_RANK:,}, including its copies of nearby particles from other ranks. "
            "Use more ranks, or lower domain.N, domain.density or domain.L."
        )
    bytes_per_checkpoint = particle_count * _STORED_BYTES_PER_AXIS * case.domain.dim
    bytes_per_frame = bytes_per_checkpoint + particle_count * _STORED_DERIVED_BYTES
    return Plan(case, bytes_in_memory, bytes_per_frame, bytes_per_checkpoint, f"{particle_count:,} particles, {method}")


class Mobility:
    """Evaluates g from neighbour counts that include the particle itself.

    A drive is an argument of g. There is either one, u = a - b rho_s + c rho_l, or the two densities themselves.

    Attributes:
        response: The function g, with the model's g_min.
        drives: Each drive, in terms of the counts.
    """

    def __init__(self, model: ModelSection, response: Response, dim: int) -> None:
        self.response = response.limited(model.g_min)
        short_volume = ball_volume(model.R_s, dim)
        long_volume = ball_volume(model.R_l, dim)
        # The kernels are compiled for one set of types, so the values are cast.
        self.drives = [
            CountTerms(
                offset=float(drive.offset),
                per_short=float(drive.short / short_volume),
                per_long=float(drive.long / long_volume),
                excluded_self=0 if model.count_self else 1,
                g_min=float(model.g_min),
            )
            for drive in response.drives(model.a, model.b, model.c)
        ]
        self._kernel = response.of_counts() if response.is_built_in else None

    def fill(self, n_short: Counts, n_long: Counts, g: Floats, size: int) -> None:
        """Writes to `g` the mobilities of the first `size` particles. The arrays must be contiguous."""
        if self._kernel:
            self._kernel(self.drives[0], n_short, n_long, g, size)
            return
        for start in range(0, size, _PARTICLES_PER_CHUNK):
            rows = slice(start, min(start + _PARTICLES_PER_CHUNK, size))
            self.response(*(drive_of_counts(terms, n_short[rows], n_long[rows]) for terms in self.drives), out=g[rows])


def check_conservation(case: Case, team: Team, ids: Ids) -> str:
    """Checks the number of particles on all ranks and the sum of their ids, and returns a line that reports it."""
    expected_count = int(case.population)
    expected_id_sum = (expected_count * (expected_count - 1) // 2) % 2**64
    local_totals = np.array([len(ids), ids.sum(dtype=np.uint64)], np.uint64)
    count, id_sum = team.sum(local_totals).tolist()
    if count != expected_count or id_sum != expected_id_sum:
        raise RunError(
            f"particles were lost or duplicated: the run has {count:,} and should have {expected_count:,}, each with "
            "its own id. This is a bug in twoscale_mpi."
        )
    return f"particle count: {count:,} of {expected_count:,}, none lost"
