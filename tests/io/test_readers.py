"""Surveys and outlines as other programs write them."""

import json

import numpy as np
import pandas as pd
import pytest
from regions import SHAPES, clumped
from support import domain_of, final_frame, small_case

import twoscale_mpi as ts

POINTS, PLOT = [[60.5, 10.0], [70.5, 20.0]], (0, 100, 0, 100)
FRAMES = "POSITION_X,POSITION_Y,FRAME\n1,2,0\n60.5,10,3\n70.5,20,3\n"


def read(tmp_path, text, **options):
    (tmp_path / "points.csv").write_text(text)
    return ts.load_frame(tmp_path / "points.csv", **{"region": PLOT} | options).positions.tolist()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,Northing,Easting\n1,10,60.5\n2,20,70.5\n", {}),
        ('"x" "y"\n"1" 60.5 10\n"2" 70.5 20\n', {}),
        ('"x"\t"y"\t"dbh"\n"1"\t60.5\t10\t\n"2"\t70.5\t20\t\n', {}),
        ("x\ty\n60.5\t10\t\n70.5\t20\t\n", {}),
        ("id\tx\ty\n1\t60.5\t10\t\n2\t70.5\t20\t\n", {}),
        (",0,1\n0,60.5,10\n1,70.5,20\n", {}),
        ('"X\n(m)","Y\n(m)"\n60.5,10\n70.5,20\n', {}),
        ('"","x","y"\n"1",60.5,10\n"2",70.5,20\n', {}),
        (" ,Area,X,Y,XM,YM\n1,12,60.5,10,6,1\n2,12,70.5,20,7,2\n", {}),
        (" ,Label,X,Y\n1,,60.5,10\n2,,70.5,20\n3,Mean,65.5,15\n4,SD,7,7\n5,Min,60.5,10\n6,Max,70.5,20\n", {}),
        ("LABEL,POSITION_X,POSITION_Y,FRAME\nLabel,X,Y,Frame\n,(micron),(micron),\nID1,60.5,10,0\nID2,70.5,20,0\n", {}),
        ("id,species,x,y\n,,-,-\n1,Pinus palustris,60.5,10\n2,Quercus alba,70.5,20\n", {}),
        ('WKT,name\n"POINT (60.5 10)",Max\n"POINT Z (70.5 20 3)",Min\n', {}),
        ("tag,gx,gy,date\n1,60.5,10,2020-01-01\n2,70.5,20,2020-01-02\n", {}),
        ("OBJECTID;POINT_X;POINT_Y\n1;60,5;10\n2;70,5;20\n", {}),
        ("height,across,up\n3,60.5,10\n4,70.5,20\n", {"columns": ["Across", "up"]}),
        ("height,across,up\n3,60.5,10\n4,70.5,20\n", {"columns": [2, 3]}),
        ("10,1,60.5,7\n20,2,70.5,8\n", {"columns": [3, 1]}),
        (FRAMES, {"where": {"frame": 3.0}}),
        ("x,y,t\n60.5,10,1\n70.5,20,2\n", {"where": {"t": "*"}}),
        ("x,y,kind\n60.5,10,Oak\nNA,NA,dead\n70.5,20,oak\n", {"where": {"kind": "oak"}}),
    ],
)
def test_columns_are_found_by_name_and_it_says_which(tmp_path, text, options, caplog):
    caplog.set_level("INFO")
    assert read(tmp_path, text, **options) == read(tmp_path, text, **options, region=None, box=100) == POINTS
    assert "read 2 rows of" in caplog.text
    assert "x from " in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("dbh,height\n32.9,21\n53.5,28\n", {}, "its columns are dbh, height. Choose with --columns"),
        ("tree,dbh,height\noak,32.9,21\n", {}, "--columns"),
        ("x,y\n1,2\n", {"columns": ["a", "b"]}, "no columns are named a b"),
        ("x,y\n1,2\n", {"columns": ["x"]}, "takes 2 name"),
        (FRAMES, {}, "as FRAME=0, with --where"),
        ("x,y,year\n1,2,2001\n3,4,2001\n1,2,2006\n3,4,2006\n", {}, "--where"),
        (FRAMES, {"where": {"FRAME": 9}}, "no row meets.*0, 3"),
        (FRAMES, {"where": {"slice": 1}}, "it has POSITION_X"),
        ("x,y\n1,2\n101,3\n5,-1\n", {}, r"2 of the 3 points are outside.*\(101, 3\), on line 3"),
        ("x,y\nNA,NA\n1,2\n", {}, "line 2: x = 'NA'"),
        ("n,kind,x,y\n1,oak,1,2\n,Average,1,2\n", {}, "line 3: a row named 'Average'"),
        ('x,y\n"1,234",150\n', {}, "thousands or decimals"),
        ("X,Y\n15.0013,63.0001\n15.0008,63.0004\n", {}, "look like degrees"),
        ("lon,lat\n15.0013,63.0001\n", {"region": None, "box": 100}, "longitudes and latitudes. Give --region"),
        ("lon,lat\n15.0013,63.0001\n", {"columns": ["lat", "lon"]}, "Give the longitude, and then"),
        ("X,Y\n500066.4,7000016.1\n", {"region": None, "box": 100}, "--region"),
        ("x,y\n1,2\n", {"box": 100}, "one of the two"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_cure(tmp_path, text, options, message):
    with pytest.raises(ts.InputError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("column", "values"),
    [("ImageNumber", "12"), ("Image", "ab"), ("Label", ("a.tif", "b.tif")), ("Metadata_Well", "AB")],
)
def test_images_are_not_pooled(column, values):
    table = SURVEY.assign(**{column: list(values) * 3})
    with pytest.raises(ts.InputError, match=f"as {column}={values[0]}, with --where"):
        ts.load_frame(table, region=PLOT)
    assert len(ts.load_frame(table, region=PLOT, where={column: values[1]}).positions) == 3


@pytest.mark.parametrize("column", ["species", "SpCode", "scientificName", "status", "Classification"])
def test_species_are_pooled_with_a_warning(column, caplog):
    table = SURVEY.assign(**{column: ["oak", "ash"] * 3})
    assert len(ts.load_frame(table, region=PLOT, where={column: "*"}).positions) == 6
    assert not caplog.text
    assert len(ts.load_frame(table, region=PLOT).positions) == 6
    assert f"2 values of {column} count as one survey. Choose one, as {column}=oak" in caplog.text


def test_a_photograph_for_each_organism_is_no_group(caplog):
    assert len(ts.load_frame(SURVEY.assign(image=SURVEY["name"] + ".jpg"), region=PLOT).positions) == 6
    assert not caplog.text


def test_a_time_without_a_zone_selects_the_rows_that_pandas_would(tmp_path):
    table = SURVEY.assign(timestamp=pd.date_range("2024-07-01 10:00", periods=6, freq="h", tz="Europe/Oslo"))
    table.to_csv(tmp_path / "table.csv")
    for wanted in ("2024-07-01 12:00", "2024-07-01 12:00+00:00"):
        expected = table.loc[table["timestamp"] == wanted, ["x", "y"]].to_numpy().tolist()
        for given in (table, tmp_path / "table.csv"):
            assert ts.load_frame(given, region=PLOT, where={"timestamp": wanted}).positions.tolist() == expected


def test_every_row_is_accounted_for(tmp_path, caplog):
    caplog.set_level("INFO")
    read(tmp_path, "x,y,kind\n(m),(m),\n1,2,oak\nx,y,kind\n3,4,ash\n5,6,oak\n", where={"kind": "oak"})
    assert "read 2 rows" in caplog.text
    assert "left out 2 of headings, 1 with another kind" in caplog.text


def test_thousands_separators_where_they_are_plain(tmp_path):
    region = (5e5, 5e5 + 100, 7e6, 7e6 + 100)
    for text in ('x,y\n"500,066.5","7,000,016"\n', "x;y\n500.066,5;7.000.016\n", "x;y\n500 066,5;7 000 016\n"):
        assert read(tmp_path, text, region=region) == [[500066.5, 7000016]]


def test_a_run_starts_from_the_exact_numbers_in_chosen_columns(tmp_path):
    points = np.random.default_rng(0).random((50, 2)) * (0.7, 0.5)
    rows = [f"{n},{x!r},{y!r}" for n, (x, y) in enumerate(points.tolist())]
    (tmp_path / "start.csv").write_text("\n".join(["n,a,b", *rows[:20], "# a pause", *rows[20:]]))
    start = {
        "initial.kind": "file",
        "initial.path": tmp_path / "start.csv",
        "initial.columns": ["a", "b"],
        "time.end": 0,
    }
    np.testing.assert_array_equal(final_frame(small_case(start), out=tmp_path / "run").positions, points)
    assert ts.open_run(tmp_path / "run").case.initial.columns == ("a", "b")
    assert final_frame(small_case(start | {"initial.where": "n=3"})).positions.tolist() == points[3:4].tolist()


def test_degrees_become_metres(tmp_path):
    """At 60 degrees north, a degree is 111,412 m of latitude and 55,800 m of longitude."""
    text = "location-long,location-lat\n15,60\n15.001,60\n15,60.001\n"
    corner, east, north = np.array(read(tmp_path, text, region=(15, 15.001, 60, 60.001)))
    assert np.linalg.norm([east - corner, north - corner], axis=1) == pytest.approx([55.8, 111.412], rel=1e-5)


def test_data_frames_go_by_the_same_names():
    table = pd.DataFrame({"Northing": [10, 20, 5], "Easting": [60.5, 70.5, 5], "frame": [1, 1, 2]})
    assert ts.load_frame(table, region=PLOT, where={"frame": 1}).positions.tolist() == POINTS
    with pytest.raises(ts.InputError, match="several frames"):
        ts.load_frame(table, region=PLOT)


SURVEY = pd.DataFrame({"name": list("abcdef"), "x": np.arange(6.0), "y": np.arange(6.0) ** 2})
TWO_YEARS = SURVEY.assign(year=[2020, 2021] * 3, species=["Oak", "ash", "oak"] * 2)


@pytest.mark.parametrize("space", [{"region": PLOT}, {"box": 100, "R_s": 5}], ids=["region", "box"])
@pytest.mark.parametrize(
    ("table", "where", "expected"),
    [
        (TWO_YEARS, None, "year=2020, with --where"),
        (TWO_YEARS.set_index("year"), None, "year=2020, with --where"),
        (TWO_YEARS.astype({"year": str}), {"year": 2021}, [1, 3, 5]),
        (TWO_YEARS, {"Year": "2020.0", "species": "OAK"}, [0, 2]),
        (TWO_YEARS, {"year": "*"}, range(6)),
        (TWO_YEARS, {"year": 1999}, "no row meets .* 2020, 2021"),
        (TWO_YEARS, {"census": 1}, "names the column census"),
        (SURVEY.assign(name=[*"abcde", "Total"]), None, "'Total' is not an organism"),
        (SURVEY[["x", "y"]].rename(index={5: "mean"}), None, "'mean' is not an organism"),
        (SURVEY.assign(y=[1, 2, None, 4, 5, 6]), None, "(line 4|row 2): y is"),
        (SURVEY.assign(y=[1, 2, "lost", 4, 5, 6]), None, "plain number"),
        (SURVEY.set_index(["x", "y"]), None, range(6)),
        (SURVEY.assign(name=[*"abcde", " Total"]), None, "'Total' is not an organism"),
        (SURVEY.assign(name=["a", "b", "Mean", "SD", "Min", "Max"]), None, [0, 1]),
        (pd.concat([pd.DataFrame({"x": ["(m)"], "y": ["(m)"]}), SURVEY[["x", "y"]]]), None, range(6)),
        (pd.DataFrame({"geometry": [f"POINT ({x} {x * x})" for x in range(3)]}), None, range(3)),
        (
            SURVEY.assign(date=pd.to_datetime(["2020-05-01", "2021-05-01"] * 3)),
            {"date": pd.Timestamp("2021-05-01")},
            [1, 3, 5],
        ),
        (SURVEY.assign(frame=[0, 1] * 3).set_index("frame", drop=False), {"frame": 0}, [0, 2, 4]),
    ],
)
def test_a_data_frame_is_read_or_refused_as_its_csv_is(table, where, expected, space, tmp_path):
    table.to_csv(tmp_path / "table.csv")
    for given in (table, tmp_path / "table.csv"):
        if isinstance(expected, str):
            with pytest.raises(ts.InputError, match=expected):
                ts.load_frame(given, where=where, **space)
        else:
            assert ts.load_frame(given, where=where, **space).positions.tolist() == [[x, x * x] for x in expected]


def test_a_data_frames_degrees_are_projected_or_refused(tmp_path):
    table, region = pd.DataFrame({"lon": [10, 10.001], "lat": [60, 60.001]}), (9.99, 10.01, 59.99, 60.01)
    table.to_csv(tmp_path / "table.csv")
    of_file, of_table = (ts.load_frame(given, region=region).positions for given in (tmp_path / "table.csv", table))
    np.testing.assert_array_equal(of_table, of_file)
    with pytest.raises(ts.InputError, match="look like degrees"):
        ts.load_frame(table.set_axis(["x", "y"], axis=1), region=region)
    with pytest.raises(ts.InputError, match="longitudes and latitudes"):
        ts.load_frame(table, 100)


@pytest.mark.parametrize("index", [False, True])
def test_the_numbers_that_pandas_gives_to_columns_are_not_a_point(index, tmp_path):
    pd.DataFrame(POINTS).to_csv(tmp_path / "points.csv", index=index)
    assert ts.load_frame(tmp_path / "points.csv", region=PLOT).positions.tolist() == POINTS
    (tmp_path / "points.csv").write_text("0,1\n2,3.5\n")
    assert ts.load_frame(tmp_path / "points.csv", region=PLOT).positions.tolist() == [[0, 1], [2, 3.5]]


def test_a_table_without_names_is_not_taken_for_a_density_in_silence(caplog):
    ts.load_frame(pd.DataFrame(np.random.default_rng(0).random((200, 4))), 1)
    assert "If it is a table of organisms" in caplog.text


def test_a_run_does_not_start_from_two_censuses():
    with pytest.raises(ts.InputError, match="its column year has several values"):
        ts.Simulation("spots", start=TWO_YEARS.assign(x=0.5, y=0.5))


OUTER, HOLE, ISLAND = [(0, 0), (4, 0), (4, 4), (0, 4)], [(1, 1), (2, 1), (2, 2), (1, 2)], [(5, 0), (6, 0), (6, 2)]
CLOSED = [[*ring, ring[0]] for ring in (OUTER, HOLE, ISLAND)]
GEOMETRY = {"type": "MultiPolygon", "coordinates": [CLOSED[:2], CLOSED[2:]]}
WKT = "MULTIPOLYGON (((0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 2 1, 2 2, 1 2, 1 1)), ((5 0, 6 0, 6 2, 5 0)))"


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n" + "".join(f"{x},{y}\n" for ring in CLOSED for x, y in ring),
        "ring;Y;X\n" + "".join(f"r{n};{y};{x}\n" for n, ring in enumerate((HOLE, ISLAND, OUTER)) for x, y in ring),
        "id,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in enumerate(sum(CLOSED, []))),  # noqa: RUF017
        json.dumps(GEOMETRY),
        json.dumps({"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": GEOMETRY}]}),
        WKT,
        f'WKT,name\n"{WKT.lower()}",plot (north)\n',
    ],
)
def test_outlines_with_a_hole_and_two_parts(tmp_path, text):
    (tmp_path / "outline.txt").write_text(text, encoding="utf-16")
    assert domain_of(ts.load_frame([[3, 3], [6, 1]], region=tmp_path / "outline.txt")).volume == 16
    with pytest.raises(ts.InputError, match="1 of the 2 points is outside"):
        ts.load_frame([[3, 3], [1.5, 1.5]], region=tmp_path / "outline.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0,0\n1,1\n1,0\n0,1\n", "Self-intersection"),
        ("x,y\n0,0\n1,1\n", "fewer than three"),
        ("x,y,ring\n0,0,1\n2,0,1\n0,2,1\n1,0,2\n3,0,2\n0,1,2\n", "overlap"),
        ('{"type": "Point", "coordinates": [0, 0]}', "no polygon"),
        ('{"type": "Polygon"', "not valid JSON"),
        ("POLYGON ((0 0, 1 0, 1 1))", "not valid WKT"),
    ],
)
def test_a_bad_outline_is_refused(tmp_path, text, message):
    (tmp_path / "outline.csv").write_text(text)
    with pytest.raises(ts.InputError, match=f"outline.csv.*{message}"):
        ts.load_frame([[0, 0]], region=tmp_path / "outline.csv")


