"""Flows, probes and the stored amount, in every space."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import mpirun
from problems import medium, side, space
from wells_on_ranks import STEPS, reservoir, solve, table

import msfem_dolfinx as msfem
from msfem_dolfinx import Dirichlet, Problem, Robin, Schedule, Well
from msfem_dolfinx.linalg.projection import Projection


@pytest.fixture(scope="module")
def problem():
    return reservoir()


@pytest.fixture(scope="module")
def basis(problem):
    return msfem.build_basis(problem, (4, 4), 8, method="msgfem")


@pytest.fixture(scope="module")
def fine(problem):
    return solve(problem, **STEPS)


def imbalance(record):
    rates = np.array([record.source, *record.flows.values()])[:, 1:]
    change = np.diff(record.stored) / np.diff(record.times)
    return (abs(rates.sum(axis=0) - change) / abs(rates).sum(axis=0)).max()


@pytest.mark.slow
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("scheme", ["implicit-euler", "etd", "sbdf2", "adaptive"])
def test_fine_flows_balance_the_stored_amount(scheme, mass):
    problem = reservoir(space([12, 12]), mass=mass)
    steps = (
        {"end": 0.4, "time_tolerance": 1e-2} if scheme == "adaptive" else STEPS | {"scheme": scheme}
    )
    solution = solve(problem, **steps)
    amount = fem.form(problem.capacity * solution.u * ufl.dx)
    assert solution.stored == pytest.approx(fem.assemble_scalar(amount), rel=1e-12)
    assert imbalance(solution.record) < 1e-9
    volumes = solution.record.volumes
    assert [volumes[name][-1] for name in ("injector", "drain")] == pytest.approx(
        [0.465, -0.4], rel=1e-11
    )


def test_flows_converge_to_those_of_an_exact_solution():
    V = space([40, 2])  # u = exp(t + x) needs no source
    ends = [Dirichlet(side(V, 0, x), lambda t, x=x: np.exp(t + x), name=str(x)) for x in (0, 1)]
    problem = Problem(V, 3.0, initial=lambda x: np.exp(x[0]), bcs=ends, capacity=3.0)
    record = solve(problem, step=0.01, end=1.0, scheme="sbdf2").record
    assert record.final_flows == pytest.approx({"0": -3 * np.e, "1": 3 * np.e**2}, rel=1e-4)
    means = np.diff(np.exp(record.times))[20:] / 0.01
    assert record.flows["0"][21:] == pytest.approx(-3 * means, rel=1e-4)
    assert record.flows["1"][21:] == pytest.approx(3 * np.e * means, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [
        {},
        {"deim": msfem.Deim()},
        {"online": msfem.Online(tolerance=1e-3)},
        {"online": msfem.Online("accumulate", tolerance=1e-3)},
    ],
    ids=["coarse", "deim", "correct", "accumulate"],
)
def test_multiscale_records_follow_the_fine_one(problem, basis, fine, route):
    solution = solve(problem, basis, **route, **STEPS, reference=True)
    assert solution.errors.energy < 0.03 and imbalance(solution.record) < 1e-9
    ours, exact = table(solution.record), table(fine.record)
    assert (abs(ours - exact).max(axis=1) < 0.02 * abs(exact).max(axis=1)).all()
    assert table(solution.reference.record) == pytest.approx(exact)


def test_the_error_of_a_flow_is_the_square_of_the_energy_error():
    V = space([48, 48])
    sides = [Dirichlet(side(V, 0, 0.0), 1.0, name="in"), Dirichlet(side(V, 0, 1.0), name="out")]
    problem = Problem(V, medium(V), bcs=sides)
    solution = solve(problem, msfem.build_basis(problem, (4, 4), 4), reference=True)
    excess = solution.flows["in"] / solution.reference.flows["in"] - 1
    assert excess == pytest.approx(solution.errors.energy**2, rel=1e-5) and excess > 1e-5


@pytest.mark.parametrize("deim", [None, msfem.Deim()])
@pytest.mark.slow
def test_recording_does_no_fine_work(deim, monkeypatch):
    V, calls = space([128, 128] if deim else [32, 32]), []
    wells = {"w": Well([0.3, 0.4], rate=lambda t: 1 + t), "v": Well([0.7, 0.4], value=0.0)}
    source = (lambda u: -u) if deim else 0.0
    problem = Problem(V, 1.0, source, bcs=[Robin(ambient=0.1)], wells=wells, probes={"p": [0, 0]})
    basis = msfem.build_basis(problem, (4, 4), 4)
    for name in ("prolong", "restrict"):
        method = getattr(Projection, name)
        monkeypatch.setattr(Projection, name, lambda *a, m=method: (calls.append(1), m(*a))[1])
    counts = []
    solve(
        problem,
        basis,
        deim=deim,
        step=2e-3,
        end=1,
        reports=1,
        watch=lambda _: counts.append(len(calls)),
    )
    assert counts[-2] - counts[250] <= (
        130 if deim else 32
    )  # the estimate's windows, not the steps


@pytest.mark.slow
def test_a_basis_serves_other_rate_wells_and_refuses_other_operators(problem, basis, tmp_path):
    msfem.save_basis(tmp_path / "basis.h5", basis)
    V, held = problem.V, {"held": Well([0.75, 0.25], value=0.0)}
    moved = reservoir(V, wells=held | {"new": Well([0.13, 0.62], rate=5.0)})
    loaded = msfem.load_basis(tmp_path / "basis.h5", moved)
    assert solve(moved, loaded, **STEPS, reference=True).errors.energy < 0.02
    left = Dirichlet(side(V, 0, 0.0))
    for change, words in (
        ({"capacity": None}, "capacity"),
        ({"mass": "lumped"}, "mass"),
        ({"bcs": [left, Robin(side(V, 0, 1.0), 7.0)]}, "transfer|Robin"),
        ({"wells": {}}, "boundary|Dirichlet"),
    ):
        other = reservoir(V, **change)
        with pytest.raises(msfem.InputError, match=words):
            msfem.load_basis(tmp_path / "basis.h5", other)
        with pytest.raises(msfem.InputError, match=words):
            solve(other, basis, **STEPS)


@pytest.mark.slow
@pytest.mark.parametrize("multiscale", [False, True])
def test_a_record_survives_a_checkpoint(problem, basis, multiscale, tmp_path):
    arguments = problem, basis if multiscale else None
    checkpoint = msfem.Checkpoint(tmp_path / "run.h5", 7, resume=True)
    with pytest.raises(ZeroDivisionError):
        solve(*arguments, **STEPS, checkpoint=checkpoint, watch=lambda s: 1 / (s.step - 20))
    late = Schedule([0, 0.105, 0.111, 0.112], [3, 0, 5, 0], "step")
    wells = {
        "injector": Well([0.5, 0.5], rate=late),
        "drain": Well([0.2, 0.9], [0.85, 0.7], rate=-1.0),
        "held": Well([0.75, 0.25], value=1.0),
    }
    for change in ({"probes": {"middle": [0.41, 0.5], "corner": [1, 1]}}, {"wells": wells}):
        with pytest.raises(msfem.InputError, match="other probes, rates"):
            solve(reservoir(problem.V, **change), arguments[1], **STEPS, checkpoint=checkpoint)
    resumed = solve(*arguments, **STEPS, checkpoint=checkpoint).record
    unbroken = solve(*arguments, **STEPS).record
    assert table(resumed) == pytest.approx(table(unbroken), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("compress", [None, 1e-3])
def test_a_sweep_over_a_rate(problem, basis, compress):
    rates = [-1.0, 0.0, -0.4, -0.5]
    solutions = msfem.sweep(
        problem, basis, {problem.draw: rates}, deim=msfem.Deim(), compress=compress, **STEPS
    )
    assert [s.flows["drain"] for s in solutions] == pytest.approx(rates)
    problem.draw.value = rates[-1]
    alone = solve(problem, **STEPS)
    problem.draw.value = rates[0]
    assert solutions[-1].flows == pytest.approx(alone.flows, abs=0.02)
    assert solutions[-1].probes == pytest.approx(alone.probes, rel=0.003)


@pytest.mark.slow
def test_records_are_the_same_on_any_number_of_ranks(tmp_path):
    for ranks in (1, 2, 3):
        mpirun(ranks, Path(__file__).with_name("wells_on_ranks.py"), tmp_path / f"{ranks}.npz")
        for name, values in np.load(tmp_path / f"{ranks}.npz").items():
            assert values == pytest.approx(np.load(tmp_path / "1.npz")[name], abs=1e-7), name
