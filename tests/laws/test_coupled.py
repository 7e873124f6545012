"""Several fields, and transport, against known answers."""

import numpy as np
import pytest
from runs import CLOSED, imbalance, places, run_case, solved
from scipy.special import erfc, erfcx

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
both = pytest.mark.parametrize("elements", ["nodal", "cells"])
WIDTHS = (0.04 * 1.12 ** np.arange(58)).round(4).tolist()
WARREN_ROOT = f"""domain.widths = [{WIDTHS}, {WIDTHS}]
time.end = 1000
output = {{ probes.r = [1, 0], times = [1, 10, 100] }}
[fields.p]
kappa.formula = "1"
capacity.formula = "0.1"
equation.source = "0.01 * (m - p)"
boundary.other.flux = 0
wells.w = {{ at = [0, 0], rate = "pi/2" }}
[fields.m]
kappa.formula = "1e-9"
capacity.formula = "0.9"
equation.source = "0.01 * (p - m)"
boundary.other.flux = 0
"""


@both
def test_warren_and_root(tmp_path, elements):
    ran = run_case(tmp_path, f'domain.elements = "{elements}"\n{WARREN_ROOT}')
    rows = np.isin(ran.record["time"], [1, 10, 100, 1000])
    assert ran.record["probe_p.r"][rows] == pytest.approx(
        [1.5248, 2.3366, 2.8020, 3.8586], rel=5e-3
    )
    stored = sum(field["stored"] for field in ran["fields"].values())
    assert stored == pytest.approx(500 * np.pi) and ran.arrays.keys() >= {"p", "m"}


def schnakenberg(i, j):
    matrix = np.array([[71, 81], [-171, -81]]) - (i**2 + j**2) * np.pi**2 * np.diag([0.05, 1])
    rates, vectors = np.linalg.eig(matrix)
    (a, b), mode = 1e-6 * vectors[:, rates.argmax()].real, f"cos({i}*pi*x) * cos({j}*pi*y)"
    return f"""domain.cells = [96, {64 if j else 1}]
    time = {{ end = 0.05, step = 0.002, scheme = "sbdf2" }}
    solve.estimate = "residual"
    output.probes.corner = [0, 0]
    [fields.a]
    kappa.formula = "0.05"
    equation = {{ source = "100 * (0.1305 - a + a*a*b)", initial = "0.9 + {a} * {mode}" }}
    boundary.other.flux = 0
    [fields.b]
    kappa.formula = "1"
    equation = {{ source = "100 * (0.7695 - a*a*b)", initial = "0.95 + {b} * {mode}" }}
    boundary.other.flux = 0
    """


def growth_rate(solution):
    gaps = solution.record.probes["a.corner"] - 0.9
    return np.log(gaps[-1] / gaps[-11]) / 0.02


@pytest.mark.parametrize(("i", "j", "rate"), [(3, 2, -2.3395), (5, 0, 18.6797), (5, 4, 23.5669)])
def test_schnakenbergs_growth_rates(tmp_path, i, j, rate):
    assert growth_rate(solved(tmp_path, schnakenberg(i, j))) == pytest.approx(rate, abs=0.15)


def ogata_banks(peclet, count, elements="nodal", time="tolerance = 3e-4"):
    return f"""domain = {{ cells = [{count}, 2], size = [2, 0.1], elements = "{elements}" }}
    kappa.formula = "{1 / peclet}"
    equation.velocity = [1, 0]
    boundary = {{ left.value = 1, {CLOSED} }}
    time = {{ end = 0.5, {time} }}
    """


def front_error(solution, peclet):
    x, width = places(solution)[0], 2 * (0.5 / peclet) ** 0.5
    ahead = (x - 0.5) / width
    exact = (erfc(ahead) + np.exp(-(ahead**2)) * erfcx((x + 0.5) / width)) / 2
    return max(solution.problem.comm.allgather(abs(solution.values - exact).max(initial=0)))


@both
@pytest.mark.parametrize(("peclet", "count", "error"), [(10, 100, 2e-3), (500, 400, 0.02)])
def test_ogata_and_banks(tmp_path, elements, peclet, count, error):
    text = 'solve.estimate = "residual"\n' + ogata_banks(peclet, count, elements)
    solution = solved(tmp_path, text)
    assert front_error(solution, peclet) < error and imbalance(solution) < 1e-8
    assert solution.values.min() > -1e-4 and solution.values.max() < 1 + 1e-4


