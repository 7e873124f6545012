"""XDMF files as plain arrays, whole or in slices. Nothing here is collective.

meshio cannot read the further grids in which DOLFINx writes tags. DOLFINx's own reader needs the
names of the grids, and reads collectively, so that one rank's failure leaves the others waiting.
"""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import h5py
import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from numpy.typing import NDArray

from ...support.errors import InputError
from ...support.parallel import Indices
from .elements import MOST_SETS, MOST_TAGS, Elements, rows_by_value

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_WIDTHS = {"xy": 2, "xyz": 3, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
_SAMPLE = 4096  # the cells from which an attribute is judged


def can_slice(path: Path, name: str | None) -> bool:
    """Whether a run of elements can be read without those before it."""
    grids, _ = _grids(path, name)
    encodings = {item.get("Format") for grid in grids for item in grid.findall("*/DataItem")}
    return encodings == {"HDF"} and all(_kind(grid).lower() != "mixed" for grid in grids)


def read_xdmf(path: Path, name: str | None, part: int = 0, parts: int = 1) -> Elements:
    """Read a mesh, by default the first, and its tags: where `can_slice`, a part of each array."""

    def rows(item: Element) -> slice:
        count = _shape(item)[0]
        return slice(count * part // parts, count * (part + 1) // parts)

    grids, notes = _grids(path, name)
    parts_of_x = [_read(path, item, rows(item)) for item in grids[0].findall("Geometry/DataItem")]
    points = parts_of_x[0] if len(parts_of_x) == 1 else np.column_stack(parts_of_x)
    if points.shape[1:] not in ((2,), (3,)):
        raise InputError("it is damaged: its points do not have 2 or 3 coordinates")
    elements = Elements(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), sets=[], notes=notes)
    start = 0
    for grid in grids:
        topology, kind = grid.findall("Topology/DataItem")[0], _kind(grid)
        nodes = _read(path, topology, rows(topology)).astype(np.int64, copy=False)
        if kind.lower() == "mixed":
            blocks = _mixed(nodes)
            count = sum(map(len, blocks))
        elif kind.lower() in _KINDS:
            blocks, count = [meshio.CellBlock(_KINDS[kind.lower()], nodes)], _shape(topology)[0]
        else:
            raise InputError(f"it has {kind} cells, which are not supported")
        for block in blocks:
            block.data -= int(grid.findall("Topology")[0].get("BaseOffset", 0))
        offsets = np.cumsum([0, *map(len, blocks)])[:-1]
        groups: list[dict[tuple[int, int], Indices]] = [{} for _ in blocks]
        for k, (label, item) in enumerate(_tags(path, grid, tags_only=grid is not grids[0])):
            if _shape(item)[0] not in (0, count):
                raise InputError(
                    f"it is damaged: it has {_shape(item)[0]} tags for {count} elements"
                )
            index, tags = len(elements.sets), _whole_numbers(_read(path, item, rows(item)).ravel())
            taken = any(label == other for other, _ in elements.sets)
            elements.sets.append((f"{label}-{index + 1}" if taken else label, k == 0))
            for found, values in zip(groups, np.split(tags, offsets[1:]), strict=True):
                found |= {(index, n): members for n, members in rows_by_value(values).items()}
        elements.blocks += blocks
        elements.starts += (start + rows(topology).start + offsets).tolist()
        elements.groups += groups
        start += count
    return elements


def _mixed(numbers: NDArray[np.int64]) -> list[meshio.CellBlock]:
    """Each element is its type and its nodes. A point or a line has their count in between."""
    blocks, at, numbers = [], 0, numbers.ravel()
    while at < len(numbers):
        kind = xdmf_idx_to_meshio_type[int(numbers[at])]
        head = 2 if kind in ("vertex", "line") else 1
        if head == 2 and numbers[at + 1] != num_nodes_per_cell[kind]:
            raise InputError("it has a point or a line with several parts")
        width, end = head + num_nodes_per_cell[kind], at
        while end < len(numbers) and numbers[end] == numbers[at]:
            end += width
        blocks.append(meshio.CellBlock(kind, numbers[at:end].reshape(-1, width)[:, head:]))
        at = end
    return blocks


def _grids(path: Path, name: str | None) -> tuple[list[Element], list[str]]:
    """The grid that is the mesh, then those that hold its tags, and notes on all others."""
    tree = parse(path)
    grids = tree.findall("Domain/Grid[Topology]")
    for series in tree.findall("Domain/Grid[@CollectionType='Temporal']"):
        grids += series.findall("Grid[Topology][Geometry]")[:1]
    meshes = [grid for grid in grids if _points_of(grid)]
    if not meshes:
        raise InputError("it holds no whole mesh: a grid with a Topology and a Geometry")
    names = ", ".join(repr(grid.get("Name", "")) for grid in meshes)
    mesh = next((grid for grid in meshes if name in (None, grid.get("Name"))), None)
    if mesh is None:
        raise InputError(f"it has no mesh called {name!r}, but only {names}")

    # Legacy FEniCS may state the same points again for each set of tags.
    others = [grid for grid in meshes if _points_of(grid) != _points_of(mesh)]
    kept, notes = [mesh], []
    if others and name is None:
        notes.append(f"of its meshes {names}, the first was read. Choose one with grid")
    for place, grid in enumerate(grids):
        owners = _owners(grid, grids[:place], meshes)
        ours = [owner not in others for owner in owners]
        if all(ours) and grid is not mesh and grid.find("Attribute[@Center='Cell']") is not None:
            kept.append(grid)
        elif any(ours) and not all(ours):
            notes.append(f"the tags {grid.get('Name')!r} were not read, as they name no mesh")
    for grid in kept:
        _state_rows(grid.findall("Topology/DataItem"), _kind(grid))
    geometry = mesh.findall("Geometry")[0]
    _state_rows(
        geometry.findall("DataItem"), geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    )
    return kept, notes


def _points_of(grid: Element) -> str:
    """The text of a grid's own points, or of their place in an HDF5 file."""
    return (grid.findtext("Geometry/DataItem") or "").strip()


def _owners(grid: Element, earlier: list[Element], meshes: list[Element]) -> list[Element]:
    """The meshes whose nodes a grid may be using."""
    if grid in meshes:
        return [grid]
    pointers = " ".join(f"{part.get('xpointer')} {part.text}" for part in grid)
    if named := re.search(r"""@Name=["']([^"']*)""", pointers):
        return [mesh for mesh in meshes if mesh.get("Name") == named[1]][:1] or meshes
    if numbered := re.search(r"Grid\[(\d+)]", pointers):
        return [mesh for mesh in earlier[int(numbered[1]) - 1 :][:1] if mesh in meshes] or meshes
    # DOLFINx's default pointer fits every mesh. Tags are written after theirs.
    return [mesh for mesh in earlier if mesh in meshes] or meshes


def _state_rows(items: list[Element], kind: str) -> None:
    """Give an array that is stated as one long list a row for each point or element."""
    width = _WIDTHS.get(kind.lower())
    for item in items:
        if width and len(shape := _shape(item)) == 1 and shape[0] % width == 0:
            item.set("Dimensions", f"{shape[0] // width} {width}")


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    return topology.get("TopologyType", topology.get("Type", ""))


def _tags(path: Path, grid: Element, tags_only: bool) -> list[tuple[str, Element]]:
    """The whole-number cell attributes of a grid by name, with Gmsh's physical groups first."""
    attributes, found = grid.findall("Attribute[@Center='Cell']"), list[tuple[str, Element]]()
    for attribute in sorted(attributes, key=lambda a: a.get("Name") != "gmsh:physical"):
        item, name = attribute.findall("DataItem")[0], attribute.get("Name", "tags")
        if name == "gmsh:geometrical" or math.prod(_shape(item)[1:]) != 1:
            continue
        sample = _read(path, item, slice(_SAMPLE if found else 0))
        whole = sample.dtype.kind in "iu" or (tags_only and not found)
        if whole and len(np.unique(sample)) <= MOST_TAGS:
            found.append((name, item))
    return found


def _whole_numbers(tags: NDArray) -> NDArray[np.int64]:
    with np.errstate(invalid="ignore"):
        numbers = tags.astype(np.int64)  # legacy FEniCS's largest size_t, for no tag, becomes -1
    if tags.dtype.kind == "f" and (numbers != tags).any():
        raise InputError("it has a tag that is not a whole number")
    if (abs(numbers) >= 2**62 // MOST_SETS).any():
        raise InputError(f"it has the tag {abs(numbers).max()}, which is too large")
    return numbers


def _shape(item: Element) -> tuple[int, ...]:
    return tuple(map(int, item.attrib["Dimensions"].split()))


def _read(path: Path, item: Element, rows: slice) -> NDArray:
    text, encoding, shape = (item.text or "").strip(), item.get("Format", "XML"), _shape(item)
    if encoding == "XML":
        kind = item.get("NumberType", item.get("DataType", ""))
        if not kind and not re.search(r"[^\d\s]", text):  # legacy FEniCS states none for tags
            kind = "UInt"
        dtype = {"Int": np.int64, "UInt": np.uint64}.get(kind, float)
        return np.array(text.split(), dtype=dtype).reshape(shape)[rows]
    if encoding != "HDF":
        raise InputError(f"it has data in the {encoding} format. Save it with HDF5 or XML data")
    name, _, key = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its data file {path.parent / name} is missing")
    with h5py.File(path.parent / name, "r", locking=False) as file:
        data = file[key]
        if data.size != math.prod(shape):
            raise InputError(f"it is damaged: {text} has the shape {data.shape}, not {shape}")
        if len(data) != shape[0]:  # stored in other rows than it states
            return data[...].reshape(shape)[rows]
        return data[rows].reshape(-1, *shape[1:])
