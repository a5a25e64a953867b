"""The five answers. Each has a fixed rule, which the report prints, and is "undecided" unless an interval meets it."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from twoscale_mpi.case.loading import load_case
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.studies.paper.runs import PATTERNS, SOLVERS
from twoscale_mpi.studies.questions.estimates import Estimate, over_seeds, power, slopes
from twoscale_mpi.studies.questions.measures import Measures
from twoscale_mpi.studies.questions.runs import FINER_GRID, FORMS, SHORTER_DT, TIGHTER_TOLERANCE

HOLLOW, FILLED, ORDERED = 0.5, 0.25, 0.7
_FEWEST_DECADES = 6
TYPES = {"spots": "A", "labyrinth": "B"}
_SAME_MASS, _SAME_SPACING, _OTHER_HOLLOWNESS = 0.2, 0.1, 0.1
_GAPS = {"log_mobility": "median log10 g", "hollowness": "hollowness", "spacing": "spacing"}


class Answer(NamedTuple):
    question: str
    verdict: str
    sentence: str
    rule: str
    table: list[tuple[str, ...]]  # its header first
    details: tuple[str, ...] = ()


def _verdict(yes: bool, no: bool) -> str:
    return "yes" if yes else "no" if no else "undecided"


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def filling(found: Measures) -> Answer:
    last = {key: over_seeds(found.by_floor("hollowness", *key)[:, -1]) for key in found.reach.on_floors}
    plain, end = [last[0.0, solver] for solver in SOLVERS], power(10.0 ** found.reach.last_decades["spots"])
    verdict = _verdict(all(one.is_below(FILLED) for one in plain), all(one.is_above(HOLLOW) for one in plain))
    sentence = {
        "yes": f"Yes: the rings have filled by t = {end}",
        "no": f"No: the rings are still hollow at t = {end}",
        "undecided": f"Undecided: at t = {end} the rings are neither clearly hollow nor clearly filled",
    }[verdict]
    if filled := [power(floor) for floor in found.reach.floors if last[floor, "continuum"].is_below(FILLED)]:
        sentence += f"; those of the continuum do fill with a floor of g_min = {_listed(filled)}"
    table: list[tuple[str, ...]] = [("g_min", "Solver", "Hollowness at t = 100", "At the end", "Which is at t =")]
    for (floor, solver), estimate in last.items():
        first, times = (
            over_seeds(found.by_floor("hollowness", floor, solver)[:, 0]),
            found.by_floor("time", floor, solver),
        )
        table.append((power(floor), solver, f"{first:.2f}", f"{estimate:.2f}", power(times[0, -1])))
    rule = (
        f"Hollowness is 0 for a filled disc and 1 for an empty centre. Hollow is above {HOLLOW}; filled is below "
        f"{FILLED}."
    )
    return Answer("Do the 2D rings fill in?", verdict, sentence + ".", rule, table)


def expected_gain(preset: str) -> float:
    """Organisms per cluster and decade, if a lone spot lives as long as 1 / g, with tanh's tail of exp(4u)."""
    model = load_case(preset).model
    return math.log(10) / 4 / ((model.b or 0) / ball_volume(model.R_s, 2) - (model.c or 0) / ball_volume(model.R_l, 2))


def first_decade(found: Measures, preset: str) -> int:
    """Of coarsening. Until then worms and stripes break up: it is the last with about the most clusters."""
    decades = np.rint(np.log10(found.of("time", "deep", preset, SOLVERS[0])[0]))
    mass = np.nan_to_num(
        np.mean([found.of("cluster_mass", "deep", preset, one) for one in SOLVERS], axis=(0, 1)), nan=np.inf
    )
    return int(
        min(decades[mass <= 1.03 * mass.min()][-1], found.reach.refined.get(preset, decades[-1]) - _FEWEST_DECADES)
    )


def late_masses(found: Measures, study: str, preset: str, solver: str) -> tuple[Floats, Floats]:
    """log10 t, and the mass per cluster as [seed, time], once coarsening has begun."""
    decades = np.log10(found.of("time", study, preset, solver)[0])
    late = decades > first_decade(found, preset) - 0.5
    return decades[late], found.of("cluster_mass", study, preset, solver)[:, late]


def _bends(decades: Floats, values: Floats) -> Floats:
    """The slope over the second half less that over the first, relative to the mean slope."""
    half = len(decades) // 2
    first, second = (slopes(decades[part], values[:, part]) for part in (slice(half + 1), slice(half, None)))
    return (second - first) / (slopes(decades, values).mean() or math.nan)


def _law(curves: list[tuple[Floats, Floats]]) -> tuple[str | None, Estimate, Estimate]:
    """Whichever is straight while the other is bent: the mass against log t, or its logarithm."""
    linear, logged = (
        over_seeds(np.concatenate([_bends(decades, scale(mass)) for decades, mass in curves]))
        for scale in (np.positive, np.log)
    )
    names = {(False, True): "the logarithm of time", (True, False): "a power of time"}
    return names.get((linear.is_beyond(0), logged.is_beyond(0))), linear, logged


