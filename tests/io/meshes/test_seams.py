"""Sections, sets of tags, points and seams of mesh files. As a script, the MPI side of a test."""

import struct
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from launch import ROOT, mpirun

from msfem_dolfinx import AccuracyWarning, InputError, box_mesh, read_mesh

pytestmark = pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
SAMPLES = ROOT / "tests/io/samples/meshes"
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
# Where a second square lies, how large it is, and what must then be said.
BODIES = {
    "apart": ([1.05, 0, 0], 1, ["2 pieces"]),
    "unwelded": ([1, 0, 0], 1, ["2 pieces", "2 node(s) coincide"]),
    "overlapping": ([0.5, 0.25, 0], 1, ["2 pieces", "overlap"]),
    "hanging": ([1, 0.25, 0], 0.5, ["2 pieces", "touch without sharing nodes"]),
}


def volume(mesh):
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]
    dim = corners.shape[2]
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / (dim * (dim - 1))


def test_repeated_sections_and_parametric_nodes(tmp_path):
    assert volume(read_mesh(SAMPLES / "repeated-sections.msh").mesh) == pytest.approx(1)
    found = read_mesh(SAMPLES / "parametric.msh")
    assert volume(found.mesh) == pytest.approx(6)
    assert {"in", "ends"} <= set(found.sides)
    text = (SAMPLES / "repeated-sections.msh").read_text()
    (tmp_path / "a.msh").write_text(text + text)
    assert volume(read_mesh(tmp_path / "a.msh").mesh) == pytest.approx(1)
    (tmp_path / "a.msh").write_text(text + text.replace("1 1 0\n", "2 2 0\n"))
    with pytest.raises(InputError, match="two places for node 3"):
        read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize("binary", [0, 1])
def test_parametric_nodes_of_version_2(tmp_path, binary):
    def rows(*records):
        if binary:
            return b"".join(struct.pack(f"={kinds}", *values) for kinds, *values in records)
        return "\n".join(" ".join(map(str, values)) for _, *values in records).encode()

    nodes = rows(
        ("i3d2i", 7, 0, 0, 0, 0, 1),
        ("i3d2id", 3, 2, 0, 0, 1, 1, 0.5),
        ("i3d2i2d", 90, 0, 3, 0, 2, 1, 0.1, 0.2),
    )
    cell = rows(("9i", 2, 1, 2, 1, 5, 1, 7, 3, 90) if binary else ("", 1, 2, 2, 5, 1, 7, 3, 90))
    head = b"2.2 1 8\n" + rows(("i", 1)) if binary else b"2.2 0 8"
    parts = {b"MeshFormat": head, b"ParametricNodes": b"3\n" + nodes, b"Elements": b"1\n" + cell}
    sections = (b"$%s\n%s\n$End%s\n" % (name, body, name) for name, body in parts.items())
    (tmp_path / "a.msh").write_bytes(b"".join(sections))
    found = read_mesh(tmp_path / "a.msh")
    assert (volume(found.mesh), list(found.regions)) == (pytest.approx(3), ["5"])


def test_tags_of_legacy_fenics():
    found = read_mesh(SAMPLES / "legacy.xdmf")
    assert list(found.regions) == ["1", "2"]
    assert found.curves["5"].tolist() == [[[0, 0], [0, 1]]]
    assert [len(found.sides[key]) for key in "56"] == [1, 1]


def test_sets_of_tags_stay_apart():
    path = SAMPLES / "two-tag-sets/a.xdmf"
    found = read_mesh(path)
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, path, "r") as file:
        expected = dict(midpoints_by_tag(file, file.read_mesh()))
    assert found.regions.keys() == expected.keys()
    for key, cells in found.regions.items():
        ours = dolfinx.mesh.compute_midpoints(found.mesh, 2, cells)
        np.testing.assert_allclose(np.unique(ours, axis=0), np.unique(expected[key], axis=0))


def midpoints_by_tag(file, mesh):
    for name in ("material", "zone"):
        tags = file.read_meshtags(mesh, name)
        for number in np.unique(tags.values):
            yield f"{name}_{number}", dolfinx.mesh.compute_midpoints(mesh, 2, tags.find(number))


def test_several_meshes_keep_their_own_tags(tmp_path):
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, tmp_path / "a.xdmf", "w") as file:
        for n, name in enumerate(["coarse", "fine"], 1):
            mesh = box_mesh([n, n], simplices=True)
            mesh.name = name
            tags = dolfinx.mesh.meshtags(mesh, 2, np.arange(2 * n * n), n)
            tags.name = f"of_{name}"
            file.write_mesh(mesh)
            file.write_meshtags(tags, mesh.geometry, f"/Xdmf/Domain/Grid[@Name='{name}']/Geometry")
        tags.name = "loose"
        file.write_meshtags(tags, mesh.geometry)
    for grid, regions in [(None, {"1": 2}), ("fine", {"2": 8})]:
        with pytest.warns(AccuracyWarning) as caught:
            found = read_mesh(tmp_path / "a.xdmf", grid=grid)
        assert {key: len(cells) for key, cells in found.regions.items()} == regions
        assert "'loose' were not read" in str(caught[-1].message)
        assert ("Choose one with grid" in str(caught[0].message)) == (grid is None)


def check_seams(folder):
    for name, (_, _, expected) in BODIES.items():
        for scale in ("1", "1e-09"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                read_mesh(folder / f"{name}-{scale}.msh")
            for warning, text in zip(caught, expected, strict=True):
                assert text in str(warning.message)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        welded = read_mesh(folder / "unwelded-1.msh", weld=True).mesh
        assert welded.geometry.index_map().size_global == 6
        assert set(read_mesh(SAMPLES / "two.msh", weld=True).regions) >= {"brick", "foam"}
        assert read_mesh(SAMPLES / "well.msh").points["well"].tolist() == [[0.5, 0.5]]


@pytest.mark.slow
def test_seams_at_any_scale_on_one_and_three_ranks(tmp_path):
    triangles = {"triangle": [[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]]}
    for name, (shift, size, _) in BODIES.items():
        for scale in (1, 1e-9):
            points = scale * np.vstack([SQUARE, size * SQUARE + shift])
            path = tmp_path / f"{name}-{scale}.msh"
            meshio.write_points_cells(path, points, triangles, file_format="gmsh22")
    check_seams(tmp_path)
    mpirun(3, "-m", "mpi4py", __file__, tmp_path)


if __name__ == "__main__":
    check_seams(Path(sys.argv[1]))
