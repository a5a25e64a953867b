"""Each refusal of the readers names a cure. Each test here meets one, follows its advice, and succeeds."""

import json
import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import twoscale_mpi as ts
from twoscale_mpi.io.inputs import outlines, tracks
from twoscale_mpi.io.inputs.choice import Choice

PLOT = (0, 100, 0, 100)
CLEAN = "x,y\n60.5,10\n70.5,20\n"
POINTS = [[60.5, 10.0], [70.5, 20.0]]
FRAMES = "x,y,frame\n1,2,0\n60.5,10,3\n70.5,20,3\n"
DEGREES = "X,Y\n15.0013,63.0001\n15.0008,63.0004\n"
IN_DEGREES = {"region": (15, 15.01, 63, 63.01)}


def load(tmp_path, content, options):
    path = tmp_path / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ts.load_frame(path, **{"region": PLOT} | options)


# A row has the file, the options, the advice, and then the file or the changes of options that follow the advice.
SURVEYS = [
    ("", {}, "Give it a header that names x and y", CLEAN),
    (b"\xd0\xcf\x11\xe0\0\0", {}, "Save the table as CSV", CLEAN),
    ("x,y\n", {}, "Add a row", CLEAN),
    ("x,y\n60,5,10\n70,5,20\n", {}, "separate the columns by semicolons", "x;y\n60,5;10\n70,5;20\n"),
    ("x,y\n" + "1,2\n" * 2000 + "," * 9000, {}, "line 2002: it has 9,001 values. Delete it", "x,y\n" + "1,2\n" * 2000),
    ('x,y,n\n1,2,"a\n3,4,b\n', {}, "line 2: a quotation mark.*Remove it", "x,y,n\n1,2,a\n3,4,b\n"),
    (
        'x\ty\tn\n1\t2\t"a\n3\t4\tb\n5\t6\tby the "c"\n',
        {},
        "line 2: a quotation mark",
        'x\ty\tn\n1\t2\ta\n5\t6\tby the "c"\n',
    ),
    ("a,b\n60.5,10\n", {}, "its columns are a, b. Choose with --columns", {"columns": ["a", "b"]}),
    ("1,60.5,10\n2,70.5,20\n", {}, "Add a header", "n,x,y\n1,60.5,10\n2,70.5,20\n"),
    ("x,X,y\n1,2,3\n", {}, "several columns could be x.*--columns", {"columns": ["X", "y"]}),
    ("a,a,y\n1,2,3\n", {"columns": ["a", "y"]}, "Give the number of one, such as 1", {"columns": [1, "y"]}),
    (CLEAN, {"columns": ["x"]}, "Give those of x, y", {"columns": ["x", "y"]}),
    (CLEAN, {"columns": ["a", "b"]}, "its columns are x, y. Choose again", {"columns": ["x", "y"]}),
    ("1,2\n3,4\n", {"columns": ["a", "b"]}, "numbered from 1 to 2", {"columns": [1, 2]}),
    (CLEAN, {"region": (0, 100)}, "choose x alone", {"columns": ["x"]}),
    (CLEAN + "lost,3\n", {}, "line 4: x = 'lost'.*delete the row", CLEAN),
    ("n,x,y\na,1,2\nTotal,1,2\n", {}, "line 3: a row named 'Total'.*rename it", "n,x,y\na,1,2\nTom,1,2\n"),
    ("x;y\n1,5;2\n3.5;4\n", {}, "Use one decimal mark", "x;y\n1,5;2\n3,5;4\n"),
    ('x,y\n"1,234",100\n', {}, "with a decimal point", "x,y\n1.234,100\n"),
    (FRAMES, {}, "Choose one, as frame=0", {"where": {"frame": 0}}),
    (FRAMES, {}, r"take all with frame=\*", {"where": {"frame": "*"}}),
    (FRAMES, {"where": {"frame": 9}}, "values, which begin 0, 3", {"where": {"frame": 3}}),
    (FRAMES, {"where": {"slice": 3}}, "it has x, y, frame. Name one", {"where": {"frame": 3}}),
    (CLEAN, {"region": (0, 65, 0, 65)}, "Enlarge the region", {"region": PLOT}),
    (CLEAN, {"region": (0, 30, 50, 100)}, "not swapped", {"columns": ["y", "x"]}),
    (CLEAN, {"region": None, "box": 65}, "For a survey, give --region", {"region": PLOT, "box": None}),
    (CLEAN, {"region": None, "box": 100, "crs": 4326}, "Leave out --crs", {"crs": None}),
    (CLEAN, {"region": (0, 100), "columns": ["x"], "crs": 4326}, "Leave out --crs", {"crs": None}),
    (CLEAN, {"crs": "Atlantis"}, "or give local", {"crs": "local"}),
    (CLEAN, {"crs": 4326, "region": (0, 80, 0, 80)}, "over 250 km.*give local", {"crs": "local"}),
    (CLEAN, {"R_s": 70}, "from 5e-06 to 50", {"R_s": 50}),
    (DEGREES, IN_DEGREES, "If they are, give EPSG:4326", {"crs": "EPSG:4326"}),
    (DEGREES, IN_DEGREES, "If not, give local", {"crs": "local"}),
    ("WKT\nPOINT (15.0013 63.0001)\nPOINT (15.001 63.0002)\n", IN_DEGREES, "give EPSG:4326", {"crs": "EPSG:4326"}),
    (
        "lon,lat\n15.001,63.001\n",
        IN_DEGREES | {"columns": ["lat", "lon"]},
        "longitude, and then",
        {"columns": ["lon", "lat"]},
    ),
    ("lon,lat\n15.001,63.001\n", {"region": None, "box": 100}, "in degrees, and no box", IN_DEGREES | {"box": None}),
    ("lon,lat\n15.001,63.001\n", {"region": (5e5, 6e5, 7e6, 8e6)}, "region in one system", IN_DEGREES),
    (
        "X,Y\n500100,6985650\n",
        {"region": gpd.GeoSeries([shapely.box(15, 63, 15.01, 63.01)], crs=4326)},
        "name that of the positions with --crs",
        {"crs": "EPSG:32633"},
    ),
]


