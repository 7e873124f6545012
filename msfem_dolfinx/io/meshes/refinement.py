"""Cuts each element of a mesh file into equal parts, with its groups."""

import itertools
from dataclasses import replace

import meshio
import numpy as np

from ...mesh.box import cell_corners
from ...support.limits import require_cells, require_memory
from ...support.parallel import Indices
from .elements import Elements

# The corners of each kind in VTK's order. A simplex is the part of a box where x ≥ y ≥ z.
_SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
_BOXES = {"quad": _SQUARE, "hexahedron": [[*corner, z] for z in (0, 1) for corner in _SQUARE]}
_SIMPLICES = {"line": 1, "triangle": 2, "tetra": 3}


def refined(elements: Elements, parts: int) -> Elements:
    """With so many parts along each edge. `elements` must be the whole file."""
    kinds = {k: b.type for k, b in enumerate(elements.blocks) if b.type in _BOXES | _SIMPLICES}
    count = sum(len(elements.blocks[k]) * parts ** elements.blocks[k].dim for k in kinds)
    require_cells(count, "the refined mesh")
    require_memory(1500 * count, "the refined mesh")
    blocks, groups, children = list(elements.blocks), list(elements.groups), {}
    keys: list[Indices] = []
    for k, kind in kinds.items():
        weights, cells = _pattern(kind, parts)
        # With their nodes in one order, neighbouring simplices cut their common face alike.
        nodes = np.sort(blocks[k].data, axis=1) if kind in _SIMPLICES else blocks[k].data
        first = sum(map(len, keys)) + len(weights) * np.arange(len(nodes))
        children[k] = (first[:, None, None] + cells).reshape(-1, cells.shape[1])
        # A new node is named by the old nodes that it is a mean of, each with its weight.
        named = np.where(weights > 0, nodes[:, None].astype(np.int64) * (parts**3 + 1) + weights, 0)
        named = np.pad(named.reshape(-1, nodes.shape[1]), [(0, 0), (8 - nodes.shape[1], 0)])
        keys.append(np.sort(named, axis=1))
        groups[k] = {
            key: (len(cells) * rows[:, None] + np.arange(len(cells))).ravel()
            for key, rows in groups[k].items()
        }
    distinct, numbers = np.unique(
        np.vstack([np.zeros((0, 8), int), *keys]), return_inverse=True, axis=0
    )
    parents, weights = np.divmod(distinct, parts**3 + 1)
    points = np.einsum("nk,nkd->nd", weights / parts**3, elements.points[parents])
    for k, kind in kinds.items():
        blocks[k] = meshio.CellBlock(kind, len(elements.points) + numbers[children[k]])
    starts = np.cumsum([0, *map(len, blocks)])[:-1].tolist()
    points = np.vstack([elements.points, points])  # named points keep their nodes
    return replace(elements, points=points, blocks=blocks, starts=starts, groups=groups)


def _pattern(kind: str, parts: int) -> tuple[Indices, Indices]:
    """The weights of the corners in each new node, which sum to `parts`³, and the new elements."""
    dim = _SIMPLICES.get(kind) or len(_BOXES[kind][0])
    places = np.array(list(itertools.product(range(parts + 1), repeat=dim)))
    origins = places[(places < parts).all(axis=1)]
    if kind in _BOXES:
        corners = np.array(_BOXES[kind])
        cells = origins[:, None] + corners
        weights = np.where(corners, places[:, None], parts - places[:, None]).prod(axis=2)
        weights *= parts ** (3 - dim)
    else:
        cells = (origins[:, None, None] + cell_corners(dim, True)).reshape(-1, dim + 1, dim)
        cells = cells[(np.diff(cells, axis=2) <= 0).all(axis=(1, 2))]
        weights = -np.diff(places, prepend=parts, append=0) * parts**2
    used, cells = np.unique(cells @ (parts + 1) ** np.arange(dim)[::-1], return_inverse=True)
    return weights[used], cells
