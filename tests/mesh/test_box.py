"""How ranks share a box. As a script, the MPI side of the test."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import mpirun

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import choice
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


def check_against_dolfinx(cells, simplices, active=None):
    """Its own builder, given the same cells, finds as many entities and the same integrals."""
    ours, dim = msfem.box_mesh(cells, simplices=simplices, active=active), len(cells)
    whole = msfem.box_mesh(cells, simplices=simplices, active=active, comm=MPI.COMM_SELF)
    given = [whole.geometry.dofmaps[0], whole.geometry.x[:, :dim]]
    vertices, x = (a if ours.comm.rank == 0 else a[:0] for a in given)
    theirs = mesh.create_mesh(ours.comm, vertices, ours.ufl_domain().ufl_coordinate_element(), x)

    def figures(domain):
        topology, x = domain.topology, ufl.SpatialCoordinate(domain)
        for d in range(dim):
            topology.create_connectivity(d, dim)
        forms = [fem.form(x[0] * x[1] * measure) for measure in (ufl.dx, ufl.ds)]
        counts = [topology.index_map(d).size_global for d in range(dim + 1)]
        counts.append(fem.functionspace(domain, ("Lagrange", 2)).dofmap.index_map.size_global)
        return counts + [domain.comm.allreduce(fem.assemble_scalar(form)) for form in forms]

    assert figures(ours) == pytest.approx(figures(theirs), rel=1e-12)


def check_boxes():
    random = np.random.default_rng(0)
    for cells in ([5, 7], [9, 2], [4, 3, 5]):
        for simplices in (False, True):
            check_against_dolfinx(cells, simplices)
            check_against_dolfinx(cells, simplices, random.random(cells[::-1]) > 0.35)


@pytest.mark.slow
def test_a_box_is_the_mesh_that_dolfinx_would_build():
    check_boxes()


def iterations_on_flat_cells(comm):
    domain = msfem.box_mesh([16, 32, 12], [320, 320, 6], comm=comm)
    kappa = msfem.sample_field(domain, msfem.generate_field("lognormal", [16, 32, 12], 1e4))
    problem = msfem.Problem(fem.functionspace(domain, ("Lagrange", 1)), kappa)
    fine = shifted_solver(problem, 1e-4, 1)
    fine.solve(np.sin(problem.V.tabulate_dof_coordinates()[: problem.owned] @ [1, 2, 3]), 1e-6)
    return fine.ksp.its


@pytest.mark.slow
def test_three_ranks_cut_across_the_longest_axis_and_keep_multigrid_fast():
    mpirun(3, "-m", "mpi4py", __file__)


@pytest.mark.slow
def test_four_ranks_cut_a_square_into_blocks():
    mpirun(4, "-m", "mpi4py", __file__)


if __name__ == "__main__" and MPI.COMM_WORLD.size == 4:
    check_boxes()
    x = msfem.box_mesh([8, 8]).geometry.x
    assert np.ptp(x, axis=0).tolist() == [0.5, 0.5, 0]
    x = msfem.box_mesh([8, 8, 8], [10, 10, 1]).geometry.x  # flat layers stay together
    assert np.ptp(x, axis=0).tolist() == [5, 5, 1]
elif __name__ == "__main__":
    check_boxes()
    check_slabs([1, 1, 2], 2, False)
    check_slabs([4, 1, 2], 0, True)
    check_slabs([1, 4, 2], 1, False, np.indices((6, 6, 6))[2] % 3 > 0)
    choice.MANY_ENTRIES = 0
    alone, shared = map(iterations_on_flat_cells, (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert 1 < shared < 2 * alone < 50, (alone, shared)  # a cut between layers takes hundreds
