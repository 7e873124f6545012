"""What the time loop needs of a space, and the one way in which a stage is solved in it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ..linalg.distributed import Options
from ..parallel import Array, largest
from ..problem import Problem
from ..source import Reaction
from .newton import Jacobian, Linear, NewtonFailure, newton
from .schemes import Stage

NEWTON_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Setting:
    """What all spaces of one run share."""

    problem: Problem
    reaction: Reaction
    times: Array
    options: Options | None = None
    prefix: str = "msfem_"

    @property
    def duration(self) -> float:
        """Zero for a steady problem."""
        return float(self.times[-1])


@dataclass
class System:
    """The matrix of a stage: how to multiply by it, and how to solve with it."""

    apply: Linear
    solve: Linear | None
    jacobian: Jacobian = field(default_factory=Jacobian)


class Space(ABC):
    """States are arrays. Besides the unknowns, they hold entries that boundary data prescribes.

    Attributes:
        comm: The ranks over which a state is spread.
        dofs: The number of unknowns.
        inhomogeneous: Whether any boundary data is not zero.
        setup_seconds: The time spent on factoring the constant matrices.
    """

    comm: MPI.Comm
    dofs: int
    inhomogeneous: bool

    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem = setting, setting.problem
        self.setup_seconds = 0.0
        self._systems: dict[tuple[float, float], System] = {}
        self._steady_source: Array | None = None

    @abstractmethod
    def from_fine(self, values: Array, time: float) -> Array:
        """The state that stands for a fine function."""

    @abstractmethod
    def to_fine(self, u: Array) -> Array: ...

    @abstractmethod
    def constrain(self, u: Array, time: float) -> Array:
        """A copy of `u` with the prescribed entries set."""

    @abstractmethod
    def mass(self, u: Array) -> Array: ...

    @abstractmethod
    def load(self, time: float) -> Array:
        """The boundary fluxes, as a vector."""

    @abstractmethod
    def assemble(self, u: Array, time: float) -> Array:
        """The source vector."""

    @abstractmethod
    def make_system(self, stage: Stage) -> System: ...

    @abstractmethod
    def linearize(self, stage: Stage, u: Array) -> Linear:
        """A solver for the stage's Jacobian at u."""

    def solve(self, stage: Stage, past: Sequence[Array]) -> Array:
        return self.solve_with(
            stage, past, self.source, self.linearize, self.system(stage).jacobian
        )

    def solve_with(
        self,
        stage: Stage,
        past: Sequence[Array],
        source: Callable[[Array, float], Array],
        linearize: Callable[[Stage, Array], Linear],
        jacobian: Jacobian,
    ) -> Array:
        """Solve a stage with this way of evaluating the source."""
        system, known = self.system(stage), self.known(stage)
        if self.is_implicit(stage):
            # The constant matrix is a good first Jacobian wherever the step is small.
            jacobian.solve = jacobian.solve or system.solve
            guess = self.constrain(self.guess(past), stage.time)
            return self.iterate(stage, guess, known, source, linearize, jacobian, NEWTON_TOLERANCE)
        assert system.solve is not None
        right = known + stage.weight * source(past[0] if stage.at is None else stage.at, stage.when)
        if not self.inhomogeneous:
            return system.solve(right)
        given = self.origin(past[0], stage.time)
        return given + system.solve(right - system.apply(given))

    def iterate(
        self,
        stage: Stage,
        guess: Array,
        known: Array,
        source: Callable[[Array, float], Array],
        linearize: Callable[[Stage, Array], Linear],
        jacobian: Jacobian,
        tolerance: float,
    ) -> Array:
        """Newton's method on a stage."""
        attempt = partial(
            newton,
            self.comm,
            known=known,
            apply=self.system(stage).apply,
            source=lambda u: stage.weight * source(u, stage.when),
            linearize=lambda u: linearize(stage, u),
            jacobian=jacobian,
            tolerance=tolerance,
        )
        if self.limit_slope(stage):
            with suppress(NewtonFailure):
                return attempt(guess)
            # Past an unstable equilibrium, downhill leads to infinity: start from the other side.
            with suppress(NewtonFailure):
                jacobian.solve = None
                return attempt(self.origin(guess, stage.time))
            self.setting.reaction.steepest.value, jacobian.solve = np.inf, None
        return attempt(guess)

    def origin(self, like: Array, time: float) -> Array:
        """The state that holds the boundary data and nothing else."""
        return self.constrain(np.zeros_like(like), time)

    def limit_slope(self, stage: Stage) -> bool:
        """Keep a time step's Jacobian definite, and say whether this stage is one.

        A long step may have several roots. A definite Jacobian leads downhill, to a stable one.
        It is exact wherever step * ∂f/∂u is under the limit.
        """
        transient = stage.start is not None
        self.setting.reaction.steepest.value = 0.95 / stage.weight if transient else np.inf
        return transient

    def system(self, stage: Stage) -> System:
        if stage.key not in self._systems:
            began = time.perf_counter()
            self._systems[stage.key] = self.make_system(stage)
            self.setup_seconds += time.perf_counter() - began
        return self._systems[stage.key]

    def is_implicit(self, stage: Stage) -> bool:
        return stage.at is None and self.problem.source.depends_on_u

    def needs_jacobian(self, stage: Stage) -> bool:
        """Without a mass term the constant matrix is a poor Jacobian, and may be singular."""
        return stage.start is None and self.is_implicit(stage)

    def known(self, stage: Stage) -> Any:
        """The terms of the right-hand side other than the source."""
        known = 0.0 if stage.start is None else self.mass(stage.start)
        return known + stage.weight * self.load(stage.time) if self.inhomogeneous else known

    def source(self, u: Array, time: float) -> Array:
        if self.problem.source.depends_on_u or self.problem.source.depends_on_time:
            return self.assemble(u, time)
        if self._steady_source is None:
            self._steady_source = self.assemble(u, time)
        return self._steady_source

    def guess(self, past: Sequence[Array]) -> Array:
        """The next state, extrapolated where the last step changed little."""
        if len(past) > 1:
            change = past[0] - past[1]
            if largest(self.comm, change) < 0.5 * largest(self.comm, past[0]):
                return past[0] + change
        return past[0]

    def restart(self) -> None:
        """Prepare for another run, in which the problem's Constants may differ."""
        self._steady_source, self.setup_seconds = None, 0.0

    def verify(self, last: bool) -> bool | None:
        """Whether the steps since the last verdict stand, or None if that is not yet known."""
        return True

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs besides the solution, under `meta`, `shared` and `nodal`."""
        return {"meta": {}, "shared": {}, "nodal": {}}

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:  # noqa: B027
        """Take up what `state` gave."""

    def warnings(self) -> list[str]:
        return []
