"""Solves that reuse earlier ones. The right-hand sides of a long run span few dimensions."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..support.parallel import Array
from .solver import TOLERANCE


class Recycled:
    """Answers from the span of earlier solutions where that is accurate, and else solves.

    For a probe g and z = K⁻¹g, the error e of an answer with the residual r has g·e = z·r. So a
    few random probes measure the error, with no solve and whatever the condition of K.

    Args:
        solve: For a positive definite K, on vectors that this rank holds whole.
        probes: Random rows g. The products with them measure a solution in the norm that counts.
        room: The most solutions to keep. Once it is full, half serves for the latest answers.
    """

    def __init__(self, solve: Callable[[Array], Array], probes: Array, room: int) -> None:
        self._solve, self._probes, self._room = solve, probes, room
        self._duals: Array | None = None
        self._answers = deque[Array](maxlen=room // 2)  # in terms of the solutions
        # A solve costs 0.4 more than a plain one, and an answer without one saves twice that.
        # The first solves save nothing, as they have to fill the room.
        self._kept, self._credit = 0, 2 * room

    def __call__(self, right: Array, tolerance: float = TOLERANCE) -> Array:
        if self._credit <= 0:
            return self._solve(right)
        if self._duals is None:
            self._duals = np.array([self._solve(probe.copy()) for probe in self._probes])
            # The solutions are orthonormal in K, and the loads are their right-hand sides.
            self._solutions, self._loads = np.empty((2, self._room, len(right)))
            self._readings = np.empty((self._room, len(self._probes)))
            self._first, self._travelled = self._duals @ right, 0.0
        kept = self._kept
        solutions, loads = self._solutions[:kept], self._loads[:kept]
        shares, wanted = solutions @ right, self._duals @ right
        # Errors count against how far the solutions vary, so that an offset does not hide them.
        self._travelled = max(self._travelled, abs(wanted - self._first).max())
        scale = min(self._travelled, abs(wanted).max())
        if abs(wanted - shares @ self._readings[:kept]).max() < tolerance * scale:
            self._credit += 2
            self._answers.append(shares)
            return shares @ solutions
        rest = right - shares @ loads
        again = solutions @ rest  # so little is left that round-off has spoiled its orthogonality
        rest -= again @ loads
        change = self._solve(rest.copy())
        result = (shares + again) @ solutions + change
        self._keep(shares + again, change, rest)
        return result

    def _keep(self, shares: Array, solution: Array, load: Array) -> None:
        """An answer was these `shares` of the kept solutions, plus a new one."""
        kept, self._credit = self._kept, self._credit - 1
        if 1e-280 < (square := solution @ load) < np.inf:
            self._solutions[kept], self._loads[kept] = solution / square**0.5, load / square**0.5
            self._readings[kept], self._kept = self._duals @ self._loads[kept], kept + 1
            self._answers.append(np.append(shares, square**0.5))
        if self._kept == self._room:
            answers = np.array([np.pad(a, (0, self._room - len(a))) for a in self._answers])
            frame, triangle = np.linalg.qr(answers.T)
            self._kept = len(answers)
            self._answers.extend(triangle.T)
            for rows in (self._solutions, self._loads, self._readings):
                rows[: self._kept] = frame.T @ rows
