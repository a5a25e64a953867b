"""Draws a view of a frame: its particles, its density or its mobility. It is dots or an image in 2D, a curve in 1D."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, PowerNorm

from twoscale_mpi.analysis.point_patterns.alignment import align
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.plots.canvas import BLUE, RED
from twoscale_mpi.plots.view import MIN_POSITIVE_VALUE, Dots, View
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.state.source import Arrays

# The field "state" is plain dots if the particles are few enough, and otherwise the density.
FIELDS = ("state", "density", "mobility")
_LABELS = {"density": r"density $\rho$", "mobility": "mobility $g = D / D_0$"}
_COLOUR_MAPS = {"density": "magma", "mobility": "viridis"}

# A logarithmic scale cannot reach 0. If a mobility is 0, the scale ends at the smallest positive one, or at most here.
_LOG_SCALE_BOTTOM_FOR_ZERO = 1e-30
# Values within this relative range are constant but for round-off. Their scale is widened by a small margin.
_RELATIVE_ROUND_OFF = 1e-9
_MARGIN_FOR_CONSTANTS = 0.001
# Values get a linear colour scale if they span less than this ratio.
_MAX_LINEAR_RATIO = 10

# The dots share a total area, within limits for each. These areas are in square points.
_TOTAL_DOT_AREA = 2e4
_MIN_DOT_AREA = 0.15
_MAX_DOT_AREA = 14
# A dot must be larger to show a colour.
_COLOURED_DOT_ENLARGEMENT = 1.5
# The axes extend this far beyond a region, relative to its size, so that they do not hide its outline.
_OUTLINE_MARGIN = 0.02
_MAX_BOLD_RINGS = 100  # More rings are drawn thinly, or they would hide the points.


class Limits(NamedTuple):
    """The range of values that a colour scale or an axis covers."""

    low: float
    high: float


def draw_state(axes: Axes, view: View, field: str = "state", limits: Limits | None = None) -> None:
    """Draws one of `FIELDS`. By default, the limits of its scale are the range of the values in view."""
    is_whole_belt = view.domain.is_belt and view.domain.is_open and bool((view.sides == view.domain.sides).all())
    if is_whole_belt:
        view = _along_belt(view)
    axes.set(xlabel="x", xlim=(view.low[0], view.low[0] + view.sides[0]), title=f"t = {view.frame.time:g}")
    if view.domain.has_edge:
        if view.frame.provenance or view.domain.is_open:  # A survey has no time.
            axes.set_title(f"{view.frame.particle_count:,} points")
        # Map coordinates are long numbers that should be shown in full.
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(nbins=5)
    if view.domain.dim == 2:
        _draw_plane(axes, view, field, limits)
    elif field == "mobility":
        _draw_mobility_curve(axes, view, limits)
    else:
        _draw_density_curve(axes, view, limits)
    if is_whole_belt:  # At its true proportions, a belt would be a thin line.
        axes.set(xlabel="along the belt", ylabel="across the belt, stretched", aspect="auto")
    unit = view.frame.provenance.unit if view.frame.provenance else None
    if unit:
        axes.set(xlabel=f"{axes.get_xlabel()} ({unit})", ylabel=f"{axes.get_ylabel()} ({unit})")


def _along_belt(view: View) -> View:
    """Returns a view of a belt that lies along x. One that does so already keeps its own coordinates."""
    frame = view.frame
    if math.isclose(frame.domain.sides[1], frame.domain.width):
        return view
    alignment, domain = align(frame.positions, frame.domain)
    source = Arrays({"positions": alignment.apply(frame.positions)})
    return View(Frame(DistributedFrame(source, domain, frame.R_s, provenance=frame.provenance)))


def value_range(view: View, field: str) -> Limits:
    """Returns the limits of a scale for the raster of "density" or "mobility"."""
    return _limits_of(view.raster(field).values, field)


def _draw_density_curve(axes: Axes, view: View, limits: Limits | None) -> None:
    raster = view.raster("density")
    _draw_stairs(axes, np.maximum(raster.values, 0), raster.extent)
    axes.set(ylabel=_LABELS["density"], yscale="linear")
    if limits is not None:
        axes.set_ylim(0, limits.high * 1.05)


def _draw_mobility_curve(axes: Axes, view: View, limits: Limits | None) -> None:
    raster = view.raster("mobility")
    _draw_stairs(axes, np.maximum(raster.values, _limits_of(raster.values, "mobility").low), raster.extent)
    axes.set(ylabel=_LABELS["mobility"], yscale="log")
    if limits is not None:
        axes.set_ylim(limits.low / 2, limits.high * 2)


def _draw_stairs(axes: Axes, values: Floats, extent: list[float]) -> None:
    left, right = extent
    axes.stairs(values, np.linspace(left, right, len(values) + 1), baseline=None, color=BLUE)


def _draw_plane(axes: Axes, view: View, field: str, limits: Limits | None) -> None:
    dots = None
    if view.frame.has_particles and field != "density":
        dots = view.dots("mobility" if field == "mobility" else None)
    coloured_field = "density" if field == "state" else field
    colour_scale: ScalarMappable | None = None
    if dots is None:
        colour_scale = _draw_image(axes, view, coloured_field, limits)
    elif field == "mobility":
        colour_scale = _draw_mobility_dots(axes, dots, limits)
    else:
        _draw_dots(axes, dots, _dot_area(dots), color="black")
    axes.set(ylabel="y", ylim=(view.low[1], view.low[1] + view.sides[1]), aspect="equal")
    if isinstance(view.domain, PolygonRegion):
        _draw_outline(axes, view.domain)
    if colour_scale is not None:
        # The bar's width is a fraction of that of the axes, so tall and narrow axes need a larger one.
        bar_width = 0.04 * max(1.0, math.sqrt(view.sides[1] / view.sides[0]))
        bar_axes = axes.inset_axes((1.03, 0, bar_width, 1))
        axes.figure.colorbar(colour_scale, cax=bar_axes, label=_LABELS[coloured_field])


def _draw_image(axes: Axes, view: View, field: str, limits: Limits | None) -> ScalarMappable:
    raster = view.raster(field)
    left, right, bottom, top = raster.extent
    return axes.imshow(
        np.maximum(raster.values, MIN_POSITIVE_VALUE).T,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap=_COLOUR_MAPS[field],
        norm=_colour_norm(field, limits or _limits_of(raster.values, field)),
    )


def _draw_mobility_dots(axes: Axes, dots: Dots, limits: Limits | None) -> ScalarMappable:
    return _draw_dots(
        axes,
        dots,
        _COLOURED_DOT_ENLARGEMENT * _dot_area(dots),
        c=np.maximum(dots.values, MIN_POSITIVE_VALUE),
        cmap=_COLOUR_MAPS["mobility"],
        norm=_colour_norm("mobility", limits or _limits_of(dots.values, "mobility")),
    )


def _draw_dots(axes: Axes, dots: Dots, area: float, **colouring: Any) -> ScalarMappable:
    x, y = dots.positions.T
    # As vector graphics, so many dots would make a PDF or an SVG huge.
    return axes.scatter(x, y, s=area, linewidths=0, rasterized=True, **colouring)


def _dot_area(dots: Dots) -> float:
    return float(np.clip(_TOTAL_DOT_AREA / max(len(dots.positions), 1), _MIN_DOT_AREA, _MAX_DOT_AREA))


def _draw_outline(axes: Axes, region: PolygonRegion) -> None:
    # One line with gaps between the rings is far quicker than a line for each of many holes.
    pieces = [piece for ring in region.rings for piece in (ring + region.origin, [[math.nan, math.nan]])]
    if any(region.periodic_axes):  # Only two sides of a channel are walls.
        is_wall = (region.segments[:, :2] != region.segments[:, 2:])[:, region.periodic_axes.index(True)]
        pieces = [piece for wall in region.segments[is_wall] for piece in (wall.reshape(2, 2), [[math.nan, math.nan]])]
    x, y = np.concatenate(pieces[:-1]).T
    axes.plot(x, y, color=RED, linewidth=1.2 if len(region.rings) <= _MAX_BOLD_RINGS else 0.2)
    x_margin, y_margin = _OUTLINE_MARGIN * np.array(region.sides if region.is_belt else [max(region.sides)] * 2)
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    axes.set_xlim(left - x_margin, right + x_margin)
    axes.set_ylim(bottom - y_margin, top + y_margin)


def _limits_of(values: Floats, field: str) -> Limits:
    """Returns the range of the finite values. It is never empty, and for the mobility it is above 0."""
    values = values[np.isfinite(values)]
    low = float(values.min()) if values.size else 1.0
    high = float(values.max()) if values.size else 1.0
    # A mean of mobilities that were raised from 0 is slightly off, through round-off in its logarithm.
    zero_threshold = 2 * MIN_POSITIVE_VALUE
    if field == "mobility" and low <= zero_threshold:
        low = float(values[values > zero_threshold].min(initial=_LOG_SCALE_BOTTOM_FOR_ZERO))
        high = max(high, low)
    if high > low * (1 + _RELATIVE_ROUND_OFF):
        return Limits(low, high)
    if high == 0:
        return Limits(0.0, 1.0)
    return Limits(low * (1 - _MARGIN_FOR_CONSTANTS), high * (1 + _MARGIN_FOR_CONSTANTS))


def _colour_norm(field: str, limits: Limits) -> Normalize:
    if limits.high < _MAX_LINEAR_RATIO * limits.low:
        return Normalize(limits.low, limits.high)
    if field == "mobility":
        return LogNorm(limits.low, limits.high)
    # On a linear scale, the thin and dense walls of the clusters would take all the colours.
    return PowerNorm(gamma=0.5, vmin=0.0, vmax=limits.high)
