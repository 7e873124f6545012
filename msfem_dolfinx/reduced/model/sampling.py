"""Chooses a few quadrature points, and the map from the source there to its reduced vector.

This is DEIM on the source's values: they are fitted by the modes that the snapshots show, and each
mode's reduced vector is known from the snapshots' own assembled vectors.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...deim.pod import pod_of
from ...deim.selection import Modes, least_squares, oversampled, qdeim
from ...mesh.numbering import owned_ids
from ...problem.problem import Problem
from ...support.parallel import Array, Indices, scrambled
from .pointwise import LANES

# Points that are candidates by chance. They make a sum over the candidates stand for an integral.
RANDOM_POINTS = 6000
# The search for the others looks at this many nodes for each mode, drawn where the modes are large.
DRAWN_NODES = 50
# Points for each mode. With only one the fit magnifies errors, and a long run may go astray.
OVERSAMPLING = 2.5


class Candidates(NamedTuple):
    """The owned cells among them; the order that sorts all ranks' by their keys; and those keys."""

    cells: Indices
    order: Indices
    keys: Indices

    def gathered(self, problem: Problem, values: Array) -> Array:
        """On every rank, from columns for the quadrature points of each rank's own cells."""
        whole = np.hstack(problem.comm.allgather(values))
        by_cell = whole.reshape(len(whole), len(self.order), whole.shape[1] // len(self.order))
        return by_cell[:, self.order].reshape(whole.shape)


def candidate_cells(problem: Problem, keys: Indices, modes: Array, points: int) -> Candidates:
    """Random cells, and those around the nodes where the assembled source's `modes` show most."""
    comm, V = problem.comm, problem.V
    share = RANDOM_POINTS / points / comm.allreduce(len(keys))
    dofs = np.arange(*V.dofmap.index_map.local_range)
    marks = np.zeros(problem.owned)
    ids, leverage = owned_ids(V), np.einsum("ij,ij->j", modes, modes)
    drawn = np.flatnonzero(scrambled(ids) / 2.0**64 < DRAWN_NODES * leverage)
    spread = Modes(comm, modes[:, drawn], dofs[drawn], ids[drawn])
    marks[drawn[spread.places(qdeim(spread))[1]]] = 1.0
    marked = problem.function(marks).x.array[V.dofmap.list[: len(keys)]].any(axis=1)
    cells = np.flatnonzero(marked | (scrambled(keys) / 2.0**64 < share))
    chosen = np.concatenate(comm.allgather(keys[cells]))
    return Candidates(cells, np.argsort(chosen), np.sort(chosen))


def fitted_points(values: Array, vectors: Array, tolerance: float) -> tuple[Indices, Array, Array]:
    """Columns of `values`, and what takes a row's entries there to `vectors`, and to their misfit.

    Their number is a power of two or midway between two, so that few kernels are ever compiled.
    A column may repeat.
    """
    mixes, sizes, rows, _ = pod_of(MPI.COMM_SELF, values, (tolerance * np.linalg.norm(values)) ** 2)
    if not (rank := len(rows)):
        return np.zeros(0, dtype=int), np.zeros((0, vectors.shape[1])), np.zeros((0, 0))
    half = max(2 ** int(np.log2(OVERSAMPLING * rank)) // 2, LANES)
    count, columns = half * max(math.ceil(OVERSAMPLING * rank / half), 2), np.arange(rows.shape[1])
    points = np.resize(oversampled(Modes(MPI.COMM_SELF, rows, columns, columns), count), count)
    fit = least_squares(rows[:, points].T)[0].T
    return points, fit @ (mixes @ vectors / sizes[:, None]), np.eye(count) - fit @ rows[:, points]
