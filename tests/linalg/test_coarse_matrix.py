"""What the ranks share of coarse algebra. As a script, the MPI side of a test."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from launch import mpirun
from petsc4py import PETSc
from scipy import sparse

from msfem_dolfinx.linalg import coarse_matrix
from msfem_dolfinx.linalg.coarse_matrix import CoarseMatrix
from msfem_dolfinx.linalg.distributed import fetch_rows

COMM, NODES = MPI.COMM_WORLD, 12


def own_rows(count):
    return slice(*count * np.array([COMM.rank, COMM.rank + 1]) // COMM.size)


def gram_with_twins(node, square):
    """Two functions at each node of a line. At one, their angle has this squared sine."""
    functions = np.eye(2 * NODES) + 0.3 * np.eye(2 * NODES, k=2)
    functions[2 * node + 1] = functions[2 * node] + square**0.5 * functions[2 * node + 1]
    functions *= np.geomspace(1e-6, 1e6, 2 * NODES)[:, None]
    rows = sparse.csr_array(functions @ functions.T)[own_rows(2 * NODES)]
    sizes, arrays = (rows.shape,) * 2, (rows.indptr, rows.indices, rows.data)
    places = np.arange(2.0 * NODES)[:, None] // 2
    return CoarseMatrix(PETSc.Mat().createAIJ(sizes, csr=arrays, comm=COMM), places)


def check_twins():
    for node, square in product(range(NODES), (0.0, 3e-14, 1.5e-13, 1e-9)):
        gram = gram_with_twins(node, square)
        assert bool(gram._parts) == (COMM.size > 1)
        dropped = np.flatnonzero(~gram.independent()) // 2
        assert dropped.tolist() == [node] * (square < 1e-13)


def check_fetched_rows():
    whole = sparse.random_array((20, 7), density=0.4, format="csr", rng=0)
    own, random = whole[own_rows(20)], np.random.default_rng(COMM.rank)
    ours_first = np.roll(np.arange(20), -own_rows(20).start)
    for rows in (ours_first, random.integers(20, size=30), random.integers(20, size=COMM.rank)):
        found = fetch_rows(COMM, own.shape[0], rows, own.__getitem__)
        np.testing.assert_array_equal(found.toarray(), whole.toarray()[rows])


def test_one_of_two_nearly_equal_functions_is_dropped():
    check_twins()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_coarse_algebra_across_ranks(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    coarse_matrix.SHARED_ENTRIES = 0
    check_twins()
    check_fetched_rows()
