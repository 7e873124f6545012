"""The residual estimate by global solves, for a basis that has a solver for them at hand."""

import numpy as np

from ..mesh.geometry import bounding_box
from ..problem.fine_solver import FineSolver, shifted_solver
from ..problem.norms import matrix_norm
from ..problem.problem import Problem
from ..support.parallel import Array
from .estimator import ResidualEstimator

# Where the fine solver iterates, an error is wanted to a digit or two.
LOOSE = 2e-2


class ResponseEstimator(ResidualEstimator):
    """η = ‖e‖_A / ‖u‖_A, where (A + shift M) e is a stage's residual on the whole domain.

    The shift is 1 / duration unless another is given. A larger one forgets the past too soon to
    count an inherited error.
    """

    def __init__(
        self, problem: Problem, duration: float, shift: float | None = None, floor: float = 0.0
    ) -> None:
        lower, upper = bounding_box(problem.mesh)
        super().__init__(problem, duration, ((upper - lower) ** 2).sum(), floor)
        self._shift, self.inherits = shift or self._rate, not shift
        if shift:  # the solver is at hand, and no inherited error would be solved for twice
            self.batch = 1
        self._solver: FineSolver | None = None

    def _fetch(self, vector: Array) -> Array:
        return vector

    def _norms(self, residuals: list[Array], lost: list[Array], shares: Array) -> Array:
        problem, loads = self._problem, np.array(residuals)
        self._solver = self._solver or shifted_solver(problem, self._shift, len(loads))
        if lost:
            earlier = self._solver.solve(np.array(lost), LOOSE)
            loads += shares.T @ np.array([self._shift * (problem.mass @ e) for e in earlier])
        errors, matrices = self._solver.solve(loads, LOOSE), (problem.diffusion, problem.l2_mass)
        return np.array([[matrix_norm(problem, m, e) for e in errors] for m in matrices])
