"""Brings positions and their region into one plane whose lengths are true, by pyproj.

A coordinate reference system, or CRS, says what coordinates mean on the Earth. If only the positions or only the region
has one, it holds for both. With none, the coordinates are plain lengths in any unit.

A map projection whose metres are true at the region, as those of UTM are, is kept. Anything else is projected onto the
plane that touches the WGS 84 ellipsoid at the region's centre (an orthographic projection).
"""

import re
from typing import Any, NamedTuple

import numpy as np
import shapely

from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.domain.region import Region
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import cells, columns
from twoscale_mpi.io.inputs.choice import CRS, CURE_FOR_UNPLACED_ARENA, Choice
from twoscale_mpi.io.inputs.gis import UNDECLARED_GEOJSON
from twoscale_mpi.io.inputs.selection import Places
from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team

DEGREES = "EPSG:4326"
_THE_REGION = "the region"
_LOCAL = "local"  # As a user's choice, this says that the coordinates are plain lengths.
_MAX_METRES_FROM_CENTRE = 250e3  # Distances there are too short by 8e-4.
_MAX_SCALE_ERROR = 1e-3
_SEGMENTS_PER_SIDE = 64  # A straight edge is curved in another system, so it is cut into this many pieces.
_SAME_DEGREES = 1e-4

# Coordinates look like degrees if they span little, far from the origin. A wider span is only a weak sign.
_MIN_OFFSET_IN_SPANS = 30
_MAX_SPAN_OF_LIKELY_DEGREES = 0.5
_MAX_SPAN_OF_POSSIBLE_DEGREES = 3.0
CURE_BY_CRS = f"If they are, give {DEGREES} as {CRS}. If not, give {_LOCAL}."


class Outline(NamedTuple):
    """A region as it was given, with the coordinate system that its source declares."""

    region: Region
    crs: Any = None


class Plane(NamedTuple):
    """Positions and their region in true lengths.

    Attributes:
        unit: "m", or None if the unit is the user's own.
        projection: The pyproj transformer that has made the positions from the file's coordinates, if any.
    """

    positions: Floats
    region: Region
    unit: str | None = None
    projection: Any = None


def crs_of_columns(table: Table, places: Places, positions: Floats) -> Any:
    """Returns the coordinate system that a table declares for these columns, by its metadata or by their names."""
    names = [table.names[places[axis]] for axis in ("x", "y") if axis in places]
    x_column = table.rows[places["x"]]
    if x_column.dtype.kind == "c":
        return table.crs
    if srid := re.match(r"SRID=(\d+);", str(x_column.iloc[0]), re.IGNORECASE):
        return f"EPSG:{srid[1]}"
    if len(names) == 2 and (columns.are_degrees(*names) or _repeats_degree_columns(table, positions)):
        return DEGREES
    if columns.has_degrees(names):
        raise table.error(f"x and y would be {' and '.join(names)}. Give the longitude, and then the latitude.")
    return None


def _repeats_degree_columns(table: Table, positions: Floats) -> bool:
    """Returns whether the first position is that in columns of longitude and latitude, as after an export from GIS."""
    places = [columns.matching(table.names, pattern) for pattern in (columns.LONGITUDE, columns.LATITUDE)]
    if not all(places):
        return False
    degrees = [cells.parse_number(str(table.rows[found[0]].iloc[0]).strip()) for found in places]
    return bool(np.abs(positions[0] - degrees).max() < _SAME_DEGREES)


def to_plane(
    positions: Floats, declared_crs: Any, outline: Outline, choice: Choice, origin: str, degrees_advice: str | None
) -> Plane:
    """Returns the positions and the region in true lengths.

    If coordinates that declare nothing look like degrees, it raises with `degrees_advice`. Without advice, or if the
    user has named their columns, they are plain lengths.
    """
    region = outline.region
    if choice.crs == _LOCAL or (region.dim == 1 and not choice.crs):
        return Plane(positions, region)
    if not isinstance(region, PolygonRegion):
        raise InputError(f"a transect is measured in plain lengths. Leave out {CRS}.")
    crs = _parse_crs(choice.crs or declared_crs, origin)
    region_crs = _parse_crs(outline.crs, _THE_REGION)
    if crs is None and region_crs is None:
        is_geojson = UNDECLARED_GEOJSON in (declared_crs, outline.crs)
        doubt = f"{origin}: the positions look like degrees. {degrees_advice}"
        if choice.columns or not degrees_advice or not _settle_possible_degrees(positions, is_geojson, doubt):
            return Plane(positions, region)
        crs = _parse_crs(DEGREES, origin)

    if region.has_walls and region_crs is None and crs.is_geographic:
        raise InputError(f"{origin}: these are longitudes and latitudes. {CURE_FOR_UNPLACED_ARENA}")

    # GeoJSON that declares nothing is in degrees by its standard, unless it is plainly in the other's coordinates.
    are_apart = not region.contains(positions).any()
    shape = region.polygon
    if region_crs is None and outline.crs and are_apart and _are_in_range_of_degrees(shapely.get_coordinates(shape)):
        region_crs = _parse_crs(DEGREES, origin)
    if crs is None and declared_crs and are_apart and _are_in_range_of_degrees(positions):
        crs = _parse_crs(DEGREES, origin)
    return _project(positions, crs or region_crs, shape, region_crs or crs, origin)


