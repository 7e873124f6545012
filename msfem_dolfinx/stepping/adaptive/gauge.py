"""The sizes by which error-controlled steps are judged, in any space and at no fine cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...support.parallel import Array, largest, total
from ..space import Space

# A step has four past states, a start, a guess and some iterates.
KEPT_PRODUCTS = 10


class Size(NamedTuple):
    """A function's mean, and the root mean square of the rest. An offset changes only the mean."""

    spread: float
    mean: float

    def relative_to(self, scale: "Size") -> float:
        ratio = max(self.spread / scale.spread, abs(self.mean) / scale.mean)
        return ratio if math.isfinite(self.spread + self.mean) else math.inf


class Gauge:
    """Gives the `Size` of a state. Both of its parts are weighted by the capacity.

    In a basis that takes a product with the mass matrix, at a third of the cost of a solve. So the
    latest states keep theirs, and sums of them need none. A state must not change once measured.
    """

    def __init__(self, space: Space, like: Array) -> None:
        problem, self._comm = space.problem, space.comm
        self._volume = problem.comm.allreduce(problem.lumped_mass.sum())
        self._mass, self._shares = space.mass, problem.lumped_mass / self._volume
        self.is_nodal = space.nodal
        self._products: dict[int, tuple[Array, Array]] = {}
        if space.nodal:
            return
        # `mass` gives no rows for the prescribed entries, which come last.
        self._free = free = len(space.mass(like))
        units = [np.eye(1, len(like), k)[0] for k in range(free, len(like))]
        self._border = np.reshape([space.mass(unit) for unit in units], (-1, free))
        corner, means = np.zeros((len(units), len(units))), np.zeros(len(units))
        for k, unit in enumerate(units):
            image = problem.mass @ space.to_fine(unit)
            corner[k, : k + 1] = [image @ space.to_fine(other) for other in units[: k + 1]]
            means[k] = image.sum() / self._volume
        self._corner = total(problem.comm, corner + np.tril(corner, -1).T)
        self._shares = np.append(space.restrict(self._shares), total(problem.comm, means))

    def __call__(self, state: Array, less: Array | None = None) -> Size:
        """That of a state, or of its difference from another."""
        u = state if less is None else state - less
        scale = largest(self._comm, u)
        if scale in (0.0, math.inf):
            return Size(scale, scale)
        u = u / scale
        mean = float(total(self._comm, np.array([self._shares @ u]))[0])
        if self.is_nodal:
            u -= mean
            square = float(total(self._comm, np.array([self._shares @ (u * u)]))[0])
        else:
            free, given = u[: self._free], u[self._free :]
            stored = (self.stored(state) - (0.0 if less is None else self.stored(less))) / scale
            whole = free @ stored + given @ (self._border @ free + self._corner @ given)
            square = float(whole) / self._volume - mean * mean
        return Size(scale * math.sqrt(max(square, 0.0)), scale * mean)

    def sum_of(self, shares: Array, states: Sequence[Array]) -> Array:
        """The `combined` state."""
        result = combined(shares, states)
        if not self.is_nodal:
            self._keep(result, combined(shares, [self.stored(u) for u in states]))
        return result

    def stored(self, state: Array) -> Array:
        """Its product with the mass matrix."""
        known = self._products.pop(id(state), None)
        return self._keep(state, known[1] if known else self._mass(state))

    def _keep(self, state: Array, product: Array) -> Array:
        self._products[id(state)] = state, product  # no other array gets this id meanwhile
        if len(self._products) > KEPT_PRODUCTS:
            del self._products[next(iter(self._products))]
        return product


def combined(shares: Array, states: Sequence[Array]) -> Array:
    """The shares sum to 1. Written in differences, an offset of u takes no round-off from that."""
    result, change = states[0].copy(), np.empty_like(states[0])
    for share, state in zip(shares[1:].tolist(), states[1:], strict=False):
        np.subtract(state, states[0], out=change)
        result += np.multiply(change, share, out=change)
    return result
