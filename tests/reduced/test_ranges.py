"""A model's verdict holds over its whole range, and a sweep may vary anything."""

import csv
import json

import models
import numpy as np
import pytest
from dolfinx import fem
from launch import mpirun
from problems import distance, space

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
QUADRANTS = """
domain.cells = [16, 16]
kappa.formula = "where(x<0.5, where(y<0.5, a, b), where(y<0.5, c, d))"
equation.parameters = { a = 1, b = 1, c = 1, d = 1 }
boundary = { left = { value = "1" }, right = { value = "0" }, other = { flux = "0" } }
output.probes.obs = [0.3, 0.7]
"""
VARIED = """
domain.cells = [24, 24]
kappa = { generate = "lognormal", contrast = 100, seed = "s" }
equation.parameters = { s = 0, east = 0.5, k = 1 }
boundary.other = { transfer = "k", ambient = "0" }
wells.pump = { at = ["east", 0.4], rate = "-1" }
output.probes.obs = [0.3, 0.7]
"""


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "choices"), [(1, {"facies": 8, "decades": 3}), (9, {})])
def test_a_steady_model_is_within_its_request_everywhere(seed, choices):
    model, true, indicator = models.outcome(seed, **choices)
    assert model.verdict == "yes" and true.max() < model.training["accuracy"]
    assert true.max() < 1.5 * max(*model.error, model.record_error)
    large = true > true.max() / 10
    assert (true / 3 < indicator)[large].all() and (indicator < 5 * true)[large].all()


@pytest.mark.slow
def test_a_model_counts_the_error_of_its_steps():
    model, true, _ = models.outcome(2, count=8)
    assert model.verdict == "no" and "shorter step" in model.warnings[-1]
    assert max(*model.error, model.record_error) == pytest.approx(true.max(), rel=0.3)


@pytest.mark.slow
def test_corners_that_are_exact_do_not_pass_for_the_inside(tmp_path):
    ranges = ", ".join(f"{name} = [0.001, 1]" for name in "abcd")
    (case := tmp_path / "case.toml").write_text(f"{QUADRANTS}reduce.parameters = {{ {ranges} }}")
    assert main(["reduce", str(case), "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "model.json").read_text())["verdict"] == "yes"
    loaded = msfem.load_case(case)
    model = msfem.load_model(tmp_path / "model.h5", loaded.problem, loaded.parameters)
    answer = model.query(10 ** np.random.default_rng(0).uniform(-3, 0, (40, 4)))
    assert max(max(answer.check(k)[::2]) for k in range(40)) < 0.01


@pytest.mark.parametrize("basis", [None, {}, {"snapshots": "global"}])
def test_a_sweep_varies_kappa_and_a_wells_place(basis):
    V = space([16, 16])
    tight, east = (fem.Constant(V.mesh, value) for value in (1.0, 0.3))

    def made(k, x):
        def kappa(places):
            return np.where(places[1] > 0.5, float(k), 1.0)

        wells = {"pump": msfem.Well([x, 0.4], rate=1.0)}
        problem = msfem.Problem(V, kappa, bcs=[msfem.Dirichlet()], wells=wells)
        return problem, None if basis is None else msfem.build_basis(problem, (4, 4), 3, **basis)

    values = {tight: [1.0, 1.0, 0.01], east: [0.3, 0.7, 0.6]}
    swept = msfem.sweep(*made(tight, east), values)
    for solution, k, x in zip(swept, *values.values(), strict=True):
        alone = msfem.solve(*made(k, x))
        assert distance(alone.problem, solution, alone).energy < 1e-8
    with pytest.raises(msfem.InputError, match="well that moves"):
        msfem.reduce(made(tight, east)[0], {east: (0.3, 0.7)})


@pytest.mark.slow
def test_the_ranks_share_out_a_sweep_over_seeds_places_and_transfers(tmp_path):
    (case := tmp_path / "case.toml").write_text(VARIED)
    flags, tables = ["--vary", "s=3,4", "--vary", "east=0.2,0.8", "--vary", "k=1,5"], []
    for ranks in (1, 2, 3):
        out = tmp_path / str(ranks)
        mpirun(ranks, "-m", "msfem_dolfinx", "sweep", case, "--out", out, *flags)
        rows = list(csv.DictReader((out / "sweep.csv").read_text().splitlines()))
        tables.append([float(row["probe_obs"]) for row in rows])
        tables[-1] += [np.load(out / row["file"])["u"].min() for row in rows]
    assert tables[1] == pytest.approx(tables[0], rel=1e-9) == tables[2]
    fixed = VARIED.replace('"s"', "4").replace('"east"', "0.8").replace('"k"', '"5"')
    (tmp_path / "fixed.toml").write_text(fixed)
    assert msfem.load_case(tmp_path / "fixed.toml").solve().probes["obs"] == pytest.approx(
        tables[0][1]
    )
    assert main(["sweep", str(case), "--out", str(tmp_path), "--vary", "s=0.5"]) == 2
