"""The curves and lists of an analysis, as tables. Their names and columns are those of the CSV files that users get."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.clusters.detection import Clusters
from twoscale_mpi.analysis.measurements import Measurements
from twoscale_mpi.analysis.point_patterns.correlations import measure_pair_correlation
from twoscale_mpi.analysis.point_patterns.summary import neighbour_counts, ripley_table
from twoscale_mpi.analysis.spectra.structure_factor import Structure
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.state.distributed import DistributedFrame

Table = dict[str, NDArray[Any]]


def tables_of(measurements: Measurements) -> dict[str, Table]:
    """Returns the tables that apply to a frame, by name. This is collective."""
    frame = measurements.measured
    tables = {"structure": _structure_table(measurements.structure), "pair_correlation": _pair_correlation_table(frame)}
    trend = measurements.trend if frame.domain.has_edge else None
    if trend:
        inhomogeneous = measure_pair_correlation(frame, intensity=trend(frame.positions))
        tables["pair_correlation"]["g_inhomogeneous"] = inhomogeneous.g
    clusters = measurements.clusters
    if clusters:
        tables["clusters"] = _cluster_table(clusters, frame.domain.has_edge)
    if measurements.profile:
        tables["profile"] = {"r": measurements.profile.r, "density": measurements.profile.density}
    is_simulated_arena = frame.domain.has_walls and not measurements.is_survey
    if frame.domain.has_edge and frame.particle_count > 1 and not is_simulated_arena:
        tables["ripley"] = ripley_table(frame, trend)
        tables["points"] = _point_table(measurements)
    return tables


def _point_table(measurements: Measurements) -> Table:
    """Returns a row for each of the frame's own points, in their order and with any repeats."""
    frame = measurements.frame
    table = {**_coordinate_columns(frame.positions), "neighbours": neighbour_counts(frame)}
    if measurements.survey and measurements.trend:
        table["intensity"] = measurements.trend(measurements.survey.alignment.apply(frame.positions))
    return table


def _structure_table(structure: Structure) -> Table:
    return {
        "k": structure.k,
        "S": structure.S,
        "power": structure.power,
        "amplitude": structure.amplitude,
        "modes": structure.modes,
    }


def _pair_correlation_table(frame: DistributedFrame) -> Table:
    correlation = measure_pair_correlation(frame)
    table = {"r": correlation.r, "g": correlation.g}
    if correlation.share < 1:
        table["share_sampled"] = np.full(len(correlation.r), correlation.share)
    return table


def _cluster_table(clusters: Clusters, has_edge: bool) -> Table:
    table: Table = {
        "size": clusters.sizes,
        **_coordinate_columns(clusters.centres),
        "radius": clusters.radii,
        "elongation": clusters.elongations,
        "spans_box": clusters.spans_box,
    }
    if has_edge:
        table["is_cut"] = clusters.is_cut
    return table


def _coordinate_columns(positions: Floats) -> Table:
    """Returns the column x, and in 2D also y."""
    return dict(zip("xy", positions.T, strict=False))
