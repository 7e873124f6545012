"""Checkpoints and models of formats 2 and 3 open, and agree with a run that uses neither."""

import shutil

import numpy as np
import pytest
from release_0_1 import STORED

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def holding(name):
    folders = sorted(path.parent for path in STORED.glob(f"version-*/*/{name}"))
    return pytest.mark.parametrize(
        "kept", folders, ids=[f"{p.parent.name}/{p.name}" for p in folders]
    )


@holding("checkpoint.h5")
def test_a_checkpoint_resumes(kept, tmp_path):
    folder = shutil.copytree(kept, tmp_path / "copy")
    case, steps = msfem.load_case(folder / "case.toml", progress=False), []
    whole, checkpoint = case.solve(), msfem.Checkpoint(folder / "checkpoint.h5", 4, resume=True)
    resumed = case.solve(checkpoint=checkpoint, watch=lambda state: steps.append(state.step))
    assert min(steps) == 9 and resumed.record.times[0] == 0
    assert resumed.values == pytest.approx(whole.values, abs=3e-3 * np.ptp(whole.values))


@holding("model.h5")
def test_a_model_answers(kept):
    case = msfem.load_case(kept / "case.toml", progress=False)
    k, whole = case.parameters["k"], case.solve()
    model = msfem.load_model(kept / "model.h5", case.problem, [k])
    assert model.query({k: 1.3}).stored[-1] == pytest.approx(whole.stored, rel=0.02)


def test_a_checkpoint_knows_its_wells_by_what_was_given(tmp_path):
    text = (STORED / "version-2/mobility/case.toml").read_text()

    def solve(text):
        (tmp_path / "case.toml").write_text(text)
        checkpoint = msfem.Checkpoint(tmp_path / "state.h5", 4, resume=True)
        return msfem.load_case(tmp_path / "case.toml", progress=False).solve(checkpoint=checkpoint)

    assert solve(text).stored == pytest.approx(solve(text).stored)
    with pytest.raises(msfem.InputError, match="wells with a radius"):
        solve(text.replace("radius = 1e-3", "radius = 2e-3"))


@pytest.mark.parametrize("kind", ["basis", "checkpoint"])
def test_a_file_that_was_made_without_a_bore_is_refused_for_one(kind, tmp_path):
    text = (STORED / "version-2/wells/case.toml").read_text()
    text += '[basis]\nmodes = 3\nsnapshots = "global"\nfile = "basis.h5"\n' * (kind == "basis")

    def solve(text):
        (tmp_path / "case.toml").write_text(text)
        checkpoint = msfem.Checkpoint(tmp_path / "state.h5", 4, resume=True)
        msfem.load_case(tmp_path / "case.toml", progress=False).solve(checkpoint=checkpoint)

    solve(text.replace(", radius = 1e-3", ""))
    with pytest.raises(msfem.InputError, match=f"a {kind} file .*wells with a radius"):
        solve(text)
