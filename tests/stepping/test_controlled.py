"""Error-controlled steps, against exact solutions in time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from launch import mpirun
from problems import allen_cahn, distance, medium, saddle, side, space
from scipy import integrate, linalg

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.distributed import fetch
from msfem_dolfinx.problem.fine_solver import FineSolver
from msfem_dolfinx.stepping.bdf import LONGEST, SHORTEST
from msfem_dolfinx.stepping.fine import FineSystem
from msfem_dolfinx.stepping.integrator import lagrange
from msfem_dolfinx.stepping.setting import checked_setting

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def solve(problem, end, tolerance=1e-3, basis=None, **options):
    return msfem.solve(
        problem, basis, end=end, time_tolerance=tolerance, estimate="residual", **options
    )


def times_of(problem, end, tolerance=1e-3, **options):
    times = []
    solution = solve(problem, end, tolerance, watch=lambda s: times.append(s.time), **options)
    return solution, np.array(times)


@pytest.fixture
def matrices(monkeypatch):
    """Gets an entry for each fine matrix that is factored."""
    made, factor = [], FineSolver.__init__
    monkeypatch.setattr(FineSolver, "__init__", lambda *a: (made.append(1), factor(*a))[1])
    return made


@given(st.floats(SHORTEST, LONGEST), st.floats(-3, 12))
def test_the_formula_is_stable_for_every_length_that_a_weight_serves(length, power):
    values, slopes = lagrange(-length * np.arange(4), length)
    roots = np.sort(abs(np.roots([1 + 10**power, *(slopes - values)])))
    assert roots[-1] < 1
    assert roots[-2] < 0.85


def test_a_rough_start_at_high_contrast_against_the_matrix_exponential():
    V = space([16, 16])
    kappa = medium(V, msfem.generate_field("inclusions", [16, 16], 1e8, 1))
    problem = msfem.Problem(V, kappa, 0.0, lambda x: 1.0 * (x[0] < 0.4), mass="consistent")
    A, M = (fetch(matrix, None, None).toarray() for matrix in (problem.A, problem.M))
    rates, modes = linalg.eigh(A, M)
    rates[0] = 0.0
    exact = modes @ (np.exp(-0.05 * rates) * (modes.T @ M @ problem.initial_values()))
    runs = [solve(problem, 0.05, tolerance, reports=1) for tolerance in (1e-2, 1e-5)]
    errors = [abs(run.values - exact).max() / np.ptp(exact) for run in runs]
    assert errors[0] < 1e-2
    assert errors[1] < 2e-5
    assert runs[1].steps < 12 * runs[0].steps  # a second-order formula would take 32 times


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_an_ignition_against_an_ode_solver(offset):
    V = space([2, 2])
    zero = fem.Constant(V.mesh, offset)

    def heat(u, exp=ufl.exp):
        return (2 - u) * exp(15 * (1 - 1 / u)) / 3

    exact = integrate.solve_ivp(
        lambda t, u: heat(u, np.exp), (0, 0.25), [1.0], "Radau", rtol=1e-10, atol=1e-12
    ).y[0, -1]
    problem = msfem.Problem(V, 1.0, lambda u: heat(u - zero), 1 + offset)
    assert solve(problem, 0.25, 1e-5).values - offset == pytest.approx(
        exact, abs=1e-3 * (exact - 1)
    )


def test_steps_lengthen_far_past_the_limit_of_an_explicit_source(matrices):
    problem = allen_cahn(space([24, 24]), eps=0.02, initial=0.3, closed=True)
    solution, times = times_of(problem, 100.0, reports=1)
    assert solution.values == pytest.approx(1, abs=1e-6)
    assert solution.steps < 130  # SBDF2 would need 375,000
    assert np.diff(times).max() > 1e4 * np.diff(times).min()
    assert len(matrices) < 25


@pytest.mark.slow
def test_a_loose_tolerance_does_not_leave_swings_behind_thin_fronts():
    V = space([64, 64])
    kappa = medium(V, msfem.generate_field("strands", [64, 64], 1e4, 0))
    problem = msfem.Problem(V, kappa, lambda u: 1e4 * (u - u**3), saddle, [msfem.Dirichlet()])
    tight, loose = (solve(problem, 0.03, tolerance) for tolerance in (0.003, 0.08))
    assert loose.steps < tight.steps


@pytest.mark.slow
def test_a_periodic_side_needs_few_matrices(matrices):
    V, frequency = space([40, 1], [4.0, 0.1]), 20 * np.pi
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), lambda t: np.sin(frequency * t))]
    problem = msfem.Problem(V, 1.0, 0.0, 0.0, bcs)
    solution = solve(problem, 1.0)
    assert len(matrices) <= 6 < 200 < solution.steps < 800
    fine = msfem.solve(problem, step=1e-4, end=1.0, scheme="sbdf2", estimate="residual")
    assert distance(problem, solution, fine).l2 < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["source", "function", "side", "well"])
@pytest.mark.parametrize(("on", "off"), [(0.511, 0.536), (0.4, 0.401)])
def test_steps_land_on_jumps_and_outputs_and_deliver_the_volume(kind, on, off):
    V = space([4, 4])
    start, stop = fem.Constant(V.mesh, on), fem.Constant(V.mesh, off)

    def rate(t):
        return 3.0 if on < t < off else 0.0

    options = {
        "source": {"source": lambda t: ufl.conditional(ufl.And(t > start, t < stop), 3, 0)},
        "function": {"source": rate},
        "side": {"bcs": [msfem.Flux(side(V, 0, 0.0), rate)]},
        "well": {"wells": {"w": msfem.Well([0.3, 0.6], rate=rate)}},
    }[kind]
    solution, times = times_of(msfem.Problem(V, 1.0, **options), 1.0)
    for time in (on, off, 0.2, 0.4, 0.6, 0.8, 1.0):
        assert abs(times - time).min() < 1e-9
    assert [row.time for row in solution.history] == pytest.approx([0.2, 0.4, 0.6, 0.8, 1.0])
    assert solution.record.stored[-1] == pytest.approx(3 * (off - on), rel=1e-9)


@pytest.mark.parametrize("reports", [1, 5])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("folds", [3, 10, 20])
def test_the_start_up_resolves_a_decay_of_the_slowest_mode(folds, tolerance, reports):
    V, rate = space([16, 1]), (32 * np.sin(np.pi / 32)) ** 2
    ends = [msfem.Dirichlet(side(V, 0, x)) for x in (0.0, 1.0)]
    problem = msfem.Problem(
        V, folds / rate, 0.0, lambda x: np.sin(np.pi * x[0]), ends, mass="lumped"
    )
    solution = solve(problem, 1.0, tolerance, reports=reports)
    # The steps themselves leave a quarter of the tolerance an e-fold, which is BDF3's constant.
    assert abs(solution.values.max() * np.exp(folds) - 1) < (1 + folds / 4) * tolerance


@given(st.floats(2, 17), st.floats(0.03, 2), st.integers(2, 12), st.sampled_from([1e-2, 1e-3]))
@example(16.0, 0.04, 2, 1e-3)
@settings(max_examples=8)
def test_a_decay_that_a_rough_start_hides_ends_within_the_accuracy(folds, share, waves, accuracy):
    V, rates = space([16, 1]), (32 * np.sin(np.pi / 32 * np.array([1, waves]))) ** 2
    ends = [msfem.Dirichlet(side(V, 0, x)) for x in (0.0, 1.0)]

    def exact(x, time=0.0):
        slow, fast = np.exp(-folds * time * rates / rates[0])
        return share * slow * np.sin(np.pi * x[0]) + fast * np.sin(waves * np.pi * x[0])

    problem = msfem.Problem(V, folds / rates[0], 0.0, lambda x: exact(x), ends, mass="lumped")
    values = msfem.solve(problem, end=1.0, accuracy=accuracy).values
    expected = exact(V.tabulate_dof_coordinates().T, 1.0)
    assert np.linalg.norm(values - expected) < 1.5 * accuracy * np.linalg.norm(expected)


@pytest.mark.parametrize("tolerance", [1e-2, 3e-3])
def test_a_slow_mode_outlasts_what_the_start_up_leaves_of_a_fast_one(tolerance):
    slow, fast = (32 * np.sin(np.pi / 32 * np.array([1, 2]))) ** 2

    def initial(x):
        return np.cos(2 * np.pi * x[0]) + 0.3 * np.cos(np.pi * x[0])

    problem = msfem.Problem(space([16, 1]), 3.3 / slow, 0.0, initial, mass="lumped")
    exact = 0.3 * np.exp(-3.3) + np.exp(-3.3 * fast / slow)
    solution = solve(problem, 1.0, tolerance, reports=1)
    assert solution.values.max() == pytest.approx(exact, rel=2 * tolerance)


def test_a_smooth_pulse_after_a_long_rest_is_not_stepped_over():
    problem = msfem.Problem(space([2, 2]), 1.0, lambda t: t / 1e3 + ufl.exp(-((t - 7) ** 2) / 1e-4))
    solution = solve(problem, 10.0, 1e-4)
    assert solution.values == pytest.approx(0.05 + 0.01 * np.sqrt(np.pi), rel=1e-4)
    assert solution.steps < 400


@pytest.mark.parametrize("delay", [0.0, 0.03])
def test_the_first_steps_resolve_a_forcing_whose_effect_then_grows(delay):
    V, omega, growth = space([2, 2]), 60.0, 5.0

    def forcing(t, lib=ufl):
        return omega * lib.cos(omega * t) * (lib.exp(-((t / delay - 3) ** 2)) if delay else 1)

    exact = integrate.quad(lambda t: np.exp(growth * (1 - t)) * forcing(t, np), 0, 1, limit=200)[0]
    problem = msfem.Problem(V, medium(V, np.ones((2, 2))), lambda t, u: growth * u + forcing(t))
    errors = []
    for tolerance in (1e-2, 1e-3):
        errors.append(abs(solve(problem, 1.0, tolerance).values / exact - 1).max())
    assert errors[0] < 0.03
    assert errors[1] < 0.01


def test_the_estimate_of_steps_that_are_far_too_long():
    problem = msfem.Problem(space([2, 2]), 1.0, lambda u: 30 * u, 1.0)
    solution = msfem.solve(problem, end=1.0, time_tolerance=0.03)
    error = abs(np.exp(30) / solution.values - 1).max()
    assert error > 0.05
    assert solution.estimates.time.l2 == pytest.approx(error, rel=0.4)


def test_a_blow_up_is_placed_and_no_step_is_advised():
    problem = msfem.Problem(space([2, 2]), 1.0, lambda u: u * u, 1.0)
    with pytest.raises(msfem.SolverError, match=r"t = (0\.99\d*|1\.00\d*|1), as u is blowing up"):
        solve(problem, 2.0)


def test_halved_steps_have_an_eighth_of_the_error():
    """The run ends while u still grows ever faster. Later errors have either sign, and cancel."""
    problem = msfem.Problem(space([2, 2]), 1.0, lambda u: 3 * u * (1 - u), 0.01)
    setting = checked_setting(problem, end=0.8, tolerance=1e-5)
    steps, exact = setting.steps, 1 / (1 + 99 * np.exp(-2.4))
    first = list(FineSystem(setting).run())
    again, halved = (
        list(FineSystem(setting).run(None, s)) for s in (steps.repeated(), steps.halved())
    )
    assert [step.time for step in again] == [step.time for step in first]
    assert len(halved) == 2 * len(first) - 1
    assert 4 < (first[-1].states[0][0] - exact) / (halved[-1].states[0][0] - exact) < 16


@pytest.fixture(scope="module")
def reduced():
    problem = allen_cahn(eps=0.05, initial=saddle)
    basis = msfem.build_basis(problem, (6, 6), 8, snapshots="global", end=0.3)
    return problem, basis, solve(problem, 0.3, 1e-5, basis), solve(problem, 0.3, 1e-5)


@pytest.mark.parametrize(
    "way", [None, "deim", "correct", *(pytest.param(m, marks=pytest.mark.slow) for m in ("reset",))]
)
def test_every_space(reduced, way):
    problem, basis, coarse, fine = reduced
    options = {"deim": msfem.Deim(1e-4)} if way == "deim" else {}
    if way in ("correct", "reset"):
        options = {"online": msfem.Online(way)}
    solution = solve(problem, 0.3, 1e-3, basis, reference=True, reports=2, **options)
    assert distance(problem, solution, fine if "online" in options else coarse).energy < 3e-3
    assert distance(problem, solution.reference, fine).energy < 3e-3
    assert solution.reference.steps == solution.steps < 250


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [(1, 2), (3, 1)])
def test_a_run_resumes_exactly_on_other_ranks(tmp_path, ranks):
    script = __file__.replace("test_controlled", "controlled_on_ranks")
    mpirun(ranks[0], script, tmp_path, "begin")
    mpirun(ranks[1], script, tmp_path, "resume")


def test_a_step_and_a_tolerance_are_refused_together():
    problem = msfem.Problem(space([2, 2]), 1.0)
    with pytest.raises(msfem.InputError, match="no step"):
        solve(problem, 1.0, step=0.1)
    with pytest.raises(msfem.InputError, match="must be under 1"):
        solve(problem, 1.0, 5)
