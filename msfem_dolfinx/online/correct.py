"""`"correct"`: a two-level Schwarz iteration whose levels work only where the residual is large."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..numbering import node_ids
from ..parallel import Array, Mask, scrambled, shared_failure, total
from ..stepping.schemes import Stage
from .smoother import Smoother
from .space import OnlineSpace

# Each level is made conjugate to this many before it.
DIRECTIONS = 12
# An error of size 1 is stubborn where it is still visible, and these cycles hardly shrink it.
PROBING_CYCLES, VISIBLE, HARDLY = 20, 0.01, 0.7


class CorrectedSpace(OnlineSpace):
    """Local solutions are added to u directly, so the coarse matrix is factored only once.

    A time step starts from extrapolation and one cycle that is the same in every step, and reaches
    every node. Where a node was left alone, a drift under the tolerance would be lost. And a cycle
    that adapts from step to step magnifies round-off until the answer depends on the rank count.
    """

    drifts = False
    _stubborn: Mask | None = None
    _before: tuple[Array, Array]  # the last level's state and residual

    def prepare(self, mat: PETSc.Mat) -> None:
        self._coarse = self.basis.project(mat, self.setting.options, self.setting.prefix)
        self._inverse_diagonal = 1 / abs(self.solvers.matrix.diagonal())
        if self.setting.times[-1]:
            self._smoother = Smoother(self.basis, self.matrix_in_use, self.solvers.matrix)

    def galerkin(self, residual: Array) -> Array:
        return self.basis.prolong(self._coarse.solve(self.basis.restrict(residual)))

    def first_guess(self, stage: Stage, past: Sequence[Array], known: Array) -> Array:
        self._directions = deque[tuple[Array, Array]](maxlen=DIRECTIONS)
        implicit, steady = self.is_implicit(stage), not self.setting.times[-1]
        if steady and not implicit:
            return self.from_scratch(stage, known)
        u = self.guess(past)
        if self.inhomogeneous:
            u = u + self.lifting.mending(u, stage.time)
        u = self.constrain(u, stage.time)
        if steady:
            return u
        residual = known - self.system(stage).apply(u)
        if implicit:
            residual += stage.weight * self.source(u, stage.when)
        if self._stubborn is None:
            self._stubborn = self._find_stubborn()
        self.enriched += self._stubborn
        return u + self._cycle(residual, self._stubborn)

    def indicators(self, residual: Array) -> Array:
        # The diagonal stands in for the local matrix: no solve is spent where none is needed.
        return self.cover.incidence.T @ (residual * residual * self._inverse_diagonal)

    def improve(self, u: Array, residual: Array, marked: Mask, scale: float, limit: float) -> Array:
        self.enriched += marked
        change, left = self._sweep(residual, marked)
        return u + change + self.galerkin(left)

    def accelerate(self, u: Array, residual: Array, scale: float) -> tuple[Array, Array]:
        """Make the levels a conjugate gradient method."""
        if self.levels:
            start, left = self._before
            direction, image = (u - start) / scale, (left - residual) / scale
            whole = self.comm.allreduce(direction @ image)
            for earlier, its_image in self._directions:
                overlap = self.comm.allreduce(earlier @ image)
                direction, image = direction - overlap * earlier, image - overlap * its_image
            energy, slope = total(self.comm, np.array([direction @ image, direction @ left]))
            if whole > 1e-20 and energy > 1e-8 * whole:  # else the image is mostly round-off
                u, residual = start + slope / energy * direction, left - slope / energy * image
                self._directions.append((direction / np.sqrt(energy), image / np.sqrt(energy)))
        self._before = u, residual
        return u, residual

    def state(self) -> dict[str, Any]:
        state = super().state()
        if self._stubborn is not None:
            state["shared"]["stubborn"] = self._stubborn.astype(np.int8)
        return state

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:
        super().resume(meta, shared, nodal)
        if "stubborn" in shared:
            self._stubborn = shared["stubborn"] > 0

    def _cycle(self, residual: Array, stubborn: Mask) -> Array:
        """The correction from the stubborn neighborhoods, the smoother and the coarse space."""
        solved, residual = self._sweep(residual, stubborn) if stubborn.any() else (0.0, residual)
        smoothed, restricted = self._smoother.sweep(residual)
        return solved + smoothed + self.basis.prolong(self._coarse.solve(restricted))

    def _sweep(self, residual: Array, marked: Mask) -> tuple[Array, Array]:
        """The local solutions of these neighborhoods, and the residual that they leave."""
        territory = self.territory
        left = territory.link.pull(residual)
        change, effect = np.zeros(len(left)), np.zeros(len(left))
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
            effect += update
        return territory.link.push(change), residual + territory.link.push(effect)

    def _find_stubborn(self) -> Mask:
        """Mark the neighborhoods that every step must solve, by watching a random error decay.

        Where there are more inclusions than modes, say, some errors outlast the smoother and the
        coarse correction, and have too little residual for a level to mark them.
        """
        problem, cover, grid = self.problem, self.cover, self.territory.grid
        stubborn = np.zeros(grid.nodes, dtype=bool)

        def decayed(error: Array) -> Array:
            for _ in range(PROBING_CYCLES):
                error = error - self._cycle(self.matrix_in_use @ error, stubborn)
            return error

        error = np.where(scrambled(node_ids(problem.V)[: problem.owned]) & 1, 1.0, -1.0)
        error[problem.boundary.fixed] = 0.0
        error = decayed(error)
        for colour in np.roll(range(grid.colours), 1):  # the last and the first overlap least
            before, error = error, decayed(error)
            standing = (abs(error) > np.maximum(HARDLY * abs(before), VISIBLE)).astype(float)
            marked = cover.everywhere(cover.incidence.T @ self.territory.link.pull(standing)) > 0
            if not marked.any():
                break
            stubborn |= marked & (grid.colour == colour)
        return stubborn
