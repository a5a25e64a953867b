"""All the measurements of a run or a frame, together."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.clusters import Clusters
from twoscale_mpi.analysis.correlations import measure_pairs
from twoscale_mpi.analysis.hexagonal import order_of_clusters
from twoscale_mpi.analysis.masses import Masses
from twoscale_mpi.analysis.observables import recorded_structure
from twoscale_mpi.analysis.pattern import LOOP_IN_SPACINGS, Pattern, classify
from twoscale_mpi.analysis.profile import Profile, profile_of
from twoscale_mpi.analysis.structure import Structure, average, modes_of_frame, structure_function
from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.frame import Frame
from twoscale_mpi.storage.reader import Run, choose_frame, open_run, records_of

Table = dict[str, NDArray[Any]]


@dataclass(frozen=True, repr=False)
class Analysis:
    """All the measurements of a frame, in its units. `analyze` gives one.

    Attributes:
        frame: The one that was measured.
        structure: S(k), as `structure_function` gives it. Of a run, it is a mean over a window of time.

    Example:
        >>> ts.analyze("runs/spots")
        <Analysis at t = 200: spots, spacing 0.1...>
    """

    frame: Frame
    structure: Structure
    averaged_times: list[float]
    run: Run | None = None

    @cached_property
    def _shapes(self) -> tuple[Pattern, Profile | None, float]:
        """With the scale of the smoothing."""
        masses = Masses(self.frame)
        pattern = classify(masses, self.structure.peak().spacing)
        profile = profile_of(self.frame, pattern.clusters, masses.points) if pattern.clusters else None
        return pattern, profile, masses.scale

    @property
    def clusters(self) -> Clusters | None:
        """As `find_clusters` gives them; None for a homogeneous frame, where they would be noise."""
        return self._shapes[0].clusters

    @property
    def profile(self) -> Profile | None:
        """As `radial_profile` gives it; None without round clusters."""
        return self._shapes[1]

    def _caveats(self) -> Iterator[str]:
        """Where the box's size or shape, or the number of points, bends a result."""
        frame, (pattern, _, scale) = self.frame, self._shapes
        if modes_of_frame(frame).is_cut_short:
            yield f"The box is large and all but empty, so S(k) ends at k = {self.structure.k[-1]:.3g}."
        if scale > frame.R_s:
            yield f"Clusters were found as if R_s were {scale:.3g}, since the box is large and all but empty."
        if (
            pattern.clusters
            and len(pattern.clusters) > 1
            and min(frame.box) < LOOP_IN_SPACINGS * self.structure.peak().spacing
        ):
            yield "The box is less than three spacings across, which shapes the pattern and blurs its spacing."

    def summary(self) -> dict[str, Any]:
        """The measurements that `twoscale analyze --json` prints.

        Returns:
            Plain numbers, in the frame's units, and words; None where one does not apply.

        Example:
            >>> ts.analyze("runs/spots").summary()["pattern"]
            'spots'
        """
        peak, pattern, clusters = self.structure.peak(), self._shapes[0], self.clusters
        order = order_of_clusters(clusters, self.frame) if clusters and pattern.label == "spots" else None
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
            "share_of_box_searched": 1.0,
            "hollowness": self.profile.hollowness if self.profile else None,
            "hollowness_uncertainty": self.profile.hollowness_uncertainty if self.profile else None,
            "hexagonal_order": order.local if order else None,
            "hexagonal_order_overall": order.overall if order else None,
            "six_neighbours": order.six_neighbours if order else None,
            "median_mobility": observed.get("median_mobility"),
            "msd": observed.get("msd"),
            "caveats": " ".join(self._caveats()) or None,
        }

    def tables(self) -> dict[str, Table]:
        """The curves and lists behind the summary.

        Returns:
            Tables by name, each a dict of columns in the frame's units, as `pandas.DataFrame` takes it.

        Example:
            >>> list(ts.analyze("runs/spots").tables())
            ['structure', 'pair_correlation', 'clusters', 'profile', 'observables']
        """
        structure, (r, g, share) = self.structure, measure_pairs(self.frame)
        tables = {
            "structure": {name: getattr(structure, name) for name in ("k", "S", "power", "amplitude", "modes")},
            "pair_correlation": {"r": r, "g": g} | ({"share_sampled": np.full(len(r), share)} if share < 1 else {}),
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
            tables["observables"] = self.run.table()
        return tables

    def __repr__(self) -> str:
        label, peak = self._shapes[0].label, self.structure.peak()
        found = f", spacing {peak.spacing:.3g}, {len(self.clusters)} clusters" if self.clusters else ""
        return f"<Analysis at t = {self.frame.time:g}: {label}{found}>"


def analyze(
    subject: Run | Frame | str | os.PathLike[str], start: float | None = None, end: float | None = None
) -> Analysis:
    """Measures a pattern: its label, spacing, clusters, hollowness and order.

    Args:
        subject: A `Run`, its folder, or a single `Frame`.
        start: Of a run: S(k) is averaged over what was recorded from this time on; by default half the frame's.
        end: Of a run: and up to this time. The frame measured is the last up to it; by default the run's last.

    Returns:
        An analysis, with `.summary()`, `.tables()`, `.structure`, `.clusters` and `.profile`, in the subject's units.

    Example:
        >>> found = ts.analyze("runs/spots", start=100).summary()
        >>> found["pattern"], found["states_averaged"]
        ('spots', 3)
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
    records = (record for record in records_of(run) if start <= record["time"] <= end)
    found = {record["time"]: one for record in records if (one := recorded_structure(frame, record))}
    for number, time in enumerate(run.times.tolist()):
        if start <= time <= end and time not in found:
            found[time] = structure_function(run[number])
    if not found:
        raise InputError(
            f"nothing was saved between t = {start:g} and {end:g}; the run covers 0 to {last:g}. Widen the window."
        )
    return Analysis(frame, average(list(found.values())), sorted(found), run)


def _observed_at(run: Run | None, time: float) -> dict[str, Any]:
    records = records_of(run) if run is not None else ()
    return {name: value for record in records if record["time"] == time for name, value in record.items()}
