"""The residual estimate by local solves, which needs no solver for the whole fine grid."""

from functools import cached_property

import numpy as np

from ..linalg.band import BandCholesky
from ..offline.subdomain import Subdomain
from ..offline.submesh import Memo, Patch, Submeshes
from ..support.parallel import Array, Indices, shared_failure, total
from .estimator import ResidualEstimator

# A neighborhood's nodes, how many of them are free, and its factors.
Factored = tuple[Indices, int, BandCholesky]


class Estimator(ResidualEstimator):
    """η = (Σ_i ‖e_i‖²_A / overlap)^½ / ‖u‖_A, where e_i solves for a stage's residual on D_i.

    Factoring the A_i is most of the cost, and the factors may be too large to keep.

    Args:
        subdomain: Where the local problems are solved.
        duration: The length of the run, or zero if it is steady.
        budget: Bytes for keeping factors from one batch to the next.
        floor: The least that an estimate may read.
    """

    def __init__(
        self, subdomain: Subdomain, duration: float, budget: float = 0.0, floor: float = 0.0
    ) -> None:
        grid = subdomain.grid
        super().__init__(subdomain.problem, duration, ((grid.upper - grid.lower) ** 2).sum(), floor)
        self._subdomain, self._budget = subdomain, budget
        self._kept: dict[int, Factored] = {}

    def _fetch(self, vector: Array) -> Array:
        return self._subdomain.link.pull(vector)

    def _norms(self, residuals: list[Array], lost: list[Array], shares: Array) -> Array:
        problem, subdomain, grid = self._problem, self._subdomain, self._subdomain.grid
        # These three are collective.
        submeshes, shifts, volumes = Submeshes(subdomain), self._shift, self._volumes
        copies = Memo[BandCholesky](4)
        squares, covered = np.zeros((2, len(residuals))), 0.0
        with shared_failure(problem.comm), np.errstate(over="ignore", invalid="ignore"):
            for node in subdomain.own[grid.thinned[subdomain.own] > 0].tolist():
                if local := self._kept.get(node) or self._factor(submeshes, copies, node):
                    nodes, free, factor = local
                    loads = np.array([residual.take(nodes) for residual in residuals]).T
                    shift = shifts.take(nodes)
                    if lost:
                        # Two implicit steps let what was lost decay about as the run did.
                        earlier = factor.solve(np.array([v.take(nodes) for v in lost]).T)
                        loads += shift[:, None] * earlier @ shares
                    errors = factor.solve(loads)
                    energies = np.einsum("ij,ij->j", errors, loads - shift[:, None] * errors)
                    squares[0] += grid.thinned[node] * abs(energies)
                    squares[1] += grid.thinned[node] * volumes.take(nodes) @ errors**2
                    covered += grid.thinned[node] * free
        overlap = max(problem.comm.allreduce(covered) / max(problem.free_dofs, 1), 1.0)
        return np.sqrt(total(problem.comm, squares) / overlap)

    @cached_property
    def _shift(self) -> Array:
        return self._rate * self._fetch(self._problem.lumped_mass)

    @cached_property
    def _volumes(self) -> Array:
        return self._fetch(self._problem.volumes)

    def _factor(
        self, submeshes: Submeshes, copies: Memo[BandCholesky], node: int
    ) -> Factored | None:
        subdomain = self._subdomain
        cells = np.concatenate([subdomain.cells_of(b) for b in subdomain.grid.blocks_around(node)])
        if not len(cells):
            return None
        patch = Patch(submeshes, cells)
        fixed = patch.cut | subdomain.dirichlet[patch.nodes]

        def factor() -> BandCholesky:
            patch.stiffness.data[patch.diagonal] += self._shift[patch.nodes]
            return patch.factor(fixed)

        local = patch.nodes, int((~fixed).sum()), copies.get(patch.digest(fixed), factor)
        if local[2].nbytes <= self._budget:
            self._kept[node], self._budget = local, self._budget - local[2].nbytes
        return local
