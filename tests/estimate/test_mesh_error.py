"""The mesh's own error, its cure, and wells with a radius, against exact answers."""

import json
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT, mpirun
from problems import side

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
ACROSS = 'boundary = { left = { value = "1" }, right = { value = "0" }, other = { flux = "0" } }\n'
KINDS = {"nodal": ("Lagrange", 1), "cells": ("DG", 0)}


@pytest.fixture
def run(tmp_path):
    def call(text):
        (tmp_path / "case.toml").write_text(text)
        assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
        return json.loads((tmp_path / "out/summary.json").read_text())

    return call


def test_no_mesh_reaches_a_checkerboard_but_the_range_holds_it(run):
    board = 'kappa.formula = "where((floor(4*x) + floor(4*y)) % 2 < 0.5, 1, 1e4)"\n'
    summary = run(f"domain.cells = [32, 32]\n{board}{ACROSS}")
    low, high = summary["ranges"]["flows"]["left"]
    assert summary["verdict"] == "no" and low < 100 < high and "refine" in summary["warnings"][-1]


def test_a_slanting_seal_gets_cells_and_holds(run):
    seal = 'kappa.formula = "where(abs(x - 500 - 0.577*(y - 250)) < 5, 1e-4, 100)"\n'
    text = f"domain = {{ size = [1000, 500], cells = [100, 50] }}\n{seal}{ACROSS}"
    summary = run(text)
    assert summary["elements"] == "cells" and "corners" in summary["warnings"][0]
    assert summary["flows"]["left"] == pytest.approx(0.0074, rel=0.02)  # MODFLOW 6's
    summary = run(text.replace("size =", 'elements = "nodal", size ='))
    assert summary["flows"]["left"] > 40 and summary["verdict"] == "no"


@pytest.mark.parametrize("elements", KINDS)
def test_refining_narrows_a_range_that_holds_obnosovs_value(run, elements):
    square = 'kappa.formula = "where(x < 0.5 and y < 0.5, 100, 1)"\n'
    exact, widths = (301 / 103) ** 0.5, []
    for refine in (1, 4):
        domain = f'domain = {{ cells = [4, 4], refine = {refine}, elements = "{elements}" }}\n'
        summary = run(domain + square + ACROSS)
        low, high = summary["ranges"]["flows"]["left"]
        assert low < exact < high
        widths.append(high - low)
        # The error of a nodal conductance is the square of that in energy.
        assert 0.6 < summary["estimates"]["mesh"]["energy"] / (high / exact - 1) ** 0.5 < 1.7
    assert widths[1] < widths[0] / 4 and summary["verdict"] == "yes"


@pytest.mark.slow
def test_the_range_holds_the_refined_answer_on_spe10(data):
    for layer in range(3, 85, 9):
        field = msfem.read_field(data / "spe10_model2.npz", variable="kx", layer=layer)

        def conductance(parts, field=field):
            mesh = msfem.box_mesh([60 * parts, 220 * parts], [1200, 2200])
            V = fem.functionspace(mesh, KINDS["nodal"])
            bcs = [msfem.Dirichlet(side(V, 1, y), 1 - y / 2200, name=str(y)) for y in (0, 2200)]
            problem = msfem.Problem(V, msfem.sample_field(mesh, field.values), bcs=bcs)
            return msfem.solve(problem).ranges.flows["0"]

        (low, high), refined = conductance(1), conductance(2)
        assert low < refined[0] < refined[1] < high


def thiem(V, at, **well):
    def exact(x):
        return -1000 / (200 * np.pi) * np.log(500 / np.hypot(x[0] - at[0], x[1] - at[1]).clip(1))

    wells = {"w": msfem.Well(at, radius=0.1, **well)}
    problem = msfem.Problem(V, 100.0, bcs=[msfem.Dirichlet(value=exact)], wells=wells)
    return msfem.solve(problem, estimate="residual").wells["w"]


