"""A second reduction for many queries: POD of coarse trajectories, checked by their residual."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from scipy.linalg.blas import dnrm2

from ..deim.deim_space import DeimSpace
from ..deim.pod import rank_for
from ..linalg.distributed import Options
from ..stepping.newton import Linear
from ..stepping.schemes import Stage
from ..support.parallel import Array, Indices

# Steps between looks at the coarse residual. Each costs about as much as a coarse step.
CHECK_INTERVAL = 50


class OutOfSpan(Exception):
    """A query has left the compressed space."""


def offset_state(coarse: DeimSpace) -> Array:
    """The coefficients of the constant nearest zero that the initial state takes, as in kelvin."""
    if not (level := coarse.setting.offset):
        return np.zeros(coarse.dofs)
    return coarse.from_fine(np.full(coarse.problem.owned, level), 0.0)[: coarse.dofs]


def variation(state: Array, offset: Array) -> Array:
    """What errors are relative to: the state less the offset, unless it is nearer to zero."""
    return min(state - offset, state, key=dnrm2)


class Dense:
    """A matrix of the compressed space, as an `Operator`."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self.solve: Linear = np.linalg.pinv(matrix, rcond=0).dot

    def __matmul__(self, vector: Array) -> Array:
        return self._matrix.dot(vector)


class CompressedBasis:
    """The span of some coarse states, as a `CoarseBasis`.

    Attributes:
        directions: Columns of coarse coefficients, in which M is the identity and A is diagonal.
        weighted: Rows that stand for the states in the next compression.
    """

    def __init__(self, coarse: DeimSpace, states: Array, tolerance: float) -> None:
        self._basis = basis = coarse.basis
        self.subdomain = basis.subdomain
        # In this norm a state's error in the stiff channels counts, as it does in the equation.
        self.metric = basis.operator(1 / coarse.setting.duration, 1.0)
        values, vectors = linalg.eigh(states @ np.array([self.metric @ s for s in states]).T)
        values, vectors = np.sqrt(abs(values[::-1])), vectors[:, ::-1]
        self.weighted = vectors[:, values > 1e-7 * values[0]].T @ states
        self.size = max(min(rank_for(values, tolerance**2), len(self.weighted)), 1)
        span = self.weighted[: self.size] / values[: self.size, None]
        self.mass = basis.operator(1.0, 0.0)
        mass, stiffness = (
            span @ np.array([matrix @ row for row in span]).T
            for matrix in (self.mass, basis.operator(0.0, 1.0))
        )
        self._stiffness, rotation = linalg.eigh(stiffness, mass)
        self.directions = span.T @ rotation

    def prolong(self, coefficients: Array) -> Array:
        return self._basis.prolong(self.directions @ coefficients)

    def restrict(self, vector: Array) -> Array:
        return self._basis.restrict(vector) @ self.directions

    def rows(self, dofs: Indices) -> Array:
        return np.asfortranarray(self._basis.rows(dofs) @ self.directions)

    def operator(
        self, mass: float, stiffness: float, options: Options | None = None, prefix: str = ""
    ) -> Dense:
        return Dense(np.diag(mass + stiffness * self._stiffness))

    def project(self, mat: PETSc.Mat, options: Options | None, prefix: str) -> Dense:
        matrix = self._basis.project(mat, options, prefix)
        return Dense(np.array([matrix @ column for column in self.directions.T]) @ self.directions)


class CompressedSpace(DeimSpace):
    """Steps in the compressed basis, and raises `OutOfSpan` where that is not enough."""

    def __init__(self, coarse: DeimSpace, basis: CompressedBasis, tolerance: float) -> None:
        self._coarse, self._compressed, self._tolerance = coarse, basis, tolerance
        super().__init__(coarse.setting, basis, coarse.deim, coarse)
        self.offline_basis = coarse.offline_basis  # other steps may leave the span

    def restart(self) -> None:
        super().restart()
        self._stages, self._offset = 0, offset_state(self._coarse)

    def tested(self, vectors: Array) -> Array:
        return vectors @ self._compressed.directions

    def from_fine(self, values: Array, time: float) -> Array:
        coarse = self._coarse.from_fine(values, time)
        rest = coarse - self._expanded(u := super().from_fine(values, time))
        # A constant start has no variation, so a little of the offset counts.
        size, mass = self._coarse.dofs, self._compressed.mass
        scale = dnrm2(coarse) or 1.0
        lost, whole, level = (
            c @ (mass @ c)
            for c in (
                rest[:size] / scale,
                variation(coarse[:size], self._offset) / scale,
                self._offset / scale,
            )
        )
        if lost > self._tolerance**2 * (abs(whole) + 1e-8 * level):
            raise OutOfSpan
        return u

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        u = super().solve(stage, past)
        self._stages += 1
        if self._stages % CHECK_INTERVAL == 0 or stage.time >= self.setting.duration * (1 - 1e-12):
            self._check(stage.mapped(self._expanded), u)
        return u

    def _check(self, stage: Stage, u: Array) -> None:
        """Estimate the distance to the coarse solution, as `Estimator` does to the fine one."""
        coarse, metric, state = self._coarse, self._compressed.metric, self._expanded(u)
        if self.sampled:
            source = self.approximation.coefficients @ self.approximation.in_basis
        else:
            source = coarse.basis.restrict(self.full_source)
        residual = (coarse.known(stage) - coarse.image(stage, state)) / stage.weight + source
        state = variation(state[: coarse.dofs], self._offset)
        scale = dnrm2(state) or 1.0
        residual, state = residual / scale, state / scale
        if not residual @ metric.solve(residual) <= self._tolerance**2 * (state @ (metric @ state)):
            raise OutOfSpan

    def _expanded(self, u: Array) -> Array:
        return np.concatenate([self._compressed.directions @ u[: self.dofs], u[self.dofs :]])
