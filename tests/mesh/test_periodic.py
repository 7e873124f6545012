"""Periodic sides, and random fields."""

import json
import sys

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import mpirun
from problems import side

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.mesh.numbering import node_coordinates

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
KINDS = {"nodal": ("Lagrange", 1), "cells": ("DG", 0)}


def wave_error(count, elements, dim=2, simplices=False):
    mesh = msfem.box_mesh([count] * dim, simplices=simplices, periodic="xyz"[:dim])
    V, k = fem.functionspace(mesh, KINDS[elements]), 2 * np.pi

    def source(x):
        return dim * k**2 * ufl.sin(k * sum(x) + 0.3)

    solution = msfem.solve(msfem.Problem(V, 1.0, source))
    x = node_coordinates(V)[: len(solution.values)]
    error = abs(solution.values - np.sin(k * x.sum(axis=1) + 0.3)).max(initial=0)
    return max(mesh.comm.allgather(error))


@pytest.mark.parametrize(
    "kind", [("nodal", 2), ("cells", 2), ("nodal", 2, True), ("cells", 3), ("nodal", 3, True)]
)
def test_a_slanting_wave_converges_at_second_order(kind):
    assert wave_error(8, *kind) / wave_error(16, *kind) > 3.4


def shifted(shift, elements, **basis):
    """A run whose medium and well are moved by so many cells, moved back."""
    V = fem.functionspace(msfem.box_mesh([24, 24], periodic=["x", "y"]), KINDS[elements])
    field = msfem.random_field("lognormal", [24, 24], variance=2, lengths=0.1, periodic=True)
    kappa = msfem.sample_field(V.mesh, np.roll(field, (shift, shift), (0, 1)))
    wells = {"w": msfem.Well([shift / 24] * 2, rate=1.0, radius=1e-3)}
    probes = {"p": [(0.3 + shift / 24) % 1, (0.9 + shift / 24) % 1]}
    problem = msfem.Problem(V, kappa, lambda u: -u, wells=wells, probes=probes)
    online = basis.pop("online", None)
    space = msfem.build_basis(problem, [4, 4], end=0.1, **basis) if basis else None
    solution = msfem.solve(problem, space, step=0.02, end=0.1, online=online, estimate="residual")
    return [solution.probes["p"], solution.wells["w"].value]


@pytest.mark.parametrize("elements", KINDS)
def test_the_seam_is_like_any_other_place(elements):
    assert shifted(0, elements) == pytest.approx(shifted(7, elements), rel=1e-9)


@pytest.mark.parametrize("method", ["gmsfem", "msgfem"])
def test_neighborhoods_wrap(method):
    moved = [shifted(shift, "nodal", modes=3, method=method) for shift in (0, 6)]
    assert moved[0] == pytest.approx(moved[1], rel=1e-6)


@pytest.mark.parametrize(
    ("elements", "basis"),
    [
        ("nodal", {"modes": 8, "snapshots": "global"}),
        ("cells", {"modes": 8, "snapshots": "global"}),
        ("nodal", {"modes": 3, "online": msfem.Online(tolerance=1e-4)}),
    ],
)
def test_a_periodic_basis_holds_the_fine_run(elements, basis):
    assert shifted(1, elements, **basis) == pytest.approx(shifted(1, elements), rel=5e-3)


def test_an_odd_coarse_grid_is_refused():
    V = fem.functionspace(msfem.box_mesh([15, 15], periodic=["y"]), KINDS["nodal"])
    with pytest.raises(msfem.InputError, match="even count"):
        msfem.build_basis(msfem.Problem(V, 1.0), [4, 5], 2)


