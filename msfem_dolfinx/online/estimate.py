"""The relative energy error, estimated from local residuals with no fine solve."""

import numpy as np

from ..linalg.distributed import combination
from ..norms import matrix_norm, ratio
from ..offline.territory import Territory
from ..parallel import Array, norm, shared_failure, total
from ..stepping.fine import FineSpace
from ..stepping.schemes import Stage
from .local import Cover, LocalSolvers


class Estimator:
    """η = (Σ_i r_iᵀ A_i⁻¹ r_i / overlap)^½ / ‖u‖_A, where r is a stage's residual.

    Factoring the A_i is most of the cost, and the factors may be too large to keep. So residuals
    wait, and are served in batches.

    Args:
        territory: Where the local problems are solved.
        duration: The length of the run, or zero if it is steady.
        budget: Bytes for keeping factors from one batch to the next.
    """

    def __init__(self, territory: Territory, duration: float, budget: float = 0.0) -> None:
        self._territory, self._problem, self._budget = territory, territory.problem, budget
        # An error cannot build up for longer than the run lasts, however small κ is.
        self._rate = 1 / duration if duration else 0.0
        self._solvers: LocalSolvers | None = None
        self.waiting: list[Array] = []

    def add(self, fine: FineSpace, stage: Stage, u: Array) -> float:
        """Queue the residual that `u` leaves, and return its size relative to u in that stage."""
        problem, grid = self._problem, self._territory.grid
        residual = fine.residual(stage, u)
        energy, l2 = (matrix_norm(problem, m, u) for m in (problem.stiffness, problem.mass))
        # A constant has no energy, and round-off over round-off would read as a large error.
        rate = self._rate or problem.typical_kappa / ((grid.upper - grid.lower) ** 2).sum()
        size = max(energy, 1e-5 * np.sqrt(rate) * l2, 1e-300)
        self.waiting.append(self._territory.link.pull(residual / stage.weight / size))
        mass, weight = stage.key
        diagonal = mass * problem.mass.diagonal() + weight * problem.stiffness.diagonal()
        scaled = norm(problem.comm, residual / np.sqrt(diagonal))
        return ratio(scaled, np.hypot(mass * l2, np.sqrt(weight) * energy))

    def flush(self) -> list[float]:
        """The estimates for the residuals that are waiting."""
        residuals, self.waiting, problem = self.waiting, [], self._problem
        if not residuals:
            return []
        solvers = self._solvers
        if solvers is None:
            mat = combination((1.0, problem.A), (self._rate, problem.M))
            solvers = LocalSolvers(Cover(self._territory), mat, self._budget)
            mat.destroy()
            self._solvers = solvers if self._budget else None
        cover, squares = solvers.cover, np.zeros(len(residuals))
        with shared_failure(problem.comm), np.errstate(over="ignore"):
            for node in np.flatnonzero(cover.own).tolist():
                members = cover.members(node)
                factor = solvers[node].factor if self._budget else solvers.factor(members)
                squares += factor.dual_norms(np.array([r.take(members) for r in residuals]).T)
        return np.sqrt(total(problem.comm, squares) / cover.overlap).tolist()
