"""The text that `twoscale analyze` prints. docs/methods/patterns.md defines the measurements."""

from typing import Any

from twoscale_mpi.cli.subjects import format_labelled_lines
from twoscale_mpi.numerics.clock import format_time

Summary = dict[str, Any]
Lines = dict[str, object]


def format_analysis(summary: Summary) -> str:
    """Returns a labelled line for each measurement that applies, with a few words on how to read it."""
    lines: Lines = {}
    for describe in (_pattern_lines, _cluster_lines, _point_pattern_lines, _motion_lines, _context_lines):
        lines |= describe(summary)
    return format_labelled_lines(lines)


def _pattern_lines(summary: Summary) -> Lines:
    lines: Lines = {"pattern": summary["pattern"]}
    is_survey = bool(summary["arrangement"])
    if not is_survey:
        lines["pattern"] = f"{summary['pattern']} at t = {format_time(summary['time'])}"
    lines["contrast"] = f"{summary['contrast']:.2f} (standard deviation / mean of the smoothed density, beyond chance)"
    if summary["spacing"] is None or summary["pattern"] == "homogeneous":
        lines["peak of S(k)"] = f"none to report (the structure function S is at most {summary['S_peak']:.3g})"
        return lines
    lines["spacing"] = (
        f"{summary['spacing']:.4g} +- {summary['spacing_uncertainty']:.2g} (the pattern's wavelength, 2 pi / k)"
    )
    lines["peak of S(k)"] = (
        f"at wavenumber k = {summary['k_peak']:.4g} +- {summary['k_peak_uncertainty']:.2g} "
        f"(the structure function S is {summary['S_peak']:.3g}, in shell {summary['strongest_shell']} of k)"
    )
    lines["stripes"] = f"{summary['long_share']:.0%} of the clustered organisms are in long clusters"
    return lines


def _cluster_lines(summary: Summary) -> Lines:
    lines: Lines = {}
    if summary["mean_cluster_size"] is not None:
        lines["clusters"] = (
            f"{summary['clusters']}, with {summary['mean_cluster_size']:.4g} organisms on average "
            f"and {summary['largest_cluster_size']:.4g} in the largest"
        )
    elif summary["clusters"]:
        lines["clusters"] = summary["clusters"]
    if summary["clusters_cut"]:
        lines["at the edge"] = f"{summary['clusters_cut']} of the {summary['clusters']} clusters"
    if summary["hollowness"] is not None:
        lines["hollowness"] = (
            f"{summary['hollowness']:.2f} +- {summary['hollowness_uncertainty']:.2f} "
            "(0 for a filled cluster, 1 for one with an empty centre)"
        )
    if summary["hexagonal_order"] is not None:
        lines["hexagonal order"] = (
            f"{summary['hexagonal_order']:.2f} among neighbouring spots (0.36 if random, 1 for a lattice); "
            f"{summary['hexagonal_order_overall']:.2f} overall"
        )
    return lines


def _point_pattern_lines(summary: Summary) -> Lines:
    """Returns the statistics that only a survey of points has."""
    lines: Lines = {}
    if summary["trend_p_value"] is not None:
        lines["trend"] = (
            f"{summary['trend'] or 'none found'} (p = {summary['trend_p_value']:.2g} against an even density)"
        )
    if summary["arrangement"] is not None:
        random_points = "random points with that trend" if summary["trend"] else "random points"
        lines["arrangement"] = (
            f"{summary['arrangement']} (p = {summary['arrangement_p_value']:.3g} against {random_points}; "
            f"pairs within {summary['arrangement_distance']:.3g} differ most)"
        )
    if summary["repeated_points"]:
        lines["repeated"] = f"{summary['repeated_points']:,} points lie at the position of another"
    if summary["clark_evans"] is not None:
        lines["Clark-Evans index"] = (
            f"{summary['clark_evans']:.3f} (below 1 is clustered, above 1 is regular; no edge correction)"
        )
    if summary["mean_neighbours"] is not None:
        lines["neighbours"] = f"{summary['mean_neighbours']:.4g} within R_s of a point, on average"
    return lines


def _motion_lines(summary: Summary) -> Lines:
    """Returns what a run recorded about the organisms' motion."""
    lines: Lines = {}
    if summary["median_mobility"] is not None:
        lines["median mobility"] = f"{summary['median_mobility']:.3g} (g, the diffusivity as a share of D0)"
    if summary["msd"] is not None:
        lines["MSD"] = f"{summary['msd']:.4g} (the mean squared displacement since t = 0)"
    return lines


def _context_lines(summary: Summary) -> Lines:
    """Returns the lines that say what was measured, and what may bias the results."""
    lines: Lines = {"measured on": summary["geometry"]}
    if summary["points"]:
        lines["measured on"] = f"{summary['points']:,} points in {summary['geometry']}"
    lines["scale"] = f"R_s = {summary['R_s']:g} (the scale on which clusters were sought)"
    if summary["states_averaged"] > 1:
        start = format_time(summary["window_start"])
        end = format_time(summary["window_end"])
        lines["time window"] = f"S(k) is the mean of {summary['states_averaged']} states, from t = {start} to {end}"
    if summary["caveats"]:
        lines["note"] = summary["caveats"]
    return lines
