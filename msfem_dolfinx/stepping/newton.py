"""Newton's method, with a Jacobian that is kept for as long as it serves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..linalg.solver import Linear
from ..support.errors import SolverError
from ..support.parallel import Array, largest, total

MAX_ITERATIONS = 80
# A Jacobian is renewed once it contracts by less than this, or has cost so many iterations more
# than a fresh one would. A count, not a clock, keeps runs repeatable.
SLOW, FACTORIZATION_COST = 0.3, 100
# A contraction that is not measured is taken to worsen by this each time, so that it is measured.
AGEING = 1.1
# Corrections under this share of u that no longer shrink are round-off.
STALLED = 1e-8


class StepFailure(SolverError):
    """A step could not be taken."""


class NewtonFailure(StepFailure):
    """Newton's method did not converge."""


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        is_met: Judges a new iterate, the correction that led to it, and the contraction.
        jacobians: How many may be factored before giving up.
    """

    is_met: Callable[[Array, Array, float], bool]
    jacobians: float = math.inf


def relative_goal(comm: MPI.Comm, tolerance: float) -> Goal:
    return Goal(lambda u, change, _: largest(comm, change) <= tolerance * largest(comm, u) + 1e-300)


@dataclass
class Jacobian:
    """The last one that was factored, and how well it has done since.

    Attributes:
        shift: That of its stage.
        about: The state and the time at which it was taken. None if it leaves the source out.
    """

    solve: Linear | None = None
    shift: float | None = None
    about: tuple[Array, float] | None = None
    contraction: float = 1.0
    surplus: int = 0


def newton(
    comm: MPI.Comm,
    u: Array,
    linear: Array,
    apply: Linear,
    source: Linear,
    linearize: Callable[[Array], Linear],
    jacobian: Jacobian,
    goal: Goal,
) -> Array:
    """Solve apply(u) = known + source(u), from the guess u, at which known - apply(u) is `linear`.

    All tests compare corrections with each other or with u, so the scale of u does not matter.
    """
    factored = 0

    def renew() -> Linear:
        nonlocal factored
        if (factored := factored + 1) > goal.jacobians:
            raise NewtonFailure("Newton's method did not converge")
        jacobian.solve, jacobian.contraction, jacobian.surplus = None, 1.0, 0
        jacobian.solve = linearize(u)
        return jacobian.solve

    jacobian.contraction = min(max(AGEING * jacobian.contraction, 0.005), 1.0)
    solve = jacobian.solve if jacobian.surplus <= FACTORIZATION_COST else None
    solve, fresh = solve or renew(), solve is None
    residual = linear + source(u)
    change, damping = solve(residual), 1.0
    first = largest(comm, change) + largest(comm, u)
    for iteration in range(MAX_ITERATIONS):
        if not (size := largest(comm, change)) < 1e12 * first + 1e-300:
            break
        if goal.is_met(result := u + change, change, jacobian.contraction):
            jacobian.surplus += max(iteration - 4, 0)
            return result
        # Recomputing the linear part would add round-off in proportion to the contrast.
        trial, trial_linear = u + damping * change, linear - damping * apply(change)
        trial_residual = trial_linear + source(trial)
        following = solve(trial_residual)
        contraction = largest(comm, following) / size
        if fresh and contraction >= 1 and contraction * size <= STALLED * largest(comm, u):
            return u
        if contraction < 1 - damping / 4 or (
            fresh and _downhill(comm, change / size, residual, trial_residual)
        ):
            u, linear, residual, change = trial, trial_linear, trial_residual, following
            fresh, damping, jacobian.contraction = False, min(2 * damping, 1.0), contraction
            if contraction < SLOW:
                continue
        elif fresh:
            damping /= 2
            if damping < 1e-4:
                break
            continue
        else:
            residual = linear + source(u)  # the caller may note the source that was used last
        del solve
        solve, fresh = renew(), True
        change = solve(residual)
    raise NewtonFailure("Newton's method did not converge")


def _downhill(comm: MPI.Comm, direction: Array, before: Array, after: Array) -> bool:
    """Whether the energy, whose gradient the residual is, falls at both ends of the step."""
    slopes = total(comm, np.array([direction @ before, direction @ after]))
    return bool(np.isfinite(slopes).all() and (slopes > 0).all())
