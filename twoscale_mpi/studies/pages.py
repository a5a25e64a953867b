"""The report of `reproduce`: one HTML file, with its figures inside it."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from twoscale_mpi import __version__
from twoscale_mpi.plots.canvas import save
from twoscale_mpi.storage.files import write_text


def write_page(folder: Path, mode: str, parts: Iterable[str]) -> Path:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    write_text(folder / "report.html", template.substitute(version=__version__, mode=mode, parts="\n".join(parts)))
    return folder / "report.html"


def image(figure: Figure, folder: Path, name: str) -> str:
    """Also saves it in the folder."""
    path = save(figure, folder / "figures" / f"{name.lower().replace(' ', '-')}.png", dpi=120)
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}">'


def table_rows(rows: Iterable[Iterable[str]], tag: str = "td") -> str:
    return "\n".join("<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in row) + "</tr>" for row in rows)
