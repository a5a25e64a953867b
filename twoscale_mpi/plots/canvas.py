"""Making and saving figures, with no window and no global state."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.files import replacing

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, RED, YELLOW = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#F0E442"


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.6, 4.6)) -> tuple[Figure, list[Any]]:
    """`size` is that of one panel, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def format_of(path: Path, known: tuple[str, ...] = FORMATS) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in known:
        raise InputError(f"{path}: the name must end in {' or '.join('.' + one for one in known)}.")
    return kind


def save(figure: Figure, path: Path, dpi: int = 150) -> Path:
    kind = format_of(path)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=dpi)
    return path
