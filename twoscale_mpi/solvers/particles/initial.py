"""The particles' initial positions: uniform, in a pulse, read from a stored state, or drawn from a stored density.

The random numbers depend only on the seed and a particle's id, so any number of ranks gives the same positions. In this
file, positions have the shape (dim, number of particles), and are measured from the domain's origin.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.domain.region import Region
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.noise import PLACEMENT, SAMPLING, uniform_pairs
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solvers.particles.particle_arrays import ParticleArrays
from twoscale_mpi.state.kinds import DENSITY, LOCAL_POSITIONS, kind_of
from twoscale_mpi.state.source import Source

_CHUNK_SIZE = 2**20  # Handling this many particles or cells at a time bounds the temporary arrays.


def initial_particles(case: Case, team: Team, source: Source | None) -> ParticleArrays:
    """Returns the particles in this rank's block of ids, wherever in the box they are. All ranks must call it."""
    block_start, block_stop = team.block(int(case.population))
    particles = ParticleArrays()
    particles.reserve(block_stop - block_start)
    domain = case.domain.geometry.moved_to(np.zeros(case.domain.dim))
    sampler = None
    if source is not None and kind_of(source.shapes) is DENSITY:
        sampler = _DensitySampler(case, team, source)
    with team.together():
        for start in range(block_start, block_stop, _CHUNK_SIZE):
            stop = min(start + _CHUNK_SIZE, block_stop)
            ids = np.arange(start, stop)
            columns: dict[str, NDArray[Any]] = {"ids": ids}
            if sampler is not None:
                positions = _draw_inside(domain, ids, sampler.draw)
            elif source is not None:
                positions = _read_positions(source, case.domain.geometry, start, stop)
                if "images" in source.shapes:
                    images = source.read("images", start, stop).T
                    columns.update(zip(("image_x", "image_y"), images, strict=False))
            elif case.initial.kind == "pulse":
                positions = _uniform_in_pulse(case, ids)
            else:
                positions = _draw_inside(domain, ids, functools.partial(_uniform_in_box, case))
            columns.update(zip(("x", "y"), _off_the_far_edges(domain, positions), strict=False))
            particles.append(columns)
    return particles


def _off_the_far_edges(domain: Domain, positions: Floats) -> Floats:
    """Moves in any coordinate that rounding has put on the far edge of a box, which counts as outside."""
    if _has_outline(domain):
        return positions  # On a slanted wall, the smallest move along an axis could cross it.
    return np.clip(positions, 0.0, np.nextafter(domain.sides, 0.0)[:, None])


def _has_outline(domain: Domain) -> bool:
    return isinstance(domain, Region) and not domain.fills_bounding_box


def _read_positions(source: Source, domain: Domain, start: int, stop: int) -> Floats:
    if LOCAL_POSITIONS in source.shapes:
        return source.read(LOCAL_POSITIONS, start, stop).T
    positions = source.read("positions", start, stop)
    if isinstance(domain, Region):
        positions = domain.moved_to(np.zeros(domain.dim)).nudged_inside(positions - domain.origin)
    return positions.T


def _draw_inside(domain: Domain, ids: Ids, draw: Callable[[Ids, int], Floats]) -> Floats:
    """Returns what `draw` gives for these ids. It is called again, with the next attempt, for any beyond a wall."""
    positions = draw(ids, 0)
    if not _has_outline(domain):
        return positions
    pending = np.flatnonzero(~domain.contains(positions.T))
    attempt = 1
    while len(pending):
        positions[:, pending] = draw(ids[pending], attempt)
        pending = pending[~domain.contains(positions[:, pending].T)]
        attempt += 1
    return positions


def _uniform_in_box(case: Case, ids: Ids, attempt: int) -> Floats:
    sides = np.array(case.domain.box)[:, None]
    return uniform_pairs(case.seed or 0, PLACEMENT, ids, attempt)[: len(sides)] * sides


def _uniform_in_pulse(case: Case, ids: Ids) -> Floats:
    """Returns positions in a centred disc or interval.

    It uses rejection sampling, since that needs no sine or cosine, whose last bit differs between machines.
    """
    centre = np.array(case.domain.box)[:, None] / 2
    radius = (case.initial.width or 0.0) / 2
    dim = len(centre)
    offsets = np.empty((dim, len(ids)))  # They are in units of the radius.
    pending = np.arange(len(ids))
    attempt = 0
    while len(pending):
        offsets[:, pending] = 2 * uniform_pairs(case.seed or 0, PLACEMENT, ids[pending], attempt)[:dim] - 1
        is_rejected = np.square(offsets[:, pending]).sum(axis=0) > 1
        pending = pending[is_rejected]
        attempt += 1
    return centre + radius * offsets


class _DensitySampler:
    """Draws independent positions from a stored density that is constant within each cell.

    It picks a row of cells from the marginal distribution in x, and then a cell within that row, both by inverse
    transform sampling. So no rank has to hold the whole density.
    """

    def __init__(self, case: Case, team: Team, source: Source) -> None:
        """Sums the mass of each row, collectively."""
        self._seed = case.seed or 0
        self._source = source
        shape = source.shapes["density"]
        self._cell_size = np.array(case.domain.box) / shape
        block_start, block_stop = team.block(shape[0])
        rows_per_chunk = max(_CHUNK_SIZE // math.prod(shape[1:]), 1)
        row_masses = np.zeros(shape[0])
        with team.together():
            for start in range(block_start, block_stop, rows_per_chunk):
                stop = min(start + rows_per_chunk, block_stop)
                rows = source.read("density", start, stop).reshape(stop - start, -1)
                # Unlike `sum`, a cumulative sum adds in a fixed order, so its bits are always the same.
                row_masses[start:stop] = np.cumsum(rows, axis=1)[:, -1]
        self._cumulative_row_mass = np.cumsum(team.sum(row_masses))

    def draw(self, ids: Ids, attempt: int) -> Floats:
        dim = len(self._cell_size)
        uniform_x, uniform_y = uniform_pairs(self._seed, SAMPLING, ids, attempt)
        cells = np.zeros((dim, len(ids)), np.int64)
        cells[0] = _inverse_transform(self._cumulative_row_mass, uniform_x)
        if dim == 2:
            # Grouping the particles by row lets each row be read once.
            order = np.argsort(cells[0], kind="stable")
            rows, group_starts = np.unique(cells[0, order], return_index=True)
            for row, group in zip(rows.tolist(), np.split(order, group_starts[1:]), strict=True):
                cumulative_mass = np.cumsum(self._source.read("density", row, row + 1)[0])
                cells[1, group] = _inverse_transform(cumulative_mass, uniform_y[group])
        offsets_in_cell = uniform_pairs(self._seed, PLACEMENT, ids, attempt)[:dim]
        return (cells + offsets_in_cell) * self._cell_size[:, None]


def _inverse_transform(cumulative_mass: Floats, uniform: Floats) -> NDArray[np.intp]:
    """Returns an index for each uniform number in [0, 1), with a probability in proportion to that index's mass."""
    return np.searchsorted(cumulative_mass, uniform * cumulative_mass[-1], side="right")
