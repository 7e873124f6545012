"""`msfem upscale`."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from ..case.case import beside
from ..case.medium import CORNERS, Medium
from ..case.schema import read_case
from ..io.results.folder import OutputFolder
from ..io.results.tables import write_json
from ..io.results.upscaled import BLOCK_FILES, write_blocks
from ..pictures.plot import plot
from ..support.console import Console
from ..support.errors import InputError, collected_warnings
from ..support.limits import require_memory
from ..support.parallel import on_root
from ..support.stopwatch import Stopwatch
from ..upscaling.blocks import upscaled

FILES = "upscale.json", "upscale.png", *BLOCK_FILES
# What the cell problems take for each node, in 2D and in 3D.
NODE_BYTES = {2: 1500, 3: 2200}


def upscale(given: Namespace, console: Console) -> None:
    """Only the case's mesh, κ and c count, so the rest of it need not be complete."""
    comm, path, clock = console.comm, partial(beside, given.case.parent), Stopwatch()
    keys = on_root(comm, lambda: read_case(given.case))
    if keys.kappa is None:
        raise InputError("upscale takes a case with one field, under [kappa]")

    def room(nodes: int, dim: int) -> None:
        require_memory(NODE_BYTES[dim] * nodes / comm.size, f"upscaling {nodes:,} nodes", comm)

    with clock("setup"), collected_warnings() as caught:
        keys.domain.elements = None  # both kinds are used
        medium = Medium(keys.domain, keys.kappa, path, comm, len(given.blocks or "xy"), room)
        kappa, capacity = (
            table and medium.field(name, table, keys.equation.parameters)
            for name, table in (("kappa", keys.kappa), ("capacity", keys.capacity))
        )
    doubts = [text for text in caught if not text.endswith(CORNERS)]
    out = OutputFolder(given.out, given.overwrite, console)
    out.require_apart(FILES, map(path, keys.files()))
    with out.claimed(given.command):
        with clock("solving"):
            options = given.conditions, given.blocks, console.progress
            found = upscaled(medium.mesh, kappa, capacity, *options)
        names = "tensor lower upper conditions uncertainty arithmetic harmonic capacity porosity"
        summary: dict[str, Any] = {
            name: np.asarray(getattr(found, name)).tolist()
            for name in [*names.split(), "tortuosity"]
        }
        out.clear(FILES)
        if blocks := found.blocks:
            on_root(comm, lambda: write_blocks(out.path, blocks))
            summary["blocks"] = {"shape": given.blocks, "flows": blocks.flows, "files": BLOCK_FILES}
        plot(found, out.path / FILES[1], title=given.case.name)
        summary |= {"warnings": doubts, "ranks": comm.size, "seconds": clock.seconds}
        on_root(comm, lambda: write_json(out.path / FILES[0], summary))
    console.table([*found._rows(), ("results", str(out.path))], doubts)
