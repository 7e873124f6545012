"""The fine solver against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import allen_cahn, facets, layered, side, space

import msfem_dolfinx as msfem


def l2_error(u, exact):
    return np.sqrt(fem.assemble_scalar(fem.form((u - exact) ** 2 * ufl.dx(degree=4))))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "simplices"), [(2, False), (2, True), (3, False), (3, True)])
def test_second_order_in_space(dim, simplices):
    errors = []
    for n in (6, 12) if dim == 3 else (8, 16, 32):
        V = space([n] * dim, simplices=simplices)
        x = ufl.SpatialCoordinate(V.mesh)
        exact, kappa = ufl.sin(2 * x[0]) * ufl.exp(x[dim - 1]), 2 + x[0] * x[1]
        forcing = exact**3 - ufl.div(kappa * ufl.grad(exact))
        problem = msfem.Problem(
            V, kappa, lambda u, g=forcing: g - u**3, bcs=[msfem.Dirichlet(facets(V), exact)]
        )
        errors.append(l2_error(msfem.solve(problem).u, exact))
    assert orders(errors) == pytest.approx(2, abs=0.1)


def manufactured_in_time(V):
    """u = (1 + x + 2y) cos 3t is exact in space, so all error is the scheme's."""

    def source(x, t, u):
        shape = 1 + x[0] + 2 * x[1]
        return -3 * shape * ufl.sin(3 * t) + ufl.sin(u) - ufl.sin(shape * ufl.cos(3 * t))

    def exact(x, t):
        return (1 + x[0] + 2 * x[1]) * np.cos(3 * t)

    right = side(V, 0, 1.0)
    bcs = [
        msfem.Dirichlet(np.setdiff1d(facets(V), right), exact),
        msfem.Flux(right, lambda x, t: 0.1 * np.cos(3 * t)),
    ]
    return msfem.Problem(V, 0.1, source, lambda x: exact(x, 0.0), bcs), exact


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("etd", 1), ("sbdf2", 2)])
def test_order_in_time(scheme, order):
    V = space([6, 6])
    problem, exact = manufactured_in_time(V)
    truth = exact(V.tabulate_dof_coordinates().T, 1.0)
    runs = [msfem.solve(problem, step=1 / n, end=1.0, scheme=scheme) for n in (40, 80, 160)]
    assert orders([abs(run.values - truth).max() for run in runs]) == pytest.approx(order, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
def test_second_order_scheme_keeps_its_order_at_high_contrast_with_deim():
    # The start is a relaxed state. A rough one has a layer in time that no step resolves.
    rough = allen_cahn(contrast=1e8, eps=0.2)
    relaxed = msfem.solve(rough, step=1e-3, end=0.05, scheme="etd").u
    problem = allen_cahn(rough.V, contrast=1e8, eps=0.2, initial=relaxed)
    basis = msfem.build_basis(problem, (6, 6), 4)
    options = {"end": 0.05, "scheme": "sbdf2"}
    pod = msfem.Pod(problem.V, 1e-9)
    truth = msfem.solve(
        problem, basis, step=0.05 / 640, watch=lambda s: pod.add(s.source), **options
    )
    deim = msfem.Deim(pod=pod, guard=False)
    runs = [msfem.solve(problem, basis, step=0.05 / n, deim=deim, **options) for n in (20, 40, 80)]
    assert all(run.deim.full_assemblies == 0 for run in runs)
    errors = [msfem.relative_errors(run.u, truth.u, problem).l2 for run in runs]
    assert orders(errors) == pytest.approx(2, abs=0.25)


@pytest.fixture(scope="module")
def affine():
    V = space([2, 2])
    rate, supply, start = (fem.Constant(V.mesh, 0.0) for _ in range(3))
    return msfem.Problem(V, 1.0, lambda u: rate * u + supply, start), rate, supply, start


@pytest.mark.slow
@given(st.floats(-8, 8), st.floats(-2, 2), st.sampled_from([0.0, 1e-200, 1e-9, 0.3, -2.0]))
def test_etd_is_exact_for_an_affine_source(affine, a, b, u0):
    problem, rate, supply, start = affine
    rate.value, supply.value, start.value = a, b, u0
    exact = u0 * np.exp(0.3 * a) + b * (np.expm1(0.3 * a) / a if abs(a) > 1e-12 else 0.3)
    values = msfem.solve(problem, step=0.1, end=0.3, scheme="etd").values
    assert values == pytest.approx(exact, rel=1e-7, abs=1e-8 * abs(b) + 1e-305)


def test_etd_takes_a_source_that_is_undefined_at_zero():
    problem = msfem.Problem(space([2, 2]), 1.0, lambda u: -u * ufl.ln(u), 0.1)
    values = msfem.solve(problem, step=1e-3, end=1.0, scheme="etd").values
    assert values == pytest.approx(0.1 ** np.exp(-1.0), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "flow"), [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0)])
