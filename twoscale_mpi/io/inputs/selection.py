"""Finds a table's columns, and keeps the rows that hold positions. Every other row is left out for a stated reason."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import cells, columns
from twoscale_mpi.io.inputs.choice import COLUMNS, WHERE, Choice
from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.numerics.arrays import Floats

Places = dict[str, int]  # This has the place of the column for each role, as `columns` defines them.

_MAX_SUBHEADINGS = 4
_VALUES_SHOWN = 8
_SUMMARY = r"((grand |sub)?totals?|sum|mean|average|median|st(an)?d(ard)?\.? ?dev(iation)?):?"
_IMAGEJ_SUMMARY = ["Mean", "SD", "Min", "Max"]


def names_the_roles(names: list[str], roles: Sequence[str], choice: Choice) -> bool:
    """Returns whether these names are a header with a column for every role."""
    is_chosen_by_name = choice.columns and not all(str(wanted).isdecimal() for wanted in choice.columns)
    if choice.columns and is_chosen_by_name:
        return all(columns.chosen(names, wanted) for wanted in choice.columns)
    return all(columns.candidates(names, roles).values())


def select(table: Table, roles: Sequence[str], choice: Choice, cure: str = f"Choose with {COLUMNS}.") -> Places:
    """Drops the rows that are not wanted, and returns the columns. `cure` is the advice if those cannot be found."""
    places = _chosen_columns(table, roles, choice.columns) if choice.columns else _find_columns(table, roles, cure)
    _drop_headings(table, places)
    _drop_summary(table, places)
    for name, wanted in (choice.where or {}).items():
        _keep_matching_rows(table, name, str(wanted))
    if not len(table):
        raise table.error("it has a header but no positions. Add a row for each organism.")
    cells.check_decimal_marks(table, {place for role, place in places.items() if role != "id"})
    return places


def read_positions(table: Table, places: Places, allows_missing: bool = False) -> Floats:
    axes = [role for role in places if role in ("x", "y")]
    return np.column_stack([cells.read_numbers(table, places[axis], axis, allows_missing) for axis in axes])


def _chosen_columns(table: Table, roles: Sequence[str], wanted: Sequence[str | int]) -> Places:
    if isinstance(wanted, str) or len(wanted) != len(roles):
        raise table.error(f"{COLUMNS} takes {len(roles)} name(s) here. Give those of {', '.join(roles)}.")
    if not all(columns.chosen(table.names, name) for name in wanted):
        raise table.error(f"no columns are named {' '.join(map(str, wanted))}; {_list_columns(table)}. Choose again.")
    return {role: _only_column(table, name) for role, name in zip(roles, wanted, strict=True)}


def _only_column(table: Table, wanted: str | int) -> int:
    first, *others = columns.chosen(table.names, wanted)
    if others:
        raise table.error(f"several columns are named {wanted}. Give the number of one, such as {first + 1}.")
    return first


def _find_columns(table: Table, roles: Sequence[str], cure: str) -> Places:
    names = table.names
    found = columns.candidates(names, roles)
    geometry = [place for place in table.rows if table.rows[place].dtype.kind == "c"]
    if geometry and (table.crs or not found["x"]):  # Attributes named x and y may be out of date.
        found |= {axis: geometry for axis in ("x", "y") if axis in roles}
    if "y" not in roles and all(columns.candidates(names, "xy").values()):
        raise table.error(f"there is a column y, but this is in 1D. Work in 2D, or choose x alone with {COLUMNS}.")
    if [name.lower() for name in names[len(roles) :]] == ["density", "mobility"]:
        raise table.error("this is an exported grid, not positions. Give the run's folder, or a .npy.")

    if not all(found.values()):
        filled = [place for place in table.rows if table.rows[place].notna().any()]
        if any(names) and len(names) > 1:
            raise table.error(f"no columns are named {' '.join(roles)}; {_list_columns(table)}. {cure}")
        if len(filled) != len(roles) or "id" in roles:
            raise table.error(f"it is not clear which numbers are {' '.join(roles)}. Add a header that names them.")
        return dict(zip(roles, filled, strict=True))
    for role, places in found.items():
        if len(places) > 1:
            raise table.error(f"several columns could be {role}: {' and '.join(names[n] for n in places)}. {cure}")
    return {role: places[0] for role, places in found.items()}


def _list_columns(table: Table) -> str:
    if any(table.names):
        return f"its columns are {', '.join(filter(None, table.names))}"
    return f"it has no header, so its columns are numbered from 1 to {len(table.names)}"


def _rows_matching(table: Table, place: int, pattern: str) -> NDArray[np.bool_]:
    if table.rows[place].dtype.kind in "iufcmMb":
        return np.zeros(len(table), bool)
    texts, which = table.distinct(place)
    matches = re.compile(pattern, re.IGNORECASE).fullmatch
    return np.array([bool(matches(text)) for text in texts], bool)[which]


def _drop_headings(table: Table, places: Places) -> None:
    """Drops copies of the header, and rows of units or of other names just below it."""
    place = places["x"]
    if table.names[place]:
        table.leave_out(_rows_matching(table, place, re.escape(table.names[place])), "of headings")
    count = 0
    for _, row in table.rows.head(_MAX_SUBHEADINGS).iterrows():
        texts = [str(cell).strip() for cell in row]
        x = texts[place] if isinstance(row[place], str) else ""
        # A column without a name only numbers the rows.
        has_number = any(cells.NUMBER.fullmatch(text) for text, name in zip(texts, table.names, strict=True) if name)
        if has_number or re.search(r"\d", x) or cells.MISSING.fullmatch(x) or not any(table.names):
            break
        count += 1
    table.leave_out(np.arange(len(table)) < count, "of headings")


def _drop_summary(table: Table, places: Places) -> None:
    """Drops the four rows that ImageJ adds, and refuses any other row of totals or means."""
    unnamed = [place for place, name in enumerate(table.names) if not name]
    for place in sorted({0, *range(min(places.values())), *unnamed}):
        if table.rows[place].tail(len(_IMAGEJ_SUMMARY)).astype(str).tolist() == _IMAGEJ_SUMMARY:
            table.leave_out(np.arange(len(table)) >= len(table) - len(_IMAGEJ_SUMMARY), "of ImageJ's summary")
        summary_rows = np.flatnonzero(_rows_matching(table, place, _SUMMARY))
        if len(summary_rows):
            name = table.rows[place].iloc[summary_rows[0]].strip()
            raise table.error(f"a row named {name!r} is not an organism. Delete it, or rename it.", summary_rows[0])


def _keep_matching_rows(table: Table, name: str, wanted: str) -> None:
    if not columns.chosen(table.names, name):
        raise InputError(
            f"{table.origin}: {WHERE} names the column {name}, but it has "
            f"{', '.join(filter(None, table.names)) or 'no header'}. Name one of its columns."
        )
    texts, which = table.distinct(_only_column(table, name))
    is_kept = np.array([cells.is_match(text, wanted) for text in texts], bool)[which]
    if not is_kept.any():
        raise table.error(
            f"no row meets {WHERE}. Give one of the values, which begin {', '.join(texts[:_VALUES_SHOWN])}."
        )
    table.leave_out(~is_kept, f"with another {name}")
