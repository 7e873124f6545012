"""Online enrichment and the error estimate."""

import warnings

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ETD, allen_cahn, distance, medium, saddle, side, space, steady

import msfem_dolfinx as msfem
from msfem_dolfinx import Online

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
METHODS = ["correct", "reset", "accumulate"]


@pytest.fixture(scope="module")
def sharp():
    problem = allen_cahn(eps=0.03, initial=saddle)
    return problem, msfem.build_basis(problem, (6, 6), 2), {"step": 5e-4, "end": 0.01}


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.integers(0, 100),
    st.sampled_from(METHODS),
    st.sampled_from([{"uniform": True}, {"share": 0.6}, {"tolerance": 1e-3}]),
    st.booleans(),
)
def test_the_energy_error_of_a_steady_problem_never_rises(seed, method, marking, simplices):
    problem = steady(space([24, 24], simplices=simplices), "lognormal", seed=seed, contrast=1e6)
    online = Online(method, levels=4, max_functions=2, **marking)
    levels = msfem.solve(
        problem, msfem.build_basis(problem, (4, 5), 1), online=online, reference=True
    ).levels
    errors = np.array([level.errors.energy for level in levels])
    assert (np.diff(errors) <= 1e-9).all()
    assert errors[-1] < 0.7 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["step", "stiffness"])
def test_uniform_levels_add_one_function_for_each_interior_node(sharp, operator):
    problem, _, options = sharp
    basis = msfem.build_basis(problem, (6, 6), 2, boundary="none")
    online = Online("reset", levels=2, uniform=True, operator=operator)
    solution = msfem.solve(problem, basis, **options | {"end": 5e-4}, online=online, reference=True)
    assert [level.dofs for level in solution.levels] == [50, 75, 100]
    assert solution.levels[2].errors.energy < 0.15 * solution.levels[0].errors.energy


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["implicit-euler", "etd", "sbdf2"])
@pytest.mark.parametrize("method", METHODS)
def test_enrichment_recovers_a_sharp_interface(sharp, method, scheme):
    problem, basis, options = sharp
    options = options | {"scheme": scheme, "reference": True, "reports": 2}
    assert msfem.solve(problem, basis, **options).errors.energy > 0.25
    solution = msfem.solve(problem, basis, online=Online(method), deim=msfem.Deim(), **options)
    assert solution.errors.energy < 3e-3
    assert solution.history[-1].indicator <= 1e-4
    assert all("from the time steps" in text for text in solution.warnings)
    assert (solution.dofs == basis.size) == (method == "correct")


@pytest.mark.slow
def test_accumulate_keeps_to_its_cap_and_rests_once_it_has_enough():
    problem = allen_cahn(sign=0.0)
    basis = msfem.build_basis(problem, (6, 6), 2)
    online = Online("accumulate", 1e-3, max_functions=4)
    runs = [
        msfem.solve(problem, basis, step=2e-3, end=end, online=online, reference=True)
        for end in (0.1, 0.12)
    ]
    assert max(report.dofs for report in runs[1].history) <= basis.size + 4 * 25
    assert runs[1].enriched.max() > 4
    assert runs[1].enriched.sum() == runs[0].enriched.sum()
    assert runs[1].errors.energy < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_nothing_depends_on_the_scale(method):
    V = space([48, 48])
    basis = msfem.build_basis(steady(V), (6, 6), 3)
    runs = [
        msfem.solve(steady(V, source=s), basis, online=Online(method, 1e-3)) for s in (1.0, 1e-200)
    ]
    assert (runs[0].enriched == runs[1].enriched).all()
    assert runs[1].estimate == pytest.approx(runs[0].estimate, rel=1e-6)
    assert runs[1].values * 1e200 == pytest.approx(runs[0].values, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_steady_nonlinear_problem_with_data(method):
    V = space([48, 48])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), lambda x: 1 + x[1]), msfem.Flux(side(V, 1, 1.0), 2.0)]
    problem = msfem.Problem(V, medium(V), lambda u: -50 * u * u * u, bcs=bcs)
    basis = msfem.build_basis(problem, (6, 6), 3)
    assert (
        msfem.solve(problem, basis, online=Online(method, 1e-6), reference=True).errors.energy
        < 1e-4
    )


