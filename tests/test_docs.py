"""The examples in the README and the docs run, and the demos give good answers."""

import json
import re
import runpy
import tomllib

import pytest
from launch import ROOT

import msfem_dolfinx
from msfem_dolfinx.case.schema import CaseFile, _table_in
from msfem_dolfinx.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if examples(p, language)], ids=lambda p: p.name
    )


def run_case(path, out):
    assert main(["run", str(path), "--out", str(out), "--reference"]) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert not summary["warnings"]
    return summary["errors"]["energy"]


@pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page, "python"):
        exec(example, names)
    if page.name == "README.md":
        assert 0 < names["solution"].estimate < 0.02


@pages_with("toml")
def test_case_examples(page, tmp_path):
    for example in examples(page, "toml"):
        case = CaseFile.model_validate({"kappa": {"formula": "1"}} | tomllib.loads(example))
        if case.time and case.kappa.generate:
            (tmp_path / "case.toml").write_text(example)
            assert run_case(tmp_path / "case.toml", tmp_path) < 0.05


def test_every_public_name_and_case_key_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    tables = filter(None, (_table_in(field.annotation) for field in CaseFile.model_fields.values()))
    names = [*msfem_dolfinx.__all__, *(key for table in tables for key in table.model_fields)]
    assert [
        name for name in names if not re.search(rf"`(\{{ )?{name}\b|^{name} =", text, re.MULTILINE)
    ] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    ("name", "smaller", "bound"),
    [
        ("allen_cahn", {"192, 192": "96, 96", "1e-4": "1e-3"}, 0.03),
        ("channels_3d", {"32, 32, 32": "15, 15, 15", "5, 5, 5": "3, 3, 3"}, 0.01),
        ("image", {"grains.png": (ROOT / "demos/grains.png").as_posix()}, 0.015),
    ],
)
def test_demo_cases(name, smaller, bound, tmp_path):
    text = (ROOT / f"demos/{name}.toml").read_text()
    for old, new in smaller.items():
        text = text.replace(old, new)
    (tmp_path / "case.toml").write_text(text)
    assert run_case(tmp_path / "case.toml", tmp_path) < bound


def test_perforated_demo(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["demo", "--out", str(tmp_path), "--cells", "50"])
    assert runpy.run_path(ROOT / "demos/perforated.py")["solution"].errors.energy < 0.005
    assert (tmp_path / "perforated.png").exists()


def test_own_local_space_demo():
    errors = runpy.run_path(ROOT / "demos/own_local_space.py")["errors"]
    assert errors["msgfem"] < errors["ours"] < 0.5 * errors["gmsfem"]