def onto_map_of(arena: Region, positions: Floats, declared_crs: Any, origin: str) -> Floats:
    """Returns positions in the coordinates of an arena that has a place on the Earth."""
    if declared_crs is UNDECLARED_GEOJSON and not arena.contains(positions).any():
        declared_crs = DEGREES
    return arena.own_coordinates(positions, _parse_crs(declared_crs, origin))


def _parse_crs(given: Any, origin: str) -> Any:
    """Returns a pyproj CRS, or None if the coordinates are not tied to the Earth."""
    if given is None or given is UNDECLARED_GEOJSON:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{origin}: the coordinate system {str(given)[:60]!r} is unknown. Give a code such as EPSG:32632, in the "
            f"file or with {CRS}; or give {_LOCAL} there, if the coordinates are plain lengths."
        ) from None
    return crs if crs.geodetic_crs and not crs.name.startswith("Undefined") else None


def _are_in_range_of_degrees(coordinates: Floats) -> bool:
    return bool((np.abs(coordinates) <= (360, 90)).all())


def _settle_possible_degrees(positions: Floats, is_geojson: bool, doubt: str) -> bool:
    """Returns whether coordinates that declare nothing are degrees. If that is in doubt, it raises or warns."""
    span = np.ptp(positions, axis=0).max()
    is_far_out = np.abs(positions).min(axis=0).max() > _MIN_OFFSET_IN_SPANS * span
    if not (0 < span < _MAX_SPAN_OF_POSSIBLE_DEGREES and is_far_out and _are_in_range_of_degrees(positions)):
        return False
    if is_geojson:
        return True
    if span < _MAX_SPAN_OF_LIKELY_DEGREES:
        raise InputError(doubt)
    Team().log.warning("%s They are taken as lengths.", doubt)
    return False


def _project(positions: Floats, crs: Any, shape: Any, region_crs: Any, origin: str) -> Plane:
    import pyproj

    def transformer(source: Any, target: Any) -> Any:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)

    def transformed(geometry: Any, source: Any, target: Any) -> Any:
        transform = transformer(source, target).transform
        return shapely.transform(geometry, lambda points: np.column_stack(transform(*points.T)))

    if region_crs.is_geographic:
        shape = _joined_across_date_line(shape)
    x_min, y_min, x_max, y_max = shape.bounds
    fine_shape = shapely.segmentize(shape, max(x_max - x_min, y_max - y_min) / _SEGMENTS_PER_SIDE)
    longitude, latitude = transformer(region_crs, DEGREES).transform((x_min + x_max) / 2, (y_min + y_max) / 2)
    _check_on_earth(np.array([[longitude, latitude]]), region_crs, _THE_REGION)
    tangent_plane = f"+proj=ortho +lon_0={longitude!r} +lat_0={latitude!r} +datum=WGS84 +units=m"
    flat_shape = transformed(fine_shape, region_crs, tangent_plane)
    reach = np.hypot(*shapely.get_coordinates(flat_shape).T).max()

    if crs.is_projected and np.isfinite(reach):
        own_shape = shape if crs == region_crs else transformed(fine_shape, region_crs, crs)
        ratios = np.array([own_shape.length / flat_shape.length, np.sqrt(own_shape.area / flat_shape.area)])
        if np.abs(ratios - 1).max() < _MAX_SCALE_ERROR:
            region = PolygonRegion(own_shape if crs == region_crs else _with_margin(own_shape))
            return Plane(positions, region.on_map(crs.srs), "m")
    if not reach <= _MAX_METRES_FROM_CENTRE:
        raise InputError(
            f"in {region_crs.name}, the region reaches over {_MAX_METRES_FROM_CENTRE / 1e3:g} km from its centre, so "
            f"no flat map of it is true. Give a smaller region; or project the data yourself, and give {_LOCAL} as "
            f"{CRS}."
        )
    projection = transformer(crs, tangent_plane)
    if crs.is_geographic:
        _check_on_earth(positions, crs, origin)
    Team().log.info(
        "projected from %s: lengths are metres east and north of longitude %.6f, latitude %.6f",
        *(crs.name, longitude, latitude),
    )
    region = PolygonRegion(_with_margin(flat_shape)).on_map(tangent_plane)
    return Plane(np.column_stack(projection.transform(*positions.T)), region, "m", projection)


def _check_on_earth(degrees: Floats, crs: Any, origin: str) -> None:
    if not _are_in_range_of_degrees(degrees):
        cure = f"name that of the positions with {CRS}"
        if origin == _THE_REGION:
            cure = "give the region as a GIS file that declares its own"
        raise InputError(
            f"{origin}: its coordinates cannot be in {crs.name}. Give the positions and the region in one system, or "
            f"{cure}."
        )


def _joined_across_date_line(shape: Any) -> Any:
    """Returns a shape in degrees with all its longitudes within 180 degrees of its first, and its parts merged."""
    first_longitude = shapely.get_coordinates(shape)[0, 0]
    x_min, _, x_max, _ = shape.bounds
    if not 180 < x_max - x_min <= 360:
        return shape

    def unwrap(points: Floats) -> Floats:
        turns = np.rint((points[:, 0] - first_longitude) / 360)
        return points - np.outer(turns, (360, 0))

    return shapely.union_all(shapely.make_valid(shapely.get_parts(shapely.transform(shape, unwrap))))


def _with_margin(shape: Any) -> Any:
    """Widens a projected shape by more than its edges' sag, so that points on the true edge stay inside."""
    size = float(np.ptp(shapely.get_coordinates(shape), axis=0).max())
    return shape.buffer(size * (1e-7 + size / 2e10), join_style="mitre")
