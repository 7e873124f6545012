"""A neighborhood's stiffness, condensed onto its rim by one factorization."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..linalg.band import NOT_DEFINITE, SHIFTS
from ..linalg.cholesky import Cholesky, Dissection, Indefinite
from ..support.errors import SolverError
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
        for shift in SHIFTS:
            values = stiffness.data.copy()
            values[diagonal] *= 1 + shift
            with suppress(Indefinite):
                self.factor = Cholesky(with_values(stiffness, values), dissection)
                if self._factor_rim(values[diagonal[dissection.kept]], constants):
                    return
        raise SolverError(NOT_DEFINITE)

    def harmonic(self, vectors: Array) -> Array:
        """The harmonic function with the values L⁻ᵀ v on the rim, for one v or for each row."""
        if vectors.ndim > 1:
            values = blas.dtrsm(1.0, self._lower, self._free * vectors, side=1, lower=1)
        else:
            values = blas.dtrsv(self._lower, self._free * vectors, lower=1, trans=1)
        return self.factor.extend(values)

    def test(self, load: Array) -> Array:
        """The transpose of `harmonic`."""
        return self._free * blas.dtrsv(self._lower, self.factor.condense(load), lower=1)

    def on_rim(self, loads: Array) -> Array:
        """Solve with S, for columns that sum to zero on each floating piece."""
        return (
            lapack.dpotrs(self._lower, self._free[:, None] * loads, lower=1)[0]
            if len(loads)
            else loads
        )

    def _factor_rim(self, diagonal: Array, constants: Array) -> bool:
        """Pinning a node of each floating piece removes its constant. The stiffest loses least."""
        schur, self._free = self.factor.schur, np.ones(len(diagonal))
        if not len(schur):
            return True
        pinned = np.argmax(constants * diagonal[:, None], axis=0)
        self._free[pinned] = schur[pinned] = schur[:, pinned] = 0.0
        schur[pinned, pinned] = 1.0
        self._lower, failed = lapack.dpotrf(schur, lower=1, overwrite_a=1, clean=0)
        return not failed
