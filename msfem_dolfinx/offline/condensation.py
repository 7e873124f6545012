"""A neighborhood's stiffness, condensed onto its rim by one factorization."""

from scipy import sparse
from scipy.linalg import blas

from ..linalg.cholesky import Cholesky, Dissection, dense_factor, dense_solve, with_least_shift
from ..support.errors import InputError
from ..support.parallel import Array, Indices
from .submesh import with_values


class Condensed:
    """The Schur complement S = L Lᵀ, which gives the energy of each harmonic function.

    Args:
        stiffness: A.
        diagonal: Where its diagonal lies among its entries.
        dissection: It keeps the rim.
        constants: The constant of each floating piece, as columns of values on the rim.

    Attributes:
        factor: That of the nodes inside.
    """

    def __init__(
        self,
        stiffness: sparse.csr_array,
        diagonal: Indices,
        dissection: Dissection,
        constants: Array,
    ) -> None:
        # A spring at one node of each floating piece removes its constant, and is slack in every
        # solution. The stiffest node loses least to round-off.
        rim = diagonal[dissection.kept]
        stiffest = constants * stiffness.data[rim, None]
        springs = rim[stiffest.argmax(axis=0)] if stiffest.size else rim[:0]

        def factor(shift: float) -> tuple[Cholesky, Array]:
            values = stiffness.data.copy()
            values[diagonal] *= 1 + shift
            values[springs] *= 2
            inside = Cholesky(with_values(stiffness, values), dissection)
            return inside, dense_factor(inside.schur)

        try:
            self.factor, self._lower = with_least_shift(factor)
        except InputError as error:
            raise InputError(f"{error}: use more coarse cells") from None

    def harmonic(self, vectors: Array) -> Array:
        """The harmonic function with the values L⁻ᵀ v on the rim, for one v or for each row."""
        if vectors.ndim > 1:
            values = blas.dtrsm(1.0, self._lower, vectors, side=1, lower=1)
        else:
            values = blas.dtrsv(self._lower, vectors, lower=1, trans=1)
        return self.factor.extend(values)

    def test(self, load: Array) -> Array:
        """The transpose of `harmonic`."""
        return blas.dtrsv(self._lower, self.factor.condense(load), lower=1)

    def on_rim(self, loads: Array) -> Array:
        """Solve with S, for columns that sum to zero on each floating piece."""
        return dense_solve(self._lower, loads)
