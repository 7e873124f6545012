"""Our Cholesky factorization across ranks, as a preconditioner for PETSc.

Each rank eliminates the unknowns that it alone holds. What that leaves is a dense matrix on the
interface between the ranks, which each of them factors.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask, shared_failure, total
from .cholesky import SHIFTS, Cholesky, Dissection, Indefinite, dense_factor, dense_solve
from .distributed import fetch, joined, local_mat

# Straight cuts suit most meshes. Where they fill this many times more than on a box, as they may
# on a thin curved body, a graph partitioner's order is worth its cost.
MOST_FILL = 3.0
# A matrix of so few entries is no burden on any rank.
FEW_ENTRIES = 1e5
# Up to this many entries, factoring a matrix on every rank beats a general parallel solver.
REDUNDANT_ENTRIES = 2_000_000


class CholeskyPC:
    """What PETSc calls in a preconditioner of the type "python". It is exact."""

    def __init__(self, solve: Callable[[Array], Array], description: str) -> None:
        """`solve` takes one vector, or rows."""
        self.solve, self._description = solve, description

    def apply(self, _: PETSc.PC, right: PETSc.Vec, found: PETSc.Vec) -> None:
        found.array_w[:] = self.solve(right.array_r)

    def matApply(self, _: PETSc.PC, rights: PETSc.Mat, found: PETSc.Mat) -> None:
        found.getDenseArray().T[:] = self.solve(rights.getDenseArray(readonly=True).T)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  Cholesky factors by nested dissection, {self._description}\n")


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

    def factor(self, mat: PETSc.Mat, shift: float = 0.0) -> CholeskyPC | None:
        """None if the matrix is not positive definite, or has no room. Collective.

        Its diagonal is first raised by the share `shift`.
        """
        comm, local, factor = mat.comm.tompi4py(), _own_rows(mat, self.foreign, self.own), None
        if shift:
            local.setdiag((1 + shift) * local.diagonal())
        with shared_failure(comm), suppress(Indefinite, InputError, MemoryError):
            factor = Cholesky(local, self.dissection)
        if comm.allreduce(factor is None) or factor is None:
            return None
        lower = None
        with suppress(Indefinite):
            lower = dense_factor(total(comm, factor.schur))
        if comm.allreduce(lower is None) or lower is None:
            return None
        interior, interface, length = factor, lower, self.dissection.tree.length

        def solve(right: Array) -> Array:
            if not len(interface) and comm.size == 1:
                return interior.solve(right)
            loads = np.zeros((*right.shape[:-1], length))
            loads[..., self.own] = right
            found = interior.solve(loads, lambda rest: dense_solve(interface, total(comm, rest)))
            return found[..., self.own]

        return CholeskyPC(solve, f"with an interface of {len(interface)} unknowns")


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
        # Foreign rows are empty, and a zero may be stored on one side of the diagonal alone.
        pattern = pattern.astype(bool, copy=False)
        pattern.data[:] = True
        pattern = pattern + pattern.T
        margins = before, pattern.shape[0] - own.stop
        rest = np.arange(pattern.shape[0]) == len(shared) + len(foreign)
        kept = np.pad(shared, margins, constant_values=True) & ~rest
        dissection = Dissection(pattern, np.pad(x, (margins, (0, 0))), kept, rest)
    if comm.allreduce(dissection.entries) > max(MOST_FILL * entries, FEW_ENTRIES):
        return None
    return Substructure(dissection, foreign, own)


def gram_factors(mat: PETSc.Mat, x: Array, last: Mask, entries: float) -> CholeskyPC | None:
    """Those of a Galerkin matrix, whose functions may be dependent but for round-off.

    Functions that are marked `last` may reach anywhere. The other arguments are `substructure`'s.
    """
    first, end = mat.getOwnershipRange()
    if parts := substructure(mat, x, last | reaching_back(mat), entries):
        return _with_least_shift(mat, parts)
    if not is_small(mat):
        return None
    comm, whole = mat.comm.tompi4py(), local_mat(fetch(mat, None, None))
    parts = substructure(whole, joined(comm, x), joined(comm, last), np.inf)
    assert parts is not None
    found = _with_least_shift(whole, parts)
    if comm.allreduce(found is None) or found is None:
        return None
    solve = found.solve
    return CholeskyPC(
        lambda right: solve(joined(comm, right.T).T)[..., first:end], "whole on every rank"
    )


def reaching_back(mat: PETSc.Mat) -> Mask:
    """The owned unknowns that are coupled to those of an earlier rank."""
    (pointers, columns, _), first = mat.getValuesCSR(), mat.getOwnershipRange()[0]
    return np.diff(np.searchsorted(np.flatnonzero(columns < first), pointers)) > 0


def is_small(mat: PETSc.Mat) -> bool:
    return mat.getInfo()["nz_used"] <= REDUNDANT_ENTRIES


def _with_least_shift(mat: PETSc.Mat, parts: Substructure) -> CholeskyPC | None:
    return next(filter(None, (parts.factor(mat, shift) for shift in SHIFTS)), None)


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
