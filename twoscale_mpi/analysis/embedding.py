"""Embeds a survey or an arena in a periodic box with an empty margin, so that measurements on periodic grids serve it.

This is zero padding. The result is called the embedded frame. Its domain's `window` is the region, moved so that the
margin surrounds it. A frame that is periodic already is its own embedded frame.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.periodic import PaddedBox
from twoscale_mpi.domain.raster import cells_inside
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.state.distributed import DistributedFrame

# The margin on each side exceeds the reach of the smoothing kernel, which is 0.8 R_s.
_MARGIN_IN_R_S = 1.0
_MIN_MARGIN_IN_SIDES = 1e-3

# Beside its density, the embedded frame of an arena has this column. It is 1 in the arena's cells, and 0 elsewhere.
INSIDE = "inside"


class _Embedded:
    """A `Source` that reads another frame's rows only when they are asked for, so that they stay on their ranks."""

    def __init__(self, frame: DistributedFrame) -> None:
        self._frame = frame
        self.time = frame.time
        self.step = frame.step
        self.notes: dict[str, Any] = {}


class _ShiftedPositions(_Embedded):
    def __init__(self, frame: DistributedFrame, margins: Floats) -> None:
        super().__init__(frame)
        self._margins = margins
        self.shapes = {"positions": frame.shapes["positions"]}

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        domain = self._frame.domain
        positions: Floats = domain.wrap(self._frame.read(column, start, stop)) - domain.origin + self._margins
        return positions


class _PaddedDensity(_Embedded):
    def __init__(self, frame: DistributedFrame, margin_cells: Ids) -> None:
        super().__init__(frame)
        self._margin_cells: list[int] = margin_cells.tolist()
        shape = tuple((frame.shapes["density"] + 2 * margin_cells).tolist())
        self.shapes = {"density": shape, INSIDE: shape}

    def read(self, column: str, start: int, stop: int) -> NDArray[Any]:
        frame = self._frame
        grid = frame.shapes["density"]
        margin_rows, *margin_along = self._margin_cells
        first, last = (min(max(row - margin_rows, 0), grid[0]) for row in (start, stop))
        padded = np.zeros((stop - start, *self.shapes[column][1:]))
        if first < last:
            rows = slice(first + margin_rows - start, last + margin_rows - start)
            along = (slice(margin, margin + cells) for margin, cells in zip(margin_along, grid[1:], strict=True))
            if column == INSIDE:
                padded[rows, *along] = cells_inside(frame.domain, grid, first, last)
            else:
                padded[rows, *along] = frame.read(column, first, last)
        return padded


def embed_in_periodic_box(frame: DistributedFrame, min_margin: float = 0.0) -> DistributedFrame:
    """Returns the embedded frame, divided among the ranks as this one is. A density's margin is of whole cells."""
    domain = frame.domain
    if domain.is_periodic:
        return frame
    margin = max(_MARGIN_IN_R_S * frame.R_s, _MIN_MARGIN_IN_SIDES * max(domain.sides), min_margin)
    if frame.grid is None:
        box = domain.periodic_embedding(margin)
        embedded = DistributedFrame(_ShiftedPositions(frame, box.window.origin), box, frame.R_s)
        return embedded.shared_among(frame.team, frame.row_edges)

    cell_sides = np.divide(domain.sides, frame.grid)
    margin_cells = np.where(domain.periodic_axes, 0, np.ceil(margin / cell_sides)).astype(np.int64)
    source = _PaddedDensity(frame, margin_cells)
    padded_box = PaddedBox.around(domain, cell_sides * margin_cells.astype(float))
    inner_edges = [edge + int(margin_cells[0]) for edge in frame.row_edges[1:-1]]
    row_edges = [0, *inner_edges, source.shapes["density"][0]]
    return DistributedFrame(source, padded_box, frame.R_s).shared_among(frame.team, row_edges)


def embedding_offset(frame: DistributedFrame, embedded: DistributedFrame) -> Floats:
    """Returns what to add to a position in the embedded frame to get the frame's own coordinates."""
    return frame.domain.origin - embedded.domain.window.origin
