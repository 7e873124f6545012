"""`msfem example` hands out the demos' cases, and replaces nothing."""

import tomllib

import pytest
from launch import ROOT

from msfem_dolfinx.case.schema import read_case
from msfem_dolfinx.cli.main import main

CASES = sorted((ROOT / "demos").glob("*.toml"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_list_has_a_line_for_each_case_and_writes_nothing(tmp_path, capsys):
    assert main(["example"]) == 0
    lines = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    assert [name for name, _ in lines] == [case.stem for case in CASES]
    assert all(purpose.endswith(".") for _, purpose in lines) and not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)
def test_each_example_comes_with_all_that_it_needs(case, capsys):
    assert main(["example", case.stem]) == 0
    assert f"msfem run {case.name}" in capsys.readouterr().out
    assert main(["check", case.name]) == 0
    assert "warning" not in capsys.readouterr().err


def test_the_wheel_carries_each_case_and_its_data():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    names = [name for case in CASES for name in (case.name, *read_case(case).files())]
    assert project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"] == {
        f"demos/{name}": f"msfem_dolfinx/demos/{name}" for name in names
    }


def test_a_file_that_differs_stops_all_writing(tmp_path, capsys):
    (tmp_path / "grains.png").write_text("mine")
    assert main(["example", "image"]) == 2
    assert "grains.png exists and differs" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"grains.png": "mine"}
    for word in ("wrote", "kept"):
        assert main(["example", "image", "--out", "new/folder"]) == 0
        assert capsys.readouterr().out.count(word) == 2
    assert (tmp_path / "new/folder/grains.png").read_bytes() == (
        ROOT / "demos/grains.png"
    ).read_bytes()


def test_a_link_that_leads_nowhere_is_not_written_through(tmp_path):
    (tmp_path / "wells_3d.toml").symlink_to("target")
    assert main(["example", "wells_3d"]) == 2 and not (tmp_path / "target").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["alen_cahn"], "did you mean allen_cahn?"),
        (["../pyproject"], "there are allen_cahn, "),
        (["image", "--out", "file/folder"], "cannot write to the folder"),
    ],
)
def test_bad_input(arguments, words, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["example", *arguments]) == 2
    assert words in capsys.readouterr().err
