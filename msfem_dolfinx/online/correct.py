"""`"correct"`: a two-level Schwarz iteration that works only where the residual is large."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..offline.basis import Basis
from ..parallel import Array, Mask, shared_failure
from ..stepping.schemes import Stage
from ..stepping.space import Setting
from .directions import Directions
from .options import Online
from .space import Guess, OnlineSpace


class CorrectedSpace(OnlineSpace):
    """Local solutions are added to u directly, so the coarse matrix is factored only once."""

    default_levels = 200

    def __init__(self, setting: Setting, basis: Basis, online: Online) -> None:
        super().__init__(setting, basis, online)
        self._directions = Directions(self.comm, self.problem.owned)
        self._prepared, self._owed = False, np.zeros(self.problem.owned)

    def prepare(self, mat: PETSc.Mat) -> None:
        if self._prepared:  # the directions belong to the last matrix
            self._directions = Directions(self.comm, self.problem.owned)
        self._prepared = True
        self._coarse = self.basis.project(mat, self.setting.options, self.setting.prefix)
        self._inverse_diagonal = 1 / abs(self.solvers.matrix.diagonal())

    def galerkin(self, residual: Array) -> Array:
        return self.basis.prolong(self._coarse.solve(self.basis.restrict(residual)))

    def known(self, stage: Stage) -> Array:
        # What one step leaves is asked of the next. Otherwise a drift that stays under the
        # tolerance in every step, such as that of a slow front, would be lost for good.
        owed, self._owed = self._owed, np.zeros(len(self._owed))
        return super().known(stage) + owed

    def accept(self, stage: Stage, residual: Array, indicator: float) -> None:
        self._owed = residual

    def first_guess(self, stage: Stage, past: Sequence[Array], known: Array) -> Guess:
        if self.is_implicit(stage):
            u = self.guess(past)
            if self.inhomogeneous:
                u = u + self.lifting.mending(u, stage.time)
            return self.constrain(u, stage.time), None
        u, residual = self.bare(stage, known)
        change, residual = self._directions.start(residual)
        self._before = u + change, residual
        return self._before

    def indicators(self, residual: Array) -> Array:
        # The diagonal stands in for the local matrix: no solve is spent where none is needed.
        return self.cover.incidence.T @ (residual * residual * self._inverse_diagonal)

    def improve(self, u: Array, residual: Array, marked: Mask, scale: float, limit: float) -> Array:
        territory = self.territory
        left = territory.link.pull(residual)
        change = np.zeros(len(left))
        for chosen in self.cover.colours(marked):
            update = np.zeros(len(left))
            with shared_failure(self.comm):
                for node in np.flatnonzero(chosen & self.cover.own).tolist():
                    members, factor, ring, coupling = self.solvers[node]
                    local = left.take(members)
                    solution = factor.solve(local)
                    change[members] += solution
                    update[members] = -local
                    update[ring] -= coupling @ solution
            left += territory.summed(update)
        self.enriched += marked
        return u + territory.link.push(change)

    def accelerate(self, u: Array, residual: Array, scale: float) -> tuple[Array, Array]:
        start, left = self._before
        direction, image = (u - start) / scale, (left - residual) / scale
        energy = self.comm.allreduce(direction @ image)
        if energy > 1e-20:  # under this, the image is mostly round-off
            length = np.sqrt(energy)
            change, residual = self._directions.extend(direction / length, image / length, left)
            u = start + change
        self._before = u, residual
        return u, residual

    def state(self) -> dict[str, Any]:
        state, (vectors, images) = super().state(), self._directions.pairs
        state["shared"]["solutions"] = self._directions.solutions
        state["nodal"] |= {"directions": vectors.T, "images": images.T, "owed": self._owed}
        return state

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:
        super().resume(meta, shared, nodal)
        pairs = np.array([nodal["directions"].T, nodal["images"].T])
        self._directions.restore(pairs, shared["solutions"])
        self._owed = nodal["owed"]
