"""Detects the grid that a survey's coordinates were rounded to, such as whole metres or five decimals of a degree.

Rounding changes the counts of close pairs, so the random or simulated points that a survey is tested against must be
rounded in the same way. A grid is sought first along the axes of the file's own coordinates, and then at any angle. The
second kind comes from a plot that was mapped on a grid, and later converted to other coordinates.
"""

from typing import Any, NamedTuple

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.state.distributed import DistributedFrame

_MIN_STEP_IN_MEAN_SPACINGS = 1e-3  # A finer grid changes no statistic.
_MIN_DISTINCT_VALUES = 6  # Fewer could fit a grid by chance, unless each is shared by this many points too.
_MAX_MISFIT_IN_STEPS = 0.02
_MIN_SHARE_ON_GRID = 0.9
_MAX_ROUND_OFF_IN_RANGES = 1e-9  # Coordinates that differ by less than this share of their range count as equal.

# A turned grid has been rounded again when it was written, so it fits less well.
_MAX_TURNED_MISFIT_IN_STEPS = 0.15
_MIN_TURNED_POINTS = 12
_NEIGHBOURS = 4
_SHORT_VECTORS = 24
_MAX_REDUCTIONS = 100
_MAX_CELL_ASPECT_RATIO = 10


class Grid(NamedTuple):
    """The points origin + (whole numbers) @ basis. Its methods take and give positions in the survey's plane.

    Attributes:
        is_rounded: For each row of the basis, whether positions are rounded along it.
        projection: If the grid is in the file's coordinates and these were projected, the pyproj transformer.
    """

    origin: Floats
    basis: Floats
    is_rounded: np.ndarray
    projection: Any = None

    def nearest_indices(self, positions: Floats) -> Floats:
        """Returns the numbers of steps to the nearest grid points. They are whole, along any axis that is rounded."""
        if self.projection:
            positions = np.column_stack(self.projection.transform(*positions.T, direction="INVERSE"))
        steps = (positions - self.origin) @ np.linalg.inv(self.basis)
        return np.where(self.is_rounded, np.rint(steps), steps)

    def positions_at(self, indices: Floats) -> Floats:
        positions = self.origin + indices @ self.basis
        return np.column_stack(self.projection.transform(*positions.T)) if self.projection else positions

    @property
    def steps(self) -> Floats:
        """The length of a step along each axis that is rounded."""
        dim = len(self.origin)
        moves = self.positions_at(np.eye(dim)) - self.positions_at(np.zeros((1, dim)))
        return np.linalg.norm(moves, axis=1)[self.is_rounded]


def grid_of(frame: DistributedFrame) -> Grid | None:
    """Returns the grid that the frame's positions lie on, if there is one."""
    positions = frame.positions
    mean_spacing = (frame.domain.volume / len(positions)) ** (1 / frame.domain.dim)
    min_step = _MIN_STEP_IN_MEAN_SPACINGS * mean_spacing
    projection = frame.provenance.projection if frame.provenance else None
    recorded = frame.provenance.recorded if frame.provenance and projection else positions

    origin, steps = np.transpose([_grid_along_axis(coordinates) for coordinates in recorded.T])
    grid = None
    if steps.any():
        grid = Grid(origin, np.diag(np.where(steps, steps, 1.0)), steps > 0, projection)
        if grid.steps.max() < min_step:
            grid = None
    if frame.domain.dim == 2 and frame.domain.has_edge:
        # A turned grid that was written with few decimals also lies on a finer one along the axes.
        turned = _turned_grid(np.unique(positions, axis=0), min_step if grid is None else 2 * grid.steps.max())
        grid = turned or grid
    return grid


def _grid_along_axis(coordinates: Floats) -> tuple[float, float]:
    """Returns a value on the grid, and its step or else 0. A few points may have been recorded more precisely."""
    _, which, counts = np.unique(coordinates, return_inverse=True, return_counts=True)
    shared = coordinates[counts[which] > 1]
    if len(shared) >= _MIN_SHARE_ON_GRID * len(coordinates) and (step := _step_along_axis(shared)):
        return float(shared.min()), step
    return float(coordinates.min()), _step_along_axis(coordinates)


