"""The first coarse grid, and the cycle on it. As a script, the MPI side of a test."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import laplacian, shortest_path

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import multigrid, solver
from msfem_dolfinx.linalg.distributed import fetch, local_mat
from msfem_dolfinx.problem.fine_solver import FineSolver

without_hypre = pytest.mark.skipif(PETSc.Sys.hasExternalPackage("hypre"), reason="hypre coarsens")


@given(st.integers(2, 60), st.floats(0.02, 0.5), st.integers(-15, 9), st.integers(0, 10**6))
def test_aggregates_follow_the_strong_couplings(size, density, unit, seed):
    random = np.random.default_rng(seed)
    weights = 10 ** random.uniform(-6, 0, (size, size)) * (random.random((size, size)) < density)
    weights = np.triu(weights, 1)
    lonely = ~(weights + weights.T).any(axis=1)
    dense = 10.0**unit * (laplacian(weights + weights.T) + np.diag(1.0 * lonely))
    roots = np.sqrt(dense.diagonal())
    strong = abs(dense) / np.outer(roots, roots) - np.eye(size) > multigrid._STRONG
    mat = local_mat(sparse.csr_array(dense))
    if not strong.any():
        assert multigrid._interpolation(mat, False) is None
        return
    members = fetch(multigrid._interpolation(mat, False), None, None).toarray()
    assert np.array_equal(members.sum(axis=1), strong.any(axis=1))
    for inside in members.T > 0:
        steps = shortest_path(sparse.csr_array(strong[inside][:, inside]), unweighted=True)
        assert 1 <= steps.max(axis=1).min() <= 2
    smoothed = fetch(multigrid._interpolation(mat, True), None, None)
    covered = (dense != 0) @ ~strong.any(axis=1) == 0
    assert smoothed.sum(axis=1)[covered] == pytest.approx(1.0)


def test_a_matrix_with_no_strong_coupling_needs_no_coarse_grid():
    matrix = sparse.diags_array([-1e-3, 1.0, -1e-3], offsets=[-1, 0, 1], shape=(500, 500)).tocsr()
    mat, exact = local_mat(matrix), np.cos(np.arange(500))
    found = solver.Solver(mat, None, "weak_", multigrid.multigrid_options(mat))
    assert found.solve(matrix @ exact) == pytest.approx(exact, abs=1e-7)


@without_hypre
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_cycles_do_as_well_as_on_the_grids_of_gamg(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    solver.MANY_ENTRIES = 0
    for width, simplices in ((1, False), (20, False), (1, True)):
        mesh = msfem.box_mesh([20] * 3, [width, width, 1], simplices=simplices)
        kappa = msfem.sample_field(mesh, msfem.generate_field("channels", [20] * 3, 1e5))
        problem = msfem.Problem(fem.functionspace(mesh, ("P", 1)), kappa, bcs=[msfem.Dirichlet()])
        cycles = []
        for options in (None, {"pc_gamg_threshold": multigrid._STRONG}):
            fine = FineSolver(problem, problem.matrix(0.0, 1.0), 1, options)
            fine.solve(problem.lumped_mass.copy())
            assert fine._solver._ksp.pc.getType() == ("gamg" if options else "mg")
            cycles.append(fine._solver.iterations)
        assert 0 < cycles[0] <= cycles[1] + 1, (width, simplices, cycles)
