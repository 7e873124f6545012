"""What each side and well lets in at its nodes, where that depends on the fields."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid

from ...linalg.distributed import joined
from ...support.errors import InputError
from ...support.parallel import Array, Indices, total
from ..boundary import Boundary
from ..boundary_terms import Term
from ..cell_boundary import Side
from ..schedule import Window
from .pointwise import Law, Values

Mobility = Callable[[Values, Array], Array]
# The relative change by which slopes are found. They only steer iterations.
NUDGE = 1e-7
# The values of u at which the mobility around a well is integrated.
LEVELS = 2000


class Inflow:
    """That of a term as it was given, less its transfer times u. Arrays are at the term's nodes.

    Args:
        term: The side or the well.
        own: The number of its field.
        parameters: Those of the laws, at all owned nodes.
        mobility: That of the field, if it has one.
        law: The flux, if it depends on the fields.
    """

    def __init__(
        self, term: Term, own: int, parameters: Array, mobility: Mobility | None, law: Law | None
    ) -> None:
        self.term, self.nodes, self._own, self.law = term, term.nodes, own, law
        self._nodal = self._parameters = parameters[:, term.nodes]
        self._mobility = mobility
        self.varies = term.transfer is not None or bool(law)
        self._when: tuple | None = None

    def __call__(self, fields: Values, time: float, window: Window | None) -> Array:
        if self.law:
            return self.term.shape * self.flux(fields)
        given = self._given(time, window)
        return (
            given if self.term.transfer is None else given - self.term.transfer * fields[self._own]
        )

    def flux(self, fields: Values) -> Array:
        assert self.law
        return self.law(fields, self._nodal)

    def slope(self, fields: Values, time: float, start: int) -> tuple[Indices, Indices, Array]:
        """The entries of its derivative by its own field. `start` numbers the first owned node."""
        numbers = start + self.nodes
        if self.law:
            slopes = self.law.slope(self._own, fields, self._nodal)
            return numbers, numbers, self.term.shape * slopes
        assert self.term.transfer is not None
        return numbers, numbers, -self.term.transfer

    def _given(self, time: float, window: Window | None) -> Array:
        when = (time, window and window.spans) if self.term.data.timed else ()
        if when != self._when:
            self._when, self._data = when, self._read(time, window)
        return self._data

    def _read(self, time: float, window: Window | None) -> Array:
        return self.term(time, window)

    def _with(self, fields: Values, u: Array) -> Values:
        return [u if k == self._own else values for k, values in enumerate(fields)]


class FaceInflow(Inflow):
    """A side of cell-centred elements. Half a cell lies between each value and the condition."""

    def place(self, side: Side, rises: Array) -> None:
        """`rises` are those of gravity·x, from each cell's centre to its face."""
        self._side, self._rises, self.varies = side, rises, True
        self._parameters = self._parameters[:, side.rows]

    def __call__(self, fields: Values, time: float, window: Window | None) -> Array:
        side, fields = self._side, [values[self._side.rows] for values in fields]
        u, here = fields[self._own], self._at(fields)

        def conducted(surface: Array) -> Array:
            there = self._at(self._with(fields, surface))
            return (here + there) / 2 * side.halves * (surface - u + self._rises)

        def supplied(surface: Array) -> Array:
            if self.law:
                return side.areas * self.law(self._with(fields, surface), self._parameters)
            assert side.outside is not None
            return side.outside * (self._given(time, None) - surface)

        if self.law or side.outside is not None:
            flows = supplied(_root(lambda surface: conducted(surface) - supplied(surface), u))
        else:
            flows = conducted(self._given(time, None))
        return np.bincount(side.rows, flows, len(self.nodes)).astype(float)

    def slope(self, fields: Values, time: float, start: int) -> tuple[Indices, Indices, Array]:
        u, inflow = fields[self._own], self(fields, time, None)
        # Where u is zero, only the data has a scale. Where that is zero too, any nudge is resolved.
        data = 1.0
        if not self.law:
            data = abs(self._given(time, None)).max(initial=0) or (1.0 if inflow.any() else 1e-100)
        nudge = NUDGE * (abs(u) + (abs(u).max(initial=0) or data) + abs(self._rises).max(initial=0))
        change = self(self._with(fields, u + nudge), time, None) - inflow
        return start + self.nodes, start + self.nodes, np.nan_to_num(change / nudge)

    def _at(self, fields: Values) -> Array | float:
        return self._mobility(fields, self._parameters) if self._mobility else 1.0

    def _read(self, time: float, window: Window | None) -> Array:
        return self._side.rule.integrals(self.term.values(time)) / self._side.areas


