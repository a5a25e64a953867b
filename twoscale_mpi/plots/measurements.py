"""Decides which panels a named picture has, and takes the measurements that they show.

A picture's name is that of one panel, or "overview", "series" or "coarsening", which have several. A panel shows the
state, a measurement of one frame, or the time series of an observable.
"""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from twoscale_mpi.analysis.observables import OBSERVABLES
from twoscale_mpi.analysis.point_patterns.correlations import measure_pair_correlation
from twoscale_mpi.analysis.point_patterns.curves import SurveyCurves
from twoscale_mpi.analysis.point_patterns.ripley import ripley_l
from twoscale_mpi.analysis.point_patterns.summary import default_radii
from twoscale_mpi.analysis.report import Analysis, analyze, curves_of, peak_of
from twoscale_mpi.errors import InputError
from twoscale_mpi.names import PICTURES
from twoscale_mpi.plots.canvas import Drawer
from twoscale_mpi.plots.curves import (
    draw_envelope,
    draw_pair_correlation,
    draw_profile,
    draw_ripley,
    draw_series,
    draw_structure,
)
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.state.kinds import DENSITY, PARTICLES
from twoscale_mpi.storage.reader import Run

_SERIES_PANELS = {
    PARTICLES: ["S_peak", "k_peak", "median_mobility", "msd"],
    DENSITY: ["S_peak", "k_peak", "median_mobility", "contrast"],
}
_PANELS_WITH_ENVELOPES = ("structure", "pairs", "ripley")
_COARSENING_PANELS = ["clusters", "hollowness"]


class MeasuredPicture:
    """A named picture of a frame, and of the run that it is from, if any. Each measurement is taken at most once."""

    def __init__(self, name: str, frame: Frame, run: Run | None) -> None:
        self._name = name
        self._frame = frame
        self._run = run
        self._kind = distributed(frame).kind
        self._observable_names = [
            observable_name
            for observable_name, observable in OBSERVABLES.items()
            if observable.only in (None, self._kind)
        ]
        known_names = [*PICTURES, *self._observable_names]
        if name not in known_names:
            raise InputError(
                f"there is no picture {name!r} for this kind of frame. Choose from {', '.join(known_names)}."
            )
        if run is None and name in ("series", "coarsening", *self._observable_names):
            raise InputError(
                f"the picture {name!r} shows change over time, so one frame is not enough. Give a run, or its folder."
            )
        if name == "ripley" and not frame.has_particles:
            raise InputError(
                "the picture 'ripley' needs particles, and this is a density. Plot 'pairs', or use pair_correlation."
            )

    def panel_names(self) -> list[str]:
        if self._name == "overview":
            run_panels = [] if self._run is None else ["mobility", "median_mobility"]
            # Ripley's function is the usual summary of a survey, and the clusters' profile is that of a simulation.
            last_panel = "ripley" if distributed(self._frame).domain.is_open else "profile"
            return ["state", *run_panels, "structure", "pairs", last_panel]
        if self._name == "series":
            return _SERIES_PANELS[self._kind]
        if self._name == "coarsening":
            return _COARSENING_PANELS
        return [self._name]

    def drawer(self, panel_name: str) -> Drawer:
        """Takes the measurement for a panel that does not show the state, and returns the function that draws it."""
        if panel_name in _PANELS_WITH_ENVELOPES and distributed(self._frame).provenance:
            curves = curves_of(self._analysis)
            if curves:
                return self._drawer_with_envelope(panel_name, curves)
        if panel_name == "structure":
            return functools.partial(draw_structure, structure=self._analysis.structure, peak=peak_of(self._analysis))
        if panel_name == "profile":
            return functools.partial(draw_profile, profile=self._analysis.profile)
        if panel_name == "pairs":
            r, g, sampled_fraction = measure_pair_correlation(distributed(self._frame))
            return functools.partial(draw_pair_correlation, r=r, g=g, sampled_fraction=sampled_fraction)
        if panel_name == "ripley":
            r = default_radii(distributed(self._frame))
            return functools.partial(draw_ripley, r=r, L=ripley_l(self._frame, r))
        assert self._run is not None
        return functools.partial(
            draw_series, observables=self._observables, name=panel_name, changes=self._run.case.change
        )

    def _drawer_with_envelope(self, panel_name: str, curves: SurveyCurves) -> Drawer:
        frame = distributed(self._frame)
        measure = {"structure": curves.structure, "pairs": curves.pair_correlation, "ripley": curves.besag_l}
        curve = frame.team.on_root(measure[panel_name], is_long=True)
        structure, peak = self._analysis.structure, peak_of(self._analysis)
        has_trend = curves.trend is not None
        unit = frame.provenance.unit if frame.provenance else None

        def draw(axes: Axes) -> None:
            draw_envelope(axes, curve, has_trend, baseline=curve.x if panel_name == "ripley" else 0.0)
            if panel_name == "structure":
                draw_structure(axes, structure, peak)
            elif panel_name == "pairs":
                draw_pair_correlation(axes, curve.x, curve.values, sampled_fraction=1.0)
            else:
                draw_ripley(axes, curve.x, curve.values)
            if has_trend and panel_name != "structure":
                axes.set_title("inhomogeneous: the fitted trend is taken out")
            if unit:
                axes.set_xlabel(f"{axes.get_xlabel()} ({'1/' if panel_name == 'structure' else ''}{unit})")

        return draw

    @functools.cached_property
    def _analysis(self) -> Analysis:
        return analyze(self._frame if self._run is None else self._run, end=self._frame.time)

    @functools.cached_property
    def _observables(self) -> dict[str, NDArray[Any]]:
        """The run's time series, by name."""
        assert self._run is not None
        table = self._run.table()
        has_recorded_clusters = "clusters" in table and np.isfinite(table["clusters"]).any()
        if self._name in ("coarsening", *_COARSENING_PANELS) and not has_recorded_clusters:
            table = _measure_clusters_in_frames(self._run)
        if self._name in self._observable_names and self._name not in table:
            raise InputError(f"{self._run.path} has not recorded {self._name}. It has {', '.join(table)}.")
        return table


def _measure_clusters_in_frames(run: Run) -> dict[str, NDArray[Any]]:
    summaries = [analyze(frame).summary() for frame in run]
    return {name: np.array([summary[name] for summary in summaries], float) for name in ("time", *_COARSENING_PANELS)}
