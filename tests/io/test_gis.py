"""GIS files, workbooks and coordinate systems. True lengths are checked against pyproj's geodesics."""

import json
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from scipy.spatial.distance import pdist
from support import domain_of

import twoscale_mpi as ts

GEOD = pyproj.Geod(ellps="WGS84")
UTM = "EPSG:32632"


def plot_at(longitude, latitude, side):
    """Returns 30 points and a square around them, in degrees."""
    degrees = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2)) * side + (longitude, latitude)
    outline = shapely.box(longitude, latitude, longitude + side, latitude + side).segmentize(side / 50)
    return (
        gpd.GeoDataFrame({"tag": range(30)}, geometry=shapely.points(degrees), crs=4326),
        gpd.GeoDataFrame(geometry=[outline], crs=4326),
    )


def as_table(points, names=("X", "Y")):
    return pd.DataFrame(shapely.get_coordinates(points.geometry), columns=list(names))


def assert_true_metres(frame, points, outline, tolerance=1e-5):
    degrees = shapely.get_coordinates(points.geometry)
    first, second = np.triu_indices(len(degrees), 1)
    _, _, distances = GEOD.inv(*degrees[first].T, *degrees[second].T)
    np.testing.assert_allclose(pdist(frame.positions), distances, rtol=tolerance)
    area, _ = GEOD.geometry_area_perimeter(outline.geometry[0])
    assert domain_of(frame).volume == pytest.approx(abs(area), rel=2 * tolerance)


POINTS, OUTLINE = plot_at(9.2, 56.1, 0.004)


@pytest.mark.parametrize("suffix", ["geojson", "shp", "gpkg", "kml"])
def test_gis_files_hold_points_and_outlines(tmp_path, suffix):
    driver = "KML" if suffix == "kml" else None
    POINTS.to_file(tmp_path / f"points.{suffix}", driver=driver)
    OUTLINE.to_file(tmp_path / f"outline.{suffix}", driver=driver)
    frame = ts.load_frame(tmp_path / f"points.{suffix}", region=tmp_path / f"outline.{suffix}")
    assert_true_metres(frame, POINTS, OUTLINE)


@pytest.mark.quick
@pytest.mark.parametrize(("of_points", "of_outline"), [(3857, 3857), (3857, 4326), (4326, UTM), (3035, 3857)])
def test_points_and_outline_may_have_any_two_systems(of_points, of_outline):
    frame = ts.load_frame(POINTS.to_crs(of_points), region=OUTLINE.to_crs(of_outline))
    assert_true_metres(frame, POINTS, OUTLINE, tolerance=1e-3 if of_points == 3035 else 1e-5)


def test_feet_become_metres():
    points, outline = plot_at(-73.97, 40.78, 0.003)
    assert_true_metres(ts.load_frame(points.to_crs(2263), region=outline.to_crs(2263)), points, outline)


def test_a_map_whose_metres_are_true_keeps_its_coordinates():
    frame = ts.load_frame(POINTS.to_crs(UTM), region=OUTLINE)
    np.testing.assert_array_equal(frame.positions, as_table(POINTS.to_crs(UTM)))
    assert_true_metres(frame, POINTS, OUTLINE, tolerance=1e-3)


@pytest.mark.parametrize(
    ("place", "crs"),
    [((0.05, 51.4, 0.01), 4326), ((32.5, 0.01, 0.01), 4326), ((21, 66, 0.9), 4326), ((21, 66, 0.002), 3857)],
    ids=["Greenwich", "the equator", "across a degree", "Mercator"],
)
def test_a_table_takes_the_system_that_its_outline_declares(tmp_path, place, crs):
    points, outline = plot_at(*place)
    as_table(points.to_crs(crs)).to_csv(tmp_path / "points.csv")
    outline.to_crs(crs).to_file(tmp_path / "outline.geojson")
    frame = ts.load_frame(tmp_path / "points.csv", region=tmp_path / "outline.geojson")
    assert_true_metres(frame, points, outline, tolerance=1e-4)


@pytest.mark.parametrize("marked_by", ["columns beside it", "SRID", "the outline's SRID", "crs"])
def test_wkt_points_in_degrees(marked_by):
    points, outline = plot_at(0.01, 0.02, 0.01)
    table = pd.DataFrame({"WKT": points.geometry.to_wkt(rounding_precision=-1)})
    region = outline.geometry[0].wkt
    if marked_by == "columns beside it":
        table = table.join(as_table(points, ("longitude", "latitude")))
    elif marked_by == "SRID":
        table["WKT"] = "SRID=4326;" + table["WKT"]
    elif marked_by == "the outline's SRID":
        region = f"SRID=4326;{region}"
    assert_true_metres(ts.load_frame(table, region=region, crs=4326 if marked_by == "crs" else None), points, outline)


def test_geojson_that_declares_nothing_is_in_degrees_unless_it_is_plainly_not(tmp_path):
    (tmp_path / "outline.geojson").write_text(shapely.to_geojson(OUTLINE.geometry[0]))
    for given in (as_table(POINTS), POINTS.to_crs(3857)):
        assert_true_metres(ts.load_frame(given, region=tmp_path / "outline.geojson"), POINTS, OUTLINE)
    cells = [{"type": "Feature", "geometry": {"type": "Point", "coordinates": [x, 7]}} for x in (3, 70)]
    (tmp_path / "cells.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": cells}))
    assert ts.load_frame(tmp_path / "cells.geojson", region=(0, 80, 0, 80)).positions.tolist() == [[3, 7], [70, 7]]


