"""The functions of a subspace, as distributed PETSc matrices, and Galerkin's projection on them."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..support.parallel import Array, Indices, total
from .choice import direct_options, dissection
from .distributed import Matrix, Options, fetch, from_rows, is_symmetric, own_rows, summed_entries
from .solver import Solver
from .substructure import gram_factors

# The share by which a further function's own entry is raised. It may be a combination of others.
PENALTY = 1e-11


class Projection:
    """The columns of Rᵀ, and after them a few further ones. Coarse vectors are distributed too.

    Args:
        transposed: Rᵀ. Its rows are distributed like the fine vectors that it makes.
        x: The place of each function that this rank owns, in units of their spacing.
        further: The further functions at the owned fine nodes. The last rank owns them.

    Attributes:
        size: The number of all functions.
        owned: How many of them this rank owns.
        further: Where the further ones stand among those.
    """

    def __init__(
        self, transposed: PETSc.Mat, x: Array, further: sparse.sparray | None = None
    ) -> None:
        self.comm = comm = transposed.comm.tompi4py()
        # Only short runs of rows share their columns, and PETSc's kernel for runs is then slower.
        transposed.setOption(PETSc.Mat.Option.USE_INODES, False)
        self.transposed, self._blocks, self._x = transposed, [Matrix(transposed)], x
        self.owned, self.size = transposed.getLocalSize()[1], transposed.getSize()[1]
        self.further = np.zeros(0, dtype=np.intp)
        if further is not None and (count := further.shape[1]):
            self.further = self.owned + np.arange(count * (comm.rank == comm.size - 1))
            self._blocks.append(Matrix(from_rows(comm, further.tocsr(), len(self.further))))
            self.owned, self.size = self.owned + len(self.further), self.size + count

    def extended(self, further: sparse.sparray) -> "Projection":
        return Projection(self.transposed, self._x, further) if further.shape[1] else self

    def prolong(self, coefficients: Array) -> Array:
        """Rᵀ c."""
        (main, *further), split = self._blocks, len(self._x)
        values = main @ coefficients[:split]
        return values + further[0] @ coefficients[split:] if further else values

    def restrict(self, vector: Array) -> Array:
        """R v."""
        return np.concatenate([block.transposed_times(vector) for block in self._blocks])

    def restrict_columns(self, vectors: sparse.sparray) -> Array:
        vectors, found = sparse.csc_array(vectors), np.zeros((self.owned, vectors.shape[1]))
        for k in np.flatnonzero(total(self.comm, np.diff(vectors.indptr).astype(float))):
            found[:, k] = self.restrict(vectors[:, [k]].toarray().ravel())
        return found

    def at(self, dofs: Indices) -> Matrix:
        """What takes coefficients to their values at some fine nodes, which any rank may own."""
        return Matrix(from_rows(self.comm, self.rows(dofs), self.owned))

    def rows(self, dofs: Indices) -> sparse.csr_array:
        """The values of all functions at such nodes."""
        return sparse.hstack([fetch(block.mat, dofs, None) for block in self._blocks], "csr")

    def galerkin(self, mat: PETSc.Mat, known: PETSc.Mat | None = None) -> PETSc.Mat:
        """R K Rᵀ. `known` is that of the functions before the further ones."""
        if known is None:
            known = mat.ptap(self.transposed)
        if len(self._blocks) == 1:
            return known
        inner, right = own_rows(known).tocoo(), self._border(mat)
        below = right if is_symmetric(mat) else self._border(mat.transpose(PETSc.Mat()))
        first, split = known.getOwnershipRange()[0], known.getSize()[0]
        rest = below.row < split
        raised = right.data * (1 + PENALTY * (right.row == right.col))
        entries = [
            (first + inner.row, inner.col, inner.data),
            (right.row, right.col, raised),
            (below.col[rest], below.row[rest], below.data[rest]),
        ]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return summed_entries(self.comm, self.owned, rows, columns, values)

    def solver(
        self,
        mat: PETSc.Mat,
        options: Options | None = None,
        prefix: str = "msfem_",
        fixed: Indices | None = None,
    ) -> Solver:
        """For a Galerkin matrix, which it takes over."""
        shape = self.shape
        entries = dissection(shape)[1] * (self.size / shape.prod()) ** 2
        x = np.pad(self._x, ((0, len(self.further)), (0, 0)))
        last = np.arange(self.owned) >= len(self._x)
        defaults = direct_options(mat)
        return Solver(
            mat, defaults, options, prefix, fixed, lambda held: gram_factors(held, x, last, entries)
        )

    @cached_property
    def shape(self) -> Array:
        """About how many places the functions have along each axis."""
        ends = self._x.max(axis=0, initial=-np.inf), -self._x.min(axis=0, initial=np.inf)
        return np.max(self.comm.allgather(ends), axis=0).sum(axis=0) + 1

    def _border(self, mat: PETSc.Mat) -> sparse.coo_array:
        """This rank's terms of the further functions' columns of R K Rᵀ, zeros included."""
        product = mat.matMult(self._blocks[1].mat)
        images = own_rows(product)
        product.destroy()
        near = np.flatnonzero(np.diff(images.indptr))
        tests, images = self.rows(mat.getOwnershipRange()[0] + near).T, images[near]
        # An imaginary part keeps SciPy from dropping zeros, so the pattern is the same for any K.
        values = (tests @ images).astype(complex)
        tests.data[:], images.data[:] = 1.0, 1.0
        border = (values + 1j * (tests @ images)).tocoo()
        columns = border.col + self.transposed.getSize()[1]
        return sparse.coo_array((border.data.real, (border.row, columns)), (self.size,) * 2)
