"""Turns a table's cells into numbers, times and coordinates. What could be read in two ways is refused."""

import datetime
import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.numerics.arrays import Floats

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
MISSING = re.compile(r"n/?a|[+-]?nan|[+-]?inf(inity)?|null|none|#.*|\?*", re.IGNORECASE)
# This is a number with thousands separators that cannot be taken for a decimal mark.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:([ '])\d{3}(?:\1\d{3})*(?:[.,]\d*)?|([.,])\d{3}(?:(?:\2\d{3})+|(?:\2\d{3})*(?!\2)[.,]\d*))",
    re.ASCII,
)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# This is a point as WKT or as R's sf package writes it.
_POINT = re.compile(r"(?:SRID=\d+;)?(?:(?:MULTI)?POINT ?Z?M? ?\(+|c\() *([^\s,]+),? +([^\s,)]+)[^()]*\)+", re.I)
_CLOCK_TIME = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d*)?)")
# A date can be written as one number. Its digits give the format, and its last field becomes the unit of time.
_COMPACT_DATES = {8: ("%Y%m%d", "days"), 12: ("%Y%m%d%H%M", "minutes"), 14: ("%Y%m%d%H%M%S", "seconds")}


def without_thousands_separators(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1] or grouped[2], "") if grouped else text


def parse_number(text: str) -> float:
    """Returns the value of a number with either decimal mark, or NaN if the text is none."""
    if not NUMBER.fullmatch(text):
        text = without_thousands_separators(text)
        if not NUMBER.fullmatch(text):
            return math.nan
    return float(text.replace(",", "."))


def _parse_coordinate(text: str, role: str) -> float:
    if point := _POINT.fullmatch(text):
        text = point[2] if role == "y" else point[1]
    return parse_number(text)


def parse_date(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text.replace("/", "-"))  # GDAL writes dates as 2024/03/01.
    except ValueError:
        return None


def _parse_seconds(text: str) -> float:
    """Returns the seconds in H:MM:SS, or since 1970 for an ISO date. Any other text gives NaN."""
    if clock := _CLOCK_TIME.fullmatch(text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    if date := parse_date(text):
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()
    return math.nan


def is_match(text: str, wanted: str) -> bool:
    """Returns whether a cell meets a filter. As in pandas, a time without a zone means the cell's own local time."""
    if wanted == "*" or text.lower() == wanted.lower() or parse_number(text) == parse_number(wanted):
        return True
    date, wanted_date = parse_date(text), parse_date(wanted)
    if date and wanted_date and not wanted_date.tzinfo:
        return date.replace(tzinfo=None) == wanted_date
    return _parse_seconds(text) == _parse_seconds(wanted)


def read_numbers(table: Table, place: int, role: str, allows_missing: bool = False) -> Floats:
    """Returns a column as floats, with NaN for missing values if those are allowed. It may hold WKT points."""
    if table.is_numeric(place):
        values = table.rows[place].to_numpy(float, na_value=math.nan)
    elif table.rows[place].dtype.kind == "c":  # These are the points of a GIS layer.
        points = table.rows[place].to_numpy()
        values = points.imag if role == "y" else points.real
    else:
        texts, which = table.distinct(place)
        values = np.array([_parse_coordinate(text, role) for text in texts], float)[which]
    _refuse_unread_cells(table, place, role, values, allows_missing)
    return np.where(np.isfinite(values), values + 0.0, math.nan)  # Adding 0 removes the sign of a negative zero.


def read_times(table: Table, place: int) -> tuple[Floats, str | None]:
    """Returns a column of times, and their unit if it has been set here."""
    column = table.rows[place]
    if column.dtype.kind in "mM":
        seconds = (column - column.min()).dt.total_seconds().to_numpy(float, na_value=math.nan)
    elif table.is_numeric(place) or NUMBER.fullmatch(str(column.iloc[0]).strip()):
        return _from_compact_dates(read_numbers(table, place, "time"))
    else:
        texts, which = table.distinct(place)
        if not any(math.isfinite(_parse_seconds(text)) for text in texts):
            return read_numbers(table, place, "time"), None
        seconds = np.array([_parse_seconds(text) for text in texts])[which]
    _refuse_unread_cells(table, place, "time", seconds, allows_missing=False)
    return seconds, "seconds"


def holds_times_of_day(table: Table, place: int) -> bool:
    return bool(_CLOCK_TIME.fullmatch(str(table.rows[place].iloc[0]).strip()))


def _from_compact_dates(numbers: Floats) -> tuple[Floats, str | None]:
    """Reads the numbers as dates such as 20240131, if every one is a date between 1900 and 2100."""
    digits = len(f"{numbers.max():.0f}")
    if digits not in _COMPACT_DATES or (numbers % 1).any():
        return numbers, None
    date_format, unit = _COMPACT_DATES[digits]
    dates = pd.to_datetime(numbers.astype(np.int64).astype(str), format=date_format, errors="coerce")
    if dates.hasnans or dates.min().year < 1900 or dates.max().year > 2100:
        return numbers, None
    return np.asarray((dates - dates.min()) / pd.Timedelta(1, unit)), unit


def _refuse_unread_cells(table: Table, place: int, role: str, values: Floats, allows_missing: bool) -> None:
    unread_rows = np.flatnonzero(~np.isfinite(values))
    for row, cell in zip(unread_rows.tolist(), table.rows[place].iloc[unread_rows], strict=True):
        text = "" if pd.isna(cell) else str(cell).strip()
        if allows_missing and MISSING.fullmatch(text):
            continue
        fault = f"= {text[:40]!r} is not a plain number" if text else "is empty"
        if text and role == "time":
            fault += ", nor a date or time as 2024-03-01 14:05:00"
        raise table.error(f"{role} {fault}. Correct it, or delete the row.", row)


def check_decimal_marks(table: Table, places: Iterable[int]) -> None:
    """Refuses numbers in these columns that have both decimal marks, or commas that may separate thousands."""
    first_rows: dict[str, int] = {}  # For each way of writing a number, this has a row in which it occurs.
    for place in places:
        if table.is_numeric(place):
            values = np.nan_to_num(table.rows[place].to_numpy(float, na_value=0.0), posinf=0.0, neginf=0.0)
            has_style = {"point": values % 1 != 0, "large whole": np.abs(values) >= 100}
        elif table.rows[place].dtype.kind in "cmM":
            continue
        else:
            texts, which = table.distinct(place)
            styles = np.array([_style_of_number(without_thousands_separators(text)) for text in texts])
            has_style = {style: (styles == style)[which] for style in set(styles.tolist())}
        first_rows |= {style: int(rows.argmax()) for style, rows in has_style.items() if rows.any()}

    comma_row = first_rows.get("comma", first_rows.get("comma or thousands"))
    if comma_row is not None and "point" in first_rows:
        raise table.error(
            f"numbers have a point on {table.name_row(first_rows['point'])} and a comma on "
            f"{table.name_row(comma_row)}. Use one decimal mark throughout, and no thousands separator."
        )
    if comma_row is not None and "comma" not in first_rows and "large whole" in first_rows:
        message = "its comma could mark thousands or decimals. Save it with neither, or with a decimal point."
        raise table.error(message, comma_row)


def _style_of_number(text: str) -> str:
    if not NUMBER.fullmatch(text):
        return "none"
    if "," in text:
        return "comma or thousands" if _COULD_BE_THOUSANDS.fullmatch(text) else "comma"
    if "." in text:
        return "point"
    return "large whole" if abs(float(text)) >= 100 else "small whole"
