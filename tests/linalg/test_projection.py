"""Galerkin matrices and their solvers, against dense ones. As a script, the MPI side of a test."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun
from scipy import sparse

from msfem_dolfinx.linalg import substructure
from msfem_dolfinx.linalg.distributed import fetch, from_rows, joined
from msfem_dolfinx.linalg.native import times
from msfem_dolfinx.linalg.projection import Projection

COMM = MPI.COMM_WORLD


def own(count):
    return slice(*count * np.array([COMM.rank, COMM.rank + 1]) // COMM.size)


def distributed(dense):
    rows, columns = dense.shape
    return from_rows(COMM, sparse.csr_array(dense[own(rows)]), len(range(columns)[own(columns)]))


def check(size, further, symmetric, seed):
    """Gives how the Galerkin system was solved."""
    random, fine = np.random.default_rng(seed), 3 * size + 8
    K = np.triu(np.tril(random.random((fine, fine)), 1), -1)
    K = (K + K.T if symmetric else K) + 5 * np.eye(fine)
    hats = (abs(np.arange(fine)[:, None] - 3 * np.arange(size)) < 3) * random.random((fine, size))
    others = random.random((fine, further)) * (random.random((fine, further)) < 0.4)
    others[-further - 1 : -1] += np.eye(further)
    P, x = np.hstack([hats, others]), np.arange(size, dtype=float)[own(size), None]
    projection = Projection(distributed(hats), x, sparse.csc_array(others[own(fine)]))
    mat, c = projection.galerkin(distributed(K)), random.standard_normal(size + further)
    assert fetch(mat, None, None).toarray() == pytest.approx(P.T @ K @ P, rel=1e-9, abs=1e-14)

    ours, nodes = slice(*mat.getOwnershipRange()), random.integers(fine, size=5 + COMM.rank)
    assert projection.prolong(c[ours]) == pytest.approx((P @ c)[own(fine)])
    assert projection.at(np.unique(nodes)) @ c[ours] == pytest.approx((P @ c)[np.unique(nodes)])
    right = projection.restrict((K @ P @ c)[own(fine)])
    solver = projection.solver(mat)
    assert joined(COMM, solver.solve(right.copy())) == pytest.approx(c, abs=1e-7)
    assert joined(COMM, solver.solve(np.array([right, -right]))[1]) == pytest.approx(-c, abs=1e-7)
    pc = solver.ksp.pc
    return pc.getPythonContext()._description if pc.getType() == "python" else pc.getType()


@given(st.integers(2, 30), st.integers(0, 3), st.booleans(), st.integers(0, 1000))
def test_products_and_solves(size, further, symmetric, seed):
    assert ("interface" if symmetric else "lu") in check(size, further, symmetric, seed)


def test_a_singular_galerkin_matrix_solves_what_it_can():
    """Two equal functions, as a basis too large to be checked for them may hold."""
    matrix = np.array([[4.0, 4.0, 2.0], [4.0, 4.0, 2.0], [2.0, 2.0, 3.0]])
    right, projection = matrix @ [1.0, 2.0, 3.0], Projection(distributed(np.eye(3)), np.eye(3))
    found = projection.solver(distributed(matrix)).solve(right.copy())
    assert matrix @ found == pytest.approx(right)


@pytest.mark.parametrize("count", [0, 1, 3, 4, 7, 8, 15, 16, 37])
def test_a_sparse_matrix_times_columns(count):
    random = np.random.default_rng(count)
    matrix = sparse.random_array((23, 31), density=0.2, format="csr", rng=random)
    columns = random.standard_normal((count, 31)).T
    assert times(matrix, columns) == pytest.approx(matrix.toarray() @ columns)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_across_ranks(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    for count in (0, 2):
        assert "interface" in check(2, count, True, 0) and "interface" in check(30, count, True, 0)
        assert check(30, count, False, 0) == "lu"
    substructure.FEW_ENTRIES = 0  # as on many ranks
    assert check(6, 3, True, 0) == "whole on every rank"
    substructure.REDUNDANT_ENTRIES = 0
    assert check(6, 3, True, 0) == "cholesky"
