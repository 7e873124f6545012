"""Gmsh files as plain arrays. Nothing here is collective.

Gmsh's own library is not used: it needs OpenGL, and runs a file that is no mesh as a script.
"""

import codecs
import io
import re
import tempfile
from collections import defaultdict
from itertools import accumulate, islice
from pathlib import Path

import meshio
import numpy as np

from ...support.errors import InputError
from ...support.parallel import Indices
from .elements import Elements, rows_by_value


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
    starts = list(accumulate(map(len, mesh.cells), initial=0))[:-1]
    return Elements(mesh.points, mesh.cells, starts, groups, names)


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
