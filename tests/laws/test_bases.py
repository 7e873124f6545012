"""Fields with laws in a basis, stored, swept, and on several ranks."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun, skip_mesh_checks
from runs import imbalance, run_case, solved

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
GRID = 'domain = { cells = [32, 32], elements = "%s" }\noutput.probes.p = [0.4, 0.6]\n'
BASIS = 'basis = { coarse = [4, 4], modes = 8, snapshots = "global" }\n'
STEPS = 'time = { end = 0.1, step = 0.001, scheme = "sbdf2" }\n'
KAPPA = 'kappa = { generate = "lognormal", variance = 2, lengths = 0.1 }\n'
SIDES = """boundary.left.value = "sin(40*t)"
boundary.right = { transfer = 2, ambient = 0 }
boundary.other.flux = 0
"""
FEW = STEPS.replace("0.001", "0.01")
WELL = 'wells.w = { at = [0.7, 0.3], rate = "where(t < 0.05, 2, 0)", radius = 1e-3 }\n'
ROCKS = 'maps.a = { generate = "normal", mean = 1, variance = 0.1, lengths = 0.2 }\n'
CASES = {
    "mobility": f'{KAPPA}{SIDES}{WELL}equation = {{ mobility = "exp(k*u)", parameters.k = 1 }}\n',
    "all laws": f"""{KAPPA}{SIDES}{ROCKS}[equation]
        mobility = "exp(a*u/2)"
        storage = "u + u**3"
        gravity = [0.5, 1]
        source = "5 - u**2"
        """,
    "two fields": f"""[fields.a]\n{KAPPA}{SIDES}{WELL}equation.source = "k * (b - a)"
        [fields.b]
        kappa.formula = "0.5"
        equation = {{ source = "k * (a - b)", parameters.k = 20 }}
        boundary.other.flux = 0
        """,
    "reaction": f"""[fields.a]\n{KAPPA}{SIDES}equation = {{ source = "10*a*b", steady = true }}
        [fields.b]
        kappa.formula = "0.5"
        equation = {{ source = "1 - 9*a*a*b", initial = "x/10" }}
        boundary.other.flux = 0
        """,
}


def loaded(folder, text):
    (folder / "case.toml").write_text(text)
    return msfem.load_case(folder / "case.toml", progress=False)


def test_the_laws_of_a_level_field_are_not_sampled_for_their_round_off(tmp_path):
    laws = '{ mobility = "1 + u", storage = "u + u**3", source = "10", initial = 0.1 }'
    text = f"{GRID % 'nodal'}{BASIS}{STEPS}{KAPPA}equation = {laws}\nboundary.other.flux = 0\n"
    solution = loaded(tmp_path, text + "[deim]").solve()
    assert solution.values + solution.values**3 == pytest.approx(0.101 + 10 * 0.1)
    assert solution.deim.points < 20


@pytest.mark.parametrize("elements", ["nodal", "cells"])
@pytest.mark.parametrize("name", CASES)
def test_a_sampled_run_is_near_the_fine_one_and_knows_how_near(tmp_path, name, elements):
    text = f"{GRID % elements}{BASIS}{STEPS}deim.tolerance = 3e-4\n{CASES[name]}"
    solution = loaded(tmp_path, text).solve(reference=True)
    assert solution.errors.energy < 0.03 and solution.deim.steps_aside == 0
    assert 0.5 < solution.estimates.space.energy / solution.errors.energy < 2
    for part, fine in zip(solution.parts, solution.reference.parts, strict=True):
        ours, theirs = part.record.probes["p"], fine.record.probes["p"]
        error = abs(ours - theirs).max() / np.ptp(theirs)
        assert error < 3 * part.estimates.recorded["the probe p"][0] + 1e-4 < 0.05
        assert imbalance(part) < 1e-4


@pytest.mark.parametrize("name", ["mobility", "reaction"])
def test_enrichment_and_improvement_lessen_the_error(tmp_path, name):
    def error(basis, more=""):
        text = f"{GRID % 'nodal'}{FEW}{more}basis = {{ coarse = [4, 4], {basis} }}\n"
        return loaded(tmp_path, text + CASES[name]).solve(reference=True).errors.energy

    assert error("modes = 2", "online.tolerance = 1e-3\n") < 3e-3 < error("modes = 2")
    assert error('modes = 5, snapshots = "global", improve = 8') < error("modes = 5")


def test_a_front_into_dry_ground_is_not_sampled(tmp_path):
    text = f"""{GRID % "nodal"}{BASIS}deim = {{}}\nonline.tolerance = 1e-4\n{KAPPA}
    time = {{ end = 0.01, step = 0.001 }}
    equation = {{ mobility = "u**2", initial = "max(0.2 - abs(x - 0.5), 0)" }}
    """
    assert loaded(tmp_path, text).solve(reference=True).errors.l2 < 0.01
    plain = loaded(tmp_path, text.replace("online.tolerance = 1e-4", "")).solve(reference=True)
    assert plain.deim.steps_aside == 10 and plain.estimates.space.l2 > plain.errors.l2 / 2


@pytest.mark.slow
def test_an_accuracy_takes_a_basis_where_that_pays(tmp_path):
    text = f"""domain.cells = [96, 96]\n{KAPPA}solve.accuracy = 0.02
    time = {{ end = 0.1, step = 1e-4 }}
    equation = {{ mobility = "exp(2*u)", source = "20 + 20*sin(100*t)" }}
    """
    solution = solved(tmp_path, text)
    assert solution.route.space == "multiscale" and solution.verdict == "yes"
    fine = solved(
        tmp_path, text.replace("1e-4", "5e-4").replace("accuracy = 0.02", "accuracy = 0.5")
    )
    assert fine.route.space == "fine" and solution.stored == pytest.approx(fine.stored, rel=0.01)


@pytest.mark.parametrize(
    "time", [STEPS.replace("0.001", "0.01"), "time = { end = 0.1, tolerance = 0.01 }\n"]
)
@pytest.mark.parametrize(
    ("name", "basis"), [("all laws", ""), ("reaction", ""), ("two fields", BASIS)]
)
def test_a_run_resumes(tmp_path, name, basis, time):
    class Stop(Exception):
        pass

    def stop(state):
        if state.step == 6:
            raise Stop

    case = loaded(tmp_path, f"{GRID % 'nodal'}{time}{basis}{CASES[name]}")
    checkpoint = msfem.Checkpoint(tmp_path / "state.h5", 4, resume=True)
    with pytest.raises(Stop):
        case.solve(checkpoint=checkpoint, watch=stop)
    resumed, whole = case.solve(checkpoint=checkpoint), case.solve()
    assert resumed.stored == pytest.approx(whole.stored, rel=3e-3 if basis else 1e-6)
    other = CASES[name].replace("u**3", "u**5").replace("9*a", "8*a").replace("k = 20", "k = 2")
    with pytest.raises(msfem.InputError, match="other"):
        loaded(tmp_path, f"{GRID % 'nodal'}{time}{basis}{other}").solve(checkpoint=checkpoint)


@pytest.mark.mesh
@pytest.mark.parametrize("name", ["mobility", "two fields"])
def test_the_commands(tmp_path, name):
    text = f"{GRID % 'nodal'}{BASIS}{FEW}reduce.parameters.k = [1, 2]\n{CASES[name]}"
    changed = run_case(
        tmp_path, text.replace("k = 1", "k = 2").replace("k = 20", "k = 2"), "--reference"
    )
    assert changed["ranges"]["probes"].keys() == changed["probes"].keys()
    (tmp_path / "case.toml").write_text(text)
    given = [str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]
    assert main(["check", *given]) == 0 and main(["sweep", *given, "--vary", "k=1,2"]) == 0
    row = json.loads((tmp_path / "out/sweep.json").read_text())["runs"][1]
    assert row["stored"] == pytest.approx(changed["stored"], rel=0.01)
    assert main(["reduce", *given]) == 0
    assert main(["sweep", *given, "--vary", "k=2", "--model", f"{given[2]}/model.h5"]) == 0
    answered = json.loads((tmp_path / "out/sweep.json").read_text())["runs"][0]
    assert answered["stored"] == pytest.approx(row["stored"], rel=0.01)


@pytest.mark.slow
def test_on_several_ranks():
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__).stdout) for n in (1, 2, 3)]
    assert found[1] == pytest.approx(found[0], rel=1e-5, abs=1e-8) == found[2]
    assert found[0][-4:] == pytest.approx([1.5248, 18.6797, 0, 0], rel=0.01, abs=0.03)


if __name__ == "__main__":
    import warnings

    from mpi4py import MPI

    import test_coupled as known
    from test_carriers import LAYERS

    def everywhere(text, estimate="residual"):
        text = f'solve.estimate = "{estimate}"\n' + text.replace('solve.estimate = "residual"', "")
        with tempfile.TemporaryDirectory() as folder:  # only the first rank's copy is read
            return solved(Path(folder), text)

    warnings.simplefilter("ignore")
    skip_mesh_checks()
    short, small = STEPS.replace("0.001", "0.025"), (GRID % "nodal").replace("32", "12")
    texts = [
        f"{small}{short}{CASES['all laws']}",
        known.DOUBLET.replace("end = 3e9", "step = 5e8\ntime.end = 1e9") % "nodal",
    ]
    texts += [
        f"{small.replace('nodal', 'cells')}{short}{BASIS.replace('8', '3')}deim = {{}}\n"
        + CASES["mobility"]
    ]
    texts += [f"{small}{short}{BASIS.replace('8', '3')}{CASES['two fields']}"]
    runs = [*(everywhere(text, "full") for text in texts), everywhere(LAYERS)]
    numbers = [x for s in runs for x in (*s.probes.values(), *s.flows.values(), s.stored)]
    steps = 'time = { end = 1, step = 0.1, scheme = "sbdf2" }'
    test = known.WARREN_ROOT.replace("time.end = 1000", steps).replace(", times = [1, 10, 100]", "")
    numbers += [
        everywhere(test).probes["p.r"],
        known.growth_rate(everywhere(known.schnakenberg(5, 0))),
    ]
    front = everywhere(known.ogata_banks(10, 40, "cells", 'step = 0.025, scheme = "sbdf2"'))
    sharp = everywhere(known.ogata_banks(500, 400, "nodal", 'step = 0.002, scheme = "sbdf2"'))
    numbers += [known.front_error(front, 10), known.front_error(sharp, 500)]
    if not MPI.COMM_WORLD.rank:
        json.dump(numbers, sys.stdout)
