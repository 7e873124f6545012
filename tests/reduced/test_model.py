"""Reduced models, against fine runs at values that they have not seen."""

import csv
import json
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from families import FAMILIES, constants, fine_solution, fronts, quadrants
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, mpirun
from problems import allen_cahn, by_position, medium, saddle, side, space

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.estimate import error_equation
from msfem_dolfinx.linalg.distributed import Matrix
from msfem_dolfinx.problem.source import Reaction
from msfem_dolfinx.reduced.model import snapshots, training
from msfem_dolfinx.reduced.model.family import Family
from msfem_dolfinx.reduced.model.span import Span

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
CASE = """
[domain]
cells = [16, 12]
[kappa]
formula = "where(x < 0.5, k, 1)"
[equation]
source = "rate * u * (1 - u)"
initial = "x * y"
parameters = { k = 1, rate = 3, spare = 0 }
[boundary]
left = { value = "1" }
other = { flux = "0" }
[time]
step = 0.01
end = 0.2
scheme = "sbdf2"
[output]
probes = { mid = [0.5, 0.5] }
[reduce]
parameters = { k = [0.1, 10], rate = [1, 5] }
accuracy = 0.005
"""


@pytest.fixture(scope="module")
def model():
    problem, ranges, steps = fronts()
    return msfem.reduce(problem, ranges, 0.005, **steps, names=["eps"])


def only_its_steps_fall_short(model):
    return all("shorter step" in text or "lumped" in text for text in model.warnings)


def unseen(model, count):
    return model.family.from_unit(np.random.default_rng(5).random((count, len(model.ranges))))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "etd" else [pytest.mark.slow]) for n in FAMILIES]
)
def test_it_meets_its_accuracy_at_new_values(name):
    problem, ranges, steps = FAMILIES[name]()
    before = [float(constant) for constant in ranges]
    model = msfem.reduce(problem, ranges, 0.005, **steps)
    assert only_its_steps_fall_short(model) and max(model.error) - model.step_error <= 0.005
    assert [float(constant) for constant in ranges] == before
    answer = model.query(values := unseen(model, 20 if name == "regions" else 4))
    for k, row in enumerate(values):
        fine = fine_solution(model.problem, ranges, steps, row)
        errors = msfem.relative_errors(answer.u(k), fine.u, fine.problem)
        assert max(errors.energy, errors.l2) < 0.0075
        assert errors.energy < 10 * answer.indicator[k] + 1e-4
        assert answer.check(k) == pytest.approx(errors, rel=1e-3, abs=1e-8)
        for key, flow in fine.flows.items():
            scale = np.nanmax(abs(fine.record.flows[key]))
            assert answer.final_flows[key][k] == pytest.approx(flow, abs=0.01 * scale + 2e-4)
        series = [(answer.flows[key], value) for key, value in fine.record.flows.items()]
        series += [(answer.probes[key], value) for key, value in fine.record.probes.items()]
        for ours, theirs in [*series, (answer.stored, fine.record.stored)]:
            assert ours[k] == pytest.approx(
                theirs, abs=0.02 * np.nanmax(abs(theirs)) + 2e-4, nan_ok=True
            )


def taught_by_multiscale_runs(monkeypatch):
    """A model, and its true error at the values that it was tested on."""
    monkeypatch.setattr(snapshots, "MULTISCALE_DOFS", 0)
    monkeypatch.setattr(training.Training, "_step_error", lambda *_: np.zeros(3))
    problem = allen_cahn(space([64, 64]), initial=saddle)
    model = msfem.reduce(
        problem, {problem.eps: (0.09, 0.12)}, 0.02, step=2e-4, end=0.06, scheme="etd"
    )
    return model, max(model.query(values).check().energy for values in model.training["tested"])


@pytest.mark.parametrize("within", [0.1, 0.9])
def test_it_follows_a_value_that_jumps_between_the_stages_of_a_step(within):
    V = space([24, 24])
    (rate,), value = constants(V, 1.0), msfem.Schedule([0, 0.4 + within / 100], [0, 1], "step")
    problem = msfem.Problem(V, 0.01, lambda u: -rate * u, bcs=[msfem.Dirichlet(value=value)])
    model = msfem.reduce(problem, {rate: (0.5, 2)}, 0.01, step=0.01, end=0.8, scheme="sbdf2")
    assert only_its_steps_fall_short(model) and model.query({rate: 0.7}).check().energy < 0.01


