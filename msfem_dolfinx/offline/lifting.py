"""Fine functions that carry boundary data, which the basis cannot: it vanishes at Dirichlet nodes.

A lifting is Σ χ_i ψ_i, where ψ_i solves the equation on D_i with the data. What is left of the
solution is then locally harmonic with zero data, which is what the basis approximates.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..linalg.distributed import columns
from ..problem.boundary_terms import Term
from ..problem.fine_solver import shifted_solver
from ..problem.problem import Problem
from ..problem.schedule import Window, is_scheduled
from ..support.parallel import Array, Indices, Mask, norm, shared_failure, total
from .neighborhood import Neighborhood, Partition
from .subdomain import Subdomain


class _Patterns(NamedTuple):
    """Orthonormal rows that span a term's data, and how much of each its `shape` or data holds."""

    term: Term
    rows: Array
    held: Array


class Lifting:
    """Liftings for the few patterns that the boundary data of one run is made of.

    A well's rate and a flux on a schedule have patterns too, but no lifting: their responses are
    unknowns of the space.

    Args:
        problem: Supplies the data.
        subdomain: Where the local problems are solved. Without it, values and ambient values are
            extended over the whole domain, and fluxes get no lifting.
        times: When the data will be needed.
        partition: The χ_i, where some of them are known already. With it `pieces` is kept.

    Attributes:
        size: The number of patterns: zero where all data is zero.
        functions: A column for each pattern, at the owned fine nodes.
        loads: ∫ q v ds for each pattern.
        rates: Marks the patterns that have no lifting.
        pieces: For each own coarse node that has any, its fine nodes and the columns ψ_i.
        indicators: For all of `boundary.holding` but the first, the lifting of 1 there and 0 on
            the others. Flows are measured with them.
    """

    def __init__(
        self,
        problem: Problem,
        subdomain: Subdomain | None,
        times: Array,
        partition: Partition | None = None,
    ) -> None:
        self._comm, boundary, owned = problem.comm, problem.boundary, problem.owned
        self._end = float(times[-1])
        parts = [self._span(term, times) for term in boundary.valued + boundary.loading]
        self._parts = [part for part in parts if len(part.rows)]
        given = [(part.term, row) for part in self._parts for row in part.rows]
        kinds = np.array([term.kind for term, _ in given], dtype=str)
        self.size, self._count = len(given), int((kinds == "value").sum())
        self.rates = np.array([term.is_rate for term, _ in given], dtype=bool)
        patterns = columns(owned, [(term.nodes, row) for term, row in given])
        self._values = patterns[:, : self._count].T.tocsr()
        self.loads = sparse.csc_array(patterns.multiply(kinds != "value"))
        self._latest: dict[bool, tuple[tuple, Array]] = {}

        given += [(term, term.unit) for term in boundary.holding[1:]]
        self.pieces: dict[int, tuple[Indices, Array]] = {}
        lifted = sparse.csc_array((owned, len(given)))
        if subdomain is None or problem.cellwise:
            # A basis of cell values holds the sides' data itself.
            first = self.size * problem.cellwise
            rows = extensions(problem, [(t.kind, t.nodes, v) for t, v in given[first:]])
            lifted = sparse.hstack([lifted[:, :first], sparse.csc_array(rows.T)], "csc")
        elif not all(term.is_rate for term, _ in given):
            gluing = Gluing(subdomain, len(given))
            local = _local_liftings(
                partition or Partition(subdomain, weighted=False), given, self._end
            )
            with shared_failure(self._comm):
                for patch, which, functions in local:
                    gluing.add(patch, which, functions)
                    if partition:
                        whole = np.zeros((len(patch.nodes), len(given)))
                        whole[:, which] = functions
                        self.pieces[patch.index] = patch.nodes, whole[:, : self.size]
            lifted = gluing.functions()
        self.functions, self.indicators = lifted[:, : self.size], lifted[:, self.size :]

    def amplitudes(self, time: float, window: Window | None = None, rates: bool = True) -> Array:
        """How much of each pattern the data holds. Without `rates`, those are zero."""
        key = time, window and window.spans
        if rates not in self._latest or self._latest[rates][0] != key:
            amounts = [np.zeros(0)]
            for term, rows, held in self._parts:
                if term.is_rate and not rates:
                    amounts.append(np.zeros(len(rows)))
                elif not term.data.timed:
                    amounts.append(held)
                elif term.separable:
                    amounts.append(held * term.amount(term.within(time, self._end), window))
                else:
                    data = term(term.within(time, self._end), window)
                    amounts.append(total(self._comm, rows @ data))
            self._latest[rates] = key, np.concatenate(amounts)
        return self._latest[rates][1]

    def mending(self, u: Array, time: float) -> Array:
        """A smooth function that takes the Dirichlet values of `u` to those at `time`."""
        missing = self.amplitudes(time, rates=False)[: self._count]
        missing = missing - total(self._comm, self._values @ u)
        return self.functions @ np.pad(missing, (0, self.size - self._count))

    def _span(self, term: Term, times: Array) -> _Patterns:
        if term.kind == "rate":  # even a well that is shut has its pattern
            length = norm(self._comm, term.shape)
            amount = 1.0 if term.data.timed else term.amount(0.0)
            return _Patterns(term, term.shape[None] / length, np.array([length * amount]))
        if term.data.timed and not term.separable:
            if is_scheduled(term.given):  # a pulse may lie between two steps
                edges = np.array([0, *term.given.breaks(self._end), self._end])
                times = np.append(times, (edges[1:] + edges[:-1]) / 2)
            return _Patterns(
                term, _orthonormal(self._comm, term, times, len(term.nodes)), times[:0]
            )
        data = term.shape if term.data.timed else term(0.0)
        rows = _orthonormal(self._comm, lambda _: data, [0.0], len(term.nodes))
        return _Patterns(term, rows, total(self._comm, rows @ data))


