"""What is freed, and PETSc's limits. Run as a script, this is the MPI side of the tests."""

import gc
import sys
from contextlib import suppress
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from launch import mpirun
from petsc4py import PETSc
from problems import by_position, steady
from problems import space as box_space

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import choice, distributed, ownership, substructure

WORLD = MPI.COMM_WORLD


def spare_communicators():
    made = []
    with suppress(MPI.Exception):
        while len(made) < 3000:
            made.append(MPI.COMM_SELF.Dup())
    for comm in made:
        comm.Free()
    return len(made)


def new_problem(comm=WORLD):
    V = fem.functionspace(msfem.box_mesh([6, 6], comm=comm), ("Lagrange", 1))
    problem = msfem.Problem(V, 1.0, 1.0, bcs=[msfem.Dirichlet()])
    msfem.solve(problem, estimate="residual")
    return problem


def many_meshes():
    """The ranks drop things at different times, and a matrix outlives each mesh."""
    if WORLD.rank == 0:
        gc.disable()
    ownership.COLLECTED_NODES = 2 * ownership.LEAST_NODES
    first, spare = new_problem(), []
    before, matrix = msfem.solve(first).values, first.M
    for k in range(24):
        problem = new_problem()
        problem.cycle = problem
        assert matrix.getRowSum().sum() == pytest.approx(1)
        matrix = problem.M
        if WORLD.rank == 1 and k % 5 == 0:
            late = problem  # noqa: F841
            new_problem(MPI.COMM_SELF)
        if k in (8, 23):
            gc.collect()
            spare.append(WORLD.allreduce(spare_communicators(), op=MPI.MIN))
    assert spare[1] > spare[0] - 15, spare  # each mesh that is not freed costs at least one
    assert len(ownership._teams[tuple(range(WORLD.size))].handles) < 10
    np.testing.assert_array_equal(msfem.solve(first).values, before)


def no_direct_solver():
    def answers():
        problem = steady(box_space([16, 16]), contrast=1e3)
        basis = msfem.build_basis(problem, [4, 4], modes=3)
        return [by_position(msfem.solve(problem, it).u) for it in (None, basis)]

    substructure.MOST_FILL = substructure.FEW_ENTRIES = 0  # as on many ranks
    substructure.REDUNDANT_ENTRIES = 0  # the coarse matrix stays distributed, as a large one does
    exact = answers()
    bare = SimpleNamespace(hasExternalPackage=lambda _: False)
    choice.PETSc = SimpleNamespace(**vars(PETSc) | {"Sys": bare})
    multigrid = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
    assert choice.direct_options(new_problem().A)["pc_type"] == multigrid
    for found, wanted in zip(answers(), exact, strict=True):
        assert 0 < abs(found - wanted).max() < 1e-6 * wanted.max()


@pytest.mark.slow
@pytest.mark.parametrize("job", [many_meshes, no_direct_solver])
def test_on_two_ranks(job):
    mpirun(2, "-m", "mpi4py", __file__, job.__name__)


def test_counts_beyond_the_indices_are_refused(monkeypatch):
    """Narrow indices stand in for meshes that no test could hold."""
    problem = steady(box_space([48, 48]))
    monkeypatch.setattr(distributed, "_INDICES", np.iinfo(np.int16))
    with pytest.raises(msfem.InputError, match=r"entries of a matrix number .* 16-bit indices"):
        msfem.build_basis(problem, [3, 3], modes=8)
    with pytest.raises(msfem.InputError, match="entries of A number 38,025"):
        msfem.Problem(box_space([64, 64]), 1.0)
    with pytest.raises(msfem.InputError, match="fine nodes number 33,124"):
        msfem.Problem(box_space([181, 181]), 1.0)
    with pytest.raises(msfem.InputError, match="32-bit indices"):
        msfem.box_mesh([700, 700, 700])


if __name__ == "__main__":
    globals()[sys.argv[1]]()
