"""Measures `fit` on tracks from the tests' plain simulation: its errors, coverage, false alarms and speed."""

import itertools

import numpy as np
from scipy.spatial import cKDTree

import twoscale_mpi as ts
from benchmarks.timing import Table, seconds
from tests.tracking import DT, TRUTH, simulate
from twoscale_mpi.inference.fitting.result import Fit

_REPLICATES = 100
# A scenario is a kind of edge and a distribution of the steps' lengths.
_SCENARIOS = list(itertools.product(("periodic", "open", "walls"), ("gaussian", "exponential")))


def _simulate_and_fit(seed: int, **options: object) -> Fit:
    rows, domain = simulate(seed, **options)
    return ts.fit(rows, kernel=options.get("kernel"), **domain)


def _fit_replicates(first_seed: int, replicates: int = _REPLICATES, **options: object) -> list[Fit]:
    """Returns the fits to independent sets of tracks, which take the scenarios in turn."""
    fits = []
    for replicate in range(replicates):
        edges, lengths = _SCENARIOS[replicate % len(_SCENARIOS)]
        fits.append(_simulate_and_fit(first_seed + replicate, edges=edges, lengths=lengths, **options))
    return fits


def _relative_errors(fit: Fit) -> list[str]:
    return [
        "none" if parameter.value is None else f"{parameter.value / TRUTH[name] - 1:+.2%}"
        for name, parameter in fit.parameters.items()
    ]


def _is_settled(fit: Fit, name: str) -> bool:
    return fit.parameters[name].value is not None


def _covers_truth(fit: Fit, name: str) -> bool:
    return _is_settled(fit, name) and fit.parameters[name].low <= TRUTH[name] <= fit.parameters[name].high


def errors() -> Table:
    yield "2,000 animals, 120 frames", *TRUTH
    for seed, (edges, lengths) in enumerate(_SCENARIOS):
        yield f"{edges}, {lengths}", *_relative_errors(_simulate_and_fit(seed, edges=edges, lengths=lengths))
    heavy_tailed = _simulate_and_fit(6, lengths="resting and wild")
    yield "periodic, 60% of the steps 0, Student's tails", *_relative_errors(heavy_tailed)

    rows, domain = simulate(7, edges="walls")
    side = domain["region"][1]
    noise = 0.1 * np.sqrt(2 * TRUTH["D0"] * DT)
    pixel = 2 * noise
    noisy = np.clip(rows[:, 2:] + np.random.default_rng(7).normal(0, noise, (len(rows), 2)), 0, side)
    rounded = np.floor(rows[:, 2:] / pixel) * pixel
    for name, positions in (("noise of 0.1 of a free step", noisy), ("pixels of 0.2 of one", rounded)):
        yield f"walls, {name}", *_relative_errors(ts.fit(np.column_stack([rows[:, :2], positions]), **domain))


def kernels() -> Table:
    """Fits the cone to tracks that have it: as `errors` does, and then in many small sets for the intervals."""
    yield "the cone, 2,000 animals, 120 frames", *TRUTH, "fits best"
    for seed, (edges, lengths) in enumerate(_SCENARIOS):
        fit = _simulate_and_fit(seed, edges=edges, lengths=lengths, kernel="cone")
        yield f"{edges}, {lengths}", *_relative_errors(fit), next(iter(fit.kernel_evidence))
    fits = _fit_replicates(first_seed=500, replicates=30, count=500, frames=60, kernel="cone")
    cone_wins = sum(next(iter(fit.kernel_evidence), None) == "cone" for fit in fits)
    small_sets = f"of {len(fits)} sets of 500 animals in 60 frames"
    yield (
        f"{small_sets}, settled",
        *(str(sum(_is_settled(fit, name) for fit in fits)) for name in TRUTH),
        str(cone_wins),
    )
    yield "and covered", *(str(sum(_covers_truth(fit, name) for fit in fits)) for name in TRUTH), ""


def far_frames() -> Table:
    yield "1,000 animals, 40 frames", *TRUTH, "warned", "intervals that cover"
    for every in (3, 10, 50):
        fit = _simulate_and_fit(seed=every, count=1000, frames=40, every=every)
        warned = "yes" if fit.frames_too_far_apart else "no"
        settled = sum(_is_settled(fit, name) for name in TRUTH)
        covering = sum(_covers_truth(fit, name) for name in TRUTH)
        yield f"a frame every {every} steps", *_relative_errors(fit), warned, f"{covering} of {settled}"


def coverage() -> Table:
    """Counts the 95% intervals that cover the truth. A parameter that is not settled counts as a miss."""
    yield f"of {_REPLICATES} sets of 500 animals in 60 frames", *TRUTH
    fits = _fit_replicates(first_seed=100, count=500, frames=60)
    yield "settled", *(str(sum(_is_settled(fit, name) for fit in fits)) for name in TRUTH)
    yield "covered", *(str(sum(_covers_truth(fit, name) for fit in fits)) for name in TRUTH)


def false_alarms() -> Table:
    """Counts how often each number of scales is selected, when the truth has fewer than two."""
    yield f"of {_REPLICATES} sets of 300 animals in 40 frames", "no interaction", "one scale", "two scales"
    for name, changes in (("no interaction", {"b": 0, "c": 0}), ("one scale", {"a": 1.2, "b": 0.2, "c": 0})):
        fits = _fit_replicates(first_seed=300, count=300, frames=40, warm_up=20, **changes)
        yield name, *(str(sum(fit.scales == scale_count for fit in fits)) for scale_count in range(3))


def speed() -> Table:
    """Times `fit` against one pass of SciPy's k-d tree, which counts every animal's neighbours at the true radii."""
    yield "2,000 animals", "`fit`, seconds", "in passes of cKDTree"
    rows, domain = simulate(0, frames=3000)
    first_tenth = rows[: len(rows) // 10]

    def count_neighbours_once() -> None:
        for positions in np.split(first_tenth[:, 2:], 300):
            tree = cKDTree(positions, boxsize=domain["box"])
            for radius in (TRUTH["R_s"], TRUTH["R_l"]):
                tree.query_ball_point(positions, radius, return_length=True)

    short_fit = seconds(lambda: ts.fit(first_tenth, **domain), 3)
    tree_pass = seconds(count_neighbours_once, 2)
    long_fit = seconds(lambda: ts.fit(rows, **domain), 1)
    yield "300 frames", f"{short_fit:.1f}", f"{short_fit / tree_pass:.1f}"
    yield "3,000 frames", f"{long_fit:.1f}, {long_fit / short_fit:.1f} times that", f"{long_fit / tree_pass / 10:.1f}"
