"""The manual is complete and builds, its examples run, and the demos give good answers."""

import argparse
import json
import re
import runpy
import shutil
import subprocess
import sys
import tomllib

import pytest
from launch import ROOT

import msfem_dolfinx
from msfem_dolfinx.case.schema import CaseFile, _table_in
from msfem_dolfinx.cli.main import _parser, main

DOCS = ROOT / "docs"
# The tutorials quote their scripts, which have tests of their own.
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if examples(p, language)], ids=lambda p: p.name
    )


def missing(names, page, section=""):
    """The names that a page, from this heading on, does not give as code."""
    text = re.sub(r"^```.*?^```", "", (DOCS / page).read_text(), flags=re.DOTALL | re.MULTILINE)
    code = " ".join(re.findall(r"`([^`]+)`", text[text.index(section) :]))
    return [name for name in names if name not in re.findall(r"[\w-]+", code)]


def keys_of(summary):
    for key, value in summary.items():
        yield key
        if key == "wells":
            yield from (name for well in value.values() for name in well)
        elif isinstance(value, dict) and key not in (
            "case",
            "versions",
            "sides",
            "flows",
            "probes",
        ):
            yield from keys_of(value)


def run_case(path, out, warns=False):
    assert main(["run", str(path), "--out", str(out), "--reference"]) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert ["mostly from the time steps" in text for text in summary["warnings"]] == [True] * warns
    return summary["errors"]["energy"]


@pytest.mark.slow
@pytest.mark.mesh
@pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page, "python"):
        exec(example, names)
    if page.name == "README.md":
        assert 0 < max(names["solution"].estimates.total) < 0.05
        assert names["solution"].dofs == names["basis"].size


@pages_with("toml")
def test_case_examples_are_valid(page):
    for example in examples(page, "toml"):
        tables = tomllib.loads(example)
        CaseFile.model_validate(
            tables if "fields" in tables else {"kappa": {"formula": 1}} | tables
        )


@pytest.mark.slow
@pytest.mark.mesh
@pages_with("toml")
def test_whole_cases_run_and_their_summaries_are_documented(page, tmp_path):
    for example in examples(page, "toml"):
        tables = tomllib.loads(example)
        if "time" in tables and "generate" in tables.get("kappa", {}):
            (tmp_path / "case.toml").write_text(example)
            assert run_case(tmp_path / "case.toml", tmp_path) < 0.05
            summary = json.loads((tmp_path / "summary.json").read_text())
            assert missing(summary.pop("route") or (), "accuracy.md", "### What was chosen") == []
            assert missing(summary.get("deim", ()), "deim.md") == []
            assert missing(keys_of(summary | {"deim": 0}), "case-file.md", "## The summary") == []
            assert missing([path.stem for path in tmp_path.glob("*.csv")], "formats.md") == []


def test_every_public_name_is_documented():
    assert missing(msfem_dolfinx.__all__, "api.md") == []
    reference = (DOCS / "reference.md").read_text()
    listed = re.findall(r"^::: msfem_dolfinx\.(\w+)$", reference, re.MULTILINE)
    assert sorted(listed) == sorted(msfem_dolfinx.__all__)
    for name, members in re.findall(r"^::: msfem_dolfinx\.(\w+)\n.*\[(.*)\]", reference, re.M):
        assert all(hasattr(getattr(msfem_dolfinx, name), m) for m in members.split(", ")), name


@pytest.mark.parametrize("table", CaseFile.model_fields)
def test_every_case_key_is_documented_under_its_table(table):
    sections = (DOCS / "case-file.md").read_text().split("\n##")
    (section,) = [text for text in sections if f"`[{table}]`" in text.partition("\n")[0]]
    keys = getattr(_table_in(CaseFile.model_fields[table].annotation), "model_fields", ())
    assert [key for key in keys if not re.search(rf"`(\{{ )?{key}\b", section)] == []


def test_every_command_and_flag_is_documented():
    (commands,) = [a.choices for a in _parser()._actions if type(a) is argparse._SubParsersAction]
    flags = {a.option_strings[-1] for c in commands.values() for a in c._get_optional_actions()}
    assert missing([*commands, *flags], "case-file.md") == []


def test_links_lead_somewhere():
    """The site's build checks anchors too, but does not see the pages outside it."""
    for page in [*ROOT.glob("*.md"), *DOCS.rglob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "status"), [("other.md#there", 0), ("gone.md", 1), ("other.md#gone", 1), ("#gone", 1)]
)
def test_a_broken_link_fails_the_build_of_the_site(link, status, tmp_path):
    pytest.importorskip("mkdocstrings", reason="the docs extra is not installed")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path / "real.yml")
    (tmp_path / "mkdocs.yml").write_text("INHERIT: real.yml\nnav: [index.md, other.md]")
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/index.md").write_text(f"# Here\n\n[A link]({link})")
    (tmp_path / "docs/other.md").write_text("# There")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "gone" in done.stderr) == (status, bool(status)), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "smaller", "bound"),
    [
        ("paper", {}, 0.005),
        ("channels_3d", {"32, 32, 32": "16, 16, 16", "4, 4, 4": "3, 3, 3"}, 0.01),
        ("image", {"grains.png": (ROOT / "demos/grains.png").as_posix()}, 0.015),
    ],
)
def test_demo_cases(name, smaller, bound, tmp_path):
    text = (ROOT / f"demos/{name}.toml").read_text()
    for old, new in smaller.items():
        text = text.replace(old, new)
    (tmp_path / "case.toml").write_text(text)
    assert run_case(tmp_path / "case.toml", tmp_path, warns=name == "paper") < bound


@pytest.mark.slow
@pytest.mark.mesh
def test_the_main_demo_is_a_multiscale_run_close_to_the_fine_one(tmp_path, capsys):
    true = run_case(ROOT / "demos/allen_cahn.toml", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["coarse_dofs"] < summary["fine_dofs"] / 30 and summary["fine_dofs"] == 257**2
    assert summary["deim"]["full_assemblies"] < summary["steps"] / 10
    assert true < 0.005 and summary["estimates"]["space"]["energy"] == pytest.approx(true, rel=0.3)
    *_, errors, times, _ = capsys.readouterr().out.splitlines()
    assert f"{100 * true:.3g} % in energy, estimated as" in errors
    assert times.startswith("time saved")


@pytest.mark.slow
def test_perforated_demo(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["demo", "--out", str(tmp_path), "--cells", "50"])
    assert runpy.run_path(ROOT / "demos/perforated.py")["solution"].errors.energy < 0.005
    assert (tmp_path / "perforated.png").exists()


@pytest.mark.slow
def test_own_local_space_demo():
    errors = runpy.run_path(ROOT / "demos/own_local_space.py")["errors"]
    assert errors["msgfem"] < errors["ours"] < 0.5 * errors["gmsfem"]
