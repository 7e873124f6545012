"""Solves that reuse earlier ones. The right-hand sides of a long run span few dimensions."""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, total
from .coarse_matrix import Slices
from .iteration import TOLERANCE


class Recycled:
    """Answers from the span of earlier solutions where that is accurate, and else solves.

    For a probe g and z = K⁻¹g, the error e of an answer with the residual r has g·e = z·r. So a
    few random probes measure the error, with no solve and whatever the condition of K.

    Args:
        comm: Each of its ranks keeps a slice of the solutions. All of them must call together.
        solve: For a positive definite K, on vectors that every rank holds whole.
        probes: Random rows g. The products with them measure a solution in the norm that counts.
        room: The most solutions to keep. Once it is full, half serves for the latest answers.
    """

    def __init__(
        self, comm: MPI.Comm, solve: Callable[[Array], Array], probes: Array, room: int
    ) -> None:
        self._comm, self._solve, self._probes, self._room = comm, solve, probes, room
        self._slices = Slices(comm, np.arange(comm.size + 1) * probes.shape[1] // comm.size)
        self._duals = probes[:0]
        self._answers = deque[Array](maxlen=room // 2)  # in terms of the solutions
        # A solve costs 0.4 more than a plain one, and an answer without one saves twice that.
        # The first solves save nothing, as they have to fill the room.
        self._kept, self._credit = 0, 2 * room

    def __call__(self, right: Array, tolerance: float = TOLERANCE) -> Array:
        if self._credit <= 0:
            return self._solve(right)
        comm, join, own = self._comm, self._slices.join, self._slices.own
        if not len(self._duals):
            self._duals = np.array([self._solve(probe.copy()) for probe in self._probes])
            # The solutions are orthonormal in K, and the loads are their right-hand sides.
            self._solutions, self._loads = np.empty((2, self._room, len(right[own])))
            self._readings = np.empty((self._room, len(self._probes)))
            self._first, self._travelled = self._duals @ right, 0.0
        kept = self._kept
        solutions, loads = self._solutions[:kept], self._loads[:kept]
        shares, wanted = total(comm, solutions @ right[own]), self._duals @ right
        # Errors count against how far the solutions vary, so that an offset does not hide them.
        self._travelled = max(self._travelled, abs(wanted - self._first).max())
        scale = min(self._travelled, abs(wanted).max())
        if abs(wanted - shares @ self._readings[:kept]).max() < tolerance * scale:
            self._credit += 2
            self._answers.append(shares)
            return join(shares @ solutions)
        rest = right[own] - shares @ loads
        # So little is left that round-off has spoiled its orthogonality.
        again = total(comm, solutions @ rest)
        rest = join(rest - again @ loads)
        change = self._solve(rest.copy())
        result = join((shares + again) @ solutions) + change
        self._keep(shares + again, change, rest)
        return result

    def _keep(self, shares: Array, solution: Array, load: Array) -> None:
        """An answer was these `shares` of the kept solutions, plus a new one."""
        kept, own, self._credit = self._kept, self._slices.own, self._credit - 1
        if 1e-280 < (square := solution @ load) < np.inf:
            size = square**0.5
            self._solutions[kept], self._loads[kept] = solution[own] / size, load[own] / size
            self._readings[kept], self._kept = self._duals @ load / size, kept + 1
            self._answers.append(np.append(shares, size))
        if self._kept == self._room:
            answers = np.array([np.pad(a, (0, self._room - len(a))) for a in self._answers])
            frame, triangle = np.linalg.qr(answers.T)
            self._kept = len(answers)
            self._answers.extend(triangle.T)
            for rows in (self._solutions, self._loads, self._readings):
                rows[: self._kept] = frame.T @ rows
