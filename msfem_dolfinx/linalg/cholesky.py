"""Sparse Cholesky factors, for a matrix whose unknowns have places in space.

Those places give a nested dissection almost for free, and one dissection serves every matrix of a
pattern. On a plane mesh that makes factors and solves several times as quick as PETSc's or MUMPS's.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import LowLevelCallable, sparse
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

from ..support.errors import SolverError
from ..support.limits import require_memory
from ..support.parallel import Array, Mask
from .native import indices, loops, pointers

# At a contrast near 1/eps, round-off alone can make a pivot negative. The diagonal is then raised
# by the least of these shares that serves.
SHIFTS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-11, 1e-10)


class Indefinite(SolverError):
    """A matrix has no Cholesky factor."""


def definite[T](factor: T, failed: int) -> T:
    """The factor that a routine of LAPACK's kind returns, if it succeeded."""
    if failed:
        raise Indefinite(
            "a matrix that should be positive definite is not: the contrast may be near 1e16, or "
            "enrichment has met a state that is unstable under its source"
        )
    return factor


def dense_factor(lower: Array) -> Array:
    """That of a dense matrix, which may be empty, from its lower triangle. It may overwrite it."""
    return definite(*lapack.dpotrf(lower, lower=1, overwrite_a=1)) if len(lower) else lower


def dense_solve(factor: Array, columns: Array) -> Array:
    if not len(factor):
        return columns
    if columns.size > len(factor):
        return lapack.dpotrs(factor, columns, lower=1)[0]
    # For one column, LAPACK would spend most of its time in packing the factor.
    halfway = blas.dtrsv(factor, columns.ravel(), lower=1)
    return blas.dtrsv(factor, halfway, lower=1, trans=1).reshape(columns.shape)


def with_least_shift[T](factor: Callable[[float], T]) -> T:
    """`factor` must raise the diagonal by the share that it is given."""
    for shift in SHIFTS[:-1]:
        with suppress(Indefinite):
            return factor(shift)
    return factor(SHIFTS[-1])