@pytest.mark.slow
def test_the_memory_budget_changes_no_result(sharp):
    problem, basis, options = sharp
    runs = [
        msfem.solve(problem, basis, **options, scheme="etd", online=Online(memory=m))
        for m in (0.1, 100)
    ]
    assert distance(problem, *runs).energy < 1e-12


def test_residuals_that_add_up_warn(sharp):
    problem, basis, options = sharp
    with pytest.warns(msfem.AccuracyWarning, match="add up to"):
        msfem.solve(problem, basis, **options, scheme="etd", online=Online("accumulate", 0.05))


def test_a_tolerance_that_is_missed_warns(sharp):
    problem, basis, options = sharp
    with pytest.warns(msfem.AccuracyWarning, match="did not reach its tolerance"):
        msfem.solve(
            problem, basis, **options, scheme="etd", online=Online(tolerance=1e-9, levels=1)
        )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "modes"), [("gmsfem", 4), ("gmsfem", 10), ("msgfem", 8)])
@pytest.mark.parametrize("field", ["channels", "lognormal"])
@pytest.mark.parametrize("closed", [False, True])
def test_the_estimate_is_within_a_factor_of_two(field, method, modes, closed):
    problem = allen_cahn(field=field, closed=closed, eps=0.3)
    basis = msfem.build_basis(problem, (8, 8), modes, method=method)
    for report in msfem.solve(
        problem, basis, **ETD | {"end": 0.004, "step": 2e-4}, reference=True, reports=2
    ).history:
        assert 0.5 < report.estimate / report.errors.energy < 2


def test_a_lost_solution_warns_and_a_constant_one_does_not(sharp):
    problem, basis, options = sharp
    with pytest.warns(msfem.AccuracyWarning, match=r"estimated energy error.*modes.*\[online\]"):
        msfem.solve(problem, basis, **options)
    problem = allen_cahn(closed=True, initial=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        basis, steps = msfem.build_basis(problem, (2, 2), 2), ETD | {"step": ETD["step"] / 2}
        assert msfem.solve(problem, basis, **steps).estimate < 1e-3


@pytest.mark.parametrize("cause", ["initial state", "pulse"])
def test_the_estimate_remembers_what_slow_diffusion_does_not_erase(cause):
    def spot(x, exp=np.exp):
        return exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.003)

    def pulse(x, t):
        return ufl.conditional(ufl.lt(abs(t - 0.085), 0.01), spot(x, ufl.exp), 0.0)

    data = {"initial": spot} if cause == "initial state" else {"source": pulse}
    problem = msfem.Problem(space([48, 48]), 1e-5, **data, bcs=[msfem.Dirichlet()])
    basis = msfem.build_basis(problem, (6, 6), 3)
    solution = msfem.solve(problem, basis, step=0.01, end=0.5, reference=True, reports=2)
    assert 0.5 < solution.estimate / solution.errors.energy < 2
    assert solution.warnings


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_tolerance_does_not_depend_on_an_offset(method):
    V, errors = space([48, 48]), []
    for offset in (0.0, 300.0):
        bcs = [msfem.Dirichlet(side(V, 0, end), offset + end) for end in (0.0, 1.0)]
        problem = msfem.Problem(V, medium(V), initial=offset, bcs=bcs)
        basis = msfem.build_basis(problem, (6, 6), 3)
        solution = msfem.solve(
            problem, basis, step=1e-3, end=5e-3, online=Online(method), reference=True
        )
        errors.append(solution.errors.energy)
    assert max(errors) < 2e-3


