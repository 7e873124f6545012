"""Data that starts late in a run. A body that conducts well warms as u' = ambient - u."""

import numpy as np
import pytest
from problems import side, space
from scipy.special import hyp1f1

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def warmed(ambient):
    V = space([2, 2])
    return msfem.Problem(V, 1e6, bcs=[msfem.Robin(side(V, 0, 0.0), 1.0, ambient)])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("start", [0.3, 0.8])
def test_steps_that_grew_long_at_rest_follow_a_ramp(start, tolerance):
    problem = warmed(msfem.Schedule([0, start, start + 1], [0, 0, 1]))
    solution = msfem.solve(problem, end=1.0, time_tolerance=tolerance, estimate="residual")
    exact = np.exp(start - 1) - start
    assert solution.values == pytest.approx(exact, rel=10 * tolerance)


@pytest.mark.parametrize(("power", "tolerance"), [(0.5, 1e-6), (0.25, 1e-3)])
def test_a_value_may_set_in_like_a_root(power, tolerance):
    V = space([24, 1])
    surface = msfem.Dirichlet(side(V, 0, 0.0), lambda t: max(t - 0.3, 0) ** power)
    problem = msfem.Problem(V, 0.3, bcs=[surface])
    solution = msfem.solve(problem, end=1.0, time_tolerance=tolerance, estimate="residual")
    rates = 0.3 * (np.pi * (np.arange(200) + 0.5)) ** 2  # those of the slab's modes
    lags = 0.7**power * hyp1f1(1, power + 1, -0.7 * rates)
    assert solution.stored == pytest.approx(0.7**power - lags @ (0.6 / rates), rel=1e-3)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("scheme", ["sbdf2", "implicit-euler"])
@pytest.mark.parametrize(("start", "count"), [(0.769, 110), (0.87, 80), (0.893, 80), (0.9, 140)])
def test_the_estimate_sees_a_jump_that_equal_steps_misplace(start, count, scheme, told):
    ambient = msfem.Schedule([0, start], [0, 1], "step") if told else lambda t: 1.0 * (t > start)
    solution = msfem.solve(warmed(ambient), end=1.0, step=1 / count, scheme=scheme)
    error = abs(solution.values.mean() / (1 - np.exp(start - 1)) - 1)
    assert solution.estimates.time.l2 == pytest.approx(error, rel=0.2, abs=1e-3)
