"""The command line, from a case file to the files that it writes."""

import contextlib
import csv
import json
import os
import re
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import command, mpirun
from PIL import Image

from msfem_dolfinx import InputError
from msfem_dolfinx.case.schema import read_case
from msfem_dolfinx.cli.main import main

CASE = """
[domain]
cells = [40, 32]
[kappa]
generate = "channels"
[equation]
source = "(u - u**3) / eps**2"
initial = "sin(pi*x) * sin(pi*y)"
parameters = { eps = 0.1 }
[time]
step = 2e-4
end = 0.06
scheme = "etd"
[basis]
coarse = [5, 4]
modes = 8
method = "msgfem"
"""
LAYERS = """
[kappa]
file = "k.npy"
[boundary]
bottom = { value = "level" }
top = { flux = 2 }
other = { flux = "0" }
[equation]
parameters = { level = 3 }
"""


@pytest.fixture
def msfem(tmp_path, capsys):
    """Run a command on a case text, in this process. Gives what it printed."""

    def call(text, *flags, name="run", status=0):
        (tmp_path / "$case_{.toml").write_text(text)
        assert (
            main([name, str(tmp_path / "$case_{.toml"), "--out", str(tmp_path / "out"), *flags])
            == status
        )
        return "".join(capsys.readouterr())

    return call


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def solution(folder):
    return np.load(folder / "out/solution.npz")["u"]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
def test_a_run_writes_every_output(msfem, tmp_path):
    printed = msfem(CASE + "[deim]\ntolerance = 1e-3\n[output]\nseries_every = 100", "--reference")
    result, out = summary(tmp_path), tmp_path / "out"
    assert (result["fine_dofs"], result["coarse_dofs"], result["steps"]) == (41 * 33, 30 * 8, 300)
    assert result["errors"]["l2"] < result["errors"]["energy"] < 0.1
    assert 0.5 < result["estimate"] / result["errors"]["energy"] < 2
    assert {"setup", "offline", "stepping"} <= set(result["seconds"])
    assert set(result["reference_seconds"]) == {"setup", "stepping"}
    assert result["errors"]["energy"] > 0.02 and "from the space" in result["warnings"][0]
    assert (result["verdict"], result["case"]["kappa"]["contrast"]) == ("with care", 1e4)
    assert float(rows(out / "history.csv")[-1]["energy"]) == result["errors"]["energy"]
    assert len(rows(out / "eigenvalues.csv")) == 30
    assert (out / "solution.pvd").read_text().count("<DataSet") == 4
    assert np.array(Image.open(out / "overview.png")).std() > 10
    assert "estimated energy error" in printed and "With care" in printed


@pytest.mark.slow
def test_orientation_sides_and_a_sweep_of_boundary_data(msfem, tmp_path):
    np.save(tmp_path / "k.npy", np.repeat([[1.0], [100.0]], [4, 8], axis=0) * np.ones(6))
    msfem(LAYERS)
    y = np.load(tmp_path / "out/solution.npz")["points"][:, 1]
    rise = 2 * np.interp(y, [0, 1 / 3, 1], [0, 1 / 3, 1 / 3 + 2 / 300])
    assert solution(tmp_path) == pytest.approx(3 + rise)
    reduced = "[basis]\ncoarse = [2, 3]\nmodes = 2\n[online]\ntolerance = 1e-10"
    printed = msfem(LAYERS + reduced, "--vary", "level=0:2:3", name="sweep")
    assert "can it be trusted?  Yes" in printed and "the worst of 3 solves" in printed
    for k, row in enumerate(rows(tmp_path / "out/sweep.csv")):
        assert float(row["u_max"]) == pytest.approx(k + rise.max())
        assert np.load(tmp_path / f"out/solutions/{k:04}.npz")["u"] == pytest.approx(k + rise)
    assert k == 2


