"""The demos of wells and flows give good answers."""

import json
import runpy

import numpy as np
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


def test_the_well_test_in_two_continua(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(ROOT / "demos/dual_porosity.py")
    assert names["found"] == pytest.approx(names["exact"], rel=0.005)


def test_the_free_energy_falls_as_phases_coarsen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    energies = [*runpy.run_path(ROOT / "demos/coarsening.py")["energies"].values()]
    assert energies == sorted(energies, reverse=True) and energies[-1] < energies[0] / 5


@pytest.mark.parametrize(("name", "end"), [("doublet", 50), ("freezing", 30), ("turing", 0.5)])
def test_the_examples_with_laws_start_and_balance(tmp_path, name, end):
    text = (ROOT / f"demos/{name}.toml").read_text().replace(f"end = {end}", f"end = {end / 50}")
    (tmp_path / "case.toml").write_text(text + '[solve]\nestimate = "residual"')
    record = msfem.load_case(tmp_path / "case.toml", progress=False).solve().parts[-1].record
    gained = sum(volumes[-1] for volumes in record.volumes.values())
    gained += record.source[1:] @ np.diff(record.times)
    assert gained == pytest.approx(record.stored[-1] - record.stored[0], rel=1e-4)


def test_wells_in_3d(tmp_path):
    text = (ROOT / "demos/wells_3d.toml").read_text()
    (tmp_path / "case.toml").write_text(text.replace("40, 40, 12", "20, 20, 6"))
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path), "--reference"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["errors"]["energy"] < 0.01 and not summary["warnings"]
    assert summary["flows"]["injector"] == pytest.approx(500)
