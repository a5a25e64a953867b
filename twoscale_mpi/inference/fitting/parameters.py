"""Converts between the parameters that users know and those of the likelihood, and decides which are settled.

Users know D0, a, b, c, R_s, R_l and the noise. The likelihood has log D0, the noise's variance over the variance floor,
a, and for each scale a coefficient of the relative density: -b or +c, times the mean density.

A parameter is settled if the tracks determine it well enough to report. Otherwise the user gets the reason instead.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.estimates import Estimates
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT, LOG_D0, NOISE, A
from twoscale_mpi.inference.fitting.radii import MAX_INTERVAL_RATIO, RadiusGridSearch
from twoscale_mpi.inference.fitting.result import Parameter
from twoscale_mpi.inference.fitting.specification import A_AT_FULL_MOBILITY, MIN_RADIUS_RATIO, Scale
from twoscale_mpi.inference.fitting.steps import Steps

_PARAMETER_NAMES = ("D0", "a", "b", "c", "R_s", "R_l")
_FIXABLE_NAMES = (*_PARAMETER_NAMES, "noise")
# D0 is not settled if the ends of its interval have a larger ratio than this, nor `a` if its interval is wider.
_MAX_D0_INTERVAL_RATIO = 3.0
_MAX_A_INTERVAL_WIDTH = 1.0
# An interval of log D0 can be so wide that its exponential would overflow.
_MAX_LOG_D0 = 600


class NamedScale(NamedTuple):
    """One of the two scales in u = a - b rho_s + c rho_l."""

    coefficient_name: str
    radius_name: str
    sign: float

    def specification(self, fixed: Mapping[str, float], density: float) -> Scale:
        """Returns this scale as the likelihood takes it, with any values that the user has fixed."""
        radius = fixed.get(self.radius_name)
        if self.coefficient_name not in fixed:
            return Scale(radius)
        return Scale(radius, self.sign * fixed[self.coefficient_name] * density)


SHORT_SCALE = NamedScale("b", "R_s", sign=-1.0)
LONG_SCALE = NamedScale("c", "R_l", sign=1.0)
BOTH_SCALES = (SHORT_SCALE, LONG_SCALE)


class _Interval(NamedTuple):
    """An estimate and the ends of its confidence interval. For b, whose sign is reversed, `low` is the upper end."""

    value: float
    low: float
    high: float


def parse_fixed_values(fix: Mapping[str, Any]) -> dict[str, float]:
    """Returns the values that the user has fixed, as numbers under their proper names, or raises InputError."""
    names_by_lower_case = {name.lower(): name for name in _FIXABLE_NAMES}
    fixed = {}
    for key, value in fix.items():
        name = names_by_lower_case.get(str(key).strip().lower().removeprefix("model."))
        if name is None:
            raise InputError(f"{key} cannot be fixed. Choose from {', '.join(_FIXABLE_NAMES)}.")
        fixed[name] = _parse_fixed_value(name, value)
    if "R_s" in fixed and "R_l" in fixed and fixed["R_s"] >= fixed["R_l"]:
        raise InputError("R_s must be fixed below R_l.")
    return fixed


def _parse_fixed_value(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if name in ("D0", "R_s", "R_l"):
        is_in_range = number > 0
        wanted = "a number above 0"
    elif name == "noise":
        is_in_range = number >= 0
        wanted = "a number not below 0"
    else:
        is_in_range = True
        wanted = "a number"
    if not (math.isfinite(number) and is_in_range):
        raise InputError(f"{name} cannot be fixed at {value!r}. Give {wanted}.")
    return number


def fixed_likelihood_parameters(fixed: Mapping[str, float], steps: Steps) -> dict[int, float]:
    """Returns the fixed values of D0, the noise and `a`, in the likelihood's units and keyed by its indices."""
    parameters = {}
    if "D0" in fixed:
        parameters[LOG_D0] = math.log(fixed["D0"])
    if "noise" in fixed:
        parameters[NOISE] = fixed["noise"] ** 2 / steps.variance_floor
    if "a" in fixed:
        parameters[A] = fixed["a"]
    return parameters


def best_values(estimates: Estimates, scales: list[NamedScale], fixed: Mapping[str, float]) -> dict[str, float]:
    """Returns the best value of each parameter that is in the fitted model or is fixed, whether settled or not.

    A model with no interaction has g = 1, whatever `a` was fixed at.
    """
    values = {name: interval.value for name, interval in _intervals_by_name(estimates, scales).items()}
    values |= {name: fixed[name] for name in _PARAMETER_NAMES if name in fixed}
    if not scales:
        values["a"] = A_AT_FULL_MOBILITY
    return values


