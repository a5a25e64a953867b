"""Turns any source into a `Table`: a text file, a workbook, a GIS file, or a data frame in memory."""

from pathlib import Path
from typing import Any

import pandas as pd

from twoscale_mpi.case.text import TYPOGRAPHY, open_text
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import gis
from twoscale_mpi.io.inputs.choice import Choice
from twoscale_mpi.io.inputs.delimited import HeaderTest, read_delimited
from twoscale_mpi.io.inputs.sheets import WORKBOOK_SUFFIXES, only_part, read_sheets
from twoscale_mpi.io.inputs.table import Table


def open_table(given: Any, name: str, is_header: HeaderTest, dim: int, choice: Choice) -> tuple[Table, Choice]:
    """Returns the table, and the choice without any condition that has selected a sheet or a layer.

    `name` is what messages call a data frame. A row of data has at least `dim` numbers.
    """
    if not isinstance(given, Path):
        return _table_of_data_frame(given, name), choice
    if given.suffix.lower() in WORKBOOK_SUFFIXES:
        return only_part(read_sheets(given, is_header, dim), "sheet", given, choice, lambda one: is_header(one.names))
    text = "" if gis.is_gis_file(given) else read_text(given)
    if gis.is_gis_file(given) or gis.is_geojson(text):
        return only_part(gis.read_point_tables(given, text), "layer", given, choice, lambda _: True)
    table = read_delimited(text, str(given), is_header, dim)
    if table is None:
        beginning = text.lstrip()[:80].partition("\n")[0]
        raise InputError(
            f'{given}: no positions found. It begins "{beginning}". Give it a header that names x and y, and a row of '
            "numbers for each position."
        )
    return table, choice


def read_text(path: Path, max_length: int = -1) -> str:
    with open_text(path) as file:
        text = file.read(4096)
        if "\0" not in text:
            text += file.read(max_length)
    if "\0" in text:
        cure = (
            "Give the .shp beside it." if path.suffix.lower() in (".dbf", ".shx") else "Save the table as CSV or xlsx."
        )
        raise InputError(f"{path}: this is neither text nor a known kind of file. {cure}")
    return text if text.isascii() and "\x1a" not in text else text.translate(TYPOGRAPHY)


def _table_of_data_frame(given: Any, name: str) -> Table:
    """The levels of the index become further columns, after the others."""
    rows = given
    if not isinstance(given, pd.DataFrame):  # Other libraries' data frames have named columns too.
        rows = pd.DataFrame({column: list(given[column]) for column in given.columns})
    names = [str(label).strip() for label in rows.columns]
    series = [rows.iloc[:, place].reset_index(drop=True) for place in range(len(names))]
    for level, level_name in enumerate(rows.index.names):
        if level_name is None:  # As in a CSV that pandas writes, the innermost level has no name.
            level_name = f"level_{level}" if level < rows.index.nlevels - 1 else ""
        if not level_name or str(level_name).strip() not in names:
            names.append(str(level_name).strip())
            series.append(pd.Series(rows.index.get_level_values(level)))
    table = Table(name, pd.DataFrame(dict(enumerate(series))), names)
    if any(str(dtype) == "geometry" for dtype in rows.dtypes) and hasattr(rows, "geometry"):  # It is a GeoDataFrame.
        gis.set_points(table, names.index(str(rows.geometry.name)), rows.geometry.to_numpy(), rows.crs)
    return table
