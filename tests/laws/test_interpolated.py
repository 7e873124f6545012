"""Reduced models of fields with laws. As a script, the MPI side of a test."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import mpirun

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
STEPS = {"step": 0.05, "end": 1.0, "scheme": "sbdf2"}


def strip():
    mesh = msfem.box_mesh([24, 2])
    ends = [lambda x, at=at: np.isclose(x[0], at) for at in (0, 1)]
    return fem.functionspace(mesh, ("Lagrange", 1)), ends, [fem.Constant(mesh, 1.0) for _ in "ab"]


def test_dupuit_over_two_decades_of_kappa(tmp_path):
    V, (left, right), (k, rain) = strip()
    bcs = [msfem.Dirichlet(left, 2.0, name="in"), msfem.Dirichlet(right, 1.0, name="out")]
    given = {"bcs": bcs, "probes": {"p": [0.5, 0.5]}, "mobility": lambda u: u}
    model = msfem.reduce(msfem.Problem(V, k, rain, 1.5, **given), {k: (0.1, 10), rain: (0, 2)})
    values = np.random.default_rng(1).random((200, 2)) * 2
    values[:, 0] = 10 ** (values[:, 0] - 1)
    answer, (ks, rains) = model.query(values), values.T
    heads = np.sqrt(2.5 + rains / ks / 4)
    assert model.verdict == "yes" and abs(answer.probes["p"][:, -1] - heads).max() < 0.01
    assert answer.final_flows["out"] == pytest.approx(-1.5 * ks - rains / 2, rel=0.01)
    assert answer.check(3).energy < max(model.error) < 0.01
    assert msfem.plot(model.query(values[0]), tmp_path / "a.png").axes


def exchanging(pace=3.0):
    """Two level fields, whose difference follows a sine with a lag."""
    V, _, (rate, size) = strip()
    fields = {
        "a": {"kappa": 1.0, "source": lambda a, b, t: rate * (b - a) + size * ufl.sin(pace * t)},
        "b": {"kappa": 1.0, "source": lambda a, b: rate * (a - b)},
    }
    return msfem.Coupled(V, fields, {"p": [0.5, 0.5]}), {rate: (0.2, 2.0), size: (1.0, 2.0)}


def test_two_fields_in_time_are_stored_for_their_own_problem(tmp_path):
    problem, ranges = exchanging()
    msfem.save_model(tmp_path / "m.h5", msfem.reduce(problem, ranges, 0.05, **STEPS))
    model = msfem.load_model(tmp_path / "m.h5", problem, [*ranges])
    answer = model.query([0.77, 1.3])
    t, r = answer.times, 2 * 0.77
    gap = 1.3 * (r * np.sin(3 * t) - 3 * np.cos(3 * t) + 3 * np.exp(-r * t)) / (r * r + 9)
    exact = (1.3 * (1 - np.cos(3 * t)) / 3 + gap) / 2
    error = abs(answer.probes["a.p"] - exact).max() / np.ptp(exact)
    assert model.record_error / 10 < error < model.record_error < 0.05
    assert answer.u()["a"].x.array == pytest.approx(answer.probes["a.p"][-1])
    other, constants = exchanging(pace=3.1)
    with pytest.raises(msfem.InputError, match="another problem"):
        msfem.load_model(tmp_path / "m.h5", other, [*constants])


def test_a_jump_in_a_parameter_is_not_passed_as_smooth():
    V, (left, _), (k, _) = strip()
    source, bcs = ufl.conditional(k > 1.3, 2.0, 1.0), [msfem.Dirichlet(left)]
    problem = msfem.Problem(V, 1.0, source, bcs=bcs, mobility=lambda u: 1 + u)
    assert msfem.reduce(problem, {k: (1, 2)}).verdict == "no"


@pytest.mark.slow
def test_it_is_trained_on_two_ranks_and_answers_on_others(tmp_path):
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__, tmp_path).stdout) for n in (2, 1, 3)]
    np.testing.assert_allclose(found, found[:1] * 3, rtol=1e-6)


if __name__ == "__main__":
    (problem, ranges), path = exchanging(), Path(sys.argv[1], "m.h5")
    if problem.comm.size == 2:
        msfem.save_model(path, msfem.reduce(problem, ranges, 0.1, **STEPS))
    answer = msfem.load_model(path, problem, [*ranges]).query([0.77, 1.3])
    numbers = [*answer.probes["b.p"], answer.check().l2]
    if problem.comm.rank == 0:
        json.dump(numbers, sys.stdout)
