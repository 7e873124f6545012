"""Any kind of element as a network: nodes, and links that conduct between pairs of them.

A link's conductance is its entry of the stiffness matrix, with the sign turned. Each cell's share
of it is scaled by the mean of that cell's mobility at the link's two ends. What leaves one end
enters the other, so all of it conserves.

On long cells, bilinear elements have negative conductances, and fluxes that go far out along the
diagonals and come back along the edges. Transport would follow those, and lose its bounds. So a
field that is carried takes its stiffness by the vertex rule, and its flows along the edges.
"""

from functools import cache, cached_property
from itertools import pairwise, permutations
from typing import TYPE_CHECKING, Any, NamedTuple

import basix
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from ...linalg.distributed import Link, Matrix, fetch, from_rows, own_rows
from ...mesh.geometry import owned_cells
from ...mesh.numbering import node_coordinates, owned_ids
from ...mesh.periodic import period_lengths, unwrapped
from ...support.errors import InputError
from ...support.parallel import Array, Indices, largest, scrambled
from ..coefficients import cell_values, cell_volumes
from ..facet_elements import facet_blocks
from ..forms import QUADRATURE_DEGREE, expression

if TYPE_CHECKING:
    from ..problem import Problem

# That of the rules for a given velocity. What they miss of its divergence acts as a source.
VELOCITY_DEGREE = 5


class Balance(NamedTuple):
    """What a state gains, at the owned nodes.

    Attributes:
        net: All that enters, less what flows on.
        amounts: This rank's share of what each term lets in, and then of the source.
        fluxes: Those along the links.
        inflows: For each term, what it lets in at its nodes, or takes to hold them.
    """

    net: Array
    amounts: Array
    fluxes: Array
    inflows: dict[int, Array]


