"""From a preset or a file, and overrides, to a validated case."""

import difflib
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from twoscale_mpi.case.changes import key_of_a_change, tidy_changes, with_edits
from twoscale_mpi.case.choices import without_outdated_choices
from twoscale_mpi.case.functions import name_for
from twoscale_mpi.case.schema import Case, Section
from twoscale_mpi.case.text import read_toml
from twoscale_mpi.case.times import refuse_merged_times
from twoscale_mpi.errors import InputError
from twoscale_mpi.names import BUILT_IN_RESPONSES

RESOLVED_CASE = "resolved-case.toml"  # in each run's folder
PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.toml"))}
SECTIONS: dict[str, type[Section]] = {
    name: field.annotation
    for name, field in Case.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
}
KEYS = [name for name in Case.model_fields if name not in SECTIONS] + [
    f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields
]
_BY_LOWER_CASE = {key.lower(): key for key in KEYS}
# Setting a key removes the inherited keys that say the same thing another way.
_DISPLACES = {
    "domain.N": ("domain.density",),
    "domain.density": ("domain.N",),
    "output.every": ("output.times", "output.per_decade", "output.first"),
    "output.times": ("output.every", "output.per_decade", "output.first"),
    "output.per_decade": ("output.every", "output.times"),
}
_INITIAL_DETAILS = tuple(f"initial.{key}" for key in ("width", "height", "path", "frame", "holds", "columns", "where"))

Settings = dict[str, Any]


