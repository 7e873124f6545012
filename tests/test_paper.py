"""The paper's examples in their smallest form: 32² cells, and 3² interior coarse nodes."""

import json
from itertools import pairwise, product

import numpy as np
import pytest
from launch import ROOT, mpirun

pytestmark = pytest.mark.slow

SIGNS = ("printed", "allen-cahn")
NODES = 9


def run(example, out, *flags, ranks=1):
    """Run a demo, and give a function that picks rows from its tables."""
    mpirun(ranks, ROOT / "demos" / "paper" / f"{example}.py", "--smoke", "--out", out, *flags)

    def rows(table, **wanted):
        every = json.loads((out / f"{table}.json").read_text())
        found = [row for row in every if wanted.items() <= row.items()]
        assert found, wanted
        return found

    return rows


def figures(out):
    return {path.stem for path in out.glob("*.png")}


def test_enrichment_counts_and_converges(tmp_path):
    rows = run("example_2_1", tmp_path)
    runs = [("tables-1-3", "allen-cahn", 2), *product(["tables-1-3"], ["printed"], (1, 2, 3))]
    for table, sign, modes in [*runs, *product(["one-step"], SIGNS, (1, 2, 3))]:
        uniform, adaptive = (
            rows(table, sign=sign, modes=modes, marking=marking)
            for marking in ("uniform", "adaptive")
        )
        assert [row["dofs"] for row in uniform] == [
            NODES * (modes + level) for level in range(len(uniform))
        ]
        assert adaptive[0]["dofs"] == NODES * modes
        # The largest 7 of 9 residuals always hold 70 % of their sum.
        assert all(1 <= b["dofs"] - a["dofs"] <= 7 for a, b in pairwise(adaptive))
        for levels in (uniform, adaptive):
            assert all(b["energy"] < a["energy"] for a, b in pairwise(levels))
        if table == "one-step":  # both start from one state, so equal unknowns can be compared
            assert np.isclose(uniform[0]["energy"], adaptive[0]["energy"], rtol=1e-6)
            dofs, errors = zip(*((row["dofs"], row["energy"]) for row in uniform), strict=True)
            last = [row for row in adaptive if row["dofs"] <= dofs[-1]][-1]
            assert np.log(last["energy"]) < np.interp(last["dofs"], dofs, np.log(errors))
    # Eighteen functions cannot carry these channels, and the global space can.
    assert all(row["energy"] > 50 for row in rows("table-4", space="paper"))
    assert all(row["l2"] < 5 for row in rows("table-4", space="global"))
    assert figures(tmp_path) == {"figures-1-2", "levels"}


def test_the_offline_error_on_a_uniform_medium_is_that_of_the_space(tmp_path):
    rows = run("offline_error", tmp_path, ranks=2)
    assert all(row["best"] <= row["run"] for row in rows("offline-error"))
    # Bilinear functions leave πH/√12 of the sine. Without functions on the boundary nodes, a
    # linear mode cannot hold its mean curvature, which is 8/π² of the squared error along an axis.
    bilinear, mean = 100 * np.pi / 4 / np.sqrt(12), 8 / np.pi**2
    expected = bilinear * np.sqrt([1, (1 + mean) / 2, mean])
    found = rows("offline-error", field="uniform", start="sine", nodes="interior")[:3]
    assert [row["best"] for row in found] == pytest.approx(expected, rel=0.03)
    assert rows("offline-error", start="sine", nodes="all", modes=3)[0]["best"] < expected[2] / 1.5


def test_errors_of_both_methods_follow_the_tolerance(tmp_path):
    rows = run("example_2_2", tmp_path)
    for sign, method in product(SIGNS, ("reset", "accumulate")):
        runs = rows("methods", sign=sign, field="kappa1", method=method)
        for loose, tight in pairwise(runs):
            assert tight["energy"] < loose["energy"] / 3  # for a tenth of the tolerance
            assert tight["local_solves"] > loose["local_solves"]
    for row in rows("methods"):
        # The tolerance is on the residual, which understates the error by a modest factor.
        assert row["energy"] / 100 < 20 * row["tolerance"]
        assert 1 / 4 < row["estimate"] / row["energy"] < 4
    # Two offline functions at each node, and every online one is kept.
    for row in rows("methods", method="accumulate"):
        assert row["dofs"] == 2 * NODES + row["local_solves"]
    assert figures(tmp_path) == {"figure-3", "figure-4", "figure-5", "methods"}


def test_deim_repeats_its_training_and_needs_its_guard_elsewhere(tmp_path):
    rows = run("example_3_3", tmp_path)
    assert all(row["l2"] > 50 for row in rows("deim", space="paper", form="no DEIM"))
    assert all(row["l2"] < 3 for row in rows("deim", space="global", form="no DEIM"))
    # The modes hold the training run to 1e-5, and interpolation may magnify that tenfold.
    for row in rows("deim", study="same", form="unguarded"):
        assert row["change"] < 0.01
        assert row["full_assemblies"] == 0
        assert 1 <= row["modes"] <= 6  # one snapshot a step
    guarded = rows("deim", form="guarded")
    assert len(guarded) == 2 * 6
    assert all(row["change"] < 1 for row in guarded)
    # The first five of the six steps come before the window.
    window = rows("deim", study="window-1", form="unguarded")
    assert all(row["full_assemblies"] == 5 for row in window)
    assert all(row["change"] > 1 for row in rows("deim", study="field", form="unguarded"))
    assert {f"figure-{number}" for number in range(6, 13)} <= figures(tmp_path)


def test_time_errors_on_two_ranks_and_resumed(tmp_path):
    rows = run("time_steps", tmp_path, ranks=2)
    # Four implicit Euler steps divide u by (1 + z)⁴, where the decay divides it by exp(4z).
    for row in rows("time-steps", sign="printed"):
        z = row["step"] / row["epsilon"] ** 2
        assert row["decades"] == pytest.approx(4 * (z - np.log1p(z)) / np.log(10), abs=0.3)
    for row in rows("time-steps", sign="allen-cahn"):
        assert row["check_l2"] < row["l2"] / 10
        assert 1 / 3 < row["estimate_l2"] / row["l2"] < 3
    assert figures(tmp_path) == {"time-steps"}

    before, saved = rows("time-steps"), sorted((tmp_path / "runs").iterdir())
    written = [path.stat().st_mtime_ns for path in saved]
    assert run("time_steps", tmp_path, "--resume")("time-steps") == before
    assert [path.stat().st_mtime_ns for path in saved] == written
