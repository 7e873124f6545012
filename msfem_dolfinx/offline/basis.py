"""The multiscale basis R, and the Galerkin operators R A Rᵀ and R M Rᵀ."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ..linalg.coarse_matrix import CoarseMatrix, shared_order
from ..linalg.distributed import Options, combination, fetch_rows, require_indices
from ..linalg.native import times
from ..linalg.ownership import adopt
from ..linalg.row_blocks import RowBlocks
from ..problem.problem import Problem
from ..support.display import Rows, Summarized, counted, listed, percent
from ..support.errors import InputError
from ..support.limits import release_memory
from ..support.parallel import Array, Indices, Mask, total
from .responses import Responses
from .subdomain import Subdomain
from .submesh import Block, Patch, Submeshes

_MEDIUM = ("kappa", "set of Dirichlet nodes", "capacity", "mass matrix", "Robin condition")


def _medium(problem: Problem) -> tuple[Any, ...]:
    """What R A Rᵀ and R M Rᵀ depend on, in the order of `_MEDIUM`."""
    capacity = None if problem.capacity is None else problem.capacity.x.array
    robin = problem.robin.diagonal() if problem.robin else None
    return problem.kappa.x.array, problem.boundary.fixed, capacity, problem.lumped, robin


class Basis(Summarized):
    """A multiscale space, made by `build_basis` or `load_basis`.

    Printing it gives a summary, and `plot` draws it.

    Attributes:
        size: The number of functions. They are numbered node by node.
        coarse: The coarse cells along each axis.
        nodes: The coordinates of the coarse nodes, with x fastest.
        positions: For each function, its coarse node's index along each axis.
        counts: The number of functions at each coarse node.
        eigenvalues: A row for each coarse node, with the eigenvalue of each of its functions.
            NaN fills the rest, and stands for a function that is no eigenfunction.
        A: R A Rᵀ, a PETSc matrix.
        M: R M Rᵀ, a PETSc matrix.
        options: What was asked for.
        warnings: What fell short of it.
        responses: The global snapshots with their solver, if it was built from such in this run.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        layers: Array,
        counts: Indices,
        eigenvalues: Array,
        options: dict[str, Any],
        blocks: dict[int, Block] | None = None,
    ) -> None:
        """Make the matrices from `layers`.

        Functions of one colour do not overlap, so the k-th of them all make up one fine vector.
        `layers[:, k, colour]` is that vector at the owned nodes. `blocks` holds those that are
        assembled already, and is emptied.
        """
        self.subdomain, self.problem, self.options = subdomain, subdomain.problem, options
        self.counts, self.eigenvalues = counts, eigenvalues
        self.coarse = tuple(subdomain.grid.shape.tolist())
        self.nodes = subdomain.grid.points
        self.positions = subdomain.grid.positions.repeat(counts, axis=0).astype(float)
        self.warnings: list[str] = []
        self.responses: Responses | None = None
        self.size = int(counts.sum())
        if not self.size:
            raise InputError(
                f"coarse = {list(self.coarse)} with boundary = {options['boundary']!r} leaves no "
                "basis function: use more coarse cells"
            )
        comm = self.problem.comm
        adopt(self, self.problem.mesh)
        self._offsets = np.concatenate([[0], np.cumsum(counts)])
        bounds = self._offsets[np.searchsorted(subdomain.owner, np.arange(comm.size + 1))]
        self._share = (int(np.diff(bounds)[comm.rank]), self.size)
        self.A, self.M = self._galerkin(subdomain.link.pull(layers), blocks or {})
        self._sharing = cache(partial(shared_order, self.M, self.positions))
        release_memory()
        self._prolongation = self._in_blocks(layers)
        if self.problem.robin:
            self.A.axpy(1.0, self.galerkin(self.problem.robin.mat))
            del self._transposed

    def __repr__(self) -> str:
        return f"<Basis: {counted(self.size, 'function')} ({described(self)})>"

    def _rows(self) -> Rows:
        asked, share = self.options.get("accuracy"), self.size / self.problem.dofs
        aim = f"built for {percent(asked)} in energy; " if asked else ""
        return [
            ("estimated error", f"{aim}each solve in it estimates its own"),
            ("coarse unknowns", f"{self.size:,} ({described(self)})"),
            ("fine unknowns", f"{self.problem.dofs:,}, of which that is {percent(share)}"),
            *listed("warnings", self.warnings),
        ]

    @cached_property
    def R(self) -> PETSc.Mat:
        """The distributed matrix whose rows are the functions' values at the fine nodes."""
        return self._transposed.transpose(PETSc.Mat())

    def function(self, index: int) -> fem.Function:
        """One basis function, on the fine grid."""
        coefficients = np.zeros(self.size)
        coefficients[index] = 1.0
        return self.problem.function(self.prolong(coefficients))

    def prolong(self, coefficients: Array) -> Array:
        """Rᵀ c at the owned nodes, from all coefficients."""
        return self._prolongation @ coefficients

    def restrict(self, vector: Array) -> Array:
        """R v on every rank, from the values at the owned nodes."""
        return total(self.problem.comm, self._prolongation.transposed_times(vector))

    def restriction(self, nodes: Indices) -> Callable[[Array], Array]:
        """`restrict` for vectors that are given at these owned nodes, and zero elsewhere."""
        part = self._prolongation.rows(nodes).T
        return lambda values: total(self.problem.comm, part @ values)

    def rows(self, dofs: Indices) -> sparse.csr_array:
        """The values of all functions at some fine nodes, which any rank may own."""
        return fetch_rows(self.problem.comm, self.problem.owned, dofs, self._prolongation.rows)

    def operator(
        self, mass: float, stiffness: float, options: Options | None = None, prefix: str = ""
    ) -> CoarseMatrix:
        mat = self.combined(mass, stiffness)
        return CoarseMatrix(mat, self.positions, options, prefix, self._sharing)

    def combined(self, mass: float, stiffness: float) -> PETSc.Mat:
        return combination((mass, self.M), (stiffness, self.A))

    def galerkin(self, mat: PETSc.Mat) -> PETSc.Mat:
        """R K Rᵀ for any fine matrix K."""
        return mat.ptap(self._transposed)

    def project(
        self, mat: PETSc.Mat, options: Options | None = None, prefix: str = ""
    ) -> CoarseMatrix:
        return CoarseMatrix(self.galerkin(mat), self.positions, options, prefix)

    def drop_solver(self) -> None:
        """Let go of the fine solver that made the global snapshots."""
        self.responses = self.responses and replace(self.responses, solver=None)

    def require_fits(self, problem: Problem) -> None:
        """Refuse a problem that differs from ours in more than its source and its data."""
        ours = self.problem
        if problem is ours:
            return
        if problem.V != ours.V:
            raise InputError("the basis was built on another function space")
        for name, theirs, own in zip(_MEDIUM, _medium(problem), _medium(ours), strict=True):
            if ours.comm.allreduce(not np.array_equal(theirs, own)):
                raise InputError(f"the basis was built for another {name}")

    def places(self) -> tuple[Indices, Indices]:
        """The coarse node of each function, and its place among that node's functions."""
        node = np.repeat(np.arange(len(self.counts)), self.counts)
        return node, np.arange(self.size) - self._offsets[node]

    def layers(self, keep: Mask | None = None) -> Iterator[Array]:
        """The fine vectors that the constructor took, of the functions to `keep`."""
        grid, (node, place) = self.subdomain.grid, self.places()
        if keep is not None:
            before = np.concatenate([[0], np.cumsum(keep)])
            place = np.where(keep, before[:-1] - before[self._offsets[node]], -1)
        for k in range(place.max() + 1):
            for colour in range(grid.colours):
                yield self.prolong(((place == k) & (grid.colour[node] == colour)).astype(float))

    def subset(self, keep: Mask) -> "Basis":
        """The basis of the marked functions."""
        subdomain, (node, place) = self.subdomain, self.places()
        counts = np.bincount(node[keep], minlength=len(self.counts))
        eigenvalues = np.full((len(counts), counts.max()), np.nan)
        eigenvalues[np.arange(counts.max()) < counts[:, None]] = self.eigenvalues[node, place][keep]
        layers = np.column_stack(list(self.layers(keep)))
        layers = layers.reshape(len(layers), counts.max(), subdomain.grid.colours)
        basis = Basis(subdomain, layers, counts, eigenvalues, self.options)
        basis.responses = self.responses
        return basis

    def _galerkin(self, layers: Array, blocks: dict[int, Block]) -> list[PETSc.Mat]:
        """Sum R A Rᵀ and R M Rᵀ over the blocks, on each of which R is small and dense.

        Here the `layers` are at the subdomain's nodes.
        """
        subdomain, grid = self.subdomain, self.subdomain.grid
        submeshes, matrices = Submeshes(subdomain), [self._blank() for _ in "AM"]
        for block in subdomain.own_blocks():
            patch = blocks.get(block) or Patch(submeshes, subdomain.cells_of(block)).block()
            corners = subdomain.corners(block)
            corner, place = np.nonzero(np.arange(layers.shape[1]) < self.counts[corners, None])
            numbers = (self._offsets[corners[corner]] + place).astype(PETSc.IntType)
            layer = place * grid.colours + grid.colour[corners[corner]]
            values = layers.take(patch.nodes, axis=0).reshape(len(patch.nodes), -1)
            for mat, matrix in zip(matrices, (patch.diffusion, patch.mass), strict=True):
                part = (values.T @ times(matrix, values)).take(layer, 0).take(layer, 1)
                mat.setValues(numbers, numbers, (part + part.T) / 2, PETSc.InsertMode.ADD)
        blocks.clear()
        for mat in matrices:
            mat.assemble()
        return matrices

    def _blank(self) -> PETSc.Mat:
        """A coarse matrix with room for each pair of functions that may overlap."""
        subdomain, comm = self.subdomain, self.problem.comm
        own, grid = subdomain.owner == comm.rank, subdomain.grid
        # PETSc would take an empty array, on a rank without rows, for no preallocation at all.
        sums = (grid.neighbour_sums(self.counts * side)[own] for side in (own, ~own))
        room = tuple(int(counts.max(initial=0)) for counts in sums)
        return PETSc.Mat().createAIJ((self._share,) * 2, nnz=room, comm=comm)

    def _in_blocks(self, layers: Array) -> RowBlocks:
        """Rᵀ at the owned nodes. Those that lie in the same neighborhoods make a block."""
        subdomain, nodes, slots = self.subdomain, len(self.counts), math.prod(layers.shape[1:])
        # Every copy of a node's label is the same, so the largest is the label.
        labels = subdomain.link.push(subdomain.labels, "max").astype(np.int32).T.copy()
        # The neighborhoods are the corners of a box, so the first and the last tell them all.
        lowest = np.where(labels < 0, nodes, labels).min(axis=0).astype(np.int64)
        keys = nodes * lowest + labels.max(axis=0)
        _, members, groups = np.unique(keys, return_index=True, return_inverse=True)
        around, k = labels.T[members, None], np.arange(layers.shape[1])[:, None]
        present = (around >= 0) & (k < self.counts[around])
        columns = np.where(present, self._offsets[around] + k, -1)
        return RowBlocks(layers.reshape(-1, slots), groups, columns.reshape(-1, slots), self.size)

    @cached_property
    def _transposed(self) -> PETSc.Mat:
        """Rᵀ, whose rows are distributed like the fine vectors that it makes."""
        problem = self.problem
        rows = self._prolongation.rows(np.arange(problem.owned))
        require_indices(problem.comm, rows.nnz, "one rank's entries of R")
        sizes, arrays = ((problem.owned, problem.dofs), self._share), (rows.indptr, rows.indices)
        return PETSc.Mat().createAIJ(sizes, csr=(*arrays, rows.data), comm=problem.comm)


def described(basis: Basis) -> str:
    """The kind and the size of a basis, in a few words."""
    counts, snapshots = basis.counts[basis.counts > 0], basis.options.get("snapshots", "harmonic")
    kind = basis.options["method"] + f" with {snapshots} snapshots" * (snapshots != "harmonic")
    modes = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else counts[0]
    return f"{kind}, {' x '.join(map(str, basis.coarse))} cells, {modes} a node"
