"""A law at all points, from its values at a few."""

from collections.abc import Callable

import numpy as np

from ..problem.laws.equation import LEAST_RANGE, Equation
from ..problem.laws.pointwise import Values
from ..support.parallel import Array, extremes, largest, scrambled, total
from .selection import Modes, least_squares

# A law may be missed by so many times more at a point than in the mean.
LOCAL = 25.0
# The points that each mode of a law brings, besides that where it is largest.
SPARE_POINTS = 3
# Misses that are this near tie, as iterations leave them that far apart on other ranks.
TIED = 1e-6


class Rows:
    """Vectors that only grow in number. Memory is taken as they come."""

    def __init__(self, length: int) -> None:
        self._all, self._count = np.empty((8, length)), 0

    def __call__(self) -> Array:
        return self._all[: self._count]

    def add(self, row: Array) -> None:
        if self._count == len(self._all):
            self._all, earlier = np.empty((4 * self._count, len(row))), self._all
            self._all[: self._count] = earlier
        self._all[self._count], self._count = row, self._count + 1

    def of(self, given: Array, image: Callable[[Array], Array]) -> Array:
        """The image of each of another list of such rows. Only the new ones are formed."""
        for row in given[self._count :]:
            self.add(image(row))
        return self()


class SampledLaw:
    """A least-squares fit of one law. Each snapshot that it misses adds a mode and points.

    Attributes:
        modes: At this rank's points.
        parameters: Those of the law at the chosen points. Every rank has all.
    """

    def __init__(self, equation: Equation, law: Callable[[Values, Array], Array]) -> None:
        network, comm = equation.network, equation.problem.comm
        self._network, self._comm, self._law = network, comm, law
        count = len(network.volumes)
        self.modes = Rows(count)
        self._chosen, self._fit = list[int](), np.zeros((0, 0))
        self.parameters = network.parameters[:, :0]
        numbers = sum(comm.allgather(count)[: comm.rank]) + np.arange(count)
        self._points = Modes(comm, self.modes(), numbers, network.point_ids)

    def __call__(self, samples: Values) -> Array:
        """The coefficients of the modes, from each field's values at the chosen points."""
        return self._fit @ self._law(samples, self.parameters) if self._chosen else np.zeros(0)

    def sampled(self, rows: Array) -> Array:
        """The entries at the chosen points, of rows at the owned nodes."""
        network = self._network
        points = rows if network.plain else [network.at_points(row) for row in rows]
        return self._at_chosen(np.reshape(points, (len(rows), len(network.volumes))))

    def learn(self, points: Values, tolerance: float, relative: bool) -> bool:
        """Say if it has missed the law by more than this share of its range, or of each value."""
        values = self._law(points, self._network.parameters)
        missed = values - (self._fit @ self._at_chosen(values[None])[0]) @ self.modes()
        low, high = extremes(self._comm, values)
        span = max(high - low, LEAST_RANGE * abs(high)) or 1.0
        shares = abs(missed) / (values if relative else span)
        volumes = self._network.volumes
        square, volume = total(self._comm, np.array([volumes @ shares**2, volumes.sum()]))
        if not max((square / volume) ** 0.5, largest(self._comm, shares) / LOCAL) > tolerance:
            return False
        self._chosen.append(self._points.argmax(shares, margin=TIED))
        # Points that are spread evenly keep the fit from swinging between the chosen ones.
        for _ in range(SPARE_POINTS):
            draws = scrambled(self._points.ids + len(self._chosen)) >> np.uint64(40)
            self._chosen.append(self._points.argmax(draws.astype(float)))
        self.parameters = self._at_chosen(self._network.parameters)
        self.modes.add(missed / largest(self._comm, missed))
        self._fit = least_squares(self._at_chosen(self.modes()).T)[0]
        return True

    def _at_chosen(self, rows: Array) -> Array:
        return np.ascontiguousarray(self._points.at(self._chosen, rows).T)
