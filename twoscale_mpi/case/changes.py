"""The `[[change]]` tables of a case, from the ways that people write them to one form."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from twoscale_mpi.case.schema import Change, NewValues
from twoscale_mpi.errors import InputError

_MODEL_KEYS = [f"model.{name}" for name in NewValues.model_fields]
_KEYS = {key.lower(): key for key in ("time", *_MODEL_KEYS, "noise", "stopped_short_of")}
_OF_ONE_CHANGE = re.compile(r"change\.(?:(\d{1,6})\.)?(.+)")
Settings = dict[str, Any]


def key_of_a_change(typed: str, origin: str) -> str | None:
    """`change.0.model.b` in its proper letter case; None for a key of another kind. No number means the first."""
    match = _OF_ONE_CHANGE.fullmatch(typed)
    return match and f"change.{int(match[1] or 0)}.{_known(match[2], origin)}"


def _known(typed: str, origin: str) -> str:
    if key := _KEYS.get(typed.lower()):
        return key
    meant = _KEYS.get(f"model.{typed.lower()}")
    cure = f"Write {meant}." if meant else f"It takes {', '.join(_KEYS.values())}."
    raise InputError(f"{origin}: a [[change]] cannot have the key {typed[:100]}. {cure}")


def tidy_changes(given: Any, origin: str, plain: Callable[[Any], Any]) -> list[dict[str, Any]]:
    tables = (
        [one.model_dump(exclude_none=True) if hasattr(one, "model_dump") else one for one in given]
        if isinstance(given, list | tuple)
        else None
    )
    if tables is None or not all(isinstance(one, Mapping) for one in tables):
        raise InputError(
            f"{origin}: change must be a list of tables. Write [[change]], then time = 100 and model.b = 5e-4."
        )
    changes = []
    for table in tables:
        change: dict[str, Any] = {"model": {}}
        for name, value in table.items():
            inner = (
                {f"{name}.{key}": one for key, one in value.items()} if isinstance(value, Mapping) else {name: value}
            )
            for key, one in inner.items():
                _put(change, _known(str(key), origin), plain(one))
        changes.append(change)
    return changes


def with_edits(settings: Settings) -> Settings:
    """Moves keys such as `change.0.time` into the list. One past its end starts a new change."""
    edits = sorted((int(match[1]), match[2], key) for key in settings if (match := _OF_ONE_CHANGE.fullmatch(key)))
    if not edits:
        return settings
    changes = [change | {"model": dict(change["model"])} for change in settings.get("change") or ()]
    for number, name, key in edits:
        if number > len(changes):
            raise InputError(f"{key}: there are only {len(changes)} [[change]] tables, and they are numbered from 0.")
        changes += [{"model": {}}] * (number == len(changes))
        if name == "time" and settings[key] != changes[number].get("time"):
            changes[number].pop("stopped_short_of", None)  # No run was stopped at the new time.
        _put(changes[number], name, settings[key])
    edited = {key for *_, key in edits}
    return {key: value for key, value in settings.items() if key not in edited} | {"change": changes}


def with_change(
    changes: Iterable[Change], now: float, effects: dict[str, float], aim: float, nearest: Callable[[float], float]
) -> list[dict[str, Any]]:
    """Returns the tables with one more, whose values replace any that the others set at the same time.

    `aim` is where the run was heading, if it was stopped on its way; else `now`.
    """
    tables = []
    for change in changes:
        kept = change.effects
        if nearest(change.time) == now:
            if change.noise and effects.get("noise", change.noise) != change.noise:
                raise InputError("this run has a change with noise at the present time already. Leave out noise.")
            kept = {key: value for key, value in kept.items() if key not in effects}
            aim = change.stopped_short_of or aim
        if kept:
            tables.append({"time": change.time, "stopped_short_of": change.stopped_short_of} | kept)
    return [*tables, {"time": now, "stopped_short_of": aim if aim > now else None} | effects]


def _put(change: dict[str, Any], key: str, value: Any) -> None:
    (change["model"] if key in _MODEL_KEYS else change)[key.removeprefix("model.")] = value
