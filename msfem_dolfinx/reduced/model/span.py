"""An orthonormal basis that grows to hold the distributed vectors that it is shown."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import dgemm

from ...support.parallel import Array, total


class Span:
    """Rows that are orthonormal in u·weigh(v), which is the plain product by default."""

    def __init__(self, comm: MPI.Comm, size: int, weigh: Callable[[Array], Array] | None = None):
        self._comm, self._weigh = comm, weigh
        self.rows = self._storage = np.zeros((0, size))

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, vectors: Array, tolerance: float) -> Array:
        """Grow until no row is further than `tolerance` from the span. Gives their coordinates."""
        rest, coordinates = np.array(vectors, float, order="C"), np.zeros((len(vectors), 0))
        overlaps = self._overlaps(self._weighed(rest), self.rows) if len(self) else coordinates
        coordinates = overlaps
        # A Gram matrix resolves seven digits, so what lies under those waits for another round.
        while True:
            subtract(rest, overlaps, self.rows)
            weighed = self._weighed(rest)
            values, directions = np.linalg.eigh(self._overlaps(weighed, rest))
            resolved, size = 1e-10 * values.max(initial=0), len(self)
            if (new := values > max(tolerance**2, resolved)).any():
                self._extend((directions[:, new] / np.sqrt(values[new])).T[::-1] @ rest)
            overlaps = self._overlaps(weighed, self.rows)
            coordinates = stacked(list(coordinates), len(self)) + overlaps
            if not (resolved > tolerance**2 and len(self) > size):
                return coordinates

    def _extend(self, rows: Array) -> None:
        """Take rows that are orthonormal, and orthogonal to ours, but for magnified round-off.

        A direction that turns out to be mostly round-off is left out.
        """
        weighed = self._weighed(rows)
        overlaps = self._overlaps(weighed, self.rows)
        values, directions = np.linalg.eigh(self._overlaps(weighed, rows) - overlaps @ overlaps.T)
        subtract(rows, overlaps, self.rows)
        real = abs(values - 1) < 0.5
        old, size = len(self), len(self) + int(real.sum())
        if size > len(self._storage):  # untouched rows take no memory
            self._storage = np.empty((2 * size, rows.shape[1]))
            self._storage[:old] = self.rows
        self.rows = self._storage[:size]
        np.matmul((directions[:, real] / np.sqrt(values[real])).T, rows, out=self.rows[old:])

    def _overlaps(self, weighed: Array, rows: Array) -> Array:
        return total(self._comm, weighed @ rows.T)

    def _weighed(self, rows: Array) -> Array:
        if self._weigh is None:
            return rows
        weighed = np.empty_like(rows)
        for image, row in zip(weighed, rows, strict=True):
            image[:] = self._weigh(row)
        return weighed


def subtract(rows: Array, weights: Array, others: Array) -> None:
    """`rows -= weights @ others`, without a temporary that would take as long to fill."""
    if rows.size and len(others):
        dgemm(-1.0, others.T, weights.T, 1.0, rows.T, overwrite_c=True)


def stacked(coordinates: Sequence[Array], width: int) -> Array:
    """Coordinates that were taken while a span grew, as the rows of one array."""
    rows = np.zeros((len(coordinates), width))
    for row, known in zip(rows, coordinates, strict=True):
        row[: len(known)] = known
    return rows
