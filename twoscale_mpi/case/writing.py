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
    for key in KEYS:
        section, _, name = key.rpartition(".")
        if key not in settings and not commented:
            continue
        if section != current:
            lines += ["", f"[{section}]"]
            current = section
        line = f"{name} = {toml_value(settings[key])}" if key in settings else f"# {name} ="
        description = SECTIONS.get(section, Case).model_fields[name].description
        lines.append(f"{line:<27} # {description}" if commented else line)
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    # JSON's numbers, flags, strings and lists are TOML's too, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
