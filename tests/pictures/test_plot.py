"""`plot` draws the right numbers, on any number of ranks."""

import io
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from launch import mpirun
from PIL import Image

import msfem_dolfinx as msfem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
NAME = r"_$\nonsense{$"


def slab(cells=(8, 4), comm=MPI.COMM_WORLD):
    """u = level (1 - x) when it is steady, and so 2 level flows in on the left."""
    mesh = msfem.box_mesh(cells, comm=comm)
    level = fem.Constant(mesh, 3.0)
    bcs = [
        msfem.Dirichlet(lambda x: np.isclose(x[0], 0), level, name="left"),
        msfem.Dirichlet(lambda x: np.isclose(x[0], 1), 0.0, name="right"),
    ]
    V, probes = fem.functionspace(mesh, ("Lagrange", 1)), {NAME: [0.25, 0.5, 0.5][: len(cells)]}
    return msfem.Problem(V, 2.0, bcs=bcs, probes=probes), level


def panel(figure, title):
    (found,) = [axes for axes in figure.axes if axes.get_title().startswith(title)]
    return found


@pytest.mark.slow
def test_a_solution_is_drawn_saved_and_shown_in_a_notebook(tmp_path):
    solution = msfem.solve(slab()[0])
    figure = msfem.plot(solution, tmp_path / "new/u.png", title=NAME)
    image = figure.axes[2].images[0].get_array()
    assert image[100, [0, 128, 511]].tolist() == pytest.approx([3, 2.25, 0])
    assert [bar.get_width() for bar in panel(figure, "flow").patches] == pytest.approx([6, -6])
    assert figure.get_suptitle() == NAME
    for file in (tmp_path / "new/u.png", io.BytesIO(figure._repr_png_())):
        assert np.array(Image.open(file)).std() > 10


def test_a_sweep_is_drawn_against_its_parameter():
    problem, level = slab()
    solutions = msfem.sweep(problem, None, {level: [4, 1, 2]}, names=[NAME])
    probes = panel(msfem.plot([None, *solutions]), "u at the probes")
    assert probes.lines[0].get_xydata() == pytest.approx(np.outer([1, 2, 4], [1, 0.75]))
    assert probes.get_xlabel() == probes.get_legend().get_texts()[0].get_text() == NAME
    with pytest.raises(msfem.InputError, match="different sweeps"):
        msfem.plot([*solutions, msfem.solve(problem)])
    with pytest.raises(msfem.InputError, match="names"):
        msfem.sweep(problem, None, {level: [1]}, names=["a", "b"])


def test_a_sweeps_estimate_counts_the_time_steps():
    problem, level = slab()
    solutions = msfem.sweep(problem, None, {level: [1, 2]}, step=0.01, end=0.05)
    drawn = panel(msfem.plot(solutions), "relative error").lines[0].get_ydata()
    assert drawn == pytest.approx([s.estimates.worst for s in solutions]) and drawn.all()


@pytest.mark.slow
def test_the_answers_of_a_model(tmp_path):
    problem, level = slab()
    steady = msfem.reduce(problem, {level: (1, 4)}, names=[NAME])
    probes = panel(msfem.plot(steady.query([[4], [2]]), tmp_path / "a.svg"), "u at the probes")
    assert probes.lines[0].get_xydata() == pytest.approx(np.outer([2, 4], [1, 0.75]))
    assert msfem.plot(steady.query([2])).axes[0].images[0].get_array().max() == pytest.approx(2)
    model = msfem.reduce(problem, {level: (1, 4)}, step=0.25, end=3.0)
    for values in ([2], [[1], [2], [4]]):
        curve = panel(msfem.plot(model.query(values), tmp_path / "a.pdf"), "u at the").lines[0]
        assert curve.get_xydata()[-1] == pytest.approx([3, 1.5], rel=1e-2)


@pytest.mark.parametrize("cells", [(8, 8), pytest.param((8, 8, 4), marks=pytest.mark.slow)])
def test_a_basis_is_shown_at_the_node_that_is_asked_for(cells):
    basis = msfem.build_basis(slab(cells)[0], (4, 4, 2)[: len(cells)], 2)
    first = panel(msfem.plot(basis, near=[0.7, 0.3, 1][: len(cells)]), "function 1 of 2")
    assert (*first.get_xlim(), *first.get_ylim()) == pytest.approx((0.5, 1, 0, 0.5))
    image = abs(first.images[0].get_array())
    assert image[128, 384] > 0.5 * image.max() > 0 and not image[:, :250].any()


def test_a_problem_and_a_function():
    V, field = slab()[0].V, np.array([[1.0, 10.0], [100.0, 1000.0]])
    kappa = msfem.sample_field(V.mesh, field)
    figure = msfem.plot(msfem.Problem(V, kappa, capacity=lambda x: 1 + (x[0] > 0.5)))
    for axes, corners in (
        (panel(figure, "κ"), field),
        (panel(figure, "capacity"), [[1, 2], [1, 2]]),
        (msfem.plot(kappa).axes[0], field),
    ):
        assert np.array_equal(axes.images[0].get_array()[::511, ::511], corners)


def test_what_cannot_be_drawn_is_refused_and_costs_no_file(tmp_path):
    problem, notes = slab()[0], tmp_path / "notes.txt"
    basis = msfem.build_basis(problem, (2, 2), 1)
    notes.write_text("mine")
    quadratic = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 2)))
    for thing, options, words in (
        (problem, {"path": notes}, "end its name in"),
        (problem, {"near": [0, 0]}, "goes with a basis"),
        (problem, {"basis": 3}, "basis"),
        (basis, {"near": [0, 0, 0]}, "2 coordinates"),
        (quadratic, {}, "Lagrange 1"),
        ([], {}, "plot draws"),
        ("case.toml", {}, "plot draws"),
    ):
        with pytest.raises(msfem.InputError, match=words):
            msfem.plot(thing, **options)
    assert notes.read_text() == "mine"


@pytest.mark.slow
def test_three_ranks_draw_what_one_does(tmp_path):
    mpirun(3, "-m", "mpi4py", __file__, tmp_path)


def drawn(comm, folder):
    """The numbers in each kind of picture."""
    problem, level = slab((12, 6), comm)
    basis, steps = msfem.build_basis(problem, (2, 2), 2), {"step": 0.05, "end": 0.1}
    solutions = msfem.sweep(problem, basis, {level: [1, 2]}, **steps, reference=True)
    things = [problem, basis, solutions[0], solutions]
    figures = [msfem.plot(thing) for thing in things]
    msfem.plot(problem, folder / f"{comm.size}.png")
    with pytest.raises(msfem.InputError):
        msfem.plot(problem, folder / "a.txt")
    if comm.rank:
        assert figures == [None] * 4
        return []
    assert all(str(thing) and thing._repr_html_() for thing in things[1:3])  # on this rank alone
    panels = [axes for figure in figures for axes in figure.axes if axes.get_title() != "seconds"]
    images = [abs(image.get_array()[::7, ::7]) for axes in panels for image in axes.images]
    return images + [line.get_xydata() for axes in panels for line in axes.lines]


if __name__ == "__main__":
    shared = drawn(MPI.COMM_WORLD, Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        assert len(shared) > 15
        for ours, alone in zip(shared, drawn(MPI.COMM_SELF, Path(sys.argv[1])), strict=True):
            np.testing.assert_allclose(ours, alone, rtol=1e-6, atol=1e-6)
