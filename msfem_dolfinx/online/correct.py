"""`"correct"`: a two-level Schwarz iteration whose levels work only where the residual is large."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..numbering import owned_ids
from ..parallel import Array, Mask, scrambled, shared_failure, total
from ..stepping.schemes import Stage
from .smoother import Smoother
from .space import OnlineSpace

# Each level is made conjugate to this many before it.
DIRECTIONS = 12
# An error of size 1 is stubborn where it is still visible, and these cycles hardly shrink it.
PROBING_CYCLES, VISIBLE, HARDLY = 20, 0.01, 0.7
# Where the cycle stalls, the error has been up to about this many times its scaled residual.
BLINDNESS = 100


class CorrectedSpace(OnlineSpace):
    """Local solutions are added to u directly, so the coarse matrix is factored only once.

    A time step starts from extrapolation and one cycle that is the same in every step, and reaches
    every node. Where a node was left alone, a drift under the tolerance would be lost. And a cycle
    that adapts from step to step magnifies round-off until the answer depends on the rank count.
    """

    drifts = False
    _stubborn: Mask | None = None
    _stalled = False
    _before: tuple[Array, Array]  # the last level's state and residual

    def prepare(self, mat: PETSc.Mat) -> None:
        self._coarse = self.basis.project(mat, self.setting.options, self.setting.prefix)
        self._inverse_diagonal = 1 / abs(self.solvers.matrix.diagonal())
        if self.setting.duration:
            self._smoother = Smoother(self.basis, self.matrix_in_use, self.solvers.matrix)

    def coarse_correction(self, residual: Array) -> Array:
        return self.basis.prolong(self._coarse.solve(self.basis.restrict(residual)))

    def first_guess(self, stage: Stage, past: Sequence[Array], known: Array) -> Array:
        self._directions = deque[tuple[Array, Array]](maxlen=DIRECTIONS)
        implicit, steady = self.is_implicit(stage), not self.setting.duration
        if steady and not implicit:
            return self.from_scratch(stage, known)
        if not steady and self._stubborn is None:
            self._stubborn, self._stalled = self._probe()
        u = past[0] if self._stalled else self.guess(past)
        if self.inhomogeneous:
            u = u + self.lifting.mending(u, stage.time)
        u = self.constrain(u, stage.time)
        if self._stubborn is None:
            return u
        residual = known - self.system(stage).apply(u)
        if implicit:
            residual += stage.weight * self.source(u, stage.when)
        self.enriched += self._stubborn
        return u + self._cycle(residual, self._stubborn)

    def indicators(self, residual: Array) -> Array:
        # The diagonal stands in for the local matrix: no solve is spent where none is needed.
        squares = self.cover.incidence.T @ (residual * residual * self._inverse_diagonal)
        return BLINDNESS**2 * squares if self._stalled else squares

    def improve(self, u: Array, residual: Array, marked: Mask, scale: float, limit: float) -> Array:
        self.enriched += marked
        change, left = self._solve_locally(residual, marked)
        return u + change + self.coarse_correction(left)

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
            state["meta"]["stalled"] = self._stalled
        return state

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:
        super().resume(meta, shared, nodal)
        if "stubborn" in shared:
            self._stubborn, self._stalled = shared["stubborn"] > 0, meta["stalled"]

    def _cycle(self, residual: Array, stubborn: Mask) -> Array:
        """The correction from the stubborn neighborhoods, the smoother and the coarse space."""
        solved, residual = (
            self._solve_locally(residual, stubborn) if stubborn.any() else (0.0, residual)
        )
        smoothed, restricted = self._smoother.smooth(residual)
        return solved + smoothed + self.basis.prolong(self._coarse.solve(restricted))

    def _solve_locally(self, residual: Array, marked: Mask) -> tuple[Array, Array]:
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

    def _probe(self) -> tuple[Mask, bool]:
        """Watch a random error decay: the stubborn neighborhoods, and whether the cycle stalls.

        Where there are more inclusions than modes, say, some errors outlast the smoother and the
        coarse correction, and have too little residual for a level to mark them. So every step
        solves their neighborhoods. If even that leaves them, extrapolation is unstable, and
        the levels must do all the work.
        """
        problem, cover, grid = self.problem, self.cover, self.territory.grid
        matrix, stubborn = self.matrix_in_use, np.zeros(grid.nodes, dtype=bool)

        def decayed(before: Array) -> tuple[Array, Mask]:
            error = before
            for _ in range(PROBING_CYCLES):
                error = error - self._cycle(matrix @ error, stubborn)
            standing = abs(error) > np.maximum(HARDLY * abs(before), VISIBLE)
            counts = cover.incidence.T @ self.territory.link.pull(standing.astype(float))
            return error, cover.everywhere(counts) > 0

        error = np.where(scrambled(owned_ids(problem.V)) & 1, 1.0, -1.0)
        error[problem.boundary.fixed] = 0.0
        error, marked = decayed(decayed(error)[0])
        for colour in np.roll(range(grid.colours), 1):  # the last and the first overlap least
            if (chosen := marked & (grid.colour == colour)).any():
                stubborn |= chosen
                error, marked = decayed(error)
        return stubborn, bool(marked.any())
