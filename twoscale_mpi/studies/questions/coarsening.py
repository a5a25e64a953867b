"""Do the patterns coarsen? The paper suggests that an instability of type B might let clusters grow, and type A not.

A pattern coarsens if its clusters become fewer and larger. The measure is the cluster mass, the number of organisms per
cluster. Its *gain* is its least-squares slope against log10 t: the organisms that a cluster gains in a decade of time.

Two laws are tried. The mass is a straight line against log t if it grows as the logarithm of time, and its logarithm is
one if it grows as a power of time. Refined runs, with a finer discretisation, check that the growth is not numerical.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.plots.canvas import BLUE, ORANGE, panels
from twoscale_mpi.studies.formatting import short_number
from twoscale_mpi.studies.paper.runs import PATTERNS, SOLVERS
from twoscale_mpi.studies.questions.answers import NO, UNDECIDED, YES, Answer, TableRow, decide
from twoscale_mpi.studies.questions.estimates import Estimate, estimate_mean, least_squares_slopes
from twoscale_mpi.studies.questions.measurements import Measurements
from twoscale_mpi.studies.questions.pictures import PANEL_SIZE, draw_mean_with_band
from twoscale_mpi.studies.questions.runs import (
    GRID_REFINEMENT,
    LONG_TIME,
    REFINED,
    TIME_STEP_REFINEMENT,
    TOLERANCE_REFINEMENT,
    Group,
)

_DIM = 2
_INSTABILITY_TYPES = {"spots": "A", "labyrinth": "B"}
_SOLVER_COLOURS = {"particles": ORANGE, "continuum": BLUE}
_MIN_DECADES_FITTED = 6
_NEAR_MINIMUM_FACTOR = 1.03  # A cluster mass within this factor of the smallest has not begun to grow.
_MAX_NEGLIGIBLE_GAIN = 0.1  # This is in organisms per cluster and decade.
_MAX_CURVATURE_OF_A_LINE = 0.2  # A line counts as straight if its slope changes by less than this share.
_REFINEMENT_TOLERANCE = 0.2  # A refined run may change the cluster mass by this share.
# The figure has room for this mass, and for this much more in each decade.
_PLOTTED_MASS_AT_START = 200
_PLOTTED_GAIN = 16

CAPTION = (
    "The mean number of organisms in a cluster, against the logarithm of time. At first it falls, as stripes break up "
    "into spots. The growth is fitted from the grey line on. Any dotted curves are refined runs, which have a finer "
    "grid or a shorter time step."
)


class _GrowthCurve(NamedTuple):
    """One group's cluster masses, indexed [seed, time], from the start of coarsening on."""

    log_times: Floats
    masses: Floats

    def gains(self) -> Floats:
        """Returns each seed's gain, in organisms per cluster and decade."""
        return least_squares_slopes(self.log_times, self.masses)


_Curves = dict[tuple[str, str], _GrowthCurve]  # The keys are (preset, solver).


