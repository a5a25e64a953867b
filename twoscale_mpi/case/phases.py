"""The linear theory over a plane of two parameters."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.case.physics import refuse_if_unused, theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats

PARAMETERS = (
    "model.a",
    "model.b",
    "model.c",
    "model.D0",
    "model.R_s",
    "model.R_l",
    "model.g_min",
    "domain.density",
    "domain.N",
)


class Axis(NamedTuple):
    key: str
    low: float
    high: float


class Phases(NamedTuple):
    """Arrays are indexed [y, x], and are NaN where the parameters make no model."""

    axes: tuple[Axis, Axis]
    x: Floats
    y: Floats
    instability: Floats  # positive where some wave grows
    long_wave_instability: Floats  # positive where the longest do: type B


def phase_diagram(case: Case, x_axis: Axis, y_axis: Axis, time: float = 0.0, points: int = 101) -> Phases:
    for axis in (x_axis, y_axis):
        if axis.key not in PARAMETERS:
            raise InputError(f"the linear theory does not vary with {axis.key}. Choose from {', '.join(PARAMETERS)}.")
        refuse_if_unused(axis.key, case.model, "the phase diagram")
        if not -np.inf < axis.low < axis.high < np.inf:
            raise InputError(f"the range of {axis.key} must run from a lower number to a higher one.")
    if x_axis.key == y_axis.key or {x_axis.key, y_axis.key} == {"domain.N", "domain.density"}:
        raise InputError(f"{x_axis.key} and {y_axis.key} are the same parameter. Choose two different ones.")
    base = theory_of(case, time)
    x, y = (np.linspace(axis.low, axis.high, points) for axis in (x_axis, y_axis))
    margins = np.full((2, points, points), np.nan)
    for row, column in np.ndindex(points, points):
        values: dict[str, Any] = {x_axis.key.partition(".")[2]: x[column], y_axis.key.partition(".")[2]: y[row]}
        if "N" in values:
            values["density"] = values.pop("N") / case.domain.volume
        g_min = values.pop("g_min", base.response.g_min)
        theory = dataclasses.replace(base, response=base.response.limited(g_min), **values)
        if 0 < theory.R_s < theory.R_l and theory.density >= 0 and theory.D0 > 0 and 0 <= g_min <= 1:
            margins[:, row, column] = theory.instabilities()
    if np.isnan(margins).all():
        raise InputError("no point in these ranges is a valid model, which needs 0 < R_s < R_l. Change the ranges.")
    return Phases((x_axis, y_axis), x, y, margins[0], margins[1])
