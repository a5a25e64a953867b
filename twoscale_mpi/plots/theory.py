"""The linear theory: growth rates and phase diagrams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from twoscale_mpi.case.loading import canonical_key
from twoscale_mpi.case.phases import Axis, Phases, phase_diagram
from twoscale_mpi.case.physics import theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.plots.canvas import BLUE, YELLOW, draw_panels

_REGIONS = {"stable: homogeneous": "#f2f2f2", "unstable, type A": "#6aaed6", "unstable, type B": "#2b5d8c"}


def theory_picture(
    case: Case, time: float, over: Sequence[tuple[str, Sequence[float]]] | None, into: Any = None
) -> Figure:
    """The growth rate; or with two keys and their ranges, the phase diagram."""

    def draw(axes: Axes) -> None:
        if over:
            x, y = (Axis(canonical_key(key, "the phase diagram"), *span) for key, span in over)
            add_legend(axes, draw_phases(axes, phase_diagram(case, x, y, time)))
        else:
            draw_growth(axes, theory_of(case, time))
        if case.change:
            axes.set_title(f"{axes.get_title()}, with the parameters of t = {time:g}".lstrip(", "))

    return draw_panels([draw], into, size=(7.5, 4.8))


def draw_growth(axes: Axes, theory: LinearTheory) -> None:
    peaks = theory.peaks[:8]
    k = np.linspace(0, 1.3 * peaks[-1].k if len(peaks) > 1 else 7 / theory.R_s, 1000)
    axes.axhline(0.0, color="grey", linewidth=0.8)
    axes.plot(k, theory.growth(k), color=BLUE)
    for peak in peaks:
        axes.plot(*peak, "o", color=BLUE)
        axes.annotate(f"k = {peak.k:.4g}", peak, xytext=(0, 6), textcoords="offset points", ha="center")
    if peaks:
        fastest = max(peak.growth for peak in peaks)
        axes.set_ylim(-1.5 * fastest, 1.3 * fastest)
    title = "stable" if theory.type == "stable" else f"unstable, type {theory.type}"
    axes.set(xlabel="wavenumber k", ylabel=r"growth rate $\lambda(k)$", xlim=(0, k[-1]), title=title)


def draw_phases(axes: Axes, phases: Phases) -> list[Patch | Line2D]:
    """Returns the entries for a legend."""
    x, y, (stable, type_a, type_b) = phases.x, phases.y, _REGIONS.values()
    axes.contourf(x, y, phases.instability, [-2, 0, 2], colors=[stable, type_a])
    long_waves = phases.long_wave_instability
    axes.contourf(x, y, long_waves, [0, 2], colors=[type_b])
    if np.nanmin(long_waves) < 0 < np.nanmax(long_waves):
        axes.contour(x, y, long_waves, [0], colors=[YELLOW], linestyles="--", linewidths=2)
    axes.set(xlabel=phases.axes[0].key, ylabel=phases.axes[1].key)
    axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    line = Line2D([], [], color=YELLOW, linestyle="--", linewidth=2, label="A/B line")
    return [
        *(Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in _REGIONS.items()),
        line,
    ]


def add_legend(axes: Axes, entries: list[Patch | Line2D]) -> None:
    axes.legend(handles=entries, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
