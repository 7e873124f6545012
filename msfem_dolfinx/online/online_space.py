"""What the three online methods share: solve, look at the residual, improve, and repeat."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Matrix
from ..linalg.ownership import release
from ..offline.basis import Basis
from ..offline.lifting import Lifting
from ..stepping.fine_space import FineSpace
from ..stepping.newton import Jacobian, Linear
from ..stepping.schemes import Frozen, Stage
from ..stepping.setting import Setting
from ..stepping.space import Stored, System
from ..stepping.stages import NEWTON_TOLERANCE, Nonlinearity, iterate, limit_slope
from ..support.parallel import Array, Mask, largest, norm, offset_of
from .local import Cover, LocalSolvers
from .options import Level, Online

# Relative residuals under this are round-off, and would give functions that are noise.
NOISE = 1e-14
# A residual that is this share of the terms that make it up can fall no further.
ROUND_OFF = 1e-15
# A state this small has lost digits to underflow, and can meet no tolerance.
UNDERFLOW = 1e-290
# Residuals that add up to more than this over a run draw a warning, as such an estimate does.
MOST_DRIFT = 0.25


class OnlineSpace(FineSpace):
    """The state is carried on the fine grid, or a step would lose what the one before gained.

    Attributes:
        drifts: Whether residuals under the tolerance add up from step to step, as larger ones do.
        matrix_in_use: What corrections are made with: the stage's matrix, or a recent Jacobian.
        levels: The state of the last stage before its first level and after each.
        enriched: How many local solutions each coarse node has contributed.
    """

    drifts: bool

    def __init__(self, setting: Setting, basis: Basis, online: Online) -> None:
        super().__init__(setting)
        self.basis, self.online, self.dofs = basis, online, basis.size
        self.subdomain, self.cover = basis.subdomain, Cover(basis.subdomain)
        self.lifting = Lifting(self.problem, basis.subdomain, setting.steps.times)
        self.noise = online.goal or Online().goal
        self.levels: list[Level] = []
        self.enriched = np.zeros(len(basis.nodes))
        self._missed, self._worst, self._drift = 0, 0.0, 0.0
        self._key: tuple[float, float, Frozen | None] | None = None
        self._jacobian = Jacobian()
        self._linearized: tuple[Array, float] | None = None

    def companion(self, setting: Setting, ratio: float) -> FineSpace:
        return FineSpace(setting)  # enrichment would cost no less

    @abstractmethod
    def prepare(self, mat: PETSc.Mat) -> None:
        """Get ready to make Galerkin corrections with this matrix."""

    @abstractmethod
    def coarse_correction(self, residual: Array) -> Array:
        """The correction from the present coarse space."""

    @abstractmethod
    def first_guess(self, stage: Stage, past: Sequence[Array], known: Array) -> Array:
        """Where a stage starts. `known` is its right-hand side, as far as that is known.

        In a linear stage, this and `improve` end with a Galerkin correction.
        """

    @abstractmethod
    def indicators(self, residual: Array) -> Array:
        """The squared size of a residual, given on the subdomain, in each own neighborhood."""

    @abstractmethod
    def improve(self, u: Array, residual: Array, marked: Mask, scale: float, limit: float) -> Array:
        """One level. `scale` is the norm of u, and `limit` a neighborhood's squared share."""

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        with self.problem.source.averaged(stage.window):
            return self._solve(stage, past)

    def system(self, stage: Stage) -> System:
        if stage.frozen:
            return System(self.matrix_in_use.__matmul__, None)
        return super().system(stage)

    def _solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        online, cover, implicit = self.online, self.cover, self.is_implicit(stage)
        if self._key != (*stage.key, stage.frozen) or (implicit and stage.start is None):
            self._begin(stage, past[0])
        system, known = self.system(stage), self.known(stage)
        if not implicit:
            at = past[0] if stage.at is None else stage.at
            known = known + stage.weight * self.source(at, stage.when)
            if stage.frozen:
                known += self.image(stage, at) - self.image(stage._replace(frozen=None), at)
        self.solvers.next_step()
        if stage.start is None:  # of the attempts at a steady state, the last one counts
            self._missed, self._worst = 0, 0.0
        limit = max(online.goal, NOISE) ** 2 * cover.overlap / max(int(cover.active.sum()), 1)
        u, self.levels = self.first_guess(stage, past, known), []
        self.iterates = iterates = list[Array]()
        while True:
            u, residual, scale = self._settle(stage, system, known, u)
            self.leftover, self.indicator = residual, 0.0
            if online.levels is not None:
                iterates.append(u)
            if not UNDERFLOW < scale < np.inf:
                self.levels.append(Level(self.dofs, 0.0, None))
                return u
            squares = cover.everywhere(self.indicators(self.subdomain.link.pull(residual / scale)))
            self.indicator = indicator = float(np.sqrt(squares.sum() / cover.overlap))
            self.levels.append(Level(self.dofs, indicator, None))
            if indicator <= max(online.goal, NOISE):
                if self.drifts:
                    self._drift += indicator * stage.key[0]
                return u
            if len(self.levels) > 1 and self._is_round_off(residual, u):
                return u
            if len(self.levels) > online.most_levels:
                if online.goal:
                    self._missed, self._worst = self._missed + 1, max(self._worst, indicator)
                self._drift += indicator * stage.key[0]
                return u
            if implicit and len(self.levels) > 1 and indicator > 0.9 * self.levels[-2].indicator:
                self._jacobian.surplus += 50  # the Jacobian may be what holds the levels back
            u = self.improve(u, residual, self._mark(squares, limit), scale, limit)

    def origin(self, like: Array, time: float) -> Array:
        return self.lifting.functions @ self.lifting.amplitudes(time)

    def from_scratch(self, stage: Stage, known: Array) -> Array:
        """The Galerkin solution of a linear stage."""
        if self.inhomogeneous:
            u = self.origin(known, stage.time)
            u = u + self.coarse_correction(known - self.system(stage).apply(u))
        else:
            u = self.coarse_correction(known)
        # Again, for the round-off that an offset has left.
        return u + self.coarse_correction(known - self.image(stage, u)) if self.flat else u

    def make_system(self, stage: Stage) -> System:
        return System(Matrix(self.matrix(stage)).__matmul__, None)

    def linearize(self, stage: Stage, u: Array) -> Linear:
        self._linearized = u, stage.when
        self._use(stage, self.jacobian_matrix(stage, u))
        return self.coarse_correction

    def accelerate(self, u: Array, residual: Array, scale: float) -> tuple[Array, Array]:
        """A last improvement of a level, where the stage is linear."""
        return u, residual

    def state(self) -> Stored:
        meta = {"missed": self._missed, "worst": self._worst, "drift": self._drift}
        meta["surplus"] = self._jacobian.surplus
        nodal = {}
        if self._linearized is not None:
            nodal["linearized"], meta["linearized"] = self._linearized
        return Stored(meta, {"enriched": self.enriched}, nodal)

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:
        self._missed, self._worst, self._drift = meta["missed"], meta["worst"], meta["drift"]
        self._jacobian.surplus, self.enriched = meta["surplus"], shared["enriched"]
        if "linearized" in nodal:
            self._linearized = nodal["linearized"], meta["linearized"]

    def diagnostics(self) -> dict[str, Any]:
        return {"levels": self.levels, "enriched": self.enriched, "warnings": self._warnings()}

    def _warnings(self) -> list[str]:
        if self._missed:
            return [
                f"online enrichment did not reach its tolerance of {self.online.goal:g} in "
                f"{self._missed} solve(s), and stopped at up to {self._worst:.1e}: allow more "
                "levels, use more modes or raise the tolerance"
            ]
        if self._drift > MOST_DRIFT:
            return [
                f"the residuals that the steps left add up to {100 * self._drift:.0f} % of u, "
                "a drift that the estimate cannot see: lower the [online] tolerance, or use more "
                "levels"
            ]
        return []

    def _begin(self, stage: Stage, u: Array) -> None:
        limit_slope(self.setting.reaction, stage)
        if stage.frozen:
            self._key = None  # in case it cannot be factored
            then = stage._replace(source_time=stage.frozen.time)
            self._use(stage, self.jacobian_matrix(then, stage.frozen.state))
        elif self.needs_jacobian(stage):
            self.linearize(stage, u)
        elif self._key is None and self._linearized is not None:  # resumed
            u, time = self._linearized
            self.linearize(stage._replace(source_time=time), u)
        else:
            self._use(stage, self.matrix(stage))
        self._key, self._jacobian.solve = (*stage.key, stage.frozen), self.coarse_correction

    def _use(self, stage: Stage, mat: PETSc.Mat) -> None:
        release(self.problem.comm)
        self.matrix_in_use, local = Matrix(mat), mat
        if self.online.operator == "stiffness":
            local = self.matrix(stage._replace(start=None))
        self.solvers = LocalSolvers(self.cover, local, self.online.memory * 2**20)
        self.prepare(mat)

    def _settle(
        self, stage: Stage, system: System, known: Array, u: Array
    ) -> tuple[Array, Array, float]:
        """Gives u, after Newton's method in the present space, its residual, and its norm."""
        if self.is_implicit(stage):
            varying = 1 - abs(offset_of(self.comm, u)) / (largest(self.comm, u) or 1.0)
            tolerance = max(1e-2 * self.online.goal * varying, NEWTON_TOLERANCE)
            term = Nonlinearity(self.source, self.linearize, self._jacobian)
            u = iterate(self, stage, u, known, term, tolerance)
            known = known + stage.weight * self.source(u, stage.when)
        image = self.image(stage, u)
        residual = known - image
        residual[self.problem.boundary.fixed] = 0.0
        scale = largest(self.comm, u)
        if 0 < scale < np.inf:
            scale *= self._variation(system, u / scale, image / scale)
            if not self.is_implicit(stage):
                u, residual = self.accelerate(u, residual, scale)
        elif scale == 0:  # the coarse space sees nothing of the data, which may still be there
            scale = largest(self.comm, residual / np.sqrt(abs(self.matrix_in_use.diagonal())))
        return u, residual, scale

    def _is_round_off(self, residual: Array, u: Array) -> bool:
        """A u that is nearly constant varies too little for its residual to meet a tolerance."""
        root = np.sqrt(abs(self.matrix_in_use.diagonal()))
        return norm(self.comm, residual / root) <= ROUND_OFF * norm(self.comm, u * root)

    def _variation(self, system: System, u: Array, image: Array) -> float:
        """The norm of u less its offset, or a little of its whole norm if u is nearly constant."""
        whole = abs(self.comm.allreduce(u @ image))
        if offset := offset_of(self.comm, u):
            rest = abs(self.comm.allreduce((u - offset) @ system.apply(u - offset)))
            return float(np.sqrt(max(rest, 1e-12 * whole)))
        return float(np.sqrt(whole))

    def _mark(self, squares: Array, limit: float) -> Mask:
        if self.online.uniform:
            return self.cover.active
        if self.online.share is None:
            return squares > limit
        ordered = np.sort(squares)[::-1]
        cut = ordered[np.searchsorted(np.cumsum(ordered), self.online.share * ordered.sum())]
        return squares >= cut * (1 - 1e-6)  # so that round-off does not part equal neighborhoods
