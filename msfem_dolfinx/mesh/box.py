"""A box, meshed without passing through one rank."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import ArrayLike

from ..support.arguments import positive_integers, positive_number
from ..support.errors import InputError
from ..support.limits import require_cells, require_memory
from ..support.parallel import Array, Indices, shared_failure
from .lattice import Lattice, along_axis, remember

Widths = Sequence[float | Sequence[float]]


def box_mesh(
    cells: Sequence[int],
    size: Sequence[float] | None = None,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    simplices: bool = False,
    widths: Widths | None = None,
    active: ArrayLike | None = None,
) -> Mesh:
    """Mesh a box that starts at the origin.

    No rank holds the whole mesh. Each gets one slab of cells, across the box's longest axis.

    Args:
        cells: The number of cells along x, y and, in 3D, z.
        size: The box's lengths; 1 along each axis by default.
        comm: The ranks that share the mesh.
        simplices: Split each cell into 2 triangles or 6 tetrahedra.
        widths: In place of `size`, the cells' widths along each axis, from the origin: one
            number, or one for each cell.
        active: Booleans indexed [y, x] or [z, y, x]. Cells that are False are left out.
    """
    with shared_failure(comm):
        coordinates = box_coordinates(cells, size, widths)
        mask = None if active is None else np.array(active)
        if mask is not None and (mask.dtype != bool or mask.shape != tuple(cells)[::-1]):
            raise InputError(
                f"active must be booleans of shape {tuple(map(int, cells))[::-1]}, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
    return lattice_mesh(Lattice(coordinates, mask), comm, simplices)


def box_coordinates(
    cells: Sequence[int], size: Sequence[float] | None, widths: Widths | None
) -> tuple[Array, ...]:
    """A `Lattice`'s coordinates, from the arguments of `box_mesh`."""
    cells = positive_integers("cells", cells)
    if size is not None and widths is not None:
        raise InputError("size and widths both give the box's lengths: give one")
    name, given = ("size", size) if widths is None else ("widths", widths)
    lengths: list[Any] = [1.0] * len(cells) if given is None else list(given)
    if len(cells) not in (2, 3) or len(lengths) != len(cells):
        raise InputError(
            f"cells = {list(cells)} and {name} = {lengths!s:.60} need 2 entries each, or 3"
        )
    require_cells(math.prod(cells), f"a box of {list(cells)}")
    lines: list[np.ndarray] = []
    for axis, n, length in zip("xyz", cells, lengths, strict=False):
        if widths is None:
            lines.append(np.arange(n + 1) / n * positive_number("size", length))
        elif isinstance(length, Real) or not np.iterable(length):
            lines.append(np.arange(n + 1) * positive_number("each width", length))
        elif len(steps := [positive_number("each width", w) for w in length]) == n:
            lines.append(np.cumsum([0.0, *steps]))
        else:
            raise InputError(f"widths lists {len(steps)} cells along {axis}, but there are {n}")
    return tuple(along_axis(line, axis, len(cells)) for axis, line in enumerate(lines))


def lattice_mesh(lattice: Lattice, comm: MPI.Comm, simplices: bool) -> Mesh:
    """Mesh the active cells. A node's id is its number in the whole lattice, with x fastest."""
    cells, dim = lattice.cells, len(lattice.cells)
    active = None if lattice.active is None else np.flatnonzero(lattice.active)
    count = math.prod(cells) if active is None else len(active)
    with shared_failure(comm):
        if not count:
            raise InputError("every cell is inactive")
        if count / comm.size * cell_corners(dim, simplices)[..., 0].size >= 2**31:
            raise InputError(
                f"a box of {list(cells)} cells overflows the 32-bit indices that DOLFINx has on "
                f"each of {comm.size} rank(s): use more ranks"
            )
        require_memory(400 * count / comm.size, f"a box of {list(cells)} cells")

    def own(total: int) -> Indices:
        return np.arange(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)

    x = lattice.points(lattice.indices(own(math.prod(lattice.nodes))))
    ours = np.unravel_index(own(count) if active is None else active[own(count)], cells, order="F")
    first = np.ravel_multi_index(ours, lattice.nodes, order="F")
    offsets = cell_corners(dim, simplices) @ np.cumprod([1, *lattice.nodes[:-1]])
    vertices = (first[:, None, None] + offsets).reshape(-1, offsets.shape[1])
    name = [["quadrilateral", "hexahedron"], ["triangle", "tetrahedron"]][bool(simplices)][dim - 2]

    def slabs(*_: object) -> object:
        ranks = (_places_along_length(lattice, ours) * comm.size // count).astype(np.int32)
        return graph.adjacencylist(np.repeat(ranks, len(offsets))[:, None])._cpp_object

    element = basix.ufl.element("Lagrange", name, 1, shape=(dim,))
    mesh = create_mesh(comm, vertices, element, x, slabs if comm.size > 1 else None)
    remember(mesh, lattice)
    return mesh


def _places_along_length(lattice: Lattice, cells: Sequence[Indices]) -> Indices:
    """The numbers of these cells among the active ones, counted slowest along the longest axis.

    Multigrid's smoother works within a rank, and misses the coupling across a cut. That is weakest
    across the longest axis. Between the flat layers of a reservoir it is by far the strongest.
    """
    lengths = [lattice.mean_widths(axis).sum() for axis in range(len(cells))]
    axes = np.argsort(-np.array(lengths[::-1], np.float32), kind="stable")  # z first in a cube
    places = np.ravel_multi_index(
        [cells[::-1][axis] for axis in axes], [lattice.cells[::-1][axis] for axis in axes]
    )
    if lattice.active is None:
        return places
    return np.searchsorted(np.flatnonzero(lattice.active.transpose(axes)), places)


def cell_corners(dim: int, simplices: bool) -> Indices:
    """The steps from a box's first corner to the vertices of its cells: [cell, vertex, axis]."""
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))[:, ::-1]
    if not simplices:
        return corners[None]
    # One simplex for each path along the edges from the first corner to the last.
    return corners[[np.cumsum([0, *path]) for path in itertools.permutations(2 ** np.arange(dim))]]
