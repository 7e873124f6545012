"""Boundary conditions and wells, as values and loads at nodes that may change with time."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary
from scipy import sparse

from ..linalg.distributed import joined
from ..mesh.numbering import is_on_facets
from ..support.errors import InputError
from ..support.parallel import Array, Indices, shared_failure
from .boundary_terms import Sum, Term
from .conditions import Dirichlet, Flux, Robin
from .facet_data import FacetData, FacetRule
from .forms import QUADRATURE_DEGREE, bind, compile_form
from .given import Amount, NodalData, is_uniform
from .schedule import Timed
from .wells import Locator, Weights, Well


class Transfer(NamedTuple):
    """A Robin side's coefficient at its owned and ghost nodes, and its facets."""

    nodes: Indices
    values: Array
    domains: dict


class Boundary:
    """All conditions and wells of a problem. Facets without a condition have no flow.

    With `at_nodes`, data is seen at the nodes alone, as the fingerprints of stored files see it.

    Attributes:
        beyond_nodes: Whether that would make any difference.
        terms: One for each condition, then one for each well.
        wells: Those of the wells.
        fixed: The owned Dirichlet nodes, with those of wells that have a value.
        loaded: The owned nodes that take a flux, a Robin condition or a well's rate.
        holding: The terms with a value or a transfer, whose flows u decides; the largest first.
        anchored: Whether a value or a Robin side fixes the level of u.
        transfers: One for each Robin side whose coefficient is uniform, and not zero.
        coefficients: Those of all Robin sides, and the values that were taken of each.
        exchange: What the other sides, and wells, add to A, by their global numbers.
        exchanges: The part of that which is each well's, if it has a radius.
        injected: For some wells, a term without nodes that gives the value of what they inject.
        bores: For each well with a rate, what gives its value: weights of u, and of its rate.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        conditions: Sequence[Any],
        wells: Mapping[str, Well],
        locator: Locator,
        lumped: bool,
        at_nodes: bool = False,
    ) -> None:
        self._at_nodes, self.beyond_nodes = at_nodes, False
        self._V, self._owned, self._lumped = V, V.dofmap.index_map.size_local, lumped
        self.terms: list[Term] = []
        self.transfers: list[Transfer] = []
        self.coefficients: list[tuple[NodalData, Array]] = []
        self.exchange: list[tuple[Indices, Indices, Array]] = []
        self.exchanges: dict[str, list[tuple[Indices, Indices, Array]]] = {}
        self.injected: dict[str, Term] = {}
        self.comm = V.mesh.comm
        self.bores: dict[str, tuple[Weights, float]] = {}
        if not isinstance(conditions, Iterable):
            raise InputError("bcs must be a list of conditions, as in bcs=[Dirichlet()]")
        for k, condition in enumerate(conditions):
            self._add_condition(str(getattr(condition, "name", None) or f"bcs[{k}]"), condition)
        self._held = np.zeros(self._owned, dtype=bool)
        self._held[_union([t for t in self.terms if t.kind in ("value", "transfer")])] = True
        for name, well in wells.items():
            self._add_well(str(name), well, locator)
        self.wells = self.terms[len(self.terms) - len(wells) :]
        names = [term.name for term in self.terms]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two sides or wells have the name {twice[0]!r}")

        self.valued = [term for term in self.terms if term.kind == "value"]
        self.loading = [term for term in self.terms if term.kind != "value"]
        self.fixed, self.loaded = _union(self.valued), _union(self.loading)
        self.timed = any(term.data.timed for term in self.terms)
        for term in self.terms:
            free = term.nodes if term.kind == "value" else np.setdiff1d(term.nodes, self.fixed)
            acts = term in self.wells or (term.kind != "value" and self._count(term.nodes))
            if acts and not self._count(free):
                what = {"flux": "a flux", "transfer": "a Robin condition"}.get(term.kind, "a well")
                raise InputError(
                    f"{what} would have no effect: all nodes of {term.name} have Dirichlet values"
                )
        holding = [term for term in self.terms if term.kind in ("value", "transfer")]
        sizes = {term: self._count(term.nodes) for term in holding}
        self.holding = sorted(
            filter(sizes.get, holding), key=lambda t: (t.kind != "value", -sizes[t])
        )
        self.anchored = any(self._count(np.flatnonzero(term.unit)) for term in holding)

    def values(self, time: float) -> Array:
        """u at the `fixed` nodes. Where conditions meet, the later one holds."""
        return Sum(self.valued, self.fixed, time)(time)

    def load(self, time: float) -> Array:
        """The fluxes, ambient terms and rates at the `loaded` nodes."""
        return Sum(self.loading, self.loaded, time)(time)

    @property
    def givers(self) -> list[Term]:
        """All that has data."""
        return [*self.terms, *self.injected.values()]

    def schedules(self) -> list[Timed]:
        return [term.given for term in self.givers if isinstance(term.given, Timed)]

    def inject(self, name: str, value: Any) -> None:
        self.injected[name] = term = _without_nodes(name, value)
        self.timed |= term.data.timed

    def name_too(self, names: Iterable[str]) -> None:
        """Add a term that does nothing for each of these that there is none for."""
        known = {term.name for term in self.terms}
        self.terms += [_without_nodes(name, 0) for name in names if name not in known]

    def _count(self, nodes: Indices) -> int:
        return self._V.mesh.comm.allreduce(len(nodes))

    def _add_condition(self, name: str, condition: Any) -> None:
        if isinstance(condition, fem.DirichletBC):
            if not self._V._cpp_object.contains(condition._cpp_object.function_space):
                raise InputError("a DirichletBC lives on another function space than V")
            self._add_value(name, condition, np.unique(condition.dof_indices()[0]))
        elif isinstance(condition, Dirichlet):
            self._add_value(name, condition.value, self._nodes_on(self.facets(condition)))
        elif isinstance(condition, Flux | Robin):
            self._add_side(name, condition)
        else:
            kind = type(condition).__name__
            advice = ": wells go in wells={name: Well(...)}" * isinstance(condition, Well)
            raise InputError(
                f"bcs holds a {kind}, not a DirichletBC, Dirichlet, Flux or Robin{advice}"
            )

    def _add_well(self, name: str, well: Well, locator: Locator) -> None:
        label = f"wells.{name}"
        if not isinstance(well, Well):
            raise InputError(f"{label} must be a Well, not {type(well).__name__}")
        if (well.rate is None) == (well.value is None):
            raise InputError(f"{label} needs exactly one of rate and value")
        if well.radius is not None:
            before = len(self.exchange)
            self._add_bore(name, well, locator)
            self.exchanges[name] = self.exchange[before:]
        elif well.skin:
            raise InputError(f"{label} has a skin, so it needs a radius")
        elif well.rate is None:
            self._add_well_value(name, well, locator)
        else:
            self._add_rate(name, well, locator.shares(label, well), 0.0)

    def _add_well_value(self, name: str, well: Well, locator: Locator) -> None:
        nodes = locator.nearest(f"wells.{name}", well, watertight=not self._at_nodes)
        self.beyond_nodes |= well.to is not None
        self._add_value(name, well.value, nodes)

    def _add_rate(self, name: str, well: Well, shares: Weights, resistance: float) -> None:
        rate, self.bores[name] = Amount(f"wells.{name}.rate", well.rate), (shares, resistance)
        self.terms.append(Term(name, "rate", well.rate, shares.nodes, rate, shares.values.__mul__))

    def _add_bore(self, name: str, well: Well, locator: Locator) -> None:
        """Each part of the well takes in its index times the well's value less its own."""
        comm = self.comm
        weights, numbers, matrix = locator.bore(f"wells.{name}", well, self._held)
        self._exchange(numbers, matrix)
        if well.rate is None:
            (nodes, index), value = weights, Amount(f"wells.{name}.value", well.value)
            self.terms.append(
                Term(name, "transfer", well.value, nodes, value, index.__mul__, index)
            )
            return
        # The well's value is eliminated, as that at which the parts take in the whole rate.
        numbers = joined(comm, self._V.dofmap.index_map.local_range[0] + weights.nodes)
        index = joined(comm, weights.values)
        if comm.rank == 0:
            self._exchange(numbers, sparse.coo_array(-np.outer(index, index) / index.sum()))
        else:
            self._exchange(numbers[:0], sparse.coo_array((0, 0)))
        self._add_rate(
            name, well, weights._replace(values=weights.values / index.sum()), 1 / index.sum()
        )

    def _exchange(self, numbers: Indices, matrix: sparse.sparray) -> None:
        entries = sparse.coo_array(matrix)
        self.exchange.append((numbers[entries.row], numbers[entries.col], entries.data))

    def _add_closed(self, name: str) -> None:
        """No flow is the default, so the term only has a name."""
        self.terms.append(_without_nodes(name, 0))

    def _transfer_of(self, name: str, given: NodalData) -> Array:
        if given.timed:
            raise InputError(f"the transfer of {name} cannot change with time; its ambient can")
        if self._count(np.flatnonzero((transfer := given(0.0)) < 0)):
            raise InputError(f"the transfer of {name} must not be negative")
        self.coefficients.append((given, transfer))
        return transfer

    def _add_value(self, name: str, value: Any, nodes: Indices) -> None:
        nodes = nodes[nodes < self._owned]
        for term in self.terms:
            if term.kind == "value":
                term.nodes = np.setdiff1d(term.nodes, nodes)

        def spread(values: Any) -> Array:
            return np.broadcast_to(values, len(nodes))[np.searchsorted(nodes, added.nodes)]

        data = NodalData(f"the Dirichlet value of {name}", self._V, value, nodes)
        self.terms.append(added := Term(name, "value", value, nodes, data, spread))

    def _add_side(self, name: str, side: Flux | Robin) -> None:
        V, topology, facets = self._V, self._V.mesh.topology, self.facets(side)
        strength = side.value if isinstance(side, Flux) else side.transfer
        if isinstance(strength, int | float) and strength == 0:
            self._add_closed(name)
            return
        topology.create_connectivity(topology.dim, topology.dim - 1)
        owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
        if self._count(np.setdiff1d(owned, exterior_facet_indices(topology))):
            raise InputError(f"{name} gives a flux on facets that are not on the boundary")
        kind = fem.IntegralType.exterior_facet
        domains = {kind: [(1, fem.compute_integration_domains(kind, topology, owned))]}
        if is_on_facets(V) or not (is_uniform(strength) or self._at_nodes):
            self._add_varying(
                name, side, self._nodes_on(facets), domains[kind][0][1].reshape(-1, 2)
            )
            return
        compiled, flux, load = self._integration
        form, nodes = bind(compiled, [V], V.mesh, None, domains), self._nodes_on(facets)
        own = nodes < self._owned

        def integrate(values: Any) -> Array:
            flux.x.array[nodes] = values
            fem.assemble_vector(load.array, form)
            load.scatter_reverse(la.InsertMode.add)
            result = load.array[nodes[own]]
            load.array[nodes] = load.array[self._owned :] = 0.0
            return result

        if isinstance(side, Flux):
            data = NodalData(f"the flux of {name}", V, side.value, nodes)
            self.terms.append(Term(name, "flux", side.value, nodes[own], data, integrate))
            return
        given = NodalData(f"the transfer of {name}", V, side.transfer, nodes)
        transfer = self._transfer_of(name, given)
        if self._count(np.flatnonzero(transfer)):
            self.transfers.append(Transfer(nodes, transfer, domains))
        weights = integrate(transfer)

        def spread(ambient: Any) -> Array:
            if self._lumped:
                return weights * np.broadcast_to(ambient, len(nodes))[own]
            return integrate(transfer * ambient)

        data = NodalData(f"the ambient value of {name}", V, side.ambient, nodes)
        self.terms.append(Term(name, "transfer", side.ambient, nodes[own], data, spread, weights))

    def _add_varying(self, name: str, side: Flux | Robin, nodes: Indices, facets: Indices) -> None:
        """The nodes might miss a narrow flux or transfer, or stretch it over whole facets."""
        rule = FacetRule(self._V, facets[:, 0], facets[:, 1], True)
        index_map = self._V.dofmap.index_map
        shapes, load, nodes = rule.shapes(), la.vector(index_map), nodes[nodes < self._owned]
        weights, transfer, self.beyond_nodes = rule.weights.ravel(), None, True

        def integrate(values: Any) -> Array:
            load.array[:] = (weights * values) @ shapes
            load.scatter_reverse(la.InsertMode.add)
            return load.array[nodes]

        if isinstance(side, Flux):
            kind, value, what = "flux", side.value, "flux"
        else:
            kind, value, what = "transfer", side.ambient, "ambient value"
            given = FacetData(f"the transfer of {name}", rule, side.transfer)
            weights = weights * self._transfer_of(name, given)
            transfer, matrix = integrate(1.0), shapes.T @ shapes.multiply(weights[:, None])
            numbers = index_map.local_to_global(np.arange(shapes.shape[1], dtype=np.int32))
            self._exchange(
                numbers, sparse.diags_array(matrix.sum(axis=1)) if self._lumped else matrix
            )
        data = FacetData(f"the {what} of {name}", rule, value)
        self.terms.append(Term(name, kind, value, nodes, data, integrate, transfer))

    @cached_property
    def _integration(self) -> tuple["fem.forms.CompiledForm", fem.Function, la.Vector]:
        """The form ∫ q v ds, its q, and a vector to assemble it in."""
        V, flux = self._V, fem.Function(self._V)
        ds = ufl.ds(1, domain=V.mesh, degree=QUADRATURE_DEGREE)
        return compile_form(V.mesh.comm, flux * ufl.TestFunction(V) * ds), flux, fem.Function(V).x

    def facets(self, condition: Dirichlet | Flux | Robin) -> Indices:
        mesh, topology, facets = self._V.mesh, self._V.mesh.topology, condition.facets
        topology.create_connectivity(topology.dim - 1, topology.dim)
        kind = type(condition).__name__
        key = "transfer" if isinstance(condition, Robin) else "value"
        advice = f"the first argument of {kind} is its facets; a value goes as {kind}({key}=...)"
        if facets is None:
            facets = exterior_facet_indices(topology)
        elif callable(facets):
            with shared_failure(mesh.comm):
                if np.asarray(facets(mesh.geometry.x.T)).dtype.kind not in "biu":
                    raise InputError(f"a function that marks facets must give booleans: {advice}")
            facets = locate_entities_boundary(mesh, topology.dim - 1, facets)
        elif mesh.comm.allreduce(np.ndim(facets) != 1 or not _holds_indices(np.asarray(facets))):
            raise InputError(f"facets must be a list of indices: {advice}")
        if not mesh.comm.allreduce(len(facets)):
            raise InputError(f"a {kind} condition holds no facet")
        facets, known = np.unique(facets), topology.index_map(topology.dim - 1)
        if self._count(facets[(facets < 0) | (facets >= known.size_local + known.num_ghosts)]):
            raise InputError(f"a {kind} condition holds indices that are no facets of V's mesh")
        return facets.astype(np.int32)

    def _nodes_on(self, facets: Indices) -> Indices:
        dim = self._V.mesh.topology.dim
        return np.unique(fem.locate_dofs_topological(self._V, dim - 1, facets))


def _without_nodes(name: str, value: Any) -> Term:
    nodes, nothing = np.zeros(0, dtype=np.int32), np.zeros(0)
    return Term(name, "flux", value, nodes, Amount(name, value), nothing.__mul__)


def _union(terms: list[Term]) -> Indices:
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *(t.nodes for t in terms)]))


def _holds_indices(array: np.ndarray) -> bool:
    return array.dtype.kind in "iu" or not array.size
