"""All the measurements of a run or a frame, together."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.clusters import Clusters, Profile, clusters_in, radial_profile
from twoscale_mpi.analysis.correlations import pair_correlation
from twoscale_mpi.analysis.hexagonal import order_of_clusters
from twoscale_mpi.analysis.observables import modes_of, recorded_structure
from twoscale_mpi.analysis.patch import patch_of
from twoscale_mpi.analysis.pattern import Pattern, classify
from twoscale_mpi.analysis.structure import Structure, average, structure_function
from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.frame import Frame
from twoscale_mpi.storage.journal import as_series
from twoscale_mpi.storage.reader import Run, choose_frame, open_run, records_of

Table = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Analysis:
    """S(k) is a mean over a window of time; everything else is of `frame`."""

    frame: Frame
    structure: Structure
    averaged_times: list[float]
    run: Run | None = None

    @cached_property
    def _shapes(self) -> tuple[Clusters, Pattern]:
        patch = patch_of(self.frame)
        clusters = clusters_in(patch, self.frame.R_s)
        return clusters, classify(patch, clusters, self.structure.peak().spacing, self.frame.has_particles)

    @property
    def clusters(self) -> Clusters | None:
        """None for a homogeneous frame, where they would be noise."""
        clusters, pattern = self._shapes
        return None if pattern.label == "homogeneous" else clusters

    @cached_property
    def profile(self) -> Profile | None:
        return radial_profile(self.frame, self.clusters) if self.clusters else None

    def summary(self) -> dict[str, Any]:
        """Plain numbers and words; None where one does not apply."""
        peak, (searched, pattern), clusters = self.structure.peak(), self._shapes, self.clusters
        order = order_of_clusters(clusters, self.frame.box) if clusters and pattern.label == "spots" else None
        observed = _observed_at(self.run, self.frame.time)
        return {
            "time": self.frame.time,
            "R_s": self.frame.R_s,
            "pattern": pattern.label,
            "contrast": pattern.contrast,
            "long_share": pattern.long_share,
            "k_peak": peak.k,
            "k_peak_uncertainty": peak.uncertainty,
            "spacing": peak.spacing,
            "spacing_uncertainty": peak.spacing_uncertainty,
            "strongest_shell": peak.shell,
            "shell_width": self.structure.width,
            "S_peak": float(self.structure.S.max()),
            "window_start": self.averaged_times[0],
            "window_end": self.averaged_times[-1],
            "states_averaged": len(self.averaged_times),
            "clusters": len(clusters) if clusters else 0,
            "mean_cluster_size": float(clusters.sizes.mean()) if clusters else None,
            "largest_cluster_size": float(clusters.sizes[0]) if clusters else None,
            "share_of_box_searched": round(math.prod(searched.region) / math.prod(self.frame.box), 9),
            "hollowness": self.profile.hollowness if self.profile else None,
            "hexagonal_order": order.local if order else None,
            "hexagonal_order_overall": order.overall if order else None,
            "six_neighbours": order.six_neighbours if order else None,
            "median_mobility": observed.get("median_mobility"),
            "msd": observed.get("msd"),
        }

    def tables(self) -> dict[str, Table]:
        """The curves and lists behind the summary, as columns."""
        structure = self.structure
        tables = {
            "structure": {name: getattr(structure, name) for name in ("k", "S", "power", "amplitude", "modes")},
            "pair_correlation": dict(zip(("r", "g"), pair_correlation(self.frame), strict=True)),
        }
        if clusters := self.clusters:
            centres = dict(zip("xy", clusters.centres.T, strict=False))
            shapes = {
                "radius": clusters.radii,
                "elongation": clusters.elongations,
                "spans_box": clusters.spans_box,
            }
            tables["clusters"] = {"size": clusters.sizes} | centres | shapes
        if self.profile:
            tables["profile"] = {"r": self.profile.r, "density": self.profile.density}
        if self.run is not None:
            tables["observables"] = scalar_observables(self.run)
        return tables


def analyze(
    subject: Run | Frame | str | os.PathLike[str], start: float | None = None, end: float | None = None
) -> Analysis:
    """Measures a run, its folder, or a single frame.

    For a run, the frame is the last one up to the time `end`, and S(k) is averaged over what was recorded
    from `start` to `end`. By default those are half the last frame's time, and that time.
    """
    if isinstance(subject, Frame):
        return Analysis(subject, structure_function(subject), [subject.time])
    run = subject if isinstance(subject, Run) else open_run(subject)
    last = float(run.times[choose_frame(run)])
    end = last if end is None else end
    if not end >= 0:
        raise InputError(f"the window ends at {end:g}, before the run starts. Give a time from 0 on.")
    frame = run[int(np.searchsorted(run.times, end, side="right")) - 1]
    start = frame.time / 2 if start is None else start
    modes = modes_of(run.case)
    records = (record for record in records_of(run) if start <= record["time"] <= end)
    found = {record["time"]: recorded_structure(modes, record) for record in records}
    for number, time in enumerate(run.times.tolist()):
        if start <= time <= end and time not in found:
            found[time] = structure_function(run[number])
    if not found:
        raise InputError(
            f"nothing was saved between t = {start:g} and {end:g}; the run covers 0 to {last:g}. Widen the window."
        )
    return Analysis(frame, average(list(found.values())), sorted(found), run)


def scalar_observables(run: Run) -> Table:
    return as_series(
        {name: value for name, value in record.items() if not isinstance(value, list)} for record in records_of(run)
    )


def _observed_at(run: Run | None, time: float) -> dict[str, Any]:
    records = records_of(run) if run is not None else ()
    return {name: value for record in records if record["time"] == time for name, value in record.items()}
