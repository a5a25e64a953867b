"""`fit`, which runs the stages from a table of tracks to the model's parameters. The package's docstring lists them."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.case.loading import load_case
from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.diagnostics import compute_diagnostics
from twoscale_mpi.inference.fitting.estimates import Estimates, estimate
from twoscale_mpi.inference.fitting.likelihood import FIRST_COEFFICIENT, NOISE
from twoscale_mpi.inference.fitting.parameters import (
    BOTH_SCALES,
    LONG_SCALE,
    SHORT_SCALE,
    NamedScale,
    best_values,
    fixed_likelihood_parameters,
    parse_fixed_values,
    reported_parameters,
)
from twoscale_mpi.inference.fitting.profile import ProfileOptimum
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.result import Fit, Parameter
from twoscale_mpi.inference.fitting.screening import autocorrelation_warning
from twoscale_mpi.inference.fitting.selection import CRITICAL_EVIDENCE, FALSE_ALARM_RATE, ScaleSelection, select_scales
from twoscale_mpi.inference.fitting.specification import ModelSpecification
from twoscale_mpi.inference.fitting.staleness import Staleness, correct_for_staleness, measure_staleness
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.io.inputs.choice import Choice
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.parallel.launch import team_of, world
from twoscale_mpi.parallel.team import Team

# Progress is counted in stages: three of model selection, then the final estimates, then the check for staleness.
STAGE_COUNT = 5
# The user is warned if more than this fraction of the positions had to be interpolated.
_MAX_INTERPOLATED_FRACTION = 0.01
# A case needs R_s < R_l, even where the estimates do not have that order.
_MIN_CASE_RADIUS_RATIO = 1.001


class _FinalModel(NamedTuple):
    """The model whose parameters are reported. `scales` names the scales of `specification`, in the same order."""

    scales: list[NamedScale]
    specification: ModelSpecification
    optimum: ProfileOptimum


def fit(
    tracks: Any,
    box: float | Sequence[float] | None = None,
    *,
    region: Any = None,
    walls: bool = False,
    columns: Sequence[str | int] | None = None,
    where: Mapping[str, object] | None = None,
    fix: Mapping[str, float] | None = None,
    crs: Any = None,
    resample: float | None = None,
    comm: Any = None,
) -> Fit:
    """Estimates D0, a, b, c, R_s and R_l from tracked animals. Under MPI every rank makes the same call.

    The squared displacements between frames are fitted by quasi-likelihood, so the steps need not be Gaussian. The
    radii are found by profile likelihood, and the intervals use sandwich (cluster-robust) standard errors.

    Args:
        tracks: A table, a data frame or an array, with an id, a time and a position in each row. It may also be a table
            with columns for each animal, an array of shape (frames, animals, 2), a folder with a file for each animal,
            or a `Run` of particles or its folder.
        box: The side of a periodic square, `[Lx, Ly]`, or `[L]` in 1D, in the tracks' unit of length.
        region: The area that was in view, as for `load_frame`. Give it instead of `box`.
        walls: Whether the region is an arena, with no animal outside. Otherwise, unseen animals may be outside it.
        columns: The names of the columns for the id, the time, x and y, if they are not recognised automatically.
        where: Keeps only the rows with these values, as `{"trial": 3}`.
        fix: Values that are known and need no estimate, as `{"R_s": 0.05}`. The keys are any of the six parameters,
            and `noise`, which is the standard deviation of the measurement error in one coordinate.
        crs: The coordinate system of the positions, as for `load_frame`.
        resample: For animals that were not recorded at the same times: the interval of the common frames to use.
        comm: An mpi4py communicator; by default all ranks.

    Returns:
        A `Fit`, with `.parameters`, `.scales`, `.case` and `.summary()`, in the tracks' units.

    Raises:
        InputError: If the tracks are unreadable or ambiguous, or have too few usable steps.

    Example:
        >>> ts.fit("runs/tracks", fix={"R_s": 0.05, "R_l": 0.1})
        <Fit: two scales, D0 = ..., R_s = 0.05, R_l = 0.1>
    """
    team = world() if comm is None else team_of(comm)
    return fit_tracks(
        tracks, box, region, walls, Choice(columns, where, crs), resample, fix or {}, team, lambda _: None
    )


def fit_tracks(
    source: Any,
    box: Any,
    region: Any,
    walls: bool,
    choice: Choice,
    resample: float | None,
    fix: Mapping[str, Any],
    team: Team,
    report_progress: Callable[[float], None],
) -> Fit:
    """Does the work of `fit`, and calls `report_progress` with the number of finished stages. This is collective."""
    fixed = parse_fixed_values(fix)
    if walls and region is None:
        raise InputError("walls need the arena's outline. Give --region (in Python, region=).")

    def read() -> Tracks:
        from twoscale_mpi.io.inputs.tracks import read_tracks  # Only the root needs pandas.

        return read_tracks(source, box, region, walls, choice, resample)

    tracks = team.on_root(read, is_long=True)
    stage_numbers = itertools.count(1)
    return _fit_steps(Steps(tracks, team), fixed, finish_stage=lambda: report_progress(next(stage_numbers)))


def _fit_steps(steps: Steps, fixed: dict[str, float], finish_stage: Callable[[], None]) -> Fit:
    search = RadiusGridSearch(steps, fixed_radii=[fixed[name] for name in ("R_s", "R_l") if name in fixed])
    selection = select_scales(steps, search, fixed_likelihood_parameters(fixed, steps), finish_stage)
    model = _final_model(steps, search, selection, fixed)
    estimates = estimate(steps, model.specification, model.optimum)
    finish_stage()

    diagnostics = compute_diagnostics(estimates, search.coarse_radii, selection.two_scale_gains)
    warnings = []
    staleness = measure_staleness(estimates) if model.scales else Staleness(0.0, 0.0)
    if staleness.is_significant:
        estimates, warning = correct_for_staleness(estimates, search, model.specification, model.optimum)
        warnings.append(warning)
    finish_stage()

    parameters = reported_parameters(estimates, model.scales, fixed, search)
    warnings += _data_warnings(steps, parameters, is_noise_unknown=not model.scales and "noise" not in fixed)
    tracks = steps.tracks
    return Fit(
        parameters=parameters,
        scales=selection.scale_count,
        evidence=selection.evidence._asdict() | {"needed": CRITICAL_EVIDENCE, "false_alarm_rate": FALSE_ALARM_RATE},
        geometry=_describe_domain(tracks.domain),
        animals=int(tracks.animals.max()) + 1,
        frames=int(tracks.frames[-1]) + 1,
        steps=int(steps.team.sum(estimates.likelihood.step_count)),
        density=steps.density,
        share_of_steps_that_are_0=steps.zero_fraction,
        resolution=steps.resolution if steps.resolution > 0 else None,
        noise=_significant_noise(estimates),
        frames_too_far_apart=staleness.is_significant,
        staleness=staleness.value,
        warnings=warnings,
        case=_fitted_case(best_values(estimates, model.scales, fixed), tracks, steps.density),
        diagnostics=diagnostics,
    )


def _final_model(
    steps: Steps, search: RadiusGridSearch, selection: ScaleSelection, fixed: dict[str, float]
) -> _FinalModel:
    """Returns the model to report, with its radii refined on all the steps.

    It is the selected model, unless the user has fixed b, c or a radius. Then it has both scales, except any whose
    coefficient is fixed at 0.
    """
    is_set_by_user = any(name in fixed for name in ("b", "c", "R_s", "R_l"))
    if is_set_by_user:
        scales = [scale for scale in BOTH_SCALES if fixed.get(scale.coefficient_name) != 0]
    else:
        scales = _selected_scales(selection)
    specification = ModelSpecification(
        tuple(scale.specification(fixed, steps.density) for scale in scales), fixed_likelihood_parameters(fixed, steps)
    )
    if not scales:
        return _FinalModel(scales, specification, ProfileOptimum(np.empty(0), np.empty(0), np.empty(0)))
    start = search.search_coarse_grid(specification).optimum if is_set_by_user else selection.optima[len(scales)]
    return _FinalModel(scales, specification, search.refine(steps, specification, start))


def _selected_scales(selection: ScaleSelection) -> list[NamedScale]:
    """Names the selected scales. A single one is the short scale if it slows the animals, and otherwise the long."""
    if selection.scale_count == 0:
        return []
    if selection.scale_count == 2:
        return list(BOTH_SCALES)
    slows_animals = selection.optima[1].parameters[FIRST_COEFFICIENT] < 0
    return [SHORT_SCALE if slows_animals else LONG_SCALE]


def _data_warnings(steps: Steps, parameters: dict[str, Parameter], is_noise_unknown: bool) -> list[str]:
    """Returns a warning for each way in which the tracks depart from what the model assumes."""
    warnings = []
    if steps.wrong_link_count:
        warning = (
            f"{steps.wrong_link_count:,} step(s) are far longer than those of the fastest animals, and were left out. "
            "They are probably wrong links, where the tracker has confused two animals."
        )
        if steps.are_wrong_links_common:
            warning += " Shorter wrong links may remain, and would make D0 too large."
        warnings.append(warning)

    autocorrelation = autocorrelation_warning(steps.tracks, steps.screened_rows, is_noise_unknown)
    if autocorrelation is not None:
        warnings.append(autocorrelation)

    for name in ("b", "c"):
        coefficient = parameters[name]
        if coefficient.value is not None and coefficient.value < 0 and coefficient.note != "fixed":
            warnings.append(
                f"{name} is negative, but in the paper's model b and c are positive. Check whether the habitat varies: "
                "animals gather where the ground slows them, and the fit mistakes that for an interaction."
            )

    interpolated_fraction = float(np.isnan(steps.tracks.times).mean())
    if interpolated_fraction > _MAX_INTERPOLATED_FRACTION:
        warnings.append(
            f"{interpolated_fraction:.0%} of the positions are missing from the tracks. They were interpolated, and "
            "used only to count neighbours."
        )
    return warnings


def _significant_noise(estimates: Estimates) -> float | None:
    """Returns the standard deviation of the noise, or None if its confidence interval reaches 0."""
    if estimates.low[NOISE] > 0:
        return math.sqrt(estimates.values[NOISE] * estimates.likelihood.steps.variance_floor)
    return None


def _describe_domain(domain: Domain) -> str:
    if domain.has_walls:
        return f"{domain}, with walls"
    if domain.is_open:
        return f"{domain}, open"
    return str(domain)


def _fitted_case(values: dict[str, float], tracks: Tracks, density: float) -> Case:
    """Returns a case with these values. A scale that they lack gets a coefficient of 0 and a plausible radius."""
    sides = tracks.domain.sides
    # Missing radii follow the paper's proportions, in which R_l is twice R_s and a tenth of the box.
    R_s = values["R_s"] if "R_s" in values else values.get("R_l", min(sides) / 10) / 2
    R_l = max(values.get("R_l", 2 * R_s), _MIN_CASE_RADIUS_RATIO * R_s)
    model = {"b": 0.0, "c": 0.0} | values | {"R_s": R_s, "R_l": R_l}
    # A periodic box must hold the long-range neighbourhood.
    domain = {"dim": len(sides), "L": [max(side, 2 * R_l) for side in sides], "density": density}
    duration = float(np.nanmax(tracks.times) - np.nanmin(tracks.times))
    return load_case({"model": model, "domain": domain, "time": {"end": duration}})