class Network:
    """Laws are taken at *points*: a node is one for each set of parameters in its cells.

    Args:
        problem: Gives the elements, κ and c.
        parameters: Those of its laws, as `Parameters.in_cells` gives them.

    Attributes:
        drops: Takes nodal values to their fall along each link, from its first node to its second.
        first: The owned node that each link starts at.
        conductances: Those of the links, where the mobility is 1.
        nodal: The parameters at the owned nodes, as rows. `parameters` are those at the points.
        volumes: Each point's share of the domain. `capacities` are those shares times c.
        plain: Whether the points are the owned nodes.
    """

    def __init__(self, problem: "Problem", parameters: Array) -> None:
        self._problem, self._comm, owned = problem, problem.comm, problem.owned
        rows = own_rows(problem.diffusion.mat).tocoo()
        self._start = problem.A.getOwnershipRange()[0]
        ahead = rows.col > rows.row + self._start
        self.first, self._second = rows.row[ahead], rows.col[ahead]
        self.conductances, self.drops = -rows.data[ahead], Matrix(self._at_ends(1.0, -1.0))
        if problem.on_edges:
            (a, b), link, _ = self._pairs
            self.conductances = link.push(-_blocks(problem)[:, a, b].ravel())
        self.volumes, self.capacities = problem.volumes, problem.lumped_mass
        self.nodal = self.parameters = np.zeros((0, owned))
        self.plain = True
        if count := parameters.shape[2]:
            link = Link(self._comm, owned, self._numbers.ravel())
            given = parameters.reshape(-1, count)
            means = link.push(given) / link.push(np.ones(len(given)))[:, None]
            self.nodal = self.parameters = np.ascontiguousarray(means.T)
            sizes = np.array([largest(self._comm, column) for column in given.T])
            same = np.allclose(link.pull(means), given, 1e-9, 1e-12 * sizes, equal_nan=True)
            if self._comm.allreduce(not same):
                self._part_nodes(given)

    def at_points(self, values: Array) -> Array:
        return values if self.plain else self._gather @ values

    def at_nodes(self, amounts: Array) -> Array:
        """The sums over each node's points."""
        return amounts if self.plain else self._gather.transposed_times(amounts)

    @cached_property
    def point_ids(self) -> Indices:
        """Numbers that no partition changes: a node's, and in the low bits its rock's."""
        ids = self.at_points(owned_ids(self._problem.V).astype(float)).astype(np.int64) << 20
        rocks = np.zeros(len(ids), dtype=np.uint64)
        for row in () if self.plain else self.parameters:
            rocks = scrambled(rocks ^ row.view(np.uint64))
        return ids + (rocks >> np.uint64(45)).astype(np.int64)

    def conducting(self, mobility: Array) -> Array:
        """The links' conductances under this mobility at the points."""
        return self._mixing @ mobility

    def outflow(self, fluxes: Array) -> Array:
        return self.drops.transposed_times(fluxes)

    @cached_property
    def sums(self) -> Matrix:
        """Like `drops`, but it adds the two ends."""
        return Matrix(self._at_ends(1.0, 1.0))

    def rises(self, gravity: Array) -> Array:
        """That of gravity·x along each link."""
        problem = self._problem
        x = node_coordinates(problem.V)[: problem.owned]
        falls = np.column_stack([self.drops @ along for along in x.T])
        return -unwrapped(falls, np.zeros(1), period_lengths(problem.mesh)) @ gravity

    def derivative(self, at_first: Array, at_second: Array, mobile: Any = None) -> PETSc.Mat:
        """That of the `outflow`, from those of the fluxes by the value at each end.

        `mobile` is what drives each link, and the mobility's slope at each point.
        """
        fluxes = self._at_ends(at_first, at_second)
        if mobile:
            more = self._mixing.mat.copy()
            more.diagonalScale(*(PETSc.Vec().createWithArray(v, comm=self._comm) for v in mobile))
            fluxes.axpy(1.0, more if self.plain else more.matMult(self._gather.mat))
        return self._transposed.matMult(fluxes)

    def carried(self, velocity: ufl.core.expr.Expr) -> Any:
        """What gives a velocity's flow along each link, as it then stands."""
        problem, mesh = self._problem, self._problem.mesh
        if faces := problem.faces:
            if faces.joined:
                raise InputError("a given velocity cannot cross faults or NNC: name a field")
            ahead = faces.neighbours > self._numbers
            link = self._to_links(
                np.broadcast_to(self._numbers, ahead.shape)[ahead], faces.neighbours[ahead]
            )
            through = facet_flows(mesh, velocity)
            return lambda: link.push(through().sum(axis=2)[ahead])
        # Whitney's forms: over a node's links they sum to the flow out of its own share.
        points, weights = basix.make_quadrature(mesh.basix_cell(), VELOCITY_DEGREE)
        shapes, *slopes = problem.V.element.basix_element.tabulate(1, points)[..., 0]
        (a, b), link, signs = self._pairs
        forms = np.array([shapes[:, a] * s[:, b] - shapes[:, b] * s[:, a] for s in slopes])
        compiled, cells = expression(mesh, _pulled_back(mesh, velocity), points), self._cells
        forms = (forms * weights[:, None]).swapaxes(0, 1)
        return lambda: link.push(
            (signs * np.tensordot(compiled.eval(mesh, cells), forms, 2)).ravel()
        )

    def along_edges(self, flows: Array) -> Array:
        """Flows with the same balance at each node, that leave a cell's diagonals out."""
        if not self._problem.on_edges:
            return flows
        _, link, signs = self._pairs
        shares = signs * link.pull(flows / self._sharing).reshape(signs.shape)
        return link.push((signs * (shares @ _detours(self._problem.mesh.topology.dim))).ravel())

    @cached_property
    def _sharing(self) -> Array:
        """How many cells hold each link."""
        _, link, signs = self._pairs
        return link.push(np.ones(signs.size)).clip(min=1)

    def _at_ends(self, first: Any, second: Any) -> PETSc.Mat:
        count = len(self.first)
        values = np.empty((count, 2))
        columns = np.column_stack([self._start + self.first, self._second])
        values[:, 0], values[:, 1] = first, second
        arrays = values.ravel(), columns.ravel(), np.arange(0, 2 * count + 1, 2)
        rows = sparse.csr_array(arrays, (count, self._problem.dofs))
        return from_rows(self._comm, rows, self._problem.owned)

    @cached_property
    def _mixing(self) -> Matrix:
        return Matrix(self._at_ends(*[self.conductances / 2] * 2))

    @cached_property
    def _transposed(self) -> PETSc.Mat:
        return self.drops.mat.transpose(PETSc.Mat())

    @cached_property
    def _cells(self) -> Indices:
        return np.arange(owned_cells(self._problem.mesh), dtype=np.int32)

    @cached_property
    def _numbers(self) -> Indices:
        """The global numbers of each owned cell's nodes."""
        dofs = self._problem.V.dofmap.list[self._cells]
        return self._problem.V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)

    @cached_property
    def _pairs(self) -> tuple[tuple[Indices, Indices], Link, Array]:
        """The pairs of a cell's nodes, their links, and whether each runs the same way."""
        a, b = np.triu_indices(self._numbers.shape[1], 1)
        one, other = self._numbers[:, a], self._numbers[:, b]
        link = self._to_links(np.minimum(one, other).ravel(), np.maximum(one, other).ravel())
        return (a, b), link, np.where(one < other, 1.0, -1.0)

    def _to_links(self, first: Indices, second: Indices) -> Link:
        problem, count = self._problem, len(self.first)
        numbers = self.drops.mat.getOwnershipRange()[0] + np.arange(count, dtype=float)
        table = sparse.csr_array(
            (numbers, (self.first, self._second)), (problem.owned, problem.dofs)
        )
        needed, places = np.unique(first, return_inverse=True)
        rows = fetch(from_rows(self._comm, table, problem.owned), needed, None)
        return Link(
            self._comm, count, rows[places, second].astype(np.int64) if len(first) else first
        )

    def _part_nodes(self, given: Array) -> None:
        """Give a node a point for each of the rocks around it."""
        problem, comm, numbers = self._problem, self._comm, self._numbers
        keys = scrambled(numbers.ravel())
        for column in given.T:
            keys = scrambled(keys ^ np.ascontiguousarray(column).view(np.uint64))
        _, firsts, points = np.unique(keys, return_index=True, return_inverse=True)
        self.plain = False
        self.parameters = np.ascontiguousarray(given[firsts].T)
        count = len(firsts)
        arrays = np.ones(count), numbers.ravel()[firsts], np.arange(count + 1)
        self._gather = Matrix(
            from_rows(comm, sparse.csr_array(arrays, (count, problem.dofs)), problem.owned)
        )
        shares = cell_volumes(problem.mesh) / numbers.shape[1]
        held = shares * (
            1.0 if problem.capacity is None else cell_values(problem.capacity)[: len(shares)]
        )
        self.volumes, self.capacities = (
            np.bincount(points, amount.repeat(numbers.shape[1]), count).astype(float)
            for amount in (shares, held)
        )
        (a, b), link, _ = self._pairs
        start, all_links = self.drops.mat.getOwnershipRange()[0], self.drops.mat.getSize()[0]
        links = link.pull(start + np.arange(len(self.first), dtype=float)).astype(np.int64)
        ends, halves = points.reshape(numbers.shape), -_blocks(problem)[:, a, b].ravel() / 2
        places = np.append(ends[:, a], ends[:, b]), np.tile(links, 2)
        rows = sparse.csr_array((np.tile(halves, 2), places), (count, all_links))
        self._mixing = Matrix(from_rows(comm, rows, len(self.first)).transpose(PETSc.Mat()))


