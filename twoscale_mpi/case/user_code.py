"""Runs the Python file that `model.response` or `model.kernel` names.

The file decides a run's result, and so do the modules that it imports and the data that it reads. `private_imports`
gives it its own copies of the modules, and `dependencies` records both kinds of file, so that an edit is noticed.
"""

import contextlib
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path

from twoscale_mpi.case.dependencies import Dependencies, read_source, reporting_reads
from twoscale_mpi.case.private_imports import PrivateImporter
from twoscale_mpi.errors import InputError

# These read source files on Python's own behalf, for a traceback or an import.
_PYTHONS_OWN_READERS = ("tokenize", "importlib._bootstrap")


class UserCode:
    """One execution of a user's file.

    Attributes:
        source: The file's text when it was executed.
        module: The namespace that it defined.
        dependencies: The other files that it has imported or read.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.source = read_source(path)
        self.dependencies = Dependencies(path)
        self._importer = PrivateImporter(path.parent, on_import=self.dependencies.record_module)
        digest = hashlib.sha256(bytes(path) + self.source.encode()).hexdigest()
        self.module = types.ModuleType(f"_response_{digest[:12]}")
        self.module.__file__ = str(path)
        sys.modules[self.module.__name__] = self.module  # Dataclasses and Numba look the module up there.
        try:
            with self.running():
                exec(compile(self.source, path, "exec"), vars(self.module))
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{path} raised {type(error).__name__}: {error}. Correct the error in that file."
            ) from error

    def is_current(self) -> bool:
        """Returns whether the file and its dependencies are still as they were when it was executed."""
        return read_source(self._path) == self.source and self.dependencies.are_unchanged()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within this block, the file's code has its own modules, and the files that it reads are recorded."""
        with self._importer.installed(), reporting_reads(self._on_read):
            yield

    def _on_read(self, file: str, frame: types.FrameType) -> None:
        if self._is_on_users_behalf(frame):
            self.dependencies.record_data_file(file)

    def _is_on_users_behalf(self, frame: types.FrameType | None) -> bool:
        """Returns whether the user's code has led to this frame, other than through an import or a traceback."""
        while frame is not None:
            module_name = frame.f_globals.get("__name__")
            if module_name in _PYTHONS_OWN_READERS:
                return False
            if frame.f_globals is vars(self.module) or module_name in self._importer.module_names:
                return True
            frame = frame.f_back
        return False
