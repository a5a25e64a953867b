"""The commands that set the model against field data."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from twoscale_mpi.case.loading import load_case, parse_assignments
from twoscale_mpi.cli.progress import counting
from twoscale_mpi.cli.subjects import frame_of_file, lines_of, on_all_ranks
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.plots.canvas import format_of, save


@on_all_ranks
def compare(options: Namespace, team: Team) -> None:
    from twoscale_mpi.studies.comparing import compared
    from twoscale_mpi.studies.comparison_picture import comparison_picture

    format_of(picture := options.plot or Path(f"{options.path.stem}-compare.png"))
    case = team.on_root(lambda: load_case(options.case, parse_assignments(options.set)))
    survey = frame_of_file(options, team)
    with counting("simulations", options.simulations, team.is_root) as report:
        found = compared(survey, case, options.simulations, team, report)

    def conclude() -> None:
        summary = found.summary() | {"picture": str(picture)}
        print(json.dumps(summary, indent=1) if options.json else _comparison_in_words(summary))
        save(comparison_picture(found), picture)

    team.on_root(conclude, is_long=True)


def _comparison_in_words(found: dict[str, Any]) -> str:
    meaning = {
        "rejected": "rejected: this case is unlikely to have made this survey",
        "consistent": "consistent: this case could have made this survey, though so might others",
        "too few simulations": "none: it takes 19 simulations to reject at the 5% level",
    }
    lines: dict[str, object] = {
        "verdict": meaning[found["verdict"]],
        "p-value": "{p_value:.3g}, from {simulations} simulations with seed {seed}".format(**found),
        "compared at": f"t = {found['time']:g}, the case's time.end",
        "survey": "{points:,} points in {geometry}".format(**found),
    }
    for name in ("too many pairs", "too few pairs"):
        if distances := found[f"{name.replace(' ', '_')}_at"]:
            lines[name] = "at r = " + ", ".join(f"{r:.3g}" for r in distances)
    return lines_of(lines | {"picture": found["picture"]})
