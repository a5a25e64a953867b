"""The answers to the paper's open questions: from made-up measurements with a known answer, and from short runs."""

import csv
import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from studies.page_reader import by_id, image_names, read_page, section_ids, table_rows, verdicts

from twoscale_mpi.studies.questions import (
    coarsening,
    continuum_limit,
    filling,
    kernel_shape,
    lattice,
    response_shape,
    runs,
)
from twoscale_mpi.studies.questions.estimates import estimate_mean
from twoscale_mpi.studies.questions.measurements import Measurements

CASES = runs.cases(runs.FULL)
USUAL = {"hollowness": 0.8, "hexagonal_order": 0.4, "spacing": 0.13, "cluster_mass": 200.0, "log_mobility": -4.5}


def made_up(scatter=1e-4, mode=runs.FULL, **laws):
    """Returns measurements with a relative scatter about USUAL, or about a law of the group and log10 t."""
    random = np.random.default_rng(0)
    series = {}
    for group, case in runs.cases(mode).items():
        times = np.tile(case.output.times, (len(mode.seeds), 1))
        series[group] = {"time": times}
        for quantity, usual in USUAL.items():
            mean = laws[quantity](group, np.log10(times)) if quantity in laws else usual
            series[group][quantity] = mean + scatter * usual * random.normal(size=times.shape)
    return Measurements(mode, Path(), series)


def constant(value):
    return lambda *_: value


def only_for(name, value, otherwise):
    """Returns a law that gives `value` to the groups with this variant or solver."""
    return lambda group, _: value if name in (group.variant, group.solver) else otherwise


def mobility_gap(gap_at_factor):
    """Returns a law in which the particles' mobility lies below the continuum's, by a function of the density."""

    def law(group, _):
        if group.experiment == runs.DENSITY and group.solver == "particles":
            return USUAL["log_mobility"] - gap_at_factor(group.variant)
        return USUAL["log_mobility"]

    return law


def growth_of_spots_alone(group, log_time):
    return 200 + log_time if group.variant == "spots" else 200


@pytest.mark.quick
@pytest.mark.parametrize(
    ("question", "laws", "verdict", "words"),
    [
        (filling, {}, "no", "still hollow at t = 1e30."),
        (filling, {"hollowness": constant(0.1)}, "yes", "have filled"),
        (filling, {"hollowness": only_for("particles", 0.8, otherwise=0)}, "undecided", "neither"),
        (filling, {"hollowness": only_for(1e-2, 0, otherwise=0.8)}, "no", "g_min = 1e-2."),
        (coarsening, {}, "no", "stays constant"),
        (coarsening, {"cluster_mass": lambda _, log_time: 200 + 14 * log_time}, "yes", "as the logarithm of time"),
        (coarsening, {"cluster_mass": lambda _, log_time: 200 * 10 ** (log_time / 50)}, "yes", "as a power of time"),
        (coarsening, {"cluster_mass": growth_of_spots_alone}, "undecided", "at least one"),
        (coarsening, {"cluster_mass": constant(np.nan)}, "undecided", "at least one"),
        (lattice, {}, "no", "none of these"),
        (lattice, {"hexagonal_order": only_for(1e-4, 0.9, otherwise=0.4)}, "yes", "g_min = 1e-4. Without"),
        (lattice, {"hexagonal_order": constant(np.nan)}, "undecided", "no group"),
        (response_shape, {}, "yes", "the spacing is the same"),
        (response_shape, {"spacing": only_for("ramp", 0.16, otherwise=0.13)}, "no", "spacing depends"),
        (response_shape, {"hollowness": only_for("tanh", 0.8, otherwise=0)}, "no", "spots depends"),
        (response_shape, {"scatter": 0.1}, "undecided", "may or may not"),
        (continuum_limit, {"log_mobility": mobility_gap(lambda n: 1 / n), "scatter": 0}, "yes", "median mobility"),
        (continuum_limit, {"log_mobility": mobility_gap(lambda n: n / 10), "scatter": 0}, "no", "widens"),
        (
            continuum_limit,
            {"log_mobility": mobility_gap(constant(0.5)), "scatter": 0},
            "undecided",
            "not clearly halved",
        ),
        (continuum_limit, {"scatter": 0}, "undecided", "do not clearly differ"),
        (kernel_shape, {}, "no", "with the cone, parabola and bump too"),
        (kernel_shape, {"hollowness": only_for("bump", 0.8, otherwise=0.1)}, "no", "with the bump too"),
        (kernel_shape, {"hollowness": only_for("tanh", 0.8, otherwise=0.1)}, "yes", "filled with every smooth"),
        (kernel_shape, {"hollowness": constant(0.1)}, "undecided", "no smooth kernel"),
    ],
)
def test_each_answer_follows_from_the_measurements(question, laws, verdict, words):
    answer = question.answer(made_up(**laws))
    assert answer.verdict == verdict
    assert words in answer.sentence
    assert {len(row) for row in answer.rows} == {len(answer.header)}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("mass", "law"),
    [
        (lambda log_time: 200 + 14 * log_time, "as the logarithm of time"),
        (lambda log_time: 200 * 10 ** (0.02 * log_time), "as a power of time"),
        (lambda log_time: 200 + 100 * np.sqrt(log_time), None),
        (lambda log_time: 200 + 0.2 * log_time, None),  # Both lines are straight over so small a range of masses.
    ],
)
def test_the_large_runs_name_a_law_only_if_it_fits_and_the_other_does_not(mass, law):
    measurements = made_up(scatter=1e-3, mode=runs.LARGE, cluster_mass=lambda _, log_time: mass(log_time))
    answer = coarsening.answer(measurements)
    assert answer.verdict == "yes"
    assert re.findall("as the logarithm of time|as a power of time", answer.sentence) == ([law] if law else [])


