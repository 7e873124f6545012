"""Decks with faults, pinched layers and pore volumes, against flows that are worked out by hand.

As a script, the MPI side of a test.
"""

import json
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.mesh.faults import overlaps, parted

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
ACROSS = "boundary = { left.value = 1, right.value = 0, other.flux = 0 }\n"
UPWARD = "boundary = { front.value = 1, back.value = 0, other.flux = 0 }\n"


def deck(levels, more=""):
    """Cells are 10 wide. `levels` has the depths of each column's layers, indexed [K, J, I]."""
    levels = np.array(levels, dtype=float)
    return cornered(np.delete(levels.repeat(2, 0), [0, -1], 0).repeat(2, 1).repeat(2, 2), more)


def cornered(depths, more=""):
    nz, ny, nx = np.array(depths.shape) // 2
    pillars = [f"{10 * i} {10 * j} {z}" for j, i in np.ndindex(ny + 1, nx + 1) for z in (0, 99)]
    return (
        f"SPECGRID\n{nx} {ny} {nz} 1 F /\nGRID\nCOORD\n{' '.join(pillars)} /\n"
        f"ZCORN\n{' '.join(map(str, depths.ravel()))} /\n"
        f"EQUALS\nPERMX 100 /\nPERMY 100 /\nPERMZ 100 /\nPORO 0.2 /\n/\n{more}"
    )


def loaded(folder, text, case=ACROSS, keys=""):
    (folder / "k.grdecl").write_text(text)
    (folder / "case.toml").write_text(f'kappa = {{ file = "k.grdecl"{keys} }}\n{case}')
    return msfem.load_case(folder / "case.toml", progress=False)


def series(*conductances):
    return 1 / sum(1 / value for value in conductances)


# The right column is thrown down by 14, so that only its upper cell meets the lower left one, over
# 6 of 10. Each half cell conducts 2000, and the layers are sealed from each other.
THROWN = [[[0, 14]], [[10, 24]], [[20, 34]]]
SEALED = "MULTZ\n4*0 /\n"
REGIONS = "MULTNUM\n1 2 3 2 /\nMULTREGT\n"
FAULT = "FAULTS\nF 1 1 1 1 1 2 X /\n/\nMULTFLT\nF 0.5 /\n/\n"


@pytest.mark.mesh
@pytest.mark.parametrize("flip", ["", ', flip = ["x"]', ', flip = ["z"]'])
@pytest.mark.parametrize(
    ("more", "flow"),
    [
        ("", series(1000, 600)),
        (FAULT, series(1000, 300)),
        ("MULTX-\n1 0.1 1 1 /\n", series(1000, 60)),
        (f"{REGIONS}3 2 0.1 X NNC /\n1 2 0 /\n/\n", series(1000, 60)),
        (f"{REGIONS}3 2 0.1 X NONNC /\n/\n", series(1000, 600)),
        ("EDIT\nEDITNNC\n2 1 1 1 1 2 0.5 /\n/\n", series(1000, 300)),
        ("NNC\n1 1 1 2 1 2 0.852702 /\n/\n", series(1000, 600) + series(1000, 100)),
        ("EDIT\nMULTIPLY\nTRANX 0 /\n/\n", series(1000, 600)),
        ("NONNC\n", 0.0),
    ],
)
def test_the_flow_across_a_fault(tmp_path, more, flow, flip):
    solution = loaded(tmp_path, deck(THROWN, SEALED + more), keys=flip).solve()
    assert solution.flows["left"] == pytest.approx(flow, abs=1e-8)
    assert solution.verdict == "in part" and "the mesh's own error" in solution.unchecked


def test_a_pore_volume_keeps_a_cell_and_an_unknown_fault_is_warned_of(tmp_path):
    more = "EQUALS\nPORO 0 2 2 /\n/\nMULTFLT\nG 0.5 /\n/\nEDIT\nPORV\n3*100 /\n"
    with pytest.warns(msfem.AccuracyWarning, match="not applied: MULTFLT for G"):
        case = loaded(tmp_path, deck([[[0, 0, 0]], [[10, 10, 10]]], more))
    assert case.solve().flows["left"] == pytest.approx(100 * 10 / 30)


