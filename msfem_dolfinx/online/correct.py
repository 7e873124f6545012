"""`"correct"`: a two-level Schwarz iteration whose levels work only where the residual is large."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..mesh.numbering import owned_ids
from ..stepping.discretization import Stored
from ..stepping.schemes import Stage
from ..stepping.system import extrapolated
from ..support.parallel import Array, Mask, scrambled, shared_failure, total
from .online_system import OnlineSystem
from .smoother import Smoother

# Each level is made conjugate to this many before it.
DIRECTIONS = 12
# A slow mode is what is still visible of an error of size 1, and decays by less than this in
# these cycles. Extrapolating in time would magnify it from step to step.
PROBING_CYCLES, VISIBLE, SLOW_DECAY = 20, 0.01, 0.7
# Where the cycle stalls, the error has been up to about this many times its scaled residual.
STALLED_ERROR_RATIO = 100


class CorrectedSystem(OnlineSystem):
    """Local solutions are added to u directly, so the coarse matrix is factored only once.

    A time step starts from extrapolation and one cycle that is the same in every step, and reaches
    every node. Where a node was left alone, a drift under the tolerance would be lost. And a cycle
    that adapts from step to step magnifies round-off until the answer depends on the rank count.
    """

    drifts = False
    _slow: Mask | None = None
    _stalled = False
    _before: tuple[Array, Array]  # the last level's state and residual

    def prepare(self, mat: PETSc.Mat) -> None:
        projection, setting = self.basis.projection, self.setting
        self._coarse = projection.solver(projection.galerkin(mat), setting.options, setting.prefix)
        self._inverse_diagonal = 1 / abs(self.local_solvers.matrix.diagonal())
        if self.setting.duration:
            self._smoother = Smoother(self.basis, self.matrix_in_use, self.local_solvers.matrix)

    def coarse_correction(self, residual: Array) -> Array:
        projection = self.basis.projection
        return projection.prolong(self._coarse.solve(projection.restrict(residual)))

    def first_guess(self, stage: Stage, past: Sequence[Array], source: Array | None) -> Array:
        self._directions = deque[tuple[Array, Array]](maxlen=DIRECTIONS)
        if (steady := not self.setting.duration) and source is not None:
            return self.from_scratch(stage, source)
        if not steady and self._slow is None:
            self._slow, self._stalled = self._probe()
        u = past[0] if self._stalled else extrapolated(self.comm, past)
        if self.lifting.size:
            u = u + self.lifting.mending(u, stage.time)
        u = self.constrain(u, stage.time)
        if self._slow is None:
            return u
        self.enriched += self._slow
        return u + self._cycle(self.residual(stage, u, source), self._slow)

    def local_squares(self, residual: Array) -> Array:
        # The diagonal stands in for the local matrix: no solve is spent where none is needed.
        squares = self.cover.incidence.T @ (residual * residual * self._inverse_diagonal)
        return STALLED_ERROR_RATIO**2 * squares if self._stalled else squares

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

    def save(self, stored: Stored) -> None:
        super().save(stored)
        if self._slow is not None:
            stored.shared["stubborn"] = self._slow.astype(np.int8)
            stored.meta["online"]["stalled"] = self._stalled

    def resume(self, stored: Stored) -> None:
        super().resume(stored)
        if "stubborn" in stored.shared:
            self._slow = stored.shared["stubborn"] > 0
            self._stalled = stored.meta["online"]["stalled"]

    def _cycle(self, residual: Array, slow: Mask) -> Array:
        """The correction from the slow neighborhoods, the smoother and the coarse space."""
        solved, residual = self._solve_locally(residual, slow) if slow.any() else (0.0, residual)
        smoothed, restricted = self._smoother.smooth(residual)
        return solved + smoothed + self.basis.projection.prolong(self._coarse.solve(restricted))

    def _solve_locally(self, residual: Array, marked: Mask) -> tuple[Array, Array]:
        """The local solutions of these neighborhoods, and the residual that they leave."""
        subdomain = self.subdomain
        left = subdomain.link.pull(residual)
        change, effect = np.zeros(len(left)), np.zeros(len(left))
        for chosen in self.cover.colours(marked):
            update = np.zeros(len(left))
            with shared_failure(self.comm):
                for node in np.flatnonzero(chosen & self.cover.own).tolist():
                    members, factor, ring, coupling = self.local_solvers[node]
                    local = left.take(members)
                    solution = factor.solve(local)
                    change[members] += solution
                    update[members] = -local
                    update[ring] -= coupling @ solution
            left += subdomain.summed(update)
            effect += update
        return subdomain.link.push(change), residual + subdomain.link.push(effect)

    def _probe(self) -> tuple[Mask, bool]:
        """Watch a random error decay: the slow neighborhoods, and whether the cycle stalls.

        Where there are more inclusions than modes, say, some errors outlast the smoother and the
        coarse correction, and have too little residual for a level to mark them. So every step
        solves their neighborhoods. If even that leaves them, extrapolation is unstable, and
        the levels must do all the work.
        """
        problem, cover, grid = self.problem, self.cover, self.subdomain.grid
        matrix, slow = self.matrix_in_use, np.zeros(grid.nodes, dtype=bool)

        def decayed(before: Array) -> tuple[Array, Mask]:
            error = before
            for _ in range(PROBING_CYCLES):
                error = error - self._cycle(matrix @ error, slow)
            standing = abs(error) > np.maximum(SLOW_DECAY * abs(before), VISIBLE)
            counts = cover.incidence.T @ self.subdomain.link.pull(standing.astype(float))
            return error, cover.everywhere(counts) > 0

        error = np.where(scrambled(owned_ids(problem.V)) & 1, 1.0, -1.0)
        error[problem.boundary.fixed] = 0.0
        error, marked = decayed(decayed(error)[0])
        for colour in np.roll(range(grid.colours), 1):  # the last and the first overlap least
            if (chosen := marked & (grid.colour == colour)).any():
                slow |= chosen
                error, marked = decayed(error)
        return slow, bool(marked.any())
