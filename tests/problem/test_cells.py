"""Cell-centred elements, against closed formulas and the rates that they must have."""

import json
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import mpirun
from petsc4py import PETSc
from problems import by_position, medium, side

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def cells(*arguments, **options):
    return fem.functionspace(msfem.box_mesh(*arguments, **options), ("DG", 0))


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_are_exact_across_and_along(dim):
    widths, layers = [[0.1, 0.5, 0.15, 0.25], 0.5, 1.0][:dim], np.array([1.0, 1e5, 30.0, 1e-2])
    V = cells([4, 2, 1][:dim], widths=widths)
    kappa = msfem.sample_field(V.mesh, layers.reshape([1] * (dim - 1) + [4]))
    resistances = np.cumsum([1 / 3, *(widths[0] / layers)])
    bcs = [msfem.Robin(side(V, 0, 0.0), 3.0, 5.0, name="in"), msfem.Dirichlet(side(V, 0, 1.0), 2.0)]
    probes = {x: [x, 0.25, 0.5][:dim] for x in (0.02, 0.1, 0.7, 0.8, 0.99)}
    across = msfem.solve(msfem.Problem(V, kappa, bcs=bcs, probes=probes))
    assert across.flows["in"] == pytest.approx(3 / resistances[-1])
    for x in probes:
        drop = np.interp(x, np.cumsum([0, *widths[0]]), resistances) / resistances[-1]
        assert across.probes[str(x)] == pytest.approx(5 - 3 * drop)
    bcs = [msfem.Dirichlet(side(V, 1, y), 1 - y, name=str(y)) for y in (0, 1)]
    along = msfem.solve(msfem.Problem(V, kappa, bcs=bcs))
    assert along.flows["0"] == pytest.approx(layers @ widths[0])


def test_it_converges_at_second_order_with_a_tensor_a_reaction_and_all_sides():
    def error(count):
        V = cells([count] * 2)
        x, kappa = ufl.SpatialCoordinate(V.mesh), ufl.as_vector([1.0, 3.0])
        shape = ufl.exp(x[0]) * ufl.cos(x[1])
        bcs = [
            msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: np.cos(x[1]) * np.exp(-t)),
            msfem.Flux(side(V, 0, 1.0), lambda x, t: np.cos(x[1]) * np.exp(1 - t)),
            msfem.Robin(side(V, 1, 1.0), 3 * np.tan(1.0), 0.0),
        ]

        def source(t, u):
            return shape * ufl.exp(-t) + (shape * ufl.exp(-t)) ** 2 - u**2

        run = msfem.solve(
            msfem.Problem(V, kappa, source, shape, bcs),
            end=0.3,
            time_tolerance=1e-6,
            estimate="residual",
        )
        centres, record = V.tabulate_dof_coordinates().T, run.record
        entered = sum(v[-1] for v in record.volumes.values()) + record.source[1:] @ np.diff(
            record.times
        )
        assert entered == pytest.approx(record.stored[-1] - record.stored[0], abs=1e-6)
        return abs(run.values - np.exp(centres[0] - 0.3) * np.cos(centres[1])).max()

    assert 3.4 < error(8) / error(16) < 4.4


def test_a_narrow_flux_and_a_patch_of_transfer_deliver_their_totals():
    V = cells([16, 4], [4.0, 1.0])

    def beam(x):
        return 50 / np.sqrt(np.pi) / 0.02 * np.exp(-(((x[0] - 2) / 0.02) ** 2))

    floor = msfem.Dirichlet(side(V, 1, 0.0), 1.0)
    heated = msfem.Problem(V, 2.0, bcs=[floor, msfem.Flux(side(V, 1, 1.0), beam, name="top")])
    assert msfem.solve(heated).flows["top"] == pytest.approx(50, rel=1e-4)
    patch = ufl.conditional(abs(ufl.SpatialCoordinate(V.mesh)[0] - 2) < 0.125, 4.0, 0.0)
    cooled = msfem.Problem(V, 1e6, bcs=[floor, msfem.Robin(side(V, 1, 1.0), patch, name="top")])
    assert msfem.solve(cooled).flows["top"] == pytest.approx(-1, rel=1e-4)


def test_a_line_with_a_value_does_not_leak():
    wells = {
        "river": msfem.Well([0, 0], [1, 1], value=0.0),
        "pump": msfem.Well([0.6, 0.4], rate=-10.0),
    }
    run = msfem.solve(msfem.Problem(cells([20, 20]), 1.0, wells=wells, probes={"far": [0.3, 0.7]}))
    assert abs(run.probes["far"]) < 1e-6 and run.flows["river"] == pytest.approx(10)


def test_what_would_not_be_consistent_is_refused_by_name():
    skewed = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, mesh.CellType.quadrilateral)
    skewed.geometry.x[:, 0] += 0.3 * skewed.geometry.x[:, 1]
    for V, kappa, words in [
        (cells([3, 3], simplices=True), 1.0, "triangles"),
        (cells([3, 3]), ufl.as_vector([2.0, 2.0, 1.0]), "off its diagonal"),
        (fem.functionspace(skewed, ("DG", 0)), 1.0, "not boxes"),
    ]:
        with pytest.raises(msfem.InputError, match=words):
            msfem.Problem(V, kappa)
    with pytest.raises(msfem.InputError, match="global"):
        msfem.build_basis(msfem.Problem(cells([8, 8]), 1.0), (2, 2), 2)


