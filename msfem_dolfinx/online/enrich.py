"""The paper's two methods: local solutions join the basis, and the Galerkin system grows."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..offline.basis import Basis
from ..stepping.discretization import Stored
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..stepping.system import extrapolated
from ..support.parallel import Array, Mask, shared_failure
from .enlarged import EnlargedBasis
from .online_system import NOISE, OnlineSystem
from .options import Online


class EnrichedSystem(OnlineSystem):
    """`"reset"` and `"accumulate"`. They differ in whether a step starts with online functions.

    While fronts move, `"accumulate"` in effect extrapolates from its old functions. That magnifies
    round-off, until runs on different rank counts agree only to about the tolerance.
    """

    drifts = True

    def __init__(self, setting: Setting, basis: Basis, online: Online) -> None:
        super().__init__(setting, basis, online)
        self._enlarged = EnlargedBasis(basis, self.cover)
        self._accumulates = online.method == "accumulate"

    def prepare(self, mat: PETSc.Mat) -> None:
        self._enlarged.use(mat)

    def coarse_correction(self, residual: Array) -> Array:
        correction = self._enlarged.solve(residual)
        self.dofs = self._enlarged.size
        return correction

    def first_guess(self, stage: Stage, past: Sequence[Array], source: Array | None) -> Array:
        if not self._accumulates:
            self._enlarged.remove(self._enlarged.age > 0)
        self._lifted = self.lifted(stage.time)
        if source is not None:
            return self.from_scratch(stage, source)
        rest = extrapolated(self.comm, past) - self._lifted
        return self._lifted + self.coarse_correction(self.matrix_in_use @ rest)

    def local_squares(self, residual: Array) -> Array:
        """The squared dual norms of the local residuals (7)."""
        squares = np.zeros(len(self.cover.own))
        with shared_failure(self.comm):
            for node in np.flatnonzero(self.cover.own).tolist():
                local = self.local_solvers[node]
                squares[node] = local.factor.dual_norms(residual[local.members, None])[0]
        return squares

    def improve(self, u: Array, residual: Array, marked: Mask, scale: float, limit: float) -> Array:
        if self.online.uniform or self.online.share is not None:
            limit = NOISE**2
        change = None
        for chosen in self.cover.colours(marked):
            if change is not None:
                residual = residual - self.matrix_in_use @ change
            functions, squares = self._local_solutions(residual / scale, chosen)
            # An earlier colour may have done the work already.
            nodes = np.flatnonzero(squares > limit)
            if self._accumulates:
                self._make_room(nodes, u)
            self._enlarged.add(nodes, functions)
            self.enriched[nodes] += 1
            change = self.coarse_correction(residual)
            u = u + change
        return u

    def save(self, stored: Stored) -> None:
        super().save(stored)
        if self._accumulates:
            stored.shared["age"] = self._enlarged.age
            stored.nodal["functions"] = self._enlarged.layers()

    def resume(self, stored: Stored) -> None:
        super().resume(stored)
        if self._accumulates:
            self._enlarged.restore(stored.shared["age"].astype(np.int64), stored.nodal["functions"])

    def _local_solutions(self, residual: Array, chosen: Mask) -> tuple[Array, Array]:
        """The solutions of (8), of unit energy, and the squared dual norms that they attain."""
        left = self.subdomain.link.pull(residual)
        functions, squares = np.zeros(len(left)), np.zeros(len(chosen))
        with shared_failure(self.comm):
            for node in np.flatnonzero(chosen & self.cover.own).tolist():
                members, factor, *_ = self.local_solvers[node]
                solution = factor.solve(left[members])
                squares[node] = solution @ left[members]
                functions[members] = solution / max(np.sqrt(abs(squares[node])), NOISE)
        return self.subdomain.summed(functions), self.cover.everywhere(squares)

    def _make_room(self, nodes: np.ndarray, u: Array) -> None:
        """Merge the older half of a full neighborhood's functions into their part of u.

        So u stays in the space, and no level can make it worse.
        """
        enlarged, most = self._enlarged, self.online.max_functions
        full = nodes[np.count_nonzero(enlarged.age[:, nodes], axis=0) >= most]
        if not len(full):
            return
        _, online = enlarged.coefficients(self.matrix_in_use @ (u - self._lifted))
        older = np.zeros(enlarged.age.shape, dtype=bool)
        older[np.argsort(enlarged.age[:, full], axis=0)[: most // 2 + 1], full] = True
        weights = online * older
        sizes = abs(weights).max(axis=0)
        merged = enlarged.combine(weights / np.where(sizes > 0, sizes, 1.0))
        enlarged.remove(older)
        enlarged.add(np.flatnonzero(sizes), merged)
