"""The core on systems that no `Problem` states: a nonlinear storage, and two coupled fields.

As a script, the MPI side of a test.
"""

from collections import deque
from functools import cached_property

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun
from scipy import sparse

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.choice import direct_options
from msfem_dolfinx.linalg.distributed import Matrix, from_rows
from msfem_dolfinx.linalg.projection import Projection
from msfem_dolfinx.linalg.solver import Solver
from msfem_dolfinx.stepping.control import ControlledSteps
from msfem_dolfinx.stepping.equal import EqualSteps
from msfem_dolfinx.stepping.events import Events
from msfem_dolfinx.stepping.integrator import Step, integrate
from msfem_dolfinx.stepping.projected import ProjectedSystem
from msfem_dolfinx.stepping.schemes import CONTROLLED, SCHEMES
from msfem_dolfinx.stepping.system import System

COMM, CELLS, END, TURNING = MPI.COMM_WORLD, 48, 0.1, 40.0


class FromForms(System):
    """d/dt storage(u) + outflow(u) = 0, from functions of a state and a test function."""

    reacts = False

    def __init__(self, V, storage, outflow, linear):
        self.V, self.linear, self._u = V, linear, fem.Function(V)
        self.owned = V.dofmap.index_map.size_local * V.dofmap.bs
        super().__init__(COMM, COMM.allreduce(self.owned), np.zeros(0, dtype=int))
        forms = [part(self._u, ufl.TestFunction(V)) * ufl.dx for part in (storage, outflow)]
        self._vectors = fem.form(forms)
        self._matrices = fem.form([ufl.derivative(form, self._u) for form in forms])

    def at(self, u, form):
        self._u.x.array[: self.owned] = u
        self._u.x.scatter_forward()
        if form.rank == 2:
            mat = assemble_matrix(form)
            mat.assemble()
            return mat
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.owned].copy()

    @cached_property
    def mass(self):
        return Matrix(self.at(1.0, self._matrices[0]))

    @cached_property
    def stiffness(self):
        return Matrix(self.at(1.0, self._matrices[1]))

    @cached_property
    def volumes(self):
        return self.mass @ np.ones(self.owned)

    def storage(self, u, time=0.0):
        return self.at(u, self._vectors[0])

    def outflow(self, u):
        return self.at(u, self._vectors[1])

    def source(self, u, time, window=None):
        return np.zeros(self.owned)

    def jacobian_matrix(self, stage, u, steepest):
        mat = self.at(u, self._matrices[1])
        mat.axpy(stage.shift, self.at(u, self._matrices[0]))
        return mat

    def make_solver(self, mat):
        return Solver(mat, direct_options(mat))


def rod(shape=None):
    V = fem.functionspace(msfem.box_mesh([CELLS, 1]), ("Lagrange", 1, shape))
    return V, V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]


def squared():
    """u² obeys the heat equation. Gives the system, its solution, and some cosines."""
    V, x = rod()
    system = FromForms(
        V, lambda u, v: u * u * v, lambda u, v: ufl.inner(ufl.grad(u * u), ufl.grad(v)), False
    )
    cosines = np.cos(np.pi * x[:, None] * np.arange(8))
    return system, lambda t: np.sqrt(1.5 + np.exp(-(np.pi**2) * t) * np.cos(np.pi * x)), cosines


def turning():
    """Two fields that turn into each other, so that the matrix is not symmetric."""
    V, x = rod((2,))

    def outflow(u, v):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) + TURNING * (u[1] * v[0] - u[0] * v[1])

    def exact(t):
        # On a lattice the cosine is an eigenvector.
        rate = 6 * CELLS**2 * (1 - np.cos(np.pi / CELLS)) / (2 + np.cos(np.pi / CELLS))
        phases = np.exp(-rate * t) * np.array([np.cos(TURNING * t), np.sin(TURNING * t)])
        return np.outer(np.cos(np.pi * x), phases).ravel()

    cosines = np.kron(np.cos(np.pi * x[:, None] * np.arange(3)), np.eye(2))
    return FromForms(V, ufl.inner, outflow, True), exact, cosines


def run(kind, projected, scheme, steps):
    """The system on the fine grid, the solution, and the fine values of the run's last step."""
    fine, exact, columns = kind()
    system, to_fine, start = fine, lambda u: u, exact(0.0)
    if projected:
        share = len(np.array_split(range(columns.shape[1]), COMM.size)[COMM.rank])
        functions = from_rows(COMM, sparse.csr_array(columns), share)
        system = ProjectedSystem(fine, Projection(functions, np.zeros((share, 1))))
        to_fine, start = system.to_fine, system.from_fine(start, 0.0)
    (last,) = deque(integrate(system, scheme, steps, Step(0, (0.0,), (start,))), maxlen=1)
    first = to_fine(start)
    return fine, exact, first, last._replace(states=tuple(map(to_fine, last.states)))


def error(found, expected):
    return COMM.allreduce(abs(found - expected).max(initial=0.0), MPI.MAX)


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("kind", [squared, turning])
def test_controlled_steps_and_their_dense_output(kind, projected):
    _, exact, _, last = run(kind, projected, CONTROLLED, ControlledSteps(Events(END), 1e-4))
    assert last.time == END and last.number < 200
    for time in (END, END - last.length / 2):
        assert error(last.at(time), exact(time)) < 2e-4


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("sbdf2", 2)])
def test_the_order_with_two_fields(scheme, order, projected):
    runs = [run(turning, projected, SCHEMES[scheme], EqualSteps(END / n, END)) for n in (100, 200)]
    coarse, fine = (error(last.states[0], exact(END)) for _, exact, _, last in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("projected", [False, True])
def test_a_nonlinear_storage_is_conserved_by_long_steps(projected):
    for scheme, steps in (
        (SCHEMES["implicit-euler"], EqualSteps(END / 3, END)),
        (CONTROLLED, ControlledSteps(Events(END), 1e-3)),
    ):
        fine, _, first, last = run(squared, projected, scheme, steps)
        before, after = (COMM.allreduce(fine.storage(u).sum()) for u in (first, last.states[0]))
        assert after == pytest.approx(before, rel=3e-4 if steps.adaptive else 1e-10)
        assert error(last.states[0], first) > 0.2


@given(st.lists(st.floats(0.1, 2), min_size=3, max_size=3), st.floats(0, 1), st.integers(0, 99))
def test_dense_output_is_exact_for_a_cubic(lengths, share, seed):
    cubic = np.polynomial.Polynomial(np.random.default_rng(seed).standard_normal(4))
    times = tuple(np.cumsum([0, *lengths])[::-1].tolist())
    step = Step(3, times, tuple(np.array([cubic(t)]) for t in times))
    for time in (share * times[0], times[1]):
        assert step.at(time)[0] == pytest.approx(cubic(time), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    for each in (squared, turning):
        test_controlled_steps_and_their_dense_output(each, True)
    test_the_order_with_two_fields("sbdf2", 2, False)
