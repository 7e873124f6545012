"""A guess that may spare a solve altogether. The loads of a long run span few dimensions."""

from collections import deque

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, total
from .solver import Linear


class Recycled:
    """Answers from the span of earlier solutions where that is accurate, and else solves.

    For a probe g and z = K⁻¹g, the error e of an answer with the residual r has g·e = z·r. So a
    few random probes measure the error, with no solve and whatever the condition of K.

    Args:
        comm: The ranks that share each vector.
        solve: For a symmetric positive definite K.
        probes: Random rows g. The products with them measure a solution in the norm that counts.
        room: The most solutions to keep. Once it is full, half serves for the latest answers.
    """

    def __init__(self, comm: MPI.Comm, solve: Linear, probes: Array, room: int) -> None:
        self._comm, self._solve, self._probes, self._room = comm, solve, probes, room
        self._duals = probes[:0]
        self._answers = deque[Array](maxlen=room // 2)  # in terms of the solutions
        # A solve costs 0.4 more than a plain one, and an answer without one saves twice that.
        # The first solves save nothing, as they have to fill the room.
        self._kept, self._credit = 0, 2 * room

    def __call__(self, right: Array, tolerance: float) -> Array:
        """A solution with about this relative error."""
        if self._credit <= 0:
            return self._solve(right)
        if not len(self._duals):
            self._duals = self._solve(self._probes.copy())
            # The solutions are orthonormal in K, and the loads are their right-hand sides.
            self._solutions, self._loads = np.empty((2, self._room, len(right)))
            self._readings = np.empty((self._room, len(self._probes)))
        comm, kept = self._comm, self._kept
        solutions, loads = self._solutions[:kept], self._loads[:kept]
        shares, wanted = total(comm, solutions @ right), total(comm, self._duals @ right)
        if abs(wanted - shares @ self._readings[:kept]).max() < tolerance * abs(wanted).max():
            self._credit += 2
            self._answers.append(shares)
            return shares @ solutions
        rest = right - shares @ loads
        # So little is left that round-off has spoiled its orthogonality.
        again = total(comm, solutions @ rest)
        rest -= again @ loads
        change = self._solve(rest)
        result = (shares + again) @ solutions + change
        self._keep(shares + again, change, rest)
        return result

    def _keep(self, shares: Array, solution: Array, load: Array) -> None:
        """An answer was these `shares` of the kept solutions, plus a new one."""
        kept, self._credit = self._kept, self._credit - 1
        square, *readings = total(self._comm, np.append(solution @ load, self._duals @ load))
        if 1e-280 < square < np.inf:
            size = square**0.5
            self._solutions[kept], self._loads[kept] = solution / size, load / size
            self._readings[kept], self._kept = np.divide(readings, size), kept + 1
            self._answers.append(np.append(shares, size))
        if self._kept == self._room:
            answers = np.array([np.pad(a, (0, self._room - len(a))) for a in self._answers])
            frame, triangle = np.linalg.qr(answers.T)
            self._kept = len(answers)
            self._answers.extend(triangle.T)
            for rows in (self._solutions, self._loads, self._readings):
                rows[: self._kept] = frame.T @ rows
