"""The verdict covers the whole record. The truth is the modal integrator, or a closed formula."""

import csv
import json

import numpy as np
import pytest
import records
import ufl
from launch import mpirun
from modal import integrated
from problems import medium, side, space
from scipy.special import exp1

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.stepping.system import System

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
CLOSED = 'boundary.other = { flux = "0" }\n'
WIDTHS = [*(20 * 1.35 ** np.arange(18, 0, -1)), *[20] * 24, *(20 * 1.35 ** np.arange(1, 19))]
MIDDLE = sum(WIDTHS) / 2
THEIS = f"""
domain.widths = {[[*map(float, WIDTHS)]] * 2}
kappa.formula = "100"
capacity.formula = "1e-4"
wells.pump = {{ at = [{MIDDLE}, {MIDDLE}], rate = "-1000" }}
output.probes.near = [{MIDDLE + 200}, {MIDDLE}]
{CLOSED}"""


@pytest.fixture
def run(tmp_path):
    def call(text, *flags, status=0):
        (tmp_path / "case.toml").write_text(text)
        arguments = [str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *flags]
        assert main(["run", *arguments]) == status
        if not status:
            rows = list(csv.DictReader((tmp_path / "out/record.csv").read_text().splitlines()))
            record = {key: np.array([row[key] or "nan" for row in rows], float) for key in rows[0]}
            return json.loads((tmp_path / "out/summary.json").read_text()), record

    return call


def theis(t):
    return -1000 / (400 * np.pi) * exp1(200**2 * 1e-4 / (400 * t))


def test_the_modal_integrator_follows_a_slab():
    V, one = space([200, 1]), msfem.Schedule([0, 1], [1, 1])
    problem = msfem.Problem(V, 1.0, bcs=[msfem.Dirichlet(side(V, 0, 0.0), one, name="wall")])
    times, rates = np.array([0, 0.01, 0.3]), (np.pi * (np.arange(500) + 0.5)) ** 2
    truth = integrated(problem, {"wall": one}, one.t, times)
    assert truth.stored[1:] == pytest.approx(
        1 - np.exp(-times[1:, None] * rates) @ (2 / rates), 1e-3
    )
    assert truth.volumes["wall"] == pytest.approx(truth.stored - truth.stored[0], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 9, 16, 22, 34, 43, 55])
def test_a_yes_holds_for_the_whole_record(seed):
    solution, excess, name = records.outcome(seed)
    assert solution.verdict == "yes" and excess < 1.5, name
    assert solution.route.space == ("multiscale" if seed % 4 == 3 else "fine")


def test_a_first_reading_that_is_off_is_no_yes(run):
    summary, record = run(f"{THEIS}time = {{ step = 0.1, end = 3 }}")
    true = abs(record["probe_near"][1:] - theis(record["time"][1:])).max() / -theis(3)
    assert summary["verdict"] == "with care" and "the probe near" in summary["warnings"][0]
    assert summary["estimates"]["record"] == pytest.approx(true, rel=0.15)


def test_rows_at_the_times_that_were_measured(run):
    summary, record = run(
        f"{THEIS}time.end = 3\noutput.times = [0.7, 0.013, 0]\noutput.every = 0.3"
    )
    assert {0.013, 0.7, 0.3, 0.9, 2.1, 3.0} <= set(record["time"]) and summary["verdict"] == "yes"
    assert record["probe_near"][1:] == pytest.approx(theis(record["time"][1:]), abs=0.04)

    summary, record = run(f"{THEIS}time = {{ step = 0.1, end = 1 }}\noutput.times = [0.3, 0.025]")
    assert record["time"][:5].tolist() == [0, 0.025, 0.1, 0.2, 0.3]
    assert record["volume_pump"] == pytest.approx(-1000 * record["time"])
    true = abs(record["probe_near"][1] - theis(0.025)) / -theis(1)
    assert summary["estimates"]["record"] > 0.8 * true > 0.05
    for wrong in ("time.end = 1\noutput.times = [2]", "time.end = 1\noutput.every = 1e-9"):
        run(THEIS + wrong, status=2)


