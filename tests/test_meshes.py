"""Mesh files. Run as a script, this is the MPI side of the tests.

Gmsh wrote stored/blocks-*.msh: the rectangle 3 x 1, cut at x = 1, with overlapping groups.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from launch import mpirun
from test_store import NAMES, space

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.io.meshes import read_mesh
from msfem_dolfinx.numbering import node_coordinates, node_ids

STORED = Path(__file__).parent / "stored"
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [2, 1, 1.0]])
BLOCK_REGIONS = {
    **dict.fromkeys(["1", "sand", "7"], lambda x: x < 1),
    **dict.fromkeys(["2", "all rock"], lambda x: x < 3),
}
BLOCK_SIDES = {
    **dict.fromkeys(["1", "left"], lambda x: x == 0),
    **dict.fromkeys(["2", "sand"], lambda x: (x == 0) | (x == 3)),
    **dict.fromkeys(["3", "Fläche"], lambda x: x == 1),
}
HALVES, LEFT = {"4": lambda x: x < 0.45, "5": lambda x: x > 0.45}, {"9": lambda x: x == 0}


def midpoint_x(mesh, dim):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities)[:, 0].round(12)


def check(path, dim, size, regions, sides, points=None):
    found = read_mesh(path, MPI.COMM_WORLD)
    mesh = found.mesh
    assert mesh.geometry.dim == mesh.topology.dim == dim
    for groups, wanted, d in [(found.regions, regions, dim), (found.sides, sides, dim - 1)]:
        assert groups.keys() == wanted.keys()
        for key, inside in wanted.items():
            np.testing.assert_array_equal(groups[key], np.flatnonzero(inside(midpoint_x(mesh, d))))
    cells = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]]
    simplex = cells.shape[1] == dim + 1
    edges = cells[:, [1, 2, 3 if simplex else 4][:dim], :dim] - cells[:, :1, :dim]
    volume = abs(np.linalg.det(edges)).sum() / (dim * (dim - 1) if simplex else 1)
    assert mesh.comm.allreduce(volume) == pytest.approx(size)
    if not simplex:  # opposite corners, if the vertices are in order
        np.testing.assert_allclose(cells[:, -1, :dim], cells[:, 0, :dim] + edges.sum(1), atol=1e-14)
    if points is not None:
        V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        np.testing.assert_array_equal(node_coordinates(V), points[node_ids(V), :dim])


def write_xdmf(folder):
    for name in NAMES[:5]:
        mesh = space(name).mesh
        dim = mesh.topology.dim
        x, left = midpoint_x(mesh, dim), np.flatnonzero(midpoint_x(mesh, dim - 1) == 0)
        cells = dolfinx.mesh.meshtags(mesh, dim, np.arange(len(x)), np.int32(4 + (x > 0.45)))
        facets = dolfinx.mesh.meshtags(mesh, dim - 1, left, np.full(len(left), 9, np.int32))
        cells.name, facets.name = "cells", "facets"
        encoding = dolfinx.io.XDMFFile.Encoding(name == "triangle")
        with dolfinx.io.XDMFFile(mesh.comm, folder / f"{name}.xdmf", "w", encoding) as file:
            file.write_mesh(mesh)
            for tags in (cells, facets):
                file.write_meshtags(tags, mesh.geometry)
    # An unused node comes first, and the line to it is no facet.
    meshio.write_points_cells(
        folder / "meshio.xdmf",
        np.vstack([[5, 5, 5], SQUARE[:4]]),
        [("line", [[4, 1], [0, 1]]), ("triangle", [[1, 2, 4], [2, 3, 4]])],
        cell_data={"gmsh:geometrical": [[1, 1], [1, 1]], "gmsh:physical": [[9, 8], [4, 5]]},
    )


def read_all(folder):
    for path in sorted(STORED.glob("blocks-*.msh")):
        check(path, 2, 3, BLOCK_REGIONS, BLOCK_SIDES)
    for name in NAMES[:5]:
        regions = {"5": HALVES["5"]} if name == "one-cell" else HALVES
        check(folder / f"{name}.xdmf", 3 if name.endswith("hedron") else 2, 1, regions, LEFT)
    check(folder / "meshio.xdmf", 2, 1, HALVES, LEFT, SQUARE)
    with pytest.raises(InputError, match=r"absent\.msh: No such file"):
        read_mesh(folder / "absent.msh")


def test_formats_and_groups_on_one_and_three_ranks(tmp_path):
    write_xdmf(tmp_path)
    read_all(tmp_path)
    mpirun(3, "-m", "mpi4py", __file__, tmp_path)
    (tmp_path / "meshio.h5").unlink()
    with pytest.raises(InputError, match=r"meshio\.h5 is missing"):
        read_mesh(tmp_path / "meshio.xdmf")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(tmp_path, version, encoding):
    text = (STORED / f"blocks-{version}-ascii.msh").read_text("utf-8")
    (tmp_path / "PART.MSH").write_bytes(text.replace("\n", " \r\n\r\n").encode(encoding))
    check(tmp_path / "PART.MSH", 2, 3, BLOCK_REGIONS, BLOCK_SIDES)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"triangle": [[1, 4, 2]], "quad": [[0, 1, 2, 3]]}, r"mixed cell types \(quad, triangle"),
        ({"triangle6": [range(6)]}, "higher-order"),
        ({"wedge": [range(6)]}, "wedge cells"),
        ({"triangle": [[1, 4, 5]]}, "surface mesh in 3D"),
        ({"line": [[0, 1]]}, "no 2D or 3D cells"),
        ({"triangle": [[0, 1, 4]]}, "degenerate"),
        ({"triangle": [[1, 2, 0], [1, 2, 3], [1, 2, 4]]}, "overlap"),
        ({"triangle": [[0, 1, 77]]}, "damaged"),
    ],
)
def test_unusable_meshes_are_refused_by_name(tmp_path, cells, message):
    meshio.write_points_cells(tmp_path / "a.msh", SQUARE, cells, file_format="gmsh22")
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize("name", ["2.2-ascii", "2.2-binary", "4.1-ascii", "4.1-binary"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    whole = (STORED / f"blocks-{name}.msh").read_bytes()
    for size in range(0, len(whole) - 2, 53):
        (tmp_path / "a.msh").write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"a\.msh"):
            read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.msh", "not a Gmsh mesh"), ("a.geo", "must end"), ("a.xdmf", "damaged")],
)
def test_a_gmsh_script_is_not_a_mesh(tmp_path, name, message):
    (tmp_path / name).write_text("Point(1) = {0, 0, 0};\n")
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)


def test_the_perforated_square(data):
    found = read_mesh(data / "square2d_perforated.msh")
    assert found.mesh.geometry.dim == 2
    assert len(found.regions["Omega"]) == found.mesh.topology.index_map(2).size_global == 42184
    assert np.isin(
        found.sides["Gamma"], dolfinx.mesh.exterior_facet_indices(found.mesh.topology)
    ).all()


if __name__ == "__main__":
    read_all(Path(sys.argv[1]))
