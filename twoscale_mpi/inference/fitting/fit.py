"""`fit`, which runs the stages from a table of tracks to the model's parameters. The package's docstring lists them."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.user_kernel import load_kernel
from twoscale_mpi.domain.arenas import description_of
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.errors import InputError
from twoscale_mpi.inference.fitting.advice import (
    fixed_value_warnings,
    frame_rate_warnings,
    kernel_warnings,
    tracking_warnings,
    verdict_warnings,
)
from twoscale_mpi.inference.fitting.diagnostics import compute_diagnostics
from twoscale_mpi.inference.fitting.estimates import Estimates
from twoscale_mpi.inference.fitting.final_model import estimate_final_model, is_set_by_user
from twoscale_mpi.inference.fitting.kernels import compare_kernels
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
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.io.inputs.choice import Choice
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.names import BUILT_IN_KERNELS
from twoscale_mpi.parallel.launch import team_of, world
from twoscale_mpi.parallel.team import Team

# Progress is counted in stages: three of the verdict, then the final estimates, then the check for staleness.
STAGE_COUNT = 5
# A case needs R_s < R_l, even where the estimates do not have that order.
_MIN_CASE_RADIUS_RATIO = 1.001
_BEST_KERNEL = "best"
_FIRST_KERNEL_TRIED = "parabola"  # It lies between the top-hat and the others, so it is a good start for them all.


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
    kernel: str | Callable[[float], float] | None = None,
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
        kernel: The kernel to fit, as `model.kernel` takes it; or "best", for the built-in one that fits best. If it is
            given, the result also compares the kernels. By default the top-hat is fitted, and none is compared.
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
        tracks, box, region, walls, Choice(columns, where, crs), resample, fix or {}, kernel, team, lambda _: None
    )


def fit_tracks(
    source: Any,
    box: Any,
    region: Any,
    walls: bool,
    choice: Choice,
    resample: float | None,
    fix: Mapping[str, Any],
    kernel: str | Callable[[float], float] | None,
    team: Team,
    report_progress: Callable[[float], None],
) -> Fit:
    """Does the work of `fit`, and calls `report_progress` with the number of finished stages. This is collective."""
    fixed = parse_fixed_values(fix)
    if walls and region is None:
        raise InputError("walls need the arena's outline. Give --region (in Python, region=).")

    seeks_best = isinstance(kernel, str) and kernel.strip().lower() == _BEST_KERNEL
    with team.together():
        kernel_name = _FIRST_KERNEL_TRIED if seeks_best else _checked_kernel_name(kernel or "top-hat")
        first_kernel = load_kernel(kernel_name)

    def read() -> Tracks:
        from twoscale_mpi.io.inputs.tracks import read_tracks  # Only the root needs pandas.

        return read_tracks(source, box, region, walls, choice, resample)

    tracks = team.on_root(read, is_long=True)
    stage_numbers = itertools.count(1)

    def finish_stage() -> None:
        report_progress(min(next(stage_numbers), STAGE_COUNT))

    steps = Steps(tracks, team, kernel=first_kernel)
    result = _fit_steps(steps, fixed, kernel_name, kernel is not None, finish_stage)
    best_name = next(iter(result.kernel_evidence), kernel_name)
    if seeks_best and best_name != kernel_name:
        return _fit_steps(steps.with_kernel(load_kernel(best_name)), fixed, best_name, True, finish_stage)
    return result


def _checked_kernel_name(kernel: str | Callable[[float], float]) -> str:
    """Returns a user's choice of kernel as a case holds it."""
    try:
        return load_case("spots", {"model.kernel": kernel}).model.kernel
    except InputError:
        names = ", ".join((*BUILT_IN_KERNELS, _BEST_KERNEL))
        raise InputError(f"the kernel {kernel!r} is unknown. Give one of {names}, or my_file.py:shape.") from None


def _fit_steps(
    steps: Steps, fixed: dict[str, float], kernel_name: str, compares_kernels: bool, finish_stage: Callable[[], None]
) -> Fit:
    search = RadiusGridSearch(steps, fixed_radii=[fixed[name] for name in ("R_s", "R_l") if name in fixed])
    verdict = reach_verdict(steps, search, fixed_likelihood_parameters(fixed, steps), finish_stage)
    model, estimates, variation = estimate_final_model(verdict, fixed)
    search = verdict.search
    gains = verdict.candidates.two_scale_gains
    diagnostics = compute_diagnostics(estimates, variation.factors, search.coarse_radii, gains, verdict.control)
    kernel_evidence = compare_kernels(estimates.likelihood.steps, model) if compares_kernels and model.scales else {}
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
    if next(iter(kernel_evidence), None) == "top-hat":  # A sharp edge fits best, so the scale is not called smooth.
        verdict = verdict._replace(is_smooth=False)
    warnings = [
        *frame_rate_warnings(autocorrelation, staleness.is_significant, corrected is not None, is_noise_unknown),
        *verdict_warnings(verdict, parameters),
        *fixed_value_warnings(fixed, parameters, verdict.scale_count, estimates),
        *kernel_warnings(steps.kernel.name, kernel_evidence),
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
        case=_fitted_case(best_values(estimates, model.scales, fixed), kernel_name, tracks, steps.density),
        diagnostics=diagnostics,
        is_pooled=not estimates.likelihood.steps.is_within_blocks if model.scales else not variation.total,
        log_mobility_variance=variation.total,
        variation=variation.shares,
        is_smooth=verdict.is_smooth,
        has_unproven_association=verdict.has_unproven_association,
        contact_distance=steps.contact_distance or None,
        steps_left_out=left_out,
        kernel=kernel_name,
        kernel_evidence=kernel_evidence,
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
    return f"{domain}, open" if domain.is_open else str(domain)


def _fitted_case(values: dict[str, float], kernel_name: str, tracks: Tracks, density: float) -> Case:
    """Returns a case with these values. A scale that they lack gets a coefficient of 0 and a plausible radius."""
    sides = tracks.domain.sides
    # Missing radii follow the paper's proportions, in which R_l is twice R_s and a tenth of the box.
    R_s = values["R_s"] if "R_s" in values else values.get("R_l", min(sides) / 10) / 2
    R_l = max(values.get("R_l", 2 * R_s), _MIN_CASE_RADIUS_RATIO * R_s)
    model = {"b": 0.0, "c": 0.0, **values, "R_s": R_s, "R_l": R_l, "kernel": kernel_name}
    domain = _domain_keys(tracks.domain, R_l) | {"density": density}
    duration = float(np.nanmax(tracks.times) - np.nanmin(tracks.times))
    return load_case({"model": model, "domain": domain, "time": {"end": duration}})


def _domain_keys(domain: Domain, R_l: float) -> dict[str, Any]:
    """Returns the keys of an arena itself, or of a periodic box that holds the domain and the long-range radius."""
    if domain.has_walls and not any(domain.periodic_axes):
        return {"region": description_of(domain), "crs": domain.crs}
    keys: dict[str, Any] = {"dim": domain.dim, "L": [max(side, 2 * R_l) for side in domain.sides]}
    if domain.has_walls:
        keys["walls"] = [not is_periodic for is_periodic in domain.periodic_axes]
    return keys