def extensions(problem: Problem, given: list[tuple[str, Indices, Array]]) -> Array:
    """For each kind of term, nodes and data, a row: the function of least energy with that data.

    It is zero unless they are values, or the load of an ambient value.
    """
    rows, solver = np.zeros((len(given), problem.owned)), None
    for row, (kind, nodes, data) in zip(rows, given, strict=True):
        if kind in ("value", "transfer"):
            solver, row[nodes] = solver or shifted_solver(problem, 0.0, len(given)), data
            row[:] = (
                row - solver.solve(problem.outflow(row)) if kind == "value" else solver.solve(row)
            )
    return rows


def _orthonormal(
    comm: MPI.Comm, data: Callable[[float], Array], times: Iterable[float], size: int
) -> Array:
    """Orthonormal rows that span the data at all these times."""
    patterns = np.zeros((0, size))
    for time in times:
        rest = data(time)
        length = norm(comm, rest)
        for _ in range(2):
            rest = rest - total(comm, patterns @ rest) @ patterns
        if (left := norm(comm, rest)) > 1e-10 * length:
            patterns = np.vstack([patterns, rest / left])
    return patterns


def mapped(move: Callable[[Array], Array], matrix: sparse.csc_array, size: int) -> sparse.csc_array:
    """`move` of each column. Only one is dense at a time."""
    moved = (move(matrix[:, [k]].toarray().ravel()) for k in range(matrix.shape[1]))
    return columns(size, ((np.flatnonzero(column), column[column != 0]) for column in moved))


def neighborhoods_at(
    partition: Partition, marked: Mask, rims: bool = False
) -> Iterator[Neighborhood]:
    """Our neighborhoods that may hold a marked fine node: inside, or also on their `rims`."""
    subdomain, grid = partition.subdomain, partition.subdomain.grid
    if not (rims or subdomain.oversampling):
        return partition.neighborhoods(
            np.intersect1d(subdomain.own, subdomain.labels[marked]).tolist()
        )
    cells = marked[subdomain.cells].any(axis=1)
    blocks = np.array([cells[subdomain.cells_of(block)].any() for block in range(grid.blocks)])
    return partition.neighborhoods(
        node
        for node in subdomain.own.tolist()
        if blocks[grid.blocks_around(node, subdomain.oversampling)].any()
    )


