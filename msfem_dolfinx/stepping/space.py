"""What the time loop and its observers need of a space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..support.parallel import Array
from ..support.stopwatch import Stopwatch
from .newton import Jacobian, Linear
from .schemes import Stage
from .setting import Setting


@dataclass
class Stored:
    """What a stored file holds.

    Attributes:
        meta: Anything that JSON can hold.
        shared: Arrays that are the same on every rank.
        nodal: Arrays of shape (owned,) or (owned, k), with one row per owned dof.
    """

    meta: dict[str, Any] = field(default_factory=dict)
    shared: dict[str, NDArray] = field(default_factory=dict)
    nodal: dict[str, Array] = field(default_factory=dict)


class Guard(Protocol):
    """Judges steps that were taken with a sampled source."""

    def verify(self, last: bool) -> bool | None:
        """Whether the steps since the last verdict stand, or None if that is not yet known."""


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
        clock: The time spent on the run so far.
        guard: Where steps are provisional, what confirms them.
        indicator: The last stage's relative residual, if the space measures it.
        leftover: The fine residual that the last stage left, if the space forms it.
        iterates: The fine state at each level of the last stage, if the space keeps them.
    """

    comm: MPI.Comm
    dofs: int
    inhomogeneous: bool
    guard: Guard | None = None
    indicator: float | None = None
    leftover: Array | None = None
    iterates: Sequence[Array] = ()

    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem = setting, setting.problem
        self.clock = Stopwatch("setup", "stepping")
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

    @abstractmethod
    def solve(self, stage: Stage, past: Sequence[Array]) -> Array: ...

    def origin(self, like: Array, time: float) -> Array:
        """The state that holds the boundary data and nothing else."""
        return self.constrain(np.zeros_like(like), time)

    def system(self, stage: Stage) -> System:
        if stage.key not in self._systems:
            with self.clock("setup"):
                self._systems[stage.key] = self.make_system(stage)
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

    def restart(self) -> None:
        """Prepare for another run, in which the problem's Constants may differ."""
        self._steady_source, self.clock = None, Stopwatch("setup", "stepping")

    def state(self) -> Stored:
        """What a checkpoint needs besides the solution."""
        return Stored()

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:  # noqa: B027
        """Take up what `state` gave."""

    def diagnostics(self) -> dict[str, Any]:
        """What the space did in the run, as attributes of the `Solution`."""
        return {}
