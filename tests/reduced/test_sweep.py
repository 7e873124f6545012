"""Sweeps: offsets under `compress`, the whole estimate, and controlled steps."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import allen_cahn, distance, medium, side, space

import msfem_dolfinx as msfem
from msfem_dolfinx.stepping.schemes import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


@pytest.mark.slow
@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("level", [293.0, 1e5])
def test_compress_sees_past_an_offset(closed, level):
    V = space([48, 48])
    power, ambient = fem.Constant(V.mesh, 20.0), fem.Constant(V.mesh, level)
    problem = msfem.Problem(
        V,
        medium(V, contrast=100),
        lambda x, u: power * ufl.exp(-9 * (x[0] - 0.6) ** 2 - 9 * x[1] ** 2) - (u - ambient) ** 3,
        level,
        [] if closed else [msfem.Dirichlet(side(V, 0, 0.0), level)],
    )
    basis = msfem.build_basis(problem, (6, 6), 5, method="msgfem")
    run, values = {"step": 1e-3, "end": 0.2, "scheme": "sbdf2"}, np.linspace(15, 25, 5)
    swept = msfem.sweep(problem, basis, {power: values}, **run, deim=msfem.Deim(), compress=0.01)
    power.value = values[1]
    whole = msfem.solve(problem, basis, **run, estimate="residual")
    assert swept[1].dofs < 40
    assert distance(problem, swept[1], whole).energy < 0.02
    assert abs(swept[1].values - whole.values).max() < 0.02 * np.ptp(whole.values)


def test_a_sweep_estimates_the_error_of_its_steps():
    problem = allen_cahn(space([16, 16]))
    problem.eps.value = 0.15
    run = {"step": 0.01, "end": 0.06, "scheme": "etd"}
    swept = msfem.sweep(problem, None, {problem.eps: [0.2, 0.15]}, **run)[1]
    truth = msfem.solve(problem, step=1e-4, end=0.06, scheme="sbdf2", estimate="residual")
    assert swept.estimates.time.l2 == pytest.approx(distance(problem, swept, truth).l2, rel=0.6)


def test_each_value_gets_controlled_steps_of_its_own():
    problem, run = allen_cahn(space([16, 16])), {"end": 0.06, "time_tolerance": 1e-3}
    swept = msfem.sweep(problem, None, {problem.eps: [0.05, 0.1]}, **run)
    alone = msfem.solve(problem, **run, reports=1)
    assert swept[0].steps != swept[1].steps == alone.steps
    assert distance(problem, swept[1], alone).energy < 1e-9


@pytest.mark.parametrize("way", ["fine", "coarse", "deim"])
def test_a_forcing_that_is_assembled_once_follows_its_constants(way):
    V = space([16, 16])
    place = fem.Constant(V.mesh, 0.3)

    def source(x, t, u):
        return 50 * ufl.cos(9 * t) * ufl.exp(-20 * (x[0] - place) ** 2) - u**3

    problem = msfem.Problem(V, medium(V), source, bcs=[msfem.Dirichlet()])
    basis = None if way == "fine" else msfem.build_basis(problem, (4, 4), 4)
    run = {"step": 0.01, "end": 0.2, "scheme": "sbdf2", "estimate": "residual"}
    deim = msfem.Deim(1e-8) if way == "deim" else None
    swept = msfem.sweep(problem, basis, {place: [0.3, 0.7]}, **run, deim=deim)[1]
    # A scheme with an integrand of its own assembles all of the source in every step.
    place.value, run["scheme"] = 0.7, replace(SCHEMES["sbdf2"], integrand=lambda f, u, _: f(u))
    assert distance(problem, swept, msfem.solve(problem, basis, **run)).energy < 1e-6
