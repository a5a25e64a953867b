"""Arenas as users meet them: in cases, starts, sweeps, measurements, pictures, exports and comparisons."""

import json
import shutil

import h5py
import numpy as np
import pyproj
import pytest
import shapely
from support import arena, assert_same_run, final_frame, small_case

import twoscale_mpi as ts
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.domain.raster import Raster

GEOD = pyproj.Geod(ellps="WGS84")
CORNER = (30.0, -20.0)
SHAPE = shapely.from_wkt(arena(corner=CORNER))


def write_geojson(path, shape):
    path.write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(shape)}))


@pytest.mark.quick
def test_every_form_of_an_outline_gives_a_case_that_needs_no_file(tmp_path):
    shape = shapely.from_wkt(arena())
    write_geojson(tmp_path / "dish.geojson", shape)
    (tmp_path / "dish.wkt").write_text(arena())
    for name in ("dish.geojson", "dish.wkt"):
        (tmp_path / "case.toml").write_text(f'preset = "spots"\ndomain.region = "{name}"')
        case = ts.load_case(tmp_path / "case.toml")
        (tmp_path / name).unlink()
        (tmp_path / "again.toml").write_text(to_toml(case, commented=True))
        assert ts.load_case(tmp_path / "again.toml") == case
        assert shapely.from_wkt(case.domain.region).symmetric_difference(shape).area < 1e-15
        assert case.population == round(1e4 * shape.area)
    triangle = [(0, 0), (1, 0), (0, 1)]
    for form in (triangle, np.array(triangle), shapely.Polygon(triangle), shapely.Polygon(triangle).__geo_interface__):
        assert ts.load_case("spots", {"domain.region": form}).population == 5000


def test_an_outline_in_degrees_is_in_the_metres_of_its_survey(tmp_path):
    write_geojson(tmp_path / "pond.geojson", shapely.Point(12.3, 55.6).buffer(1e-4))
    survey = ts.load_frame(
        np.array([[12.3, 55.6], [12.30009, 55.6]]), region=tmp_path / "pond.geojson", crs="EPSG:4326"
    )
    case = ts.load_case("spots", {"domain.region": tmp_path / "pond.geojson"})
    assert case.domain.volume == pytest.approx(np.pi * 11.13 * 6.305, rel=0.005)
    np.testing.assert_allclose(ts.Simulation(case, start=survey).frame().positions, survey.positions, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"domain.region": [0, 1, 0, 1], "domain.L": 2}, "domain.L disagrees with domain.region"),
        ({"domain.region": [0, 1, 0, 1], "domain.walls": False}, "always has walls"),
        ({"domain.region": [0, 1, 1, 0]}, "each lower bound below"),
        ({"domain.region": "no-such-file.csv"}, "domain.region: .*no-such-file.csv"),
        ({"domain.region": "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))"}, "no proper polygon"),
        ({"domain.walls": [True]}, "one per axis"),
        ({"domain.walls": [True, False], "domain.L": [1, 0.15]}, "more than half the box"),
        ({"domain.region": [0, 1e-3, 0, 1e-3]}, "same unit"),
        ({"domain.region": arena(), "initial.kind": "pulse", "initial.width": 0.3}, "beyond the walls"),
    ],
)
def test_a_bad_arena_is_refused(settings, message):
    with pytest.raises(ts.InputError, match=message):
        ts.load_case("spots", settings)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(4))
def test_the_cells_and_their_open_faces_are_those_that_shapely_finds(seed):
    random = np.random.default_rng(seed)
    walls = shapely.buffer(shapely.linestrings(random.random((6, 2, 2))), 10 ** random.uniform(-9, -1.5, 6))
    domain = ts.load_case("spots", {"domain.region": shapely.Point(0.5, 0.5).buffer(0.5) - shapely.union_all(walls)})
    domain = domain.domain.geometry
    raster = Raster(domain, (37, 29))
    centres = (np.moveaxis(np.indices((37, 29)), 0, -1) + 0.5) * np.divide(domain.sides, (37, 29))
    inside = raster.inside(np.arange(37))
    truly_inside = shapely.contains_xy(domain.shape, centres[..., 0], centres[..., 1])
    assert not (inside & ~truly_inside).any()
    assert (truly_inside & ~inside).sum() < 15  # These are the cut-off tips of corners.
    for axis, is_open in enumerate(raster.open_faces(np.arange(37))):
        links = shapely.linestrings(np.stack([centres, np.roll(centres, 1, axis)], axis=2))
        expected = shapely.contains(domain.shape, links) & inside & (np.indices((37, 29))[axis] > 0)
        np.testing.assert_array_equal(is_open, expected)


