"""Newton's method with Anderson's acceleration, for a Jacobian that is old or only approximate.

On linear equations it is GMRES. So one factorization or one multigrid hierarchy serves for as long
as it preconditions well, and no matrix is assembled in between.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..linalg.solver import Linear
from ..support.errors import SolverError
from ..support.parallel import Array, largest, norm, total

# Those that a solve may take, where no shorter step could be tried.
JACOBIANS = 60
# The earlier iterates that are mixed.
DEPTH = 8
# The corrections must halve within so many iterations: with an old Jacobian, and with a new one.
OLD, NEW = 4, 12
# A step is damped no further than this. Without an energy it is then taken, as it may leave a kink.
LEAST_DAMPING = 2.0**-10
# A Jacobian is renewed once it has cost so many iterations more than it did when it was new.
# A count, not a clock, keeps runs repeatable.
FACTORIZATION_COST = 30
# A contraction that is not measured is taken to worsen by this each time, so that it is measured.
AGEING = 1.1
# Corrections under this share of u that no longer shrink are round-off.
STALLED = 1e-8
# A residual that grows by this factor is on its way downhill to infinity.
RUNAWAY = 1e20
# A step that makes things worse by the first factor, or outgrows its correction by the second,
# comes from a Jacobian that says nothing of the state.
WILD, DWARFED = 10.0, 1e5


class StepFailure(SolverError):
    """A step could not be taken."""


class NewtonFailure(StepFailure):
    """Newton's method did not converge."""

    def __init__(self, cause: str = "Newton's method did not converge") -> None:
        super().__init__(cause)


