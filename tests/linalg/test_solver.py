"""The choice of the linear solver, and multigrid against a factorization.

As a script, the MPI side of a test.
"""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from launch import mpirun
from petsc4py import PETSc
from problems import ETD, allen_cahn, distance, layered, medium, space

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import choice, multigrid, solver
from msfem_dolfinx.problem.fine_solver import FineSolver, _node_counts, shifted_solver

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
HYPRE = PETSc.Sys.hasExternalPackage("hypre")
DIRECT = {"petsc_options": {"pc_type": "lu"}}


@pytest.fixture
def iterations(monkeypatch):
    """Makes every 3D problem count as large, and lists the iterations of each iterative solve."""
    counts, solve = [], solver.Solver.solve

    def counted(self, *arguments):
        result = solve(self, *arguments)
        counts.extend([] if self.direct else [self.ksp.its])
        return result

    monkeypatch.setattr(choice, "MANY_ENTRIES", 0)
    monkeypatch.setattr(solver.Solver, "solve", counted)
    return counts


@pytest.mark.parametrize(
    ("shape", "solves", "direct"),
    [
        ([1024, 1024], 1, True),
        ([30, 30, 30], 1, True),
        ([48, 48, 48], 1, False),
        ([64, 64, 64], 1e6, False),
        ([61, 221, 26], 1e6, False),  # its cuts are small, but many: the factors take 3 GB
        ([61, 221, 13], 1, False),
        ([61, 221, 13], 1000, True),
    ],
)
def test_the_choice_follows_the_size_and_the_shape(shape, solves, direct):
    problem = msfem.Problem(space([2, 2]), 1.0)
    options = choice.fastest_options(problem.A, np.array(shape, dtype=float), solves, True)
    assert (options["ksp_type"] == "preonly") == direct


@pytest.mark.parametrize("cells", [[200, 200], [800, 40], [24, 24, 24], [60, 50, 4], [120, 12, 12]])
def test_dissection_counts_what_mumps_does(cells):
    problem = msfem.Problem(space(cells), 1.0)
    options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 5}  # by METIS
    factor = FineSolver(problem, problem.M.copy(), 1, options).ksp.pc.getFactorMatrix()
    operations, entries = choice.dissection(_node_counts(problem))
    assert operations == pytest.approx(factor.getMumpsRinfog(3), rel=0.35)
    assert entries == pytest.approx(factor.getMumpsInfog(29), rel=0.35)


@pytest.mark.parametrize("jitter", [0.01, 0.018])
def test_multigrid_on_distorted_tetrahedra(iterations, jitter):
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, 0.1]], [20, 20, 20])
    x = domain.geometry.x
    # This makes slivers.
    x += np.sin(1234.5 * x[:, [1, 2, 0]] + 777 * x) * [jitter, jitter, jitter / 10]
    side = mesh.locate_entities_boundary(domain, 2, lambda x: x[0] < 0.02)
    V = fem.functionspace(domain, ("Lagrange", 1))

    def kappa(x):
        return 10 ** (2 * np.sin(20 * x[0]) * np.sin(23 * x[1]) * np.cos(90 * x[2]) - 15)

    problem = msfem.Problem(V, kappa, 1.0, bcs=[msfem.Dirichlet(side)])
    assert distance(problem, msfem.solve(problem), msfem.solve(problem, **DIRECT)).energy < 1e-7
    assert 0 < max(iterations) < 120
    kind = shifted_solver(problem, 0.0, 1).ksp.pc.getType()
    assert kind == ("hypre" if HYPRE else "gamg")


@pytest.mark.parametrize("width", [1, 20])
def test_the_coarse_grids_of_flat_tetrahedra_stay_sparse(iterations, width):
    V = fem.functionspace(msfem.box_mesh([20] * 3, [width, width, 1], simplices=True), ("P", 1))
    kappa = msfem.sample_field(V.mesh, msfem.generate_field("channels", [20] * 3, 1e4, seed=0))
    problem = msfem.Problem(V, kappa, 1.0, bcs=[msfem.Dirichlet()])
    assert (multigrid._share_on_lines(problem.A) > 0.1) == (width > 1)
    if not HYPRE:
        pc = (kept := shifted_solver(problem, 0.0, 1)).ksp.pc
        matrices = (pc.getMGSmoother(k).getOperators()[0] for k in range(pc.getMGLevels() - 1))
        coarse = sum(mat.getInfo()["nz_used"] for mat in matrices)
        assert coarse < problem.A.getInfo()["nz_used"] and not kept.direct
    assert distance(problem, msfem.solve(problem), msfem.solve(problem, **DIRECT)).energy < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["implicit-euler", "etd", "sbdf2"])
