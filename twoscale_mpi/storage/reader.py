"""Reading a run. This needs no MPI library, works while the job runs, and executes nothing that the run names."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.storage.frame import Frame
from twoscale_mpi.storage.index import read_moments
from twoscale_mpi.storage.journal import as_series, read_records
from twoscale_mpi.storage.layout import Header, Layout, folder_of, header_text
from twoscale_mpi.storage.piece import Piece


class Run(Sequence[Frame]):
    """The frames that were finished when it was opened, oldest first."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path: Path = folder_of(Path(path).expanduser().absolute())
        self._layout = Layout(self.path)
        self._text = header_text(self._layout)
        header = Header.parse(self._text, self._layout)
        self.case: Case = header.case
        self._birth = header.birth
        moments = read_moments(self._layout, len(self._layout.frames()))
        self.times: Floats = np.array([moment.time for moment in moments], float)

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, index: int) -> Frame: ...

    @overload
    def __getitem__(self, index: slice) -> list[Frame]: ...

    def __getitem__(self, index: int | slice) -> Frame | list[Frame]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"no frame {index}: {self.path} has {len(self)}")
        piece = Piece(self._layout.frame(index % len(self)))
        self._refuse_if_replaced(is_replaced=piece.time != self.times[index])
        return Frame(piece, self.case.domain.box, self.case.model.R_s)

    def _refuse_if_replaced(self, is_replaced: bool = False) -> None:
        """Called after a read, since a new run writes its header first."""
        text = header_text(self._layout)
        if is_replaced or (text != self._text and Header.parse(text, self._layout).birth != self._birth):
            raise RunError(f"the run in {self.path} has been replaced since it was opened. Open it again.")
        self._text = text

    @property
    def observables(self) -> dict[str, NDArray[Any]]:
        """What was recorded during the run, by name, with time along the first axis; NaN where it was not."""
        return as_series(records_of(self))

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.case.solver}, {len(self)} frames>"


def records_of(run: Run) -> Iterator[dict[str, Any]]:
    yield from read_records(run._layout.observables)
    run._refuse_if_replaced()


def open_run(path: str | os.PathLike[str]) -> Run:
    """Opens a run's folder. Frames are read lazily. Raises `InputError` if it is not one."""
    return Run(path)


def choose_frame(run: Run, number: int | None = None, time: float | None = None) -> int:
    """A frame's number from a user's choice: by number, by nearest time, or else the last."""
    if not len(run):
        raise InputError(f"{run.path} has no frame yet. Wait for its job, or continue it with --resume.")
    if time is not None:
        return int(np.abs(run.times - time).argmin())
    if not -len(run) <= (number or 0) < len(run):
        raise InputError(f"{run.path} has no frame {number}. Its frames are 0 to {len(run) - 1}.")
    return (-1 if number is None else number) % len(run)
