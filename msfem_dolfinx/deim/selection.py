"""Ways to choose the entries that DEIM samples.

A selection is a function that takes `Modes` and returns global node numbers.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ..support.parallel import Array, Indices, Mask, scrambled, total


class Modes:
    """Orthonormal vectors that are spread over the ranks.

    Attributes:
        values: A row for each mode, with the entries that this rank holds.
        dofs: The global node numbers of those entries, ascending.
        size: The number of entries on all ranks.
    """

    def __init__(self, comm: MPI.Comm, values: Array, dofs: Indices, ids: Indices) -> None:
        self.comm, self.values, self.dofs, self.ids = comm, values, dofs, ids
        self.size: int = comm.allreduce(len(dofs))

    def places(self, dofs: Sequence[int] | Indices) -> tuple[Indices, Indices]:
        """Which of these nodes this rank holds, and where."""
        place = np.searchsorted(self.dofs, dofs)
        held = np.flatnonzero(place < len(self.dofs))
        held = held[self.dofs[place[held]] == np.asarray(dofs)[held]]
        return held, place[held]

    def at(self, dofs: Sequence[int] | Indices, values: Array | None = None) -> Array:
        """The modes, or other rows of `values`, at some nodes: a row for each node."""
        values = self.values if values is None else values
        held, place = self.places(dofs)
        rows = np.zeros((len(dofs), len(values)))
        rows[held] = values[:, place].T
        return total(self.comm, rows)

    def argmax(
        self, scores: Array, taken: Sequence[int] | Indices = (), margin: float = 1e-9
    ) -> int:
        """The node of the largest magnitude, outside `taken`. The mesh's numbering breaks ties."""
        scores = abs(scores)
        scores[self.places(taken)[1]] = -1.0
        best = self.comm.allreduce(scores.max(initial=-1.0), op=MPI.MAX)
        tied = np.flatnonzero(scores >= best - margin * abs(best))
        first = (np.inf, -1)
        if len(tied):
            place = tied[self.ids[tied].argmin()]
            first = (int(self.ids[place]), int(self.dofs[place]))
        return self.comm.allreduce(first, op=MPI.MIN)[1]


Selection = Callable[[Modes], Sequence[int]]


def greedy(modes: Modes) -> list[int]:
    """The paper's Table 5: each point is where the earlier modes fit the next one worst."""
    points: list[int] = []
    for k, mode in enumerate(modes.values):
        rows = modes.at(points)
        weights = np.linalg.solve(rows[:, :k], rows[:, k])
        points.append(modes.argmax(mode - weights @ modes.values[:k], points))
    return points


def qdeim(modes: Modes) -> list[int]:
    """The pivots of a QR factorization of the modes (Drmač and Gugercin)."""
    points: list[int] = []
    left = np.einsum("ij,ij->j", modes.values, modes.values)
    for _ in modes.values:
        points.append(modes.argmax(left, points))
        newest = np.linalg.qr(modes.at(points).T)[0][:, -1]
        left -= (newest @ modes.values) ** 2
    return points


def oversampled(modes: Modes, count: int | None = None) -> list[int]:
    """The greedy points, and more where they steady the fit most: as many again, by default."""
    points = greedy(modes)
    while len(points) < min(count or 2 * len(modes.values), modes.size):
        points.append(modes.argmax(least_seen(modes, points)[1] @ modes.values, points))
    return points


def least_squares(rows: Array) -> tuple[Array, float]:
    """What takes values at the points to the modes' coefficients, and its norm.

    `rows` are the modes `at` those points.
    """
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-14)
    return (right.T * inverse) @ left.T, 1 / max(float(values[-1]), 1e-300)


def least_seen(modes: Modes, points: Sequence[int]) -> tuple[float, Array]:
    """The unit combination of modes that is smallest at the points, after its square there."""
    rows = modes.at(points)
    squares, weights = linalg.eigh(rows.T @ rows, subset_by_index=[0, 0], check_finite=False)
    return float(squares[0]), weights[:, 0]


SELECTIONS: dict[str, Selection] = {"oversampled": oversampled, "greedy": greedy, "qdeim": qdeim}


def scattered(modes: Modes, allowed: Mask, count: int) -> list[int]:
    """The nodes with the lowest hashes: a random choice that the rank count does not change."""
    keys, dofs = scrambled(modes.ids[allowed]), modes.dofs[allowed]
    places = np.argpartition(keys, count)[:count] if len(keys) > count else np.arange(len(keys))
    local = sorted(zip(keys[places].tolist(), dofs[places].tolist(), strict=True))
    return [dof for _, dof in modes.comm.allreduce(local, op=lambda a, b: sorted(a + b)[:count])]
