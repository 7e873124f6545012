"""Cholesky's factors across ranks, as an exact preconditioner for PETSc.

Each rank eliminates the unknowns that it alone holds. What that leaves is a dense matrix on the
interface between the ranks, which each of them factors.
"""

from contextlib import suppress
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask, shared_failure, total
from .cholesky import Cholesky, Dissection, Indefinite, dense_factor, dense_solve

# Straight cuts suit most meshes. Where they fill this many times more than on a box, as they may
# on a thin curved body, a graph partitioner's order is worth its cost.
MOST_FILL = 3.0
# A matrix of so few entries is no burden on any rank.
FEW_ENTRIES = 1e5


@dataclass
class Substructure:
    """How the unknowns of one pattern are eliminated.

    A rank numbers its own unknowns and the other ranks' interface in their global order. One more
    unknown, which is left out, stands for all the rest.

    Attributes:
        foreign: The global numbers of the other ranks' interface.
        own: Where this rank's unknowns stand among those.
    """

    dissection: Dissection
    foreign: Indices
    own: slice

    def factor(self, mat: PETSc.Mat) -> "Factors | None":
        """None if the matrix is not positive definite, or has no room. Collective."""
        comm, local, factor = mat.comm.tompi4py(), _own_rows(mat, self.foreign, self.own), None
        with shared_failure(comm), suppress(Indefinite, InputError, MemoryError):
            factor = Cholesky(local, self.dissection)
        if comm.allreduce(factor is None) or factor is None:
            return None
        lower = None
        with suppress(Indefinite):
            lower = dense_factor(total(comm, factor.schur))
        if comm.allreduce(lower is None) or lower is None:
            return None
        return Factors(comm, self, factor, lower)


@dataclass
class Factors:
    """What PETSc calls in a preconditioner of the type "python"."""

    comm: MPI.Comm
    substructure: Substructure
    interior: Cholesky
    interface: Array

    def apply(self, _: PETSc.PC, right: PETSc.Vec, found: PETSc.Vec) -> None:
        found.array_w[:] = self.solve(right.array_r)

    def solve(self, right: Array) -> Array:
        """For one vector, or for each row."""
        if self.comm.size == 1:
            return self.interior.solve(right)
        parts = self.substructure
        loads = np.zeros((*right.shape[:-1], parts.dissection.tree.length))
        loads[..., parts.own] = right
        return self.interior.solve(loads, self._on_interface)[..., parts.own]

    def _on_interface(self, loads: Array) -> Array:
        return dense_solve(self.interface, total(self.comm, loads))


def substructure(mat: PETSc.Mat, x: Array, shared: Mask, entries: float) -> Substructure | None:
    """The elimination for the pattern of `mat`, or None where a general solver would do better.

    Args:
        mat: A symmetric matrix.
        x: The places of the owned unknowns.
        shared: Marks those that are coupled to another rank's unmarked ones, or more.
        entries: About how many its factor would have on a box.
    """
    comm, (first, last) = mat.comm.tompi4py(), mat.getOwnershipRange()
    interface = np.concatenate(comm.allgather(first + np.flatnonzero(shared)))
    if len(interface) ** 2 > max(entries / comm.size, FEW_ENTRIES):
        return None
    foreign = interface[(interface < first) | (interface >= last)]
    before = int(np.searchsorted(interface, first))
    own = slice(before, before + len(shared))
    pattern = _own_rows(mat, foreign, own)
    with shared_failure(comm):
        if len(foreign):  # their rows are empty
            pattern.data[:] = 1.0
            pattern = pattern + pattern.T
        margins = before, pattern.shape[0] - own.stop
        rest = np.arange(pattern.shape[0]) == len(shared) + len(foreign)
        kept = np.pad(shared, margins, constant_values=True) & ~rest
        dissection = Dissection(pattern, np.pad(x, (margins, (0, 0))), kept, rest)
    if comm.allreduce(dissection.entries) > max(MOST_FILL * entries, FEW_ENTRIES):
        return None
    return Substructure(dissection, foreign, own)


def _own_rows(mat: PETSc.Mat, foreign: Indices, own: slice) -> sparse.csr_array:
    """In the numbers of a `Substructure`. The sum of these over the ranks is the whole matrix."""
    pointers, columns, values = mat.getValuesCSR()
    if mat.comm.size > 1:
        (first, last), rest = mat.getOwnershipRange(), len(foreign) + own.stop - own.start
        outside = np.flatnonzero((columns < first) | (columns >= last))
        far, places = columns[outside], np.searchsorted(foreign, columns[outside])
        columns += own.start - first
        places += (last - first) * (far >= last)
        columns[outside] = np.where(np.isin(far, foreign), places, rest)
        pointers = np.pad(pointers, (own.start, rest + 1 - own.stop), "edge")
    return sparse.csr_array((values, columns, pointers), (len(pointers) - 1,) * 2)