def test_it_follows_a_value_that_long_steps_hardly_resolve():
    """SBDF2's first step then misses the value, and mends only the boundary's own nodes."""
    V = space([8, 8])
    (rate,), swing = constants(V, 1.0), msfem.Dirichlet(value=lambda t: np.cos(30 * t))
    problem = msfem.Problem(V, 0.01, lambda u: -rate * u, bcs=[swing])
    model = msfem.reduce(problem, {rate: (0.5, 2)}, 0.001, step=0.05, end=1.0, scheme="sbdf2")
    assert only_its_steps_fall_short(model) and model.query({rate: 0.7}).check().l2 < 0.001


def test_a_stage_that_reaches_past_the_end_asks_no_more_of_a_table():
    """The pump stops in the last step, so SBDF2 starts again there."""
    V, ramp = space([12, 12]), msfem.Schedule([0, 1], [0, 1])
    (rate,), pump = constants(V, 1.0), msfem.Schedule([0, 0.995], [1, 0], "step")
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), ramp), msfem.Robin(side(V, 0, 1.0), 1.0, ramp)]
    wells = {"pump": msfem.Well([0.5, 0.5], rate=pump)}
    problem = msfem.Problem(V, 1.0, lambda u: -rate * u, bcs=bcs, wells=wells)
    steps = {"step": 0.01, "end": 1.0, "scheme": "sbdf2"}
    model = msfem.reduce(problem, {rate: (0.5, 2)}, 0.001, **steps)
    assert only_its_steps_fall_short(model) and model.query({rate: 0.7}).check().energy < 0.001
    solution = msfem.solve(problem, msfem.build_basis(problem, (3, 3), 3), **steps, reference=True)
    assert solution.estimates.space.energy == pytest.approx(solution.errors.energy, rel=0.5)


def test_it_learns_a_flat_state_with_an_offset_at_high_contrast():
    V = space([24, 24], simplices=True)
    (rate,), kappa = constants(V, 1.0), medium(V, "inclusions", 1e7)
    well = msfem.Well([0.3, 0.6], rate=lambda t: rate.value * (t < 0.05))
    problem = msfem.Problem(V, kappa, initial=300.0, wells={"heater": well})
    model = msfem.reduce(problem, {rate: (0.5, 2)}, 0.003, step=0.025, end=2.0)
    assert model.query({rate: 0.7}).stored[-1] == pytest.approx(300 + 0.7 * 0.05, abs=1e-4)


@pytest.mark.slow
def test_multiscale_runs_can_teach_it(monkeypatch):
    model, worst = taught_by_multiscale_runs(monkeypatch)
    assert model.training["fine_runs"] == 0
    assert worst < 1.3 * max(model.error) < 0.026
    monkeypatch.setattr(snapshots, "WAITING_BYTES", 50_000)  # as in a very long run
    assert taught_by_multiscale_runs(monkeypatch)[0].error == pytest.approx(model.error, rel=1e-6)


@pytest.mark.slow
def test_a_run_whose_error_is_unknown_may_train_but_never_tests(monkeypatch):
    monkeypatch.setattr(error_equation, "WINDOW_COST", 1000)
    model, worst = taught_by_multiscale_runs(monkeypatch)
    assert len(model.training["tested"]) <= model.training["fine_runs"] < model.training["runs"]
    assert worst < 1.01 * max(model.error) < 0.0202


def test_a_query_touches_no_grid_and_a_batch_equals_its_members(model, monkeypatch):
    for owner, name in (
        (Reaction, "assembled"),
        (Matrix, "__matmul__"),
        (msfem.Problem, "function"),
    ):
        monkeypatch.setattr(owner, name, None)
    values = np.linspace(0.08, 0.12, 40)
    batch = model.query({"eps": values})
    for k in (0, 33):
        one = model.query({model.problem.eps: values[k]})
        assert one.stored.shape == one.times.shape == (61,)
        assert one.stored == pytest.approx(batch.stored[k], rel=1e-9, abs=1e-12)


