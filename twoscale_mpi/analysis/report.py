"""`analyze`, and its result. `measurements` does the work, and this module gives each value its public name."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from twoscale_mpi.analysis.caveats import caveats_of
from twoscale_mpi.analysis.clusters.detection import Clusters
from twoscale_mpi.analysis.clusters.profile import Profile
from twoscale_mpi.analysis.measurements import Measurements
from twoscale_mpi.analysis.point_patterns.curves import SurveyCurves
from twoscale_mpi.analysis.spectra.peaks import StructurePeak
from twoscale_mpi.analysis.spectra.structure_factor import Structure, mixed_stages_caveat
from twoscale_mpi.analysis.tables import Table, tables_of
from twoscale_mpi.analysis.time_window import average_over_window
from twoscale_mpi.case.stages import start_of_stage
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.clock import format_time
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.storage.reader import Run, open_run, records_of, stage_boundaries_of


@dataclass(frozen=True, repr=False)
class Analysis:
    """The measurements of a frame or a run. `analyze` returns one.

    Every key of `summary()` is an attribute too, except that the number of clusters is `cluster_count`. A value is
    computed when it is first used, and is None where it does not apply. Lengths and times are in the frame's units,
    and wavenumbers in radians per unit of length. A value for which no unit is given here has none.

    Attributes:
        frame: The frame that was measured. For a run, it is the last frame up to the end of the time window.
        run: The run that was analysed, or None if a single frame was.
        structure: S(k), as `structure_function` returns it. For a run, it is a mean over the time window.
        averaged_times: The times of the states over which S(k) was averaged.
        clusters: The clusters, as `find_clusters` returns them, or None if the frame is homogeneous.
        profile: The mean round cluster, as `radial_profile` returns it, or None if no cluster is round.
        time: The time of the frame.
        R_s: The radius of the short-range neighbourhood, which sets the length scale of the analysis.
        pattern: "homogeneous", "spots", "labyrinth" or "uneven". An uneven frame has a trend, or contrast without a
            spacing.
        contrast: The standard deviation of the smoothed density divided by its mean, with the part that random
            points would show taken out.
        long_share: The share of the clustered organisms that are in long clusters, from 0 to 1.
        k_peak: The wavenumber of the peak of S(k). It is None unless the peak is significant.
        k_peak_uncertainty: The uncertainty of `k_peak`, from sampling and from the size of the box, as a wavenumber.
        spacing: The wavelength of the pattern, 2 pi / `k_peak`, as a length.
        spacing_uncertainty: The uncertainty of `spacing`, as a length.
        strongest_shell: The number of the shell of wavenumbers in which the peak is highest.
        shell_width: The width of such a shell, as a wavenumber.
        S_peak: The highest value of S(k). For a density it is in organisms; for particles it has no unit.
        window_start: The first of `averaged_times`.
        window_end: The last of `averaged_times`.
        states_averaged: The number of `averaged_times`.
        cluster_count: The number of clusters, including those that an edge cuts. In `summary()` it is "clusters".
        mean_cluster_size: The mean number of organisms in a cluster that no edge cuts.
        largest_cluster_size: The number of organisms in the largest cluster that no edge cuts.
        clusters_cut: The number of clusters that touch the edge of a region.
        share_of_box_searched: The share of the box that was searched for clusters, which is always 1.
        hollowness: How empty the core of the mean round cluster is, from 0 (filled) to 1 (empty).
        hollowness_uncertainty: The standard error of `hollowness` from counting organisms. It is 0 for a density.
        hexagonal_order: The mean modulus of psi_6 over the spots: 1 on a hexagonal lattice, 0.36 if random.
        hexagonal_order_overall: The modulus of the mean of psi_6: 1 for a single crystal, near 0 for many grains.
        six_neighbours: The share of the spots that have exactly six neighbours, from 0 to 1.
        median_mobility: The median of g = D / D0 over the organisms, as the run recorded it at `time`.
        msd: The mean squared displacement since t = 0, as a particle run recorded it, in units of length squared.
        geometry: A description of the periodic box or the region, in words.
        points: The number of particles, or None for a density.
        area: The area of the box or the region, in units of length squared. In 1D it is the length.
        clark_evans: The Clark-Evans index, with no edge correction: below 1 for clustered points, and above 1 for
            regular ones. This and the next seven are only for your own points, up to 100,000 in a periodic box.
        mean_neighbours: The mean number of other points within R_s of a point, with the isotropic edge correction.
        arrangement: "clustered", "random" or "regular", from a test against independent points at the 5% level. They
            follow any trend, and are rounded and repeated as your points are.
        arrangement_p_value: The p-value of that test.
        arrangement_distance: The distance at which the points differ most from random ones, as a length.
        trend: "gradient", "bump" or "hollow" if the density changes across a region at the 1% level, and else None.
        trend_p_value: The p-value of that test. It is None in a periodic box, and for fewer than 20 points.
        repeated_points: The number of points at the position of an earlier one. A caveat says how they were treated.
        caveats: A tuple of sentences that say which results may be biased, and why. It is empty if none apply.

    Example:
        >>> analysis = ts.analyze("runs/spots")
        >>> analysis
        <Analysis at t = 200: spots, spacing 0.1...>
        >>> analysis.pattern, round(analysis.spacing, 1), analysis.cluster_count == len(analysis.clusters)
        ('spots', 0.1, True)
    """

    frame: Frame
    run: Run | None
    averaged_times: list[float]
    _measurements: Measurements = field(compare=False)

    @property
    def structure(self) -> Structure:
        return self._measurements.structure

    @property
    def clusters(self) -> Clusters | None:
        """The clusters, as `find_clusters` returns them. A homogeneous frame has None, since they would be noise."""
        return self._measurements.clusters

    @property
    def profile(self) -> Profile | None:
        """The mean round cluster, as `radial_profile` returns it, or None if no cluster is round."""
        return self._measurements.profile

    @property
    def time(self) -> float:
        return self.frame.time

    @property
    def R_s(self) -> float:
        return self.frame.R_s

    @property
    def pattern(self) -> str:
        return self._measurements.pattern.label

    @property
    def contrast(self) -> float:
        return self._measurements.pattern.contrast

    @property
    def long_share(self) -> float:
        return self._measurements.pattern.long_share

    @property
    def k_peak(self) -> float | None:
        peak = self._measurements.peak
        return peak.k if peak else None

    @property
    def k_peak_uncertainty(self) -> float | None:
        peak = self._measurements.peak
        return peak.uncertainty if peak else None

    @property
    def spacing(self) -> float | None:
        peak = self._measurements.peak
        return peak.spacing if peak else None

    @property
    def spacing_uncertainty(self) -> float | None:
        peak = self._measurements.peak
        return peak.spacing_uncertainty if peak else None

    @property
    def strongest_shell(self) -> int | None:
        peak = self._measurements.peak
        return peak.shell if peak else None

    @property
    def shell_width(self) -> float:
        return self.structure.width

    @property
    def S_peak(self) -> float:
        return float(self.structure.S.max())

    @property
    def window_start(self) -> float:
        return self.averaged_times[0]

    @property
    def window_end(self) -> float:
        return self.averaged_times[-1]

    @property
    def states_averaged(self) -> int:
        return len(self.averaged_times)

    @property
    def cluster_count(self) -> int:
        return self._measurements.cluster_count

    @property
    def mean_cluster_size(self) -> float | None:
        sizes = self._measurements.whole_cluster_sizes
        return float(sizes.mean()) if len(sizes) else None

    @property
    def largest_cluster_size(self) -> float | None:
        sizes = self._measurements.whole_cluster_sizes
        return float(sizes[0]) if len(sizes) else None

    @property
    def clusters_cut(self) -> int:
        return self.cluster_count - len(self._measurements.whole_cluster_sizes)

    @property
    def share_of_box_searched(self) -> float:
        return 1.0

    @property
    def hollowness(self) -> float | None:
        return self.profile.hollowness if self.profile else None

    @property
    def hollowness_uncertainty(self) -> float | None:
        return self.profile.hollowness_uncertainty if self.profile else None

    @property
    def hexagonal_order(self) -> float | None:
        order = self._measurements.hexagonal_order
        return order.local if order else None

    @property
    def hexagonal_order_overall(self) -> float | None:
        order = self._measurements.hexagonal_order
        return order.overall if order else None

    @property
    def six_neighbours(self) -> float | None:
        order = self._measurements.hexagonal_order
        return order.six_neighbours if order else None

    @property
    def median_mobility(self) -> float | None:
        return self._recorded.get("median_mobility")

    @property
    def msd(self) -> float | None:
        return self._recorded.get("msd")

    @property
    def geometry(self) -> str:
        return str(self._measurements.frame.domain)

    @property
    def points(self) -> int | None:
        return self._measurements.frame.particle_count if self.frame.has_particles else None

    @property
    def area(self) -> float:
        return self._measurements.frame.domain.volume

    @property
    def clark_evans(self) -> float | None:
        statistics = self._measurements.point_statistics
        return statistics.clark_evans if statistics else None

    @property
    def mean_neighbours(self) -> float | None:
        statistics = self._measurements.point_statistics
        return statistics.mean_neighbours if statistics else None

    @property
    def arrangement(self) -> str | None:
        statistics = self._measurements.point_statistics
        return statistics.arrangement.label if statistics else None

    @property
    def arrangement_p_value(self) -> float | None:
        statistics = self._measurements.point_statistics
        return statistics.arrangement.p_value if statistics else None

    @property
    def arrangement_distance(self) -> float | None:
        statistics = self._measurements.point_statistics
        return statistics.arrangement.distance if statistics else None

    @property
    def trend(self) -> str | None:
        trend = self._measurements.trend
        return trend.shape if trend else None

    @property
    def trend_p_value(self) -> float | None:
        statistics = self._measurements.point_statistics
        return statistics.arrangement.trend_p_value if statistics else None

    @property
    def repeated_points(self) -> int | None:
        survey = self._measurements.survey
        return survey.repeated_points if survey else None

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        caveats = caveats_of(self._measurements)
        if self.run is not None:
            last_stage_start = start_of_stage(stage_boundaries_of(self.run), self.window_end)
            mixed_stages = mixed_stages_caveat(self.window_start, last_stage_start)
            if mixed_stages:
                caveats.insert(0, mixed_stages)
        return tuple(caveats)

    @cached_property
    def _recorded(self) -> dict[str, Any]:
        """The observables that the run recorded at the frame's time. Of two records for it, the later counts."""
        recorded: dict[str, Any] = {}
        if self.run is not None:
            for record in records_of(self.run):
                if record["time"] == self.time:
                    recorded.update(record)
        return recorded

    def summary(self) -> dict[str, Any]:
        """Returns the measurements that `twoscale analyze --json` prints.

        Returns:
            A dict of the attributes that are plain numbers or words, with None where one does not apply. "clusters" is
            `cluster_count`, and "caveats" is all the caveats in one string, or None if there are none.

        Example:
            >>> ts.analyze("runs/spots").summary()["pattern"]
            'spots'
        """
        return {
            "time": self.time,
            "R_s": self.R_s,
            "pattern": self.pattern,
            "contrast": self.contrast,
            "long_share": self.long_share,
            "k_peak": self.k_peak,
            "k_peak_uncertainty": self.k_peak_uncertainty,
            "spacing": self.spacing,
            "spacing_uncertainty": self.spacing_uncertainty,
            "strongest_shell": self.strongest_shell,
            "shell_width": self.shell_width,
            "S_peak": self.S_peak,
            "window_start": self.window_start,
            "window_end": self.window_end,
            "states_averaged": self.states_averaged,
            "clusters": self.cluster_count,
            "mean_cluster_size": self.mean_cluster_size,
            "largest_cluster_size": self.largest_cluster_size,
            "clusters_cut": self.clusters_cut,
            "share_of_box_searched": self.share_of_box_searched,
            "hollowness": self.hollowness,
            "hollowness_uncertainty": self.hollowness_uncertainty,
            "hexagonal_order": self.hexagonal_order,
            "hexagonal_order_overall": self.hexagonal_order_overall,
            "six_neighbours": self.six_neighbours,
            "median_mobility": self.median_mobility,
            "msd": self.msd,
            "geometry": self.geometry,
            "points": self.points,
            "area": self.area,
            "clark_evans": self.clark_evans,
            "mean_neighbours": self.mean_neighbours,
            "arrangement": self.arrangement,
            "arrangement_p_value": self.arrangement_p_value,
            "arrangement_distance": self.arrangement_distance,
            "trend": self.trend,
            "trend_p_value": self.trend_p_value,
            "repeated_points": self.repeated_points,
            "caveats": " ".join(self.caveats) if self.caveats else None,
        }

    def tables(self) -> dict[str, Table]:
        """Returns the curves and lists that the summary is based on.

        Returns:
            The tables by name. Each is a dict of columns in the frame's units, which `pandas.DataFrame` accepts.

        Example:
            >>> list(ts.analyze("runs/spots").tables())
            ['structure', 'pair_correlation', 'clusters', 'profile', 'observables']
        """
        tables = tables_of(self._measurements)
        if self.run is not None:
            tables["observables"] = self.run.table()
        return tables

    def __repr__(self) -> str:
        description = self.pattern
        if self.cluster_count:
            if self.spacing is not None:
                description += f", spacing {self.spacing:.3g}"
            description += ", 1 cluster" if self.cluster_count == 1 else f", {self.cluster_count} clusters"
        return f"<Analysis at t = {format_time(self.time)}: {description}>"


