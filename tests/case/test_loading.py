"""`load_case` gives Python what the command line has."""

import json
import re

import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.case.preparation import case_reduction
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.deim import sampled_system
from msfem_dolfinx.support.console import Console

# u = f x (1 - x) / (2 k), which linear elements meet at the nodes.
ROD = """
domain = { cells = [8, 2] }
kappa = { formula = "k" }
equation = { source = "f", parameters = { k = 1, f = 8 } }
boundary = { left = { value = 0 }, right = { value = 0 }, other = { flux = 0 } }
output = { probes = { mid = [0.5, 0.5] } }
"""
# Its sides are held at 0 by default, far from its well.
WARM = re.sub("boundary = .*", "wells.spring = { at = [0.25, 0.5], value = 300 }", ROD)
REACTING = """
domain = { cells = [16, 16] }
kappa = { generate = "lognormal", contrast = 100 }
equation = { source = "30 * (u - u**3)", initial = "sin(pi*x) * sin(pi*y)" }
output = { probes = { p = [0.3, 0.6] }, reports = 2 }
"""
BASIS = '[basis]\ncoarse = [2, 2]\nmodes = 5\nsnapshots = "global"\n'
STEPS = '[time]\nstep = 1e-3\nend = 0.02\nscheme = "sbdf2"\n'


@pytest.fixture
def load(tmp_path):
    def call(text, **options):
        (tmp_path / "case.toml").write_text(text)
        return msfem.load_case(str(tmp_path / "case.toml"), **options)

    return call


def test_a_case_follows_its_parameters(load, tmp_path):
    case = load(ROD + "basis = { coarse = [2, 1], modes = 2 }\nonline = { tolerance = 1e-10 }")
    assert msfem.solve(case.problem).probes["mid"] == pytest.approx(1)
    problem, basis = case.problem, case.basis
    case.parameters["f"].value = 24
    assert case.solve().probes["mid"] == pytest.approx(3)
    assert case.problem is problem and case.basis is basis
    case.parameters["k"].value = 2
    assert case.solve().probes["mid"] == pytest.approx(1.5)
    assert case.basis is not basis and "k = 2, f = 24" in repr(case)
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]
    with pytest.raises(TypeError):  # that would change nothing in the problem
        case.parameters["f"] = 1.0


def test_a_refused_parameter_can_be_set_again(load):
    case = load(ROD)
    case.parameters["k"].value = -1
    for _ in range(2):
        with pytest.raises(msfem.InputError, match="positive"):
            case.solve()
    case.parameters["k"].value = 4
    assert case.solve().probes["mid"] == pytest.approx(0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(
    "more", [STEPS + BASIS + "[deim]", "[time]\nend = 0.02\n[solve]\naccuracy = 0.01"]
)
def test_a_solve_is_the_command_lines(load, tmp_path, more):
    solution = load(REACTING + more).solve(reference=True)
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path), "--reference"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert solution.probes == pytest.approx(summary["probes"], rel=1e-12)
    assert solution.errors._asdict() == pytest.approx(summary["errors"])
    assert solution.estimates.time._asdict() == pytest.approx(summary["estimates"]["time"])
    assert (solution.steps, solution.warnings) == (summary["steps"], summary["warnings"])
    assert set(solution.seconds) == set(summary["seconds"])


