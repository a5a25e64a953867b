"""Tracks of animals whose mobility has other causes than their neighbours. They share no code with the project.

All of them are in an arena of 12 by 10 with reflecting walls.
"""

import numpy as np
from scipy.spatial import cKDTree

TRUTH = {"D0": 0.4, "a": 0.8, "b": 0.45, "c": 0.36, "R_s": 1.3, "R_l": 2.9}
DT = 0.02
ARENA = np.array([12.0, 10.0])
DOMAIN = {"region": (0, 12, 0, 10), "walls": True}
NULL_KINDS = ("speeds", "homes", "wall", "patch", "growth", "slowdown")


def walk(random, count, frames, mobility, arena=ARENA, pull=0.0, warm_up=50, diameter=0.0):
    """Returns rows of id, time and position. `mobility(positions, phase)` multiplies D0, as the phase goes 0 to 1.

    `pull` draws each animal back to its start. With a `diameter`, a move that would make two bodies overlap is refused.
    """
    homes = _apart(random, count, arena, diameter)
    positions = homes
    recorded = []
    for frame in range(-warm_up, frames):
        if frame >= 0:
            recorded.append(np.column_stack([np.arange(count), np.full(count, frame * DT), positions]))
        deviations = np.sqrt(2 * TRUTH["D0"] * DT * mobility(positions, max(frame, 0) / frames) * np.ones(count))
        moved = positions + deviations[:, None] * random.normal(size=(count, 2)) + pull * (homes - positions)
        moved = arena - np.abs(arena - np.abs(moved))
        while diameter and len(overlaps := cKDTree(moved).query_pairs(diameter, output_type="ndarray")):
            moved[overlaps.ravel()] = positions[overlaps.ravel()]
        positions = moved
    return np.concatenate(recorded)


def _apart(random, count, arena, diameter):
    positions = random.random((count, 2)) * arena
    while diameter and len(overlaps := cKDTree(positions).query_pairs(diameter, output_type="ndarray")):
        positions[overlaps[:, 0]] = random.random((len(overlaps), 2)) * arena
    return positions


def null_tracks(kind, seed, count, frames):
    """Returns tracks in which no animal's mobility depends on another."""
    random = np.random.default_rng([seed, NULL_KINDS.index(kind), count])
    speeds = random.lognormal(-0.32, 0.8, count)

    def near_wall(positions, _):
        return 0.1 + 0.9 * np.minimum(np.minimum(positions, ARENA - positions).min(axis=1) / 2.5, 1)

    def in_patch(positions, _):
        return np.where(np.linalg.norm(positions - [5, 5], axis=1) < 2.5, 0.15, 1.0)

    mobility = {
        "speeds": lambda *_: speeds,
        "homes": lambda *_: speeds,
        "wall": near_wall,
        "patch": in_patch,
        "growth": lambda _, phase: 0.2**phase,
        "slowdown": lambda _, phase: 0.1**phase,
    }[kind]
    rows = walk(random, count, frames, mobility, pull=0.02 if kind == "homes" else 0.0, warm_up=200)
    if kind == "growth":  # Two thirds of the animals arrive during the record.
        arrivals = random.uniform(-0.5, 1, count) * frames * DT
        rows = rows[rows[:, 1] >= arrivals[rows[:, 0].astype(int)]]
    return rows


def g_of(positions, model, weight=None):
    """Returns the model's mobility. `weight(r / R_s)` makes the short scale smooth."""
    tree = cKDTree(positions)

    def density(radius):
        return tree.query_ball_point(positions, radius, return_length=True) / (np.pi * radius**2)

    if weight is None:
        short_density = density(model["R_s"])
    else:
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        short_density = weight(distances / model["R_s"]).sum(axis=1) / (np.pi * model["R_s"] ** 2)
    u = model["a"] - model["b"] * short_density + model["c"] * density(model["R_l"])
    return (1 + np.tanh(2 * u - 1)) / 2


def confounded_tracks(seed, count=400, frames=200, arena=ARENA):
    """Returns tracks with a true interaction, individual speeds, a slope in space and a daily cycle.

    It also returns the true parameters, in which D0 is the mean over the steps.
    """
    random = np.random.default_rng(seed)
    speeds = random.lognormal(-0.125, 0.5, count)
    mean_factors = []

    def mobility(positions, phase):
        factors = speeds * np.exp(1.5 * (positions[:, 0] / arena[0] - 0.5) + 0.7 * np.sin(6 * np.pi * phase))
        mean_factors.append(factors.mean())
        return factors * g_of(positions, TRUTH)

    rows = walk(random, count, frames, mobility, arena)
    return rows, TRUTH | {"D0": TRUTH["D0"] * np.mean(mean_factors[-frames:])}


def shifted(table, seed):
    """Returns a data frame of id, frame, t, x and y, with each animal shifted in time by its own offset."""
    random = np.random.default_rng(seed)
    frame_times = table.groupby("frame")["t"].median()
    ids, animals = np.unique(table["id"], return_inverse=True)
    positions_in_time = np.searchsorted(frame_times.index, table["frame"])
    offsets = random.integers(len(frame_times), size=len(ids))[animals]
    has_wrapped, new_positions = np.divmod(positions_in_time + offsets, len(frame_times))
    # The wrapped part gets another id, because no step joins the end of a track to its start.
    return table.assign(id=2 * animals + has_wrapped, t=frame_times.to_numpy()[new_positions])[["id", "t", "x", "y"]]
