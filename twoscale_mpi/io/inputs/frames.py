"""A user's data as a frame."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.periodic import PeriodicBox
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.choice import REGION, Choice, refuse_choice_of_columns
from twoscale_mpi.io.inputs.npy import NpyArray
from twoscale_mpi.io.inputs.sources import (
    ArraySource,
    TablePositions,
    as_array,
    check_values,
    is_run,
    is_table,
    open_source,
    refuse_crs_in_box,
    sides_of,
)
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.distributed import DistributedFrame, Provenance
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.state.source import Arrays

# Scripts that call `load_frame` with a box rely on this value, so they do not get `default_R_s`.
_RELEASED_R_S_IN_A_BOX = 0.05
_MOST_VALUES_COPIED = 2**22  # A smaller file is read at once, so that its frame outlives it.
_SIDE_IN_DEFAULT_R_S = 20  # This is the ratio in the paper.
_MAX_SIDE_IN_R_S = 2e7


def load_frame(
    path: str | os.PathLike[str] | ArrayLike,
    box: float | Sequence[float] | None = None,
    R_s: float | None = None,
    *,
    holds: str | None = None,
    region: Any = None,
    columns: Sequence[str | int] | None = None,
    where: Mapping[str, object] | None = None,
    crs: Any = None,
) -> Frame:
    """Makes a frame from your own data, for the analysis functions and `plot`. Give either a box or a region.

    Args:
        path: A table of positions (CSV, xlsx, GeoJSON, shapefile, GeoPackage or KML), a data frame or a GeoDataFrame.
            Or a .npy file or an array: positions of shape (N, dim), or in a box a density of shape (nx, ny) or (nx,),
            in organisms per unit of area (in 1D, of length). An array is copied.
        box: A periodic box from the origin: the side of a square, `[Lx, Ly]`, or `[L]` in 1D, in the data's unit.
        R_s: About a cluster's diameter, in that unit. It sets the scale of the analysis. Left out, it is 0.05 in a box,
            and 1/20 of a region's width.
        holds: "positions" or "density", for an array whose shape fits both.
        region: What was surveyed, which is not periodic: `(x0, x1, y0, y1)`, `(x0, x1)` for a transect, a polygon's
            vertices, a Shapely polygon, a GeoDataFrame, or the path of an outline.
        columns: The names of x and y, or their numbers from 1, where the table does not make them plain.
        where: Keeps only the rows with these values, as `{"FRAME": 3}`.
        crs: The coordinate system of the positions, such as "EPSG:32632", if the data does not declare it. "local" says
            that all coordinates are plain lengths.

    Returns:
        A `Frame` at time 0, in the data's own coordinates. If those are degrees or another map's, it is in true metres.

    Raises:
        InputError: If the data cannot be read in exactly one way, or lies outside the box or the region.

    Example:
        >>> points = np.random.default_rng(1).random((500, 2)) * 20
        >>> ts.load_frame(points, box=20, R_s=1)
        <Frame at t = 0: 500 particles in a periodic box of 20 x 20; positions>
        >>> ts.load_frame(points - 5, region=(-5, 15, -5, 15))
        <Frame at t = 0: 500 particles in a rectangle with x from -5 to 15, y from -5 to 15; positions>
    """
    team = Team()
    if R_s is None and box is not None and region is None:
        R_s = _RELEASED_R_S_IN_A_BOX
        usual = default_R_s(sides_of(box))
        if not math.isclose(R_s, usual):
            team.log.warning(
                "R_s was left out, so it is %g; `twoscale analyze` would take %g, 1/20 of the box", R_s, usual
            )
    return frame_of_data(path, box, region, R_s, holds, Choice(columns, where, crs), team)


def default_R_s(sides: tuple[float, ...]) -> float:
    """Returns the length scale of the analysis for data that comes without one. It suits a periodic box."""
    return min(sides) / _SIDE_IN_DEFAULT_R_S


def frame_of_data(
    data: Any, box: Any, region: Any, R_s: float | None, holds: str | None, choice: Choice, team: Team
) -> Frame:
    """Reads the data, collectively. In a box the frame is shared among the ranks; in a region it is whole on each."""
    if holds not in (None, "positions", "density"):
        raise InputError(f'holds = {holds!r} must be "positions" or "density".')
    if (box is None) == (region is None):
        raise InputError(f"give one of the two: {REGION} for a survey, or --box (in Python, box=) for a periodic box.")
    if region is None:
        return _in_a_box(data, box, R_s, holds, choice, team)
    if holds == "density":
        raise InputError("a region is for positions. Give a density its periodic box.")
    return team.on_root(lambda: _in_a_region(data, region, R_s, choice), is_long=True)


def _check_scale(R_s: float, max_diameter: float, length: float) -> None:
    if not 0 < R_s < math.inf:
        raise InputError(f"R_s = {R_s} must be positive.")
    if not length / _MAX_SIDE_IN_R_S <= R_s <= max_diameter / 2:
        raise InputError(
            f"R_s = {R_s:g} does not suit a space of this size. Give about a cluster's diameter, from "
            f"{length / _MAX_SIDE_IN_R_S:.2g} to {max_diameter / 2:g}."
        )


def _in_a_box(data: Any, box: Any, R_s: float | None, holds: str | None, choice: Choice, team: Team) -> Frame:
    sides = sides_of(box)
    if R_s is None:
        R_s = default_R_s(sides)
    _check_scale(R_s, min(sides), max(sides))
    refuse_crs_in_box(choice)
    domain = PeriodicBox(sides)
    if isinstance(data, str | os.PathLike):
        is_file, label = True, Path(data)
        source = open_source(label, domain, None, holds, None, team, choice)
    else:
        is_file, label = False, Path("the array")
        source = ArraySource(as_array(data, "the data", choice), label, domain, holds, None, team)
    with team.together():
        check_values(source, label, domain, team)
    ((name, shape),) = source.shapes.items()
    if not (is_text := isinstance(source, TablePositions)):
        team.log.info("read %s as %s of shape %s", label, name, shape)
    if team.size == 1 and (not is_file or is_text or math.prod(shape) <= _MOST_VALUES_COPIED):
        source = Arrays({name: source.read(name, 0, shape[0])})
    return Frame(DistributedFrame(source, domain, R_s, provenance=Provenance()).shared_among(team))


def _in_a_region(data: Any, given_outline: Any, R_s: float | None, choice: Choice) -> Frame:
    # These import pandas and Shapely, which a simulation should not wait for.
    from twoscale_mpi.io.inputs import surveys
    from twoscale_mpi.io.inputs.coordinates import to_plane
    from twoscale_mpi.io.inputs.outlines import read_outline

    outline = read_outline(given_outline, choice.where)
    if isinstance(data, str | os.PathLike):
        data = Path(data)
        if is_run(data):
            raise InputError(
                f"{data} is a run, which has its own domain. To cut a survey from it, export a frame as CSV."
            )
    if is_table(data):
        survey = surveys.read_survey(data, "the data", outline.region.dim, choice)
        recorded = survey.positions
        plane = surveys.place_in_region(survey, outline, choice)
    else:
        name = str(data) if isinstance(data, Path) else "the array"
        recorded = _positions_of_array(data, name, outline.region, choice)
        plane = to_plane(recorded, None, outline, choice, name, degrees_advice=None)
        surveys.check_in_region(plane, recorded, outline.region, name, "row {}".format)

    region = plane.region.with_walls(False)
    if R_s is None:
        R_s = region.typical_side / _SIDE_IN_DEFAULT_R_S
    _check_scale(R_s, 2 * region.max_pair_distance, region.length)
    provenance = Provenance(plane.unit, plane.projection, recorded if plane.projection else None)
    return Frame(DistributedFrame(Arrays({"positions": plane.positions}), region, R_s, provenance=provenance))


def _positions_of_array(data: Any, name: str, region: Domain, choice: Choice) -> Floats:
    refuse_choice_of_columns(choice, name)
    values = NpyArray(data) if isinstance(data, Path) else as_array(data, "the data")
    positions = ArraySource(values, name, region, "positions", None, Team()).read("positions", 0, values.shape[0])
    if not np.isfinite(positions).all():
        raise InputError(f"{name}: row {np.argwhere(~np.isfinite(positions))[0, 0]} is not finite. Remove it.")
    return positions
