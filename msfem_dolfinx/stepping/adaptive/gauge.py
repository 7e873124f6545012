"""The sizes by which error-controlled steps are judged, in any space and at no fine cost."""

import math
from typing import NamedTuple

import numpy as np

from ...support.parallel import Array, largest, total
from ..space import Space


class Size(NamedTuple):
    """A function's mean, and the root mean square of the rest. An offset changes only the mean."""

    spread: float
    mean: float

    def relative_to(self, scale: "Size") -> float:
        ratio = max(self.spread / scale.spread, abs(self.mean) / scale.mean)
        return ratio if math.isfinite(self.spread + self.mean) else math.inf


class Gauge:
    """Gives the `Size` of a state. Both of its parts are weighted by the capacity."""

    def __init__(self, space: Space, like: Array) -> None:
        problem, self._comm = space.problem, space.comm
        self._volume = problem.comm.allreduce(problem.lumped_mass.sum())
        self._mass, self._shares = space.mass, problem.lumped_mass / self._volume
        self.is_nodal = space.nodal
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

    def __call__(self, u: Array) -> Size:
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
            whole = free @ self._mass(u) + given @ (self._border @ free + self._corner @ given)
            square = float(whole) / self._volume - mean * mean
        return Size(scale * math.sqrt(max(square, 0.0)), scale * mean)
