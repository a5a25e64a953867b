"""How the particles' results depend on dt, and for jumps on the window. These time nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

import twoscale_mpi as ts
from benchmarks.timing import Table, simulation
from twoscale_mpi.numerics.arrays import Floats

_STEPS = (0.4, 0.1, 0.025, 0.00625)
_WINDOWS = (0.02, 0.1, 0.5)
_SEEDS_FOR_DT, _SEEDS_FOR_WINDOWS = range(1, 9), range(1, 17)


def _with_errors(means: Floats, errors: Floats, digits: Sequence[int]) -> list[str]:
    return [f"{mean:.{n}f} ± {error:.{n}f}" for mean, error, n in zip(means, errors, digits, strict=True)]


def _mean_and_error(samples: Any) -> tuple[Floats, Floats]:
    return np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def _at_200(integrator: str, dt: float, seed: int) -> list[float]:
    running = simulation("spots", {"particles.integrator": integrator, "time.dt": dt, "seed": seed})
    start = running.frame()
    running.run()
    frame = running.frame()
    close = cKDTree(frame.positions, boxsize=1.0).query_ball_point(frame.positions, 0.01, return_length=True) - 1
    msd = ts.mean_squared_displacement([start, frame])[1][1]
    return [frame.n_short.mean(), close.mean(), np.median(np.log10(frame.mobility)), 1e3 * msd]


def in_dt() -> Table:
    """The limit is a least-squares fit: linear in dt for steps, and in its square root for jumps."""
    yield "`spots` at t = 200", "dt", "mean n_short", "neighbours within 0.01", "median log10 g", "1000 MSD"
    for integrator, power in (("steps", 1.0), ("jumps", 0.5)):
        found = []
        for dt in _STEPS:
            found.append(_mean_and_error([_at_200(integrator, dt, seed) for seed in _SEEDS_FOR_DT]))
            yield integrator, f"{dt:g}", *_with_errors(*found[-1], (1, 2, 2, 2))
        # The coarsest is left out, and the errors are pooled, since eight seeds give each only roughly.
        means, errors = np.array(found[1:]).transpose(1, 0, 2)
        weights = np.linalg.pinv(np.vander(np.power(_STEPS[1:], power), 2))[1]
        limit = weights @ means, np.linalg.norm(weights) * np.sqrt(np.mean(errors**2, axis=0))
        yield integrator, "**0**", *_with_errors(*limit, (1, 2, 2, 2))


def _through_1e9(settings: dict[str, Any], seed: int) -> list[float]:
    running = simulation("spots", {"particles.integrator": "jumps", "seed": seed, "time.end": 1e9} | settings)
    start, frames = running.frame(), {}
    for time in np.logspace(2, 9, 71).round():  # as states are saved, and not as they are looked at
        running.run(time)
        frames[time] = running.frame()
    early = np.mean([time * frame.mobility.mean() for time, frame in frames.items() if time <= 1e3])
    free = sum(int((frame.mobility > 0.1).sum()) for time, frame in frames.items() if time >= 1e6)
    counts = [frames[time].n_short.mean() for time in (1e2, 1e4, 1e9)]
    msd = ts.mean_squared_displacement([start, frames[1e9]])[1][1]
    return [*counts, np.median(np.log10(frames[1e9].mobility)), 1e3 * msd, early, free]


def _window_table(settings_by_label: dict[str, dict[str, Any]]) -> Table:
    names = "mean n_short, t = 100", "1e4", "1e9", "median log10 g, 1e9", "1000 MSD, 1e9", "t mean g, 100 to 1000"
    yield "window", *names, "g > 0.1 in 31 states from 1e6 on"
    for label, settings in settings_by_label.items():
        found = _mean_and_error([_through_1e9(settings, seed) for seed in _SEEDS_FOR_WINDOWS])
        yield label, *_with_errors(*found, (1, 1, 1, 2, 2, 2, 1))


def in_the_window() -> Table:
    with_strips = {f"{window}": {"particles.window": window} for window in _WINDOWS}
    return _window_table({"none: one strip": {"particles.strips": 1}} | with_strips)


def in_the_window_with_bands() -> Table:
    """The blocks have the default size of a large box. Compare with the first row of `in_the_window`."""
    cuts = {"particles.strips": 4, "particles.bands": 2}
    return _window_table({f"{window}, with bands": cuts | {"particles.window": window} for window in _WINDOWS})
