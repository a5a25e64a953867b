"""What fixed steps and jumps share: the defaults, g from the counts, and a state as rows by id."""

import functools
import math
from collections.abc import Callable
from logging import Logger
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schedule import tidy
from twoscale_mpi.case.schema import Case, Model, filled_in
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.model.response import Response
from twoscale_mpi.numerics.arrays import Counts, Floats, Ids
from twoscale_mpi.numerics.jit import kernel
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Column, Plan

_MOST_PER_RANK = 2 * 10**8


def default_step(case: Case) -> float:
    """The largest of 1, 2 or 5 times a power of ten with sqrt(2 D0 dt) <= R_s / 10."""
    limit = tidy((case.model.R_s / 10) ** 2 / (2 * case.largest_D0))
    if not 1e-300 < limit < 1e300:
        raise InputError("model.D0 and model.R_s give no usable time step. Rescale the units, or set time.dt.")
    power = math.floor(math.log10(limit))
    return max(step for digit in (0.5, 1, 2, 5) if (step := float(f"{digit}e{power}")) <= limit)


def resolved(case: Case, log: Logger) -> Case:
    """With the population and dt filled in."""
    count, dt = int(case.population), case.time.dt or default_step(case)
    if math.sqrt(2 * case.largest_D0 * dt) > case.model.R_s / 2:
        log.warning(
            "with time.dt = %g a free particle crosses much of R_s in one step; %g would resolve it",
            dt,
            default_step(case),
        )
    pulse = (case.initial.height or 0.0) * ball_volume((case.initial.width or 0.0) / 2, case.domain.dim)
    if case.initial.height and count != round(pulse):
        log.warning("initial.height is not used: the domain gives the pulse %d particles", count)
    return filled_in(filled_in(case, "domain", N=count, density=count / case.domain.volume), "time", dt=dt)


def plan_for(case: Case, ranks: int, held: float, bytes_in_memory: int, method: str) -> Plan:
    """For ranks that each hold so many particles, halos included."""
    count, dim = int(case.population), case.domain.dim
    if held > _MOST_PER_RANK:
        raise InputError(
            f"{count:,} particles do not fit in the memory of {ranks} rank(s): a rank holds at most "
            f"{_MOST_PER_RANK:,}, its halo included. Use more ranks, or lower domain.N, density or L."
        )
    return Plan(case, bytes_in_memory, count * (12 * dim + 16), count * 12 * dim, f"{count:,} particles, {method}")


class Mobility:
    """g from counts that include the particle itself."""

    def __init__(self, model: Model, response: Response, dim: int) -> None:
        self.response, self.left_out = response.limited(model.g_min), 0 if model.count_self else 1
        short, long = (ball_volume(radius, dim) for radius in (model.R_s, model.R_l))
        self.drives = [
            (one.offset, one.short / short, one.long / long) for one in response.drives(model.a, model.b, model.c)
        ]

    def fill(self, n_short: Counts, n_long: Counts, g: Floats) -> None:
        if self.response.is_built_in:  # at every step of a small slab, so it goes the shortest way
            _fill_drive(*self.drives[0], self.left_out, n_short, n_long, g)
            self.response.in_place(g)
            return
        drives = [g, *(np.empty(len(g)) for _ in self.drives[1:])]
        for weights, values in zip(self.drives, drives, strict=True):
            _fill_drive(*weights, self.left_out, n_short, n_long, values)
        self.response(*drives, out=g)


@kernel
def _fill_drive(
    a: float, per_short: float, per_long: float, left_out: int, n_short: Counts, n_long: Counts, u: Floats
) -> None:
    """u = a - b rho_s + c rho_l. `left_out` is 1 if a particle does not count itself."""
    for i in range(len(u)):
        u[i] = a - per_short * np.int32(n_short[i] - left_out) + per_long * np.int32(n_long[i] - left_out)


def rows_by_id(
    case: Case, team: Team, owned: Callable[[str], NDArray[Any]]
) -> tuple[tuple[int, int], dict[str, Column]]:
    """A snapshot's block and columns. `owned` gives one of a `Swarm`'s columns, for this rank's particles."""
    count, dim = int(case.population), case.domain.dim
    start, stop = block = team.block(count)

    @functools.cache
    def routing() -> tuple[Route, NDArray[np.int32]]:
        ids = owned("ids")
        route = Route(team, np.searchsorted(team.block_edges(count)[1:-1], ids, side="right"))
        return route, (route.send(ids) - start).astype(np.int32)

    def column(names: tuple[str, ...], shape: tuple[int, ...], dtype: str, is_derived: bool) -> Column:
        def rows() -> NDArray[Any]:
            route, places = routing()
            values = np.empty((stop - start, len(names)), dtype)
            for axis, name in enumerate(names):
                values[places, axis] = route.send(owned(name))
            if names[0] in ("n_short", "n_long"):
                values -= not case.model.count_self
            return values.reshape(-1, *shape[1:])

        return Column(shape, dtype, rows, is_derived)

    columns = {
        "positions": column(("x", "y")[:dim], (count, dim), "f8", False),
        "images": column(("image_x", "image_y")[:dim], (count, dim), "i4", False),
        "n_short": column(("n_short",), (count,), "i4", True),
        "n_long": column(("n_long",), (count,), "i4", True),
        "mobility": column(("mobility",), (count,), "f8", True),
    }
    return block, columns


def check_conservation(case: Case, team: Team, ids: Ids) -> str:
    expected = int(case.population)
    found, id_sum = team.sum(np.array([len(ids), ids.sum(dtype=np.uint64)], np.uint64)).tolist()
    if found != expected or id_sum != expected * (expected - 1) // 2 % 2**64:
        raise RunError(f"particles were lost or copied: {found:,} are here, of {expected:,}. This is a bug.")
    return f"particle count: {found:,} of {expected:,}, none lost"
