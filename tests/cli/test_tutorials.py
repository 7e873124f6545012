"""The tutorials run, give good answers, and are the code on their pages."""

import re
import runpy

import numpy as np
import pytest
from launch import ROOT

import msfem_dolfinx as msfem

pytestmark = pytest.mark.mesh
PAGES = ROOT / "docs/tutorials"


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [block.strip() for block in found]


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    """Run a script, and check that it draws each picture that its page shows."""

    def call(name):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(str(ROOT / f"demos/{name}.py"))
        page = (PAGES / f"{name.replace('_', '-')}.md").read_text()
        shown = set(re.findall(r"!\[.*?\]\(.*/(.*?)\)", page)) - {"uncertainty.png"}
        assert shown == {path.name for path in (tmp_path / "out" / name).iterdir()}
        return names

    return call


@pytest.mark.parametrize("name", [page.stem for page in sorted(PAGES.glob("*.md"))])
def test_a_page_has_the_code_of_its_script(name):
    page, script = PAGES / f"{name}.md", ROOT / f"demos/{name.replace('-', '_')}.py"
    cells = [cell.strip() for cell in script.read_text().split("# %%\n")[1:]]
    assert len(cells) > 3 and blocks(page, "python") == cells
    for target in re.findall(r"\]\(([^)#]+)[)#]", page.read_text()):
        path = (PAGES / target).resolve()
        assert path.is_file() and path.is_relative_to(PAGES.parent.resolve()), target


@pytest.mark.slow
def test_allen_cahn(tutorial):
    with pytest.warns(msfem.AccuracyWarning, match="mostly from the space"):
        made = tutorial("allen_cahn")
    assert (made["fine"].verdict, made["chosen"].verdict) == ("with care", "with care")
    assert made["chosen"].estimates.worst < 0.01 < made["chosen"].estimates.mesh.worst[0]

    def error(run):
        return msfem.relative_errors(run.u, made["fine"].u, made["problem"]).energy

    for modes, expected in ((4, 0.117), (8, 0.071)):
        run = made["offline"][modes]
        assert [error(run), run.estimates.space.energy] == pytest.approx([expected] * 2, rel=0.1)
    assert error(made["enriched"]) < 0.01 and made["enriched"].dofs < 400
    assert error(made["sampled"]) == pytest.approx(error(made["offline"][8]), rel=0.02)
    assert made["sampled"].deim.full_assemblies < 40 and made["sampled"].deim.points < 200
    assert error(made["adapted"]) < 0.01
    # Two unrelated schemes differ by the error of the poorer, which it had estimated.
    assert error(made["chosen"]) == pytest.approx(made["fine"].estimates.time.energy, rel=0.5)
    assert made["chosen"].route.space == "fine" and made["chosen"].steps < 100


@pytest.mark.slow
@pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
def test_the_pumping_test(tutorial):
    made = tutorial("pumping_test")
    solution = made["solution"]
    assert made["misfit"] < 0.005 and made["T"] == pytest.approx(5e-3, rel=0.01)
    assert solution.stored == pytest.approx(-0.02 * 4 * 3600)
    assert solution.record.probes["80 m"].min() == pytest.approx(-0.99, abs=0.01)
    case = msfem.load_case(ROOT / "demos/pumping_test.toml")
    assert case.solve().probes == pytest.approx(solution.probes, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
def test_calibration(tutorial):
    with pytest.warns(msfem.AccuracyWarning, match="the mesh's own error is about 8"):
        made = tutorial("calibration")
    assert (abs(np.log(made["found"] / made["truth"])) < 3 * made["spread"]).all()
    assert made["spread"].max() < 0.03 and made["check"].energy < 0.01
    assert np.std(made["last"] - made["data"]) == pytest.approx(made["noise"], rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
def test_the_unconfined_aquifer(tutorial):
    made = tutorial("unconfined_aquifer")
    record, linear = made["solution"].record, made["confined"].record
    assert record.volumes["pump"][-1] == pytest.approx(-150 * 120)
    assert record.flows["river"][1] == pytest.approx(-2e-4 * 2400**2, rel=0.01)  # all the rain
    # At rest, h²/2 of the one obeys the equation of 10 h of the other.
    head, other = (r.probes["far"][0] for r in (record, linear))
    assert (head**2 - 100) / 2 == pytest.approx(10 * (other - 10), rel=0.005)


@pytest.mark.slow
def test_the_effective_conductivity(tutorial):
    made = tutorial("effective_conductivity")
    coarse, finer = made["found"], made["finer"]
    ends = [k[0, 0] for k in (coarse.lower, finer.lower, finer.upper, coarse.upper)]
    assert ends == sorted(ends)
    # Keller's theorem: with κ inverted, the tensor is inverted and turned.
    soft, stiff = made["series"][1].tensor, coarse.tensor
    np.testing.assert_allclose(soft * np.linalg.det(stiff), stiff, rtol=coarse.uncertainty)
