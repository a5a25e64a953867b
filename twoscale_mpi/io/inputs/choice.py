"""What a user has said about a table, and how messages name the ways to say it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from twoscale_mpi.errors import InputError

COLUMNS = "--columns (in a case, initial.columns; in Python, columns=)"
WHERE = "--where (in a case, initial.where; in Python, where=)"
REGION = "--region (in Python, region=)"
CRS = "--crs (in Python, crs=)"
CURE_FOR_UNPLACED_ARENA = (
    "The case's arena has no place on the Earth. Give domain.region as a GIS file, or set domain.crs; or give the "
    "positions in the arena's own coordinates."
)


class Choice(NamedTuple):
    """The columns to read, the values that a row must have, and the coordinate system of the positions."""

    columns: Sequence[str | int] | None = None
    where: Mapping[str, object] | None = None
    crs: Any = None


NO_CHOICE = Choice()


def parse_where(conditions: Sequence[str]) -> dict[str, str]:
    where = {}
    for condition in conditions:
        name, _, value = (part.strip() for part in condition.partition("="))
        if not name or not value:
            raise InputError(f"{condition!r} does not say which rows to keep. Write COLUMN=VALUE, as in FRAME=3.")
        if name in where:
            raise InputError(f"{' and '.join(conditions)} name one column twice, and no row can have both. Keep one.")
        where[name] = value
    return where


def refuse_choice_of_columns(choice: Choice, name: object) -> None:
    if choice.columns or choice.where:
        raise InputError(f"{name} has no named columns to choose from, or to filter by. Leave those choices out.")
