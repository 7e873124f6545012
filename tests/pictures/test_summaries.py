"""What a solution, a basis and a model say of themselves."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from dolfinx import fem

import msfem_dolfinx as msfem
from msfem_dolfinx.problem.norms import Errors

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
NAME = "<b>$a & b$\x1b[2J"


@pytest.fixture(scope="module")
def made():
    mesh = msfem.box_mesh([8, 8])
    V, rate = fem.functionspace(mesh, ("Lagrange", 1)), fem.Constant(mesh, 1.0)
    problem = msfem.Problem(V, 1.0, rate, bcs=[msfem.Dirichlet()], probes={NAME: [0.5, 0.5]})
    basis = msfem.build_basis(problem, (2, 2), 2)
    model = msfem.reduce(problem, {rate: (1, 2)}, names=[NAME])
    return basis, msfem.solve(problem, basis, step=0.01, end=0.05), model


def rows(thing):
    table = ElementTree.fromstring(thing._repr_html_())
    return [[cell.text or "" for cell in row] for row in table.iter("tr")]


def test_errors_come_first_and_names_stay_text(made):
    basis, solution, model = made
    for thing in made:
        assert "error" in rows(thing)[0][0] and "error" in str(thing).splitlines()[1]
        assert "\n" not in repr(thing) and "\x1b" not in str(thing) + repr(thing)
    assert [f"probe {NAME}".replace("\x1b", r"\x1b")] in [row[:1] for row in rows(solution)]
    assert dict(rows(model))["ranges"].startswith("<b>$a & b$")
    assert f"{basis.size} (gmsfem, 2 x 2 cells, 2 a node)" in str(basis)
    total, space, time = map(float, re.findall(r"([\d.]+) %", rows(solution)[0][1]))
    expected = [100 * part.energy for part in solution.estimates[:2]]
    assert [total, space, time] == pytest.approx([sum(expected), *expected], rel=0.01)


@pytest.mark.parametrize(
    ("error", "asked", "changes", "words"),
    [
        (0.0123, None, {}, "Yes, to about 1.2 % on this mesh."),
        (0.004, 0.01, {}, "Yes, to about 0.4 % on this mesh, within the 1 % that was asked for."),
        (0.0, None, {}, "Yes, as far as the mesh resolves"),
        (0.0102, 0.01, {}, "No: its error is about 1.02 %, and 1 % was asked for."),
        (0.11, None, {}, "No: its error is about 11 %."),
        (0.11, 0.2, {}, "Yes"),
        (float("nan"), None, {}, "No"),
        (0.01, None, {"warnings": ["a", "b"]}, "With care. Its error seems to be about 1 %, but"),
        (0.01, None, {"unchecked": ["the steps"]}, "In part"),
        (0.01, None, {"estimates": None}, "In part"),
    ],
)
def test_the_verdict(made, error, asked, changes, words):
    estimates = msfem.Estimates(msfem.Estimate(0.0, error / 2), msfem.Estimate(0.0, error / 2))
    route = asked and msfem.Route(asked, "fine", 1, "etd", 0.1, None, None, None, 1, [])
    given = {"estimates": estimates, "route": route, "warnings": []} | changes
    assert dict(rows(replace(made[1], **given)))["can it be trusted?"].startswith(words)


def test_a_true_error_overrules_the_estimate(made):
    last = replace(made[1].history[-1], errors=Errors(0.5, 0.5, 0.01))
    small = msfem.Estimates(msfem.Estimate(0.01, 0.01), None)
    assert "No: its error is about 50 %" in str(replace(made[1], history=[last], estimates=small))
