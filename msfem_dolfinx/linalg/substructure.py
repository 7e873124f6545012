"""Cholesky's factors across ranks, as an exact preconditioner for PETSc.

Each rank eliminates the unknowns that it alone holds. What that leaves is a dense matrix on the
interface between the ranks, which each of them factors.
"""

from contextlib import suppress
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask, shared_failure, total
from .cholesky import Cholesky, Dissection, Indefinite, dense_factor, dense_solve
from .distributed import fetch

# Straight cuts suit most meshes. Where they fill this many times more than on a box, as they may
# on a thin curved body, a graph partitioner's order is worth its cost.
MOST_FILL = 3.0
# A matrix of so few entries is no burden on any rank.
FEW_ENTRIES = 1e5


@dataclass
class Substructure:
    """How the unknowns of one pattern are eliminated.

    Attributes:
        dofs: The global numbers of this rank's interior and then of the whole interface. None on
            one rank.
        places: Where among those each owned unknown stands.
    """

    dissection: Dissection
    dofs: Indices | None
    places: Indices

    def factor(self, mat: PETSc.Mat) -> "Factors | None":
        """None if the matrix is not positive definite, or has no room. Collective."""
        comm, local, factor = mat.comm.tompi4py(), fetch(mat, self.dofs, self.dofs), None
        if comm.rank:  # the interface's own entries count once
            local.data[local.indptr[self.dissection.eliminated] :] = 0.0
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
        if (dofs := self.substructure.dofs) is None:
            return self.interior.solve(right)
        places, loads = self.substructure.places, np.zeros((*right.shape[:-1], len(dofs)))
        loads[..., places] = right
        return self.interior.solve(loads, self._on_interface).take(places, axis=-1)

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
    comm, first = mat.comm.tompi4py(), mat.getOwnershipRange()[0]
    inner, outer = np.flatnonzero(~shared), np.flatnonzero(shared)
    interface = np.concatenate(comm.allgather(first + outer))
    if len(interface) ** 2 > max(entries / comm.size, FEW_ENTRIES):
        return None
    places = np.empty(len(shared), dtype=np.intp)
    places[inner] = np.arange(len(inner))
    places[outer] = len(inner) + np.searchsorted(interface, first + outer)
    dofs = None if comm.size == 1 else np.concatenate([first + inner, interface])
    pattern = fetch(mat, dofs, dofs)
    with shared_failure(comm):
        kept = np.arange(pattern.shape[0]) >= len(inner)
        dissection = Dissection(pattern, np.pad(x[inner], ((0, len(interface)), (0, 0))), kept)
    if comm.allreduce(dissection.entries) > max(MOST_FILL * entries, FEW_ENTRIES):
        return None
    return Substructure(dissection, dofs, places)
