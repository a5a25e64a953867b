"""A table in memory with named columns, as pandas has them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.inputs import columns
from twoscale_mpi.inputs.headers import Choice, Layout
from twoscale_mpi.inputs.tables import SUMMARY, Labels, Rows, Table, is_match
from twoscale_mpi.numerics.arrays import Floats, Ids

_EXACT_INTEGERS = 1e15


def is_data_frame(values: Any) -> bool:
    """With named columns."""
    return not all(str(label).isdigit() for label in getattr(values, "columns", ()))


def axes_of(table: Any, choice: Choice) -> int:
    """For a survey whose space does not say."""
    header = _named(table)[0]
    is_a_line = (
        len(choice.columns) == 1
        if choice.columns
        else not columns.by_name(header, "xy") and columns.by_name(header, "x")
    )
    return 1 if is_a_line else 2


def _named(table: Any) -> tuple[list[str], list[Any]]:
    """Its columns, and then the levels of its index, as `to_csv` would write them too."""
    header, values = list(map(str, table.columns)), [table[label] for label in table.columns]
    for level, name in enumerate(getattr(getattr(table, "index", None), "names", ())):
        if str(name) not in header:
            header.append("" if name is None else str(name))
            values.append(table.index.get_level_values(level))
    return header, values


def _distinct(values: NDArray[Any]) -> tuple[list[str], Ids]:
    """As text, and which of them each row has."""
    found, which = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
    return [str(value).strip() for value in found], which


class DataFrameTable(Table):
    def __init__(self, table: Any, origin: str, roles: Sequence[str], choice: Choice, labels: Labels) -> None:
        header, self._columns = _named(table)
        wanted = choice.columns
        places = [columns.chosen(header, one) for one in wanted] if wanted else columns.by_name(header, roles) or ()
        if len(places) != len(roles) or None in places or any(np.ndim(self._columns[n or 0]) != 1 for n in places):
            raise InputError(
                f"{origin} has the columns {', '.join(filter(None, header))}. Name them {', '.join(roles)}, each once; "
                "choose them with columns=; or give .to_numpy()."
            )
        if not wanted and "y" not in roles and columns.by_name(header, "xy"):
            raise InputError(
                f"{origin} has a column y, but this is in 1D. Work in 2D, or choose x alone with columns=."
            )
        self._size = len(table)
        super().__init__(origin, Layout("", 0, tuple(place or 0 for place in places), header), roles, choice, labels)

    def blocks(self) -> Iterator[Rows]:
        rows = self._kept()
        self._refuse_summaries(rows)
        found = [
            self._coded(place, rows) if role == "id" else self._numbers(role, place, rows)
            for role, place in zip(self.roles, self.layout.places, strict=True)
        ]
        yield Rows(rows, np.column_stack([*found, *(self._coded(place, rows) for place in self._label_places)]))

    def _column(self, place: int, rows: Ids) -> NDArray[Any]:
        return np.asarray(self._columns[place])[rows]

    def _kept(self) -> Ids:
        if not len(rows := np.arange(self._size)):
            raise InputError(f"{self.origin} has no rows. Add one for each organism.")
        for place, wanted in self._filters.items():
            texts, which = _distinct(self._column(place, rows))
            if not len(rows := rows[np.array([is_match(text, wanted) for text in texts])[which]]):
                raise self._none_meets_the_filter(texts)
        self._left_out = self._size - len(rows)
        return rows

    def _refuse_summaries(self, rows: Ids) -> None:
        """Those that are named before the positions, or in the index."""
        for place, name in enumerate(self.layout.header):
            if (place < min(self.layout.places) or not name) and (values := self._column(place, rows)).dtype == object:
                for text in filter(SUMMARY.fullmatch, map(str, set(values.ravel().tolist()))):
                    raise InputError(f"{self.origin}: a row named {text!r} is not an organism. Drop it, or rename it.")

    def _coded(self, place: int, rows: Ids) -> Floats:
        values = self._column(place, rows).reshape(len(rows), -1)[:, 0]
        if values.dtype.kind in "iuf" and not (np.abs(values) >= _EXACT_INTEGERS).any():
            return values.astype(float)
        texts, which = _distinct(values)
        return np.array(list(map(self._code, texts)))[which]

    def _numbers(self, role: str, place: int, rows: Ids) -> Floats:
        given = self._columns[place]
        if getattr(getattr(given, "dtype", None), "tz", None):
            given = np.asarray(given, "datetime64[ns]")
        values = np.asarray(given)[rows]
        if role == "time" and values.dtype.kind in "mM":
            self._has_clock_times = True
            values = (values - np.fmin.reduce(values)) / np.timedelta64(1, "s")
        try:
            numbers = values.astype(float) if values.dtype.kind not in "mMbc" else None
        except (TypeError, ValueError):
            numbers = None
        if numbers is None:
            cure = "pandas.to_datetime or pandas.to_numeric" if role == "time" else "pandas.to_numeric"
            name = self.layout.header[place]
            raise InputError(f"{self.origin}: its column {name} does not hold plain numbers. Convert it with {cure}.")
        for row in rows[~np.isfinite(numbers)][:1]:
            raise InputError(f"{self.origin}, row {row}: {role} is missing. Correct it, or drop the row.")
        return numbers