class BoreInflow(Inflow):
    """A well with a radius. Its index is scaled by the mean mobility between it and its cells."""

    def place(self, boundary: Boundary, start: int) -> None:
        self._comm, self.varies = boundary.comm, True
        self._resistance = boundary.bores[self.term.name][1] if self.term.is_rate else 0.0
        self._weights = self.term.shape / self._comm.allreduce(self.term.shape.sum())
        self._numbers = joined(self._comm, start + self.nodes)
        parts = zip(*boundary.exchanges[self.term.name], strict=True)
        rows, columns, values = (joined(self._comm, np.concatenate(part)) for part in parts)
        rows, columns, values = (part[values != 0] for part in (rows, columns, values))
        places = tuple(np.searchsorted(self._numbers, numbers) for numbers in (rows, columns))
        matrix = sparse.csr_array((values, places), (len(self._numbers),) * 2)
        self._matrix = matrix[np.searchsorted(self._numbers, start + self.nodes)]

    def __call__(self, fields: Values, time: float, window: Window | None) -> Array:
        given, u = self._given(time, window), joined(self._comm, fields[self._own])
        factor = self._factor(fields, time)
        if self.term.is_rate:  # a level u passes nothing along the bore, not even round-off
            return given - factor * (self._matrix @ (u - u[0]))
        return factor * (given - self._matrix @ u)

    def slope(self, fields: Values, time: float, start: int) -> tuple[Indices, Indices, Array]:
        entries, factor = self._matrix.tocoo(), self._factor(fields, time)
        return start + self.nodes[entries.row], self._numbers[entries.col], -factor * entries.data

    def value(self, fields: Values, rate: float) -> float:
        """That in a well with this rate, or NaN if none would draw so much."""
        level = self._comm.allreduce(self._weights @ fields[self._own])
        rise = self._resistance * rate
        if not (self._mobility and rise):
            return float(level + rise)
        # The integral of the mobility over u is the rise that a mobility of 1 would have.
        here = self._mean(self._with(fields, np.full(len(self.nodes), level))) or 1.0
        levels = level + rise / here * np.append(0, np.geomspace(1e-7, 1e5, LEVELS))
        tiled = [np.tile(values, len(levels)) for values in fields]
        tiled[self._own] = levels.repeat(len(self.nodes))
        mobilities = self._mobility(tiled, np.tile(self._parameters, len(levels)))
        means = total(self._comm, mobilities.reshape(len(levels), -1) @ self._weights)
        with np.errstate(over="ignore", invalid="ignore"):
            shares = cumulative_trapezoid(means, levels, initial=0) / rise
        if not (reached := shares >= 1).any():
            return np.nan
        near = slice(reached.argmax() - 1, reached.argmax() + 1)
        return float(np.interp(1.0, shares[near], levels[near]))

    def is_dry(self, fields: Values) -> bool:
        """Whether no value in the well would draw the rate that it was last asked for."""
        if not (self.term.is_rate and self._mobility) or self._when is None:
            return False
        rate = self._comm.allreduce(self._data.sum())
        return rate < 0 and np.isnan(self.value(fields, rate))

    def _factor(self, fields: Values, time: float) -> float:
        if self.term.is_rate or not self._mobility:
            return self._mean(fields)
        u, inside = fields[self._own], self.term.amount(time)
        points, weights = np.polynomial.legendre.leggauss(4)
        between = (self._with(fields, u + (1 + s) / 2 * (inside - u)) for s in points)
        return float(weights @ [self._mean(values) for values in between]) / 2

    def _mean(self, fields: Values) -> float:
        if not self._mobility:
            return 1.0
        own = self._weights @ self._mobility(fields, self._parameters)
        return float(total(self._comm, np.array([own]))[0])


def _root(function: Callable[[Array], Array], x: Array) -> Array:
    """Of many rising functions at once, by Newton's method, with a step that fails halved."""
    scale, values = abs(x).max(initial=0) or 1.0, function(x)
    for _ in range(60):
        nudge = NUDGE * (abs(x) + scale)
        with np.errstate(all="ignore"):
            step = np.nan_to_num(
                -values * nudge / (function(x + nudge) - values), posinf=0, neginf=0
            )
        if (small := abs(step) <= 1e-6 * nudge).all():
            break
        for _ in range(30):
            if not (worse := ~(abs(trial := function(x + step)) <= abs(values)) & ~small).any():
                break
            step[worse] /= 2
        x, values = x + step, trial
    return x


def require_level(term: Term, gravity: Array | None) -> None:
    if gravity is not None and len(gravity) == 3:
        raise InputError(f"the well {term.name} has a radius, which in 3D does not go with gravity")
