"""The partition of unity, the local spaces and the Galerkin operators."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ETD, allen_cahn, facets, medium, side, slotted_space, space, steady
from scipy import sparse

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.band import BandCholesky, BandLayout, independent
from msfem_dolfinx.offline.construction import _orthonormal
from msfem_dolfinx.offline.grid import CoarseGrid
from msfem_dolfinx.offline.neighborhood import Partition
from msfem_dolfinx.offline.subdomain import Subdomain

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def neighborhoods(problem, coarse, nodes=None, oversampling=0.0):
    subdomain = Subdomain(problem, CoarseGrid(problem.mesh, coarse), oversampling)
    return Partition(subdomain).neighborhoods(subdomain.own if nodes is None else nodes)


def energy_error(problem, *arguments, **options):
    basis = msfem.build_basis(problem, *arguments, **options)
    return msfem.solve(problem, basis, reference=True).errors.energy


def as_scipy(mat):
    return sparse.csr_array(mat.getValuesCSR()[::-1], shape=mat.getSize())


def assert_partition_of_unity(problem, coarse):
    total = np.zeros(problem.dofs)
    for patch in neighborhoods(problem, coarse):
        total[patch.nodes] += patch.chi
        assert not patch.chi[patch.cut].any()
    assert total == pytest.approx(1, abs=1e-13)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.integers(1, 9), st.integers(1, 4)), min_size=2, max_size=3), st.booleans()
)
def test_the_partition_sums_to_one_on_any_grids(sizes, simplices):
    cells, coarse = [n for n, _ in sizes], [max(min(c, n // 2), 1) for n, c in sizes]
    V = space(cells, [20.0, 10.0, 2.0][: len(cells)], simplices)
    assert_partition_of_unity(msfem.Problem(V, medium(V, "lognormal", 1e7)), coarse)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gmsfem", "msgfem"])
@pytest.mark.parametrize("holes", ["held", "closed"])
def test_neighborhoods_that_are_empty_or_in_pieces(method, holes):
    V = slotted_space()
    fixed = facets(V) if holes == "held" else side(V, 1, 0.0)
    problem = msfem.Problem(V, medium(V), 1.0, bcs=[msfem.Dirichlet(fixed, lambda x: x[0] / 50)])
    assert_partition_of_unity(problem, (8, 8))
    assert max(patch.pieces.max() for patch in neighborhoods(problem, (8, 8))) > 0
    basis = msfem.build_basis(problem, (8, 8), 6, method=method)
    assert basis.counts[5 * 9 + 5] == 0
    assert msfem.solve(problem, basis, reference=True).errors.energy < 0.1
    assert msfem.solve(problem, basis, reference=True, online=msfem.Online()).errors.energy < 1e-3


@pytest.mark.parametrize(
    ("make", "coarse"),
    [
        (lambda: space([14, 11], simplices=True), (4, 3)),
        (lambda: space([7, 6, 5]), (3, 2, 2)),
        (slotted_space, (8, 8)),
    ],
)
def test_the_matrices_of_blocks_add_up_to_those_of_their_neighborhood(make, coarse):
    for patch in neighborhoods(steady(make()), coarse):
        whole = patch.assemble(lambda u, v, k: k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        pairs = (patch.diffusion, whole), (patch.spectral_weight(), patch.mass(patch.kappa_hat))
        for summed, assembled in pairs:
            assert abs(summed - assembled).max() < 1e-9 * assembled.max()


@given(st.integers(0, 9), st.lists(st.integers(0, 6), max_size=8), st.integers(0, 99))
def test_orthonormal_columns_are_the_first_of_each_direction(height, directions, seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((height, 7))[:, directions] * 10.0 ** random.integers(
        -200, 200
    )
    frame, kept = _orthonormal(columns)
    assert (
        kept.tolist() == [k for k, d in enumerate(directions) if d not in directions[:k]][:height]
    )
    assert frame.T @ frame == pytest.approx(np.eye(len(kept)))
    shares = frame.T @ columns[:, kept] / abs(columns).max(initial=0)
    assert np.tril(shares, -1) == pytest.approx(0 * shares) and (shares.diagonal() > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("node", [0, 8, 24])
@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_slepc_agrees_with_dense_algebra_on_explicit_snapshots(node, contrast):
    problem = steady(space([96, 96]), contrast=contrast)
    (patch,) = neighborhoods(problem, (6, 6), [node])
    A, W = patch.stiffness.toarray(), patch.mass(patch.kappa_hat).toarray()
    inside, snapshots = ~(patch.rim | patch.held), np.eye(len(A))[:, patch.rim]
    snapshots[inside] = -np.linalg.solve(A[inside][:, inside], A[inside] @ snapshots)
    exact = scipy.linalg.eigh(snapshots.T @ A @ snapshots, snapshots.T @ W @ snapshots)[0]
    for count in (3, 7):
        _, found = msfem.harmonic_modes(patch, patch.mass(patch.kappa_hat), count)
        assert found == pytest.approx(exact[:count], rel=1e-5, abs=1e-6)


def test_a_tie_goes_to_the_function_that_varies_along_x():
    (patch,) = neighborhoods(steady(contrast=1.0), (4, 4), [12])
    functions, values = msfem.harmonic_modes(patch, patch.mass(patch.kappa_hat), 3)
    assert values[1] == pytest.approx(values[2], rel=1e-8)
    for function, along in zip(functions.T[1:], patch.x.T, strict=True):
        assert abs(np.corrcoef(function, along)[0, 1]) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "coarse"), [([23, 17], (4, 3)), ([7, 8, 5], (2, 3, 2))])
@pytest.mark.parametrize("simplices", [False, True])
def test_the_coarse_operators_are_galerkin_projections(cells, coarse, simplices):
    problem = steady(space(cells, simplices=simplices), "lognormal")
    basis = msfem.build_basis(problem, coarse, 3)
    R = as_scipy(basis.R)
    assert not R[:, problem.boundary.fixed].toarray().any()
    assert basis.function(5).x.array == pytest.approx(R[[5]].toarray()[0])
    for coarse_matrix, fine in ((basis.A, problem.A), (basis.M, problem.M)):
        expected = (R @ as_scipy(fine) @ R.T).toarray()
        assert abs(as_scipy(coarse_matrix).toarray() - expected).max() < 1e-12 * expected.max()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gmsfem", "msgfem"])
def test_the_error_does_not_grow_with_contrast(method):
    V = space([48, 48])
    errors = [
        energy_error(steady(V, contrast=c), (6, 6), 10, method=method) for c in (1e2, 1e4, 1e6, 1e8)
    ]
    assert max(errors) < 0.1
    assert max(errors[1:]) < 1.5 * errors[0]
    assert errors[3] < 1.02 * errors[2]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_msgfem_halves_the_error_on_lognormal_fields(seed):
    problem = steady(space([64, 64]), msfem.generate_field("lognormal", [64, 64], 1e6, seed))
    assert energy_error(problem, (8, 8), 8, method="msgfem") < 0.5 * energy_error(
        problem, (8, 8), 8
    )


@pytest.mark.slow
def test_random_and_oversampled_snapshots():
    problem = steady()
    harmonic = energy_error(problem, (4, 4), 6)
    random = [energy_error(problem, (4, 4), 6, snapshots="random", seed=s) for s in (0, 0, 1)]
    assert random[0] == random[1] != random[2]
    for error in (*random, energy_error(problem, (4, 4), 6, oversampling=0.25)):
        assert harmonic != error < 3 * harmonic


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1.0, 1e10])
@pytest.mark.parametrize("method", ["gmsfem", "msgfem"])
def test_more_modes_than_the_fine_space_has_give_the_fine_solution(method, contrast):
    problem = steady(space([16, 16]), contrast=contrast)
    basis = msfem.build_basis(problem, (8, 8), 30, method=method)
    assert 15 * 15 <= basis.size < 1.3 * 15 * 15
    assert msfem.solve(problem, basis, reference=True).errors.l2 < (
        1e-10 if contrast == 1 else 1e-2
    )


def test_modes_by_node_and_by_threshold():
    problem, modes = steady(), 1 + np.arange(25) % 3
    assert (msfem.build_basis(problem, (4, 4), modes).counts == modes).all()
    ample = msfem.build_basis(problem, (4, 4), 16).eigenvalues
    expected = np.maximum((ample < 100).sum(axis=1), 1)
    assert expected.min() < expected.max() < 16
    assert (msfem.build_basis(problem, (4, 4), threshold=100).counts == expected).all()


@pytest.mark.parametrize("accuracy", [0.1, 0.01])
def test_a_requested_accuracy_is_met_without_much_to_spare(accuracy):
    assert accuracy / 4 < energy_error(steady(), accuracy=accuracy) < 1.5 * accuracy


def test_an_accuracy_out_of_reach_warns():
    with pytest.warns(msfem.AccuracyWarning, match=r"cannot safely reach.*\[online\]"):
        msfem.build_basis(steady(), (3, 3), 3, accuracy=1e-4)


def test_a_local_space_of_the_users_own():
    def by_ufl(patch, count):
        weight = patch.assemble(lambda u, v, kappa: kappa * u * v * ufl.dx(degree=2))
        assert abs(weight - patch.mass(patch.kappa)).max() < 1e-12 * weight.max()
        return msfem.harmonic_modes(patch, patch.mass(patch.kappa_hat), count)

    problem = steady()
    assert energy_error(problem, (4, 4), 3, method=by_ufl) == pytest.approx(
        energy_error(problem, (4, 4), 3)
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["implicit-euler", "etd", "sbdf2"])
def test_boundary_data_that_moves(scheme):
    V = space([48, 48])
    bcs = [
        msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: np.sin(3 * x[1] - 40 * t)),
        msfem.Flux(side(V, 0, 1.0), lambda x, t: 100 * t * x[1]),
    ]
    problem = msfem.Problem(V, medium(V), lambda u: -u * u * u, bcs=bcs)
    basis = msfem.build_basis(problem, (6, 6), 10, method="msgfem")
    solution = msfem.solve(problem, basis, **ETD | {"scheme": scheme}, reference=True, reports=1)
    assert solution.errors.energy < 0.03
    fixed = problem.boundary.fixed
    assert solution.values[fixed] == pytest.approx(solution.reference.values[fixed], abs=1e-9)


def test_no_flow_conserves_mass():
    problem = allen_cahn(sign=0.0, closed=True)
    solution = msfem.solve(problem, msfem.build_basis(problem, (5, 5), 2), **ETD)
    masses = [(problem.mass @ u).sum() for u in (problem.initial_values(), solution.values)]
    assert masses[1] == pytest.approx(masses[0], rel=1e-10)


@given(st.integers(1, 60), st.integers(0, 1000))
def test_band_cholesky_against_dense_algebra(size, seed):
    random = np.random.default_rng(seed)
    root = sparse.random_array((size, size), density=0.06, rng=random) + sparse.eye_array(size)
    matrix = (root @ root.T + sparse.eye_array(size)).tocsr()
    fixed, right = random.random(size) < 0.2, random.standard_normal((size, 2))
    exact = np.zeros((size, 2))
    exact[~fixed] = np.linalg.solve(matrix.toarray()[~fixed][:, ~fixed], right[~fixed])
    factors = [BandCholesky(matrix, fixed)]
    if not fixed.all():
        factors.append(BandCholesky(matrix, layout=BandLayout(matrix, omitted=fixed)))
    for factor in factors:
        assert factor.solve(right) == pytest.approx(exact)
        assert factor.dual_norms(right) == pytest.approx((right * exact).sum(axis=0))


@given(st.integers(1, 12), st.integers(0, 12), st.integers(0, 1000))
def test_independent_keeps_as_many_functions_as_the_rank(rank, extra, seed):
    vectors = np.random.default_rng(seed).standard_normal((rank + extra, rank))
    keep = independent(sparse.csr_array(vectors @ vectors.T), tolerance=1e-9)
    assert keep.sum() == np.linalg.matrix_rank(vectors[keep]) == rank


def test_accuracy_sees_a_source_that_starts_from_zero():
    problem = steady(source=lambda t: t)
    basis = msfem.build_basis(problem, accuracy=0.02, end=0.1)
    assert msfem.solve(problem, basis, step=0.01, end=0.1, reference=True).errors.energy < 0.03
