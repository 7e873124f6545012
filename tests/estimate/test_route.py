"""What a solve to an accuracy chooses, keeps and admits."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT, mpirun
from problems import allen_cahn, distance, medium, saddle, space, steady

import msfem_dolfinx as msfem
from msfem_dolfinx.driver import forecast, route

pytestmark = pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")


@cache
def converged(problem, end):
    return msfem.solve(problem, end=end, time_tolerance=1e-4, estimate="residual")


def error(problem, solution, end):
    errors = distance(problem, solution, converged(problem, end))
    return max(errors.energy, errors.l2)


@pytest.fixture(scope="module")
def small():
    return allen_cahn(space([24, 24]), initial=saddle)


def forced(cells, periods):
    V = space([cells] * 2)
    x = ufl.SpatialCoordinate(V.mesh)
    frequency = fem.Constant(V.mesh, 2 * np.pi * periods)

    def source(t):
        return ufl.cos(frequency * t) * ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / 0.04)

    return msfem.Problem(V, medium(V), source, bcs=[msfem.Dirichlet()])


@pytest.mark.mesh
def test_a_steady_problem_takes_one_fine_solve():
    problem = steady()
    with pytest.warns(msfem.AccuracyWarning, match="mesh's own error"):
        solution, plain = msfem.solve(problem, accuracy=1e-3), msfem.solve(problem)
    assert (solution.route.space, solution.route.scheme) == ("fine", "steady")
    assert solution.values == pytest.approx(plain.values)


@pytest.mark.slow
def test_a_long_run_on_a_large_grid_gets_a_basis():
    problem, ended = forced(192, 15.2), []

    def progress(stage, done, count):
        if done == count:
            ended.append(stage)

    solution = msfem.solve(problem, end=1.0, accuracy=0.01, progress=progress)
    assert ended[:5] == ["snapshots", "offline", "training", "offline", "stepping"]
    assert solution.route.space == "multiscale" and solution.dofs < problem.dofs / 10
    assert error(problem, solution, 1.0) < 0.015
    assert solution.seconds["offline"] > 0
    assert msfem.solve(forced(96, 15.2), end=1.0, accuracy=0.01).route.space == "fine"


@pytest.mark.slow
def test_a_basis_that_falls_short_is_improved_and_then_given_up(monkeypatch):
    def poor(problem, coarse, modes, **options):
        return msfem.build_basis(problem, (3, 3), 3, **options)

    monkeypatch.setattr(route, "build_basis", poor)
    monkeypatch.setattr(route, "IMPROVEMENT", 1e3)
    monkeypatch.setattr(forecast, "MARGIN", 0.0)
    monkeypatch.setattr(forecast, "OVERHEAD", 0.0)
    problem = forced(48, 4.2)
    solution = msfem.solve(problem, end=1.0, accuracy=5e-3)
    starts = [reason.split(",")[0] for reason in solution.route.reasons]
    assert starts[:3] == [
        "a basis",
        "a basis improved by corrected states of the run",
        "the fine grid",
    ]
    assert solution.route.space == "fine" and error(problem, solution, 1.0) < 7.5e-3


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["implicit-euler", "etd"])
def test_a_given_scheme_stays_and_gets_its_step(small, scheme):
    solution = msfem.solve(small, end=0.1, accuracy=0.03, scheme=scheme)
    assert solution.route.scheme == scheme and solution.route.step * solution.steps > 0.0999
    assert 3e-3 < error(small, solution, 0.1) < 0.045


@pytest.mark.slow
@pytest.mark.parametrize("end", [None, 0.1])
def test_a_given_basis_stays_and_is_enriched(small, end):
    problem = small if end else steady()
    basis = msfem.build_basis(problem, (4, 4), 3)
    solution = msfem.solve(problem, basis, end=end, accuracy=0.01)
    assert solution.route.online_tolerance and solution.dofs == basis.size
    if end:
        assert error(problem, solution, end) < 0.015
    else:
        assert distance(problem, solution, msfem.solve(problem)).energy < 0.015


def test_an_accuracy_out_of_reach_warns_with_what_was_reached(small):
    with pytest.warns(msfem.AccuracyWarning, match=r"0.1 % was not reached.* leave out") as caught:
        solution = msfem.solve(small, end=0.1, step=2e-3, scheme="etd", accuracy=1e-3)
    assert solution.steps == 50
    assert f"{100 * max(solution.estimates.total):.3g} %" in str(caught[0].message)
    assert 0.5 < max(solution.estimates.total) / error(small, solution, 0.1) < 2


@pytest.mark.slow
def test_watch_sees_the_final_run_alone_and_may_keep_its_states(small):
    kept = []
    solution = msfem.solve(small, end=0.1, accuracy=0.03, scheme="etd", watch=kept.append)
    assert solution.route.runs > 1
    assert [state.step for state in kept] == list(range(solution.steps + 1))
    assert (kept[-1].u.x.array == solution.u.x.array).all()
    assert kept[0].values == pytest.approx(small.initial_values())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"accuracy": 1.5}, "accuracy"),
        ({"accuracy": 0.01, "estimate": "residual"}, "only with"),
        ({"accuracy": 0.01, "estimate": "none"}, "estimate"),
        ({"accuracy": 0.01, "end": -1.0}, "end"),
        ({"accuracy": 0.01, "end": None, "step": 0.1}, "both step and end"),
    ],
)
def test_refusals(small, options, words):
    with pytest.raises(msfem.InputError, match=words):
        msfem.solve(small, **{"end": 0.1} | options)


@pytest.mark.slow
def test_estimates_routes_and_failures_are_the_same_on_any_rank_count(tmp_path):
    for ranks in (1, 2, 3):
        mpirun(ranks, ROOT / "tests/estimate/estimates_on_ranks.py", tmp_path)
    for ranks in (2, 3):
        expected = np.load(tmp_path / "1.npy")
        assert np.load(tmp_path / f"{ranks}.npy") == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_short_steps_of_a_rough_start_do_not_call_for_a_basis():
    problem = allen_cahn(space([192, 192]), initial=saddle)
    solution = msfem.solve(problem, end=0.1, accuracy=0.01)
    assert solution.steps < 250 and solution.route.space == "fine"
