"""The closed steady problem: nothing can leave, so its supply must sum to zero.

It then fixes u only up to a constant, and the solution of zero mean is chosen.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.errors import InputError
from ..support.parallel import Array, total
from .problem import Problem

# Quadrature upsets the balance of a source or a flux by up to about the first share of its size,
# on a grid that resolves it. Under the second an imbalance is not worth a word.
QUADRATURE_IMBALANCE, NO_IMBALANCE = 1e-3, 1e-9


def is_closed(problem: Problem, duration: float) -> bool:
    held = problem.boundary.anchored or problem.source.depends_on_u or problem.laws
    return not (duration or held)


def require_balance(problem: Problem, source: Array) -> list[str]:
    """Refuse an assembled source that the loads do not balance. Returns any doubt."""
    parts = [("source", source), *((term.kind, term(0.0)) for term in problem.boundary.loading)]
    sums = [
        [part.sum(), abs(part).sum(), abs(part).sum() * (kind != "rate")] for kind, part in parts
    ]
    net, size, integrated = total(problem.comm, np.sum(sums, axis=0))
    text = f"{net:.6g}, which is {100 * abs(net) / (size or 1):.3g} % of all that enters and leaves"
    if abs(net) > QUADRATURE_IMBALANCE * integrated + NO_IMBALANCE * size:
        raise InputError(
            "a steady problem with no Dirichlet side or Robin side has a solution only if its "
            f"source, fluxes and wells balance, but they add up to {text}. Balance them, give one "
            "side a value, or take time steps"
        )
    if abs(net) > QUADRATURE_IMBALANCE**2 * size:
        return [f"the source, fluxes and wells add up to {text}; that was taken off the source"]
    return []


def balanced(problem: Problem, source: Array) -> Array:
    """The source, less an even share of what quadrature has left of the balance."""
    require_balance(problem, source)
    net = problem.comm.allreduce(source.sum() + problem.boundary.load(0.0).sum())
    return source - net * mean_weights(problem)


def mean_weights(problem: Problem) -> Array:
    """The functional u ↦ ∫ u / ∫ 1."""
    volumes = problem.volumes
    return volumes / problem.comm.allreduce(volumes.sum())


def centred(problem: Problem, u: Array) -> Array:
    return u - problem.comm.allreduce(mean_weights(problem) @ u)


def ground(problem: Problem, mat: PETSc.Mat) -> None:
    """Tie the stiffest node to zero by a spring. Under a balanced load it carries nothing."""
    diagonal = mat.getDiagonal()
    values, comm = diagonal.array, problem.comm
    if comm.allreduce((values.max(initial=0.0), comm.rank), op=MPI.MAXLOC)[1] == comm.rank:
        values[values.argmax()] *= 2
    mat.setDiagonal(diagonal)
    diagonal.destroy()
