"""Cholesky factorization of small sparse matrices, in LAPACK's band storage.

On a neighborhood of a few thousand nodes this factors several times faster than a general
sparse solver, and solves as fast.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..support.limits import require_memory
from ..support.parallel import Array, Indices, Mask
from .cholesky import definite, with_least_shift

# A function with a smaller pivot is a combination of others. This is close to round-off: at high
# contrast, a difference that is tiny in L² can still be what lets it lie flat along a channel.
DEPENDENT = 1e-13


class BandLayout:
    """Where the entries of one symmetric sparsity pattern go in the band.

    Without reordering, the lower triangle is enough, and an entry may be listed twice.
    Unknowns that are marked `omitted` get no place, and solve to zero.
    """

    def __init__(
        self, matrix: sparse.sparray, reorder: bool = True, omitted: Mask | None = None
    ) -> None:
        self.size = matrix.shape[0]
        rows, columns = matrix.tocoo(copy=False).coords
        entries = np.arange(len(rows))
        self.order: Indices | None = None
        if omitted is not None:
            self.order, place = np.flatnonzero(~omitted), np.cumsum(~omitted) - 1
            entries = np.flatnonzero(~(omitted[rows] | omitted[columns]))
            self.size = len(self.order)
            rows = place[rows[entries]]
            columns = place[columns[entries]]
            matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (self.size,) * 2)
        width = int((rows - columns).max(initial=0))
        # A plane lattice numbered row by row is already as narrow as it gets.
        if reorder and width > 1.2 * np.sqrt(self.size) + 2:
            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.argsort(order)
            narrowed = int((place[rows] - place[columns]).max())
            if narrowed < width:
                self.order = order if self.order is None else self.order[order]
                width, rows, columns = narrowed, place[rows], place[columns]
        # LAPACK works in blocks only on bands wider than 64, and that is worth some zeros.
        self.width = width = 65 if 40 < width < 65 else width
        if (nbytes := 8 * width * self.size) > 2**28:
            require_memory(
                2 * nbytes, f"a local problem of {self.size:,} nodes (use more coarse cells)"
            )
        lower = np.flatnonzero(rows >= columns)
        self.entries, self.rows = entries[lower], rows[lower]
        self.columns = columns[lower].astype(np.intp)
        self.places = self.columns * width + self.rows

    def fill(self, matrix: sparse.csr_array, fixed: Mask | None) -> Array:
        """The lower band, with the rows and columns of `fixed` replaced by the identity's."""
        values = matrix.data[self.entries]
        band = np.zeros((self.width + 1, self.size), order="F")
        if fixed is not None:
            fixed = fixed if self.order is None else fixed[self.order]
            values[fixed[self.rows] | fixed[self.columns]] = 0.0
        band.reshape(-1, order="F")[self.places] = values
        if fixed is not None:
            band[0, fixed] = 1.0
        return band


class BandCholesky:
    """The factors of a positive definite matrix. Unknowns marked `fixed` solve to zero.

    Raises:
        SolverError: If the matrix is indefinite by more than round-off.
    """

    def __init__(
        self, matrix: sparse.csr_array, fixed: Mask | None = None, layout: BandLayout | None = None
    ) -> None:
        layout = layout or BandLayout(matrix)
        self._order, self._size = layout.order, matrix.shape[0]
        self._fixed = None if fixed is None else np.flatnonzero(fixed)

        def factor(shift: float) -> tuple[Array, Array]:
            band = layout.fill(matrix, fixed)
            band[0] *= 1 + shift
            return band[0].copy(), definite(*lapack.dpbtrf(band, lower=1, overwrite_ab=1))

        self._diagonal, self._band = with_least_shift(factor)

    @property
    def nbytes(self) -> int:
        return self._band.nbytes

    def solve(self, right: Array) -> Array:
        """Solve for one right-hand side, or for each column."""
        solution, _ = lapack.dpbtrs(self._band, self._arranged(right), lower=1, overwrite_b=1)
        return self._restored(solution)

    def dual_norms(self, columns: Array) -> Array:
        """rᵀ A⁻¹ r for each column r, at half the cost of a solve."""
        half, _ = lapack.dtbtrs(self._band, self._arranged(columns), uplo="L", overwrite_b=1)
        return np.einsum("ij,ij->j", half, half)

    def pivots(self) -> Array:
        """The squared sine of the angle between each function and those eliminated before it."""
        return self._restored(self._band[0] ** 2 / self._diagonal)

    def _arranged(self, right: Array) -> Array:
        right = np.array(right, dtype=float, order="F")
        if self._fixed is not None:
            right[self._fixed] = 0.0
        return right if self._order is None else right[self._order]

    def _restored(self, values: Array) -> Array:
        if self._order is None:
            return values
        restored = np.zeros((self._size, *values.shape[1:]))
        restored[self._order] = values
        return restored


def independent(gram: sparse.csr_array, tolerance: float = DEPENDENT) -> Mask:
    """Mark functions to keep so that none is nearly a combination of the others."""
    layout = BandLayout(gram)
    # The shift keeps a dependent function from spoiling the pivots that follow it.
    shifted = gram.copy()
    shifted.setdiag(gram.diagonal() * (1 + 1e-15))
    dropped = np.zeros(gram.shape[0], dtype=bool)
    while (weak := BandCholesky(shifted, dropped, layout).pivots() < tolerance).any():
        dropped |= weak
    return ~dropped
