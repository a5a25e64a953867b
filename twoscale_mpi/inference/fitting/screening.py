"""Checks tracks for features that the model does not have.

They are wrong links (a tracker has joined two animals into one track), a box that is not really periodic, positions
that are rounded to a grid, and a correlation between successive steps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.track_frames import Tracks
from twoscale_mpi.numerics.arrays import Floats, Ids

# The fastest animals are represented by this quantile of the steps' diffusivities, if there are enough steps for it.
_FASTEST_QUANTILE = 0.999
_MIN_STEPS_FOR_QUANTILE = 101
# A step is a wrong link if its diffusivity is this many times that of the fastest animals, so it is 10 times as long.
_WRONG_LINK_RATIO = 100.0
# Wrong links are common if they reach both this fraction of the steps and this count. A stricter ratio then applies.
_MIN_COMMON_FRACTION = 2e-4
_MIN_COMMON_COUNT = 4
_STRICT_WRONG_LINK_RATIO = 25.0

# If this many steps should have crossed an edge of the box, it is no accident that none did.
_MIN_EXPECTED_CROSSINGS = 20

# Positions are tested for a grid only if this fraction of the moves along an axis are exactly 0.
_MIN_ZERO_FRACTION = 0.01
_RELATIVE_ROUND_OFF = 1e-9
# The test takes moves of up to 20 grid cells. It needs enough of them, and they must be close to whole cells.
_MAX_MOVE_IN_CELLS = 20.5
_MIN_MOVES_ON_GRID = 21
_MAX_MEAN_OFFSET_IN_CELLS = 0.05

# A correlation between successive steps is reported if it is both large enough to matter and beyond chance.
_MIN_MEAN_COSINE = 0.05
_MIN_COSINE_IN_STANDARD_ERRORS = 5.0
# The fit allows for rounding, so steps that turn back matter only if their errors exceed its variance by this factor.
_MIN_RATIO_TO_ROUNDING = 1.5


class WrongLinks(NamedTuple):
    is_wrong: NDArray[np.bool_]  # It has an entry for each step.
    are_common: bool


class PositionRounding(NamedTuple):
    """The signs of limited precision in the positions. Both are 0 if hardly any move is exactly 0."""

    resolution: float  # This is the spacing of the grid, or 0 if the moves do not lie on one.
    smallest_move: float


class Autocorrelation(NamedTuple):
    """The correlation between the directions of successive steps, which the model's steps do not have.

    A persistent heading or a drift makes it positive. Noise in the positions makes it negative, because the error in
    one position enters two steps with opposite signs.
    """

    mean_cosine: float  # It is 0 unless it is both beyond chance and large enough to matter.
    noise: float  # This is the standard deviation of the noise that would explain it.

    @property
    def keeps_heading(self) -> bool:
        return self.mean_cosine > 0

    @property
    def turns_back(self) -> bool:
        return self.mean_cosine < 0


def find_wrong_links(tracks: Tracks, start_rows: Ids, diffusivities: Floats) -> WrongLinks:
    """Returns which steps are far too long to be real. A step's diffusivity is its squared displacement per time."""
    # A fast animal stays fast for a while, but a wrong link spoils only one step, or two in a row.
    two_before, two_after = _two_steps_away(tracks, start_rows, diffusivities)
    sustained = np.minimum(diffusivities, two_after)
    fastest = 0.0
    if np.isfinite(sustained).sum() >= _MIN_STEPS_FOR_QUANTILE:
        fastest = float(np.nanquantile(sustained, _FASTEST_QUANTILE))
    if fastest == 0:
        return WrongLinks(np.zeros(len(start_rows), bool), are_common=False)
    # In a formed pattern, the moving animals are too few to reach the quantile, so each step's own track counts too.
    usual = np.fmax(fastest, np.fmax(two_before, two_after))
    is_wrong = diffusivities > _WRONG_LINK_RATIO * usual
    if is_wrong.sum() < max(_MIN_COMMON_FRACTION * len(start_rows), _MIN_COMMON_COUNT):
        return WrongLinks(is_wrong, are_common=False)
    return WrongLinks(diffusivities > _STRICT_WRONG_LINK_RATIO * fastest, are_common=True)


