"""A run's initial state, from a file, another run or memory; and what it sets in the case."""

import functools
import math
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import ArrayLike, NDArray

from twoscale_mpi.case.choices import without_choices_for_initial_state
from twoscale_mpi.case.schema import Case, with_file_read, with_section_values
from twoscale_mpi.case.sections import InitialSection
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.choice import Choice, parse_where
from twoscale_mpi.io.inputs.sources import (
    ArraySource,
    OtherRun,
    as_array,
    check_arena_is_placed,
    check_same_bounds,
    check_values,
    is_run,
    open_source,
)
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.state.kinds import DENSITY, PARTICLES, kind_of
from twoscale_mpi.state.source import Source, row_ranges
from twoscale_mpi.storage import files
from twoscale_mpi.storage.reader import choose_frame, open_run
from twoscale_mpi.storage.state_file import MissingError


def initial_checksum(case: Case) -> int | None:
    """Of the initial file, or of the state in another run's frame. None if there is none, or it is gone."""
    path, checksum = Path(case.initial.path or ""), 0
    if case.initial.kind != "file" or not files.exists(path):
        return None
    if not is_run(path):
        with files.reading(path), open(path, "rb") as file:
            while block := file.read(2**24):
                checksum = zlib.crc32(block, checksum)
        return checksum
    try:
        run = open_run(path)
        frame = run[choose_frame(run, case.initial.frame)]
    except (InputError, MissingError):
        return None
    return _checksum(rows for _, rows in frame.chunks(run.case.kind.column))


class Start(NamedTuple):
    """An initial condition from memory."""

    source: Source
    checksum: int


def start_from(given: Frame | ArrayLike, case: Case, team: Team) -> tuple[Case, Start]:
    """Collective. The case no longer has an initial condition of its own."""
    if case.initial.kind != "array":
        case = without_choices_for_initial_state(case)
    domain = case.domain.geometry
    with team.together():
        holds: str | None = case.initial.holds if case.initial.kind == "array" else None
        if isinstance(given, Frame):
            frame = distributed(given)
            if frame.domain.is_open and not domain.has_walls:
                raise InputError(
                    "start: this run's box is periodic, and this is a survey. Give its positions, within the box, or "
                    "give the case its arena as domain.region."
                )
            check_same_bounds(frame.domain, frame.kind, domain, "start: its box")
            check_arena_is_placed(frame, domain, "start")
            holds = frame.kind.column
            given = domain.own_coordinates(given.positions, frame.domain.crs) if given.has_particles else given.density
        source = ArraySource(as_array(given, "start"), "start", domain, holds, _cells_of(case), team)
        ((name, shape),) = source.shapes.items()
        checksum = _checksum(source.read(name, *rows) for rows in row_ranges(shape, 0, shape[0]))
    if len(set(team.gather(checksum))) > 1:
        raise InputError("start differs between the ranks. Give each the same array; seed its generator, say.")
    return case.model_copy(update={"initial": InitialSection(kind="array", noise=case.initial.noise)}), Start(
        source, checksum
    )


def _choice_of(case: Case) -> Choice:
    return Choice(case.initial.columns, parse_where(case.initial.where or ()))


def _cells_of(case: Case) -> tuple[int, ...] | None:
    return case.kind.grid(case.grid)


def _checksum(chunks: Iterable[NDArray[Any]]) -> int:
    return functools.reduce(lambda checksum, rows: zlib.crc32(rows.data, checksum), chunks, 0)


def open_initial(case: Case, team: Team, start: Start | None = None) -> tuple[Case, Source]:
    """The case's initial state, checked, and the case with the population and grid that it sets. Collective."""
    path, case = Path(case.initial.path or "start"), with_file_read(case)
    if case.initial.kind == "array" and not start:
        raise InputError('initial.kind = "array" needs its array. In Python, give it as Simulation(case, start=...).')
    source = (
        start.source
        if start
        else open_source(
            path, case.domain.geometry, case.initial.frame, case.initial.holds, _cells_of(case), team, _choice_of(case)
        )
    )
    if isinstance(source, OtherRun):
        case = with_section_values(case, "initial", frame=source.number)
    with team.together():
        row_sums = check_values(source, path, case.domain.geometry, team)
    team.log.info("starting from %s: %s of shape %s", path.name, *next(iter(source.shapes.items())))
    if kind_of(source.shapes) is PARTICLES:
        count = source.shapes["positions"][0]
        return with_section_values(case, "domain", N=count, density=count / case.domain.volume), source
    grid = source.shapes["density"]
    # By rows, so that the sum is the same on any number of ranks.
    sum_inside, sum_outside = (float(sums.sum()) for sums in team.sum(row_sums))
    if not sum_inside > 0:
        raise InputError(f"{path}: the density is 0 everywhere in the domain. Give one with some mass there.")
    if sum_outside:
        share_outside = sum_outside / (sum_inside + sum_outside)
        team.log.warning(
            "%.3g%% of the mass in %s lies outside the walls, and is left out", 100 * share_outside, path.name
        )
    mean = sum_inside / math.prod(grid) * (math.prod(case.domain.box) / case.domain.volume)
    case = with_section_values(case, "domain", N=None, density=mean)
    if case.kind is DENSITY:
        if case.grid not in ((), grid):
            team.log.warning("continuum.cells is not used: %s sets the grid to %s", path.name, list(grid))
        case = with_section_values(case, "continuum", cells=grid)
    elif case.population < 1:
        raise InputError(f"{path}: its mass, {mean * case.domain.volume:g}, is less than one particle. Scale it up.")
    return case, source