def test_multigrid_gives_the_direct_answer(iterations, scheme):
    problem, run = allen_cahn(space([12, 12, 12]), contrast=1e6), ETD | {"scheme": scheme}
    ours = msfem.solve(problem, **run)
    assert len(iterations) >= 30
    assert distance(problem, ours, msfem.solve(problem, **run, **DIRECT)).energy < 1e-6


def test_earlier_solutions_save_iterations(iterations):
    states = []
    run = ETD | {"step": 1e-4, "end": 4e-3, "watch": lambda _: states.append(len(iterations))}
    msfem.solve(allen_cahn(space([14, 14, 14])), **run)
    assert iterations[states[-1] - 1] <= iterations[states[1] - 1] / 2


@pytest.mark.parametrize("unit", [1e-15, 1e9])
def test_multigrid_does_not_depend_on_the_unit_of_kappa(iterations, unit):
    V = space([14, 14, 14])
    problem = msfem.Problem(V, unit * medium(V), 1.0, bcs=[msfem.Dirichlet()])
    assert distance(problem, msfem.solve(problem), msfem.solve(problem, **DIRECT)).energy < 1e-7
    assert 0 < max(iterations) < 40


@pytest.mark.parametrize(("axis", "flow"), [(0, 0), (2, 2), (2, 0)])
def test_multigrid_on_layers(iterations, axis, flow):
    problem, exact = layered(axis, flow)
    assert msfem.solve(problem).values == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_multigrid_needs_no_rescue_at_high_contrast(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


def test_a_factorization_takes_over_where_our_multigrid_fails(iterations, monkeypatch):
    problem, exact = layered(0, 0)
    monkeypatch.setitem(multigrid._ACCELERATED, "ksp_max_it", 1)
    assert msfem.solve(problem).values == pytest.approx(exact, rel=1e-6)
    assert not iterations
    with pytest.raises(msfem.SolverError, match="after 2 iterations"):
        msfem.solve(problem, petsc_options={"pc_type": "jacobi", "ksp_max_it": 2})


def test_a_factorization_that_has_no_room_says_so():
    problem = msfem.Problem(space([28, 28, 28]), 1.0, 1.0, bcs=[msfem.Dirichlet()])
    capped = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 2}  # megabytes
    with pytest.raises(msfem.SolverError, match="out of memory"):
        msfem.solve(problem, petsc_options=capped)


def test_one_solver_serves_the_snapshots_and_the_reference(monkeypatch):
    problem = layered(0, 0)[0]
    basis = msfem.build_basis(problem, (2, 2, 2), 8, snapshots="global")
    assert shifted_solver(problem, 0.0, 1) is basis.responses.solver
    monkeypatch.setattr("msfem_dolfinx.problem.fine_solver.FineSolver", None)
    assert msfem.solve(problem, basis, reference=True).errors.energy < 0.01


if __name__ == "__main__":
    choice.MANY_ENTRIES = 0
    for kind, side, contrast in (
        ("channels", 16, 1e6),
        ("channels", 24, 1e7),
        ("strands", 32, 1e4),
    ):
        V = space([side] * 3)
        kappa = msfem.sample_field(V.mesh, msfem.generate_field(kind, [side] * 3, contrast))
        problem = msfem.Problem(V, kappa, bcs=[msfem.Dirichlet()])
        x = V.tabulate_dof_coordinates()[: problem.owned]
        exact = np.prod(x * (1 - x), axis=1)
        for shift in (30.0, 3e4, 3.0):
            fine = shifted_solver(problem, shift, 1)
            fine.solve(np.ones(problem.owned), 1e-6)
            most = 20 if HYPRE else 15
            assert not fine.direct and 0 < fine.ksp.its < most, (kind, shift)
            found = fine.solve(problem.stiffness @ exact + shift * (problem.mass @ exact), 1e-11)
            assert found == pytest.approx(exact, abs=1e-6), (kind, shift)
