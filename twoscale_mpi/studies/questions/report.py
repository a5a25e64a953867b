"""The open questions' part of the report: each answer with its figure, its measurements and its rule."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from twoscale_mpi.io.exports.tables import write_csv
from twoscale_mpi.studies.pages import Chapter, Finding, Html, captioned_figure, headline, paragraph, table
from twoscale_mpi.studies.questions import coarsening, continuum_limit, filling, kernel_shape, lattice, response_shape
from twoscale_mpi.studies.questions.answers import UNDECIDED, Answer
from twoscale_mpi.studies.questions.measurements import Measurements


class _Question(NamedTuple):
    answer: Callable[[Measurements], Answer]
    draw: Callable[[Measurements], Figure]
    caption: str
    is_about_a_limit: bool = False


_QUESTIONS = (
    _Question(filling.answer, filling.draw, filling.CAPTION),
    _Question(coarsening.answer, coarsening.draw, coarsening.CAPTION, is_about_a_limit=True),
    _Question(lattice.answer, lattice.draw, lattice.CAPTION),
    _Question(response_shape.answer, response_shape.draw, response_shape.CAPTION),
    _Question(continuum_limit.answer, continuum_limit.draw, continuum_limit.CAPTION, is_about_a_limit=True),
    _Question(kernel_shape.answer, kernel_shape.draw, kernel_shape.CAPTION),
)
_CSV_COLUMNS = ("question", "verdict", "sentence", "rule")


def questions_chapter(measurements: Measurements) -> Chapter:
    """Answers the questions, writes them to answers.csv, and returns their chapter of the report."""
    folder = measurements.folder
    mode = measurements.mode
    questions = [question for question in _QUESTIONS if question.is_about_a_limit or not mode.has_limits_only]
    answers = [question.answer(measurements) for question in questions]
    rows = [(answer.question, answer.verdict, answer.sentence, answer.rule) for answer in answers]
    write_csv(folder / "answers.csv", _CSV_COLUMNS, rows)

    findings = []
    for number, (question, answer) in enumerate(zip(questions, answers, strict=True), start=1):
        figure = captioned_figure(question.draw(measurements), folder, f"Question {number}", question.caption)
        findings.append(answer_finding(answer, figure, number))
    decided_count = sum(answer.verdict != UNDECIDED for answer in answers)
    method = (
        f"Each case was run with {len(mode.seeds)} seeds, in a square box of side {mode.box_sides['particles']:g} for "
        f"particles and {mode.box_sides['continuum']:g} for the continuum ({mode.density_box_side:g} for both in the "
        "question of the continuum limit). To reach very long times, the particles move by jumps at random times "
        "(kinetic Monte Carlo), except in that question, where they take fixed time steps."
    )
    statistics = (
        "A value written with ± is the mean over the seeds and its 95% confidence interval. In the figures, lines are "
        "those means, and bands or bars are those intervals. A verdict is yes or no only if whole intervals meet the "
        "question's rule. Otherwise it is undecided, which more seeds or larger runs may change."
    )
    return Chapter(
        title="The open questions in detail",
        summary=f"Of {len(answers)} questions that the paper leaves open, the runs decide {decided_count}.",
        introduction=[paragraph(method), paragraph(statistics)],
        findings=findings,
    )


def answer_finding(answer: Answer, figure: Html, number: int) -> Finding:
    return Finding(
        anchor=f"question-{number}",
        title=answer.question,
        verdict=answer.verdict,
        paper=answer.paper,
        ours=answer.sentence,
        details=[
            headline(answer.sentence),
            figure,
            paragraph(answer.rule),
            table(answer.header, answer.rows),
            *(paragraph(detail) for detail in answer.details),
        ],
    )
