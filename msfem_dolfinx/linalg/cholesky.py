"""Sparse Cholesky factors, for a matrix whose unknowns have places in space.

Those places give a nested dissection almost for free, and one dissection serves every matrix of a
pattern. On a plane mesh that makes factors and solves several times as quick as PETSc's or MUMPS's.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import LowLevelCallable, sparse
from scipy.linalg import cython_blas, cython_lapack

from ..support.errors import SolverError
from ..support.parallel import Array
from .native import indices, loops, pointers


class Indefinite(SolverError):
    """A matrix has no Cholesky factor."""


class Dissection:
    """The order of elimination for a symmetric pattern, and the shape of its factor.

    Args:
        pattern: Its last unknowns are kept, and not eliminated, if they have no row in `x`.
        x: The places of the unknowns. Any will do, but near ones should be the coupled ones.

    Attributes:
        entries: Those of the factor.
    """

    def __init__(self, pattern: sparse.csr_array, x: Array) -> None:
        module, (count, dim), size = loops(), x.shape, pattern.shape[0]
        self.size, self.eliminated = size, count
        rows, columns = pointers(*indices(pattern))
        order, place = np.arange(size, dtype=np.int32), np.empty(size, dtype=np.int32)
        first, parent = np.empty((2, 2 * count + 1), dtype=np.int32)
        x = np.ascontiguousarray(x, dtype=float)
        arrays = pointers(x, np.empty_like(x), order, place, first, parent)
        fronts = module.lib.dissect(count, dim, rows, columns, *arrays)
        first, parent = first[: fronts + 1].copy(), parent[:fronts].copy()
        place[order] = np.arange(size)
        # The tree does not keep its arrays alive.
        self._held = pointers(order, place, first, parent)
        self.tree = tree = module.ffi.new("Tree *", [size, fronts, 0, *self._held])

        pivots = np.diff(first).astype(np.int64)
        front_of = np.repeat(np.arange(fronts + 1, dtype=np.int32), [*pivots, size - count])[place]
        front_of[count:] = -1

        def trace(ends: np.ndarray, borders: Any) -> None:
            last = np.full(fronts, -1, dtype=np.int32)
            module.lib.trace(tree, rows, columns, *pointers(front_of, last, ends), borders)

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
        # The kept unknowns that the others are coupled to.
        self.coupled = borders[starts[max(fronts - 1, 0)] :] - count


class Cholesky:
    """The factor of a matrix whose entries lie within a `Dissection`'s pattern.

    Raises:
        Indefinite: If a pivot is not positive.
    """

    def __init__(self, matrix: sparse.csr_array, dissection: Dissection) -> None:
        self._dissection, self._lib = dissection, loops().lib
        size, widest = dissection.size, dissection.widest
        factor, stack = np.empty(dissection.entries), np.empty(dissection.stack)
        integers = (np.empty(n, dtype=np.int32) for n in (dissection.tree.fronts, size + widest))
        arrays = *indices(matrix), matrix.data, factor, np.empty(widest**2), stack, *integers
        if self._lib.factor(dissection.tree, *pointers(*arrays), _lapack()):
            raise Indefinite("the matrix is not positive definite")
        self._factor, self._front = pointers(factor, np.empty(self._lib.LANES * (widest + 4)))
        self.nbytes = factor.nbytes
        count = len(dissection.coupled)
        self._update = stack[: count * (count + 1) // 2].copy()

    def update(self) -> Array:
        """What the elimination adds to the lower triangle of the kept unknowns' block."""
        dissection, coupled = self._dissection, self._dissection.coupled
        block = np.zeros((dissection.size - dissection.eliminated,) * 2)
        columns, rows = np.triu_indices(len(coupled))
        block[coupled[rows], coupled[columns]] = self._update
        return block

    def solve(self, right: Array, kept: Callable[[Array], Array] | None = None) -> Array:
        """Solve for one vector, or for each row.

        `kept` finds the kept unknowns, as columns, from what elimination leaves of their loads.
        """
        dissection, right = self._dissection, np.ascontiguousarray(right, dtype=float)
        found = np.empty(right.shape)
        rows, results = np.atleast_2d(right, found)
        for start in range(0, len(rows), self._lib.LANES):
            count = min(self._lib.LANES, len(rows) - start)
            work = np.empty((dissection.size, self._lib.LANES if count > 1 else 1))
            given, result, x = pointers(rows[start:], results[start:], work)
            self._lib.forward(dissection.tree, self._factor, given, count, x, self._front)
            if kept:
                work[dissection.eliminated :] = kept(work[dissection.eliminated :])
            self._lib.backward(dissection.tree, self._factor, result, count, x, self._front)
        return found


@cache
def _lapack() -> Any:
    """The addresses of SciPy's routines."""
    names = (cython_lapack, "dpotrf"), (cython_blas, "dtrsm"), (cython_blas, "dsyrk")
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address, ffi = signature(("PyCapsule_GetPointer", ctypes.pythonapi)), loops().ffi
    routines = [LowLevelCallable.from_cython(*name) for name in names]
    found = [address(routine.function, routine.signature.encode()) for routine in routines]
    return ffi.new("void *[]", [ffi.cast("void *", pointer) for pointer in found])
