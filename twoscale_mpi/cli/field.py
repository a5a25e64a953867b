"""The commands `compare` and `fit`, which confront the model with field data.

Each imports its own machinery when it runs, so that neither waits for the other's.
"""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from twoscale_mpi.case.loading import parse_assignments
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.cli.progress import task_progress
from twoscale_mpi.cli.subjects import (
    box_and_region_from,
    format_labelled_lines,
    on_all_ranks,
    read_data_file,
    table_selection_from,
)
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.io.inputs.sources import holds_tracks_of_run
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.plots.canvas import format_of, save
from twoscale_mpi.storage.files import write_text

if TYPE_CHECKING:
    from twoscale_mpi.inference.comparison import Comparison
    from twoscale_mpi.inference.fitting.result import Fit, Parameter

_VERDICT_TEXTS = {
    "rejected": "rejected: this case is unlikely to have produced this survey",
    "consistent": "consistent: this case could have produced this survey, but other cases might too",
    "too few simulations": "none: it takes 19 simulations to reject at the 5% level",
}
_SCALE_COUNT_WORDS = ("none", "one", "two")
_CAUSE_TEXTS = {
    "neighbours": "with neighbours",
    "animals": "between animals",
    "place": "with place",
    "time": "with time",
    "other": "in other ways",
}
_MIN_SHARE_SHOWN = 0.005
_POOLED_TEXT = "pooled over all steps, because no other cause of mobility matters"
_WITHIN_BLOCKS_TEXT = "allow for other causes than neighbours, so D0 is a mean over animals, places and times"
# An estimate is printed with enough significant digits to show its interval's width, within these limits.
_MIN_DIGITS = 3
_MAX_DIGITS = 7
_DIGITS_WITHOUT_INTERVAL = 6


@on_all_ranks
def compare(options: Namespace, team: Team) -> None:
    from twoscale_mpi.inference.comparison import compare_frame, survey_of_whole_arena
    from twoscale_mpi.plots.comparisons import comparison_picture

    picture_path = options.plot or Path(f"{options.path.stem}-compare.png")
    format_of(picture_path)  # A bad name is refused before the long work.
    case = team.on_root(lambda: load_case(options.case, parse_assignments(options.set)))
    if case.domain.geometry.has_walls and not (options.box or options.region):
        survey = survey_of_whole_arena(options.path, case, table_selection_from(options), team)
    else:
        survey = read_data_file(options, team)
    with task_progress("simulations", options.simulations, team.is_root) as report_progress:
        comparison = compare_frame(survey, case, options.simulations, team, report_progress)

    def write_results() -> None:
        if options.json:
            print(json.dumps(comparison.summary() | {"picture": str(picture_path)}, indent=1))
        else:
            print(_comparison_report(comparison, picture_path))
        save(comparison_picture(comparison), picture_path)

    team.on_root(write_results, is_long=True)


def _comparison_report(comparison: "Comparison", picture_path: Path) -> str:
    lines: dict[str, object] = {
        "verdict": _VERDICT_TEXTS[comparison.verdict],
        "p-value": f"{comparison.p_value:.3g}, from {comparison.simulations} simulations with seed {comparison.seed}",
        "compared at": f"t = {comparison.time:g}, the case's time.end",
        "survey": f"{comparison.points:,} points in {comparison.geometry}",
    }
    if comparison.too_many_pairs_at:
        lines["too many pairs"] = _distances_text(comparison.too_many_pairs_at)
    if comparison.too_few_pairs_at:
        lines["too few pairs"] = _distances_text(comparison.too_few_pairs_at)
    if comparison.caveats:
        lines["note"] = " ".join(comparison.caveats)
    lines["picture"] = picture_path
    return format_labelled_lines(lines)


def _distances_text(distances: list[float]) -> str:
    return "at r = " + ", ".join(f"{distance:.3g}" for distance in distances)


@on_all_ranks
def fit(options: Namespace, team: Team) -> None:
    from twoscale_mpi.inference.fitting.fit import STAGE_COUNT, fit_tracks
    from twoscale_mpi.plots.fits import fit_picture

    picture_path = options.plot or Path(f"{options.path.absolute().stem}-fit.png")
    case_path = options.out
    format_of(picture_path)  # A bad name is refused before the long work.
    if case_path and case_path.suffix.lower() != ".toml":
        raise InputError(f"--out {case_path}: the name of a case must end in .toml.")
    has_own_box = team.on_root(lambda: holds_tracks_of_run(options.path)) and not (options.box or options.region)
    box, region = (None, None) if has_own_box else box_and_region_from(options)
    fixed = {}
    for assignment in options.fix:
        name, _, value = assignment.partition("=")
        fixed[name] = value
    with task_progress("stages of the fit", STAGE_COUNT, team.is_root) as report_progress:
        choice = table_selection_from(options)
        result = fit_tracks(
            options.path,
            box,
            region,
            options.walls,
            choice,
            options.resample,
            fixed,
            options.kernel,
            team,
            report_progress,
        )

    def write_results() -> None:
        if options.json:
            paths = {"picture": str(picture_path), "case": str(case_path) if case_path else None}
            print(json.dumps(result.summary() | paths, indent=1))
        else:
            print(_fit_report(result, picture_path, case_path))
        for warning in result.warnings:
            team.log.warning("%s", warning)
        if case_path:
            write_text(case_path, _commented_case(result))
        save(fit_picture(result), picture_path)

    team.on_root(write_results, is_long=True)


