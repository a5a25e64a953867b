"""Reads a region from bounds, vertices, a Shapely polygon, a GeoDataFrame, or a GIS, WKT or table file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from twoscale_mpi.domain.arenas import WKT_START
from twoscale_mpi.domain.polygon import MIN_SHARE_OF_BOUNDS, PolygonRegion
from twoscale_mpi.domain.region import Region
from twoscale_mpi.domain.transect import Transect
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import cells, columns, gis
from twoscale_mpi.io.inputs.choice import NO_CHOICE
from twoscale_mpi.io.inputs.coordinates import Outline, crs_of_columns
from twoscale_mpi.io.inputs.opening import open_table, read_text
from twoscale_mpi.io.inputs.selection import names_the_roles, read_positions, select
from twoscale_mpi.io.inputs.sheets import WORKBOOK_SUFFIXES
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team

Where = Mapping[str, object] | None

_MAX_TEXT_LENGTH = 2**25
_MAX_VERTICES = 100_000
_FORMS = "X0 X1 Y0 Y1 (on a transect, X0 X1), a polygon's vertices, or a file of its outline"
_RING_COLUMNS = "(?:ring|part|hole|piece|polygon|group|vertex part)(?: ?id)?|l[123]|id|fid"
_WKT_POLYGON = re.compile(r"(?:MULTI)?POLYGON\s*Z?M?\s*\([-+\d\s.,()eE]*\)", re.IGNORECASE)


def read_outline(given: Any, where: Where = None) -> Outline:
    """Reads the region. If its features have an attribute that `where` names, only those that match are kept."""
    if isinstance(given, Region):
        return Outline(given, given.crs)
    if isinstance(given, str | os.PathLike):
        is_wkt = isinstance(given, str) and WKT_START.search(given)
        name = "the region" if is_wkt else str(given)
        try:
            return _from_wkt(str(given)) if is_wkt else _from_file(Path(given), where)
        except InputError as error:
            raise (error if str(error).startswith(name) else InputError(f"{name}: {error}")) from None
    if hasattr(given, "crs") and hasattr(given, "geometry"):  # It is a GeoDataFrame or a GeoSeries.
        attributes = given if hasattr(given, "columns") else given.to_frame()
        return _from_layer(gis.Layer(given.geometry.to_numpy(), attributes, given.crs), where)
    if isinstance(given, shapely.Geometry):
        return _from_geometries([given], f"EPSG:{shapely.get_srid(given)}" if shapely.get_srid(given) else None)
    if isinstance(given, dict) or hasattr(given, "__geo_interface__"):
        layer = gis.layer_of_geojson(getattr(given, "__geo_interface__", given), "the region")
        return _from_geometries(layer.geometries, layer.crs)
    return _from_numbers(given)


def _from_numbers(given: Any) -> Outline:
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim == 2 and numbers.shape[1] == 2 and np.isfinite(numbers).all():
        return _from_rings(_closed_rings(numbers), None)
    if numbers.shape not in ((2,), (4,)) or not (np.isfinite(numbers).all() and (numbers[::2] < numbers[1::2]).all()):
        raise InputError(f"the region must be {_FORMS}, with each X0 below its X1; not {given!r:.60}.")
    if len(numbers) == 2:
        return Outline(Transect(*numbers.tolist()))
    x_min, x_max, y_min, y_max = numbers
    return Outline(PolygonRegion(shapely.box(x_min, y_min, x_max, y_max)))


def _from_file(path: Path, where: Where) -> Outline:
    is_text = not gis.is_gis_file(path) and path.suffix.lower() not in WORKBOOK_SUFFIXES
    text = read_text(path, _MAX_TEXT_LENGTH) if is_text else ""
    if len(text) > _MAX_TEXT_LENGTH:
        raise InputError("this text is larger than 32 MiB. Simplify the outline in a GIS.")
    if gis.is_gis_file(path) or gis.is_geojson(text):
        layers = {name: layer for name, layer in gis.read_layers(path, text).items() if _polygons_in(layer.geometries)}
        if len(layers) > 1:
            raise InputError(
                f"it has polygons in the layers {', '.join(layers)}. Save the outline as a file of its own."
            )
        layer = next(iter(layers.values()), None)
        return _from_layer(layer, where) if layer else _from_geometries([], None)
    if re.search(r"POLYGON\s*Z?M?\s*\(\s*\(", text, re.IGNORECASE):
        return _from_wkt(text)
    return _from_table_of_vertices(path)


def _from_layer(layer: gis.Layer, where: Where) -> Outline:
    is_kept = np.ones(len(layer.geometries), bool)
    for name, wanted in (where or {}).items():
        for place in columns.chosen([str(label) for label in layer.attributes.columns], name):
            matches = [cells.is_match(str(value).strip(), str(wanted)) for value in layer.attributes.iloc[:, place]]
            if any(matches) and not all(matches):
                is_kept &= matches
                Team().log.info("the region is the %d of its features with %s = %s", sum(matches), name, wanted)
    return _from_geometries(layer.geometries[is_kept], layer.crs)


def _from_table_of_vertices(path: Path) -> Outline:
    table, _ = open_table(path, "", lambda names: names_the_roles(names, "xy", NO_CHOICE), 2, NO_CHOICE)
    places = select(table, "xy", NO_CHOICE, cure="In an outline, name the two columns of the vertices x and y.")
    vertices = read_positions(table, places)
    _check_vertex_count(len(vertices))
    cuts = set()
    for place in columns.matching(table.names, _RING_COLUMNS):
        _, which = table.distinct(place)
        starts = np.flatnonzero(np.diff(which)) + 1
        # Such a column numbers the rings if each value lasts for three vertices. Otherwise it numbers the vertices.
        if np.diff([0, *starts, len(vertices)]).min() >= 3:
            cuts.update(starts.tolist())
    rings = [ring for part in np.split(vertices, sorted(cuts)) for ring in _closed_rings(part)]
    return _from_rings(rings, crs_of_columns(table, places, vertices))


def _closed_rings(vertices: Floats) -> list[list[list[float]]]:
    """Splits vertices into rings, each of which ends where it comes back to its first vertex."""
    rings: list[list[list[float]]] = []
    is_closed = True
    for vertex in vertices.tolist():
        if rings and len(rings[-1]) >= 3 and vertex == rings[-1][0]:
            is_closed = True
        elif is_closed:
            rings.append([vertex])
            is_closed = False
        else:
            rings[-1].append(vertex)
    return rings


def _from_rings(rings: list[list[list[float]]], crs: Any) -> Outline:
    """Returns the area that the rings enclose. A ring within another is a hole."""
    if min(map(len, rings), default=0) < 3:
        raise InputError("a ring of the outline has fewer than three vertices. List all of its corners.")
    polygons = [shapely.Polygon(ring) for ring in rings]
    _check_valid(polygons)
    tree = shapely.STRtree(polygons)
    outer, inner = tree.query(polygons, "contains")
    containing = set(zip(outer.tolist(), inner.tolist(), strict=True))
    has_equal_rings = any(first != second and (second, first) in containing for first, second in containing)
    if has_equal_rings or tree.query(polygons, "overlaps").size:
        raise InputError("two rings of the outline overlap, so neither is a hole in the other. Merge them.")
    # Rings at one depth do not overlap, so each depth can be added or cut out at once.
    depths = np.bincount(inner)
    shapes = [shapely.union_all(tree.geometries[depths == depth]) for depth in np.unique(depths)]
    shape = shapes[0]
    for next_shape in shapes[1:]:
        shape = shape.symmetric_difference(next_shape)
    return _outline_of(shape, crs)


def _from_wkt(text: str) -> Outline:
    """Takes every polygon in a text, which may be a table with a WKT column, or hold geometry collections."""
    found = [_up_to_closing_bracket(candidate) for candidate in _WKT_POLYGON.findall(text)]
    if len(found) < len(WKT_START.findall(text)):
        raise InputError("this is not valid WKT. Export it again.")
    try:
        geometries = shapely.from_wkt(found)
    except shapely.errors.ShapelyError as error:
        raise InputError(f"this is not valid WKT ({error}). Export it again.") from None
    srid = re.search(r"SRID=(\d+);", text, re.IGNORECASE)
    return _from_geometries(geometries, f"EPSG:{srid[1]}" if srid else None)


def _up_to_closing_bracket(text: str) -> str:
    depth = 0
    for bracket in re.finditer(r"[()]", text):
        depth += 1 if bracket[0] == "(" else -1
        if depth == 0:
            return text[: bracket.end()]
    return text


def _polygons_in(geometries: Any) -> list[Any]:
    """Returns the single polygons among any geometries, including those inside collections."""
    polygons = []
    for geometry in geometries:
        if isinstance(geometry, shapely.Polygon) and not geometry.is_empty:
            polygons.append(shapely.force_2d(geometry))
        elif hasattr(geometry, "geoms"):
            polygons += _polygons_in(geometry.geoms)
    return polygons


def _from_geometries(geometries: Any, crs: Any) -> Outline:
    """Returns all the polygons together."""
    polygons = _polygons_in(geometries)
    if not polygons:
        raise InputError("it holds no polygon. Give the outline of the area that was surveyed.")
    _check_vertex_count(int(shapely.get_num_coordinates(polygons).sum()))
    _check_valid(polygons)
    if len(polygons) == 1:
        return _outline_of(polygons[0], crs)
    outer, inner = shapely.STRtree(polygons).query(polygons, "contains")
    if (outer != inner).any():
        Team().log.warning(
            "one polygon of the region lies within another, and counts as surveyed. If it is a pond or another gap, "
            "cut it out of the outer polygon as a hole, as the Difference tool of a GIS does."
        )
    return _outline_of(shapely.union_all(polygons), crs)


def _check_vertex_count(count: int) -> None:
    if count > _MAX_VERTICES:
        raise InputError(f"the outline has over {_MAX_VERTICES:,} vertices. Simplify it in a GIS.")


def _check_valid(polygons: list[Any]) -> None:
    for polygon in polygons:
        if not polygon.is_valid:
            raise InputError(
                f"the outline is no proper polygon ({shapely.is_valid_reason(polygon)}). List the vertices in order "
                "around it; for holes or parts, end each ring with its first vertex, or add a column `ring`."
            )


def _outline_of(shape: Any, crs: Any) -> Outline:
    x_min, _, x_max, _ = shape.bounds
    ends_at_date_line = (x_min, x_max) == (-180, 180)  # Its two parts will be joined.
    if not shape.area > MIN_SHARE_OF_BOUNDS * shape.envelope.area and not ends_at_date_line:
        raise InputError(
            "the outline encloses next to no area. For a line, give a transect; analyse distant parts apart."
        )
    return Outline(PolygonRegion(shape), crs)
