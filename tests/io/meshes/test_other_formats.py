"""Mixed cells, cells of a higher degree, and the formats that meshio reads for us."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import mpirun

import msfem_dolfinx as msfem

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
FACES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def conductance(data, length):
    """Of κ = 1 between x = 0 and `length`. A seam or an overlap would change it."""
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    bcs = [
        msfem.Dirichlet(lambda x: np.isclose(x[0], 0), 1.0, name="in"),
        msfem.Dirichlet(lambda x: np.isclose(x[0], length), 0.0),
    ]
    return msfem.solve(msfem.Problem(V, 1.0, bcs=bcs)).flows["in"]


def count(data, name, dim):
    members, topology = (data.regions | data.sides)[name], data.mesh.topology
    return data.mesh.comm.allreduce((members < topology.index_map(dim).size_local).sum())


def write_mixed_bar(path, seed):
    """A hexahedron, two wedges and six pyramids in a row, with their nodes in any order."""
    points = np.vstack([*(np.add(CUBE, [x, 0, 0]) for x in range(3)), [2.5, 0.5, 0.5]])
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    order = np.random.default_rng(seed).permutation(len(points))
    cells = {
        "hexahedron": [range(8)],
        "wedge": 8 + np.array([[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]),
        "pyramid": [[*(16 + np.array(face)), 24] for face in FACES],
        "quad": [FACES[5]],
    }
    cells = [(kind, np.argsort(order)[numbers[np.array(rows)]]) for kind, rows in cells.items()]
    tags = [np.full(len(rows), k + 1) for k, (_, rows) in enumerate(cells)]
    meshio.write_points_cells(path, points[order], cells, cell_data={"rock": tags})


def check_mixed_bar(path):
    with pytest.warns(msfem.AccuracyWarning, match="split into simplices") as caught:
        data = msfem.read_mesh(path)
    assert len(caught) == 1 and conductance(data, 3) == pytest.approx(1 / 3)
    assert [count(data, name, 3) for name in "123"] == [6, 6, 12] and count(data, "4", 2) == 2


@given(st.integers(0, 10**6), st.sampled_from(["a.vtu", "a.vtk", "a.xdmf"]))
@settings(max_examples=9)
def test_mixed_cells_are_split_so_that_they_conform(tmp_path_factory, seed, name):
    write_mixed_bar(path := tmp_path_factory.mktemp("bar") / name, seed)
    check_mixed_bar(path)


@pytest.mark.slow
def test_on_three_ranks(tmp_path):
    write_mixed_bar(tmp_path / "a.vtu", 0)
    mpirun(3, "-m", "mpi4py", __file__, tmp_path / "a.vtu")


def test_abaqus_with_sets_and_cells_of_degree_two(tmp_path):
    points = [(0, 0), (2, 0), (2, 1), (0, 1), (1, 0), (2, 0.5), (1, 0.5), (1, 1), (0, 0.5)]
    nodes = "".join(f"{k + 1}, {x}, {y}\n" for k, (x, y) in enumerate(points))
    cells = "*ELEMENT, TYPE=DC2D6\n1, 1, 2, 3, 5, 6, 7\n2, 1, 3, 4, 7, 8, 9\n"
    sets = "*ELSET, ELSET=lower\n1\n*NSET, NSET=corner\n3\n"
    (tmp_path / "a.inp").write_text(f"*NODE\n{nodes}{cells}{sets}")
    with pytest.warns(msfem.AccuracyWarning, match="keep only their corners"):
        data = msfem.read_mesh(tmp_path / "a.inp")
    assert count(data, "lower", 2) == 1 and data.points["corner"].tolist() == [[2, 1]]
    assert conductance(data, 2) == pytest.approx(0.5)


ASSEMBLY = """*Part, name=Square
*Node, input=nodes.txt
*Node
4, 0, 1
*Element, type=CPE3
1, 1, 2, 3
*Element, type=DC2D3,
 elset=Upper
** a comment within a block
2, 1, 3, 4
*Elset, elset=Lower, generate
1, 1
*Elset, elset=Both
Upper, Lower
*End Part
*Assembly, name=Bar
*Instance, name=A, part=Square
*End Instance
*Instance, name=B, part=Square
2, 0, 0
2, 0, 0, 2, 0, 1, 90
*End Instance
*Nset, nset=Tip, instance=B
1
*Elset, elset=Right, instance=B
1
*Elset, elset=Right, instance=B
2
*End Assembly
"""


@pytest.mark.parametrize("spelling", [str, str.lower])
def test_abaqus_with_instances_that_are_moved_and_turned(tmp_path, spelling):
    (tmp_path / "nodes.txt").write_text("1, 0, 0\n2, 1, 0\n3, 1., 1.\n")
    (tmp_path / "a.inp").write_text(spelling(ASSEMBLY))
    data = msfem.read_mesh(tmp_path / "a.inp", weld=True)
    assert conductance(data, 2) == pytest.approx(0.5)
    assert [count(data, spelling(name), 2) for name in ("Upper", "Both", "Right")] == [2, 4, 2]
    assert data.points[spelling("Tip")].tolist() == [[2, 0]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("*Node\n", "*Ngen\n", "NGEN is not supported"),
        ("CPE3", "SPRING2", "type SPRING2"),
        ("4, 0, 1", "5, 0, 1", "node 4, which is not listed"),
        ("Upper, Lower", "Upper, Middle", "'Middle'"),
        ("nodes.txt", "a.inp", "include each other"),
    ],
)
def test_what_an_abaqus_file_lacks_is_named(tmp_path, old, new, cause):
    (tmp_path / "nodes.txt").write_text("1, 0, 0\n2, 1, 0\n3, 1, 1\n")
    (tmp_path / "a.inp").write_text(ASSEMBLY.replace(old, new))
    with pytest.raises(msfem.InputError, match=cause):
        msfem.read_mesh(tmp_path / "a.inp")


def test_xdmf_with_a_point_an_array_for_each_axis_and_nodes_from_one(tmp_path):
    def item(numbers, kind="Float"):
        count = len(numbers.split())
        return f'<DataItem Dimensions="{count}" NumberType="{kind}">{numbers}</DataItem>'

    axes, cells = map(item, ["0 2 2 0", "0 0 1 1", "0 0 0 0"]), "1 1 3 4 1 2 3 4 1 3 4"
    (tmp_path / "a.xdmf").write_text(f"""<Xdmf><Domain><Grid>
        <Geometry GeometryType="X_Y_Z">{"".join(axes)}</Geometry>
        <Topology TopologyType="Mixed" BaseOffset="1">{item(cells, "Int")}</Topology>
    </Grid></Domain></Xdmf>""")
    assert conductance(msfem.read_mesh(tmp_path / "a.xdmf"), 2) == pytest.approx(0.5)


@pytest.mark.parametrize(("name", "cause"), [("a.vtu", "damaged"), ("a.geo", "must end")])
def test_what_meshio_cannot_read_is_refused(tmp_path, name, cause):
    (tmp_path / name).write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(msfem.InputError, match=cause):
        msfem.read_mesh(tmp_path / name)


if __name__ == "__main__":
    check_mixed_bar(Path(sys.argv[1]))
