"""Do the rings need a sharp kernel? The paper uses only the top-hat, whose weight falls to 0 all at once.

The spots are run with each built-in kernel, and otherwise with the same parameters. The runs of the top-hat are those
of the response tanh in `response_shape`.
"""

import itertools

from matplotlib.figure import Figure

from twoscale_mpi.names import BUILT_IN_KERNELS
from twoscale_mpi.plots.canvas import panels
from twoscale_mpi.studies.formatting import join_with_and
from twoscale_mpi.studies.paper.runs import SOLVERS
from twoscale_mpi.studies.questions.answers import NO, YES, Answer, TableRow, decide
from twoscale_mpi.studies.questions.estimates import Estimate, estimate_mean
from twoscale_mpi.studies.questions.filling import MAX_HOLLOWNESS_WHEN_FILLED, MIN_HOLLOWNESS_OF_RING
from twoscale_mpi.studies.questions.measurements import Measurements
from twoscale_mpi.studies.questions.pictures import draw_final_frame
from twoscale_mpi.studies.questions.runs import SMOOTH_KERNELS, spots_with_kernel

CAPTION = "The final pattern for each kernel, as particles (top) and as a density (bottom)."


def answer(measurements: Measurements) -> Answer:
    def has_rings(kernel: str) -> bool:
        return all(_final(measurements, kernel, solver).is_above(MIN_HOLLOWNESS_OF_RING) for solver in SOLVERS)

    def has_filled_spots(kernel: str) -> bool:
        return all(_final(measurements, kernel, solver).is_below(MAX_HOLLOWNESS_WHEN_FILLED) for solver in SOLVERS)

    kernels_with_rings = [kernel for kernel in SMOOTH_KERNELS if has_rings(kernel)]
    verdict = decide(
        is_yes=has_rings("top-hat") and all(map(has_filled_spots, SMOOTH_KERNELS)), is_no=bool(kernels_with_rings)
    )
    if verdict == YES:
        sentence = "Yes: the spots are rings with the top-hat, and are filled with every smooth kernel."
    elif verdict == NO:
        sentence = f"No: the spots are rings with the {join_with_and(kernels_with_rings)} too."
    else:
        sentence = "Undecided: no smooth kernel clearly gives rings, and not all of them clearly fill the spots."
    return Answer(
        question="Do the rings need a sharp kernel?",
        paper="it uses only the top-hat",
        verdict=verdict,
        sentence=sentence,
        rule=(
            "A kernel gives each neighbour a weight by its distance. The top-hat counts all within the radius alike, "
            "and the cone, the parabola and the bump fall smoothly to 0. The spots are measured at "
            f"t = 1e{measurements.mode.response_last_decade}. The verdict is no if any smooth kernel has a hollowness "
            f"above {MIN_HOLLOWNESS_OF_RING} with both solvers. It is yes if the top-hat has, while all smooth kernels "
            f"are below {MAX_HOLLOWNESS_WHEN_FILLED}."
        ),
        header=("Kernel", "Solver", "Spacing", "Hollowness"),
        rows=[_row(measurements, kernel, solver) for kernel, solver in itertools.product(BUILT_IN_KERNELS, SOLVERS)],
    )


def _final(measurements: Measurements, kernel: str, solver: str, quantity: str = "hollowness") -> Estimate:
    return estimate_mean(measurements.final_values(spots_with_kernel(kernel, solver), quantity))


def _row(measurements: Measurements, kernel: str, solver: str) -> TableRow:
    spacing = _final(measurements, kernel, solver, "spacing")
    return kernel, solver, f"{spacing:.3f}", f"{_final(measurements, kernel, solver):.2f}"


def draw(measurements: Measurements) -> Figure:
    figure, all_axes = panels(len(SOLVERS), len(BUILT_IN_KERNELS), (3.9, 3.4))
    for axes, (solver, kernel) in zip(all_axes, itertools.product(SOLVERS, BUILT_IN_KERNELS), strict=True):
        draw_final_frame(axes, measurements, spots_with_kernel(kernel, solver), kernel)
    return figure
