"""observables.jsonl: one JSON object for each observation. A line counts once its newline is written."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from twoscale_mpi.errors import InputError
from twoscale_mpi.storage.files import writing


def read_records(path: Path) -> Iterator[dict[str, Any]]:
    if not path.exists():
        return
    with open(path, "rb") as file:
        for number, line in enumerate(file, 1):
            if line.endswith(b"\n"):
                try:
                    yield json.loads(line)
                except ValueError:
                    raise InputError(f"{path}, line {number}: this is not JSON. Delete the line.") from None


def append_record(path: Path, record: dict[str, Any]) -> None:
    with writing(path), open(path, "ab") as file:
        file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def drop_torn_line(path: Path) -> None:
    if path.exists():
        with writing(path), open(path, "r+b") as file:
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))
