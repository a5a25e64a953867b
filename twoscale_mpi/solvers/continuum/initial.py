"""The initial density: uniform, a pulse, a stored density, or a histogram of particles, with optional noise.

Each cell gets the same value on any number of ranks.
"""

import math
from typing import Any

import numpy as np

from twoscale_mpi.case.schema import Case
from twoscale_mpi.domain.polygon import PolygonRegion
from twoscale_mpi.domain.raster import raster_of
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.noise import FIELD_NOISE, normal_pairs
from twoscale_mpi.solvers.continuum.field import Field
from twoscale_mpi.state.kinds import DENSITY, kind_of
from twoscale_mpi.state.source import Source

_CHUNK_SIZE = 2**18  # Taking this many cells or particles at a time keeps the temporary arrays small.


def read_own_rows(field: Field, source: Source, column: str, out: Floats) -> None:
    """Reads this rank's rows of a stored column into an array like the field's. This is collective."""
    rows = field.without_margin(out)
    with field.slab.team.together():
        if len(source.shapes[column]) == 1:
            rows[0] = source.read(column, 0, rows.shape[1])
        elif len(rows):
            rows[...] = source.read(column, field.slab.start, field.slab.start + len(rows))


def fill_initial_density(field: Field, case: Case, source: Source | None) -> None:
    """Fills the own rows of `field.rho` from the source, or else as the case describes. This is collective."""
    slab = field.slab
    rho = field.without_margin(field.rho)
    if source is None:
        if case.initial.kind == "pulse":
            _fill_pulse(rho, slab.start, case)
        else:
            rho[...] = case.mean_density
    elif kind_of(source.shapes) is DENSITY:
        read_own_rows(field, source, "density", field.rho)
    else:
        with slab.team.together():
            _deposit_particles(rho, slab.start, case, source)
    if field.arena:
        field.arena.fill_outside(field.rho[slab.own], 0.0)
        if source is None:  # The cells do not follow a wall exactly, and the population must not depend on that.
            cell_volume = math.prod(case.domain.box) / math.prod(case.grid)
            field.rho *= case.population / cell_volume / field.total(field.rho)
    if case.initial.noise:
        add_noise(field, case.initial.noise, case.seed or 0, draw=0)


def add_noise(field: Field, noise: float, seed: int, draw: int) -> None:
    """Multiplies each cell by 1 + noise N(0, 1), and then rescales the density to keep its mass. This is collective.

    `draw` numbers the times at which a run adds noise, so that each has its own random numbers.
    """
    slab = field.slab
    mass = field.total(field.rho)
    piece_masses = field.arena.sums(field.rho[slab.own]) if field.arena else np.empty(0)
    cells = field.own_cells(field.rho)
    first_cell = slab.start * slab.shape[1]
    for start in range(0, len(cells), _CHUNK_SIZE):
        chunk = cells[start : start + _CHUNK_SIZE]
        global_indices = first_cell + np.arange(start, start + len(chunk))
        normals = normal_pairs(seed, FIELD_NOISE, global_indices, draw)[0]
        chunk *= 1 + noise * normals
    if slab.team.min(cells.min()) < 0:
        raise InputError(
            f"initial.noise = {noise:g} makes the density negative in some cells. "
            "Lower it: a value of 0.11 or less is always safe."
        )
    if field.arena:
        field.arena.rescale(field.rho[slab.own], piece_masses)
    else:
        cells *= mass / field.total(field.rho)


def _fill_pulse(rho: Floats, first_row: int, case: Case) -> None:
    """Spreads the whole mass evenly over a centred interval or disc. Each cell gets its exact share."""
    radius = (case.initial.width or 0.0) / 2
    mass = case.mean_density * math.prod(case.grid)
    # The cells' edges are measured from the centre of the box, in units of the radius.
    edges = [
        (np.arange(cells + 1) - cells / 2) * (side / cells) / radius
        for cells, side in zip(case.grid, case.domain.box, strict=True)
    ]
    if case.domain.dim == 1:
        lengths = np.diff(np.clip(edges[0], -1, 1))
        rho[0] = lengths / 2 * mass
        return
    x, y = edges
    nearest_y = np.maximum(np.maximum(y[:-1], -y[1:]), 0.0)
    for i, row in enumerate(rho, first_row):
        areas = np.diff(_disc_area_in_rectangle(x[i + 1], y) - _disc_area_in_rectangle(x[i], y))
        # Round-off in those differences must not give any density to a cell outside the disc.
        nearest_x = max(x[i], -x[i + 1], 0.0)
        overlaps_disc = nearest_x**2 + nearest_y**2 < 1
        row[:] = np.where(overlaps_disc & (areas > 0), areas / math.pi * mass, 0.0)


def _disc_area_in_rectangle(x: float, y: Floats) -> Floats:
    """Returns the signed area of the unit disc that lies in the rectangle from its centre to the corner (x, y)."""
    width = min(abs(x), 1.0)
    height = np.minimum(np.abs(y), 1.0)
    # The region is bounded by the rectangle's top up to here, and by the circle beyond.
    arc_start = np.minimum(width, np.sqrt(1 - height**2))
    area = arc_start * height + _area_under_circle(width) - _area_under_circle(arc_start)
    return np.sign(x) * np.sign(y) * area


def _area_under_circle(x: Any) -> Any:
    """Returns the integral of sqrt(1 - t^2) from 0 to x."""
    return (x * np.sqrt(1 - x * x) + np.arcsin(x)) / 2


def _deposit_particles(rho: Floats, first_row: int, case: Case, source: Source) -> None:
    """Sets each cell, which must start at 0, to the number of particles in it divided by its volume."""
    domain = case.domain.geometry
    grid = np.array(case.grid)
    cells_per_length = grid / np.array(domain.sides)
    particle_count = source.shapes["positions"][0]
    for start in range(0, particle_count, _CHUNK_SIZE):
        positions = source.read("positions", start, min(start + _CHUNK_SIZE, particle_count))
        in_cells = (positions - domain.origin) * cells_per_length
        indices = np.clip(in_cells.astype(np.int64), 0, grid - 1)
        if isinstance(domain, PolygonRegion) and not domain.fills_bounding_box:
            indices = raster_of(domain, case.grid).nearest_inside(indices)
        rows = indices[:, 0] - first_row if domain.dim == 2 else np.zeros(len(indices), np.int64)
        is_own = (rows >= 0) & (rows < len(rho))
        np.add.at(rho, (rows[is_own], indices[is_own, -1]), 1.0)
    rho *= math.prod(case.grid) / math.prod(domain.sides)
