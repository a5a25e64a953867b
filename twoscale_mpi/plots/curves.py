"""Draws measurements as curves: the structure factor, pair statistics, the radial profile and time series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from twoscale_mpi.analysis.clusters.profile import Profile
from twoscale_mpi.analysis.observables import OBSERVABLES
from twoscale_mpi.analysis.point_patterns.curves import Curve
from twoscale_mpi.analysis.spectra.peaks import StructurePeak
from twoscale_mpi.analysis.spectra.structure_factor import Structure
from twoscale_mpi.case.sections import Change
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.plots.canvas import BLUE, ORANGE, RED

# On a curve with more points than this, markers would overlap.
_MAX_MARKED_POINTS = 99
# With more changes of parameters than this, their labels would overlap.
_MAX_LABELLED_CHANGES = 6
# A smaller uncertainty would be printed as 0.00.
_MIN_SHOWN_UNCERTAINTY = 0.005
# Times count as log-spaced if the last is this many times their median. For even spacing it is twice.
_LOG_TIME_RATIO = 5
# Positive values get a logarithmic axis if they span more than this ratio.
_LOG_VALUE_RATIO = 100


def draw_structure(
    axes: Axes, structure: Structure, peak: StructurePeak | None, label: str | None = None, colour: str = BLUE
) -> None:
    """Draws the structure factor S(k), and shades the uncertainty of its peak."""
    legend = f"{label or 'peak'}: k = {peak.k:.4g} ± {peak.uncertainty:.2g}" if peak else "no peak"
    axes.plot(structure.k, structure.S, _line_style(len(structure.k)), color=colour, label=legend)
    if peak:
        axes.axvspan(peak.k - peak.uncertainty, peak.k + peak.uncertainty, color=colour, alpha=0.15, linewidth=0)
    definition = r"|\Sigma_j\, e^{i k \cdot r_j} / N|^2" if structure.of_particles else r"|\mathrm{FT}\,\rho|"
    axes.set(xlabel="wavenumber k", ylabel=rf"$S(k) = \langle {definition} \rangle$", xlim=(0, None))
    axes.legend(frameon=False)


def draw_pair_correlation(axes: Axes, r: Floats, g: Floats, sampled_fraction: float) -> None:
    """Draws g(r), which was measured around `sampled_fraction` of the particles."""
    if sampled_fraction < 1:
        axes.set_title(f"around a uniform sample of {100 * sampled_fraction:.2g}% of the particles")
    axes.axhline(1.0, color="grey", linewidth=0.8)
    axes.plot(r, g, color=BLUE)
    axes.set(xlabel="distance r", ylabel="pair correlation", xlim=(0, None), ylim=(0, None))


def draw_ripley(axes: Axes, r: Floats, L: Floats) -> None:
    """Draws L(r) - r, the centred form of Ripley's K function, which is 0 for uniformly random points."""
    axes.axhline(0.0, color="grey", linewidth=0.8)
    axes.plot(r, L - r, color=BLUE)
    axes.set(xlabel="distance r", ylabel="L(r) - r (positive if clustered)", xlim=(0, None))


def draw_envelope(axes: Axes, curve: Curve, has_trend: bool, baseline: Floats | float = 0.0) -> None:
    """Shades the band within which the whole curve of random points stays, after subtracting the baseline."""
    label = "95% envelope of random points" + (", with the trend" if has_trend else "")
    axes.fill_between(curve.x, curve.low - baseline, curve.high - baseline, color="0.82", linewidth=0, label=label)
    axes.legend(frameon=False, fontsize="small")


def draw_profile(axes: Axes, profile: Profile | None) -> None:
    """Draws the clusters' mean radial density profile, or says that there is none."""
    axes.set(xlabel="distance from the cluster's centre", ylabel=r"density $\rho$")
    if profile is None:
        axes.text(0.5, 0.5, "no round clusters", ha="center", transform=axes.transAxes)
        return
    axes.plot(profile.r, profile.density, ".-", color=ORANGE)
    title = f"mean of {profile.clusters} clusters; hollowness {profile.hollowness:.2f}"
    if profile.hollowness_uncertainty >= _MIN_SHOWN_UNCERTAINTY:
        title += f" ± {profile.hollowness_uncertainty:.2f}"
    axes.set(title=title, xlim=(0, None), ylim=(0, None))


def draw_series(axes: Axes, observables: dict[str, NDArray[Any]], name: str, changes: Sequence[Change]) -> None:
    """Draws one observable against time, and marks the changes of parameters. One never recorded gives empty axes."""
    values = observables.get(name, np.zeros(0))
    times = observables["time"] if len(values) else np.zeros(0)
    if _are_log_spaced(times):
        axes.set_xscale("log")
        values = values[times > 0]
        times = times[times > 0]
    axes.plot(times, values, _line_style(len(times)), color=BLUE)
    if name == "clusters":
        axes.set_ylim(0, None)
    elif name == "hollowness":
        axes.set_ylim(0, 1.02)
    elif np.isfinite(values).any() and np.nanmax(values) > _LOG_VALUE_RATIO * np.nanmin(values) > 0:
        axes.set_yscale("log")
    axes.set(xlabel="time t", ylabel=OBSERVABLES[name].label)
    if len(times):
        _mark_changes(axes, [change for change in changes if times[0] <= change.time <= times[-1]])


def _line_style(point_count: int) -> str:
    return ".-" if point_count <= _MAX_MARKED_POINTS else "-"


def _are_log_spaced(times: Floats) -> bool:
    positive_times = times[times > 0]
    return len(positive_times) > 2 and bool(positive_times[-1] > _LOG_TIME_RATIO * np.median(positive_times))


def _mark_changes(axes: Axes, changes: Sequence[Change]) -> None:
    for change in changes:
        axes.axvline(change.time, color=RED, linestyle="--", linewidth=0.9, zorder=1)
        if len(changes) <= _MAX_LABELLED_CHANGES:
            # The label hangs from the top of the axes, just left of the line.
            axes.annotate(
                change.describe(),
                (change.time, 1),
                xycoords=axes.get_xaxis_transform(),
                xytext=(-2, -4),
                textcoords="offset points",
                color=RED,
                size="small",
                rotation=90,
                ha="right",
                va="top",
            )