def test_values_outside_the_range_are_refused_unless_asked_for(model):
    with pytest.raises(msfem.InputError, match=r"eps = 0\.125 is outside .* 0\.08 to 0\.12"):
        model.query({"eps": [0.1, 0.125]})
    with pytest.warns(msfem.AccuracyWarning, match="outside"):
        assert model.query([0.125], extrapolate=True).check().l2 < 0.02
    for bad in ({}, {"k": 1}, [0.1, 0.1], {"eps": np.nan}, "a"):
        with pytest.raises(msfem.InputError, match="needs values for just eps"):
            model.query(bad)


def test_what_cannot_be_reached_or_followed_draws_a_warning(monkeypatch):
    monkeypatch.setattr(training, "MOST_RUNS", -135)
    problem, ranges, steps = quadrants(steady=True)
    with pytest.warns(msfem.AccuracyWarning, match="did not reach"):
        assert max(msfem.reduce(problem, ranges, 1e-4, **steps).error) > 1e-4
    V = space([12, 12])
    edge, spare = constants(V, 0.5, 1)
    initial = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < edge, 1.0, 0.0)
    ranges = {edge: (0.2, 0.8), spare: (1, 2)}
    monkeypatch.setattr(training, "MOST_RUNS", -30)
    model = msfem.reduce(msfem.Problem(V, 1.0, 0.0, initial), ranges, step=0.01, end=0.05)
    assert "not smooth" in model.warnings[0] and "parameter 2 changes nothing" in model.warnings[1]


@pytest.mark.parametrize("ranges", [(1, 1), (2, 1), (0, np.inf), 3])
def test_a_range_must_rise(ranges):
    problem = fronts()[0]
    with pytest.raises(msfem.InputError, match="range of parameter 1"):
        msfem.reduce(problem, {problem.eps: ranges}, step=1e-3, end=0.01)


@given(st.integers(0, 1000), st.integers(1, 8), st.floats(1, 12))
def test_a_span_holds_its_vectors_to_its_tolerance(seed, count, decades):
    random, weights = np.random.default_rng(seed), np.linspace(1, 9, 30)
    span = Span(MPI.COMM_SELF, 30, lambda v: weights * v)
    for _ in range(2):
        vectors = (
            random.normal(size=(count, 9))
            * np.logspace(0, -decades, 9)
            @ random.normal(size=(9, 30))
        )
        assert span.add(vectors, 1e-9) @ span.rows == pytest.approx(vectors, abs=1e-8)
    assert span.rows * weights @ span.rows.T == pytest.approx(np.eye(len(span)), abs=1e-10)


@given(st.floats(-3, 3), st.floats(0.1, 6))
def test_an_expansion_follows_smooth_data(model, growth, waves):
    a, b = constants(model.problem.V, 0, 0)
    family, x = Family(model.problem, {a: (-1, 1), b: (1, 2)}, None), np.linspace(0, 1, 7)
    family._shared = model.problem

    def data(a, b):
        return np.exp(growth * a) * x + np.sin(waves * a * x) + a * b

    expansion, converged = family.expand(lambda _: [data(float(a), float(b))])
    point = np.array([[0.37, 1.81]])
    found = expansion(family.scaled(point)) @ [data(*values) for values in expansion.samples]
    assert converged and found[0] == pytest.approx(data(*point[0]), abs=1e-3)


def test_a_stored_model_is_for_one_problem(model, tmp_path):
    msfem.save_model(path := tmp_path / "model.h5", model)
    problem = fronts()[0]
    problem.eps.value = 0.5
    again = msfem.load_model(path, problem, [problem.eps])
    assert again.query([0.09]).stored == pytest.approx(model.query([0.09]).stored, abs=1e-13)
    assert again.error == model.error
    for changes, words in (
        ({"sign": 1.01}, "source"),
        ({"seed": 2}, "kappa"),
        ({"initial": 0.1}, "initial"),
    ):
        other = allen_cahn(problem.V, **{"initial": saddle} | changes)
        with pytest.raises(msfem.InputError, match=f"differs in .*{words}"):
            msfem.load_model(path, other, [other.eps])


