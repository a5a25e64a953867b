"""Loads a case together with the outline that it names. `case.loading` merges and validates the settings."""

import contextlib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from twoscale_mpi.case.loading import read_settings, validate, with_overrides
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.settings import Settings
from twoscale_mpi.domain.arenas import arena_of, description_of
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.choice import CRS, Choice

if TYPE_CHECKING:
    from twoscale_mpi.io.inputs.coordinates import Plane

_CURE_OF_POSSIBLE_DEGREES = 'If they are, set domain.crs to "EPSG:4326". If not, set it to "local".'


def load_case(
    case: str | os.PathLike[str] | Case | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Case:
    """Reads and checks a case. Lengths and times are in any one pair of units.

    Args:
        case: A preset's name (`spots`, `labyrinth`, `homogeneous`, `ring-1d`), a TOML file, another case, or a dict
            with the same keys as a file. Paths are relative to the file that names them.
        overrides: New values, such as `{"model.b": 5e-4}`. A value of None resets a key to its default.
            `model.response` may be a function, `g(u)` or `g(rho_s, rho_l)`, and `model.kernel` a function of r / R.
            Such a function is copied with the variables that it uses, so changing those later does not change the
            case. `domain.region` may be anything that `load_frame` takes as a region. If `case` comes from a run, a
            value that the program chose, such as the time step, is chosen again when an override changes a key that it
            depends on.

    Returns:
        A frozen `Case`.

    Raises:
        InputError: If the case is not valid. The message names the key and says how to correct it.

    Example:
        >>> def shy(rho_s, rho_l):
        ...     return (rho_l + 1) / (rho_l + 1 + rho_s**3 / 1e8)
        >>> case = ts.load_case("spots", {"model.response": shy, "change": [{"time": 50, "model.D0": 2e-4}]})
        >>> case.change[0].time
        50.0
    """
    settings, origin = read_settings(case)
    settings, overridden_keys = with_overrides(settings, overrides or {})
    return validate(with_region_read(settings), origin, overridden_keys)


def with_region_read(settings: Settings) -> Settings:
    """Returns the settings with `domain.region` as bounds or as plain WKT, in whatever form it was given.

    An outline on the Earth is projected to metres, just as it is for a survey. `domain.crs` then names that map.
    """
    given = settings.get("domain.region")
    crs = settings.get("domain.crs")
    if given is None or (_is_description(given) and crs is None):
        return settings
    try:
        plane = _read_region(given, crs)
    except InputError as error:
        raise InputError(f"domain.region: {str(error).replace(CRS, 'domain.crs')}") from None
    if _is_description(given) and plane.projection is None:
        if plane.region.crs:
            return settings  # Converting it again could change its last digits.
        return {key: value for key, value in settings.items() if key != "domain.crs"}
    read = settings | {"domain.region": description_of(plane.region), "domain.crs": plane.region.crs}
    return {key: value for key, value in read.items() if value is not None}


def _is_description(given: Any) -> bool:
    if isinstance(given, str):
        with contextlib.suppress(ValueError):
            arena_of(given)
            return True
    return isinstance(given, list | tuple) and all(isinstance(bound, int | float) for bound in given)


def _read_region(given: Any, crs: Any) -> "Plane":
    # These import pandas, which a simulation in a box should not wait for.
    from twoscale_mpi.io.inputs.coordinates import to_plane
    from twoscale_mpi.io.inputs.outlines import read_outline

    outline = read_outline(given)
    corners = np.array([outline.region.origin, outline.region.origin + outline.region.sides])
    is_plain_object = outline.crs is None and not isinstance(given, str | os.PathLike)
    cure = None if is_plain_object else _CURE_OF_POSSIBLE_DEGREES
    if crs is not None:
        outline = outline._replace(crs=None)  # The key overrides what a file declares.
    return to_plane(corners, None, outline, Choice(crs=crs), "its outline", cure)
