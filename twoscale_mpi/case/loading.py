"""Makes a case: a preset, a file and overrides are flattened into settings, merged in that order, and validated.

Throughout, `origin` names where the settings came from, such as a file or "--set". It begins each error's message.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from twoscale_mpi.case.changes import apply_indexed_keys, canonical_indexed_key, normalise_changes
from twoscale_mpi.case.choices import without_outdated_choices
from twoscale_mpi.case.functions import register_function
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.sections import KIND_OF_INITIAL_KEY, Section
from twoscale_mpi.case.settings import MAX_KEY_LENGTH, Settings, to_builtin
from twoscale_mpi.case.text import read_toml
from twoscale_mpi.case.times import refuse_merged_times
from twoscale_mpi.case.validation_errors import explain_validation_error
from twoscale_mpi.domain.arenas import WKT_START, arena_of
from twoscale_mpi.errors import InputError

RESOLVED_CASE = "resolved-case.toml"  # Each run's folder has this file.
PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.toml"))}
SECTIONS: dict[str, type[Section]] = {
    name: field.annotation
    for name, field in Case.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
}
_TOP_LEVEL_KEYS = [name for name in Case.model_fields if name not in SECTIONS]
_SECTION_KEYS = [f"{section}.{name}" for section in SECTIONS for name in SECTIONS[section].model_fields]
KEYS = _TOP_LEVEL_KEYS + _SECTION_KEYS
_KEYS_BY_LOWER_CASE = {key.lower(): key for key in KEYS}
# This is stricter than difflib's default of 0.6, because the keys of one section all begin alike.
_MIN_KEY_SIMILARITY = 0.75
_KEYS_SET_BY_REGION = ("domain.dim", "domain.L", "domain.walls")
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_BOUNDS_AS_WORDS = re.compile(rf"{_NUMBER}(?:[ ,]+{_NUMBER}){{1,3}}")  # This is how --region takes them.
_FUNCTION_KEYS = ("model.response", "model.kernel")
# Setting one of these keys removes the inherited keys that say the same thing in another way.
_ALTERNATIVES = {
    "domain.N": ("domain.density",),
    "domain.density": ("domain.N",),
    "domain.region": (*_KEYS_SET_BY_REGION, "domain.crs"),
    "domain.L": ("domain.region", "domain.crs"),
    "output.every": ("output.times", "output.per_decade", "output.first"),
    "output.times": ("output.every", "output.per_decade", "output.first"),
    "output.per_decade": ("output.every", "output.times"),
}


def read_settings(case: str | os.PathLike[str] | Case | Mapping[str, Any]) -> tuple[Settings, str]:
    """Returns the settings of a preset, a file, a case or a dictionary, and their origin."""
    if isinstance(case, Case):
        return settings_of(case), "the case"
    if isinstance(case, Mapping):
        return settings_from(case, "the case", Path.cwd()), "the case"
    origin = os.fspath(case)
    path = _find_case_file(origin)
    return settings_from(read_toml(path), origin, path.parent), origin


def with_overrides(settings: Settings, overrides: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Returns the settings with a user's overrides on top, and the keys of those overrides."""
    flat_overrides = _with_absolute_paths(_flatten(overrides, "override"), Path.cwd())
    return merged(settings, flat_overrides), list(flat_overrides)


def _find_case_file(name: str) -> Path:
    """Returns the file with this path, or else that of the preset with this name."""
    path = Path(name).expanduser()
    if os.path.isfile(path):
        return path
    if name.lower() in PRESETS:
        return PRESETS[name.lower()]
    if os.path.isfile(path / RESOLVED_CASE):
        raise InputError(f"{name} is a run's folder, not a case. Its case is {path / RESOLVED_CASE}.")
    similar_presets = difflib.get_close_matches(name.lower()[:MAX_KEY_LENGTH], PRESETS, n=1)
    cure = f"Did you mean {similar_presets[0]}?" if similar_presets else f"The presets are {', '.join(PRESETS)}."
    raise InputError(f"{name} is neither a case file nor a preset. {cure}")


def settings_of(case: Case) -> Settings:
    """Returns the keys of a case that have a value, as flat settings."""
    empty_lists = {key for key in ("change", "chosen") if not getattr(case, key)}
    settings = _flatten(case.model_dump(exclude_none=True, exclude=empty_lists), "the case")
    if case.domain.region is None:
        return settings
    return {key: value for key, value in settings.items() if key not in _KEYS_SET_BY_REGION}


