"""A region in two dimensions. Shapely is imported on first use, so that simulations do not wait for it."""

import functools
import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.domain.intricate import PixelCovariance, edge_integrals
from twoscale_mpi.domain.region import Region
from twoscale_mpi.numerics.arrays import Floats

MIN_SHARE_OF_BOUNDS = 1e-4  # In a thinner region, scattering random points would take too long.
# The set covariance is tabulated in this many steps. A rectangle's is cheap to compute, so its table is finer.
_ANGLE_STEPS = 90
_LENGTH_STEPS = 24
_REFINEMENT_FOR_RECTANGLES = 8
_MIN_INTRICATE_SEGMENTS = 1500  # From here on, exact overlaps and eroded copies take too long.
_MAX_TRIED_DIRECTIONS = 720
_SAME_SIZE = 1e-4  # Rectangles whose sides or areas differ by less than this share count as equal.


class PolygonRegion(Region):
    """The inside of a valid Shapely polygon, which may have holes and several parts.

    Attributes:
        shape: The polygon, relative to `origin`.
        rings: The vertices of each closed outline and hole, relative to `origin`, with the inside on the left.
    """

    def __init__(self, polygon: Any) -> None:
        import shapely
        from shapely.geometry.polygon import orient

        self.origin = np.array(polygon.bounds[:2])
        parts = shapely.get_parts(shapely.transform(polygon, lambda vertices: vertices - self.origin))
        self.shape = shapely.multipolygons([orient(part) for part in parts])
        self.sides = self.shape.bounds[2:]
        self.volume = self.shape.area
        # A slit may have next to no area, but it lengthens the edge.
        has_plain_edge = math.isclose(self.shape.length, 2 * sum(self.sides), rel_tol=1e-9)
        self.fills_bounding_box = has_plain_edge and math.isclose(self.volume, math.prod(self.sides), rel_tol=1e-12)
        self.rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(self.shape))]
        segments = np.concatenate([np.column_stack([ring[:-1], ring[1:]]) for ring in self.rings])
        has_length = (segments[:, :2] != segments[:, 2:]).any(axis=1)
        self.segments = np.ascontiguousarray(segments[has_length])
        self._is_intricate = len(self.segments) >= _MIN_INTRICATE_SEGMENTS
        # Moved copies share these, so that simulated surveys need not compute them again.
        self._tables_by_max_shift: dict[float, Floats] = {}
        self._edge_integrals_by_k: dict[bytes, NDArray[Any]] = {}

    @property
    def polygon(self) -> Any:
        """The polygon in the region's own coordinates."""
        import shapely

        return shapely.transform(self.shape, lambda vertices: vertices + self.origin)

    @functools.cached_property
    def _hull(self) -> Floats:
        import shapely

        hull: Floats = shapely.get_coordinates(self.shape.convex_hull)
        return hull

    @functools.cached_property
    def rotations_to_smallest_rectangle(self) -> Floats:
        """The matrices R for which `vertices @ R` has the smallest bounding box, with its longer side along x."""
        # One side of the smallest rectangle lies along an edge of the convex hull.
        edges = np.diff(self._hull, axis=0)
        lengths = np.linalg.norm(edges, axis=1)
        cos, sin = (edges / lengths[:, None])[np.argsort(-lengths)[:_MAX_TRIED_DIRECTIONS]].T
        along_edges = np.stack([np.stack([cos, -sin], axis=1), np.stack([sin, cos], axis=1)], axis=1)
        rotations = np.concatenate([along_edges, along_edges @ [[0, -1], [1, 0]]])
        lengths, widths = np.transpose([np.ptp(self._hull @ rotation, axis=0) for rotation in rotations])
        areas = lengths * widths
        rotations = rotations[(areas <= (1 + _SAME_SIZE) * areas.min()) & (widths <= (1 + _SAME_SIZE) * lengths)]
        return np.concatenate([rotations, -rotations])

    @property
    def length(self) -> float:
        return max(self._sides_of_smallest_rectangle)

    @property
    def width(self) -> float:
        return min(self._sides_of_smallest_rectangle)

    @functools.cached_property
    def _sides_of_smallest_rectangle(self) -> list[float]:
        sides: list[float] = np.ptp(self._hull @ self.rotations_to_smallest_rectangle[0], axis=0).tolist()
        return sides

    def contains(self, positions: Floats) -> NDArray[np.bool_]:
        import shapely

        shapely.prepare(self.shape)
        inside: NDArray[np.bool_] = shapely.intersects_xy(self.shape, *(positions - self.origin).T)
        return inside

    def nudged_inside(self, positions: Floats) -> Floats:
        import shapely

        outside = np.flatnonzero(~self.contains(positions))
        if self.fills_bounding_box or not len(outside):
            return super().nudged_inside(positions)
        interior = self.shape.buffer(-self.tolerance, join_style="mitre")
        lines = shapely.shortest_line(interior, shapely.points(positions[outside] - self.origin))
        nudged = positions.copy()
        nudged[outside] = shapely.get_coordinates(lines)[::2] + self.origin
        return nudged

    def distance_to_edge(self, positions: Floats, cutoff: float) -> Floats:
        import shapely

        local = positions - self.origin
        if self.fills_bounding_box:
            return np.minimum(local, self.sides - local).min(axis=1)
        is_near_edge = np.ones(len(local), bool)
        if not self._is_intricate and len(local) > len(self.segments):
            # Points in the eroded polygon need no search. It is eroded a little more, since its arcs are approximate.
            interior = self.shape.buffer(-1.02 * cutoff - 1e-6 * max(self.sides))
            shapely.prepare(interior)
            is_near_edge = ~shapely.intersects_xy(interior, *local.T)
        (point_indices, _), nearest = self._segment_tree.query_nearest(
            shapely.points(local[is_near_edge]), return_distance=True, all_matches=False
        )
        distances = np.full(len(local), math.inf)
        distances[np.flatnonzero(is_near_edge)[point_indices]] = nearest
        distances[is_near_edge] *= np.where(self.contains(positions[is_near_edge]), 1, -1)
        return distances

    @functools.cached_property
    def _segment_tree(self) -> Any:
        import shapely

        return shapely.STRtree(shapely.linestrings(self.segments.reshape(-1, 2, 2)))

    def set_covariance(self, shifts: Floats) -> Floats:
        import shapely

        if self.fills_bounding_box:
            return np.maximum(self.sides - np.abs(shifts), 0.0).prod(axis=1)
        if self._is_intricate:
            return self._pixel_covariance(shifts)
        areas = np.empty(len(shifts))
        for index, shift in enumerate(shifts):
            moved = shapely.transform(self.shape, functools.partial(np.add, shift))
            areas[index] = self.shape.intersection(moved).area
        return areas

    @functools.cached_property
    def _pixel_covariance(self) -> PixelCovariance:
        return PixelCovariance(self.shape)

    def set_covariance_table(self, max_shift: float) -> Floats:
        if max_shift not in self._tables_by_max_shift:
            refinement = _REFINEMENT_FOR_RECTANGLES if self.fills_bounding_box else 1
            angles = np.linspace(0, math.pi, refinement * _ANGLE_STEPS + 1)[:-1]
            lengths = np.linspace(0, max_shift, refinement * _LENGTH_STEPS + 1)
            shifts = np.stack([np.outer(np.cos(angles), lengths), np.outer(np.sin(angles), lengths)], axis=-1)
            table = self.set_covariance(shifts.reshape(-1, 2)).reshape(len(angles), -1)
            # The set covariance is even, so the row for the angle pi is that for 0.
            self._tables_by_max_shift[max_shift] = np.concatenate([table, table[:1]])
        return self._tables_by_max_shift[max_shift]

    def fourier_transform(self, k: Floats) -> NDArray[Any]:
        """Uses the divergence theorem to turn the integral over the area into a sum over the segments of the edge."""
        wavevectors = k.reshape(-1, 2)
        key = hashlib.sha1(wavevectors.tobytes()).digest()
        if key not in self._edge_integrals_by_k:
            integrate = edge_integrals if self._is_intricate else _exact_edge_integrals
            self._edge_integrals_by_k[key] = integrate(self.segments, wavevectors)
        total = self._edge_integrals_by_k[key].reshape(k.shape[:-1]) * np.exp(-1j * (k @ self.origin))
        return 1j * total / (np.square(k).sum(axis=-1) * self.volume)

    def __str__(self) -> str:
        x, y = self.origin
        width, height = self.sides
        bounds = f"x from {x:.10g} to {x + width:.10g}, y from {y:.10g} to {y + height:.10g}"
        shape = "a rectangle" if self.fills_bounding_box else f"a polygon of area {self.volume:.6g}"
        return f"{shape} with {bounds}, with walls" if self.has_walls else f"{shape} with {bounds}"


def _exact_edge_integrals(segments: Floats, k: Floats) -> NDArray[Any]:
    """Returns the integral of (k . outward normal) exp(-i k.r) along the edge, for each wavevector."""
    total = np.zeros(len(k), complex)
    for start, stop in zip(segments[:, :2], segments[:, 2:], strict=True):
        tangent = stop - start
        outward_normal = [tangent[1], -tangent[0]]
        midpoint = (start + stop) / 2
        total += (k @ outward_normal) * np.sinc(k @ tangent / (2 * math.pi)) * np.exp(-1j * (k @ midpoint))
    return total
