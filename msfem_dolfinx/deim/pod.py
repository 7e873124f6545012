"""Proper orthogonal decomposition of distributed snapshots that arrive one by one."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import linalg

from ..support.arguments import fraction, integer
from ..support.errors import InputError
from ..support.parallel import Array, norm, total

BATCH = 16


class Pod:
    """The modes that carry a set of source vectors, from one run or several.

    Snapshots are scaled to unit length, so a run that decays counts to its end. They are folded
    into the modes a batch at a time, and then forgotten.

    Args:
        V: The fine space.
        tolerance: The root mean square of what the modes leave of the snapshots.
        max_modes: Keep no more than this, whatever the tolerance.

    Attributes:
        snapshots: How many have been added.
    """

    def __init__(self, V: fem.FunctionSpace, tolerance: float = 1e-5, max_modes: int = 200) -> None:
        self.V, self.comm = V, V.mesh.comm
        self.tolerance = fraction("the POD tolerance", tolerance)
        self.max_modes = integer("max_modes", max_modes)
        self.snapshots, self.discarded = 0, 0.0
        self._weighted = np.zeros((0, V.dofmap.index_map.size_local))
        self._values = np.zeros(0)
        self._batch: list[Array] = []

    def add(self, snapshot: Array) -> None:
        """Take a vector with one entry for each owned node, such as `State.source`."""
        if self.comm.allreduce(np.shape(snapshot) != self._weighted.shape[1:]):
            raise InputError("a snapshot needs one entry for each node that the rank owns")
        length = norm(self.comm, snapshot)
        if length == np.inf:
            raise InputError("a snapshot is not finite")
        if length:
            self.snapshots += 1
            self._batch.append(snapshot / length)
        if len(self._batch) >= BATCH:
            self._fold()

    @property
    def singular_values(self) -> Array:
        """One for each mode, in descending order."""
        self._fold()
        return self._values[: min(_rank(self._values, self._allowance(1.0)), self.max_modes)]

    @property
    def modes(self) -> Array:
        """Orthonormal rows, with this rank's entries of each."""
        values = self.singular_values
        return orthonormalized(self.comm, self._weighted[: len(values)] / values[:, None])

    def weighted_modes(self) -> Array:
        """Rows that stand for all snapshots so far: the modes times their singular values."""
        self._fold()
        return self._weighted

    def restore(self, weighted: Array, snapshots: int, discarded: float) -> None:
        self.snapshots, self.discarded = snapshots, discarded
        self._weighted = weighted
        self._values = np.sqrt(total(self.comm, (weighted**2).sum(axis=1)))

    def _fold(self) -> None:
        if not self._batch:
            return
        # Most of the tolerance is saved for the end, when all snapshots are known.
        rows, self._batch = np.vstack([self._weighted, *self._batch]), []
        _, values, modes, discarded = pod_of(self.comm, rows, self._allowance(0.1))
        most = self.max_modes + BATCH
        self.discarded += discarded + float((values[most:] ** 2).sum())
        self._weighted, self._values = values[:most, None] * modes[:most], values[:most]

    def _allowance(self, part: float) -> float:
        return (part * self.tolerance) ** 2 * self.snapshots - self.discarded


def _rank(values: Array, allowance: float) -> int:
    """The fewest singular values whose tail has a sum of squares within the allowance."""
    tails = np.cumsum(values[::-1] ** 2)[::-1]
    return int(((tails > allowance) & (values > 1e-13 * values.max(initial=0))).sum())


class Decomposition(NamedTuple):
    """rows ≈ (`mixes`.T * `values`) @ `modes`, and the sum of the squares that this leaves out."""

    mixes: Array
    values: Array
    modes: Array
    discarded: float


def pod_of(comm: MPI.Comm, rows: Array, allowance: float) -> Decomposition:
    """The fewest modes that leave of distributed rows a sum of squares within the allowance.

    A QR factorization, joined up a tree of ranks, keeps the small singular values that the Gram
    matrix would lose.
    """

    def triangle(*blocks: Array) -> Array:
        return np.linalg.qr(np.vstack(blocks), mode="r")

    factor = comm.allreduce(triangle(rows.T, np.zeros((1, len(rows)))), op=triangle)
    _, values, mixes = np.linalg.svd(factor, full_matrices=False)
    rank = _rank(values, allowance)
    modes = mixes[:rank] @ rows / values[:rank, None]
    return Decomposition(mixes[:rank], values[:rank], modes, float((values[rank:] ** 2).sum()))


def orthonormalized(comm: MPI.Comm, rows: Array) -> Array:
    """Mend the round-off in rows that are nearly orthonormal."""
    if not len(rows):
        return rows
    factor = np.linalg.cholesky(total(comm, rows @ rows.T))
    return linalg.inv(factor) @ rows
