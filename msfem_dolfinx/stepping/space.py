"""What the time loop and its observers need of a space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..linalg.ownership import release
from ..problem.closed import is_closed
from ..problem.schedule import Window
from ..support.parallel import Array, dominant_offset, norm, total
from ..support.stopwatch import Stopwatch
from .newton import Jacobian, Linear
from .schemes import Frozen, Stage
from .setting import Setting
from .stability import mean_drift

# Matrices whose factors are kept. Steps come back to the same few after each jump in the data.
KEPT_SYSTEMS = 6
# Fewer are kept where they would together have more unknowns than this, to bound the memory.
KEPT_UNKNOWNS = 1_500_000
# A mean that round-off moves by less than this share is not worth a further product in each step.
HARMLESS_DRIFT = 1e-8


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
    frozen: Frozen | None = None


class Flat(NamedTuple):
    """A state of unit length that is about constant, and its products with A and with M."""

    state: Array
    outflow: Array
    stored: Array | None  # a steady problem may never assemble M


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
        noise: The error, relative to u, that solving a stage may leave.
        nodal: Whether a state is the fine values themselves.
        closed: Whether the problem is steady, and fixes u only up to a constant.
        meters: Fine functions, as rows. An observer sets them, to read the flows.
        supplied: Their products with the source that was used last.
        stored: A state and its product with M, from a stepper that has that at no cost.
    """

    comm: MPI.Comm
    dofs: int
    inhomogeneous: bool
    guard: Guard | None = None
    indicator: float | None = None
    leftover: Array | None = None
    iterates: Sequence[Array] = ()
    noise: float = 0.0
    nodal: bool
    meters: sparse.csr_array | None = None
    supplied: Any = None
    stored: tuple[Array, Array] | None = None

    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem = setting, setting.problem
        self.closed = is_closed(self.problem, setting.duration)
        self.clock = Stopwatch("setup", "stepping")
        self._systems: dict[tuple[float, float, bool], System] = {}
        self._shapes: tuple[Array, Any] | None = None

    @abstractmethod
    def from_fine(self, values: Array, time: float) -> Array:
        """The state that stands for a fine function."""

    @abstractmethod
    def to_fine(self, u: Array) -> Array: ...

    @abstractmethod
    def restrict(self, vector: Array) -> Array:
        """A fine load vector, tested with the functions of the space."""

    @abstractmethod
    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        """What takes a state to the products of its fine values with these rows, on all ranks."""

    @abstractmethod
    def companion(self, setting: Setting, ratio: float) -> "Space":
        """The space for a run whose steps have `ratio` times the error, once ours has ended."""

    @abstractmethod
    def constrain(self, u: Array, time: float) -> Array:
        """A copy of `u` with the prescribed entries set."""

    @abstractmethod
    def mass(self, u: Array) -> Array: ...

    @abstractmethod
    def load(self, time: float, window: Window | None = None) -> Array:
        """The boundary fluxes and the wells' rates, as a vector."""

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

    def mended(self, u: Array, time: float, before: Array) -> Array:
        """`constrain` for a step's result, which may mix stages whose boundary values differ."""
        return self.constrain(u, time)

    def origin(self, like: Array, time: float) -> Array:
        """The state that holds the boundary data and nothing else."""
        return self.constrain(np.zeros_like(like), time)

    @cached_property
    def flat(self) -> Flat | None:
        """The part of a state that is kept out of the matrices, where their round-off would count.

        At a contrast of 10⁷ that is up to 10⁻⁵ of an offset, and more of a mean that nothing holds.
        """
        problem, setting = self.problem, self.setting
        level = dominant_offset(problem.comm, setting.start.values)
        if not level and mean_drift(problem, setting.duration) > HARMLESS_DRIFT:
            level = 1.0
        return self.flat_at(level) if level and not self.closed else None

    def flat_at(self, level: float) -> Flat:
        problem = self.problem
        state = self.from_fine(np.full(problem.owned, level), 0.0)
        state = state / norm(self.comm, state)
        outflow = self.restrict(problem.outflow(self.to_fine(state)))
        return Flat(state, outflow, self.mass(state) if self.setting.duration else None)

    def base(self, near: Array, time: float) -> Array:
        """The `origin`, at the level of a state. A linear stage solves for its distance from it."""
        if (flat := self.flat) is None:
            return self.origin(near, time)
        return self.constrain(self.comm.allreduce(flat.state @ near) * flat.state, time)

    def image(self, stage: Stage, u: Array) -> Array:
        """The stage's matrix times a state. A Jacobian acts on the distance from `stage.at`."""
        apply = self.system(stage).apply
        if (flat := self.flat) is None:
            return apply(u)
        near = stage.at if stage.frozen and stage.at is not None else u
        level, exact = self.comm.allreduce(flat.state @ near), stage.weight * flat.outflow
        if stage.start is not None:
            exact = exact + (self.mass(flat.state) if flat.stored is None else flat.stored)
        return apply(u - level * flat.state) + level * exact

    def system(self, stage: Stage) -> System:
        """The stage's matrix. Those that were used longest ago make room for it."""
        systems, key = self._systems, (*stage.key, bool(stage.frozen))
        if (system := systems.pop(key, None)) is None:
            room = min(max(KEPT_UNKNOWNS // self.dofs, 2), KEPT_SYSTEMS)
            for old in [k for k in systems if k[2]] + list(systems)[: 1 - room]:
                systems.pop(old, None)
            release(self.problem.comm)
            with self.clock("setup"):
                system = self.make_system(stage)
        systems[key] = system
        return system

    def is_implicit(self, stage: Stage) -> bool:
        return stage.at is None and self.problem.source.depends_on_u

    def needs_jacobian(self, stage: Stage) -> bool:
        """Whether the constant matrix is not worth factoring. Without mass it may be singular."""
        return bool(stage.frozen) or (stage.start is None and self.is_implicit(stage))

    def known(self, stage: Stage) -> Any:
        """The terms of the right-hand side other than the source."""
        known: Any = 0.0
        if (start := stage.start) is not None:
            known = self.stored[1] if self.stored and self.stored[0] is start else self.mass(start)
        return (
            known + stage.weight * self.load(stage.time, stage.window)
            if self.inhomogeneous
            else known
        )

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        """The source vector. Shapes that only scale with time are assembled once."""
        source = self.problem.source
        with source.averaged(window) if window else nullcontext():
            if not source.is_separable:
                return self.assemble(u, time)
            if self._shapes is None:
                self._shapes = self._assembled_shapes(u)
            amplitudes = source.amplitudes(time) if source.depends_on_time else np.ones(1)
        vectors, supplied = self._shapes
        self.supplied = None if supplied[0] is None else amplitudes @ supplied
        return amplitudes @ vectors

    def measure(self, source: Array) -> Array:
        """Note a fine source vector on its way."""
        if self.meters is not None:
            self.supplied = total(self.problem.comm, self.meters @ source)
        return source

    def restart(self) -> None:
        """Prepare for another run, in which the problem's Constants may differ."""
        self._shapes, self.clock = None, Stopwatch("setup", "stepping")
        vars(self).pop("flat", None)

    def state(self) -> Stored:
        """What a checkpoint needs besides the solution."""
        return Stored()

    def resume(self, meta: dict, shared: dict[str, Array], nodal: dict[str, Array]) -> None:  # noqa: B027
        """Take up what `state` gave."""

    def diagnostics(self) -> dict[str, Any]:
        """What the space did in the run, as attributes of the `Solution`."""
        return {}

    def _assembled_shapes(self, u: Array) -> tuple[Array, Any]:
        source, found = self.problem.source, []
        for k in range(len(source.forcing) if source.depends_on_time else 1):
            with source.alone(k):
                found.append((self.assemble(u, 0.0), self.supplied))
        vectors, supplied = zip(*found, strict=True)
        return np.array(vectors), np.array(supplied)