def load_case(
    case: str | os.PathLike[str] | Case | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Case:
    """Reads and checks a case. Lengths and times are in any one pair of units.

    Args:
        case: A preset's name (`spots`, `labyrinth`, `homogeneous`, `ring-1d`), a TOML file, another case, or a dict
            like the file. Paths are relative to the file that names them.
        overrides: New values, keyed as `{"model.b": 5e-4}`. None returns a key to its default. `model.response` may
            be a function, `g(u)` or `g(rho_s, rho_l)`; the values that it uses are taken as they are now. In a run's
            case, a value that the program chose is chosen again if an override changes what it follows from.

    Returns:
        A frozen `Case`.

    Raises:
        InputError: If anything is wrong. It names the key and the cure.

    Example:
        >>> def shy(rho_s, rho_l):
        ...     return (rho_l + 1) / (rho_l + 1 + rho_s**3 / 1e8)
        >>> case = ts.load_case("spots", {"model.response": shy, "change": [{"time": 50, "model.D0": 2e-4}]})
        >>> case.change[0].time
        50.0
    """
    if isinstance(case, Case):
        origin, settings = "the case", settings_of(case)
    elif isinstance(case, Mapping):
        origin, settings = "the case", settings_from(case, "the case", Path.cwd())
    else:
        path = _find(os.fspath(case))
        origin = os.fspath(case)
        settings = settings_from(read_toml(path), origin, path.parent)
    changes = _anchored(flatten(overrides or {}, "override"), Path.cwd())
    return validate(merged(settings, changes), origin, overridden=changes)


def settings_of(case: Case) -> Settings:
    """The keys that have a value, by dotted name."""
    empty = {key for key in ("change", "chosen") if not getattr(case, key)}
    return flatten(case.model_dump(exclude_none=True, exclude=empty), "the case")


def settings_from(tables: Mapping[str, Any], origin: str, folder: Path) -> Settings:
    """Flat settings from TOML tables, on top of the preset that they may name."""
    own = {key: value for key, value in tables.items() if str(key).lower() != "preset"}
    settings = _anchored(flatten(own, origin), folder)
    for key in tables.keys() - own.keys():
        preset = PRESETS.get(str(tables[key]).lower())
        if preset is None:
            raise InputError(f"{origin}: preset = {tables[key]!r} is unknown. Use one of {', '.join(PRESETS)}.")
        settings = merged(flatten(read_toml(preset), origin), settings)
    return settings


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """`KEY=VALUE` strings, where VALUE is TOML or a bare word."""
    settings = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set model.b=5e-4.")
        try:
            settings[canonical_key(key, "--set")] = tomllib.loads(f"value = {value}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            settings[canonical_key(key, "--set")] = value
    return settings


def canonical_key(key: str, origin: str) -> str:
    """The key in its proper letter case. An unknown one raises, with the nearest as a suggestion."""
    typed = key.strip().lower()
    if typed in _BY_LOWER_CASE:
        return _BY_LOWER_CASE[typed]
    if of_a_change := key_of_a_change(typed, origin):
        return of_a_change
    last = typed.rpartition(".")[2]
    by_last_part = {known.rpartition(".")[2]: known for known in _BY_LOWER_CASE}
    near = (
        [known for known in _BY_LOWER_CASE if known.rpartition(".")[2] == last]
        or difflib.get_close_matches(typed[:100], _BY_LOWER_CASE, 1, 0.75)
        or [by_last_part[part] for part in difflib.get_close_matches(last[:100], by_last_part, 1)]
    )
    suggestion = " or ".join(_BY_LOWER_CASE[known] for known in near)
    cure = f"Did you mean {suggestion}?" if near else "`twoscale init` writes a case with every key."
    raise InputError(f"{origin}: unknown key {key[:100]}. {cure}")


def flatten(tables: Mapping[str, Any], origin: str, prefix: str = "") -> Settings:
    """Nested tables as dotted keys in their proper letter case."""
    flat: Settings = {}
    for name, value in tables.items():
        if isinstance(value, Mapping):
            found = flatten(value, origin, f"{prefix}{name}.")
        else:
            key = canonical_key(f"{prefix}{name}", origin)
            if key == "change" and value is not None:
                value = tidy_changes(value, origin, _plain)
            found = {key: name_for(value) if key == "model.response" and callable(value) else _plain(value)}
        for key in found.keys() & flat.keys():
            raise InputError(f"{origin}: {key} is set twice (letter case does not matter). Keep one.")
        flat |= found
    return flat


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def validate(settings: Settings, origin: str, overridden: Iterable[str] = ()) -> Case:
    tables: dict[str, Any] = {name: {} for name in SECTIONS}
    settings = with_edits(settings)
    refuse_merged_times(_times_in(settings))
    for key, value in settings.items():
        section, _, name = key.rpartition(".")
        (tables[section] if section else tables)[name] = value
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise InputError(_explain(error, settings, origin, overridden)) from None


def _times_in(settings: Settings) -> Iterator[tuple[str, Any]]:
    """Gives each time as it was written, with its key."""
    yield "time.end", settings.get("time.end")
    listed = settings.get("output.times")
    if isinstance(listed, list | tuple):
        yield from (("output.times", time) for time in listed)
    for number, change in enumerate(settings.get("change") or ()):
        yield f"change.{number}.time", change.get("time")


def _explain(error: ValidationError, settings: Settings, origin: str, overridden: Iterable[str]) -> str:
    problems = error.errors()
    key = ".".join(map(str, problems[0]["loc"][:2]))
    # A key that takes a number or a list fails both ways; report the way that was meant.
    meant_list = isinstance(settings.get(key), list | tuple)
    same_key = [problem for problem in problems if problem["loc"][:2] == problems[0]["loc"][:2]]
    problem = same_key[-1 if meant_list else 0]
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("tuple", "list")
    if not key:
        return f"{origin}: {cause}"
    if problem["loc"][0] == "change":
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "missing":
            return f"{origin}: {key} is missing. Each [[change]] needs the time from which it holds."
        return f"{origin}: {key} = {repr(problem['input'])[:80]} {cause.partition(', unable to')[0]}."
    if problem["type"] == "missing":
        return f'{origin}: {key} is missing. Add it, or start the file with preset = "spots".'
    where = "override" if key in overridden else origin
    return f"{where}: {key} = {repr(settings.get(key))[:80]} {cause.partition(', unable to')[0]}."


def _find(name: str) -> Path:
    path = Path(name).expanduser()
    if os.path.isfile(path):
        return path
    if name.lower() in PRESETS:
        return PRESETS[name.lower()]
    if os.path.isfile(path / RESOLVED_CASE):
        raise InputError(f"{name} is a run's folder, not a case. Its case is {path / RESOLVED_CASE}.")
    near = difflib.get_close_matches(name.lower()[:100], PRESETS, 1)
    cure = f"Did you mean {near[0]}?" if near else f"The presets are {', '.join(PRESETS)}."
    raise InputError(f"{name} is neither a case file nor a preset. {cure}")


def merged(inherited: Settings, changes: Settings) -> Settings:
    displaced = {other for key, value in changes.items() if value is not None for other in _DISPLACES.get(key, ())}
    if "initial.kind" in changes and str(changes["initial.kind"]).lower() != inherited.get("initial.kind"):
        displaced.update(_INITIAL_DETAILS)
    if changes.keys() & {"domain.L", "domain.dim"} and "domain.density" in inherited:
        displaced.add("domain.N")  # a resolved case has both, and a larger box is the same system
    inherited = without_outdated_choices(with_edits(inherited), changes)
    kept = {key: value for key, value in inherited.items() if key not in displaced}
    return {key: value for key, value in with_edits(kept | changes).items() if value is not None}


def _anchored(settings: Settings, folder: Path) -> Settings:
    """Makes paths absolute, so that a case means the same from any working directory."""

    def absolute(path: str | os.PathLike[str]) -> str:
        return os.path.abspath(folder / os.path.expanduser(path))

    path, response = settings.get("initial.path"), settings.get("model.response")
    if isinstance(path, str | os.PathLike) and path:
        settings["initial.path"] = absolute(path)
    if isinstance(response, str) and response.lower() not in BUILT_IN_RESPONSES and ":" in response:
        file, _, function = response.rpartition(":")
        settings["model.response"] = f"{absolute(file)}:{function.strip()}"
    return settings
