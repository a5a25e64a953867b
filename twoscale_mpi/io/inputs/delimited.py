"""Reads a CSV, or any text like one. This module finds the header and the delimiter, and pandas parses the rest."""

import csv
import io
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import columns
from twoscale_mpi.io.inputs.cells import parse_number
from twoscale_mpi.io.inputs.table import Table

HeaderTest = Callable[[list[str]], bool]  # It returns whether these are the names of the columns that are sought.

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_SEARCHED = 200
_MAX_LINES_OF_RECORD = 10
_MAX_LENGTH_SEARCHED = csv.field_size_limit() // (_MAX_LINES_OF_RECORD + 1)
_MAX_CELLS_PER_CHARACTER = 20  # Beyond this, one very long line would have all the others padded to fill the memory.
# Before version 3.1, pandas may misread the last digit of a number unless it is given this option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
_COMMENT = re.compile(r"#(?:[\s#]|$)")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[A!?]")


class _Record(NamedTuple):
    """One row near the top of the text. A quoted field may make it span several lines, which count from 0."""

    first_line: int
    stop_line: int
    delimiter: str
    fields: list[str]  # The empty ones at the end are left out.

    @property
    def number_count(self) -> int:
        return sum(math.isfinite(parse_number(field)) for field in self.fields)


def read_delimited(text: str, origin: str, is_header: HeaderTest, dim: int) -> Table | None:
    """Returns the table in a text, or None if no line is a header or has at least `dim` numbers."""
    if re.search(r'\\"\w', text):  # R's write.table puts a backslash before a quotation mark, and does not double it.
        text = text.replace('\\"', '""')
    lines = text.removesuffix("\n").split("\n")
    records = [record for delimiter in _DELIMITERS for record in _records(lines, delimiter)]
    records.sort(key=lambda record: record.first_line)
    header = _numbered_header(lines, records) or _named_header(lines, records, is_header)
    header = header or _header_above_numbers(lines, records, dim)
    if header is None:
        return None
    rows = _parse_rows(lines, header, origin)
    names = header.fields or [""] * rows.shape[1]
    if header.fields and _has_row_names(lines, header, rows):
        names = ["", *names]
    elif names[:2] == ["", ""] and any(names):
        names = ["level_0", *names[1:]]  # This is how pandas writes two levels of an index that have no names.

    is_too_long = rows.iloc[:, len(names) :].notna().any(axis=1)
    if is_too_long.any():
        line = is_too_long.idxmax()
        raise InputError(
            f"{origin}, line {line}: {rows.loc[line].last_valid_index() + 1} values, where {len(names)} are expected. "
            "Name every column in a header; with decimal commas, separate the columns by semicolons."
        )
    return Table(origin, rows.reindex(columns=range(len(names))), names, row_word="line")


def _records(lines: list[str], delimiter: str) -> list[_Record]:
    """Splits the first lines by a delimiter, and leaves out those in which it cannot be the right one."""
    head = [line.strip(" ")[:_MAX_LENGTH_SEARCHED] + "\n" for line in lines[:_LINES_SEARCHED]]
    records = []
    for first_line in range(len(head)):
        reader = csv.reader(head[first_line:][:_MAX_LINES_OF_RECORD], delimiter=delimiter, skipinitialspace=True)
        fields = [" ".join(field.split("\n")).strip().strip("'") for field in next(reader)]
        while fields and not fields[-1]:
            fields.pop()
        other_delimiters = "\t;|," if delimiter == " " else "\t;"
        if fields and not any(other in field for field in fields for other in other_delimiters):
            records.append(_Record(first_line, first_line + reader.line_num, delimiter, fields))
    return records


def _named_header(lines: list[str], records: list[_Record], is_header: HeaderTest) -> _Record | None:
    for record in records:
        names = record.fields
        if lines[record.first_line].startswith("#"):  # NumPy writes a header as a comment.
            names = [names[0].lstrip("# "), *names[1:]]
            names = names[1:] if record.delimiter == " " and not names[0] else names
        is_unsplit = len(names) == 1 and "," in names[0]
        if not is_unsplit and is_header(names):
            return record._replace(fields=names)
    return None


def _numbered_header(lines: list[str], records: list[_Record]) -> _Record | None:
    """Recognises the first line that pandas writes for columns without names, such as `,0,1`."""
    for record in records:
        has_index = record.fields[0] == ""
        numbers = record.fields[has_index:]
        if record.first_line > 0 or len(lines) < 2 or numbers != [str(n) for n in range(len(numbers))]:
            continue
        # Without an index the line could be a point, unless all the numbers below it have decimals.
        if has_index or all(line.count(".") == len(numbers) for line in lines[1:_LINES_SEARCHED] if line):
            names = [""] * has_index + ["x", "y"][: len(numbers)]
            return record._replace(fields=names if len(numbers) <= 2 else [])
    return None


