"""A system of equations in time, and how one stage of it is solved."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..linalg.distributed import Matrix, combination
from ..linalg.ownership import release
from ..linalg.solver import Linear, Solver
from ..problem.schedule import Window
from ..support.errors import SolverError
from ..support.parallel import Array, Indices, largest, total
from ..support.stopwatch import Stopwatch
from .events import Events
from .newton import Equations, Goal, Jacobian, NewtonFailure, newton, relative_goal
from .schemes import Stage
from .sizes import Size
from .stability import Rates

# Corrections this small, relative to u, are near round-off at the contrasts that we serve.
NEWTON_TOLERANCE = 1e-11
# A steady root has the round-off of its guess, so one under this share of that is found again.
COLLAPSED = 1e-3
# Steps come back to the same few matrices after each jump in the data. So many are kept, or fewer
# where they would together have more unknowns than the second number.
KEPT_SOLVERS, KEPT_UNKNOWNS = 6, 1_500_000


class Solved(NamedTuple):
    """A stage, its solution, and what the system noted of its source."""

    stage: Stage
    u: Array
    supplied: Any = None


class Guard(Protocol):
    """Judges steps that are provisional, as those with a sampled source are."""

    def verify(self, last: bool) -> bool | None:
        """Whether the steps since the last verdict stand, or None if that is not yet known."""


class System(ABC):
    """d/dt storage(u) + outflow(u) = source(u, t) + load(t), where u is given at some unknowns.

    A state is an array of the unknowns that this rank owns.

    Attributes:
        comm: The ranks that share a state.
        dofs: The number of unknowns on all of them.
        fixed: Those of this rank's that are `prescribed`.
        reacts: Whether the source depends on u.
        linear: Whether the storage is `mass` @ u, and the outflow `stiffness` @ u.
        mobile: Whether it has a mobility, which a scheme may take at another state.
        tolerance: That of iterative solves, if not their own.
        noise: The error, relative to u, that solving a stage may leave.
        driven: The size that its terms would have given u in the latest stage, if none cancelled.
        guard: Where steps are provisional, what confirms them.
        supplied: What was noted of the source that was used last.
        clock: The time spent on the run so far.
    """

    reacts: bool
    linear, mobile, noise = True, False, 0.0
    driven: Any = 0.0
    tolerance: float | None = None
    guard: Guard | None = None
    supplied: Any = None

    def __init__(self, comm: MPI.Comm, dofs: int, fixed: Indices) -> None:
        self.comm, self.dofs, self.fixed = comm, dofs, fixed
        self.clock, self.jacobian = Stopwatch("setup", "stepping"), Jacobian()
        self.solvers: dict[float, Solver] = {}
        self._largest_guess = 0.0

    @property
    @abstractmethod
    def mass(self) -> Matrix:
        """M. It also gives the norm in which steps are judged."""

    @property
    @abstractmethod
    def stiffness(self) -> Matrix: ...

    @property
    @abstractmethod
    def volumes(self) -> Array:
        """M times the function 1."""

    @abstractmethod
    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        """The part that a scheme may take explicitly. Schedules take their mean over `window`."""

    @abstractmethod
    def jacobian_matrix(self, stage: Stage, u: Array, steepest: float) -> PETSc.Mat:
        """The derivative of -`residual`, with the source's slope capped at `steepest` times M."""

    @abstractmethod
    def make_solver(self, mat: PETSc.Mat) -> Solver:
        """One for a matrix that it takes over, which leaves the `fixed` unknowns at zero."""

    @cached_property
    def carries(self) -> bool:
        """Whether schemes must combine what is stored, as that is not linear in u."""
        return not self.linear

    @property
    def events(self) -> Events:
        """What the data does in time."""
        return Events()

    @property
    def jacobians(self) -> list[Jacobian]:
        """All that it keeps."""
        return [self.jacobian]

    @property
    def time_scale(self) -> float:
        """About how long u takes to settle."""
        return 1.0

    def storage(self, u: Array, time: float = 0.0) -> Array:
        return self.mass @ u

    def outflow(self, u: Array) -> Array:
        return self.stiffness @ u

    def load(self, time: float, window: Window | None = None) -> Array | float:
        return 0.0

    def prescribed(self, time: float) -> Array | float:
        return 0.0

    def rates(self, u: Array, time: float) -> Rates:
        """How fast the source acts."""
        return Rates(0.0, 0.0, 0.0, 0.0)

    def probes(self, u: Array) -> Array:
        """Values of u at some points, each of which the steps must resolve for its own sake."""
        return np.zeros(0)

    def anchor(self, u: Array) -> bool:
        """Say if `u` is mostly an offset. The `outflow` of states near it is then exact."""
        return False

    def plain(self) -> "System":
        """The same equations, without what makes their steps dear."""
        return self

    def begin_step(self, length: float) -> None:  # noqa: B027
        """A scheme's source may depend on the length of its step."""

    def constrain(self, u: Array, time: float) -> Array:
        """`u` with the prescribed values, or `u` itself if it has them."""
        values = self.prescribed(time)
        differs = bool((u[self.fixed] != values).any())
        if differs if self.comm.size == 1 else self.comm.allreduce(differs):
            u = u.copy()
            u[self.fixed] = values
        return u

    def mended(self, u: Array, time: float, before: Array) -> Array:
        """`constrain` for a step's result, which may mix stages whose boundary values differ."""
        return self.constrain(u, time)

    def size(self, u: Array) -> Size:
        if (scale := largest(self.comm, u)) in (0.0, math.inf):
            return Size(scale, scale)
        u = u / scale  # so that squares stay in range
        content, volume = total(self.comm, np.array([self.volumes @ u, self.volumes.sum()]))
        u -= content / volume
        square = total(self.comm, self.volumes @ (u * u)) / volume
        return Size(scale * math.sqrt(square), scale * content / volume)

    def energy(self, u: Array, shift: float) -> float:
        """The norm that the matrix with this shift gives u, to which iterative solves refer."""
        image = self.outflow(u) + shift * self.storage(u) if shift else self.outflow(u)
        return math.sqrt(abs(self.comm.allreduce(u @ image)))

    def residual(self, stage: Stage, u: Array, source: Array | float | None = None) -> Array:
        """What `u` leaves of the stage's equation over its weight, at the free unknowns."""
        if source is None:
            source = self.source(u if stage.at is None else stage.at, stage.when, stage.window)
        residual = source - self.outflow(u)
        residual += self.load(stage.time, stage.window)
        if stage.stored is not None:
            residual -= stage.shift * (self.storage(u, stage.time) - stage.stored)
        elif stage.start is not None and stage.start is not u:
            residual -= stage.shift * self.storage(u - stage.start)
        residual[self.fixed] = 0.0
        return residual

    def matrix(self, shift: float) -> PETSc.Mat:
        """A new matrix, A + shift M."""
        return combination((1.0, self.stiffness.mat), *([(shift, self.mass.mat)] if shift else []))

    def solver(self, shift: float) -> Solver:
        """That for `matrix`. Those that were used longest ago make room for it."""
        shift = float(f"{shift:.13e}")  # round-off makes no other matrix
        if (solver := self.solvers.pop(shift, None)) is None:
            room = min(max(KEPT_UNKNOWNS // self.dofs, 2), KEPT_SOLVERS)
            for old in list(self.solvers)[: 1 - room]:
                del self.solvers[old]
            release(self.comm)
            with self.clock("setup"):
                solver = self.shifted_solver(shift)
        self.solvers[shift] = solver
        return solver

    def shifted_solver(self, shift: float) -> Solver:
        return self.make_solver(self.matrix(shift))

    def inverse(self, shift: float) -> Linear:
        """What solves with `matrix`."""
        return self.solver(shift).solve

    def linearize(self, stage: Stage, u: Array, steepest: float) -> Linear:
        """What solves with `jacobian_matrix`."""
        release(self.comm)
        return self.make_solver(self.jacobian_matrix(stage, u, steepest)).solve

    def is_implicit(self, stage: Stage) -> bool:
        """Whether the stage takes Newton's method."""
        return not self.linear or (self.reacts and stage.at is None)

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        """Solve a stage that follows the states `past`, newest first.

        Only error-controlled steps give a `goal`. They start near their root, and may fail.
        """
        if self.is_implicit(stage):
            guess = self.constrain(extrapolated(self.comm, past), stage.time)
            return self.iterate(stage, guess, goal)
        source = self.source(past[0] if stage.at is None else stage.at, stage.when, stage.window)
        u = self.constrain(past[0] if stage.start is None else stage.start, stage.time)
        if (solver := self.solver(stage.shift)).direct:
            u = u + self.inverse(stage.shift)(self.residual(stage, u, source))
            return Solved(stage, u, self.supplied)
        # An iterative solve is accurate relative to its guess, which may be far rougher than u.
        size = self.energy(u, stage.shift)
        for _ in range(3):
            residual = self.residual(stage, u, source)
            change = solver.solve(residual, self.tolerance, size)
            u, moved = u + change, math.sqrt(abs(self.comm.allreduce(change @ residual)))
            if not (
                moved > size / 2 and max(moved, size) > 3 * (size := self.energy(u, stage.shift))
            ):
                break
        return Solved(stage, u, self.supplied)

    def iterate(
        self, stage: Stage, guess: Array, goal: Goal | None, tolerance: float = NEWTON_TOLERANCE
    ) -> Solved:
        """Newton's method on a stage, to a relative `tolerance` unless it has a `goal`.

        A long step may have several roots. A definite Jacobian leads downhill, to a stable one.
        """
        if goal:
            return self._newton(stage, guess, goal, math.inf)
        goal = relative_goal(self.comm, tolerance)
        if stage.start is None:
            return self._steady_root(stage, guess, goal)
        with suppress(NewtonFailure):
            return self._newton(stage, guess, goal, 0.95 * stage.shift)
        self.jacobian.about = guess, stage.when
        with suppress(NewtonFailure):  # past an unstable equilibrium, downhill leads to infinity
            return self._newton(
                stage, self.constrain(0 * guess, stage.time), goal, 0.95 * stage.shift
            )
        return self._newton(stage, guess, goal, math.inf)

    def keep_jacobian(self, stage: Stage, steepest: float) -> Callable[[Array], Linear]:
        """Have `jacobian` suit this stage, or leave it to be renewed. Gives what renews it."""
        jacobian = self.jacobian

        def linearize(u: Array) -> Linear:
            jacobian.about = u, stage.when
            with self.clock("setup"):
                return self.linearize(stage, u, steepest)

        if jacobian.shift != stage.shift:
            jacobian.solve, jacobian.shift, jacobian.contraction = None, stage.shift, 1.0
        elif jacobian.solve is None and jacobian.about:  # the run has resumed
            u, time = jacobian.about
            jacobian.solve = self.linearize(stage._replace(source_time=time), u, steepest)
        # The constant matrix is a good Jacobian for as long as the steps are short.
        if self.linear and stage.start is not None and jacobian.about is None:
            jacobian.solve = self.inverse(stage.shift)
        return linearize

    def _steady_root(self, stage: Stage, guess: Array, goal: Goal) -> Solved:
        """A root at zero would never meet a relative tolerance, so one that nears it is tested."""
        comm, zero = self.comm, np.zeros_like(guess)
        while True:
            self._largest_guess = max(self._largest_guess, before := largest(comm, guess))
            solved = self._newton(stage, guess, goal, math.inf)
            size = largest(comm, guess := solved.u)
            faint = size < 1e-15 * self._largest_guess and self.constrain(zero, stage.time) is zero
            if faint and not largest(comm, self.residual(stage, zero)):
                return Solved(stage, zero, self.supplied)
            if size >= COLLAPSED * before:
                return solved

    def _newton(self, stage: Stage, guess: Array, goal: Goal, steepest: float) -> Solved:
        # The latest iterate, and the one that it came from, each with its residual's linear part.
        known = [(guess, self.residual(stage, guess, 0.0) if self.linear else 0 * guess)]

        def residual(u: Array) -> Array:
            if not self.linear:
                return self.residual(stage, u)
            # A u would have new round-off each time, in proportion to the contrast.
            base, left = nearer = min(known, key=lambda pair: largest(self.comm, u - pair[0]))
            if u is not base:
                left = left - self.stiffness @ (change := u - base)
                left -= stage.shift * self.storage(change) if stage.shift else 0.0
            known[:] = (u, left), nearer
            return left + self.source(u, stage.when, stage.window)

        equations = Equations(residual, self.keep_jacobian(stage, steepest), has_energy=True)
        try:
            u = newton(self.comm, guess, equations, self.jacobian, goal)
        except SolverError:
            self.jacobian.shift = None  # it is of a state that has gone astray
            raise
        # Without the source's Jacobian, u solves the stage whose source is at the last iterate.
        stage = stage if self.jacobian.about else stage._replace(at=known[0][0])
        return Solved(stage, u, self.supplied)


def extrapolated(comm: MPI.Comm, past: Sequence[Array]) -> Array:
    """A guess of the next state. Where the last step changed much, it is the latest one."""
    if len(past) > 1:
        change = past[0] - past[1]
        if largest(comm, change) < 0.5 * largest(comm, past[0]):
            return past[0] + change
    return past[0]
