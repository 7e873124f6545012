"""The sides of cell-centred elements. No value lies on a side, so each condition is a load.

A given value acts through the half transmissibility of its cell, and a transfer acts in series
with that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask
from .boundary import Boundary, Dirichlet, Flux, Robin
from .boundary_terms import Term
from .coefficients import padded
from .faces import Faces
from .forms import expression
from .given import Amount, NodalData
from .wells import Locator, Well

# A flux or a transfer is summed over this many parts of each edge of a facet, in 2D and in 3D.
PARTS = {2: 32, 3: 8}
# A well's value holds in its cells to about the inverse of this.
HELD = 1e7


class FacetData(NodalData):
    """A user's value in the middle of equal parts of some facets, which `where` marks."""

    def __init__(
        self, name: str, V: fem.FunctionSpace, value: Any, faces: Faces, where: Mask
    ) -> None:
        self._V, self._faces, self._where = V, faces, where
        varies = not (isinstance(value, int | float) or Amount.suits(value))
        self.parts = PARTS[V.mesh.topology.dim] if varies else 1
        self._each = self.parts ** (V.mesh.topology.dim - 1)
        super().__init__(name, V, value, np.arange(self._each * np.count_nonzero(where)))

    def means(self, values: Any) -> Array:
        """Those over each facet."""
        return np.broadcast_to(values, len(self.nodes)).reshape(-1, self._each).mean(axis=1)

    def areas(self) -> Array:
        mesh = self._V.mesh
        areas = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh)
        cells, facets = np.nonzero(self._where)
        values = expression(mesh, areas, self._faces.centres).eval(mesh, cells.astype(np.int32))
        axes = abs(self._faces.centres - 0.5).argmax(axis=1)
        return np.linalg.norm(values[np.arange(len(cells)), facets, axes[facets]], axis=1)

    def _places(self) -> Array:
        """In the reference cell: [facet, part, axis]."""
        centres = self._faces.centres
        along = np.indices([self.parts] * (centres.shape[1] - 1)).reshape(-1, self._each).T + 0.5
        places = np.repeat(centres[:, None], self._each, axis=1)
        for place, centre in zip(places, centres, strict=True):
            place[:, centre == 0.5] = along / self.parts
        return places

    def _points(self) -> Array:
        mesh, places, (cells, facets) = self._V.mesh, self._places(), np.nonzero(self._where)
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        shapes = np.array([element.tabulate(0, each)[0, :, :, 0] for each in places])
        x = shapes[facets] @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
        return padded(x.reshape(-1, mesh.geometry.dim))

    def _evaluator(self, value: ufl.core.expr.Expr) -> Callable[[], Array]:
        mesh, places, (cells, facets) = self._V.mesh, self._places(), np.nonzero(self._where)
        compiled = expression(mesh, value, places.reshape(-1, places.shape[2]))

        def evaluate() -> Array:
            values = compiled.eval(mesh, cells.astype(np.int32)).reshape(-1, *places.shape[:2])
            return values[np.arange(len(cells)), facets].ravel()

        return evaluate


class CellBoundary(Boundary):
    """A `Boundary` without `fixed` nodes."""

    def __init__(self, V: fem.FunctionSpace, conditions: Any, wells: Any, locator: Locator) -> None:
        assert locator.faces
        self._faces, self._V = locator.faces, V
        # Where conditions meet, a value holds over all others and over an earlier value.
        self._valued = np.full(self._faces.facets.shape, -1)
        for k, condition in enumerate(conditions if isinstance(conditions, list) else ()):
            if isinstance(condition, Dirichlet):
                self._valued[self._marked(condition)] = k
        self._added = 0
        super().__init__(V, conditions, wells, locator, lumped=True)

    def _marked(self, side: Dirichlet | Flux | Robin) -> Mask:
        return np.isin(self._faces.facets, self._facets(side))

    def _add_condition(self, name: str, side: Any) -> None:
        if isinstance(side, fem.DirichletBC):
            raise InputError(
                "cell-centred elements have no values on a side: use Dirichlet(facets)"
            )
        if not isinstance(side, Dirichlet | Flux | Robin):
            super()._add_condition(name, side)
        faces, number, self._added = self._faces, self._added, self._added + 1
        where = self._marked(side) & (
            self._valued == (number if isinstance(side, Dirichlet) else -1)
        )
        strength = side.transfer if isinstance(side, Robin) else side.value
        if not isinstance(side, Dirichlet):
            if isinstance(strength, int | float) and strength == 0:
                self._add_closed(name)
                return
            if self._count(np.flatnonzero(where & faces.inner)):
                raise InputError(f"{name} gives a flux on facets that are not on the boundary")
        faces.open |= where & ~faces.inner
        nodes, rows = np.unique(faces.dofs[np.nonzero(where)[0]], return_inverse=True)

        def data(what: str, value: Any) -> FacetData:
            return FacetData(f"the {what} of {name}", self._V, value, faces, where)

        def loads(weights: Array, given: FacetData) -> Callable[[Any], Array]:
            return lambda values: np.bincount(rows, weights * given.means(values), len(nodes))

        if isinstance(side, Flux):
            flux = data("flux", side.value)
            self.terms.append(
                Term(name, "flux", side.value, nodes, flux, loads(flux.areas(), flux))
            )
            return
        weights, what, value = faces.halves[where], "Dirichlet value", strength
        if isinstance(side, Robin):
            given = data("transfer", side.transfer)
            outside = given.areas() * given.means(self._transfer_of(name, given))
            weights, what, value = (
                weights * outside / (weights + outside),
                "ambient value",
                side.ambient,
            )
        transfer, ambient = np.bincount(rows, weights, len(nodes)).astype(float), data(what, value)
        self._add_exchange(nodes, sparse.diags_array(transfer))
        self.terms.append(
            Term(name, "transfer", value, nodes, ambient, loads(weights, ambient), transfer)
        )

    def _add_well_value(self, name: str, well: Well, locator: Locator) -> None:
        nodes = locator.nearest(f"wells.{name}", well)
        transfer = np.empty(len(self._faces.dofs))
        transfer[self._faces.dofs] = HELD * self._faces.halves.sum(axis=1)
        transfer, data = (
            transfer[nodes],
            NodalData(f"the value of {name}", self._V, well.value, nodes),
        )
        self._add_exchange(nodes, sparse.diags_array(transfer))
        self.terms.append(
            Term(name, "transfer", well.value, nodes, data, transfer.__mul__, transfer)
        )

    def _add_exchange(self, nodes: Indices, matrix: sparse.sparray) -> None:
        self._exchange(self._V.dofmap.index_map.local_range[0] + nodes, matrix)
