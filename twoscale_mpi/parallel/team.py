"""A wrapper of an MPI communicator, which also works as a single rank without any MPI library.

Every method is collective unless it says otherwise: all ranks of the team must call it, in the same order. The root is
rank 0. An error on one rank would leave the others waiting in their next collective call, so code that can fail on some
ranks only runs inside `Team.together`, which raises the error on all.
"""

import contextlib
import itertools
import logging
import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from twoscale_mpi.errors import InputError, RunError, disk_failure, this_host

Result = TypeVar("Result")
Message = tuple[int, NDArray[Any]]  # It holds the other rank, and the array to send or to fill.

# MPI's counts are 32-bit, so a message of more bytes than this is sent in chunks.
MAX_MESSAGE_BYTES = 2**30
SILENT = logging.Logger("silent", level=logging.CRITICAL + 1)
_MIN_POLL_SECONDS = 1e-5
_MAX_POLL_SECONDS = 2e-3


def load_mpi() -> Any:
    """Returns mpi4py's MPI module. The first call starts MPI."""
    try:
        import mpi4py

        # One thread calls MPI. Asking for more, as mpi4py would, makes Open MPI drop a UCX built without threads.
        vars(mpi4py.rc).setdefault("thread_level", "funneled")
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, or run `pip install mpich`."
        ) from error
    return MPI


