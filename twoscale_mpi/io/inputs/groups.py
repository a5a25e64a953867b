"""Notices columns that split a table into groups, such as frames, images, plots or species, and a third coordinate.

Groups that were never in one place at one time are refused, since pooling them would make up neighbours. Groups that
may well belong together are pooled with a warning.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twoscale_mpi.io.inputs import cells, columns
from twoscale_mpi.io.inputs.choice import WHERE, Choice
from twoscale_mpi.io.inputs.selection import Places
from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.parallel.team import Team

_NUMBERED = "(?: ?(?:id|no|n|number|name))?"
_FRAMES = "frame ?(?:id|n|no|number|index)?|slice(?: n)?|position t|t|time ?step|time ?point|step"
_IMAGES = f"(?:image|slide|well|fov){_NUMBERED}|metadata (?:well|site)|file ?name"
_IMAGE_FILE = re.compile(r".*\.(tiff?|png|jpe?g|czi|nd2|svs|lif)\b.*", re.IGNORECASE)
_CENSUSES = f"(?:survey|census|sampl(?:e|ing))? ?year|(?:census|visit|season){_NUMBERED}"
# The rows of these may be one survey, made over some days or in some parts. `level_0` is the key of pandas' concat.
_OCCASIONS = f".*date|time|month|level 0|(?:survey|session|trial|replicate){_NUMBERED}"
_PLOTS = f"(?:plot|site){_NUMBERED}"
_KINDS = f"(?:species|sp|spp|taxon|genus){_NUMBERED}|sp(?:ecies)? ?code|scientific ?name|mnemonic|latin|status"
_CELL_TYPES = "class|classification|cell ?type|phenotype"
_TAGS = "tag|id|(?:tag|tree|stem|plant|nest|individual|animal) ?(?:id|no|number)|individual"
_TRIALS = "trial|rep(?:licate)?|experiment|session|recording|run|arena|dish|tank|video|movie"
_RECORDINGS = f"(?:{_TRIALS}){_NUMBERED}|level 0|bodyparts?"
_MAX_VISITS = 20  # A date with more values says when each organism was seen, and not which survey it belongs to.
_MAX_TAGS_PER_ROW_IF_REPEATED = 0.75


class _Grouping(NamedTuple):
    """A column with several values. `which` numbers each row's value, and is -1 for a missing one."""

    name: str
    values: list[str]
    which: Ids

    @property
    def cure(self) -> str:
        return f"Choose one, as {self.name}={self.values[0]}, with {WHERE}; or take all with {self.name}=*."


def _groupings(table: Table, pattern: str, places: Places, choice: Choice) -> Iterator[_Grouping]:
    """Yields the columns with such names that split the rows, unless they are read or the user has filtered them."""
    filtered = [place for name in choice.where or () for place in columns.chosen(table.names, name)]
    for place in columns.matching(table.names, pattern):
        if place not in (*places.values(), *filtered):
            texts, which = table.distinct(place)
            values = list(dict.fromkeys(text for text in texts if not cells.MISSING.fullmatch(text)))
            numbers = {value: n for n, value in enumerate(values)}
            if len(values) > 1:
                yield _Grouping(table.names[place], values, np.array([numbers.get(text, -1) for text in texts])[which])


def check_one_survey(table: Table, places: Places, choice: Choice) -> None:
    def groupings(pattern: str, max_values: float = len(table) / 2) -> list[_Grouping]:
        """A column that differs in most rows describes the organisms, and does not group them."""
        found = _groupings(table, pattern, places, choice)
        return [grouping for grouping in found if len(grouping.values) <= max_values]

    few = min(_MAX_VISITS, len(table) / 2)
    occasions = groupings(_OCCASIONS, few) + groupings(_PLOTS)
    separate = groupings(_FRAMES, len(table)) + groupings(_IMAGES) + groupings(_CENSUSES, few)
    separate += [label for label in groupings("label") if all(map(_IMAGE_FILE.fullmatch, label.values))]
    if occasions:
        repeated_tags = groupings(_TAGS, _MAX_TAGS_PER_ROW_IF_REPEATED * len(table))
        if any(len(tags.values) > _MAX_VISITS for tags in repeated_tags):
            separate += [occasion for occasion in occasions if len(occasion.values) <= few]
    if separate:
        raise table.error(
            f"its column {separate[0].name} has several values, so the rows may be of several frames, images or "
            f"censuses. {separate[0].cure}"
        )
    for grouping in occasions + groupings(f"{_KINDS}|{_CELL_TYPES}"):
        _warn_of_pooling(table, grouping, "count as one survey")


def check_one_recording(table: Table, places: Places, choice: Choice, times: Floats) -> None:
    """Refuses recordings that overlap in time. Those that follow each other do no harm."""
    for grouping in _groupings(table, _RECORDINGS, places, choice):
        seen = np.column_stack([times, grouping.which])[grouping.which >= 0]
        if len(np.unique(seen, axis=0)) > len(np.unique(seen[:, 0])):
            raise table.error(
                f"its column {grouping.name} has several values at one time, so its rows may not be of different "
                f"animals that were together. {grouping.cure}"
            )
    for grouping in _groupings(table, _KINDS, places, choice):
        _warn_of_pooling(table, grouping, "count as one population")


def _warn_of_pooling(table: Table, grouping: _Grouping, consequence: str) -> None:
    message = f"{table.origin}: the rows of {len(grouping.values)} values of {grouping.name} {consequence}."
    Team().log.warning("%s %s", message, grouping.cure)


def warn_of_depth(table: Table, places: Places, choice: Choice) -> None:
    for grouping in _groupings(table, columns.DEPTH, places, choice):
        if len({cells.parse_number(value) for value in grouping.values}) > 1:
            Team().log.warning(
                "%s: its column %s varies, and is not used. Organisms above each other count as close neighbours, so "
                "the results hold only if all lie on one surface.",
                table.origin,
                grouping.name,
            )