@pytest.mark.parametrize("scheme", ["implicit-euler", "sbdf2"])
@pytest.mark.parametrize("timed", [False, True])
def test_the_estimate_of_equal_steps_finds_the_worst_row(scheme, timed):
    V, stage = space([20, 20]), msfem.Schedule([0, 0.333, 1], [0, 1, 0.3] if timed else [1, 1, 1])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), stage if timed else 1.0, name="river")]
    problem = msfem.Problem(V, medium(V, "lognormal", 10), bcs=bcs, probes={"bank": [0.2, 0.4]})
    solution = msfem.solve(problem, step=1 / 200, end=1.0, scheme=scheme)
    errors = records.errors_of(solution, {"river": stage})
    true = max(error for name, error in errors.items() if name.startswith(("probe", "volume")))
    assert 0.67 < solution.estimates.record / true < 2.5


@pytest.mark.parametrize("between", ["step", "linear"])
def test_a_long_table_costs_the_estimate_about_a_step_a_row(between, monkeypatch):
    rate = msfem.Schedule(np.linspace(0, 1, 400), np.random.default_rng(0).random(400), between)
    wells, probes = {"pump": msfem.Well([0.4, 0.4], rate=rate)}, {"near": [0.5, 0.5]}
    problem = msfem.Problem(space([12, 12]), 1.0, wells=wells, probes=probes, mass="lumped")
    solves, solve = [], System.solve
    monkeypatch.setattr(System, "solve", lambda *given: solves.append(1) or solve(*given))
    solution = msfem.solve(problem, step=0.05, end=1.0)
    true = records.errors_of(solution, {"pump": rate})["probe near"]
    assert len(solves) < 500 and solution.estimates.record == pytest.approx(true, rel=0.35)


def quick_wall(cells=48):
    V, t = space([cells, cells]), np.r_[2e-5 * np.arange(8), 1]
    wall = msfem.Schedule(t, np.r_[np.arange(8) % 2, 1])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), wall, name="wall")]
    kappa, probes = medium(V, "inclusions", 30), {"skin": [0.02, 0.45]}
    return msfem.Problem(V, kappa, bcs=bcs, mass="lumped", probes=probes), {"wall": wall}


@pytest.mark.slow
def test_a_basis_holds_the_layer_of_quick_data_or_says_that_it_does_not():
    problem, data = quick_wall()
    local = msfem.build_basis(problem, (4, 4), 4)
    solution = msfem.solve(problem, local, end=1.0, time_tolerance=2e-3)
    true = records.errors_of(solution, data)["probe skin"]
    assert solution.verdict == "no" and solution.estimates.space.energy < 0.1 < true
    assert sum(solution.estimates.recorded["the probe skin"]) == pytest.approx(true, rel=0.3)

    basis = msfem.build_basis(problem, (4, 4), 12, snapshots="global", end=1.0)
    solution = msfem.solve(problem, basis, end=1.0, time_tolerance=2e-3)
    assert records.errors_of(solution, data)["probe skin"] < true / 10


@pytest.mark.parametrize(
    ("pulse", "volume"),
    [
        ("exp(-((t - 0.3713)/1e-6)**2)", 1e-6 * np.pi**0.5),
        ("where((t - 0.3713)**2 < 1e-12, 1, 0)", 2e-6),
        ("exp(1e10*(cos(7*t - 3) - 1))", (2e-10 * np.pi) ** 0.5 / 7),
    ],
)
@pytest.mark.parametrize("where", ["equation.source", "boundary.left.flux"])
def test_no_pulse_in_a_formula_is_too_narrow(run, pulse, volume, where):
    text = f'domain.cells = [4, 4]\nkappa.formula = "1"\n{CLOSED}time.end = 1\n{where} = "{pulse}"'
    assert run(text)[0]["stored"] == pytest.approx(volume, rel=0.01)


