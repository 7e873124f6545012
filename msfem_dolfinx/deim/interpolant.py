"""The modes and points of one region, and how they grow."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..support.errors import InputError
from ..support.parallel import Array, Indices, norm, total
from .selection import Modes, Selection, least_seen, least_squares, oversampled

type Rows = sparse.csr_array | Array


class Interpolant:
    """Fits modes to the entries at `points`, and tests the fit at `checks`.

    The checks are spread at random. Chosen points crowd where the modes are large, and say
    little about the rest.

    Attributes:
        members: The region's owned nodes.
        projected: The modes in the coarse space, as rows.
        sampled: The points, then the checks.
    """

    def __init__(
        self,
        modes: Modes,
        members: Indices | slice,
        checks: list[int],
        selection: Selection,
        room: int,
    ) -> None:
        self.modes, self.members, self._selection = modes, members, selection
        self._comm, self._room = modes.comm, room
        self.checks = checks
        self.start(modes.values)

    def __len__(self) -> int:
        return len(self.modes.values)

    def start(self, rows: Array) -> None:
        """Start again from these orthonormal rows."""
        # Untouched rows take no memory.
        self._storage = np.empty((len(rows) + self._room, rows.shape[1]))
        self._storage[: len(rows)] = rows
        self.modes.values = self._storage[: len(rows)]
        self.projected: list[Array] = []
        self._read: dict[str, tuple[Rows, Rows, list[Array]]] = {}
        self._select()
        self._refit()

    def project(self, restrict: Callable[[Array], Array]) -> None:
        """Bring `projected` up to date, with `restrict` taking the region's entries."""
        self.projected += map(restrict, self.modes.values[len(self.projected) :])

    def readings(self, name: str, rows: Rows) -> Array:
        """This rank's share of the rows' products with the modes.

        Each mode is read once, for as long as the same rows come under this name.
        """
        if name not in self._read or self._read[name][0] is not rows:
            self._read[name] = rows, rows[:, self.members], []
        _, own, found = self._read[name]
        found += (own @ mode for mode in self.modes.values[len(found) :])
        return np.reshape(found, (-1, rows.shape[0])).T

    def misfit(self, samples: Array, coefficients: Array) -> Array:
        """A short vector whose length estimates that of the error over the whole region."""
        return self._weights * (samples - self._rows @ coefficients)

    def error(self, vector: Array) -> Array:
        """What the fit to the entries at the points leaves of the region's whole vector."""
        return (
            vector
            - (self.fit @ self.modes.at(self.sampled, vector[None])[:, 0]) @ self.modes.values
        )

    def learn(self, error: Array) -> None:
        """Extend the modes by an `error` that was too large, and sample where it is."""
        modes, count = self.modes, len(self)
        mode = error / norm(self._comm, error)
        worst = modes.argmax(mode, self.points)
        for _ in range(2):
            mode = mode - total(self._comm, modes.values @ mode) @ modes.values
            if (rest := norm(self._comm, mode)) > 0.1:
                break
        if rest > 1e-8 and count < modes.size:
            self._storage[count] = mode / rest
            modes.values = self._storage[: count + 1]
        if self._selection is not oversampled:
            self._select()
        elif len(self.points) < modes.size:
            self.points.append(worst)
            # Points cost time at every step, so a second one is added only where the fit is weaker
            # than it would be for modes that are spread evenly.
            square, weakest = least_seen(modes, self.points)
            if 1.5**2 * square * modes.size < len(self.points) < modes.size:
                self.points.append(modes.argmax(weakest @ modes.values, self.points))
        self._refit()

    @property
    def is_full(self) -> bool:
        return len(self) == len(self._storage)

    def _select(self) -> None:
        self.points = [int(point) for point in self._selection(self.modes)] if len(self) else []
        held = self._comm.allreduce(len(self.modes.places(self.points)[0]))
        if held < len(self.points) or len(set(self.points)) < len(self):
            raise InputError("a point selection must return a different node for each mode")

    def _refit(self) -> None:
        self.sampled = np.array(self.points + self.checks, dtype=np.int64)
        self._rows, count = self.modes.at(self.sampled), len(self.points)
        self.fit, self.conditioning = np.zeros((len(self), len(self.sampled))), 0.0
        if len(self):
            self.fit[:, :count], self.conditioning = least_squares(self._rows[:count])
        self._weights = np.ones(len(self.sampled))
        self._weights[count:] = np.sqrt(self.modes.size / max(len(self.checks), 1))
