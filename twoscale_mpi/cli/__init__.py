"""The `twoscale` command: it parses arguments and prints, and holds no physics."""

import atexit
import contextlib
import gc
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO, cast

from twoscale_mpi.cli.arguments import PARALLEL_COMMANDS, build_parser
from twoscale_mpi.errors import BAD_INPUT, FAILED, FINISHED, InputError, RunError, disk_failure
from twoscale_mpi.parallel.failure import end_job
from twoscale_mpi.parallel.launch import launched_rank, world
from twoscale_mpi.parallel.stopping import StopRequest

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["run", "spots"]
    is_root = not launched_rank()
    # Ranks are the parallelism here; a pool of BLAS threads in each would only fight them for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # HDF5 uses no shared file pointers, for which these parts of Open MPI make more files at every open.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^lockedfile,individual")
    if arguments is None:
        # The libraries make many objects that stay, and searching them for garbage slows the start and the end.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        with _silence(not is_root):
            options = build_parser().parse_args(words)
    except SystemExit as leaving:
        return int(leaving.code or 0) if is_root else FINISHED
    is_parallel = options.command in PARALLEL_COMMANDS
    if not (is_root or is_parallel):
        return FINISHED
    # Listening starts before the slow imports, so that an early signal is not fatal.
    options.words = words
    options.stop = StopRequest(getattr(options, "walltime", None))
    listening = (
        options.stop.listening(restore=arguments is not None) if "walltime" in options else contextlib.nullcontext()
    )
    try:
        with _outliving_pipes(), _logging(is_root), listening:
            module, _, function = options.handler.partition(":")
            status: int = getattr(importlib.import_module(f"{__name__}.{module}"), function)(options)
            if "walltime" in options:
                _record(status)
            return status
    except BaseException as error:
        status, message = _describe(error)
        end_job(lambda where: print(message + (where and f"\n({where})"), file=sys.stderr, flush=True), status, is_root)
        return status


def _record(status: int) -> None:
    """For job scripts, since a launcher that kills a late rank reports that in place of the status."""
    from twoscale_mpi.storage.files import write_text

    team, path = world(), os.environ.get("TWOSCALE_STATUS_FILE")
    # Collective even with no file: a launcher may kill the root as soon as another rank exits.
    team.on_root(lambda: write_text(Path(path), f"{status}\n") if path else None)


def _describe(error: BaseException) -> tuple[int, str]:
    if isinstance(error, OSError):
        error = disk_failure("use", error.filename or "a file", error)
    if isinstance(error, InputError | RunError):
        return BAD_INPUT if isinstance(error, InputError) else FAILED, f"twoscale: error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return FAILED, "twoscale: interrupted"
    if isinstance(error, MemoryError):
        return FAILED, f"twoscale: error: out of memory ({error}). Use more nodes, or a smaller case."
    return FAILED, f"twoscale: unexpected failure:\n{''.join(traceback.format_exception(error)).rstrip()}"


@contextlib.contextmanager
def _silence(is_silent: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if is_silent:
            nowhere = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(contextlib.redirect_stdout(nowhere))
            stack.enter_context(contextlib.redirect_stderr(nowhere))
        yield


class _Stream:
    """A run goes on when the reader of its output has gone, or its log cannot be written. Lost results fail."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._has_results = stream, stream is sys.stdout

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            if self._has_results and not isinstance(error, BrokenPipeError):
                raise disk_failure("write", "the standard output", error) from error
        return len(text)


@contextlib.contextmanager
def _outliving_pipes() -> Iterator[None]:
    out, err = (cast(TextIO, _Stream(stream)) for stream in (sys.stdout, sys.stderr))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextlib.contextmanager
def _logging(is_root: bool) -> Iterator[None]:
    log = logging.getLogger("twoscale_mpi")
    handler = logging.StreamHandler() if is_root else logging.NullHandler()
    handler.setFormatter(_Formatter())
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
