"""An aggregation multigrid V-cycle for the screened Poisson equation in an arena. It stands in for `multigrid`.

A coarser grid cannot represent a thin wall, so each level here is a graph. Its *nodes* are groups of cells, and an edge
joins two nodes that share open faces. A level cuts the grid into blocks, and each group of finer nodes that is
connected within one block becomes a node. A block that a wall divides thus has a node on each side.

A node takes the sum of its children's residuals, and gives its correction to all of them. An edge's weight is its
number of faces over the distance between the blocks, as it would be on a coarse grid. The smoother and the saturation
of the screening are those of `multigrid`.

A node's *key* is the number of its first cell in the whole grid. A rank owns the nodes whose block on the next level
starts in its slab. Every sum is in the order of the keys, so the results have the same bits on any number of ranks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from twoscale_mpi.numerics.arrays import Floats, Ids, Indices, Singles, expand_ranges
from twoscale_mpi.numerics.jit import helper, kernel, pinned
from twoscale_mpi.parallel.lookup import Lookup
from twoscale_mpi.parallel.routing import Route
from twoscale_mpi.parallel.rows import RowSlab
from twoscale_mpi.solvers.continuum.implicit.multigrid import SATURATION
from twoscale_mpi.solvers.continuum.stencil import OPEN_ABOVE, OPEN_AFTER, OPEN_BEFORE, OPEN_BELOW, Rates
from twoscale_mpi.solvers.continuum.walls import Arena

# These are Chebyshev's roots for two sweeps, over the eigenvalues from 1/2 to 2 times a node's diagonal.
_ROOTS = (1.25 - 0.75 * math.sqrt(0.5), 1.25 + 0.75 * math.sqrt(0.5))
_NEIGHBOUR_OFFSETS = {OPEN_BELOW: (-1, 0), OPEN_ABOVE: (1, 0), OPEN_BEFORE: (0, -1), OPEN_AFTER: (0, 1)}

Block = tuple[int, int]  # These are its sides, in cells.


class _Graph(NamedTuple):
    """Some nodes, and the edges that start at them. Both ends of an edge are keys."""

    keys: Ids
    starts: Ids
    ends: Ids
    face_counts: Ids


class _Operator(NamedTuple):
    """The equations of a rank's nodes. `z` and the neighbours' indices also cover the nodes of other ranks."""

    edge_starts: Indices
    neighbours: Indices
    weights: Singles
    diagonal: Singles
    screening: Floats
    source: Floats
    z: Floats
    first_own: int
    parents: Indices
    scratch: Floats


class _Level:
    """One graph of the hierarchy, with the restriction to the next. Making it is collective.

    Attributes:
        coarse_graph: The parents of this rank's nodes, which the next level takes over.
        coarse_values: A value for each of those parents.
    """

    def __init__(self, slab: RowSlab, rates: Rates, given: _Graph, block: Block) -> None:
        """Takes the nodes that this rank has made from the finer level, and moves them to their owners."""
        self._slab = slab
        self.next_block = _next_block(slab.shape, rates, block)
        team = slab.team
        keys = np.sort(Route(team, self._owners(given.keys, self.next_block)).send(given.keys))
        edge_route = Route(team, self._owners(given.starts, self.next_block))
        starts, ends, face_counts = (edge_route.send(column) for column in given[1:])
        self.from_finer = Lookup(team, given.keys, keys, self._owners(keys, block))
        self.to_finer = Lookup(team, keys, given.keys, self._owners(given.keys, self.next_block))
        known_keys = np.union1d(keys, ends)
        self._ghosts = Lookup(team, keys, known_keys, self._owners(known_keys, self.next_block))

        row_length = slab.shape[1]
        is_across = starts // row_length // block[0] != ends // row_length // block[0]
        weights = face_counts * np.where(is_across, rates[0] / block[0], rates[1] / block[1])
        nodes = np.searchsorted(keys, starts)
        neighbours = np.searchsorted(known_keys, ends)
        first_own = int(np.searchsorted(known_keys, keys[0])) if len(keys) else 0

        is_inner = self._block_numbers(starts) == self._block_numbers(ends)
        parent_keys = keys[_first_of_component(len(keys), nodes[is_inner], neighbours[is_inner] - first_own)]
        known_parent_keys = np.empty_like(known_keys)
        self._ghosts.fetch(parent_keys, known_parent_keys)
        coarse_keys, parents = np.unique(parent_keys, return_inverse=True)
        coarse_edges = (parent_keys[nodes[~is_inner]], known_parent_keys[neighbours[~is_inner]], face_counts[~is_inner])
        self.coarse_graph = _Graph(coarse_keys, *_merged_edges(*coarse_edges))
        self.coarse_values = np.zeros(len(coarse_keys))

        self.operator = _Operator(
            edge_starts=np.searchsorted(nodes, np.arange(len(keys) + 1)).astype(np.uint32),
            neighbours=neighbours.astype(np.uint32),
            weights=weights.astype(np.float32),
            diagonal=np.bincount(nodes, weights, len(keys)).astype(np.float32),
            screening=np.zeros(len(keys)),
            source=np.zeros(len(keys)),
            z=np.zeros(len(known_keys)),
            first_own=first_own,
            parents=parents.astype(np.uint32),
            scratch=np.zeros(len(keys)),
        )
        self.own_z = self.operator.z[first_own : first_own + len(keys)]

    def _owners(self, keys: Ids, block: Block) -> Ids:
        return self._slab.slabs.owners(keys // self._slab.shape[1] // block[0] * block[0])

    def _block_numbers(self, keys: Ids) -> Ids:
        rows, cells = np.divmod(keys, self._slab.shape[1])
        return rows // self.next_block[0] * self._slab.shape[1] + cells // self.next_block[1]

    def _update_ghosts(self) -> None:
        self._ghosts.fetch(self.own_z, self.operator.z, skips_own=True)

    def smooth_and_restrict(self) -> None:
        """Smooths from z = 0, and leaves the parents' residuals in `coarse_values`."""
        _first_sweep(self.operator, _ROOTS[0])
        self._update_ghosts()
        _sweep(self.operator, _ROOTS[1])
        self._update_ghosts()
        _restrict_residual(self.operator, self.coarse_values)

    def correct_and_smooth(self) -> None:
        """Adds the parents' corrections from `coarse_values`, and smooths again."""
        _add_correction(self.operator, self.coarse_values)
        for root in reversed(_ROOTS):
            self._update_ghosts()
            _sweep(self.operator, root)


