"""Makes a file's elements all of one kind, and of degree 1."""

from dataclasses import replace

import meshio
import numpy as np

from ...support.errors import Note
from ...support.parallel import Indices
from .elements import Elements

# In Gmsh's order and in VTK's, the corners come first.
_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6}
_CORNERS |= {"hexahedron": 8}
_FACES = {
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}
_MOST_PARTS = 6


def simplified(elements: Elements) -> Elements:
    """Cells of a higher degree keep their corners, and mixed cells are split into simplices."""
    blocks, notes = list(elements.blocks), list(elements.notes)
    for k, block in enumerate(blocks):
        if (kind := block.type.rstrip("0123456789")) != block.type and kind in _CORNERS:
            blocks[k] = meshio.CellBlock(kind, block.data[:, : _CORNERS[kind]])
            notes.append(Note("its cells of a higher degree keep only their corners"))
    dim = max((block.dim for block in blocks if len(block)), default=0)
    kinds = {block.type for block in blocks if block.dim == dim and len(block)}
    groups, starts = list(elements.groups), [_MOST_PARTS * start for start in elements.starts]
    if dim > 1 and (len(kinds) > 1 or kinds & {"pyramid", "wedge"}):
        notes.append(Note(f"its cells ({', '.join(sorted(kinds))}) were split into simplices"))
        for k, block in enumerate(blocks):
            if block.type == "quad" or block.type in _FACES:
                blocks[k], counts = _split(block)
                groups[k] = {key: _parts_of(rows, counts) for key, rows in groups[k].items()}
    notes = list(dict.fromkeys(notes))
    return replace(elements, blocks=blocks, starts=starts, groups=groups, notes=notes)


def _split(block: meshio.CellBlock) -> tuple[meshio.CellBlock, Indices]:
    """Each face and cell is cut through its lowest node, so neighbours agree on their cuts."""
    nodes = block.data
    if block.type == "quad":
        halves = _triangles(nodes).reshape(-1, 3)
        return meshio.CellBlock("triangle", halves), np.arange(len(nodes) + 1) * 2
    faces = [nodes[:, list(map(int, face))] for face in _FACES[block.type]]
    bases = np.concatenate([_triangles(face) for face in faces], axis=1)
    apexes = np.broadcast_to(nodes.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
    solid = (bases != apexes).all(axis=2)
    cones = np.concatenate([apexes, bases], axis=2)[solid]
    return meshio.CellBlock("tetra", cones), np.append(0, solid.sum(axis=1).cumsum())


def _triangles(faces: Indices) -> Indices:
    if faces.shape[1] == 3:
        return faces[:, None]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _parts_of(rows: Indices, firsts: Indices) -> Indices:
    parts = firsts[rows, None] + np.arange(_MOST_PARTS)
    return parts[parts < firsts[rows + 1, None]]
