"""POD, the points, and DEIM's guard."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import allen_cahn, distance, medium, saddle, side, space

import msfem_dolfinx as msfem
from msfem_dolfinx import Deim
from msfem_dolfinx.deim.sampled_system import RETRY_BUDGET, RETRY_RATE
from msfem_dolfinx.deim.selection import Modes, greedy, oversampled, qdeim
from msfem_dolfinx.linalg.projection import Projection
from msfem_dolfinx.problem.source import Reaction

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
RUN = {"step": 2e-4, "end": 0.08, "scheme": "etd", "reports": 1}


def random_modes(count, seed, size=80):
    values = np.linalg.qr(np.random.default_rng(seed).standard_normal((size, count)))[0].T
    return Modes(MPI.COMM_SELF, values, np.arange(size), np.arange(size))


@given(st.integers(1, 20), st.integers(0, 1000))
def test_greedy_points_equal_pymors(count, seed):
    from pymor.algorithms.ei import deim
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    modes = random_modes(count, seed)
    assert greedy(modes) == list(deim(NumpyVectorSpace.from_numpy(modes.values.T), pod=False)[0])


@given(st.integers(1, 20), st.integers(0, 1000))
def test_qdeim_points_are_lapacks_pivots(count, seed):
    modes = random_modes(count, seed)
    assert qdeim(modes) == list(scipy.linalg.qr(modes.values, pivoting=True)[2][:count])


@given(st.integers(2, 20), st.integers(0, 1000))
def test_oversampling_improves_the_conditioning(count, seed):
    modes = random_modes(count, seed)
    least = [scipy.linalg.svdvals(modes.at(select(modes)))[-1] for select in (greedy, oversampled)]
    assert least[1] > least[0]


@given(st.integers(1, 70), st.sampled_from([1e-2, 1e-5, 1e-9]), st.sampled_from([1.0, 1e-200]))
def test_streaming_pod_against_the_svd(count, tolerance, scale):
    x = np.linspace(0, 1, 121)
    snapshots = np.array([1 / (1 + 30 * (x - centre) ** 2) for centre in np.linspace(0, 1, count)])
    snapshots /= np.linalg.norm(snapshots, axis=1, keepdims=True)
    pod = msfem.Pod(space([10, 10]), tolerance)
    for snapshot in snapshots:
        pod.add(scale * snapshot)
    modes, exact = pod.modes, scipy.linalg.svdvals(snapshots)
    assert modes @ modes.T == pytest.approx(np.eye(len(modes)), abs=1e-12)
    assert np.linalg.norm(snapshots - snapshots @ modes.T @ modes) <= 1.01 * tolerance * count**0.5
    assert np.linalg.norm(exact[len(modes) - 1 :]) > 0.8 * tolerance * count**0.5


@pytest.fixture(scope="module")
def smooth():
    problem = allen_cahn(space([64, 64]))
    return problem, msfem.build_basis(problem, (8, 8), 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deim", "scheme"),
    [
        (Deim(), "etd"),
        (Deim(), "implicit-euler"),
        (Deim(), "sbdf2"),
        (Deim(points="greedy"), "etd"),
        (Deim(points="qdeim"), "etd"),
        (Deim(regions=(2, 2)), "etd"),
        (Deim(points=lambda modes: qdeim(modes)[::-1]), "etd"),
    ],
)
def test_self_training(smooth, deim, scheme):
    problem, basis = smooth
    options = RUN | {"scheme": scheme, "step": 1e-4, "estimate": "residual"}
    solution = msfem.solve(problem, basis, deim=deim, **options)
    assert 0 < distance(problem, solution, msfem.solve(problem, basis, **options)).l2 < 1e-3
    assert solution.deim.steps_aside == 0
    assert solution.deim.full_assemblies < (200 if scheme == "implicit-euler" else 40)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["etd", "implicit-euler"])
@pytest.mark.parametrize("regions", [None, (2, 3)])
def test_the_papers_form_repeats_its_training_run_without_touching_the_fine_grid(
    scheme, regions, monkeypatch
):
    problem = allen_cahn(eps=0.03, sign=-1.0, initial=saddle)  # stiff, so Newton needs its Jacobian
    basis, pod = msfem.build_basis(problem, (6, 6), 4), msfem.Pod(problem.V, 1e-10)
    options = {"step": 4e-4, "end": 0.008, "scheme": scheme, "reports": 1}
    full = msfem.solve(problem, basis, watch=lambda s: pod.add(s.source), **options)

    calls = []
    for owner, name in ((Reaction, "assemble"), (Reaction, "jacobian"), (Projection, "prolong")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original: (calls.append(f), f(*a))[1])
    counts, deim = [], Deim(pod=pod, guard=False, regions=regions)
    sampled = msfem.solve(
        problem, basis, deim=deim, watch=lambda s: counts.append(len(calls)), **options
    )
    assert counts[1] == counts[-2]
    assert distance(problem, sampled, full).l2 < 1e-6


@pytest.mark.slow
def test_the_guard_mends_modes_from_another_run(smooth):
    problem, basis = smooth
    other, pod = allen_cahn(problem.V, seed=5, initial=saddle), msfem.Pod(problem.V, 1e-2)
    msfem.solve(other, watch=lambda s: pod.add(s.source), **RUN | {"end": 0.004})
    full = msfem.solve(problem, basis, **RUN)
    blind, guarded = (
        msfem.solve(problem, basis, deim=Deim(pod=pod, guard=g), **RUN) for g in (False, True)
    )
    assert distance(problem, blind, full).l2 > 0.05
    assert distance(problem, guarded, full).l2 < 1e-3


@pytest.mark.slow
def test_deim_steps_aside_at_a_sharp_interface():
    problem = allen_cahn(eps=0.015, initial=saddle)
    basis = msfem.build_basis(problem, (6, 6), 4)
    solution = msfem.solve(problem, basis, deim=Deim(), **RUN)
    assert solution.deim.steps_aside > 200
    assert distance(problem, solution, msfem.solve(problem, basis, **RUN)).l2 < 1e-2


@pytest.mark.slow
def test_deim_tries_again_under_newtons_method():
    """It then has the forcing's shape and no modes, which its old Jacobian does not fit."""
    problem = msfem.Problem(space([12, 12]), 1.0, lambda u: 19 * u + 1, saddle, [msfem.Dirichlet()])
    basis = msfem.build_basis(problem, (4, 4), 4)
    options = {"step": 0.01, "end": 15.0, "scheme": "implicit-euler", "estimate": "residual"}
    solution = msfem.solve(problem, basis, deim=Deim(), **options)
    assert solution.deim.steps_aside > RETRY_BUDGET / RETRY_RATE
    assert distance(problem, solution, msfem.solve(problem, basis, **options)).l2 < 1e-3


