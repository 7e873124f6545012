"""A solve is a KSP on the true matrix, and PETSc's options act on it as usual."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from problems import allen_cahn, space
from scipy import sparse

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.choice import direct_options
from msfem_dolfinx.linalg.distributed import local_mat
from msfem_dolfinx.linalg.multigrid import multigrid_options
from msfem_dolfinx.linalg.solver import NotConverged, Solver
from msfem_dolfinx.problem.fine_solver import FineSolver

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def iterative(size, seed, sign=1.0):
    """A matrix with a spread of 10⁶, which Jacobi's method leaves a condition number of about 4."""
    random = np.random.default_rng(seed)
    frame = np.linalg.qr(random.standard_normal((size, size)))[0]
    spectrum, scales = np.linspace(sign, 4, size), np.geomspace(1, 1e3, size)
    matrix = (frame * spectrum) @ frame.T * scales * scales[:, None]
    mat = local_mat(sparse.csr_array((matrix + matrix.T) / 2))
    ours = {k: v for k, v in multigrid_options(mat).items() if k.startswith("ksp")}
    return matrix, Solver(mat, ours | {"pc_type": "jacobi"}), random


def error(matrix, found, exact):
    return ((found - exact) @ matrix @ (found - exact) / (exact @ matrix @ exact)) ** 0.5


@given(st.integers(1, 60), st.integers(0, 1000), st.integers(2, 9), st.integers(-200, 200))
def test_every_solve_is_near_its_tolerance_at_any_scale(size, seed, digits, exponent):
    matrix, solver, random = iterative(size, seed)
    for exact in random.standard_normal((24, size)):
        found = solver.solve(matrix @ exact * 10.0**exponent, 10.0**-digits) / 10.0**exponent
        assert error(matrix, found, exact) < 10 * 10.0**-digits


def test_a_small_correction_is_solved_only_as_far_as_it_counts():
    matrix, solver, random = iterative(100, 0)
    exact = random.standard_normal(100)
    size = (exact @ matrix @ exact) ** 0.5
    assert error(matrix, solver.solve(matrix @ exact, 1e-9, 1e7 * size), exact) < 0.05
    assert solver.ksp.its < 8


def test_nothing_and_nonsense():
    _, solver, _ = iterative(5, 0)
    assert not solver.solve(np.zeros(5)).any()
    assert np.isnan(solver.solve(np.full(5, np.inf))).all()
    with pytest.raises(NotConverged, match="INDEFINITE"):
        iterative(30, 0, -2.0)[1].solve(np.ones(30))


@pytest.mark.parametrize("options", [None, {"ksp_rtol": 1e-11}, {"pc_type": "jacobi"}])
@pytest.mark.parametrize("choice", [None, direct_options, multigrid_options])
@pytest.mark.parametrize("where", ["everywhere", "where kappa is least"])
def test_a_matrix_that_is_not_symmetric_is_solved_rightly(where, choice, options):
    V = space([12, 12])
    problem = msfem.Problem(V, lambda x: np.where(x[0] < 0.5, 1e7, 1.0), bcs=[msfem.Dirichlet()])
    x, mat = V.tabulate_dof_coordinates(), problem.A.copy()
    first = 0.01 if where == "everywhere" else 0.6
    for node in np.flatnonzero((x[:, 0] > first) & (x[:, 0] < 0.99)):
        mat.setValues([node], [node, node + 1], [-0.3, 0.3], addv=True)  # advection along x
    mat.assemble()
    exact = np.prod(x[:, :2] * (1 - x[:, :2]), axis=1)
    right, fixed = sparse.csr_array(mat.getValuesCSR()[::-1]) @ exact, problem.boundary.fixed
    if choice:
        solver = Solver(mat, choice(mat), options, fixed=fixed)
    else:
        solver = FineSolver(problem, mat, 1, options)
    assert solver.solve(right) == pytest.approx(exact, abs=1e-7)


def test_cholesky_is_refused_for_it():
    mat = local_mat(sparse.csr_array([[2.0, 1.0], [0.0, 2.0]]))
    with pytest.raises(msfem.InputError, match="not symmetric"):
        Solver(mat, direct_options(mat), {"pc_type": "cholesky"})


@pytest.mark.parametrize("coarse", [False, True])
def test_options_that_only_look_change_nothing(coarse, tmp_path):
    problem, run = allen_cahn(space([16, 16])), {"step": 1e-3, "end": 2e-3, "scheme": "etd"}
    basis = msfem.build_basis(problem, (4, 4), 3) if coarse else None
    plain, log = msfem.solve(problem, basis, **run), tmp_path / "view.txt"
    viewed = msfem.solve(problem, basis, **run, petsc_options={"ksp_view": f":{log}::append"})
    assert (viewed.values == plain.values).all()
    rows = basis.size if coarse else problem.dofs
    for words in ("type: preonly", "Cholesky factors by nested", "type: seqaij", f"rows={rows},"):
        assert words in log.read_text()


def test_our_factors_precondition_a_krylov_method_from_the_command_line():
    problem, database = allen_cahn(space([16, 16])), PETSc.Options()
    database["msfem_ksp_type"] = "gmres"
    try:
        solver = FineSolver(problem, problem.matrix(3.0, 1.0), 1)
    finally:
        del database["msfem_ksp_type"]
    exact = problem.initial_values()
    found = solver.solve(problem.stiffness @ exact + 3 * (problem.mass @ exact))
    assert (solver.ksp.getType(), solver.ksp.pc.getType(), solver.ksp.its) == ("gmres", "python", 1)
    assert found == pytest.approx(exact, abs=1e-10)
