"""The picture of a comparison: the survey, one simulated survey, and their pair correlations with the envelope."""

import functools
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twoscale_mpi.inference.comparison import Comparison
from twoscale_mpi.plots.canvas import BLUE, RED, draw_panels
from twoscale_mpi.plots.states import draw_state
from twoscale_mpi.plots.view import View
from twoscale_mpi.state.frame import distributed


def comparison_picture(comparison: Comparison, into: Any = None) -> Figure:
    drawers = [functools.partial(draw, comparison=comparison) for draw in (_draw_survey, _draw_example, _draw_envelope)]
    return draw_panels(drawers, into, size=(4.8, 4.4))


def _draw_survey(axes: Axes, comparison: Comparison) -> None:
    draw_state(axes, View(comparison.survey))
    axes.set_title(f"the survey: {comparison.points:,} points")


def _draw_example(axes: Axes, comparison: Comparison) -> None:
    draw_state(axes, View(comparison.example))
    axes.set_title(f"a simulation at t = {comparison.time:g}")


def _draw_envelope(axes: Axes, comparison: Comparison) -> None:
    r = comparison.r
    observed = comparison.observed
    axes.fill_between(
        r, comparison.low, comparison.high, color=BLUE, alpha=0.25, linewidth=0, label="95% global envelope"
    )
    axes.plot(r, comparison.simulated.mean(axis=0), "--", color=BLUE, label="mean of the simulations")
    axes.plot(r, observed, color="black", label="the survey")
    is_outside = (observed < comparison.low) | (observed > comparison.high)
    axes.plot(r[is_outside], observed[is_outside], "o", color=RED, markersize=4)
    provenance = distributed(comparison.survey).provenance
    unit = f" ({provenance.unit})" if provenance and provenance.unit else ""
    axes.set(xlabel=f"distance r{unit}", ylabel="pair correlation", xlim=(0, None))
    axes.set_title(f"{comparison.verdict}: p = {comparison.p_value:.3g} from {comparison.simulations} simulations")
    axes.legend(frameon=False)
