"""Each part of the estimate, against the error that it stands for."""

import numpy as np
import pytest
import ufl
from drawn import cubic
from problems import allen_cahn, bump, medium, saddle, side, space, steady

import msfem_dolfinx as msfem
from msfem_dolfinx.estimate.scale import Scale
from msfem_dolfinx.stepping.fine import FineSystem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def within(factor, estimate, errors):
    ratios = np.divide(estimate, [errors.energy, errors.l2])
    return (1 / factor < ratios).all() and (ratios < factor).all()


def fisher(initial=lambda x: 0.5 - 0.5 * np.tanh((x[0] - 0.3) / 0.1)):
    V = space([128, 32], [4.0, 1.0])
    return msfem.Problem(V, 1.0, cubic(V, 0, 100, -100, 0), initial)


def inclusion(offset=0.0):
    def kappa(x):
        return np.where((abs(x[0] - 0.5) < 0.25) & (abs(x[1] - 0.5) < 0.25), 1e-6, 1.0)

    V = space([48, 48])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), offset + 1.0)]
    return msfem.Problem(V, kappa, initial=offset, bcs=bcs)


@pytest.mark.parametrize("scheme", ["implicit-euler", "etd", "sbdf2"])
@pytest.mark.parametrize("steps", [6, 40, 600])
def test_the_time_error_of_a_mode_that_decays(scheme, steps):
    """On a lattice the sine is an eigenvector, so the exact answer is known."""
    problem, end = msfem.Problem(space([16, 16]), 1.0, initial=bump, bcs=[msfem.Dirichlet()]), 0.05
    rate = 2 * 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
    solution = msfem.solve(problem, step=end / steps, end=end, scheme=scheme)
    exact = problem.function(np.exp(-rate * end) * problem.initial_values())
    assert solution.estimates.space == (0, 0) and solution.estimate is None
    assert within(1.5, solution.estimates.time, msfem.relative_errors(solution.u, exact, problem))


@pytest.mark.parametrize("steps", [24, 30, 36])
@pytest.mark.parametrize("folds", [10, 11, 12])
def test_the_time_error_of_a_decay_that_longer_steps_would_not_resolve(folds, steps):
    """Twelve steps leave about the same error as these do."""
    rates = (32 * np.sin(np.pi / 32 * np.array([1, 2]))) ** 2

    def exact(x, time=0.0):
        slow, fast = np.exp(-folds * time * rates / rates[1])
        return 2e-3 * slow * np.cos(np.pi * x[0]) + fast * np.cos(2 * np.pi * x[0])

    V = space([16, 1])
    problem = msfem.Problem(V, folds / rates[1], 0.0, lambda x: exact(x), mass="lumped")
    solution = msfem.solve(problem, step=1 / steps, end=1.0, scheme="sbdf2")
    truth = exact(V.tabulate_dof_coordinates().T, 1.0)
    errors = Scale(problem, truth, problem.initial_values()).of(solution.values - truth)
    assert within(1.5, solution.estimates.time, errors)


@pytest.mark.slow
def test_growth_ahead_of_a_front_is_seen():
    problem, run = fisher(), {"step": 5e-4, "end": 0.09, "scheme": "sbdf2"}
    basis = msfem.build_basis(problem, modes=8, method="msgfem")
    cheap = msfem.solve(problem, basis, **run, estimate="residual", reference=True)
    solution, errors = msfem.solve(problem, basis, **run), cheap.errors
    assert cheap.estimate < 0.3 * errors.energy
    assert solution.estimate == solution.estimates.space.energy
    assert within(2.5, solution.estimates.space, errors)
    assert any("mostly from the space: use more modes" in text for text in solution.warnings)


@pytest.mark.slow
def test_growth_is_seen_with_enrichment():
    problem = fisher(lambda x: 1e-2 * np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02))
    run = {"step": 5e-4, "end": 0.12, "scheme": "sbdf2", "online": msfem.Online(levels=0)}
    basis = msfem.build_basis(problem, modes=3)
    solution = msfem.solve(problem, basis, **run, reference=True)
    cheap = msfem.solve(problem, basis, **run, estimate="residual")
    assert solution.errors.energy > 3 * cheap.estimate
    assert within(2, solution.estimates.space, solution.errors)


