"""Mesh files. Run as a script, this is the MPI side of the tests.

Gmsh wrote stored/blocks-*.msh: the rectangle 3 x 1, cut at x = 1, with overlapping groups.
"""

import re
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from containers import NAMES, space
from launch import ROOT, mpirun

from msfem_dolfinx.io.meshes.mesh_file import read_mesh
from msfem_dolfinx.mesh.numbering import node_coordinates, node_ids
from msfem_dolfinx.support.errors import InputError

STORED = ROOT / "tests/stored"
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
FAULTS = {
    "node": "a node that is not listed",
    "nan": "not finite",
    "bent": "surface mesh in 3D",
    "flat": r"cell at \(3.0, 0.0\) is degenerate",
    "overlap": "overlap",
    "tags": "12 tags for 13 elements",
    "wide": "do not have 4 nodes",
    "size": r"has the shape \(15, 3\), not \(16, 3\)",
    "chunk": "damaged",
    "gone": r"gone\.h5 is missing",
}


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


@pytest.mark.parametrize("encoding", ["XML", "HDF"])
def test_flat_arrays_in_a_time_series(tmp_path, encoding):
    def item(name, values):
        with h5py.File(tmp_path / "a.h5", "a") as file:
            file[name] = values
        text = f"a.h5:/{name}" if encoding == "HDF" else " ".join(map(str, values))
        kind = "Float" if name == "x" else "Int"
        head = f'Dimensions="{len(values)}" NumberType="{kind}" Format="{encoding}"'
        return f"<DataItem {head}>{text}</DataItem>"

    text = f"""<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal"><Grid>
        <Topology Type="Triangle">{item("cells", [0, 1, 3, 1, 2, 3])}</Topology>
        <Geometry Type="XYZ">{item("x", SQUARE[:4].ravel())}</Geometry>
        <Attribute Center="Cell">{item("tags", [4, 5])}</Attribute>
        </Grid></Grid></Domain></Xdmf>"""
    (tmp_path / "a.xdmf").write_text(text)
    check(tmp_path / "a.xdmf", 2, 1, HALVES, {}, SQUARE)
    (tmp_path / "a.xdmf").write_text(text.replace("Temporal", "Spatial"))
    with pytest.raises(InputError, match="no whole mesh"):
        read_mesh(tmp_path / "a.xdmf")


def write_strip(folder, fault=""):
    """Six squares in a row, with an unused node and a repeated cell. A fault lies near the end."""
    points = np.array([[9, 9, 9], *([x, y, 0] for x in range(7) for y in (0, 1))], dtype=float)
    cells = np.array([[0, 2, 1], [1, 2, 3]] * 6) + 1 + np.arange(12)[:, None] // 2 * 2
    cells = np.vstack([cells, cells[0, ::-1]])
    tags = np.array([4] * 6 + [5] * 6 + [6])
    match fault:
        case "node":
            cells[-1, 0] = 15
        case "nan" | "bent":
            points[-1, 2] = np.nan if fault == "nan" else 1
        case "flat":
            cells[[6, 11]] = [[7, 9, 11], [10, 12, 14]]
        case "overlap":
            cells[-1] = [2, 3, 14]
    path = folder / f"{fault or 'strip'}.xdmf"
    meshio.write_points_cells(path, points, {"triangle": cells}, cell_data={"tags": [tags]})
    old, new = {
        "tags": ('Dimensions="13"', 'Dimensions="12"'),
        "wide": ("Triangle", "Quadrilateral"),
        "size": ('Dimensions="15 3"', 'Dimensions="16 3"'),
    }.get(fault, ("", ""))
    path.write_text(path.read_text().replace(old, new))
    with h5py.File(path.with_suffix(".h5"), "r+") as file:
        if fault == "tags":
            file["data2"] = file.pop("data2")[:12]
        if fault == "chunk":
            del file["data1"]
            data = file.create_dataset("data1", data=cells, chunks=(1, 3), compression="gzip")
            data.id.write_direct_chunk((12, 0), b"not gzip")
    if fault == "gone":
        path.with_suffix(".h5").unlink()


