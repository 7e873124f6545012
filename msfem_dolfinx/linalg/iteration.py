"""Conjugate gradients for many loose or nearby solves, which take one or two cycles each.

PETSc's own would double that. They spend a cycle on the norm of the right-hand side, and another
to learn that they have converged.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..support.errors import SolverError
from ..support.parallel import Array, largest, total

# On the energy of the error. It keeps a run of a thousand steps within 1e-6 of a direct solver's.
TOLERANCE = 1e-9
# Multigrid has taken up to 100 iterations, on SPE10.
MAX_ITERATIONS = 1000
# A guess combines at least so many of the last solutions, which extrapolates steps of any length.
REMEMBERED = 8
# The last cycle of a solve is trusted to do as well as the one before it, but no better than this.
BEST_CONTRACTION = 0.1


class NotConverged(SolverError):
    """An iterative solver stopped short of its tolerance."""

    def __init__(self, iterations: int, reason: str) -> None:
        super().__init__(
            f"the iterative solver stopped after {iterations} iterations ({reason}): the system "
            'may be singular or indefinite, or need other petsc_options, such as pc_type = "lu"'
        )


class Earlier:
    """The span of the last solutions, in rows that are orthonormal in energy."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm, self._rows, self._kept = comm, np.empty((2 * REMEMBERED, size)), 0
        self._solutions = np.zeros((REMEMBERED, len(self._rows)))  # in terms of the rows

    def nearest(self, right: Array) -> tuple[Array, Array]:
        """The coefficients and the values of the guess with the least error in energy."""
        rows = self._rows[: self._kept]
        shares = total(self._comm, rows @ right)
        return shares, shares @ rows

    def add(self, shares: Array, change: Array, image: Array) -> None:
        """The last guess plus `change` was a solution. `image` is the matrix times that change."""
        kept, (again, inside) = self._kept, self.nearest(image)
        energy = self._comm.allreduce(change @ image)
        self._solutions = np.roll(self._solutions, 1, axis=0)
        self._solutions[0] = np.pad(shares + again, (0, len(self._rows) - kept))
        if (rest := energy - again @ again) > 1e-3 * energy:  # less would be lost to round-off
            self._rows[kept], self._solutions[0, kept] = (change - inside) / rest**0.5, rest**0.5
            self._kept += 1
        if self._kept == len(self._rows):
            frame, triangle = np.linalg.qr(self._solutions.T)
            self._rows[:REMEMBERED], self._kept = frame.T @ self._rows, REMEMBERED
            self._solutions = np.pad(triangle.T, ((0, 0), (0, REMEMBERED)))


@dataclass
class Iteration:
    """Solves with a positive definite matrix.

    Attributes:
        apply: Multiplies by it.
        cycle: The preconditioner.
        cycles: How many the last solve took.
        contraction: By how much the last cycle that was measured lowered the error.
    """

    comm: MPI.Comm
    apply: Callable[[Array], Array]
    cycle: Callable[[Array], Array]
    earlier: Earlier
    cycles: int = 0
    contraction: float = 1.0

    def solve(self, right: Array, tolerance: float) -> Array:
        """To about this relative error in energy. What is not finite gives NaN."""
        comm, self.cycles = self.comm, 0
        if not 0 < (scale := largest(comm, right)) < np.inf:
            return np.full_like(right, np.nan if scale else 0.0)
        residual = right / scale  # so that squares stay in range
        shares, guess = self.earlier.nearest(residual)
        if len(shares):
            residual -= self.apply(guess)
        first, energy, before = residual.copy(), shares @ shares, np.inf
        change, direction = np.zeros((2, len(right)))
        while self.cycles < MAX_ITERATIONS:
            response, self.cycles = self.cycle(residual), self.cycles + 1
            if (error := comm.allreduce(response @ residual)) == 0:
                break
            if not np.isfinite(error):
                return np.full_like(right, np.nan)
            direction = response + error / before * direction
            image = self.apply(direction)
            if not (error > 0 and (curvature := comm.allreduce(direction @ image)) > 0):
                raise NotConverged(self.cycles, "it is not positive definite")
            change += error / curvature * direction
            residual -= error / curvature * image
            energy += error / curvature * error
            if self.cycles > 1:
                self.contraction = min(max((error / before) ** 0.5, BEST_CONTRACTION), 1.0)
            if error * self.contraction**2 <= tolerance**2 * energy:
                break
            before = error
        else:
            raise NotConverged(self.cycles, "that is its limit")
        self.earlier.add(shares, change, first - residual)
        return scale * (guess + change)
