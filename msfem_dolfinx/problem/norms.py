"""Norms and errors that do not depend on the scale of the solution."""

import math
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..linalg.distributed import Matrix, Multiple
from ..support.errors import InputError
from ..support.parallel import Array, largest, norm
from .offset import offset_of, variation
from .problem import Problem

# A solution is taken to vary by at least this share from node to node. Against a constant, the
# round-off of a gradient would otherwise read as an error of 100 %.
CONSTANT = 1e-12


class Errors(NamedTuple):
    """Relative errors, as fractions: in (∫ ∇u·κ∇u)^½, in (∫ |∇u|²)^½ and in L²."""

    energy: float
    h1: float
    l2: float


def relative_errors(u: fem.Function, reference: fem.Function, kappa: Any) -> Errors:
    """Measure `u` against `reference`, which lies in the same space.

    `kappa` is what `Problem` takes, or a `Problem`, whose matrices then need no new assembly.
    """
    if not (isinstance(u, fem.Function) and isinstance(reference, fem.Function)):
        raise InputError("relative_errors takes two Functions, such as `solution.u`, then kappa")
    problem = kappa.current() if isinstance(kappa, Problem) else Problem(u.function_space, kappa)
    if not all(function.function_space == problem.V for function in (u, reference)):
        raise InputError("errors are measured between functions in the problem's space V")
    return errors_between(problem, u.x.array[: problem.owned], reference.x.array[: problem.owned])


def errors_between(problem: Problem, u: Array, reference: Array) -> Errors:
    error, level = u - reference, offset_of(problem.comm, reference)

    def in_gradient(matrix: Matrix) -> float:
        trace = problem.comm.allreduce(matrix.diagonal().sum()) if level else 0.0
        part, whole = (seminorm(problem, matrix, values) for values in (error, reference))
        return ratio(part, max(whole, _least_seminorm(level, trace)))

    l2 = ratio(*(matrix_norm(problem, problem.l2_mass, values) for values in (error, reference)))
    return Errors(in_gradient(problem.diffusion), in_gradient(problem.laplacian), l2)


def seminorm(problem: Problem, matrix: Matrix, u: Array) -> float:
    """`matrix_norm` where constants have none. At high contrast, their round-off has much."""
    return matrix_norm(problem, matrix, variation(problem.comm, u))


def step_norm(problem: Problem, u: Array, shift: float) -> float:
    """About that which A + shift M gives the variation of u."""
    rest = variation(problem.comm, u)
    stored = norm(problem.comm, np.sqrt(shift * problem.lumped_mass) * rest) if shift else 0.0
    return math.hypot(matrix_norm(problem, problem.stiffness, rest), stored)


def _least_seminorm(level: float, trace: float) -> float:
    """What a constant is taken to have, for a matrix with this trace."""
    return CONSTANT * abs(level) * math.sqrt(trace)


def matrix_norm(problem: Problem, matrix: Matrix | Multiple, u: Array) -> float:
    """(uᵀ K u)^½, also where the squares of u underflow."""
    scale = largest(problem.comm, u)
    if scale in (0.0, np.inf):
        return scale
    unit = u / scale
    return scale * float(np.sqrt(abs(problem.comm.allreduce(unit @ (matrix @ unit)))))


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else (np.inf if part else 0.0)
