"""Answers from earlier solutions, against a solve in each step.

As a script, the MPI side of a test.
"""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun
from problems import distance, medium, space
from scipy import linalg

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.recycling import Recycled
from msfem_dolfinx.offline import coarse_system


def counted(matrix):
    factor, calls = linalg.cho_factor(matrix), []
    return lambda right: (calls.append(1), linalg.cho_solve(factor, right.T).T)[1], calls


def closed_rod(random, size, contrast):
    """M + A, for M = 1."""
    differences = np.diff(np.eye(size), axis=0)
    return np.eye(size) + differences.T * contrast ** random.random(size - 1) @ differences


@pytest.mark.parametrize("room", [16, 100])
@given(st.integers(0, 99), st.sampled_from([1e1, 1e4]), st.sampled_from([0.0, 1e4]))
def test_a_run_is_that_of_exact_solves_whatever_its_offset(room, seed, contrast, offset):
    random = np.random.default_rng(seed)
    solve, calls = counted(matrix := closed_rod(random, 200, contrast))
    recycled = Recycled(MPI.COMM_SELF, solve, random.standard_normal((4, 200)), room)
    load = random.random(200)
    u = exact = offset + random.random(200)
    for step in range(300):
        u = u + recycled(np.sin(step / 9) * load - (matrix - np.eye(200)) @ (u - offset), 1e-7)
    solves = len(calls)
    for step in range(300):
        exact = solve(exact + np.sin(step / 9) * load)
    assert abs(u - exact).max() < 1e-6 * abs(exact - offset).max() + 1e-9 * offset
    assert solves < 150 or room < 100


def test_loads_that_never_repeat_are_solved_and_then_no_longer_kept():
    random = np.random.default_rng(0)
    matrix = closed_rod(random, 60, 1e3)
    recycled = Recycled(MPI.COMM_SELF, counted(matrix)[0], random.standard_normal((4, 60)), 10)
    for load in random.standard_normal((30, 60)):
        assert matrix @ recycled(load.copy(), 1e-9) == pytest.approx(load, abs=1e-10)
    assert recycled._credit <= 0


def test_loads_that_drift_out_of_the_room_still_spare_solves():
    random = np.random.default_rng(0)
    matrix = closed_rod(random, 200, 1e3)
    solve, calls = counted(matrix)
    recycled = Recycled(MPI.COMM_SELF, solve, random.standard_normal((4, 200)), 20)
    corners = random.standard_normal((150, 200))
    # Each solution mixes four of those, and every tenth brings a new one.
    for step in range(1400):
        exact = random.random(4) @ corners[step // 10 : step // 10 + 4]
        assert recycled(matrix @ exact, 1e-9) == pytest.approx(exact, abs=1e-6)
    assert 140 <= len(calls) < 200


def compare_runs(patch):
    V = space([12] * 3)
    wells = {"pump": msfem.Well([0.3, 0.4, 0.5], rate=lambda t: np.sin(40 * t))}
    problem = msfem.Problem(V, medium(V), bcs=[msfem.Dirichlet(value=2.0)], wells=wells)
    basis = msfem.build_basis(problem, (4, 4, 4), 6, snapshots="global", end=1.0)
    run = {"step": 2e-3, "end": 1.0, "scheme": "sbdf2", "estimate": "residual"}
    plain, solves, keep = msfem.solve(problem, basis, **run), [], Recycled._keep
    patch.setattr(coarse_system, "FEWEST_RECYCLED", 0)
    patch.setattr(coarse_system, "RECYCLED_SHARE", 1.0)
    patch.setattr(Recycled, "_keep", lambda *given: (solves.append(1), keep(*given)))
    assert distance(problem, msfem.solve(problem, basis, **run), plain).energy < 1e-6
    assert 0 < len(solves) < 250


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_coarse_run_with_a_well_keeps_its_answer_and_spares_solves(ranks):
    mpirun(ranks, __file__)


if __name__ == "__main__":
    compare_runs(pytest.MonkeyPatch())