class AggregationMultigrid:
    """Fill `screening` and `source`, call `cycle`, which is collective, and read `z`, which is 0 outside the arena."""

    def __init__(self, slab: RowSlab, rates: Rates, arena: Arena) -> None:
        self.screening, self.source, self.z = np.zeros((3, slab.stop - slab.start, slab.shape[1]), np.float32)
        graph = _graph_of_cells(slab, arena)
        self._cells = (graph.keys - slab.start * slab.shape[1]).astype(np.uint32)
        self._cell_values = np.zeros(len(self._cells))
        self._levels: list[_Level] = []
        block = (1, 1)
        while True:
            level = _Level(slab, rates, graph, block)
            self._levels.append(level)
            graph = level.coarse_graph
            del level.coarse_graph
            if level.next_block == block:
                break
            block = level.next_block

    def cycle(self, is_screening_new: bool) -> None:
        """Runs one V-cycle from z = 0."""
        if is_screening_new:
            values = self._gather(self.screening)
            for level in self._levels:
                level.from_finer.fetch(values, level.operator.screening)
                values = level.coarse_values
                _restrict_screening(level.operator, values)
        values = self._gather(self.source)
        for level in self._levels:
            level.from_finer.fetch(values, level.operator.source)
            level.smooth_and_restrict()
            values = level.coarse_values
        # The last level has no edges, so its smoother has solved it.
        for level, coarser in zip(self._levels[-2::-1], self._levels[::-1], strict=False):
            coarser.to_finer.fetch(coarser.own_z, level.coarse_values)
            level.correct_and_smooth()
        finest = self._levels[0]
        finest.to_finer.fetch(finest.own_z, self._cell_values)
        _scatter_cells(self._cells, self._cell_values, self.z.reshape(-1))

    def _gather(self, grid_values: Singles) -> Floats:
        _gather_cells(self._cells, grid_values.reshape(-1), self._cell_values)
        return self._cell_values


