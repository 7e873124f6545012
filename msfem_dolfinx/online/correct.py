"""`"correct"`: a two-level Schwarz iteration that works only where the residual is large."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..parallel import Array, Mask, shared_failure, total
from ..stepping.schemes import Stage
from .space import OnlineSpace

# Earlier levels' corrections that a new one is made conjugate to.
DIRECTIONS = 8


class CorrectedSpace(OnlineSpace):
    """Local solutions are added to u directly, so the coarse matrix is factored only once."""

    default_levels = 200

    def prepare(self, mat: PETSc.Mat) -> None:
        self._coarse = self.basis.project(mat, self.setting.options, self.setting.prefix)
        self._inverse_diagonal = 1 / abs(self.solvers.matrix.diagonal())

    def galerkin(self, residual: Array) -> Array:
        return self.basis.prolong(self._coarse.solve(self.basis.restrict(residual)))

    def first_guess(self, stage: Stage, past: Sequence[Array]) -> Array:
        self._before: tuple[Array, Array] | None = None
        self._directions: list[tuple[Array, Array]] = []
        if stage.start is None and not self.is_implicit(stage):
            return self.origin(past[0], stage.time)
        u = self.guess(past)
        if self.inhomogeneous:
            u = u + self.lifting.mending(u, stage.time)
        return self.constrain(u, stage.time)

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
        """Take the level's correction as a direction of flexible conjugate gradients."""
        if self._before is not None:
            start, left = self._before
            direction, image = (u - start) / scale, (left - residual) / scale
            for earlier, its_image in self._directions:
                overlap = self.comm.allreduce(earlier @ image)
                direction, image = direction - overlap * earlier, image - overlap * its_image
            products = np.array([direction @ image, direction @ left / scale])
            energy, slope = total(self.comm, products)
            if energy > 1e-24:  # under this, the image is round-off
                length = scale * slope / energy
                u, residual = start + length * direction, left - length * image
                unit = direction / np.sqrt(energy), image / np.sqrt(energy)
                self._directions = [*self._directions[1 - DIRECTIONS :], unit]
        self._before = u, residual
        return u, residual
