"""How ranks share a box. As a script, the MPI side of the test."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from launch import mpirun

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import solver
from msfem_dolfinx.problem.fine_solver import shifted_solver


def check_slabs(size, axis, simplices, active=None):
    cells, comm = (6, 6, 6), MPI.COMM_WORLD
    domain = msfem.box_mesh(cells, size, simplices=simplices, active=active)
    count = domain.topology.index_map(3).size_local
    places = (mesh.compute_midpoints(domain, 3, np.arange(count)) / size * cells).astype(int)
    assert len(set(comm.allgather(count))) == 1
    assert set(places[:, axis]) == {2 * comm.rank, 2 * comm.rank + 1}
    # Users find a cell's entry in their arrays by this number, which has x fastest.
    numbers = np.arange(216) if active is None else np.flatnonzero(active)
    found = numbers[domain.topology.original_cell_index // (6 if simplices else 1)]
    np.testing.assert_array_equal(found, places @ [1, 6, 36])


def iterations_on_flat_cells(comm):
    domain = msfem.box_mesh([16, 32, 12], [320, 320, 6], comm=comm)
    kappa = msfem.sample_field(domain, msfem.generate_field("lognormal", [16, 32, 12], 1e4))
    problem = msfem.Problem(fem.functionspace(domain, ("Lagrange", 1)), kappa)
    fine = shifted_solver(problem, 1e-4, 1)
    fine.solve(np.sin(problem.V.tabulate_dof_coordinates()[: problem.owned] @ [1, 2, 3]), 1e-6)
    return fine._solver._ksp.its


@pytest.mark.slow
def test_three_ranks_cut_across_the_longest_axis_and_keep_multigrid_fast():
    mpirun(3, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    check_slabs([1, 1, 1], 2, False)
    check_slabs([3, 1, 2], 0, True)
    check_slabs([1, 3, 2], 1, False, np.indices((6, 6, 6))[2] % 3 > 0)
    solver.MANY_ENTRIES = 0
    alone, shared = map(iterations_on_flat_cells, (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert 1 < shared < 2 * alone < 50, (
        alone,
        shared,
    )  # in the order of the dofs they take hundreds