@pytest.mark.slow
def test_a_sweep_and_a_model(load):
    case = load(ROD + "sweep = { parameters = { f = [8, 16] } }\nreduce.parameters.k = [1, 4]")
    assert [s.probes["mid"] for s in case.sweep()] == pytest.approx([1, 2])
    (solution,) = case.sweep({"f": np.array([4])})
    assert solution.parameters == {"f": 4} and solution.probes["mid"] == pytest.approx(0.5)
    assert case.reduce().query({"k": 2.5}).probes["mid"] == pytest.approx([0.4])
    assert [s.probes["mid"] for s in case.sweep({"k": [1, 4]})] == pytest.approx([1, 0.25])
    for values, words in (({"f": 1}, "lists"), ({}, "nothing")):
        with pytest.raises(msfem.InputError, match=words):
            case.sweep(values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:u reached")
def test_a_model_starts_its_scheme_afresh_where_a_pump_stops(load):
    more = """
    tables.pump = { t = [0, 0.007], values = [50, 0], between = "step" }
    wells.w = { at = [0.3, 0.5], rate = "pump(t)" }
    reduce.parameters.k = [1, 4]
    """
    case = load(ROD + more + STEPS)
    answer = case.reduce().query({"k": 1})
    assert answer.probes["mid"] == pytest.approx(case.solve().record.probes["mid"], abs=1e-3)


@pytest.mark.mesh
def test_doubts_are_warnings_of_the_caller_and_stay_with_the_solution(load):
    with pytest.warns(msfem.AccuracyWarning, match="held at u = 0") as caught:
        case = load(WARM)
    assert [warning.filename for warning in caught] == [__file__]
    solution = case.solve()
    assert solution.warnings[:-1] == case.warnings and "mesh's own" in solution.warnings[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
def test_doubts_stay_with_a_model(load):
    case = load(WARM + "reduce.parameters.f = [1, 2]")
    assert case.reduce().warnings == case.warnings != []


def test_deims_keys_wait_for_a_basis_that_an_accuracy_chooses(load):
    text = REACTING + "time.end = 0.02\nsolve.accuracy = 0.01\n[deim]\nregions = [2, 2]\n"
    case = load(text)._case
    assert case_reduction(case, None, Console(case.comm), print).asked[0].regions == [2, 2]
    with pytest.raises(msfem.InputError, match=r"need \[basis\]"):
        load(text + 'file = "modes.h5"')


def test_progress_and_notes_go_where_they_are_asked_to(load, capsys):
    text, stages = ROD + 'basis = { coarse = [2, 1], modes = 2, file = "basis.h5" }', set()
    assert load(text, progress=lambda stage, *_: stages.add(stage)).basis.coarse == (2, 1)
    assert load(text, progress=False).basis and stages == {"offline"}
    assert capsys.readouterr() == ("", "")
    assert load(text).basis and "read the basis" in capsys.readouterr().err


def test_bad_input(load, tmp_path):
    with pytest.raises(msfem.InputError, match=r"absent\.toml"):
        msfem.load_case(tmp_path / "absent.toml")
    with pytest.raises(msfem.InputError, match=r"time\.step is missing"):
        load(ROD + "time = { end = 1 }\nreduce.parameters.f = [1, 2]").reduce()
    with pytest.raises(msfem.InputError, match="progress"):
        load(ROD, progress="yes")
    with pytest.raises(msfem.InputError, match="nothing to reduce"):
        load(ROD).reduce()


@pytest.mark.slow
def test_deim_follows_a_scheduled_flux_that_a_sweep_moves(load, monkeypatch):
    monkeypatch.setattr(
        sampled_system, "FIRST_BUDGET", 100.0
    )  # on so few cells it would stand aside
    case = load("""
    domain.cells = [24, 24]
    kappa.formula = "1"
    equation = { source = "40 * u * (1 - u * u)", initial = "0", parameters = { place = 0.2 } }
    tables.pump = { t = [0, 0.1], values = [20, 5], between = "step" }
    boundary.left.flux = "pump(t) * exp(-400 * (y - place)**2)"
    boundary.other.value = "0"
    basis = { coarse = [4, 4], modes = 3 }
    deim.tolerance = 1e-4
    time = { step = 2e-3, end = 0.2, scheme = "sbdf2" }
    """)
    swept = case.sweep({"place": [0.2, 0.8]})[1]
    (alone,) = case.sweep({"place": [0.8]})
    assert swept.deim.steps_aside == 0
    assert msfem.relative_errors(swept.u, alone.u, case.problem).energy < 1e-3
