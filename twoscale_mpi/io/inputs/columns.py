"""Recognises columns by the names that R, pandas, spreadsheets, trackers and GIS programs give them.

A *role* is what a column is read as: "id", "time", "x" or "y". A column's *place* counts from 0. The patterns here are
matched against `plain` names.
"""

import re
from collections.abc import Sequence

_POSITION = r"(?:pos|position|coords?|coordinate|centroid|center|centre|location|location center|point|loc|utm)"
_AXIS = rf"(?:{_POSITION} ?)?{{}}(?: ?(?:{_POSITION}|[mckuµμ]?m|px))?"
_DEGREES = r"(?:location |decimal ?|gps ?)?(?:{})(?: ?(?:dd|deg|wgs ?84))?"
LONGITUDE = _DEGREES.format("lon|long|lng|longitude")
LATITUDE = _DEGREES.format("lat|latitude")
GEOMETRY = "wkt|geometry|geom|the geom|wkt geom"
DATE = "(?:(?:utc|gmt|lmt|local) )?(?:date|day)(?: (?:utc|gmt))?"
DEPTH = _AXIS.format("z") + "|depth"

# These are the names of x and of y, with the best pair first.
_AXES = (
    (_AXIS.format("x"), _AXIS.format("y")),
    (r"(?:utm ?)?(?:e|east|easting)(?: ?(?:m|utm))?", r"(?:utm ?)?(?:n|north|northing)(?: ?(?:m|utm))?"),
    ("gx|coords x1", "gy|coords x2"),
    (GEOMETRY, GEOMETRY),
    (LONGITUDE, LATITUDE),
)
_OTHER_ROLES = {
    "id": (
        "track ?id|track ?n|track|particle|trajectory|individual(?: local identifier| ?id)?|animal(?: ?id)?",
        "id|tag|tag local identifier|name",
    ),
    "time": (
        "(?:t|time|elapsed|elapsed time)(?: ?(?:ms|s|sec|min|h))?|position t|timestamp|date ?time",
        "(?:utc|gmt|lmt|local) time|(?:milli)?seconds|secs?|minutes|hours",
        "frame|slice|slice n|step|timestep|frame ?(?:id|n|no|number|index|idx)",
        "date",
    ),
}


def plain(name: str) -> str:
    """Returns a name in lower case, without its unit and its punctuation."""
    without_unit = re.sub(r"\s*[(\[/°º].*", "", name, flags=re.DOTALL)
    return " ".join(re.sub("[_.-]", " ", without_unit).lower().split())


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """Returns the places of the columns whose names match."""
    return [place for place, name in enumerate(names) if re.fullmatch(pattern, plain(name))]


def candidates(names: Sequence[str], roles: Sequence[str]) -> dict[str, list[int]]:
    """Returns the places that could have each role. A column of WKT points is a candidate for both axes."""
    found: dict[str, list[int]] = {role: [] for role in roles}
    axes = [role for role in roles if role in ("x", "y")]
    for patterns in _AXES:
        by_axis = {axis: matching(names, pattern) for axis, pattern in zip(axes, patterns, strict=False)}
        if all(by_axis.values()):
            found.update(by_axis)
            break
    for axis in axes:
        # ImageJ gives the centre of mass, XM, beside the centroid, X.
        if sorted(plain(names[place]) for place in found[axis]) == [axis, axis + "m"]:
            found[axis] = matching(names, axis)
    for role in found.keys() - set(axes):
        for pattern in _OTHER_ROLES[role]:
            found[role] = found[role] or matching(names, pattern)
    return found


def chosen(names: Sequence[str], wanted: str | int) -> list[int]:
    """Returns the places of the columns that a user may mean by a name, or by a number from 1."""
    for simplify in (str.strip, str.lower, plain):
        places = [place for place, name in enumerate(names) if name and simplify(name) == simplify(str(wanted))]
        if places:
            return places
    if str(wanted).isdecimal() and 0 < int(wanted) <= len(names):
        return [int(wanted) - 1]
    return []


def are_degrees(x_name: str, y_name: str) -> bool:
    return bool(matching([x_name], LONGITUDE) and matching([y_name], LATITUDE))


def has_degrees(names: Sequence[str]) -> bool:
    return bool(matching(names, f"{LONGITUDE}|{LATITUDE}"))