def test_a_grid_that_closes_a_passage_gets_a_warning(caplog):
    rooms = shapely.box(0, 0, 0.5, 0.3) - shapely.box(0.24, 0, 0.26, 0.2985)
    ts.Simulation(small_case({"solver": "continuum", "domain.region": rooms}))
    assert "2 separate piece(s) of the arena, which has 1" in caplog.text
    caplog.clear()
    ts.Simulation(small_case({"solver": "continuum", "domain.region": rooms, "continuum.cells": [120, 400]}))
    assert "piece" not in caplog.text


@pytest.fixture(scope="module")
def arena_runs(tmp_path_factory):
    folders = {solver: tmp_path_factory.mktemp(solver) for solver in ("particles", "continuum")}
    for solver, folder in folders.items():
        settings = {"solver": solver, "time.end": 60.0, "output.every": 30.0, "continuum.cells": 130}
        final_frame(small_case(settings | {"domain.region": SHAPE, "model.kernel": "cone"}), out=folder)
    return folders


def test_either_solver_starts_from_either_and_keeps_the_population(arena_runs, solver):
    for folder in arena_runs.values():
        source = ts.open_run(folder)
        settings = {"solver": solver, "domain.region": SHAPE, "initial.kind": "file", "initial.path": folder}
        frame = ts.Simulation(small_case(settings | {"continuum.cells": None})).frame()
        if frame.has_particles:
            assert shapely.contains_xy(SHAPE, *frame.positions.T).all()
            assert len(frame.positions) == round(source.case.population)
        else:
            assert frame.density.mean() * np.prod(frame.box) == pytest.approx(source.case.population, rel=1e-12)


def test_a_start_beyond_the_walls_is_refused_or_reported(tmp_path, caplog):
    case = small_case({"domain.region": SHAPE})
    (tmp_path / "start.csv").write_text("x,y\n30.3,-19.7\n30.42,-19.67")
    with pytest.raises(ts.InputError, match=r"line 3.*outside the arena"):
        ts.Simulation(ts.load_case(case, {"initial.kind": "file", "initial.path": tmp_path / "start.csv"}))
    with pytest.raises(ts.InputError, match=r"row 1.*outside the arena"):
        ts.Simulation(case, start=[[30.3, -19.7], [30.01, -19.99]])
    frame = ts.Simulation(ts.load_case(case, {"solver": "continuum"}), start=np.ones((50, 50))).frame()
    assert "of the mass in start lies outside the walls" in caplog.text
    assert set(frame.density.ravel()) == {0, 1}


def test_a_resume_in_another_arena_is_refused(arena_runs, tmp_path):
    folder = shutil.copytree(arena_runs["particles"], tmp_path / "run")
    case = ts.open_run(folder).case
    with pytest.raises(ts.InputError, match=r"domain\.region is not the arena"):
        ts.Simulation(ts.load_case(case, {"domain.region": SHAPE.convex_hull}), folder, resume=True)
    with pytest.raises(ts.InputError, match=r"model\.kernel was cone"):
        ts.Simulation(ts.load_case(case, {"model.kernel": "bump"}), folder, resume=True)
    assert_same_run(folder, arena_runs["particles"])


def test_a_pattern_is_measured_in_the_arenas_coordinates(arena_runs, solver):
    run = ts.open_run(arena_runs[solver])
    analysis = ts.analyze(run)
    assert analysis.cluster_count >= 4
    assert 0.08 < analysis.spacing < 0.16
    assert shapely.dwithin(SHAPE, shapely.points(analysis.clusters.centres), 0.03).all()
    assert analysis.clusters.is_cut.any() == (solver == "particles")  # The density has drawn back from the walls.
    assert run.observables["S_peak"][-1] == pytest.approx(ts.structure_function(run[-1]).S.max(), rel=1e-9)
    if solver == "continuum":
        np.testing.assert_allclose(run.observables["mass"], run.case.population, rtol=1e-12)
        assert run.observables["min_density"][0] > 1500
        assert run.observables["contrast"][0] == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("settings", [{"domain.region": SHAPE}, {"domain.walls": [False, True]}])
def test_the_walls_alone_are_no_pattern(settings, solver):
    """For particles, `analyze` calls random points a pattern far less often than once in 100."""
    case = small_case(settings | {"solver": solver, "initial.noise": 0, "domain.density": 2e4})
    frame = ts.Simulation(case).frame()
    analysis = ts.analyze(frame)
    assert (analysis.pattern, analysis.spacing) == ("homogeneous", None)
    _, g = ts.pair_correlation(frame, r_max=0.2, bins=5)
    np.testing.assert_allclose(g, 1, atol=0.03 if solver == "particles" else 1e-9)


