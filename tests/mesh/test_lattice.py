"""Cases on uneven, warped and incomplete lattices. As a script, the MPI side of a test."""

import json
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from launch import ROOT, mpirun

import msfem_dolfinx as msfem
from msfem_dolfinx.case.case import Case
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.mesh.box import lattice_mesh
from msfem_dolfinx.mesh.lattice import Lattice
from msfem_dolfinx.mesh.numbering import node_coordinates
from msfem_dolfinx.mesh.sides import box_sides
from msfem_dolfinx.offline.grid import CoarseGrid

SAMPLES = ROOT / "tests/io/samples"
ACROSS = '[boundary]\nleft = { value = "1" }\nright = { value = "0" }\nother = { flux = "0" }\n'
# A pocket, and a channel that is two cells wide, among inactive cells.
POCKET = "1 1 1 1 1\n1 1 1 1 1\n0 0 0 0 0\n0 0 1 0 0\n"
POCKET_CASE = '[kappa]\nfile = "pocket.txt"\ninactive = [0]\n'


class Run:
    def __init__(self, path):
        self.case = case = Case(path, MPI.COMM_WORLD)
        self.warnings, self.x = " ".join(case.warnings), node_coordinates(case.V)
        self.u = msfem.solve(case.problem).u.x.array

    def at(self, axis, level):
        return self.u[np.isclose(self.x[:, axis], level)]


