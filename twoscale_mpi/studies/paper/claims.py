"""Each number and claim of the paper, beside what the runs give. Verdicts are computed, not written in."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from twoscale_mpi.analysis.report import analyze
from twoscale_mpi.case.loading import load_case
from twoscale_mpi.case.physics import linear_theory
from twoscale_mpi.storage.reader import choose_frame
from twoscale_mpi.studies.paper import long_times
from twoscale_mpi.studies.paper.runs import PATTERNS, RING_FIGURE_TIME, RING_FLOOR, RINGS, SOLVERS, Runs

_PAPERS_K = {
    ("spots", "particles"): 50.24,
    ("spots", "continuum"): 49.52,
    ("labyrinth", "particles"): 56.52,
    ("labyrinth", "continuum"): 51.31,
}
_PAPERS_SPACING = {"spots": (0.125, 0.126), "labyrinth": (0.105, 0.115)}
_ORDERED = 0.7  # local order from which the spots count as a lattice


class Claim(NamedTuple):
    subject: str
    paper: str
    ours: str
    agrees: bool
    remark: str = ""


def all_claims(runs: Runs) -> list[Claim]:
    return [claim for part in (_patterns, _wavenumbers, _theory, _rings, _ordering) for claim in part(runs)]


def _spread(values: Sequence[float], digits: int) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"


def _patterns(runs: Runs) -> Iterator[Claim]:
    label = analyze(runs.open("homogeneous", "particles")).summary()["pattern"]
    yield Claim("Pattern of the homogeneous case, particles", "homogeneous", label, label == "homogeneous")
    for solver in SOLVERS:
        for preset in PATTERNS:
            labels = [one.summary()["pattern"] for one in runs.analyses(preset, solver)]
            ours = f"{preset} for {labels.count(preset)} of {len(labels)} seeds"
            yield Claim(f"Pattern of the {preset} case, {solver}", preset, ours, set(labels) == {preset})
        hollow = [one.summary()["hollowness"] or 0.0 for one in runs.analyses("spots", solver)]
        remark = "0 is a filled disc, and 1 an empty centre."
        yield Claim(
            f"Spots are rings, {solver}",
            "almost empty inside",
            f"hollowness {_spread(hollow, 2)}",
            min(hollow) > 0.5,
            remark,
        )


def _wavenumbers(runs: Runs) -> Iterator[Claim]:
    for (preset, solver), quoted in _PAPERS_K.items():
        peaks = [one.structure.peak() for one in runs.analyses(preset, solver)]
        k, spacings = [peak.k for peak in peaks], [peak.spacing for peak in peaks]
        doubt = math.hypot(np.std(k, ddof=1), np.mean([peak.uncertainty for peak in peaks]))
        shells = ", ".join(str(peak.shell) for peak in peaks)
        remark = f"Strongest shells {shells}; spread and the box's resolution give ± {doubt:.1f}."
        if solver == "particles":
            remark += (
                f" The paper's figure is shell {round(quoted / 6.28)} times 6.28, so it is good to about one shell."
            )
        yield Claim(
            f"k_c, {preset}, {solver}",
            f"{quoted}",
            _spread(k, 1),
            bool(abs(np.mean(k) - quoted) <= 2 * doubt),
            remark,
        )
        low, high = _PAPERS_SPACING[preset]
        slack = 2 * doubt / np.mean(k) * np.mean(spacings)
        said = "0.125 to 0.126" if preset == "spots" else "about 0.11"
        yield Claim(
            f"Spacing, {preset}, {solver}",
            said,
            _spread(spacings, 3),
            bool(low - slack <= np.mean(spacings) <= high + slack),
        )


def _theory(_: Runs) -> Iterator[Claim]:
    spots, labyrinth = (linear_theory(load_case(preset)) for preset in PATTERNS)
    yield Claim(
        "Instability of the spots, and of the labyrinth",
        "A, B",
        f"{spots.type}, {labyrinth.type}",
        (spots.type, labyrinth.type) == ("A", "B"),
    )
    yield Claim(
        "Fastest-growing k, spots",
        "about 49.52",
        f"{spots.peaks[0].k:.2f}",
        abs(spots.peaks[0].k / 49.52 - 1) < 0.01,
    )
    first, fastest = labyrinth.peaks[0], max(labyrinth.peaks, key=lambda peak: peak.growth)
    remark = f"The paper names only {first.k:.2f}, the first peak of the growth rate."
    yield Claim("Fastest-growing k, labyrinth", "51.31 (as k_c)", f"{fastest.k:.2f}", fastest == first, remark)
    as_printed = labyrinth.mobility + float(labyrinth.response.slope(labyrinth.drive)) * (labyrinth.c - labyrinth.b)
    printed = "B" if as_printed < 0 else "A"
    remark = "The printed formula lacks a factor rho0. With it, and a = 1, the line is (b - c) rho0 = 1/2."
    yield Claim(
        "The A/B formula, for the labyrinth",
        f"as printed, it gives {printed}",
        labyrinth.type,
        printed == labyrinth.type,
        remark,
    )
    cs = (0.0, 2e-4, 7e-4)
    onsets = [
        brentq(lambda b, c=c: dataclasses.replace(spots, b=b, c=c).instabilities()[0], 0, 1e-3, xtol=1e-10) for c in cs
    ]
    ours = "; ".join(f"b > {b:.2e} at c = {c:g}" for b, c in zip(onsets, cs, strict=True))
    yield Claim(
        "Onset of clusters",
        "b > c",
        ours,
        bool(np.allclose(onsets, cs, rtol=0.05, atol=0)),
        "The paper's rule is an approximation.",
    )


def _rings(runs: Runs) -> Iterator[Claim]:
    run = runs.ring("tanh")
    frame, model = run[choose_frame(run, time=RING_FIGURE_TIME)], run.case.model
    g, apart = (
        long_times.at_centre(frame.mobility),
        2 * abs(long_times.from_centre(frame)[frame.density.argmax()]),
    )
    yield Claim("1D ring: g at the centre, t = 6e5", "about 4e-6", f"{g:.2e}", abs(g / 4e-6 - 1) < 0.25)
    yield Claim(
        "1D ring: distance between the peaks",
        "close to R_s = 0.4",
        f"{apart:.2f}",
        bool(abs(apart / model.R_s - 1) < 0.25),
    )
    fills = {name: long_times.time_to_fill(runs.ring(name)) for name in RINGS}
    said = {
        name: f"filled at t = {time:.1e}" if time else f"not filled by t = {RINGS[name][1]:.0e}"
        for name, time in fills.items()
    }
    lifetime = model.R_s**2 / (model.D0 * g)
    remark = f"The paper's own g gives 4e8. The ring is in fact {said['tanh']}."
    yield Claim("1D ring: lifetime R_s^2 / D", "4e5", f"{lifetime:.1e}", 0.3 < lifetime / 4e5 < 3, remark)
    remark = f"Filled means that the centre has {long_times.FILLED:.0%} of the greatest density."
    yield Claim("Rings fill in with tanh", "at very long times", said["tanh"], fills["tanh"] is not None, remark)
    is_sooner = (fills["g_min"] or math.inf) < (fills["tanh"] or math.inf)
    yield Claim(f"Rings fill in with g_min = {RING_FLOOR:g}", "sooner", said["g_min"], is_sooner)
    ramp = runs.ring("ramp")
    change = (
        np.abs(ramp[-1].density - ramp[choose_frame(ramp, time=RING_FIGURE_TIME)].density).max()
        / ramp[-1].density.max()
    )
    remark = f"From t = 6e5 on, no density changes by more than {change:.0e} of the peak."
    yield Claim("Rings fill in with ramp", "never", said["ramp"], fills["ramp"] is None, remark)


def _ordering(runs: Runs) -> Iterator[Claim]:
    for solver in SOLVERS:
        found = long_times.ordering([runs.open("spots", solver, seed) for seed in runs.mode.seeds])
        decades = [n for n, time in enumerate(found.times) if math.log10(time).is_integer() or time == found.times[-1]]
        ours = "; ".join(f"{_spread(found.local[:, n].tolist(), 2)} at t = {found.times[n]:g}" for n in decades)
        is_ordered = bool(found.local[:, -1].mean() >= _ORDERED)
        remark = (
            f"Local order is 0.37 for random points and 1 for a lattice; "
            f"{_ORDERED} is {'' if is_ordered else 'not '}reached "
            f"in these runs. Overall order ends at {_spread(found.overall[:, -1].tolist(), 2)}."
        )
        yield Claim(f"Spots form a hexagonal lattice, {solver}", "at long times", ours, is_ordered, remark)
