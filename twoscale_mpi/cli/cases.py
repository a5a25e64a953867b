"""`twoscale init` and `twoscale stability`: the commands that take a case and simulate nothing."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twoscale_mpi.case.loading import canonical_key, parse_assignments
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.errors import FINISHED, InputError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.storage.files import write_text

if TYPE_CHECKING:
    from twoscale_mpi.model.stability import LinearTheory

_MAX_BANDS_LISTED = 12
_STANDARD_OUTPUT = Path("-")
_MEANINGS_OF_TYPES = {
    "stable": "No small wave grows, so a uniform start forms no pattern.",
    "A": "Type A means that a pattern grows from a uniform start, but the longest waves decay.",
    "B": "Type B means that a pattern grows from a uniform start, and the longest waves grow too.",
}


def init(options: Namespace) -> int:
    """Writes a case file in which every key is explained."""
    case = load_case(options.case, parse_assignments(options.set))
    text = "# Run this with `twoscale run FILE`. Remove the # before a key to set it.\n"
    text += to_toml(case, commented=True)
    if options.file == _STANDARD_OUTPUT:
        print(text, end="")
    elif options.file.exists():
        raise InputError(f"{options.file} exists already. Give another name, or remove it.")
    else:
        write_text(options.file, text)
        print(options.file)
    return FINISHED


def stability(options: Namespace) -> int:
    """Prints the linear stability analysis of a case's uniform state, and draws it if asked."""
    from twoscale_mpi.case.physics import linear_theory_of
    from twoscale_mpi.io.inputs.starts import open_initial
    from twoscale_mpi.parallel.team import Team

    case = load_case(options.case, parse_assignments(options.set))
    if case.initial.kind == "file":
        # The file sets the mean density, on which the theory depends.
        case, _ = open_initial(case, Team())
    if options.diagram and not options.plot:
        raise InputError("--diagram needs a file to draw in. Add --plot FILE.png.")
    theory = linear_theory_of(case, options.time)
    if options.plot:
        _draw_theory(case, options.diagram or [], options.time, options.plot)
        # With --json, standard output must hold nothing but the JSON.
        print(f"picture: {options.plot}", file=sys.stderr if options.json else sys.stdout)
    if options.json:
        print(json.dumps(_theory_as_dict(theory), indent=1))
    else:
        _print_theory(theory, case, options.time)
    return FINISHED


def _theory_as_dict(theory: "LinearTheory") -> dict[str, Any]:
    return {
        "type": theory.type,
        "peaks": [peak._asdict() for peak in theory.peaks],
        "bands": theory.bands,
        "complete": theory.is_complete,
        "density": theory.density,
        "u0": theory.drive,
        "g0": theory.mobility,
    }


def _print_theory(theory: "LinearTheory", case: Case, time: float) -> None:
    if case.change:
        print(f"This is for the parameters that hold at t = {time:g}. Use --time for those of another time.")
    print(f"The uniform state has density {theory.density:.6g} and mobility g = {theory.mobility:.7g}.")
    if theory.drive is not None:
        print(f"There the argument of g, a + (c - b) * density, is u0 = {theory.drive:.6g}.")
    print(f"Result: {theory.summary()}")
    print(_MEANINGS_OF_TYPES[theory.type])
    if theory.bands:
        print("Waves grow in these bands of the wavenumber k, which is 2 pi / wavelength:")
    for low, high in theory.bands[:_MAX_BANDS_LISTED]:
        peaks = [
            f"the growth rate peaks at {growth:.5g} for k = {k:.5g}" for k, growth in theory.peaks if low <= k <= high
        ]
        print(f"  {low:.5g} < k < {high:.5g}: {'; '.join(peaks)}")
    unlisted_bands = len(theory.bands) - _MAX_BANDS_LISTED
    if unlisted_bands > 0:
        print(f"  and {unlisted_bands} more, which --json lists")


def _draw_theory(case: Case, diagram_axes: list[str], time: float, path: Path) -> None:
    """Draws a phase diagram over the two axes of --diagram, or without them the growth rate."""
    from twoscale_mpi.plots.canvas import save
    from twoscale_mpi.plots.theory import theory_picture

    axes = [_parse_diagram_axis(text) for text in diagram_axes]
    save(theory_picture(case, time, axes), path)


def _parse_diagram_axis(text: str) -> tuple[str, tuple[float, float]]:
    """Returns the case key and the range that KEY=LOW:HIGH gives."""
    key, _, span = text.partition("=")
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        raise InputError(f"--diagram {text}: write KEY=LOW:HIGH, as in model.b=0:1e-3.") from None
    return canonical_key(key, "--diagram"), (low, high)