def test_in_python_the_edits_go_with_the_fields_own_mesh(tmp_path):
    (tmp_path / "k.grdecl").write_text(deck(THROWN, SEALED + FAULT))
    field = msfem.read_field(tmp_path / "k.grdecl", from_file=True, connections=True)

    def flow(mesh):
        ends = [msfem.Dirichlet(lambda x, at=at: x[0] == at, 1 - at / 20) for at in (0, 20)]
        given = fem.functionspace(mesh, ("DG", 0)), msfem.sample_field(mesh, field)
        return msfem.solve(msfem.Problem(*given, bcs=ends, face_edits=field.face_edits)).flows

    assert flow(field.mesh())["bcs[0]"] == pytest.approx(series(1000, 300))
    with pytest.raises(msfem.InputError, match="its own cells"):
        flow(field.mesh([4, 1, 2]))


def test_a_small_throw_narrows_a_face_and_finer_cells_flow_around_it(tmp_path):
    """Where a column is mixed from top to bottom, the equation itself gives 500."""
    text = deck([[[0, 1]], [[10, 11]]], "EQUALS\nPERMZ 1e9 /\n/\n")
    for parts in (1, 8):
        solution = loaded(tmp_path, text, f"{ACROSS}domain.refine = {parts}").solve()
        assert solution.flows["left"] == pytest.approx(500 / (1 + 1 / (18 * parts)), rel=1e-5)


@given(st.integers(0, 2**32))
def test_overlaps_are_those_of_sampled_points(seed):
    generator = np.random.default_rng(seed)
    levels = generator.uniform(0, 1, (5, 2, 4)).cumsum(axis=0) + generator.uniform(-1, 1, (2, 4))
    heights = np.delete(levels.repeat(2, 0), [0, -1], 0)
    active = generator.random((4, 1, 2)) < 0.8
    active[0] = True
    joints = overlaps(heights, active, parted(heights, active))
    s = (np.arange(4000) + 0.5) / 4000
    left, right = (levels[:, 0, i, None] * (1 - s) + levels[:, 1, i, None] * s for i in (1, 2))
    common = np.minimum(left[1:, None], right[1:]) - np.maximum(left[:-1, None], right[:-1])
    common = common.clip(min=0).mean(axis=2) * active[:, :, 0] * active[:, 0, 1]
    for side, own in enumerate((left, right)):
        layers, found = joints.cells // 2, np.zeros((4, 4))
        found[tuple(layers.T)] = joints.shares[:, side] * np.diff(own.mean(axis=1))[layers[:, side]]
        np.testing.assert_allclose(found, common, atol=1e-6)


THIN = [[[0]], [[10]], [[10.5]], [[20.5]]]


@pytest.mark.parametrize(
    ("more", "flow"),
    [
        ("", 1e4 / 20.5),
        ("MINPV\n11 /\n", 0),
        ("MINPV\n9 /\n", 1e4 / 20.5),
        ("MINPV\n11 /\nPINCH\n/\n", 500),
        ("MINPVV\n0 11 0 /\nPINCH\n0.1 NOGAP /\n", 0),
        ("ACTNUM\n1 0 1 /\nPINCH\n0.1 /\n", 0),
        ("ACTNUM\n1 0 1 /\nPINCH\n0.6 /\nMULTZ\n0.5 1 1 /\n", series(1000, 500)),
    ],
)
def test_minpv_and_pinch(tmp_path, more, flow):
    solution = loaded(tmp_path, deck(THIN, more), UPWARD, ", shape = [1, 1, 3]").solve()
    assert solution.flows["front"] == pytest.approx(flow, abs=1e-8)


@pytest.mark.parametrize(("more", "flow"), [("", 0), ("PINCH\n/\n", 500), ("PINCH\n2* 1 /\n", 0)])
def test_only_pinch_bridges_a_gap(tmp_path, more, flow):
    depths = np.broadcast_to(np.reshape([0.0, 10, 12, 22], (4, 1, 1)), (4, 2, 2))
    found = loaded(tmp_path, cornered(depths, more), UPWARD).solve().flows["front"]
    assert found == pytest.approx(flow, abs=1e-8)


