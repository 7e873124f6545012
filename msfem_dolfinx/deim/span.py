"""All that the guard of fields with laws has learned. It outlasts a run."""

from typing import Any

import numpy as np
from scipy import sparse

from ..offline.coarse_fields import CoarseFields
from ..problem.laws.pointwise import Values
from ..support.parallel import Array, extremes, total
from .reduced_fields import ReducedFields
from .subspace import Coordinates, Subspace

# A state is checked if it is farther than this share of its field's size from all checked ones.
UNLIKE = 0.15
# It stands aside once a field or a law has so many modes: their products then cost what they save.
MOST_MODES = 160
# A field is judged against no less than this share of the most that it has been.
FADED = 0.3
# A variation under this share of its offset is lost in the round-off of their squares.
LEAST_SIZE = 1e-7
# The laws may miss by these multiples of the tolerance. A storage acts by its differences between
# steps, which are far smaller.
POINT_SLACK = {"mobility": 2.0, "source": 0.5, "storage": 0.005}


class Span:
    """A subspace for each field, and the coordinates of the states that were checked.

    Attributes:
        aside: Whether the steps are left to the whole basis.
        reduced: The equations in the subspaces, once there are any, unless it stands aside.
        shifts: For each field, the σ of its norm, which allows for its laws.
        capacities, mobilities: Each field's typical ones.
        largest: The most that each of the `sizes` has been.
    """

    def __init__(self, system: CoarseFields, probes: sparse.csr_array) -> None:
        self._equations, self._comm, self._probes = system.equations, system.comm, probes
        given = zip(system.spaces, system.equations, system.tests, strict=True)
        self.subspaces = [Subspace(space, equation, t.tests) for space, equation, t in given]
        self._runs, self._mixes = system.runs, [tests.mix for tests in system.tests]
        self.aside = bool(system.ties) or any(equation.transport for equation in self._equations)
        self.reduced: ReducedFields | None = None
        count = len(self.subspaces)
        self.shifts, self.capacities, self.mobilities = np.ones((3, count))
        self.largest, self._checked = np.zeros(count), [np.zeros((0, 0))] * count
        self._known: tuple[Array, Array] | None = None

    def coordinates(self, u: Array) -> Array:
        """Those of a coarse state, end to end."""
        if not (self._known and self._known[0] is u):
            parts = [subspace.dual @ part for subspace, part in self._parts(u)]
            self._known = u, total(self._comm, np.concatenate(parts))
        return self._known[1]

    def state(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        assert self.reduced
        pairs = zip(self.reduced.split(coordinates), self.subspaces, strict=True)
        self._known = np.concatenate([a @ subspace.coarse for a, subspace in pairs]), coordinates
        return self._known[0]

    def tested(self, vector: Array) -> Array:
        """A coarse vector's products with the functions."""
        return total(self._comm, np.concatenate([s.coarse @ v for s, v in self._parts(vector)]))

    def sizes(self, coordinates: Coordinates, least: float = LEAST_SIZE) -> Array:
        """Each field's norm in A + σM, less its mean, or a share of the most that it has been.

        It is at least this share of the norm with the mean.
        """
        squares: list[Any] = []
        for subspace, a in zip(self.subspaces, coordinates, strict=True):
            square = a @ subspace.energy @ a
            squares.append(max(square - (subspace.means @ a) ** 2, least**2 * square, 1e-280))
        return np.maximum(np.sqrt(squares), FADED * self.largest)

    def is_unlike(self, coordinates: Coordinates) -> bool:
        like: Any = True
        limits = (UNLIKE * self.sizes(coordinates)) ** 2
        for k, (a, checked) in enumerate(zip(coordinates, self._checked, strict=True)):
            like &= np.vecdot((gaps := checked - a) @ self.subspaces[k].energy, gaps) < limits[k]
        return not like.any()

    def note(self, coordinates: Coordinates) -> None:
        """This state has passed its check."""
        self.largest = np.maximum(self.largest, self.sizes(coordinates))
        self._checked = [np.vstack(pair) for pair in zip(self._checked, coordinates, strict=True)]

    def learn(self, directions: list[Array], fields: Values | None, tolerances: Array) -> bool:
        """Take in coarse directions, and each field's laws at fine fields. Say if any was new."""
        new = False
        for direction in directions:
            for subspace, part in self._parts(np.nan_to_num(direction)):
                new |= subspace.add(part)
        if fields is not None:
            new |= self._learn_laws(fields, tolerances)
        laws = (len(law.modes()) for s in self.subspaces for law in s.interpolants.values())
        self.aside |= max([*(len(s.coarse) for s in self.subspaces), *laws]) > MOST_MODES
        if self.aside:
            self.reduced = None
        elif new or not self.reduced:
            self.tabulate()
        return new or self.aside

    def tabulate(self) -> None:
        for k, (subspace, checked) in enumerate(zip(self.subspaces, self._checked, strict=True)):
            subspace.tabulate(self.subspaces, self._probes, self.shifts[k])
            lacking = len(subspace.coarse) - checked.shape[1]
            self._checked[k] = np.hstack([checked, np.zeros((len(checked), lacking))])
        self.reduced = ReducedFields(self.subspaces, self._equations, self._mixes)
        self._known = None

    def _learn_laws(self, fields: Values, tolerances: Array) -> bool:
        self.aside |= any(equation.fault(fields) for equation in self._equations)
        new = False
        for k, (subspace, equation) in enumerate(zip(self.subspaces, self._equations, strict=True)):
            for name, interpolant in subspace.interpolants.items() if not self.aside else ():
                points, relative = equation.points(fields), name == "mobility"
                if relative:
                    self.mobilities[k] = equation.typical(fields)[0]
                    mobility = equation.mobile(points, equation.network.parameters)
                    low, high = extremes(self._comm, mobility)
                    # No interpolant stays positive where the mobility comes to zero.
                    self.aside |= not low > 1e-6 * high
                if not self.aside:
                    new |= interpolant.learn(points, POINT_SLACK[name] * tolerances[k], relative)
        return new

    def _parts(self, u: Array) -> list[tuple[Subspace, Array]]:
        return [(s, u[run]) for s, run in zip(self.subspaces, self._runs, strict=True)]