def _fit_report(result: "Fit", picture_path: Path, case_path: Path | None) -> str:
    evidence = "evidence {one_scale:.1f} for one and {two_scales:.1f} for two; a scale needs more than {needed:.1f}"
    scales = "one, smooth" if result.is_smooth else _SCALE_COUNT_WORDS[result.scales]
    lines: dict[str, object] = {"scales": f"{scales} ({evidence.format(**result.evidence)})"}
    for name, parameter in result.parameters.items():
        lines[name] = _parameter_text(parameter)
    if result.kernel != "top-hat" or result.kernel_evidence:
        lines["kernel"] = _kernel_text(result)
    lines["shift control"] = _shift_control_text(result)
    lines["mobility varies"] = _variation_text(result)
    lines["estimates"] = _POOLED_TEXT if result.is_pooled else _WITHIN_BLOCKS_TEXT
    lines["tracks"] = f"{result.animals:,} in {result.frames:,} frames, in {result.geometry}"
    lines["steps"] = _steps_text(result)
    if result.contact_distance:
        lines["contact"] = f"almost no pair is closer than {result.contact_distance:.2g}"
    if result.noise:
        lines["noise"] = f"{result.noise:.3g} in each coordinate"
    if result.resolution:
        lines["resolution"] = f"{result.resolution:.3g} in each coordinate"
    lines["linear theory"] = result.linear_theory
    lines["picture"] = picture_path
    if case_path:
        lines["case"] = case_path
    return format_labelled_lines(lines)


def _kernel_text(result: "Fit") -> str:
    from twoscale_mpi.inference.fitting.kernels import CRITICAL_KERNEL_EVIDENCE

    name = Path(result.kernel).name
    if not result.kernel_evidence:
        return name
    best, *others = result.kernel_evidence
    evidence = ", ".join(f"{other} {result.kernel_evidence[other]:.1f}" for other in others)
    return f"{name}; {best} fits best (evidence against {evidence}; more than {CRITICAL_KERNEL_EVIDENCE} rules one out)"


def _shift_control_text(result: "Fit") -> str:
    evidence = result.evidence
    text = "evidence {shift_control:.1f}, against at most {shifted_copies:.1f} in copies shifted in time"
    if result.scales and evidence["shift_control"] <= evidence["needed"]:
        text += "; the verdict rests on a sharp edge instead"
    return text.format(**evidence)


def _variation_text(result: "Fit") -> str:
    if not result.log_mobility_variance:
        return "too little to measure"
    shares = result.variation.items()
    parts = [f"{share:.0%} {_CAUSE_TEXTS[cause]}" for cause, share in shares if share >= _MIN_SHARE_SHOWN]
    return f"by a factor of about {math.exp(math.sqrt(result.log_mobility_variance)):.1f}: {', '.join(parts)}"


def _steps_text(result: "Fit") -> str:
    total = result.steps + sum(result.steps_left_out.values())
    parts = [f"{result.steps:,} of {total:,} used ({result.steps / total:.0%})"]
    parts += [f"{count:,} {reason}" for reason, count in result.steps_left_out.items()]
    if result.share_of_steps_that_are_0 >= _MIN_SHARE_SHOWN:
        parts.append(f"{result.share_of_steps_that_are_0:.0%} are exactly 0")
    return "; ".join(parts)


def _parameter_text(parameter: "Parameter") -> str:
    value, low, high, note = parameter
    if value is None or low is None or high is None:
        return f"not settled: {note}"
    digits = _significant_digits(value, high - low)
    if note == "fixed":
        return f"{value:.{digits}g}, fixed"
    return f"{value:.{digits}g} (95%: {low:.{digits}g} to {high:.{digits}g})"


def _significant_digits(value: float, interval_width: float) -> int:
    """Returns the number of digits of the value that reaches about the second digit of its interval's width."""
    if interval_width == 0:
        return _DIGITS_WITHOUT_INTERVAL
    relative_width = interval_width / abs(value) if value else interval_width
    digits = 2 - math.floor(math.log10(relative_width))
    return min(max(digits, _MIN_DIGITS), _MAX_DIGITS)


def _commented_case(result: "Fit") -> str:
    """Returns the fitted case as TOML, after comments that say which of its values are in doubt."""
    comments = ["This case was fitted to tracks, and uses their units."]
    for name, parameter in result.parameters.items():
        if parameter.value is None:
            comments.append(f"{name} is not settled: {parameter.note}.")
    if not (result.case.model.b or result.case.model.c):
        comments.append("Without an interaction, a is set so high that the diffusivity is D0.")
    comments += result.warnings
    return "".join(f"# {comment}\n" for comment in comments) + to_toml(result.case)