def settings_from(tables: Mapping[str, Any], origin: str, folder: Path) -> Settings:
    """Returns TOML tables as flat settings, on top of any preset that they name. Paths are relative to `folder`."""
    preset_keys = [key for key in tables if str(key).lower() == "preset"]
    own_tables = {key: value for key, value in tables.items() if key not in preset_keys}
    settings = _with_absolute_paths(_flatten(own_tables, origin), folder)
    for key in preset_keys:
        preset_file = PRESETS.get(str(tables[key]).lower())
        if preset_file is None:
            raise InputError(f"{origin}: preset = {tables[key]!r} is unknown. Use one of {', '.join(PRESETS)}.")
        settings = merged(_flatten(read_toml(preset_file), origin), settings)
    return settings


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """Returns the settings that `KEY=VALUE` strings give, where each VALUE is TOML or a bare word."""
    settings = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        key = key.strip()
        text = text.strip()
        if not key or not text:
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set model.b=5e-4.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            value = text
        settings[canonical_key(key, "--set")] = value
    return settings


def canonical_key(key: str, origin: str) -> str:
    """Returns a dotted key in its proper letter case. An unknown key is refused, and a similar one is suggested."""
    typed = key.strip().lower()
    if typed in _KEYS_BY_LOWER_CASE:
        return _KEYS_BY_LOWER_CASE[typed]
    indexed_key = canonical_indexed_key(typed, origin)
    if indexed_key is not None:
        return indexed_key
    suggestions = [_KEYS_BY_LOWER_CASE[similar] for similar in _similar_keys(typed)]
    if suggestions:
        cure = f"Did you mean {' or '.join(suggestions)}?"
    else:
        cure = "`twoscale init` writes a case with every key."
    raise InputError(f"{origin}: unknown key {key[:MAX_KEY_LENGTH]}. {cure}")


def _similar_keys(typed: str) -> list[str]:
    """Returns the known keys that an unknown one may stand for. All are in lower case."""
    name = _without_section(typed)
    in_other_sections = [key for key in _KEYS_BY_LOWER_CASE if _without_section(key) == name]
    if in_other_sections:
        return in_other_sections
    spelt_alike = difflib.get_close_matches(
        typed[:MAX_KEY_LENGTH], _KEYS_BY_LOWER_CASE, n=1, cutoff=_MIN_KEY_SIMILARITY
    )
    if spelt_alike:
        return spelt_alike
    # The key may be both misspelt and in the wrong section.
    keys_by_name = {_without_section(key): key for key in _KEYS_BY_LOWER_CASE}
    similar_names = difflib.get_close_matches(name[:MAX_KEY_LENGTH], keys_by_name, n=1)
    return [keys_by_name[similar_name] for similar_name in similar_names]


def _without_section(key: str) -> str:
    _, _, name = key.rpartition(".")
    return name


def _flatten(tables: Mapping[str, Any], origin: str, prefix: str = "") -> Settings:
    """Returns nested tables as settings, with each dotted key in its proper letter case."""
    settings: Settings = {}
    for name, value in tables.items():
        is_region = f"{prefix}{name}".lower() == "domain.region"  # A mapping there is GeoJSON, and not a table.
        if isinstance(value, Mapping) and not is_region:
            new_settings = _flatten(value, origin, f"{prefix}{name}.")
        else:
            key = canonical_key(f"{prefix}{name}", origin)
            new_settings = {key: _normalise_value(key, value, origin)}
        repeated_keys = new_settings.keys() & settings.keys()
        if repeated_keys:
            raise InputError(f"{origin}: {min(repeated_keys)} is set twice (letter case does not matter). Keep one.")
        settings |= new_settings
    return settings


def _normalise_value(key: str, value: Any, origin: str) -> Any:
    if key == "change" and value is not None:
        return normalise_changes(value, origin)
    if key in _FUNCTION_KEYS and callable(value):
        return register_function(value)
    if key == "domain.region" and isinstance(value, str) and _BOUNDS_AS_WORDS.fullmatch(value):
        return [float(word) for word in value.replace(",", " ").split()]
    if key == "domain.region" and hasattr(value, "crs"):  # A GeoSeries would lose its coordinate system as a list.
        return value
    return to_builtin(value)


