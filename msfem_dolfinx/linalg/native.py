"""The few loops of linear algebra that are written in C. They are compiled when first needed."""

from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..support.compilation import native_module
from ..support.errors import InputError
from ..support.parallel import Array

# C's `long` is NumPy's int64 wherever DOLFINx runs.
_KINDS = {"d": "double[]", "i": "int[]", "l": "long[]"}


@cache
def loops() -> ModuleType:
    """A rank may ask for them alone."""
    names = "native.h", "cholesky.c", "product.c"
    texts = [files(__package__).joinpath(name).read_text(encoding="utf-8") for name in names]
    source = "\n".join(texts)
    return native_module(MPI.COMM_SELF, source, texts[0], lambda: source)


def pointers(*arrays: np.ndarray) -> list[Any]:
    """Each keeps its array alive. The arrays must be contiguous."""
    from_buffer = loops().ffi.from_buffer
    return [from_buffer(_KINDS[array.dtype.char], array) for array in arrays]


def indices(matrix: sparse.csr_array) -> list[np.ndarray]:
    return narrowed(matrix.indptr, matrix.indices)


def narrowed(starts: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """The pattern of sparse rows in C's `int`. PETSc and SciPy may hold it in 64 bits."""
    if columns.dtype != np.int32 and max(starts[-1], abs(columns).max(initial=0)) >= 2**31:
        raise InputError("a rank's share of a matrix overflows 32-bit indices: use more ranks")
    return [array.astype(np.int32, copy=False) for array in (starts, columns)]


def times(matrix: sparse.csr_array, columns: Array) -> Array:
    """`matrix @ columns`, two or three times as quickly as by SciPy."""
    columns = np.ascontiguousarray(columns, dtype=float)
    assert len(columns) == matrix.shape[1]
    found = np.empty((matrix.shape[0], columns.shape[1]))
    loops().lib.multiply(*found.shape, *pointers(*indices(matrix), matrix.data, columns, found))
    return found


def product(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """For many products with a small matrix, where SciPy's checks take as long as the sums.

    Each result overwrites the last.
    """
    module, found = loops(), np.empty(matrix.shape[0])
    *arrays, result = pointers(*indices(matrix), matrix.data, found)
    multiply = partial(module.lib.multiply, len(found), 1, *arrays)

    def times_vector(vector: Array) -> Array:
        multiply(module.ffi.from_buffer("double[]", vector), result)
        return found

    return times_vector
