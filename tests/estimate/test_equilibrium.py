"""The warning for an unstable steady state, against known thresholds and dense eigenvalues."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from problems import bump, facets, medium, space
from scipy.linalg import eigh

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.distributed import fetch

pytestmark = pytest.mark.filterwarnings("error")


def is_flagged(problem, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        solution = msfem.solve(problem, *arguments, **options)
    return any("steady state is unstable" in text for text in solution.warnings)


@pytest.mark.parametrize("cells", [[24, 24], [10, 10, 10]])
@pytest.mark.parametrize("share", [0.97, 1.03])
@pytest.mark.parametrize("unit", [1.0, 1e-15])
def test_an_empty_habitat_turns_unstable_at_the_lowest_eigenvalue(cells, share, unit):
    V = space(cells)
    rate = fem.Constant(V.mesh, share * unit * len(cells) * np.pi**2)
    problem = msfem.Problem(
        V, unit, lambda u: rate * u * (1 - u), 0.0, [msfem.Dirichlet(facets(V))]
    )
    assert is_flagged(problem) == (share > 1)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize(("guess", "unstable"), [(299.1, False), (300.1, True), (300.9, False)])
def test_the_three_states_of_a_closed_alloy(coarse, guess, unstable):
    V = space([16, 16])
    problem = msfem.Problem(V, medium(V), lambda u: (u - 300) - (u - 300) ** 3, guess)
    basis = msfem.build_basis(problem, (4, 4), 3) if coarse else None
    assert is_flagged(problem, basis) == unstable


@pytest.mark.parametrize(("guess", "unstable"), [(0.0, False), (2.8, True)])
def test_the_branches_of_bratus_problem(guess, unstable):
    V = space([32, 32])
    bcs = [msfem.Dirichlet(facets(V))]
    problem = msfem.Problem(V, 1.0, lambda u: 5 * ufl.exp(u), lambda x: guess * bump(x), bcs)
    assert is_flagged(problem) == unstable


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("options", [None, {"pc_type": "jacobi"}])
def test_growth_in_a_few_cells_against_a_dense_eigenvalue(seed, options):
    V, random = space([12, 12]), np.random.default_rng(seed)
    table = np.where(random.random((12, 12)) < 0.05, 5.0, -random.random((12, 12)))
    rate, scale = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), fem.Constant(V.mesh, 1.0)
    rate.interpolate(lambda x: table[tuple((12 * x[:2]).astype(int))])
    kappa, bcs = medium(V, contrast=100), [msfem.Dirichlet(facets(V))]
    problem = msfem.Problem(V, kappa, lambda u: scale * rate * u, bcs=bcs)

    growth = assemble_matrix(fem.form(rate * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx))
    growth.assemble()
    inner = np.full(problem.owned, True)
    inner[problem.boundary.fixed] = False
    free = np.concatenate(V.mesh.comm.allgather(inner))
    pencil = (fetch(mat, None, None).toarray()[np.ix_(free, free)] for mat in (growth, problem.A))
    threshold = 1 / eigh(*pencil, eigvals_only=True)[-1]
    assert threshold > 0
    for share in (0.98, 1.02):
        scale.value = share * threshold
        assert is_flagged(problem, petsc_options=options) == (share > 1)


def test_a_cheap_estimate_in_a_basis_says_that_it_did_not_look():
    V = space([16, 16])
    problem = msfem.Problem(V, 1.0, lambda u: u * (1 - u))
    solution = msfem.solve(problem, msfem.build_basis(problem, (4, 4), 2), estimate="residual")
    assert "whether the steady state is stable" in solution.unchecked
    assert is_flagged(problem, estimate="residual")


@pytest.mark.slow
def test_a_reduced_model_names_the_value_that_is_unstable():
    V = space([12, 12])
    rate, bcs = fem.Constant(V.mesh, 1.0), [msfem.Dirichlet(facets(V))]
    problem = msfem.Problem(V, 1.0, lambda u: 1 + rate * u, 0.0, bcs)
    assert not msfem.reduce(problem, {rate: (1.0, 15.0)}).warnings
    with pytest.warns(msfem.AccuracyWarning, match="at rate = 35, this steady state is unstable"):
        msfem.reduce(problem, {rate: (30.0, 40.0)}, names=["rate"])