@pytest.mark.mesh
@both
@pytest.mark.parametrize("speed", [1e4, 1e7])
def test_a_steady_front_converges_where_its_limiter_would_flicker(tmp_path, elements, speed):
    """The flow parts the square into two, and the part under y = 0.3 x holds nothing."""
    text = f"""domain = {{ cells = [48, 48], elements = "{elements}" }}
    kappa.formula = "1 + y"
    equation = {{ velocity = [{speed}, {0.3 * speed}], source = "-20*u" }}
    boundary = {{ left.value = 1, bottom.value = 0, {CLOSED} }}
    """
    solution = solved(tmp_path, text)
    assert solution.stored == pytest.approx(0.85, abs=0.02) and not solution.unchecked
    assert solution.values.min() > -1e-5 and solution.values.max() < 1 + 1e-5
    assert sum(solution.flows.values()) == pytest.approx(20 * solution.stored, abs=1e-7 * speed)


@both
def test_a_smooth_wave_is_carried_at_second_order_without_diffusion(tmp_path, elements):
    def error(n):
        text = f"""domain = {{ cells = [{n}, {n}], periodic = ["x", "y"], elements = "{elements}" }}
        kappa.formula = "1e-9"
        equation = {{ velocity = [1, 0.5], initial = "sin(2*pi*(x + y))" }}
        time = {{ end = 0.1, step = {0.2 / n}, scheme = "sbdf2" }}
        solve.estimate = "residual"
        """
        solution = solved(tmp_path, text)
        return abs(solution.values - np.sin(2 * np.pi * (places(solution).sum(0) - 0.15))).mean()

    assert error(32) / error(64) > 3.3


@pytest.mark.parametrize("domain", ['elements = "cells"', 'elements = "nodal"', "simplices = true"])
@pytest.mark.parametrize("time", ["time = { end = 1, step = 0.25 }", "time.end = 1", ""])
def test_a_step_stays_within_its_bounds_at_any_peclet_number(tmp_path, domain, time):
    text = f"""domain = {{ cells = [16, 16], {domain} }}
    kappa.formula = "1e-7"
    equation.velocity = ["1 + y", "0.6 + x"]
    boundary = {{ left.value = 1, bottom.value = 0, {CLOSED} }}
    {time}
    """
    solution = solved(tmp_path, text)
    margin = 1e-3 if time == "time.end = 1" else 1e-6
    assert solution.values.min() > -margin and 0.99 < solution.values.max() < 1 + margin
    assert imbalance(solution) < 1e-7 if time else abs(sum(solution.flows.values())) < 1e-7


@pytest.mark.mesh
@both
@pytest.mark.parametrize("count", [50, 150])
def test_the_meshs_estimate_sees_a_smeared_front(tmp_path, elements, count):
    solution = solved(tmp_path, ogata_banks(2000, count, elements, "tolerance = 0.003"))
    x = places(solution)[0]
    exact = erfc((x - 0.5) / (2 * (0.5 / 2000) ** 0.5)) / 2
    true = np.linalg.norm(solution.values - exact) / np.linalg.norm(exact)
    assert 1 / 3 < solution.estimates.mesh.l2 / true < 3


DOUBLET = """domain = { cells = [20, 10], size = [2000, 1000], elements = "%s" }
time.end = 3e9
output.probes.out = [1450, 550]
[fields.p]
kappa = { generate = "lognormal", mean = 1e-9, lengths = 200 }
equation = { steady = true, initial = "2e7" }
boundary.other.flux = 0
wells = { in = { at = [550, 550], rate = 1e-3 }, out = { at = [1450, 550], rate = -1e-3 } }
[fields.T]
kappa.formula = "1e-7"
equation = { velocity = "p", initial = 350 }
boundary.other.flux = 0
wells.in.value = 300
"""


