"""What the three online methods share: solve, look at the residual, improve, and repeat."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Matrix
from ..linalg.ownership import release
from ..linalg.solver import Linear
from ..offline.basis import Basis
from ..problem.offset import dominant_offset, variation
from ..stepping.discretization import Discretization, Stored
from ..stepping.fine import FineSystem
from ..stepping.newton import FACTORIZATION_COST, Goal
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..stepping.system import NEWTON_TOLERANCE, Solved, System
from ..support.parallel import Array, Mask, largest, norm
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


class OnlineSystem(FineSystem):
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
        self.lifting = basis.lifting(self.problem, setting.steps.times)
        self.indicators = self.lifting.indicators
        self.noise = online.goal or Online().goal
        self.levels: list[Level] = []
        self.enriched = np.zeros(len(basis.nodes))
        self._missed, self._worst, self._drift = 0, 0.0, 0.0
        self._shift: float | None = None  # that of the matrix in use, unless it is a Jacobian

    def plain(self) -> System:
        return FineSystem(self.setting)

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        return FineSystem(setting)  # enrichment would cost no less

    @abstractmethod
    def prepare(self, mat: PETSc.Mat) -> None:
        """Get ready to make Galerkin corrections with this matrix."""

    @abstractmethod
    def coarse_correction(self, residual: Array) -> Array:
        """The correction from the present coarse space."""

    @abstractmethod
    def first_guess(self, stage: Stage, past: Sequence[Array], source: Array | None) -> Array:
        """Where a stage starts. A linear one has a `source`, and this ends as `improve` does."""

    @abstractmethod
    def local_squares(self, residual: Array) -> Array:
        """The squared size of a residual, given on the subdomain, in each own neighborhood."""

    @abstractmethod
    def improve(self, u: Array, residual: Array, marked: Mask, scale: float, limit: float) -> Array:
        """One level, which ends with a Galerkin correction.

        `scale` is the norm of u, and `limit` a neighborhood's squared share.
        """

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        online, cover, source = self.online, self.cover, None
        if self.is_implicit(stage):
            linearize = self.keep_jacobian(stage, np.inf if goal else 0.95 * stage.shift or np.inf)
            self.jacobian.solve = self.jacobian.solve or linearize(past[0])
        else:
            self.inverse(stage.shift)
            source = self.source(
                past[0] if stage.at is None else stage.at, stage.when, stage.window
            )
        self.local_solvers.next_step()
        if stage.start is None:  # of the attempts at a steady state, the last one counts
            self._missed, self._worst = 0, 0.0
        limit = max(online.goal, NOISE) ** 2 * cover.overlap / max(int(cover.active.sum()), 1)
        u, self.levels = self.first_guess(stage, past, source), []
        self.iterates = iterates = list[Array]()
        residual = None if source is None else self.residual(stage, u, source)
        while True:
            if source is None:
                u = self._settled(stage, u, goal)
                residual = self.residual(stage, u)
            assert residual is not None
            scale = self._scale(u, residual)
            if source is not None and 0 < scale < np.inf:
                u, residual = self.accelerate(u, residual, scale)
            self.leftover, self.indicator = residual, 0.0
            if online.levels is not None:
                iterates.append(u)
            if not UNDERFLOW < scale < np.inf:
                self.levels.append(Level(self.dofs, 0.0, None))
                break
            squares = cover.everywhere(
                self.local_squares(self.subdomain.link.pull(residual / scale))
            )
            self.indicator = indicator = float(np.sqrt(squares.sum() / cover.overlap))
            self.levels.append(Level(self.dofs, indicator, None))
            if indicator <= max(online.goal, NOISE):
                self._drift += indicator * (self.drifts and stage.start is not None)
                break
            if len(self.levels) > 1 and self._is_round_off(residual, u):
                break
            if len(self.levels) > online.most_levels:
                if online.goal:
                    self._missed, self._worst = self._missed + 1, max(self._worst, indicator)
                self._drift += indicator * (stage.start is not None)
                break
            if len(self.levels) > 1 and indicator > 0.9 * self.levels[-2].indicator:
                # The Jacobian may be what holds the levels back.
                self.jacobian.surplus += FACTORIZATION_COST // 2
            before, u = u, self.improve(u, residual, self._mark(squares, limit), scale, limit)
            if source is not None:
                residual = residual - self.matrix_in_use @ (u - before)
                residual[self.fixed] = 0.0
        return Solved(stage, u, self.supplied)

    def lifted(self, time: float) -> Array:
        """The state that holds the boundary data and nothing else."""
        return self.lifting.functions @ self.lifting.amplitudes(time)

    def from_scratch(self, stage: Stage, source: Array) -> Array:
        """The Galerkin solution of a linear stage."""
        u = self.lifted(stage.time)
        u = u + self.coarse_correction(self.residual(stage, u, source))
        if dominant_offset(self.comm, u):  # that has left round-off
            u = u + self.coarse_correction(self.residual(stage, u, source))
        return u

    def anchor(self, u: Array) -> bool:
        return False

    def inverse(self, shift: float) -> Linear:
        if shift != self._shift:
            self.jacobian.solve = None
            self._use(self.matrix(shift))
            self._shift = shift
        return self.coarse_correction

    def linearize(self, stage: Stage, u: Array, steepest: float) -> Linear:
        self._shift = None
        self._use(self.jacobian_matrix(stage, u, steepest))
        return self.coarse_correction

    def accelerate(self, u: Array, residual: Array, scale: float) -> tuple[Array, Array]:
        """A last improvement of a level, where the stage is linear."""
        return u, residual

    def save(self, stored: Stored) -> None:
        stored.meta["online"] = {"missed": self._missed, "worst": self._worst, "drift": self._drift}
        stored.shared["enriched"] = self.enriched

    def resume(self, stored: Stored) -> None:
        meta, self.enriched = stored.meta["online"], stored.shared["enriched"]
        self._missed, self._worst, self._drift = meta["missed"], meta["worst"], meta["drift"]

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

    def _use(self, mat: PETSc.Mat) -> None:
        release(self.comm)
        self.matrix_in_use = Matrix(mat)
        local = self.matrix(0.0) if self.online.operator == "stiffness" else mat
        self.local_solvers = LocalSolvers(self.cover, local, self.online.memory * 2**20)
        self.prepare(mat)

    def _settled(self, stage: Stage, u: Array, goal: Goal | None) -> Array:
        """Newton's method in the present space."""
        varying = largest(self.comm, variation(self.comm, u)) / (largest(self.comm, u) or 1.0)
        return self.iterate(
            stage, u, goal, max(self.online.goal * varying / 100, NEWTON_TOLERANCE)
        ).u

    def _scale(self, u: Array, residual: Array) -> float:
        """The norm of u less its offset, or a little of its whole norm if u is nearly constant."""
        if not (scale := largest(self.comm, u)):  # the coarse space may see nothing of the data
            return largest(self.comm, residual / np.sqrt(abs(self.matrix_in_use.diagonal())))
        if scale == np.inf:
            return scale
        rest = variation(self.comm, u := u / scale)
        square = abs(self.comm.allreduce(rest @ (self.matrix_in_use @ rest)))
        if rest is not u:
            square = max(square, 1e-12 * abs(self.comm.allreduce(u @ (self.matrix_in_use @ u))))
        return scale * square**0.5

    def _is_round_off(self, residual: Array, u: Array) -> bool:
        """A u that is nearly constant varies too little for its residual to meet a tolerance."""
        root = np.sqrt(abs(self.matrix_in_use.diagonal()))
        return norm(self.comm, residual / root) <= ROUND_OFF * norm(self.comm, u * root)

    def _mark(self, squares: Array, limit: float) -> Mask:
        if self.online.uniform:
            return self.cover.active
        if self.online.share is None:
            return squares > limit
        ordered = np.sort(squares)[::-1]
        cut = ordered[np.searchsorted(np.cumsum(ordered), self.online.share * ordered.sum())]
        return squares >= cut * (1 - 1e-6)  # so that round-off does not part equal neighborhoods
