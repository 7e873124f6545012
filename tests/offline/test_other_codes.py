"""A basis from a user's matrix, and a basis in a user's solver.

As a script, the MPI side of a test.
"""

import runpy
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from launch import ROOT, mpirun
from petsc4py import PETSc
from problems import allen_cahn, distance, facets, medium, saddle, side, space
from scipy import sparse

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
COMM = MPI.COMM_WORLD


def as_matrix(problem, rows):
    """From every function's values at the owned nodes."""
    columns = sparse.csr_array(np.transpose(rows))
    sizes, arrays = (problem.A.getSizes()[0], (None, len(rows))), (columns.indptr, columns.indices)
    return PETSc.Mat().createAIJ(sizes, csr=(*arrays, columns.data), comm=COMM).transpose()


def sines(problem, count):
    x = np.pi * problem.V.tabulate_dof_coordinates()[: problem.owned]
    waves = 1 + np.array(list(np.ndindex(count, count)))
    return as_matrix(problem, [np.sin(i * x[:, 0]) * np.sin(j * x[:, 1]) for i, j in waves])


@pytest.mark.parametrize("robin", [False, True])
def test_the_coarse_operators_are_petscs_products_with_r(robin):
    V = space([24, 18])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0)), *[msfem.Robin(side(V, 1, 1.0), 3.0)] * robin]
    problem = msfem.Problem(V, medium(V), capacity=lambda x: 1 + x[0], bcs=bcs)
    basis = msfem.build_basis(problem, (4, 3), [2, 3, 4, 3] * 5)
    for ours, fine in ((basis.A, problem.A), (basis.M, problem.M)):
        product = basis.R.matMult(fine).matMult(basis.R.transpose(PETSc.Mat()))
        assert (product - ours).norm() < 1e-12 * ours.norm()


def test_our_own_matrix_gives_our_own_answer():
    problem, run = allen_cahn(space([24, 24]), initial=saddle), {"step": 5e-4, "end": 0.03}
    built = msfem.build_basis(problem, (4, 4), 4)
    given = msfem.Basis.from_matrix(problem, built.R)
    ours, theirs = (msfem.solve(problem, basis, **run) for basis in (built, given))
    assert distance(problem, theirs, ours).energy < 1e-8
    assert theirs.estimates.space == pytest.approx(ours.estimates.space, rel=1e-6)
    assert "from a matrix" in str(given)


def test_functions_that_reach_everywhere_with_deim_and_the_estimates():
    """The solution is the harmonic x, a few sines, and what the cube makes of those."""
    V, run = space([96, 96]), {"step": 2e-4, "end": 0.04, "scheme": "sbdf2"}
    bcs = [msfem.Dirichlet(value=lambda x, t: x[0] * (1 + t))]
    problem = msfem.Problem(V, 1.0, lambda u: 30 * (u - u**3), lambda x: x[0], bcs)
    errors = []
    for count in (4, 8):
        basis = msfem.Basis.from_matrix(problem, sines(problem, count))
        solution = msfem.solve(problem, basis, **run, deim=msfem.Deim(1e-4), reference=True)
        assert solution.dofs == count**2 and solution.deim.full_assemblies < 60
        assert solution.estimate == pytest.approx(solution.errors.energy, rel=0.15)
        errors.append(solution.errors.energy)
    assert errors[1] < errors[0] / 2 < 0.05


@pytest.mark.parametrize("method", ["correct", "accumulate"])
def test_enrichment_wells_and_a_picture(method, tmp_path):
    V, wells = space([32, 32]), {"pump": msfem.Well([0.3, 0.6], rate=-1.0)}
    problem = msfem.Problem(V, medium(V, contrast=100), 1.0, bcs=[msfem.Dirichlet()], wells=wells)
    basis = msfem.Basis.from_matrix(problem, sines(problem, 3))
    plain = msfem.solve(problem, basis, reference=True)
    assert plain.estimate == pytest.approx(plain.errors.energy, rel=0.1)
    enriched = msfem.solve(problem, basis, online=msfem.Online(method, 1e-7), reference=True)
    assert enriched.errors.energy < 1e-4 < plain.errors.energy
    assert msfem.plot(basis, tmp_path / "basis.png").axes


def test_bad_matrices_are_refused(tmp_path):
    problem = allen_cahn(space([4, 4]))
    rim = np.isin(np.arange(25), problem.boundary.fixed) * 1.0
    for R, words in (
        (np.eye(25), "PETSc matrix, not ndarray"),
        (sines(problem, 2).transpose(), r"shape \(25, 4\)"),
        (as_matrix(problem, [1 - rim, rim]), "row 1 of R is zero"),
        (as_matrix(problem, [np.full(25, np.nan)]), "not finite"),
    ):
        with pytest.raises(msfem.InputError, match=words):
            msfem.Basis.from_matrix(problem, R)
    with pytest.raises(msfem.InputError, match="not stored"):
        msfem.save_basis(tmp_path / "b.h5", msfem.Basis.from_matrix(problem, sines(problem, 2)))


def test_a_checkpoint_knows_the_matrix(tmp_path):
    problem, checkpoint = (
        allen_cahn(space([8, 8])),
        msfem.Checkpoint(tmp_path / "c.h5", 2, resume=True),
    )
    first, other = (msfem.Basis.from_matrix(problem, sines(problem, count)) for count in (2, 3))
    for end in (2e-3, 4e-3):
        msfem.solve(problem, first, step=1e-3, end=end, checkpoint=checkpoint)
    with pytest.raises(msfem.InputError, match="differs in basis"):
        msfem.solve(problem, other, step=1e-3, end=6e-3, checkpoint=checkpoint)


@pytest.mark.slow
def test_the_demo_of_cem_converges_in_h():
    errors = runpy.run_path(str(ROOT / "demos/cem.py"))["main"](48, (4, 8))
    assert errors[1] < errors[0] / 2 and errors[1] < 0.06


@pytest.mark.slow
def test_a_basis_beats_gamg_as_a_preconditioner(cells=128, coarse=16):
    V = space([cells, cells])
    kappa = medium(V, msfem.generate_field("channels", [cells, cells], 1e6))
    problem = msfem.Problem(V, kappa, 1.0, bcs=[msfem.Dirichlet()])
    basis, exact = msfem.build_basis(problem, (coarse, coarse), 5), msfem.solve(problem)
    u, v, counts = ufl.TrialFunction(V), ufl.TestFunction(V), []
    for ours in (False, True):
        own = LinearProblem(
            kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets(V)), V)],
            petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"},
            petsc_options_prefix="own_",
        )
        if ours:
            basis.precondition(own.solver)
        assert msfem.relative_errors(own.solve(), exact.u, problem).energy < 1e-4
        counts.append(own.solver.its)
    assert 3 * counts[1] < counts[0], counts


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    test_the_coarse_operators_are_petscs_products_with_r(True)
    test_functions_that_reach_everywhere_with_deim_and_the_estimates()
    test_a_basis_beats_gamg_as_a_preconditioner()
