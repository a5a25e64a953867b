"""Simulates what a survey would have found if a case were true, which gives `compare` its null distribution.

The case runs from a uniform start at the survey's density, in a periodic box that holds the survey's region with a
margin. The simulated survey is the set of organisms that lie within the region at the end. A case with walls runs in
its own arena instead, and the region is cut from that at its true place.
"""

import secrets
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.analysis.point_patterns.survey import Survey
from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.parallel.team import SILENT, Team
from twoscale_mpi.running.loop import Loop
from twoscale_mpi.running.planning import check_memory, plan_new_run
from twoscale_mpi.state.distributed import DistributedFrame

# Pair correlations are compared up to this distance. The box is larger than the region by as much, so that no pair
# in the region is this close across the box's periodic sides.
CORRELATION_RANGE_IN_R_L = 3.0
# With fewer neighbours than this within R_l, the case and the survey are probably in different units.
_MIN_MEAN_NEIGHBOURS = 0.1
_TRIAL_PLACEMENTS = 64
_SAMPLES_OF_REGION = 20_000
_MAX_SHARE_OUTSIDE_ARENA = 1e-3


class SimulatedSurvey(NamedTuple):
    time: float
    positions: Floats


def adapt_case_to_survey(case: Case, recording: Survey, team: Team) -> Case:
    """Returns the case with the survey's density, a domain that holds its region, and a seed. This is collective."""
    survey = recording.frame
    density = survey.particle_count / survey.domain.volume
    _check_units(case, survey, density)
    if case.initial.kind != "uniform":
        team.log.warning("the simulations start from a uniform state, and not from the case's [initial]")
    domain = case.domain.geometry
    overrides: dict[str, Any] = {}
    if domain.has_walls:
        _check_arena_holds(domain, recording.region)
    else:
        domain = survey.domain.periodic_embedding(margin=CORRELATION_RANGE_IN_R_L * case.model.R_l / 2)
        overrides = {"domain.dim": domain.dim, "domain.L": list(domain.sides)}
    overrides |= {
        "domain.N": round(density * domain.volume),
        "initial.kind": "uniform",
        "output.times": [],
        "output.observe_every": None,
        "continuum.cells": None,
        "seed": team.broadcast(secrets.randbits(32)) if case.seed is None else case.seed,
    }
    case = load_case(case, overrides)

    # Each simulation runs on one rank, so it is planned for one. Only the root logs the plan's warnings.
    single_rank = Team()
    single_rank.log = team.log
    with team.together():
        plan, _ = plan_new_run(case, single_rank, 1)
    check_memory(plan, team)
    team.log.info("simulating %s to t = %g, at the survey's density of %.6g", plan.size, case.time.end, density)
    return case


def _check_arena_holds(arena: Domain, region: Domain) -> None:
    place = f"is in {region}"
    if region.has_edge and region.dim == arena.dim:
        samples = arena.own_coordinates(region.sample_uniform(_SAMPLES_OF_REGION, np.random.default_rng(0)), region.crs)
        share_outside = np.mean(~arena.contains(samples))
        if share_outside <= _MAX_SHARE_OUTSIDE_ARENA:
            return
        centre = ", ".join(f"{value:.7g}" for value in samples.mean(axis=0))
        place = f"is centred at ({centre}), and has {100 * share_outside:.3g}% of its area beyond the walls"
    raise InputError(
        f"the survey does not lie within the case's arena, {arena}. It {place}. If all the arena was surveyed, leave "
        "out --region and --box (in Python, give the positions without region=). Otherwise give the part that was, in "
        "the arena's coordinates."
    )


def _check_units(case: Case, survey: DistributedFrame, density: float) -> None:
    model = case.model
    extent = max(survey.domain.sides)
    mean_neighbours = density * ball_volume(model.R_l, survey.domain.dim)
    if mean_neighbours < _MIN_MEAN_NEIGHBOURS or model.R_s > extent:
        raise InputError(
            f"the case has R_s = {model.R_s:g} and R_l = {model.R_l:g}, but the survey is {extent:g} across, and its "
            f"points have on average {mean_neighbours:.2g} neighbours within R_l. The two seem to use different units. "
            "Give the case in the survey's unit of length."
        )


def simulate_survey(case: Case, index: int, recording: Survey) -> SimulatedSurvey:
    """Runs an adapted case on this rank alone, and surveys its last state. The seed and `index` fix the result.

    The positions are in the coordinates of the recording's aligned frame.
    """
    assert case.seed is not None
    random = np.random.default_rng([case.seed, index])
    single_rank = Team()
    single_rank.log = SILENT
    loop = Loop(case.model_copy(update={"seed": int(random.integers(2**63))}), None, single_rank)
    loop.run(None, StopRequest())
    state = loop.solver.snapshot().columns[case.kind.column].rows()
    loop.close()
    domain = case.domain.geometry
    survey = recording.frame
    positions = state if case.kind.is_discrete else _sample_from_density(state, domain, round(case.population), random)
    if domain.has_walls:
        positions = recording.alignment.apply(recording.region.own_coordinates(positions, domain.crs))
        positions = positions[survey.domain.contains(positions)]
    elif survey.domain.has_edge:
        positions = _cut_out_region(positions, np.array(domain.sides), survey, random)
    return SimulatedSurvey(loop.time, positions)


def _sample_from_density(density: Floats, domain: Domain, count: int, random: np.random.Generator) -> Floats:
    """Returns independent positions: each is in a cell chosen in proportion to its density, and uniform within it."""
    positions: Floats = np.empty((0, domain.dim))
    while missing := count - len(positions):  # A part of a cell may lie beyond a wall.
        flat_cells = random.choice(density.size, missing, p=density.ravel() / density.sum())
        cells = np.transpose(np.unravel_index(flat_cells, density.shape))
        drawn = (cells + random.random((missing, domain.dim))) * domain.sides / density.shape + domain.origin
        positions = np.concatenate([positions, drawn[domain.contains(drawn)]])
    return positions


def _cut_out_region(positions: Floats, box: Floats, survey: DistributedFrame, random: np.random.Generator) -> Floats:
    """Returns the positions within the survey's region, after a random periodic shift of them all.

    The density was taken from the survey, so the survey's count cannot deviate from its expected value. To treat a
    simulation alike, many shifts are tried, and the one whose count is nearest to the survey's is kept.
    """
    region = survey.domain

    def cut_at_random() -> Floats:
        shifted = (positions + random.random(len(box)) * box) % box + region.origin
        return shifted[region.contains(shifted)]

    trials = (cut_at_random() for _ in range(_TRIAL_PLACEMENTS))
    return min(trials, key=lambda trial: abs(len(trial) - survey.particle_count))
