"""Looks, changes, starts from memory and g(rho_s, rho_l), on many ranks against one."""

import numpy as np
import pytest
from mpi4py import MPI
from support import assert_same_frame, small_case

import twoscale_mpi as ts

pytestmark = pytest.mark.mpi


def crowding(rho_s, rho_l):
    return 1 / (1 + (rho_s / (100 + rho_l)) ** 6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"model.response": crowding},
        {"solver": "continuum", "model.response": crowding},
        {"solver": "continuum", "continuum.cells": [11, 2]},
    ],
    ids=["particles", "particles, two densities", "continuum, two densities", "continuum with idlers"],
)
def test_watching_and_changing(team, changes):

    def watch(comm):
        case = small_case(changes | {"change": [{"time": 0.6, "model.D0": 0.01}]})
        simulation = ts.Simulation(case, comm=comm, start=np.random.default_rng(0).random((500, 2)) * 0.5)
        seen = list(simulation.frames([0.13, 0.14, 0.77]))
        simulation.change(g_min=0.2)
        return seen + list(simulation.frames(every=0.9))

    seen = watch(None)
    if team.rank == team.size - 1:
        for one, other in zip(seen, watch(MPI.COMM_SELF), strict=True):
            assert_same_frame(one, other)


def test_ranks_with_different_starts_are_refused(team):
    with pytest.raises(ts.InputError, match="differs between the ranks"):
        ts.Simulation(small_case(), start=np.random.default_rng(team.rank).random((9, 2)) * 0.5)
