"""Reads tracked animals from a table, an array, a folder or a run. `track_frames` defines fixes, and unlinked ones."""

import math
import os
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.periodic import PeriodicBox
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import cells, columns, groups, track_frames
from twoscale_mpi.io.inputs.choice import REGION, WHERE, Choice, refuse_choice_of_columns
from twoscale_mpi.io.inputs.outlines import read_outline
from twoscale_mpi.io.inputs.selection import Places, read_positions
from twoscale_mpi.io.inputs.sources import holds_tracks_of_run, is_table, refuse_crs_in_box, sides_of
from twoscale_mpi.io.inputs.surveys import SurveyTable, check_in_box, place_in_region, refuse_map_coordinates
from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.io.inputs.track_frames import MAX_ROWS, RESAMPLE, Fixes, Tracks
from twoscale_mpi.io.inputs.track_tables import read_long_table
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage.reader import Run, open_run

_SECONDS_IN_DAY = 86_400
_NO_ID = ("", "none", "na", "nan", "<na>", "nat")
_MAX_EXACT_DIGITS = 15  # A longer id is text, since a float could confuse it with the next.
# After a division, an id stays shared. If it does in fewer of its frames than this, the cause is another.
_MIN_LASTING_SHARE = 0.8


def read_tracks(
    given: Any, box: Any, outline: Any, has_walls: bool, choice: Choice, resample: float | None = None
) -> Tracks:
    if isinstance(given, str | os.PathLike):
        given = Path(given)
    if isinstance(given, Run) or (isinstance(given, Path) and holds_tracks_of_run(given)):
        if box is not None or outline is not None or resample is not None or choice.crs:
            raise InputError("a run has its own domain and frames. Leave out box, region, crs and resample.")
        refuse_choice_of_columns(choice, "a run")
        return _tracks_of_run(open_run(given) if isinstance(given, Path) else given)
    if (box is None) == (outline is None):
        raise InputError(f"give one of the two: {REGION} for what was in view, or --box (box=) for a periodic box.")
    if resample is not None and not 0 < resample < math.inf:
        raise InputError(f"{RESAMPLE} is {resample}. Give the time between frames, which must be above 0.")

    outline = None if outline is None else read_outline(outline, choice.where)
    dim = outline.region.dim if outline else len(sides_of(box))
    table, places, choice = read_long_table(given, dim, choice)
    if len(table) > MAX_ROWS:
        raise table.error(f"it has over {MAX_ROWS:,} rows. Give a part of it.")
    times, positions = _read_fixes(table, places, choice)

    domain: Domain
    if outline:
        plane = place_in_region(SurveyTable(table, places, positions), outline, choice, may_doubt=is_table(given))
        positions = plane.positions
        domain = plane.region.with_walls() if has_walls else plane.region
    else:
        domain = PeriodicBox(sides_of(box))
        refuse_crs_in_box(choice)
        refuse_map_coordinates(table, places, positions)
        check_in_box(positions, domain.sides, lambda row: f"{table.origin}, {table.name_row(row)}")

    animals = _number_animals(table, places["id"])
    order = np.lexsort((times, animals))
    try:
        return _sort_into_frames(
            table, places, domain, Fixes(animals[order], times[order], positions[order], order), resample
        )
    except InputError as error:
        raise table.error(str(error)) from None


def _read_fixes(table: Table, places: Places, choice: Choice) -> tuple[Floats, Floats]:
    """Returns the times and the positions, and leaves out the rows in which the tracker has lost the animal."""
    positions = read_positions(table, places, allows_missing=True)
    is_lost = np.isnan(positions.sum(axis=1))
    if is_lost.all():
        raise table.error("every position is missing. Choose the columns that hold them with --columns.")
    table.leave_out(is_lost, "without a position")
    times, unit = cells.read_times(table, places["time"])
    if cells.holds_times_of_day(table, places["time"]):
        times = times + _seconds_of_dates(table, places, times)
    if unit:
        Team().log.info("%s: its times are dates or clock times, and are counted in %s", table.origin, unit)
    groups.check_one_recording(table, places, choice, times)
    groups.warn_of_depth(table, places, choice)
    return times, positions[~is_lost]


def _seconds_of_dates(table: Table, places: Places, times_of_day: Floats) -> Floats | float:
    """Returns the start of each row's day, from a column of dates. Without one, no track may pass midnight."""
    for place in columns.matching(table.names, columns.DATE):
        if table.rows[place].nunique() > 1:
            dates, unit = cells.read_times(table, place)
            return dates if unit == "seconds" else dates * _SECONDS_IN_DAY
    _, animals = table.distinct(places["id"])
    order = np.argsort(animals, kind="stable")
    changes = np.diff(times_of_day[order])[np.diff(animals[order]) == 0]
    falls = changes[changes < 0]
    # Rows that are merely out of order would have short falls too.
    if len(falls) and falls.max() < -_SECONDS_IN_DAY / 2:
        raise table.error("its times of day pass midnight. Add a column `date`, with dates such as 2024-03-01.")
    return 0.0


def _number_animals(table: Table, place: int) -> Ids:
    """Returns a number from 0 for each row's animal. A row without an id, or with -1, gets a number of its own."""
    texts, which = table.distinct(place)
    keys = [_key_of_id(text) for text in texts]
    if [key for key in keys if isinstance(key, float) and key < 0] == [-1]:  # Trackers mark unlinked spots like this.
        keys = [None if key == -1 else key for key in keys]
    numbers = sorted({key for key in keys if isinstance(key, float)})
    names = list(dict.fromkeys(key for key in keys if isinstance(key, str)))
    _warn_of_similar_names(table, names)

    animal_by_key: dict[Any, int] = {key: animal for animal, key in enumerate([*numbers, *names])}
    animals = np.array([animal_by_key.get(key, -1) for key in keys])[which]
    unlinked = np.flatnonzero(animals < 0)
    animals[unlinked] = len(animal_by_key) + np.arange(len(unlinked))
    if len(unlinked):
        Team().log.info("%s: %d rows belong to no track, and count only as neighbours", table.origin, len(unlinked))
    return animals


