"""Elements with one value on each facet. They check the mesh where two-point fluxes cannot.

They are Raviart and Thomas's of the lowest order, hybridized and condensed. Their fluxes balance on
any mesh and for any tensor, so they never conduct too well.
"""

import math
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ..linalg.distributed import Matrix, by_local_numbers, summed_entries
from ..mesh.geometry import owned_cells
from ..support.parallel import Array
from .coefficients import cell_volumes
from .forms import expression

# Cells whose matrices are found at a time, which bounds the memory.
CHUNK = 2**14
# A facet is weak if it conducts less than this share of the mean in its cell.
WEAK = 0.5


class FacetSpace(fem.FunctionSpace):
    """Its shape functions serve the mass and the source. No user's problem has it."""

    def __init__(self, mesh: Mesh) -> None:
        element = _element(mesh.basix_cell())
        super().__init__(mesh, element, fem.functionspace(mesh, element)._cpp_object)


@cache
def _element(cell: basix.CellType) -> Any:
    """Crouzeix and Raviart's, or on boxes Rannacher and Turek's."""
    topology, corners = basix.topology(cell), basix.geometry(cell)
    dim = corners.shape[1]
    if len(corners) == dim + 1:
        return basix.ufl.element("CR", cell, 1)
    points, weights = basix.make_quadrature(cell, 4)
    spanning = np.vstack([np.ones(len(points)), points.T, np.diff(points.T**2, axis=0)])
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, 2, points)
    places = [
        [corners[entity].mean(axis=0)[None][: k == dim - 1] for entity in entities]
        for k, entities in enumerate(topology)
    ]
    values = [[np.ones((len(x), 1, len(x), 1)) for x in entities] for entities in places]
    rest = 0, basix.MapType.identity, basix.SobolevSpace.L2, False, 0, 2
    return basix.ufl.custom_element(
        cell, [], spanning * weights @ legendre.T, places, values, *rest
    )


def facet_blocks(mesh: Mesh, kappa: fem.Function) -> Array:
    """The matrix of each owned cell."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2)
    J, inverse = ufl.Jacobian(mesh), ufl.inv(kappa) if kappa.ufl_shape else 1 / kappa
    metric = expression(mesh, J.T * inverse * J / abs(ufl.JacobianDeterminant(mesh)), points)
    fluxes = _unit_fluxes(mesh.basix_cell(), points)
    products = np.einsum("q,qia,qjb->qabij", weights, fluxes, fluxes)
    cells = np.arange(owned_cells(mesh), dtype=np.int32)
    blocks = np.empty((len(cells), *products.shape[3:]))
    for start in range(0, len(cells), CHUNK):
        part = slice(start, start + CHUNK)
        halves = np.linalg.inv(np.tensordot(metric.eval(mesh, cells[part]), products, 3))
        sums = halves.sum(axis=2, keepdims=True)  # the cell's own value is eliminated
        blocks[part] = halves - sums * sums.mT / sums.sum(axis=1, keepdims=True)
    blocks = (blocks + blocks.mT) / 2
    own = np.arange(blocks.shape[1])
    blocks[:, own, own] -= blocks.sum(axis=2)  # so that round-off leaves a constant at rest
    return blocks


def facet_stiffness(V: fem.FunctionSpace, kappa: fem.Function) -> Matrix:
    return _summed(V, facet_blocks(V.mesh, kappa))


def facet_spread(V: fem.FunctionSpace, kappa: fem.Function) -> Matrix:
    """What moves storage and sources from a cell's weak facets to its others, with no loss.

    The ends of a long cell hardly conduct. Whatever they held would lag far behind the cell.
    """
    conducting = facet_blocks(V.mesh, kappa).diagonal(axis1=1, axis2=2)
    conducting = conducting / conducting.sum(axis=1, keepdims=True)
    count, dofs = conducting.shape[1], V.dofmap.list[: len(conducting)]
    kept = np.minimum(conducting * count / WEAK, 1.0)[:, None]
    volumes, around = cell_volumes(V.mesh), la.vector(V.dofmap.index_map)
    around.array[:] = np.bincount(dofs.ravel(), volumes.repeat(count), len(around.array))
    around.scatter_reverse(la.InsertMode.add)
    around.scatter_forward()
    blocks = kept * np.eye(count) + (1 - kept) * conducting[..., None]
    return _summed(V, blocks * (volumes[:, None] / around.array[dofs])[:, None])


def _summed(V: fem.FunctionSpace, blocks: Array) -> Matrix:
    index_map, dofs = V.dofmap.index_map, V.dofmap.list[: len(blocks)]
    numbers = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    rows, columns = (np.ravel(k) for k in np.broadcast_arrays(numbers[..., None], numbers[:, None]))
    mat = summed_entries(V.mesh.comm, index_map.size_local, rows, columns, blocks.ravel())
    return Matrix(by_local_numbers(mat, index_map))


def _unit_fluxes(cell: basix.CellType, points: Array) -> Array:
    """[point, facet, axis]: each leaves the reference cell through its own facet alone."""
    corners, dim = basix.geometry(cell), points.shape[1]
    if len(corners) == dim + 1:
        return math.factorial(dim - 1) * (points[:, None] - _opposite(cell))
    centres = corners[basix.topology(cell)[dim - 1]].mean(axis=1)
    return (centres != 0.5) * (points[:, None] - (1 - centres))


def _opposite(cell: basix.CellType) -> Array:
    corners = basix.geometry(cell)
    return corners.sum(axis=0) - corners[basix.topology(cell)[-2]].sum(axis=1)
