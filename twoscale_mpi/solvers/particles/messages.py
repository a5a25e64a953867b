"""The kernels that pack and unpack the messages of a halo exchange. `exchange` defines the terms.

A message is a run of float64 values, which hold the integers exactly:

    x and y of each Verlet ghost | the number of migrants | the state of each migrant | x and y of each other ghost

The receiver knows the number of Verlet ghosts, and the other ghosts fill the rest. Messages lie end to end in a buffer,
where message n runs from `edges[n]` up to `edges[n + 1]`. Row n of `slab_bounds` is the start and the stop of the slab
that message n goes to. The last message is from this rank to itself.
"""

from typing import NamedTuple

from twoscale_mpi.numerics.arrays import Floats, Ids, Indices
from twoscale_mpi.numerics.jit import helper, kernel, pinned, signed, unsigned
from twoscale_mpi.solvers.particles.particle_arrays import STATE, StateColumns, copy_row

VALUES_PER_MIGRANT = len(STATE)
VALUES_PER_GHOST = 2
_START, _STOP = range(2)  # These are the columns of `slab_bounds`.


class VerletGhosts(NamedTuple):
    """The positions of a Verlet list's particles, and which of their rows each message reads and fills."""

    x: Floats
    y: Floats
    sent_rows: Indices
    sent_edges: Ids  # Message n carries `sent_rows[sent_edges[n] : sent_edges[n + 1]]`.
    received_rows: Indices
    received_edges: Ids  # Message n fills `received_rows[received_edges[n] : received_edges[n + 1]]`.


@helper
def _is_near_slab(x: float, slab_start: float, slab_stop: float, halo_width: float, Lx: float) -> bool:
    """Returns whether x, or a periodic image of it, is in a slab or its halo."""
    low = slab_start - halo_width
    high = slab_stop + halo_width
    return low <= x <= high or x + Lx <= high or x - Lx >= low


@kernel
def find_near_slab(x: Floats, slab_start: float, slab_stop: float, halo_width: float, Lx: float, rows: Indices) -> int:
    """Writes to `rows` the particles that are in a slab or its halo, and returns their number."""
    count = 0
    for i in range(len(x)):
        if _is_near_slab(x[i], slab_start, slab_stop, halo_width, Lx):
            rows[count] = i
            count += 1
    return count


class Outbox(NamedTuple):
    """The buffers in which a rank prepares its messages."""

    border: Indices  # It needs an element for each particle, and one more.
    values: Floats
    edges: Ids


@pinned
@kernel
def pack_if_room(
    state: StateColumns,
    size: int,
    verlet_ghosts: VerletGhosts,
    slab_bounds: Floats,
    halo_width: float,
    Lx: float,
    outbox: Outbox,
) -> tuple[int, int]:
    """Writes the messages for the first `size` rows, and removes the migrants, if the outbox surely has room.

    Returns the number of values that the outbox must be able to hold, and the number of particles that remain.
    """
    border = outbox.border[: _find_border(state[0][:size], slab_bounds, halo_width, outbox.border)]
    # In the worst case, each border particle migrates and is a ghost in every message.
    message_count = len(slab_bounds)
    border_values = len(border) * (VALUES_PER_MIGRANT + VALUES_PER_GHOST * message_count)
    verlet_values = VALUES_PER_GHOST * len(verlet_ghosts.sent_rows)
    max_values = border_values + verlet_values + message_count  # Each message also has its migrant count.
    if max_values > len(outbox.values):
        return max_values, size
    _pack(state, border, verlet_ghosts, slab_bounds, halo_width, Lx, outbox.values, outbox.edges)
    return max_values, _remove_migrants(state, size, border, slab_bounds)


@helper
def _find_border(x: Floats, slab_bounds: Floats, halo_width: float, border: Indices) -> int:
    """Writes to `border` the particles that another rank may need, and returns their number.

    They are those outside this rank's slab or within a halo's width of its edges. `border` needs one spare element.
    """
    interior_start = slab_bounds[-1, _START] + halo_width
    interior_stop = slab_bounds[-1, _STOP] - halo_width
    count = unsigned(0)
    for i in range(len(x)):
        # To avoid a branch, an interior particle is written too, and the next one overwrites it.
        border[count] = i
        count += unsigned((x[i] <= interior_start) | (x[i] >= interior_stop))
    return signed(count)


