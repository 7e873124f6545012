"""An orthonormal basis that grows to hold the distributed vectors that it is shown."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from ...support.parallel import Array, total


class Span:
    """Rows that are orthonormal in u·weigh(v), which is the plain product by default."""

    def __init__(self, comm: MPI.Comm, size: int, weigh: Callable[[Array], Array] | None = None):
        self._comm, self._weigh = comm, weigh
        self.rows = np.zeros((0, size))

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, vectors: Array, tolerance: float) -> Array:
        """Grow until no row is further than `tolerance` from the span. Gives their coordinates."""
        coordinates, rest = np.zeros((len(vectors), 0)), vectors
        # A Gram matrix resolves seven digits, so what lies under those waits for another round.
        while True:
            overlaps = total(self._comm, self._weighed(rest) @ self.rows.T)
            rest = rest - overlaps @ self.rows
            coordinates = stacked(list(coordinates), len(self)) + overlaps
            values, directions = np.linalg.eigh(total(self._comm, self._weighed(rest) @ rest.T))
            if not (new := values > max(tolerance**2, 1e-10 * values.max(initial=0))).any():
                return coordinates
            rows = (directions[:, new] / np.sqrt(values[new])).T[::-1] @ rest
            rows -= total(self._comm, self._weighed(rows) @ self.rows.T) @ self.rows
            factor = np.linalg.cholesky(total(self._comm, self._weighed(rows) @ rows.T))
            self.rows = np.vstack([self.rows, np.linalg.inv(factor) @ rows])

    def _weighed(self, rows: Array) -> Array:
        if self._weigh is None or not len(rows):
            return rows
        return np.array([self._weigh(row) for row in rows])


def stacked(coordinates: Sequence[Array], width: int) -> Array:
    """Coordinates that were taken while a span grew, as the rows of one array."""
    rows = np.zeros((len(coordinates), width))
    for row, known in zip(rows, coordinates, strict=True):
        row[: len(known)] = known
    return rows