def _with_absolute_paths(settings: Settings, folder: Path) -> Settings:
    """Returns the settings with their paths made absolute, so that they mean the same from any working directory."""

    def absolute(path: str | os.PathLike[str]) -> str:
        return os.path.abspath(folder / os.path.expanduser(path))

    settings = dict(settings)
    initial_path = settings.get("initial.path")
    if isinstance(initial_path, str | os.PathLike) and initial_path:
        settings["initial.path"] = absolute(initial_path)
    region = settings.get("domain.region")
    if isinstance(region, os.PathLike) or (isinstance(region, str) and not WKT_START.search(region)):
        settings["domain.region"] = absolute(region)
    for key in _FUNCTION_KEYS:
        value = settings.get(key)
        if isinstance(value, str) and ":" in value:
            file, _, function_name = value.rpartition(":")
            settings[key] = f"{absolute(file)}:{function_name.strip()}"
    return settings


def merged(inherited: Settings, overrides: Settings) -> Settings:
    """Returns the inherited settings with the overrides on top. An override of None removes its key."""
    superseded_keys = _superseded_keys(inherited, overrides)
    inherited = without_outdated_choices(apply_indexed_keys(inherited), overrides)
    remaining = {key: value for key, value in inherited.items() if key not in superseded_keys}
    combined = apply_indexed_keys(remaining | overrides)
    return {key: value for key, value in combined.items() if value is not None}


def _superseded_keys(inherited: Settings, overrides: Settings) -> set[str]:
    """Returns the keys that must not be inherited, because they would contradict the overrides."""
    superseded: set[str] = set()
    for key, value in overrides.items():
        if value is not None:
            superseded.update(_ALTERNATIVES.get(key, ()))
    if "initial.kind" in overrides and str(overrides["initial.kind"]).lower() != inherited.get("initial.kind"):
        superseded.update(f"initial.{name}" for name in KIND_OF_INITIAL_KEY)
    # A run's own case has both a density and N. A larger box keeps the density, so that it is the same system.
    changes_box = any(key in overrides for key in ("domain.L", "domain.dim", "domain.region"))
    if changes_box and "domain.density" in inherited:
        superseded.add("domain.N")
    return superseded


def validate(settings: Settings, origin: str, overridden: Iterable[str] = ()) -> Case:
    """Returns the case that the settings give. A fault in an `overridden` key is blamed on the override."""
    settings = _with_keys_set_by_region(apply_indexed_keys(settings), origin)
    refuse_merged_times(_times_in(settings))
    tables: dict[str, Any] = {section: {} for section in SECTIONS}
    for key, value in settings.items():
        section, _, name = key.rpartition(".")
        if section:
            tables[section][name] = value
        else:
            tables[name] = value
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(explain_validation_error(error, settings, origin, overridden)) from None


def _with_keys_set_by_region(settings: Settings, origin: str) -> Settings:
    """Returns the settings with the dimension, the sides and the walls that a region implies."""
    region = settings.get("domain.region")
    if region is None:
        if "domain.crs" in settings:
            raise InputError(f"{origin}: a box has no place on the Earth. Remove domain.crs, or give domain.region.")
        return settings
    try:
        arena = arena_of(region if isinstance(region, str) else tuple(map(float, region)))
    except (TypeError, ValueError):
        return settings  # Validation reports this.
    implied = {"domain.dim": arena.dim, "domain.L": list(arena.sides), "domain.walls": True}
    for key, value in implied.items():
        if settings.get(key, value) != value:
            raise InputError(
                f"{origin}: {key} disagrees with domain.region, which sets the size and the dimension, and always has "
                "walls. Remove one of the two."
            )
    return settings | implied


def _times_in(settings: Settings) -> Iterator[tuple[str, Any]]:
    """Yields the key and the value of each time, before validation has turned it into a float."""
    yield "time.end", settings.get("time.end")
    output_times = settings.get("output.times")
    if isinstance(output_times, list | tuple):
        for time in output_times:
            yield "output.times", time
    for index, table in enumerate(settings.get("change") or ()):
        yield f"change.{index}.time", table.get("time")
