"""The pictures of a frame or a run, by name. Panels that need a measurement come from `measurements`."""

import functools
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twoscale_mpi.errors import InputError
from twoscale_mpi.plots.canvas import draw_panels
from twoscale_mpi.plots.states import FIELDS, draw_state
from twoscale_mpi.plots.view import View
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.storage.reader import Run

# A picture of the state is as tall as its axes plus a margin for their labels. These lengths are in inches.
_STATE_WIDTH = 6.8
_AXES_WIDTH = 5
_LABELS_HEIGHT = 0.9
# The axes' height over their width follows the view, within these limits.
_MIN_ASPECT_RATIO = 0.3
_MAX_ASPECT_RATIO = 1.6
_ASPECT_RATIO_IN_1D = 0.6


def picture(
    what: str, frame: Frame, run: Run | None = None, zoom: Sequence[float] | None = None, into: Any = None
) -> Figure:
    """Returns the picture named `what`. `run` is the run that the frame is from, if there is one."""
    view = View(frame, zoom)
    if what == "mobility" and "mobility" not in view.frame.shapes:
        raise InputError(
            "this frame has no mobility to plot, because it is not from a simulation. Give a run, or one of its frames."
        )
    state_drawers = {field: functools.partial(_draw_field, view=view, field=field, run=run) for field in FIELDS}
    if what in FIELDS:
        return draw_panels([state_drawers[what]], into, size=_state_picture_size(view))

    # This import is late because every run ends with a picture of its state, which should not wait for SciPy.
    from twoscale_mpi.plots.measurements import MeasuredPicture

    measured = MeasuredPicture(what, frame, run)
    drawers = [state_drawers[name] if name in FIELDS else measured.drawer(name) for name in measured.panel_names()]
    return draw_panels(drawers, into, size=(5.2, 4.2))


def title_with_changes(run: Run, time: float) -> str:
    """Returns a title with the time, and with the current value of each parameter that has been changed by then."""
    past_changes = [change for change in run.case.change if change.time <= time]
    changed_keys = dict.fromkeys(key for change in past_changes for key in change.values)
    model = run.case.model_at(time)
    return ", ".join([f"t = {time:g}", *(f"{key} = {getattr(model, key):g}" for key in changed_keys)])


def _draw_field(axes: Axes, view: View, field: str, run: Run | None) -> None:
    draw_state(axes, view, field)
    if run is not None:
        axes.set_title(title_with_changes(run, view.frame.time))


def _state_picture_size(view: View) -> tuple[float, float]:
    if view.domain.dim == 1:
        aspect_ratio = _ASPECT_RATIO_IN_1D
    elif view.domain.is_belt and view.domain.is_open:
        aspect_ratio = _MIN_ASPECT_RATIO
    else:
        width, height = view.sides
        aspect_ratio = min(max(height / width, _MIN_ASPECT_RATIO), _MAX_ASPECT_RATIO)
    return _STATE_WIDTH, _LABELS_HEIGHT + _AXES_WIDTH * aspect_ratio
