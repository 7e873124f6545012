"""Steady problems with a source in u, from poor first guesses."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from problems import allen_cahn, bump, distance, facets, medium, space

import msfem_dolfinx as msfem
from msfem_dolfinx.stepping.newton import Equations, Jacobian, NewtonFailure, newton, relative_goal

pytestmark = pytest.mark.filterwarnings("error")
ROUTES = ["fine", "coarse", "correct", "accumulate"]


def solved(problem, route):
    basis = None if route == "fine" else msfem.build_basis(problem, (4, 4), 4)
    online = msfem.Online(route) if route in ("correct", "accumulate") else None
    return msfem.solve(problem, basis, online=online)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("closed", [False, True])
def test_a_population_that_dies_out(route, closed):
    V = space([16, 16])
    rate = -1.0 if closed else 15.0  # the square's lowest eigenvalue is over 2π²
    bcs = [] if closed else [msfem.Dirichlet(facets(V))]
    problem = msfem.Problem(V, medium(V), lambda u: rate * u - u**3, bump, bcs)
    solution = solved(problem, route)
    assert not solution.values.any()
    assert solution.estimates.total == (0, 0)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("root", [1e-6, 1e-14, 1e-25])
def test_a_root_far_under_its_guess(route, root):
    V = space([16, 16])
    problem = msfem.Problem(V, medium(V, contrast=10), lambda u: root - u, 1.0)
    assert solved(problem, route).values / root == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_guess_with_a_singular_jacobian(route):
    problem = msfem.Problem(space([16, 16]), 1.0, lambda u: 8 - u**3)
    assert solved(problem, route).values == pytest.approx(2.0)


@pytest.mark.parametrize("route", ["fine", "correct", "accumulate"])
def test_a_guess_that_defeats_newton_ends_where_time_takes_it(route):
    problem = allen_cahn(space([24, 24]), eps=0.05, initial=lambda x: 0.6 * bump(x), contrast=100)
    settled = msfem.solve(problem, step=1e-3, end=0.3, estimate="residual")
    assert settled.values.max() > 0.99
    assert max(distance(problem, solved(problem, route), settled)) < 1e-3


def test_the_warning_where_the_fine_grid_finds_another_state():
    problem = allen_cahn(space([24, 24]), eps=0.1, initial=lambda x: 1e-3 * bump(x), contrast=1)
    with pytest.warns(msfem.AccuracyWarning, match="unstable"):  # so enrichment cannot stay there
        assert not np.any(solved(problem, "fine").values)
    with pytest.warns(msfem.AccuracyWarning, match="several steady states"):
        assert solved(problem, "accumulate").values.max() > 0.5


@pytest.mark.slow
def test_a_reduced_model_across_the_threshold_of_extinction():
    V = space([16, 16])
    rate, bcs = fem.Constant(V.mesh, 1.0), [msfem.Dirichlet(facets(V))]
    problem = msfem.Problem(V, 1.0, lambda u: rate * u * (1 - u), 1.0, bcs)
    answer = msfem.reduce(problem, {rate: (10.0, 60.0)}).query([[15.0], [40.0]])
    assert not answer.u(0).x.array.any()
    assert answer.u(1).x.array.max() > 0.5 and answer.check(1).energy < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("cells", [6, 8, 9])
def test_a_reduced_model_that_cannot_see_its_source_is_right_or_warns(cells):
    """Its quadrature is fitted to round-off, so which of the two varies with the processor."""
    V = space([cells, cells])
    supply = fem.Constant(V.mesh, 1.0)
    problem = msfem.Problem(V, 1.0, lambda u: supply * (1 - u), 1.0)  # it is zero in every state
    with warnings.catch_warnings(action="ignore"):
        model = msfem.reduce(problem, {supply: (1.0, 2.0)})
    if not any("did not reach" in text for text in model.warnings):
        assert model.query([[1.3]]).u(0).x.array == pytest.approx(1.0, abs=1e-8)


@pytest.mark.parametrize("noise", [1e-10, 1e-6])
def test_newton_accepts_round_off_but_no_more(noise):
    random = np.random.default_rng(0)

    def residual(u):
        return 10 - u - u**3 + noise * random.standard_normal(len(u))

    guess, slope = np.full(500, 1.0), lambda u: lambda right: right / (1 + 3 * u**2)
    goal = relative_goal(MPI.COMM_SELF, 1e-13)
    arguments = MPI.COMM_SELF, guess, Equations(residual, slope, has_energy=True), Jacobian(), goal
    if noise < 1e-8:
        assert newton(*arguments) == pytest.approx(2.0, abs=noise)  # u = 10 - u³
    else:
        with pytest.raises(NewtonFailure):
            newton(*arguments)
