"""The patterns that a sweep found, drawn over the linear theory's phase diagram."""

from collections import Counter, defaultdict
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from twoscale_mpi.case.phases import PARAMETERS, Axis, phase_diagram
from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError
from twoscale_mpi.plots.canvas import ORANGE, PINK, draw_panels
from twoscale_mpi.plots.theory import add_legend, draw_phases

_MARKS = {
    "homogeneous": ("s", "white"),
    "spots": ("o", ORANGE),
    "labyrinth": ("^", PINK),
    "no result": ("X", "black"),
}


def sweep_diagram(
    case: Case, axes: dict[str, list[Any]], rows: list[dict[str, Any]], into: Any = None
) -> Figure | None:
    """Over the first two swept keys that are numbers; each mark is the commonest pattern there.

    The theory is that of `case`. With one such key, the other axis is b or c. With none, there is no diagram.
    """
    numeric = [
        key for key, values in axes.items() if key != "seed" and all(type(value) in (int, float) for value in values)
    ]
    keys = sorted(numeric, key=lambda key: (len(axes[key]) == 1, key not in PARAMETERS))[:2]
    if not keys:
        return None
    fixed = {"model.c": case.model.c or 0.0, "model.b": case.model.b or 0.0}
    keys += [key for key in fixed if key not in keys][: 2 - len(keys)]
    ranges = []
    for key in keys:
        values = axes.get(key) or [fixed[key]]
        margin = 0.1 * (max(values) - min(values)) or 0.5 * abs(values[0]) or 1 / case.mean_density
        ranges.append(Axis(key, min(values) - margin, max(values) + margin))

    return draw_panels([lambda plane: _draw(plane, case, ranges, fixed, rows)], into, size=(7.8, 5.0))


def _draw(plane: Axes, case: Case, ranges: list[Axis], fixed: dict[str, float], rows: list[dict[str, Any]]) -> None:
    keys = [axis.key for axis in ranges]
    entries: list[Patch | Line2D] = []
    try:
        entries += draw_phases(plane, phase_diagram(case, ranges[0], ranges[1]))
    except InputError:  # the theory does not depend on these keys
        plane.set(xlabel=keys[0], ylabel=keys[1])
    found = defaultdict(list)
    for row in rows:
        found[tuple(row.get(key, fixed.get(key)) for key in keys)].append(row.get("pattern"))
    commonest = {place: Counter(filter(None, seen)).most_common(1) for place, seen in found.items()}
    for label, (marker, colour) in _MARKS.items():
        if places := [place for place, top in commonest.items() if (top[0][0] if top else "no result") == label]:
            style: dict[str, Any] = {
                "color": colour,
                "markeredgecolor": "black",
                "markersize": 9,
                "label": f"simulated: {label}",
            }
            entries += plane.plot(*zip(*places, strict=True), marker, **style)
    add_legend(plane, entries)