@pytest.fixture(scope="module")
def pulsed():
    """A spot too small for any sample, which acts for a few steps from the Constant `on`."""
    V = space([64, 64])
    on, problems = fem.Constant(V.mesh, 0.0), {}

    def inside(x):
        return abs(x[0] - 0.71) + abs(x[1] - 0.33) < 0.012

    def during(x, t, value):
        return ufl.conditional(ufl.And(ufl.And(inside(x), t > on), t < on + 6e-4), value, 0.0)

    def smooth(x, t):
        return ufl.conditional(inside(x), ufl.exp(-(((t - on) / 3e-4) ** 2)), 0.0)

    for name, source in {
        "forcing": lambda x, t, u: 10 - u + during(x, t, 1e6),
        "reaction": lambda x, t, u: 10 - u + during(x, t, 3e3 * u * (2 - u)),
        "smooth": lambda x, t, u: 10 - u + smooth(x, t) * 3e3 * u * (2 - u),
    }.items():
        problems[name] = msfem.Problem(V, 1.0, source, 1.0)
    return problems, on, msfem.build_basis(problems["forcing"], (8, 8), 4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["forcing", "reaction", "smooth"])
@pytest.mark.parametrize("scheme", ["etd", "sbdf2"])
def test_no_event_is_missed(pulsed, kind, scheme):
    problems, on, basis = pulsed
    problem = problems[kind]
    options = RUN | {"end": 0.04, "scheme": scheme, "estimate": "residual"}
    for on.value in (0.0301, 0.0313, 0.0325):
        solution = msfem.solve(problem, basis, deim=Deim(1e-4), **options)
        assert distance(problem, solution, msfem.solve(problem, basis, **options)).energy < 2e-2
        assert solution.deim.steps_aside == 0
        assert solution.deim.full_assemblies < 60