class Dissection:
    """The order of elimination for a symmetric pattern, and the shape of its factor.

    Args:
        pattern: The matrix, or one with more entries.
        x: The places of the unknowns. Any will do, but near ones should be the coupled ones.
        kept: Marks unknowns that are not eliminated.
        omitted: Marks others that are left out, and solve to zero.

    Attributes:
        eliminated: How many are neither.
        kept: The numbers of those that are kept.
        entries: Those of the factor.
        widest, stack: The room for a front's side, and for the fronts that wait.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        x: Array,
        kept: Mask | None = None,
        omitted: Mask | None = None,
    ) -> None:
        module, length = loops(), pattern.shape[0]
        kept, omitted = (
            np.zeros(length, bool) if mask is None else mask for mask in (kept, omitted)
        )
        self.kept, inner = np.flatnonzero(kept), np.flatnonzero(~(kept | omitted))
        self.eliminated = count = len(inner)
        order, place = np.append(inner, self.kept).astype(np.int32), np.full(length, -1, np.int32)
        place[order] = np.arange(len(order))
        first, parent, scratch = np.empty((3, 2 * count + 1), dtype=np.int32)
        x, graph = np.ascontiguousarray(x, dtype=float), pointers(*indices(pattern))
        arrays = pointers(place, x, np.empty_like(x), order, scratch, first, parent)
        fronts = module.lib.dissect(count, x.shape[1], *graph, *arrays)
        first, parent = first[: fronts + 1].copy(), parent[:fronts].copy()
        place[order] = np.arange(len(order))
        # The tree does not keep its arrays alive.
        self._held = pointers(order, place, first, parent)
        self.tree = tree = module.ffi.new("Tree *", [length, len(order), fronts, 0, *self._held])

        pivots, front_of = np.diff(first), np.full(length, -1, dtype=np.int32)
        front_of[order[:count]] = np.repeat(np.arange(fronts), pivots)

        def trace(ends: np.ndarray, borders: Any) -> None:
            last = np.full(fronts, -1, dtype=np.int32)
            module.lib.trace(tree, *graph, *pointers(front_of, last, ends), borders)

        trace(widths := np.zeros(fronts, dtype=np.int64), module.ffi.NULL)
        starts = np.concatenate([[0], np.cumsum(widths)])
        borders = np.empty(starts[-1], dtype=np.int32)
        self._held += pointers(borders, starts)
        tree.borders, tree.starts = self._held[-2:]
        trace(starts.copy(), tree.borders)

        self.entries = tree.entries = module.lib.count_entries(tree)
        self.widest = int((pivots + widths).max(initial=0))
        left = widths * (widths + 1) // 2
        taken = np.bincount(parent[:-1], left[:-1], fronts).astype(np.int64)
        self.stack = int(np.cumsum(left - taken).max(initial=0))


class Cholesky:
    """The factor of a matrix whose entries lie within a `Dissection`'s pattern.

    Attributes:
        schur: The lower triangle of the Schur complement, on the kept unknowns.

    Raises:
        Indefinite: If a pivot is not positive.
        InputError: If the factor has no room.
    """

    def __init__(self, matrix: sparse.csr_array, dissection: Dissection) -> None:
        self._dissection, self._tree, self._lib = dissection, dissection.tree, loops().lib
        tree, widest, kept = dissection.tree, dissection.widest, len(dissection.kept)
        sizes = dissection.entries, widest**2, dissection.stack
        if (nbytes := 8 * (sum(sizes) + 2 * kept**2)) > 2**28:
            require_memory(nbytes, f"a factorization of {tree.size:,} unknowns")
        factor, front, stack = map(np.empty, sizes)
        self.schur = np.zeros((kept, kept), order="F")
        integers = (np.empty(n, dtype=np.int32) for n in (tree.fronts, tree.size + widest))
        arrays = *indices(matrix), matrix.data, factor, self.schur.T, front, stack, *integers
        definite(factor, self._lib.factor(tree, *pointers(*arrays), _lapack()))
        self._at = partial(loops().ffi.from_buffer, "double[]")
        self._work = np.empty((tree.size, 1))
        front = np.empty(self._lib.LANES * (widest + 4))
        self._factor, self._front, self._x = pointers(factor, front, self._work)

    def solve(self, right: Array, kept: Callable[[Array], Array] | None = None) -> Array:
        """Solve for one vector, or for each row.

        `kept` finds the kept unknowns, as columns, from what elimination leaves of their loads.
        """
        right, count = np.ascontiguousarray(right, dtype=float), self._dissection.eliminated
        found = np.zeros(right.shape)
        assert right.shape[-1] == self._tree.length
        for rows, results, lanes, work, x in self._passes(right, found):
            self._lib.forward(self._tree, self._factor, self._at(rows), lanes, x, self._front)
            if kept:
                work[count:] = kept(work[count:])
            self._lib.backward(self._tree, self._factor, self._at(results), lanes, x, self._front)
        return found

    def condense(self, load: Array) -> Array:
        """What elimination leaves of one load at the kept unknowns."""
        assert load.shape == (self._tree.length,) and load.dtype == float
        self._lib.forward(self._tree, self._factor, self._at(load), 1, self._x, self._front)
        return self._work[self._dissection.eliminated :, 0].copy()

    def extend(self, values: Array) -> Array:
        """The solutions without load, from one vector or from rows of the kept unknowns."""
        found = np.zeros((*values.shape[:-1], self._tree.length))
        count = self._dissection.eliminated
        for rows, results, lanes, work, x in self._passes(values, found):
            work.fill(0.0)
            work[count:, :lanes].T[:] = rows
            self._lib.backward(self._tree, self._factor, self._at(results), lanes, x, self._front)
        return found

    def _passes(self, given: Array, found: Array) -> list[tuple[Array, Array, int, Array, Any]]:
        """For each pass over the factor: its rows of both, how many, and its room to work in."""
        if given.ndim == 1:
            return [(given, found, 1, self._work, self._x)]
        most = self._lib.LANES
        wide = np.empty((self._tree.size, most))
        rooms = (self._work, self._x), (wide, self._at(wide))
        parts = [(given[k : k + most], found[k : k + most]) for k in range(0, len(given), most)]
        return [(rows, results, len(rows), *rooms[len(rows) > 1]) for rows, results in parts]


@cache
def _lapack() -> Any:
    """The addresses of SciPy's routines."""
    names = (cython_lapack, "dpotrf"), (cython_blas, "dtrsm"), (cython_blas, "dsyrk")
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address, ffi = signature(("PyCapsule_GetPointer", ctypes.pythonapi)), loops().ffi
    routines = [LowLevelCallable.from_cython(*name) for name in names]
    found = [address(routine.function, routine.signature.encode()) for routine in routines]
    return ffi.new("void *[]", [ffi.cast("void *", pointer) for pointer in found])