def test_a_cluster_continues_across_the_joined_ends_of_a_channel():
    blob = np.random.default_rng(0).normal((0.0, 0.25), 0.012, (400, 2)) % (0.7, 0.5)
    clusters = ts.find_clusters(ts.Simulation(small_case({"domain.walls": [False, True]}), start=blob).frame())
    assert (len(clusters), clusters.is_cut[0]) == (1, False)
    assert clusters.radii[0] == pytest.approx(0.017, rel=0.1)


def test_pictures_and_exports_show_the_arena(arena_runs, solver, command, tmp_path):
    folder = shutil.copytree(arena_runs[solver], tmp_path / "run")
    axes = ts.plot(folder, "density").axes[0]
    image = axes.images[0]
    np.testing.assert_allclose(image.get_extent(), [30, 30.6, -20, -19.4], atol=0.01)
    assert np.isnan(image.get_array().filled(np.nan)).mean() == pytest.approx(1 - SHAPE.area / 0.36, abs=0.04)
    assert "with walls" in command("info", folder).stdout
    command("plot", folder, "--what", "overview")
    command("analyze", folder, "--csv", "tables")
    command("export", folder, "--format", "csv", "--format", "ovito", "--format", "paraview")
    table = np.genfromtxt(folder / "export/csv/frame-000002.csv", delimiter=",", names=True)
    assert shapely.contains_xy(SHAPE, table["x"], table["y"]).all()
    frame = ts.open_run(folder)[-1]
    with h5py.File(folder / "trajectory.h5") as file:
        if solver == "particles":
            np.testing.assert_array_equal(table["rho_s"], frame.rho_s)
            np.testing.assert_array_equal(file["particles/trajectory/rho_l/value"][-1], frame.rho_l)
            assert file["particles/trajectory/box"].attrs["boundary"].tolist() == [b"none"] * 3
            assert "BOX BOUNDS ff ff ff\n30.0 30.6" in (folder / "export/particles.dump").read_text()
        else:
            assert table["density"].sum() == pytest.approx(frame.density.sum())
            assert file["fields/x"][0] == pytest.approx(30 + 0.3 / 130)
            assert 'Origin="30 -20 0"' in (folder / "export/vtk/frame-000002.vti").read_text()


def test_a_sweep_varies_the_arena_and_the_kernel(command, tmp_path):
    write_geojson(tmp_path / "dish.geojson", shapely.from_wkt(arena()))
    axes = '[sweep]\ndomain.region = ["dish.geojson", [0, 0.4, 0, 0.3]]\nmodel.kernel = ["top-hat", "cone"]'
    (tmp_path / "grid.toml").write_text(to_toml(small_case()) + axes)
    assert "4 finished" in command("sweep", "grid.toml", "--out", "all").stdout
    cases = [ts.open_run(path.parent).case for path in (tmp_path / "all").glob("*/run.json")]
    expected = {(count, kernel) for count in (round(2000 * SHAPE.area), 240) for kernel in ("top-hat", "cone")}
    assert {(case.population, case.model.kernel) for case in cases} == expected


def test_compare_simulates_the_arena_and_not_a_periodic_box(solver):
    """Organisms gather at the wall, which a periodic box cannot imitate.

    A true case is rejected once in 20, so two rejections of three are a false alarm with a chance of 0.7%.
    """
    model = {"model.a": -1.2, "model.b": 0.0, "model.c": 7e-4}
    settings = model | {"solver": solver, "time.end": 20.0, "time.dt": 0.2, "output.every": None}
    dish = shapely.Point(5, 5).buffer(0.25, quad_segs=6)
    case = small_case(settings | {"domain.region": dish, "domain.density": 3000})
    verdicts = []
    for seed in (1, 2, 3):
        survey = final_frame(ts.load_case(case, {"solver": "particles", "seed": seed})).positions
        verdicts.append(ts.compare(survey, ts.load_case(case, {"seed": 6 + seed}), 19).verdict)
    assert verdicts.count("consistent") >= 2
    assert ts.compare(survey, small_case(settings), 19, region=dish).verdict == "rejected"
    half = dish & shapely.box(0, 0, 5, 10)
    part = ts.compare(survey[survey[:, 0] < 5], case, 1, region=half)
    assert shapely.intersects_xy(half.buffer(1e-9), *part.example.positions.T).all()
    with pytest.raises(ts.InputError, match="does not lie within the case's arena"):
        ts.compare(survey, case, 19, region=(4, 6, 4, 6))