def answer(measurements: Measurements) -> Answer:
    curves = {
        (preset, solver): _growth_curve(measurements, LONG_TIME, preset, solver)
        for preset, solver in itertools.product(PATTERNS, SOLVERS)
    }
    gains = [estimate_mean(curve.gains()) for curve in curves.values()]
    verdict = decide(
        is_yes=all(gain.is_above(0) for gain in gains),
        is_no=all(gain.magnitude_is_below(_MAX_NEGLIGIBLE_GAIN) for gain in gains),
    )
    mass_curvature = _pooled_curvature(curves, lambda masses: masses)
    log_mass_curvature = _pooled_curvature(curves, np.log)

    details = [_describe_curvatures(mass_curvature, log_mass_curvature), _describe_forecasts(curves)]
    details.append(_compare_types(curves))
    if measurements.mode.refined_last_decades:
        details.append(
            "Refined runs check that the growth is not a numerical error. It is confirmed if the clusters still grow, "
            f"and their mean size changes by less than {_REFINEMENT_TOLERANCE:.0%}."
        )
    for preset, solver in itertools.product(measurements.mode.refined_last_decades, SOLVERS):
        refined = _growth_curve(measurements, REFINED, preset, solver)
        details.append(_describe_refinement(preset, solver, curves[preset, solver], refined))
    return Answer(
        question="Do the patterns coarsen, by what law, and does the type matter?",
        paper="it suggests that type B may coarsen, and that type A does not",
        verdict=verdict,
        sentence=_sentence(verdict, _growth_law(mass_curvature, log_mass_curvature)),
        rule=(
            "A pattern coarsens if its clusters become fewer and larger. The gain is the number of organisms that a "
            "cluster adds each time t grows tenfold. It is fitted from the last time at which the clusters are near "
            f"their smallest, over at least {_MIN_DECADES_FITTED} decades. The verdict is yes if the gain is above 0 "
            f"for both patterns and both solvers, and no if it is within {_MAX_NEGLIGIBLE_GAIN} of 0 for all four."
        ),
        header=(
            "Pattern",
            "Solver",
            "Fitted from time",
            "Gain",
            "Predicted gain",
            "Exponent p, if spacing grows as t^p",
        ),
        rows=[_row(preset, solver, curve) for (preset, solver), curve in curves.items()],
        details=tuple(details),
    )


def _first_coarsening_decade(measurements: Measurements, preset: str) -> int:
    """Returns log10 of the time at which coarsening begins.

    Until then stripes break up into spots, and the mean cluster mass falls. So this is the last decade in which the
    mass is near its minimum, unless that leaves too few decades to fit in the shortest runs.
    """
    groups = [Group(LONG_TIME, preset, solver) for solver in SOLVERS]
    decades = np.rint(np.log10(measurements.times(groups[0])))
    mean_mass = np.mean([measurements.values(group, "cluster_mass") for group in groups], axis=(0, 1))
    # A time at which some run has no clusters cannot be the minimum.
    mean_mass = np.nan_to_num(mean_mass, nan=np.inf)
    last_near_minimum = decades[mean_mass <= _NEAR_MINIMUM_FACTOR * mean_mass.min()][-1]
    last_of_shortest_runs = measurements.mode.refined_last_decades.get(preset, decades[-1])
    return int(min(last_near_minimum, last_of_shortest_runs - _MIN_DECADES_FITTED))


def _growth_curve(measurements: Measurements, experiment: str, preset: str, solver: str) -> _GrowthCurve:
    group = Group(experiment, preset, solver)
    log_times = np.log10(measurements.times(group))
    # The frames are a decade apart, so half a decade includes the first one whatever its round-off.
    is_coarsening = log_times > _first_coarsening_decade(measurements, preset) - 0.5
    return _GrowthCurve(log_times[is_coarsening], measurements.values(group, "cluster_mass")[:, is_coarsening])


def _predicted_gain(preset: str) -> float:
    """Returns the gain that follows if a spot lasts for a time proportional to 1 / g inside it.

    A lone spot of n organisms has the drive u = a - n (b / A_s - c / A_l), where A_s and A_l are the areas of the two
    neighbourhoods. For very negative u the tanh response falls as exp(4 u). So the spots that are left at time t have
    n = ln(t) / (4 (b / A_s - c / A_l)) plus a constant.
    """
    model = load_case(preset).model
    short_range_weight = (model.b or 0) / ball_volume(model.R_s, _DIM)
    long_range_weight = (model.c or 0) / ball_volume(model.R_l, _DIM)
    return math.log(10) / 4 / (short_range_weight - long_range_weight)