def _key_of_id(text: str) -> float | str | None:
    if text.lower() in _NO_ID:
        return None
    if cells.NUMBER.fullmatch(text) and len(text) <= _MAX_EXACT_DIGITS:
        return cells.parse_number(text)
    return unicodedata.normalize("NFKC", text)


def _warn_of_similar_names(table: Table, names: list[str]) -> None:
    first_spellings: dict[str, str] = {}
    for name in names:
        first = first_spellings.setdefault(name.casefold().rstrip("."), name)
        if first != name:
            message = "%s: %r and %r count as different. If they are one animal, spell them alike."
            Team().log.warning(message, table.origin, first, name)
            return


def _sort_into_frames(table: Table, places: Places, domain: Domain, fixes: Fixes, resample: float | None) -> Tracks:
    is_copy = fixes.is_same_animal_next & (np.diff(fixes.times) == 0) & ~np.diff(fixes.places, axis=0).any(axis=1)
    all_fixes = fixes = fixes.subset(np.append(True, ~is_copy))
    fixes = _unlink_divided(table, places, fixes, is_resampled=resample is not None)
    if resample is None:
        frames = track_frames.shared_frames(fixes)
        _refuse_id_twice_in_a_frame(table, places, fixes, frames)
    else:
        fixes, frames = track_frames.resample(fixes, resample)
    tracks = track_frames.link(domain, fixes, frames, all_fixes)

    table.leave_out(~np.isin(np.arange(len(table)), all_fixes.rows), "that repeat another")
    table.leave_out(~np.isin(np.sort(all_fixes.rows), fixes.rows), "between the resampled frames")
    Team().log.info("%s", table.account(places))
    return tracks


def _unlink_divided(table: Table, places: Places, fixes: Fixes, is_resampled: bool) -> Fixes:
    """Unlinks the fixes that share their id and time after a division, since nothing says which daughter is which."""
    is_same_animal = fixes.is_same_animal_next
    is_same_time = is_same_animal & (np.diff(fixes.times) == 0)
    is_shared = np.append(is_same_time, False) | np.append(False, is_same_time)
    if not is_shared.any():
        return fixes
    is_first = np.append(True, ~is_same_animal)
    is_last_at_its_time = is_shared & np.append(~is_same_time, True)
    stays_shared = np.append(~is_same_animal | is_shared[1:], True)
    are_divisions = (
        stays_shared[is_last_at_its_time].mean() >= _MIN_LASTING_SHARE
        and (is_shared & is_first).sum() <= len(np.unique(fixes.animals[is_shared])) / 2
    )
    if not are_divisions:
        if is_resampled and not (is_shared[is_first].mean() > _MIN_LASTING_SHARE):
            return fixes  # The times were probably rounded, and resampling keeps one fix for each frame.
        _refuse_id_twice_in_a_frame(table, places, fixes, np.unique(fixes.times, return_inverse=True)[1])
    Team().log.warning(
        "%s: %d rows share their id with another at the same time, as after a division. They count as neighbours, but "
        "their steps are not used. To use those, give each daughter an id of its own.",
        table.origin,
        is_shared.sum(),
    )
    starts_track = is_first | is_shared | np.append(False, is_shared[:-1])
    return fixes._replace(animals=np.cumsum(starts_track) - 1)


def _refuse_id_twice_in_a_frame(table: Table, places: Places, fixes: Fixes, frames: Ids) -> None:
    twice = np.flatnonzero(fixes.is_same_animal_next & (np.diff(frames) == 0))
    if not len(twice):
        return
    first, second = fixes.rows[twice[0] : twice[0] + 2]
    if len(twice) > _MIN_LASTING_SHARE * len(frames) / 2:
        cure = f"If there are several recordings, choose one with {WHERE}. If the times were rounded, give exact ones."
    else:
        cure = f"Delete one; or, if the times were rounded: {track_frames.resampling_cure(fixes)}"
    raise InputError(
        f"the id {table.rows[places['id']].iloc[first]} is twice in the frame at t = {fixes.times[twice[0]]:.15g}: "
        f"{table.name_row(first)} and {table.name_row(second)}. {cure}"
    )


def _tracks_of_run(run: Run) -> Tracks:
    if not run.case.kind.is_discrete:
        raise InputError(f"{run.path} holds a density, which has no tracks. Give a run of particles.")
    count = int(run.case.population)
    if len(run) < 2 or count * len(run) > MAX_ROWS:
        raise InputError(f"{run.path} has {len(run)} frame(s) of {count:,}. A fit takes 2 frames to {MAX_ROWS:,} rows.")
    if run.case.change:
        Team().log.warning("this run's parameters change on the way, and the fit takes them to be constant")
    if run.case.model.kernel != "top-hat":
        Team().log.info("this run has the kernel %s, and the fit takes its own from --kernel", run.case.model.kernel)
    rows = np.arange(count * len(run))
    later = np.where(rows + count < len(rows), rows + count, -1)
    places = np.concatenate([frame.positions for frame in run])
    return Tracks(run.case.domain.geometry, rows // count, np.repeat(run.times, count), places, rows % count, later)
