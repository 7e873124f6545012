"""XDMF files as plain arrays, whole or in slices. Nothing here is collective.

meshio cannot read the further grids in which DOLFINx writes tags. DOLFINx's own reader needs the
names of the grids, and reads collectively, so that one rank's failure leaves the others waiting.
"""

import math
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from ...support.errors import InputError
from .elements import Elements, rows_by_value

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_WIDTHS = {"xy": 2, "xyz": 3, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def can_slice(path: Path) -> bool:
    """Whether a run of elements can be read without those before it."""
    grids = _grids(path)
    encodings = {item.get("Format") for grid in grids for item in grid.findall("*/DataItem")}
    return encodings == {"HDF"} and all(_kind(grid).lower() != "mixed" for grid in grids)


def read_xdmf(path: Path, part: int = 0, parts: int = 1) -> Elements:
    """Read a file's first mesh and its tags: where `can_slice`, one part of each array."""

    def rows(item: Element) -> slice:
        count = _shape(item)[0]
        return slice(count * part // parts, count * (part + 1) // parts)

    grids = _grids(path)
    geometry = grids[0].findall("Geometry/DataItem")[0]
    points = _read(path, geometry, rows(geometry))
    if points.shape[1:] not in ((2,), (3,)):
        raise InputError("it is damaged: its points do not have 2 or 3 coordinates")
    elements = Elements(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    start = 0
    for grid in grids:
        topology, kind = grid.findall("Topology/DataItem")[0], _kind(grid)
        nodes = _read(path, topology, rows(topology)).astype(np.int64, copy=False)
        if kind.lower() == "mixed":
            blocks = translate_mixed_cells(nodes)
            count = sum(map(len, blocks))
        elif kind.lower() in _KINDS:
            blocks, count = [meshio.CellBlock(_KINDS[kind.lower()], nodes)], _shape(topology)[0]
        else:
            raise InputError(f"it has {kind} cells, and only those of degree 1 are supported")
        tags: NDArray = np.empty(0)
        if (item := _tags(path, grid, tags_only=grid is not grids[0])) is not None:
            if _shape(item)[0] not in (0, count):
                raise InputError(
                    f"it is damaged: it has {_shape(item)[0]} tags for {count} elements"
                )
            tags = _whole_numbers(_read(path, item, rows(item)).ravel())
        offsets = np.cumsum([0, *map(len, blocks)])[:-1]
        elements.blocks += blocks
        elements.starts += (start + rows(topology).start + offsets).tolist()
        elements.groups += [rows_by_value(values) for values in np.split(tags, offsets[1:])]
        start += count
    return elements


def _grids(path: Path) -> list[Element]:
    """The first grid that is a mesh, and then those that hold only tags."""
    tree = parse(path)
    grids = tree.findall("Domain/Grid[Topology]")
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    meshes += tree.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology][Geometry]")
    if not meshes:
        raise InputError("it holds no whole mesh: a grid with a Topology and a Geometry")
    grids = [meshes[0], *(grid for grid in grids if grid not in meshes)]
    for grid in grids:
        _state_rows(grid.findall("Topology/DataItem"), _kind(grid))
    geometry = grids[0].findall("Geometry")[0]
    _state_rows(
        geometry.findall("DataItem"), geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    )
    return grids


def _state_rows(items: list[Element], kind: str) -> None:
    """Give an array that is stated as one long list a row for each point or element."""
    width = _WIDTHS.get(kind.lower())
    for item in items:
        if width and len(shape := _shape(item)) == 1 and shape[0] % width == 0:
            item.set("Dimensions", f"{shape[0] // width} {width}")


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", ""))


def _tags(path: Path, grid: Element, tags_only: bool) -> Element | None:
    """The first whole-number cell attribute of a grid, or Gmsh's physical groups if present."""
    attributes = grid.findall("Attribute[@Center='Cell']")
    for attribute in sorted(attributes, key=lambda a: a.get("Name") != "gmsh:physical"):
        if attribute.get("Name") != "gmsh:geometrical":
            item = attribute.findall("DataItem")[0]
            whole = tags_only or _read(path, item, slice(0)).dtype.kind in "iu"
            if whole and math.prod(_shape(item)[1:]) == 1:
                return item
    return None


def _whole_numbers(tags: NDArray) -> NDArray[np.int64]:
    with np.errstate(invalid="ignore"):
        numbers = tags.astype(np.int64)
    if (numbers != tags).any():
        raise InputError("it has a tag that is not a whole number")
    return numbers


def _shape(item: Element) -> tuple[int, ...]:
    return tuple(map(int, item.attrib["Dimensions"].split()))


def _read(path: Path, item: Element, rows: slice) -> NDArray:
    text, encoding, shape = (item.text or "").strip(), item.get("Format", "XML"), _shape(item)
    if encoding == "XML":
        whole = "Int" in item.get("NumberType", item.get("DataType", ""))
        return np.array(text.split(), dtype=np.int64 if whole else float).reshape(shape)[rows]
    if encoding != "HDF":
        raise InputError(f"it has data in the {encoding} format. Save it with HDF5 or XML data")
    name, _, key = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its data file {path.parent / name} is missing")
    with h5py.File(path.parent / name, "r") as file:
        data = file[key]
        if data.size != math.prod(shape):
            raise InputError(f"it is damaged: {text} has the shape {data.shape}, not {shape}")
        if len(data) != shape[0]:  # stored in other rows than it states
            return data[...].reshape(shape)[rows]
        return data[rows].reshape(-1, *shape[1:])
