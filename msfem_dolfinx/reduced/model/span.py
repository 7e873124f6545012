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
        rest, weighed = vectors, self._weighed(vectors)
        coordinates = overlaps = total(self._comm, weighed @ self.rows.T)
        # A Gram matrix resolves seven digits, so what lies under those waits for another round.
        while True:
            if len(self):
                rest = rest - overlaps @ self.rows
                weighed = self._weighed(rest)
            values, directions = np.linalg.eigh(total(self._comm, weighed @ rest.T))
            resolved, size = 1e-10 * values.max(initial=0), len(self)
            if (new := values > max(tolerance**2, resolved)).any():
                self._extend((directions[:, new] / np.sqrt(values[new])).T[::-1] @ rest)
            overlaps = total(self._comm, weighed @ self.rows.T)
            coordinates = stacked(list(coordinates), len(self)) + overlaps
            if not (resolved > tolerance**2 and len(self) > size):
                return coordinates

    def _extend(self, rows: Array) -> None:
        """Take rows that are orthonormal, and orthogonal to ours, but for magnified round-off.

        A direction that turns out to be mostly round-off is left out.
        """
        if len(self):
            rows -= total(self._comm, self._weighed(rows) @ self.rows.T) @ self.rows
        values, directions = np.linalg.eigh(total(self._comm, self._weighed(rows) @ rows.T))
        real = abs(values - 1) < 0.5
        self.rows = np.vstack([self.rows, (directions[:, real] / np.sqrt(values[real])).T @ rows])

    def _weighed(self, rows: Array) -> Array:
        if self._weigh is None:
            return rows
        weighed = np.empty_like(rows)
        for image, row in zip(weighed, rows, strict=True):
            image[:] = self._weigh(row)
        return weighed


def stacked(coordinates: Sequence[Array], width: int) -> Array:
    """Coordinates that were taken while a span grew, as the rows of one array."""
    rows = np.zeros((len(coordinates), width))
    for row, known in zip(rows, coordinates, strict=True):
        row[: len(known)] = known
    return rows
