"""The final state as a NumPy archive."""

import zipfile
from pathlib import Path

import numpy as np
from dolfinx import fem

from ...mesh.numbering import NodeOrder, node_coordinates
from ..atomic import atomic_path
from ..relay import Call, relay
from .tables import FORMAT_VERSION


def write_solution(path: str | Path, u: fem.Function | dict[str, fem.Function]) -> None:
    """Write `points`, each field and `format_version` to an .npz file, atomically. Collective.

    Rows are in the order of the node ids, which does not depend on the rank count.
    """
    fields = u if isinstance(u, dict) else {"u": u}
    V = next(iter(fields.values())).function_space
    comm, order, owned = V.mesh.comm, NodeOrder(V), V.dofmap.index_map.size_local
    chunks = {
        "points": order.to_chunk(node_coordinates(V)[:owned]),
        **{name: order.to_chunk(field.x.array[:owned]) for name, field in fields.items()},
    }

    def write(ask: Call) -> None:
        # np.savez would need each array whole.
        with atomic_path(path) as draft, zipfile.ZipFile(draft, "w") as archive:
            with archive.open("format_version.npy", "w") as entry:
                np.save(entry, FORMAT_VERSION)
            for name, chunk in chunks.items():
                shape = (int(order.offsets[-1]), *chunk.shape[1:])
                header = {"descr": chunk.dtype.str, "fortran_order": False, "shape": shape}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array_header_1_0(entry, header)
                    for rank in range(comm.size):
                        entry.write(ask(rank, name).tobytes())

    relay(comm, write, chunks.get)