@both
def test_a_doublet_injects_its_value_and_produces_the_local_one(tmp_path, elements):
    solution = solved(tmp_path, DOUBLET % elements)
    heat = solution.fields["T"]
    assert solution.flows["T.in"] == pytest.approx(0.3) and 300 < solution.probes["T.out"] < 340
    assert solution.flows["T.out"] == pytest.approx(-1e-3 * solution.probes["T.out"], rel=1e-4)
    assert heat.values.min() > 299.9 and heat.values.max() < 350.1 and imbalance(heat) < 1e-8


def test_the_units_of_a_field_do_not_matter(tmp_path):
    def probes(unit):
        text = WARREN_ROOT.replace("(m - p)", f"(m/{unit} - p)").replace(
            "(p - m)", f"({unit}*p - m)"
        )
        solution = solved(tmp_path, text.replace("end = 1000", "end = 10").replace(", 100]", "]"))
        return solution.steps, solution.probes["m.r"] / unit, solution.estimates.worst

    assert probes(1e9) == pytest.approx(probes(1e-6), rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rate = -1e-3", "rate = -2e-3", "only if its source, fluxes and wells balance"),
        ("steady = true", 'steady = true, velocity = "q"', "no other field"),
        ("time.end", 'kappa.formula = "1"\ntime.end', "kappa goes under each field"),
        ("fields.T", "fields.exp", "name is taken"),
    ],
)
def test_refusals(tmp_path, old, new, words):
    with pytest.raises(msfem.InputError, match=words):
        solved(tmp_path, DOUBLET.replace(old, new) % "cells")


AQUIFER = """domain = { size = [200, 200], cells = [20, 20], elements = "%s" }
time.end = 30
[fields.p]
kappa.formula = "5"
boundary.other.value = 0
wells.w = { at = [100, 100], rate = 50 }
%s
[fields.T]
kappa.formula = "0.05"
boundary.other.flux = 0
equation = { velocity = "p", %s }
wells.%s
"""


@both
@pytest.mark.parametrize(
    ("flow", "storage"),
    [
        ('equation = { steady = true, source = "1e-3" }', ""),
        ('capacity.formula = "1e-2"', ""),
        ('capacity.formula = "1e-2"', ', storage = "(1 + 1e-2*p)*T"'),
    ],
)
def test_recharge_and_storage_keep_a_level_temperature(tmp_path, elements, flow, storage):
    well = "w = { at = [100, 100], value = 285 }"
    heat = solved(tmp_path, AQUIFER % (elements, flow, f'initial = "285"{storage}', well)).fields[
        "T"
    ]
    assert heat.values == pytest.approx(285, abs=1e-5) and imbalance(heat) < 1e-8


@pytest.mark.parametrize("well", ["w = { at = [50, 100]", "v = { at = [100, 100]"])
def test_a_well_that_injects_is_the_flows_own(tmp_path, well):
    with pytest.raises(msfem.InputError, match="same name and the same place"):
        solved(tmp_path, AQUIFER % ("nodal", "", 'initial = "0"', well + ", value = 1 }"))


def test_heat_is_conducted_through_water_at_rest_under_gravity(tmp_path):
    """With T held, the first matrix is symmetric in its values but not in its pattern."""
    text = """domain = { size = [100, 100], cells = [20, 20] }
time.end = 1e8
[fields.p]
kappa.formula = "1e-10"
equation = { steady = true, gravity = [0, 9810] }
boundary = { top.value = 1e5, other.flux = 0 }
[fields.T]
kappa.formula = "1e-6"
equation = { velocity = "p", initial = "286 - 0.03*y" }
boundary = { top.value = 283, bottom.value = 286, other.flux = 0 }"""
    solution = solved(tmp_path, text)
    depth, (p, heat) = 100 - places(solution)[1], solution.parts
    assert p.values == pytest.approx(1e5 + 9810 * depth)
    assert heat.values == pytest.approx(283 + 0.03 * depth)


def test_a_coupling_counts_however_faint_its_units_make_it(tmp_path):
    text = """domain.cells = [4, 4]
time = { step = 0.1, end = 1 }
[fields.T]
kappa.formula = "1"
equation.source = "1e6"
boundary.other.flux = 0
[fields.c]
kappa.formula = "1"
equation.source = "1e-20 * T"
boundary.other.flux = 0"""
    assert 1e14 * solved(tmp_path, text).fields["c"].values == pytest.approx(0.55)  # by Euler
