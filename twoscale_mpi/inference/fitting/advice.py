"""The warnings of a fit. They are written in one place, so that no two of them give opposite advice."""

from collections.abc import Mapping

import numpy as np

from twoscale_mpi.inference.fitting.estimates import Estimates
from twoscale_mpi.inference.fitting.final_model import is_set_by_user
from twoscale_mpi.inference.fitting.kernels import CRITICAL_KERNEL_EVIDENCE
from twoscale_mpi.inference.fitting.result import Parameter
from twoscale_mpi.inference.fitting.screening import Autocorrelation
from twoscale_mpi.inference.fitting.steps import Steps
from twoscale_mpi.inference.fitting.verdict import Verdict

# The user is warned if more than this fraction of the positions had to be interpolated.
_MAX_INTERPOLATED_FRACTION = 0.01
_MAX_MISFIT_OF_FIXED = 1.3
_NEIGHBOURS_CHANGE = (
    "The neighbours change between frames, because the frames are far apart or the positions are noisy."
)


def frame_rate_warnings(
    autocorrelation: Autocorrelation, is_stale: bool, is_corrected: bool, is_noise_unknown: bool
) -> list[str]:
    """Returns what is wrong with the time between frames."""
    if autocorrelation.keeps_heading:
        cause = (
            f"Successive steps point the same way (mean cosine {autocorrelation.mean_cosine:.2f}): the animals keep a "
            "heading, or drift. Steps in the model are independent, so the model will spread more slowly than these "
            "animals."
        )
        if is_stale:
            return [
                f"{cause} Their neighbours also change between frames, so no frame rate would suit the model. Read the "
                "values as a description of steps of this duration."
            ]
        return [f"{cause} Subtract any drift from the positions, or keep only every few frames."]
    if is_stale and not is_corrected:
        return [
            f"{_NEIGHBOURS_CHANGE} This biases the estimates, and makes D0 too small. There are too few frames to "
            "correct the bias. Record more frames, closer together in time."
        ]
    if is_corrected:
        return [
            f"{_NEIGHBOURS_CHANGE} To correct the bias, the values were extrapolated from steps of one and of two "
            "frames, which widened the intervals. Frames that are closer together in time would give a more reliable "
            "fit."
        ]
    if autocorrelation.turns_back and is_noise_unknown:
        return [
            f"Successive steps tend to point in opposite directions (mean cosine {autocorrelation.mean_cosine:.2f}). "
            "Measurement noise in the positions has this effect, and makes D0 too large. If noise is the cause, give "
            f"--fix noise={autocorrelation.noise:.3g}."
        ]
    return []


def verdict_warnings(verdict: Verdict, parameters: dict[str, Parameter]) -> list[str]:
    """Returns a warning for each thing that was found, but is not a scale of the paper's model."""
    warnings = []
    steps = verdict.steps
    if steps.contact_distance:
        warning = (
            f"The animals have bodies, or keep their distance: almost no pair is closer than "
            f"{steps.contact_distance:.2g}. This contact is not counted as a scale, and the model does not have it."
        )
        if verdict.contact_radius:
            warning += (
                f" Mobility does follow the neighbours within {verdict.contact_radius:.2g}, but one step can bring "
                "those into contact, so that cannot be told from contact. Closer frames would narrow this range."
            )
        elif not steps.is_clear_of_bodies:
            warning += " Nearly every step could touch another body, so the contact may bias the estimates."
        warnings.append(warning)
    if verdict.has_unproven_association:
        extent = " at a further scale" if verdict.scale_count else ""
        warnings.append(
            f"Mobility is associated with density{extent}, but in these tracks that cannot be told from differences "
            "between animals, places or times. It is not counted as a scale, and the shares of the variation "
            "give it to those causes."
        )
    elif not verdict.scale_count and verdict.control.evidence > verdict.needed and not verdict.contact_radius:
        warnings.append(
            "The shift control shows that mobility follows the neighbours, but no scale of this model describes how."
        )
    if verdict.is_smooth:
        warnings.append(
            "There is one smooth scale: the effect of a neighbour fades gradually with distance. The fitted values "
            f"are those of the {steps.kernel.name} kernel that comes closest to it."
        )
    for name, effect in (("b", "close neighbours speed the animals up"), ("c", "a crowded wider area slows them")):
        coefficient = parameters[name]
        if coefficient.value is not None and coefficient.value < 0 and coefficient.note != "fixed":
            warnings.append(f"{name} is negative: {effect}. In the paper's model, b and c are positive.")
    return warnings


def fixed_value_warnings(
    fixed: Mapping[str, float], parameters: dict[str, Parameter], scale_count: int, estimates: Estimates
) -> list[str]:
    """Returns a warning for each way in which the user's fixed values disagree with the tracks."""
    warnings = []
    if is_set_by_user(fixed):
        settled_count = sum(bool(parameters[name].value) for name in ("b", "c"))
        if settled_count != scale_count:
            warnings.append(
                f"With your fixed values the model has {settled_count} scale(s) with a known coefficient, but "
                f"{scale_count} are established. The verdict searches all radii, and ignores fixed b, c and radii."
            )
    if fixed.keys() & {"D0", "noise"}:
        steps = estimates.likelihood.steps
        residuals = estimates.pooled_terms(steps.exposures).residuals
        mean_ratio = 1 + float(steps.team.sum(residuals.sum()) / steps.team.sum(len(residuals)))
        if not 1 / _MAX_MISFIT_OF_FIXED < mean_ratio < _MAX_MISFIT_OF_FIXED:
            warnings.append(
                f"The squared steps are {mean_ratio:.2g} times as large as the fixed D0 or noise implies, so that "
                "value does not fit these tracks. Check its unit, or let the fit estimate it."
            )
    return warnings


def tracking_warnings(steps: Steps) -> list[str]:
    """Returns a warning for each kind of flaw in the tracking."""
    warnings = []
    if steps.wrong_link_count:
        warning = (
            f"{steps.wrong_link_count:,} step(s) are far longer than those of the fastest animals, and were left out. "
            "They are probably wrong links, where the tracker has confused two animals."
        )
        if steps.are_wrong_links_common:
            warning += " Shorter wrong links may remain, and would make D0 too large."
        warnings.append(warning)
    interpolated_fraction = float(np.isnan(steps.tracks.times).mean())
    if interpolated_fraction > _MAX_INTERPOLATED_FRACTION:
        warnings.append(
            f"{interpolated_fraction:.0%} of the positions are missing from the tracks. They were interpolated, and "
            "used only to count neighbours."
        )
    return warnings


def kernel_warnings(kernel_name: str, kernel_evidence: Mapping[str, float]) -> list[str]:
    if kernel_evidence.get(kernel_name, 0.0) <= CRITICAL_KERNEL_EVIDENCE:
        return []
    best = next(iter(kernel_evidence))
    return [f"The kernel {best} fits these tracks better than {kernel_name}. For its values, give --kernel {best}."]
