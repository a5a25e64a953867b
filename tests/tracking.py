"""Tracks from a plain simulation that shares no code with the project, and has other parameters than the paper's."""

import numpy as np
from scipy.spatial import cKDTree

TRUTH = {"D0": 0.4, "a": 0.8, "b": 0.45, "c": 0.36, "R_s": 1.3, "R_l": 2.9}
# Each shape comes with its mean over a disc.
SHAPES = {"cone": (lambda s: 1 - s, 1 / 3), "parabola": (lambda s: 1 - s * s, 1 / 2)}
DENSITY = 5
DT = 0.02


def simulate(seed, count=2000, frames=120, edges="periodic", lengths="gaussian", every=1, warm_up=60, dim=2, **changes):
    """Returns rows of id, time and position, and the keyword arguments that describe their domain to `fit`.

    `edges` is "periodic", "walls" or "open"; an open view is a part of a larger periodic box. `lengths` names the
    distribution of the steps. A frame is recorded `every` so many steps, after `warm_up` steps that are not recorded.
    `changes` replaces values of `TRUTH`, and in 2D may name a "kernel" of `SHAPES`.
    """
    model = TRUTH | changes
    random = np.random.default_rng(seed)
    side = (count / DENSITY) ** (1 / dim)
    box = side + 2 * model["R_l"] if edges == "open" else side
    positions = random.random((round(DENSITY * box**dim), dim)) * box
    ids = np.arange(len(positions))
    recorded = []
    for step in range(-warm_up, frames * every):
        if step >= 0 and step % every == 0:
            recorded.append(np.column_stack([ids, np.full(len(ids), step * DT), positions]))
        g = _mobilities(positions, model, period=None if edges == "walls" else box)
        positions = positions + np.sqrt(2 * model["D0"] * g * DT)[:, None] * _unit_moves(lengths, len(ids), dim, random)
        # The second remainder is for a tiny negative number, whose first one rounds to the side of the box.
        positions = _reflect(positions, box) if edges == "walls" else positions % box % box
    rows = np.concatenate(recorded)
    is_in_view = (rows[:, 2:] <= side).all(axis=1)
    domain = {"box": [side] * dim} if edges == "periodic" else {"region": (0, side) * dim, "walls": edges == "walls"}
    return rows[is_in_view], domain


def _mobilities(positions, model, period):
    tree = cKDTree(positions, boxsize=period)

    def density_within(radius):
        volume = np.pi * radius * radius if positions.shape[1] == 2 else 2 * radius
        if "kernel" not in model:
            return tree.query_ball_point(positions, radius, return_length=True) / volume
        shape, mean = SHAPES[model["kernel"]]
        pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        return np.bincount(pairs["i"], shape(pairs["v"] / radius), len(positions)) / (mean * volume)

    u = model["a"] - model["b"] * density_within(model["R_s"]) + model["c"] * density_within(model["R_l"])
    return (1 + np.tanh(2 * u - 1)) / 2


def _unit_moves(lengths, count, dim, random):
    """Returns random moves with a variance of 1 along each axis."""
    moves = random.normal(size=(count, dim))
    if lengths == "exponential":
        moves *= random.exponential(np.sqrt(dim / 2), (count, 1)) / np.linalg.norm(moves, axis=1, keepdims=True)
    elif lengths == "resting and wild":
        # Only 40% of the animals move, and their moves follow Student's t with 4 degrees of freedom.
        is_moving = random.random((count, 1)) < 0.4
        moves *= is_moving * np.sqrt(2 / 0.4 / random.chisquare(4, (count, 1)))
    return moves


def _reflect(positions, side):
    return side - np.abs(side - np.abs(positions))