class Equations(NamedTuple):
    """residual(u) = 0.

    Attributes:
        linearize: Gives what solves with the derivative of minus the residual at a state.
        units: From a state and its correction, the scale of each unknown, if they have several.
        limited: From a state and the step that a new Jacobian asks for, one that may be shorter.
        has_energy: Whether the residual is minus the gradient of one, which a step may then lower.
    """

    residual: Linear
    linearize: Callable[[Array], Linear]
    units: Callable[[Array, Array], Array | float] | None = None
    limited: Callable[[Array, Array], Array] | None = None
    has_energy: bool = False


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        is_met: Judges a new iterate, its correction in the equations' units, and the contraction.
        jacobians: How many may be factored before giving up.
        floor: The best contraction that is expected of a Jacobian from an earlier stage.
    """

    is_met: Callable[[Array, Array, float], bool]
    jacobians: int = JACOBIANS
    floor: float = 0.005


def relative_goal(comm: MPI.Comm, tolerance: float) -> Goal:
    return Goal(lambda u, change, _: largest(comm, change) <= tolerance * largest(comm, u) + 1e-300)


def unit_goal(comm: MPI.Comm, jacobians: int) -> Goal:
    return Goal(lambda u, change, _: largest(comm, change) <= 1, jacobians)


@dataclass
class Jacobian:
    """The last one that was factored, and how well it has done since.

    Attributes:
        shift: That of its stage.
        about: The state and the time at which it was taken. None if it leaves the source out.
        best: Its iterations when it was new. `surplus` sums those that it has needed beyond them.
    """

    solve: Linear | None = None
    shift: float | None = None
    about: tuple[Array, float] | None = None
    contraction: float = 1.0
    best: int = OLD
    surplus: int = 0

    def keep_within(self, shift: float, factor: float) -> None:
        """Have it renewed, unless its own shift is within this factor of that one."""
        if self.shift is None or not self.shift / factor <= shift <= self.shift * factor:
            self.solve = None


def newton(comm: MPI.Comm, u: Array, equations: Equations, jacobian: Jacobian, goal: Goal) -> Array:
    """Find a root from the guess u. The residual is last formed at the iterate before it.

    All tests compare corrections with each other or with u, so the scale of u does not matter.
    """
    jacobian.contraction = min(max(AGEING * jacobian.contraction, goal.floor), 1.0)
    if jacobian.surplus > FACTORIZATION_COST:
        jacobian.solve = None
    most, first = np.inf, None
    for _ in range(goal.jacobians + bool(jacobian.solve)):
        if not (size := largest(comm, left := equations.residual(u))) < most:
            break
        most = min(most, RUNAWAY * size + 1e-300) if equations.has_energy else most
        first = size if first is None else first
        if fresh := jacobian.solve is None:
            jacobian.contraction, jacobian.surplus = 1.0, 0
            jacobian.solve = equations.linearize(u)
        u, count = _iterate(comm, u, left, equations, jacobian, goal, fresh, first)
        if count is not None:
            jacobian.best = max(count, OLD) if fresh else jacobian.best
            jacobian.surplus += max(count - jacobian.best, 0)
            return u
        jacobian.solve = None
    jacobian.solve = None
    raise NewtonFailure


def _iterate(
    comm: MPI.Comm,
    u: Array,
    left: Array,
    equations: Equations,
    jacobian: Jacobian,
    goal: Goal,
    fresh: bool,
    first: float,
) -> tuple[Array, int | None]:
    """With one Jacobian: the root and its iterations, or the best iterate and None.

    The Jacobian of a wild state makes small corrections anywhere. So no iterate is a root whose
    residual is far over the `first` of the solve, or where the acceleration dwarfs the correction.
    """
    assert jacobian.solve
    change, damping, patience = jacobian.solve(left), 1.0, NEW if fresh else OLD
    steps, gains, sizes = list[Array](), list[Array](), list[float]()
    while largest(comm, change) < np.inf:
        weights = 1 / equations.units(u, change) if equations.units else 1.0
        if goal.is_met(u + change, scaled := change * weights, jacobian.contraction):
            if steps and largest(comm, left) > WILD * first:
                break
            return u + change, len(steps)
        sizes.append(size := norm(comm, scaled))
        if len(steps) > patience and size > sizes[-1 - patience] / 2:
            break
        step = damping * change
        if steps:
            rows = np.array(gains[-DEPTH:]) * (weights / size)
            step = change - _mixture(comm, rows, scaled / size) @ steps[-DEPTH:]
            if norm(comm, step * weights) > DWARFED * size:
                break
        elif fresh and equations.limited:
            whole, step = step, equations.limited(u, step)
            if largest(comm, whole - step):
                return u + step, None
        following = jacobian.solve(trial := equations.residual(u + step))
        ratio = norm(comm, following * weights) / size
        if fresh and not steps and not ratio < 1:
            if equations.has_energy and largest(comm, following) <= STALLED * largest(comm, u):
                return u, 1
            if equations.has_energy and _downhill(comm, change / size, left, trial):
                return u + step, None
            if damping > LEAST_DAMPING or equations.has_energy or not ratio < WILD:
                if (damping := damping / 2) < LEAST_DAMPING ** (1 if equations.has_energy else 2):
                    jacobian.solve = None
                    raise NewtonFailure
                continue
        elif not ratio < 2:
            break
        if damping < 1:
            return u + step, None
        jacobian.contraction = min(max(ratio, jacobian.contraction if steps else 0.0), 1.0)
        steps.append(step + following - change)
        gains.append(following - change)
        u, change, left = u + step, following, trial
    return u, None


def _mixture(comm: MPI.Comm, rows: Array, vector: Array) -> Array:
    """The combination of the rows that is nearest to the vector."""
    sums = total(comm, rows @ np.vstack([rows, vector]).T)
    lengths = np.sqrt(sums.diagonal()) + 1e-150
    gram = sums[:, :-1] / np.outer(lengths, lengths) + 1e-12 * np.eye(len(rows))
    return np.linalg.solve(gram, sums[:, -1] / lengths) / lengths


def _downhill(comm: MPI.Comm, direction: Array, before: Array, after: Array) -> bool:
    """Whether the energy falls at both ends of the step."""
    slopes = total(comm, np.array([direction @ before, direction @ after]))
    return bool(np.isfinite(slopes).all() and (slopes > 0).all())
