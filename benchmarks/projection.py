"""Checks the projection of `twoscale scaling`, fitted on one and two real ranks, against the simulated clock."""

import types
from typing import Any

from benchmarks.many_ranks import MANY_RANKS, simulated_clock, use_mpi_clock
from benchmarks.timing import Table
from benchmarks.whole_jobs import in_a_job
from twoscale_mpi.parallel.launch import world
from twoscale_mpi.parallel.team import load_mpi
from twoscale_mpi.studies.scaling import measure
from twoscale_mpi.studies.scaling.cost_model import fit_cost_model

_STUDIES = [measure.Study("particles", "strong", 10**6), measure.Study("continuum", "strong", 2048)]
_ITEMS = {"particles": 10**6, "continuum": 2048**2}
_STEPS = 10


def projected_seconds() -> dict[str, list[float]]:
    """Runs on two real ranks, and returns the projected seconds of a step for each of `MANY_RANKS`."""
    measurements = measure.measure_all(_STUDIES, [1, 2], _STEPS, world())
    projections = {}
    for solver, items in _ITEMS.items():
        model = fit_cost_model([found for found in measurements if found.study.solver == solver])
        if model is not None:  # Only the root has all the measurements.
            projections[solver] = [sum(model.step_seconds(items, ranks).values()) for ranks in MANY_RANKS]
    return projections


def simulated_seconds() -> dict[str, Any]:
    """Runs under the simulated clock, and times a step on all the ranks of the job."""
    use_mpi_clock()
    measure.time = types.SimpleNamespace(perf_counter=load_mpi().Wtime)
    team = world()
    return {study.solver: measure._measure(study, study.case(team.size), _STEPS, team).seconds for study in _STUDIES}


def against_the_simulated_clock() -> Table:
    yield "ms a step", "ranks", "projected", "simulated", "projected over simulated"
    projections = in_a_job(2, "projection:projected_seconds")
    with simulated_clock() as clock:
        simulations = [in_a_job(ranks, "projection:simulated_seconds", wrapper=clock) for ranks in MANY_RANKS]
    for solver, projected_steps in projections.items():
        for ranks, projected, job in zip(MANY_RANKS, projected_steps, simulations, strict=True):
            simulated = job[solver]
            yield solver, str(ranks), f"{1e3 * projected:.3g}", f"{1e3 * simulated:.3g}", f"{projected / simulated:.2f}"
