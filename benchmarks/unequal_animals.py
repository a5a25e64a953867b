"""Measures `fit` on animals whose mobility has other causes than their neighbours."""

import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import twoscale_mpi as ts
from benchmarks.timing import Table, simulation
from tests.unequal_tracks import DOMAIN, NULL_KINDS, TRUTH, confounded_tracks, null_tracks, shifted
from twoscale_mpi.inference.fitting.result import Fit
from twoscale_mpi.io.inputs.choice import NO_CHOICE
from twoscale_mpi.io.inputs.tracks import read_tracks

_SETS = 100
_FRAMES_BY_COUNT = {10: 500, 20: 300, 150: 60}
_POWER_SETS = 10
_POWER_COUNTS = (20, 50, 150, 400)
_POWER_FRAMES = (30, 100, 400)
_SHIFTED_COPIES = 20
# These are the public data sets, as their authors saved them, with the arguments that `fit` needs for each.
_REAL_DATA = {
    "ants": {"region": (-0.5, 35.5, -0.5, 32), "walls": True, "resample": 2.0},
    "termite_video_tracked.csv": {"region": (455, 1425, 60, 1020), "walls": True},
    "spatsoc_caribou.csv": {"region": (690_000, 720_000, 5_487_000, 5_518_000)},
}


def _on_all_cores(function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> list[Any]:
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, *zip(*arguments, strict=True)))


def _scales_of_null(kind: str, seed: int, count: int) -> int:
    return ts.fit(null_tracks(kind, seed, count, _FRAMES_BY_COUNT[count]), **DOMAIN).scales


def false_alarms() -> Table:
    yield f"sets of {_SETS} with a scale", *(f"{n} animals, {frames} frames" for n, frames in _FRAMES_BY_COUNT.items())
    for kind in NULL_KINDS:
        arguments = [(kind, seed, count) for count in _FRAMES_BY_COUNT for seed in range(_SETS)]
        scales = np.reshape(_on_all_cores(_scales_of_null, arguments), (-1, _SETS))
        yield kind, *map(str, np.count_nonzero(scales, axis=1))


def _errors_and_coverage(seed: int) -> list[tuple[float, bool]]:
    rows, truth = confounded_tracks(seed)
    return [
        (np.inf, False)
        if found.value is None
        else (found.value / truth[name] - 1, found.low <= truth[name] <= found.high)
        for name, found in ts.fit(rows, **DOMAIN).parameters.items()
    ]


def confounded() -> Table:
    """A parameter that is not settled has an infinite error, and is not covered."""
    yield f"of {_SETS} sets of 400 animals in 200 frames", *TRUTH
    errors, covered = np.transpose(_on_all_cores(_errors_and_coverage, zip(range(_SETS))), (2, 1, 0))
    yield "median error", *(f"{error:+.1%}" for error in np.median(errors, axis=1))
    yield "largest error", *(f"{error:.1%}" for error in np.abs(errors).max(axis=1))
    yield "errors within 12%", *map(str, (np.abs(errors) <= 0.12).sum(axis=1))
    yield "intervals that cover", *(f"{count:.0f}" for count in covered.sum(axis=1))


def _scales_found(count: int, frames: int, seed: int) -> int:
    return ts.fit(confounded_tracks(seed, count, frames)[0], **DOMAIN).scales


def power() -> Table:
    yield f"of {_POWER_SETS} sets: at least one scale; both", *(f"{frames} frames" for frames in _POWER_FRAMES)
    for count in _POWER_COUNTS:
        arguments = itertools.product([count], _POWER_FRAMES, range(_POWER_SETS))
        scales = np.reshape(_on_all_cores(_scales_found, arguments), (-1, _POWER_SETS))
        yield f"{count} animals", *(f"{np.sum(row >= 1)}; {np.sum(row == 2)}" for row in scales)


def formed_pattern() -> Table:
    """Fits 30 steps of `spots`, once its pattern has formed."""
    yield "`spots`, 10,000 particles in 31 frames", "scales", "pooled", *TRUTH
    for start in (200, 2000):
        running = simulation("spots", {"time.end": start + 3})
        running.run(start)
        positions = [running.frame().positions]
        for step in range(1, 31):
            running.run(start + step / 10)
            positions.append(running.frame().positions)
        frames, ids = np.indices(np.shape(positions)[:2])
        fit = ts.fit(np.dstack([ids, frames / 10, positions]).reshape(-1, 4), 1.0)
        errors = [
            "not settled" if found.value is None else f"{found.value / getattr(running.case.model, name) - 1:+.2%}"
            for name, found in fit.parameters.items()
        ]
        yield f"from t = {start}", str(fit.scales), "yes" if fit.is_pooled else "no", *errors


def _fit_real(name: str, seed: int | None) -> Fit:
    path = Path(os.environ["TWOSCALE_REAL_TRACKS"], name)
    arguments = dict(_REAL_DATA[name])
    if seed is None:
        return ts.fit(path, **arguments)
    tracks = read_tracks(path, None, arguments["region"], False, NO_CHOICE, arguments.pop("resample", None))
    table = pd.DataFrame({"id": tracks.animals, "frame": tracks.frames, "t": tracks.times})
    table[["x", "y"]] = tracks.places
    return ts.fit(shifted(table.dropna(), seed), **arguments)


def real_tracks() -> Table:
    """Needs $TWOSCALE_REAL_TRACKS, a folder with the three data sets that docs/methods/validation.md names."""
    yield "data", "scales", "evidence", f"of {_SHIFTED_COPIES} shifted copies, those with a scale"
    for name in _REAL_DATA:
        real, *copies = _on_all_cores(_fit_real, itertools.product([name], [None, *range(_SHIFTED_COPIES)]))
        yield name, str(real.scales), f"{real.evidence['one_scale']:.1f}", str(sum(fit.scales > 0 for fit in copies))
