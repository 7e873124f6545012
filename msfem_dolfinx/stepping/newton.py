"""Newton's method, with a Jacobian that is kept for as long as it serves."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..support.errors import SolverError
from ..support.parallel import Array, largest, total

Linear = Callable[[Array], Array]

MAX_ITERATIONS = 80
# Iterations that one factorization is worth. A count, not a clock, keeps runs repeatable.
FACTORIZATION_COST = 100
# Corrections under this share of u that no longer shrink are round-off. That of nearly dependent
# basis functions may exceed the tolerance.
STALLED = 1e-8


class StepFailure(SolverError):
    """A step could not be taken. The time loop adds the likely cause."""


class NewtonFailure(StepFailure):
    """Newton's method did not converge."""


@dataclass
class Jacobian:
    """The solver for the last Jacobian that was factored, and how well it has done since."""

    solve: Linear | None = None
    surplus: int = 0


def newton(
    comm: MPI.Comm,
    u: Array,
    linear: Array,
    apply: Linear,
    source: Linear,
    linearize: Callable[[Array], Linear],
    jacobian: Jacobian,
    tolerance: float,
) -> Array:
    """Solve apply(u) = known + source(u), from the guess u, at which known - apply(u) is `linear`.

    All tests compare corrections with each other or with u, so the scale of u does not matter.
    """
    fresh = jacobian.solve is None or jacobian.surplus > FACTORIZATION_COST
    if fresh or jacobian.solve is None:
        jacobian.solve, jacobian.surplus = linearize(u), 0
    residual = linear + source(u)
    change, damping = jacobian.solve(residual), 1.0
    first = largest(comm, change) + largest(comm, u)
    for iteration in range(MAX_ITERATIONS):
        size = largest(comm, change)
        if size > 1e12 * first or size == np.inf:
            break
        if size <= tolerance * largest(comm, u) + 1e-300:
            jacobian.surplus += max(iteration - 4, 0)
            return u + change
        # Recomputing the linear part would add round-off in proportion to the contrast.
        trial, trial_linear = u + damping * change, linear - damping * apply(change)
        trial_residual = trial_linear + source(trial)
        following = jacobian.solve(trial_residual)
        contraction = largest(comm, following) / size
        if fresh and contraction >= 1 and contraction * size <= STALLED * largest(comm, u):
            return u
        if contraction < 1 - damping / 4 or (
            fresh and _downhill(comm, change / size, residual, trial_residual)
        ):
            u, linear, residual, change = trial, trial_linear, trial_residual, following
            fresh, damping = False, min(2 * damping, 1.0)
            if contraction < 0.3:
                continue
        elif fresh:
            damping /= 2
            if damping < 1e-4:
                break
            continue
        jacobian.solve, jacobian.surplus, fresh = linearize(u), 0, True
        change = jacobian.solve(residual)
    raise NewtonFailure("Newton's method did not converge")


def _downhill(comm: MPI.Comm, direction: Array, before: Array, after: Array) -> bool:
    """Whether the energy, whose gradient the residual is, falls at both ends of the step."""
    slopes = total(comm, np.array([direction[: len(r)] @ r for r in (before, after)]))
    return bool(np.isfinite(slopes).all() and (slopes > 0).all())
