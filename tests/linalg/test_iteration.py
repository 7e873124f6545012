"""Conjugate gradients and their guesses, against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msfem_dolfinx.linalg.iteration import REMEMBERED, Earlier, Iteration, NotConverged


def system(size, seed, condition=4.0):
    """A matrix with a spread of 10⁶, and a preconditioner that leaves this condition number."""
    random = np.random.default_rng(seed)
    root = np.linalg.qr(random.standard_normal((size, size)))[0] * np.geomspace(1, 1e3, size)
    matrix = root @ root.T
    inverse = np.linalg.inv(root * np.linspace(1, condition, size) @ root.T)
    comm = MPI.COMM_SELF
    return matrix, Iteration(comm, matrix.dot, inverse.dot, Earlier(comm, size)), random


def error(matrix, found, exact):
    return ((found - exact) @ matrix @ (found - exact) / (exact @ matrix @ exact)) ** 0.5


@given(st.integers(1, 60), st.integers(0, 1000), st.integers(2, 9), st.integers(-200, 200))
def test_every_solve_is_near_its_tolerance_at_any_scale(size, seed, digits, exponent):
    matrix, iteration, random = system(size, seed)
    for exact in random.standard_normal((3 * REMEMBERED, size)):
        found = iteration.solve(matrix @ exact * 10.0**exponent, 10.0**-digits) / 10.0**exponent
        assert error(matrix, found, exact) < 10 * 10.0**-digits


def test_a_smooth_run_takes_one_cycle_a_step_and_does_not_drift():
    matrix, iteration, random = system(200, 0)
    shapes, rates, cycles = random.standard_normal((200, 200)), np.linspace(0, 1, 200), []
    for time in np.arange(3000) / 50:
        exact = np.cos(rates * time) @ shapes
        assert error(matrix, iteration.solve(matrix @ exact, 1e-9), exact) < 1e-8
        cycles.append(iteration.cycles)
    assert cycles[0] > 15 and np.mean(cycles[100:]) < 3


def test_nothing_and_nonsense():
    _, iteration, _ = system(5, 0)
    assert not iteration.solve(np.zeros(5), 1e-9).any()
    assert np.isnan(iteration.solve(np.full(5, np.inf), 1e-9)).all()
    iteration.apply = np.array([1.0, -2, 3, 4, 5]).__mul__
    with pytest.raises(NotConverged, match="not positive definite"):
        iteration.solve(np.ones(5), 1e-9)
