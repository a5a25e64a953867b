"""Do the 2D rings fill in? The paper expects that they do, "at extremely long times".

The spots are run to a very long time, with and without a floor g_min under the mobility. Their hollowness is 0 for a
filled disc and 1 for an empty centre. The verdict is about the paper's own model, which has no floor.
"""

from matplotlib.figure import Figure

from twoscale_mpi.plots.canvas import panels
from twoscale_mpi.studies.formatting import join_with_and, short_number
from twoscale_mpi.studies.paper.runs import SOLVERS
from twoscale_mpi.studies.questions.answers import NO, YES, Answer, TableRow, decide
from twoscale_mpi.studies.questions.estimates import Estimate, estimate_mean
from twoscale_mpi.studies.questions.measurements import Measurements
from twoscale_mpi.studies.questions.pictures import PANEL_SIZE, draw_final_frame, draw_for_each_floor
from twoscale_mpi.studies.questions.runs import spots_with_floor

MIN_HOLLOWNESS_OF_RING = 0.5
MAX_HOLLOWNESS_WHEN_FILLED = 0.25

CAPTION = (
    "Left: the hollowness of the spots against time, for each floor g_min under the mobility. Spots above the grey "
    "line count as rings. Right: the final density of one run without a floor."
)


def answer(measurements: Measurements) -> Answer:
    without_floor = [_final_hollowness(measurements, 0.0, solver) for solver in SOLVERS]
    verdict = decide(
        is_yes=all(hollowness.is_below(MAX_HOLLOWNESS_WHEN_FILLED) for hollowness in without_floor),
        is_no=all(hollowness.is_above(MIN_HOLLOWNESS_OF_RING) for hollowness in without_floor),
    )
    return Answer(
        question="Do the 2D rings fill in?",
        paper="it expects so, at extremely long times",
        verdict=verdict,
        sentence=_sentence(measurements, verdict),
        rule=(
            "Hollowness is 0 for a filled spot, and 1 for a spot with an empty centre. The verdict is about the "
            "paper's model, in which the mobility has no floor (g_min = 0). It is yes if the final hollowness is below "
            f"{MAX_HOLLOWNESS_WHEN_FILLED} with both solvers, and no if it is above {MIN_HOLLOWNESS_OF_RING} "
            "with both."
        ),
        header=("Floor g_min", "Solver", "Hollowness at t = 100", "Final hollowness", "Final time"),
        rows=[_row(measurements, floor, solver) for floor, solver in measurements.mode.floors_and_solvers],
    )


def _final_hollowness(measurements: Measurements, floor: float, solver: str) -> Estimate:
    return estimate_mean(measurements.final_values(spots_with_floor(floor, solver), "hollowness"))


def _sentence(measurements: Measurements, verdict: str) -> str:
    end_time = short_number(10.0 ** measurements.mode.last_decades["spots"])
    if verdict == YES:
        sentence = f"Yes: the rings have filled by t = {end_time}"
    elif verdict == NO:
        sentence = f"No: the rings are still hollow at t = {end_time}"
    else:
        sentence = f"Undecided: at t = {end_time} the rings are neither clearly hollow nor clearly filled"
    floors_that_fill = [
        short_number(floor)
        for floor in measurements.mode.floors
        if _final_hollowness(measurements, floor, "continuum").is_below(MAX_HOLLOWNESS_WHEN_FILLED)
    ]
    if floors_that_fill:
        sentence += (
            f". In the continuum they fill if the mobility has a floor of g_min = {join_with_and(floors_that_fill)}"
        )
    return f"{sentence}."


def _row(measurements: Measurements, floor: float, solver: str) -> TableRow:
    group = spots_with_floor(floor, solver)
    first = estimate_mean(measurements.values(group, "hollowness")[:, 0])
    final = _final_hollowness(measurements, floor, solver)
    end_time = measurements.times(group)[-1]
    return short_number(floor), solver, f"{first:.2f}", f"{final:.2f}", short_number(end_time)


def draw(measurements: Measurements) -> Figure:
    figure, (curves, pattern) = panels(1, 2, PANEL_SIZE)
    draw_for_each_floor(curves, measurements, "hollowness", "hollowness (0 filled, 1 empty)", MIN_HOLLOWNESS_OF_RING)
    draw_final_frame(pattern, measurements, spots_with_floor(0.0, "continuum"), "continuum, g_min = 0")
    return figure
