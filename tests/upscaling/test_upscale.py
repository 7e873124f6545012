"""Effective tensors against exact ones."""

import json
import sys

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import mpirun

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main


def of_formula(kappa, cells, conditions="periodic", **mesh):
    V = fem.functionspace(msfem.box_mesh(cells, **mesh), ("Lagrange", 1))
    return msfem.upscale(msfem.Problem(V, kappa), conditions)


def of_field(values, conditions="periodic", active=None, **more):
    mesh = msfem.box_mesh(np.shape(values)[::-1], active=active)
    return msfem.upscale(msfem.sample_field(mesh, values), conditions, **more)


def assert_fenced(found, exact, within=None):
    for low, high in [(found.lower, exact), (exact, found.upper), (found.lower, found.tensor)]:
        assert np.linalg.eigvalsh(high - low).min() > -1e-6 * abs(exact).max()
    if within:
        assert found.tensor == pytest.approx(exact, rel=within, abs=0.1 * within * exact.max())


@pytest.mark.parametrize(("simplices", "count"), [(False, 128), (True, 8)])
def test_a_laminate_at_45_degrees(simplices, count):
    def kappa(x):
        return np.where((x[0] - x[1]) % 1 < 0.5, 100.0, 1.0)

    along, across = 50.5, 2 / 1.01
    exact = np.array([[1, 1], [1, 1]]) * along / 2 + np.array([[1, -1], [-1, 1]]) * across / 2
    assert_fenced(of_formula(kappa, [count] * 2, simplices=simplices), exact, 5e-3)


@pytest.mark.parametrize("z", [100, 1e4, 1e-4])
def test_obnosovs_squares(z):
    found = of_field(np.kron([[z, 1], [1, 1]], np.ones((32, 32))))
    assert_fenced(found, np.sqrt((1 + 3 * z) / (3 + z)) * np.eye(2), 1e-3)
    assert found.arithmetic[0, 0] == pytest.approx((3 + z) / 4)
    assert found.harmonic[1, 1] == pytest.approx(4 / (3 + 1 / z))


@pytest.mark.parametrize(("f", "z", "exact"), [(0.3, 10, 1.65204), (0.5, 1e4, 3.07930)])
def test_rayleighs_cylinders(f, z, exact):
    def kappa(x):
        return np.where(np.pi * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) < f, z, 1.0)

    assert_fenced(of_formula(kappa, [128, 128]), exact * np.eye(2), 5e-3)


@pytest.mark.parametrize("conditions", ["periodic", "drop"])
def test_the_bounds_hold_a_checkerboard(conditions):
    found = of_field(np.kron([[1e4, 1], [1, 1e4]], np.ones((16, 16))), conditions)
    assert_fenced(found, 100 * np.eye(2))
    assert found.uncertainty > 1


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([[6, 5], [4, 3, 5]]))
def test_the_conditions_and_the_means_are_in_order(seed, cells):
    values = msfem.random_field("lognormal", cells, variance=3, lengths=0.1, seed=seed)
    periodic, linear, drop = (of_field(values, name) for name in ("periodic", "linear", "drop"))
    chain = [periodic.harmonic, periodic.lower, periodic.upper, linear.upper, linear.arithmetic]
    assert np.linalg.eigvalsh(np.diff(chain, axis=0)).min() > -1e-4
    assert (drop.upper.diagonal() <= linear.upper.diagonal() + 1e-4).all()
    assert of_field(np.roll(values, 2, axis=0)).tensor == pytest.approx(periodic.tensor, abs=1e-7)


@pytest.mark.parametrize("conditions", ["periodic", "linear", "drop"])
def test_a_uniform_tensor_is_its_own(conditions):
    exact = np.array([[3.0, 1.0], [1.0, 2.0]]) * (np.eye(2) if conditions == "drop" else 1)
    mesh = msfem.box_mesh([3, 4], widths=[[1, 2, 2], 0.3])
    found = msfem.upscale(msfem.sample_field(mesh, exact[None, None]), conditions)
    assert found.tensor == pytest.approx(exact) and found.uncertainty < 1e-4


@pytest.mark.parametrize("conditions", ["periodic", "drop"])
def test_a_pore_space_conducts_only_where_it_percolates(conditions):
    pores = np.zeros((8, 8), dtype=bool)
    pores[2:4] = True
    pores[range(8), range(8)] = True  # a chain of cells that touch at corners
    found = of_field(np.ones((8, 8)), conditions, pores)
    assert found.tensor[1].tolist() == [0, 0] and found.upper[1, 1] == 0
    assert 0.249 < found.lower[0, 0] < found.tensor[0, 0] < found.porosity == pytest.approx(22 / 64)
    assert found.tortuosity.tolist() == [pytest.approx(22 / 64 / found.tensor[0, 0]), np.inf]


@pytest.mark.parametrize("cells", [[12, 6], [6, 6, 2]])
def test_blocks_are_read_back_by_a_case_and_as_a_deck(tmp_path, cells):
    layers = np.tile([1.0, 100.0], cells[0] // 2) * np.repeat([1, 3], cells[0] // 2)
    values = np.broadcast_to(layers, cells[::-1]) * np.repeat([1, 2], 3)[:, None]
    np.save(tmp_path / "k.npy", values)
    (tmp_path / "case.toml").write_text(f'kappa = {{ file = "k.npy", shape = {cells} }}')
    blocks, out = [2, 2, 2][: len(cells)], tmp_path / "out"
    options = ["--conditions", "drop"] * (len(cells) == 3) + ["--blocks", *map(str, blocks)]
    assert main(["upscale", str(tmp_path / "case.toml"), "--out", str(out), *options]) == 0
    summary = json.loads((out / "upscale.json").read_text())
    assert summary["tensor"][0][0] == pytest.approx(1.5 / (1 / layers).mean())
    assert max(flow["error"] for flow in summary["blocks"]["flows"].values()) < 1e-6
    problem = msfem.load_case(out / "upscaled.toml").problem
    along = np.outer([1, 2], layers.reshape(2, -1).mean(axis=1))
    assert set(problem.kappa.x.array.round(6)) >= set(along.round(6).ravel())
    deck = msfem.read_field(out / "upscaled.grdecl").values
    assert deck[..., 1] == pytest.approx(np.broadcast_to(along, blocks))


def test_what_cannot_be_upscaled_is_refused():
    with pytest.raises(msfem.InputError, match=r'3 cells or more.*"drop"'):
        of_field(np.ones((2, 5)))
    with pytest.raises(msfem.InputError, match="does not fit"):
        of_field(np.ones((4, 4)), blocks=[5, 1])


def test_on_several_ranks():
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__).stdout) for n in (1, 2, 3)]
    assert found[1] == pytest.approx(found[0], abs=1e-8) == found[2]


if __name__ == "__main__":
    values = msfem.random_field("lognormal", [8, 6], lengths=0.1)
    results = [of_field(values, blocks=[3, 2]), of_field(values, "linear", values > 0.4)]
    results.append(of_formula(lambda x: 1 + 9 * (x[0] + x[1] < 0.8), [5, 6], simplices=True))
    numbers = [k.tensor for k in (*results, results[0].blocks)]
    if not results[0].kappa.function_space.mesh.comm.rank:
        json.dump(np.concatenate([k.ravel() for k in numbers]).tolist(), sys.stdout)