@pytest.mark.parametrize("elements", KINDS)
@pytest.mark.parametrize(
    ("widths", "at"),
    [([40, 40], [520, 520]), ([40, 40], [507, 533]), ([40, 8], [510, 505]), ([20, 50], [503, 500])],
)
def test_thiems_well(elements, widths, at):
    V = fem.functionspace(
        msfem.box_mesh([1000 // w for w in widths], widths=widths), KINDS[elements]
    )
    head = -1000 / (200 * np.pi) * np.log(500 / 0.1)
    assert thiem(V, at, rate=-1000.0).value == pytest.approx(head, rel=2e-3)
    assert thiem(V, at, value=head).rate == pytest.approx(-1000, rel=2e-3)
    damaged = head - 1000 / (200 * np.pi) * 2.5
    assert thiem(V, at, rate=-1000.0, skin=2.5).value == pytest.approx(damaged, rel=2e-3)


def test_thiems_well_on_triangles():
    V = fem.functionspace(msfem.box_mesh([25, 25], [1000, 1000], simplices=True), KINDS["nodal"])
    assert thiem(V, [507, 533], rate=-1000.0).value == pytest.approx(-13.5555, rel=0.01)


@pytest.mark.parametrize("elements", KINDS)
def test_a_well_in_anisotropic_rock_and_at_a_corner(elements):
    """A quarter of the plane, with κ = (1, 16). The bore's mean radius there is 5/4 of its own."""
    V = fem.functionspace(msfem.box_mesh([30, 30], [1, 3]), KINDS[elements])

    def exact(x):
        return -np.log(np.hypot(2 * x[0], x[1] / 2).clip(1e-9)) / (2 * np.pi)

    far = [msfem.Dirichlet(side(V, axis, end), exact) for axis, end in enumerate((1, 3))]
    wells = {"w": msfem.Well([0, 0], rate=1.0, radius=1e-4)}
    problem = msfem.Problem(V, ufl.as_vector([1.0, 16.0]), bcs=far, wells=wells)
    value = msfem.solve(problem, estimate="residual").wells["w"].value
    assert value == pytest.approx(-np.log(1.25e-4) / (2 * np.pi), rel=2e-3)


def layered_well(elements):
    """Two layers that barely exchange, whose far heads differ. The bore joins them."""
    V = fem.functionspace(msfem.box_mesh([15, 15, 2], [30, 30, 2]), KINDS[elements])

    def far(x):
        return np.log(np.hypot(x[0] - 15, x[1] - 15) / 0.01) / (2 * np.pi)

    def rim(x):
        return (abs(x[:2] - 15) > 15 - 1e-9).any(axis=0)

    kappa = msfem.sample_field(V.mesh, np.array([1.0, 9.0])[:, None, None])
    wells = {"w": msfem.Well([15, 15, 0], [15, 15, 2], rate=-10.0, radius=0.01)}
    problem = msfem.Problem(V, kappa, bcs=[msfem.Dirichlet(rim, far, name="rim")], wells=wells)
    return msfem.solve(problem, estimate="residual")


@pytest.mark.parametrize("elements", KINDS)
def test_a_line_well_has_one_value_along_its_length(elements):
    solution = layered_well(elements)
    assert abs(solution.wells["w"].value) < 0.005 and solution.flows["rim"] == pytest.approx(10)


def test_a_well_that_is_wider_than_its_cells_is_refused():
    V = fem.functionspace(msfem.box_mesh([10, 10]), KINDS["nodal"])
    for well, words in [
        (msfem.Well([0.5, 0.5], rate=1.0, radius=0.05), "wider than its cells"),
        (msfem.Well([0.5, 0.5], rate=1.0, skin=1.0), "needs a radius"),
        (msfem.Well([0.5, 0.5], [0.6, 0.5], rate=1.0, radius=1e-3), "a point in 2D"),
    ]:
        with pytest.raises(msfem.InputError, match=words):
            msfem.Problem(V, 1.0, wells={"w": well})


def refined_figures(path, parts):
    data = msfem.read_mesh(path, refine=parts)
    mesh, dim = data.mesh, data.mesh.topology.dim
    x, one = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 1.0)
    kappa = msfem.region_field(mesh, data.regions, {k: 1 + len(k) for k in sorted(data.regions)})
    sums = [fem.assemble_scalar(fem.form(f)) for f in (kappa * x[0] * ufl.dx, one * ufl.ds)]
    owned = mesh.topology.index_map(dim - 1).size_local
    sums += [np.sum(facets < owned) / parts ** (dim - 1) for facets in data.sides.values()]
    sums.append(mesh.topology.index_map(dim).size_local / parts**dim)
    return mesh.comm.allreduce(np.array(sums))


@pytest.mark.parametrize(
    "kind", ["stored", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_a_refined_file_keeps_its_body_and_its_groups_and_has_no_seam(kind, tmp_path):
    path = ROOT / "tests/stored/blocks-2.2-ascii.msh"
    if kind != "stored":
        from dolfinx import io, mesh

        dim, path = 2 + ("hedron" in kind), tmp_path / "box.xdmf"
        box = msfem.box_mesh([2] * dim, simplices=kind[0] == "t")
        count = box.topology.index_map(dim).size_local
        tags = mesh.meshtags(box, dim, np.arange(count), 1 + 9 * (np.arange(count, dtype="i") % 2))
        box.topology.create_connectivity(dim, dim)
        with io.XDMFFile(box.comm, path, "w") as file:
            file.write_mesh(box)
            file.write_meshtags(tags, box.geometry)
    assert refined_figures(path, 3) == pytest.approx(refined_figures(path, 1))


@pytest.mark.slow
def test_on_several_ranks():
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__).stdout) for n in (1, 2, 3)]
    assert found[1] == pytest.approx(found[0], abs=1e-8) == found[2]


if __name__ == "__main__":
    numbers = [layered_well(elements).wells["w"].value for elements in KINDS]
    numbers += refined_figures(ROOT / "tests/stored/blocks-2.2-ascii.msh", 2).tolist()
    V = fem.functionspace(msfem.box_mesh([12, 12]), KINDS["nodal"])
    kappa = msfem.sample_field(V.mesh, msfem.generate_field("lognormal", [12, 12], 30))
    solution = msfem.solve(
        msfem.Problem(V, kappa, 1.0, bcs=[msfem.Dirichlet()], probes={"p": [0.5, 0.5]})
    )
    numbers += [*solution.estimates.mesh[:2], *solution.ranges.probes["p"]]
    if not V.mesh.comm.rank:
        json.dump(numbers, sys.stdout)