@pytest.mark.quick
@pytest.mark.parametrize(("content", "options", "advice", "cure"), SURVEYS, ids=[row[2] for row in SURVEYS])
def test_surveys(tmp_path, content, options, advice, cure):
    with pytest.raises(ts.InputError, match=advice):
        load(tmp_path, content, options)
    frame = load(tmp_path, content, options | cure) if isinstance(cure, dict) else load(tmp_path, cure, options)
    assert len(frame.positions)


SQUARE = "x,y\n0,0\n4,0\n4,4\n0,4\n"
SQUARE_WKT = "POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0))"
SQUARE_JSON = shapely.to_geojson(shapely.box(0, 0, 4, 4))
OUTLINES = [
    ("post,east of A,north of A\nA,0,0\nB,4,0\nC,4,4\n", "name the two columns of the vertices x and y", SQUARE),
    ("x,y\n0,0\n4,4\n4,0\n0,4\n", "List the vertices in order", SQUARE),
    ("x,y\n0,0\n4,4\n", "List all of its corners", SQUARE),
    ("x,y,ring\n0,0,1\n2,0,1\n0,2,1\n1,0,2\n3,0,2\n0,1,2\n", "Merge them", SQUARE),
    ("x,y\n0,0\n4,4\n4,4.00001\n", "next to no area", SQUARE),
    (shapely.Point(0, 0).buffer(2).wkt[:600], "Export it again", SQUARE_WKT),
    ("POLYGON ((0 0, 4 0, 4 4))", "Export it again", SQUARE_WKT),
    (shapely.Point(0, 0).buffer(2, quad_segs=30).wkt, "over 100 vertices. Simplify", shapely.Point(0, 0).buffer(2).wkt),
    (SQUARE + "\n" * 10_000, "Simplify the outline", SQUARE),
    (SQUARE_JSON[:-5], "Export it again", SQUARE_JSON),
    ('{"type": "Polygon"}' + " ", "Give the outline|Export it again", SQUARE_JSON),
    ('{"type": "Point", "coordinates": [0, 0]}', "Give the outline", SQUARE_JSON),
]


@pytest.mark.parametrize(("content", "advice", "cured"), OUTLINES, ids=[row[1] for row in OUTLINES])
def test_outlines(tmp_path, monkeypatch, content, advice, cured):
    monkeypatch.setattr(outlines, "_MAX_VERTICES", 100)
    monkeypatch.setattr(outlines, "_MAX_TEXT_LENGTH", 9000)
    (tmp_path / "outline.txt").write_text(content)
    with pytest.raises(ts.InputError, match=f"outline.txt.*({advice})") as refusal:
        ts.load_frame([[1, 1]], region=tmp_path / "outline.txt")
    assert "--columns" not in str(refusal.value)  # That flag is for the points.
    (tmp_path / "outline.txt").write_text(cured)
    assert len(ts.load_frame([[1, 1]], region=tmp_path / "outline.txt").positions) == 1


