"""What a source may be, how it is split into terms, and what is said of it."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import side, space

import msfem_dolfinx as msfem
from msfem_dolfinx.problem.source import Reaction
from msfem_dolfinx.problem.source.signals import found_jumps

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
SCHEMES = ["implicit-euler", "etd", "sbdf2"]
V = space([4, 4])
FIELD = fem.Function(V)


def solve(problem, step, end=1.0, scheme="implicit-euler", **options):
    return msfem.solve(problem, step=step, end=end, scheme=scheme, estimate="residual", **options)


def where(condition, true, false=0.0):
    return ufl.conditional(condition, true, false)


def spot(x, radius=0.1, centre=(0.5, 0.5)):
    return ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("source", "volume"),
    [
        (lambda t: np.interp(t, [0, 0.5, 1], [1, 3, 3]), 2.5),
        (lambda t: math.sin(2 * t), (1 - math.cos(2)) / 2),
        (lambda t: 2 if t > 0.45 else 0, 1.1),
        (lambda t: max(t, 0.5), 0.625),
        (lambda t: 5 if t == 2 else 1, 1.0),
        (lambda *, t: math.floor(3 * t), 1.0),
        (lambda x, t: 2 * x[0] * t.follow(math.exp), math.e - 1),
        (msfem.Schedule([0, 0.13, 0.14], [0, 100, 1], "step"), 1.86),
        (lambda t: where(ufl.And(t > 0.4, t < 0.41), 100), 1.0),
    ],
)
def test_a_function_of_time_delivers_its_volume_with_any_step(source, volume, scheme):
    problem = msfem.Problem(V, 1.0, source)
    for step in (1.0, 1 / 3):
        stored = solve(problem, step, scheme=scheme).record.stored[-1]
        assert stored == pytest.approx(volume, rel=1e-9)


def test_sbdf2_does_not_pump_backwards_after_a_schedule_stops():
    problem = msfem.Problem(V, 1.0, msfem.Schedule([0, 0.5], [1, 0], "step"))
    record = solve(problem, 0.1, scheme="sbdf2").record
    assert record.stored == pytest.approx(np.minimum(record.times, 0.5))


@pytest.mark.parametrize(
    "source",
    [
        lambda u: math.exp(u),
        lambda u: math.exp(2 * FIELD) * u,
        lambda u: np.exp(u),
        lambda u: max(u, 0),
        lambda u: 1 if u > 0 else 0,
        lambda u: 1 if u else 0,
        lambda u: 1 if u == 0 else 0,
        lambda u: u.x.array.mean(),
        lambda u: np.interp(u, [0, 1], [1, 3]),
        lambda t, u: t.value * u,
        lambda t, u: math.sin(t) * u,
        lambda t, u: math.sin(t.follow(math.cos)) * u,
        lambda x, t: np.interp(2 * t, [0, 1], [1, 3]) * x[0],
        lambda x, t: x[0] if t > 1 else 0,
        lambda x: math.sin(x[0]),
        lambda x: np.ones(x.shape[1]),
        lambda time: 1.0,
        lambda t: None,
    ],
)
def test_what_cannot_be_followed_is_refused_with_the_way_to_write_it(source):
    with pytest.raises(msfem.InputError, match=r"ufl\.conditional.*t\.follow"):
        msfem.Problem(V, 1.0, source)
    assert float(2 * fem.Constant(V.mesh, 1.5)) == 3  # UFL is as it was


@pytest.mark.parametrize(
    "source",
    [
        lambda x, t: (1 + ufl.sin(t)) * (x[0] + t * x[1]) / (2 + t) + 3,
        lambda x, t: ufl.cos(3 * x[0] - 5 * t) + ufl.exp(-((x[1] - 0.5) ** 2) - (t - 0.4) ** 2),
        lambda x, t: where(ufl.Or(ufl.And(x[0] < 0.5, t > 0.3), ufl.Not(t < 0.7)), t * x[1], 2),
    ],
)
def test_fixed_shapes_are_assembled_once_and_add_up_to_the_source(source, monkeypatch):
    problem, calls, assemble = msfem.Problem(V, 1.0, source), [], Reaction.assembled
    time = fem.Constant(V.mesh, 0.0)
    whole = source(ufl.SpatialCoordinate(V.mesh), time) * ufl.TestFunction(V) * ufl.dx(degree=2)
    for time.value in (0.1, 0.5, 0.9):
        split = problem.source.amplitudes(float(time)) @ problem.source.shapes()
        assert split == pytest.approx(fem.assemble_vector(fem.form(whole)).array, abs=1e-14)
    monkeypatch.setattr(Reaction, "assembled", lambda r: (calls.append(1), assemble(r))[1])
    counts = []
    solve(problem, 0.01, watch=lambda state: counts.append(len(calls)))
    assert counts[1] == counts[-1]


@settings(max_examples=30)
@given(st.lists(st.integers(1, 99), max_size=4, unique=True), st.floats(0, 20))
def test_jumps_are_found_among_smooth_changes(places, frequency):
    jumps = np.sort(places) / 100 + 1e-4

    def function(t):
        return np.sin(frequency * t) + 0.3 * np.searchsorted(jumps, t)

    times = np.linspace(0, 1, 1001)
    assert found_jumps(function, times, function(times)) == pytest.approx(jumps, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["cubic", "q10", "allen-cahn"])
def test_etd_and_the_step_check_are_the_same_in_kelvin(law):
    V = space([12, 12])
    ambient, runs, refusals = fem.Constant(V.mesh, 0.0), [], []
    source = {
        "cubic": lambda x, u: 2 * spot(x, 0.2) - 1e-4 * (u - ambient) ** 3,
        "q10": lambda u: 0.05 * 2 ** ((u - ambient) / 10),
        "allen-cahn": lambda u: ((u - ambient) - (u - ambient) ** 3) / 10,
    }[law]
    wave = 0.3 * ufl.cos(3 * ufl.SpatialCoordinate(V.mesh)[0]) + 0.1
    problem = msfem.Problem(V, 1e-4, source, ambient + wave)
    for ambient.value in (0.0, 293.0):
        runs.append(solve(problem, 1.0, 100.0, "etd").values - float(ambient))
        if law != "cubic":
            with pytest.raises(msfem.SolverError, match="too large") as refusal:
                solve(problem, 1e3, 1e3, "etd")
            refusals.append(str(refusal.value))
    assert runs[1] == pytest.approx(runs[0], abs=1e-7)
    assert refusals[:1] == refusals[1:]


def test_etd_takes_the_tangent_where_no_level_belongs_to_the_problem():
    problem = msfem.Problem(V, 1.0, lambda u: 1e-4 * (295 - u) * (u - 200) * (u - 200), 293.0)
    exact = solve(problem, 1e-3, scheme="sbdf2").values
    assert solve(problem, 0.5, scheme="etd").values == pytest.approx(exact, abs=5e-3)


def test_etd_and_the_step_check_take_the_source_over_the_capacity():
    problem = msfem.Problem(V, 1.0, lambda u: 30 * u, 1.0, capacity=100.0)
    assert solve(problem, 1.0, scheme="etd").values == pytest.approx(math.exp(0.3))
    with pytest.raises(msfem.SolverError, match=r"rate of 0\.3\. Use step = 3 or"):
        solve(problem, 10.0, 10.0, "etd")


def test_a_lumped_source_acts_node_by_node_and_keeps_the_edge_of_a_region():
    problem = msfem.Problem(V, 1e-14, lambda u: u * u, lambda x: x[0] - x[1], mass="lumped")
    start = problem.initial_values()
    assert solve(problem, 0.1, 0.1, "etd").values == pytest.approx(start * np.exp(0.1 * start))
    problem = msfem.Problem(V, 1.0, lambda x: where(x[0] < 0.25, 4), mass="lumped")
    solution = solve(problem, 1.0)
    assert solution.record.stored[-1] == pytest.approx(1)
    assert not solution.warnings


@pytest.mark.slow
def test_an_undershoot_that_blows_up_names_the_lumped_mass_and_no_step():
    V = space([16, 16])

    def problem(mass):
        def kappa(x):
            return np.where((abs(x[:2] - 0.5) < 0.25).all(axis=0), 1e-6, 1.0)

        bcs = [msfem.Dirichlet(side(V, 0, 0.0), 1.0)]
        return msfem.Problem(V, kappa, lambda u: 10 * u * (1 - u), 0.0, bcs, mass=mass)

    for scheme in SCHEMES:
        with pytest.raises(msfem.SolverError, match=r'no shorter step.*mass = "lumped"') as failure:
            solve(problem("consistent"), 0.005, 2.0, scheme)
        assert "Use " not in str(failure.value)
    values = solve(problem("lumped"), 0.005, 2.0).values
    assert 0 <= values.min() <= values.max() <= 1 + 1e-9


@pytest.mark.parametrize(
    ("radius", "centre", "warns"),
    [(0.1, 0.5, False), (0.03, 0.52, False), (2e-3, 0.5, True), (1e-6, 0.5123, True)],
)
@pytest.mark.parametrize("kind", ["spot", "disc"])
def test_a_source_narrower_than_the_quadrature_warns_beside_a_broad_one(
    kind, radius, centre, warns
):
    V = space([50, 50])
    r, c = fem.Constant(V.mesh, radius), fem.Constant(V.mesh, centre)
    source = {
        "spot": lambda x: 1 + ufl.sin(x[0]) + spot(x, r, (c, c)) / r**2,
        "disc": lambda x, u: 1 + where((x[0] - c) ** 2 + (x[1] - c) ** 2 < 4 * r**2, 1 - u),
    }[kind]
    solution = solve(msfem.Problem(V, 1.0, source), 0.1, 0.1)
    if (kind, radius) == ("spot", 2e-3):  # it is averaged, and delivers its total
        whole = 2 - np.cos(1) + np.pi
        assert solution.record.source[-1] == pytest.approx(whole, rel=0.01)
        warns = False
    assert any("not resolved" in text and "[wells]" in text for text in solution.warnings) == warns


@pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
def test_the_quadrature_is_checked_at_each_value_of_a_parameter():
    V = space([50, 50])
    r = fem.Constant(V.mesh, 0.2)
    problem = msfem.Problem(V, 1.0, lambda x: spot(x, r, (0.5, 0.5)), bcs=[msfem.Dirichlet()])

    def is_unresolved(result):
        return any("not resolved" in text for text in result.warnings)

    solutions = msfem.sweep(problem, None, {r: [0.2, 0.002, 0.1]})
    assert list(map(is_unresolved, solutions)) == [False, True, False]
    assert is_unresolved(msfem.reduce(problem, {r: (0.002, 0.2)}, 0.1))
    assert not is_unresolved(msfem.reduce(problem, {r: (0.1, 0.2)}, 0.1))


def test_a_step_is_not_refused_for_a_source_that_only_damps():
    """Its slope is positive at the initial state, and over 1 / step."""
    problem = msfem.Problem(V, 1.0, lambda u: -1e3 * (u - u * u * u), 0.9)
    expected = 0.9 * np.exp(-(1 - 0.9**2))
    assert solve(problem, 1e-3, 1e-3, "etd").values == pytest.approx(expected)


def test_a_source_that_is_an_absolute_value():
    problem = msfem.Problem(V, 1.0, lambda u: abs(u), 1.0)
    assert solve(problem, 0.5, 1.0, "etd").values == pytest.approx(np.e)
