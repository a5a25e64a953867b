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
    """One execution of a file. `files` describes the others of its folder that it has imported or read."""

    def __init__(self, path: Path) -> None:
        self.path, self._folder = path, path.parent
        self.source = _text(path)
        self.files: dict[str, str] = {}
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
            before = list(sys.path)
            sys.meta_path.insert(0, self)
            _active.code = self
            try:
                yield
            finally:
                _active.code = None
                sys.meta_path.remove(self)
                sys.path[:] = [entry for entry in sys.path if entry in before or not self._holds(entry)]
                self._modules = {name: sys.modules.pop(name) for name in self._modules if name in sys.modules}
                sys.modules.update(hidden)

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
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithoutBytecode(name, spec.origin or "")
        elif spec.origin:
            self.note(spec.origin)
        else:  # a folder with no __init__.py
            spec.submodule_search_locations = list(spec.submodule_search_locations or ())
        self._modules[name] = types.ModuleType(name)  # until `running` collects the real one
        return spec

    def note(self, file: str) -> None:
        path = Path(os.path.abspath(file))
        if (
            self._holds(str(path))
            and path != self.path
            and (name := str(path.relative_to(self._folder))) not in self.files
        ):
            self.files[name] = ""  # describing it opens it again
            self.files[name] = describe(path)

    def _holds(self, file: str) -> bool:
        """Whether this is in the folder, and not in a library or a cache there."""
        path = Path(file)
        if not path.is_relative_to(self._folder) or path.is_relative_to(Path(__file__).parents[1]):
            return False
        if any(path.is_relative_to(Path(prefix, "lib")) for prefix in (sys.prefix, sys.base_prefix)):
            return False
        parts = path.relative_to(self._folder).parts
        return not any(part.startswith(".") or part in (*LIBRARY_FOLDERS, "__pycache__") for part in parts)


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
            if is_read and sys._getframe(1).f_globals.get("__name__") != "tokenize":  # that one serves tracebacks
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