@helper
def _pack(
    state: StateColumns,
    border: Indices,
    verlet_ghosts: VerletGhosts,
    slab_bounds: Floats,
    halo_width: float,
    Lx: float,
    outbox: Floats,
    edges: Ids,
) -> None:
    """Writes a message for each slab to `outbox`, and their ends to `edges[1:]`."""
    x, y, ids, image_x, image_y = state
    own_message = len(slab_bounds) - 1
    for message in range(len(slab_bounds)):
        slab_start = slab_bounds[message, _START]
        slab_stop = slab_bounds[message, _STOP]
        sent_rows = verlet_ghosts.sent_rows[verlet_ghosts.sent_edges[message] : verlet_ghosts.sent_edges[message + 1]]
        _pack_ghosts(verlet_ghosts.x, verlet_ghosts.y, sent_rows, outbox[edges[message] :])

        count_index = edges[message] + VALUES_PER_GHOST * len(sent_rows)
        migrants_start = count_index + 1
        cursor = migrants_start
        if message != own_message:
            for i in border:
                if slab_start <= x[i] < slab_stop:
                    outbox[cursor] = x[i]
                    outbox[cursor + 1] = y[i]
                    outbox[cursor + 2] = ids[i]
                    outbox[cursor + 3] = image_x[i]
                    outbox[cursor + 4] = image_y[i]
                    cursor += VALUES_PER_MIGRANT
        outbox[count_index] = (cursor - migrants_start) // VALUES_PER_MIGRANT

        for i in border:
            if not slab_start <= x[i] < slab_stop and _is_near_slab(x[i], slab_start, slab_stop, halo_width, Lx):
                outbox[cursor] = x[i]
                outbox[cursor + 1] = y[i]
                cursor += VALUES_PER_GHOST
        edges[message + 1] = cursor


@helper
def _pack_ghosts(x: Floats, y: Floats, rows: Indices, values: Floats) -> None:
    for n in range(len(rows)):
        values[VALUES_PER_GHOST * n] = x[rows[n]]
        values[VALUES_PER_GHOST * n + 1] = y[rows[n]]


@helper
def _remove_migrants(state: StateColumns, size: int, border: Indices, slab_bounds: Floats) -> int:
    """Replaces each particle that has left this rank's slab with the last row, and returns the new size."""
    x = state[0]
    # Going backwards ensures that the last row is never a migrant that has yet to be removed.
    for i in border[::-1]:
        if not slab_bounds[-1, _START] <= x[i] < slab_bounds[-1, _STOP]:
            size -= 1
            copy_row(state, size, state, i)
    return size


@pinned
@kernel
def unpack(
    inbox: Floats, edges: Ids, own_ghosts: Floats, verlet_ghosts: VerletGhosts, state: StateColumns, size: int
) -> tuple[int, int]:
    """Fills in the Verlet ghosts, and appends the migrants and then the ghosts to the first `size` rows of `state`.

    Returns the new number of owned particles, and the number of ghosts after them.
    """
    x, y, ids, image_x, image_y = state
    for message in range(len(edges) - 1):
        count_index, migrants_stop = _locate_migrants(inbox, edges, verlet_ghosts, message)
        rows = verlet_ghosts.received_rows[verlet_ghosts.received_edges[message] :]
        _scatter_ghosts(inbox[edges[message] : count_index], rows, verlet_ghosts.x, verlet_ghosts.y)
        for cursor in range(count_index + 1, migrants_stop, VALUES_PER_MIGRANT):
            x[size] = inbox[cursor]
            y[size] = inbox[cursor + 1]
            ids[size] = inbox[cursor + 2]
            image_x[size] = inbox[cursor + 3]
            image_y[size] = inbox[cursor + 4]
            size += 1

    # The ghosts follow all the owned rows, so they need a second pass.
    next_row = size
    for message in range(len(edges) - 1):
        _, migrants_stop = _locate_migrants(inbox, edges, verlet_ghosts, message)
        next_row += _unpack_ghosts(inbox[migrants_stop : edges[message + 1]], x[next_row:], y[next_row:])
    next_row += _unpack_ghosts(own_ghosts, x[next_row:], y[next_row:])
    return size, next_row - size


@helper
def _locate_migrants(inbox: Floats, edges: Ids, verlet_ghosts: VerletGhosts, message: int) -> tuple[int, int]:
    """Returns where in the inbox a message has its number of migrants, and where those migrants end."""
    verlet_ghost_count = verlet_ghosts.received_edges[message + 1] - verlet_ghosts.received_edges[message]
    count_index = edges[message] + VALUES_PER_GHOST * verlet_ghost_count
    return count_index, count_index + 1 + VALUES_PER_MIGRANT * int(inbox[count_index])


@helper
def _unpack_ghosts(values: Floats, x: Floats, y: Floats) -> int:
    """Copies pairs of values to the first rows of x and y, and returns the number of pairs."""
    count = len(values) // VALUES_PER_GHOST
    for n in range(count):
        x[n] = values[VALUES_PER_GHOST * n]
        y[n] = values[VALUES_PER_GHOST * n + 1]
    return count


@helper
def _scatter_ghosts(values: Floats, rows: Indices, x: Floats, y: Floats) -> None:
    for n in range(len(values) // VALUES_PER_GHOST):
        x[rows[n]] = values[VALUES_PER_GHOST * n]
        y[rows[n]] = values[VALUES_PER_GHOST * n + 1]