def facet_flows(mesh: Any, velocity: ufl.core.expr.Expr) -> Any:
    """What gives the flow out of each owned cell: [cell, facet, point of the facet's rule]."""
    places, weights, normals = facet_rule(mesh)
    compiled = expression(mesh, _pulled_back(mesh, velocity), places.reshape(-1, places.shape[2]))
    cells = np.arange(owned_cells(mesh), dtype=np.int32)

    def flows() -> Array:
        values = compiled.eval(mesh, cells).reshape(-1, *places.shape)
        return np.einsum("cfqd,fd,q->cfq", values, normals, weights)

    return flows


def facet_rule(mesh: Any) -> tuple[Array, Array, Array]:
    """On the reference cell: each facet's points, their weights, and its normal times its size."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    points, weights = basix.make_quadrature(
        basix.cell.sub_entity_type(cell, dim - 1, 0), VELOCITY_DEGREE
    )
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[dim - 1])]
    edges = corners[:, 1:dim] - corners[:, :1]
    normals = (
        basix.cell.facet_outward_normals(cell) * np.sqrt(np.linalg.det(edges @ edges.mT))[:, None]
    )
    return corners[:, :1] + points @ edges, weights, normals


def _pulled_back(mesh: Any, velocity: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """By Piola's map, which keeps the flow through every surface."""
    return abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh) * velocity


def _blocks(problem: "Problem") -> Array:
    """The stiffness matrix of each owned cell."""
    mesh = problem.mesh
    if problem.on_facets:
        return facet_blocks(mesh, problem.kappa)
    points, weights = basix.make_quadrature(mesh.basix_cell(), QUADRATURE_DEGREE)
    element, cells = problem.V.element.basix_element, np.arange(owned_cells(mesh), dtype=np.int32)

    def products(points: Array) -> Array:
        slopes = element.tabulate(1, points)[1:, ..., 0]
        return np.einsum("q,iqa,jqb->qijab", weights, slopes, slopes)

    metric = _pulled_back(mesh, problem.kappa * ufl.JacobianInverse(mesh).T)
    values = expression(mesh, metric, points).eval(mesh, cells)
    blocks = np.tensordot(values, products(points), 3)
    if not problem.on_edges:
        return blocks
    # What the vertex rule adds acts on u less its linear part, so any cell passes the patch test.
    corners = basix.geometry(mesh.basix_cell())
    more = np.tensordot(values.mean(axis=1), (products(corners) - products(points)).sum(axis=0), 2)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : corners.shape[1]]
    x, slopes = x - x[:, :1], (corners - 0.5).T
    bent = np.eye(len(corners)) - x @ np.linalg.solve(slopes @ x, slopes[None])
    return blocks + bent.mT @ more @ bent


@cache
def _detours(dim: int) -> Array:
    """For each pair of a box's vertices, the mean of its shortest ways along the edges."""
    pairs = np.triu_indices(2**dim, 1)
    found = np.zeros((len(pairs[0]), 2**dim, 2**dim))
    for row, a, b in zip(found, *pairs, strict=True):
        # The bits of a vertex's number are its coordinates.
        ways = list(permutations(bit for bit in 2 ** np.arange(dim) if (a ^ b) & bit))
        for way in ways:
            for here, there in pairwise(np.bitwise_xor.accumulate([a, *way])):
                row[here, there] += 1 / len(ways)
    return (found - found.mT)[:, *pairs]