def peak_of(analysis: Analysis) -> StructurePeak | None:
    """Returns the peak that `k_peak` is from. For a survey, it need not be `analysis.structure.peak()`."""
    return analysis._measurements.peak


def curves_of(analysis: Analysis) -> SurveyCurves | None:
    """Returns the means to measure a survey's curves with their envelopes, or None if its points were not tested."""
    measurements = analysis._measurements
    return SurveyCurves(measurements.survey, measurements.trend) if measurements.survey else None


def analyze(
    subject: Run | Frame | str | os.PathLike[str],
    start: float | None = None,
    end: float | None = None,
    *,
    treat_as: str | None = None,
) -> Analysis:
    """Measures a pattern: its type, spacing, clusters, hollowness and hexagonal order.

    Args:
        subject: A `Run`, the folder of a run, or a single `Frame`.
        start: For a run, the start of the time window over which S(k) is averaged. By default the window is the
            second half of the time since the last change of parameters, or since the run began.
        end: For a run, the end of that window. Everything except S(k) is measured on the last frame up to this time.
            By default it is the time of the run's last frame.
        treat_as: "survey" tests the points for a trend and for randomness, allows for their rounding, and asks more of
            a peak. It measures only the last frame of a run. "simulation" does none of that. By default, what
            `load_frame` has read is a survey, and all else is a simulation.

    Returns:
        An `Analysis`, in the subject's units. It has each measurement as an attribute, such as `.pattern`, `.spacing`
        and `.clusters`, and the methods `.summary()` and `.tables()`.

    Example:
        >>> analysis = ts.analyze("runs/spots", start=100)
        >>> analysis.pattern, analysis.states_averaged
        ('spots', 3)
    """
    if treat_as not in (None, "survey", "simulation"):
        raise InputError(f'treat_as = {treat_as!r} must be "survey" or "simulation".')
    if isinstance(subject, Frame):
        frame = distributed(subject)
        is_survey = treat_as == "survey" if treat_as else frame.provenance is not None
        return Analysis(subject, None, [subject.time], Measurements(frame, is_survey))
    run = subject if isinstance(subject, Run) else open_run(subject)
    window = average_over_window(run, start, end)
    frame = distributed(window.last_frame)
    if treat_as == "survey":
        return Analysis(window.last_frame, run, [frame.time], Measurements(frame, is_survey=True))
    measurements = Measurements(frame, False, window.structure, states_averaged=len(window.times))
    return Analysis(window.last_frame, run, window.times, measurements)
