"""Brings every layout of tracks into a *long* table, which has a row for each animal at each time.

The others are a *wide* table, with a row for each time and columns for each animal; DeepLabCut's form of that; an array
of shape (frames, animals, axes); and a folder with a file for each animal.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import cells, columns
from twoscale_mpi.io.inputs.choice import COLUMNS, Choice, refuse_choice_of_columns
from twoscale_mpi.io.inputs.npy import NpyArray
from twoscale_mpi.io.inputs.opening import open_table
from twoscale_mpi.io.inputs.selection import Places, names_the_roles, select
from twoscale_mpi.io.inputs.sources import animal_files, is_table
from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.parallel.team import Team

_MIN_LIKELIHOOD = 0.6  # DeepLabCut gives a position even for what it cannot see. This is its own default cut-off.
# These are names such as X1, y_ant3 and ant3.x.
_WIDE_NAMES = (
    re.compile(r"(?P<axis>[xy]) ?(?P<animal>\d+)"),
    re.compile(r"(?P<axis>[xy]) (?P<animal>.+)"),
    re.compile(r"(?P<animal>.+) (?P<axis>[xy])"),
)
_DEEPLABCUT_LEVELS = ("scorer", "individuals", "bodyparts", "coords")


def read_long_table(given: Any, dim: int, choice: Choice) -> tuple[Table, Places, Choice]:
    """Returns the selected rows, their columns, and what is left of the choice."""
    roles = ("id", "time", *"xy"[:dim])
    if isinstance(given, Path) and given.is_dir():
        table = _join_files(given, roles, choice)
        return table, {role: place for place, role in enumerate(roles)}, choice
    if not is_table(given):
        refuse_choice_of_columns(choice, "an array")
        table = _table_of_array(given, roles)
        return table, select(table, roles, choice), choice

    def is_header(names: list[str]) -> bool:
        is_other_layout = _is_deeplabcut(names) or bool(_animal_columns(names, dim))
        return names_the_roles(names, roles, choice) or (is_other_layout and not choice.columns)

    if getattr(getattr(given, "columns", None), "nlevels", 1) > 1:  # Its levels become rows, as in its CSV.
        levels = given.columns.to_frame(index=False).T
        rows = pd.concat([levels, given.set_axis(levels.columns, axis=1).astype(object)]).reset_index()
        table = Table("the tracks", rows.iloc[1:], [str(name) for name in rows.iloc[0]])
    else:
        table, choice = open_table(given, "the tracks", is_header, dim, choice)
    if not choice.columns and not names_the_roles(table.names, roles, choice):
        if _is_deeplabcut(table.names):
            table = _stack_deeplabcut(table)
        elif animals := _animal_columns(table.names, dim):
            table = _stack_wide(table, animals)
    cure = f"Choose with {COLUMNS}; or, if each animal has columns of its own, name them x1, y1, x2 and so on."
    return table, select(table, roles, choice, cure), choice


def _animal_columns(names: list[str], dim: int) -> dict[str, list[int]]:
    """Returns the places of each animal's coordinates, or nothing unless the names are those of several animals."""
    for pattern in _WIDE_NAMES:
        matches = [(place, pattern.fullmatch(columns.plain(name))) for place, name in enumerate(names)]
        places = {(match["animal"], match["axis"]): place for place, match in matches if match}
        animals = list(dict.fromkeys(animal for animal, _ in places))
        has_every_axis = set(places) == {(animal, axis) for animal in animals for axis in "xy"[:dim]}
        if len(animals) > 1 and has_every_axis:
            return {animal: [places[animal, axis] for axis in "xy"[:dim]] for animal in animals}
    return {}


def _stack_wide(table: Table, animals: dict[str, list[int]]) -> Table:
    if columns.candidates(table.names, ["id"])["id"]:
        raise table.error(
            "it has a column of ids and several pairs of x and y, as for the parts of a body. Choose the id, the time "
            "and one pair with --columns (in Python, columns=)."
        )
    rows = table.rows
    own_places = {place for places in animals.values() for place in places}
    shared_places = [place for place in rows if place not in own_places]
    shared = rows[shared_places].set_axis(range(len(shared_places)), axis=1)
    names = [table.names[place] for place in shared_places]
    if not columns.candidates(names, ["time"])["time"]:
        shared = shared.assign(frame=_frames_of_rows(table, shared_places))
        names.append("frame")
    axes = list("xy"[: len(next(iter(animals.values())))])
    parts = [
        pd.concat([shared.assign(id=animal), rows[places].set_axis(axes, axis=1)], axis=1)
        for animal, places in animals.items()
    ]
    return Table(table.origin, pd.concat(parts), [*names, "id", *axes], table.row_word)


