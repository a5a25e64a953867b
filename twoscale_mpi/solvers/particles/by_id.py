"""Reorders the particles' columns by id, as frames store them.

A solver holds its particles by position, in any order. For output, each rank gets one block of consecutive ids, in a
single all-to-all exchange for each column.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.numerics.arrays import Counts, Ids
from twoscale_mpi.numerics.jit import kernel, unsigned
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.protocol import Batch, Column, Snapshot
from twoscale_mpi.state.kinds import DENSITY_COLUMNS, LOCAL_POSITIONS

# It returns the values of this rank's particles in one column of a `ParticleArrays`.
ColumnReader = Callable[[str], NDArray[Any]]

_MIN_PARTICLES_PER_RANK_FOR_BATCHES = 2**21
_BATCHES = 8


class _Routing(NamedTuple):
    """Where each particle's row goes. It is the same for all columns of a state."""

    send_rows: Counts  # This is each owned particle's row in the send buffer, which is sorted by destination.
    send_counts: Ids  # This is the number of rows that go to each rank.
    block_rows: Counts  # This is each received particle's row in this rank's block.


def snapshot_by_id(
    case: Case, team: Team, owned: ColumnReader, time: float, step: int, notes: dict[str, Any]
) -> Snapshot:
    """Returns a snapshot whose rows are fetched only when asked for."""
    particle_count = int(case.population)

    def batches() -> Iterator[Batch]:
        edges = [particle_count * n // _BATCHES for n in range(_BATCHES + 1)]
        for first_id, stop_id in itertools.pairwise(edges):
            yield _batch(case, team, owned, first_id, stop_id)

    is_large = particle_count >= _MIN_PARTICLES_PER_RANK_FOR_BATCHES * team.size
    columns = _columns(case, team, owned, particle_count)
    return Snapshot(time, step, team.block(particle_count), columns, notes, batches if is_large else None)


def _batch(case: Case, team: Team, owned: ColumnReader, first_id: int, stop_id: int) -> Batch:
    rows = np.flatnonzero((owned("ids") >= first_id) & (owned("ids") < stop_id))

    def owned_in_batch(name: str) -> NDArray[Any]:
        values: NDArray[Any] = owned(name)[rows]
        return values - first_id if name == "ids" else values

    start, stop = team.block(stop_id - first_id)
    return Batch((first_id + start, first_id + stop), _columns(case, team, owned_in_batch, stop_id - first_id))


def _columns(case: Case, team: Team, owned: ColumnReader, particle_count: int) -> dict[str, Column]:
    """Returns the columns of particles whose ids run from 0 up to `particle_count`."""
    dim = case.domain.dim

    def routing() -> _Routing:
        return _plan_routing(team, np.ascontiguousarray(owned("ids")), particle_count)

    if team.size > 1:  # On one rank the routing is too cheap to be worth the memory of keeping it.
        routing = functools.cache(routing)

    def reordered(names: tuple[str, ...], dtype: str) -> NDArray[Any]:
        """Returns this rank's block of one or two columns, side by side."""
        send_rows, send_counts, block_rows = routing()
        values = _scattered([np.ascontiguousarray(owned(name), dtype) for name in names], send_rows)
        if team.size > 1:
            values = team.all_to_all(values, send_counts)
            values = _scattered(list(values.T), block_rows)
        return values

    def neighbour_counts(name: str) -> NDArray[Any]:
        counts = reordered((name,), "i4").reshape(-1)
        if not case.model.count_self:
            counts -= 1  # The solvers always count the particle itself.
        return counts

    def local_positions() -> NDArray[Any]:
        return reordered(("x", "y")[:dim], "f8")

    def derived_floats(name: str) -> Column:
        return Column(scalar_shape, "f8", lambda: reordered((name,), "f8").reshape(-1), is_derived=True)

    vector_shape = (particle_count, dim)
    scalar_shape = (particle_count,)
    columns = {
        "positions": Column(vector_shape, "f8", local_positions),
        "images": Column(vector_shape, "i4", lambda: reordered(("image_x", "image_y")[:dim], "i4")),
        "n_short": Column(scalar_shape, "i4", lambda: neighbour_counts("n_short"), is_derived=True),
        "n_long": Column(scalar_shape, "i4", lambda: neighbour_counts("n_long"), is_derived=True),
        "mobility": derived_floats("mobility"),
    }
    if case.model.kernel != "top-hat":
        columns |= {name: derived_floats(name) for name in DENSITY_COLUMNS}
    origin = case.domain.geometry.origin
    if origin.any():  # Adding the origin rounds off digits that an exact resume needs.
        columns[LOCAL_POSITIONS] = columns["positions"]
        columns["positions"] = Column(vector_shape, "f8", lambda: local_positions() + origin)
    return columns


def _plan_routing(team: Team, ids: Ids, particle_count: int) -> _Routing:
    """Returns the routing of the particles with these ids. All ranks must call it."""
    if team.size == 1:  # Nothing is sent, so the send buffer is the block itself.
        return _Routing(ids.astype(np.int32), np.array([len(ids)]), np.empty(0, np.int32))
    send_rows = np.empty(len(ids), np.int32)
    block_rows = np.empty(len(ids), np.int32)
    send_counts = np.zeros(team.size, np.int64)
    cursors = np.zeros(team.size, np.int64)
    _sort_by_destination(ids, team.block_edges(particle_count), send_counts, cursors, send_rows, block_rows)
    return _Routing(send_rows, send_counts, team.all_to_all(block_rows, send_counts))


@kernel
def _sort_by_destination(
    ids: Ids, block_edges: Ids, send_counts: Ids, cursors: Ids, send_rows: Counts, block_rows: Counts
) -> None:
    """Fills `send_counts` and `send_rows` by a counting sort. `send_counts` and `cursors` must start at zero.

    `block_rows` gets each particle's row in its destination's block, in the order of the send buffer.
    """
    ranks = len(send_counts)
    ranks_per_id = ranks / block_edges[-1]
    for i in range(len(ids)):
        rank = min(int(ids[i] * ranks_per_id), ranks - 1)  # The blocks are even, so this guess is nearly right.
        while ids[i] < block_edges[rank]:
            rank -= 1
        while ids[i] >= block_edges[rank + 1]:
            rank += 1
        send_rows[i] = rank  # Keeping the rank here until the second pass saves an array.
        send_counts[rank] += 1
    for rank in range(1, ranks):
        cursors[rank] = cursors[rank - 1] + send_counts[rank - 1]
    for i in range(len(ids)):
        rank = send_rows[i]
        send_rows[i] = cursors[rank]
        cursors[rank] += 1
        block_rows[send_rows[i]] = ids[i] - block_edges[rank]


def _scattered(columns: list[NDArray[Any]], target_rows: Counts) -> NDArray[Any]:
    """Returns a table of one or two columns, with the values of particle i in row `target_rows[i]`."""
    table = np.empty((len(target_rows), len(columns)), columns[0].dtype)
    _scatter(columns[0], columns[-1], target_rows, table)
    return table


@kernel
def _scatter(first_column: NDArray[Any], last_column: NDArray[Any], target_rows: Counts, table: NDArray[Any]) -> None:
    """Writes both columns, which may be the same one, in one pass, since a row's cache miss is most of the cost."""
    last = unsigned(table.shape[1] - 1)
    for i in range(len(target_rows)):
        row = unsigned(target_rows[i])
        table[row, 0] = first_column[i]
        table[row, last] = last_column[i]