def _two_steps_away(tracks: Tracks, start_rows: Ids, values: Floats) -> tuple[Floats, Floats]:
    """Returns the values of the step before the previous one and of that after the next, or NaN if there is none."""
    # Row -1 means that the track has ended. Each array has an extra entry for it.
    rows_after_next = np.append(tracks.later, -1)[tracks.later[start_rows]]
    own_values, earlier_values = np.full((2, len(tracks.later) + 1), np.nan)
    own_values[start_rows] = values
    earlier_values[rows_after_next] = values
    return earlier_values[start_rows], own_values[rows_after_next]


def check_periodic(tracks: Tracks, start_rows: Ids, displacements: Floats) -> None:
    """Raises InputError if the domain is said to be periodic, but the animals never cross its sides.

    In a periodic box, about as many steps cross a side as would do so if every step were reversed.
    """
    if not tracks.domain.is_periodic:
        return

    def count_outside(positions: Floats) -> int:
        return int(((positions < 0) | (positions >= tracks.domain.sides)).any(axis=1).sum())

    crossings = count_outside(tracks.places[start_rows] + displacements)
    expected_crossings = count_outside(tracks.places[start_rows] - displacements)
    if crossings == 0 and expected_crossings >= _MIN_EXPECTED_CROSSINGS:
        raise InputError(
            "animals reach the edge of the box, but none comes back on the other side, so it is not periodic. Give "
            "--region instead of --box, and add --walls for an arena (in Python, region= and walls=True)."
        )


def detect_rounding(displacements: Floats) -> PositionRounding:
    """Tests whether the moves along the axes are whole multiples of the smallest one, as they are with pixels."""
    moves = np.abs(displacements)
    if np.mean(moves == 0) < _MIN_ZERO_FRACTION:
        return PositionRounding(0.0, 0.0)
    moves = moves[moves > _RELATIVE_ROUND_OFF * moves.max()]
    smallest_move = float(moves.min())
    cells = moves[moves < _MAX_MOVE_IN_CELLS * smallest_move] / smallest_move
    is_grid = len(cells) >= _MIN_MOVES_ON_GRID and np.abs(cells - np.rint(cells)).mean() < _MAX_MEAN_OFFSET_IN_CELLS
    return PositionRounding(smallest_move if is_grid else 0.0, smallest_move)


def measure_autocorrelation(tracks: Tracks, start_rows: Ids, resolution: float) -> Autocorrelation:
    end_rows = tracks.later[start_rows]
    displacement_by_row = np.zeros((len(tracks.later), tracks.domain.dim))
    displacement_by_row[start_rows] = tracks.domain.minimum_image(tracks.places[end_rows] - tracks.places[start_rows])
    first = displacement_by_row[start_rows]
    second = displacement_by_row[end_rows]
    dot_products = (first * second).sum(axis=1)
    length_products = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    both_move = length_products > 0
    if not both_move.any():
        return Autocorrelation(0.0, 0.0)
    cosines = dot_products[both_move] / length_products[both_move]
    mean_cosine = cosines.mean()
    if abs(mean_cosine) < max(_MIN_MEAN_COSINE, _MIN_COSINE_IN_STANDARD_ERRORS / len(cosines) ** 0.5):
        return Autocorrelation(0.0, 0.0)
    # On each axis, the covariance of two successive steps is minus the variance of the noise and of the rounding.
    error_variance = -dot_products[np.isin(end_rows, start_rows)].mean() / tracks.domain.dim
    rounding_variance = resolution**2 / 12
    if mean_cosine < 0 and error_variance < _MIN_RATIO_TO_ROUNDING * rounding_variance:
        return Autocorrelation(0.0, 0.0)
    return Autocorrelation(float(mean_cosine), math.sqrt(max(error_variance - rounding_variance, 0.0)))