def _curvatures(log_times: Floats, values: Floats) -> Floats:
    """Returns, for each seed, the slope over the second half minus that over the first, relative to the mean slope."""
    middle = len(log_times) // 2
    early_slopes = least_squares_slopes(log_times[: middle + 1], values[:, : middle + 1])
    late_slopes = least_squares_slopes(log_times[middle:], values[:, middle:])
    mean_slope = least_squares_slopes(log_times, values).mean()
    if mean_slope == 0:
        return np.full(len(values), math.nan)
    return (late_slopes - early_slopes) / mean_slope


def _pooled_curvature(curves: _Curves, transform: Callable[[Floats], Floats]) -> Estimate:
    """Returns the curvature of a function of the cluster mass against log t, estimated from all the runs together."""
    curvatures = [_curvatures(curve.log_times, transform(curve.masses)) for curve in curves.values()]
    return estimate_mean(np.concatenate(curvatures))


def _growth_law(mass_curvature: Estimate, log_mass_curvature: Estimate) -> str | None:
    """Names the law whose line is clearly straight while the other's is clearly curved, if there is one."""
    limit = _MAX_CURVATURE_OF_A_LINE
    if mass_curvature.magnitude_is_below(limit) and log_mass_curvature.magnitude_is_above(limit):
        return "the logarithm of time"
    if log_mass_curvature.magnitude_is_below(limit) and mass_curvature.magnitude_is_above(limit):
        return "a power of time"
    return None


