"""Capacity, Robin sides and wells against exact solutions."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import medium, side, space
from scipy import optimize, special

import msfem_dolfinx as msfem
from msfem_dolfinx import Dirichlet, Flux, Problem, Robin, Schedule, Well

solve = partial(msfem.solve, estimate="residual")


def x_of(V):
    return V.tabulate_dof_coordinates().T


def two(first, second):
    return lambda x: np.where(x[0] < 0.5, first, second)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_a_mode_of_two_materials_decays_at_its_rate(mass):
    (k1, k2), (c1, c2) = (1.0, 0.2), (1.0, 50.0)
    s1, s2 = np.sqrt(c1 / k1), np.sqrt(c2 / k2)

    def mismatch(w):  # of the flux at the interface; u = 0 on the left, and the right is closed
        a, b = w * s1 / 2, w * s2 / 2
        return k1 * s1 * np.cos(a) * np.cos(b) - k2 * s2 * np.sin(a) * np.sin(b)

    w = optimize.brentq(mismatch, 0, np.pi / s2)

    def mode(x):
        left = np.sin(w * s1 * x[0]) / np.sin(w * s1 / 2)
        return np.where(x[0] < 0.5, left, np.cos(w * s2 * (1 - x[0])) / np.cos(w * s2 / 2))

    errors = []
    for n in (16, 32):
        V = space([n, 2])
        bcs = [Dirichlet(side(V, 0, 0.0))]
        problem = Problem(V, two(k1, k2), 0.0, mode, bcs, capacity=two(c1, c2), mass=mass)
        solution = solve(problem, step=0.1 / n / w**2, end=1 / w**2, scheme="sbdf2")
        errors.append(abs(solution.values - mode(x_of(V)) / np.e).max())
    assert errors[1] < 1e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_two_materials_store_in_proportion_and_the_source_is_not_weighted():
    V = space([8, 2])
    problem = Problem(V, 1e6, source=3.0, initial=2.0, capacity=two(1.0, 1e4))
    solution = solve(problem, step=10.0, end=100.0)
    assert solution.stored == pytest.approx(2 * 5000.5 + 300, rel=1e-8)
    assert solution.values == pytest.approx(2 + 300 / 5000.5, rel=1e-6)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("cells", [[8, 2], [4, 2, 2]])
def test_a_wall_between_two_fluids(cells, mass):
    V = space(cells)
    bcs = [
        Robin(side(V, 0, 0.0), 8.0, 293.0, name="inside"),
        Robin(side(V, 0, 1.0), 25.0, 263.0, name="outside"),
    ]
    probes = {"joint": [0.5, 0.3, 0.7][: len(cells)]}
    solution = solve(Problem(V, two(0.7, 0.04), bcs=bcs, mass=mass, probes=probes))
    flow = 30 / (1 / 8 + 0.5 / 0.7 + 0.5 / 0.04 + 1 / 25)
    assert solution.flows == pytest.approx({"inside": flow, "outside": -flow}, rel=1e-9)
    assert solution.probes["joint"] == pytest.approx(293 - flow * (1 / 8 + 0.5 / 0.7), rel=1e-12)


def test_a_slab_cools_through_a_robin_side():
    V, biot, end = space([64, 1]), 3.0, 0.2
    problem = Problem(V, 2.0, 0.0, 350.0, [Robin(side(V, 0, 1.0), 2 * biot, 290.0)], capacity=2.0)
    solution = solve(problem, step=1e-3, end=end, scheme="sbdf2")
    exact = 290.0
    for k in range(20):
        z = optimize.brentq(lambda z: z * np.tan(z) - biot, k * np.pi, (k + 0.5) * np.pi - 1e-9)
        size = 60 * 4 * np.sin(z) / (2 * z + np.sin(2 * z))
        exact = exact + size * np.exp(-z * z * end) * np.cos(z * x_of(V)[0])
    assert solution.values == pytest.approx(exact, abs=60 * 1e-4)


def test_theis_drawdown_and_recovery():
    V, transmissivity, storativity, rate = space([120, 120], [1200.0, 1200.0]), 5e-3, 2e-3, 0.01
    at = np.array([603.0, 596.0])  # inside a cell
    probes = {"near": at + np.array([36, 48]), "far": at + np.array([-120, 0])}
    pump = Schedule([0, 3010], [-rate, 0], "step")  # it stops within a step
    wells = {"pump": Well(at, rate=pump)}
    problem = Problem(V, transmissivity, capacity=storativity, wells=wells, probes=probes)
    record = solve(problem, step=40.0, end=6000.0, scheme="sbdf2").record
    for name, r in (("near", 60), ("far", 120)):
        lag = r * r * storativity / (4 * transmissivity)
        on, off = (special.exp1(lag / np.maximum(record.times - t, 1e-9)) for t in (0, 3010))
        exact = -rate / (4 * np.pi * transmissivity) * (on - off)
        assert record.probes[name] == pytest.approx(exact, abs=0.01 * abs(exact).max())


@pytest.mark.parametrize("simplices", [False, True])
def test_a_line_shares_its_rate_by_kappa_across_it(simplices):
    V = space([4, 4, 4], [40.0, 40.0, 4.0], simplices)
    layers = np.array([1.0, 100.0, 0.01, 7.0])
    field = layers[:, None, None, None] * [1.0, 4.0, 0.0] + [0, 0, 3.0]
    wells = {"w": Well([13, 20, 0.5], [13, 20, 4], rate=1.0)}  # in a face between two cells
    (term,) = Problem(V, msfem.sample_field(V.mesh, field), wells=wells).boundary.terms
    lengths, middles = np.array([0.5, 1, 1, 1]), np.array([0.75, 1.5, 2.5, 3.5])
    centre = [13, 20, np.average(middles, weights=layers * lengths)]
    assert x_of(V)[:, term.nodes] @ term.shape == pytest.approx(centre, rel=1e-12)
    assert term.shape.sum() == pytest.approx(1) and term.shape.min() > 0


@pytest.mark.parametrize("simplices", [False, True])
def test_a_slanted_line_integrates_exactly_in_map_coordinates(simplices):
    mesh = msfem.box_mesh([5, 4, 3], [50.0, 40.0, 3.0], simplices=simplices)
    mesh.geometry.x[:] += (origin := np.array([4e5, 6e6, -2000]))
    V, ends = fem.functionspace(mesh, ("Lagrange", 1)), np.array([[1, 39, 0.2], [47, 3, 3]])
    (term,) = Problem(V, 1.0, wells={"w": Well(*(origin + ends), rate=1.0)}).boundary.terms
    x = x_of(V)[:, term.nodes] - origin[:, None]
    assert x @ term.shape == pytest.approx(ends.mean(axis=0), rel=1e-8)
    if not simplices:  # xyz is trilinear, and Simpson's rule is exact for it
        simpson = (ends.prod(axis=1).sum() + 4 * ends.mean(axis=0).prod()) / 6
        assert x.prod(axis=0) @ term.shape == pytest.approx(simpson, rel=1e-8)


def test_a_well_with_a_value_acts_as_one_of_a_fifth_of_a_cell():
    n = 64
    V = space([n, n])
    ring = Dirichlet(value=lambda x: np.log(np.hypot(x[0] - 0.5, x[1] - 0.5)), name="ring")
    # For bilinear squares the fundamental solution is ln(r / r0) / 2π with r0 = 0.114 h.
    wells = {"w": Well([0.501, 0.5], value=np.log(0.114 / n))}
    flows = solve(Problem(V, 1.0, bcs=[ring], wells=wells)).flows
    assert flows == pytest.approx({"ring": 2 * np.pi, "w": -2 * np.pi}, rel=0.005)


@pytest.mark.parametrize("route", ["fine", "basis", "online"])
def test_a_closed_steady_problem_has_the_solution_of_zero_mean(route):
    V = space([24, 24])
    bcs = [Flux(side(V, 0, 0.0), 2.0), Flux(side(V, 0, 1.0), 4.0)]
    problem = Problem(V, 2.0, -6.0, 77.0, bcs, probes={"corner": [0, 0]})
    basis = None if route == "fine" else msfem.build_basis(problem, (3, 3), 8, method="msgfem")
    online = msfem.Online(tolerance=1e-6) if route == "online" else None
    solution, x = solve(problem, basis, online=online), x_of(V)[0]
    exact = 1.5 * x * x - x - 1.5 / 6 / 24**2  # the mean is that of the interpolant
    bound = {"fine": 1e-10, "basis": 2e-3, "online": 1e-5}[route]
    assert solution.values == pytest.approx(exact, abs=bound)
    assert solution.probes["corner"] == pytest.approx(exact[x.argmin()], abs=bound)
    assert solution.stored == pytest.approx(0, abs=1e-12) and not solution.warnings


def test_a_closed_steady_problem_must_balance():
    V = space([8, 8])
    wells = {"in": Well([0, 0], rate=1.0), "out": Well([1, 1], rate=-0.9999)}
    with pytest.raises(msfem.InputError, match=r"add up to 0\.0001,"):
        solve(Problem(V, 1.0, wells=wells))
    patch = [Flux(side(V, 0, 0.0), lambda x: 1 + 0.1 * (x[1] < 0.3))]
    with pytest.warns(msfem.AccuracyWarning, match="taken off the source"):
        solve(Problem(V, 1.0, -1.03, bcs=patch))


@pytest.mark.parametrize("method", ["gmsfem", "msgfem"])
def test_an_offset_in_kelvin_changes_nothing_in_a_multiscale_space(method):
    V, answers = space([24, 24]), []
    for zero in (0.0, 293.0):
        bcs = [Robin(side(V, 0, 1.0), 5.0, zero), Dirichlet(side(V, 0, 0.0), zero + 1)]
        problem = Problem(V, medium(V, contrast=100), bcs=bcs)
        basis = msfem.build_basis(problem, (4, 4), 6, method=method)
        solution = solve(problem, basis, reference=True)
        answers.append(
            [*(solution.values - zero), solution.errors.energy, *solution.flows.values()]
        )
        assert solution.errors.energy < 0.1
    assert answers[1] == pytest.approx(answers[0], abs=1e-7)


def test_etd_follows_the_rate_over_the_capacity():
    problem = Problem(space([2, 2]), 1.0, lambda u: -400 * u, 1.0, capacity=200.0)
    solution = solve(problem, step=0.25, end=1.0, scheme="etd")
    assert solution.values == pytest.approx(np.exp(-2)) and not solution.warnings


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("capacity", [None, 200.0, lambda x: 1 + 9 * x[0]])
def test_the_l2_norm_knows_nothing_of_the_capacity(capacity, mass):
    problem = Problem(space([4, 4]), 1.0, initial=lambda x: x[0], capacity=capacity, mass=mass)
    u = problem.initial_values()
    assert u @ (problem.l2_mass @ u) == pytest.approx(1 / 3)
    assert (problem.l2_mass @ np.ones(problem.owned)).sum() == pytest.approx(1)
    assert problem.volumes == pytest.approx(problem.l2_mass @ np.ones(problem.owned))
    assert problem.lumped_mass == pytest.approx(problem.mass @ np.ones(problem.owned))


def tight(source=0.0, **options):
    V = space([16, 16])
    x = ufl.SpatialCoordinate(V.mesh)
    kappa = ufl.conditional(ufl.lt(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)), 0.25), 1e-6, 1)
    return Problem(V, kappa, source, bcs=[Dirichlet(side(V, 0, 0.0), 1.0)], **options)


def logistic(u):
    return 10 * u * (1 - u)


@pytest.mark.parametrize("source", [0.0, logistic])
def test_a_lumped_mass_keeps_the_bounds(source):
    ranges = []
    solution = solve(
        tight(source, mass="lumped"), step=0.01, end=2.0, watch=lambda s: ranges.append(s.values)
    )
    assert np.min(ranges) >= 0 and np.max(ranges) <= 1 + 1e-10 and not solution.warnings


def test_leaving_the_bounds_names_the_cure():
    with pytest.warns(msfem.AccuracyWarning, match=r'u reached -0.5.*above 0:.*mass = "lumped"'):
        solve(tight(mass="consistent"), step=0.01, end=2.0)
    with pytest.raises(msfem.SolverError, match='mass = "lumped"'):
        solve(tight(logistic, mass="consistent"), step=0.002, end=2.0)


@pytest.mark.parametrize(
    "data",
    [
        {"source": -30.0},
        {"source": lambda t: ufl.conditional(ufl.lt(abs(t - 0.503), 0.011), -3e3, 0)},
        {"wells": {"w": Well([0.9, 0.1], rate=lambda t: -300.0 * (0.5 < t < 0.503))}},
    ],
)
def test_data_that_explains_an_extreme_draws_no_warning(data):
    solution = solve(tight(**data, mass="lumped"), step=0.01, end=1.0)
    assert solution.record.stored.min() < -0.3 and not solution.warnings