def _frames_of_rows(table: Table, shared_places: list[int]) -> Any:
    """Takes each row of a wide table for one frame, unless a column of rising numbers could be its time."""
    for place in filter(table.is_numeric, shared_places):
        rises = table.rows[place].diff().iloc[1:]
        if (rises > 0).all() and (rises != 1).any():
            column = table.names[place] or place + 1
            raise table.error(f"its column {column} may hold the times. Name it `time` if so, or else delete it.")
    Team().log.info("%s has no column of times, so each row is one frame", table.origin)
    return table.rows.index - table.rows.index.min()


def _is_deeplabcut(names: list[str]) -> bool:
    return names[:1] == ["scorer"]


def _stack_deeplabcut(table: Table) -> Table:
    """The first column names the rows of the header, and below those it numbers the frames."""
    is_heading = table.rows[0].isin(_DEEPLABCUT_LEVELS).to_numpy(bool)
    levels = table.rows[is_heading].set_index(0).T
    if not {"individuals", "bodyparts", "coords"} <= set(levels):
        raise table.error("this DeepLabCut table has no individuals. Give that of a multi-animal project.")
    table.rows = table.rows[~is_heading]
    parts = []
    for (animal, bodypart), own_columns in levels.groupby(["individuals", "bodyparts"], sort=False):
        if animal == "single":  # This is DeepLabCut's name for landmarks that belong to no animal.
            continue
        places = dict(zip(own_columns["coords"], own_columns.index, strict=True))
        part = table.rows[[0, places["x"], places["y"]]].set_axis(["frame", "x", "y"], axis=1)
        part = part.assign(id=animal, bodyparts=bodypart, is_unsure=False)
        if "likelihood" in places:
            likelihood = cells.read_numbers(table, places["likelihood"], "likelihood", allows_missing=True)
            part["is_unsure"] = likelihood < _MIN_LIKELIHOOD
        parts.append(part)
    rows = pd.concat(parts)
    is_unsure = rows.pop("is_unsure").to_numpy(bool)
    stacked = Table(table.origin, rows, list(rows.columns), table.row_word)
    stacked.leave_out(is_unsure, f"with a likelihood below {_MIN_LIKELIHOOD}")
    return stacked


def _table_of_array(given: Any, roles: tuple[str, ...]) -> Table:
    origin = str(given) if isinstance(given, Path) else "the tracks"
    array = NpyArray(given) if isinstance(given, Path) else given
    try:
        values = np.array(array[0 : array.shape[0]] if isinstance(array, NpyArray) else array, float)
    except (TypeError, ValueError, IndexError):
        values = np.empty(0)
    dim = len(roles) - 2
    if values.ndim == 3 and values.shape[2] == dim:
        frames, animals = np.indices(values.shape[:2]).reshape(2, -1)
        rows = pd.DataFrame(np.column_stack([animals, frames, values.reshape(-1, dim)]), frames)
        return Table(origin, rows, list(roles), row_word="frame")
    if values.ndim != 2 or values.shape[1] != len(roles) or not len(values):
        raise InputError(
            f"{origin} must be rows of numbers: {', '.join(roles)}; or have the shape (frames, animals, {dim})."
        )
    return Table(origin, pd.DataFrame(values), list(roles))


def _join_files(folder: Path, roles: tuple[str, ...], choice: Choice) -> Table:
    """Each file has a time and a position in each row, and its name is the animal's id."""
    own_roles = roles[1:]
    parts = []
    left_out: Counter[str] = Counter()
    names_seen = set()
    for path in animal_files(folder):
        table, rest = open_table(
            path, "", lambda names: names_the_roles(names, own_roles, choice), len(roles) - 2, choice
        )
        places = select(table, own_roles, rest)
        for place in columns.candidates(table.names, ["id"])["id"]:
            if table.rows[place].nunique() > 1:
                raise table.error("in a folder each file must hold one animal, and this has several. Give it alone.")
        part = table.rows[list(places.values())].set_axis(own_roles, axis=1)
        part.insert(0, "id", path.name)
        parts.append(part.set_axis([f"{number} of {path.name}" for number in part.index]))
        names_seen.add(tuple(table.names[place] or role for role, place in places.items()))
        left_out += table.left_out
    if len({columns.has_degrees(names) for names in names_seen}) > 1:
        raise InputError(f"{folder}: some of its files are in degrees, and some are not. Give all the same columns.")
    return Table(str(folder), pd.concat(parts), ["the files' names", *min(names_seen)], "line", left_out=left_out)
