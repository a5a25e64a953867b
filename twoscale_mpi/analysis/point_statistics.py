"""What is reported of a survey's points themselves, apart from any pattern."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.arrangement import arrangement_of, clark_evans
from twoscale_mpi.analysis.ripley import CORRECTIONS, as_radius, ripley_k
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.region import Region
from twoscale_mpi.storage.frame import Frame

NAMES = ("clark_evans", "mean_neighbours", "arrangement", "arrangement_p_value", "arrangement_distance")
_MOST_NEIGHBOURS = 1000  # on average, within the furthest distance of K's table


def summary(frame: Frame) -> dict[str, Any]:
    places, geometry = frame.positions, frame.geometry
    neighbours = float(ripley_k(frame, frame.R_s)) * (len(places) - 1) / geometry.volume
    return dict(zip(NAMES, (clark_evans(places, geometry), neighbours, *arrangement_of(places, geometry)), strict=True))


def usual_radii(frame: Frame) -> Floats:
    """To a quarter of the shorter side, or less for many points, as in spatstat."""
    dim = len(frame.box)
    crowded = (_MOST_NEIGHBOURS * frame.geometry.volume / frame.edges[-1] / ball_volume(1.0, dim)) ** (1 / dim)
    return np.linspace(0, min(min(frame.box) / 4, crowded), 101)


def tables(frame: Frame) -> dict[str, dict[str, NDArray[Any]]]:
    """For a region. A point's neighbours within R_s are NaN if some may lie beyond the edge."""
    region = frame.geometry
    assert isinstance(region, Region)
    r, tree = usual_radii(frame), region.tree(frame.positions)
    K = {correction: ripley_k(frame, r, correction) for correction in CORRECTIONS}
    ripley = {f"K_{name}": one for name, one in K.items()} | {
        f"L_{name}": as_radius(one, len(frame.box)) for name, one in K.items()
    }
    counts = tree.query_ball_point(tree.data, frame.R_s, return_length=True) - 1
    neighbours = np.where(region.depth(frame.positions, frame.R_s) >= frame.R_s, counts, np.nan)
    return {
        "ripley": {"r": r} | ripley,
        "points": dict(zip("xy", frame.positions.T, strict=False)) | {"neighbours": neighbours},
    }
