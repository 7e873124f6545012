"""Eigenproblems in a neighborhood's space of κ-harmonic functions, by SLEPc."""

from collections.abc import Callable
from functools import lru_cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from ..linalg.native import product, times
from ..support.errors import SolverError
from ..support.parallel import Array
from .neighborhood import Neighborhood
from .submesh import with_values

# The tilt must be small enough to leave results alone, and well over the tolerance so that
# SLEPc finds both eigenvectors of a pair that it has split.
TILT, TOLERANCE = 1e-5, 1e-8
# Past this contrast, iterating costs the higher modes their accuracy. So snapshots are formed,
# up to the number at which that is too slow.
EXTREME, FORMED_RIM = 2e7, 600
# A mode with 1/λ under this is round-off: W does not see it.
UNSEEN = 1e-15


def harmonic_modes(
    neighborhood: Neighborhood,
    weight: sparse.csr_array,
    count: int,
    snapshots: Array | None = None,
) -> tuple[Array, Array]:
    """Solve A φ = λ W φ for the smallest λ, among κ-harmonic functions.

    Each piece of the neighborhood without a Dirichlet node gives its constant, with λ = 0.
    Where symmetry ties eigenvalues, a fixed and very slight tilt of W orders them: functions
    that vary along x come before those that vary along y, and y before z.

    Args:
        neighborhood: Supplies the stiffness A.
        weight: W, symmetric and positive semi-definite.
        count: How many to return. There are fewer where the space is smaller.
        snapshots: Columns that span the space to search, in place of all harmonic functions.

    Returns:
        The functions as columns, and their eigenvalues in ascending order.
    """
    A, constants = neighborhood.stiffness, neighborhood.constants
    floating = constants.shape[1]
    rim = int(neighborhood.rim.sum())
    wanted = min(count, rim) - floating
    if wanted <= 0:
        return constants, np.zeros(floating)

    diagonal = A.diagonal()
    contrast = diagonal.max() / diagonal.min()
    W = rescaled(weight, _tilt(neighborhood.x, contrast))
    means = W @ constants
    means /= np.maximum((means * constants).sum(axis=0), np.finfo(float).tiny)

    def centred(functions: Array) -> Array:
        return functions - constants.dot(means.T.dot(functions))

    if snapshots is None and rim <= (FORMED_RIM if contrast > EXTREME else 3 * wanted + 20):
        snapshots = neighborhood.extend(np.eye(rim))
    if snapshots is None:
        functions = np.ascontiguousarray(centred(_iterate(neighborhood, W, centred, wanted)))
    else:
        functions = _ritz_vectors(A, W, centred(snapshots), wanted)
    energies, weights = (np.einsum("ij,ij->j", functions, times(K, functions)) for K in (A, weight))
    eigenvalues = np.concatenate([np.zeros(floating), abs(energies) / weights])
    return np.hstack([constants, functions]), eigenvalues


def rescaled(matrix: sparse.csr_array, scales: Array) -> sparse.csr_array:
    """diag(s) K diag(s)."""
    values = matrix.data * np.repeat(scales, np.diff(matrix.indptr)) * scales.take(matrix.indices)
    return with_values(matrix, values)


def _tilt(x: Array, contrast: float) -> Array:
    # Its own gradient would have energy in the stiffest cells, so it shrinks as they stiffen.
    size = TILT * min(100 / np.sqrt(contrast), 1.0)
    along = np.ascontiguousarray(x.T)
    along = along - along.min(axis=1, keepdims=True)
    along = along * (2 / along.max(axis=1, keepdims=True)) - 1
    return 1 + size / 3.0 ** np.arange(len(along)) @ (along * (along + 0.1))


