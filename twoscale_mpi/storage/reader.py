"""Reads a run. This needs no MPI library, works while the job runs, and executes nothing that the run names.

Readers take no lock, so `--overwrite` may replace a run while it is open. A new run writes its header, run.json, before
any data. So each read is followed by a check that the header still belongs to the run that was opened.

The functions that take a `Run` are for the package's own use. They are not methods, since those of `Run` are public.
"""

import copy
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schedule import nearest_time_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.stages import stage_boundaries, start_of_stage
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.densities import Neighbourhoods
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.storage.data_frames import as_data_frame
from twoscale_mpi.storage.header import Header, read_header_text
from twoscale_mpi.storage.index import read_timestamps
from twoscale_mpi.storage.journal import Record, as_series, read_records
from twoscale_mpi.storage.layout import Layout, folder_of
from twoscale_mpi.storage.state_file import StateFile


class Run(Sequence[Frame]):
    """A stored run, as a sequence of frames, oldest first. It has those that existed when it was opened.

    Args:
        path: The run's folder. `Run(path)` is the same as `open_run(path)`.

    Attributes:
        case: Its `Case`, with the seed and every other choice filled in.
        times: The times of its frames, in the case's unit.
        path: Its folder.

    Example:
        >>> run = ts.Run("runs/spots")
        >>> run
        <Run .../runs/spots: 2,500 particles in a periodic box of 0.5 x 0.5; 5 frames from t = 0 to 200>
        >>> run.times.tolist(), run[-1].time
        ([0.0, 50.0, 100.0, 150.0, 200.0], 200.0)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path: Path = folder_of(Path(path).expanduser().absolute())
        self._layout = Layout(self.path)
        self._header_text = read_header_text(self._layout)
        header = Header.parse(self._header_text, self._layout)
        self.case: Case = header.case
        self._run_id = header.run_id
        self._neighbourhoods = Neighbourhoods(header.kernel, (self.case.model.R_s, self.case.model.R_l))
        self._team = Team()
        timestamps = read_timestamps(self._layout, len(self._layout.frames()))
        self.times: Floats = np.array([timestamp.time for timestamp in timestamps], float)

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
            raise IndexError(f"there is no frame {index}: {self.path} has {len(self)} frames")
        state = StateFile(self._layout.frame(index % len(self)))
        self._refuse_if_replaced()
        if state.time != self.times[index]:
            raise self._replaced_error()
        stage_start = start_of_stage(self._stage_boundaries, state.time)
        frame = DistributedFrame(
            state, self.case.domain.geometry, self.case.model.R_s, stage_start, neighbourhoods=self._neighbourhoods
        )
        return Frame(frame.shared_among(self._team))

    @cached_property
    def _stage_boundaries(self) -> list[float]:
        return stage_boundaries(self.case)

    def _refuse_if_replaced(self) -> None:
        """Raises an error if the folder now holds another run. A resume changes the header, but keeps the run's id."""
        header_text = read_header_text(self._layout)
        if header_text == self._header_text:
            return
        if Header.parse(header_text, self._layout).run_id != self._run_id:
            raise self._replaced_error()
        self._header_text = header_text

    def _replaced_error(self) -> RunError:
        return RunError(f"the run in {self.path} has been replaced since it was opened. Open it again.")

    @property
    def observables(self) -> dict[str, NDArray[Any]]:
        """The observables recorded during the run, by name. Time is the first axis, and missing values are NaN."""
        return as_series(records_of(self))

    def table(self) -> dict[str, NDArray[Any]]:
        """Returns the `observables` that are single numbers, and any parameter that a `[[change]]` varies.

        Returns:
            An array for each name, with an entry for each time of observation, in the case's units.

        Example:
            >>> table = ts.open_run("runs/spots").table()
            >>> table["time"][:2].tolist(), bool(table["median_mobility"][-1] < 1e-3)
            ([0.0, 50.0], True)
        """
        nearest_time = nearest_time_of(self.case)
        varied_parameters = dict.fromkeys(name for change in self.case.change for name in change.values)

        def table_row(record: Record) -> Record:
            row = {name: value for name, value in record.items() if not isinstance(value, list)}
            if varied_parameters:
                model = self.case.model_at(record["time"], nearest_time)
                row |= {f"model.{name}": getattr(model, name) for name in varied_parameters}
            return row

        return as_series(map(table_row, records_of(self)))

    def to_pandas(self) -> Any:
        """Returns `table()` as a pandas DataFrame.

        Returns:
            A DataFrame with a row for each time of observation.

        Example:
            >>> ts.open_run("runs/spots").to_pandas().set_index("time")["msd"].is_monotonic_increasing
            True
        """
        return as_data_frame(self.table())

    def __repr__(self) -> str:
        frames = f"{len(self)} frames"
        if len(self) > 0:
            frames += f" from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Run {self.path}: {self.case.size} in {self.case.domain.geometry}; {frames}>"


def shared_run(run: Run, team: Team) -> Run:
    """Returns a copy of the run whose frames have their rows divided among the ranks of this team."""
    shared = copy.copy(run)
    shared._team = team
    return shared


def stage_boundaries_of(run: Run) -> list[float]:
    """Returns the times at which the run's parameters change, which are worked out once for each `Run`."""
    return run._stage_boundaries


def records_of(run: Run) -> Iterator[Record]:
    """Yields the run's recorded observables, as one dictionary for each time."""
    yield from read_records(run._layout.observables)
    run._refuse_if_replaced()


def open_run(path: str | os.PathLike[str]) -> Run:
    """Opens a stored run, even one whose job is still running.

    This needs no MPI. It never executes code that belongs to the run, such as a user's response function.

    Args:
        path: The run's folder.

    Returns:
        A `Run`, which is a sequence of frames, each read when it is used, in the case's units.

    Raises:
        InputError: If the folder holds no run.

    Example:
        >>> [frame.time for frame in ts.open_run("runs/spots")[-2:]]
        [150.0, 200.0]
    """
    return Run(path)


def choose_frame(run: Run, number: int | None = None, time: float | None = None) -> int:
    """Returns the index of the frame that is nearest to `time`, or else has this `number`, or else is the last.

    A negative number counts from the end.
    """
    if len(run) == 0:
        raise InputError(f"{run.path} has no frame yet. Wait for its job, or continue it with --resume.")
    if time is not None:
        return int(np.abs(run.times - time).argmin())
    if number is None:
        return len(run) - 1
    if not -len(run) <= number < len(run):
        raise InputError(f"{run.path} has no frame {number}. Its frames are 0 to {len(run) - 1}.")
    return number % len(run)
