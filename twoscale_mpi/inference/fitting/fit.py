"""`fit`, which runs the stages from a table of tracks to the model's parameters. The package's docstring lists them."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from twoscale_mpi.case.loading import load_case
from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.advice import (
    fixed_value_warnings,
    frame_rate_warnings,
    tracking_warnings,
    verdict_warnings,
)
from twoscale_mpi.inference.fitting.diagnostics import compute_diagnostics
from twoscale_mpi.inference.fitting.estimates import Estimates
from twoscale_mpi.inference.fitting.final_model import estimate_final_model, is_set_by_user
from twoscale_mpi.inference.fitting.likelihood import NOISE
from twoscale_mpi.inference.fitting.parameters import (
    best_values,
    fixed_likelihood_parameters,
    parse_fixed_values,
    reported_parameters,
)
from twoscale_mpi.inference.fitting.radii import RadiusGridSearch
from twoscale_mpi.inference.fitting.result import Fit
from twoscale_mpi.inference.fitting.screening import Autocorrelation, measure_autocorrelation
from twoscale_mpi.inference.fitting.staleness import Staleness, correct_for_staleness, measure_staleness
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.inference.fitting.verdict import FALSE_ALARM_RATE, reach_verdict
from twoscale_mpi.io.inputs.choice import Choice
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.parallel.launch import team_of, world
from twoscale_mpi.parallel.team import Team

# Progress is counted in stages: three of the verdict, then the final estimates, then the check for staleness.
STAGE_COUNT = 5
# A case needs R_s < R_l, even where the estimates do not have that order.
_MIN_CASE_RADIUS_RATIO = 1.001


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
    radii are found by profile likelihood, and the intervals use sandwich (cluster-robust) standard errors. A scale
    counts only if differences between animals, places and times cannot explain it.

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
    verdict = reach_verdict(steps, search, fixed_likelihood_parameters(fixed, steps), finish_stage)
    model, estimates, variation = estimate_final_model(verdict, fixed)
    search = verdict.search
    gains = verdict.candidates.two_scale_gains
    diagnostics = compute_diagnostics(estimates, variation.factors, search.coarse_radii, gains, verdict.control)
    finish_stage()

    autocorrelation = measure_autocorrelation(steps.tracks, steps.screened_rows, steps.resolution)
    staleness = measure_staleness(estimates) if model.scales else Staleness(0.0, 0.0)
    corrected = None
    # The correction compares steps of one frame and of two, which a heading would make differ by itself.
    if staleness.is_significant and not autocorrelation.keeps_heading:
        corrected = correct_for_staleness(estimates, search, model.specification, model.optimum)
    estimates = corrected or estimates
    finish_stage()

    parameters = reported_parameters(estimates, model.scales, fixed, search, not is_set_by_user(fixed))
    is_noise_unknown = not model.scales and "noise" not in fixed
    warnings = [
        *frame_rate_warnings(autocorrelation, staleness.is_significant, corrected is not None, is_noise_unknown),
        *verdict_warnings(verdict, parameters),
        *fixed_value_warnings(fixed, parameters, verdict.scale_count, estimates),
        *tracking_warnings(steps),
    ]
    used_count = int(steps.team.sum(estimates.likelihood.step_count))
    left_out = dict(steps.left_out)
    if used_count < steps.total_count:
        left_out["have neighbours out of view"] = steps.total_count - used_count
    evidence = verdict.evidence._asdict() | {
        "needed": verdict.needed,
        "false_alarm_rate": FALSE_ALARM_RATE,
        "shift_control": verdict.control.evidence,
        "shifted_copies": verdict.control.evidence_of_copies,
    }
    tracks = steps.tracks
    return Fit(
        parameters=parameters,
        scales=verdict.scale_count,
        evidence=evidence,
        geometry=_describe_domain(tracks.domain),
        animals=int(tracks.animals.max()) + 1,
        frames=int(tracks.frames[-1]) + 1,
        steps=used_count,
        density=steps.density,
        share_of_steps_that_are_0=steps.zero_fraction,
        resolution=steps.resolution if steps.resolution > 0 else None,
        noise=_significant_noise(estimates, autocorrelation),
        frames_too_far_apart=staleness.is_significant,
        staleness=staleness.value,
        warnings=warnings,
        case=_fitted_case(best_values(estimates, model.scales, fixed), tracks, steps.density),
        diagnostics=diagnostics,
        is_pooled=not estimates.likelihood.steps.is_within_blocks if model.scales else not variation.total,
        log_mobility_variance=variation.total,
        variation=variation.shares,
        is_smooth=verdict.is_smooth,
        has_unproven_association=verdict.has_unproven_association,
        contact_distance=steps.contact_distance or None,
        steps_left_out=left_out,
    )


def _significant_noise(estimates: Estimates, autocorrelation: Autocorrelation) -> float | None:
    """Returns the standard deviation of the noise, or None if its interval reaches 0 or it may be real motion."""
    # Other causes of mobility can imitate noise, but only noise makes successive steps turn back.
    is_credible = autocorrelation.turns_back or not (
        autocorrelation.keeps_heading or estimates.likelihood.steps.is_within_blocks
    )
    if is_credible and estimates.low[NOISE] > 0:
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
