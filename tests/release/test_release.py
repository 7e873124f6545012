"""What each release offered and stored still works, and gives the same answers."""

import json
import shutil

import numpy as np
import pytest
import release_0_2
from launch import mpirun
from release_0_1 import PARTS, STORED, TOLERANCES, parameters

from msfem_dolfinx.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
RELEASED = {
    "0.1": json.loads((STORED / "release-0.1.json").read_text()),
    "0.2": json.loads((STORED / "release-0.2/figures.json").read_text()),
}


@pytest.mark.parametrize("release", RELEASED)
def test_arguments_keep_their_names_places_and_defaults(release):
    for name, then in RELEASED[release]["parameters"].items():
        then = then[:5] if name == "Stage" else then  # the integrator fills in the rest
        now, positional = parameters(name), [row for row in then if row[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert [row for row in then if row not in now] == [], name


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_figures_are_those_of_the_first_release(part, tmp_path):
    figures, released = dict(PARTS[part](tmp_path)), RELEASED["0.1"]["figures"][part]
    assert list(figures) == list(released)
    for name, values in figures.items():
        tolerance = TOLERANCES.get(part, {}).get(name, 1e-6)
        pinned = [k for k, value in enumerate(values) if value is not None]
        now, then = ([row[k] for k in pinned] for row in (values, released[name]))
        assert now == pytest.approx(then, rel=tolerance, abs=1e-10), name


@pytest.mark.slow
@pytest.mark.parametrize("part", release_0_2.PARTS)
def test_figures_are_those_of_the_second_release(part, tmp_path):
    release_0_2.check(part, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_files_of_the_second_release_open_on_several_ranks(ranks, tmp_path):
    mpirun(ranks, release_0_2.__file__, tmp_path)


@pytest.mark.slow
def test_an_output_folder_of_the_release_resumes(tmp_path):
    old = shutil.copytree(STORED / "run-v1", tmp_path / "old")
    case = old / "case.toml"
    case.write_text(case.read_text().replace("end = 0.01", "end = 0.02"))
    assert main(["run", str(case), "--out", str(old / "out"), "--resume"]) == 0
    u = np.load(old / "out/solution.npz")["u"]
    # These are what the release gives when it resumes this folder itself.
    assert [u @ u, u @ np.arange(117)] == pytest.approx([7.759072840493849, 1422.3923670939162])
    frames = sorted((old / "out/series").glob("*.pvtu"))
    assert len(frames) == (old / "out/solution.pvd").read_text().count("<DataSet") == 5
    assert frames[0].read_bytes() == (STORED / "run-v1/out/series" / frames[0].name).read_bytes()
    assert (old / "out/history.csv").read_text().splitlines()[1].startswith("5,0.005,")
