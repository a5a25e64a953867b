"""A case as TOML."""

import json
from typing import Any

from twoscale_mpi.case.loading import KEYS, SECTIONS, settings_of
from twoscale_mpi.case.schema import Case


def to_toml(case: Case, commented: bool = False) -> str:
    """If `commented`, each key is explained, and those left out are listed too."""
    settings = settings_of(case)
    lines: list[str] = []
    current = ""
    for key in (key for key in KEYS if key != "change" and (key != "chosen" or case.chosen)):
        section, _, name = key.rpartition(".")
        if key not in settings and not commented:
            continue
        if section != current:
            lines += ["", f"[{section}]"]
            current = section
        line = f"{name} = {toml_value(settings[key])}" if key in settings else f"# {name} ="
        description = SECTIONS.get(section, Case).model_fields[name].description
        lines.append(f"{line:<27} # {description}" if commented else line)
    for change in case.change:
        lines += ["", "[[change]]", f"time = {toml_value(change.time)}"]
        lines += [f"{key} = {toml_value(value)}" for key, value in change.effects.items()]
        if change.stopped_short_of:
            lines.append(f"stopped_short_of = {toml_value(change.stopped_short_of)}")
    if commented and not case.change:
        lines += ["", f"{'# [[change]]':<27} # any number: from this time on, these values hold", "# time ="]
        lines.append(f"{'# model.b =':<27} # or D0, a, c or g_min")
        lines.append(f"{'# noise =':<27} # continuum: relative white noise, added at that time")
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    # JSON's numbers, flags, strings and lists are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
