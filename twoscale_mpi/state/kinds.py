"""The two kinds of state, particles and a density, and what follows from the kind alone.

A state is a few named arrays, its *columns*, that share their first axis. A *row* is one particle, or the cells at one
x. A *chunk* is a range of rows that is small enough to read at once.

Where a higher layer treats the two kinds differently, it keeps a table keyed by `PARTICLES` and `DENSITY`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics.arrays import Floats

# Each chunk of a column comes as the index of its first row, and its rows.
Chunks = Iterable[tuple[int, NDArray[Any]]]
Shape = tuple[int, ...]

COUNT_COLUMNS = ("n_short", "n_long")
# These columns hold the densities within R_s and R_l. Only particles with a smooth kernel store them.
DENSITY_COLUMNS = ("rho_s", "rho_l")
# In an arena whose origin is not 0, this column holds the positions from that origin, as the solvers have them.
LOCAL_POSITIONS = "local_positions"

# Chunks of particles are sized as if every column had this many values in a row. No column has more.
_NOMINAL_VALUES_PER_PARTICLE = 4


class Kind(ABC):
    """A kind of state. The only two instances are `PARTICLES` and `DENSITY`.

    Attributes:
        solver: The value of a case's `solver` that evolves it.
        column: The name of the column that says where the organisms are.
        values: The names of the columns with one number for each particle or cell.
        is_discrete: Whether it consists of whole organisms, and so has sampling noise.
        size_keys: The keys of a case that set its size, as a phrase for messages.
        unused_keys: The keys of a case that have no effect on it. One that ends in a dot stands for a whole table.
    """

    solver: str
    column: str
    values: tuple[str, ...]
    is_discrete: bool
    size_keys: str
    unused_keys: tuple[str, ...]

    @abstractmethod
    def describe(self, shape: Shape) -> str:
        """Returns a phrase such as "10,000 particles", given the shape of `column`."""

    @abstractmethod
    def grid(self, shape: Shape) -> Shape | None:
        """Returns the number of cells along each axis, given the shape of `column`. Particles give None."""

    @abstractmethod
    def chunk_shape(self, shape: Shape) -> Shape:
        """Returns the shape by which to size the chunks of any column, so that all are cut at the same rows."""

    @abstractmethod
    def points(self, chunks: Chunks, shape: Shape, box: tuple[float, ...]) -> Iterator[tuple[Floats, Floats]]:
        """Yields, for each chunk of `column`, the positions of its particles or cell centres, and their masses."""

    def __reduce__(self) -> str:
        """Pickles a kind as the name of its global, so that `is` still identifies it on another rank."""
        return "PARTICLES" if self is PARTICLES else "DENSITY"


class _Particles(Kind):
    solver = "particles"
    column = "positions"
    values = ("n_short", "n_long", "mobility")
    is_discrete = True
    size_keys = "domain.L, density or N"
    unused_keys = ("continuum.", "initial.noise")

    def describe(self, shape: Shape) -> str:
        return f"{shape[0]:,} particles"

    def grid(self, shape: Shape) -> None:
        return None

    def chunk_shape(self, shape: Shape) -> Shape:
        return shape[0], _NOMINAL_VALUES_PER_PARTICLE

    def points(self, chunks: Chunks, shape: Shape, box: tuple[float, ...]) -> Iterator[tuple[Floats, Floats]]:
        for _, positions in chunks:
            yield positions, np.ones(len(positions))


class _Density(Kind):
    solver = "continuum"
    column = "density"
    values = ("density", "mobility")
    is_discrete = False
    size_keys = "continuum.cells or domain.L"
    unused_keys = ("time.dt", "model.count_self", "particles.")

    def describe(self, shape: Shape) -> str:
        if not shape:  # The grid has not been chosen yet.
            return "a density"
        return f"a density on {' x '.join(map(str, shape))} cells"

    def grid(self, shape: Shape) -> Shape:
        return shape

    def chunk_shape(self, shape: Shape) -> Shape:
        return shape

    def points(self, chunks: Chunks, shape: Shape, box: tuple[float, ...]) -> Iterator[tuple[Floats, Floats]]:
        spacing = np.divide(box, shape)
        cell_volume = spacing.prod()
        for first_row, density in chunks:
            centres_in_cells = np.indices(density.shape).reshape(density.ndim, -1).T + 0.5
            centres_in_cells[:, 0] += first_row
            yield centres_in_cells * spacing, density.ravel() * cell_volume


PARTICLES = _Particles()
DENSITY = _Density()
BY_SOLVER = {kind.solver: kind for kind in (PARTICLES, DENSITY)}


def kind_of(columns: Mapping[str, object]) -> Kind:
    """Returns the kind of the state that has columns of these names."""
    return PARTICLES if PARTICLES.column in columns else DENSITY
