"""A basis, enlarged by a few local responses to each well's rate, or flux on a schedule.

u is singular at a well, which no basis of harmonic functions can follow. The responses are Galerkin
unknowns, and not liftings of a given size: in tight rock u lags far behind the rate.
"""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from ..linalg.coarse_matrix import CoarseMatrix
from ..linalg.distributed import Matrix, Options, fetch_rows
from ..problem.problem import Problem
from ..support.parallel import Array, Indices, largest, shared_failure, total
from .basis import Basis
from .lifting import Gluing, columns, mapped, neighborhoods_at
from .neighborhood import Neighborhood, Partition
from .subdomain import Subdomain

# A well has this many responses at each of two rates: this share of its nodes' own rate, and that
# of the whole run. On two SPE10 layers, with capacities from 1e-6 to 0.1, they left the error of
# the basis. Either rate alone left several times that.
MOMENTS, FAST = 4, 0.3
# A response that adds less than this share of its square norm is round-off, or solver tolerance.
DEPENDENT = 1e-9

_kept = WeakKeyDictionary[Basis, tuple[float, sparse.csc_array, sparse.csc_array]]()


def with_wells(basis: Basis, loads: sparse.csc_array, duration: float) -> "Basis | BasisWithWells":
    """The basis with the responses to these columns, if there are any."""
    if not loads.shape[1]:
        return basis
    # Sweeps and estimates ask for the same responses again and again.
    end, earlier, responses = _kept.get(basis, (None, loads, loads))
    differs = end != duration or earlier.shape != loads.shape or (earlier != loads).nnz
    if basis.problem.comm.allreduce(bool(differs)):
        responses = _responses(basis.subdomain, loads, duration)
        _kept[basis] = duration, loads, responses
    return BasisWithWells(basis, responses)


def _responses(subdomain: Subdomain, loads: sparse.csc_array, duration: float) -> sparse.csc_array:
    problem, count = subdomain.problem, 2 * MOMENTS if duration else 1
    sums = np.array([problem.stiffness.diagonal(), problem.lumped_mass]) @ abs(loads)
    rates = np.divide(*total(problem.comm, sums))  # at which a well's nodes follow their neighbors
    data = mapped(subdomain.link.pull, loads, len(subdomain.x)).tocsr()
    gluing, partition = Gluing(subdomain, count * len(rates)), Partition(subdomain, weighted=False)
    patches = neighborhoods_at(partition, np.diff(data.indptr) > 0)
    with shared_failure(problem.comm):
        for patch in patches:
            rows = data[patch.nodes]
            for well in np.unique(rows.indices):
                load = rows[:, [well]].toarray().ravel()
                if duration:
                    shifts = 1 / duration + np.array([FAST * rates[well], 0.0])
                    gluing.add(
                        patch, count * well + np.arange(count), _moments(patch, load, shifts)
                    )
                else:
                    gluing.add(patch, np.array([well]), patch.solve(load)[:, None])
    responses = gluing.functions()
    parts = [responses[:, k : k + count] for k in range(0, responses.shape[1], count)]
    return sparse.hstack([_orthogonal(problem, part) for part in parts], format="csc")


def _moments(patch: Neighborhood, load: Array, shifts: Array) -> Array:
    """A rational Krylov sequence: (A + σM) ψ = load, and σMψ is the next load."""
    mass, found = patch.storage(), []
    for shift in shifts:
        matrix = patch.stiffness.copy()
        matrix.data += shift * mass.data
        factor = patch.factor(patch.held | patch.rim, matrix)
        for _ in range(MOMENTS):
            found.append(factor.solve(load))
            load = shift * (mass @ found[-1])
    return np.transpose(found)


def _orthogonal(problem: Problem, functions: sparse.csc_array) -> sparse.csc_array:
    """The same span, in functions of height 1: their coefficients are then of the size of u."""
    found: list[Array] = []
    for k in range(functions.shape[1]):
        function = functions[:, [k]].toarray().ravel()
        function /= largest(problem.comm, function) or 1.0
        for other in found * 2:
            overlap, square = total(problem.comm, np.array([other @ function, other @ other]))
            function -= overlap / square * other
        if (height := largest(problem.comm, function)) > 1e-6:
            found.append(function / height)
    return columns(problem.owned, ((np.flatnonzero(f), f[f != 0]) for f in found))


class BorderedMatrix:
    """[[K, B], [Bᵀ, C]] with few columns B, solved through the Schur complement of K."""

    def __init__(self, inner: CoarseMatrix, border: Array) -> None:
        """`border` is B above C."""
        self._inner, self._size = inner, len(border) - border.shape[1]
        self._border = border

    def __matmul__(self, vector: Array) -> Array:
        main, extra = vector[: self._size], vector[self._size :]
        top = self._inner @ main + self._border[: self._size] @ extra
        return np.concatenate([top, vector @ self._border])

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        size, inner = self._size, self._inner.solve
        border, corner = self._border[:size], self._border[size:]
        images = np.array([inner(column.copy()) for column in border.T])
        scale = np.outer(*[abs(corner.diagonal()) ** -0.5] * 2)
        schur = (corner - images @ border) * scale
        inverse = linalg.pinvh((schur + schur.T) / 2, DEPENDENT, 0, check_finite=False) * scale

        def solve(right: Array) -> Array:
            extra = inverse @ (right[size:] - images @ right[:size])
            return np.concatenate([inner(right[:size]) - extra @ images, extra])

        return solve


class BasisWithWells:
    """A `CoarseBasis`: the functions of `basis`, then the columns of `responses`."""

    def __init__(self, basis: Basis, responses: sparse.csc_array) -> None:
        self._basis, self._responses, self._comm = basis, responses, basis.problem.comm
        self._transposed = responses.T
        self.size, self.subdomain = basis.size + responses.shape[1], basis.subdomain
        self._mass, self._stiffness = map(
            self._border, (basis.problem.mass, basis.problem.stiffness)
        )

    def prolong(self, coefficients: Array) -> Array:
        main, extra = coefficients[: self._basis.size], coefficients[self._basis.size :]
        return self._basis.prolong(main) + self._responses @ extra

    def restrict(self, vector: Array) -> Array:
        extra = total(self._comm, self._transposed @ vector)
        return np.concatenate([self._basis.restrict(vector), extra])

    def rows(self, dofs: Indices) -> sparse.csr_array:
        owned = self._responses.shape[0]
        extra = fetch_rows(self._comm, owned, dofs, lambda own: self._responses[own].tocsr())
        return sparse.hstack([self._basis.rows(dofs), extra], "csr")

    def operator(
        self, mass: float, stiffness: float, options: Options | None = None, prefix: str = ""
    ) -> BorderedMatrix:
        inner = self._basis.operator(mass, stiffness, options, prefix)
        return BorderedMatrix(inner, mass * self._mass + stiffness * self._stiffness)

    def project(self, mat: PETSc.Mat, options: Options | None, prefix: str) -> BorderedMatrix:
        return BorderedMatrix(self._basis.project(mat, options, prefix), self._border(Matrix(mat)))

    def _border(self, matrix: Matrix) -> Array:
        images = mapped(matrix.__matmul__, self._responses, self._responses.shape[0]).tocsr()
        near = np.flatnonzero(np.diff(images.indptr))
        main = list(map(self._basis.restriction(near), images[near].toarray().T))
        extra = total(self._comm, (self._transposed @ images).toarray())
        return np.vstack([np.transpose(main), extra])
