"""Bad input and failed runs get a message that names the cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities
from problems import allen_cahn, facets, side, space, steady

import msfem_dolfinx as msfem


@pytest.mark.parametrize(
    ("element", "words"),
    [(("Lagrange", 2), "degree 2"), (("Lagrange", 1, (2,)), "vector"), (("DG", 1), "continuous")],
)
def test_unsupported_spaces(element, words):
    with pytest.raises(msfem.InputError, match=words):
        msfem.Problem(fem.functionspace(msfem.box_mesh([2, 2]), element), 1.0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kappa": lambda x: x[0] - 0.5}, r"is -0.25 in the cell at \[0.25"),
        ({"kappa": np.nan}, "finite and positive"),
        ({"kappa": ufl.as_matrix([[1, 2], [2, 1]])}, "positive definite"),
        ({"kappa": ufl.as_matrix([[2, 1], [0, 2]])}, "symmetric"),
        ({"kappa": np.ones((2, 2))}, "sample_field"),
        ({"kappa": lambda x: 1j + x[0]}, "complex"),
        ({"source": lambda u: 1j * u}, "complex"),
        ({"source": lambda w: w}, "x, t and u"),
        ({"source": lambda u: u.dx(0)}, "derivatives of u"),
        ({"source": lambda u: np.exp(u)}, "UFL's functions"),
        ({"bcs": msfem.Dirichlet()}, "list of conditions"),
        ({"bcs": [msfem.Dirichlet(1.0)]}, r"Dirichlet\(value="),
        ({"bcs": [msfem.Flux(lambda x: x[0])]}, "booleans"),
        ({"bcs": [msfem.Dirichlet(), msfem.Flux(value=1.0)]}, "no effect"),
        ({"bcs": [msfem.Dirichlet(np.arange(12) < 5)]}, "list of indices"),
        ({"bcs": [msfem.Dirichlet(value=lambda time: np.sin(time))]}, "argument t"),
        ({"bcs": [0.0]}, "not a DirichletBC"),
        ({"initial": lambda x: 1 / x[0]}, "initial state is not finite"),
    ],
)
def test_bad_problems(arguments, words):
    with pytest.raises(msfem.InputError, match=words):
        msfem.solve(msfem.Problem(space([2, 2]), **{"kappa": 1.0, **arguments}), step=1, end=1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"coarse": (4, 4)}, "one of modes"),
        ({"coarse": (4,), "modes": 2}, "2 entries"),
        ({"coarse": (100, 2), "modes": 2}, "finer than the mesh"),
        ({"coarse": (4, 4), "modes": 0}, "at least 1"),
        ({"coarse": (4, 4), "modes": [1, 2]}, "25 coarse nodes"),
        ({"coarse": (1, 1), "modes": 2, "boundary": "none"}, "no basis function"),
        ({"modes": 2, "method": "cem"}, "'msgfem'"),
        ({"modes": 2, "method": lambda patch, n: (np.ones((3, 1)), [0.0])}, "local space must"),
    ],
)
def test_bad_bases(arguments, words):
    with pytest.raises(msfem.InputError, match=words):
        msfem.build_basis(steady(), **arguments)


def test_a_basis_for_another_problem():
    V = space([12, 12])
    basis = msfem.build_basis(steady(V), (3, 3), 2)
    with pytest.raises(msfem.InputError, match="another kappa"):
        msfem.solve(steady(V, contrast=10), basis)
    other = msfem.Problem(V, basis.problem.kappa, 1.0, bcs=[msfem.Dirichlet(side(V, 0, 0.0))])
    with pytest.raises(msfem.InputError, match="Dirichlet"):
        msfem.solve(other, basis)


def test_a_steady_problem_needs_a_level():
    V = space([4, 4])
    with pytest.raises(msfem.InputError, match="no Dirichlet side"):
        msfem.solve(msfem.Problem(V, 1.0, 1.0))
    assert msfem.solve(msfem.Problem(V, 1.0, lambda u: 3 - u)).values == pytest.approx(3)


@pytest.mark.parametrize(("scheme", "step"), [("etd", "0.0001"), ("sbdf2", "3e-05|[4-7]e-05")])
def test_a_step_that_is_too_large_names_the_one_to_use(scheme, step):
    with pytest.raises(msfem.SolverError, match=f"Use step = ({step}) or less"):
        msfem.solve(allen_cahn(eps=0.01), step=1e-3, end=0.01, scheme=scheme)


def test_implicit_euler_warns_of_a_step_with_several_roots():
    with pytest.warns(msfem.AccuracyWarning, match="Use step = 0.0001 or less"):
        msfem.solve(allen_cahn(eps=0.01), step=1e-3, end=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "words"), [("etd", "no longer finite"), ("implicit-euler", "Newton")]
)
def test_blow_up(scheme, words):
    problem = msfem.Problem(space([2, 2]), 1.0, lambda u: u * u, 1.0)  # infinite at t = 1
    with pytest.raises(msfem.SolverError, match=f"{words}.*t = (0.9|1)"):
        msfem.solve(problem, step=0.01, end=2.0, scheme=scheme)


def test_a_steady_problem_without_a_solution():
    V = space([8, 8])
    problem = msfem.Problem(V, 1.0, lambda u: 20 * ufl.exp(u), bcs=[msfem.Dirichlet(facets(V))])
    with pytest.raises(msfem.SolverError, match="Newton"):
        msfem.solve(problem)


def test_an_end_that_is_no_multiple_of_the_step():
    with pytest.warns(msfem.AccuracyWarning, match="steps of 0.25"):
        solution = msfem.solve(msfem.Problem(space([2, 2]), 1.0, 1.0), step=0.3, end=1.0)
    assert solution.values == pytest.approx(1.0)


def test_a_singular_steady_problem():
    square = msfem.box_mesh([9, 9])
    apart = np.setdiff1d(
        np.arange(81), locate_entities(square, 2, lambda x: abs(x[0] - 0.5) < 0.06)
    )
    V = fem.functionspace(create_submesh(square, 2, apart.astype(np.int32))[0], ("Lagrange", 1))
    pieces = msfem.Problem(V, lambda x: 1 + x[1], 1.0, bcs=[msfem.Dirichlet(side(V, 0, 0.0))])
    rate = fem.Constant(V.mesh, 0.0)
    for problem in (pieces, msfem.Problem(V, lambda x: 1 + x[1], lambda u: 1 - rate * u)):
        for basis in (None, msfem.build_basis(problem, (3, 3), 2)):
            with pytest.raises(
                (msfem.InputError, msfem.SolverError), match=r"singular|Newton|piece"
            ):
                msfem.solve(problem, basis)


def test_an_instability_between_two_reports_warns():
    def source(t, u):
        return -ufl.conditional(ufl.lt(abs(t - 0.025), 0.014), 5e3, 1.0) * u

    with pytest.warns(msfem.AccuracyWarning, match="too large"):
        msfem.solve(
            msfem.Problem(space([2, 2]), 1.0, source, 1.0),
            step=1e-3,
            end=0.1,
            scheme="sbdf2",
            reports=1,
        )


def test_the_largest_etd_step_is_taken_from_pure_phases():
    solution = msfem.solve(allen_cahn(initial=1.0, closed=True), step=0.01, end=0.02, scheme="etd")
    assert solution.values == pytest.approx(1.0) and not solution.warnings


def test_a_sweep_survives_a_failure():
    V = space([2, 2])
    c = fem.Constant(V.mesh, 1.0)
    problem = msfem.Problem(V, 1.0, lambda u: c * u, 1.0)
    with pytest.raises(msfem.SolverError, match="value 1000") as failure:
        msfem.sweep(problem, None, {c: [1000, 2]}, step=0.1, end=0.1, scheme="etd")
    assert failure.value.solutions[0] is None
    assert failure.value.solutions[1].values == pytest.approx(np.exp(0.2))


@pytest.mark.parametrize("options", [{"pc_type": "nonsense"}, {"pc_tpye": "lu"}])
def test_bad_petsc_options(options):
    with pytest.raises(msfem.InputError, match=r"nonsense|pc_tpye"):
        msfem.solve(steady(), petsc_options=options)


def test_a_preconditioner_alone_is_no_solver():
    with pytest.raises(msfem.InputError, match="preonly"):
        msfem.solve(steady(), petsc_options={"ksp_type": "preonly", "pc_type": "jacobi"})


@pytest.mark.parametrize("name", ["basis", "deim", "online", "checkpoint"])
def test_an_option_of_the_wrong_type(name):
    with pytest.raises(msfem.InputError, match=f"{name} must be a {name.title()}"):
        msfem.solve(steady(space([4, 4])), **{name: "yes"})


@pytest.mark.parametrize("place", ["source", "boundary"])
def test_data_that_watch_changes(place):
    V = space([4, 4])
    c = fem.Constant(V.mesh, 0.0)
    data = {"source": 100 * c} if place == "source" else {"bcs": [msfem.Dirichlet(value=c)]}

    def watch(state):
        c.value = float(state.step > 8)

    with pytest.raises(msfem.InputError, match="functions of t"):
        msfem.solve(msfem.Problem(V, 1.0, **data), step=0.1, end=1.2, watch=watch)


def test_a_swept_constant_that_the_problem_does_not_hold():
    V = space([4, 4])
    held, idle = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    problem = msfem.Problem(V, 1.0, float(idle), initial=lambda x: held.value * x[0])
    with pytest.warns(msfem.AccuracyWarning, match="changes nothing"):
        solutions = msfem.sweep(problem, None, {held: [1, 2], idle: [1, 2]}, step=1e-3, end=0.01)
    assert [text[:10] for text in solutions[0].warnings] == ["Constant 2"]
    assert idle.value == held.value == 1


def test_a_closed_run_that_round_off_would_drain():
    problem = allen_cahn(space([32, 32]), sign=0.0, closed=True)
    with pytest.warns(msfem.AccuracyWarning, match="mean of u"):
        msfem.solve(problem, step=1e9, end=1e10)
