"""Draws the paper's Figures 2 to 9 from new runs, and one more that shows the 1D ring filling in.

Each function takes the runs and returns a figure.
The 2D patterns are those of the first seed.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import convolve1d

from twoscale_mpi.analysis.report import Analysis
from twoscale_mpi.analysis.spectra.structure_factor import average
from twoscale_mpi.case.phases import Axis, phase_diagram
from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.plots.canvas import BLUE, GREEN, ORANGE, PINK, RED, panels
from twoscale_mpi.plots.curves import draw_structure
from twoscale_mpi.plots.states import draw_state
from twoscale_mpi.plots.theory import add_legend, draw_phases
from twoscale_mpi.plots.view import View
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.storage.reader import choose_frame
from twoscale_mpi.studies.paper import long_times
from twoscale_mpi.studies.paper.runs import PATTERNS, RING_FIGURE_TIME, RING_FLOOR, SOLVERS, PaperRuns

_PRESET_COLOURS = {"homogeneous": BLUE, "spots": GREEN, "labyrinth": RED}
_RING_COLOURS = {"tanh": BLUE, "g_min": ORANGE, "ramp": GREEN}
_BOX_CENTRE = 0.5  # The paper's box is the unit square.
_ZOOM_HALF_WIDTH = 0.06  # This is half the spacing of the spots, so a zoom shows one of them.
_LATE_DENSITY_DIVISOR = 5  # The paper's Figure 8 divides the late density by this, to fit it beside g.


def particle_patterns(runs: PaperRuns) -> Figure:
    frames = {
        "homogeneous": runs.homogeneous()[-1],
        "labyrinth": runs.first_analysis("labyrinth", "particles").frame,
        "spots": runs.first_analysis("spots", "particles").frame,
    }
    return _frames_side_by_side(frames, panel_width=4.3)


def continuum_patterns(runs: PaperRuns) -> Figure:
    frames = {preset: runs.first_analysis(preset, "continuum").frame for preset in ("labyrinth", "spots")}
    return _frames_side_by_side(frames, panel_width=5.6)


def _frames_side_by_side(frames: dict[str, Frame], panel_width: float) -> Figure:
    figure, all_axes = panels(1, len(frames), size=(panel_width, 4.5))
    for axes, (preset, frame) in zip(all_axes, frames.items(), strict=True):
        draw_state(axes, View(frame))
        axes.set_title(f"{preset}, t = {frame.time:g}")
    return figure


def single_rings(runs: PaperRuns) -> Figure:
    figure, all_axes = panels(1, 2)
    for axes, solver in zip(all_axes, SOLVERS, strict=True):
        analysis = runs.first_analysis("spots", solver)
        draw_state(axes, View(analysis.frame, _zoom_on_typical_ring(analysis)))
        axes.set_title(f"{solver}, t = {analysis.frame.time:g}")
    return figure


def _zoom_on_typical_ring(analysis: Analysis) -> list[float]:
    """Returns [x0, x1, y0, y1] around the roundest of the larger clusters that lie clear of the box's edges."""
    clusters = analysis.clusters
    assert clusters is not None
    is_clear_of_edges = (np.abs(clusters.centres - _BOX_CENTRE) < _BOX_CENTRE - _ZOOM_HALF_WIDTH).all(axis=1)
    is_large = clusters.sizes >= np.median(clusters.sizes)
    candidates = np.flatnonzero(is_clear_of_edges & is_large)
    roundest = candidates[clusters.elongations[candidates].argmin()]
    x, y = clusters.centres[roundest]
    return [x - _ZOOM_HALF_WIDTH, x + _ZOOM_HALF_WIDTH, y - _ZOOM_HALF_WIDTH, y + _ZOOM_HALF_WIDTH]


