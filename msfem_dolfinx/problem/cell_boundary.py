"""The sides of cell-centred elements. No value lies on a side, so each condition is a load.

A given value acts through the half transmissibility of its cell, and a transfer acts in series
with that.
"""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask
from .boundary import Boundary
from .boundary_terms import Term
from .conditions import Dirichlet, Flux, Robin
from .facet_data import FacetData, FacetRule
from .given import NodalData, is_uniform
from .wells import Locator, Well

# A well's value holds in its cells to about the inverse of this.
HELD = 1e7


class Side(NamedTuple):
    """The faces of one condition.

    Attributes:
        rows: The place of each one's cell among the term's nodes.
        outside: For a Robin side, each one's transfer times its area.
    """

    rule: FacetRule
    rows: Indices
    halves: Array
    areas: Array
    outside: Array | None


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
        self._added, self.sides = 0, dict[str, Side]()
        super().__init__(V, conditions, wells, locator, lumped=True)

    def _marked(self, side: Dirichlet | Flux | Robin) -> Mask:
        return np.isin(self._faces.facets, self.facets(side))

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
        cells, facets = np.nonzero(where)
        nodes, rows = np.unique(faces.dofs[cells], return_inverse=True)

        outside = None
        if isinstance(side, Flux):
            rule = FacetRule(self._V, cells, facets, fine=not is_uniform(side.value))
            weights, kind, what, value = np.ones(len(rows)), "flux", "flux", side.value
        else:
            # A value is taken in the middle, in line with the centres, unless a transfer varies.
            fine = isinstance(side, Robin) and not is_uniform(side.transfer)
            rule, kind = FacetRule(self._V, cells, facets, fine), "transfer"
            weights, what, value = faces.halves[where], "Dirichlet value", strength
            if isinstance(side, Robin):
                given = FacetData(f"the transfer of {name}", rule, side.transfer)
                outside = rule.integrals(self._transfer_of(name, given))
                weights = weights * outside / (weights + outside)
                what, value = "ambient value", side.ambient
        self.sides[name] = Side(rule, rows, faces.halves[where], rule.integrals(1.0), outside)
        transfer = None
        if kind == "transfer":
            transfer = np.bincount(rows, weights, len(nodes)).astype(float)
            weights = weights / rule.integrals(1.0)
            self._add_exchange(nodes, sparse.diags_array(transfer))

        def spread(values: Any) -> Array:
            return np.bincount(rows, weights * rule.integrals(values), len(nodes)).astype(float)

        data = FacetData(f"the {what} of {name}", rule, value)
        self.terms.append(Term(name, kind, value, nodes, data, spread, transfer))

    def _add_well_value(self, name: str, well: Well, locator: Locator) -> None:
        nodes = locator.nearest(f"wells.{name}", well)
        transfer = np.empty(len(self._faces.dofs))
        transfer[self._faces.dofs] = HELD * self._faces.halves.sum(axis=1)
        transfer = transfer[nodes]
        data = NodalData(f"the value of {name}", self._V, well.value, nodes)
        self._add_exchange(nodes, sparse.diags_array(transfer))
        self.terms.append(
            Term(name, "transfer", well.value, nodes, data, transfer.__mul__, transfer)
        )

    def _add_exchange(self, nodes: Indices, matrix: sparse.sparray) -> None:
        self._exchange(self._V.dofmap.index_map.local_range[0] + nodes, matrix)
