"""Reads back summary.csv, the table in which `twoscale sweep` gives each run a row."""

import csv
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError
from twoscale_mpi.storage import files
from twoscale_mpi.storage.data_frames import as_data_frame
from twoscale_mpi.storage.reader import open_run

# These columns hold text even where it looks like a number.
_TEXT_COLUMNS = ("folder", "status", "error", "theory", "pattern")
_BOOLEANS = {"True": True, "False": False}


class SweepResults:
    """The table of a sweep's results, which `open_sweep` returns.

    Each run has a row, with its swept values, its `folder` and `status`, and what `analyze` measured at its end.

    Example:
        >>> ts.open_sweep("runs/floors")
        <Sweep .../runs/floors: 2 runs over model.g_min; 2 finished>
    """

    def __init__(self, path: Path, rows: list[dict[str, Any]]) -> None:
        self.path = path
        self.rows = rows
        # The swept keys are the columns before "folder".
        column_names = list(rows[0])
        swept_keys = column_names[: column_names.index("folder")]
        self.axes = {key: _distinct([row[key] for row in rows]) for key in swept_keys}

    @property
    def case(self) -> Case:
        """The case of the first run that has finished."""
        for row in self.rows:
            if row["status"] == "finished":
                return open_run(self.path / row["folder"]).case
        raise InputError(f"no run of {self.path} has finished. Repeat the sweep's command to continue it.")

    def table(self) -> dict[str, NDArray[Any]]:
        """Returns the results as a dictionary of columns.

        Returns:
            An array for each name, in the cases' units. A missing number is NaN, and missing text None.

        Example:
            >>> ts.open_sweep("runs/floors").table()["model.g_min"]
            array([0. , 0.9])
        """
        return {name: _as_array([row[name] for row in self.rows]) for name in self.rows[0]}

    def to_pandas(self) -> Any:
        """Returns `table()` as a pandas DataFrame.

        Returns:
            A DataFrame with a row for each run.

        Example:
            >>> ts.open_sweep("runs/floors").to_pandas()["pattern"].tolist()
            ['spots', 'homogeneous']
        """
        return as_data_frame(self.table())

    def __repr__(self) -> str:
        finished_count = sum(row["status"] == "finished" for row in self.rows)
        return f"<Sweep {self.path}: {len(self.rows)} runs over {', '.join(self.axes)}; {finished_count} finished>"


def open_sweep(path: str | os.PathLike[str]) -> SweepResults:
    """Reads the results of `twoscale sweep`.

    Args:
        path: The sweep's folder.

    Returns:
        Its table, with `.to_pandas()` and `.table()`, in the cases' units. `plot` draws its phase diagram.

    Example:
        >>> results = ts.open_sweep("runs/floors").to_pandas()
        >>> ts.open_run("runs/floors/" + results.folder[1]).case.model.g_min
        0.9
    """
    folder = Path(path).expanduser().absolute()
    summary = folder / "summary.csv"
    if not files.exists(summary):
        raise InputError(
            f"{folder} has no summary.csv. Give the folder of a sweep, and wait until one of its jobs has ended, which "
            "writes that file."
        )
    with files.reading(summary), open(summary, encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = [{name: _parse_cell(name, text) for name, text in row.items()} for row in csv.DictReader(file)]
    if not rows or not {"folder", "status"} <= rows[0].keys():
        raise InputError(f"{summary} has been edited or damaged. Repeat the sweep's command, which writes it again.")
    return SweepResults(folder, rows)


def _parse_cell(column_name: str, text: str | None) -> Any:
    """Returns a cell as a number, a list or a boolean where it is one, as None if it is empty, and else as text."""
    if not text:
        return None
    # The writer puts an apostrophe before any text that a spreadsheet would run as a formula.
    plain_text = text.removeprefix("'")
    if column_name in _TEXT_COLUMNS:
        return plain_text
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    try:
        return json.loads(text)
    except ValueError:
        return plain_text


def _distinct(values: list[Any]) -> list[Any]:
    """Returns each value once, in order of first appearance. They are compared as text, since some may be lists."""
    return list({str(value): value for value in values}.values())


def _as_array(values: list[Any]) -> NDArray[Any]:
    """Returns numbers as an array with NaN for each None, and any other values as an array of objects."""
    is_numeric = all(value is None or isinstance(value, int | float) for value in values)
    if is_numeric:
        return np.array([math.nan if value is None else value for value in values])
    return np.fromiter(values, object, len(values))
