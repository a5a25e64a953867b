"""The decorators for compiled code, and a cache that many ranks can start on at once.

Numba's own cache takes no lock, misses edits to callees in other files and raises where nothing is
writable. Here its folder is one that can be written, is named after the sources, and is locked while
one process compiles. No kernel uses `fastmath`: results must not depend on how a loop was vectorised.
"""

import contextlib
import fcntl
import functools
import hashlib
import inspect
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])
# Without Numba's runtime a kernel cannot allocate, and in return pays for no reference counting.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False}
# In a kernel these are conversions. An unsigned index spares the check for a negative one.
signed, unsigned = cast(Callable[[Any], int], np.int64), cast(Callable[[Any], int], np.uint64)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined, so a loop around it can vectorise."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Like `helper`, for a hot loop that needs every register. It starts with `stay_out_of_line()`."""
    return cast(Function, numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)(function))


@intrinsic
def stay_out_of_line(_: Any) -> Any:
    return numba.void(), lambda context, builder, *_: builder.function.attributes.add("noinline")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    root = cache_root()
    if root is None:
        return cast(Function, numba.njit(**_OPTIONS)(function))
    folder = root / _fingerprint(Path(inspect.getfile(function)).parent)
    # Numba reads this setting while it decorates.
    users_setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_setting
    if hasattr(compiled, "compile"):
        compiled.compile = _one_at_a_time(compiled.compile, folder, function.__name__)
    return cast(Function, compiled)


@functools.cache
def cache_root() -> Path | None:
    """The first writable folder for compiled code, if there is one."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home_cache)):
        if _writable(Path(parent, "twoscale_mpi")):
            return Path(parent, "twoscale_mpi")
    with contextlib.suppress(OSError):
        temporary = Path(tempfile.gettempdir(), f"twoscale_mpi-{os.getuid()}")
        # Cached code is executed, so a folder that someone else made will not do.
        if _writable(temporary) and temporary.lstat().st_uid == os.getuid():
            return temporary
    return None


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"full disks accept empty files")
    except OSError:
        return False
    return True


@functools.cache
def _fingerprint(package: Path) -> str:
    """Changes with the compiled code of `package` or of this one, the compiler and the CPU."""
    machine = (numba.__version__, binding.get_host_cpu_features().flatten(), numba.config.CPU_NAME)
    digest = hashlib.sha256(repr((machine, str(package))).encode())
    for path in sorted({*package.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        source = path.read_bytes()
        if b"numba" in source or b"numerics.jit" in source:
            digest.update(source)
    return f"{package.name}-{digest.hexdigest()[:16]}"


def _one_at_a_time(compile_or_load: Callable[[Any], Any], folder: Path, name: str) -> Callable[[Any], Any]:
    def guarded(signature: Any) -> Any:
        cached = folder / f"{name}-{hashlib.sha256(str(signature).encode()).hexdigest()[:12]}.cached"
        if not cached.exists():
            with _compiler_lock(folder.parent):
                if not cached.exists():
                    _announce()
                    result = compile_or_load(signature)
                    cached.touch()
                    return result
        return compile_or_load(signature)

    return guarded


@functools.cache
def _announce() -> None:
    logging.getLogger("twoscale_mpi").info("compiling for this CPU, which takes some seconds, once")


_held: set[Path] = set()


@contextlib.contextmanager
def _compiler_lock(root: Path) -> Iterator[None]:
    """Exclusive between processes, and re-entrant because kernels call kernels."""
    if root in _held:
        yield
        return
    with open(root / "lock", "a") as lock:
        with contextlib.suppress(OSError):  # some network mounts have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        _held.add(root)
        try:
            yield
        finally:
            _held.remove(root)
