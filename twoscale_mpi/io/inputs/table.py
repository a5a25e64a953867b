"""A user's table, whatever it came from, with an account of the rows that have been left out."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Ids


@dataclass
class Table:
    """A data frame whose columns are labelled by their *place*, which counts from 0.

    Attributes:
        origin: What messages call the table.
        rows: The data. Its index holds the numbers by which a user finds the rows.
        names: The name of each column, which is "" if it has none.
        row_word: What those numbers count.
        crs: The coordinate system that the source declares for its geometry, if any.
        left_out: The number of rows that were left out for each reason.
    """

    origin: str
    rows: pd.DataFrame
    names: list[str]
    row_word: str = "row"
    crs: Any = None
    left_out: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.rows = self.rows.set_axis(range(len(self.names)), axis=1)
        for place, name in enumerate(self.names):
            # trackpy writes its index beside the same columns, so such a copy is not a second candidate.
            first = self.names.index(name)
            if name and first < place and self.rows[first].equals(self.rows[place]):
                self.names[place] = ""

    def __len__(self) -> int:
        return len(self.rows)

    def is_numeric(self, place: int) -> bool:
        return bool(self.rows[place].dtype.kind in "iuf")

    def distinct(self, place: int) -> tuple[list[str], Ids]:
        """Returns a column's distinct values as text, and which of them each row has. An empty cell is ""."""
        which, values = pd.factorize(self.rows[place], use_na_sentinel=False)
        texts = [str(value).strip().strip("'") for value in values.tolist()]
        for n in np.flatnonzero(pd.isna(values)):
            texts[n] = ""
        return texts, which

    def leave_out(self, is_unwanted: NDArray[np.bool_], reason: str) -> None:
        """Drops rows. The reason completes a phrase such as "3 rows ..."."""
        if is_unwanted.any():
            self.left_out[reason] += int(is_unwanted.sum())
            self.rows = self.rows[~is_unwanted]

    def name_row(self, row: int) -> str:
        return f"{self.row_word} {self.rows.index[row]}"

    def error(self, message: str, row: int | None = None) -> InputError:
        place = self.origin if row is None else f"{self.origin}, {self.name_row(row)}"
        return InputError(f"{place}: {message}")

    def account(self, places: dict[str, int]) -> str:
        """Returns a sentence on the rows that were read, the column of each role, and the rows that were left out."""
        columns = [f"{role} from {self.names[place] or f'column {place + 1}'}" for role, place in places.items()]
        sentence = f"read {len(self):,} rows of {self.origin}: {', '.join(columns)}"
        if self.left_out:
            sentence += "; left out " + ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        return sentence
