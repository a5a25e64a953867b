"""Surveys as they come from the field: the rates of verdicts, other programs' files, many holes, and large tables."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import twoscale_mpi as ts
from benchmarks.releases import ROOT, package_at
from benchmarks.timing import Table, simulation
from benchmarks.whole_jobs import in_a_job
from twoscale_mpi.numerics.arrays import Floats

_SIDE = 20.0
_PLOT = (0, _SIDE, 0, _SIDE)
_DRAWS = 200
_SPOT_DRAWS = 10
_MUSSELS = {"model.D0": 0.04, "model.b": 0.86, "model.c": 0.78, "model.R_s": 1.0, "model.R_l": 2.0}
_MUSSELS |= {"domain.L": 24.0, "domain.density": 5.0, "time.end": 30.0, "time.dt": 0.5}

Treatment = Callable[[Floats, np.random.Generator], ts.Frame]


def _in_degrees(points: Floats, _: np.random.Generator) -> ts.Frame:
    low, sides = np.array([7.1, 53.7]), np.array([0.0003, 0.00018])
    table = pd.DataFrame((low + points / _SIDE * sides).round(5), columns=["lon", "lat"])
    return ts.load_frame(table, region=np.column_stack([low, low + sides]).ravel(), R_s=1)


def _on_a_turned_grid(points: Floats, random: np.random.Generator) -> ts.Frame:
    angle = random.uniform(0, math.pi / 2)
    rotation = [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
    corners = shapely.get_coordinates(shapely.box(-0.01, -0.01, _SIDE + 0.01, _SIDE + 0.01))
    on_map, outline = (values @ rotation + (431_000, 5_412_000) for values in (np.rint(points), corners))
    return ts.load_frame(on_map.round(3), region=outline, R_s=1)


def _repeated(points: Floats, random: np.random.Generator) -> ts.Frame:
    return ts.load_frame(np.vstack([points, random.choice(points, len(points) // 10)]), region=_PLOT, R_s=1)


def _thinned(points: Floats, share_kept: Floats, random: np.random.Generator) -> ts.Frame:
    return ts.load_frame(points[random.random(len(points)) < share_kept], region=_PLOT, R_s=1)


def _on_a_gradient(points: Floats, random: np.random.Generator) -> ts.Frame:
    angle = random.uniform(0, 2 * math.pi)
    along = points @ (math.cos(angle), math.sin(angle))
    return _thinned(points, 0.1 + 0.9 * (along - along.min()) / np.ptp(along), random)


def _on_a_bump(points: Floats, random: np.random.Generator) -> ts.Frame:
    centre, width = random.uniform(6, 14, 2), random.uniform(2.5, 5)
    return _thinned(points, 0.1 + 0.9 * np.exp(-np.square(points - centre).sum(axis=1) / (2 * width**2)), random)


# Each has the number of random points to draw, which leaves about 400.
_TREATMENTS: dict[str, tuple[Treatment, int]] = {
    "rounded to five decimals of a degree": (_in_degrees, 400),
    "on a turned grid of 1 m": (_on_a_turned_grid, 400),
    "10% repeated": (_repeated, 400),
    "rounded in degrees, and 10% repeated": (
        lambda points, random: _in_degrees(_repeated(points, random).positions, random),
        400,
    ),
    "on a gradient": (_on_a_gradient, 730),
    "on a bump": (_on_a_bump, 1400),
}


def _count_verdicts(name: str) -> tuple[str, ...]:
    treat, count = _TREATMENTS[name]
    random = np.random.default_rng(0)
    found = [ts.analyze(treat(random.random((count, 2)) * _SIDE, random)).summary() for _ in range(_DRAWS)]
    spots_found = 0
    for seed in range(_SPOT_DRAWS):
        running = simulation("spots", _MUSSELS | {"seed": seed})
        running.run()
        positions = running.frame().positions
        spots_found += ts.analyze(treat(positions[(positions < _SIDE).all(axis=1)], random)).pattern == "spots"
    return (
        name,
        str(sum(summary["arrangement"] != "random" for summary in found)),
        str(sum(summary["trend"] is not None for summary in found)),
        str(sum(summary["pattern"] in ("spots", "labyrinth") for summary in found)),
        f"{spots_found} of {_SPOT_DRAWS}",
    )


def verdicts() -> Table:
    yield (
        f"{_DRAWS} draws of random points",
        "not `random`",
        "with a trend",
        "`spots` or `labyrinth`",
        "true spots found",
    )
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        yield from pool.map(_count_verdicts, _TREATMENTS)


_KINHOM = """
suppressMessages(library(spatstat))
for (name in c("redwood", "urkiola", "demopat")) {
  X <- unmark(get(name)); W <- Window(X); rings <- as.polygonal(W)$bdry
  lambda <- 0.3 + (X$x - W$xrange[1]) / diff(W$xrange)
  write.csv(data.frame(x = X$x, y = X$y, lambda = lambda), paste0(name, ".csv"))
  vertices <- lapply(seq_along(rings), function(k) data.frame(x = rings[[k]]$x, y = rings[[k]]$y, ring = k))
  write.csv(do.call(rbind, vertices), paste0(name, "-outline.csv"))
  r <- seq(0, min(diff(W$xrange), diff(W$yrange)) / 4 * 0.999937, length.out = 513)
  K <- Kinhom(X, lambda, r = r, correction = c("isotropic", "translate"))
  write.csv(as.data.frame(K)[c(65, 129, 257, 513), ], paste0(name, "-K.csv"))
}
"""


def against_kinhom() -> Table:
    """Needs R with spatstat. In a polygon, spatstat takes its translation weights from pixels."""
    yield "largest relative difference from `Kinhom`", "isotropic", "translation"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", "-e", _KINHOM], cwd=folder, capture_output=True, check=True, timeout=150)
        for name in ("redwood", "urkiola", "demopat"):
            frame = ts.load_frame(f"{folder}/{name}.csv", region=f"{folder}/{name}-outline.csv")
            intensity, theirs = pd.read_csv(f"{folder}/{name}.csv")["lambda"], pd.read_csv(f"{folder}/{name}-K.csv")
            differences = [
                np.abs(ts.ripley_k(frame, theirs["r"], correction, intensity=intensity) / theirs[column] - 1).max()
                for correction, column in (("isotropic", "iso"), ("translation", "trans"))
            ]
            yield f"`{name}`", *(f"{difference:.0e}" for difference in differences)


_R_WRITERS = """
table <- read.csv("source.csv")
write.csv(table, "r.csv"); write.csv2(table, "r-semicolons.csv")
write.table(table, "r.txt"); write.table(table, "r-tabs.txt", sep = "\\t", na = "")
"""
_OGR = ["ogr2ogr", "-oo", "X_POSSIBLE_NAMES=x", "-oo", "Y_POSSIBLE_NAMES=y", "-oo", "KEEP_GEOM_COLUMNS=NO"]
_OFFICE = ["soffice", "--headless", "-env:UserInstallation=file://{folder}/profile", "--convert-to"]
_WRITERS = {
    "R": [["Rscript", "-e", _R_WRITERS]],
    "LibreOffice": [
        [*_OFFICE, "xlsx", "--outdir", "office", "source.csv"],
        [*_OFFICE, "csv", "--outdir", "office", "office/source.xlsx"],
    ],
    "GDAL": [
        *([*_OGR, "-a_srs", "EPSG:32632", f"gdal.{suffix}", "source.csv"] for suffix in ("shp", "gpkg", "geojson")),
        ["ogr2ogr", "-f", "KML", "gdal.kml", "gdal.gpkg"],
        ["ogr2ogr", "-t_srs", "EPSG:3857", "gdal-mercator.gpkg", "gdal.gpkg"],
        ["ogr2ogr", "-lco", "GEOMETRY=AS_WKT", "gdal-wkt.csv", "gdal.gpkg"],
        ["ogr2ogr", "-lco", "GEOMETRY=AS_XY", "gdal-xy.csv", "gdal.gpkg"],
    ],
}


def writers() -> Table:
    """Needs R, LibreOffice and GDAL. Files in another coordinate system are compared by their true distances."""
    from scipy.spatial.distance import pdist

    yield "written by", "file", "points", "largest difference, m"
    points = (np.random.default_rng(0).random((200, 2)) * 100 + (500_000, 6_000_000)).round(3)
    source = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "note": 'a "big", old; tree', "dbh": np.nan})
    region = f"SRID=32632;{shapely.box(499_999, 5_999_999, 500_101, 6_000_101).wkt}"
    with tempfile.TemporaryDirectory() as folder:
        source.to_csv(f"{folder}/source.csv", index=False)
        seen = set(Path(folder).iterdir())
        source.to_csv(f"{folder}/pandas.csv")
        source.to_excel(f"{folder}/pandas.xlsx")
        for program, commands in ({"pandas": []} | _WRITERS).items():
            for command in commands:
                words = [word.replace("{folder}", folder) for word in command]
                subprocess.run(words, cwd=folder, capture_output=True, check=True, timeout=150)
            files = {*Path(folder).glob("*.*"), *Path(folder).glob("office/*")} - seen
            seen |= files
            for path in sorted(path for path in files if path.suffix not in (".dbf", ".prj", ".shx")):
                positions = ts.load_frame(path, region=region).positions
                is_projected = np.abs(positions).max() < 1000
                # On its central meridian, UTM shrinks lengths by this factor.
                errors = pdist(positions) - pdist(points) / 0.9996 if is_projected else positions - points
                yield program, path.name, str(len(positions)), f"{np.abs(errors).max():.0e}"


def many_holes() -> Table:
    yield "5,000 points in an outline with 10,000 holes", "seconds", "peak MB"
    corners = np.indices((100, 100)).reshape(2, -1).T + np.random.default_rng(0).uniform(0.1, 0.5, (10_000, 2))
    holes = shapely.box(*corners.T, *(corners + 0.4).T)
    shape = shapely.Polygon(shapely.box(0, 0, 100, 100).exterior, shapely.get_exterior_ring(holes).tolist())
    points = np.random.default_rng(1).random((7000, 2)) * 100
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "outline.geojson").write_text(shapely.to_geojson(shape))
        np.savetxt(f"{folder}/points.csv", points[shapely.contains_xy(shape, points)][:5000], delimiter=",")
        survey = [f"{folder}/points.csv", "--region", f"{folder}/outline.geojson"]
        for name, words in {
            "`analyze`": ["analyze", *survey],
            "`analyze --csv`": ["analyze", *survey, "--csv", folder],
            "`plot`, with its envelopes": ["plot", *survey, "--out", f"{folder}/overview.png"],
        }.items():
            started = time.perf_counter()
            (peak,) = in_a_job(1, "peak", *words)
            yield name, f"{time.perf_counter() - started:.0f}", f"{peak / 1e6:.0f}"


_TIME_READING = """
import json, sys, time, twoscale_mpi as ts
load_frame = ts.load_frame
began = time.perf_counter()
load_frame(sys.argv[1], **json.loads(sys.argv[2]))
print(time.perf_counter() - began)
"""


def reading() -> Table:
    """Each time is that of a new process, so it includes importing pandas. The commit is $TWOSCALE_BASELINE."""
    commit = os.environ.get("TWOSCALE_BASELINE", "7cf9f8e")
    yield "seconds for 1e6 rows, the fastest of 2", commit, "now"
    table = pd.DataFrame((np.random.default_rng(0).random((10**6, 2)) * 99).round(4), columns=["x", "y"])
    with package_at(commit) as then, tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/plain.csv", index=False)
        table.assign(species="Mytilus").to_csv(f"{folder}/text.csv")
        for name, file, space in (
            ("x and y, in a region", "plain.csv", {"region": (0, 100, 0, 100)}),
            ("x and y, in a box", "plain.csv", {"box": 100, "R_s": 5}),
            ("with a column of text, in a region", "text.csv", {"region": (0, 100, 0, 100)}),
        ):
            command = [sys.executable, "-c", _TIME_READING, f"{folder}/{file}", json.dumps(space)]
            times = [
                [
                    float(subprocess.run(command, cwd=tree, capture_output=True, check=True, timeout=300).stdout)
                    for tree in (then, ROOT)
                ]
                for _ in range(2)
            ]
            yield name, *(f"{seconds:.2f}" for seconds in np.min(times, axis=0))
