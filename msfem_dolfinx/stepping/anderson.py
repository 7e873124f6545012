"""Newton's method with Anderson's acceleration, for a Jacobian that is old or only approximate.

On linear equations it is GMRES. So one factorization or one multigrid hierarchy serves for as long
as it preconditions well, and no matrix is assembled in between.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..linalg.solver import Linear
from ..support.parallel import Array, largest, norm, total
from .newton import NewtonFailure

# The earlier iterates that are mixed.
DEPTH = 8
# The corrections must halve within so many iterations: with an old Jacobian, and with a new one.
OLD, NEW = 4, 12
# A step is damped no further than this. It is then taken, as it may lead out of a kink.
LEAST_DAMPING = 2.0**-10
# A Jacobian is renewed once it has cost so many iterations more than it did when it was new.
FACTORIZATION_COST = 30


@dataclass
class Kept:
    """What solves with the last Jacobian, its iterations when new, and its surplus since."""

    solve: Linear | None = None
    shift: float = 0.0
    best: int = 0
    surplus: int = 0


def accelerated(
    comm: MPI.Comm,
    u: Array,
    residual: Linear,
    linearize: Callable[[Array], Linear],
    kept: Kept,
    units: Callable[[Array, Array], Array | float],
    jacobians: int,
    limited: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Find a root of `residual` from the guess u, with at most so many new `jacobians`.

    It ends once a correction is under `units(u, correction)`. `limited(u, step)` may shorten the
    entries of a step that a new Jacobian asks for.
    """
    left, count = residual(u), 0
    if kept.surplus > FACTORIZATION_COST:
        kept.solve = None
    for _ in range(jacobians + bool(kept.solve)):
        if not largest(comm, left) < np.inf:
            break
        if fresh := kept.solve is None:
            kept.solve, kept.surplus, kept.best, count = linearize(u), 0, 0, 0
        solve: Any = kept.solve
        change, damping, steps, gains, sizes = solve(left), 1.0, list[Any](), list[Array](), []
        while largest(comm, change) < np.inf:
            weights = 1 / units(u, change)
            if largest(comm, scaled := change * weights) <= 1:
                kept.best = kept.best or max(count, 4)
                kept.surplus += max(count - kept.best, 0)
                return u + change
            sizes.append(size := norm(comm, scaled))
            patience = NEW if fresh else OLD
            if len(steps) > patience and size > sizes[-1 - patience] / 2:
                break
            step, cut = damping * change, damping < 1
            if steps:
                rows = np.array(gains[-DEPTH:]) * weights
                sums = total(comm, rows @ np.vstack([rows, scaled]).T)
                lengths = np.sqrt(sums.diagonal()) + 1e-300
                gram = sums[:, :-1] / np.outer(lengths, lengths) + 1e-12 * np.eye(len(rows))
                step = (
                    change - np.linalg.solve(gram, sums[:, -1] / lengths) / lengths @ steps[-DEPTH:]
                )
            elif fresh and limited:
                whole, step = step, limited(u, step)
                if largest(comm, whole - step):
                    u, left = u + step, residual(u + step)
                    break
            following = solve(trial := residual(u + step))
            ratio, count = norm(comm, following * weights) / size, count + 1
            if (
                fresh
                and not steps
                and not ratio < 1
                and (damping > LEAST_DAMPING or not ratio < np.inf)
            ):
                damping /= 2
                if damping < LEAST_DAMPING**2:
                    raise NewtonFailure("Newton's method did not converge")
                continue
            if not ratio < 2 and (steps or not fresh):
                break
            steps.append(step + following - change)
            gains.append(following - change)
            u, left, change = u + step, trial, following
            if cut:
                break
        kept.solve = None
    kept.solve = None
    raise NewtonFailure("Newton's method did not converge")
