"""Gmsh files as plain arrays. Nothing here is collective.

Gmsh's own library is not used: it needs OpenGL, and runs a file that is no mesh as a script.
meshio's reader keeps one group of each entity and one section of each name.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type
from numpy.lib.recfunctions import structured_to_unstructured

from ...support.errors import InputError
from ...support.parallel import Array, Indices
from ..text import first_bytes, read_text
from .elements import Elements, rows_by_value

UNJOINED = "its periodic sides each take their own condition, unless periodic names their axes"

_SECTION = re.compile(rb"\$(\w+)[ \t]*(?:\r\n?|\n)")
_INT, _POINT = ["i4"], ["f8"] * 3

# Elements of one kind: that kind, their nodes' tags, and their rows in each physical group.
Block = tuple[str, Array, dict[int, Indices]]


class _Numbers:
    """The numbers of a section, in text or binary, as rows of given types."""

    def __init__(self, name: str, body: bytes, binary: bool, size: int) -> None:
        self.size, self._name, self._at = [f"u{size}"], name, 0
        self.binary, self._bytes = binary, body
        self._values = np.fromstring(body, sep=" ") if body.strip() and not binary else np.empty(0)

    def first_line(self) -> int:
        """The count that starts a section of version 2, which is text in any file."""
        line = re.match(rb"\s*(\d+)[ \t]*(?:\r\n?|\n)", self._bytes)
        if line is None:
            raise InputError(f"it is damaged: ${self._name} does not start with a count")
        self._at = line.end() if self.binary else 1
        return int(line[1])

    def peek(self, types: list[str], most: int = 1) -> Array:
        """The next rows: at least one, and at most as many as are left."""
        width = self._width(types)
        left = (len(self._bytes if self.binary else self._values) - self._at) // width
        if left < min(most, 1) or most < 0:
            raise InputError(f"it is damaged: ${self._name} has fewer rows than it states")
        count = min(most, left)
        if not self.binary:
            return self._values[self._at : self._at + count * width].reshape(count, width)
        row = np.dtype([("", kind) for kind in types])
        return structured_to_unstructured(np.frombuffer(self._bytes, row, count, self._at), float)

    def take(self, types: list[str], count: int) -> Array:
        rows = self.peek(types, count)
        if len(rows) < count:
            raise InputError(f"it is damaged: ${self._name} has fewer rows than it states")
        self._at += count * self._width(types)
        return rows

    def integers(self, types: list[str]) -> list[int]:
        return [int(value) for value in self.take(types, 1)[0]]

    def run(self, types: list[str], alike: Sequence[int], most: int) -> Array:
        """The rows up to the first that differs in the columns that settle a row's types."""
        window = 16
        while True:
            rows = self.peek(types, min(window, most))
            same = (rows[:, alike] == rows[0, alike]).all(axis=1)
            if not same.all() or len(rows) < window:
                return self.take(types, len(rows) if same.all() else int(same.argmin()))
            window *= 4

    def finish(self) -> None:
        if self._bytes[self._at :].strip() if self.binary else self._at < len(self._values):
            raise InputError(f"it is damaged: ${self._name} has more rows than it states")

    def _width(self, types: list[str]) -> int:
        return sum(int(kind[1]) for kind in types) if self.binary else len(types)


def read_gmsh(path: Path) -> Elements:
    """Read a .msh file of version 2.2 or 4.1, ASCII or binary."""
    is_binary = re.search(rb"\$MeshFormat\s+\S+\s+1\s", first_bytes(path))
    data = path.read_bytes() if is_binary else read_text(path).encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s+", data)
    if header is None:
        raise InputError("it is not a Gmsh mesh, as it has no $MeshFormat")
    version, binary = header[1].decode(), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"it has Gmsh format {version}. Save it as 4.1 or 2.2")
    if binary and not data.startswith(np.int32(1).tobytes(), header.end()):
        raise InputError("it is damaged, or has another machine's byte order. Save it as ASCII")
    sections = _sections(data)
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned. Save it without partitions")

    def numbers(name: str) -> Iterator[_Numbers]:
        for body in sections[name]:
            yield (section := _Numbers(name, body, binary, int(header[3])))
            section.finish()

    if version == "4.1":
        groups = dict(pair for section in numbers("Entities") for pair in _entities(section))
        nodes = [rows for section in numbers("Nodes") for rows in _nodes(section)]
        blocks = [block for section in numbers("Elements") for block in _blocks(section, groups)]
    else:
        nodes = [s.take(_INT + _POINT, s.first_line()) for s in numbers("Nodes")]
        nodes += [rows for s in numbers("ParametricNodes") for rows in _parametric_nodes(s)]
        blocks = [block for section in numbers("Elements") for block in _old_blocks(section)]
    if not nodes or not sections["Elements"]:
        raise InputError(f"it has no ${'Elements' if nodes else 'Nodes'}")
    elements = _numbered(np.concatenate(nodes), blocks)
    rows = re.findall(rb'(\d)\s+(\d+)\s+"([^\r\n]*)"', b"\n".join(sections["PhysicalNames"]))
    elements.names = {(int(dim), int(k)): name.decode(errors="replace") for dim, k, name in rows}
    if any(body.strip(b"0\0 \r\n") for body in sections["Periodic"]):
        elements.notes.append(UNJOINED)
    return elements


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """The bodies of the sections of each name."""
    sections, at = defaultdict(list), 0
    while start := _SECTION.search(data, at):
        name, end = start[1].decode(), data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"it is damaged or cut short: ${name} has no end")
        sections[name].append(data[start.end() : end])
        at = end + 1
    return sections


