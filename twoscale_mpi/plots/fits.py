"""The picture of a fit.

Its panels show the diffusivity against both densities, the shift control, the profile likelihood of the radii, the
residuals, and the causes of the variation in mobility.
"""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import gammaincc

from twoscale_mpi.inference.fitting.diagnostics import BinnedDiffusivity
from twoscale_mpi.inference.fitting.result import MODEL_NAMES, Fit
from twoscale_mpi.plots.canvas import BLUE, RED, Drawer, draw_panels

# Diffusivities get a logarithmic axis if they span more than this ratio.
_LOG_AXIS_RATIO = 30
# The axis of the residuals' survival function reaches at least down to this.
_MAX_SURVIVAL_AXIS_BOTTOM = 1e-2
_MODEL_PANEL_COUNT = 4


def fit_picture(fit: Fit, into: Any = None) -> Figure:
    drawers: list[Drawer] = [
        functools.partial(_draw_diffusivity, binned=binned) for binned in fit.diagnostics.diffusivities
    ]
    panels = [_draw_shift_control, _draw_profile_likelihood, _draw_residuals, _draw_variation]
    # Programs that bring four axes of their own get the four panels that describe the fitted model.
    if into is not None and np.size(into) == _MODEL_PANEL_COUNT:
        panels = [_draw_profile_likelihood, _draw_residuals]
    drawers += [functools.partial(draw, fit=fit) for draw in panels]
    return draw_panels(drawers, into, size=(5.4, 4.2))


def _draw_diffusivity(axes: Axes, binned: BinnedDiffusivity) -> None:
    axes.errorbar(
        binned.densities,
        binned.measured,
        2 * binned.standard_errors,
        fmt="o",
        color="black",
        markersize=3.5,
        label="measured, ± 2 standard errors",
    )
    axes.plot(binned.densities, binned.fitted, color=RED, label="fitted, for the same steps")
    if len(binned.fitted) and binned.fitted.max() > _LOG_AXIS_RATIO * binned.fitted.min() > 0:
        axes.set_yscale("log")
    axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    axes.set(xlabel=f"density within a radius of {binned.radius:.4g}", ylabel="diffusivity, noise included")
    axes.legend(frameon=False)


def _draw_profile_likelihood(axes: Axes, fit: Fit) -> None:
    """Draws the gain of two scales over the coarse grid of radii, and marks the estimate if both are settled."""
    radii = fit.diagnostics.coarse_radii
    mesh = axes.pcolormesh(radii, radii, fit.diagnostics.gains.T, shading="nearest", cmap="viridis")
    axes.figure.colorbar(mesh, ax=axes, label="gain in log likelihood per step")
    R_s = fit.parameters["R_s"].value
    R_l = fit.parameters["R_l"].value
    if R_s is not None and R_l is not None:
        axes.plot(R_s, R_l, "+", color=RED, markersize=12, markeredgewidth=2)
    limits = (radii[0], radii[-1])
    axes.set(xscale="log", yscale="log", xlabel="$R_s$", ylabel="$R_l$", xlim=limits, ylim=limits)
    _label_radii(axes.xaxis)
    _label_radii(axes.yaxis)
    axes.set_title("how well two scales fit")


def _label_radii(axis: Axis) -> None:
    axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())


def _draw_shift_control(axes: Axes, fit: Fit) -> None:
    """Draws the evidence that neighbours affect mobility, for the real tracks and for copies shifted in time."""
    control = fit.diagnostics.control
    copies = axes.plot(control.radii, control.copies.T, color="0.7", linewidth=0.8)
    copies[0].set_label(f"{len(copies)} copies shifted in time")
    axes.plot(control.radii, control.real, "o-", color=BLUE, markersize=4, label="real tracks")
    axes.axhline(fit.evidence["needed"], color=RED, linestyle="--", label="needed")
    axes.set(xscale="log", xlabel="radius", ylabel="evidence that neighbours affect mobility")
    axes.set_ylim(0, 1.4 * max(control.evidence, fit.evidence["needed"]))
    _label_radii(axes.xaxis)
    verdict = "one smooth scale" if fit.is_smooth else MODEL_NAMES[fit.scales]
    has_passed = control.evidence > fit.evidence["needed"]
    if fit.scales and not has_passed:
        verdict += ", from a sharp edge"
    elif has_passed and not fit.scales:
        verdict = "no scale; see the warnings"
    axes.set_title(f"verdict: {verdict}")
    axes.legend(frameon=False, loc="upper left")


def _draw_variation(axes: Axes, fit: Fit) -> None:
    percentages = [100 * share for share in fit.variation.values()]
    bars = axes.bar(list(fit.variation), percentages, color=BLUE)
    axes.bar_label(bars, fmt="%.0f")
    axes.set(xlabel="cause", ylabel="share of the variation in log mobility, %", ylim=(0, 108))


def _draw_residuals(axes: Axes, fit: Fit) -> None:
    """Draws the survival function of a squared displacement over its fitted mean, beside that for Gaussian steps."""
    thresholds = fit.diagnostics.ratio_thresholds
    survival = fit.diagnostics.survival
    # For Gaussian steps, the ratio has a gamma distribution with mean 1 and this shape.
    gamma_shape = fit.case.domain.dim / 2
    axes.plot(thresholds, gammaincc(gamma_shape, gamma_shape * thresholds), color=RED, label="Gaussian steps")
    is_shown = survival > 0
    axes.plot(thresholds[is_shown], survival[is_shown], ".", color=BLUE, label="observed steps")
    axes.set(xlabel="squared displacement / fitted mean", ylabel="fraction of steps above this ratio", yscale="log")
    lowest = float(np.min(survival[is_shown], initial=_MAX_SURVIVAL_AXIS_BOTTOM))
    axes.set_ylim(lowest / 2, 1.5)
    axes.legend(frameon=False)
