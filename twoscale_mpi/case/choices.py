"""Choices: the values that the program picks for keys which a case leaves out, such as the time step.

A *resolved* case is one with all its choices filled in, as a run stores it. A choice depends on other keys: the step on
D0, or the grid on the box. If an override changes one of those, the choice is outdated and must be made again, whereas
a value that the user gave must stay.

To tell the two apart, a resolved case lists its choices in `chosen`, as entries such as "time.dt=0.1". The value is
part of the entry, so that a key which a user has since edited no longer counts as chosen.
"""

import json
from collections.abc import Collection, Mapping
from typing import Any

from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.case.settings import Settings

_UNIFORM_START_NOISE = 0.01  # An exactly uniform density would never form a pattern.

_SYSTEM_KEYS = ("domain.", "model.", "change", "initial.kind", "initial.path", "initial.frame", "initial.height")
_PULSE_KEYS = ("domain.L", "domain.region", "domain.dim", "initial.kind", "initial.width", "initial.height")
# This maps each key that may be chosen to the prefixes of the keys that the choice depends on.
_DEPENDS_ON = {
    "domain.N": _PULSE_KEYS,
    "domain.density": _PULSE_KEYS,
    "time.dt": ("model.D0", "model.R_s", "change"),
    "particles.window": ("particles.integrator",),
    "particles.strips": ("particles.integrator", "particles.bands", "time.dt", *_SYSTEM_KEYS),
    "particles.bands": ("particles.integrator", "particles.strips", "time.dt", *_SYSTEM_KEYS),
    "continuum.cells": _SYSTEM_KEYS,
    "continuum.dt": ("continuum.integrator", "continuum.cells", *_SYSTEM_KEYS),
    "continuum.tolerance": ("domain.dim", "domain.region"),
    "initial.noise": ("initial.kind",),
    "initial.frame": ("initial.kind", "initial.path"),
}
CHOOSABLE_KEYS = tuple(_DEPENDS_ON)


def default_noise(case: Case) -> float:
    """Returns the relative noise of the continuum's initial state, for a case that leaves it out."""
    return _UNIFORM_START_NOISE if case.initial.kind == "uniform" else 0.0


def with_choices_recorded(given: Case, resolved: Case) -> Case:
    """Returns the resolved case, with `chosen` listing the keys that the given case left out or had as chosen."""
    entries = []
    for key in CHOOSABLE_KEYS:
        value = _value_of(resolved, key)
        if value is None:
            continue
        entry = _entry(key, value)
        if _is_left_out(given, key) or entry in given.chosen:
            entries.append(entry)
    return resolved.model_copy(update={"chosen": tuple(entries)})


def _is_left_out(case: Case, key: str) -> bool:
    if key in ("domain.N", "domain.density"):
        # Either of these gives the population, and the other then only restates it.
        return case.domain.N is None and case.domain.density is None
    return _value_of(case, key) is None


def with_choices_guessed(case: Case) -> Case:
    """Returns the case of a run of format 3 or earlier, which stored no `chosen`, with a guess at that list.

    Only the initial noise can be guessed: it counts as chosen if it has its default value.
    """
    if case.initial.noise != default_noise(case):
        return case
    return case.model_copy(update={"chosen": (_entry("initial.noise", case.initial.noise),)})


def without_outdated_choices(settings: Settings, overrides: Settings) -> Settings:
    """Returns the settings without the choices that depend on a key to which the overrides give another value."""
    chosen = settings.get("chosen")
    if not isinstance(chosen, list | tuple):
        return dict(settings)
    changed_keys = [key for key, value in overrides.items() if _as_json(value) != _as_json(settings.get(key))]
    values = {key: settings.get(key) for key in CHOOSABLE_KEYS}
    outdated_keys = _outdated_keys(values, chosen, changed_keys)

    # A key that is overridden is the user's from now on, even if its value stays the same.
    no_longer_chosen = {*outdated_keys, *overrides}
    remaining = {key: value for key, value in settings.items() if key not in outdated_keys}
    remaining["chosen"] = [entry for entry in chosen if _key_of(entry) not in no_longer_chosen]
    return remaining


def without_choices_for_initial_state(case: Case) -> Case:
    """Returns the case without the choices that depend on its initial state, which is about to be replaced."""
    values = {key: _value_of(case, key) for key in CHOOSABLE_KEYS}
    for key in _outdated_keys(values, case.chosen, ["initial.kind"]):
        section, _, name = key.partition(".")
        case = with_section_values(case, section, **{name: None})
    return case


def _outdated_keys(values: Mapping[str, Any], chosen: Collection[str], changed_keys: list[str]) -> list[str]:
    """Returns the keys that still have their chosen value, and whose choice depends on one of the changed keys."""
    outdated_keys = []
    for key, value in values.items():
        is_chosen = _entry(key, value) in chosen
        if is_chosen and any(changed_key.startswith(_DEPENDS_ON[key]) for changed_key in changed_keys):
            outdated_keys.append(key)
    return outdated_keys


def _value_of(case: Case, key: str) -> Any:
    section, _, name = key.partition(".")
    return getattr(getattr(case, section), name)


def _entry(key: str, value: Any) -> str:
    return f"{key}={_as_json(value)}"


def _key_of(entry: object) -> str:
    key, _, _ = str(entry).partition("=")
    return key


def _as_json(value: Any) -> str:
    """Returns a value as text, in which a tuple and a list of the same items are equal."""
    return json.dumps(value, default=str)
