"""Gmsh and XDMF files as plain arrays. Nothing here is collective.

Gmsh's own library is not used: it needs OpenGL, and runs a file that is no mesh as a script.
"""

import codecs
import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from ..errors import InputError
from ..parallel import Array, Indices


@dataclass
class Elements:
    """What a mesh file holds.

    Attributes:
        points: One row of coordinates per node.
        blocks: Elements of any dimension, with nodes in VTK's order. They may repeat.
        groups: For each block, the rows in each physical group, by its number.
        names: The names of the groups, by dimension and number.
    """

    points: Array
    blocks: list[meshio.CellBlock]
    groups: list[dict[int, Indices]]
    names: dict[tuple[int, int], str]


def read_gmsh(path: Path) -> Elements:
    """Read a .msh file of version 2.2 or 4.1, ASCII or binary."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])", data)
    if header is None:
        raise InputError("it is not a Gmsh mesh, as it has no $MeshFormat")
    version, binary = header[1].decode(), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has Gmsh format {version}. Save it as 4.1 or 2.2")
    if b"\n$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it without partitions")
    if not binary:  # any line ending, and no blank lines
        data = b"\n".join(filter(None, map(bytes.strip, data.splitlines())))
    # meshio sees the nodes and elements only. It loses all but one group of an entity, and
    # fails where only some entities have one.
    with tempfile.TemporaryFile() as bare:
        for name in ("MeshFormat", "Nodes", "Elements"):
            if not (body := _section(data, name)):
                raise InputError(f"it has no ${name}")
            if name != "MeshFormat" and version != "4.1" and not binary:
                stated, found = int(body[: body.index(b"\n")]), body.count(b"\n")
                if stated != found:
                    raise InputError(f"it is damaged: ${name} states {stated} rows, not {found}")
            bare.writelines([f"${name}\n".encode(), body, f"\n$End{name}\n".encode()])
        bare.seek(0)
        mesh = meshio.gmsh.main.read_buffer(bare)
    groups: list[dict[int, Indices]]
    if version == "4.1":
        numbers = _entity_groups(_section(data, "Entities"), binary, int(header[3]))
        groups = [
            dict.fromkeys(numbers[block.dim, entities[0]], np.arange(len(block)))
            for block, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)
        ]
    else:
        tags = mesh.cell_data.get("gmsh:physical", [np.empty(0)] * len(mesh.cells))
        groups = [{n: rows for n, rows in rows_by_value(t).items() if n != 0} for t in tags]
    rows = re.findall(rb'(\d)\s+(\d+)\s+"(.*)"', _section(data, "PhysicalNames"))
    names = {(int(dim), int(number)): _decode(name) for dim, number, name in rows}
    return Elements(mesh.points, mesh.cells, groups, names)


def read_xdmf(path: Path) -> Elements:
    """Read the first mesh of an XDMF file, and its tags.

    DOLFINx writes each set of tags as a further grid, which meshio cannot read.
    """
    grids = ElementTree.parse(path).findall("Domain/Grid[Topology]")
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise InputError("it holds no grid with a Topology and a Geometry")
    elements = Elements(_data_item(path, meshes[0].findall("Geometry")[0]), [], [], {})
    for grid in [meshes[0], *(grid for grid in grids if grid not in meshes)]:
        topology = grid.findall("Topology")[0]
        kind = topology.get("TopologyType", topology.get("Type", ""))
        kinds = {name.lower(): value for name, value in xdmf_to_meshio_type.items()}
        nodes = _data_item(path, topology).astype(np.int64)
        if kind.lower() == "mixed":
            blocks = translate_mixed_cells(nodes)
        elif kind.lower() in kinds:
            blocks = [meshio.CellBlock(kinds[kind.lower()], nodes)]
        else:
            raise InputError(f"it has {kind} cells, and only those of degree 1 are supported")
        ends = np.cumsum([len(block) for block in blocks])
        tags = next(_cell_tags(path, grid, tags_only=grid is not meshes[0]), np.empty(0))
        if len(tags) not in (0, ends[-1]):
            raise InputError(f"it is damaged: it has {len(tags)} tags for {ends[-1]} elements")
        elements.blocks += blocks
        elements.groups += [rows_by_value(part) for part in np.split(tags, ends[:-1])]
    return elements


def rows_by_value(values: NDArray) -> dict[int, Indices]:
    """Where each distinct value stands in an array of whole numbers."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts)[1:], strict=True))


def _section(data: bytes, name: str) -> bytes:
    start = re.search(rf"\${name}\r?\n".encode(), data)
    if start is None:
        return b""
    end = data.find(f"$End{name}".encode(), start.end())
    if end < 0:
        raise InputError(f"it is damaged or cut short: ${name} has no end")
    return data[start.end() : end].removesuffix(b"\n")


def _decode(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def _entity_groups(body: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity in $Entities, by its dimension and tag."""
    stream, words = io.BytesIO(body), iter(body.split())

    def take(dtype: str, count: int) -> list:
        if binary:
            return np.frombuffer(stream.read(count * int(dtype[1])), dtype).tolist()
        return list(map(float if dtype == "f8" else int, islice(words, count)))

    groups = defaultdict(list)
    for dim, count in enumerate(take(f"u{size}", 4)):
        for _ in range(count):
            (tag,) = take("i4", 1)
            take("f8", 6 if dim else 3)  # its bounding box
            # A sign gives the orientation of the entity in the group.
            groups[dim, tag] = [abs(number) for number in take("i4", *take(f"u{size}", 1))]
            if dim:
                take("i4", *take(f"u{size}", 1))  # its boundary
    return groups


def _cell_tags(path: Path, grid: ElementTree.Element, tags_only: bool) -> Iterator[NDArray]:
    """The whole-number cell attributes of a grid, with Gmsh's physical groups first."""
    attributes = grid.findall("Attribute[@Center='Cell']")
    for attribute in sorted(attributes, key=lambda a: a.get("Name") != "gmsh:physical"):
        if attribute.get("Name") != "gmsh:geometrical":
            values = _data_item(path, attribute)
            if (tags_only or values.dtype.kind in "iu") and values.size == len(values):
                yield values.ravel()


def _data_item(path: Path, parent: ElementTree.Element) -> NDArray:
    item = parent.findall("DataItem")[0]
    text, encoding = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(extent) for extent in item.attrib["Dimensions"].split()]
    if encoding == "XML":
        whole = "Int" in item.get("NumberType", item.get("DataType", ""))
        return np.array(text.split(), dtype=np.int64 if whole else float).reshape(shape)
    if encoding != "HDF":
        raise InputError(f"it has data in the {encoding} format. Save it with HDF5 or XML data")
    name, _, dataset = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its data file {path.parent / name} is missing")
    with h5py.File(path.parent / name, "r") as file:
        return file[dataset][...].reshape(shape)
