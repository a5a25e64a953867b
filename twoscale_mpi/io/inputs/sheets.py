"""Reads a workbook's sheets, and chooses among the sheets or the layers of a file that has several."""

import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from twoscale_mpi.case.text import TYPOGRAPHY
from twoscale_mpi.errors import InputError, unreadable
from twoscale_mpi.io.inputs.choice import WHERE, Choice
from twoscale_mpi.io.inputs.delimited import HeaderTest, read_delimited
from twoscale_mpi.io.inputs.table import Table

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")


def read_sheets(path: Path, is_header: HeaderTest, dim: int) -> dict[str, Table]:
    """Returns the tables of a workbook's sheets. They are read as text, so titles and headers follow the same rules."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles, which do not matter here.
            sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: this is not a readable workbook ({error}). Save it again, as xlsx or CSV.") from None
    except OSError as error:
        raise unreadable(path, error) from error
    tables = {}
    for name, sheet in sheets.items():
        text = sheet.replace(r"\s+", " ", regex=True).to_csv(sep="\t", header=False, index=False, lineterminator="\n")
        table = read_delimited(text.translate(TYPOGRAPHY), f"{path}, sheet {name}", is_header, dim)
        if table is not None:
            table.row_word = "row"
            tables[name] = table
    return tables


def only_part(
    tables: dict[str, Table], word: str, path: Path, choice: Choice, is_likely: Callable[[Table], bool]
) -> tuple[Table, Choice]:
    """Returns the one sheet or layer that holds positions, or the one that the user has named."""
    where = dict(choice.where or {})
    names = [name for name, table in tables.items() if is_likely(table)] or list(tables)
    if not names:
        raise InputError(f"{path}: no {word} holds positions. Give a file with a point or a row for each position.")
    if word in where and (len(tables) > 1 or word not in tables[names[0]].names):
        wanted = str(where.pop(word))
        if wanted in tables:
            return tables[wanted], choice._replace(where=where)
    elif len(names) == 1:
        return tables[names[0]], choice
    raise InputError(
        f"{path} has positions in the {word}s {', '.join(tables)}. Choose one, as {word}={names[0]}, with {WHERE}."
    )
