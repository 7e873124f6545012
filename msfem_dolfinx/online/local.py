"""The local problems (8): a fine matrix, solved inside each neighborhood with zero on its rim."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.band import BandCholesky, BandLayout
from ..linalg.distributed import fetch
from ..offline.subdomain import Subdomain
from ..support.parallel import Array, Indices, Mask, total


class Cover:
    """The free nodes inside those neighborhoods that together cover the domain.

    Attributes:
        incidence: A one for each node of the subdomain and each neighborhood that it is inside.
        active: Marks the coarse nodes whose neighborhoods take part.
        own: Marks those that this rank solves.
        overlap: In how many of them a free node lies, on average.
    """

    def __init__(self, subdomain: Subdomain) -> None:
        self.subdomain, grid, problem = subdomain, subdomain.grid, subdomain.problem
        self.comm, labels = problem.comm, subdomain.labels
        inside = (labels >= 0) & grid.covering[labels] & ~subdomain.dirichlet[:, None]
        pointers = np.concatenate([[0], np.cumsum(inside.sum(axis=1))]).astype(np.int32)
        arrays = (np.ones(pointers[-1]), labels[inside], pointers)
        self.incidence = sparse.csr_array(arrays, (len(labels), grid.nodes))
        by_neighborhood = self.incidence.tocsc()
        self._starts, self._members = by_neighborhood.indptr, by_neighborhood.indices
        self.own = (subdomain.owner == self.comm.rank) & (np.diff(self._starts) > 0)
        sizes = self.everywhere(np.diff(self._starts))
        self.active = sizes > 0
        self.overlap = max(sizes.sum() / max(problem.free_dofs, 1), 1.0)

    def members(self, node: int) -> Indices:
        return self._members[self._starts[node] : self._starts[node + 1]].astype(np.intp)

    def everywhere(self, values: Array) -> Array:
        """One value for each coarse node, taken from the rank that solves it."""
        return total(self.comm, np.where(self.own, values, 0.0))

    def colours(self, marked: Mask) -> Iterator[Mask]:
        """Split marked neighborhoods into sets that do not overlap."""
        for colour in range(self.subdomain.grid.colours):
            if (chosen := marked & (self.subdomain.grid.colour == colour)).any():
                yield chosen


class Local(NamedTuple):
    """A factored local problem. `coupling` gives what its solution does to the `ring` around."""

    members: Indices
    factor: BandCholesky
    ring: Indices
    coupling: sparse.csr_array


class LocalSolvers:
    """Factors local problems when they are first needed, and keeps them within a budget."""

    def __init__(self, cover: Cover, mat: PETSc.Mat, budget: float = 0.0) -> None:
        self.cover, self._budget = cover, budget
        self.matrix = fetch(mat, cover.subdomain.dofs, cover.subdomain.dofs)
        self._kept: dict[int, tuple[Local, int]] = {}
        self._epoch, self.nbytes = 0, 0
        self._scratch = np.full(self.matrix.shape[0], -1, dtype=np.int32)
        self._pattern: tuple[Indices, np.ndarray, sparse.csr_array, BandLayout] | None = None

    def __getitem__(self, node: int) -> Local:
        if node in self._kept:
            local, _ = self._kept.pop(node)
        else:
            members = self.cover.members(node)
            rows = self.matrix[members]
            columns = self._renumbered(rows.indices, members)
            ring = np.unique(rows.indices[columns < 0]).astype(np.intp)
            coupling = self.matrix[ring]
            inside = self._renumbered(coupling.indices, members)
            arrays = (coupling.data * (inside >= 0), np.maximum(inside, 0), coupling.indptr)
            coupling = sparse.csr_array(arrays, (len(ring), len(members)))
            coupling.eliminate_zeros()
            local = Local(members, self._factor(members, rows, columns), ring, coupling)
            if not self._make_room(local.factor.nbytes):
                return local
            self.nbytes += local.factor.nbytes
        self._kept[node] = local, self._epoch
        return local

    def _factor(self, members: Indices, rows: sparse.csr_array, columns: Indices) -> BandCholesky:
        if self._pattern is None or not np.array_equal(columns, self._pattern[0]):
            inside = np.flatnonzero(columns >= 0)
            arrays = (rows.data[inside], columns[inside], np.searchsorted(inside, rows.indptr))
            local = sparse.csr_array(arrays, (len(members), len(members)))
            self._pattern = columns, inside, local, BandLayout(local)
        _, inside, local, layout = self._pattern
        local.data = rows.data[inside]
        return BandCholesky(local, layout=layout)

    def next_step(self) -> None:
        self._epoch += 1

    def _renumbered(self, indices: Indices, members: Indices) -> Indices:
        """Places among the members, or -1. SciPy's own slicing costs as much as the whole grid."""
        self._scratch[members] = np.arange(len(members))
        places = self._scratch.take(indices)
        self._scratch[members] = -1
        return places

    def _make_room(self, nbytes: int) -> bool:
        # Sweeps are cyclic, so evicting what the last step used would evict what comes next.
        while self.nbytes + nbytes > self._budget:
            oldest = next(iter(self._kept), None)
            if oldest is None or self._kept[oldest][1] >= self._epoch - 1:
                return False
            self.nbytes -= self._kept.pop(oldest)[0].factor.nbytes
        return True