def test_the_commands_take_a_region_and_draw_it_where_it_is(command, tmp_path):
    points = clumped(SHAPES["L"]) * 100 - 1000
    np.savetxt("plot.csv", points, delimiter=",", header="x,y", comments="")
    np.savetxt("edge.csv", np.array(SHAPES["L"].exterior.coords) * 100 - 1000, delimiter=",")
    found = json.loads(command("analyze", "plot.csv", "--region", "edge.csv", "--json", "--csv", "tables").stdout)
    assert (found["points"], found["area"], found["arrangement_p_value"]) == (len(points), 6400, 0.005)
    assert (tmp_path / "tables/ripley.csv").read_text().startswith("r,K_isotropic,K_translation,L_isotropic")
    assert (
        "a rectangle with x from -1000 to -900"
        in command("analyze", "plot.csv", "--region", "-1e3", -900, -1000, -900).stdout
    )
    for what in ("overview", "density"):
        command("plot", "plot.csv", "--region", "edge.csv", "--what", what)
    (axes,) = ts.plot(ts.load_frame("plot.csv", region="edge.csv"), "state").axes
    np.testing.assert_allclose(axes.collections[0].get_offsets(), points)
    assert {tuple(vertex) for vertex in axes.lines[0].get_xydata()} == {
        tuple(row) for row in np.loadtxt("edge.csv", delimiter=",")
    }


def test_quotation_marks_as_r_escapes_them(tmp_path):
    (tmp_path / "r.txt").write_text('"x" "y" "note"\n"1" 6.5 1 "a \\"big\\" old tree"\n"2" 7.5 2 "none"\n')
    assert ts.load_frame(tmp_path / "r.txt", region=(0, 9, 0, 9)).positions.tolist() == [[6.5, 1], [7.5, 2]]
