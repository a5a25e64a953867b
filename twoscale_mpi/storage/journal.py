"""observables.jsonl: one JSON object for each observation. A line counts once its newline is written."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.files import exists, reading, writing


def read_records(path: Path) -> Iterator[dict[str, Any]]:
    """Of several in a row for one time, the last counts."""
    for _, records in itertools.groupby(_lines(path), lambda record: record.get("time")):
        yield list(records)[-1]


def _lines(path: Path) -> Iterator[dict[str, Any]]:
    if not exists(path):
        return
    with reading(path), open(path, "rb") as file:
        for number, line in enumerate(file, 1):
            if line.endswith(b"\n"):
                try:
                    yield json.loads(line)
                except ValueError:
                    raise InputError(f"{path}, line {number}: this is not JSON. Delete the line.") from None


def names_in(path: Path) -> list[str]:
    """Those of the last record, as far as it can be read."""
    names: list[str] = []
    with contextlib.suppress(InputError):
        for record in read_records(path):
            names = [name for name in record if name.isidentifier()]
    return names


def as_series(records: Iterable[dict[str, Any]]) -> dict[str, NDArray[Any]]:
    """Each name's values, with a row for every record. What a record lacks is NaN."""
    found: dict[str, dict[int, NDArray[Any]]] = {}
    count = 0
    for count, record in enumerate(records, 1):
        for name, value in record.items():
            found.setdefault(name, {}).update({} if value is None else {count - 1: np.array(value)})
    return {name: _aligned(rows, count) for name, rows in found.items()}


def _aligned(rows: dict[int, NDArray[Any]], count: int) -> NDArray[Any]:
    shapes = {row.shape for row in rows.values()}
    if len(rows) == count and len(shapes) == 1:
        return np.array(list(rows.values()))
    values = np.full((count, *map(max, zip(*shapes, strict=False))), np.nan)
    for number, row in rows.items():
        values[number : number + 1][(slice(None), *(slice(size) for size in row.shape))] = row
    return values


def append_record(path: Path, record: dict[str, Any]) -> None:
    with writing(path), open(path, "ab") as file:
        file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def drop_torn_line(path: Path) -> None:
    if exists(path):
        with writing(path), open(path, "r+b") as file:
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))