def test_layered_media_match_their_exact_solutions(axis, flow):
    problem, exact = layered(axis, flow)
    assert msfem.solve(problem).values == pytest.approx(exact, rel=1e-6)
    basis = msfem.build_basis(problem, (2, 3, 2), 3, method="msgfem")
    reduced = msfem.solve(problem, basis, online=msfem.Online(tolerance=1e-9))
    assert reduced.values == pytest.approx(exact, rel=1e-5)


def test_full_tensor_and_native_conditions():
    V = space([5, 7], simplices=True)
    g = fem.Function(V)
    g.interpolate(lambda x: x[0] + 2 * x[1])
    top = side(V, 1, 1.0)
    dofs = fem.locate_dofs_topological(V, 1, np.setdiff1d(facets(V), top))
    bcs = [fem.dirichletbc(g, dofs), msfem.Flux(top, 0.5 * 1 + 3.0 * 2)]
    problem = msfem.Problem(V, ufl.as_matrix([[2.0, 0.5], [0.5, 3.0]]), bcs=bcs)
    assert msfem.solve(problem).values == pytest.approx(g.x.array)


def test_kappa_in_si_units():
    V = space([8, 8])
    runs = [
        msfem.solve(msfem.Problem(V, k, k, bcs=[msfem.Dirichlet(facets(V))])) for k in (1.0, 1e-18)
    ]
    assert runs[1].values == pytest.approx(runs[0].values, rel=1e-10)


def test_petsc_options_choose_the_solver():
    problem, options = allen_cahn(), {"step": 1e-3, "end": 3e-3}
    iterative = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    direct = msfem.solve(problem, **options).values
    assert msfem.solve(problem, petsc_options=iterative, **options).values == pytest.approx(
        direct, abs=1e-8
    )
    with pytest.raises(msfem.SolverError, match="DIVERGED"):
        msfem.solve(problem, petsc_options=iterative | {"ksp_max_it": 2}, **options)


def test_watch_sees_every_step_in_order():
    seen = []
    problem = msfem.Problem(space([2, 2]), 1.0, 2.0, 1.0)
    msfem.solve(problem, step=0.25, end=1.0, watch=lambda s: seen.append((s.time, s.u.x.array[0])))
    assert np.array(seen) == pytest.approx(np.array([(t, 1 + 2 * t) for t in np.linspace(0, 1, 5)]))


@pytest.mark.parametrize("value", [lambda t: 2 * t, lambda t, x: 2 * t, lambda x, s: 2 * s])
def test_boundary_data_finds_its_time_by_name(value):
    problem = msfem.Problem(space([3, 3]), 1.0, 2.0, bcs=[msfem.Dirichlet(value=value)])
    assert msfem.solve(problem, step=0.1, end=0.5).values == pytest.approx(1.0)


def test_errors_are_measured_with_kappa_alone():
    V = space([4, 4])
    u, reference = fem.Function(V), fem.Function(V)
    u.interpolate(lambda x: x[0] + x[1])
    reference.interpolate(lambda x: x[0])
    errors = msfem.relative_errors(u, reference, ufl.as_vector([1.0, 9.0]))
    assert errors == pytest.approx((3.0, 1.0, 1.0))


@pytest.mark.parametrize("kind", ["channels", "lognormal"])
def test_a_finer_generated_field_is_the_same_medium(kind):
    coarse, fine = (np.log(msfem.generate_field(kind, [n, n], seed=3)) for n in (64, 192))
    assert np.corrcoef(coarse.ravel(), fine[1::3, 1::3].ravel())[0, 1] > 0.99
