"""No step passes over an event in the data. The truth is a sum of the discrete modes."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import side, space
from scipy import linalg, sparse

import msfem_dolfinx as msfem
from msfem_dolfinx.stepping.events import events_of

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
YEARS = 3650.0


def flood(height):
    """Ten years of a river's stage, with a flood of twelve hours near their end."""
    return [0, 1800, 3641.3, 3641.55, 3641.8, YEARS], [10, 11, 10, 10 + height, 10, 10]


def bank(stage):
    V = space([24, 2], [500, 500])
    return msfem.Problem(
        V, 86.4, 0.0, 10.0, [msfem.Dirichlet(side(V, 0, 0.0), stage)], capacity=0.1
    )


def exact(problem, times, values):
    """The state at the last time, where the side's value is linear between these."""
    A, M = (sparse.csr_array(m.getValuesCSR()[::-1]).toarray() for m in (problem.A, problem.M))
    free = np.setdiff1d(np.arange(len(A)), problem.boundary.fixed)
    rates, modes = linalg.eigh(A[np.ix_(free, free)], M[np.ix_(free, free)])
    loads, amplitudes = modes.T @ M[free].sum(axis=1), 0.0
    for (before, old), (after, new) in pairwise(zip(times, values, strict=True)):
        decay = rates * (after - before)
        amplitudes = amplitudes * np.exp(-decay) + loads * (new - old) * np.expm1(-decay) / decay
    u = np.full(len(A), float(values[-1]))
    u[free] += modes @ amplitudes
    return problem.function(u)


def error(solution, table):
    problem = solution.problem
    return msfem.relative_errors(solution.u, exact(problem, *table), problem).energy


@pytest.mark.parametrize(("height", "accuracy"), [(5, 0.01), (0.1, 0.01), (-0.01, 1e-3)])
def test_a_short_flood_is_met_to_the_accuracy(height, accuracy):
    solution = msfem.solve(bank(msfem.Schedule(*flood(height))), end=YEARS, accuracy=accuracy)
    assert error(solution, flood(height)) < accuracy


@pytest.mark.slow
@pytest.mark.parametrize("height", [5, 0.1])
def test_equal_steps_that_miss_a_flood_say_so(height):
    solution = msfem.solve(
        bank(msfem.Schedule(*flood(height))), end=YEARS, step=1.0, scheme="sbdf2"
    )
    true = error(solution, flood(height))
    assert true > 0.02 and 0.5 < solution.estimates.time.energy / true < 2


def test_a_formula_is_followed_between_switches_that_are_close(tmp_path):
    stage = "where(t > 3640 and t < 3641, 10 + 5*sin(3*pi*(t - 3640))**2, 10)"
    (tmp_path / "case.toml").write_text(f"""
        domain = {{ size = [500, 500], cells = [24, 2] }}
        kappa.formula = "86.4"
        capacity.formula = "0.1"
        equation.initial = "10"
        boundary = {{ left = {{ value = "{stage}" }}, other = {{ flux = "0" }} }}
        time.end = {YEARS}
    """)
    solution, t = msfem.load_case(tmp_path / "case.toml").solve(), np.linspace(0, 1, 2001)
    table = [0, *(3640 + t), YEARS], [10, *(10 + 5 * np.sin(3 * np.pi * t) ** 2), 10]
    assert solution.route.accuracy == 0.01 and error(solution, table) < 0.01


@pytest.mark.parametrize("power", [1e-9, 0.1])
@pytest.mark.parametrize("steps", [{"accuracy": 0.01}, {"step": 1.0}])
def test_data_may_set_in_at_once(power, steps):
    solution = msfem.solve(bank(lambda t: 10 + (t / 200) ** power), end=200.0, **steps)
    times = np.append(0, np.geomspace(1e-9, 200, 3000))
    true = error(solution, (times, 10 + (times / 200) ** power))
    assert true < 0.01 and solution.estimates.total.energy < 0.01


@given(st.floats(0.01, 0.98), st.floats(-7, -2), st.floats(0.01, 1))
def test_what_a_step_leaves_unseen_is_the_height_of_a_spike(when, log_width, height):
    width = 10**log_width
    times = np.array([0, when, when + width / 2, when + width, 1])
    events = events_of(bank(msfem.Schedule(times, times + np.array([0, 0, height, 0, 0]))), 1.0)
    assert events.unseen([0, 1]) == pytest.approx(height / max(1, times[2] + height), rel=1e-2)
    assert events.unseen(times) < 1e-2 * height