def coarsening(found: Measures) -> Answer:
    curves = {key: late_masses(found, "deep", *key) for key in itertools.product(PATTERNS, SOLVERS)}
    gains = {key: slopes(*curve) for key, curve in curves.items()}
    estimates = [over_seeds(gain) for gain in gains.values()]
    verdict = _verdict(all(one.is_above(0) for one in estimates), all(one.is_within(0.1) for one in estimates))
    law, linear, logged = _law(list(curves.values()))
    sentence = {
        "yes": "Yes, in both types and both solvers: "
        + (f"the mass of a cluster grows as {law}." if law else "very slowly, by a law that these runs cannot name."),
        "no": "No: the number of clusters stays as it is, in both types and both solvers.",
        "undecided": "Undecided: the clusters do not grow beyond doubt in every case.",
    }[verdict]
    table: list[tuple[str, ...]] = [
        (
            "Type",
            "Solver",
            "From t =",
            "Organisms a cluster gains in a decade",
            "Expected from 1 / g",
            "As a power: spacing ~ t^",
        )
    ]
    for (preset, solver), (decades, mass) in curves.items():
        exponent = over_seeds(slopes(decades, np.log10(mass)) / 2)
        gain = f"{over_seeds(gains[preset, solver]):.1f}", f"{expected_gain(preset):.1f}"
        table.append((f"{TYPES[preset]}, {preset}", solver, power(10 ** decades[0]), *gain, f"{exponent:.4f}"))
    a, b = (
        np.concatenate([gains[preset, solver] for solver in SOLVERS]) / expected_gain(preset) for preset in PATTERNS
    )
    differ = "differ" if over_seeds(a - b).is_beyond(0) else "cannot be told apart"
    details = (
        f"The law: over all runs, the slope against log t changes by {linear:+.0%} from the first half of the decades "
        f"to the second for the mass, and by {logged:+.0%} for its logarithm.",
        f"Types A and B: their gains are {over_seeds(a):.2f} and {over_seeds(b):.2f} of what 1 / g gives for their "
        f"own b and c, and in those terms they {differ}.",
        *(_refinement(found, *key) for key in itertools.product(found.reach.refined, SOLVERS)),
    )
    rule = (
        "From the last decade with about the most clusters. A pattern coarsens if its gain is above 0. A law is "
        "named if its line is straight while the other's is bent. It survives a refinement if the clusters still "
        f"grow, and their mass differs by less than {_SAME_MASS:.0%}."
    )
    return Answer(
        "Do the patterns coarsen, by what law, and does the type matter?", verdict, sentence, rule, table, details
    )


def _refinement(found: Measures, preset: str, solver: str) -> str:
    decades, fine = late_masses(found, "refined", preset, solver)
    usual = late_masses(found, "deep", preset, solver)[1][:, : len(decades)]
    gain, shift = over_seeds(slopes(decades, fine)), over_seeds(fine.mean(axis=1) / usual.mean(axis=1) - 1)
    verdict = _verdict(gain.is_above(0) and shift.is_within(_SAME_MASS), shift.is_beyond(_SAME_MASS))
    how = {
        "continuum": f"a grid {FINER_GRID:g} times finer and 1/{TIGHTER_TOLERANCE:g} of the tolerance",
        "particles": f"1/{SHORTER_DT:g} of dt",
    }[solver]
    return (
        f"Type {TYPES[preset]}, {solver}, with {how}, to t = 1e{decades[-1]:.0f}: a gain of {gain:.1f} against "
        f"{over_seeds(slopes(decades, usual)):.1f}, and a mass that differs by {shift:+.0%}. Does it survive: "
        f"{verdict}."
    )


def lattice(found: Measures) -> Answer:
    table: list[tuple[str, ...]] = [("g_min", "Solver", "Run to t =", "Local order then", "A lattice?", "From t =")]
    verdicts: dict[str, dict[str, str]] = {solver: {} for solver in SOLVERS}
    for g_min, solver in found.reach.on_floors:
        times, order = found.by_floor("time", g_min, solver)[0], found.by_floor("hexagonal_order", g_min, solver)
        last, floor = over_seeds(order[:, -1]), power(g_min)
        verdict = verdicts[solver][floor] = _verdict(last.is_above(ORDERED), last.is_below(ORDERED))
        first = next((time for time, one in zip(times, order.T, strict=True) if over_seeds(one).is_above(ORDERED)), 0)
        table.append(
            (floor, solver, power(times[-1]), f"{last:.2f}", verdict, power(first) if verdict == "yes" else "")
        )
    floors = {solver: [floor for floor, one in verdicts[solver].items() if one == "yes"] for solver in SOLVERS}
    where = [f"in the {solver} with g_min = {_listed(floors[solver])}" for solver in SOLVERS[::-1] if floors[solver]]
    never = all(verdicts[solver]["0"] == "no" for solver in SOLVERS)
    verdict = _verdict(bool(where), all(one == "no" for each in verdicts.values() for one in each.values()))
    sentence = {
        "yes": f"It forms {', and '.join(where)}" + f"; without a floor, not by t = {table[1][2]}" * never + ".",
        "no": "It forms in none of these runs.",
        "undecided": "Undecided: no group of runs is a lattice beyond doubt.",
    }[verdict]
    rule = f"Local order is 0.36 for random points and 1 for a lattice. A lattice is above {ORDERED}."
    return Answer("When does a hexagonal lattice form?", verdict, sentence, rule, table)