def pfhub(count):
    """Benchmark 7a, for a tenth of its time."""
    V = fem.functionspace(
        msfem.box_mesh([count, count // 2], [1, 0.5], periodic="x"), KINDS["nodal"]
    )
    x, kappa, end = ufl.SpatialCoordinate(V.mesh), 4e-4, 0.8

    def exact(t):
        height = 0.25 + 0.0075 * t * ufl.sin(8 * np.pi * x[0])
        height += 0.03 * ufl.sin(22 * np.pi * x[0] + 0.0625 * np.pi * t)
        return (1 - ufl.tanh((x[1] - height) / np.sqrt(2 * kappa))) / 2

    def reaction(e):
        return -4 * e * (e - 1) * (e - 0.5)

    def source(t, u):
        e = exact(time := ufl.variable(t))
        rest = ufl.diff(e, time) - kappa * ufl.div(ufl.grad(e)) - reaction(e)
        return reaction(u) + ufl.algorithms.expand_derivatives(rest)

    bcs = [msfem.Dirichlet(side(V, 1, 0.0), 1.0), msfem.Dirichlet(side(V, 1, 0.5), 0.0)]
    problem = msfem.Problem(V, kappa, source, exact(0.0), bcs)
    u = msfem.solve(problem, step=0.02, end=end, scheme="sbdf2", estimate="residual").u
    return fem.assemble_scalar(fem.form((u - exact(end)) ** 2 * ufl.dx(degree=4))) ** 0.5


@pytest.mark.slow
def test_pfhub_7_converges_at_second_order():
    errors = [pfhub(96), pfhub(192)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15) and errors[0] < 5e-3


def write_mesh(path, nudge=0.0):
    mesh = msfem.box_mesh([6, 6], simplices=True)
    x = mesh.geometry.x.copy()
    x[:, 1] += 0.03 * np.sin(np.pi * x[:, 1]) * np.cos(2 * np.pi * x[:, 0])
    x[:, 1] += nudge * ((x[:, 0] == 1) & (abs(x[:, 1] - 0.5) < 0.1))
    meshio.write_points_cells(path, x, [("triangle", mesh.geometry.dofmaps[0])])


@pytest.mark.mesh
def test_a_case_on_a_mesh_file(tmp_path, capsys):
    text = 'domain = { mesh = "m.vtu", periodic = ["x"] }\nkappa.formula = ["2", "3", "1"]\n'
    text += 'boundary = { bottom = { value = "1" }, top = { value = "0" } }\n'
    arguments = ["run", str(case := tmp_path / "case.toml"), "--out", str(tmp_path / "out")]
    write_mesh(tmp_path / "m.vtu")
    case.write_text(text)
    assert main(arguments) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["ranges"]["flows"]["bottom"] == pytest.approx([3, 3])  # closed sides give less
    assert summary["sides"]["left"] == "periodic" and summary["verdict"] == "yes"
    case.write_text(text.replace("top =", 'left = { flux = "0" }, top ='))
    assert main(arguments) == 2 and "left is a periodic side" in capsys.readouterr().err
    write_mesh(tmp_path / "m.vtu", nudge=0.01)
    assert main(arguments) == 2 and "[0.0, 0.53] has no partner" in capsys.readouterr().err


@pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
def test_gmshs_periodic_sides_are_warned_of_unless_they_are_joined(tmp_path):
    write_mesh(tmp_path / "m.vtu")
    meshio.write(
        path := tmp_path / "m.msh", meshio.read(tmp_path / "m.vtu"), "gmsh22", binary=False
    )
    path.write_text(path.read_text() + "$Periodic\n1\n1 2 4\n1\n1 2\n$EndPeriodic\n")
    with pytest.warns(msfem.AccuracyWarning, match="unless periodic"):
        plain = msfem.read_mesh(path).mesh
    joined = msfem.read_mesh(path, periodic=["x"]).mesh
    assert joined.topology.index_map(0).size_global < plain.topology.index_map(0).size_global


@pytest.mark.parametrize(("covariance", "power"), [("gaussian", 2), ("exponential", 1)])
def test_a_random_field_has_its_statistics(covariance, power):
    given = {"mean": 50, "variance": 2, "lengths": [0.04, 0.02], "size": [2, 1], "periodic": True}
    field = np.log(msfem.random_field("lognormal", [800, 800], covariance=covariance, **given) / 50)
    assert (field.mean(), field.var()) == pytest.approx((0, 2))
    for lag, axis in [(16, 0), (16, 1), (8, 1)]:
        found = (field * np.roll(field, lag, axis)).mean() / 2
        assert found == pytest.approx(np.exp(-((lag / 16) ** power)), abs=0.06)


def test_a_finer_random_field_is_the_same_medium_and_repeats_only_if_asked():
    coarse, fine = (msfem.random_field("normal", [n, n], lengths=0.1, seed=3) for n in (64, 192))
    assert fine[1::3, 1::3] == pytest.approx(coarse, abs=0.01)
    wrapped = msfem.random_field("normal", [192, 192], lengths=0.1, periodic=["x"])
    assert abs(wrapped[:, 0] - wrapped[:, -1]).max() < 0.3 < abs(wrapped[0] - wrapped[-1]).max()


def test_on_several_ranks():
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__).stdout) for n in (1, 2, 3)]
    assert found[1] == pytest.approx(found[0], rel=1e-6) == found[2]


if __name__ == "__main__":
    from mpi4py import MPI

    from dolfinx import mesh as meshes

    numbers = [wave_error(5, "nodal", 3), *shifted(0, "cells", modes=4, snapshots="global")]
    numbers += shifted(2, "nodal", modes=3, method="msgfem")
    ghosted = msfem.periodic_mesh(meshes.create_unit_square(MPI.COMM_WORLD, 7, 6), ["x", "y"])
    problem = msfem.Problem(fem.functionspace(ghosted, KINDS["nodal"]), 1.0, lambda x, u: x[0] - u)
    solution = msfem.solve(problem)
    numbers += [problem.dofs, solution.estimates.mesh.l2]
    if not MPI.COMM_WORLD.rank:
        json.dump(numbers, sys.stdout)
