"""Shares the neighborhoods out among the ranks, and brings each rank the cells of its own."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from ..linalg.distributed import Link, fetch
from ..mesh.box import without_faults
from ..mesh.geometry import midpoints, owned_cells
from ..mesh.numbering import node_coordinates, owned_ids
from ..mesh.periodic import period_lengths, periods_of, unwrapped
from ..problem.coefficients import cell_function, cell_values
from ..problem.fine_solver import cell_extents
from ..problem.problem import Problem
from ..support.errors import InputError
from ..support.parallel import Array, Indices, exchange, total
from .grid import CoarseGrid


def coarse_grids(problem: Problem) -> list[list[int]]:
    """The default coarse grid, and one twice as fine to try where that is not enough."""
    mean, widest = cell_extents(problem)
    most = np.maximum(0.5 / widest + 1e-6, 1).astype(int)
    across = 1 / mean / (16 if len(mean) < 3 else 8)
    shapes = [np.clip((k * across + 0.501).astype(int), np.minimum(2, most), most) for k in (1, 2)]
    wraps = period_lengths(problem.mesh) > 0
    shapes = [np.where(wraps, np.maximum(shape - shape % 2, 4), shape) for shape in shapes]
    return [shape.tolist() for shape in shapes[: 2 - np.array_equal(*shapes)]]


class Subdomain:
    """The blocks that this rank's neighborhoods reach, whatever the mesh's partition.

    Nodes are sorted by their coordinates and cells by their nodes. So a local problem is the
    same, bit for bit, on any number of ranks, and congruent patches have equal connectivity.

    Attributes:
        nodal: The problem, or for cell-centred elements a nodal one with its κ, for the χ_i.
        owner: The rank of every coarse node. Each rank has a run of consecutive nodes.
        own: This rank's coarse nodes.
        dofs: The global number, in the fine space, of each node of the subdomain.
        link: Moves values between fine vectors and these nodes.
        cells: Their nodes, block after block.
        robin: The Robin matrix at these nodes, if there is one.
        valence: How many cells of the whole mesh touch each node.
        first, last: Each node's span.
        labels: For each node and colour, the neighborhood that it is inside of, or -1.
    """

    def __init__(self, problem: Problem, grid: CoarseGrid, oversampling: float) -> None:
        self.problem, self.grid, self.oversampling = problem, grid, oversampling
        self._corners: dict[int, Indices] = {}
        if problem.cellwise:
            mesh = without_faults(problem.mesh)
            kappa = cell_function(mesh, cell_values(problem.kappa))
            problem = Problem(fem.functionspace(mesh, ("Lagrange", 1)), kappa)
        self.nodal, comm, V = problem, problem.comm, problem.V
        index_map = V.dofmap.index_map
        count = owned_cells(problem.mesh)
        cells = V.dofmap.list[:count]
        position = grid.position(midpoints(problem.mesh)[:count])
        blocks = grid.block(position)
        self._sizes = total(comm, np.bincount(blocks, minlength=grid.blocks).astype(float))
        self.owner = self._share_out()
        self.own = np.flatnonzero(self.owner == comm.rank)

        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        ghosted = Link(comm, problem.owned, numbers)
        valence = ghosted.push(np.bincount(cells.ravel(), minlength=len(numbers)).astype(float))
        seen = [np.broadcast_to(along[:, None], cells.shape) for along in position.T]
        if periods := periods_of(problem.mesh):
            if (grid.periodic & (2 + 2 * oversampling >= grid.shape)).any():
                raise InputError(
                    "a neighborhood would reach around a periodic axis: oversample less"
                )
            rows, x = problem.mesh.geometry.dofmaps[0][:count], problem.mesh.geometry.x
            for axis in np.flatnonzero(grid.periodic):
                beyond = x[:, axis] - periods.x[:, axis] > periods.lengths[axis] / 2
                seen[axis] = seen[axis] - grid.shape[axis] * beyond[rows]
        first = [-_highest(ghosted, cells, -along, len(numbers)) for along in seen]
        last = [_highest(ghosted, cells, along, len(numbers)) for along in seen]
        if comm.allreduce(int((np.subtract(last, first) > 1).sum())):
            raise InputError(
                f"coarse = {grid.shape.tolist()} is finer than the mesh in places: "
                "use fewer coarse cells"
            )

        sent, ranks = self._destinations(blocks)
        fields = [cell_values(f)[sent] for f in (problem.kappa, problem.capacity) if f is not None]
        cells, blocks, kappa, *capacity = exchange(
            comm, ranks, numbers[cells[sent]], blocks[sent], *fields
        )
        dofs, cells = _renumbered(cells)
        unsorted = Link(comm, problem.owned, dofs)
        x = [unsorted.pull(along) for along in node_coordinates(V)[: problem.owned].T]
        order = np.lexsort([unsorted.pull(owned_ids(V).astype(float)), *x])
        place = np.empty(len(order), dtype=np.int32)
        place[order] = np.arange(len(order))
        cells = place[cells]
        cell_order = np.lexsort([*np.ascontiguousarray(cells.T)[::-1], blocks])

        self.dofs, self.x = dofs[order], np.column_stack(x)[order]
        self.cells, self.kappa = cells[cell_order], kappa[cell_order]
        self.capacity = capacity[0][cell_order] if capacity else None
        self._starts = np.searchsorted(blocks[cell_order], np.arange(grid.blocks + 1))
        self.link = link = Link(comm, problem.owned, self.dofs)
        self.valence = link.pull(valence).astype(np.int32)
        self.first, self.last = (
            np.column_stack([link.pull(along) for along in span]).astype(np.int32)
            for span in (first, last)
        )
        self.labels = grid.labels(self.first, self.last)
        fixed = np.zeros(problem.owned)
        fixed[problem.boundary.fixed] = 1.0
        self.dirichlet = link.pull(fixed) > 0
        self.robin = fetch(problem.robin.mat, self.dofs, self.dofs) if problem.robin else None
        if self.robin is not None:
            self.robin.eliminate_zeros()

    @cached_property
    def midpoints(self) -> Array:
        corners, periods = (self.x.take(v, axis=0) for v in self.cells.T), self.grid.periods
        first = self.x[self.cells[:, 0]]
        middles = sum(unwrapped(x, first, periods) for x in corners) / self.cells.shape[1]
        return unwrapped(np.asarray(middles), (self.grid.lower + self.grid.upper) / 2, periods)

    @cached_property
    def cell_labels(self) -> Indices:
        """For each owned value of cell-centred elements and each colour, its neighborhood."""
        position = self.grid.position(node_coordinates(self.problem.V)[: self.problem.owned])
        return self.grid.labels(position, position)

    def cells_of(self, block: int) -> Indices:
        return np.arange(self._starts[block], self._starts[block + 1])

    def blocks(self) -> list[int]:
        """The non-empty blocks that our neighborhoods reach."""
        return np.flatnonzero(np.diff(self._starts)).tolist()

    def own_blocks(self) -> list[int]:
        """Each belongs to one rank: that of its first and its last corner, in turn, for balance."""
        rank = self.problem.comm.rank
        return [b for b in self.blocks() if self.owner[self.corners(b)[-(b % 2)]] == rank]

    def corners(self, block: int) -> Indices:
        if block not in self._corners:
            self._corners[block] = self.grid.nodes_around(block)
        return self._corners[block]

    def summed(self, values: Array) -> Array:
        """Add to our values at these nodes what other ranks have at the same nodes."""
        return values if self.problem.comm.size == 1 else self.link.pull(self.link.push(values))

    def _share_out(self) -> Indices:
        size, work = self.problem.comm.size, self.grid.block_sums(self._sizes)
        middle = np.cumsum(work) - work / 2
        return np.minimum(middle * size // work.sum(), size - 1).astype(np.int32)

    def _destinations(self, blocks: Indices) -> tuple[Indices, Indices]:
        """Each owned cell once for every rank that needs it, and those ranks."""
        if self.problem.comm.size == 1 or not len(blocks):
            return np.arange(len(blocks)), np.zeros_like(blocks)
        order = np.argsort(blocks, kind="stable")
        present, starts = np.unique(blocks[order], return_index=True)
        pairs = [
            (members, np.full(len(members), rank))
            for block, members in zip(present, np.split(order, starts[1:]), strict=True)
            for rank in set(self.owner[self.grid.nodes_around(block, self.oversampling)].tolist())
        ]
        cells, ranks = map(np.concatenate, zip(*pairs, strict=True))
        return cells, ranks


def _highest(ghosted: Link, cells: Indices, values: Indices, nodes: int) -> Array:
    """The largest of the values at the cells' vertices, for each owned node."""
    highest = np.full(nodes, -np.inf)
    np.maximum.at(highest, cells.ravel(), values.astype(float).ravel())
    return ghosted.push(highest, "max")


def _renumbered(cells: Indices) -> tuple[Indices, Indices]:
    """The distinct entries, and the place of each among them."""
    low, span = (cells.min(), np.ptp(cells) + 1) if cells.size else (0, 0)
    if span > 4 * cells.size:  # on many ranks, a table would outgrow a rank's share of the mesh
        return np.unique(cells, return_inverse=True)
    used = np.zeros(span, dtype=bool)
    used[cells := cells - low] = True
    return low + np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1).take(cells)
