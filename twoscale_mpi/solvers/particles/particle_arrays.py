"""The particles that one rank holds, as a structure of arrays: a column for each quantity, a row for each particle.

A ghost is a rank's copy of a nearby particle that another rank owns.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import RunError
from twoscale_mpi.numerics.arrays import Counts, Floats, Ids, Indices
from twoscale_mpi.numerics.jit import helper, kernel
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.solvers.particles.neighbours.cell_list import INDEX_MASK

# These columns are a particle's state, and travel with it. The others follow from the positions.
STATE = ("x", "y", "ids", "image_x", "image_y")
ALL_COLUMNS = (*STATE, "n_short", "n_long", "mobility")
StateColumns = tuple[Floats, Floats, Ids, Counts, Counts]  # They are in the order of STATE.

# A cell list has 30 bits for an index. A quarter of that range leaves room for the periodic images of every row.
_MAX_ROWS = INDEX_MASK // 4


class ParticleArrays:
    """Columns with room to grow.

    Attributes:
        size: The number of particles that this rank owns. They are the first rows.
        ghost_count: The number of rows after those that are ghosts, or copies of other ranks' particles. Ghosts have
            only x and y.
        x, y: The position, wrapped into the box. In 1D, y is 0.
        ids: A particle's number, which is the same on any rank and selects its random numbers.
        image_x, image_y: The net number of times that a particle has crossed the periodic box.
        n_short, n_long: The number of particles within R_s and R_l, the particle itself included.
        mobility: The value of g.
        state: The whole columns of `STATE`, spare room included, for kernels.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Removes all particles and frees their memory."""
        self.size = 0
        self.ghost_count = 0
        self.x = np.zeros(0)
        self.y = np.zeros(0)
        self.ids = np.zeros(0, np.int64)
        self.image_x = np.zeros(0, np.int32)
        self.image_y = np.zeros(0, np.int32)
        self.n_short = np.zeros(0, np.int32)
        self.n_long = np.zeros(0, np.int32)
        self.mobility = np.zeros(0)
        self._gather_state()

    def _gather_state(self) -> None:
        self.state: StateColumns = (self.x, self.y, self.ids, self.image_x, self.image_y)

    def owned(self, column: str) -> NDArray[Any]:
        """Returns a view of the owned rows of one column."""
        values: NDArray[Any] = getattr(self, column)[: self.size]
        return values

    def positions_with_ghosts(self) -> tuple[Floats, Floats]:
        stop = self.size + self.ghost_count
        return self.x[:stop], self.y[:stop]

    def rows(self, indices: NDArray[Any], columns: tuple[str, ...] = STATE) -> dict[str, NDArray[Any]]:
        """Returns a copy of some rows, by column."""
        return {column: getattr(self, column)[indices] for column in columns}

    def reserve(self, row_count: int) -> None:
        """Makes room for this many rows. If the columns have to grow, only the owned rows are copied."""
        if row_count <= len(self.x):
            return
        if row_count > _MAX_ROWS:
            raise RunError(
                f"one rank would hold {row_count:,} particles, but the limit is {_MAX_ROWS:,}. Use more ranks."
            )
        # Spare room makes growing rare, and costs no memory until its pages are touched.
        capacity = row_count + row_count // 8 + 64
        for column in ALL_COLUMNS:
            old = getattr(self, column)
            new = np.zeros(capacity, old.dtype)
            new[: self.size] = old[: self.size]
            setattr(self, column, new)
        self._gather_state()

    def append(self, rows: Mapping[str, NDArray[Any]]) -> None:
        """Adds owned rows, given by column, and drops the ghosts."""
        new_size = self.size + len(rows["x"])
        self.reserve(new_size)
        for column, values in rows.items():
            getattr(self, column)[self.size : new_size] = values
        self.resize(new_size)

    def send(self, route: Route) -> None:
        """Replaces the particles with those that the route brings here, collectively. Only their state travels."""
        for column in STATE:
            received = route.send(self.owned(column))
            self.reserve(len(received))
            getattr(self, column)[: len(received)] = received
        self.resize(len(received))

    def keep(self, indices: Indices) -> None:
        """Keeps only these owned rows, in this order, and drops the ghosts."""
        scratch = np.empty(len(indices))
        for column in ALL_COLUMNS:
            values = getattr(self, column)
            # Only the size of an element matters, so two versions of the kernel serve all columns.
            bits = values.view(f"u{values.itemsize}")
            _permute(bits, indices, scratch.view(bits.dtype))
        self.resize(len(indices))

    def resize(self, size: int) -> None:
        """Sets the number of owned rows, and drops the ghosts."""
        self.size = size
        self.ghost_count = 0


@helper
def copy_row(source: StateColumns, source_row: int, target: StateColumns, target_row: int) -> None:
    source_x, source_y, source_ids, source_image_x, source_image_y = source
    x, y, ids, image_x, image_y = target
    x[target_row] = source_x[source_row]
    y[target_row] = source_y[source_row]
    ids[target_row] = source_ids[source_row]
    image_x[target_row] = source_image_x[source_row]
    image_y[target_row] = source_image_y[source_row]


@helper
def move_rows(source: StateColumns, indices: Indices, target: StateColumns, first_target_row: int) -> None:
    """Copies the state in some rows of `source` to consecutive rows of `target`, and sets their old x to NaN."""
    source_x = source[0]
    for n in range(len(indices)):
        copy_row(source, indices[n], target, first_target_row + n)
        source_x[indices[n]] = np.nan


@kernel
def _permute(values: NDArray[Any], indices: Indices, scratch: NDArray[Any]) -> None:
    """Does `values[: len(indices)] = values[indices]`, for which NumPy would first copy the indices to int64."""
    for n in range(len(indices)):
        scratch[n] = values[indices[n]]
    for n in range(len(indices)):
        values[n] = scratch[n]
