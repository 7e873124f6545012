"""Our Cholesky factors against dense algebra and PETSc's. As a script, the MPI side of a test."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import mpirun
from problems import space
from scipy import sparse

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import substructure
from msfem_dolfinx.linalg.choice import dissection
from msfem_dolfinx.linalg.cholesky import Cholesky, Dissection, Indefinite
from msfem_dolfinx.problem.fine_solver import FineSolver


def drawn(size, dim, places, random):
    """A definite matrix that couples near points, and places that may say nothing of that."""
    x = random.random((size, dim))
    near = np.linalg.norm(x[:, None] - x, axis=2) < random.uniform(0.3, 2) / (size + 1) ** (1 / dim)
    weights = np.triu(near * 10 ** random.uniform(-2, 2, (size, size)), 1)
    matrix = np.diag(1 + (weights + weights.T).sum(axis=1)) - weights - weights.T
    return matrix, {"true": x, "tied": np.round(2 * x), "false": random.permutation(x)}[places]


@settings(max_examples=60)
@given(
    st.integers(0, 300),
    st.integers(1, 3),
    st.sampled_from(["true", "tied", "false"]),
    st.integers(0, 19),
    st.integers(0, 1000),
)
def test_solves_against_dense_algebra(size, dim, places, count, seed):
    random = np.random.default_rng(seed)
    dense, x = drawn(size, dim, places, random)
    matrix, right = sparse.csr_array(dense), random.standard_normal((count, size))
    factor, exact = Cholesky(matrix, Dissection(matrix, x)), np.linalg.solve(dense, right.T).T
    assert factor.solve(right) == pytest.approx(exact, abs=1e-11)
    if count:
        assert factor.solve(right[0]) == pytest.approx(exact[0], abs=1e-11)


@given(st.integers(1, 200), st.floats(0, 1), st.integers(0, 1000))
def test_kept_unknowns_get_the_schur_complement(size, share, seed):
    random = np.random.default_rng(seed)
    dense, x = drawn(size, 2, "true", random)
    omitted, right = random.random(size) < 0.1, random.standard_normal((3, size))
    kept = (random.random(size) < share) & ~omitted
    factor = Cholesky(matrix := sparse.csr_array(dense), Dissection(matrix, x, kept, omitted))
    inner, free = ~(kept | omitted), ~omitted
    extension = np.eye(size)[kept]
    extension[:, inner] = -np.linalg.solve(dense[inner][:, inner], dense[inner][:, kept]).T
    schur, exact = extension @ dense @ extension.T, np.zeros((3, size))
    exact[:, free] = np.linalg.solve(dense[free][:, free], right[:, free].T).T
    assert factor.schur == pytest.approx(np.tril(schur), abs=1e-10)
    assert factor.extend(np.eye(kept.sum())) == pytest.approx(extension, abs=1e-11)
    assert factor.condense(right[0]) == pytest.approx(extension @ right[0], abs=1e-11)
    found = factor.solve(right, lambda left: np.linalg.solve(schur, left))
    assert found == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize("entry", [-1.0, np.nan, np.inf])
def test_a_matrix_without_a_factor_is_refused(entry):
    dense, x = drawn(100, 2, "true", np.random.default_rng(0))
    dense[37, 37] = entry
    with pytest.raises(Indefinite):
        Cholesky(matrix := sparse.csr_array(dense), Dissection(matrix, x))


def test_a_load_that_is_not_finite_spoils_no_other():
    dense, x = drawn(100, 2, "true", np.random.default_rng(0))
    factor = Cholesky(matrix := sparse.csr_array(dense), Dissection(matrix, x))
    exact = np.linalg.solve(dense, np.ones(100))
    assert factor.solve(np.array([[np.nan] * 100, [1.0] * 100]))[1] == pytest.approx(exact)
    assert factor.solve(np.ones(100)) == pytest.approx(exact)


@pytest.mark.parametrize("nodes", [(150, 150), (600, 30), (22, 22, 22)])
def test_a_box_fills_as_nested_dissection_predicts(nodes):
    matrix = sparse.eye_array(1)
    for n in nodes:
        matrix = sparse.kron(
            matrix, sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n))
        )
    x = np.indices(nodes).reshape(len(nodes), -1).T * [1e3, 1e-3, 1][: len(nodes)] + 5e6
    entries = Dissection(sparse.csr_array(matrix), x).entries
    assert 0.6 < entries / dissection(np.array(nodes, dtype=float))[1] < 1.2


def kind_of_exact_solver(V, shift):
    """Checks solves with A + shift M, for one vector and for several."""
    problem = msfem.Problem(V, lambda x: 1 + 1e4 * (np.sin(9 * x[0] + 5 * x[1]) > 0.5))
    x = V.tabulate_dof_coordinates()[: problem.owned]
    exact = np.array([np.cos(k * x[:, 0] + x[:, 1]) for k in range(10)])
    loads = np.array([problem.stiffness @ u + shift * (problem.mass @ u) for u in exact])
    solver = FineSolver(problem, problem.matrix(shift, 1.0), 1)
    assert solver.direct
    assert solver.solve(loads) == pytest.approx(exact, abs=1e-8)
    assert solver.solve(loads[3]) == pytest.approx(exact[3], abs=1e-8)
    return solver.ksp.pc.getType()


def check_meshes():
    comm, holes = MPI.COMM_WORLD, np.random.default_rng(0).random((30, 20)) > 0.3
    ghosted = mesh.create_unit_square(comm, 23, 31, ghost_mode=mesh.GhostMode.shared_facet)
    for domain in (
        msfem.box_mesh([1, 1]),  # some ranks have nothing
        msfem.box_mesh([20, 30], active=holes),
        msfem.box_mesh([7, 6, 9], simplices=True),
        ghosted,
    ):
        assert kind_of_exact_solver(fem.functionspace(domain, ("Lagrange", 1)), 10.0) == "python"
    assert kind_of_exact_solver(space([20, 20]), -300.0) != "python"  # it is indefinite


def test_the_fine_solver_takes_our_factors_where_they_exist():
    check_meshes()


def test_a_general_solver_takes_over_where_our_order_fills_too_much(monkeypatch):
    monkeypatch.setattr(substructure, "MOST_FILL", 0.1)
    assert kind_of_exact_solver(space([80, 80]), 10.0) == "cholesky"


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_factors_across_ranks(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    check_meshes()
