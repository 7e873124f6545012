"""Transport by another field's flux: on long and crooked cells, and where that field rests."""

import numpy as np
import pytest
from dolfinx import fem
from runs import imbalance, places, solved
from scipy.special import k0

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
both = pytest.mark.parametrize("elements", ["nodal", "cells"])
LAYERS = """domain = { size = [600, 400, 40], cells = [12, 8, 4] }
time = { end = 1e9, step = 2.5e8 }
output.probes.a = [200, 200, 30]
[fields.p]
kappa.formula = ["where(z < 20, 1e-5, 1e-6)", "where(z < 20, 1e-5, 1e-6)", "1e-7"]
equation.steady = true
boundary.other.flux = 0
wells.in = { at = [160, 210, 0], to = [160, 210, 40], rate = 2e-3, radius = 0.1 }
wells.out = { at = [440, 190, 0], to = [440, 190, 40], rate = -2e-3, radius = 0.1 }
[fields.T]
kappa.formula = "1e-6"
equation = { velocity = "p", initial = 353, parameters.cold = 303 }
boundary.other.flux = 0
wells.in.value = "cold"
"""


@pytest.mark.parametrize("aspect", [1, 5, 50])
def test_long_cells_do_not_mix_a_plume_across_the_flow(tmp_path, aspect):
    text = f"""domain = {{ size = [{40 * aspect}, 20], cells = [40, 20] }}
    [fields.p]
    kappa.formula = "{aspect**2}"
    boundary = {{ left.value = 40, right.value = 0, other.flux = 0 }}
    [fields.c]
    kappa.formula = "0.3"
    equation.velocity = "p"
    boundary = {{ left.value = "cos(pi*y/20)", other.flux = 0 }}
    """
    solution = solved(tmp_path, text)
    (x, y), half = places(solution), aspect / 0.3 / 2
    exact = np.cos(np.pi * y / 20) * np.exp((half - np.hypot(half, np.pi / 20)) * x)
    assert solution.fields["c"].values == pytest.approx(exact, abs=0.012)


def test_flat_cells_keep_the_bounds_of_a_value_that_is_a_parameter(tmp_path):
    heat = solved(tmp_path, LAYERS).fields["T"]
    assert 303 - 1e-4 < heat.values.min() < 305 and heat.values.max() < 353 + 1e-4
    assert imbalance(heat) < 1e-8


@pytest.mark.parametrize("dim", [2, 3])
def test_a_carried_field_passes_the_patch_test(dim):
    mesh = msfem.box_mesh([4] * dim)
    x = mesh.geometry.x[:, :dim]
    inner = (abs(x - 0.5) < 0.4).all(axis=1)
    x[inner] += np.random.default_rng(0).uniform(-0.06, 0.06, x[inner].shape)
    V, bcs = fem.functionspace(mesh, ("Lagrange", 1)), [msfem.Dirichlet(value=sum)]
    solution = msfem.solve(msfem.Problem(V, 1.0, bcs=bcs, velocity=[0.0] * dim))
    assert solution.values == pytest.approx(places(solution).sum(axis=0), abs=1e-8)


def test_the_well_of_a_carried_field_has_the_index_of_its_stencil(tmp_path):
    """A point source in a uniform flow gives exp(vx/2) K0(vr/2) / 2π."""
    text = """domain = { size = [8, 6], cells = [80, 60] }
    kappa.formula = "1"
    equation.velocity = [3, 0]
    wells.w = { at = [3, 3], rate = 1, radius = 1e-3 }
    """
    value = solved(tmp_path, text).wells["w"].value
    assert value == pytest.approx(k0(1.5e-3) / (2 * np.pi), rel=0.01)


@pytest.mark.parametrize("level", [0, 2e7])
def test_a_closed_doublet_may_be_shut_in(tmp_path, level):
    text = LAYERS.replace("2e-3, radius", '2e-3*where(t < 5e8, 1, 0)", radius')
    text = text.replace("rate = ", 'rate = "').replace(".steady = true", " = { steady = true }")
    solution = solved(tmp_path, text.replace("true", f"true, initial = {level}"))
    assert solution.fields["p"].values == pytest.approx(level, abs=1e-6)
    assert solution.record.volumes["T.in"][-1] == pytest.approx(303 * 2e-3 * 5e8)


def test_a_closed_field_takes_a_source_in_another_that_cancels_over_the_domain(tmp_path):
    text = """domain.cells = [40, 2]
    time = { end = 0.01, step = 0.01 }
    [fields.c]
    kappa.formula = "1e-9"
    equation.initial = "cos(pi*x)"
    boundary.other.flux = 0
    [fields.v]
    kappa.formula = "1"
    equation = { steady = true, source = "c" }
    boundary.other.flux = 0
    """
    solution = solved(tmp_path, text)
    exact = (np.cos(np.pi * places(solution)[0]) - 1) / np.pi**2
    assert solution.fields["v"].values == pytest.approx(exact, abs=2e-4)