class Gluing:
    """Sums Σ χ_i ψ_i for many columns, each of which reaches few neighborhoods."""

    def __init__(self, subdomain: Subdomain, count: int) -> None:
        self._subdomain, self._shape = subdomain, (len(subdomain.x), count)
        self._entries: list[tuple] = [
            (np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))
        ]

    def add(self, patch: Neighborhood, which: Indices, functions: Array) -> None:
        inside = np.flatnonzero(patch.chi)
        values = (patch.chi[inside, None] * functions[inside]).ravel()
        rows = np.repeat(patch.nodes[inside], len(which))
        self._entries.append((values, rows, np.tile(which, len(inside))))

    def functions(self) -> sparse.csc_array:
        """The sums, at the owned fine nodes."""
        values, *places = map(np.concatenate, zip(*self._entries, strict=True))
        summed = sparse.csc_array((values, tuple(places)), self._shape)
        return mapped(self._subdomain.link.push, summed, self._subdomain.problem.owned)


def _local_liftings(
    partition: Partition, given: list[tuple[Term, Array]], duration: float
) -> Iterator[tuple[Neighborhood, Indices, Array]]:
    """Each neighborhood that data reaches, which columns do, and their ψ_i.

    The call is collective, and the iteration is not.
    """
    subdomain = partition.subdomain
    owned, link = subdomain.problem.owned, subdomain.link
    kinds, transfer = np.array([term.kind for term, _ in given]), np.zeros(owned)
    for term in subdomain.problem.boundary.loading:
        transfer[term.nodes] += 0.0 if term.transfer is None else term.transfer
    # An ambient load over the transfer is an ambient value, which any patch can weigh for itself.
    per_transfer = np.divide(1.0, transfer, out=np.zeros(owned), where=transfer > 0)
    scaled = [
        (term.nodes, row * (per_transfer[term.nodes] if kind == "transfer" else not term.is_rate))
        for (term, row), kind in zip(given, kinds, strict=True)
    ]
    data = mapped(link.pull, columns(owned, scaled), len(subdomain.x)).tocsr()

    def lift(patch: Neighborhood) -> tuple[Neighborhood, Indices, Array]:
        rows = data[patch.nodes]
        which = np.unique(rows.indices)
        local = rows[:, which].toarray()
        return patch, which, _extended(patch, local, kinds[which], duration)

    return map(lift, neighborhoods_at(partition, np.diff(data.indptr) > 0, "transfer" in kinds))


def _extended(patch: Neighborhood, data: Array, kinds: np.ndarray, duration: float) -> Array:
    """ψ_i for columns of values, ambient values and fluxes."""
    lifted = data * patch.held[:, None] * (kinds == "value")
    weights = np.zeros(len(data)) if patch.robin is None else patch.robin.sum(axis=1)
    ambient = data * weights[:, None] * (kinds == "transfer")
    some = lifted.any(axis=0) | ambient.any(axis=0)
    if some.any() and not patch.pieces.any():  # a solve would add round-off to a constant
        ambients = data[weights > 0] * (kinds == "transfer")
        level = (given := np.vstack([lifted[patch.held], ambients]))[0]
        constant = some & (abs(given - level) <= 1e-14 * abs(level)).all(axis=0)
        lifted[:, constant], some = level[constant], some & ~constant
    if some.any():
        # With no flow through the rim, this is the extension of least energy. So data that is
        # the same constant on values and Robin sides, as in kelvin, is lifted exactly.
        extension = patch.factor(patch.held | patch.apart_from(patch.held | (weights > 0)))
        lifted[:, some] += extension.solve(ambient[:, some] - patch.stiffness @ lifted[:, some])
    if (fluxes := kinds == "flux").any():
        matrix = patch.stiffness.copy()
        if duration:  # a flux reaches no further than it can diffuse in the run
            matrix.data += patch.storage().data / duration
        lifted[:, fluxes] = patch.factor(patch.held | patch.rim, matrix).solve(data[:, fluxes])
    return lifted