@pytest.mark.slow
def test_a_mesh_with_named_regions_and_sides(msfem, tmp_path):
    (tmp_path / "bar.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n4\n1 1 "inlet"\n1 2 "outlet"\n'
        '2 3 "sand"\n2 4 "shale"\n$EndPhysicalNames\n$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n'
        "4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes\n$Elements\n4\n1 1 2 1 1 1 4\n2 1 2 2 2 3 6\n"
        "3 3 2 3 3 1 2 5 4\n4 3 2 4 4 2 3 6 5\n$EndElements\n"
    )
    case = """
    domain = { mesh = "bar.msh" }
    kappa = { regions = { sand = 3, shale = [1, 5] } }
    boundary = { inlet = { value = 0 }, outlet = { value = 1 }, other = { flux = 0 } }
    """
    msfem(case)
    assert solution(tmp_path) == pytest.approx([0, 0.25, 1] * 2)
    assert "1 cells lie in no region" in msfem(case.replace("sand = 3, ", ""), status=2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("modes", "mdoes", "unknown key basis.mdoes; did you mean modes?"),
        ("[time]", "[tiem]", "unknown key tiem; did you mean time?"),
        ('generate = "channels"', "value = 1", "unknown key kappa.value; known here:"),
        ("end = 0.06", "", "time.end is missing"),
        ("end = 0.06", "end = -1", "time.end = -1"),
        ("end = 0.06", "end = 1e9", "limit"),
        ("step = 2e-4", "tolerance = 1e-3", "in place of time.step and time.scheme"),
        ("[40, 32]", "[40, 32", "not valid TOML"),
        ("[40, 32]", "[100000, 100000]", "limit"),
        ("[40, 32]", "[30000, 30000]", "memory"),
        ('generate = "channels"', 'file = "absent.npy"', "absent.npy"),
        ('generate = "channels"', 'formula = "x - 0.5"', "finite and positive"),
        ('generate = "channels"', 'formula = "1"\nseed = 1', "seed goes with generate"),
        ("(u - u**3)", "__import__('os')", "equation.source"),
        ("sin(pi*y)", "z", "equation.initial"),
        ("[time]", "[boundary]\nnorth = { value = 1 }\n[time]", "boundary.north"),
        ("[time]", "[boundary]\nleft = { vlaue = 1 }\n[time]", "boundary.left.vlaue"),
        ("[5, 4]", "[5, 4, 3]", "needs 2 entries"),
        ("[time]", "[deim]\nguard = false\n[time]", "trained modes"),
        ("[time]", "[deim]\ntrain = [{ start = 1 }]\n[time]", "after the end"),
        ("[time]", "[deim]\ntrain = [{ parameters = { q = 1 } }]\n[time]", "no parameter 'q'"),
    ],
)
@pytest.mark.parametrize("name", ["run", "check"])
def test_bad_input_exits_2_and_names_the_cause(msfem, name, old, new, words):
    assert words in msfem(CASE.replace(old, new), name=name, status=2)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--vary", "spare=1,2"], "no formula holds it"),
        (["--vary", "eps=1,2", "--vary", "eps=3,4"], "twice"),
        (["--vary", "eps=1,2", "--vary", "eps=3,4", "--model", "m.h5"], "twice"),
        (["--vary", "eps=1,2", "--vary", "spare=3", "--model", "m.h5"], "same number of values"),
        (["--vary", "eps=1,2", "--compress", "0"], "--compress"),
    ],
)
def test_a_sweep_that_would_mislead(msfem, flags, words):
    case = CASE.replace("eps = 0.1", "eps = 0.1, spare = 1")
    assert words in msfem(case, *flags, name="sweep", status=2)


@pytest.mark.slow
def test_a_poor_answer_is_called_so(msfem):
    printed = msfem(CASE.replace("0.06", "0.001").replace("modes = 8", "modes = 1"))
    assert re.search(r"trusted\? +No: its error is about [\d,]+ %", printed)


