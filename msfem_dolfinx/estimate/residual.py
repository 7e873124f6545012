"""The relative energy error, estimated from local residuals with no fine solve."""

from functools import cached_property

import numpy as np

from ..linalg.band import BandCholesky
from ..offline.subdomain import Subdomain
from ..offline.submesh import Memo, Patch, Submeshes
from ..problem.norms import matrix_norm, ratio
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..support.parallel import Array, Indices, norm, shared_failure, total
from .inherited import InheritedError

# A neighborhood's nodes, how many of them are free, and its factors.
Factored = tuple[Indices, int, BandCholesky]


class Estimator:
    """η = (Σ_i ‖e_i‖²_A / overlap)^½ / ‖u‖_A, where e_i solves for a stage's residual on D_i.

    Factoring the A_i is most of the cost, and the factors may be too large to keep. So residuals
    wait, and are served in batches.

    Args:
        subdomain: Where the local problems are solved.
        duration: The length of the run, or zero if it is steady.
        budget: Bytes for keeping factors from one batch to the next.
        floor: The least that an estimate may read.
    """

    def __init__(
        self, subdomain: Subdomain, duration: float, budget: float = 0.0, floor: float = 0.0
    ) -> None:
        self._floor = floor
        self._subdomain, self._problem, self._budget = subdomain, subdomain.problem, budget
        # An error cannot build up for longer than the run lasts, however small κ is.
        self._rate = 1 / duration if duration else 0.0
        self._kept: dict[int, Factored] = {}
        self.clear()

    def add(
        self, fine: FineSpace, stage: Stage, u: Array, inherited: InheritedError | None = None
    ) -> float:
        """Queue the residual that `u` leaves, and return its size relative to u in that stage."""
        problem, grid, link = self._problem, self._subdomain.grid, self._subdomain.link
        residual = fine.residual(stage, u)
        energy, l2 = (matrix_norm(problem, m, u) for m in (problem.stiffness, problem.mass))
        # A constant has no energy, and round-off over round-off would read as a large error.
        rate = self._rate or problem.typical_kappa / ((grid.upper - grid.lower) ** 2).sum()
        size = max(energy, 1e-5 * np.sqrt(rate) * l2, 1e-300)
        self.waiting.append(link.pull(residual / stage.weight / size))
        if inherited:
            lost = link.pull(self._rate * inherited.total(fine))
            if problem.comm.allreduce(not self._lost or not np.array_equal(lost, self._lost[-1])):
                self._lost.append(lost)
            self._shares.append((len(self._lost) - 1, inherited.decay / size))
        mass, weight = stage.key
        diagonal = mass * problem.mass.diagonal() + weight * problem.stiffness.diagonal()
        scaled = norm(problem.comm, residual / np.sqrt(diagonal))
        return ratio(scaled, np.hypot(mass * l2, np.sqrt(weight) * energy))

    def clear(self) -> None:
        self.waiting: list[Array] = []
        # The different inherited errors, and for each residual which of them counts, and how much.
        self._lost: list[Array] = []
        self._shares: list[tuple[int, float]] = []

    def flush(self) -> list[float]:
        """The estimates for the residuals that are waiting."""
        residuals, lost, problem = self.waiting, self._lost, self._problem
        if not residuals:
            return []
        shares = np.zeros((len(lost), len(residuals)))
        for column, (row, share) in enumerate(self._shares):
            shares[row, column] = share
        self.clear()
        subdomain, grid = self._subdomain, self._subdomain.grid
        submeshes, shifts = Submeshes(subdomain), self._shift  # both are collective
        copies = Memo[BandCholesky](4)
        squares, covered = np.zeros(len(residuals)), 0.0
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
                    squares += grid.thinned[node] * abs(energies)
                    covered += grid.thinned[node] * free
        overlap = max(problem.comm.allreduce(covered) / max(problem.free_dofs, 1), 1.0)
        return np.maximum(np.sqrt(total(problem.comm, squares) / overlap), self._floor).tolist()

    @cached_property
    def _shift(self) -> Array:
        return self._rate * self._subdomain.link.pull(self._problem.lumped_mass)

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
