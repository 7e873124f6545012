"""The demos of wells and flows give good answers."""

import json
import runpy

import pytest
from launch import ROOT

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

pytestmark = pytest.mark.slow


def demo(name, tmp_path, monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", ["demo", "--out", str(tmp_path), *arguments])
    names = runpy.run_path(ROOT / f"demos/{name}.py")
    assert (tmp_path / f"{name}.png").exists()
    return names


def test_the_samples_of_the_uncertain_slab(tmp_path, monkeypatch):
    found = demo("uncertainty", tmp_path, monkeypatch, "--cells", "16", "--samples", "200")
    assert found["outflow"].shape == (200, 60) and found["check"].energy < 0.03
    for k in (0, 1):
        for constant, value in zip(found["unknowns"], found["answer"].values[k], strict=True):
            constant.value = value
        fine = msfem.solve(found["problem"].renewed(), step=0.01, end=0.6)
        assert found["outflow"][k, -1] == pytest.approx(-fine.flows["outlet"], rel=0.01)


def test_the_effective_conductivity_keeps_its_bounds(tmp_path, monkeypatch):
    found = demo("effective_conductivity", tmp_path, monkeypatch, "--contrasts", "0.01", "100")
    assert (found["lower"] < found["fine"]).all() and (found["fine"] < found["upper"]).all()
    assert found["multiscale"] == pytest.approx(found["fine"], rel=1e-3)


def test_wells_in_3d(tmp_path):
    text = (ROOT / "demos/wells_3d.toml").read_text()
    (tmp_path / "case.toml").write_text(text.replace("40, 40, 12", "20, 20, 6"))
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path), "--reference"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["errors"]["energy"] < 0.01 and not summary["warnings"]
    assert summary["flows"]["injector"] == pytest.approx(500)
