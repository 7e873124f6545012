"""Whether a steady state is one that time would leave."""

import numpy as np

from ..linalg.distributed import Matrix
from ..problem.fine_solver import FineSolver
from ..stepping.fine_space import FineSpace
from ..stepping.schemes import Stage
from ..stepping.setting import Setting
from ..stepping.stability import fastest_rates
from ..support.parallel import Array, total

# Growth must outweigh diffusion and decay by this share. A free interface balances them exactly.
MARGIN = 1e-3
# The share of a disturbance that may be left unexamined, and the accuracy of each solve.
TOLERANCE, LOOSE, MAX_ITERATIONS = 1e-6, 1e-3, 300
UNSTABLE = (
    "this steady state is unstable: the source makes a small disturbance grow faster than "
    "diffusion damps it, so a run in time would leave it. For a stable one, give an initial state "
    "nearer to that, or reach it by time steps"
)


def instability_warning(setting: Setting, u: Array) -> str | None:
    """Say if the Jacobian at the fine steady state `u` is not positive definite.

    Conjugate gradients on such a matrix cannot converge without meeting a direction of negative
    energy. The same Jacobian without the source's growth is definite, and preconditions them.
    """
    problem, reaction = setting.problem, setting.reaction
    if not (problem.source.depends_on_u and (spread := fastest_rates(reaction, u, 0.0).spread)):
        return None
    fine, matrices = FineSpace(setting), []
    for reaction.steepest.value in (-MARGIN * spread, np.inf):
        matrices.append(fine.jacobian_matrix(Stage(1.0, 0.0, None), u))
    damped, growth = matrices
    growth.aypx(-1.0, damped)
    damping, growing = Matrix(damped.copy()), Matrix(growth)
    solver = FineSolver(problem, damped, 10, setting.options, setting.prefix)

    def dot(a: Array, b: Array) -> float:
        return float(total(problem.comm, np.array([a @ b]))[0])

    # The disturbance that grows fastest has one sign, so this load cannot miss it.
    residual = growing @ np.ones(problem.owned)
    direction, image, energy, first = 0 * residual, 0 * residual, 1.0, 0.0
    for _ in range(MAX_ITERATIONS):
        change = solver.solve(residual, LOOSE)
        first = first or dot(change, residual)
        if not dot(change, residual) > TOLERANCE**2 * first:
            break
        direction = change - dot(change, image) / energy * direction
        image = damping @ direction - (1 - MARGIN) * (growing @ direction)
        if (energy := dot(direction, image)) <= 0:
            return UNSTABLE
        residual = residual - dot(direction, residual) / energy * image
    return None
