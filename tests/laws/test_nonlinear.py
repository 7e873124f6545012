"""Mobility, storage, gravity and radiation, against known answers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import side
from runs import CLOSED, imbalance, places, run_case, solved
from scipy.special import erf, erfc

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
both = pytest.mark.parametrize("elements", ["nodal", "cells"])
KINDS = {"nodal": ("Lagrange", 1), "cells": ("DG", 0)}
CHEAP = 'solve.estimate = "residual"\n'


def box(elements, cells, size):
    return f'domain = {{ cells = {cells}, size = {size}, elements = "{elements}" }}\n'


@pytest.mark.mesh
@both
def test_dupuit_from_a_dry_start(tmp_path, elements):
    text = box(elements, [40, 2], [1000, 1]) + 'kappa.formula = "10"\n'
    text += 'equation = { mobility = "u", source = "0.001" }\noutput.probes.mid = [500, 0.5]\n'
    ran = run_case(tmp_path, text + f"boundary = {{ left.value = 20, right.value = 15, {CLOSED} }}")
    assert ran["probes"]["mid"] == pytest.approx(337.5**0.5, rel=1e-4) and ran["verdict"] == "yes"
    assert ran["flows"]["right"] == pytest.approx(-1.375)


def barenblatt(x, t):
    return (1 - ((x - 6) ** 2).sum(axis=0) / (16 * t**0.5)).clip(min=0) / t**0.5


@both
@pytest.mark.parametrize("time", ["step = 0.05, scheme = 'sbdf2'", "tolerance = 0.003"])
def test_barenblatt(tmp_path, elements, time):
    text = box(elements, [48, 48], [12, 12]) + CHEAP + f"boundary = {{ {CLOSED} }}\n"
    text += f'kappa.formula = "1"\ntime = {{ end = 3, {time} }}\nequation.mobility = "2*u"\n'
    solution = solved(tmp_path, text + 'equation.initial = "max(1 - ((x-6)**2 + (y-6)**2)/16, 0)"')
    exact = barenblatt(places(solution), 4.0)
    assert abs(solution.values - exact).sum() < 0.005 * exact.sum()
    assert imbalance(solution) < 1e-9 and solution.values.min() > -1e-3


CELIA = """kappa.formula = "0.00944"
boundary = { top.value = -20.7, bottom.value = -61.5, other.flux = 0 }
output.probes = { a = [0.5, 35], b = [0.5, 30], c = [0.5, 25], d = [0.5, 20] }
[equation]
storage = "0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(u)**3.96)"
mobility = "1.175e6 / (1.175e6 + abs(u)**4.74)"
gravity = [0, 1]
initial = -61.5
"""


@both
def test_celias_infiltration(tmp_path, elements):
    solution = solved(tmp_path, box(elements, [1, 200], [1, 40]) + "time.end = 360\n" + CELIA)
    assert [*solution.probes.values()] == pytest.approx([-21.94, -25.07, -37.12, -60.80], rel=0.02)
    gained = solution.stored - solution.record.stored[0]
    assert gained == pytest.approx(2.368, rel=0.01) and imbalance(solution) < 1e-8


@pytest.mark.parametrize("scheme", ["implicit-euler", "sbdf2"])
def test_the_longest_steps_conserve(tmp_path, scheme):
    time = f'time = {{ end = 360, step = 120, scheme = "{scheme}" }}\n'
    assert imbalance(solved(tmp_path, box("cells", [1, 40], [1, 40]) + CHEAP + time + CELIA)) < 1e-8


@both
def test_tracy_converges_at_second_order(tmp_path, elements):
    text = """kappa.formula = "1e-5"
    equation = { mobility = "exp(0.328*u)", gravity = [0, 1], initial = -15.24 }
    boundary.other.value = -15.24
    boundary.top.value = "log(exp(-4.99872) + (1 - exp(-4.99872)) * sin(pi*x/15.24)) / 0.328"
    output.probes.centre = [7.62, 7.62]
    """
    found = [solved(tmp_path, box(elements, [n, n], [15.24] * 2) + text) for n in (32, 64, 128)]
    errors = np.array([abs(solution.probes["centre"] + 2.3402) for solution in found])
    assert errors[-1] < 0.02 and errors[1] / errors[2] > 2.8


@both
@pytest.mark.parametrize("time", ["step = 0.002", "tolerance = 0.01"])
def test_neumanns_melting(tmp_path, elements, time):
    text = box(elements, [200, 1], [2, 1]) + CHEAP + f"time = {{ end = 0.1, {time} }}\n"
    text += f'kappa.formula = "1"\nboundary = {{ left.value = 1, {CLOSED} }}\n[equation]\n'
    text += 'storage = "u + tanh(u/0.005)/2"\nmobility = "1.5 + tanh(u/0.005)/2"\ninitial = -1'
    solution, q = solved(tmp_path, text), 0.407510
    s = places(solution)[0] / (2 * 0.1**0.5)
    exact = np.maximum(1 - erf(s / 2**0.5) / erf(q), 0) + np.minimum(
        erfc(s) / erfc(2**0.5 * q) - 1, 0
    )
    assert abs(solution.values - exact).max() < 0.02 and imbalance(solution) < 1e-7


@both
def test_nafems_t2(tmp_path, elements):
    text = box(elements, [10, 1], [0.1, 0.01]) + 'kappa.formula = "55.6"\n[boundary]\n'
    text += f'left.value = 1000\nright.flux = "0.98 * 5.67e-8 * (300**4 - u**4)"\n{CLOSED}'
    flows = solved(tmp_path, text).flows
    assert 1000 - flows["left"] / 5.56 == pytest.approx(927.008, abs=1e-3)
    assert flows["right"] == pytest.approx(-flows["left"])


@both
def test_each_rock_has_its_law_and_a_map_may_be_negative(tmp_path, elements):
    np.save(tmp_path / "a.npy", np.array([[-1.0, 2.0]] * 2))
    text = box(elements, [64, 2], [2, 1]) + 'kappa.formula = "1"\nmaps.a.file = "a.npy"\n'
    text += 'equation.mobility = "exp(a*u)"\n'
    text += f"boundary = {{ left.value = 1, right.value = 0, {CLOSED} }}"
    middle = np.roots([1, 0, 2 / np.e - 1, -2]).real.max()  # exp(u) there, by Kirchhoff's transform
    assert solved(tmp_path, text).flows["left"] == pytest.approx(
        (middle**2 - 1) / 2, rel=1e-2 if elements == "cells" else 1e-4
    )


@both
def test_an_unconfined_well_follows_dupuit_and_thiem(elements):
    V = fem.functionspace(msfem.box_mesh([25, 25], [1000, 1000]), KINDS[elements])

    def exact(x):
        return np.sqrt(400 - 300 / (10 * np.pi) * np.log(500 / np.hypot(x[0] - 507, x[1] - 533)))

    def well(**given):
        wells = {"w": msfem.Well([507, 533], radius=0.1, **given)}
        bcs = [msfem.Dirichlet(value=exact)]
        return msfem.solve(msfem.Problem(V, lambda u: 10 * u, 0, 20, bcs, wells=wells)).wells["w"]

    head = exact(np.array([507.1, 533]))
    assert well(rate=-300.0).value == pytest.approx(head, rel=1e-3)
    assert well(value=head).rate == pytest.approx(-300, rel=3e-3)


def test_kappa_and_the_capacity_may_be_written_in_u_or_t():
    V = fem.functionspace(msfem.box_mesh([24, 1]), KINDS["nodal"])
    bcs, steps = [msfem.Dirichlet(side(V, 0, 0.0), 1.0)], {"step": 0.01, "end": 0.1}

    def final(kappa, **more):
        return msfem.solve(
            msfem.Problem(V, kappa, bcs=bcs, **more), **steps, estimate="residual"
        ).values

    # With the same factor on both, its integral obeys the linear equation.
    u = final(lambda x, u: (1 + x[0]) * (1 + u), capacity=lambda u: 1 + u)
    assert (u + u**2 / 2) / 1.5 == pytest.approx(final(lambda x: 1 + x[0], mass="lumped"), abs=1e-8)
    assert final(lambda t: ufl.conditional(t < 1, 3.0, 9.0)) == pytest.approx(
        final(3, mass="lumped")
    )
    with pytest.raises(msfem.InputError, match="too sharply"):
        final(1.0, capacity=lambda u: 1 + 50 * ufl.exp(-(((u - 0.9) / 0.02) ** 2)), initial=0.9)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ('mobility = "1 - u"', r'mobility "1 - u" is negative at u = 1\.0'),
        ('mobility = "sqrt(1 - u)"', r'"sqrt\(1 - u\)" is not finite at u = 1\.0'),
        ('storage = "u - u**2/2"', r'storage "u - u\*\*2/2" falls as u rises at u = 1\.0'),
        ('storage = "log(u)"', r"is not finite at u = 0, in the initial state"),
    ],
)
def test_a_law_that_fails_is_named(tmp_path, law, words):
    text = box("nodal", [3, 3], [1, 1]) + f'kappa.formula = "1"\nboundary = {{ {CLOSED} }}\n'
    with pytest.raises((msfem.InputError, msfem.SolverError), match=words):
        solved(tmp_path, text + f"time = {{ end = 2, step = 0.25 }}\n[equation]\nsource = 1\n{law}")


def test_gas_flows_between_two_pressures_from_an_empty_start(tmp_path):
    text = """domain = { size = [1000, 1000], cells = [21, 21], elements = "cells" }
kappa.formula = "1e-14"
equation.mobility = "u"
boundary = { left.value = 2e7, right.value = 5e6, other.flux = 0 }"""
    flows = solved(tmp_path, text).flows
    assert [flows["left"], flows["right"]] == pytest.approx([1.875, -1.875])


@pytest.mark.parametrize("time", ["", "time = { step = 1e8, end = 2e9 }"])
def test_a_well_cannot_draw_more_than_dupuit_allows(tmp_path, time):
    text = f"""domain = {{ size = [1000, 1000], cells = [32, 32] }}
kappa.formula = "1e-4"
equation = {{ mobility = "u", initial = "20" }}
boundary.other.value = 20
{time}
wells.w = {{ at = [500, 500], radius = 0.1, rate = """
    most = np.pi * 1e-4 * 400 / np.log(5393.5)  # the square acts as a circle of radius 539.35
    well = solved(tmp_path, f"{text}{-0.75 * most} }}").wells["w"]
    assert well.value == pytest.approx(10, rel=0.01)
    with pytest.raises(msfem.SolverError, match="the well w runs dry"):
        solved(tmp_path, f"{text}{-1.1 * most} }}")