def test_a_step_that_is_too_large_exits_1(msfem):
    assert "Use step = 0.0001" in msfem(CASE.replace("eps = 0.1", "eps = 0.01"), status=1)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_a_fault_that_one_rank_sees_stops_all(tmp_path, ranks):
    (tmp_path / "case.toml").write_text(
        CASE.replace('generate = "channels"', 'formula = "0.97 - y"')
    )
    done = mpirun(
        ranks, "-m", "msfem_dolfinx", "run", "case.toml", cwd=tmp_path, status=2, timeout=300
    )
    assert done.stderr.count("kappa must be finite and positive") == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "clean").write_text(CASE)
    (tmp_path / "saved").write_bytes(("# é" + CASE).replace("\n", "\r\n").encode(encoding))
    assert read_case(tmp_path / "saved") == read_case(tmp_path / "clean")


@given(st.integers(0, len(CASE)), st.integers(0, 12), st.text("[]{}=\"'.,-e01x\n", max_size=4))
def test_a_mistyped_case_is_read_or_refused(tmp_path_factory, start, length, typed):
    path = tmp_path_factory.mktemp("case") / "case.toml"
    path.write_text(CASE[:start] + typed + CASE[start + length :])
    try:
        case = read_case(path)
    except InputError as error:
        assert "case.toml" in str(error)
    else:
        assert type(case).model_validate(case.given()) == case


@pytest.mark.slow
def test_check_prints_sizes_and_draws(msfem, tmp_path):
    printed = msfem(CASE, name="check")
    assert all(words in printed for words in ("1,353", "contrast 1e+04", "at most 240", "GB"))
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["kappa.png"]


@pytest.mark.slow
def test_earlier_results_are_moved_aside_unless_overwritten(msfem, tmp_path):
    short = CASE.replace("0.06", "0.001")
    msfem(short)
    first = (tmp_path / "out/summary.json").read_text()
    assert "earlier-1" in (printed := msfem(short, "--resume")) and "no checkpoint" in printed
    assert "deleted" in msfem(short, "--overwrite")
    assert (tmp_path / "out/earlier-1/summary.json").read_text() == first
    assert not (tmp_path / "out/earlier-2").exists()


@pytest.mark.parametrize("table", ['[petsc]\npc_typo = "lu"', '[petsc]\npc_type = "gamj"'])
@pytest.mark.slow
def test_a_mistyped_solver_option_is_found_and_costs_no_results(msfem, tmp_path, table):
    def files():
        return {p: p.read_bytes() for p in (tmp_path / "out").rglob("*") if p.is_file()}

    short = CASE.replace("0.06", "0.001") + "[output]\ncheckpoint_every = 1\n"
    assert "trial" in msfem(short + table, name="check")
    assert "trial" not in msfem(short + '[petsc]\npc_type = "gamg"', name="check")
    msfem(short)
    before = files()
    assert "PETSc" in msfem(short + table, "--overwrite", status=2)
    assert files() == before
    msfem(short.replace("eps = 0.1", "eps = 0.2"), "--overwrite")  # past the other run's checkpoint
    assert "resuming" in msfem(short.replace("eps = 0.1", "eps = 0.2"), "--resume")


@pytest.mark.slow
def test_a_stored_basis_is_reused_or_refused(msfem, tmp_path):
    case = CASE.replace("0.06", "0.001") + 'file = "basis.h5"'
    assert "wrote the basis" in msfem(case)
    built, contents = solution(tmp_path), (tmp_path / "basis.h5").read_bytes()
    assert "read the basis" in msfem(case)
    assert solution(tmp_path) == pytest.approx(built, abs=1e-10)
    assert "modes = 8" in msfem(case.replace("modes = 8", "modes = 7"), status=2)
    assert "kappa" in msfem(case.replace("channels", "inclusions"), status=2)
    assert (tmp_path / "basis.h5").read_bytes() == contents
    (tmp_path / "basis.h5").write_bytes(contents[:-9])
    assert "damaged" in msfem(case, status=2)


@pytest.mark.parametrize(
    "training",
    [
        "train = [{ parameters = { eps = 0.09 } }, { parameters = { eps = 0.11 } }]",
        'train = [{ initial = "14*x*(1 - x)*y*(1 - y)" }]',
        'train = [{ kappa = { generate = "channels", contrast = 1e5 } }]',
        "train = [{ end = 0.05 }]\nstart = 0.05",
    ],
)
@pytest.mark.slow
def test_deim_trained_on_other_runs(msfem, tmp_path, training):
    msfem(CASE)
    full = solution(tmp_path)
    for stage in ("wrote", "read"):
        assert f"{stage} the DEIM modes" in msfem(
            f'{CASE}[deim]\nguard = false\nfile = "d.h5"\n{training}'
        )
        assert 0 < np.linalg.norm(solution(tmp_path) - full) < 0.02 * np.linalg.norm(full)


