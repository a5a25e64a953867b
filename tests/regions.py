"""Made-up regions, and points in them."""

import numpy as np
import shapely

SHAPES = {
    "square": shapely.box(0, 0, 1, 1),
    "disc": shapely.Point(0.5, 0.5).buffer(0.5, quad_segs=16),
    "L": shapely.box(0, 0, 1, 1) - shapely.box(0.4, 0.4, 1, 1),
    "ring": shapely.Point(0.5, 0.5).buffer(0.5, quad_segs=12) - shapely.Point(0.5, 0.5).buffer(0.25, quad_segs=8),
    "islands": shapely.Polygon([(0, 0), (0.5, 0.1), (0.2, 0.9)]) | shapely.box(0.55, 0.3, 1, 0.8),
}


def within(shape, points):
    return points[shapely.contains_xy(shape, *points.T)]


def uniform(shape, count, random):
    return within(shape, random.random((4 * count + 50, 2)))[:count]


def clumped(shape, seed=0):
    """Without NumPy's generator, whose stream may change: the same points were given to spatstat."""
    steps = np.arange(1, 241)[:, None] + seed
    parents, offsets = (steps // 6 * np.sqrt([2, 3])) % 1, (steps * np.sqrt([5, 7])) % 1 - 0.5
    return within(shape, parents + 0.12 * offsets)