def test_a_pulse_in_ufl_is_found_too():
    problem = msfem.Problem(space([4, 4]), 1.0, lambda t: ufl.exp(-(((t - 0.3713) / 1e-6) ** 2)))
    assert msfem.solve(problem, end=1.0).stored == pytest.approx(1e-6 * np.pi**0.5, rel=0.01)


PUMPED = """
domain = { size = [1000, 1000], cells = [50, 50] }
kappa.formula = "1e-4"
capacity.formula = "0.1"
boundary.other = { value = "50" }
wells.pump = { at = [500, 500], rate = "-2e-3" }
output.probes.near = [520, 500]
equation.initial = "50"
"""


@pytest.mark.parametrize("steps", ["", "time.step = 2160\n"])
def test_pumping_never_raises_the_head_unless_the_consistent_mass_is_asked_for(run, steps):
    summary, record = run(f"{PUMPED}{steps}time.end = 21600")
    assert record["probe_near"].max() < 50 + 1e-9 and summary["mass"] == "lumped"
    assert summary["probes"]["near"] == pytest.approx(49.997, abs=0.01)
    assert "lumped" in summary["warnings"][0] and (steps or summary["verdict"] == "yes")
    summary, record = run(f'{PUMPED}{steps}time.end = 21600\nequation.mass = "consistent"')
    assert record["probe_near"].max() > 50.4 and summary["verdict"] != "yes"


def test_a_run_that_took_the_lumped_mass_resumes_with_it(run):
    text = f"{PUMPED}time.step = 2160\noutput.checkpoint_every = 2\ntime.end = "
    run(text + "21600")
    resumed, whole = run(text + "43200", "--resume"), run(text + "43200")
    assert resumed[1]["probe_near"] == pytest.approx(whole[1]["probe_near"], abs=1e-9)


@pytest.mark.slow
def test_it_does_so_on_two_ranks(run, tmp_path):
    text = f"{PUMPED}time.step = 2160\noutput.checkpoint_every = 2\ntime.end = "
    run(text + "21600")
    (case := tmp_path / "case.toml").write_text(text + "43200")
    mpirun(
        2, "-m", "msfem_dolfinx", "run", case, "--out", tmp_path / "out", "--resume", timeout=120
    )
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["probes"] == pytest.approx(run(text + "43200")[0]["probes"])


def test_sweeps_and_models_take_the_lumped_mass_too(tmp_path):
    text = PUMPED.replace('"-2e-3"', '"-q"') + "equation.parameters.q = 1e-3\n"
    text += "time = { step = 2160, end = 21600 }\nreduce.parameters.q = [1e-3, 3e-3]"
    (tmp_path / "case.toml").write_text(text)
    case = msfem.load_case(tmp_path / "case.toml", progress=False)
    assert case.sweep({"q": [2e-3]})[0].probes["near"] < 50
    msfem.save_model(tmp_path / "model.h5", case.reduce())
    model = msfem.load_model(tmp_path / "model.h5", case.problem, case.parameters)
    assert model.query({"q": 2e-3}).probes["near"].max() < 50 + 1e-6


def test_a_harmless_note_leaves_the_verdict():
    problem = msfem.Problem(space([4, 4]), 1.0, 1.0)
    solution = msfem.solve(problem, step=0.3, end=1.0, deim=msfem.Deim())
    assert len(solution.warnings) == 2 and solution.verdict == "yes"


@pytest.mark.slow
def test_the_record_has_the_same_estimate_on_any_ranks():
    found = [json.loads(mpirun(ranks, "-m", "mpi4py", __file__).stdout) for ranks in (1, 2, 3)]
    assert found[1] == pytest.approx(found[0], rel=1e-3) == found[2]


if __name__ == "__main__":
    problem = quick_wall(24)[0]
    basis = msfem.build_basis(problem, (3, 3), 3)
    solution = msfem.solve(problem, basis, end=1e-3, time_tolerance=0.03, times=[3e-4])
    if problem.comm.rank == 0:
        print(json.dumps([solution.steps, solution.estimates.record, solution.estimates.flows]))
