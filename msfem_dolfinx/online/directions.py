"""Search directions that are kept from level to level and from step to step."""

from mpi4py import MPI

import numpy as np

from ..parallel import Array, total

# When there are this many directions, only the span of the latest solutions is kept.
MOST_DIRECTIONS, KEPT_SOLUTIONS = 16, 6


class Directions:
    """Fine vectors that are orthonormal for a stage's matrix B, with their images under B.

    Within a step they make the levels a conjugate gradient method. Across steps, the best
    combination of them is a first guess that, unlike extrapolation, never amplifies an error.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm = comm
        self._storage = np.empty((2, MOST_DIRECTIONS, size))
        self.solutions = np.zeros((0, 0))  # rows of coefficients, the latest last

    @property
    def pairs(self) -> Array:
        """The directions, and their images."""
        return self._storage[:, : self.solutions.shape[1]]

    def restore(self, pairs: Array, solutions: Array) -> None:
        self.solutions = solutions
        self.pairs[:] = pairs

    def start(self, residual: Array) -> tuple[Array, Array]:
        """Begin a solution: the best correction in the span, and the residual that it leaves."""
        vectors, images = self.pairs
        self._current, self._recorded = total(self._comm, vectors @ residual), False
        return self._current @ vectors, residual - self._current @ images

    def extend(self, direction: Array, image: Array, residual: Array) -> tuple[Array, Array]:
        """Go on with a direction of about unit length: the correction, and the residual left."""
        if self.solutions.shape[1] == MOST_DIRECTIONS:
            self._shrink()
        vectors, images = self.pairs
        overlaps = total(self._comm, vectors @ image)
        direction, image = direction - overlaps @ vectors, image - overlaps @ images
        energy, slope = total(self._comm, np.array([direction @ image, direction @ residual]))
        if not energy > 1e-8:
            return 0 * direction, residual
        length = np.sqrt(energy)
        self._current = np.append(self._current, slope / length)
        earlier = self.solutions[:-1] if self._recorded else self.solutions[1 - KEPT_SOLUTIONS :]
        latest = self._current / (abs(self._current).max() or 1.0)
        self.solutions = np.vstack([np.pad(earlier, ((0, 0), (0, 1))), latest])
        self.pairs[:, -1], self._recorded = (direction / length, image / length), True
        return slope / energy * direction, residual - slope / energy * image

    def _shrink(self) -> None:
        _, values, frame = np.linalg.svd(self.solutions, full_matrices=False)
        frame = frame[values > 1e-7 * values[0]]
        self.restore(frame @ self.pairs, self.solutions @ frame.T)
        self._current = frame @ self._current