def _kind(number: int) -> tuple[str, int]:
    if number not in gmsh_to_meshio_type:
        raise InputError(f"it is damaged, or has elements of the unknown type {number}")
    return gmsh_to_meshio_type[number], num_nodes_per_cell[gmsh_to_meshio_type[number]]


def _entities(section: _Numbers) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """The dimension and tag of each entity, with its physical groups."""
    for dim, count in enumerate(section.integers(section.size * 4)):
        for _ in range(count):
            (tag,) = section.integers(_INT)
            section.take(_POINT, 2 if dim else 1)  # its bounding box
            # A sign gives the orientation of the entity in the group.
            groups = abs(section.take(_INT, *section.integers(section.size)))
            yield (dim, tag), groups.astype(int).ravel().tolist()
            if dim:
                section.take(_INT, *section.integers(section.size))  # its boundary


def _nodes(section: _Numbers) -> Iterator[Array]:
    """Rows of a tag and three coordinates."""
    for _ in range(section.integers(section.size * 4)[0]):
        dim, _, parametric, count = section.integers(_INT * 3 + section.size)
        tags = section.take(section.size, count)
        points = section.take(_POINT + _POINT[: dim if parametric else 0], count)
        yield np.hstack([tags, points[:, :3]])


def _parametric_nodes(section: _Numbers) -> Iterator[Array]:
    """Version 2 adds each node's entity, and its parameters if that is a curve or a surface."""
    left, types = section.first_line(), _INT + _POINT + _INT * 2
    while left:
        dim = int(section.peek(types)[0, 4])
        rows = section.run(types + _POINT[: dim % 3], [4], left)
        left -= len(rows)
        yield rows[:, :4]


def _blocks(section: _Numbers, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(section.integers(section.size * 4)[0]):
        dim, entity, number, count = section.integers(_INT * 3 + section.size)
        kind, corners = _kind(number)
        nodes = section.take(section.size * (1 + corners), count)[:, 1:]
        yield kind, nodes, dict.fromkeys(groups.get((dim, entity), ()), np.arange(count))


def _old_blocks(section: _Numbers) -> Iterator[Block]:
    """In version 2 each element has its own tags, of which the first is its physical group."""
    left = section.first_line()
    while left > 0:
        # In binary, a type, a count of elements and one of tags stand before the elements.
        first, second, tags = map(int, section.peek(_INT * 3)[0])
        kind, corners = _kind(first if section.binary else second)
        if not 0 <= tags < 2**16:
            raise InputError(f"it is damaged: an element has {tags} tags")
        types = _INT * (tags + corners)
        if not section.binary:
            rows = section.run(_INT * 3 + types, [1, 2], left)[:, 3:]
        elif second == 1:
            rows = section.run(_INT * 4 + types, [0, 1, 2], left)[:, 4:]
        else:
            rows = section.take(_INT + types, section.integers(_INT * 3)[1])[:, 1:]
        left -= len(rows)
        groups = rows_by_value(rows[:, 0]) if tags else {}
        yield kind, rows[:, tags:], {n: members for n, members in groups.items() if n != 0}


def _numbered(nodes: Array, blocks: list[Block]) -> Elements:
    """Turn the nodes' tags into rows. Sections may repeat a node, but not move it."""
    tags, first, inverse = np.unique(nodes[:, 0], return_index=True, return_inverse=True)
    if len(tags) < len(nodes) and (moved := (nodes != nodes[first[inverse]]).any(axis=1)).any():
        raise InputError(
            f"it has two places for node {nodes[moved.argmax(), 0]:.0f}, so it may hold several "
            "meshes. Save each in a file of its own"
        )
    cells = []
    for kind, named, _ in blocks:
        at = np.searchsorted(tags, named).clip(max=len(tags) - 1)
        cells.append(meshio.CellBlock(kind, np.where(tags[at] == named, first[at], -1)))
    starts = list(accumulate(map(len, cells), initial=0))[:-1]
    groups = [{(0, number): rows for number, rows in found.items()} for *_, found in blocks]
    return Elements(nodes[:, 1:], cells, starts, groups)