def form_of_g(found: Measures) -> Answer:
    table: list[tuple[str, ...]] = [("g", "Solver", "Spacing", "Over tanh's", "Hollowness", "Less tanh's")]
    spacings, insides = [], []
    for form, solver in itertools.product(FORMS, SOLVERS):
        (spacing, usual), (hollow, usually) = (
            [found.of(name, "form", one, solver)[:, -1] for one in (form, "tanh")] for name in ("spacing", "hollowness")
        )
        shifts = "", ""
        if form != "tanh":
            spacings.append(over_seeds(spacing / usual - 1))
            insides.append(over_seeds(hollow - usually))
            shifts = f"{spacings[-1]:+.0%}", f"{insides[-1]:+.2f}"
        table.append((form, solver, f"{over_seeds(spacing):.3f}", shifts[0], f"{over_seeds(hollow):.2f}", shifts[1]))
    spacing_is = _verdict(
        all(one.is_within(_SAME_SPACING) for one in spacings), any(one.is_beyond(_SAME_SPACING) for one in spacings)
    )
    inside_is = _verdict(
        all(one.is_within(_OTHER_HOLLOWNESS) for one in insides),
        any(one.is_beyond(_OTHER_HOLLOWNESS) for one in insides),
    )
    verdict = _verdict(spacing_is == inside_is == "yes", "no" in (spacing_is, inside_is))
    words = {"yes": "is the same", "no": "depends on it", "undecided": "is not settled"}
    sentence = f"{verdict.capitalize()}: the spacing {words[spacing_is]}, and the inside of a spot {words[inside_is]}."
    rule = (
        f"At t = 1e{found.reach.forms_decade}, with three g that have about one value and slope at the uniform state, "
        f"and tails that fall as exp(4u), to 0, and as 1 / u^2. The same is within {_SAME_SPACING:.0%} for the "
        f"spacing, and {_OTHER_HOLLOWNESS} for the hollowness."
    )
    return Answer("Is the pattern independent of the form of g?", verdict, sentence, rule, table)


def gaps(found: Measures, name: str) -> Floats:
    """The particles' values less the continuum's mean, as [density, seed]."""
    crowded = [found.of(name, "crowding", crowding, "particles")[:, -1] for crowding in found.reach.crowdings]
    return np.array(crowded) - found.of(name, "crowding", 1, "continuum")[:, -1]


def fluctuations(found: Measures) -> Answer:
    crowdings, all_gaps = found.reach.crowdings, {name: gaps(found, name) for name in _GAPS}
    table: list[tuple[str, ...]] = [("Particles less continuum", *(f"At {n} times the density" for n in crowdings))]
    table += [(label, *(f"{over_seeds(gap):+.3f}" for gap in all_gaps[name])) for name, label in _GAPS.items()]
    apart = {name: gap * np.sign(gap[0].mean()) for name, gap in all_gaps.items() if over_seeds(gap[0]).is_beyond(0)}
    closing = [over_seeds(gap[0] / 2 - gap[-1]) for gap in apart.values()]
    grows = any(over_seeds(gap[-1] - gap[0]).is_above(0) for gap in apart.values())
    verdict = _verdict(bool(closing) and all(one.is_above(0) for one in closing), grows)
    names = _listed(_GAPS[name] for name in apart) if apart else ""
    sentence = {
        "yes": f"Yes: they differ in {names}, but by less than half as much at {crowdings[-1]} times the density.",
        "no": f"No: they differ in {names}, and a gap widens with the density.",
        "undecided": "Undecided: "
        + (f"they differ in {names}, and no halving of that is beyond doubt." if apart else "no gap shows."),
    }[verdict]
    rule = (
        f"The spots at t = {found.reach.crowded_time:g}, with b and c divided by the factor on the density, so that "
        "the continuum stays the same. Each gap that is beyond doubt at the paper's density must fall to less than "
        "half."
    )
    return Answer("Do the particles approach the continuum as the density grows?", verdict, sentence, rule, table)


ANSWERS: tuple[Callable[[Measures], Answer], ...] = (filling, coarsening, lattice, form_of_g, fluctuations)