@pytest.mark.slow
def test_a_tight_inclusion_is_seen_in_both_norms_whatever_the_offset():
    found = []
    for offset in (0.0, 293.0, 1e7):
        problem = inclusion(offset)
        basis = msfem.build_basis(problem, (3, 3), 8, method="msgfem")
        found.append(msfem.solve(problem, basis, step=0.01, end=2.0, reference=not offset))
    assert found[0].errors.l2 > 0.04 and within(1.2, found[0].estimates.space, found[0].errors)
    for solution in found[1:]:
        ours, plain = (
            [*e.space, *e.time, e.record] for e in (solution.estimates, found[0].estimates)
        )
        assert ours == pytest.approx(plain, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("level", [1.0, 293.0])
@pytest.mark.parametrize("modes", [None, 3])
def test_a_u_that_becomes_constant_draws_no_warning(level, modes):
    V = space([24, 24])
    problem = msfem.Problem(V, medium(V, "inclusions"), initial=lambda x: level + bump(x))
    basis = modes and msfem.build_basis(problem, (4, 4), modes)
    solution = msfem.solve(problem, basis, step=0.02, end=3.0)
    assert np.ptp(solution.values) < 1e-6 and solution.warnings == []


@pytest.mark.slow
def test_long_steps_draw_advice_on_the_steps():
    problem = allen_cahn(initial=lambda x: 4 * (0.5 - x[0]) * (0.5 - x[1]))
    basis = msfem.build_basis(problem, (6, 6), 8, snapshots="global", end=0.1)
    (warning,) = msfem.solve(problem, basis, step=0.01, end=0.1, scheme="etd").warnings
    assert "mostly from the time steps: use a shorter step" in warning


@pytest.mark.slow
def test_the_steps_of_thin_fronts_are_checked_with_few_jacobians(monkeypatch):
    jacobians, linearize = [], FineSystem.linearize
    monkeypatch.setattr(FineSystem, "linearize", lambda *a: jacobians.append(1) or linearize(*a))
    field = msfem.generate_field("strands", [64, 64], 1e4)
    problem = allen_cahn(space([64, 64]), field, 0.01, initial=saddle)
    msfem.solve(problem, end=0.1, time_tolerance=0.01, estimate="residual")
    alone = len(jacobians)
    solution = msfem.solve(problem, end=0.1, time_tolerance=0.01)
    assert len(jacobians) - alone < 3 * alone
    truth = msfem.solve(problem, end=0.1, time_tolerance=1e-4, estimate="residual")
    assert within(3, solution.estimates.time, msfem.relative_errors(solution.u, truth.u, problem))


@pytest.mark.slow
def test_a_decay_that_sets_in_at_once_is_followed_without_a_fine_run(monkeypatch):
    def source(x, t, u):
        spot = ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.2**2)
        return 100 * (u - u**3) + 5e3 * ufl.cos(2334 * t) * spot

    V, run = space([48, 48]), {"step": 5e-5, "end": 0.1, "scheme": "sbdf2"}
    problem = msfem.Problem(V, medium(V, "lognormal", 30), source, saddle, [msfem.Dirichlet()])
    fine = msfem.solve(problem, **run, estimate="residual")
    basis = msfem.build_basis(problem, (4, 4), 4, snapshots="global", end=0.1)
    monkeypatch.setattr("msfem_dolfinx.driver.estimation.Reference", None)
    solution = msfem.solve(problem, basis, **run)
    assert within(2, solution.estimates.space, msfem.relative_errors(solution.u, fine.u, problem))


@pytest.mark.slow
def test_a_pulse_between_two_steps_is_seen():
    def source(t):
        return 1 + 1e3 * ufl.exp(-(((t - 0.955) / 1e-3) ** 2))

    problem = msfem.Problem(space([8, 8]), 0.1, source, bcs=[msfem.Dirichlet()])
    solution = msfem.solve(problem, step=0.01, end=1.0)
    resolved = msfem.solve(problem, step=5e-4, end=1.0, scheme="sbdf2", estimate="residual")
    errors = msfem.relative_errors(resolved.u, solution.u, problem)
    assert errors.l2 > 0.5 and within(1.2, solution.estimates.time, errors)


@pytest.mark.slow
@pytest.mark.parametrize("snapshots", ["harmonic", "global"])
@pytest.mark.parametrize(("estimate", "factor"), [("full", 1.1), ("residual", 3)])
def test_a_steady_problem(snapshots, estimate, factor):
    problem = steady()
    basis = msfem.build_basis(problem, (6, 6), 4, snapshots=snapshots)
    solution = msfem.solve(problem, basis, estimate=estimate, reference=True)
    assert solution.estimates.time == (0, 0)
    assert within(factor, solution.estimates.space, solution.errors)


def test_the_residual_estimate_says_what_it_left_out():
    problem = inclusion()
    basis = msfem.build_basis(problem, (3, 3), 4)
    cheap, full = (
        msfem.solve(problem, basis, step=0.01, end=0.5, estimate=kind)
        for kind in ("residual", "full")
    )
    assert (cheap.estimates.time, len(cheap.unchecked), full.unchecked) == (None, 3, [])
    assert cheap.estimate == full.estimate and (cheap.values == full.values).all()


@pytest.mark.slow
def test_a_run_that_is_resumed_and_extended_keeps_its_error(tmp_path):
    problem, run = inclusion(), {"step": 0.01, "scheme": "sbdf2"}
    basis = msfem.build_basis(problem, (3, 3), 6)
    checkpoint = msfem.Checkpoint(tmp_path / "run.h5", 25, resume=True)

    def crash(state):
        if state.step == 60:
            raise KeyError

    with pytest.raises(KeyError):
        msfem.solve(problem, basis, **run, end=1.0, checkpoint=checkpoint, watch=crash)
    for end, tolerance in ((1.0, 1e-6), (1.7, 0.05)):
        resumed = msfem.solve(problem, basis, **run, end=end, checkpoint=checkpoint)
        unbroken = msfem.solve(problem, basis, **run, end=end)
        assert resumed.estimates.space == pytest.approx(unbroken.estimates.space, rel=tolerance)


def test_checkpoints_within_its_windows_leave_the_estimate_as_it_is(tmp_path):
    """They move sums of coarse states to the fine grid, which must come to the same."""
    V = space([24, 24])
    bcs = [
        msfem.Dirichlet(side(V, 0, 0.0), lambda t: 293 + np.sin(9 * t)),
        msfem.Flux(side(V, 1, 1.0), lambda t: np.cos(5 * t)),
    ]
    problem = msfem.Problem(V, medium(V, contrast=1e7), lambda u: 3 * (293 - u), 293.0, bcs)
    basis, run = msfem.build_basis(problem, (3, 3), 3), {"step": 0.005, "end": 0.5}
    plain = msfem.solve(problem, basis, **run, reference=True)
    saved = msfem.solve(problem, basis, **run, checkpoint=msfem.Checkpoint(tmp_path / "c.h5", 5))
    assert plain.estimates.space.energy == pytest.approx(plain.errors.energy, rel=0.1)
    assert saved.estimates.space == pytest.approx(plain.estimates.space, rel=1e-4)