class Team:
    """The ranks that work on one task. `Team()` is a single rank, and needs no MPI library."""

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self._mpi: Any = None if comm is None else load_mpi()
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.is_root = self.rank == 0
        # Only the root logs, so that each message appears once.
        self.log = logging.getLogger("twoscale_mpi") if self.is_root else SILENT
        # These count this rank's communication, for performance reports.
        self.bytes_sent = 0
        self.messages_sent = 0
        self.collectives = 0

    @property
    def comm(self) -> Any:
        """The mpi4py communicator, for libraries that take one. This is not collective."""
        return load_mpi().COMM_SELF if self._comm is None else self._comm

    def block(self, total: int) -> tuple[int, int]:
        """Returns the start and stop of this rank's rows, in an even block distribution of `total`.

        This is not collective.
        """
        return total * self.rank // self.size, total * (self.rank + 1) // self.size

    def block_edges(self, total: int) -> NDArray[np.int64]:
        """Returns where each rank's `block` starts, and where the last one stops. This is not collective."""
        return np.array([total * rank // self.size for rank in range(self.size + 1)])

    def gather_block_edges(self, block: tuple[int, int]) -> list[int]:
        """Returns where each rank's block of rows starts, and the last one stops. Blocks follow the ranks' order."""
        blocks = self.gather(block)
        _, last_stop = blocks[-1]
        return [start for start, _ in blocks] + [last_stop]

    def count_collective(self, bytes_sent: int) -> None:
        """Adds one collective call to this rank's counters. This is not collective."""
        if self.size > 1:
            self.collectives += 1
            self.bytes_sent += bytes_sent

    def sum(self, values: ArrayLike) -> NDArray[Any]:
        return self._allreduce(values, "SUM")

    def max(self, values: ArrayLike) -> NDArray[Any]:
        return self._allreduce(values, "MAX")

    def min(self, values: ArrayLike) -> NDArray[Any]:
        return self._allreduce(values, "MIN")

    def _allreduce(self, values: ArrayLike, operation: str) -> NDArray[Any]:
        """Returns the element-wise reduction over the ranks, on every rank."""
        result = np.array(values, order="C")
        if result.dtype == bool:  # MPI has no sum, maximum or minimum of booleans.
            result = result.astype(int)
        if self.size > 1:
            self.count_collective(result.nbytes)
            self._comm.Allreduce(self._mpi.IN_PLACE, result, getattr(self._mpi, operation))
        return result

    def sum_on_this_node(self, values: ArrayLike) -> NDArray[Any]:
        """Returns the sum over the ranks that share memory with this one."""
        if self.size == 1:
            return np.array(values)
        node = Team(self._comm.Split_type(load_mpi().COMM_TYPE_SHARED))
        total = node.sum(values)
        node.free()
        return total

    def lowest_rank_where(self, is_true: bool) -> int | None:
        """Returns the lowest rank that passes True, or None if no rank does."""
        rank = int(self.min(self.rank if is_true else self.size))
        return rank if rank < self.size else None

    def gather(self, value: Result) -> list[Result]:
        """Returns all ranks' values on every rank, as MPI_Allgather does. They are pickled, so should be small."""
        self.count_collective(0)
        return self._comm.allgather(value) if self.size > 1 else [value]

    def broadcast(self, value: Result, rank: int = 0) -> Result:
        """Returns one rank's value on every rank. It is pickled, so it should be small."""
        self.count_collective(0)
        return self._comm.bcast(value, rank) if self.size > 1 else value

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raises on all ranks if the block raises on any. The block itself must not communicate."""
        error: Exception | None = None
        try:
            yield
        except OSError as caught:
            error = disk_failure("use", caught.filename or "a file", caught)
        except Exception as caught:
            error = caught
        self.raise_any(error)

    def raise_any(self, error: Exception | None) -> None:
        """Raises, on every rank, the error of the lowest rank that has one."""
        failed_rank = self.lowest_rank_where(error is not None)
        if failed_rank is None:
            return
        if failed_rank != self.rank:
            raise self._comm.bcast(None, root=failed_rank)
        assert error is not None
        if self.size > 1:
            error = _with_location(error, self.rank)
            self._comm.bcast(_picklable(error), root=failed_rank)
        raise error

    def on_root(self, action: Callable[[], Result], is_long: bool = False) -> Result:
        """Runs `action` on the root alone. Every rank gets its result, which should be small, or its error.

        With `is_long`, the other ranks sleep while they wait.
        """
        root_result: Any = None
        with self.together():
            try:
                if self.is_root:
                    root_result = action()
            finally:
                if is_long:
                    self.sleeping_barrier()
        result: Result = self.broadcast(root_result)
        return result

    def all_to_all(self, rows: NDArray[Any], counts: ArrayLike) -> NDArray[Any]:
        """Sends the first `counts[0]` rows to rank 0, and so on. Returns the rows received, in order of sender."""
        if self.size == 1:
            return rows
        send_counts = np.asarray(counts, dtype=np.int64)
        receive_counts = np.empty(self.size, np.int64)
        self.count_collective(send_counts.nbytes)
        self._comm.Alltoall(send_counts, receive_counts)
        received = np.empty((receive_counts.sum(), *rows.shape[1:]), rows.dtype)
        self.exchange(_split_by_rank(np.ascontiguousarray(rows), send_counts), _split_by_rank(received, receive_counts))
        return received

    def exchange(self, outgoing: dict[int, NDArray[Any]], incoming: dict[int, NDArray[Any]], tag: int = 0) -> None:
        """Sends the `outgoing` arrays and fills the `incoming` ones. Only the ranks that are their keys take part.

        The arrays must be contiguous, and an empty one causes no message.
        """
        if self.rank in incoming:
            incoming[self.rank][...] = outgoing[self.rank]
        sends = [(rank, array) for rank, array in outgoing.items() if rank != self.rank]
        receives = [(rank, array) for rank, array in incoming.items() if rank != self.rank]
        self.wait(self.start_exchange(sends, receives, tag))

    def start_exchange(self, sends: Sequence[Message], receives: Sequence[Message], tag: int = 0) -> list[Any]:
        """Starts an `exchange` with other ranks only, and returns its requests for `wait`.

        Two ranks may swap several messages, which both must list in the same order.
        """
        requests = []
        for rank, array in receives:
            for chunk in _chunks(array):
                requests.append(self._comm.Irecv([chunk, self._mpi.BYTE], rank, tag))
        for rank, array in sends:
            for chunk in _chunks(array):
                requests.append(self._comm.Isend([chunk, self._mpi.BYTE], rank, tag))
                self.messages_sent += 1
            self.bytes_sent += array.nbytes
        return requests

    def share_rows(self, rows: NDArray[Any], edges: Sequence[int]) -> None:
        """Completes a small contiguous array on every rank. Rank r has filled `rows[edges[r] : edges[r + 1]]`."""
        if self.size > 1:
            byte_counts = [(stop - start) * rows.strides[0] for start, stop in itertools.pairwise(edges)]
            self.count_collective(byte_counts[self.rank])
            self._comm.Allgatherv(self._mpi.IN_PLACE, [rows, byte_counts, self._mpi.BYTE])

    def wait(self, requests: list[Any]) -> None:
        """Waits until these non-blocking sends and receives are complete. This is not collective."""
        if requests:
            request_class = type(requests[0])
            request_class.Waitall(requests)

    def sleeping_barrier(self) -> None:
        """Waits at a barrier, polling with exponential back-off. MPI's own barrier would keep the core busy."""
        if self.size == 1:
            return
        barrier = self._comm.Ibarrier()
        pause = _MIN_POLL_SECONDS
        while not barrier.Test():
            time.sleep(pause)
            pause = min(2 * pause, _MAX_POLL_SECONDS)

    def split(self, group: int) -> "Team":
        """Returns the team of the ranks that pass the same `group`. `free` it after use, as communicators run out."""
        if self.size == 1:
            return Team()
        return Team(self._comm.Split(int(group), self.rank))

    def free(self) -> None:
        if self._comm is not None:
            self._comm.Free()


def _split_by_rank(rows: NDArray[Any], counts: NDArray[np.int64]) -> dict[int, NDArray[Any]]:
    return dict(enumerate(np.split(rows, np.cumsum(counts)[:-1])))


def _chunks(array: NDArray[Any]) -> list[NDArray[Any]]:
    """Returns views of an array that each fit in one message. An empty array has none."""
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can be exchanged")
    if array.size == 0:
        return []
    if array.nbytes <= MAX_MESSAGE_BYTES:
        return [array]
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + MAX_MESSAGE_BYTES] for start in range(0, len(raw), MAX_MESSAGE_BYTES)]


def _with_location(error: Exception, rank: int) -> Exception:
    """Returns the error with its host and rank added, since it is the root that will report it."""
    on_host = f"on host {this_host()}"
    if isinstance(error, InputError | RunError):
        # A subclass may take other arguments, so it cannot be rebuilt from a message.
        can_be_rebuilt = type(error) in (InputError, RunError)
        if rank != 0 and can_be_rebuilt and on_host not in str(error):
            return type(error)(f"{on_host}, rank {rank}: {error}")
        return error
    note = f"This happened {on_host}, rank {rank}."
    if rank != 0:
        # Pickling drops the traceback, so it travels as text.
        note += "\n" + "".join(traceback.format_tb(error.__traceback__))
    error.add_note(note.rstrip())
    return error


def _picklable(error: Exception) -> Exception:
    """Returns the error, or a `RunError` with its text if it would not survive pickling."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"{type(error).__name__}: {error}")
    return error
