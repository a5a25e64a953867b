"""A picture for each answer. Lines are means over the seeds, and bands or bars their 95% intervals."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.plots.canvas import BLUE, GREEN, ORANGE, PINK, RED, panels
from twoscale_mpi.plots.states import View, draw_state
from twoscale_mpi.studies.paper.runs import PATTERNS, SOLVERS
from twoscale_mpi.studies.questions import answers
from twoscale_mpi.studies.questions.estimates import over_seeds, power
from twoscale_mpi.studies.questions.measures import Measures
from twoscale_mpi.studies.questions.runs import FORMS

_DASHES = {"continuum": "-", "particles": "--"}
_SIZE = (5.6, 4.4)


def _band(axes: Axes, x: Floats, values: Floats, colour: str, style: str, label: str) -> None:
    mean, margin = np.transpose([over_seeds(column) for column in values.T])
    axes.plot(x, mean, style, color=colour, label=label)
    axes.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.13, linewidth=0)


def _state(axes: Axes, found: Measures, title: str, *group: Any) -> None:
    draw_state(axes, View(frame := found.last_frame(*group)))
    axes.set_title(f"{title}, t = {power(frame.time)}")


def _by_floor(found: Measures, name: str, label: str, limit: float) -> tuple[Figure, Axes]:
    figure, (axes, state) = panels(1, 2, _SIZE)
    colours = dict(zip((0.0, *found.reach.floors), (BLUE, GREEN, RED, PINK), strict=False))
    for floor, solver in found.reach.on_floors:
        times, values = found.by_floor("time", floor, solver)[0], found.by_floor(name, floor, solver)
        _band(axes, times, values, colours[floor], _DASHES[solver], f"g_min = {power(floor)}, {solver}")
    axes.axhline(limit, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="time t", ylabel=label, ylim=(0, 1.02))
    axes.legend(frameon=False, fontsize="small", loc="lower right")
    return figure, state


def filling(found: Measures) -> Figure:
    figure, state = _by_floor(found, "hollowness", "hollowness (0 filled, 1 empty)", answers.HOLLOW)
    _state(state, found, "continuum, g_min = 0", "deep", "spots", "continuum")
    return figure


def coarsening(found: Measures) -> Figure:
    figure, all_axes = panels(1, 2, _SIZE)
    for axes, preset in zip(all_axes, PATTERNS, strict=True):
        studies = ["deep", "refined"] if preset in found.reach.refined else ["deep"]
        for study, (solver, colour) in itertools.product(studies, zip(SOLVERS, (ORANGE, BLUE), strict=True)):
            decades, mass = (
                np.log10(found.of("time", study, preset, solver)[0]),
                found.of("cluster_mass", study, preset, solver),
            )
            _band(axes, decades, mass, colour, *(("-", solver) if study == "deep" else (":", f"{solver}, refined")))
        axes.axvline(answers.first_decade(found, preset), color="grey", linewidth=0.8)
        axes.set(xlabel=r"$\log_{10} t$", ylabel="organisms per cluster", ylim=(0, 700))
        axes.set_title(f"type {answers.TYPES[preset]}: {preset}")
        axes.legend(frameon=False, loc="lower right")
    return figure


def lattice(found: Measures) -> Figure:
    figure, state = _by_floor(found, "hexagonal_order", "local order (random 0.36, lattice 1)", answers.ORDERED)
    floor = found.reach.middle_floor
    _state(state, found, f"continuum, g_min = {power(floor)}", "floor", floor, "continuum")
    return figure


def form_of_g(found: Measures) -> Figure:
    figure, all_axes = panels(2, len(FORMS), (3.9, 3.4))
    for axes, (solver, form) in zip(all_axes, itertools.product(SOLVERS, FORMS), strict=True):
        _state(axes, found, form, "form", form, solver)
    return figure


def fluctuations(found: Measures) -> Figure:
    figure, (first, second, state) = panels(1, 3, (3.9, 3.6))
    for axes, name, label in ((first, "log_mobility", r"median $\log_{10} g$"), (second, "hollowness", "hollowness")):
        mean, margin = np.transpose([over_seeds(gap) for gap in answers.gaps(found, name)])
        axes.axhline(0.0, color="grey", linewidth=0.8)
        axes.errorbar(found.reach.crowdings, mean, margin, fmt="o-", color=ORANGE, capsize=3)
        axes.set(xscale="log", xlabel="density, over the paper's", ylabel=f"{label}: particles less continuum")
    most = found.reach.crowdings[-1]
    _state(state, found, f"{most} times the density", "crowding", most, "particles")
    return figure


PICTURES: tuple[Callable[[Measures], Figure], ...] = (filling, coarsening, lattice, form_of_g, fluctuations)
