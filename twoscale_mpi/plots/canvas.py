"""Making and saving figures, with no window and no global state."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.files import replacing

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, RED, YELLOW = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#F0E442"


class _Picture(Figure):
    """A notebook shows it, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=90)
        return image.getvalue()


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.6, 4.6)) -> tuple[Figure, list[Any]]:
    """`size` is that of one panel, in inches."""
    figure = _Picture(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_panels(drawers: Sequence[Callable[[Axes], object]], into: Any, size: tuple[float, float]) -> Figure:
    """Each drawer fills one panel: of a new figure, of as many axes `into`, or of the place of one."""
    rows = 2 if len(drawers) > 3 else 1
    all_axes = panels(rows, len(drawers) // rows, size)[1] if into is None else list(np.ravel(into))
    if not all(isinstance(axes, Axes) for axes in all_axes):
        raise InputError("ax must be Matplotlib axes, as `figure, ax = plt.subplots()` gives them.")
    if len(all_axes) == 1 < len(drawers) and (place := all_axes[0].get_subplotspec()):
        figure = all_axes[0].figure
        all_axes[0].remove()
        all_axes = [figure.add_subplot(part) for part in place.subgridspec(rows, len(drawers) // rows)]
    if len(all_axes) != len(drawers):
        raise InputError(f"this picture has {len(drawers)} panel(s), and ax has {len(all_axes)}. Give as many.")
    for draw, axes in zip(drawers, all_axes, strict=True):
        draw(axes)
    whole: Figure = all_axes[0].figure.figure  # the axes may be in a subfigure
    return whole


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
