"""What a case leaves open is filled in rightly, or refused."""

import json
import shutil

import numpy as np
import pytest
from launch import ROOT, mpirun

from msfem_dolfinx.cli.main import main
from msfem_dolfinx.io.atomic import locked

STRIP = """
domain = { size = [1000, 200], cells = [20, 4] }
kappa.formula = "100"
equation.source = "0.001"
output.probes.mid = [500, 100]
[boundary]
left = { value = "2" }
right = { value = "0" }
"""
CLOSED = 'other = { flux = "0" }\n'
ACROSS = f'[boundary]\nleft = {{ value = "1" }}\nright = {{ value = "0" }}\n{CLOSED}'


@pytest.fixture
def run(tmp_path, capsys):
    """Gives the summary, or the message of a refusal."""

    def call(text, *flags, status=0):
        (tmp_path / "case.toml").write_text(text)
        arguments = ["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *flags]
        assert main(arguments) == status
        said = capsys.readouterr().err
        return said if status else json.loads((tmp_path / "out/summary.json").read_text())

    return call


def test_sides_that_are_left_out_are_refused_with_the_line_to_add(run):
    for flags in ([], ["--resume"]):
        said = run(STRIP, *flags, status=2)
        assert "(bottom, top)" in said and CLOSED.strip() in said
    assert run(STRIP + CLOSED)["probes"]["mid"] == pytest.approx(2.25)


def test_a_checkpoint_that_was_made_with_sides_left_out_resumes(run, tmp_path):
    shutil.copytree(ROOT / "tests/stored/release-0.2/two-sides", tmp_path / "out")
    text = f"{STRIP}[time]\nstep = 20\nend = 140\n"
    resumed = run(text, "--resume")["probes"]
    assert resumed == pytest.approx(
        run(text.replace("[time]", "other = { value = 0 }\n[time]"))["probes"]
    )


def test_a_file_has_its_own_geometry_unless_the_case_states_another(run, tmp_path):
    deck = "DIMENS\n3 1 2 /\nDX\n6*10 /\nDY\n6*5 /\nDZ\n3*1 3*4 /\nPERMX\n3*7 3*2 /\n"
    (tmp_path / "k.grdecl").write_text(deck)
    for domain, flow in {
        "": (7 * 1 + 2 * 4) / 30,
        "domain.cells = [6, 4]": (7 * 1 + 2 * 4) / 30,
        "domain.from_file = false": (7 + 2) / 2,
        "domain.size = [2, 1]": (7 + 2) / 4,
    }.items():
        summary = run(f'{domain}\nkappa.file = "k.grdecl"\n{ACROSS}')
        assert summary["flows"]["left"] == pytest.approx(flow), domain
        assert bool(summary["warnings"]) == ("size" in domain)


def test_the_first_comparative_deck_has_its_own_geometry(run, data):
    summary = run(f'kappa.file = "{data}/SPE1CASE1.DATA"\n{ACROSS}')
    assert summary["flows"]["left"] == pytest.approx(500 * 20 + 50 * 30 + 200 * 50)


def test_an_aquifer_starts_at_rest_and_an_end_alone_asks_for_one_per_cent(run):
    text = """
        domain = { size = [2000, 2000], cells = [40, 40] }
        kappa.formula = "100"
        capacity.formula = "1e-3"
        equation.initial = "steady"
        boundary = { left = { value = "100" }, other = { flux = "0" } }
        wells.pw = { at = [1000, 1000], rate = "-1000" }
        time.end = 10
        output.probes.obs = [1200, 1000]
    """
    summary = run(text)
    # The drawdown by the eigenfunctions of the square.
    along, across = np.pi / 2000 * (np.arange(400) + 0.5)[:, None], np.pi / 2000 * np.arange(2000)
    shapes = np.sin(1000 * along) * np.sin(1200 * along) * np.cos(1000 * across) ** 2
    squares = along**2 + across**2
    terms = shapes * (1 + (across > 0)) * -np.expm1(-1e6 * squares) / squares
    drawdown = 1000 / 100 * 2 / 2000**2 * terms.sum()
    assert 100 - summary["probes"]["obs"] == pytest.approx(drawdown, rel=0.01)
    assert summary["route"]["accuracy"] == 0.01


@pytest.mark.slow
def test_a_second_run_in_a_folder_is_refused_while_the_first_lasts(run, tmp_path):
    before = run(STRIP + CLOSED)
    with locked(tmp_path / "out/.run.lock"):
        assert "another msfem run is writing" in run(STRIP + CLOSED, "--overwrite", status=2)
        mpirun(2, "-m", "msfem_dolfinx", "run", "case.toml", cwd=tmp_path, status=2)
    assert json.loads((tmp_path / "out/summary.json").read_text()) == before
    (tmp_path / "out/.run.lock").touch()  # as a kill leaves it
    run(STRIP + CLOSED)
    assert not list((tmp_path / "out").glob(".*"))
