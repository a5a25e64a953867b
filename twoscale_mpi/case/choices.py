"""The values that the program chose for keys which a case left out. A choice must not outlive its reason.

A resolved case lists them in `chosen`, as "time.dt=0.1". The value is part of the entry, so that a key which a user
has edited since no longer counts as chosen.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from twoscale_mpi.case.schema import Case, filled_in

_OF_THE_SYSTEM = ("domain.", "model.", "change", "initial.kind", "initial.path", "initial.frame", "initial.height")
_OF_A_PULSE = ("domain.L", "domain.dim", "initial.kind", "initial.width", "initial.height")
# Each key that may be chosen, and the beginnings of the keys that the choice follows from.
_REASONS = {
    "domain.N": _OF_A_PULSE,
    "domain.density": _OF_A_PULSE,
    "time.dt": ("model.D0", "model.R_s", "change"),
    "particles.window": ("particles.integrator",),
    "particles.strips": ("particles.integrator", "time.dt", *_OF_THE_SYSTEM),
    "continuum.cells": _OF_THE_SYSTEM,
    "continuum.dt": ("continuum.integrator", "continuum.cells", *_OF_THE_SYSTEM),
    "continuum.tolerance": ("domain.dim",),
    "initial.noise": ("initial.kind",),
    "initial.frame": ("initial.kind", "initial.path"),
}
CHOOSABLE_KEYS = tuple(_REASONS)


def default_noise(case: Case) -> float:
    return 0.01 if case.initial.kind == "uniform" else 0.0


def _value_of(case: Case, key: str) -> Any:
    section, _, name = key.partition(".")
    return getattr(getattr(case, section), name)


def _entry(key: str, value: Any) -> str:
    return f"{key}={_as_text(value)}"


def with_choices_noted(given: Case, resolved: Case) -> Case:
    """Returns the resolved case, with `chosen` listing what the given one left out or had as chosen."""
    entries = []
    for key in _REASONS:
        value = _value_of(resolved, key)
        # Either of the domain's two keys gives the population, and the other then only restates it.
        as_given = (given.domain.N or given.domain.density) if key.startswith("domain.") else _value_of(given, key)
        if value is not None and (as_given is None or _entry(key, value) in given.chosen):
            entries.append(_entry(key, value))
    return resolved.model_copy(update={"chosen": tuple(entries)})


def with_choices_guessed(case: Case) -> Case:
    """For a run of format 3 or earlier, which has no record of them. Only the noise can be told."""
    if case.initial.noise != default_noise(case):
        return case
    return case.model_copy(update={"chosen": (_entry("initial.noise", case.initial.noise),)})


def without_outdated_choices(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Returns flat settings without the choices that follow from a key to which the overrides give another value."""
    chosen = settings.get("chosen")
    if not isinstance(chosen, list | tuple):
        return dict(settings)
    changed = [key for key, value in overrides.items() if _as_text(value) != _as_text(settings.get(key))]
    outdated = _outdated({key: settings.get(key) for key in _REASONS}, chosen, changed)
    still_chosen = [entry for entry in chosen if str(entry).partition("=")[0] not in {*outdated, *overrides}]
    return {key: value for key, value in settings.items() if key not in outdated} | {"chosen": still_chosen}


def without_choices_for_its_start(case: Case) -> Case:
    """For a case whose initial condition is about to be replaced."""
    for key in _outdated({key: _value_of(case, key) for key in _REASONS}, case.chosen, ["initial.kind"]):
        section, _, name = key.partition(".")
        case = filled_in(case, section, **{name: None})
    return case


def _outdated(values: Mapping[str, Any], chosen: Iterable[str], changed: list[str]) -> list[str]:
    return [
        key
        for key, value in values.items()
        if _entry(key, value) in chosen and any(one.startswith(_REASONS[key]) for one in changed)
    ]


def _as_text(value: Any) -> str:
    return json.dumps(value, default=str)