@pytest.mark.slow
def test_the_estimate_follows_a_solution_that_decays():
    problem = allen_cahn(eps=0.03, sign=-1.0)
    basis = msfem.build_basis(problem, (8, 8), 8, method="msgfem")
    solution = msfem.solve(
        problem, basis, step=1e-4, end=0.014, scheme="etd", reference=True, reports=2
    )
    assert abs(solution.values).max() < 1e-6
    assert 0.3 < solution.estimate / solution.errors.energy < 2


@pytest.mark.slow
@pytest.mark.parametrize(("method", "steps"), [("correct", 300), ("reset", 40)])
def test_a_long_run_does_not_magnify_round_off(method, steps):
    """Another rank count changes only round-off, as this change of the initial state does."""
    V, runs = space([48, 48]), []
    for noise in (0.0, 1e-13):

        def initial(x, noise=noise):
            return saddle(x) + 0.1 * x[0] + noise * np.sin(1e3 * x[0])

        problem = allen_cahn(V, "strands", eps=0.015, contrast=100, initial=initial)
        basis = msfem.build_basis(problem, (6, 6), 2)
        options = {"step": 2.25e-4, "end": 2.25e-4 * steps, "scheme": "etd", "reports": 1}
        runs.append(msfem.solve(problem, basis, **options, online=Online(method, 1e-3)))
    assert (runs[0].enriched == runs[1].enriched).all()
    assert distance(problem, *runs).l2 < 1e-11


@pytest.mark.slow
def test_correct_follows_a_drift_that_is_under_the_tolerance_in_every_step(sharp):
    problem, basis, _ = sharp
    options = {"step": 1e-5, "end": 5e-3, "scheme": "etd", "reports": 1, "reference": True}
    solution = msfem.solve(problem, basis, **options, online=Online(tolerance=0.02))
    assert len(solution.levels) == 1
    assert solution.errors.energy < 2 * 0.02


def test_correct_moves_inclusions_that_the_basis_lacks():
    problem = allen_cahn(field="inclusions", contrast=1e6, initial=saddle)
    basis = msfem.build_basis(problem, (4, 4), 1)
    options = {"step": 2e-3, "end": 0.4, "scheme": "etd", "reports": 1, "reference": True}
    assert msfem.solve(problem, basis, **options, online=Online()).errors.energy < 1e-4


def test_a_solution_that_underflows_ends_its_levels():
    problem = allen_cahn(space([12, 12]), eps=0.03, sign=-1.0, initial=1e-280)
    basis = msfem.build_basis(problem, (3, 3), 2)
    solution = msfem.solve(problem, basis, step=1e-3, end=0.12, scheme="etd", online=Online())
    assert abs(solution.values).max() < 1e-308
    assert not any("tolerance of" in text for text in solution.warnings)


@pytest.mark.slow
def test_correct_is_right_where_no_cycle_contracts():
    V = space([32, 32], [1, 1e-3])
    problem = msfem.Problem(V, medium(V), bcs=[msfem.Dirichlet(side(V, 0, 0.0), 1.0)])
    basis, online = msfem.build_basis(problem, (4, 4), 3), Online(tolerance=5e-3)
    solution = msfem.solve(problem, basis, **ETD, online=online, reference=True, reports=1)
    assert solution.errors.energy < 2 * 5e-3


def test_the_estimate_remembers_what_early_steps_left():
    problem = allen_cahn(space([32, 32]), sign=0.0)
    options = {"step": 1e-6, "end": 3e-4, "scheme": "etd", "reference": True, "reports": 1}
    basis, online = msfem.build_basis(problem, (4, 4), 3), Online(tolerance=5e-3)
    solution = msfem.solve(problem, basis, **options, online=online)
    assert 0.5 < solution.estimate / solution.errors.energy < 2


def test_the_estimate_claims_no_more_than_the_tolerance(sharp):
    problem, basis, options = sharp
    solution = msfem.solve(problem, basis, **options, scheme="etd", online=Online(tolerance=0.02))
    assert min(report.estimate for report in solution.history) >= 0.02