LAYER = gpd.GeoDataFrame(geometry=shapely.points(POINTS), crs=32632).translate(5e5, 6e6).to_frame("geometry")
AREA = gpd.GeoSeries([shapely.box(5e5, 6e6, 5e5 + 100, 6e6 + 100)], crs=32632)


def test_layers_and_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "plots.xlsx") as book:
        for name, count in (("north", 2), ("south", 1)):
            LAYER[:count].get_coordinates().to_excel(book, sheet_name=name)
            LAYER[:count].to_file(tmp_path / "plots.gpkg", layer=name)
            AREA.to_file(tmp_path / "areas.gpkg", layer=name)
    for path, word in ((tmp_path / "plots.xlsx", "sheet"), (tmp_path / "plots.gpkg", "layer")):
        with pytest.raises(ts.InputError, match=f"Choose one, as {word}=north, with --where"):
            ts.load_frame(path, region=AREA)
        assert len(ts.load_frame(path, region=AREA, where={word: "south"}).positions) == 1
    with pytest.raises(ts.InputError, match="Save the outline as a file of its own"):
        ts.load_frame(LAYER, region=tmp_path / "areas.gpkg")
    with pytest.raises(ts.InputError, match="Give a file with a point"):
        ts.load_frame(tmp_path / "areas.gpkg", region=AREA)
    AREA.to_file(tmp_path / "area.gpkg")
    assert len(ts.load_frame(LAYER, region=tmp_path / "area.gpkg").positions) == 2


def test_damaged_files(tmp_path):
    LAYER.to_file(tmp_path / "points.shp")
    (tmp_path / "points.shx").rename(tmp_path / "elsewhere")
    with pytest.raises(ts.InputError, match=r"keep a shapefile's \.shx"):
        ts.load_frame(tmp_path / "points.shp", region=AREA)
    (tmp_path / "elsewhere").rename(tmp_path / "points.shx")
    assert len(ts.load_frame(tmp_path / "points.shp", region=AREA).positions) == 2

    (tmp_path / "points.xlsx").write_text(CLEAN)
    with pytest.raises(ts.InputError, match="Save it again, as xlsx or CSV"):
        ts.load_frame(tmp_path / "points.xlsx", region=PLOT)
    assert (
        ts.load_frame((tmp_path / "points.xlsx").rename(tmp_path / "points.csv"), region=PLOT).positions.tolist()
        == POINTS
    )


def test_multipoints(tmp_path):
    (tmp_path / "points.geojson").write_text(json.dumps({"type": "MultiPoint", "coordinates": POINTS}))
    with pytest.raises(ts.InputError, match="Split it into single points"):
        ts.load_frame(tmp_path / "points.geojson", region=PLOT)
    split = gpd.GeoDataFrame(geometry=[shapely.MultiPoint(POINTS)]).explode()
    assert ts.load_frame(split, region=PLOT).positions.tolist() == POINTS


RANDOM = np.random.default_rng(0)
TRACKS = pd.DataFrame({"id": np.tile(range(5), 40), "t": np.repeat(range(40), 5)})
TRACKS[["x", "y"]] = RANDOM.uniform(40, 60, (200, 2))
OWN_CLOCKS = TRACKS.assign(t=TRACKS["t"] + RANDOM.uniform(0, 0.9, 200))
NIGHT = TRACKS[:10].assign(t=np.repeat(["23:00:00", "01:00:00"], 5), date=np.repeat(["2024-03-01", "2024-03-02"], 5))
WIDE = pd.DataFrame(RANDOM.uniform(40, 60, (9, 4)), columns=["x1", "y1", "x2", "y2"])
BODY_PARTS = pd.DataFrame(
    RANDOM.uniform(40, 60, (9, 8)),
    columns=pd.MultiIndex.from_product(
        [["net"], ["a", "b"], ["head", "tail"], ["x", "y"]], names=["scorer", "individuals", "bodyparts", "coords"]
    ),
)


def read(given, resample=None, **choice):
    return tracks.read_tracks(given, None, PLOT, True, Choice(**choice), resample)