def _header_above_numbers(lines: list[str], records: list[_Record], dim: int) -> _Record | None:
    """Finds the first row of data. Returns the line above it if that has as many names, and else an empty header."""
    records = [record for record in records if not _is_comment(lines[record.first_line], record.delimiter)]
    for record in records:
        if record.number_count < dim:
            continue
        above = [other for other in records if other.delimiter == record.delimiter and other < record]
        is_all_numbers = record.number_count == len(list(filter(None, record.fields)))
        if above and len(above[-1].fields) == len(record.fields) and not above[-1].number_count:
            if is_all_numbers or record.delimiter != " ":
                return above[-1]
        elif is_all_numbers or _is_followed_by_its_like(record, records):
            # An earlier line with a number in it is a faulty row, and not a title.
            first_line = next(other for other in (*above, record) if other.number_count).first_line
            return _Record(first_line, first_line, record.delimiter, [])
    return None


def _is_followed_by_its_like(record: _Record, records: list[_Record]) -> bool:
    below = [other for other in records if other.delimiter == record.delimiter and other > record]
    return bool(below) and len(below[0].fields) == len(record.fields) and below[0].number_count == record.number_count


def _is_comment(line: str, delimiter: str) -> bool:
    """Not every line that starts with # is a comment: `#3` may name a row, and `#N/A` is a spreadsheet's error."""
    if not line.startswith("#") or _SPREADSHEET_ERROR.match(line):
        return False
    has_number = any(math.isfinite(parse_number(field.strip())) for field in line.split(delimiter))
    return bool(_COMMENT.match(line)) or not has_number


def _parse_rows(lines: list[str], header: _Record, origin: str) -> pd.DataFrame:
    """Returns everything below the header, indexed by line number, without comments and blank lines."""
    delimiter = header.delimiter
    body = ["" if line[:1] == "#" and _is_comment(line, delimiter) else line for line in lines[header.stop_line :]]
    widths = [len(line.split()) for line in body] if delimiter == " " else [line.count(delimiter) + 1 for line in body]
    width = max(widths, default=0) or 1
    text = "\n".join([*body, ""])
    first_number = header.stop_line + 1
    if width * len(body) > _MAX_CELLS_PER_CHARACTER * len(text) + 10**6:
        raise InputError(f"{origin}, line {first_number + widths.index(width)}: it has {width:,} values. Delete it.")
    try:
        rows = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            dtype_backend="numpy_nullable",  # Long ids stay exact even in a column with empty cells.
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        unclosed = re.search(r"EOF inside string starting at row (\d+)", str(error))
        if unclosed:
            raise _stray_quote(origin, first_number + int(unclosed[1])) from None
        raise InputError(f"{origin} cannot be read as a table ({str(error).strip()}). Save it as CSV.") from None

    rows.index = first_number + np.arange(len(rows))
    if len(rows) < len(body):
        rows.index = _numbers_of_rows_that_span_lines(rows, widths, len(header.fields) or min(widths), origin)
    return rows.dropna(how="all")


def _numbers_of_rows_that_span_lines(rows: pd.DataFrame, widths: list[int], usual_width: int, origin: str) -> pd.Index:
    """Returns each row's first line. Refuses a quoted field that has swallowed what looks like further rows."""
    texts = rows.select_dtypes(exclude=["number", "boolean"]).astype("string")
    extra_lines = np.sum([texts[place].str.count("\n").fillna(0).to_numpy(int) for place in texts], axis=0)
    numbers = rows.index + np.cumsum(extra_lines) - extra_lines
    for row in np.flatnonzero(extra_lines):
        first = numbers[row] - numbers[0]
        # The lines of one true row have a row's delimiters between them, and those of swallowed rows have twice that.
        if sum(width - 1 for width in widths[first : first + extra_lines[row] + 1]) >= 2 * (usual_width - 1) and any(
            width >= usual_width for width in widths[first + 1 : first + extra_lines[row] + 1]
        ):
            raise _stray_quote(origin, numbers[row])
    return numbers


def _stray_quote(origin: str, line: int) -> InputError:
    return InputError(f"{origin}, line {line}: a quotation mark opens here, and runs over later rows. Remove it.")


def _has_row_names(lines: list[str], header: _Record, rows: pd.DataFrame) -> bool:
    """Returns whether each row starts with a name for which the header has no field, as R's `write.table` has it."""
    if rows.empty:
        return False
    line = lines[rows.index[0] - 1].strip(" ")
    fields = next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True))
    header_fields = next(csv.reader([lines[header.first_line].strip(" ")], delimiter=header.delimiter))
    has_quoted_name = bool(re.match(r'"[^",]*"', line))
    if len(fields) != len(header.fields) + 1 or not (has_quoted_name or header.delimiter in " \t"):
        return False
    if rows[len(header.fields)].notna().any():
        return True
    # The last field is always empty, so the rows may just end with a delimiter. But 1, 2, 3... is no coordinate.
    starts_with_coordinate = [0] in columns.candidates(header.fields, "xy").values()
    counts_the_rows = rows[0].astype(str).tolist() == [str(n + 1) for n in range(len(rows))]
    is_only_one_quoted = has_quoted_name and not line.split(header.delimiter)[1].startswith('"')
    return len(header_fields) < len(fields) and counts_the_rows and (starts_with_coordinate or is_only_one_quoted)
