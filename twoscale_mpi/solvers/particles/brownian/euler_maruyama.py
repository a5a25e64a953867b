"""The Euler-Maruyama step for the Itô equation dr = sqrt(2 D0 g) dW:

    r += sqrt(2 D0 g dt) N(0, 1), independently along each axis.

All particles move at once, each with its mobility g from the start of the step. That is what makes it the Itô
interpretation, in which particles collect where g is low.

Sources: the equation and its interpretation are those of Martínez-García, Murgui, Hernández-García and López, PLoS ONE
10(7): e0132261 (2015). For the scheme, see
https://docs.sciml.ai/DiffEqDocs/stable/api/stochasticdiffeq/nonstiff/basic_methods.
"""

import math
from typing import NamedTuple

from twoscale_mpi.numerics.arrays import Counts, Floats, Ids
from twoscale_mpi.numerics.jit import helper, kernel
from twoscale_mpi.numerics.noise import WALK, fill_normal
from twoscale_mpi.solvers.particles.walls import Outline, Walls, confined, free_length, has_outline, traced


class StepParameters(NamedTuple):
    seed: int
    variance: float  # This is 2 D0 dt, the variance of a step along one axis at g = 1.
    walls: Walls
    dim: int
    scratch: Floats  # Its shape is (2, block size). Particles move in blocks, so that their noise stays in the cache.


@kernel
def move(
    parameters: StepParameters,
    step: int,
    ids: Ids,
    g: Floats,
    x: Floats,
    y: Floats,
    image_x: Counts,
    image_y: Counts,
) -> None:
    """Moves the first `len(ids)` particles by one step. An x of NaN stays NaN.

    A particle's noise depends only on the seed, its id and the step's number, and not on its rank or its row.
    """
    block_size = parameters.scratch.shape[1]
    dx = parameters.scratch[0]
    dy = parameters.scratch[1]
    walls = parameters.walls
    for start in range(0, len(ids), block_size):
        stop = min(start + block_size, len(ids))
        fill_normal(parameters.seed, WALK, step, ids[start:stop], dx, dy)
        block_g = g[start:stop]
        for i in range(len(block_g)):
            standard_deviation = math.sqrt(parameters.variance * block_g[i])
            dx[i] *= standard_deviation
            dy[i] *= standard_deviation
        if has_outline(walls):
            _displace_within(walls.outline, x[start:stop], y[start:stop], dx, dy)
        else:
            _displace(x[start:stop], image_x[start:stop], dx, walls.Lx, walls.bounds_x)
            if parameters.dim == 2:
                _displace(y[start:stop], image_y[start:stop], dy, walls.Ly, walls.bounds_y)


@helper
def _displace(position: Floats, image: Counts, displacement: Floats, side: float, has_walls: bool) -> None:
    """Moves particles along one axis, brings them back into the box, and counts any crossings in `image`."""
    # The first loop vectorises. Few particles cross the edge, so most blocks skip the second.
    outside_count = 0
    for i in range(len(position)):
        position[i] += displacement[i]
        outside_count += (position[i] < 0.0) | (position[i] >= side)
    if outside_count:
        for i in range(len(position)):
            if position[i] < 0.0 or position[i] >= side:
                position[i], crossings = confined(position[i], side, has_walls)
                image[i] += crossings


@helper
def _displace_within(outline: Outline, x: Floats, y: Floats, dx: Floats, dy: Floats) -> None:
    for i in range(len(x)):
        if max(abs(dx[i]), abs(dy[i])) <= free_length(outline, x[i], y[i]) or math.isnan(x[i]):
            x[i] += dx[i]
            y[i] += dy[i]
        else:
            x[i], y[i] = traced(outline, x[i], y[i], dx[i], dy[i])
