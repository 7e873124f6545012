"""A box, meshed without passing through one rank."""

import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph
from dolfinx.mesh import Mesh, create_mesh

from ..support.arguments import positive_integers, positive_number
from ..support.errors import InputError
from ..support.limits import require_cells, require_memory
from ..support.parallel import shared_failure


def box_mesh(
    cells: Sequence[int],
    size: Sequence[float] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    simplices: bool = False,
) -> Mesh:
    """Mesh a box that starts at the origin.

    Each rank makes and keeps one slab of cells, so nothing is partitioned or sent.

    Args:
        cells: The number of cells along x, y and, in 3D, z.
        size: The box's lengths; 1 along each axis by default.
        comm: The ranks that share the mesh.
        simplices: Split each cell into 2 triangles or 6 tetrahedra.
    """
    cells = positive_integers("cells", cells)
    size = [1.0] * len(cells) if size is None else [positive_number("size", s) for s in size]
    if len(cells) not in (2, 3) or len(size) != len(cells):
        raise InputError(f"cells = {list(cells)} and size = {size} need 2 entries each, or 3")
    with shared_failure(comm):
        require_cells(math.prod(cells), f"a box of {list(cells)}")
        require_memory(400 * math.prod(cells) / comm.size, f"a box of {list(cells)} cells")

    def own(shape: Sequence[int]) -> tuple[np.ndarray, ...]:
        first, last = (math.prod(shape) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return np.unravel_index(np.arange(first, last), shape, order="F")

    nodes = [n + 1 for n in cells]
    x = np.column_stack([i / n * s for i, n, s in zip(own(nodes), cells, size, strict=True)])
    corners = np.array(list(itertools.product((0, 1), repeat=len(cells))))[:, ::-1]
    offsets = np.ravel_multi_index(tuple(corners.T), nodes, order="F")
    vertices = np.ravel_multi_index(own(cells), nodes, order="F")[:, None] + offsets
    name = "quadrilateral" if len(cells) == 2 else "hexahedron"
    if simplices:
        # One simplex for each path along the edges from the first corner to the last.
        paths = itertools.permutations(2 ** np.arange(len(cells)))
        vertices = vertices[:, [np.cumsum([0, *path]) for path in paths]]
        vertices = vertices.reshape(-1, len(cells) + 1)
        name = "triangle" if len(cells) == 2 else "tetrahedron"

    def stay(*_: object) -> object:
        return graph.adjacencylist(np.full((len(vertices), 1), comm.rank, np.int32))._cpp_object

    element = basix.ufl.element("Lagrange", name, 1, shape=(len(cells),))
    return create_mesh(comm, vertices, element, x, stay if comm.size > 1 else None)
