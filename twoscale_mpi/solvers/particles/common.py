"""What both particle solvers share: defaults and limits, and the check that no particle is lost.

A ghost is a rank's copy of a nearby particle that another rank owns.
"""

import math
from logging import Logger

import numpy as np

from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.case.times import without_round_off
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Ids
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.protocol import Plan

_MAX_PARTICLES_PER_RANK = 2 * 10**8  # This stays below the number of rows that a cell list can index.
_MAX_SIDE_OVER_R_S_IF_SMOOTH = 1e5  # A smooth kernel's distances then have an error of 1e-4 R_s.
_BYTES_PER_FLOAT = 8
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
    if case.model.kernel != "top-hat" and max(case.domain.box) > _MAX_SIDE_OVER_R_S_IF_SMOOTH * case.model.R_s:
        raise InputError(
            f"with a smooth kernel, particles need a domain of at most {_MAX_SIDE_OVER_R_S_IF_SMOOTH:g} times "
            'model.R_s. Use a smaller domain, or model.kernel = "top-hat".'
        )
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
            "Use more ranks, or lower domain.N or domain.density, or shrink the domain. Check that the density "
            "and the domain have the same unit of length."
        )
    bytes_per_checkpoint = particle_count * _STORED_BYTES_PER_AXIS * case.domain.dim
    if case.domain.geometry.origin.any():
        bytes_per_checkpoint += particle_count * _BYTES_PER_FLOAT * case.domain.dim
    bytes_per_frame = bytes_per_checkpoint + particle_count * _STORED_DERIVED_BYTES
    if case.model.kernel != "top-hat":
        bytes_per_frame += particle_count * 2 * _BYTES_PER_FLOAT
    return Plan(case, bytes_in_memory, bytes_per_frame, bytes_per_checkpoint, f"{particle_count:,} particles, {method}")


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