@pytest.mark.slow
def test_killed_runs_resume_on_other_rank_counts(msfem, tmp_path):
    case = CASE + "[online]\ntolerance = 1e-3\n[output]\ncheckpoint_every = 7\nseries_every = 30"
    msfem(case)
    (tmp_path / "case.toml").write_text(case)
    arguments = (
        "-m",
        "msfem_dolfinx",
        "run",
        tmp_path / "case.toml",
        "--out",
        tmp_path / "b/out",
        "--resume",
    )
    checkpoint, random = tmp_path / "b/out/checkpoint.h5", np.random.default_rng(0)

    def stamp():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else None

    for ranks in (2, 1):
        before, process = (
            stamp(),
            subprocess.Popen(command(ranks, *arguments), env=dict(os.environ)),
        )
        while stamp() == before and process.poll() is None:
            time.sleep(0.005)
        time.sleep(random.uniform(0, 0.1))
        for victim in [*psutil.Process(process.pid).children(recursive=True)[::-1], process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.send_signal(signal.SIGKILL)
        assert process.wait() != 0
    assert "resuming" in mpirun(3, *arguments).stderr
    assert solution(tmp_path / "b") == pytest.approx(solution(tmp_path), abs=1e-8)
    assert (tmp_path / "b/out/solution.pvd").read_text().count("<DataSet") == 11
    assert len(rows(tmp_path / "b/out/history.csv")) == len(rows(tmp_path / "out/history.csv"))


@pytest.mark.slow
def test_a_resumed_series_keeps_its_frames_where_the_next_step_is_short(msfem, tmp_path):
    case = """
    domain.cells = [8, 8]
    kappa.formula = "1"
    equation.source = "pump(t)"
    tables.pump = { t = [0, 10], values = [1, 50], between = "step" }
    output.checkpoint_every = 1000
    time = { end = 10, tolerance = 1e-3 }
    """
    msfem(case)
    assert summary(tmp_path)["case"]["time"] == {"end": 10, "tolerance": 1e-3}
    msfem(case.replace("end = 10", "end = 11"), "--resume")
    times = re.findall(r'timestep="(.*?)"', (tmp_path / "out/solution.pvd").read_text())
    assert times == ["0.0", "10.0", "11.0"]


@pytest.mark.slow
def test_a_sweep_leaves_nothing_of_a_models_sweep_beside_it(msfem, tmp_path):
    np.save(tmp_path / "k.npy", np.ones((4, 4)))
    case, vary = LAYERS + "[reduce]\nparameters = { level = [0, 2] }", ["--vary", "level=0,2"]
    msfem(case, name="reduce")
    msfem(case, *vary, "--model", str(tmp_path / "out/model.h5"), name="sweep")
    msfem(case, *vary, name="sweep")
    assert [path.parent.name for path in tmp_path.rglob("sweep.npz")] == ["earlier-1"]
    ours, models = (rows(tmp_path / f"out/{name}/sweep.csv") for name in (".", "earlier-1"))
    assert list(ours[0]) == list(models[0])


@pytest.mark.slow
def test_overwrite_spares_inputs_and_the_users_own_files(msfem, tmp_path):
    (tmp_path / "out/series").mkdir(parents=True)
    Image.new("L", (4, 4), 7).save(tmp_path / "out/kappa.png")
    (tmp_path / "out/series/notes.txt").write_text("mine")
    case = 'kappa = { file = "out/kappa.png", facies = { 7 = 1 } }'
    assert "another --out" in msfem(case, "--overwrite", name="check", status=2)
    msfem(case, "--overwrite")
    assert (tmp_path / "out/series/notes.txt").read_text() == "mine"