def reported_parameters(
    estimates: Estimates,
    scales: list[NamedScale],
    fixed: Mapping[str, float],
    search: RadiusGridSearch,
    are_scales_established: bool,
) -> dict[str, Parameter]:
    """Returns each of the six parameters as the user gets it: fixed, estimated, or not settled."""
    intervals = _intervals_by_name(estimates, scales)
    reasons = _reasons_absent(intervals, scales, fixed)
    reasons |= _reasons_for_D0_and_a(estimates, has_scales=bool(scales))
    reasons |= _reasons_for_scales(intervals, scales, fixed, search, are_scales_established)
    parameters = {}
    for name in _PARAMETER_NAMES:
        if name in fixed:
            parameters[name] = Parameter(fixed[name], fixed[name], fixed[name], "fixed")
        elif name in reasons:
            parameters[name] = Parameter(None, None, None, reasons[name])
        else:
            interval = intervals[name]
            parameters[name] = Parameter(interval.value, min(interval), max(interval))
    return parameters


def _intervals_by_name(estimates: Estimates, scales: list[NamedScale]) -> dict[str, _Interval]:
    """Returns the estimates of the fitted model's parameters, in the user's units."""
    table = np.array([estimates.values, estimates.low, estimates.high])
    columns = {"D0": np.exp(np.clip(table[:, LOG_D0], -_MAX_LOG_D0, _MAX_LOG_D0))}
    if scales:
        columns["a"] = table[:, A]
    density = estimates.likelihood.steps.density
    for index, scale in enumerate(scales):
        columns[scale.coefficient_name] = scale.sign * table[:, FIRST_COEFFICIENT + index] / density
        columns[scale.radius_name] = np.exp(table[:, estimates.parameter_count + index])
    return {name: _Interval(*column.tolist()) for name, column in columns.items()}


def _reasons_absent(
    intervals: Mapping[str, _Interval], scales: list[NamedScale], fixed: Mapping[str, float]
) -> dict[str, str]:
    """Returns, for each parameter that the fitted model does not have, why it does not."""
    reason = "this scale is not established" if scales else "no interaction is established"
    reasons = {name: reason for name in _PARAMETER_NAMES if name not in intervals}
    for scale in BOTH_SCALES:
        if fixed.get(scale.coefficient_name) == 0:
            reasons[scale.radius_name] = f"{scale.coefficient_name} is fixed at 0"
    return reasons


def _reasons_for_D0_and_a(estimates: Estimates, has_scales: bool) -> dict[str, str]:
    """Returns why D0 and `a` are not settled, if they are not."""
    widths = estimates.high - estimates.low
    reasons = {}
    if widths[LOG_D0] > math.log(_MAX_D0_INTERVAL_RATIO):
        reasons["D0"] = "the steps vary too much to give their mean"
        # Where g is small it is exponential in u, so a change of `a` has the same effect as one of D0.
        if has_scales:
            reasons["D0"] = reasons["a"] = "no animal is seen moving at nearly its full mobility"
    elif has_scales and widths[A] > _MAX_A_INTERVAL_WIDTH:
        reasons["a"] = "the mobility varies too little"
    return reasons


def _reasons_for_scales(
    intervals: Mapping[str, _Interval],
    scales: list[NamedScale],
    fixed: Mapping[str, float],
    search: RadiusGridSearch,
    are_scales_established: bool,
) -> dict[str, str]:
    """Returns why the radii and the coefficients of the fitted scales are not settled, for those that are not."""
    reasons = {}
    for scale in scales:
        if scale.radius_name not in fixed:
            reason = _reason_for_radius(scale.radius_name, intervals, search)
            if reason is not None:
                reasons[scale.radius_name] = reason
                reasons[scale.coefficient_name] = "its radius is not settled"
        coefficient = intervals[scale.coefficient_name]
        includes_zero = coefficient.low * coefficient.high <= 0
        if includes_zero and are_scales_established:
            # A test has shown that it is not 0. Its symmetric interval reaches 0 only because it may be very large.
            reasons.setdefault(scale.coefficient_name, "the tracks show this effect, but not its size")
        elif includes_zero:
            reasons[scale.coefficient_name] = "its 95% interval includes 0"
    return reasons


def _reason_for_radius(name: str, intervals: Mapping[str, _Interval], search: RadiusGridSearch) -> str | None:
    """Returns why an estimated radius is not settled, or None if it is settled."""
    has_both_radii = "R_s" in intervals and "R_l" in intervals
    if has_both_radii and intervals["R_l"].low <= MIN_RADIUS_RATIO * intervals["R_s"].high:
        return "the two radii are too close to be distinguished"
    radius = intervals[name]
    if not search.min_radius < radius.low < radius.high < search.max_radius:
        searched_range = f"{search.min_radius:.3g} to {search.max_radius:.3g}"
        return f"it may lie outside the range that these tracks can resolve, {searched_range}"
    if radius.high > MAX_INTERVAL_RATIO * radius.low:
        return "a wide range of radii fits equally well"
    return None