def _step_along_axis(coordinates: Floats) -> float:
    """Returns the smallest gap between distinct coordinates if all gaps are multiples of it, and else 0."""
    gaps = np.diff(np.unique(coordinates))
    gaps = gaps[gaps > _MAX_ROUND_OFF_IN_RANGES * np.ptp(coordinates)]
    value_count = len(gaps) + 1
    are_values_shared = value_count > 2 and len(coordinates) >= _MIN_DISTINCT_VALUES * value_count
    if value_count < _MIN_DISTINCT_VALUES and not are_values_shared:
        return 0.0
    gaps_in_steps = gaps / gaps.min()
    whole_steps = np.rint(gaps_in_steps)
    if np.abs(gaps_in_steps - whole_steps).max() >= _MAX_MISFIT_IN_STEPS:
        return 0.0
    # All the gaps together give the step more precisely than the smallest does.
    return float(gaps.sum() / whole_steps.sum())


def _turned_grid(positions: Floats, min_step: float) -> Grid | None:
    """Returns the lattice that holds these distinct positions, or None if there is none with steps above `min_step`."""
    from scipy.spatial import cKDTree

    if len(positions) < _MIN_TURNED_POINTS:
        return None
    distances, neighbours = cKDTree(positions).query(positions, range(2, 2 + _NEIGHBOURS))
    points, columns = np.unravel_index(np.argsort(distances, axis=None), distances.shape)
    vectors = positions[neighbours[points, columns]] - positions[points]
    basis = _basis_of_lattice(vectors, min_step)
    if basis is None:
        return None

    # The basis comes from short vectors, so it is rough. It is refined on ever wider circles around one point.
    offsets = positions - positions[points[0]]
    reaches = np.linalg.norm(offsets, axis=1)
    radius = np.sort(reaches)[_NEIGHBOURS]
    origin = np.zeros(2)
    while radius < 2 * reaches.max():
        nearby = offsets[reaches <= radius]
        indices = np.rint((nearby - origin) @ np.linalg.inv(basis))
        misfits = nearby - origin - indices @ basis
        correction = np.linalg.lstsq(np.column_stack([np.ones(len(nearby)), indices]), misfits, rcond=None)[0]
        origin = origin + correction[0]
        basis = basis + correction[1:]
        radius *= 2
    steps = (offsets - origin) @ np.linalg.pinv(basis)
    if np.abs(steps - np.rint(steps)).max() > _MAX_TURNED_MISFIT_IN_STEPS:
        return None
    return Grid(positions[points[0]] + origin, basis, np.ones(2, bool))


def _basis_of_lattice(vectors: Floats, min_step: float) -> Floats | None:
    """Returns the two shortest vectors of the lattice that holds these, which are sorted by their length.

    It is Euclid's algorithm in the plane. What a vector leaves over, after whole steps have been taken from it, is a
    shorter vector of the lattice.
    """
    first = vectors[0]
    sideways = np.abs(vectors @ (first[1], -first[0])) / (first @ first)
    is_independent = sideways > _MAX_TURNED_MISFIT_IN_STEPS
    if not is_independent.any():
        return None
    basis = _reduced(first, vectors[is_independent.argmax()])
    for _ in range(_MAX_REDUCTIONS):
        shorter, longer = np.linalg.norm(basis, axis=1)
        if shorter < min_step or longer > _MAX_CELL_ASPECT_RATIO * shorter:
            return None
        steps = vectors[:_SHORT_VECTORS] @ np.linalg.inv(basis)
        remainders = steps - np.rint(steps)
        is_off = np.abs(remainders).max(axis=1) > _MAX_TURNED_MISFIT_IN_STEPS
        if not is_off.any():
            return basis
        remainder = remainders[is_off.argmax()]
        # Replacing the vector along which the remainder lies most at least halves the area of a cell.
        basis = _reduced(remainder @ basis, basis[np.abs(remainder).argmin()])
    return None


def _reduced(first: Floats, second: Floats) -> Floats:
    """Returns the shortest basis of the lattice that two vectors span, by Lagrange's reduction."""
    while True:
        second = second - np.rint(first @ second / (first @ first)) * first
        if second @ second >= first @ first:
            return np.array([first, second])
        first, second = second, first
