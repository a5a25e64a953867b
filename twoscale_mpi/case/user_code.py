"""Running a user's file with its own copies of the modules beside it, and noting every file that it draws on."""

import contextlib
import functools
import hashlib
import os
import sys
import threading
import types
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from twoscale_mpi.case.functions import LIBRARY_FOLDERS
from twoscale_mpi.case.text import open_text
from twoscale_mpi.errors import InputError

_one_at_a_time = threading.RLock()
_active = threading.local()


class UserCode:
    """One execution of a file. `files` describes those that it has read, or imported from its own folders."""

    def __init__(self, path: Path) -> None:
        self.path, self._folder = path, path.parent
        self.source = _text(path)
        self.files: dict[str, str] = {}
        self._is_noting = True
        self._added: list[str] = []  # the folders that it has put on sys.path, which are its own too
        self._modules: dict[str, types.ModuleType] = {}
        self.module = types.ModuleType(
            f"_response_{hashlib.sha256(bytes(path) + self.source.encode()).hexdigest()[:12]}"
        )
        self.module.__file__ = str(path)
        sys.modules[self.module.__name__] = self.module  # dataclasses and Numba look it up there
        _watch_opened_files()
        try:
            with self.running():
                exec(compile(self.source, path, "exec"), self.module.__dict__)
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} raised {type(error).__name__}: {error}. Mend that file.") from error

    def stop_noting(self) -> None:
        self._is_noting = False

    def is_current(self) -> bool:
        return _text(self.path) == self.source and all(
            describe(self._folder / name) == then for name, then in self.files.items()
        )

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """In this block, the folder's modules are this execution's own. Afterwards no trace of them is left."""
        with _one_at_a_time:
            hidden = {
                name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in self._names
            }
            sys.modules.update(self._modules)
            self._outer_path = list(sys.path)
            sys.path[:0] = self._added
            sys.meta_path.insert(0, self)
            _active.code = self
            try:
                yield
            finally:
                _active.code = None
                sys.meta_path.remove(self)
                self._added = self._own_entries()
                sys.path[:] = [entry for entry in sys.path if entry not in self._added]
                self._modules = {name: sys.modules.pop(name) for name in self._modules if name in sys.modules}
                sys.modules.update(hidden)

    def _own_entries(self) -> list[str]:
        return [
            entry
            for entry in sys.path
            if entry not in self._outer_path and not _is_library(Path(os.path.abspath(entry)))
        ]

    @functools.cached_property
    def _names(self) -> set[str]:
        """Of the modules in the folder. An installed one of the same name comes first."""
        libraries = [entry for entry in sys.path if LIBRARY_FOLDERS & set(Path(entry).parts)]
        names = {name.removesuffix(".py") for name in os.listdir(self._folder)}
        names -= {*sys.stdlib_module_names, "__main__", "twoscale_mpi"}
        return {name for name in names if name.isidentifier() and not PathFinder.find_spec(name, libraries)}

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        package = name.partition(".")[0]
        if getattr(_active, "code", None) is not self or package in (*sys.stdlib_module_names, "twoscale_mpi"):
            return None
        sys.path_importer_cache.pop(str(self._folder), None)  # its files may be newer than the listing
        spec = PathFinder.find_spec(name, path or [str(self._folder)] * (package in self._names) + sys.path)
        if spec is None or not any(map(self._holds, [spec.origin or "", *(spec.submodule_search_locations or ())])):
            return None
        if spec.origin:
            self.note(spec.origin, is_module=True)
            if isinstance(spec.loader, SourceFileLoader):
                spec.loader = _WithoutBytecode(name, spec.origin)
        else:  # a folder with no __init__.py
            spec.submodule_search_locations = list(spec.submodule_search_locations or ())
        self._modules[name] = types.ModuleType(name)  # until `running` collects the real one
        return spec

    def note(self, file: str, is_module: bool = False) -> None:
        path = Path(os.path.abspath(file))
        name = os.path.relpath(path, self._folder) if is_module or path.is_relative_to(self._folder) else str(path)
        if self._is_noting and path != self.path and name not in self.files and not _is_library(path):
            self.files[name] = ""  # describing it opens it again
            self.files[name] = describe(path)

    def is_reader(self, frame: types.FrameType | None) -> bool:
        """Whether this code has asked for a file that is being opened, and not an import or a traceback."""
        while frame and frame.f_globals.get("__name__") not in ("tokenize", "importlib._bootstrap"):
            if frame.f_globals is vars(self.module) or frame.f_globals.get("__name__") in self._modules:
                return True
            frame = frame.f_back
        return False

    def _holds(self, file: str) -> bool:
        """Whether this is in one of its folders, and not in a library there."""
        path, folders = Path(os.path.abspath(file)), [str(self._folder), *map(os.path.abspath, self._own_entries())]
        return bool(file) and any(map(path.is_relative_to, folders)) and not _is_library(path)


def _is_library(path: Path) -> bool:
    places: list[str | Path] = [
        "/proc",
        "/sys",
        "/dev",
        Path(__file__).parents[1],
        Path(sys.prefix, "lib"),
        Path(sys.base_prefix, "lib"),
    ]
    is_cache = path.suffix in (".pyc", ".nbi", ".nbc") or ".cache" in path.parts
    is_in_place = any(map(path.is_relative_to, places)) and not path.is_relative_to("/dev/shm")
    return is_cache or is_in_place or bool(LIBRARY_FOLDERS & set(path.parts))


class _WithoutBytecode(SourceFileLoader):
    """Cached bytecode misses an edit that keeps the file's size and falls in the same second."""

    def get_code(self, fullname: str) -> types.CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


@functools.cache
def _watch_opened_files() -> None:
    def hook(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and (code := getattr(_active, "code", None)):
            file, _, flags = details
            is_read = not isinstance(file, int) and flags & os.O_ACCMODE == os.O_RDONLY and os.path.isfile(file)
            if is_read and code.is_reader(sys._getframe(1)):
                code.note(os.fsdecode(file))

    sys.addaudithook(hook)


def _text(path: Path) -> str:
    with open_text(path) as file:
        return file.read()


def describe(path: Path) -> str:
    """A module's text, or another file's checksum."""
    if not path.exists():
        return ""
    if path.suffix == ".py":
        return _text(path)
    with open(path, "rb") as file:
        return f"sha256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