def growth_rates(_: PaperRuns) -> Figure:
    max_k = 350  # This takes in all three peaks of the labyrinth's growth rate.
    max_inset_k = 14  # This takes in the start of the spots' unstable band, at k = 8.
    figure, (main_axes,) = panels(size=(8.5, 5.0))
    inset = main_axes.inset_axes((0.62, 0.62, 0.36, 0.35))
    for preset, colour in _PRESET_COLOURS.items():
        theory = linear_theory_of(load_case(preset))
        label = f"{preset}: b = {theory.b:.1e}, c = {theory.c:.1e}"
        for axes, k in ((main_axes, np.linspace(0, max_k, 1000)), (inset, np.linspace(0, max_inset_k, 200))):
            axes.plot(k, theory.growth(k), color=colour, label=label)
            axes.axhline(0.0, color="grey", linewidth=0.6)
    main_axes.set(xlabel="wavenumber k", ylabel=r"growth rate $\lambda(k)$", xlim=(0, max_k), ylim=(-0.45, 0.6))
    inset.set(xlim=(0, max_inset_k), ylim=(-0.002, 0.003))
    figure.legend(*main_axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def phases(_: PaperRuns) -> Figure:
    figure, (axes,) = panels(size=(7.6, 5.0))
    diagram = phase_diagram(load_case("spots"), Axis("model.b", 0, 1e-3), Axis("model.c", 0, 1e-3))
    legend_entries = draw_phases(axes, diagram)
    for preset, colour in _PRESET_COLOURS.items():
        model = load_case(preset).model
        legend_entries += axes.plot(
            model.b, model.c, "o", color=colour, markeredgecolor="white", markersize=9, label=preset
        )
    axes.set(xlabel="b: slowing by close neighbours", ylabel="c: speeding up by the wider crowd")
    add_legend(axes, legend_entries)
    return figure


def structure_functions(runs: PaperRuns) -> Figure:
    figure, all_axes = panels(1, 2, size=(5.6, 4.2))
    for axes, solver in zip(all_axes, SOLVERS, strict=True):
        for preset in PATTERNS:
            mean = average([analysis.structure for analysis in runs.analyses(preset, solver)])
            draw_structure(axes, mean, mean.peak(), preset, _PRESET_COLOURS[preset])
        axes.set(title=solver, xlim=(0, 200))
    return figure


def ring_in_1d(runs: PaperRuns) -> Figure:
    run = runs.ring("tanh")
    model = run.case.model
    initial = run[0]
    late = run[choose_frame(run, time=RING_FIGURE_TIME)]
    slowest_position = abs(long_times.positions_from_centre(initial)[initial.mobility.argmin()])

    figure, (top, bottom) = panels(2, 1, size=(8.5, 3.6))
    inset = bottom.inset_axes((0.72, 0.5, 0.27, 0.47))
    for axes, frame, density_divisor in ((top, initial, 1), (bottom, late, _LATE_DENSITY_DIVISOR)):
        _draw_ring_profiles(axes, frame, model.R_s, model.R_l, density_divisor)
        axes.vlines(
            [-slowest_position, slowest_position],
            ymin=0,
            ymax=1,
            colors=PINK,
            linestyles="--",
            transform=axes.get_xaxis_transform(),
            label="minima of $g$ at t = 0",
        )
        axes.set(
            xlabel="x, from the centre",
            ylabel="density or $g$",
            xlim=(-2, 2),
            ylim=(0, None),
            title=f"t = {frame.time:g}",
        )
    _draw_ring_profiles(inset, late, model.R_s, model.R_l, _LATE_DENSITY_DIVISOR)
    inset.set(yscale="log", xlim=(-1, 1), ylim=(1e-6, 10))
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _draw_ring_profiles(axes: Axes, frame: Frame, R_s: float, R_l: float, density_divisor: float) -> None:
    """Draws a 1D frame's density, its two neighbourhood densities and its mobility."""
    x = long_times.positions_from_centre(frame)
    cell_width = x[1] - x[0]
    density_label = rf"$\rho$ (bottom: $\rho / {_LATE_DENSITY_DIVISOR}$)"
    axes.plot(x, frame.density / density_divisor, color="black", label=density_label)
    axes.plot(x, _moving_average(frame.density, R_s / cell_width), "--", color=RED, label=r"$\tilde\rho_s$")
    axes.plot(x, _moving_average(frame.density, R_l / cell_width), "--", color=GREEN, label=r"$\tilde\rho_l$")
    axes.plot(x, frame.mobility, color=BLUE, label="$g$")


def _moving_average(values: Floats, radius_in_cells: float) -> Floats:
    """Returns the periodic mean within a radius. A cell that the radius cuts counts by the share that is inside."""
    max_offset = int(radius_in_cells) + 1
    offsets = np.arange(-max_offset, max_offset + 1)
    weights = np.clip(radius_in_cells + 0.5 - np.abs(offsets), 0, 1)
    return convolve1d(values, weights / weights.sum(), mode="wrap")


def mobility_field(runs: PaperRuns) -> Figure:
    lower_right_quarter = [0.5, 1.0, 0.0, 0.5]
    figure, (axes,) = panels(size=(6.2, 4.8))
    draw_state(axes, View(runs.first_analysis("spots", "continuum").frame, lower_right_quarter), "mobility")
    return figure


def ring_filling(runs: PaperRuns) -> Figure:
    figure, (fullness_axes, density_axes) = panels(1, 2, size=(5.6, 4.2))
    for variant, colour in _RING_COLOURS.items():
        run = runs.ring(variant)
        label = f"tanh, g_min = {RING_FLOOR:g}" if variant == "g_min" else variant
        times, fullness = long_times.fullness_over_time(run)
        fullness_axes.plot(times, fullness, color=colour, label=label)
        final = run[-1]
        final_label = f"{label}, t = {final.time:g}"
        density_axes.plot(long_times.positions_from_centre(final), final.density, color=colour, label=final_label)
    fullness_axes.set(xscale="log", xlabel="time t", ylabel="density at the centre / greatest density")
    density_axes.set(xlabel="x, from the centre", ylabel=r"density $\rho$", xlim=(-1, 1))
    for axes in (fullness_axes, density_axes):
        axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    return figure
