"""Data on a side, at enough points of each facet to integrate a narrow beam or a patch."""

import itertools
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..mesh.box import cell_corners
from ..mesh.numbering import is_on_facets
from ..support.parallel import Array, Indices
from .coefficients import padded
from .forms import expression
from .given import NodalData

# Each edge of a facet is cut into this many parts, in 2D and in 3D, and each part has Gauss's rule.
PARTS = {2: 16, 3: 4}


class FacetRule:
    """A quadrature rule on some facets, each given by its cell and its number in that cell.

    Attributes:
        weights: A row for each facet.
        places: For each facet of the reference cell, its points there.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Indices, facets: Indices, fine: bool) -> None:
        mesh, dim = V.mesh, V.mesh.topology.dim
        self.V, self.cells, self.facets = V, cells.astype(np.int32), facets
        points, weights = _reference_rule(dim - 1, mesh.ufl_cell().is_simplex, PARTS[dim] * fine)
        vertices = np.array(basix.topology(mesh.basix_cell())[dim - 1])
        corners = basix.geometry(mesh.basix_cell())[vertices]
        self.places = corners[:, :1] + points @ (corners[:, 1:dim] - corners[:, :1])
        self._x = x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        ends = np.take_along_axis(x, vertices[facets][..., None], axis=1)
        first, second = ends[:, -1] - ends[:, 0], ends[:, 1] - ends[:, min(2, dim - 1)]
        areas = np.linalg.norm(first if dim == 2 else np.cross(first, second) / 2, axis=1)
        self.weights = areas[:, None] * weights

    def points(self) -> Array:
        element = self.V.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return (self._tabulated(element) @ self._x).reshape(-1, 3)

    def shapes(self) -> sparse.csr_array:
        """The values of V's local functions at the points, with a row for each point."""
        shapes, V = self._tabulated(self.V.element.basix_element), self.V
        shapes[abs(shapes) < 1e-12] = 0.0
        if is_on_facets(V):  # a facet has its own value alone
            shapes[:] = np.eye(shapes.shape[2])[self.facets, None]
        dofs = np.broadcast_to(V.dofmap.list[self.cells][:, None], shapes.shape)
        rows, size = np.arange(self.weights.size).repeat(shapes.shape[2]), V.dofmap.index_map
        places = rows, dofs.ravel()
        matrix = sparse.csr_array(
            (shapes.ravel(), places), (self.weights.size, size.size_local + size.num_ghosts)
        )
        matrix.eliminate_zeros()
        return matrix

    def integrals(self, values: Any) -> Array:
        """Those over each facet, of values at the points."""
        return (
            self.weights * np.broadcast_to(values, self.weights.size).reshape(self.weights.shape)
        ).sum(axis=1)

    def _tabulated(self, element: Any) -> Array:
        return np.array([element.tabulate(0, each)[0, :, :, 0] for each in self.places])[
            self.facets
        ]


class FacetData(NodalData):
    """A user's value at the points of a rule."""

    def __init__(self, name: str, rule: FacetRule, value: Any) -> None:
        self._rule = rule
        super().__init__(name, rule.V, value, np.arange(rule.weights.size))

    def _points(self) -> Array:
        return padded(self._rule.points())

    def _evaluator(self, value: ufl.core.expr.Expr) -> Callable[[], Array]:
        rule, mesh = self._rule, self._rule.V.mesh
        compiled = expression(mesh, value, rule.places.reshape(-1, rule.places.shape[2]))

        def evaluate() -> Array:
            values = compiled.eval(mesh, rule.cells).reshape(-1, *rule.places.shape[:2])
            return values[np.arange(len(values)), rule.facets].ravel()

        return evaluate


def _reference_rule(dim: int, simplex: bool, parts: int) -> tuple[Array, Array]:
    """Points, and weights that sum to 1. Without `parts` it is the midpoint rule."""
    triangle = simplex and dim == 2
    kind = "triangle" if triangle else ("interval", "quadrilateral")[dim - 1]
    points, weights = basix.make_quadrature(basix.CellType[kind], 2 if parts else 1)
    origins = np.array(list(itertools.product(range(parts or 1), repeat=dim)))
    if triangle:  # the parts of the square where x ≥ y, sheared onto the reference triangle
        cells = (origins[:, None, None] + cell_corners(2, True)).reshape(-1, 3, 2)
        cells = cells[(cells[..., 0] >= cells[..., 1]).all(axis=1)] @ [[1, 0], [-1, 1]]
        points = cells[:, :1] + points @ (cells[:, 1:] - cells[:, :1])
    else:
        points = origins[:, None] + points
    weights = np.tile(weights, len(points))
    return points.reshape(-1, dim) / (parts or 1), weights / weights.sum()