@pytest.fixture
def run(tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    (tmp_path / "pocket.txt").write_text(POCKET)

    def run(text, domain=""):
        path = tmp_path / (text if text.endswith(".toml") else "case.toml")
        text = path.read_text() if text.endswith(".toml") else text
        path = path.with_name("changed.toml")
        path.write_text(f"[domain]\n{domain}\n" + text.replace("[domain]\n", ""))
        return Run(path)

    return run


@pytest.mark.slow
def test_uneven_layers(run):
    assert "uneven cells along z" in run("decks/uneven-layers.toml").warnings
    assert not run("decks/uneven-layers.toml", "from_file = false").warnings
    for domain in ('elements = "nodal"', "cells = [3, 2, 6]\nsimplices = true"):
        found = run("decks/uneven-layers.toml", f"from_file = true\n{domain}")
        assert (found.u.max(), found.warnings) == (pytest.approx(1.09), "")


def test_widths_that_are_the_files_draw_no_warning(run):
    text = (SAMPLES / "decks/uneven-layers.toml").read_text().replace("size = [100, 100, 10]", "")
    domain = 'widths = [50, 50, [9, 1]]\nelements = "nodal"'
    found = run(text.replace('"uneven', '"decks/uneven'), domain)
    assert (found.u.max(), found.warnings) == (pytest.approx(1.09), "")


def test_inactive_cells(run):
    assert "ACTNUM" in run("decks/inactive-wall.toml", "size = [1, 1]").warnings
    found = run("decks/inactive-wall.toml")
    assert found.u == pytest.approx(1.0 * (found.x[:, 0] < 0.6))
    assert run("decks/inactive-zeros.toml", "from_file = true").at(0, 0.5) == pytest.approx(0.5)


def test_a_raster_is_upright_and_in_its_place(run, tmp_path):
    found = run("tables/esri.toml")
    assert (found.at(1, 10), found.warnings) == (pytest.approx(1 / 1.02), "")
    grid = tmp_path / "tables/k.asc"
    grid.write_text(grid.read_text().replace("yllcorner 0", "yllcorner 5000000"))
    assert "spans y = 5e+06" in run("tables/esri.toml").warnings
    found = run("tables/esri.toml", "from_file = true")
    assert found.u[found.x[:, 1] == 5e6 + 10] == pytest.approx([1 / 1.02] * 5)


def test_a_second_raster_in_another_place_draws_a_warning(run, tmp_path):
    text = (SAMPLES / "tables/k.asc").read_text()
    (tmp_path / "c.asc").write_text(text.replace("xllcorner 0", "xllcorner 20"))
    found = run('[kappa]\nfile = "tables/k.asc"\n[capacity]\nfile = "c.asc"', "from_file = true")
    assert "c.asc spans x = 20 to 60, and was stretched" in found.warnings


def test_no_files_geometry_is_dropped_in_silence(run, tmp_path):
    grid = "DIMENS\n2 2 1 /\nDXV\n0.1 0.9 /\nDYV\n2*0.5 /\nPERMX\n4*1 /\nPORO\n1 0.1 1 0.1 /"
    for name in ("A.DATA", "B.DATA"):
        (tmp_path / name).write_text(grid)
    capacity = '[capacity]\nfile = "B.DATA"\nvariable = "PORO"\n'
    plain = '[kappa]\nformula = "1"\n' + capacity
    assert "B.DATA has uneven cells along x" in run(plain, "cells = [2, 2]").warnings
    assert not run(plain, "cells = [2, 2]\nfrom_file = false").warnings
    for text, domain in [
        (plain, "widths = [[0.1, 0.9], [0.5, 0.5]]"),
        ('[kappa]\nfile = "A.DATA"\n' + capacity, "from_file = true\ncells = [4, 4]"),
    ]:
        found = run(text, domain)
        assert (found.case.problem.lumped_mass.sum(), found.warnings) == (pytest.approx(0.19), "")
    raster, mesh = '[kappa]\nfile = "tables/k.asc"\n', 'mesh = "meshes/two.msh"\nweld = true\n'
    assert "k.asc spans x = 0 to 40, and was stretched" in run(raster, mesh).warnings
    assert not run(raster, mesh + "from_file = false").warnings


def test_a_seam_and_a_physical_point(run):
    assert "weld = true" in run("meshes/unwelded.toml").warnings
    found = run("meshes/unwelded.toml", "weld = true")
    assert (found.at(0, 1), found.warnings) == (pytest.approx(10 / 11), "")
    found = run("meshes/point.toml")
    assert found.u[(found.x == 0.5).all(axis=1)] == pytest.approx([1])


def test_the_walls_of_inactive_cells_are_closed_unless_named(run, tmp_path):
    (tmp_path / "pocket.txt").write_text("1 1 1\n1 0 1\n1 1 1\n")
    source = POCKET_CASE + '[equation]\nsource = "1"\n'
    assert run(source).u.max() > 0.01
    assert run(source + '[boundary]\ninactive = { value = "2" }').at(0, 1 / 3).max() == 2


def test_a_pocket_is_dropped_reported_or_refused(run):
    found = run(POCKET_CASE + ACROSS)
    assert "1 cell(s) in 1 piece(s), as at [0.5, 0.875]" in found.warnings
    assert (len(found.u), found.u) == (18, pytest.approx(1 - found.x[:, 0]))
    with pytest.raises(msfem.InputError, match="no steady state of their own"):
        run(POCKET_CASE + ACROSS + 'top = { flux = "1" }')


def test_a_pocket_stays_where_there_are_time_steps(tmp_path):
    (tmp_path / "pocket.txt").write_text(POCKET)
    (tmp_path / "a.toml").write_text(POCKET_CASE + ACROSS + "[time]\nstep = 1\nend = 1")
    case = Case(tmp_path / "a.toml", MPI.COMM_WORLD)
    assert (case.problem.dofs, "cut off" in case.warnings[0]) == (22, True)


def test_a_diagonal_seal_draws_a_warning(run, tmp_path):
    np.savetxt(tmp_path / "pocket.txt", 1 - np.eye(4))
    assert "only at edges or corners" in run(POCKET_CASE + ACROSS).warnings


def test_porosity_is_the_capacity_in_the_active_cells(run, tmp_path):
    grid = "DIMENS\n3 2 1 /\nDXV\n1 2 4 /\nDYV\n2*5 /\nPERMX\n6*1 /\nACTNUM\n5*1 0 /\n"
    (tmp_path / "A.DATA").write_text(grid + "PORO\n3*0.1 2*0.2 0 /\nNTG\n0.5 5*1 /")
    np.savetxt(tmp_path / "phi.txt", [[0.05, 0.1, 0.1], [0.2, 0.2, -1]])
    for keys in ('file = "A.DATA"\nvariable = "PORO"', 'file = "phi.txt"'):
        found = run(f'[kappa]\nfile = "A.DATA"\n[capacity]\n{keys}\n', "from_file = true")
        assert found.case.problem.lumped_mass.sum() == pytest.approx(5 * (0.65 + 0.6))
    with pytest.raises(msfem.InputError, match=r"capacity\.file.*capacity must be finite"):
        run('[kappa]\nformula = "1"\n[capacity]\nfile = "phi.txt"')


def test_factors_scale_a_facies_or_a_region(run):
    parameters = "[equation]\nparameters = { p = 1 }\n"
    table = '[kappa]\nfile = "tables/map.txt"\ninactive = [7]\nflip = ["y"]\n'
    sides = '[boundary]\nbottom = { value = "0" }\ntop = { flux = "1" }\n'
    scaled = run(
        f'{table}facies = {{ 1 = [4, 2], 2 = 3 }}\nfactors = {{ 1 = "10**p" }}\n{parameters}{sides}'
    )
    assert scaled.u == pytest.approx(run(f"{table}facies = {{ 1 = [40, 20], 2 = 3 }}\n{sides}").u)
    assert scaled.case.operator_parameters() == {"p"}
    table = '[kappa]\nregions = { brick = 1.0, foam = 0.1 }\nfactors = { foam = "30*p" }\n'
    domain = 'mesh = "meshes/two.msh"\nweld = true'
    assert run(table + parameters + ACROSS, domain).at(0, 1) == pytest.approx(1 / 4)
    with pytest.raises(msfem.InputError, match="factors names 'wool'"):
        run(table.replace("{ foam", "{ wool") + parameters, domain)


@pytest.mark.parametrize(
    ("text", "domain", "message"),
    [
        ("decks/uneven-layers.toml", "from_file = true\ncells = [2, 2, 3]", "a multiple of 2"),
        ("decks/inactive-wall.toml", "widths = [1, [1, 2, 3]]", "lists 3 cells along y"),
        ("decks/uneven-layers.toml", "widths = [1, 1, 1]", "size and widths"),
        ('[kappa]\nfile = "tables/k.asc"', "from_file = true\nsize = [4, 3]", "from_file gives 40"),
        ('[kappa]\nformula = "1"', "from_file = true", "needs a file"),
        (POCKET_CASE, 'mesh = "meshes/well.msh"', "inactive cells where the mesh has cells"),
    ],
)
def test_geometry_that_cannot_be_meant(run, text, domain, message):
    with pytest.raises(msfem.InputError, match=message):
        run(text, domain)


@pytest.mark.parametrize(
    ("elements", "last"), [("nodal", [1e4, 1e4, 100]), ("cells", [9500, 9500, 90])]
)
def test_spe1_passes_the_exact_vertical_flow(run, data, elements, last):
    sides = '[boundary]\nfront = { value = "0" }\nback = { flux = "1" }\nother = { flux = "0" }'
    found = run(f'[kappa]\nfile = "{data}/SPE1CASE1.DATA"\n{sides}', f'elements = "{elements}"')
    levels = np.cumsum([0, 50 / 200, 30 / 50, 20 / 500])
    assert found.u == pytest.approx(np.interp(found.x[:, 2], [0, 50, 80, 100], levels))
    assert (found.x.max(axis=0).tolist(), found.warnings) == (last, "")


@pytest.mark.slow
def test_spe11b_on_two_ranks(tmp_path, data):
    kh = [1e-16, 1e-13, 2e-13, 5e-13, 1e-12, 2e-12]
    facies = ", ".join(f"{n} = [{k}, {k / 10}]" for n, k in enumerate(kh, 1))
    (tmp_path / "a.toml").write_text(
        f'[domain]\nwidths = [10, 10]\n[kappa]\nfile = "{data}/spe11b_facies.npy"\nflip = ["y"]\n'
        f'inactive = [7]\nfacies = {{ {facies} }}\n{ACROSS}[basis]\nmodes = 6\nsnapshots = "global"'
    )
    mpirun(2, "-m", "msfem_dolfinx", "run", tmp_path / "a.toml", "--out", tmp_path, "--reference")
    assert json.loads((tmp_path / "summary.json").read_text())["errors"]["energy"] < 0.01
    x = np.load(tmp_path / "solution.npz")["points"]
    assert np.count_nonzero(x[:, 1] == 0) < np.count_nonzero(x[:, 1] == 1200) == 841


def test_pictures_show_thin_layers_and_holes():
    active = np.array([[True, True], [True, True], [False, True]])
    mesh = msfem.box_mesh([2, 3], widths=[1e-7, [8e-7, 1e-7, 1e-7]], active=active)
    raster = msfem.Raster(fem.functionspace(mesh, ("Lagrange", 1)), pixels=10)
    values = np.where(active, np.arange(1.0, 7).reshape(3, 2), np.nan)
    expected = values.repeat([8, 1, 1], axis=0).repeat(5, axis=1)
    np.testing.assert_array_equal(raster(msfem.sample_field(mesh, values)), expected)


def test_coarse_lines_lie_on_fine_ones_unless_the_nodes_were_moved():
    mesh = msfem.box_mesh([4, 8], widths=[1, [1] * 7 + [93]])
    assert CoarseGrid(mesh, [2, 3]).lines[1].tolist() == [0, 4, 6, 100]
    mesh.geometry.x[:] *= 2
    assert CoarseGrid(mesh, [2, 2]).lines[1].tolist() == [0, 100, 200]


def multiscale_errors(folder):
    """The error of each space on each kind of lattice, and on the plain box first."""
    n, comm = 32, MPI.COMM_WORLD
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2)
    graded = 1.15 ** np.arange(n) / (1.15 ** np.arange(n)).sum()
    holes = (np.indices((n, n)) % [[[11]], [[7]]] > [[[5]], [[3]]]).all(axis=0)
    meshes = [
        msfem.box_mesh([n, n]),
        msfem.box_mesh([n, n], widths=[1 / n, graded]),
        msfem.box_mesh([n, n], active=~holes & (y[1:, 1:] < 0.7 + x[1:, 1:])),
        lattice_mesh(Lattice((x[:1], y + 0.3 * x * x)), comm, False),
    ]
    errors = []
    for mesh in meshes:
        kappa = msfem.sample_field(mesh, msfem.generate_field("lognormal", [n, n], 1e3))
        sides = box_sides(mesh)
        bcs = [msfem.Dirichlet(sides["left"], 1.0), msfem.Dirichlet(sides["top"], 0.0)]
        problem = msfem.Problem(fem.functionspace(mesh, ("Lagrange", 1)), kappa, 1.0, bcs=bcs)
        reference = msfem.solve(problem).u
        for options in ({}, {"method": "msgfem"}, {"snapshots": "global"}):
            msfem.save_basis(folder / "b.h5", msfem.build_basis(problem, [4, 4], 6, **options))
            u = msfem.solve(problem, msfem.load_basis(folder / "b.h5", problem)).u
            errors.append(msfem.relative_errors(u, reference, kappa).energy)
    return np.reshape(errors, (-1, 3))


def on_ranks(folder):
    found = Run(folder / "pocket.toml")
    assert "as at [0.5, 0.875]" in found.warnings
    assert found.u == pytest.approx(1 - found.x[:, 0])
    assert multiscale_errors(folder) == pytest.approx(np.load(folder / "errors.npy"), rel=1e-4)


@pytest.mark.slow
def test_multiscale_spaces_keep_their_accuracy_on_one_and_three_ranks(tmp_path):
    errors = multiscale_errors(tmp_path)
    assert (errors[1:] < 3 * errors[0]).all(), errors
    np.save(tmp_path / "errors.npy", errors)
    (tmp_path / "pocket.txt").write_text(POCKET)
    (tmp_path / "pocket.toml").write_text(POCKET_CASE + ACROSS)
    mpirun(3, "-m", "mpi4py", __file__, tmp_path)


@pytest.mark.slow
def test_check_prints_the_warnings_of_a_mesh(tmp_path, capsys):
    assert main(["check", str(SAMPLES / "meshes/unwelded.toml"), "--out", str(tmp_path)]) == 0
    assert "2 pieces" in "".join(capsys.readouterr())


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]))