def _iterate(
    neighborhood: Neighborhood,
    W: sparse.csr_array,
    centred: Callable[[Array], Array],
    wanted: int,
) -> Array:
    """Find the wanted modes by Lanczos's method, without forming any snapshot.

    A vector holds a harmonic function's values on the rim, in a frame where A is the identity.
    """
    condensed, size, weigh = neighborhood.condensed, int(neighborhood.rim.sum()), product(W)

    def apply(vector: Array) -> Array:
        return condensed.test(weigh(centred(condensed.harmonic(vector))))

    room = min(2 * wanted + 2, size - neighborhood.constants.shape[1])
    solver, shell, start = _lanczos(size, wanted, room)
    shell.apply, start.array_w[:] = apply, apply(np.cos(np.arange(size) ** 2))
    solver.setInitialSpace(start)
    solver.solve()
    del shell.apply
    found = solver.getConverged()
    if found < wanted:
        raise SolverError(
            f"SLEPc found {found} of {wanted} modes at coarse node {neighborhood.index}: "
            "ask for fewer modes"
        )
    values, vectors = np.empty(wanted), np.empty((wanted, size))
    for k in range(wanted):
        values[k], vectors[k] = np.real(solver.getEigenpair(k, start)), start.array_r
    # Like Ritz vectors, they have unit length in A + W.
    seen = values > UNSEEN
    return condensed.harmonic(vectors[seen] / np.sqrt(1 + values[seen, None])).T


def _ritz_vectors(A: sparse.csr_array, W: sparse.csr_array, span: Array, wanted: int) -> Array:
    """The best `wanted` functions in a span whose columns may be dependent."""
    span = np.ascontiguousarray(span)
    stiff, heavy = span.T @ times(A, span), span.T @ times(W, span)
    # A + W is definite even where A or W alone is singular to round-off. With it, the pencil
    # has the eigenvalues 1/(1 + λ).
    scale = 1 / np.sqrt(np.maximum(np.diag(stiff + heavy), np.finfo(float).tiny))
    sizes, directions = linalg.eigh((stiff + heavy) * scale * scale[:, None], check_finite=False)
    keep = sizes > 1e-14 * sizes[-1]
    frame = scale[:, None] * directions[:, keep] / np.sqrt(sizes[keep])
    reduced = frame.T @ heavy @ frame
    size = len(reduced)
    if not size:
        return span[:, :0]
    return span @ (frame @ leading_eigenpairs(reduced, wanted, UNSEEN)[1])


def leading_eigenpairs(matrix: Array, count: int, floor: float) -> tuple[Array, Array]:
    """Up to `count` of a small symmetric matrix's eigenvalues over `floor`, and their columns."""
    solver = _dense_solver(len(matrix))
    mat = solver.getMat(SLEPc.DS.MatType.A)
    mat.getDenseArray()[:] = (matrix + matrix.T) / 2
    solver.restoreMat(SLEPc.DS.MatType.A, mat)
    solver.setState(SLEPc.DS.StateType.RAW)
    values = np.real(solver.solve())
    mat = solver.getMat(SLEPc.DS.MatType.Q)
    order = np.argsort(-values)[:count]
    order = order[values[order] > floor]
    vectors = mat.getDenseArray()[:, order]
    solver.restoreMat(SLEPc.DS.MatType.Q, mat)
    return values[order], vectors


@lru_cache(maxsize=32)
def _dense_solver(size: int) -> SLEPc.DS:
    solver = SLEPc.DS().create(MPI.COMM_SELF)
    solver.setType(SLEPc.DS.Type.HEP)
    solver.allocate(size)
    solver.setDimensions(size, 0, 0)
    return solver


@lru_cache(maxsize=8)
def _lanczos(size: int, wanted: int, room: int) -> tuple[SLEPc.EPS, "_Shell", PETSc.Vec]:
    """A solver, its operator and a vector. Patches of one size take turns in them."""
    operator = PETSc.Mat().createPython((size, size), shell := _Shell(), comm=MPI.COMM_SELF)
    operator.assemble()
    solver = SLEPc.EPS().create(MPI.COMM_SELF)
    solver.setOperators(operator)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.setDimensions(wanted, room)
    solver.setTolerances(TOLERANCE, 400)
    return solver, shell, operator.createVecRight()


class _Shell:
    apply: Callable[[Array], Array]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r)
