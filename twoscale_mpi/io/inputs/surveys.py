"""Reads the organisms of one survey from a table, for a periodic box or for a region."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.region import Region
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs import columns, groups
from twoscale_mpi.io.inputs.choice import CRS, CURE_FOR_UNPLACED_ARENA, REGION, Choice
from twoscale_mpi.io.inputs.coordinates import CURE_BY_CRS, Outline, Plane, crs_of_columns, onto_map_of, to_plane
from twoscale_mpi.io.inputs.gis import UNDECLARED_GEOJSON
from twoscale_mpi.io.inputs.opening import open_table
from twoscale_mpi.io.inputs.selection import Places, names_the_roles, read_positions, select
from twoscale_mpi.io.inputs.sources import check_in_arena
from twoscale_mpi.io.inputs.table import Table
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.team import Team


class SurveyTable(NamedTuple):
    table: Table
    places: Places
    positions: Floats  # These are in the table's own coordinates.


def read_survey(given: Any, name: str, dim: int, choice: Choice) -> SurveyTable:
    """Reads a path, or a data frame that messages call `name`."""
    roles = "xy"[:dim]
    table, choice = open_table(given, name, lambda names: names_the_roles(names, roles, choice), dim, choice)
    places = select(table, roles, choice)
    positions = read_positions(table, places)
    groups.check_one_survey(table, places, choice)
    groups.warn_of_depth(table, places, choice)
    Team().log.info("%s", table.account(places))
    return SurveyTable(table, places, positions)


def read_positions_of_data_frame(given: Any, name: str, choice: Choice) -> Floats:
    """Reads plain lengths, along as many axes as the data frame has."""
    names = [str(label) for label in (*given.columns, *getattr(getattr(given, "index", None), "names", ()))]
    if choice.columns:
        is_line = len(choice.columns) == 1
    else:
        is_line = names_the_roles(names, "x", choice) and not names_the_roles(names, "xy", choice)
    table, places, positions = read_survey(given, name, 1 if is_line else 2, choice)
    refuse_map_coordinates(table, places, positions)
    return positions


def read_positions_in(given: Any, domain: Domain, choice: Choice) -> Floats:
    """Returns a table's positions, in the coordinates of this periodic box or arena, which must hold them."""
    table, places, positions = read_survey(given, "the data", domain.dim, choice)

    def name_row(row: int) -> str:
        return f"{table.origin}, {table.name_row(row)}"

    if isinstance(domain, Region):
        if domain.crs is None:
            refuse_map_coordinates(table, places, positions, CURE_FOR_UNPLACED_ARENA)
        else:
            positions = onto_map_of(domain, positions, crs_of_columns(table, places, positions), table.origin)
        check_in_arena(positions, domain, name_row)
    else:
        refuse_map_coordinates(table, places, positions)
        check_in_box(positions, domain.sides, name_row)
    return positions


def refuse_map_coordinates(
    table: Table, places: Places, positions: Floats, cure: str = f"Give {REGION} in degrees, and no box."
) -> None:
    """Refuses positions in degrees where plain lengths are needed."""
    names = [table.names[place] for place in places.values()]
    crs = "degrees" if columns.has_degrees(names) else crs_of_columns(table, places, positions)
    if crs is not None and crs is not UNDECLARED_GEOJSON:
        import pyproj

        if crs == "degrees" or pyproj.CRS.from_user_input(crs).is_geographic:
            raise table.error(f"these are longitudes and latitudes. {cure}")


def check_in_box(positions: Floats, box: tuple[float, ...], name_row: Callable[[int], str]) -> None:
    outside = np.argwhere(~((positions >= 0) & (positions < box)))
    if len(outside):
        row, axis = outside[0].tolist()
        name = "xy"[axis]
        raise InputError(
            f"{name_row(row)}: {name} = {positions[row, axis]:.15g} is outside the box, 0 <= {name} < {box[axis]:g}. "
            f"A box is periodic, and starts at 0. For a survey, give {REGION}; or shift the points, or raise domain.L."
        )


def place_in_region(survey: SurveyTable, outline: Outline, choice: Choice, may_doubt: bool = True) -> Plane:
    """Returns a table's positions and their region in true lengths, after checking that they lie in it."""
    table, places, positions = survey
    crs = None if choice.crs else crs_of_columns(table, places, positions)
    plane = to_plane(positions, crs, outline, choice, table.origin, CURE_BY_CRS if may_doubt else None)
    check_in_region(plane, positions, outline.region, table.origin, table.name_row)
    return plane


def check_in_region(
    plane: Plane, given: Floats, given_region: Region, origin: str, name_row: Callable[[int], str]
) -> None:
    """Refuses positions outside the region. The message has the coordinates as they were `given`."""
    outside = np.flatnonzero(~plane.region.contains_with_edge(plane.positions))
    if not len(outside):
        return
    first = ", ".join(f"{value:.10g}" for value in given[outside[0]])
    cure = "Enlarge the region, or delete those rows."
    if len(outside) == len(given):
        cure = f"Check that x and y are not swapped, and that the region has the same units; or name theirs with {CRS}."
    elif np.isfinite(plane.positions[outside[0]]).all():
        (distance,) = plane.region.distance_to_edge(plane.positions[outside[:1]], max(plane.region.sides))
        cure = f"It is {-distance:.2g}{' m' if plane.unit else ''} beyond the edge. {cure}"
    # The area of a polygon in degrees would mean nothing to the user.
    is_rectangle = math.isclose(given_region.volume, math.prod(given_region.sides))
    region = plane.region if plane.projection and not is_rectangle else given_region
    raise InputError(
        f"{origin}: {len(outside):,} of the {len(given):,} points {'is' if len(outside) == 1 else 'are'} outside the "
        f"region, {region}. The first is ({first}), on {name_row(int(outside[0]))}. {cure}"
    )
