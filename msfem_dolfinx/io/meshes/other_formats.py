"""Any further mesh format that meshio reads, with its sets and tags as groups."""

from itertools import accumulate
from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import reader_map  # `meshio.read` ends the process if it fails

from ...support.errors import InputError
from ...support.parallel import Indices
from .abaqus import read_abaqus
from .elements import MOST_TAGS, Elements, rows_by_value


def read_other(path: Path) -> Elements:
    endings = [end for end in meshio.extension_to_filetypes if path.name.lower().endswith(end)]
    formats = [f for end in endings for f in meshio.extension_to_filetypes[end] if f in reader_map]
    if not formats:
        raise InputError("its name must end as that of a format which meshio reads, such as .msh")
    try:
        mesh = read_abaqus(path) if formats[0] == "abaqus" else reader_map[formats[0]](str(path))
    except ImportError as error:
        raise InputError(f"meshio needs a further package for it: {error.name}") from None
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
    elements = Elements(points, list(mesh.cells), groups=[{} for _ in mesh.cells], sets=[])
    for label, parts in sorted(mesh.cell_data.items(), key=lambda item: item[0] != "gmsh:physical"):
        if label != "gmsh:geometrical" and _are_tags(parts):
            for found, tags in zip(elements.groups, parts, strict=True):
                index = len(elements.sets)
                found |= {(index, n): rows for n, rows in rows_by_value(tags.ravel()).items()}
            elements.sets.append((label, not elements.sets))

    # Named sets are numbered after the tags.
    number = max((n for found in elements.groups for _, n in found), default=0)
    elements.sets.append(("set", True))

    def add(name: str, block: int, rows: Indices) -> None:
        elements.groups[block][len(elements.sets) - 1, number] = np.asarray(rows, dtype=np.int64)
        elements.names[elements.blocks[block].dim, number] = name

    for name, parts in mesh.cell_sets.items():
        number += 1
        for block, rows in enumerate(parts):
            if rows is not None and len(rows):
                add(name, block, rows)
    for name, nodes in mesh.point_sets.items():
        number += 1
        elements.blocks.append(meshio.CellBlock("vertex", np.reshape(nodes, (-1, 1))))
        elements.groups.append({})
        add(name, -1, np.arange(len(nodes)))
    elements.starts = list(accumulate(map(len, elements.blocks), initial=0))[:-1]
    return elements


def _are_tags(parts: list[np.ndarray]) -> bool:
    whole = all(part.dtype.kind in "iu" and part.size == len(part) for part in parts)
    return whole and len(np.unique(np.concatenate(parts, axis=None))) <= MOST_TAGS