@pytest.mark.slow
def test_an_audit_finds_a_change_that_no_sample_sees():
    def source(x, u):
        spot = ufl.And(abs(x[0] - 0.71) + abs(x[1] - 0.33) < 0.012, u > 1.4)
        return 10 + ufl.conditional(spot, 1e4, 0.0)

    problem = msfem.Problem(space([64, 64]), 1.0, lambda x, u: source(x, u) - u / 10, 1.0)
    basis, steps = msfem.build_basis(problem, (8, 8), 4), []
    solution = msfem.solve(problem, basis, deim=Deim(), watch=lambda s: steps.append(s.step), **RUN)
    assert solution.deim.repeated_steps > 0
    assert steps == list(range(401))
    assert distance(problem, solution, msfem.solve(problem, basis, **RUN)).l2 < 1e-3


@pytest.mark.slow
def test_deim_with_boundary_data_and_a_cap_on_its_modes():
    V = space([96, 96])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: x[1] * np.cos(30 * t))]
    problem = msfem.Problem(V, medium(V), lambda u: 30 * (u - u * u * u), 0.3, bcs)
    basis = msfem.build_basis(problem, (8, 8), 4)
    solution = msfem.solve(problem, basis, deim=Deim(max_modes=10), **RUN)
    assert solution.deim.modes <= 10 < solution.deim.full_assemblies < 200
    assert distance(problem, solution, msfem.solve(problem, basis, **RUN)).l2 < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compress", "scheme"), [(None, "etd"), (1e-2, "etd"), (1e-2, "implicit-euler")]
)
def test_a_sweep_agrees_with_single_solves_and_compiles_nothing(
    smooth, compress, scheme, monkeypatch
):
    problem, basis = smooth
    values, options, singles = [0.08, 0.09, 0.1, 0.11, 0.12], RUN | {"scheme": scheme}, []
    for value in values:
        problem.eps.value = value
        singles.append(msfem.solve(problem, basis, **options))
    problem.eps.value = 0.1
    if scheme == "etd" and not compress:
        monkeypatch.setattr("dolfinx.jit.ffcx_jit", None)
    solutions = msfem.sweep(
        problem, basis, {problem.eps: values}, deim=Deim(), compress=compress, **options
    )
    assert problem.eps.value == 0.1
    for solution, single in zip(solutions, singles, strict=True):
        assert distance(problem, solution, single).energy < 1e-2
        # A model's answer has the worst estimate of the solves that it was made from.
        assert 0.95 < solution.estimate / single.estimate < (2 if compress else 1.05)
    assert (solutions[1].dofs < 40) == bool(compress)


@pytest.mark.slow
def test_every_value_is_solved_where_no_model_holds_the_sweep():
    V, run = space([12, 12]), {"step": 0.01, "end": 0.2, "estimate": "residual"}
    start = fem.Constant(V.mesh, 0.05)
    problem = msfem.Problem(V, 1.0, lambda t: ufl.conditional(t > start, 1, 0))
    times = [0.05, 0.083, 0.15]  # a model cannot follow a jump that moves
    solutions = msfem.sweep(problem, None, {start: times}, **run, compress=1e-2)
    assert [solution.dofs for solution in solutions] == [problem.dofs] * 3
    assert [solution.stored for solution in solutions] == pytest.approx(0.2 - np.array(times))