TRACK_TABLES = [
    (TRACKS.rename(columns={"id": "who"}), {}, "Choose with --columns", {"columns": ["who", "t", "x", "y"]}),
    (TRACKS.assign(who=TRACKS["id"], id=range(200)), {}, "ids with --columns", {"columns": ["who", "t", "x", "y"]}),
    (TRACKS.assign(a=TRACKS["x"], x=np.nan), {}, "every position is missing", {"columns": ["id", "t", "a", "y"]}),
    (TRACKS.assign(t=["soon", *TRACKS["t"][1:]]), {}, "row 0: time = 'soon'.*delete the row", TRACKS[1:]),
    (pd.concat([TRACKS, TRACKS[7:8].assign(x=50.0)]), {}, "id 2 is twice.*Delete one", TRACKS),
    (
        pd.concat([TRACKS.assign(pen=1), TRACKS.assign(pen=2, x=50.0)]),
        {},
        "choose one with --where",
        {"where": {"pen": 1}},
    ),
    (TRACKS.assign(t=TRACKS["t"] // 4), {}, "give exact ones", TRACKS),
    (pd.concat([TRACKS.assign(trial=1), TRACKS.assign(trial=2)]), {}, "as trial=1", {"where": {"trial": 1}}),
    (TRACKS, {"resample": -1}, "must be above 0", {"resample": 1}),
    (BODY_PARTS, {}, "as bodyparts=head", {"where": {"bodyparts": "head"}}),
    (BODY_PARTS.xs("a", axis=1, level=1), {}, "multi-animal project", BODY_PARTS.drop(columns="tail", level=2)),
    (
        TRACKS.rename(columns={"x": "head x", "y": "head y"}).assign(tail_x=1, tail_y=1),
        {},
        "one pair with --columns",
        {"columns": ["id", "t", "head x", "head y"]},
    ),
    (NIGHT.drop(columns="date"), {}, "Add a column `date`", NIGHT),
    (WIDE.assign(clock=np.arange(9) / 25), {}, "clock may hold the times. Name it `time`", WIDE.assign(time=range(9))),
    (np.full((9, 5, 3), 50.0), {}, r"shape \(frames, animals, 2\)", np.full((9, 5, 2), 50.0)),
]


@pytest.mark.parametrize(("given", "options", "advice", "cure"), TRACK_TABLES, ids=[row[2] for row in TRACK_TABLES])
def test_tracks(given, options, advice, cure):
    with pytest.raises(ts.InputError, match=advice):
        read(given, **options)
    cured = read(given, **options | cure) if isinstance(cure, dict) else read(cure, **options)
    assert (cured.later >= 0).any()


@pytest.mark.parametrize(
    ("given", "resample"),
    [
        (OWN_CLOCKS, None),
        (OWN_CLOCKS.assign(t=(OWN_CLOCKS["t"] * 0.9).round()), None),
        (TRACKS.assign(t=5 * TRACKS["t"] + TRACKS["id"]), None),
        (OWN_CLOCKS, 0.01),
        (OWN_CLOCKS, 1000),
    ],
    ids=["own clocks", "rounded times", "in turns", "too short an interval", "too long an interval"],
)
def test_the_interval_that_is_advised_for_resampling_works(given, resample):
    with pytest.raises(ts.InputError, match="--resample") as refusal:
        read(given, resample)
    interval = float(re.search(r"an interval of ([\d.]+)", str(refusal.value))[1])
    assert np.isfinite(read(given, interval).times).mean() > 0.6


def test_too_many_rows(monkeypatch):
    monkeypatch.setattr(tracks, "MAX_ROWS", 100)
    with pytest.raises(ts.InputError, match="Give a part of it"):
        read(TRACKS)
    assert len(read(TRACKS[:100]).frames) == 100


def test_folders(tmp_path):
    TRACKS.to_csv(tmp_path / "all.csv")
    with pytest.raises(ts.InputError, match="Give it alone"):
        read(tmp_path)
    assert len(read(tmp_path / "all.csv").frames) == 200

    (tmp_path / "all.csv").unlink()
    TRACKS[TRACKS["id"] == 0].to_csv(tmp_path / "a.csv")
    TRACKS[TRACKS["id"] == 1].rename(columns={"x": "lon", "y": "lat"}).to_csv(tmp_path / "b.csv")
    with pytest.raises(ts.InputError, match="Give all the same columns"):
        read(tmp_path)
    TRACKS[TRACKS["id"] == 1].to_csv(tmp_path / "b.csv")
    assert len(read(tmp_path).frames) == 80
