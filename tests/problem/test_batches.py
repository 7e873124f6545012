"""Kernels in batches against DOLFINx's own assembly. As a script, the MPI side of a test."""

from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun
from problems import ETD, allen_cahn, distance, space

import msfem_dolfinx as msfem
from msfem_dolfinx.mesh.geometry import is_congruent, owned_cells
from msfem_dolfinx.problem.source import batches
from msfem_dolfinx.stepping.schemes import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
MESHES = {
    "squares": lambda: msfem.box_mesh([7, 6], [2, 1]),
    "graded": lambda: msfem.box_mesh([3, 13], widths=[[0.1, 0.2, 0.5], 0.1]),
    "cubes": lambda: msfem.box_mesh([3, 4, 5]),
    "tetrahedra": lambda: mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 2),
    "one cell": lambda: msfem.box_mesh([1, 1]),
}


@pytest.fixture(autouse=True)
def on_any_mesh(monkeypatch):
    monkeypatch.setattr(batches, "FEWEST_CELLS", 0)


@pytest.mark.parametrize("name", ["graded", "cubes"])
def test_cell_centred_elements_have_more_corners_than_values(name):
    V = fem.functionspace(MESHES[name](), ("DG", 0))
    source = msfem.Problem(V, 1.0, lambda x, u: x[0] * x[1] * u).source
    reaction, x = source.reaction(SCHEMES["sbdf2"].integrand), ufl.SpatialCoordinate(V.mesh)
    exact = fem.assemble_vector(fem.form(2 * x[0] * x[1] * ufl.TestFunction(V) * ufl.dx)).array
    assert reaction.form.loop and reaction.assemble(0 * exact + 2, 0.0) == pytest.approx(exact)


def reaction_on(domain, placed, **options):
    """A source with a blocked coefficient, one of degree 2, a tensor Constant and a condition."""
    dim = domain.geometry.dim
    vector, curved = (
        fem.Function(fem.functionspace(domain, e)) for e in (("DG", 0, (dim,)), ("Lagrange", 2))
    )
    vector.interpolate(lambda x: np.sin(5 * x[:dim]))
    curved.interpolate(lambda x: 1 + x[0] * x[1])
    pair = fem.Constant(domain, np.array([2.0, -3.0]))

    def source(x, t, u):
        switch = ufl.conditional(ufl.gt(u, 0.2), ufl.exp(-u), pair[1] * u * u)
        return pair[0] * curved * switch + vector[1] * ufl.tanh(u) * t + placed * ufl.cos(x[0]) * u

    problem = msfem.Problem(fem.functionspace(domain, ("Lagrange", 1)), 1.0, source, **options)
    problem.source.set_step(0.1)
    return problem, problem.source.reaction(SCHEMES["sbdf2"].integrand), (curved, pair)


def check(reaction, cells):
    V, found = reaction.source.V, np.zeros((2, len(reaction.source.u.x.array)))
    form = reaction.integrand * ufl.TestFunction(V) * reaction.source.dx
    domains = {fem.IntegralType.cell: [(1, cells.astype(np.int32))]}
    given = ({c: c for c in listed} for listed in (form.coefficients(), form.constants()))
    fem.assemble_vector(
        found[0], fem.create_form(reaction.form.compiled, [V], V.mesh, domains, *given)
    )
    assert reaction.form.loop
    reaction.form.assembler(cells)(found[1])
    assert found[1] == pytest.approx(found[0], rel=1e-12, abs=1e-14)


def check_mesh(name, placed, **options):
    problem, reaction, (curved, pair) = reaction_on(MESHES[name](), placed, **options)
    x = problem.V.tabulate_dof_coordinates()[: problem.owned]
    for _ in range(2):  # the data may change between two assemblies
        assert abs(problem.comm.allreduce(reaction.assemble(np.cos(x @ [3, 2, 1]), 0.7).sum())) > 0
        check(reaction, np.arange(owned_cells(problem.mesh)))
        curved.x.array[:] *= 2
        pair.value[1] = 5.0


@pytest.mark.slow
@pytest.mark.parametrize("placed", [0, 1])
@pytest.mark.parametrize("name", MESHES)
def test_all_cells(name, placed):
    check_mesh(name, placed)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"mass": "lumped"}, {"quadrature_degree": 9}])
def test_other_rules(options):
    check_mesh("squares", 1, **options)


@given(st.sets(st.integers(0, 41)), st.integers(0, 1000))
def test_some_cells(cells, seed):
    problem, reaction, _ = reaction_on(MESHES["squares"](), 0)
    reaction.assemble(np.random.default_rng(seed).standard_normal(problem.owned), 0.3)
    check(reaction, np.array(sorted(cells), dtype=int))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["symmetric", "mixed", "part", "quadrature", "gradient", "edges"])
def test_coefficients_of_other_elements(kind):
    domain = msfem.box_mesh([4, 5], simplices=True)
    make = partial(basix.ufl.element, cell="triangle", degree=1)
    mixed = basix.ufl.mixed_element([make("P"), make("P", degree=2, shape=(2,))])
    element = {
        "symmetric": make("DG", shape=(2, 2), symmetry=True),
        "quadrature": basix.ufl.quadrature_element("triangle", (2,), degree=2),
        "gradient": make("P"),
        "edges": make("N1curl"),
    }.get(kind, mixed)
    f = fem.Function(fem.functionspace(domain, element))
    f.x.array[:] = np.random.default_rng(0).random(len(f.x.array))
    f = f.sub(1) if kind == "part" else ufl.grad(f) if kind == "gradient" else f
    V, last = fem.functionspace(domain, ("Lagrange", 1)), tuple(n - 1 for n in f.ufl_shape)
    problem = msfem.Problem(V, 1.0, lambda u: (ufl.inner(f, f) + f[last]) * u)
    u = np.cos(np.arange(problem.owned))
    found = problem.source.reaction(SCHEMES["sbdf2"].integrand).assemble(u, 0.0)
    form = problem.source(problem.function(u)) * ufl.TestFunction(V) * ufl.dx(degree=2)
    assert found == pytest.approx(fem.assemble_vector(fem.form(form)).array, rel=1e-12, abs=1e-14)


def test_a_moved_node_makes_cells_differ():
    domain = MESHES["cubes"]()
    assert is_congruent(domain) and not is_congruent(MESHES["graded"]())
    domain.geometry.x[17, 2] += 1e-9
    assert not is_congruent(domain)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["etd", "implicit-euler"])
def test_a_run_with_deim_gives_the_same_answer(monkeypatch, scheme):
    V, found = space([96, 96]), []
    for fewest in (0, np.inf):
        monkeypatch.setattr(batches, "FEWEST_CELLS", fewest)
        problem = allen_cahn(V)
        run = ETD | {"scheme": scheme, "step": ETD["step"] / 10, "deim": msfem.Deim()}
        found.append(msfem.solve(problem, msfem.build_basis(problem, (4, 4), 4), **run))
        assert found[-1].deim.steps_aside == 0
    assert distance(problem, *found).energy < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    mpirun(ranks, "-m", "mpi4py", __file__)


if __name__ == "__main__":
    batches.FEWEST_CELLS = 0
    for name in MESHES:
        check_mesh(name, 0)