@both
def test_gravity_alone_drains_a_column_whose_head_stays_zero(tmp_path, elements):
    text = f"""domain = {{ size = [0.1, 1], cells = [3, 30], elements = "{elements}" }}
    time.end = 1e4
    [fields.h]
    kappa.formula = "1e-5"
    equation = {{ steady = true, gravity = [0, 1] }}
    boundary = {{ top.value = 0, bottom.value = 0, other.flux = 0 }}
    [fields.c]
    kappa.formula = "5e-7"
    equation.velocity = "h"
    boundary = {{ top.value = 1, other.flux = 0 }}
    """
    solution = solved(tmp_path, text)
    assert solution.flows["h.top"] == pytest.approx(1e-6)
    assert abs(solution.fields["h"].values).max() < 1e-10


@pytest.mark.mesh
def test_the_mesh_is_not_blamed_for_a_concentration_that_stays_level(tmp_path):
    text = """domain = { size = [0.1, 1], cells = [1, 40] }
    time = { end = 1e4, step = 250 }
    output.probes = { a = [0.05, 0.7], b = [0.05, 0.5] }
    [fields.h]
    kappa.formula = "1e-5"
    equation = { initial = -1, mobility = "exp(2*u)", gravity = [0, 1], storage = "exp(2*u)/3" }
    boundary = { top.flux = 5e-6, bottom.value = -1, other.flux = 0 }
    [fields.c]
    kappa.formula = "1e-7"
    equation = { velocity = "h", initial = 1, storage = "exp(2*h)/3*u" }
    boundary = { top.value = 1, other.flux = 0 }
    """
    solute = solved(tmp_path, text).fields["c"]
    assert (
        solute.values == pytest.approx(1) and solute.estimates.mesh.recorded["the probe b"] < 0.01
    )


@pytest.mark.parametrize("carrier", ['"h"', "[1e-6, 0]"])
@pytest.mark.parametrize("law", ["", ', mobility = "1 + c"'])
@both
def test_a_danckwerts_inlet_lets_in_what_the_flow_brings(tmp_path, elements, law, carrier):
    text = f"""domain = {{ size = [100, 10], cells = [25, 1], elements = "{elements}" }}
    time = {{ end = 4e7, step = 1e7 }}
    [fields.h]
    kappa.formula = "1e-4"
    equation.steady = true
    boundary.other.value = "101 - x/100"
    [fields.c]
    kappa.formula = "1e-7"
    equation = {{ velocity = {carrier}{law} }}
    boundary = {{ left = {{ transfer = 1e-6, ambient = 1 }}, other.flux = 0 }}
    """
    solute = solved(tmp_path, text).fields["c"]
    assert solute.stored == pytest.approx(1e-6 * 10 * 4e7, rel=0.01)


@pytest.mark.mesh
@both
def test_a_regional_gradient_has_no_net_flow_and_a_plume_keeps_its_own_sides(tmp_path, elements):
    text = f"""domain = {{ size = [100, 10], cells = [50, 4], elements = "{elements}" }}
    [fields.h]
    kappa.formula = "100"
    equation.mobility = "1e-6"
    boundary.other.value = "101 - x/100"
    [fields.c]
    kappa.formula = "1e-5"
    equation = {{ velocity = "h", source = "-1e-8*c" }}
    boundary = {{ left.value = 1, other.flux = 0 }}
    """
    solution = solved(tmp_path, text)
    assert solution.flows["c.left"] == pytest.approx(5e-6 * (1 + 1.4**0.5), rel=1e-3)
    assert (solution.verdict, solution.warnings) == ("yes", [])


def test_a_rate_in_the_carriers_own_well_is_refused(tmp_path):
    well = "wells.in = { at = [160, 210, 20], rate = 1 }"
    with pytest.raises(msfem.InputError, match="value that it injects"):
        solved(tmp_path, LAYERS.replace('wells.in.value = "cold"', well))


@both
def test_a_steady_plume_is_found_with_no_steps_in_time(tmp_path, monkeypatch, elements):
    monkeypatch.setattr("msfem_dolfinx.stepping.steady.ROUNDS", 0)
    text = f"""domain = {{ size = [200, 100], cells = [20, 10], elements = "{elements}" }}
    [fields.h]
    kappa = {{ generate = "lognormal", mean = 1e-4, variance = 2, lengths = 20 }}
    boundary = {{ left.value = 10, right.value = 9, other.flux = 0 }}
    wells.w = {{ at = [60, 50], rate = 3e-5 }}
    [fields.c]
    kappa.formula = "1e-9"
    equation.velocity = "h"
    boundary = {{ left.value = 0, other.flux = 0 }}
    wells.w.value = 1
    """
    assert solved(tmp_path, text).flows["c.right"] == pytest.approx(-3e-5, rel=1e-3)