@pytest.mark.slow
def test_the_large_mode_answers_its_two_questions_only(command, tmp_path, monkeypatch):
    small = {"box_sides": runs.QUICK.box_sides, "density_box_side": 0.4, "density_end_time": 20.0}
    short = {"seeds": (1, 2), "last_decades": {"spots": 9, "labyrinth": 9}, "density_factors": (1, 2)}
    monkeypatch.setattr(runs, "LARGE", dataclasses.replace(runs.LARGE, **small, **short))
    command("reproduce", "--large")
    page = read_page(tmp_path / "runs/paper-large/report.html")
    expected = [question.answer(made_up()).question for question in (coarsening, continuum_limit)]
    assert [question for question, _ in verdicts(page)] == expected
    assert "Leave out --only" in command("reproduce", "--large", "--only", "paper", expect=2).stderr


@pytest.mark.quick
def test_coarsening_that_a_finer_grid_changes_is_not_confirmed():
    def mass(group, log_time):
        is_on_finer_grid = group.experiment == runs.REFINED and group.solver == "continuum"
        return (200 + 14 * log_time) * (1.5 if is_on_finer_grid else 1)

    answer = coarsening.answer(made_up(cluster_mass=mass))
    conclusions = re.findall(
        r"Refined spots, (\w+).*The growth is (confirmed|not confirmed)", "\n".join(answer.details)
    )
    assert dict(conclusions) == {"particles": "confirmed", "continuum": "not confirmed"}
    gain_column = answer.header.index("Gain")
    assert [row[gain_column] for row in answer.rows] == ["14.0 ± 0.0"] * 4


@pytest.mark.quick
def test_intervals_are_students():
    values = [1.0, 2.5, 2.0, 4.0]
    mean, margin = estimate_mean(values)
    low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert (mean - margin, mean + margin) == pytest.approx((low, high))


@pytest.mark.quick
def test_the_cases_of_every_density_have_the_same_continuum_equation():
    density_cases = [case for group, case in CASES.items() if group.experiment == runs.DENSITY]
    couplings = [[case.model.b * case.mean_density, case.model.c * case.mean_density] for case in density_cases]
    np.testing.assert_allclose(couplings, [[4.3, 3.9]] * 5)


def interval(cell):
    """Returns the ends of the interval that a table's cell gives as "mean ± margin"."""
    mean, margin = map(float, cell.split(" ± "))
    return mean - margin, mean + margin


@pytest.mark.slow
def test_short_runs_give_the_verdicts_that_their_numbers_call_for(command, tmp_path, monkeypatch):
    short_mode = dataclasses.replace(
        runs.QUICK,
        seeds=(5, 6),
        last_decades={"spots": 9, "labyrinth": 9},
        refined_last_decades={"spots": 8},
        density_factors=(1, 2),
        floor_scaled_end_time=10.0,
    )
    monkeypatch.setattr(runs, "QUICK", short_mode)
    command("reproduce", "--only", "questions", "--out", "open")
    with open(tmp_path / "open/answers.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["question", "verdict", "sentence", "rule"]
    page = read_page(tmp_path / "open/report.html")
    assert section_ids(page)[0] == "verdicts"
    assert verdicts(page) == [(row["question"], row["verdict"]) for row in rows]
    articles = [by_id(page, f"question-{number}") for number in range(1, 7)]
    assert [image_names(article) for article in articles] == [[f"Question {number}"] for number in range(1, 7)]

    # Two seeds at only twice the density cannot show that a gap halves, so the fifth is undecided.
    assert [row["verdict"] for row in rows] == ["no", "undecided", "yes", "no", "undecided", "no"]
    hollowness, gains, orders, responses, *_ = map(table_rows, articles)
    # Without a floor, the rings of both solvers are still hollow.
    assert [interval(final)[0] > 0.5 for floor, _, _, final, _ in hollowness if floor == "0"] == [True, True]
    # The labyrinth is still breaking up, so its clusters do not grow yet.
    assert [interval(row[3])[0] > 0 for row in gains if row[0].startswith("labyrinth")] == [False, False]
    # With a floor, the continuum's spots have formed a lattice.
    assert [interval(row[3])[0] > 0.7 for row in orders if row[:2] == ["1e-3", "continuum"]] == [True]
    # The algebraic response fills the continuum's spots.
    assert [interval(row[5])[1] < -0.1 for row in responses if row[:2] == ["algebraic", "continuum"]] == [True]
