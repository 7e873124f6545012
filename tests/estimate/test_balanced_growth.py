"""Growth that all but cancels diffusion, so that no error fades. The modes give the reference."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import medium, space
from scipy import linalg

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.distributed import fetch

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def balanced(V, seed, swings):
    """The problem, its end, and its exact state there. The growth rate may swing in time."""
    random = np.random.default_rng(seed)
    rate, swing, frequency = (fem.Constant(V.mesh, 0.0) for _ in range(3))
    centre, width = random.uniform(0.2, 0.8, (2, 1)), random.uniform(0.1, 1)
    problem = msfem.Problem(
        V,
        medium(V, msfem.generate_field("lognormal", [12, 12], 1e4, seed)),
        lambda t, u: (rate + swing * ufl.cos(frequency * t)) * u,
        lambda x: np.exp(-((x[:2] - centre) ** 2).sum(axis=0) / width**2),
        [msfem.Dirichlet()],
    )
    free = np.setdiff1d(np.arange(problem.dofs), problem.boundary.fixed)
    A, M = (fetch(matrix, free, free).toarray() for matrix in (problem.A, problem.M))
    decays, modes = linalg.eigh(A, M)
    end = random.uniform(20, 150) / decays[0]
    angle, folds = random.uniform(1, 8), swings * random.uniform(-4, 4)
    rate.value = decays[0] + random.uniform(-10, 10) / end
    frequency.value, swing.value = angle / end, folds * angle / end
    gains = np.exp((rate.value - decays) * end + folds * np.sin(angle))
    exact = np.zeros(problem.dofs)
    exact[free] = modes @ (gains * (modes.T @ M @ problem.initial_values()[free]))
    return problem, end, problem.function(exact)


@pytest.mark.slow
@pytest.mark.parametrize("swings", [False, True])
def test_the_estimate_sees_what_the_iteration_leaves(swings):
    V, ratios = space([12, 12]), {}
    for seed in range(40):
        problem, end, exact = balanced(V, seed, swings)
        solution = msfem.solve(problem, end=end, time_tolerance=3e-3)
        if (error := msfem.relative_errors(solution.u, exact, problem).l2) > 3e-3:
            ratios[seed] = solution.estimates.time.l2 / error
    assert len(ratios) >= 5
    assert {seed: ratio for seed, ratio in ratios.items() if not 0.5 < ratio < 2.5} == {}


@pytest.mark.slow
@pytest.mark.parametrize("swings", [False, True])
def test_the_error_of_a_basis_is_followed_where_steps_do_not_fit_the_windows(swings):
    V, ratios = space([12, 12]), {}
    for seed in range(12):
        problem, end, exact = balanced(V, seed, swings)
        basis = msfem.build_basis(problem, (3, 3), 2, snapshots="global", end=end)
        solution = msfem.solve(problem, basis, end=end, time_tolerance=3e-4)
        if 0.01 < (error := msfem.relative_errors(solution.u, exact, problem).l2) < 0.4:
            ratios[seed] = solution.estimates.space.l2 / error
    assert len(ratios) >= 5
    assert {seed: ratio for seed, ratio in ratios.items() if not 0.7 < ratio < 1.6} == {}
