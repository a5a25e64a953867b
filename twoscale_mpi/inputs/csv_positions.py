"""Positions from a CSV file as people save it. What cannot be read in only one way is refused."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case.text import TYPOGRAPHY, open_text
from twoscale_mpi.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_SEARCHED, _LONGEST_LINE = 200, 100_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_UNIT = re.compile(r"\s*[(\[/].*")
_UNIT_ALONE = re.compile(r"[(\[].*[)\]]|[kcmuµμ]?m|px")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_AXIS = re.compile(
    r"(?:(?:pos|position|coord|coordinate)[ _.-]?)?([xy])(?:[ _.-]?(?:pos|position|coord|coordinate|[mck]?m))?"
)


class _Table(NamedTuple):
    delimiter: str
    first_line: int  # of the data
    columns: tuple[int, ...]
    header: list[str] | None


def read_positions(path: Path, box: tuple[float, ...]) -> Iterator[tuple[float, ...]]:
    """Each row's coordinates, checked to lie in the box. Reads a line at a time."""
    table = _find_table(path, len(box))
    width = len(table.header) if table.header else table.columns[-1] + 1
    marks: dict[str, int] = {}
    for number, line in _lines(path):
        fields = _split(line, table.delimiter) if number >= table.first_line else []
        if not fields or fields == table.header or _is_comment(line, fields):
            continue
        where = f"{path}, line {number}"
        if len(fields) > width:
            raise InputError(
                f"{where}: {len(fields)} values, where {width} are expected. Name every column in a header; "
                "with decimal commas, separate the columns by semicolons."
            )
        texts = [fields[column] if column < len(fields) else "" for column in table.columns]
        if not marks and all(_UNIT_ALONE.fullmatch(text) for text in texts):
            continue
        if summary := next((field for field in fields[:1] if _SUMMARY.fullmatch(field)), None):
            raise InputError(f"{where}: a row named {summary!r} is not an organism. Delete it, or rename it.")
        for mark in ".,":
            if any(mark in text for text in texts):
                marks.setdefault(mark, number)
        values = tuple(_coordinate(text, axis, side, where) for text, axis, side in zip(texts, "xy", box, strict=False))
        if len(marks) == 2:
            raise InputError(
                f"{where}: numbers have a point on line {marks['.']} and a comma on line {marks[',']}. "
                "Use one decimal mark throughout, and no thousands separator."
            )
        yield values


def _is_comment(line: str, fields: list[str]) -> bool:
    """Not every line that starts with # is one: `#3` may be a name, and `#N/A` is a spreadsheet's error."""
    has_number = any(_NUMBER.fullmatch(field) for field in fields)
    return line.startswith("#") and (line[1:2] in " \t\n#" or not (has_number or re.match(r"#[A-Z/0]+[A!?]\W", line)))


def _coordinate(text: str, axis: str, side: float, where: str) -> float:
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        found = f"= {text[:40]!r} is not a plain number" if text else "is empty"
        raise InputError(f"{where}: {axis} {found}. Correct it, or delete the row.")
    if not 0 <= value < side:
        raise InputError(
            f"{where}: {axis} = {text} is outside the box, 0 <= {axis} < {side:g}. "
            "Shift the points, or give a larger box (domain.L)."
        )
    return value + 0.0  # no negative zero


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The rows that are not blank, each with the number of its first line."""
    with open_text(path) as file:
        lines = enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)
        for number, line in lines:
            # A quoted field may run over several lines.
            while _ends_in_quotes(line) and len(line) < _LONGEST_LINE:
                _, more = next(lines, (0, ""))
                if not more:
                    raise InputError(f"{path}, line {number}: a quotation mark is never closed. Close or remove it.")
                line += more
            if "\0" in line or len(line) >= _LONGEST_LINE:
                raise InputError(f"{path}, line {number}: this is not a row of a CSV text file. Save the table as CSV.")
            if line.strip():
                yield number, line if line.isascii() and "\x1a" not in line else line.translate(TYPOGRAPHY)


def _ends_in_quotes(line: str) -> bool:
    if '"' not in line or line.startswith("#"):
        return False
    return (
        re.search(r'(?:^|[,;\t|])"(?:[^"]|"")*\Z', re.sub(r'(^|[,;\t|])"(?:[^"]|"")*"(?!")', r"\1", line)) is not None
    )


def _split(line: str, delimiter: str) -> list[str]:
    """The fields, without the empty ones at the end."""
    if '"' in line:
        fields = next(csv.reader([line.strip(" \n").replace("\n", " ")], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(None if delimiter == " " else delimiter)
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _find_table(path: Path, dim: int) -> _Table:
    head = list(itertools.islice(_lines(path), _LINES_SEARCHED))
    for number, line in head:
        for delimiter in _DELIMITERS:
            if table := _as_header(path, number, line, delimiter, dim):
                return table
            fields = _split(line, delimiter)
            filled = [field for field in fields if field]
            # A lone number, a year say, is a title in 2D. So is `1,2` until it is split at the comma.
            if len(filled) >= dim and all(_NUMBER.fullmatch(field) for field in filled):
                return _without_header(path, head, number, delimiter, fields, dim)
    raise InputError(
        f"{path}: no positions found. It needs a header that names the column{'s x and y' if dim == 2 else ' x'}, "
        f"or rows of {dim} number(s) each."
    )


def _as_header(path: Path, number: int, line: str, delimiter: str, dim: int) -> _Table | None:
    fields = _split(line.removeprefix("#").lstrip(" "), delimiter)
    if delimiter == " " and (len(fields) > 1 and any(other in line for other in _DELIMITERS[:-1])):
        return None
    if any(other in field for field in fields for other in "\t;" if other != delimiter) or (
        len(fields) == 1 and "," in line
    ):
        return None
    axes = [(match := _AXIS.fullmatch(_UNIT.sub("", field).lower())) and match[1] for field in fields]
    if not all(axis in axes for axis in "xy"[:dim]):
        return None
    for axis in "xy"[:dim]:
        if axes.count(axis) > 1:
            raise InputError(f"{path}, line {number}: several columns could be {axis}. Rename all but one.")
    if [field.lower() for field in fields[dim:]] == ["density", "mobility"]:
        raise InputError(f"{path}: this is an exported grid, not positions. Give the run's folder, or a .npy.")
    if dim == 1 and "y" in axes:
        raise InputError(f"{path}, line {number}: there is a column y, but domain.dim = 1. Remove it, or use 2.")
    return _Table(delimiter, number + 1, tuple(axes.index(axis) for axis in "xy"[:dim]), fields)


def _without_header(
    path: Path, head: list[tuple[int, str]], first: int, delimiter: str, fields: list[str], dim: int
) -> _Table:
    columns = tuple(n for n, field in enumerate(fields) if field)
    if len(columns) != dim or (dim == 1 and "," in fields[-1]):
        raise InputError(
            f"{path}, line {first}: it is not clear which of these numbers {'are x and y' if dim == 2 else 'is x'}. "
            "Add a header that names the columns."
        )
    # A line above that has a number among its fields is a faulty row, not a title.
    split = ((number, line, _split(line, delimiter)) for number, line in head)
    rows = (n for n, line, row in split if any(map(_NUMBER.fullmatch, row)) and not _is_comment(line, row))
    return _Table(delimiter, next(rows), columns, None)
