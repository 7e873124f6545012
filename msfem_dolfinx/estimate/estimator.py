"""The relative energy error, estimated from the residual of one step."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..problem.norms import least_seminorm, matrix_norm, ratio, seminorm
from ..problem.problem import Problem
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..support.parallel import Array, norm, offset_of
from .inherited import InheritedError

# A u is taken to vary by at least these shares: of its distance from its offset, and of itself.
OF_CHANGE, OF_OFFSET = 1e-5, 1e-7


class ResidualEstimator(ABC):
    """Finds the error that a residual stands for. Residuals wait, and are served in batches.

    Args:
        problem: What is solved.
        duration: The length of the run, or zero if it is steady.
        width: The squared diagonal of the domain.
        floor: The least that an estimate may read.

    Attributes:
        inherits: Whether it can count an `InheritedError`.
        batch: How many residuals may wait. Each is a fine vector, so this bounds memory.
        latest: The norms of the last error that was found, in energy and in L², not relative.
    """

    inherits, batch = True, 16

    def __init__(self, problem: Problem, duration: float, width: float, floor: float) -> None:
        self._problem, self._width, self._floor = problem, width, floor
        # An error cannot build up for longer than the run lasts, however small κ is.
        self._rate = 1 / duration if duration else 0.0
        self.clear()

    @abstractmethod
    def _fetch(self, vector: Array) -> Array:
        """A fine vector, as `_norms` wants it."""

    @abstractmethod
    def _norms(self, residuals: list[Array], lost: list[Array], shares: Array) -> Array:
        """A row of energy norms and a row of L² norms, of each residual's error.

        `shares[i, j]` is how much of the inherited error `lost[i]` counts beside residual j.
        """

    def add(
        self, fine: FineSpace, stage: Stage, u: Array, inherited: InheritedError | None = None
    ) -> float:
        """Queue the residual that `u` leaves, and return its size relative to u in that stage."""
        problem, residual = self._problem, fine.residual(stage, u)
        energy = seminorm(problem, problem.diffusion, u)
        stored = matrix_norm(problem, problem.mass, u)
        size = max(energy, self._least(fine, u, stored))
        self._energy, self._size = energy, size
        self.waiting.append(self._fetch(residual / stage.weight / size))
        if inherited:
            lost = self._fetch(self._rate * inherited.total(fine))
            if problem.comm.allreduce(not self._lost or not np.array_equal(lost, self._lost[-1])):
                self._lost.append(lost)
            self._shares.append((len(self._lost) - 1, inherited.decay / size))
        mass, weight = stage.key
        diagonal = mass * self._diagonals[0] + weight * self._diagonals[1]
        scaled = norm(problem.comm, residual / np.sqrt(diagonal))
        return ratio(scaled, np.hypot(mass * stored, np.sqrt(weight) * energy))

    def _least(self, fine: FineSpace, u: Array, stored: float) -> float:
        """The energy that a constant is taken to have, or its round-off would read as an error."""
        problem, level = self._problem, offset_of(self._problem.comm, u)
        rate = self._rate or problem.typical_kappa / self._width
        offset = fine.setting.offset if self._rate else level
        moved = min(stored, matrix_norm(problem, problem.mass, u - offset)) if offset else stored
        smooth = np.sqrt(rate) * max(OF_CHANGE * moved, OF_OFFSET * stored)
        return max(smooth, least_seminorm(level, problem.trace), 1e-300)

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        return self._problem.mass.diagonal(), self._problem.stiffness.diagonal()

    def clear(self) -> None:
        self.waiting: list[Array] = []
        # The different inherited errors, and for each residual which of them counts, and how much.
        self._lost: list[Array] = []
        self._shares: list[tuple[int, float]] = []
        self.latest: tuple[float, float] | None = None

    def flush(self) -> list[float]:
        """The estimates for the residuals that are waiting."""
        residuals, lost = self.waiting, self._lost
        if not residuals:
            return []
        shares = np.zeros((len(lost), len(residuals)))
        for column, (row, share) in enumerate(self._shares):
            shares[row, column] = share
        self.clear()
        energies, l2 = self._norms(residuals, lost, shares)
        self.latest = (
            max(self._size * energies[-1], self._floor * self._energy),
            self._size * l2[-1],
        )
        return np.maximum(energies, self._floor).tolist()
