"""A job's side of its folder. Every method is collective; the root does the bookkeeping."""

import contextlib
import functools
import math
import platform
import sys
import time
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py

from twoscale_mpi import __version__
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Snapshot
from twoscale_mpi.storage import files, journal
from twoscale_mpi.storage.index import Moment, read_moments, write_index
from twoscale_mpi.storage.layout import Header, Layout, number_of
from twoscale_mpi.storage.lock import FolderLock
from twoscale_mpi.storage.piece import DamagedError, Piece, way_of_writing, write_piece

_CHECKPOINTS_KEPT = 2
# HDF5 keeps each linked frame open, and a process may often open only 256 or 1024 files.
_MOST_FRAMES_LINKED, _MOST_BYTES_COPIED = 200, 2**31
_PACKAGES = ("numpy", "numba", "scipy", "h5py", "mpi4py", "mpi4py_fft")


class Writer:
    header: Header

    def __init__(self, folder: Path, team: Team) -> None:
        self.layout, self._team = Layout(folder), team
        self._lock: FolderLock | None = None
        self._is_new_folder = False
        self._moments: list[Moment] = []
        self._last_observed = -math.inf
        self._next_index_time = 0.0
        self._checkpoint_step = -1
        self._header_text = ""

    def claim(self, resume: bool, overwrite: bool) -> Header | None:
        """Locks the folder. Returns the header of the run to continue, if there is one."""

        def on_root() -> Header | None:
            layout = self.layout
            if layout.folder.is_file():
                raise InputError(f"{layout.folder} is a file. Give a folder to --out.")
            self._is_new_folder = not layout.folder.exists()
            self._lock = FolderLock(layout.lock)
            if resume and layout.header.exists():
                return Header.read(layout)
            found = [path for path in self._own_files() if path.exists()]
            if found and not overwrite:
                self.release()
                if layout.header.exists():
                    raise InputError(
                        f"{layout.folder} already holds a run. Continue it with --resume, replace it with "
                        "--overwrite, or choose another --out."
                    )
                raise InputError(
                    f"a run would replace {found[0]}. Allow that with --overwrite, or choose another --out."
                )
            return None

        return self._team.on_root(on_root)

    def reclaim(self) -> None:
        """Locks the folder again for more work, unless someone else has used it since."""

        def on_root() -> None:
            if self._lock is None:
                self._lock = FolderLock(self.layout.lock)
                if not self.layout.header.exists() or self.layout.header.read_text("utf-8") != self._header_text:
                    self.release()
                    raise InputError(f"another job has changed {self.layout.folder}. Continue it with resume=True.")

        self._team.on_root(on_root)

    def release(self) -> None:
        """Not collective. A folder that was made for nothing goes away again."""
        if self._lock is None:
            return
        with contextlib.suppress(OSError):
            if self._is_new_folder and list(self.layout.folder.iterdir()) == [self.layout.lock]:
                self.layout.lock.unlink()
                self.layout.folder.rmdir()
        self._lock.release()
        self._lock = None

    def newest_intact_state(self) -> Piece | None:
        """The latest checkpoint or frame that passes its checksums. Later, damaged ones are set aside."""
        team = self._team
        while path := team.on_root(self._newest_state):
            try:
                piece = team.on_root(functools.partial(Piece, path))
                piece.verify(team)
                return piece
            except DamagedError as error:
                team.log.warning("%s; falling back to the state saved before it", error)
                team.on_root(functools.partial(self._set_aside, path))
        return None

    def _newest_state(self) -> Path | None:
        frames, checkpoints = self.layout.frames(), self.layout.checkpoints()
        if not frames:
            return checkpoints[-1] if checkpoints else None
        return checkpoints[-1] if checkpoints and number_of(checkpoints[-1]) >= _step_of(frames[-1]) else frames[-1]

    def _set_aside(self, damaged: Path) -> None:
        frames = self.layout.frames()
        later = []
        if damaged in frames[-1:]:  # resuming from a later checkpoint would skip this frame
            step = _step_of(frames[-2]) if len(frames) > 1 else -1
            later = [path for path in self.layout.checkpoints() if not number_of(path) <= step < math.inf]
        for path in (*later, damaged):
            with files.writing(path):
                path.rename(path.with_suffix(".set-aside"))

    def begin(self, header: Header, is_continued: bool, step: int) -> None:
        """Records this job. Unless the run `is_continued`, any run in the folder is deleted first."""
        self.header = header
        job = {"started": datetime.now(UTC).isoformat(timespec="seconds"), "first_step": step}
        header.jobs.append(
            job | {"ranks": self._team.size, "writer": way_of_writing(self._team), "versions": _versions()}
        )

        def on_root() -> tuple[list[Moment], float]:
            layout = self.layout
            with files.writing(layout.folder):
                leftovers = [
                    path
                    for place in ("", "frames/", "checkpoints/")
                    for path in layout.folder.glob(f"{place}.*{files.UNFINISHED}")
                ]
                for path in leftovers + ([] if is_continued else [*layout.derived_files(), *self._own_files()]):
                    path.unlink(missing_ok=True)
                self._write_header()
                for path in (layout.frame(0), layout.checkpoint(0)):
                    path.parent.mkdir(exist_ok=True)
            if header.case.solver == "particles":
                with contextlib.suppress(OSError):  # it is there already, or this file system has no links
                    layout.h5md_link.symlink_to(layout.trajectory.name)
            if step and (missing := layout.missing_frames() or not layout.frames()):
                self._team.log.warning("%s of the earlier frames are gone", "all" if missing is True else missing)
            journal.drop_torn_line(layout.observables)
            times = (record["time"] for record in journal.read_records(layout.observables))
            return read_moments(layout, len(layout.frames())), max(times, default=-math.inf)

        self._moments, self._last_observed = self._team.on_root(on_root)
        if self._moments:
            self._team.on_root(lambda: write_index(self.layout, header, self._moments))

    def first_frame(self) -> Piece | None:
        """The state at t = 0, unless it has been deleted."""

        def on_root() -> Piece | None:
            with contextlib.suppress(DamagedError):
                return piece if (piece := Piece(self.layout.frame(0))).step == 0 else None
            return None

        return self._team.on_root(on_root)

    def has_frame(self, time: float) -> bool:
        return bool(self._moments) and time <= self._moments[-1].time

    def has_observation(self, time: float) -> bool:
        return time <= self._last_observed

    def add_frame(self, snapshot: Snapshot) -> None:
        write_piece(self._team, self.layout.frame(len(self._moments)), snapshot, snapshot.columns)
        self._moments.append(Moment(snapshot.time, snapshot.step))

        def on_root() -> None:
            # The index costs more with each frame, so a rush of frames is indexed in batches.
            if (started := time.monotonic()) >= self._next_index_time or len(self._moments) <= 50:
                write_index(self.layout, self.header, self._moments)
                self._next_index_time = started + 20 * (time.monotonic() - started)

        self._team.on_root(on_root)

    def add_observation(self, record: dict[str, Any]) -> None:
        self._team.on_root(lambda: journal.append_record(self.layout.observables, record))
        self._last_observed = record["time"]

    def add_checkpoint(self, snapshot: Snapshot) -> None:
        if snapshot.step == self._checkpoint_step:
            return
        state = {name: column for name, column in snapshot.columns.items() if not column.is_derived}
        write_piece(self._team, self.layout.checkpoint(snapshot.step), snapshot, state)
        self._checkpoint_step = snapshot.step

        def on_root() -> None:
            for path in self.layout.checkpoints()[:-_CHECKPOINTS_KEPT]:
                with files.writing(path):
                    path.unlink()

        self._team.on_root(on_root)

    def change_case(self, case: Case) -> None:
        self.header.case = case
        self._team.on_root(self._write_header)

    def finish(self, summary: dict[str, Any]) -> None:
        """Adds `summary` to this job's record, and brings the index up to date."""
        self.header.jobs[-1] |= summary

        def on_root() -> None:
            self._write_header()
            layout, count = self.layout, len(self._moments)
            write_index(layout, self.header, self._moments)
            with contextlib.suppress(RunError, OSError):  # the links serve if there is no room for a copy
                if count > _MOST_FRAMES_LINKED and count * layout.frame(0).stat().st_size <= _MOST_BYTES_COPIED:
                    write_index(layout, self.header, self._moments, copy_to=layout.trajectory)

        self._team.on_root(on_root)

    def _write_header(self) -> None:
        self._header_text = self.header.to_json()
        files.write_text(self.layout.header, self._header_text)
        files.write_text(self.layout.case, to_toml(self.header.case))

    def _own_files(self) -> list[Path]:
        """In an order of deletion that leaves a shorter, valid run at every moment."""
        layout = self.layout
        single = [layout.picture, layout.h5md_link, layout.trajectory]
        return [
            *single,
            *layout.checkpoints(),
            *layout.frames()[::-1],
            layout.observables,
            layout.case,
            layout.header,
        ]


def _step_of(frame: Path) -> float:
    """A frame that cannot be read counts as the latest, so that it is the next to be tried."""
    try:
        return Piece(frame).step
    except DamagedError:
        return math.inf


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"twoscale_mpi": __version__, "python": platform.python_version(), "hdf5": h5py.version.hdf5_version}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
    return versions