def read_strips(folder, comm):
    """Check the good strip, and return the message for each fault."""
    sizes, read = [], h5py.Dataset.__getitem__

    def counted(dataset, rows):
        sizes.append(len(values := read(dataset, rows)))
        return values

    with mock.patch.object(h5py.Dataset, "__getitem__", counted):
        found = read_mesh(folder / "strip.xdmf", comm)
    assert 0 < max(sizes) <= -(-15 // comm.size)
    assert found.mesh.topology.index_map(2).size_global == 12
    in_file = np.asarray(found.mesh.topology.original_cell_index)
    np.testing.assert_array_equal(in_file // 2, midpoint_x(found.mesh, 2) // 1)
    for key, inside in {"4": in_file < 6, "5": in_file >= 6, "6": in_file == 0}.items():
        np.testing.assert_array_equal(found.regions[key], np.flatnonzero(inside))
    geometry = found.mesh.geometry
    np.testing.assert_array_equal(geometry.x @ [2, 1, 0], geometry.input_global_indices)
    messages = []
    for fault, message in FAULTS.items():
        with pytest.raises(InputError, match=message) as refusal:
            read_mesh(folder / f"{fault}.xdmf", comm)
        messages.append(str(refusal.value))
    return messages


def convert_as_the_docs_say(folder):
    shutil.copy(STORED / "blocks-4.1-binary.msh", folder / "part.msh")
    with chdir(folder):
        exec(re.findall(r"```py\n(.*?)```", (ROOT / "docs/files.md").read_text(), re.DOTALL)[0], {})


def read_all(folder):
    for path in sorted(STORED.glob("blocks-*.msh")):
        check(path, 2, 3, BLOCK_REGIONS, BLOCK_SIDES)
    for name in NAMES[:5]:
        regions = {"5": HALVES["5"]} if name == "one-cell" else HALVES
        check(folder / f"{name}.xdmf", 3 if name.endswith("hedron") else 2, 1, regions, LEFT)
    check(folder / "meshio.xdmf", 2, 1, HALVES, LEFT, SQUARE)
    with pytest.raises(InputError, match=r"absent\.msh: no such file"):
        read_mesh(folder / "absent.msh")
    numbered = [{k: v for k, v in g.items() if k.isdecimal()} for g in (BLOCK_REGIONS, BLOCK_SIDES)]
    check(folder / "part.xdmf", 2, 3, *numbered)
    world, alone = MPI.COMM_WORLD, read_strips(folder, MPI.COMM_SELF)
    if world.size > 1:
        assert read_strips(folder, world) == alone
        assert read_strips(folder, world.Split(world.rank // 2)) == alone


@pytest.mark.slow
def test_formats_groups_and_faults_on_one_to_three_ranks(tmp_path):
    write_xdmf(tmp_path)
    convert_as_the_docs_say(tmp_path)
    for fault in ["", *FAULTS]:
        write_strip(tmp_path, fault)
    read_all(tmp_path)
    mpirun(3, "-m", "mpi4py", __file__, tmp_path)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_file_as_windows_saves_it(tmp_path, version, encoding):
    text = (STORED / f"blocks-{version}-ascii.msh").read_text("utf-8")
    (tmp_path / "PART.MSH").write_bytes(text.replace("\n", " \r\n\r\n").encode(encoding))
    check(tmp_path / "PART.MSH", 2, 3, BLOCK_REGIONS, BLOCK_SIDES)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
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


@pytest.mark.slow
def test_the_perforated_square(data):
    found = read_mesh(data / "square2d_perforated.msh")
    assert found.mesh.geometry.dim == 2
    assert len(found.regions["Omega"]) == found.mesh.topology.index_map(2).size_global == 42184
    assert np.isin(
        found.sides["Gamma"], dolfinx.mesh.exterior_facet_indices(found.mesh.topology)
    ).all()


if __name__ == "__main__":
    read_all(Path(sys.argv[1]))
