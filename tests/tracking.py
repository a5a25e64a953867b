"""Tracks from a plain simulation that shares no code with the project, and has other parameters than the paper's."""

import numpy as np
from scipy.spatial import cKDTree

TRUTH = {"D0": 0.4, "a": 0.8, "b": 0.45, "c": 0.36, "R_s": 1.3, "R_l": 2.9}  # at a density of 5
DT = 0.02


def simulate(seed, count=2000, frames=120, edges="periodic", lengths="gaussian", every=1, warm_up=60, dim=2, **changes):
    """Rows of id, time and position; and how to tell `fit` of their space. An open view is a part of a larger box."""
    D0, a, b, c, R_s, R_l = (TRUTH | changes).values()
    random, side = np.random.default_rng(seed), (count / 5) ** (1 / dim)
    box = side + 2 * R_l * (edges == "open")
    places, rows = random.random((round(5 * box**dim), dim)) * box, []
    for step in range(-warm_up, frames * every):
        if step >= 0 and step % every == 0:
            rows.append(np.column_stack([np.arange(len(places)), np.full(len(places), step * DT), places]))
        tree = cKDTree(places, boxsize=None if edges == "walls" else box)
        short, long = (
            tree.query_ball_point(places, R, return_length=True) / (np.pi * R * R if dim == 2 else 2 * R)
            for R in (R_s, R_l)
        )
        g = (1 + np.tanh(2 * (a - b * short + c * long) - 1)) / 2
        moves = random.normal(size=places.shape)
        if lengths == "exponential":
            moves *= random.exponential(np.sqrt(dim / 2), (len(places), 1)) / np.linalg.norm(
                moves, axis=1, keepdims=True
            )
        elif lengths == "resting and wild":  # 60% of the steps are 0, and the rest have Student's tails
            moves *= (random.random((len(places), 1)) < 0.4) * np.sqrt(2 / 0.4 / random.chisquare(4, (len(places), 1)))
        places = places + np.sqrt(2 * D0 * g * DT)[:, None] * moves
        places = box - np.abs(box - np.abs(places)) if edges == "walls" else places % box % box
    rows = np.concatenate(rows)
    space = {"box": [side] * dim} if edges == "periodic" else {"region": (0, side) * dim, "walls": edges == "walls"}
    return rows[(rows[:, 2:] <= side).all(axis=1)], space