def test_version_1_still_answers(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    flags = ["--model", str(ROOT / "tests/stored/model-v1.h5"), "--vary", "k=0.3,4", "--reference"]
    assert main(["sweep", str(tmp_path / "case.toml"), "--out", str(tmp_path), *flags]) == 0
    for row in csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()):
        assert 0 < float(row["energy"]) < 0.005


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    def command(name, *flags, text=CASE, status=0):
        (tmp_path / "case.toml").write_text(text)
        assert (
            main([name, str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *flags])
            == status
        )
        return "".join(capsys.readouterr())

    def sweep(*flags, **options):
        return command("sweep", "--model", str(path), *flags, **options)

    path = tmp_path / "out/model.h5"
    assert "6 new values" in command("reduce")
    assert json.loads((tmp_path / "out/model.json").read_text())["model"]["error"]["l2"] < 0.005
    command("run", text=CASE.replace("k = 1,", "k = 7,"))
    fine, u = (
        json.loads((tmp_path / "out/summary.json").read_text()),
        np.load(tmp_path / "out/solution.npz")["u"],
    )
    sweep("--vary", "k=0.2,7")
    row = list(csv.DictReader((tmp_path / "out/sweep.csv").read_text().splitlines()))[1]
    assert float(row["flow_left"]) == pytest.approx(fine["flows"]["left"], rel=0.01)
    assert np.load(tmp_path / "out" / row["file"])["u"] == pytest.approx(u, abs=2e-3)
    assert np.load(tmp_path / "out/sweep.npz")["probe_mid"][1, -1] == pytest.approx(
        fine["probes"]["mid"], rel=2e-3
    )

    assert "outside" in sweep("--vary", "k=11", status=2)
    assert "warning: k = 11" in sweep("--vary", "k=11", "--extrapolate", "--no-fields")
    assert not (tmp_path / "out/solutions").exists()
    assert "the model has k, rate" in sweep("--vary", "spare=1", status=2)
    for old, new, words in (
        ("(1 - u)", "(2 - u)", "source"),
        ('value = "1"', 'value = "2"', "boundary data"),
        ("[0.5, 0.5]", "[0.5, 0.6]", "probes"),
        ("0.01\n", "0.02\n", "other time steps"),
    ):
        assert words in sweep("--vary", "k=1", text=CASE.replace(old, new), status=2)
    path.write_bytes(damaged := path.read_bytes()[:-5])
    assert "damaged" in sweep("--vary", "k=1", status=2) and path.read_bytes() == damaged
    assert "nothing to reduce" in command("reduce", text=CASE.split("[reduce]")[0], status=2)


@pytest.mark.slow
def test_it_is_built_on_some_ranks_and_answers_on_others(tmp_path):
    for ranks in (2, 1, 3):
        mpirun(ranks, "-m", "mpi4py", __file__, tmp_path)
    one, two, three = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2, 3))
    for other in (two, three):
        assert other["stored"] == pytest.approx(one["stored"], rel=1e-9)
    assert two["own"] == pytest.approx(one["own"], rel=1e-6)


if __name__ == "__main__":
    problem, ranges, steps = FAMILIES["kelvin"]()
    training.PASSES, steps["end"] = 1, 0.12
    comm, folder, found = problem.comm, ROOT / sys.argv[1], {}
    models = {"own": msfem.reduce(problem, ranges, 0.05, **steps)} if comm.size < 3 else {}
    if comm.size == 2:
        msfem.save_model(folder / "model.h5", models["own"])
    models["stored"] = msfem.load_model(folder / "model.h5", problem, list(ranges))
    for name, each in models.items():
        answer = each.query(unseen(each, 2))
        found[name] = np.concatenate([by_position(answer.u(1)), answer.flows["air"][0, 1:]])
    if comm.rank == 0:
        np.savez(folder / f"{comm.size}.npz", **found)
