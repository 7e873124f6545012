"""The offline basis with online functions added, and its Galerkin system."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.band import BandCholesky, BandLayout
from ..linalg.distributed import fetch
from ..offline.basis import Basis
from ..support.parallel import Array, Indices, Mask, total
from .local import Cover

Entries = tuple[Indices, Indices, Array]


class EnlargedBasis:
    """R with further rows, each of which lives inside one neighborhood.

    A neighborhood's online functions fill *slots*. All functions of one slot are the columns of
    one matrix on the subdomain. A new function costs one row of the Galerkin matrix; every rank
    keeps that matrix whole.

    Attributes:
        age: For each slot and coarse node, when its function was added, or 0 where it has none.
    """

    def __init__(self, basis: Basis, cover: Cover) -> None:
        self._basis, self._cover, self._subdomain = basis, cover, basis.subdomain
        self._offline = basis.projection.rows(basis.subdomain.dofs)
        self._nodes = len(basis.nodes)
        self._slots: list[sparse.csr_array] = []
        self.age: Indices = np.zeros((0, self._nodes), dtype=np.int64)
        incidence = cover.incidence
        self._row = np.repeat(np.arange(incidence.shape[0]), np.diff(incidence.indptr))
        self._by_node = np.argsort(incidence.indices, kind="stable")
        self._starts = np.searchsorted(incidence.indices[self._by_node], np.arange(self._nodes + 1))
        self._factor: tuple[Indices, BandCholesky] | None = None
        self._offline_factor: tuple[Indices, BandCholesky] | None = None
        self._online: list[Entries] = []
        self._matrix: sparse.csr_array | None = None

    @property
    def size(self) -> int:
        return self._basis.size + int(np.count_nonzero(self.age))

    def use(self, mat: PETSc.Mat) -> None:
        """Project another fine matrix."""
        self._matrix = fetch(mat, self._subdomain.dofs, self._subdomain.dofs)
        lower = sparse.tril(fetch(self._basis.projection.galerkin(mat), None, None), format="coo")
        self._entries: Entries = (lower.row, lower.col, lower.data)
        self._factor = self._offline_factor = None
        self._online = []
        for slot, ages in enumerate(self.age):
            self._couple(np.flatnonzero(ages), np.full(np.count_nonzero(ages), slot))

    def add(self, nodes: Indices, values: Array) -> None:
        """Give each of these nodes, all of one colour, the part of `values` inside it."""
        if not len(nodes):
            return
        if self.age[:, nodes].all(axis=0).any():
            self._slots.append(0.0 * self._cover.incidence)
            self.age = np.pad(self.age, ((0, 1), (0, 0)))
        slots = self.age[:, nodes].argmin(axis=0)
        self.age[slots, nodes] = self.age.max() + 1
        for slot in np.unique(slots):
            entries = self._entries_of(nodes[slots == slot])
            self._slots[slot].data[entries] = values[self._row[entries]]
        self._couple(nodes, slots)

    def remove(self, gone: Mask) -> None:
        """Empty the slots that are marked in an array shaped like `age`."""
        if not gone.any():
            return
        self.age[gone] = 0
        kept = self._present()
        rows, columns, values = map(np.concatenate, zip(*self._online, strict=True))
        stay = kept[rows] & kept[columns]
        self._online, self._factor = [(rows[stay], columns[stay], values[stay])], None

    def coefficients(self, residual: Array) -> tuple[Array, Array]:
        """Solve the Galerkin system: offline coefficients, and online ones shaped like `age`."""
        local = self._subdomain.link.pull(residual)
        online = np.reshape([local @ slot for slot in self._slots], self.age.shape)
        online = total(self._cover.comm, online * self._cover.own)
        right = np.concatenate([self._basis.restrict(residual), online.ravel()])
        order, factor = self._factored()
        solution = np.zeros(len(right))
        solution[order] = factor.solve(right[order])
        offline, online = np.split(solution, [self._basis.size])
        return offline, online.reshape(self.age.shape)

    def combine(self, online: Array) -> Array:
        """The sum of online functions with these coefficients, on the subdomain."""
        terms = (slot @ row for slot, row in zip(self._slots, online, strict=True) if row.any())
        return sum(terms, np.zeros(len(self._subdomain.dofs)))

    def solve(self, residual: Array) -> Array:
        offline, online = self.coefficients(residual)
        own = self._subdomain.link.push(self.combine(online * self._cover.own))
        return self._basis.prolong(offline) + own

    def layers(self) -> Array:
        """The online functions as fine vectors: a column for each slot and colour."""
        grid, link = self._subdomain.grid, self._subdomain.link
        columns = np.empty((self._subdomain.problem.owned, len(self.age) * grid.colours))
        for slot, colour in np.ndindex(len(self.age), grid.colours):
            chosen = (grid.colour == colour) & self._cover.own & (self.age[slot] > 0)
            columns[:, slot * grid.colours + colour] = link.push(self._slots[slot] @ (1.0 * chosen))
        return columns

    def restore(self, age: Indices, layers: Array) -> None:
        """Take up what `layers` gave. A call of `use` must follow."""
        grid, incidence = self._subdomain.grid, self._cover.incidence
        self.age, self._slots = age, [incidence.copy() for _ in age]
        for slot, columns in zip(self._slots, np.split(layers.T, len(age) or 1), strict=False):
            local = np.array([self._subdomain.link.pull(column) for column in columns])
            slot.data[:] = local[grid.colour[incidence.indices], self._row]

    def _present(self) -> Mask:
        return np.concatenate([np.ones(self._basis.size, dtype=bool), self.age.ravel() > 0])

    def _entries_of(self, nodes: Indices) -> Indices:
        runs = [self._by_node[self._starts[node] : self._starts[node + 1]] for node in nodes]
        return np.concatenate([self._by_node[:0], *runs])

    def _couple(self, nodes: Indices, slots: Indices) -> None:
        """Add these functions' rows to the Galerkin matrix. A repeated entry counts once."""
        size, own = self._basis.size, self._cover.own[nodes]
        numbers = size + slots * self._nodes + nodes
        mine = list(zip(nodes[own].tolist(), slots[own].tolist(), strict=True))
        entries = [self._entries_of(np.array([node])) for node, _ in mine]
        values = [self._slots[s].data[e] for (_, s), e in zip(mine, entries, strict=True)]
        pointers = np.cumsum([0, *map(len, entries)], dtype=np.int32)
        columns = self._row[np.concatenate([self._by_node[:0], *entries])].astype(np.int32)
        arrays = (np.concatenate([np.zeros(0), *values]), columns, pointers)
        images = sparse.csr_array(arrays, (len(mine), len(self._subdomain.dofs))) @ self._matrix
        used = [(size + k * self._nodes, s) for k, s in enumerate(self._slots) if self.age[k].any()]
        parts = []
        for offset, functions in [(0, self._offline), *used]:
            block = images @ functions
            rows = np.repeat(numbers[own], np.diff(block.indptr))
            parts.append((rows, offset + block.indices, block.data))
        parts = [part for rank in self._cover.comm.allgather(parts) for part in rank]
        rows, columns, products = map(np.concatenate, zip(*parts, strict=True))
        keep = self._present()[columns]
        self._online.append((rows[keep], columns[keep], products[keep]))
        self._factor = None

    def _factored(self) -> tuple[Indices, BandCholesky]:
        if not self.age.any() and self._offline_factor is not None:
            return self._offline_factor
        size = self._basis.size
        while self._factor is None:
            # Numbered node by node, the matrix stays banded.
            present = np.flatnonzero(self._present())
            node = np.concatenate([self._basis.node_of, np.nonzero(self.age)[1]])
            order = present[np.argsort(node, kind="stable")]
            place = np.empty(size + self.age.size, dtype=np.int32)
            place[order] = np.arange(len(order))
            rows, columns, values = map(
                np.concatenate, zip(self._entries, *self._online, strict=True)
            )
            rows, columns = place[rows], place[columns]
            lower = sparse.coo_array(
                (values, (np.maximum(rows, columns), np.minimum(rows, columns))), (len(order),) * 2
            )
            factor = BandCholesky(lower, layout=BandLayout(lower, reorder=False))
            self._factor = order, factor
            dependent = np.zeros(size + self.age.size, dtype=bool)
            dependent[order] = factor.pivots() < 1e-13
            self.remove(dependent[size:].reshape(self.age.shape))
        if not self.age.any():
            self._offline_factor = self._factor
        return self._factor
