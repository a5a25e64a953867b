"""The pictures of `twoscale plot`, by name."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from twoscale_mpi.errors import InputError
from twoscale_mpi.plots.canvas import panels
from twoscale_mpi.plots.states import View, draw_state
from twoscale_mpi.storage.frame import Frame
from twoscale_mpi.storage.reader import Run


def picture(kind: str, frame: Frame, run: Run | None = None, zoom: Sequence[float] | None = None) -> Figure:
    """`run` is the run that the frame is from, if any."""
    view = View(frame, zoom)
    if (kind == "mobility" and kind not in frame.shapes) or (kind == "series" and run is None):
        raise InputError(f"a file of positions has no {kind} to plot. Give a run's folder.")
    if kind in ("state", "density", "mobility"):
        shape = min(max(view.sides[-1] / view.sides[0], 0.3), 1.6) if len(view.sides) == 2 else 0.6
        figure, (axes,) = panels(size=(6.8, 0.9 + 5 * shape))
        draw_state(axes, view, kind)
        return figure

    # Imported here: every run ends with a picture of its state, which should not wait for SciPy.
    from twoscale_mpi.analysis.correlations import pair_correlation
    from twoscale_mpi.analysis.report import analyze, scalar_observables
    from twoscale_mpi.plots import curves

    observables = {} if run is None else scalar_observables(run)
    analysis = analyze(frame if run is None else run, end=frame.time)
    drawers = {
        "state": lambda axes: draw_state(axes, view),
        "mobility": lambda axes: draw_state(axes, view, "mobility"),
        "structure": lambda axes: curves.draw_structure(axes, analysis.structure),
        "pairs": lambda axes: curves.draw_pair_correlation(axes, *pair_correlation(frame)),
        "profile": lambda axes: curves.draw_profile(axes, analysis.profile),
    } | {name: lambda axes, name=name: curves.draw_series(axes, observables, name) for name in curves.SERIES}
    shown = {
        "overview": [
            "state",
            *(["mobility", "median_mobility"] if run else []),
            "structure",
            "pairs",
            "profile",
        ],
        "series": ["S_peak", "k_peak", "median_mobility", "msd" if frame.has_particles else "contrast"],
    }.get(kind, [kind])
    rows = 2 if len(shown) > 1 else 1
    figure, all_axes = panels(rows, len(shown) // rows, size=(5.2, 4.2))
    for name, axes in zip(shown, all_axes, strict=True):
        drawers[name](axes)
    return figure