def test_points_on_a_parallel_that_bounds_the_region_are_inside():
    table = pd.DataFrame({"lon": np.linspace(12, 12.003, 101), "lat": [64.0, 64.002] * 50 + [64.0]})
    assert len(ts.load_frame(table, region=(12, 12.003, 64, 64.002)).positions) == 101


@pytest.mark.parametrize(
    "region",
    [
        shapely.box(179.99, 51, 180, 51.02) | shapely.box(-180, 51, -179.99, 51.02),
        shapely.Polygon([(179.99, 51), (-179.99, 51), (-179.99, 51.02), (179.99, 51.02)]),
        (179.99, 180.01, 51, 51.02),
    ],
    ids=["in two parts", "in one", "as bounds"],
)
def test_a_region_across_the_date_line(region):
    points, outline = plot_at(179.99, 51, 0.02)
    table = as_table(points, ("lon", "lat"))
    table["lon"] = (table["lon"] + 180) % 360 - 180
    frame = ts.load_frame(table, region=region)
    assert_true_metres(frame, points, outline)
    assert len(domain_of(frame).rings) == 1


def test_a_geometry_collection_gives_its_polygons():
    region = "GEOMETRYCOLLECTION (POINT (9 9), POLYGON ((0 0, 2 0, 2 2, 0 2, 0 0)), POLYGON ((3 0, 4 0, 4 1, 3 0)))"
    assert domain_of(ts.load_frame([[1, 1]], region=region)).volume == 4.5


def test_a_polygon_within_another_is_pointed_out_until_it_is_cut_out(caplog):
    plot, pond = shapely.box(0, 0, 10, 10), shapely.box(4, 4, 6, 6)
    assert (
        domain_of(ts.load_frame([[1, 1]], region=gpd.GeoSeries([plot - pond, shapely.box(10, 0, 11, 1)]))).volume == 97
    )
    assert not caplog.text
    assert domain_of(ts.load_frame([[1, 1]], region=gpd.GeoSeries([plot, pond]))).volume == 100
    assert "one polygon of the region lies within another" in caplog.text


def test_one_file_can_hold_the_points_and_the_outline(tmp_path, caplog):
    caplog.set_level("INFO")
    pd.concat([OUTLINE, POINTS]).to_file(tmp_path / "all.geojson")
    assert_true_metres(ts.load_frame(tmp_path / "all.geojson", region=tmp_path / "all.geojson"), POINTS, OUTLINE)
    assert "left out 1 that are lines or polygons" in caplog.text


def test_a_declared_geometry_counts_for_more_than_old_attributes(tmp_path):
    POINTS.assign(x=1.0, y=2.0).to_file(tmp_path / "points.gpkg")
    assert_true_metres(ts.load_frame(tmp_path / "points.gpkg", region=OUTLINE), POINTS, OUTLINE)


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((40, 2)).round(12), columns=["X (m)", "Y\n(m)"])
    with pd.ExcelWriter(tmp_path / "survey.xlsx") as book:
        pd.DataFrame({"note": ["windy"], "from": [9], "to": [17]}).to_excel(book, sheet_name="notes")
        table.to_excel(book, sheet_name="trees", startrow=3, startcol=1)
        book.sheets["trees"]["A1"] = "Plot 4; north, 2024"
    np.testing.assert_array_equal(ts.load_frame(tmp_path / "survey.xlsx", region=(0, 1, 0, 1)).positions, table)
    with pytest.raises(ts.InputError, match=f"on row {5 + (table['X (m)'] > 0.9).argmax()}"):
        ts.load_frame(tmp_path / "survey.xlsx", region=(0, 0.9, 0, 1))


def test_pictures_of_a_projected_survey_have_units():
    state, _, pairs, _ = ts.plot(ts.load_frame(POINTS, region=OUTLINE)).axes
    assert (state.get_xlabel(), state.get_ylabel(), pairs.get_xlabel()) == ("x (m)", "y (m)", "distance r (m)")


def test_choosing_a_plot_chooses_its_outline_too(tmp_path):
    plots = gpd.GeoDataFrame({"plot": ["A", "B"]}, geometry=[shapely.box(0, 0, 2, 2), shapely.box(2, 0, 5, 2)])
    (tmp_path / "plots.geojson").write_text(plots.to_json())
    table = pd.DataFrame({"x": [1, 3], "y": [1, 1], "Plot": ["A", "B"]})
    for region in (plots, tmp_path / "plots.geojson"):
        assert domain_of(ts.load_frame(table, region=region, where={"plot": "B"})).volume == 6


def test_a_zipped_shapefile(tmp_path):
    (tmp_path / "parts").mkdir()
    POINTS.to_file(tmp_path / "parts" / "points.shp")
    archive = shutil.make_archive(tmp_path / "points", "zip", tmp_path / "parts")
    assert_true_metres(ts.load_frame(archive, region=OUTLINE), POINTS, OUTLINE)
    with pytest.raises(ts.InputError, match=r"Give the \.shp beside it"):
        ts.load_frame(tmp_path / "parts" / "points.dbf", region=OUTLINE)
