"""Makes the domain of a simulation from its description in a case, and describes a region for a case.

An arena is a domain with walls. A case describes a region by its bounds if it is a rectangle or an interval, and
otherwise by well-known text (WKT), so that a stored run needs no other file.
"""

import functools
import math
import re

import numpy as np

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.channel import Channel
from twoscale_mpi.domain.periodic import PeriodicBox
from twoscale_mpi.domain.polygon import MIN_SHARE_OF_BOUNDS, PolygonRegion
from twoscale_mpi.domain.region import Region
from twoscale_mpi.domain.transect import Transect
from twoscale_mpi.numerics.arrays import Floats

Description = str | tuple[float, ...]

WKT_START = re.compile(r"POLYGON\s*Z?M?\s*\(", re.IGNORECASE)
_PLAIN_WKT = re.compile(r"(?:MULTI)?POLYGON \(\([-+\de.,() ]*\)\)")


@functools.lru_cache(maxsize=32)
def box_with_walls(sides: tuple[float, ...], walls: tuple[bool, ...]) -> Domain:
    """Returns the box from 0 to `sides`, with walls at both ends of each axis for which `walls` is true."""
    if not any(walls):
        return PeriodicBox(sides)
    if not all(walls):
        return Channel(sides, walled_axis=walls.index(True))
    return arena_of(tuple(bound for side in sides for bound in (0.0, side)))


@functools.lru_cache(maxsize=32)
def arena_of(description: Description) -> Region:
    """Returns the arena with these bounds or this WKT. It raises ValueError if they describe none."""
    import shapely

    if isinstance(description, str):
        shape = shapely.from_wkt(description, on_invalid="ignore") if _PLAIN_WKT.fullmatch(description) else None
        if shape is None or not shape.is_valid or not shape.area > MIN_SHARE_OF_BOUNDS * shape.envelope.area:
            raise ValueError("must be a proper polygon. To read an outline from a file, use load_case")
        return PolygonRegion(shape).with_walls()
    lows, highs = description[::2], description[1::2]
    if len(description) not in (2, 4) or not all(
        0 < high - low < math.inf for low, high in zip(lows, highs, strict=True)
    ):
        raise ValueError("must be [X0, X1, Y0, Y1], or in 1D [X0, X1], with each lower bound below its upper bound")
    if len(description) == 2:
        return Transect(*description).with_walls()
    return PolygonRegion(shapely.box(*lows, *highs)).with_walls()


@functools.lru_cache(maxsize=32)
def arena_on_map(description: Description, crs: str | None) -> Region:
    return arena_of(description).on_map(crs)


def description_of(region: Domain) -> Description:
    """Returns what `arena_of` needs to make this region, with every digit of its coordinates."""
    import shapely

    if not isinstance(region, PolygonRegion) or region.fills_bounding_box:
        return tuple(np.column_stack([region.origin, region.origin + region.sides]).ravel().tolist())

    def ring_text(vertices: Floats) -> str:
        return "(" + ", ".join(f"{x!r} {y!r}" for x, y in vertices.tolist()) + ")"

    polygons = [
        "(" + ", ".join(ring_text(shapely.get_coordinates(ring)) for ring in shapely.get_rings(part)) + ")"
        for part in shapely.get_parts(region.polygon)
    ]
    return f"POLYGON {polygons[0]}" if len(polygons) == 1 else f"MULTIPOLYGON ({', '.join(polygons)})"
