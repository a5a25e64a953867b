"""Reads the features of GIS files, and the coordinate systems that they declare.

GDAL, through pyogrio, reads all formats but GeoJSON. It would report degrees for every GeoJSON file that declares
nothing, although those of image analysis are in pixels. So GeoJSON is read by Shapely.
"""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError, unreadable
from twoscale_mpi.io.inputs.table import Table

UNDECLARED_GEOJSON = "undeclared GeoJSON"  # This stands in for a system. The standard says degrees, but many are not.
_SUFFIXES = (".shp", ".gpkg", ".kml", ".kmz", ".zip")


class Layer(NamedTuple):
    geometries: NDArray[np.object_]  # These are Shapely geometries, or None where a feature has none.
    attributes: pd.DataFrame
    crs: Any


def is_gis_file(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def is_geojson(text: str) -> bool:
    return text[:1000].lstrip().startswith("{")


def read_layers(path: Path, text: str) -> dict[str, Layer]:
    """Returns a file's layers by name. `text` is its content if it is GeoJSON."""
    if text:
        try:
            return {path.stem: layer_of_geojson(json.loads(text), str(path))}
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{path}: this is not valid JSON ({error}). Export it again.") from None

    import pyogrio

    try:
        path.open("rb").close()  # GDAL would not say why a file cannot be opened.
    except OSError as error:
        raise unreadable(path, error) from error
    layers = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL warns of attributes and measures that are not used here.
            for name, _ in pyogrio.list_layers(path.absolute()):
                about, _, geometries, fields = pyogrio.raw.read(path.absolute(), layer=name, datetime_as_string=True)
                if geometries is not None:
                    attributes = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)), range(len(geometries)))
                    layers[name] = Layer(shapely.from_wkb(geometries), attributes, about["crs"])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Export it again, and keep a shapefile's .shx, .dbf and .prj beside it."
        ) from None
    return layers


def layer_of_geojson(content: Any, origin: str) -> Layer:
    try:
        features = content.get("features", [content])
        shapes = [feature.get("geometry", feature if "properties" not in feature else None) for feature in features]
        geometries = np.empty(len(shapes), object)
        geometries[:] = [shapely.geometry.shape(shape) if shape else None for shape in shapes]
        attributes = pd.DataFrame([feature.get("properties") or {} for feature in features], range(len(features)))
        crs = (content.get("crs") or {}).get("properties", {}).get("name", UNDECLARED_GEOJSON)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, shapely.errors.ShapelyError) as error:
        reason = f"{type(error).__name__}: {error}"
        raise InputError(f"{origin}: this is not valid GeoJSON ({reason}). Export it again.") from None
    # A nested value, such as QuPath's classification, becomes text so that rows can be told apart by it.
    return Layer(geometries, attributes.map(lambda value: str(value) if isinstance(value, dict | list) else value), crs)


def read_point_tables(path: Path, text: str) -> dict[str, Table]:
    """Returns a table for each layer that has points."""
    tables = {}
    for name, layer in read_layers(path, text).items():
        has_multipoints = (shapely.get_type_id(layer.geometries) == shapely.GeometryType.MULTIPOINT).any()
        if has_multipoints or _are_points(layer.geometries).any():
            rows = layer.attributes.set_axis(range(1, len(layer.geometries) + 1))
            names = [*map(str, rows.columns), "geometry"]
            rows.insert(rows.shape[1], "geometry", None, allow_duplicates=True)
            tables[name] = Table(str(path), rows, names, row_word="feature")
            set_points(tables[name], len(names) - 1, layer.geometries, layer.crs)
    return tables


def set_points(table: Table, place: int, geometries: NDArray[np.object_], crs: Any) -> None:
    """Makes a column hold each row's point as the complex number x + iy, and adds a column z if points have one."""
    is_point = _are_points(geometries)
    x, y, z = np.full((3, len(geometries)), np.nan)
    x[is_point], y[is_point], z[is_point] = shapely.get_coordinates(geometries[is_point], include_z=True).T
    table.rows[place] = x + 1j * y
    table.crs = crs or None
    if np.isfinite(z).any():
        table.rows[len(table.names)] = z
        table.names.append("z")
    is_other_shape = ~is_point & (shapely.get_num_coordinates(geometries) > 0)
    is_multipoint = shapely.get_type_id(geometries) == shapely.GeometryType.MULTIPOINT
    if (is_other_shape & is_multipoint).any():
        raise table.error("this is a multipoint. Split it into single points.", int(is_multipoint.argmax()))
    table.leave_out(is_other_shape, "that are lines or polygons")


def _are_points(geometries: NDArray[np.object_]) -> NDArray[np.bool_]:
    is_point: NDArray[np.bool_] = shapely.get_num_coordinates(geometries) == 1
    return is_point
