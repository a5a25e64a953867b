"""Computes the Fourier transform F(k) of a frame's density, and its means over shells of |k|.

For particles F(k) is the sum of exp(-i k.r) over them, and for a density it is the integral of rho exp(-i k.r). So F(0)
is the population N. `modes` explains the half axis and the full axis. The ranks first transform their rows of the mesh
along the half axis. Each then takes some of those mode numbers, and transforms along the full axis.

In a region, the region's own shape would add a pattern to F. With W(k) the mean of exp(-i k.r) over the region,
uniformly random points have a mean F of N W, and a variance of N (1 - |W|^2). So |F| is replaced by

    |F - N W| / sqrt(1 - |W|^2),

which is as flat for random points as |F| is in a periodic box. A density in an arena is instead given its mean outside
the walls, so that a uniform one has no power.

An embedded frame is one in a periodic box. A survey is given such a box by `analysis.embedding`, and its region is then
the box's `window`.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.embedding import INSIDE
from twoscale_mpi.analysis.grids import check_memory, distributed_transpose, transform_rows
from twoscale_mpi.analysis.points import BYTES_PER_PARTICLE, SlabPoints
from twoscale_mpi.analysis.spectra.modes import Modes
from twoscale_mpi.analysis.spectra.particle_mesh import assign_to_mesh, spline_transform
from twoscale_mpi.analysis.spectra.shells import Shells, weighted_wavenumbers
from twoscale_mpi.domain.region import Region
from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.state.distributed import DistributedFrame

_BYTES_PER_CELL = 16  # This allows for the mesh and its transform.


def measure_shells(modes: Modes, embedded: DistributedFrame, points: Iterable[SlabPoints] | None = None) -> Shells:
    """Returns the means over each shell. This is collective.

    `points` may give the frame's particles already sorted, in one batch or in several. The frame is then not read.
    """
    team = embedded.team
    check_memory(_BYTES_PER_CELL * math.prod(modes.mesh_shape) + BYTES_PER_PARTICLE * embedded.particle_count, team)
    half_transformed = _transform_half_axis(modes, embedded, points)
    start, stop = team.block(modes.half_axis_length)

    population = 0.0
    sums = np.zeros((3, modes.last_shell + 1))
    for half_numbers in modes.half_axis_blocks(start, stop):
        block = half_transformed[half_numbers[0] - start : half_numbers[-1] + 1 - start]
        moduli = _moduli(modes, embedded, half_numbers, block)
        if half_numbers[0] == 0:
            population = moduli[0, moduli.shape[1] // 2]  # The mode k = 0 is in the middle of the full axis.
        summands = (moduli, moduli**2, moduli**2 * modes.wavenumbers(half_numbers))
        sums += [modes.sum_by_shell(half_numbers, values) for values in summands]
        del summands  # This frees their memory for the next block.

    population = float(team.sum(population))
    if INSIDE in embedded.shapes:  # F(0) is that of the filled box.
        population *= _total(embedded, INSIDE) / math.prod(modes.mesh_shape)
    amplitude, mean_square, mean_square_times_k = team.sum(sums) / np.maximum(modes.counts, 1)
    # An empty frame has no power, and must not be divided by 0.
    squared_population = (population or 1.0) ** 2
    power = mean_square / squared_population
    k_weighted = weighted_wavenumbers(mean_square_times_k / squared_population, power, modes.shell_width)
    return Shells(modes.shell_width, modes.counts, power, amplitude, k_weighted, embedded.has_particles)


def _transform_half_axis(modes: Modes, embedded: DistributedFrame, points: Iterable[SlabPoints] | None) -> NDArray[Any]:
    """Returns this rank's `Team.block` of the half axis, indexed [mode number, x]. In 1D the second index is only 0."""
    team = embedded.team
    nx = modes.mesh_shape[0]
    row_edges = team.block_edges(nx).tolist() if embedded.has_particles else embedded.row_edges
    start_row, stop_row = row_edges[team.rank : team.rank + 2]
    chunks: Iterable[Floats]
    if embedded.has_particles:
        chunks = [assign_to_mesh(points or [SlabPoints(embedded)], modes.mesh_shape, start_row, stop_row)]
    elif INSIDE in embedded.shapes:
        chunks = _filled_with_mean(embedded)
    else:
        chunks = (density for _, density in embedded.chunks("density"))

    if embedded.domain.dim == 2:
        with team.together():
            own_columns = transform_rows(chunks, stop_row - start_row, modes.half_axis_length)
        del chunks  # This frees the mesh before the transpose needs its memory.
        return distributed_transpose(team, own_columns, row_edges)

    # A line is small enough for every rank to transform all of it.
    with team.together():
        line = np.concatenate([np.zeros(start_row), *(chunk.ravel() for chunk in chunks), np.zeros(nx - stop_row)])
    del chunks
    start, stop = team.block(modes.half_axis_length)
    return np.fft.rfft(team.sum(line))[start:stop, None]


def _total(embedded: DistributedFrame, column: str) -> float:
    with embedded.team.together():
        own_total = sum((float(rows.sum()) for _, rows in embedded.chunks(column)), 0.0)
    return float(embedded.team.sum(own_total))


def _filled_with_mean(embedded: DistributedFrame) -> Iterator[Floats]:
    """Returns this rank's chunks of an arena's density, with its mean outside the walls. This is collective."""
    mean = _total(embedded, "density") / _total(embedded, INSIDE)
    pairs = zip(embedded.chunks("density"), embedded.chunks(INSIDE), strict=True)
    return (np.where(inside, density, mean) for (_, density), (_, inside) in pairs)


def _moduli(modes: Modes, embedded: DistributedFrame, half_numbers: Ids, half_transformed: NDArray[Any]) -> Floats:
    """Finishes the transform of a block of modes, and returns |F| for each."""
    domain = embedded.domain
    transform = np.fft.fft(half_transformed)[:, modes.full_numbers]
    if not embedded.has_particles:
        cell_volume = domain.volume / math.prod(modes.mesh_shape)
        return np.abs(transform) * cell_volume
    transform = transform / np.outer(
        spline_transform(half_numbers / modes.mesh_shape[-1]),
        spline_transform(modes.full_numbers / modes.mesh_shape[0]),
    )
    if not domain.has_edge:
        return np.abs(transform)

    k = modes.wavevectors(half_numbers)
    is_nonzero = k.any(axis=-1)
    # W is left as 0 at k = 0, so that F(0) is still the population.
    window_transform = np.zeros_like(transform)
    window_transform[is_nonzero] = cast(Region, domain.window).fourier_transform(k[is_nonzero])
    return np.abs(transform - embedded.particle_count * window_transform) / np.sqrt(1 - np.abs(window_transform) ** 2)
