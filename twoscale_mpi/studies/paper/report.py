"""One HTML file, with its figures inside it."""

import base64
from html import escape
from pathlib import Path
from string import Template

from twoscale_mpi import __version__
from twoscale_mpi.exports.tables import write_csv
from twoscale_mpi.plots.canvas import save
from twoscale_mpi.storage.files import write_text
from twoscale_mpi.studies.paper.claims import Claim, all_claims
from twoscale_mpi.studies.paper.figures import FIGURES
from twoscale_mpi.studies.paper.runs import Runs


def write_report(runs: Runs) -> Path:
    figures = []
    for name, draw in FIGURES.items():
        path = save(draw(runs), runs.folder / "figures" / f"{name.lower().replace(' ', '-')}.png", dpi=120)
        image = base64.b64encode(path.read_bytes()).decode()
        caption = escape(" ".join((draw.__doc__ or "").split()))
        figures.append(
            f'<figure><img alt="{name}" src="data:image/png;base64,{image}">'
            f"<figcaption><b>{name}.</b> {caption}</figcaption></figure>"
        )
    claims = all_claims(runs)
    write_csv(runs.folder / "comparison.csv", Claim._fields, claims)
    differing = [claim for claim in claims if not claim.agrees]
    page = Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        version=__version__,
        mode=runs.mode.name,
        seeds=len(runs.mode.seeds),
        time=f"{runs.mode.figure_time:g}",
        agreeing=len(claims) - len(differing),
        total=len(claims),
        differences="\n".join(map(_row, differing)),
        agreements="\n".join(_row(claim) for claim in claims if claim.agrees),
        figures="\n".join(figures),
    )
    write_text(runs.folder / "report.html", page)
    return runs.folder / "report.html"


def _row(claim: Claim) -> str:
    return (
        "<tr>" + "".join(f"<td>{escape(text)}</td>" for text in (*claim[:3], claim.agrees_if, claim.remark)) + "</tr>"
    )
