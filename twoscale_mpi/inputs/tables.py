"""The rows of a user's table. What cannot be read in only one way is refused."""

import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twoscale_mpi.errors import InputError
from twoscale_mpi.inputs import columns
from twoscale_mpi.inputs.headers import Choice, find_layout
from twoscale_mpi.inputs.lines import NUMBER, as_number, is_comment, numbered_lines, split, ungrouped
from twoscale_mpi.numerics.arrays import Floats, Ids

WHERE = "--where (in a case, initial.where; in Python, where=)"
_LINES_AT_ONCE = 2**13
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|median|st(an)?d(ard)?\.? ?dev(iation)?):?", re.IGNORECASE
)
_IMAGEJS_SUMMARY = ["Mean", "SD", "Min", "Max"]
_POINT = re.compile(r"(?:SRID=\d+;)?POINT ?Z?M? ?\( *(\S+) +([^\s)]+)[^)]*\)|c\((\S+), (\S+)\)", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Rows(NamedTuple):
    lines: Ids
    values: Floats  # a column for each role, and then for each label


class Table:
    """`roles` are of "id", "time", "x" and "y". `labels` matches further columns, whose values are only told apart.

    An id or a label that is no number is given one, which `text_of` takes back.
    """

    def __init__(self, path: Path, roles: Sequence[str], choice: Choice, labels: re.Pattern[str] | None = None) -> None:
        self.path, self._roles = path, roles
        self.layout = layout = find_layout(path, roles, choice.columns)
        self._filters = {self._filtered(name): str(value) for name, value in (choice.where or {}).items()}
        self.labels = [
            place
            for place, name in enumerate(layout.header)
            if labels and labels.fullmatch(columns.plain(name)) and place not in (*layout.places, *self._filters)
        ]
        self._width = len(layout.header) or (math.inf if choice.columns else max(layout.places) + 1)
        self._codes: dict[str, float] = {}
        self._has_clock_times = False
        self.left_out = self.summary_rows = 0

    def _filtered(self, name: str) -> int:
        if (place := columns.chosen(self.layout.header, name)) is None:
            there = ", ".join(filter(None, self.layout.header)) or "no header"
            raise InputError(f"{self.path}: {WHERE} names the column {name}, but the file has {there}.")
        return place

    def text_of(self, value: float) -> str:
        return next((text for text, code in self._codes.items() if code == value), f"{value:.15g}")

    def how_to_choose(self, name: str, value: float) -> str:
        return f"Choose one, as {name}={self.text_of(value)}, with {WHERE}; or take all with {name}=*."

    def described(self, count: int) -> str:
        """What was read, once it has been."""
        found = ", ".join(f"{role} from {name}" for role, name in zip(self._roles, self.layout.names, strict=True))
        found += "; times are in seconds" * self._has_clock_times
        skipped = [f"{self.left_out:,} other rows"] * bool(self.left_out) + ["its summary"] * bool(self.summary_rows)
        return f"{count:,} rows of {self.path}: {found}" + f"; left out {' and '.join(skipped)}" * bool(skipped)

    def whole(self, most_rows: int) -> Rows:
        blocks, count = [], 0
        for block in self.blocks():
            blocks.append(block)
            if (count := count + len(block.lines)) > most_rows:
                raise InputError(f"{self.path} has over {most_rows:,} rows. Give a part of it.")
        return Rows(*map(np.concatenate, zip(*blocks, strict=True)))

    def blocks(self) -> Iterator[Rows]:
        lines = itertools.dropwhile(lambda line: line[0] < self.layout.first_line, numbered_lines(self.path))
        self.left_out = self.summary_rows = count = 0
        self._marks: dict[str, int] = {}  # the first line of each decimal mark, and of each way to use a comma
        self._seen: dict[str, None] = {}
        while block := list(itertools.islice(lines, _LINES_AT_ONCE)):
            rows = self._plain(block)
            rows = self._careful(block) if rows is None else rows
            count += len(rows.lines)
            if "." in self._marks and "," in self._marks:
                raise InputError(
                    f"{self.path}: numbers have a point on line {self._marks['.']} and a comma on line "
                    f"{self._marks[',']}. Use one decimal mark throughout, and no thousands separator."
                )
            yield rows
        self._check_the_end(count)

    def _check_the_end(self, count: int) -> None:
        if self.summary_rows not in (0, len(_IMAGEJS_SUMMARY)):
            raise InputError(
                f"{self.path}, line {self._marks['summary']}: a row named 'Mean' is not an organism. Delete it."
            )
        if {",", "whole"} <= self._marks.keys() and "decimal" not in self._marks:
            raise InputError(
                f"{self.path}, line {self._marks[',']}: its comma could mark thousands or decimals. Save it with "
                "neither, or with a decimal point."
            )
        if not count and self.left_out:
            some = ", ".join(itertools.islice(self._seen, 8))
            raise InputError(f"{self.path}: no row meets {WHERE}. The values there begin {some}.")
        if not count:
            raise InputError(f"{self.path}: it has a header but no positions. Add a row for each organism.")

    def _plain(self, block: list[tuple[int, str]]) -> Rows | None:
        """The quick way, for lines that hold nothing but finite numbers with decimal points."""
        delimiter, (numbers, lines) = self.layout.delimiter, zip(*block, strict=True)
        if self._filters or self.summary_rows or len(set(self.layout.places)) < len(self._roles):
            return None
        try:
            values = np.loadtxt(lines, delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        if values.shape != (len(block), self._width) or not np.isfinite(values).all():
            return None
        values = values[:, [*self.layout.places, *self.labels]] + 0.0  # no negative zero
        if (has_point := (values[:, : len(self._roles)] % 1).any(axis=1)).any():
            self._marks.setdefault(".", numbers[int(has_point.argmax())])
        return Rows(np.array(numbers), values)

    def _careful(self, block: list[tuple[int, str]]) -> Rows:
        layout, numbers, values = self.layout, [], []
        for number, line in block:
            fields = split(line, layout.delimiter)
            if not fields or fields == layout.header[layout.has_row_names :] or is_comment(line, fields):
                continue
            try:
                if self._is_organism(fields, number):
                    values.append(self._values(fields, number))
                    numbers.append(number)
            except InputError as error:
                raise InputError(f"{self.path}, line {number}: {error}") from None
        return Rows(
            np.array(numbers, np.int64), np.reshape(values, (len(numbers), len(self._roles) + len(self.labels)))
        )

    def _is_organism(self, fields: list[str], number: int) -> bool:
        if len(fields) > self._width:
            raise InputError(
                f"{len(fields)} values, where {self._width} are expected. Name every column in a header; "
                "with decimal commas, separate the columns by semicolons."
            )
        if _IMAGEJS_SUMMARY[self.summary_rows : self.summary_rows + 1] in ([field] for field in fields[:2]):
            self._marks.setdefault("summary", number)
            self.summary_rows += 1
            return False
        if self.summary_rows:
            raise InputError(
                f"a row named 'Mean' comes before it, on line {self._marks['summary']}. Delete the summary."
            )
        if summary := next(filter(_SUMMARY.fullmatch, fields[: max(min(self.layout.places), 1)]), None):
            raise InputError(f"a row named {summary!r} is not an organism. Delete it, or rename it.")
        fields += [""] * (max((*self.layout.places, *self.labels, *self._filters)) + 1 - len(fields))
        for place, wanted in self._filters.items():
            if (
                wanted != "*"
                and fields[place].lower() != wanted.lower()
                and as_number(fields[place]) != as_number(wanted)
            ):
                self.left_out += 1
                self._seen.update({fields[place]: None} if len(self._seen) < 8 else {})
                return False
        return True

    def _values(self, fields: list[str], number: int) -> list[float]:
        found = []
        for role, place in zip(self._roles, self.layout.places, strict=True):
            text = fields[place]
            if role in "xy" and (point := _POINT.fullmatch(text)):
                text = point["xy".index(role) + 1] or point["xy".index(role) + 3]
            found.append(self._code(text) if role == "id" else self._number(role, ungrouped(text), number))
        return found + [self._code(fields[place]) for place in self.labels]

    def _code(self, text: str) -> float:
        """NaN for a blank. Codes lie far below any number that is used as an id."""
        if not text or text.lower() in ("none", "na", "nan"):
            return math.nan
        if NUMBER.fullmatch(text) and len(text) < 16:
            return as_number(text)
        return self._codes.setdefault(unicodedata.normalize("NFKC", text), -1e15 - len(self._codes))

    def _number(self, role: str, text: str, number: int) -> float:
        if not math.isfinite(value := as_number(text)):
            if role == "time" and (seconds := _seconds(text)) is not None:
                self._has_clock_times = True
                return seconds
            found = f"= {text[:40]!r} is not a plain number" if text else "is empty"
            found += ", nor a date or time as 2024-03-01 14:05:00" * bool(text and role == "time")
            raise InputError(f"{role} {found}. Correct it, or delete the row.")
        if "," in text:
            self._marks.setdefault(",", number)
            if not _COULD_BE_THOUSANDS.fullmatch(text):
                self._marks.setdefault("decimal", number)
        elif "." in text or abs(value) >= 100:
            self._marks.setdefault("." if "." in text else "whole", number)
        return value + 0.0


def _seconds(text: str) -> float | None:
    """Of a date and time in ISO's form, or of H:MM:SS."""
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d*)?)", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