def _graph_of_cells(slab: RowSlab, arena: Arena) -> _Graph:
    row_count, row_length = slab.shape
    runs, cells = expand_ranges(arena.runs.starts, arena.runs.stops)
    rows = arena.runs.rows[runs]
    faces = arena.faces[slab.own][rows, cells]
    rows += slab.start
    keys = rows * row_length + cells
    starts, ends = [], []
    for face, (row_offset, cell_offset) in _NEIGHBOUR_OFFSETS.items():
        neighbour_keys = (rows + row_offset) % row_count * row_length + (cells + cell_offset) % row_length
        is_edge = (faces & face > 0) & (neighbour_keys != keys)
        starts.append(keys[is_edge])
        ends.append(neighbour_keys[is_edge])
    face_counts = np.ones(sum(map(len, starts)), np.int64)
    return _Graph(keys, *_merged_edges(np.concatenate(starts), np.concatenate(ends), face_counts))


def _merged_edges(starts: Ids, ends: Ids, face_counts: Ids) -> tuple[Ids, Ids, Ids]:
    """Returns the edges in the order of their keys, with those between the same two nodes made into one."""
    order = np.lexsort((ends, starts))
    starts, ends = starts[order], ends[order]
    firsts = np.flatnonzero(np.diff(starts, prepend=-1) | np.diff(ends, prepend=-1))
    return starts[firsts], ends[firsts], np.add.reduceat(face_counts[order], firsts)


def _first_of_component(node_count: int, nodes: Ids, neighbours: Ids) -> Ids:
    """Returns, for each node, the first of those to which these edges connect it."""
    links = coo_array((np.ones(len(nodes), bool), (nodes, neighbours)), shape=(node_count, node_count))
    _, labels = connected_components(links, directed=False)
    _, first_nodes = np.unique(labels, return_index=True)
    first_of_each: Ids = first_nodes[labels]
    return first_of_each


def _next_block(shape: tuple[int, int], rates: Rates, block: Block) -> Block:
    """Doubles each side along which the blocks are strongly coupled. A block of the whole grid stays as it is."""
    couplings = [rate / side**2 if side < cells else 0.0 for rate, side, cells in zip(rates, block, shape, strict=True)]
    across, along = (
        2 * side if 2 * coupling > max(couplings) else side for side, coupling in zip(block, couplings, strict=True)
    )
    return across, along


@pinned
@kernel
def _gather_cells(cells: Indices, grid_values: Singles, values: Floats) -> None:
    for n in range(len(cells)):
        values[n] = grid_values[cells[n]]


@pinned
@kernel
def _scatter_cells(cells: Indices, values: Floats, grid_values: Singles) -> None:
    for n in range(len(cells)):
        grid_values[cells[n]] = values[n]


@helper
def _residual(operator: _Operator, node: int, own_z: float) -> float:
    residual = operator.source[node] - operator.screening[node] * own_z
    for edge in range(operator.edge_starts[node], operator.edge_starts[node + 1]):
        residual += operator.weights[edge] * (operator.z[operator.neighbours[edge]] - own_z)
    return residual


@pinned
@kernel
def _first_sweep(operator: _Operator, root: float) -> None:
    own_z = operator.z[operator.first_own :]
    for node in range(len(operator.source)):
        own_z[node] = operator.source[node] / (operator.screening[node] + root * operator.diagonal[node])


@pinned
@kernel
def _sweep(operator: _Operator, root: float) -> None:
    own_z = operator.z[operator.first_own :]
    residuals = operator.scratch
    for node in range(len(residuals)):
        residuals[node] = _residual(operator, node, own_z[node])
    for node in range(len(residuals)):
        own_z[node] += residuals[node] / (operator.screening[node] + root * operator.diagonal[node])


@pinned
@kernel
def _restrict_residual(operator: _Operator, coarse_source: Floats) -> None:
    own_z = operator.z[operator.first_own :]
    coarse_source[:] = 0.0
    for node in range(len(operator.source)):
        coarse_source[operator.parents[node]] += _residual(operator, node, own_z[node])


@pinned
@kernel
def _restrict_screening(operator: _Operator, coarse_screening: Floats) -> None:
    coarse_screening[:] = 0.0
    for node in range(len(operator.source)):
        screening = operator.screening[node]
        limit = SATURATION * operator.diagonal[node]
        # A node without edges is a whole piece, and has nothing to saturate at.
        coarse_screening[operator.parents[node]] += limit * screening / (limit + screening) if limit else screening


@pinned
@kernel
def _add_correction(operator: _Operator, coarse_z: Floats) -> None:
    own_z = operator.z[operator.first_own :]
    for node in range(len(operator.source)):
        own_z[node] += coarse_z[operator.parents[node]]