def aquifer(V):
    rate = fem.Constant(V.mesh, 1.0)
    pump = msfem.Schedule([0, 0.02, 0.05], [-1, 0, -2], "step")
    wells = {
        "pump": msfem.Well([0.3, 0.6], rate=pump, radius=1e-3),
        "drain": msfem.Well([0.7, 0.2], value=300.0, radius=1e-3),
    }
    problem = msfem.Problem(
        V,
        medium(V, "lognormal", 1e3),
        lambda u: rate * (300 - u) ** 3,
        300.0,
        [msfem.Dirichlet(side(V, 0, 0.0), lambda t: 300 + t, name="river")],
        wells=wells,
        probes={"mid": [0.5, 0.5]},
    )
    return problem, rate, {"step": 1e-3, "end": 0.08, "scheme": "sbdf2"}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [[23, 17], [9, 8, 7]])
def test_the_coarse_matrices_are_the_products_with_the_basis(shape):
    V = cells(shape)
    well = msfem.Well([0.3] * len(shape), *[[0.3, 0.3, 0.9]][: len(shape) - 2], rate=1, radius=1e-3)
    problem = msfem.Problem(V, medium(V, "lognormal", 1e3), wells={"well": well})
    basis = msfem.build_basis(problem, [3] * len(shape), 3, snapshots="global", end=1.0)
    for fine, coarse in ((problem.A, basis.A), (problem.M, basis.M)):
        product = fine.rart(basis.R).convert("dense").getDenseArray()
        found = coarse.convert("dense", PETSc.Mat()).getDenseArray()
        assert found == pytest.approx(product, abs=1e-12 * abs(product).max())


def test_a_global_basis_deim_stored_data_and_a_model(tmp_path):
    problem, rate, run = aquifer(cells([48, 48]))
    basis = msfem.build_basis(problem, (6, 6), 8, snapshots="global", end=0.08)
    msfem.save_basis(tmp_path / "basis.h5", msfem.improve_basis(basis, **run))
    basis = msfem.load_basis(tmp_path / "basis.h5", problem)
    solution = msfem.solve(problem, basis, **run, deim=msfem.Deim(), reference=True)
    assert solution.errors.energy < 0.02
    assert solution.estimate == pytest.approx(solution.errors.energy, rel=0.3)
    assert solution.flows == pytest.approx(solution.reference.flows, rel=0.01)
    assert msfem.plot(solution, tmp_path / "u.png", basis=basis).axes

    checkpoint = msfem.Checkpoint(tmp_path / "state.h5", 40, resume=True)
    for end in (0.04, 0.08):
        resumed = msfem.solve(
            problem, **run | {"end": end}, checkpoint=checkpoint, estimate="residual"
        )
    assert resumed.values == pytest.approx(solution.reference.values, abs=1e-9)
    model = msfem.reduce(problem, {rate: (0.5, 50)}, 0.01, **run)
    assert model.query({rate: 13.0}).check().energy < 0.01


def test_a_case_writes_its_cells(tmp_path):
    (tmp_path / "case.toml").write_text(
        'domain = { cells = [3, 2], elements = "cells" }\nkappa.formula = "1"\n'
        'boundary = { left = { value = "0" }, right = { value = "1" }, other = { flux = "0" } }'
    )
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["elements"] == "cells"
    result = np.load(tmp_path / "solution.npz")
    assert result["u"] == pytest.approx([1 / 6, 1 / 2, 5 / 6] * 2) == result["points"][:, 0]
    assert b'<CellData Scalars="u">' in next((tmp_path / "series").glob("*.vtu")).read_bytes()


@pytest.mark.slow
def test_any_ranks_and_any_ghosts_give_one_answer(tmp_path):
    for ranks in (1, 2, 3):
        mpirun(ranks, "-m", "mpi4py", __file__, tmp_path)
    one, two, three = (np.load(tmp_path / f"{ranks}.npy") for ranks in (1, 2, 3))
    assert two == pytest.approx(one, rel=1e-8, abs=1e-8) == three
    assert one[1] == pytest.approx(one[0], rel=1e-9, abs=1e-9)


if __name__ == "__main__":
    ghosted = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, mesh.CellType.quadrilateral)
    found = []
    for V in (cells([16, 16]), fem.functionspace(ghosted, ("DG", 0))):
        problem, _, run = aquifer(V)
        basis = msfem.build_basis(problem, (2, 2), 4, snapshots="global", end=0.08)
        solution = msfem.solve(problem, basis, **run | {"step": 0.01}, estimate="residual")
        numbers = [solution.probes["mid"], solution.wells["pump"].value, *solution.flows.values()]
        found.append(np.append(by_position(solution.u), numbers))
    if MPI.COMM_WORLD.rank == 0:
        np.save(f"{sys.argv[1]}/{MPI.COMM_WORLD.size}.npy", found)
