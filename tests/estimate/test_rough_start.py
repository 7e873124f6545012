"""A rough state that fades at once, and leaves a seed for growth. SciPy gives the reference."""

from functools import cache

import numpy as np
import pytest
import ufl
from problems import side, space
from scipy import integrate, sparse

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
RATE, END = 50.0, 0.08


@cache
def stripes(kappa, mean):
    """The cubic term takes more from the high stripes than it gives to the low ones."""
    problem = msfem.Problem(
        space([48, 2]),
        kappa,
        lambda u: RATE * (u - u**3),
        lambda x: mean + np.where(np.rint(48 * x[0]) % 6 == 3, 1.0, -0.2),
        mass="lumped",
    )
    spread = sparse.csr_array(problem.A.getValuesCSR()[::-1]).toarray()
    spread /= problem.lumped_mass[:, None]
    reference = integrate.solve_ivp(
        lambda t, u: RATE * (u - u**3) - spread @ u,
        (0, END),
        problem.initial_values(),
        "Radau",
        jac=lambda t, u: np.diag(RATE * (1 - 3 * u**2)) - spread,
        rtol=1e-8,
        atol=1e-11,
    )
    return problem, reference.y[:, -1]


def run(kappa, mean, **options):
    """The estimated and the true error."""
    problem, exact = stripes(kappa, mean)
    solution = msfem.solve(problem, end=END, **options)
    error = np.linalg.norm(solution.values - exact) / np.linalg.norm(exact)
    return solution.estimates.time.l2, error


@pytest.mark.parametrize(("kappa", "mean"), [(10.0, 0.003), (10.0, 0.0), (3.0, 0.001)])
def test_the_accuracy_is_met(kappa, mean):
    assert run(kappa, mean, accuracy=0.01)[1] < 0.015


@pytest.mark.parametrize(
    ("scheme", "kappa", "mean"),
    [("sbdf2", 1.0, 0.0), ("sbdf2", 10.0, 0.0), ("implicit-euler", 10.0, 0.001)],
)
def test_many_equal_steps_own_up_to_their_first_ones(scheme, kappa, mean):
    estimate, error = run(kappa, mean, step=END / 1600, scheme=scheme)
    assert error > 0.02
    assert error / 3 < estimate < 5 * error


@pytest.mark.parametrize("tolerance", [1e-4, 5e-5, 1e-5])
def test_a_decay_is_followed_where_a_reaction_will_revive_it(tolerance):
    """The lowest mode of a rod fades to 1e-8, and then grows back."""
    cells, on, rate = 16, 0.5, 72.0
    problem = msfem.Problem(
        V := space([cells, 1]),
        3.7,
        lambda t, u: ufl.conditional(t > on, rate, 0) * u,
        lambda x: np.sin(np.pi * x[0]),
        [msfem.Dirichlet(side(V, 0, 0.0)), msfem.Dirichlet(side(V, 0, 1.0))],
        mass="lumped",
    )
    decay = 3.7 * (2 * cells * np.sin(np.pi / 2 / cells)) ** 2
    exact = problem.initial_values() * np.exp(rate * (1 - on) - decay)
    solution = msfem.solve(problem, end=1.0, time_tolerance=tolerance, estimate="residual")
    assert solution.values == pytest.approx(exact, rel=300 * tolerance, abs=1e-12)


@pytest.mark.parametrize("within", [0.1, 0.5, 0.9])
def test_a_value_that_jumps_between_the_stages_of_a_step(within):
    """SBDF2 starts again with two stages. A lifting must not make up for their mean by itself."""
    V, step = space([24, 24]), 0.01
    value = msfem.Schedule([0, (40 + within) * step], [0, 1], "step")
    problem = msfem.Problem(V, 0.01, bcs=[msfem.Dirichlet(side(V, 0, 0.0), value)])
    basis = msfem.build_basis(problem, (3, 3), 8, snapshots="global", end=0.8)
    solution = msfem.solve(problem, basis, step=step, end=0.8, scheme="sbdf2", reference=True)
    assert solution.errors.l2 < 0.005


@pytest.mark.parametrize(("scheme", "kappa"), [("sbdf2", 0.1), ("etd", 0.1), ("etd", 1.0)])
def test_the_source_acts_on_what_a_basis_leaves_out_of_the_initial_state(scheme, kappa):
    problem = msfem.Problem(
        space([48, 12]),
        kappa,
        lambda u: 5 * (u - u**3),
        lambda x: 0.003 + np.where(np.rint(48 * x[0]) % 6 == 3, 1.0, -0.2),
    )
    options = {"step": 1 / 1500, "end": 1.0, "scheme": scheme, "reference": True, "reports": 1}
    solution = msfem.solve(problem, msfem.build_basis(problem, (4, 2), 2), **options)
    assert solution.errors.l2 > 0.02
    assert 0.5 < solution.estimates.space.l2 / solution.errors.l2 < 2


def test_a_jump_beside_an_instant_sink_can_be_opened():
    V, value = space([8, 1]), msfem.Schedule([0, 0.3], [0, 1], "step")
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), value)]
    problem = msfem.Problem(V, 0.1, lambda u: -1e12 * u, bcs=bcs, mass="lumped")
    solution = msfem.solve(problem, end=0.5, time_tolerance=1e-3, estimate="residual")
    held = V.tabulate_dof_coordinates()[:, 0] < 0.01
    assert solution.values == pytest.approx(held.astype(float), abs=1e-9)
