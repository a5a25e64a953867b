"""The decorators for just-in-time compilation with Numba.

A kernel is a compiled function that Python calls, and it is cached on disk (see `jit_cache`). A helper is a compiled
function that only other compiled code calls. None uses `fastmath`, because results must not depend on how a loop was
vectorised.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import pickle
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from twoscale_mpi.errors import RunError
from twoscale_mpi.numerics.jit_cache import cache_folder, cache_lock, cache_root, caching_in

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime (NRT) a kernel cannot allocate, and in return it pays for no reference counting.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False}
_NEWEST_TESTED_NUMBA = "0.68"
_MAX_CAUSE_LENGTH = 200  # Numba's messages can fill pages.
_compiler_thread_lock = threading.RLock()

# In a kernel these are integer conversions. An unsigned index spares Numba's check for a negative one.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)


@contextlib.contextmanager
def numba_failures() -> Iterator[None]:
    """Turns an error of Numba's into a message for users. The kernels rely on internals that a release may change."""
    try:
        yield
    except (RunError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:_MAX_CAUSE_LENGTH]
        raise RunError(
            f"the kernels cannot be built with Numba {numba.__version__} ({cause}). "
            f"Install a version that is known to work: `pip install 'numba=={_NEWEST_TESTED_NUMBA}.*'`."
        ) from error


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls, on first use, and caches it on disk."""
    source = Path(inspect.getfile(function))
    root = cache_root()
    folder = cache_folder(root, source) if root else None
    with caching_in(folder), numba_failures():
        try:
            dispatcher = numba.njit(cache=folder is not None, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # The folder has stopped being writable.
            dispatcher = numba.njit(**_OPTIONS)(function)
            folder = None
    if _is_dispatcher(dispatcher):
        marker_stem = None
        if folder is not None:
            # Before 0.68, Numba drops what it has cached when a source's modification time changes.
            marker_stem = folder / f"{function.__name__}-{source.stat().st_mtime_ns}"
        dispatcher.compile = functools.partial(_compile_once, dispatcher, dispatcher.compile, marker_stem)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compiles a function that only kernels call. It is inlined, so that a loop around it can vectorise."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compiles a helper that is not inlined, for a hot loop that needs every register.

    The function must start with a call of `stay_out_of_line()`.
    """
    return cast(Function, numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)(function))


@intrinsic
def stay_out_of_line(_: Any) -> Any:
    """Forbids LLVM to inline the function that calls this."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")

    return numba.void(), codegen


def formula(function: Function) -> Function:
    """Makes a helper that stays a plain Python function, so that a cached kernel may have it in its closure."""
    return cast(Function, register_jitable(forceinline=True, error_model="numpy")(function))


def c_function(function: Callable[[float, float], float]) -> Any:
    """Compiles a function as a C callback, and caches it on disk if it can.

    The result's `address` is for `call_address`, and is valid only while the result is alive.
    """
    cfunc = functools.partial(numba.cfunc, "float64(float64, float64)", error_model="numpy")
    if root := cache_root():
        folder = cache_folder(root, Path(inspect.getfile(function)))
        with _compiler_thread_lock, cache_lock(root), caching_in(folder), contextlib.suppress(Exception):
            return cfunc(cache=True)(function)
    with numba_failures():
        return cfunc()(function)


@intrinsic
def call_address(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Calls a C function of two doubles by its address, so that a cached kernel can use code that is compiled later."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address_value, *arguments = values
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        return builder.call(builder.inttoptr(address_value, function_type.as_pointer()), arguments)

    return numba.float64(numba.int64, numba.float64, numba.float64), codegen


def pinned(dispatcher: Function) -> Function:
    """Wraps a kernel so that only its first call dispatches on types. Later calls must pass the same types.

    Finding the type of a nested tuple takes several microseconds, which is much of a time step on a small slab.
    """
    entry_point: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry_point
        if entry_point is None:
            if _is_dispatcher(dispatcher):
                entry_point = cast(Any, dispatcher).compile(tuple(map(numba.typeof, arguments)))
            else:
                entry_point = dispatcher
        return entry_point(*arguments)

    return cast(Function, call)


def pinned_by(variant_of: Callable[..., bool]) -> Callable[[Function], Function]:
    """Returns `pinned` for a kernel with two sets of types, between which a function of its arguments chooses."""

    def decorate(dispatcher: Function) -> Function:
        variants = (pinned(dispatcher), pinned(dispatcher))
        return cast(Function, lambda *arguments: variants[variant_of(*arguments)](*arguments))

    return decorate


def _is_dispatcher(function: object) -> bool:
    """Returns False under NUMBA_DISABLE_JIT, where Numba's decorators return the plain Python function."""
    return hasattr(function, "compile")


def _compile_once(
    dispatcher: Any, compile_or_load: Callable[[Any], Any], marker_stem: Path | None, signature: Any
) -> Any:
    """Compiles a signature in one process, while the others wait and then load it from the cache.

    An empty marker file records that the signature is cached, so that loading it needs no lock.
    """
    with _compiler_thread_lock, numba_failures():
        try:
            if marker_stem is not None:
                signature_hash = hashlib.sha256(str(signature).encode()).hexdigest()[:12]
                marker = Path(f"{marker_stem}-{signature_hash}.cached")
                if not marker.exists():
                    with cache_lock(root=marker.parents[1]):
                        # Another process may have compiled it while this one waited for the lock.
                        if not marker.exists():
                            _announce_compilation()
                            entry_point = compile_or_load(signature)
                            marker.touch()
                            return entry_point
            return compile_or_load(signature)
        except (OSError, EOFError, pickle.UnpicklingError):  # A cache that is full or damaged should only cost time.
            dispatcher._cache.disable()
            return compile_or_load(signature)


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger("twoscale_mpi").info("compiling for this CPU; this takes some seconds, but only the first time")