@pytest.mark.parametrize(
    "more",
    [
        "MULTPV\n1 2 3 4 /\nNTG\n4*0.5 /\n",
        "MULTNUM\n1 2 2 1 /\nEDIT\nMULTREGP\n2 3 M /\n/\n",
        "EDIT\nEQUALS\nPORV 70 1 1 1 1 2 2 /\n/\nMULTIPLY\nPORV 2 1 2 1 1 1 2 /\n/\n",
    ],
)
@pytest.mark.parametrize("units", ["METRIC", "FIELD"])
def test_pore_volumes_are_those_of_opm(tmp_path, more, units):
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    text = f"RUNSPEC\n{units}\nDIMENS\n2 1 2 /\nGRID\n" + deck(THROWN, more).replace("\nGRID", "")
    theirs = EclipseState(Parser().parse_string(text)).field_props().get_double_array("PORV")
    case = 'capacity = { file = "k.grdecl", variable = "PORO" }\nequation.initial = 1\n'
    solution = loaded(tmp_path, text, f"{case}boundary.other.flux = 0\ntime.end = 1").solve()
    assert solution.stored == pytest.approx(theirs.sum() / (0.3048**3 if units == "FIELD" else 1))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ('domain.elements = "nodal"', "needs cell-centred"),
        ("equation.velocity = [1, 0, 0]\ntime.end = 1", "cannot cross faults"),
        ('domain.periodic = ["y"]', "cannot be periodic"),
    ],
)
def test_what_faults_rule_out(tmp_path, case, words):
    with pytest.raises(msfem.InputError, match=words):
        loaded(tmp_path, deck(THROWN), case).solve()


def reservoir():
    """Two faults that cross, one of them a scissors, in a field with inactive cells."""
    k, j, i = (np.arange(1, 2 * n + 1) // 2 for n in (6, 12, 12))
    cells = np.arange(24) // 2
    depths = 2.0 * k[:, None, None] + 0.1 * i + (cells >= 5) * (0.6 * j[:, None] - 3)
    generator = np.random.default_rng(0)
    arrays = {
        "PERMX": np.exp(2 * generator.normal(size=864)),
        "ACTNUM": (generator.random(864) > 0.03).astype(int),
    }
    more = "".join(f"{name}\n{' '.join(map(str, v))} /\n" for name, v in arrays.items())
    return cornered(
        20 + depths + 4 * (cells[:, None] >= 7), more + "NNC\n1 1 1 12 12 6 0.01 /\n/\n"
    )


WELL = """wells.w = { at = [85, 35, 10], rate = "-5 * (1 + sin(t))" }
time = { end = 20, step = 1 }
basis = { coarse = [3, 3, 2], modes = 6, snapshots = "global" }
"""


def figures(folder):
    flow = loaded(folder, deck(THROWN, SEALED + FAULT)).solve().flows["left"]
    run = loaded(folder, reservoir(), ACROSS + WELL).solve(reference=True)
    return [flow, run.errors.energy, run.estimates.space.energy, run.reference.stored, run.stored]


@pytest.mark.slow
def test_a_faulted_grid_runs_in_a_basis_on_any_ranks():
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__).stdout) for n in (1, 2, 3)]
    flow, error, estimate, *_ = found[0]
    assert flow == pytest.approx(series(1000, 300)) and error < 0.03
    assert estimate == pytest.approx(error, rel=0.3)
    np.testing.assert_allclose(found, found[:1] * 3, rtol=1e-6)


def test_the_command_draws_and_writes_it(tmp_path):
    loaded(tmp_path, reservoir(), f"{ACROSS}{WELL}output.checkpoint_every = 10")
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out/overview.png").exists()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        numbers = figures(Path(name))
    if MPI.COMM_WORLD.rank == 0:
        json.dump(numbers, sys.stdout)