def test_an_outline_that_may_be_in_degrees_is_refused_and_each_cure_works(tmp_path):
    shape = shapely.box(12.3, 55.6, 12.3001, 55.6001).difference(shapely.Point(12.3, 55.6).buffer(1e-5))
    (tmp_path / "plot.wkt").write_text(shape.wkt)
    settings = {"model.R_s": 1e-5, "model.R_l": 2e-5, "domain.N": 50, "domain.region": tmp_path / "plot.wkt"}
    with pytest.raises(ts.InputError, match=r'look like degrees.*domain.crs to "EPSG:4326".*"local"'):
        ts.load_case("spots", settings)
    for crs, area in (("EPSG:4326", 69.6), ("local", shape.area)):
        case = ts.load_case("spots", settings | {"domain.crs": crs})
        assert case.domain.volume == pytest.approx(area, rel=0.01)
        assert ts.load_case(case) == case


def test_data_on_the_earth_keep_their_true_place_in_the_arena(tmp_path, command):
    """Each outline in degrees is projected about its own centre, and a plot must not be moved to the arena's."""

    def degrees(metres):
        east, north = np.transpose(metres)
        count = np.ones(len(east))
        return np.transpose(
            GEOD.fwd(12.3 * count, 55.6 * count, np.degrees(np.arctan2(east, north)), np.hypot(east, north))[:2]
        )

    def save_plot(name, x):
        points = np.random.default_rng(0).uniform((x - 1, -1), (x + 1, 1), (30, 2))
        np.savetxt(tmp_path / f"{name}.csv", degrees(points), delimiter=",", header="lon,lat", comments="")
        write_geojson(
            tmp_path / f"{name}.geojson", shapely.transform(shapely.box(x - 1.1, -1.1, x + 1.1, 1.1), degrees)
        )
        return points, ts.load_frame(tmp_path / f"{name}.csv", region=tmp_path / f"{name}.geojson")

    write_geojson(tmp_path / "dish.geojson", shapely.transform(shapely.Point(0, 0).buffer(6), degrees))
    model = {"model.R_s": 0.5, "model.R_l": 1.0, "domain.density": 6, "time.end": 1, "time.dt": 0.5, "seed": 1}
    (tmp_path / "dish.toml").write_text(
        to_toml(ts.load_case("spots", model | {"domain.region": tmp_path / "dish.geojson"}))
    )
    case = ts.load_case(tmp_path / "dish.toml")
    points, east = save_plot("east", 4.2)
    from_file = {"initial.kind": "file", "initial.path": tmp_path / "east.csv"}
    np.testing.assert_allclose(ts.Simulation(case, start=east).frame().positions, points, atol=1e-5)
    np.testing.assert_allclose(ts.Simulation(ts.load_case(case, from_file)).frame().positions, points, atol=1e-5)
    assert (
        "30 points in a polygon of area 112.9" in command("compare", "east.csv", "dish.toml", "--simulations", 1).stdout
    )

    # Only the half of the dish that holds the plot is simulated here.
    half = ts.load_case(case, {"domain.region": shapely.box(2, -3, 6, 3), "domain.crs": case.domain.crs})
    assert 10 < len(ts.compare(east, half, 1).example.positions) < 60
    with pytest.raises(ts.InputError, match="does not lie within the case's arena"):
        ts.compare(save_plot("far", 500)[1], case, 1)
    unplaced = ts.load_case(case, {"domain.crs": None})
    for use in (
        lambda: ts.compare(east, unplaced, 1),
        lambda: ts.compare(tmp_path / "east.csv", unplaced, 1),
        lambda: ts.Simulation(unplaced, start=east),
        lambda: ts.Simulation(ts.load_case(unplaced, from_file)),
    ):
        with pytest.raises(ts.InputError, match="arena has no place on the Earth"):
            use()


@pytest.mark.quick
def test_a_box_and_a_region_replace_each_other():
    arena_case = ts.load_case("spots", {"domain.region": "0 1 -1 1.5"})
    assert arena_case.domain.region == (0, 1, -1, 1.5)
    assert ts.load_case(arena_case, {"domain.L": 2}).domain == ts.load_case("spots", {"domain.L": 2}).domain


def test_a_sweep_mixes_kernels_and_notices_an_edited_one(command, tmp_path):
    (tmp_path / "own.py").write_text("def f(s): return 2 - s")
    (tmp_path / "grid.toml").write_text(to_toml(small_case()) + '[sweep]\nmodel.kernel = ["cone", "own.py:f"]')
    assert "2 finished" in command("sweep", "grid.toml", "--out", "all").stdout
    (tmp_path / "own.py").write_text("def f(s): return 1.5 - s")
    assert "model.kernel" in command("sweep", "grid.toml", "--out", "all", expect=2).stderr
