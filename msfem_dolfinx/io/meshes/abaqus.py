"""The mesh in an Abaqus input file.

meshio's reader is not used: it keeps only the last part, leaves instances where they were drawn,
and ends a block at a comment.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from ...support.errors import InputError
from ...support.parallel import Array, Indices
from ..text import read_text

# The types of elements, with their count of nodes, and the shape that each count stands for.
_SHAPES = {
    r"[AD]?C+3D(\d+)": {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10"}
    | {15: "wedge15", 20: "hexahedron20"},
    r"(?:[AD]C+2D|CP[ES]G?|(?:DC)?C?AX|D?S|STRI|[MR]3D)(\d)": {3: "triangle", 4: "quad"}
    | {6: "triangle6", 8: "quad8", 9: "quad9"},
    r"(?:T[23]D|R2D|DC+1D|B(?=[23]1))([23])": {2: "line", 3: "line3"},
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "PARAMETER"}
_INPUT = re.compile(r'(?i)(\*\w.*?), *input *= *"?([^,"]*)"?(.*)')
_DEEPEST = 16  # includes within includes

Keyword = tuple[str, dict[str, str], list[str]]


@dataclass
class _Part:
    """Nodes and elements have their labels in the first column."""

    nodes: list[Array] = field(default_factory=list)
    blocks: list[tuple[str, Indices]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)


def read_abaqus(path: Path) -> meshio.Mesh:
    """Each instance has nodes of its own. Sets of one name are joined, in any letter case."""
    parts, placed, spelled = dict[str, _Part](), {"": (part := _Part())}, dict[str, str]()
    for name, options, lines in _keywords(path):
        if name in _GENERATORS and lines:
            raise InputError(f"*{name} is not supported: write out all nodes and elements")
        label, labels = options.get("NAME", "").upper(), list[int]()
        if name == "PART":
            part = parts[label] = _Part()
        elif name == "INSTANCE":
            part = placed[label] = _Part()
            drawn, moves = parts[options["PART"].upper()], lines
        elif name == "END INSTANCE":
            part.nodes = [_moved(nodes, moves) for nodes in drawn.nodes + part.nodes]
            part.blocks += drawn.blocks
            part.sets = {key: [*members] for key, members in drawn.sets.items()} | part.sets
        elif name == "NODE" and lines:
            rows = [([*map(float, _words(line))] + [0.0] * 3)[:4] for line in lines]
            part.nodes.append(np.array(rows))
            labels = [int(row[0]) for row in rows]
        elif name == "ELEMENT" and lines:
            shape, count = _shape(options["TYPE"].upper())
            part.blocks.append((shape, np.array(_words(*lines), np.int64).reshape(-1, 1 + count)))
            labels = part.blocks[-1][1][:, 0].tolist()
        if name in ("END PART", "END INSTANCE"):
            part = placed[""]
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(name, name)
        if kind in ("NSET", "ELSET") and kind in options:
            owner = placed[options["INSTANCE"].upper()] if "INSTANCE" in options else part
            key = spelled.setdefault(options[kind].upper(), options[kind]).upper()
            labels = labels or _members(owner, kind, lines, "GENERATE" in options)
            owner.sets.setdefault((kind, key), []).extend(labels)
    return _joined([part for part in placed.values() if part.blocks], spelled)


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    if depth > _DEEPEST:
        raise InputError("its files include each other")
    for line in re.sub(r"(?m)^(\*[^*].*,) *\n(?=[^*\n]*=)", r"\1", read_text(path)).split("\n"):
        line = line.strip()
        given = _INPUT.fullmatch(line)
        if given:
            yield from [given[1] + given[3]] * (given[1].strip().upper() != "*INCLUDE")
            yield from _lines(path.parent / given[2].strip(), depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _keywords(path: Path) -> list[Keyword]:
    found: list[Keyword] = [("", {}, [])]
    for line in _lines(path):
        if line[0] == "*":
            name, *rest = (word.partition("=") for word in line[1:].split(","))
            options = {key.strip().upper(): value.strip(' "') for key, _, value in rest}
            found.append((name[0].strip().upper(), options, []))
        else:
            found[-1][2].append(line)
    return found


def _words(*lines: str) -> list[str]:
    """An empty entry within a line is zero."""
    return [word.strip() or "0" for line in lines for word in line.rstrip(", ").split(",")]


def _shape(kind: str) -> tuple[str, int]:
    for pattern, shapes in _SHAPES.items():
        if found := re.match(pattern, kind):
            count = 2 if kind[0] == "B" else int(found[1])
            if count in shapes:
                return shapes[count], count
    raise InputError(f"its elements of the type {kind[:20]} are not supported")


def _members(part: _Part, kind: str, lines: list[str], generated: bool) -> list[int]:
    found = list[int]()
    for words in map(_words, lines):
        if generated:
            first, last, step = [*map(int, words), 1][:3]
            found += range(first, last + 1, step)
        for word in () if generated else words:
            named = part.sets.get((kind, word.strip('"').upper()))
            if named is None and not word.isdigit():
                raise InputError(f"a set holds {word[:40]!r}, which is no label or set of its part")
            found += [int(word)] if word.isdigit() else named or []
    return found


def _moved(nodes: Array, lines: list[str]) -> Array:
    """An instance is shifted, and then turned by some degrees about the line through two points."""
    shift, *turns = [np.array(_words(line), float) for line in lines] or [np.zeros(3)]
    x = nodes[:, 1:] + np.pad(shift, (0, 3 - len(shift)))
    for turn in turns:
        start, axis = turn[:3], turn[3:6] - turn[:3]
        rotation = Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True)
        x = start + (x - start) @ rotation.as_matrix().round(15).T
    return np.column_stack([nodes[:, 0], x])


def _joined(parts: list[_Part], spelled: dict[str, str]) -> meshio.Mesh:
    if not parts:
        raise InputError("it has no elements, or no instance of its parts")
    points, cells, first = list[Array](), list[tuple[str, Indices]](), 0
    count = sum(len(part.blocks) for part in parts)
    cell_sets, point_sets = dict[str, list](), dict[str, Indices]()
    for part in parts:
        nodes = np.vstack([np.empty((0, 4)), *part.nodes])
        labels, order = np.unique(nodes[:, 0], return_index=True)
        for shape, rows in part.blocks:
            if len(missing := np.setdiff1d(rows[:, 1:], labels)):
                raise InputError(f"an element has the node {missing[0]}, which is not listed")
            for (kind, key), members in part.sets.items():
                if kind == "ELSET":
                    blocks = cell_sets.setdefault(spelled[key], [np.zeros(0, int)] * count)
                    blocks[len(cells)] = np.flatnonzero(np.isin(rows[:, 0], members))
            cells.append((shape, first + order[np.searchsorted(labels, rows[:, 1:])]))
        for (kind, key), members in part.sets.items():
            if kind == "NSET":
                own = first + np.flatnonzero(np.isin(nodes[:, 0], members))
                point_sets[spelled[key]] = np.append(point_sets.get(spelled[key], own[:0]), own)
        points.append(nodes[:, 1:])
        first += len(nodes)
    return meshio.Mesh(np.vstack(points), cells, cell_sets=cell_sets, point_sets=point_sets)
