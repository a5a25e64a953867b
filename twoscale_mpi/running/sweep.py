"""Reads a parameter sweep: a case file with a [sweep] table, which lists values for some of the case's keys.

Each such key with its values is an *axis*. The sweep has one run, or *point*, for every combination of the values.
"""

import hashlib
import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.case.loading import Settings, canonical_key, merged, settings_from, validate
from twoscale_mpi.case.physics import load_response, refuse_if_unused
from twoscale_mpi.case.text import read_toml
from twoscale_mpi.case.writing import toml_value
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.cases import with_region_read
from twoscale_mpi.running.batch import Point

_MAX_POINTS = 100_000
_RANGE_KEYS = {"start", "stop", "count"}
# The values of a range are rounded to this many significant digits, which keeps round-off out of folders' names.
_RANGE_DIGITS = 12
# This stays well within the 255 bytes that file systems allow for a name.
_MAX_FOLDER_NAME_LENGTH = 120
_FOLDER_HASH_LENGTH = 8


class Sweep(NamedTuple):
    """A grid of cases.

    Attributes:
        axes: The values of each key that is varied.
        values: For each point, the value that it has for each of those keys.
    """

    axes: dict[str, list[Any]]
    values: list[Settings]
    points: list[Point]


def read_sweep(path: Path, overrides: Settings) -> Sweep:
    """Returns the sweep in a file. Points whose settings are not valid are kept, unless no point is valid."""
    tables = read_toml(path)
    axes = _read_axes(_pop_sweep_table(tables, path), f"{path}, [sweep]")
    point_count = math.prod(len(axis_values) for axis_values in axes.values())
    if point_count > _MAX_POINTS:
        raise InputError(
            f"{path}: the grid has {point_count:,} points, and {_MAX_POINTS:,} is the limit. List fewer values."
        )
    for key in axes:
        if key in overrides:
            raise InputError(f"--set cannot set {key}, because the sweep varies it. Change its values in {path}.")

    file_settings = settings_from(tables, str(path), path.parent)
    base_settings = with_region_read(merged(file_settings, settings_from(overrides, "--set", Path.cwd())))
    values = [dict(zip(axes, combination, strict=True)) for combination in itertools.product(*axes.values())]
    points = [_make_point(base_settings, point_values, path) for point_values in values]
    if all(point.case is None for point in points):
        raise InputError(points[0].problem)
    return Sweep(axes, values, points)


def refuse_unused_axes(sweep: Sweep, path: Path) -> None:
    """Refuses to vary a, b or c if every response is a g(rho_s, rho_l), since such a response ignores them."""
    model_by_response = {point.case.model.response: point.case.model for point in sweep.points if point.case}
    models = list(model_by_response.values())
    try:
        all_take_densities = all(load_response(model).takes_densities for model in models)
    except InputError:  # The point with this response reports the error when it is run.
        return
    if all_take_densities:
        for key in sweep.axes:
            refuse_if_unused(key, models[0], str(path))


def format_value(value: Any) -> str:
    """Returns a value of an axis as text. Equal numbers, such as 1 and 1.0, give the same text."""
    if isinstance(value, str):
        return value
    return toml_value(value).removesuffix(".0")


def _pop_sweep_table(tables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Removes the [sweep] table, in any letter case, from a file's tables, and returns it."""
    names = [name for name in tables if name.lower() == "sweep"]
    table = tables.pop(names[0]) if len(names) == 1 else None
    if not isinstance(table, dict) or not table:
        raise InputError(
            f"{path} needs one [sweep] table, with lines such as model.b = [4e-4, 6e-4] and seed = [1, 2]."
        )
    return table


def _read_axes(table: Mapping[str, Any], origin: str, prefix: str = "") -> dict[str, list[Any]]:
    """Returns the values of each axis by its dotted key. TOML has made such keys into nested tables."""
    axes: dict[str, list[Any]] = {}
    for name, entry in table.items():
        if isinstance(entry, dict) and not _is_range(entry):
            new_axes = _read_axes(entry, origin, f"{prefix}{name}.")
        else:
            key = canonical_key(f"{prefix}{name}", origin)
            new_axes = {key: _axis_values(entry, f"{origin}: {key}")}
        for key in new_axes:
            if key in axes:
                raise InputError(f"{origin}: {key} is listed twice. Keep one.")
        axes |= new_axes
    return axes


def _is_range(table: Mapping[str, Any]) -> bool:
    return any(key.lower() in _RANGE_KEYS for key in table)


def _axis_values(entry: Any, origin: str) -> list[Any]:
    values = _range_values(entry, origin) if isinstance(entry, dict) else entry
    if not _is_list_of_distinct_values(values):
        raise InputError(f"{origin} must list one or more numbers or words in [brackets], each of them once.")
    return list(values)


def _is_list_of_distinct_values(values: Any) -> bool:
    if not isinstance(values, list) or not values:
        return False
    try:
        distinct_texts = {format_value(value) for value in values}
    except TypeError:  # A value is of a type that no key takes, such as a date.
        return False
    return len(distinct_texts) == len(values)


def _range_values(table: Mapping[str, Any], origin: str) -> list[float]:
    """Returns `count` evenly spaced values from `start` to `stop`, with both ends included."""
    limits = {key.lower(): value for key, value in table.items()}
    # Comparing the exact type excludes booleans.
    are_numbers = all(type(value) in (int, float) and math.isfinite(value) for value in limits.values())
    if limits.keys() != _RANGE_KEYS or not are_numbers or limits["count"] not in range(2, _MAX_POINTS + 1):
        raise InputError(
            f"{origin}: write a range as {{start = 0, stop = 1e-3, count = 5}}, with 2 to {_MAX_POINTS:,} values."
        )
    intervals = int(limits["count"]) - 1
    values = []
    for index in range(intervals + 1):
        value = (limits["start"] * (intervals - index) + limits["stop"] * index) / intervals
        values.append(float(f"{value:.{_RANGE_DIGITS}g}"))
    return values


def _make_point(base_settings: Settings, point_values: Settings, path: Path) -> Point:
    name = _folder_name(point_values)
    try:
        settings = merged(base_settings, settings_from(point_values, str(path), path.parent))
        return Point(name, validate(with_region_read(settings), str(path)))
    except InputError as error:
        return Point(name, case=None, problem=str(error))


def _folder_name(point_values: Settings) -> str:
    """Returns a name such as "b=0.0005,seed=1". One that has to be altered or cut gets a hash, to keep it unique."""
    name = ",".join(f"{_short_key(key)}={format_value(value)}" for key, value in point_values.items())
    safe_name = re.sub(r"[^\w=,.+-]", "_", name, flags=re.ASCII)[:_MAX_FOLDER_NAME_LENGTH]
    if safe_name == name:
        return name
    name_hash = hashlib.sha256(name.encode()).hexdigest()[:_FOLDER_HASH_LENGTH]
    return f"{safe_name}-{name_hash}"


def _short_key(key: str) -> str:
    """Returns a key without its table's name. A change's key stays whole, or it could be taken for the model's."""
    if key.startswith("change."):
        return key
    _, _, last_part = key.rpartition(".")
    return last_part
