"""Transport along the links of a network, and across its sides and wells."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import exterior_facet_indices

from ...mesh.geometry import owned_cells
from ...support.errors import InputError
from ...support.parallel import Array, Indices, largest
from ..boundary_terms import Term
from ..cell_boundary import CellBoundary
from ..schedule import Window
from .network import Balance, Network, facet_flows, facet_rule

if TYPE_CHECKING:
    from ..problem import Problem

# Differences under this share of the largest are level, and need no limiting.
LEVEL = 1e-7
# Central fluxes leave zigzags undamped. So this share of upwinding is added when iterations stall.
CALM = 0.003
# The name of the facets that a given velocity crosses, but that have no condition.
OPEN = "open"


class Brought(NamedTuple):
    """A well's injected value, or that on the faces of a side of cell-centred elements.

    Attributes:
        ours: Its places among a `Carrier`'s nodes. `theirs` are those among a side's own.
        number: That of a side's term.
        outside: A Robin side's transfer at `theirs`. Its faces fall short of the ambient value.
    """

    term: Term
    ours: Indices
    theirs: Indices | None = None
    number: int = -1
    outside: Array | None = None


class Carrier(NamedTuple):
    """Where the flow crosses a side or a well. It takes the local value, unless it brings another.

    Attributes:
        term: The number of the term whose flow it adds to.
        entering: Gives the flow into the domain at the `nodes`, from the `Balance` of the field
            whose flux it is, and from this field's own inflows.
        brings: Terms whose values enter with the flow.
    """

    term: int
    nodes: Indices
    entering: Callable[..., Array]
    brings: list[Brought]


class Transport:
    """Fluxes are central, with the diffusion that the bounds need where u is rough upstream.

    A node's roughness is 1 at an extremum and 0 on a straight line. Its square is of second order,
    and is smooth enough for Newton's method.

    Attributes:
        smearing: Multiplies that diffusion at an extremum, and its square does where u is smooth.
            It is for a run that is to show what the limiter and central fluxes do.
        least: The roughness that each node counts as having at least.
    """

    smearing = 1.0
    least: Array | float = 0.0
    _rough: Array | float = 0.0

    def __init__(self, problem: "Problem", network: Network) -> None:
        assert problem.laws
        self._problem, self._network, self._comm = problem, network, problem.comm
        self._laws, self._when = problem.laws, np.nan
        if (velocity := problem.laws.formulas.get("velocity")) is not None:
            self._timed = problem.source.splitter.holds_time(velocity)
            self._along = network.carried(velocity)
            self._through = facet_flows(problem.mesh, velocity)

    def fluxes(self, u: Array, links: Array, time: float, flow: Balance | None) -> Array:
        """Those along links with these conductances. `flow` is that of the field that carries u."""
        network, flows = self._network, self._flows(time, flow)
        fluxes = flows * (network.sums @ u) / 2
        if not (largest(self._comm, lacking := _lacking(flows, links)) or self.smearing > 1):
            return fluxes
        falls = network.drops @ u
        weighted = abs(flows) * falls
        floor = LEVEL * largest(self._comm, falls) * abs(flows) + 1e-290
        bends = network.outflow(weighted)
        rough = (bends / network.sums.transposed_times(abs(weighted) + floor)) ** 2
        self._rough = rough = np.maximum(rough, self.least)
        if self.smearing > 1:
            fluxes += flows * self._opposite_phase(flows, bends * (1 - rough))
            rough = self.smearing * (1 - (1 - rough) ** self.smearing)
        first = rough[network.first]
        return fluxes + np.where(flows > 0, first, network.sums @ rough - first) * lacking * falls

    def calm(self) -> None:
        """Where iterations stall, have each node count as a little rougher than it last was.

        The limiter then stops flickering. More diffusion keeps the bounds, and conserves.
        """
        self.least = np.minimum(1.5 * self._rough + CALM, 1.0)

    def crossing(
        self, u: Array, time: float, window: Window | None, flow: Balance | None, own: dict
    ) -> Iterator[tuple[int, Indices, Array]]:
        """Each term's number, some nodes, and what the flow brings there."""
        for term, nodes, entering, brings in self._carriers:
            rates, values = entering(flow, own), u[nodes]
            booked = np.ones(len(nodes))
            for given, ours, theirs, number, outside in brings:
                brought: Any
                if theirs is None:
                    brought = given.amount(time, window)
                else:
                    brought = given(time)[theirs] / given.unit[theirs]
                    brought -= 0.0 if outside is None else own[number][theirs] / outside
                values[ours] = np.where(rates[ours] > 0, brought, values[ours])
                if theirs is not None and outside is None:  # it is that side's flow, as on nodes
                    yield number, nodes[ours], (booked * rates * values)[ours]
                    booked[ours] = 0.0
            yield term, nodes, booked * rates * values

    def slopes(
        self, links: Array, time: float, flow: Balance | None, own: dict
    ) -> tuple[Array, Array, Array]:
        """Those of upwind fluxes by each end's value, and of what leaves by each node's."""
        flows, leaving = self._flows(time, flow), np.zeros(self._problem.owned)
        for _, nodes, entering, brings in self._carriers:
            rates = entering(flow, own).copy()
            for given, ours, theirs, _, outside in brings:
                local = 0.0 if outside is None else given.unit[theirs] / outside
                rates[ours] *= np.where(rates[ours] > 0, local, 1.0)
            leaving[nodes] -= rates
        links = links + self.smearing * _lacking(flows, links)
        return flows / 2 + links, flows / 2 - links, leaving

    def _opposite_phase(self, flows: Array, bends: Array) -> Array | float:
        """Central values make short waves lag, on nodes as on cells. These would have them lead."""
        if self._problem.on_facets:
            return 0.0
        network = self._network
        passing = network.sums.transposed_times(abs(flows)) + 1e-290
        inner = 1 - abs(network.outflow(flows)) / passing  # no second difference spans a side
        return network.sums @ (inner * bends / passing) / 3

    def _flows(self, time: float, flow: Balance | None) -> Array:
        if flow:
            return self._network.along_edges(flow.fluxes)
        if self._when != time * self._timed:
            self._when, outward = time * self._timed, self._through()
            self._given = self._network.along_edges(self._along())
            if largest(self._comm, self._given) == np.inf:
                raise InputError(f"{self._laws.labels['velocity']} is not finite at t = {time:g}")
            self._inward = [self._gathered(-outward, where) for where in self._sides.values()]
        return self._given

    @cached_property
    def _carriers(self) -> list[Carrier]:
        problem, boundary, found = self._problem, self._problem.boundary, []
        entering: Any
        numbers = {term.name: k for k, term in enumerate(boundary.terms)}

        def brought(name: str, nodes: Indices, facets: Any) -> list[Brought]:
            if name in self._laws.injected:
                return [Brought(boundary.injected[name], np.arange(len(nodes)))]
            # A nodal value holds by itself. That of a cell's face enters with the flow.
            return self._on_faces(nodes, facets) if facets is not None and problem.cellwise else []

        for k, term in enumerate(boundary.terms):
            if term.kind == "rate" and term.name in self._laws.injected:
                entering = lambda _, own, k=k: own[k]  # noqa: E731
                found.append(Carrier(k, term.nodes, entering, brought(term.name, term.nodes, None)))
        if not self._laws.flow:
            for j, (k, where) in enumerate(self._sides.items()):
                nodes = np.flatnonzero(self._gathered(np.ones(1), where))
                entering = lambda *_, j=j, nodes=nodes: self._inward[j][nodes]  # noqa: E731
                found.append(Carrier(k, nodes, entering, brought("", nodes, self._facets[where])))
            return found
        assert problem.coupling
        flow, free = problem.coupling.whole().fields[self._laws.flow], np.ones(problem.owned)
        free[boundary.fixed] = 0.0
        for k, term in enumerate(flow.boundary.terms):
            if not self._comm.allreduce(len(term.nodes)):
                continue
            entering = lambda flow, _, k=k, free=free[term.nodes]: free * flow.inflows[k]  # noqa: E731
            brings = brought(term.name, term.nodes, flow.facets_of(k))
            found.append(Carrier(numbers[term.name], term.nodes, entering, brings))
        return found

    def _on_faces(self, nodes: Indices, facets: Indices) -> list[Brought]:
        """For each side with a value or a transfer that has some of these facets."""
        problem, boundary, found = self._problem, self._problem.boundary, []
        assert isinstance(boundary, CellBoundary)
        for k, term in enumerate(boundary.terms[: len(problem.bcs)]):
            where = None if term.transfer is None else problem.facets_of(k)
            if where is None or not self._comm.allreduce(len(term.nodes)):
                continue
            if self._comm.allreduce(bool(np.isin(where, facets).any())):
                side, conducting = boundary.sides[term.name], np.flatnonzero(term.unit)
                _, ours, theirs = np.intersect1d(nodes, term.nodes[conducting], return_indices=True)
                found.append(Brought(term, ours, theirs := conducting[theirs], k))
                if side.outside is not None:
                    outside = np.bincount(side.rows, side.outside)[theirs]
                    found[-1] = found[-1]._replace(outside=outside)
        return found

    @cached_property
    def _facets(self) -> Indices:
        """Those of each owned cell."""
        mesh, dim = self._problem.mesh, self._problem.mesh.topology.dim
        mesh.topology.create_connectivity(dim, dim - 1)
        facets = mesh.topology.connectivity(dim, dim - 1).array
        return facets.reshape(-1, len(facet_rule(mesh)[0]))[: owned_cells(mesh)]

    @cached_property
    def _sides(self) -> dict[int, np.ndarray]:
        """For each term, marks on `_facets`. Each facet of the boundary belongs to one."""
        problem, holders = self._problem, np.full(self._facets.shape, -1)
        problem.mesh.topology.create_connectivity(*np.add(problem.mesh.topology.dim, (-1, 0)))
        outer = np.isin(self._facets, exterior_facet_indices(problem.mesh.topology))
        names = [term.name for term in problem.boundary.terms]
        holders[outer] = names.index(OPEN) if OPEN in names else -1
        for k in [*range(len(problem.bcs)), *problem.valued_facets()]:
            if (facets := problem.facets_of(k)) is not None:
                holders[outer & np.isin(self._facets, facets)] = k
        return {k: holders == k for k in range(len(names)) if self._comm.allreduce(k in holders)}

    def _gathered(self, values: Array, where: np.ndarray) -> Array:
        """Each node's share of values at the points of some facets."""
        problem, (places, *_) = self._problem, facet_rule(self._problem.mesh)
        cells, facets = np.nonzero(where)
        element, dofmap = problem.V.element.basix_element, problem.V.dofmap
        shapes = np.array([element.tabulate(0, points)[0, :, :, 0] for points in places]).round(14)
        if problem.on_facets:
            shapes[:] = np.eye(len(places))[:, None]
        values = np.broadcast_to(values, (*where.shape, places.shape[1]))[cells, facets]
        sums = la.vector(dofmap.index_map)
        np.add.at(sums.array, dofmap.list[cells], np.einsum("fq,fqa->fa", values, shapes[facets]))
        sums.scatter_reverse(la.InsertMode.add)
        return sums.array[: problem.owned].copy()


def _lacking(flows: Array, links: Array) -> Array:
    """The diffusion that each link lacks for its upstream node to stay within bounds."""
    return (abs(flows) / 2 - links.clip(min=0)).clip(min=0)