def _forecast_final_values(log_times: Floats, values: Floats) -> Floats:
    """Returns each seed's value at the last time, as the least-squares line through the first half predicts it."""
    first_half = slice(0, len(log_times) // 2 + 1)
    slopes = least_squares_slopes(log_times[first_half], values[:, first_half])
    return values[:, first_half].mean(axis=1) + slopes * (log_times[-1] - log_times[first_half].mean())


def _sentence(verdict: str, law: str | None) -> str:
    if verdict == NO:
        return "No: the number of clusters stays constant, for both types of instability and both solvers."
    if verdict != YES:
        return "Undecided: in at least one pattern or solver, the clusters do not clearly grow."
    opening = "Yes, for both types of instability and both solvers."
    if law is None:
        return f"{opening} The clusters grow very slowly, and these runs cannot tell by what law."
    return f"{opening} The number of organisms in a cluster grows as {law}."


def _row(preset: str, solver: str, curve: _GrowthCurve) -> TableRow:
    # In 2D the spacing of the clusters goes as the square root of their mass.
    spacing_exponent = estimate_mean(least_squares_slopes(curve.log_times, np.log10(curve.masses)) / _DIM)
    return (
        f"{preset} (type {_INSTABILITY_TYPES[preset]})",
        solver,
        short_number(10 ** curve.log_times[0]),
        f"{estimate_mean(curve.gains()):.1f}",
        f"{_predicted_gain(preset):.1f}",
        f"{spacing_exponent:.4f}",
    )


def _describe_curvatures(mass_curvature: Estimate, log_mass_curvature: Estimate) -> str:
    return (
        "If the clusters grow as the logarithm of time, their size is a straight line against log t. If they grow as a "
        "power of time, the logarithm of their size is. From the first half of the fitted decades to the second, the "
        f"slope changes by {mass_curvature:+.0%} for the size, and by {log_mass_curvature:+.0%} for its logarithm. A "
        f"law is named only if its own slope changes by less than {_MAX_CURVATURE_OF_A_LINE:.0%}, and the other's by "
        "more."
    )


def _describe_forecasts(curves: _Curves) -> str:
    """Says how well each law predicts the final cluster mass, if it is fitted to the first half of the decades."""
    logarithmic_errors = []
    power_errors = []
    for log_times, masses in curves.values():
        final_masses = masses[:, -1]
        logarithmic_errors.append(_forecast_final_values(log_times, masses) / final_masses - 1)
        power_errors.append(np.exp(_forecast_final_values(log_times, np.log(masses))) / final_masses - 1)
    return (
        "Each law was also fitted to the first half of those decades alone, and used to forecast the final size. The "
        f"logarithmic law is off by {estimate_mean(np.concatenate(logarithmic_errors)):+.0%}, and the power law by "
        f"{estimate_mean(np.concatenate(power_errors)):+.0%}."
    )


def _compare_types(curves: _Curves) -> str:
    """Says whether the types differ once each gain is divided by the prediction for its own b and c."""

    def relative_gains(preset: str) -> Floats:
        return np.concatenate([curves[preset, solver].gains() for solver in SOLVERS]) / _predicted_gain(preset)

    type_a = relative_gains("spots")
    type_b = relative_gains("labyrinth")
    conclusion = "differ" if estimate_mean(type_a - type_b).excludes_zero() else "cannot be told apart"
    return (
        "The predicted gain assumes that a spot lasts for a time proportional to 1 / g inside it, and so depends on b "
        f"and c. The measured gain is {estimate_mean(type_a):.2f} times the prediction for type A, and "
        f"{estimate_mean(type_b):.2f} times for type B. By this measure the two types {conclusion}."
    )


def _describe_refinement(preset: str, solver: str, default: _GrowthCurve, refined: _GrowthCurve) -> str:
    """Says whether the growth survives a finer discretisation, over the times that the refined runs reach."""
    default = _GrowthCurve(refined.log_times, default.masses[:, : len(refined.log_times)])
    default_gain = estimate_mean(default.gains())
    refined_gain = estimate_mean(refined.gains())
    mass_change = estimate_mean(refined.masses.mean(axis=1) / default.masses.mean(axis=1) - 1)
    verdict = decide(
        is_yes=refined_gain.is_above(0) and mass_change.magnitude_is_below(_REFINEMENT_TOLERANCE),
        is_no=mass_change.magnitude_is_above(_REFINEMENT_TOLERANCE),
    )
    if solver == "particles":
        refinement = f"1/{TIME_STEP_REFINEMENT:g} of the time step"
    else:
        refinement = f"a grid {GRID_REFINEMENT:g} times finer and 1/{TOLERANCE_REFINEMENT:g} of the error tolerance"
    conclusions = {
        YES: "The growth is confirmed.",
        NO: "The growth is not confirmed: it depends on the resolution.",
        UNDECIDED: "That neither confirms the growth nor refutes it.",
    }
    return (
        f"Refined {preset}, {solver}, with {refinement}, up to t = 1e{refined.log_times[-1]:.0f}: the gain is "
        f"{refined_gain:.1f} instead of {default_gain:.1f}, and the size changes by {mass_change:+.0%}. "
        f"{conclusions[verdict]}"
    )


def draw(measurements: Measurements) -> Figure:
    figure, all_axes = panels(1, 2, PANEL_SIZE)
    # The early stripes are far heavier than any spot, so they must not set the scale.
    max_mass = _PLOTTED_MASS_AT_START + _PLOTTED_GAIN * max(measurements.mode.last_decades.values())
    for axes, preset in zip(all_axes, PATTERNS, strict=True):
        lines = [(Group(LONG_TIME, preset, solver), "-", solver) for solver in SOLVERS]
        if preset in measurements.mode.refined_last_decades:
            lines += [(Group(REFINED, preset, solver), ":", f"{solver}, refined") for solver in SOLVERS]
        for group, line_style, label in lines:
            log_times = np.log10(measurements.times(group))
            masses = measurements.values(group, "cluster_mass")
            draw_mean_with_band(axes, log_times, masses, _SOLVER_COLOURS[group.solver], line_style, label)
        axes.axvline(_first_coarsening_decade(measurements, preset), color="grey", linewidth=0.8)
        axes.set(xlabel=r"$\log_{10} t$", ylabel="organisms per cluster", ylim=(0, max_mass))
        axes.set_title(f"type {_INSTABILITY_TYPES[preset]}: {preset}")
        axes.legend(frameon=False, loc="lower right")
    return figure
